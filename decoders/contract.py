"""What a model is given, and what it must give back."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

from decoders.examples import Examples
from decoders.preprocessing import Sampling
from features.arrays import Array, Windows
from features.errors import InputError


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
