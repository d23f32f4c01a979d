"""What a model is given, and what it must give back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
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


class StoredSignal(Protocol):
    """A (channels, samples) signal that is not in memory. It also keeps what is made of it."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def __iter__(self) -> Iterator[Array]:
        """Yield one whole channel after another."""

    def windows(self, starts: Array, samples: int) -> Array: ...

    def rolled(self, shift: int) -> "StoredSignal": ...

    def keeping(self, starts: Array, samples: int) -> "StoredSignal":
        """Return the same, which keeps the features of these windows."""

    def forgetful(self) -> "StoredSignal":
        """Return the same, which finds what is kept already, but keeps nothing more."""

    def remembered(
        self, function: Callable[[Windows], Array], key: str, starts: Array, samples: int
    ) -> Array: ...

    def fitted(
        self, fit: Callable[[], dict[str, Array]], *identity: object
    ) -> dict[str, Array]: ...


@dataclass(frozen=True, eq=False)
class SlidingWindows:
    """Windows of one long (channels, samples) signal, copied out only when they are asked for."""

    signal: Array | StoredSignal
    starts: Array
    samples: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.starts), self.signal.shape[0], self.samples

    def __getitem__(self, index: Any) -> Array:
        starts = np.asarray(self.starts[index])
        if not isinstance(self.signal, np.ndarray):
            found = self.signal.windows(starts.ravel(), self.samples)
            return found.reshape(*starts.shape, *self.shape[1:])
        view = np.lib.stride_tricks.sliding_window_view(self.signal, self.samples, axis=1)
        return view.swapaxes(0, 1)[starts]

    def subset(self, index: Array | slice) -> Self:
        return replace(self, starts=self.starts[index])

    def rolled(self, shift: int) -> Self:
        """Move the signal beneath the windows, round from its end to its start."""
        if isinstance(self.signal, np.ndarray):
            return replace(self, signal=np.roll(self.signal, shift, axis=1))
        return replace(self, signal=self.signal.rolled(shift))

    def kept(self) -> Self:
        """Let a stored signal keep the features of just these windows."""
        if isinstance(self.signal, np.ndarray):
            return self
        return replace(self, signal=self.signal.keeping(self.starts, self.samples))

    def forgetful(self) -> Self:
        """For work that nobody will repeat, which is not to fill the cache."""
        if isinstance(self.signal, np.ndarray):
            return self
        return replace(self, signal=self.signal.forgetful())

    def remembered(self, function: Callable[[Windows], Array], key: str) -> Array:
        """See `features.arrays.remembered`."""
        if isinstance(self.signal, np.ndarray):
            return function(self)
        return self.signal.remembered(function, key, self.starts, self.samples)

    def fitted(self, fit: Callable[[], dict[str, Array]], *settings: object) -> dict[str, Array]:
        """Fit to these windows, or find a fit to exactly these with the same `settings`.

        Those must include the labels, if the fit reads them.
        """
        if isinstance(self.signal, np.ndarray):
            return fit()
        return self.signal.fitted(fit, self.starts, self.samples, *settings)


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


class NotStorableError(Exception):
    """A predictor cannot hold this decoder. The text says why, as a clause about the model."""


Fit = Callable[[Examples, int], Decoder]


class Model(Protocol):
    """Settings only: a dataclass whose fields are the keys of its YAML file.

    `fit` returns a new decoder and keeps nothing, so nothing can carry over between folds.
    """

    def sampling(self, native: float, scalp: bool) -> Sampling:
        """Say how recordings whose lowest rate is `native` are to be sampled."""

    def fit(self, examples: Examples, seed: int) -> Decoder: ...
