"""From settings as people type them, with paths, prose and passwords, to Hydra's overrides."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from cortiscope.experiments import model_code
from cortiscope.experiments.composition import Composer, in_quotes, override_key
from cortiscope.io.paths import user_path
from cortiscope.io.uris import redacted, without_secrets
from cortiscope.io.yaml_files import escaped
from features.errors import InputError

_PROSE_KEYS = ("amplifier", "population", "purpose")
_TEXT_KEYS = (
    *_PROSE_KEYS,
    "data.forward",
    "data.path",
    "data.sounds",
    "words.silence",
    "out",
    "positive",
    "predictor",
    "tracking.uri",
    "tracking.experiment",
    "trainer.init_from",
    "trainer.resume",
)
_PAIR_KEYS = ("data.mapping", "data.rename", "data.where")
_PLAIN_PAIRS = re.compile(r"\{(?:[\w /+.*?@%|-]+:[\w /+.*?@%|-]+(?:,|(?=\})))*\}", re.ASCII)
# A value that opens with a quote, a list, a dict or one of Hydra's functions is left to Hydra.
_STRUCTURED = re.compile(
    r"\s*(['\"\[{]|(bool|choice|float|glob|int|interval|range|shuffle|sort|str|tag)\s*\()"
)
# What Hydra's grammar takes without quotes.
_UNQUOTED = re.compile(r"(\$\{[^}]+\}|\\[][(){}=]|[\w/\\+.$%*@?|:, \t-])*+", re.ASCII)
_TABLES = ("csv", "tsv", "xlsx")


@contextmanager
def secrets_out_of_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if (message := redacted(str(error))) == str(error):
            raise
        raise InputError(message) from None


def to_overrides(
    composer: Composer, words: Sequence[str], multirun: bool = False
) -> tuple[Composer, list[str]]:
    """Turn a user's words into Hydra's overrides. Only the composer gets the store's secrets."""
    model_code.unload_if_edited()
    overrides = _implied_data(composer, words)
    for word in words:
        key, _, value = word.partition("=")
        if override_key(word) == "tracking.uri" and "://" in value and "${oc.env:" not in value:
            composer = replace(composer, store_uri=value[1:-1] if value[0] in "'\"" else value)
            word = f"{key}={literal(without_secrets(composer.store_uri))}"
        else:
            word = _quote_text(_quote_pairs(word, multirun), multirun)
        overrides.append(word)
    return composer, overrides


def _implied_data(composer: Composer, words: Sequence[str]) -> list[str]:
    """`data.path` alone says that the data is the user's, unless a config of theirs may differ."""
    given = dict(word.partition("=")[::2] for word in words)
    has_experiments = composer.config_dir and (composer.config_dir / "experiment").is_dir()
    has_configs = composer.config_name or composer.config_path or has_experiments
    if has_configs or "data.path" not in given or "data" in given:
        return []
    subjects = user_path(given["data.path"].strip("'\"")).glob("sub-*/")
    return ["data=bids" if any(subjects) else "data=manifest"]


def _quote_pairs(word: str, multirun: bool) -> str:
    """Hand on as text a mapping whose keys Hydra's grammar rejects. `studies.pairs` reads it."""
    key, _, value = word.partition("=")
    if override_key(word) not in _PAIR_KEYS or not value.startswith("{") or "${" in value:
        return word
    choices = re.split(r"(?<=\})\s*,\s*(?=\{)", value) if multirun else [value]
    quoted = (text if _PLAIN_PAIRS.fullmatch(text) else in_quotes(text) for text in choices)
    return f"{key}={','.join(quoted)}"


def _quote_text(word: str, multirun: bool) -> str:
    """Quote paths and prose: Hydra's grammar rejects accents, brackets and commas in them."""
    key, equals, value = word.partition("=")
    if key == "data" and Path(value).suffix:
        raise InputError(f"data names a kind of data, and no file. Write data.path={value}.")
    if not equals:
        meant = f"data.path={word}" if Path(word).suffix[1:] in _TABLES else "data.window=2"
        raise InputError(f"{word!r} is not a setting. Write key=value, such as {meant}.")
    name = override_key(word)
    if name in _PROSE_KEYS and value.startswith(("'", '"')):
        return f"{key}={escaped(value)}"
    if multirun and "," in value:
        if _STRUCTURED.match(value) or re.search("['\"]|\\$\\{", value):
            return word
        choices = value.split(",")
        return f"{key}={','.join(_quoted_if_needed(choice) for choice in choices)}"
    if name not in _TEXT_KEYS:
        return word if _STRUCTURED.match(value) else f"{key}={_quoted_if_needed(value)}"
    if value.startswith(("'", '"')) or value.strip().lower() == "null":
        return word
    return f"{key}={literal(value) if name in _PROSE_KEYS else _path_in_quotes(value)}"


def _quoted_if_needed(text: str) -> str:
    return text if _UNQUOTED.fullmatch(text) else in_quotes(text.strip())


def _path_in_quotes(path: str) -> str:
    """`runs/${seed}` is interpolated, unless a file or folder has that very name."""
    parts = [Path(path), *Path(path).parents]
    on_disk = any("${" in part.name and user_path(part).exists() for part in parts)
    return literal(path) if on_disk else in_quotes(path)


def literal(text: str) -> str:
    """Return an override's value that Hydra takes as this very text."""
    return in_quotes(escaped(text))
