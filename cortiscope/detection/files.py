"""The files that detectors read: FPCM's rules, and reference sets of ripples."""

import json
import re
from pathlib import Path
from typing import Any

from cortiscope.io.yaml_files import yaml_file
from features.epilepsy.reference import Reference
from features.epilepsy.rules import DEFAULTS, MEANINGS, PREDICATES, SpikeRules
from features.errors import InputError

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SETTINGS = {
    "polarity": "Which way the spike points: negative, positive or both.",
    "widths": "The durations of spike to try, from foot to foot, in seconds.",
    "waves": "The durations of slow wave to try, in seconds.",
    "threshold": "The least `snr` of a candidate. A lower one finds more, and more by chance.",
    "min_channels": "On how many channels a spike must be found within 50 ms.",
    "widespread": "The least `clarity`, in thresholds, of a spike that reaches 5 channels or more. "
    "0 lets the\n# eyes, the heart and the reference pass.",
}


def read_rules(path: Path | str, encoding: str | None = None) -> dict[str, Any]:
    """Return the mapping that `detect_spikes` takes as `rules`, once it is known to be valid."""
    remedy = "Start from what `cortiscope detect spikes --show-rules` prints."
    with yaml_file(Path(path), "a file of rules", remedy, encoding) as loader:
        rules = loader.get_single_data()
        if rules is None:
            raise InputError(f"It holds no rules. {remedy}")
        if isinstance(rules, dict):
            rules = {name: _as_numbers(value) for name, value in rules.items()}
        SpikeRules.of(rules)
    return dict(rules)


def _as_numbers(value: Any) -> Any:
    """Read "5.5" as a number, and 2e-2, which YAML 1.1 takes for text."""
    if isinstance(value, list):
        return [_as_numbers(item) for item in value]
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


def read_reference(path: Path, usable: bool = True) -> Reference:
    """Read a reference set of ripples. One that is only to be added to need not be `usable`."""
    try:
        reference = Reference.of(json.loads(path.read_bytes()))
        if usable:
            reference.check_usable()
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (OSError, ValueError, RecursionError) as error:
        problem = "is not a JSON file" if path.exists() else "does not exist"
        raise InputError(
            f"{path} {problem}. Make a reference set with --save-reference."
        ) from error
    return reference
