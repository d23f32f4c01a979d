"""The code of a user's own model: the module that `_target_` names, and the local ones it imports.

Results and weights hold only for the code that made them, so its hash is part of a run's identity.

Method: Your code is part of the run
------------------------------------
A run of your own model keeps a copy of your code in `model_code/`, and its hash as `model_code` in
`metrics.json`. That is each module which a `_target_` names, and each module of yours that it
imports, at any depth, or that a setting names. Installed libraries and files of data, such as
pretrained weights, do not count.

After any edit, even of a comment, a sweep cannot be extended: choose another `out`, or pass
`overwrite=true`. The old checkpoints are not used, and `trainer.resume` refuses them. Cached
features are computed anew.

In a Python session, `cortiscope.train` imports your modules again if they changed since its last
call.
"""

import ast
import hashlib
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib import invalidate_caches
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

from cortiscope.io.installation import PACKAGES
from cortiscope.training.building import imported, is_estimator, make_findable
from cortiscope.training.config import RunConfig, TrainConfig

FOLDER = "model_code"
_INSTALLED = {"site-packages", "dist-packages"}
_DOTTED = re.compile(r"\w+(\.\w+)+")
_imported: dict[Path, tuple[str, bytes]] = {}
"""For each file, its module's name and the source that this process runs, whatever is on disk."""


def source_files(config: RunConfig) -> dict[str, bytes]:
    """Return the sources, named as a run keeps them. A built-in model has none."""
    model = config.model if isinstance(config, TrainConfig) else {}
    texts = _texts_in([config.data, model])
    targets = {text for key, text in texts if key in ("_target_", "head") and "." in text}
    outside = {target for target in targets if target.partition(".")[0] not in PACKAGES}
    # Of what the trainer names, only the user's modules count, and not torch's or Lightning's.
    trainer = config.trainer.changes if isinstance(config, TrainConfig) else {}
    trainer = {key: value for key, value in trainer.items() if key not in ("init_from", "freeze")}
    named = [text for _, text in _texts_in(trainer) if _DOTTED.fullmatch(text)]
    if not (outside or named):
        return {}
    for name in named:
        make_findable(name.partition(".")[0])
    packages = set()
    for target in outside:
        # The import may add to the places where modules are found.
        with suppress(Exception):  # Building the model reports what is wrong with it.
            if is_estimator(imported(target)):  # It counts only if it is no installed library's.
                continue
        packages.add(target.partition(".")[0])
    files: dict[str, bytes] = {}
    # Any setting of a model may name a class or a function, as `_target_` does.
    waiting = [*targets, *named, *(text for _, text in _texts_in(model) if _DOTTED.fullmatch(text))]
    seen = set[str]()
    while waiting:
        if (name := waiting.pop()) in seen or not name:
            continue
        seen.add(name)
        waiting.append(parent := name.rpartition(".")[0])
        if path := _module_file(name, packages):
            source = _imported.setdefault(path, (name, path.read_bytes()))[1]
            package = name if path.stem == "__init__" else parent
            files[Path(FOLDER, *package.split("."), path.name).as_posix()] = source
            waiting += _imports_in(source, package)
    return dict(sorted(files.items()))


def source_digest(config: RunConfig) -> str:
    """Return a hash of the sources, or nothing for a built-in model."""
    sums = [(name, hashlib.sha256(code).hexdigest()) for name, code in source_files(config).items()]
    return hashlib.sha256(repr(sums).encode()).hexdigest() if sums else ""


def unload_if_edited() -> None:
    """In a process that has run a model before, have its code imported anew if it was edited."""
    if any(not path.is_file() or path.read_bytes() != kept[1] for path, kept in _imported.items()):
        for name, _ in _imported.values():
            if name != "__main__":
                sys.modules.pop(name, None)
        _imported.clear()
        invalidate_caches()


def _texts_in(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Yield the key and value of each text in a config, also within the steps of a chain."""
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _texts_in(item, name)
    elif isinstance(value, list):
        for item in value:
            yield from _texts_in(item)
    elif isinstance(value, str):
        yield key, value


def _module_file(module: str, packages: set[str]) -> Path | None:
    """Find a module without importing it. An installed one counts only if it is in `packages`."""
    top, *within = module.split(".")
    if top in PACKAGES or top in sys.stdlib_module_names:
        return None
    try:
        spec = find_spec(top)
    except ValueError:  # It was made in memory.
        return None
    if spec is None:
        return None
    if within:
        stems = [Path(place, *within) for place in spec.submodule_search_locations or ()]
        paths = [path for stem in stems for path in (stem / "__init__.py", stem.with_suffix(".py"))]
    else:
        paths = [Path(spec.origin or "")]
    local = (path for path in paths if top in packages or _INSTALLED.isdisjoint(path.parts))
    return next((path for path in local if path.is_file()), None)


def _imports_in(source: bytes, package: str) -> Iterator[str]:
    """Yield the names that may be modules, also where a function imports them."""
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    base = resolve_name("." * node.level + (node.module or ""), package)
                    yield from (f"{base}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Call) and node.args:
                by_name = ast.unparse(node.func).endswith(("import_module", "__import__"))
                if by_name and isinstance(first := node.args[0], ast.Constant):
                    with suppress(ImportError):
                        yield resolve_name(str(first.value), package)
