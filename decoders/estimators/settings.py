"""Reading and changing a model's settings by scikit-learn's nested names, such as `head__C`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from sklearn.base import clone

from decoders.steps import Estimator
from features.errors import InputError


def _settings(value: Any) -> dict[str, Any]:
    """Return what lies directly within a step, an estimator, or a list of those."""
    if is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in fields(value) if field.init}
    if isinstance(value, list) and any(
        is_dataclass(item) or isinstance(item, Estimator) for item in value
    ):
        return {str(place): item for place, item in enumerate(value)}
    return dict(value) if isinstance(value, dict) else {}


def nested_settings(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Estimator):
        yield from ((f"{name}__{key}", item) for key, item in value.get_params().items())
        return
    for key, item in _settings(value).items():
        yield f"{name}__{key}", item
        yield from nested_settings(f"{name}__{key}", item)


def by_first_name(changes: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Group the nested changes, as in `{"head": {"C": 1}}` for `head__C`."""
    grouped: dict[str, dict[str, Any]] = defaultdict(dict)
    for key, value in changes.items():
        first, nested, rest = key.partition("__")
        if nested:
            grouped[first][rest] = value
    return grouped


def with_changes(value: Any, changes: Mapping[str, Any], name: str) -> Any:
    """Return a copy with these settings changed, all at once, since they may depend on another."""
    if isinstance(value, Estimator):
        return clone(value).set_params(**changes)
    settings = _settings(value)
    for key in changes:
        if key.partition("__")[0] not in settings and not isinstance(value, dict):
            raise InputError(
                f"There is no setting {name}__{key}. {name} has: {', '.join(settings) or 'none'}."
            )
    settings |= {key: item for key, item in changes.items() if "__" not in key}
    for key, nested in by_first_name(changes).items():
        settings[key] = with_changes(settings[key], nested, f"{name}__{key}")
    if isinstance(value, list | dict):
        return list(settings.values()) if isinstance(value, list) else settings
    return replace(value, **settings)
