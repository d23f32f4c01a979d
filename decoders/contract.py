"""What a model is given, and what it must give back."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from decoders.folds import Layout
from features.arrays import Array, Windows


@dataclass(frozen=True)
class Sampling:
    sfreq: float
    max_frequency: float
    """The highest frequency in use, in Hz."""


@dataclass(frozen=True, eq=False)
class SlidingWindows:
    """Windows of one long (channels, samples) signal, copied out only when they are asked for."""

    signal: Array
    starts: Array
    samples: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.starts), len(self.signal), self.samples

    def __getitem__(self, index: Any) -> Array:
        view = np.lib.stride_tricks.sliding_window_view(self.signal, self.samples, axis=1)
        return view.swapaxes(0, 1)[self.starts[index]]

    def subset(self, index: Array) -> Self:
        return replace(self, starts=self.starts[index])


@dataclass(frozen=True, eq=False)
class Examples:
    windows: SlidingWindows
    labels: Array
    """An index into `classes` for each window."""
    classes: tuple[str, ...]
    layout: Layout
    sampling: Sampling
    calibrated: bool
    """Whether each subject's features are centred on their own mean."""

    def subset(self, index: Array) -> Self:
        windows, layout = self.windows.subset(index), self.layout.subset(index)
        return replace(self, windows=windows, labels=self.labels[index], layout=layout)


class Decoder(Protocol):
    """A fitted model. It has two steps, because calibration acts between them."""

    def features(self, windows: Windows) -> Array:
        """Return (windows, ...)."""

    def probabilities(self, features: Array) -> Array:
        """Return (windows, classes)."""


class Model(Protocol):
    """Settings only: a dataclass whose fields are the keys of its YAML file.

    `fit` returns a new decoder and keeps nothing, so nothing can carry over between folds.
    """

    def sampling(self, native: float, scalp: bool) -> Sampling:
        """Say how recordings whose lowest rate is `native` are to be sampled."""

    def fit(self, examples: Examples, seed: int) -> Decoder: ...
