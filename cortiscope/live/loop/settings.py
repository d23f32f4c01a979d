"""All that a protocol can say. docs/closed-loop.md explains each key."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from cortiscope.live.loop.schema import Part, Within

FORMAT = 1
_PHASES = (("peak", 0.0), ("falling", 90.0), ("trough", 180.0), ("rising", 270.0))

Hertz = Annotated[float, Within(0.01, 10_000, "Hz")]
Seconds = Annotated[float, Within(0, 86_400, "seconds")]
Span = Annotated[float, Within(0.001, 604_800, "seconds")]
Brief = Annotated[float, Within(0, 10, "seconds")]
Size = Annotated[float, Within(1e-9, 1e9)]
Count = Annotated[int, Within(1, 10_000)]


@dataclass(frozen=True, kw_only=True)
class Artefacts(Part):
    highpass: Hertz | None = None
    notch: list[Annotated[float, Within(10, 1000, "Hz")]] = field(default_factory=list)
    eyes: list[str] = field(default_factory=list)
    reject: Size | None = None
    settle: Annotated[float, Within(0.1, 60, "seconds")] = 1.0


@dataclass(frozen=True, kw_only=True)
class Signal(Part):
    band: tuple[Hertz, Hertz]
    channels: list[str] = field(default_factory=list)
    reference: list[str] = field(default_factory=list)
    weights: list[Annotated[float, Within(-1e9, 1e9)]] = field(default_factory=list)
    spatial: Literal["ssd", "csp"] | None = None
    contrast: list[str] = field(default_factory=list)
    method: Literal["cfir", "wcfir", "tcfir", "rect", "hilb", "ffiltar"] = "cfir"
    delay: Annotated[float, Within(-1, 2, "seconds")] = 0.1
    smoothing: Brief = 0.0
    added_delay: Brief = 0.0
    burst_threshold: Annotated[float, Within(1, 20, "medians")] = 2.0

    def __post_init__(self) -> None:
        if self.band[1] < self.band[0] + 0.5:
            raise self.refusal("needs a band of 0.5 Hz or wider, with the lower edge first.")
        if self.weights and self.spatial:
            raise self.refusal("has both weights and spatial, which fits them. Keep one.")
        if self.weights and (len(self.weights) != len(self.channels) or not any(self.weights)):
            raise self.refusal("needs one weight for each of its channels, and not all 0.")
        if not self.channels and not self.spatial:
            raise self.refusal("lacks channels. Name one or more.")
        if len(set(self.contrast)) != 2 * (self.spatial == "csp") or len(self.contrast) > 2:
            raise self.refusal(
                "needs `spatial: csp` and `contrast` together. The contrast names two baseline "
                "blocks, first that with more of the rhythm."
            )


@dataclass(frozen=True, kw_only=True)
class Gate(Part):
    detector: Literal["cyclic", "peaks"] = "cyclic"
    signal: str | None = None
    min_cycles: Annotated[float, Within(2, 15)] | None = None


@dataclass(frozen=True, kw_only=True)
class Rule(Part):
    refractory: Span = 1.0
    max_per_minute: Count = 30
    max_late: Span | None = None


@dataclass(frozen=True, kw_only=True)
class LevelRule(Rule):
    """Fires while a measure lies beyond a threshold."""

    type: str
    signal: str | None = None
    state: str | None = None
    predictor: str | None = None
    threshold: Size | None = None
    percentile: Annotated[float, Within(1, 99.9, "percent")] | None = None
    direction: Literal["up", "down"] = "up"
    hold: Seconds = 0.0
    gate: Gate | None = None
    label: str | None = None

    @property
    def sources(self) -> dict[str, str | None]:
        return {"signal": self.signal, "state": self.state}

    @property
    def needs_level(self) -> bool:
        return self.signal is not None

    def __post_init__(self) -> None:
        if sum(own is not None for own in self.sources.values()) != 1:
            raise self.refusal(f"must follow exactly one of: {', '.join(self.sources)}.")
        if self.predictor and not self.state:
            raise self.refusal("names a predictor but no state. Add the state.")
        if self.percentile and self.threshold:
            raise self.refusal("has both a percentile and a threshold. Keep one.")
        if self.percentile and not self.signal:
            raise self.refusal("has a percentile, which only a signal has. Give a threshold.")
        if self.needs_level and not (self.percentile or self.threshold):
            raise self.refusal(f"lacks a threshold{' or a percentile' * bool(self.signal)}.")
        if self.state and (self.threshold or 0) >= 1:
            raise self.refusal("follows a probability, so its threshold must be below 1.")
        if self.gate and not (self.gate.signal or self.signal):
            raise self.refusal("has a gate with no signal. Name that in which it is to look.")


@dataclass(frozen=True, kw_only=True)
class FeedbackRule(LevelRule):
    type: str = "feedback"
    max_per_minute: Count = 60


@dataclass(frozen=True, kw_only=True)
class TriggerRule(LevelRule):
    type: str = "trigger"
    phase: Annotated[float, Within(-180, 360, "degrees", _PHASES)] | None = None
    latency: Annotated[float, Within(0, 1, "seconds")] = 0.0

    @property
    def needs_level(self) -> bool:
        return self.signal is not None and self.phase is None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.phase is not None and not self.signal:
            raise self.refusal("has a phase, which only a signal has. Name the signal.")
        if self.latency and self.phase is None:
            raise self.refusal("has a latency, which serves only to aim at a phase. Leave it out.")


@dataclass(frozen=True, kw_only=True)
class AlertRule(LevelRule):
    type: str = "alert"
    refractory: Span = 60.0
    max_per_minute: Count = 1
    hold: Seconds = 10.0
    events: Literal["spikes", "ripples", "fast_ripples"] | None = None
    channels: list[str] = field(default_factory=list)
    over: Annotated[float, Within(2, 3600, "seconds")] | None = None

    @property
    def sources(self) -> dict[str, str | None]:
        return super().sources | {"events": self.events}

    @property
    def needs_level(self) -> bool:
        return self.state is None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.channels or self.over) and not self.events:
            raise self.refusal("has channels or over, which are for events. Leave them out.")
        if self.events and self.direction == "down":
            raise self.refusal("cannot alert on few events, as bad signal also gives few.")


@dataclass(frozen=True, kw_only=True)
class RippleRule(Rule):
    type: str = "ripples"
    channels: list[str] = field(default_factory=list)
    band: tuple[Hertz, Hertz] | None = None
    threshold: Size | None = None
    reference: str | None = None
    history: Annotated[float, Within(0.01, 3600, "seconds")] = 30.0
    min_events: Count = 3
    probability: Annotated[float, Within(0.5, 0.999)] = 0.6
    pathological: str = "suppress"
    physiological: str = "enhance"

    def __post_init__(self) -> None:
        if self.pathological == self.physiological:
            raise self.refusal("gives both regimens the same label. Change one.")


@dataclass(frozen=True, kw_only=True)
class Entry(Part):
    """A block, or blocks to repeat."""

    name: str | None = None
    duration: Annotated[float, Within(0.1, 604_800, "seconds")] | None = None
    text: str | None = None
    baseline: bool = False
    rules: list[str] = field(default_factory=list)
    repeat: Count = 1
    blocks: "list[Entry]" = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.blocks and (self.name or self.duration or self.text or self.baseline or self.rules):
            raise self.refusal("holds blocks, so it takes only repeat. Move the rest into those.")
        if not self.blocks and not self.name:
            raise self.refusal("lacks name. Add it.")
        if self.baseline and (self.rules or not self.duration):
            raise self.refusal("is a baseline, so it needs a duration and can run no rules.")


@dataclass(frozen=True, kw_only=True)
class Settings(Part):
    format: Count = FORMAT
    name: str | None = None
    artefacts: Artefacts = field(default_factory=Artefacts)
    signals: dict[str, Signal] = field(default_factory=dict)
    blocks: list[Entry] = field(default_factory=list)
    rules: dict[str, FeedbackRule | TriggerRule | AlertRule | RippleRule]
