"""All that a protocol can say. docs/closed-loop.md explains each key."""

from typing import Annotated, Literal

from pydantic import Field

from cortiscope.live.loop.schema import AnyCase, ByType, Many, Named, Part, Within

FORMAT = 1
_PHASES = {"peak": 0.0, "falling": 90.0, "trough": 180.0, "rising": 270.0}

Hertz = Annotated[float, Within(0.01, 10_000, "Hz")]
Seconds = Annotated[float, Within(0, 86_400, "seconds")]
Span = Annotated[float, Within(0.001, 604_800, "seconds")]
Brief = Annotated[float, Within(0, 10, "seconds")]
Size = Annotated[float, Within(1e-9, 1e9)]
Count = Annotated[int, Within(1, 10_000)]
Mains = Annotated[float, Within(10, 1000, "Hz")]
Weight = Annotated[float, Within(-1e9, 1e9)]
Delay = Annotated[float, Within(-1, 2, "seconds")]
Medians = Annotated[float, Within(1, 20, "medians")]
Percentile = Annotated[float, Within(1, 99.9, "percent")]
Phase = Annotated[float, Within(-180, 360, "degrees", _PHASES)]
Duration = Annotated[float, Within(0.1, 604_800, "seconds")]
Tracker = AnyCase[Literal["cfir", "wcfir", "tcfir", "rect", "hilb", "ffiltar"]]
Events = AnyCase[Literal["spikes", "ripples", "fast_ripples"]]


class Artefacts(Part):
    highpass: Hertz | None = Field(default=None, alias="highpass")
    notch: Many[Mains] = Field(default_factory=list, alias="notch")
    eyes: Many[str] = Field(default_factory=list, alias="eyes")
    reject: Size | None = Field(default=None, alias="reject")
    settle: Annotated[float, Within(0.1, 60, "seconds")] = Field(default=1.0, alias="settle")


class Signal(Part):
    band: tuple[Hertz, Hertz] = Field(alias="band")
    channels: Many[str] = Field(default_factory=list, alias="channels")
    reference: Many[str] = Field(default_factory=list, alias="reference")
    weights: Many[Weight] = Field(default_factory=list, alias="weights")
    spatial: AnyCase[Literal["ssd", "csp"]] | None = Field(default=None, alias="spatial")
    contrast: Many[str] = Field(default_factory=list, alias="contrast")
    method: Tracker = Field(default="cfir", alias="method")
    delay: Delay = Field(default=0.1, alias="delay")
    smoothing: Brief = Field(default=0.0, alias="smoothing")
    added_delay: Brief = Field(default=0.0, alias="added_delay")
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
        if len(set(self.contrast)) != 2 * (self.spatial == "csp") or len(self.contrast) > 2:
            raise self.refusal(
                "needs `spatial: csp` and `contrast` together. The contrast names two baseline "
                "blocks, first that with more of the rhythm."
            )


class Gate(Part):
    detector: AnyCase[Literal["cyclic", "peaks"]] = Field(default="cyclic", alias="detector")
    signal: str | None = Field(default=None, alias="signal")
    min_cycles: Annotated[float, Within(2, 15)] | None = Field(default=None, alias="min_cycles")


class Rule(Part):
    refractory: Span = Field(default=1.0, alias="refractory")
    max_per_minute: Count = Field(default=30, alias="max_per_minute")
    max_late: Span | None = Field(default=None, alias="max_late")


class LevelRule(Rule):
    """Fires while a measure lies beyond a threshold."""

    never_blank = ("gate",)

    type: str = Field(alias="type")
    signal: str | None = Field(default=None, alias="signal")
    state: str | None = Field(default=None, alias="state")
    predictor: str | None = Field(default=None, alias="predictor")
    threshold: Size | None = Field(default=None, alias="threshold")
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
            raise self.refusal("has a gate with no signal. Name that in which it is to look.")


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
    refractory: Span = Field(default=60.0, alias="refractory")
    max_per_minute: Count = Field(default=1, alias="max_per_minute")
    hold: Seconds = Field(default=10.0, alias="hold")
    events: Events | None = Field(default=None, alias="events")
    channels: Many[str] = Field(default_factory=list, alias="channels")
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
    channels: Many[str] = Field(default_factory=list, alias="channels")
    band: tuple[Hertz, Hertz] | None = Field(default=None, alias="band")
    threshold: Size | None = Field(default=None, alias="threshold")
    reference: str | None = Field(default=None, alias="reference")
    history: Annotated[float, Within(0.01, 3600, "seconds")] = Field(default=30.0, alias="history")
    min_events: Count = Field(default=3, alias="min_events")
    probability: Annotated[float, Within(0.5, 0.999)] = Field(default=0.6, alias="probability")
    pathological: str = Field(default="suppress", alias="pathological")
    physiological: str = Field(default="enhance", alias="physiological")

    def check(self) -> None:
        if self.pathological == self.physiological:
            raise self.refusal("gives both regimens the same label. Change one.")


class Entry(Part):
    """A block, or blocks to repeat."""

    name: str | None = Field(default=None, alias="name")
    duration: Duration | None = Field(default=None, alias="duration")
    text: str | None = Field(default=None, alias="text")
    baseline: bool = Field(default=False, alias="baseline")
    rules: Many[str] = Field(default_factory=list, alias="rules")
    repeat: Count = Field(default=1, alias="repeat")
    blocks: Many["Entry"] = Field(default_factory=list, alias="blocks")

    def check(self) -> None:
        if self.blocks and (self.name or self.duration or self.text or self.baseline or self.rules):
            raise self.refusal("holds blocks, so it takes only repeat. Move the rest into those.")
        if not self.blocks and not self.name:
            raise self.refusal("lacks name. Add it.")
        if self.baseline and (self.rules or not self.duration):
            raise self.refusal("is a baseline, so it needs a duration and can run no rules.")


class Settings(Part):
    format: Count = Field(default=FORMAT, alias="format")
    name: str | None = Field(default=None, alias="name")
    artefacts: Artefacts = Field(default_factory=Artefacts, alias="artefacts")
    signals: Named[Signal] = Field(default_factory=dict, alias="signals")
    blocks: Many[Entry] = Field(default_factory=list, alias="blocks")
    rules: Named[ByType[FeedbackRule | TriggerRule | AlertRule | RippleRule]] = Field(alias="rules")
