"""What a model is given, and what it must give back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from decoders.course import Course
from decoders.folds import Layout
from features.arrays import Array, Windows
from features.errors import InputError


@dataclass(frozen=True)
class Sampling:
    sfreq: float
    max_frequency: float
    """The highest frequency in use, in Hz."""
    stop_bands: tuple[tuple[float, float], ...] = ()
    """The bands that preprocessing removes."""
    prompt: bool = False
    """Whether to resample with the least delay, at the cost of the waves' shapes."""
    widest: bool = False
    """Whether this only asks for all that the recordings hold, so that less will do for those
    that were low-passed."""


@dataclass(frozen=True, eq=False)
class SlidingWindows:
    """Windows of one long (channels, samples) signal, copied out only when they are asked for."""

    signal: Array
    starts: Array
    samples: int
    memory: dict[str, dict[int, Array]] = field(default_factory=dict)
    """Shared by all subsets."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.starts), len(self.signal), self.samples

    def __getitem__(self, index: Any) -> Array:
        view = np.lib.stride_tricks.sliding_window_view(self.signal, self.samples, axis=1)
        return view.swapaxes(0, 1)[self.starts[index]]

    def subset(self, index: Array) -> Self:
        return replace(self, starts=self.starts[index])

    def remembered(self, function: Callable[[Windows], Array], key: str) -> Array:
        """Apply `function` only to the windows that it has not seen under this key."""
        known, starts = self.memory.setdefault(key, {}), self.starts.tolist()
        if new := sorted(set(starts) - known.keys()):
            known.update(zip(new, function(replace(self, starts=np.array(new))), strict=True))
        return np.array([known[start] for start in starts])


@dataclass(frozen=True, eq=False)
class Examples:
    windows: SlidingWindows
    labels: Array
    """An index into `classes` for each window; or (windows, targets), if they are continuous."""
    classes: tuple[str, ...]
    """The names of the classes, or of the targets."""
    layout: Layout
    sampling: Sampling
    calibrated: bool
    """Whether each subject's features are centred on their own mean."""
    course: Course | None = None
    """The time around the examples, if they are words."""

    @property
    def continuous(self) -> bool:
        return self.labels.ndim == 2

    @property
    def strata(self) -> Array:
        """What every fold must have its share of."""
        return np.zeros(len(self.labels), dtype=int) if self.continuous else self.labels

    def subset(self, index: Array) -> Self:
        windows, layout = self.windows.subset(index), self.layout.subset(index)
        course = self.course and self.course.of(np.arange(len(self.labels))[index])
        labels = self.labels[index]
        return replace(self, windows=windows, labels=labels, layout=layout, course=course)


class Decoder(Protocol):
    """A fitted model. It has two steps, because calibration acts between them."""

    def features(self, windows: Windows) -> Array:
        """Return (windows, ...)."""

    def probabilities(self, features: Array) -> Array:
        """Return (windows, classes)."""


@runtime_checkable
class Regressor(Protocol):
    """A decoder that can also be fitted to continuous targets."""

    def estimates(self, features: Array) -> Array:
        """Return (windows, targets)."""


def outputs(decoder: Decoder, features: Array, continuous: bool) -> Array:
    if not continuous:
        return decoder.probabilities(features)
    if not isinstance(decoder, Regressor):
        raise InputError("This model only tells classes apart. For a target, use model=envelope.")
    return decoder.estimates(features)


@runtime_checkable
class Exportable(Protocol):
    """A decoder that a predictor stores in another form."""

    def exported(self, samples: int) -> Decoder:
        """Return the same decoder, for windows of this length."""


Fit = Callable[[Examples, int], Decoder]


class Model(Protocol):
    """Settings only: a dataclass whose fields are the keys of its YAML file.

    `fit` returns a new decoder and keeps nothing, so nothing can carry over between folds.
    """

    def sampling(self, native: float, scalp: bool) -> Sampling:
        """Say how recordings whose lowest rate is `native` are to be sampled."""

    def fit(self, examples: Examples, seed: int) -> Decoder: ...
