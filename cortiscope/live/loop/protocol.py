"""All that a protocol can say, and how one is read.

Format: Protocol
----------------
A closed-loop protocol is a YAML file. Its [`signals`](formats.md#protocol-signals) say which
rhythms to follow, its [`rules`](formats.md#protocol-rules) when to send a marker, and its `blocks`
which rules run when. [Live use](../clinicians/live.md) has an example.

Only `rules` is required. `name` titles the report, and `format` is 1. Times are in seconds. A
misspelt key, a wrong value, or a channel, band or state that the stream or the predictors lack is
refused before anything starts, with its line.

Each of the `blocks` has a `name`, a `duration`, the `rules` that it runs (by default none), and a
`text` for the participant. `repeat` repeats a block, or a list of `blocks`. The last may have no
duration. With no blocks, all rules run until the stream ends. Blocks keep to the clock through
gaps.

Percentiles, `eyes`, `spatial` and the tracker are fitted once, when the last block with
`baseline: true` ends. Baselines come before any rule, and last 10 to 600 s together. If under 5 s
of that is usable, the signal's rules stay silent and you are warned. A protocol with no baseline is
fitted on the first 600 s of the `--calibrate` recordings, which must have the stream's rate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import yaml
from pydantic import Field

from cortiscope.io.paths import user_path
from cortiscope.io.wording import listed
from cortiscope.io.yaml_files import yaml_file
from cortiscope.live.blocks import BLOCK
from cortiscope.live.loop.schema import (
    AnyCase,
    ByType,
    Named,
    OneOrMany,
    SettingsModel,
    Within,
    suggest_name,
    validate_yaml,
)
from features.errors import InputError

FORMAT = 1
_PHASES = {"peak": 0.0, "falling": 90.0, "trough": 180.0, "rising": 270.0}

Hertz = Annotated[float, Within(0.01, 10_000, "Hz")]
Seconds = Annotated[float, Within(0, 86_400, "seconds")]
PositiveSeconds = Annotated[float, Within(0.001, 604_800, "seconds")]
FewSeconds = Annotated[float, Within(0, 10, "seconds")]
Positive = Annotated[float, Within(1e-9, 1e9)]
Count = Annotated[int, Within(1, 10_000)]
Mains = Annotated[float, Within(10, 1000, "Hz")]
Weight = Annotated[float, Within(-1e9, 1e9)]
Delay = Annotated[float, Within(-1, 2, "seconds")]
Medians = Annotated[float, Within(1, 20, "medians")]
Percentile = Annotated[float, Within(1, 99.9, "percent")]
Phase = Annotated[float, Within(-180, 360, "degrees", _PHASES)]
Duration = Annotated[float, Within(0.1, 604_800, "seconds")]
TrackerMethod = AnyCase[Literal["cfir", "wcfir", "tcfir", "rect", "hilb", "ffiltar"]]
EventKind = AnyCase[Literal["spikes", "ripples", "fast_ripples"]]
Preset = AnyCase[Literal["default", "paper"]]
EXAMPLES = Path(__file__).with_name("protocols")
MIN_FIT_SECONDS = 5.0
"""The least usable signal on which thresholds and filters are fitted."""
MAX_BASELINE_SECONDS = 600.0
"""The baseline is held in memory until it is over."""
_MAX_BLOCKS = 2000


class Artefacts(SettingsModel):
    highpass: Hertz | None = Field(default=None, alias="highpass")
    notch: OneOrMany[Mains] = Field(default_factory=list, alias="notch")
    eyes: OneOrMany[str] = Field(default_factory=list, alias="eyes")
    reject: Positive | None = Field(default=None, alias="reject")
    settle: Annotated[float, Within(0.1, 60, "seconds")] = Field(default=1.0, alias="settle")


class SignalSettings(SettingsModel):
    band: tuple[Hertz, Hertz] = Field(alias="band")
    channels: OneOrMany[str] = Field(default_factory=list, alias="channels")
    reference: OneOrMany[str] = Field(default_factory=list, alias="reference")
    weights: OneOrMany[Weight] = Field(default_factory=list, alias="weights")
    spatial: AnyCase[Literal["ssd", "csp"]] | None = Field(default=None, alias="spatial")
    contrast: OneOrMany[str] = Field(default_factory=list, alias="contrast")
    method: TrackerMethod = Field(default="cfir", alias="method")
    delay: Delay = Field(default=0.1, alias="delay")
    smoothing: FewSeconds = Field(default=0.0, alias="smoothing")
    added_delay: FewSeconds = Field(default=0.0, alias="added_delay")
    burst_threshold: Medians = Field(default=2.0, alias="burst_threshold")

    def check(self) -> None:
        if self.band[1] < self.band[0] + 0.5:
            raise self.refusal("needs a band of 0.5 Hz or wider, with the lower edge first.")
        if self.weights and self.spatial:
            raise self.refusal("has both weights and spatial, which fits them. Keep one.")
        if self.weights and (len(self.weights) != len(self.channels) or not any(self.weights)):
            raise self.refusal("needs one weight for each of its channels, and not all 0.")
        if not self.channels and not self.spatial:
            raise self.refusal("lacks channels. Name one or more.")
        contrasted = 2 if self.spatial == "csp" else 0
        if len(set(self.contrast)) != contrasted or len(self.contrast) > 2:
            raise self.refusal(
                "needs `spatial: csp` and `contrast` together. The contrast names two baseline "
                "blocks, first the one in which the rhythm is stronger."
            )


class Gate(SettingsModel):
    detector: AnyCase[Literal["cyclic", "peaks"]] = Field(default="cyclic", alias="detector")
    preset: Preset = Field(default="default", alias="preset")
    signal: str | None = Field(default=None, alias="signal")
    min_cycles: Annotated[float, Within(2, 15)] | None = Field(default=None, alias="min_cycles")


class Rule(SettingsModel):
    refractory: PositiveSeconds = Field(default=1.0, alias="refractory")
    max_per_minute: Count = Field(default=30, alias="max_per_minute")
    max_late: PositiveSeconds | None = Field(default=None, alias="max_late")


class LevelRule(Rule):
    """Fires while a measure lies beyond a threshold."""

    never_blank = ("gate",)

    type: str = Field(alias="type")
    signal: str | None = Field(default=None, alias="signal")
    state: str | None = Field(default=None, alias="state")
    predictor: str | None = Field(default=None, alias="predictor")
    threshold: Positive | None = Field(default=None, alias="threshold")
    percentile: Percentile | None = Field(default=None, alias="percentile")
    direction: AnyCase[Literal["up", "down"]] = Field(default="up", alias="direction")
    hold: Seconds = Field(default=0.0, alias="hold")
    gate: Gate | None = Field(default=None, alias="gate")
    label: str | None = Field(default=None, alias="label")

    @property
    def sources(self) -> dict[str, str | None]:
        return {"signal": self.signal, "state": self.state}

    @property
    def needs_level(self) -> bool:
        return self.signal is not None

    def check(self) -> None:
        if sum(source is not None for source in self.sources.values()) != 1:
            raise self.refusal(f"must follow exactly one of: {', '.join(self.sources)}.")
        if self.predictor and not self.state:
            raise self.refusal("names a predictor but no state. Add the state.")
        if self.percentile and self.threshold:
            raise self.refusal("has both a percentile and a threshold. Keep one.")
        if self.percentile and not self.signal:
            raise self.refusal("has a percentile, which only a signal has. Give a threshold.")
        if self.needs_level and not (self.percentile or self.threshold):
            level = "a threshold or a percentile" if self.signal else "a threshold"
            raise self.refusal(f"lacks {level}.")
        if self.state and (self.threshold or 0) >= 1:
            raise self.refusal("follows a probability, so its threshold must be below 1.")
        if self.gate and not (self.gate.signal or self.signal):
            raise self.refusal("has a gate with no signal. Name the signal that the gate watches.")


class FeedbackRule(LevelRule):
    type: Literal["feedback"] = Field(default="feedback", alias="type")
    max_per_minute: Count = Field(default=60, alias="max_per_minute")


class TriggerRule(LevelRule):
    type: Literal["trigger"] = Field(default="trigger", alias="type")
    phase: Phase | None = Field(default=None, alias="phase")
    latency: Annotated[float, Within(0, 1, "seconds")] = Field(default=0.0, alias="latency")

    @property
    def needs_level(self) -> bool:
        return self.signal is not None and self.phase is None

    def check(self) -> None:
        super().check()
        if self.phase is not None and not self.signal:
            raise self.refusal("has a phase, which only a signal has. Name the signal.")
        if self.latency and self.phase is None:
            raise self.refusal("has a latency, which serves only to aim at a phase. Leave it out.")


class AlertRule(LevelRule):
    type: Literal["alert"] = Field(default="alert", alias="type")
    refractory: PositiveSeconds = Field(default=60.0, alias="refractory")
    max_per_minute: Count = Field(default=1, alias="max_per_minute")
    hold: Seconds = Field(default=10.0, alias="hold")
    events: EventKind | None = Field(default=None, alias="events")
    channels: OneOrMany[str] = Field(default_factory=list, alias="channels")
    over: Annotated[float, Within(2, 3600, "seconds")] | None = Field(default=None, alias="over")

    @property
    def sources(self) -> dict[str, str | None]:
        return super().sources | {"events": self.events}

    @property
    def needs_level(self) -> bool:
        return self.state is None

    def check(self) -> None:
        super().check()
        if (self.channels or self.over) and not self.events:
            raise self.refusal("has channels or over, which are for events. Leave them out.")
        if self.events and self.direction == "down":
            raise self.refusal("cannot alert on few events, as bad signal also gives few.")


class RippleRule(Rule):
    type: Literal["ripples"] = Field(default="ripples", alias="type")
    channels: OneOrMany[str] = Field(default_factory=list, alias="channels")
    band: tuple[Hertz, Hertz] | None = Field(default=None, alias="band")
    threshold: Positive | None = Field(default=None, alias="threshold")
    reference: str | None = Field(default=None, alias="reference")
    history: Annotated[float, Within(0.01, 3600, "seconds")] = Field(default=30.0, alias="history")
    min_events: Count = Field(default=3, alias="min_events")
    probability: Annotated[float, Within(0.5, 0.999)] = Field(default=0.6, alias="probability")
    pathological: str = Field(default="suppress", alias="pathological")
    physiological: str = Field(default="enhance", alias="physiological")

    def check(self) -> None:
        if self.pathological == self.physiological:
            raise self.refusal("gives both regimens the same label. Change one.")


class PeakRule(Rule):
    type: Literal["peaks"] = Field(default="peaks", alias="type")
    channels: OneOrMany[str] = Field(default_factory=list, alias="channels")
    band: tuple[Hertz, Hertz] = Field(alias="band")
    preset: Preset = Field(default="default", alias="preset")
    threshold: Positive | None = Field(default=None, alias="threshold")
    min_cycles: Annotated[float, Within(2, 1000)] | None = Field(default=None, alias="min_cycles")
    excess: Positive | None = Field(default=None, alias="excess")
    min_duration: Seconds = Field(default=0.0, alias="min_duration")
    label: str = Field(default="oscillation", alias="label")


class BlockSettings(SettingsModel):
    """A block, or blocks to repeat."""

    name: str | None = Field(default=None, alias="name")
    duration: Duration | None = Field(default=None, alias="duration")
    text: str | None = Field(default=None, alias="text")
    baseline: bool = Field(default=False, alias="baseline")
    rules: OneOrMany[str] = Field(default_factory=list, alias="rules")
    repeat: Count = Field(default=1, alias="repeat")
    blocks: OneOrMany["BlockSettings"] = Field(default_factory=list, alias="blocks")

    def check(self) -> None:
        if self.blocks and (self.name or self.duration or self.text or self.baseline or self.rules):
            raise self.refusal("holds blocks, so it takes only repeat. Move the rest into those.")
        if not self.blocks and not self.name:
            raise self.refusal("lacks name. Add it.")
        if self.baseline and (self.rules or not self.duration):
            raise self.refusal("is a baseline, so it needs a duration and can run no rules.")


class ProtocolSettings(SettingsModel):
    format: Count = Field(default=FORMAT, alias="format")
    name: str | None = Field(default=None, alias="name")
    artefacts: Artefacts = Field(default_factory=Artefacts, alias="artefacts")
    signals: Named[SignalSettings] = Field(default_factory=dict, alias="signals")
    blocks: OneOrMany[BlockSettings] = Field(default_factory=list, alias="blocks")
    rules: Named[ByType[FeedbackRule | TriggerRule | AlertRule | RippleRule | PeakRule]] = Field(
        alias="rules"
    )


class ProtocolStage(NamedTuple):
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
    settings: ProtocolSettings
    stages: list[ProtocolStage]

    @property
    def baselines(self) -> list[ProtocolStage]:
        return [stage for stage in self.stages if stage.baseline]


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(EXAMPLES.glob("*.yaml"))}


def read_protocol(path: Path | str, encoding: str | None = None) -> Protocol:
    """Where there is no such file, `path` may name an example."""
    path = user_path(path)
    if not path.is_file() and str(path) in examples():
        path = examples()[str(path)]
        encoding = "utf-8"
    remedy = f"Start from one of the examples in {EXAMPLES}: {listed(examples())}."
    with yaml_file(path, "a protocol", remedy, encoding) as loader:
        if (tree := loader.get_single_node()) is None:
            raise InputError(f"It is empty. {remedy}")
        _check_format(tree)
        settings = validate_yaml(ProtocolSettings, tree)
        _check_rules(settings)
        stages = _schedule_stages(settings)
    return Protocol(path, loader.text, settings, stages)


def _check_format(tree: Any) -> None:
    """This comes first, as a later format will have settings that this one lacks."""
    for key, value in tree.value if isinstance(tree, yaml.MappingNode) else ():
        if key.value == "format" and validate_yaml(Count, value, "format") > FORMAT:
            raise InputError("It is for a later cortiscope. Upgrade it.")


def _check_rules(settings: ProtocolSettings) -> None:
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


def _check_names(part: SettingsModel, kind: str, names: list[str], known: list[str]) -> None:
    for name in names:
        if name not in known:
            raise part.refusal(
                f"names the {kind} {name}, which is not there. {suggest_name(name, known)}"
            )


def _unroll_repeats(entries: list[BlockSettings]) -> Iterator[BlockSettings]:
    for entry in entries:
        for _ in range(entry.repeat):
            yield from _unroll_repeats(entry.blocks) if entry.blocks else [entry]


def _schedule_stages(settings: ProtocolSettings) -> list[ProtocolStage]:
    rules = list(settings.rules)
    stages: list[ProtocolStage] = []
    entries = list(islice(_unroll_repeats(settings.blocks), _MAX_BLOCKS + 1))
    if len(entries) > _MAX_BLOCKS:
        raise InputError(f"It has over {_MAX_BLOCKS} blocks. Repeat them less often.")
    for count, entry in enumerate(entries or [BlockSettings(name="session", rules=rules)], 1):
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
        stages.append(ProtocolStage(name, start, stop, text, entry.baseline, entry.rules))
    _check_stages(settings, stages)
    return stages


def _check_stages(settings: ProtocolSettings, stages: list[ProtocolStage]) -> None:
    for name, rule in settings.rules.items():
        if not any(name in stage.rules for stage in stages):
            raise rule.refusal(f"runs in no block. Give a block `rules: [{name}]`.")
    baselines = [stage for stage in stages if stage.baseline]
    seconds = sum(stage.stop - stage.start for stage in baselines)
    if baselines and not 2 * MIN_FIT_SECONDS <= seconds <= MAX_BASELINE_SECONDS:
        raise InputError(
            f"Its baseline lasts {seconds:g} s. Make it {2 * MIN_FIT_SECONDS:g} to "
            f"{MAX_BASELINE_SECONDS:g} s."
        )
    names = [stage.name for stage in baselines]
    for signal in settings.signals.values():
        _check_names(signal, "baseline block", signal.contrast, names)
