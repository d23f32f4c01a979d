"""Reading a protocol, and checking that its parts fit one another."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from cortiscope.io.wording import listed
from cortiscope.io.yaml_files import yaml_file
from cortiscope.live.loop.schema import Part, filled, unknown
from cortiscope.live.loop.settings import FORMAT, Count, Entry, LevelRule, Settings
from features.errors import InputError

EXAMPLES = Path(__file__).with_name("protocols")
BLOCK = "block"
"""The rule of the marker at the start of each block."""
FEWEST_SECONDS = 5.0
"""Of usable signal, to fit anything on."""
MOST_SECONDS = 600.0
"""Of baseline, which is held in memory until it is over."""
_MOST_BLOCKS = 2000


class Stage(NamedTuple):
    """A block of the experiment, in seconds from its start."""

    name: str
    start: float
    stop: float
    text: str
    baseline: bool
    rules: list[str]


@dataclass(frozen=True)
class Protocol:
    path: Path
    text: str
    settings: Settings
    stages: list[Stage]

    @property
    def baselines(self) -> list[Stage]:
        return [stage for stage in self.stages if stage.baseline]


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(EXAMPLES.glob("*.yaml"))}


def read_protocol(path: Path | str) -> Protocol:
    """Where there is no such file, `path` may name an example."""
    path = Path(path) if Path(path).is_file() else examples().get(str(path), Path(path))
    remedy = f"Start from one of the examples in {EXAMPLES}: {listed(examples())}."
    with yaml_file(path, "a protocol", remedy) as loader:
        if (tree := loader.get_single_node()) is None:
            raise InputError(f"It is empty. {remedy}")
        _check_format(tree)
        settings = filled(Settings, tree)
        _check_rules(settings)
        stages = _stages(settings)
    return Protocol(path, loader.text, settings, stages)


def _check_format(tree: Any) -> None:
    """This comes first, as a later format will have settings that this one lacks."""
    for key, value in tree.value if isinstance(tree, yaml.MappingNode) else ():
        if key.value == "format" and filled(Count, value, "format") > FORMAT:
            raise InputError("It is for a later cortiscope. Upgrade it.")


def _check_rules(settings: Settings) -> None:
    if not settings.rules:
        raise InputError("It has no rules. Add one.")
    artefacts = settings.artefacts
    if (artefacts.highpass or artefacts.notch or artefacts.eyes) and not settings.signals:
        raise artefacts.refusal("has filters, which act on signals alone. Leave them out.")
    for name, rule in settings.rules.items():
        if name == BLOCK:
            raise rule.refusal("has the name of the markers that start each block. Rename it.")
        if isinstance(rule, LevelRule):
            signals = [rule.signal, rule.gate.signal if rule.gate else None]
            _check_names(rule, "signal", list(filter(None, signals)), list(settings.signals))


def _check_names(part: Part, kind: str, names: list[str], known: list[str]) -> None:
    for name in names:
        if name not in known:
            raise part.refusal(
                f"names the {kind} {name}, which is not there. {unknown(name, known)}"
            )


def _unrolled(entries: list[Entry]) -> Iterator[Entry]:
    for entry in entries:
        for _ in range(entry.repeat):
            yield from _unrolled(entry.blocks) if entry.blocks else [entry]


def _stages(settings: Settings) -> list[Stage]:
    rules, stages = list(settings.rules), list[Stage]()
    entries = list(islice(_unrolled(settings.blocks), _MOST_BLOCKS + 1))
    if len(entries) > _MOST_BLOCKS:
        raise InputError(f"It has over {_MOST_BLOCKS} blocks. Repeat them less often.")
    for count, entry in enumerate(entries or [Entry(name="session", rules=rules)], 1):
        _check_names(entry, "rule", entry.rules, rules)
        if entry.duration is None and count < len(entries):
            raise entry.refusal("lacks duration, which only the last block may.")
        if entry.baseline and any(stage.rules for stage in stages):
            raise entry.refusal("is a baseline, so it must come before any block with rules.")
        if sum(settings.rules[name].type == "feedback" for name in set(entry.rules)) > 1:
            raise entry.refusal("runs several feedback rules, but the page shows one. Keep one.")
        start = stages[-1].stop if stages else 0.0
        stop = start + (entry.duration or math.inf)
        name, text = entry.name or "", entry.text or ""
        stages.append(Stage(name, start, stop, text, entry.baseline, entry.rules))
    _check_stages(settings, stages)
    return stages


def _check_stages(settings: Settings, stages: list[Stage]) -> None:
    for name, rule in settings.rules.items():
        if not any(name in stage.rules for stage in stages):
            raise rule.refusal(f"runs in no block. Give a block `rules: [{name}]`.")
    baselines = [stage for stage in stages if stage.baseline]
    seconds = sum(stage.stop - stage.start for stage in baselines)
    if baselines and not 2 * FEWEST_SECONDS <= seconds <= MOST_SECONDS:
        raise InputError(
            f"Its baseline lasts {seconds:g} s. Make it {2 * FEWEST_SECONDS:g} to "
            f"{MOST_SECONDS:g} s."
        )
    names = [stage.name for stage in baselines]
    for signal in settings.signals.values():
        _check_names(signal, "baseline block", signal.contrast, names)
