"""What the reference and the manual lack. Each function yields its faults as sentences."""

import doctest
import inspect
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import chdir
from functools import cache
from pathlib import Path
from typing import Any

from cortiscope.cli.arguments import command_line
from docs.generator import api, commands, pages, settings
from docs.generator.text import ROOT, anchor, entry_names, sections

# An example runs in a folder that holds only these.
_EXAMPLE_FILES = {
    "predictor.zip": "repair.zip",
    "diagnosis.zip": "verdicts.zip",
    "new.edf": "scalp.edf",
}


def docstring_faults(name: str, value: Any) -> Iterator[str]:
    if ">>> " not in sections(value.__doc__).get("Examples", ""):
        yield f"{name} has no example."
    methods = {f"{name}.{method_name}": method for method_name, method in api.public_methods(value)}
    for title, function in {name: value, **methods}.items():
        described = api.parameter_entries(function)
        if (listed := entry_names(described)) != (actual := [*api.parameters(function)]):
            yield f"{title} lists the parameters {listed}, but takes {actual}."
        for names, _, meaning in described:
            if not meaning:
                yield f"{title} does not describe {names}."


def example_faults(name: str, value: Any) -> Iterator[str]:
    docstrings = [value.__doc__, *(method.__doc__ for _, method in api.public_methods(value))]
    text = "\n\n".join(inspect.cleandoc(docstring or "") for docstring in docstrings)
    examples = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, name, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE | doctest.FAIL_FAST
    failures: list[str] = []
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for file, fixture in _EXAMPLE_FILES.items():
            shutil.copy(ROOT / "tests/fixtures/format-2" / fixture, file)
        doctest.DocTestRunner(verbose=False, optionflags=flags).run(examples, out=failures.append)
    yield from failures
    if examples.examples and all(doctest.SKIP in line.options for line in examples.examples):
        yield f"The example of {name} runs no line."


def option_faults() -> Iterator[str]:
    for name, parser in commands.parsers(command_line()):
        if not parser.description:
            yield f"The command {name} has no description."
        for action in filter(commands.is_shown, parser._actions):
            if not action.help:
                yield f"{name} {(action.option_strings or [action.dest])[-1]} has no help."


def setting_faults(config: settings.ConfigFile) -> Iterator[str]:
    """A key needs no comment where it only overrides one that has its meaning in another file."""
    path = config.path.relative_to(ROOT)
    if not config.description:
        yield f"{path} does not begin with a comment that describes it."
    overrides = path.parent.name in ("experiment", "search") or not config.target
    elsewhere = _explained_keys() if overrides else set()
    for setting in config.settings:
        if (
            not setting.meaning
            and setting.key.removeprefix("hydra.sweeper.params.") not in elsewhere
        ):
            yield f"{path}: {setting.key} has no comment."


@cache
def _explained_keys() -> set[str]:
    return {s.key for config in settings.config_files() for s in config.settings if s.meaning}


def link_faults(page: Path, text: str | None = None) -> Iterator[str]:
    """The reference counts as it would be written now. The site holds nothing outside docs/."""
    docs = ROOT / "docs"
    prose = _without_code(_markdown(page) if text is None else text)
    for file, name in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = (page.parent / file).resolve() if file else page
        if not (_is_generated(target) or target.exists()):
            problem = "does not exist"
        elif page.is_relative_to(docs) and not (target.is_relative_to(docs) and target.suffix):
            problem = "is no file of docs/"
        elif name and name not in _anchors(target):
            problem = f"has no heading #{name}"
        else:
            continue
        yield f"{page.relative_to(ROOT)} links to {file or 'itself'}, which {problem}."


def _is_generated(path: Path) -> bool:
    return path.parent == pages.FOLDER and path.name in pages.WRITERS


def _markdown(path: Path) -> str:
    return pages.page(path.name) if _is_generated(path) else path.read_text("utf-8")


def _without_code(markdown: str) -> str:
    return re.sub(r"(?s)```.*?```", "", markdown)


def _anchors(path: Path) -> set[str]:
    return {*map(anchor, re.findall(r"(?m)^#+ (.*)", _without_code(_markdown(path))))}
