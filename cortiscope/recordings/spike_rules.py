"""FPCM's rules as a YAML file that a user edits."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import yaml

from cortiscope.recordings.text_files import TextFile
from features.epilepsy.rules import DEFAULTS, MEANINGS, PREDICATES, Rules
from features.errors import InputError

_MOST_BYTES = 2**16
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SETTINGS = {
    "polarity": "Which way the spike points: negative, positive or both.",
    "widths": "The durations of spike to try, from foot to foot, in seconds.",
    "waves": "The durations of slow wave to try, in seconds.",
    "threshold": "The least `snr` of a candidate. A lower one finds more, and more by chance.",
    "min_channels": "On how many channels a spike must be found within 50 ms.",
}


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which YAML would silently keep the last, and aliases."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise InputError("It has an alias (*name). Write the value out.")
        return super().compose_node(parent, index)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        mapping = super().construct_mapping(node, deep)
        if len(mapping) < len(node.value):
            name, _ = Counter(key.value for key, _ in node.value).most_common(1)[0]
            raise InputError(f"It gives {name} twice. Remove or rename one.")
        return mapping


def read_rules(path: Path | str) -> dict[str, Any]:
    """Return the mapping that `detect_spikes` takes as `rules`, once it is known to be sound."""
    path, remedy = Path(path), "Start from what `cortiscope detect spikes --show-rules` prints."
    if not path.is_file():
        raise InputError(f"{path} is no file. {remedy}")
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is too large to be a file of rules. {remedy}")
    try:
        text = "".join(TextFile(path))
    except InputError as error:
        raise InputError(f"{path} cannot be read as text. {remedy}") from error
    try:
        # An editor may leave tabs, and a web page spaces that do not break. YAML takes neither.
        rules = yaml.load(text.replace("\xa0", " ").expandtabs(2), _Loader)
        if rules is None:
            raise InputError(f"It holds no rules. {remedy}")
        if isinstance(rules, dict):
            rules = {name: _unquoted(value) for name, value in rules.items()}
        Rules.of(rules)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise InputError(f"{path} is not valid YAML{where}. {remedy}") from error
    return dict(rules)


def _unquoted(value: Any) -> Any:
    """Read "5.5" as a number, and 2e-2, which YAML 1.1 takes for text."""
    if isinstance(value, list):
        return [_unquoted(own) for own in value]
    return float(value) if isinstance(value, str) and _NUMBER.fullmatch(value) else value


def default_rules_text() -> str:
    lines = ["# What FPCM takes for a spike. A setting that is left out keeps its default."]
    for name, meaning in _SETTINGS.items():
        lines += ["", f"# {meaning}", f"{name}: {DEFAULTS[name]}"]
    lines += [
        "",
        "# A spike meets all of these. They replace the defaults as a whole.",
        "predicates:",
    ]
    for name, (text, reason) in PREDICATES.items():
        lines += [f"  # {reason}", f"  {name}: {text}"]
    lines += [
        "",
        "# A predicate may use numbers, + - * / **, abs(a), min(a, b), max(a, b), comparisons,",
        "# and, or, not, and these measures:",
        *(f"#   {name:<14} {meaning}" for name, meaning in MEANINGS.items()),
    ]
    return "\n".join(lines) + "\n"
