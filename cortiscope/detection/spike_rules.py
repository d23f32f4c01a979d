"""FPCM's rules as a YAML file that a user edits."""

import re
from pathlib import Path
from typing import Any

from cortiscope.io.yaml_files import yaml_file
from features.epilepsy.rules import DEFAULTS, MEANINGS, PREDICATES, Rules
from features.errors import InputError

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SETTINGS = {
    "polarity": "Which way the spike points: negative, positive or both.",
    "widths": "The durations of spike to try, from foot to foot, in seconds.",
    "waves": "The durations of slow wave to try, in seconds.",
    "threshold": "The least `snr` of a candidate. A lower one finds more, and more by chance.",
    "min_channels": "On how many channels a spike must be found within 50 ms.",
}


def read_rules(path: Path | str) -> dict[str, Any]:
    """Return the mapping that `detect_spikes` takes as `rules`, once it is known to be sound."""
    remedy = "Start from what `cortiscope detect spikes --show-rules` prints."
    with yaml_file(Path(path), "a file of rules", remedy) as loader:
        rules = loader.get_single_data()
        if rules is None:
            raise InputError(f"It holds no rules. {remedy}")
        if isinstance(rules, dict):
            rules = {name: _unquoted(value) for name, value in rules.items()}
        Rules.of(rules)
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
