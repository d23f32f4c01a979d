r"""A fitted decoder, and the contracts of the fitted parts that it is made of.

    windows -> signal steps -> extractor -> transforms -> head -> smoother -> decision
               \________ a member; an ensemble has several _______/

`decoders.chain` fits these parts, and `decoders.inference` runs them.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, Any, Protocol, Self, TypeVar, runtime_checkable

import numpy as np
from annotated_types import Ge, Gt, MinLen

from decoders.calibration import Shift, log_odds
from decoders.decisions import Spotter
from decoders.graphs.parts import GraphStep
from decoders.probabilities import ProbabilityMap
from decoders.repair import Repair
from decoders.smoothing import MarkovSmoother
from decoders.windows import FittedSignalStep, SlidingWindows
from features.arrays import Array, Windows
from features.stored import Key, part, require

T = TypeVar("T")


class FittedExtractor(Protocol):
    @property
    def axes(self) -> tuple[str, ...]:
        """What each axis of one window's features counts, such as `channel`, `band`, `pair` or
        `time`. Features with no structure have the one axis `feature`."""

    def __call__(self, windows: Windows, /) -> Array:
        """Return (windows, *axes), from each window by itself."""


class FittedTransform(Protocol):
    def __call__(self, features: Array, /) -> Array:
        """Return new features, from each window's by themselves."""


@runtime_checkable
class PersonalTransform(Protocol):
    """A transform that is fitted anew to each person, without their labels."""

    def fitted_to(self, person: Callable[[], Iterable[Array]], /) -> FittedTransform:
        """Each call of `person` yields all their features, a part at a time."""


@runtime_checkable
class StatefulStep(Protocol):
    """A transform or a smoother that draws on earlier windows of the same recording."""

    def step(self, state: Any, time: float, value: Array, /) -> tuple[Any, Array]:
        """Return the next state and this window's result, and leave `state` unchanged.

        The state is None at the start of a recording, and `time` is in seconds.
        """


@runtime_checkable
class PreviewingStep(StatefulStep, Protocol):
    """A transform with state that may draw on later windows too."""

    @property
    def looks_ahead(self) -> bool: ...

    def previewed(self, times: Array, features: Array, /) -> Any:
        """Return the state to start from, given all the windows of the run in order."""


class FittedHead(Protocol):
    def predict(self, features: Array, /) -> Array:
        """Return (windows, classes) probabilities, or (windows, targets) estimates."""


@runtime_checkable
class ExportableExtractor(Protocol):
    """An extractor that a predictor stores in another form, such as ONNX."""

    def exported_extractor(self, windows: Array, /) -> FittedExtractor:
        """`windows` are examples of its input."""


@runtime_checkable
class ExportableTransform(Protocol):
    def exported_transform(self, features: Array, /) -> FittedTransform:
        """`features` are examples of its input."""


@runtime_checkable
class ExportableHead(Protocol):
    def exported_head(self, features: Array, /) -> FittedHead:
        """`features` are examples of its input."""


@runtime_checkable
class Described(Protocol):
    """A step that a card can name. A head is one only in a network."""

    @property
    def description(self) -> str:
        """A phrase for the middle of a sentence, such as `band power`."""


@runtime_checkable
class Labelled(Protocol):
    """An extractor that names the places along some of its axes, for `predict --features`."""

    def axis_labels(self, samples: int, /) -> Mapping[str, Sequence[str]]:
        """Return the labels by the name of their axis, for windows of this length."""


class NotStorableError(Exception):
    """A predictor cannot hold this decoder. The text says why, as a clause about the model."""


@part("joined")
@dataclass(frozen=True, eq=False)
class Joined:
    """The features of several extractors: side by side if each has a row for every channel, and
    otherwise end to end."""

    extractors: Annotated[list[FittedExtractor], Key("extractors")]
    shapes: Annotated[list[list[int]], Key("shapes")]
    """Of each extractor's features for one window."""

    @property
    def axes(self) -> tuple[str, ...]:
        by_channel = all(extractor.axes[:-1] == ("channel",) for extractor in self.extractors)
        return ("channel", "feature") if by_channel else ("feature",)

    def __call__(self, windows: Windows) -> Array:
        features = [extractor(windows) for extractor in self.extractors]
        if len(self.axes) == 1:
            features = [values.reshape(len(values), -1) for values in features]
        return np.concatenate(features, axis=-1)

    def split(self, features: Array) -> list[Array]:
        """Return each extractor's share of joined `features`, in its own shape."""
        sizes = [math.prod(shape[len(self.axes) - 1 :]) for shape in self.shapes]
        shares = np.split(features, np.cumsum(sizes)[:-1], axis=-1)
        return [
            share.reshape(len(features), *shape)
            for share, shape in zip(shares, self.shapes, strict=True)
        ]


@part("member")
@dataclass(frozen=True, eq=False)
class Member:
    """One fitted chain from windows to outputs. A trained network is both extractor and head."""

    extractor: Annotated[FittedExtractor, Key("extractor")]
    head: Annotated[FittedHead, Key("head")]
    signal_steps: Annotated[list[FittedSignalStep], Key("signal_steps")] = field(
        default_factory=list
    )
    transforms: Annotated[
        list[FittedTransform | PersonalTransform | StatefulStep], Key("transforms")
    ] = field(default_factory=list)
    """No personal transform follows one with state."""
    sampling: Annotated[int, Key("sampling"), Ge(0)] = 0
    """Which of the model's samplings it reads."""
    name: Annotated[str, Key("name")] = ""
    """Its family, if the model chose its members. Another fold's decoder may lack it."""
    repair: Annotated[Repair | None, Key("repair")] = None
    """It estimates the inputs that a window lacks, before the signal steps."""

    @property
    def extractors(self) -> list[FittedExtractor]:
        return self.extractor.extractors if isinstance(self.extractor, Joined) else [self.extractor]

    @property
    def description(self) -> str:
        """What it reads, and after which signal steps. A part with no phrase goes by its class."""
        parts = [self.head] if isinstance(self.head, Described) else self.extractors
        text = " joined with ".join(map(_description_of, parts))
        for transform in self.transforms:
            if isinstance(transform, Described):
                text += f", {transform.description}"
        steps = " and then ".join(map(_description_of, self.signal_steps))
        return f"{text}, after {steps}" if steps else text

    @property
    def needs_calibration(self) -> bool:
        return any(isinstance(transform, PersonalTransform) for transform in self.transforms)

    @property
    def has_state(self) -> bool:
        return any(isinstance(transform, StatefulStep) for transform in self.transforms)

    @property
    def looks_ahead(self) -> bool:
        return any(
            isinstance(step, PreviewingStep) and step.looks_ahead for step in self.transforms
        )

    def read(self, windows: SlidingWindows) -> SlidingWindows:
        """Return the windows as its extractor is given them."""
        return (
            windows.at_rate(self.sampling).with_repairs([self.repair]).through(*self.signal_steps)
        )

    def extract(self, windows: SlidingWindows) -> Array:
        return self.extractor(self.read(windows))

    def split(self, features: Array) -> list[Array]:
        """Return the share of each of its `extractors` in `features`."""
        return self.extractor.split(features) if isinstance(self.extractor, Joined) else [features]

    def calibrated(self, person: Callable[[], Iterable[Array]]) -> Self:
        """Fit its personal transforms. Each call of `person` yields their extracted features."""
        transforms: list[Any] = []
        for transform in self.transforms:
            if isinstance(transform, PersonalTransform):
                transform = transform.fitted_to(partial(_transformed, person, transforms.copy()))
            transforms.append(transform)
        return replace(self, transforms=transforms)


@part("decoder")
@dataclass(frozen=True, eq=False)
class Decoder:
    members: Annotated[list[Member], Key("members"), MinLen(1)]
    weights: Annotated[list[Annotated[float, Gt(0)]], Key("weights")] = field(
        default_factory=lambda: [1.0]
    )
    """Of each member in the mean of their outputs. They sum to 1."""
    smoother: Annotated[MarkovSmoother | None, Key("smoother")] = None
    decision: Annotated[Spotter | None, Key("decision")] = None
    """If its classes are words: how their probabilities over time become words."""
    pools_log_odds: Annotated[bool, Key("pools_log_odds")] = False
    """Whether the mean is of the members' log odds, and not of their probabilities."""
    priors: Annotated[list[Annotated[float, Gt(0)]] | None, Key("priors")] = None
    """With `pools_log_odds`, a factor for each class's odds."""
    probability_map: Annotated[ProbabilityMap | None, Key("probability_map")] = None
    """Fitted to held-out predictions, and applied after the smoother."""

    @property
    def prevalence(self) -> list[float] | None:
        """What a table's probabilities take the classes' shares to be, if not equal."""
        return self.probability_map.prevalence if self.probability_map else None

    @property
    def needs_calibration(self) -> bool:
        return any(member.needs_calibration for member in self.members)

    @property
    def has_state(self) -> bool:
        return self.smoother is not None or any(member.has_state for member in self.members)

    def with_repairs(self, repairs: Sequence[Repair | None]) -> Self:
        """Give each member the repair of its sampling."""
        members = [replace(member, repair=repairs[member.sampling]) for member in self.members]
        return replace(self, members=members)

    def extract(self, windows: SlidingWindows) -> list[Array]:
        """Return each member's features, before its transforms."""
        windows = replace(windows, shared={}) if len(self.members) > 1 else windows
        return [member.extract(windows) for member in self.members]

    def calibrated(self, person: Callable[[], Iterable[Sequence[Array]]]) -> Self:
        """Return the decoder for one person. Each call of `person` yields what `extract` gives
        for all their windows, a part at a time."""

        def of_member(number: int) -> Iterator[Array]:
            return (extracted[number] for extracted in person())

        members = [
            member.calibrated(partial(of_member, number))
            for number, member in enumerate(self.members)
        ]
        return replace(self, members=members)

    @property
    def looks_ahead(self) -> bool:
        """Whether a run must `preview` its windows."""
        return any(member.looks_ahead for member in self.members)

    def pooled(self, outputs: Sequence[Array]) -> Array:
        """Return the weighted mean of the members' outputs."""
        if not self.pools_log_odds:
            return outputs[0] if len(outputs) == 1 else np.average(outputs, 0, self.weights)
        odds = np.exp(np.average(log_odds(np.array(outputs)), 0, self.weights)) * (self.priors or 1)
        return odds / odds.sum(axis=1, keepdims=True)

    def mapped(self, outputs: Array) -> Array:
        return self.probability_map(outputs) if self.probability_map else outputs

    def with_hindsight(self, times: Array, unsmoothed: Array, hop: float, window: float) -> Array:
        """Return the outputs for a whole recording's pooled ones, smoothed from both sides.

        With no smoother, an assumed one follows the map, which was fitted to single windows.
        """
        if self.smoother:
            return self.mapped(self.smoother.with_hindsight(times, unsmoothed))
        smoother = MarkovSmoother.assumed(unsmoothed.shape[1], hop, window)
        return smoother.with_hindsight(times, self.mapped(unsmoothed))

    def extractor_of(self, kind: type[T]) -> T | None:
        """Return its first extractor of this kind, in whichever member, joined or alone."""
        extractors = (extractor for member in self.members for extractor in member.extractors)
        return next((extractor for extractor in extractors if isinstance(extractor, kind)), None)

    def member_with(self, extractor: FittedExtractor) -> Member:
        return next(member for member in self.members if extractor in member.extractors)

    def features_from(self, extractor: FittedExtractor, extracted: Sequence[Array]) -> Array:
        """Pick one extractor's features from what `extract` gave, centred if its member is."""
        member = self.member_with(extractor)
        features = extracted[self.members.index(member)]
        for transform in member.transforms:
            if not isinstance(transform, Shift):
                break
            features = transform(features)
        return member.split(features)[member.extractors.index(extractor)]

    def check(self) -> None:
        require(len(self.weights) == len(self.members), "list of weights")
        require(not (self.smoother and self.decision), "smoother")


def _description_of(step: object) -> str:
    if isinstance(step, GraphStep):  # As a head it would be taken for a whole network.
        return "a researcher's own features"
    return step.description if isinstance(step, Described) else type(step).__name__


def _transformed(
    parts: Callable[[], Iterable[Array]], transforms: Sequence[FittedTransform]
) -> Iterator[Array]:
    for features in parts():
        for transform in transforms:
            features = transform(features)
        yield features
