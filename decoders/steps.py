"""The contracts of a chain's steps: settings, whose `fit_part` returns a fitted part.

`decoders.decoder` has the contracts of those parts.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol, runtime_checkable

from decoders.calibration import Centring
from decoders.decoder import (
    FittedExtractor,
    FittedHead,
    FittedTransform,
    PersonalTransform,
    StatefulStep,
)
from decoders.examples import Examples
from decoders.preprocessing import Sampling
from decoders.windows import FittedSignalStep
from features.arrays import Array

_USUAL_RATE_HZ = 256.0


def usual_limit(scalp: bool) -> float:
    """Return where a band ends by default. On the scalp, muscle and mains prevail above 45 Hz."""
    return 45.0 if scalp else 100.0


def sampling_up_to(limit: float, native: float) -> Sampling:
    """Sample at a power of two, so that the bands of a dyadic split have round edges."""
    rate = max(2 * limit, min(native, _USUAL_RATE_HZ))
    return Sampling(float(2 ** math.ceil(math.log2(rate))), limit)


class SignalStep(ABC):
    """From preprocessed signal to the same, as windows are read."""

    @property
    def auxiliary_types(self) -> set[str]:
        """Which of `eog` and `ecg` it reads. Preprocessing then carries those channels along."""
        return set()

    @property
    def optional_types(self) -> set[str]:
        """Those that it reads if the study has them, and can otherwise do without."""
        return set()

    @abstractmethod
    def fit_part(self, examples: Examples, seed: int) -> FittedSignalStep: ...


class Extractor(ABC):
    """The base of a step from windows to features.

    Inherit as a dataclass of settings, and write `fit_part`. A predictor holds no code, so a run
    with a step in plain Python has its scores, flags and report, but no `predictor.zip`. To get
    one, let `fit_part` return a `TorchStep` or an `OnnxStep`.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> import decoders
    >>> @dataclass
    ... class LineLength(decoders.Extractor):
    ...     axes = ("channel",)
    ...
    ...     def fit_part(self, examples, seed):
    ...         return self  # There is nothing to fit.
    ...
    ...     def __call__(self, windows):
    ...         return np.abs(np.diff(windows[:], axis=2)).sum(axis=2)
    >>> LineLength()(np.array([[[0.0, 2.0, 1.0], [5.0, 5.0, 5.0]]]))
    array([[3., 0.]])
    """

    fits_labels: ClassVar[bool] = False
    """Whether its fit reads the labels so closely that inner folds must each fit it anew."""
    reads_eyes_and_chin: ClassVar[bool] = False
    """Whether it reads the channels that `data.eyes_and_chin` adds."""

    def __post_init__(self) -> None:  # noqa: B027
        """Refuse settings that cannot work. By default there are none."""

    def sampling(self, native: float, scalp: bool) -> Sampling:
        """Say how recordings whose lowest rate is `native` are to be sampled."""
        return sampling_up_to(min(usual_limit(scalp), 0.45 * native), native)

    @abstractmethod
    def fit_part(self, examples: Examples, seed: int) -> FittedExtractor:
        """Fit to one fold's training examples, and keep nothing. With nothing to fit, return self.

        Parameters
        ----------
        examples
            The training windows and their labels. They may not all fit in memory, so take slices.
        seed
            For whatever the fit draws at random.

        Returns
        -------
        callable
            It is called with (windows, channels, samples) in µV, which do fit in memory, and gives
            (windows, ...) from each window by itself. Its `axes` names the further axes, such as
            `("channel", "band")` or `("feature",)`.
        """


class Transform(ABC):
    """The base of a step from features to features.

    Inherit as a dataclass of settings, and write `fit_part`. As for an `Extractor`, a predictor can
    hold the step if that returns a `TorchStep` or an `OnnxStep`. A scikit-learn transformer can be
    listed among a chain's `transforms` as it is.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> class LessMedian(decoders.Transform):
    ...     def fit_part(self, features, examples, seed):
    ...         median = np.median(features, axis=0)
    ...         return lambda new: new - median
    >>> fitted = LessMedian().fit_part(np.array([[1.0], [2.0], [9.0]]), None, seed=0)
    >>> fitted(np.array([[5.0]]))
    array([[3.]])
    """

    def centring(self) -> PersonalTransform:
        """Return what `calibration=subject` puts before it, if it is a chain's first transform."""
        return Centring()

    @abstractmethod
    def fit_part(
        self, features: Array, examples: Examples, seed: int
    ) -> FittedTransform | StatefulStep:
        """Fit to the features of one fold's training examples, and keep nothing.

        Parameters
        ----------
        features : array of shape (windows, ...)
            What the steps before it made of the examples.
        examples
            The same windows, with their labels and subjects.
        seed
            For whatever the fit draws at random.

        Returns
        -------
        callable
            It is called with features, and gives new ones.
        """


class Head(ABC):
    """The base of a step from features to probabilities or estimates.

    Inherit as a dataclass of settings, and write `fit_part`. A predictor can hold the step if that
    returns a `TorchStep`, an `OnnxStep`, or what `EstimatorHead(estimator).fit_part` returns.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> import decoders
    >>> class Shrunk(decoders.Head):
    ...     def fit_part(self, features, examples, seed):
    ...         estimator = LogisticRegression(C=1 / features[0].size)
    ...         return decoders.EstimatorHead(estimator).fit_part(features, examples, seed)
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[1::2] *= 3
    >>> chain = decoders.Chain(extractors=[decoders.BandPowers()], head=Shrunk())
    >>> classifier = decoders.WindowClassifier(chain, sfreq=128).fit(windows[4:], labels[4:])
    >>> classifier.predict(windows[:4])
    array([0, 1, 0, 1])
    """

    @abstractmethod
    def fit_part(self, features: Array, examples: Examples, seed: int) -> FittedHead:
        """Fit to the features of one fold's training examples, and keep nothing.

        Parameters
        ----------
        features : array of shape (windows, ...)
            What the steps before it made of the examples.
        examples
            The same windows, with their labels and subjects.
        seed
            For whatever the fit draws at random.

        Returns
        -------
        object
            Its `predict(features)` gives (windows, classes) probabilities, or (windows, targets)
            estimates.
        """


@runtime_checkable
class Estimator(Protocol):
    """An estimator in scikit-learn's manner, which may stand for a head or a transform."""

    def fit(self, *arguments: Any, **keywords: Any) -> Any: ...

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...
