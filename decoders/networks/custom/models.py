"""The two classes to inherit from: one for a torch network, one for a scikit-learn estimator."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from decoders.chain import Network, TrainedNetwork
from decoders.examples import Examples
from decoders.preprocessing import Sampling
from decoders.training import Training
from features.arrays import Array, Windows, evenly, in_batches
from features.errors import InputError, warn

if TYPE_CHECKING:
    import torch

_FLAT_SHARE = 0.42
"""The resampler is flat up to this share of its rate."""
_MOST_SAMPLES = 2**27
"""An estimator gets its windows in one array, which this keeps to 1 GB."""


@dataclass
class _AtItsRate(Network):
    sfreq: float = 128.0
    """The rate, in Hz, at which the model is given its windows."""

    def sampling(self, native: float, scalp: bool) -> Sampling:
        if not 16 <= self.sfreq < math.inf:
            raise InputError(f"model.sfreq must be 16 Hz or more, not {self.sfreq:g}.")
        return Sampling(float(self.sfreq), _FLAT_SHARE * min(self.sfreq, native))


@dataclass
class NetworkModel(_AtItsRate):
    """Inherit as a dataclass, and write `network`. It is trained by the `trainer` settings."""

    @abstractmethod
    def network(self, channels: int, samples: int, outputs: int) -> "torch.nn.Module":
        """Return a new module from (windows, channels, samples) to (windows, outputs).

        Its inputs have an SD of about 1. Its outputs are logits, or standardised targets.
        """

    def train(self, examples: Examples, seed: int, training: Training) -> TrainedNetwork:
        from decoders.networks.custom.network import fit_network

        return fit_network(self.network, training.schedule, training.checkpoints, examples, seed)


@dataclass
class EstimatorModel(_AtItsRate):
    """Inherit as a dataclass, and write `estimator`. A predictor cannot store it: it is code."""

    @abstractmethod
    def estimator(self) -> Any:
        """Return a new scikit-learn estimator of (windows, channels, samples) in µV.

        It needs `predict_proba` for classes, and `predict` for targets.
        """

    @property
    def trains_networks(self) -> bool:
        return False

    def train(self, examples: Examples, seed: int, training: Training) -> TrainedNetwork:
        name, estimator = type(self).__name__, self.estimator()
        if examples.calibrated:
            raise InputError(f"{name} has no features to centre. Leave calibration out.")
        method = "predict" if examples.continuous else "predict_proba"
        if not hasattr(estimator, method):
            raise InputError(f"{name}'s estimator has no {method}. Return one that has.")
        settings = estimator.get_params()
        unseeded = [k for k, own in settings.items() if k.endswith("random_state") and own is None]
        estimator.set_params(**dict.fromkeys(unseeded, seed))

        count, channels, samples = examples.windows.shape
        some = evenly(count, _MOST_SAMPLES // (channels * samples), examples.strata)
        if len(some) < count:
            warn(f"{name} is fitted on an even sample of the windows, since all would pass 1 GB.")
        labels = examples.labels[some]
        one_target = examples.continuous and labels.shape[1] == 1
        estimator.fit(examples.windows[some].astype(float), labels[:, 0] if one_target else labels)
        return _Fitted(estimator, method)


@dataclass(frozen=True, eq=False)
class _Fitted:
    estimator: Any
    method: str

    @property
    def description(self) -> str:
        return f"the estimator {type(self.estimator).__name__}"

    @property
    def axes(self) -> tuple[str, ...]:
        return ("feature",)

    def __call__(self, windows: Windows) -> Array:
        def answers(batch: Array) -> Array:
            found = getattr(self.estimator, self.method)(batch.astype(float))
            return np.reshape(found, (len(batch), -1))

        return in_batches(answers, windows)

    def predict(self, features: Array) -> Array:
        return features
