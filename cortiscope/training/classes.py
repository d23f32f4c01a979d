"""Finding the class that a config's `_target_` names."""

import sys
from dataclasses import is_dataclass
from importlib import import_module, invalidate_caches
from importlib.util import find_spec
from inspect import get_annotations, isabstract
from pathlib import Path

from features.errors import InputError


def class_named(target: object) -> type:
    """Also look in the working folder, where a researcher's own model lies."""
    if not isinstance(target, str) or "." not in target:
        raise InputError("A config lacks its class. Add a line such as `_target_: models.Mine`.")
    home, _, name = target.rpartition(".")
    if not find_spec(package := home.partition(".")[0]):
        sys.path.append(str(Path.cwd()))  # Last, so that it hides nothing.
        invalidate_caches()
    try:
        found = getattr(import_module(home), name, None)
    except ModuleNotFoundError as error:
        remedy = f"Run from the folder that holds {package}.py" if error.name == package else ""
        raise InputError(
            f"_target_: {target} needs the module {error.name}, which is not found. "
            f"{remedy or 'Install it, or correct its name'}."
        ) from error
    if not isinstance(found, type):
        raise InputError(f"_target_: {home} has no class {name}. Correct the name.")
    # A subclass passes for a dataclass, but its own fields count only if it is declared one.
    undeclared = get_annotations(found) and "__dataclass_fields__" not in vars(found)
    if undeclared or not is_dataclass(found):
        raise InputError(
            f"{target} is no dataclass, so it has no settings. Put @dataclass above it."
        )
    if isabstract(found):
        lacking = min(vars(found)["__abstractmethods__"])
        raise InputError(f"{target} has no method `{lacking}`. Write one.")
    return found
