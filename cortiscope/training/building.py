"""Building typed objects from a config: a model, a source of data, and the steps nested in them."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import field, fields, is_dataclass, make_dataclass
from enum import Enum
from importlib import import_module, invalidate_caches
from importlib.util import find_spec
from inspect import get_annotations, isabstract, signature
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cortiscope.io.yaml_files import escaped
from cortiscope.predictor.migrations import with_current_targets
from decoders.steps import Estimator
from features.errors import InputError, first_line

T = TypeVar("T")
_LISTS = (list, tuple, Sequence)
_DICTS = (dict, Mapping)
_UNIONS = (Union, UnionType)
_VALUES = (bool, int, float, str, bytes, Path, NoneType, Any, object)


def typed(schema: type[T], config: DictConfig | dict[str, Any]) -> T:
    """Return `config` as a dataclass. An unknown key or a wrong type raises.

    The interpolations of a `DictConfig` are resolved once. The text in a dict is taken as it is.
    """
    if not isinstance(config, DictConfig):
        config = OmegaConf.create(escaped(config))
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"{missing[0]} is not set. Pass {missing[0]}=...")
    values = escaped(OmegaConf.to_container(config, resolve=True))
    merged = OmegaConf.unsafe_merge(OmegaConf.structured(schema), values or {})  # with no copy
    built = OmegaConf.to_object(merged)
    assert isinstance(built, schema)
    return built


def build(node: dict[str, Any]) -> Any:
    """Build the dataclass that `_target_` names. Its fields are the schema of the other keys.

    A field that is typed with a protocol or a base class holds a step, which is built in the same
    way, also within a list or a dict. The key `name` is a label, and is given to no class.
    """
    node = with_current_targets(node)
    return _instance(class_named(node.get("_target_")), node, prefix="")


def imported(target: object) -> Any:
    """Import what a `_target_` names. A user's module may lie in the working folder."""
    if not isinstance(target, str) or "." not in target:
        raise InputError("A config lacks its class. Add a line such as `_target_: models.Mine`.")
    if not all(target.split(".")):
        raise InputError(f"{target} names no class. Write its module first, as in models.Mine.")
    module, _, name = target.rpartition(".")
    make_findable(package := module.partition(".")[0])
    try:
        found = getattr(import_module(module), name, None)
    except ModuleNotFoundError as error:
        remedy = f"Run from the folder that holds {package}.py" if error.name == package else ""
        raise InputError(
            f"_target_: {target} needs the module {error.name}, which is not found. "
            f"{remedy or 'Install it, or correct its name'}."
        ) from error
    if found is None:
        raise InputError(f"_target_: {module} has no class {name}. Correct the name.")
    return found


def class_named(target: object) -> type:
    """Import the dataclass that a `_target_` names."""
    cls = imported(target)
    if not isinstance(cls, type):
        raise InputError(f"_target_: {target} is not a class. Correct the name.")
    # A subclass passes for a dataclass, but its own fields count only if it is declared one.
    undeclared = get_annotations(cls) and "__dataclass_fields__" not in vars(cls)
    if undeclared or not is_dataclass(cls):
        raise InputError(
            f"{target} is not a dataclass, so it has no settings. Put @dataclass above it."
        )
    if isabstract(cls):
        lacking = min(vars(cls)["__abstractmethods__"])
        raise InputError(f"{target} has no method `{lacking}`. Write one.")
    return cls


def make_findable(package: str) -> None:
    """Let Python look in the working folder, if it finds the package nowhere else."""
    if not find_spec(package):
        sys.path.append(str(Path.cwd()))  # Last, so that it hides nothing.
        invalidate_caches()


def _instance(cls: type, node: dict[str, Any], prefix: str) -> Any:
    """Build one dataclass. Messages put `prefix`, such as `extractors.0.`, before its keys."""
    given = {key: value for key, value in node.items() if key not in ("_target_", "name")}
    settings = {setting.name: setting for setting in fields(cls) if setting.init}
    if unknown := [key for key in given if key not in settings]:
        raise InputError(
            f"There is no setting {prefix}{unknown[0]}. "
            f"{cls.__name__} has: {', '.join(settings) or 'none'}."
            + ("" if prefix else _models_with(unknown[0], cls))
        )
    no_default = field().default
    for key, setting in settings.items():
        if key not in given and setting.default is setting.default_factory is no_default:
            raise InputError(f"{prefix}{key} is not set, and {cls.__name__} has no default for it.")
    hints = get_type_hints(cls)
    steps = {
        key: _steps(value, hints[key], prefix + key)
        for key, value in given.items()
        if _holds_steps(hints[key])
    }
    # OmegaConf cannot read a class that has a protocol among its types, so it gets the rest alone.
    values = {key: value for key, value in given.items() if key not in steps}
    schema = make_dataclass(cls.__name__, [(key, hints[key]) for key in values])
    try:
        checked = vars(typed(schema, values))
    except OmegaConfBaseException as error:
        raise InputError(f"{prefix}{error.full_key}: {first_line(error)}.") from error
    return cls(**checked, **steps)


def _models_with(key: str, lacking: type) -> str:
    """Name the built-in models that have a setting, if it is a model that lacks it."""
    from decoders.chain import Model
    from decoders.estimators.base import MODELS

    having = [
        f"model={name}" for name, model in MODELS.items() if key in signature(model).parameters
    ]
    if not (having and Model in lacking.__mro__):
        return ""
    return f" It comes with {' or '.join(having)}."


def _holds_steps(hint: Any) -> bool:
    origin = get_origin(hint) or hint
    if origin in (*_LISTS, *_DICTS, *_UNIONS):
        return any(map(_holds_steps, get_args(hint)))
    return isinstance(origin, type) and origin not in _VALUES and not issubclass(origin, Enum)


def _steps(value: Any, hint: Any, key: str) -> Any:
    """Build the step, or the list or dict of steps, that a setting of this type holds."""
    origin = get_origin(hint) or hint
    arguments = get_args(hint)
    if origin in _UNIONS:
        if Estimator in arguments and isinstance(value, str) and "." in value:
            value = {"_target_": value}
        if type(value) in arguments:  # such as null, for a step that is optional
            return value
        kinds = tuple(filter(_holds_steps, arguments))
        return _steps(value, kinds[0], key) if len(kinds) == 1 else _step(value, kinds, key)
    if origin in _LISTS:
        if not isinstance(value, list):
            raise InputError(f"{key} must be a list of steps, as in [{{_target_: ...}}].")
        steps = [_steps(item, arguments[0], f"{key}.{index}") for index, item in enumerate(value)]
        return tuple(steps) if origin is tuple else steps
    if origin in _DICTS:
        if not isinstance(value, dict) or "_target_" in value:
            raise InputError(f"{key} must name each step, as in {{first: {{_target_: ...}}}}.")
        return {name: _steps(item, arguments[1], f"{key}.{name}") for name, item in value.items()}
    return _step(value, (hint,), key)


def _step(node: Any, hints: Sequence[Any], key: str) -> Any:
    kinds: list[type] = [get_origin(hint) or hint for hint in hints]
    if isinstance(node, dict) and "_target_" in node:
        if Estimator in kinds and is_estimator(imported(node["_target_"])):
            return _estimator(node, key)
        cls = class_named(node["_target_"])
    elif isinstance(node, dict) and is_dataclass(kinds[0]) and not isabstract(kinds[0]):
        cls = kinds[0]
    else:
        raise InputError(f"{key} lacks its class. Write it as in {{_target_: models.Mine}}.")
    step = _instance(cls, node, f"{key}.")
    if all(mismatches := [_mismatch(step, kind) for kind in kinds]):
        raise InputError(
            f"{key} must be a step of the kind {kinds[0].__name__}, but {cls.__name__} "
            f"{mismatches[0]}. Correct its _target_, or move the step."
        )
    return step


def is_estimator(found: Any) -> bool:
    """Whether this makes an estimator in scikit-learn's manner, or a splitter for one."""
    if isinstance(found, type):
        ours = hasattr(found, "fit_part") or hasattr(found, "samplings")
        return not ours and (hasattr(found, "get_params") or hasattr(found, "get_n_splits"))
    return getattr(found, "__module__", "") == "sklearn.pipeline"  # such as make_pipeline


def _estimator(node: Any, key: str) -> Any:
    """Build an estimator as Hydra's `instantiate` would, but call nothing else that is named."""
    if isinstance(node, list):
        return [_estimator(item, f"{key}.{index}") for index, item in enumerate(node)]
    if not isinstance(node, dict):
        return node
    given = {name: _estimator(item, f"{key}.{name}") for name, item in node.items()}
    if "_target_" not in given:
        return given
    if not is_estimator(make := imported(target := given.pop("_target_"))):
        raise InputError(f"{key}: {target} is not an estimator. Correct its _target_.")
    arguments = given.pop("_args_", [])
    given.pop("_convert_", None)
    settings = signature(make).parameters
    open_ended = any(setting.kind is setting.VAR_KEYWORD for setting in settings.values())
    for name, value in given.items():
        if name not in settings and not open_ended:
            raise InputError(
                f"There is no setting {key}.{name}. Remove it, as with '~model.{key}.{name}'. "
                f"{make.__name__} has: {', '.join(settings)}."
            )
        if name in settings and isinstance(settings[name].default, tuple):  # YAML has no tuples.
            given[name] = tuple(value) if isinstance(value, list) else value
    try:
        return make(*arguments, **given)
    except TypeError as error:
        raise InputError(f"{key}: {error}. Correct its settings.") from error


def _mismatch(step: object, kind: type) -> str:
    """Say why a step is not of this protocol or base class, or nothing if it is."""
    if not getattr(kind, "_is_protocol", False):
        return "" if isinstance(step, kind) else "is not a subclass of that"
    names = (name for base in kind.__mro__ for name in vars(base) if not name.startswith("_"))
    return next((f"has no `{name}`" for name in names if not hasattr(step, name)), "")
