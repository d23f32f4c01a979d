"""Transforms of features: recentring covariances, their tangent map, and pooling channels."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from annotated_types import Gt, Interval

from decoders.decoder import PersonalTransform
from decoders.examples import Examples
from decoders.steps import Transform
from features.arrays import Array, evenly
from features.covariance.geometry import inverse_root, logm, riemannian_mean
from features.errors import InputError
from features.matrices import packed
from features.stored import Key, part, require

_WINDOWS_FOR_A_MEAN = 256
_MEAN_TOLERANCE = 0.02
"""The search for a mean ends after a step of this size, so its error is several times smaller."""
_MATRICES_AT_ONCE = 256


@part("whitening")
@dataclass(frozen=True, eq=False)
class Whitening:
    """Moves one mean of the matrices to the identity."""

    whitener: Annotated[Array, Key("whitener")]
    """The inverse root of that mean."""

    def __call__(self, matrices: Array) -> Array:
        require(self.whitener.shape == matrices.shape[1:], "whitening")
        return self.whitener @ matrices @ self.whitener


@part("recentring")
@dataclass(frozen=True, eq=False)
class Recentring:
    """Moves the Riemannian mean of each person's covariance matrices to the identity.

    That undoes much of what differs between heads and caps. It acts only with
    [`calibration=subject`](../methods/calibration.md), which adds it before `TangentSpace` in
    place of `Centring`.

    Parameters
    ----------
    windows
        At most this many give the mean, spread evenly over the person's data.
    tolerance
        The size of the step at which the search for the mean ends.

    References
    ----------
    Zanini P, Congedo M, Jutten C, Said S, Berthoumieu Y (2018). Transfer learning: a Riemannian
    geometry framework with applications to brain-computer interfaces. IEEE Transactions on
    Biomedical Engineering 65:1107-1116.

    Examples
    --------
    >>> import numpy as np
    >>> from decoders import Recentring
    >>> matrices = np.array([np.diag([2.0, 50.0]), np.diag([8.0, 200.0])])  # of one person
    >>> Recentring().fitted_to(lambda: [matrices])(matrices).diagonal(axis1=1, axis2=2).round(2)
    array([[0.5, 0.5],
           [2. , 2. ]])
    """

    windows: Annotated[int, Key("windows"), Interval(ge=1, le=10_000)] = _WINDOWS_FOR_A_MEAN
    tolerance: Annotated[float, Key("tolerance"), Gt(0)] = _MEAN_TOLERANCE

    def fitted_to(self, person: Callable[[], Iterable[Array]]) -> Whitening:
        wanted = evenly(sum(map(len, person())), self.windows)
        sample, first = [], 0
        for matrices in person():
            sample.append(matrices[np.isin(np.arange(first, first + len(matrices)), wanted)])
            first += len(matrices)
        return _whitening(np.concatenate(sample), self.tolerance)


@part("tangent_map")
@dataclass(frozen=True, eq=False)
class TangentMap:
    """From (windows, ..., size, size) matrices to (windows, ..., pairs) tangent vectors."""

    whitening: Annotated[Whitening, Key("whitening")]

    def __call__(self, matrices: Array) -> Array:
        parts = np.array_split(matrices, 1 + len(matrices) // _MATRICES_AT_ONCE)
        return np.concatenate([packed(logm(self.whitening(part))) for part in parts])


@dataclass
class TangentSpace(Transform):
    """Turns covariance matrices into vectors, in the tangent space at their training mean.

    It takes (windows, ..., size, size) from `Covariances` or `EvokedResponses`, and gives (windows,
    ..., pairs). A source's log power is linear in the result, so a linear head can read any source
    without its spatial filter. The mean is Riemannian, and of at most 256 windows: more change it
    little, and it takes most of the usual method's time.

    References
    ----------
    Barachant A, Bonnet S, Congedo M, Jutten C (2012). Multiclass brain-computer interface
    classification by Riemannian geometry. IEEE Transactions on Biomedical Engineering 59:920-928.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[1::2, 1] = 0.8 * windows[1::2, 0] + 0.6 * windows[1::2, 1]  # the same power
    >>> tangent, head = decoders.TangentSpace(), decoders.UntunedHead()
    >>> model = decoders.Chain([], [decoders.Covariances()], [tangent], head)
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    def centring(self) -> PersonalTransform:
        return Recentring()

    def fit_part(self, features: Array, examples: Examples, seed: int) -> TangentMap:
        sample = features[evenly(len(features), _WINDOWS_FOR_A_MEAN)]
        return TangentMap(_whitening(sample, _MEAN_TOLERANCE))


@part("channel_pooling")
@dataclass(frozen=True)
class ChannelPooling(Transform):
    """Gives each feature's least, mean and greatest value over the channels.

    It turns (windows, channels, ...) into (windows, 3, ...). What is learnt at one place then holds
    at every other.

    Examples
    --------
    >>> import numpy as np
    >>> from decoders import ChannelPooling
    >>> ChannelPooling()(np.array([[1.0, 9.0, 2.0, 4.0]]))  # one window of four channels
    array([[1., 4., 9.]])
    """

    @property
    def description(self) -> str:
        return "pooled over the channels"

    def fit_part(self, features: Array, examples: Examples, seed: int) -> Self:
        if features.ndim < 3 or features.shape[1] != examples.windows.shape[1]:
            raise InputError(
                "ChannelPooling takes features of each channel. List an extractor such as "
                "decoders.Descriptors."
            )
        return self

    def __call__(self, features: Array) -> Array:
        return np.stack([features.min(axis=1), features.mean(axis=1), features.max(axis=1)], axis=1)


def _whitening(matrices: Array, tolerance: float) -> Whitening:
    square = matrices.ndim >= 3 and matrices.shape[-1] == matrices.shape[-2]
    if not (square and (np.diagonal(matrices, axis1=-2, axis2=-1) > 0).all()):
        raise InputError(
            "TangentSpace and Recentring take covariance matrices. List decoders.Covariances as "
            "the only extractor, and no other transform before these."
        )
    return Whitening(inverse_root(riemannian_mean(matrices, tolerance)))
