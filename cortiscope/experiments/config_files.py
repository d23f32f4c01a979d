"""Reading Hydra's config files within the limits of any YAML, and saving a run's `config.yaml`."""

import pickle
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, ClassVar, Self

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins import (
    file_config_source,
    importlib_resources_config_source,
    structured_config_source,
)
from hydra._internal.sources_registry import SourcesRegistry
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cortiscope.io.yaml_files import (
    CHARACTERS_PER_VALUE,
    MAX_YAML_VALUES,
    escaped,
    unescaped,
    yaml_file,
)
from features.errors import InputError, first_line

# A `${key}` or `${oc.select:key}`. Leading dots make it relative. Other resolvers name no key.
_REFERENCE = re.compile(
    r"\$\{\s*(?:oc\.(?:select|dict\.\w+):\s*['\"]?)?(?P<dots>\.*)(?P<key>[\w.\[\]-]++)(?!:)"
)
_MAX_MERGED_CONFIGS = 32
_replaced: ContextVar[tuple[str, Collection[str]]] = ContextVar("replaced")


def config_yaml(config: dict[str, Any]) -> str:
    """Return settings as YAML from which Hydra reads the same text, even where that holds `${`."""
    return OmegaConf.to_yaml(escaped(config))


def read_saved_config(path: Path) -> dict[str, Any]:
    """Return what `config_yaml` was given."""
    config: dict[str, Any] = unescaped(OmegaConf.to_container(_load(path)[0]))
    return config


@lru_cache(64)
def _parsed(text: str) -> bytes:
    """Hydra reads each file anew for each job, and unpickling is the quickest way to a copy."""
    return pickle.dumps(OmegaConf.create(text))


def _load(path: Path) -> tuple[DictConfig, dict[str, str | None]]:
    """Return a file's settings, and its header such as `# @package _global_`."""
    with yaml_file(path, "a config", "Correct it.", verbatim=True) as loader:
        try:
            config = pickle.loads(_parsed(loader.text))
        except OmegaConfBaseException as error:
            key = error.full_key or "It"
            raise InputError(f"{key} cannot be read: {first_line(error)}.") from error
        except (AssertionError, TypeError):  # The whole file is one number, or a tag is misused.
            config = None
        if not isinstance(config, DictConfig):
            raise InputError("It holds no settings. Write a line for each, as in `depth: 4`.")
        # Hydra would silently miss a header that follows the marker which opens a document.
        return config, FileConfigSource._get_header_dict(loader.text.lstrip().removeprefix("---"))


class FileConfigSource(file_config_source.FileConfigSource):
    """Reads for Hydra, which knows a source by its class's name. Hydra's own has no limits."""

    def load_config(self, config_path: str) -> ConfigResult:
        name = self._normalize_file_name(config_path)
        config, header = _load(Path(self.path, name))
        primary, groups = _replaced.get()
        for group in groups if name == self._normalize_file_name(primary) else ():
            # Another class has other settings. Any other group is laid over the file's section.
            if OmegaConf.select(config, f"{group}._target_"):
                del config[group]
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", config, header)


class ImportlibResourcesConfigSource(
    importlib_resources_config_source.ImportlibResourcesConfigSource
):
    """Parses the files that ship with Hydra only once."""

    _pickled: ClassVar[dict[str, bytes]] = {}

    def load_config(self, config_path: str) -> ConfigResult:
        if self.provider != "hydra":
            return super().load_config(config_path)
        if config_path not in self._pickled:
            self._pickled[config_path] = pickle.dumps(super().load_config(config_path))
        config: ConfigResult = pickle.loads(self._pickled[config_path])
        return config


class StructuredConfigSource(structured_config_source.StructuredConfigSource):
    """Hydra copies its sources for each job, which would copy the configs of every plugin."""

    def __deepcopy__(self, _: Any) -> Self:
        return self


_SOURCES = (FileConfigSource, ImportlibResourcesConfigSource, StructuredConfigSource)


class CachingLoader(ConfigLoaderImpl):
    """Merges the same configs only once. Hydra applies each job's overrides to a copy."""

    _merged: ClassVar[dict[tuple[Any, ...], DictConfig]] = {}

    def _compose_config_from_defaults_list(self, defaults: list[Any], repo: Any) -> DictConfig:
        configs = [repo.load_config(default.config_path).config for default in defaults]
        key = (repr(defaults), repr(configs), *map(OmegaConf.get_type, configs))
        if (merged := self._merged.get(key)) is None:
            merged = super()._compose_config_from_defaults_list(defaults, repo)
            if len(self._merged) >= _MAX_MERGED_CONFIGS:
                self._merged.clear()
            self._merged[key] = merged
        return deepcopy(merged)


@contextmanager
def checked_files(primary: str, replaced: Collection[str]) -> Iterator[None]:
    """Have Hydra read files as above. The `replaced` groups displace sections of the `primary`."""
    sources = SourcesRegistry.instance().types
    original = dict(sources)
    sources.update({source.scheme(): source for source in _SOURCES})
    token = _replaced.set((primary, replaced))
    try:
        yield
    finally:
        _replaced.reset(token)
        sources.update(original)


def check_interpolations(config: DictConfig) -> None:
    """Count the values that a config would become, since nested `${...}` multiply as aliases do."""
    values: dict[tuple[str, ...], Any] = {}

    def index(key: tuple[str, ...], value: Any) -> None:
        values[key] = value
        for name, item in _items(value):
            index((*key, str(name)), item)

    @cache
    def size(key: tuple[str, ...]) -> int:
        value = values.get(key)
        keys = [(*key, str(name)) for name, _ in _items(value)]
        text = value if isinstance(value, str) else ""
        for match in _REFERENCE.finditer(re.sub(r"\\\\|\\\$", "", text)):
            parent = key[: -len(match["dots"])] if match["dots"] else ()
            keys.append((*parent, *re.findall(r"[\w-]+", match["key"])))
        return 1 + len(text) // CHARACTERS_PER_VALUE + sum(map(size, keys))

    index((), OmegaConf.to_container(config))
    try:
        within_limit = size(()) <= MAX_YAML_VALUES
    except RecursionError:
        raise InputError(
            "A setting's ${...} leads back to itself. Write one of those values out."
        ) from None
    if not within_limit:
        raise InputError(
            f"The config has more than the limit of {MAX_YAML_VALUES:,} values, once each "
            "${...} is written out. Shorten it, or use fewer of those."
        )


def _items(value: Any) -> Any:
    if isinstance(value, dict):
        return value.items()
    return enumerate(value) if isinstance(value, list) else ()
