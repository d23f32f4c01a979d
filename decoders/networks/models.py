"""The bases of a researcher's own network, and of their own estimator of whole windows.

Nothing here imports torch until it trains, so choosing a model is quick.
"""

import inspect
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from decoders.chain import Network, TrainedNetwork
from decoders.examples import Examples
from decoders.preprocessing import FLAT_SHARE, Sampling
from decoders.training import Training
from features.arrays import Array
from features.errors import InputError

if TYPE_CHECKING:
    import torch


@dataclass
class _AtFixedRate(Network):
    sfreq: float = 128.0
    """The rate, in Hz, at which the model is given its windows."""

    def sampling(self, native: float, scalp: bool) -> Sampling:
        if not 16 <= self.sfreq < math.inf:
            raise InputError(f"model.sfreq must be 16 Hz or more, not {self.sfreq:g}.")
        return Sampling(float(self.sfreq), FLAT_SHARE * min(self.sfreq, native))


@dataclass
class NetworkModel(_AtFixedRate):
    """The base of your own torch network. Inherit as a dataclass, and write `network`.

    The class's fields are its settings, which a run can override and a sweep can vary.

    - It is trained by the [`trainer` settings](settings.md#trainer), on batches with the classes
      balanced. A fifth of the training subjects is held back to choose the number of epochs, which
      goes on for at least three times `trainer.patience`. The network is then trained anew on all
      of them. Large networks usually want `trainer.learning_rate=0.001` and more `trainer.steps`.
    - What is validated and kept is a running average of the epochs' weights, in which later ones
      count more, with batch normalisation measured anew. A callback that averages weights takes its
      place.
    - The predictor holds the network as ONNX, so whoever runs it needs neither your code nor torch.
      It is written only if it gives the same outputs as torch.
    - `calibration=subject` centres the outputs.
    - The report finds the channels and bands that it uses by occlusion, which needs nothing from
      your code.

    Parameters
    ----------
    sfreq
        The rate, in Hz, to which the recordings are brought. It is 16 or more.
    input_scale
        What the signal is divided by, such as 100 for a network that was pretrained on units of 100
        µV. By default each channel is divided by its typical SD in the training windows.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import torch
    >>> from torch import nn
    >>> import decoders
    >>> @dataclass
    ... class Linear(decoders.NetworkModel):
    ...     def network(self, channels, samples, outputs):
    ...         return nn.Sequential(nn.Flatten(), nn.Linear(channels * samples, outputs))
    >>> Linear(sfreq=64).network(3, 128, 2)(torch.zeros(5, 3, 128)).shape
    torch.Size([5, 2])
    """

    input_scale: float | None = field(default=None, kw_only=True)

    @abstractmethod
    def network(self, channels: int, samples: int, outputs: int) -> "torch.nn.Module":
        """Return a new, untrained module.

        The method is also given those of these arguments that it names: the channels' `names`;
        their `positions`, as (channels, 3) in metres; and `info`, an `mne.Info` that holds both and
        the rate. Positions are the file's, or for scalp electrodes those of MNE's template head,
        and otherwise NaN.

        Parameters
        ----------
        channels, samples
            The shape of a window.
        outputs
            The number of logits, or of standardised targets.

        Returns
        -------
        torch.nn.Module
            From (windows, channels, samples) to (windows, outputs).
        """

    def train(self, examples: Examples, seed: int, training: Training) -> TrainedNetwork:
        if self.input_scale is not None and not 0 < self.input_scale < math.inf:
            raise InputError(f"model.input_scale must be above 0, not {self.input_scale}.")
        from decoders.networks.custom import fit_module

        wanted = inspect.signature(self.network).parameters
        facts = {name: fact(examples) for name, fact in _CHANNEL_FACTS.items() if name in wanted}
        factory = partial(self.network, *examples.windows.shape[1:], **facts)
        return fit_module(examples, factory, self.input_scale, training, seed)


def _names(examples: Examples) -> list[str]:
    numbers = (str(row + 1) for row in range(examples.windows.shape[1]))
    return list(examples.channel_names or numbers)


def _positions(examples: Examples) -> Array:
    known = examples.channel_positions
    return np.full((examples.windows.shape[1], 3), np.nan) if known is None else known.copy()


def _info(examples: Examples) -> Any:
    import mne

    known = mne.io.get_channel_type_constants()
    types = [kind if kind in known else "misc" for kind in examples.channel_types]
    info = mne.create_info(_names(examples), examples.sampling.sfreq, types or "eeg")
    for channel, position in zip(info["chs"], _positions(examples), strict=True):
        channel["loc"][:3] = position
    return info


_CHANNEL_FACTS: dict[str, Callable[[Examples], Any]] = {
    "names": _names,
    "positions": _positions,
    "info": _info,
}


@dataclass
class EstimatorModel(_AtFixedRate):
    """The base of a model made of a scikit-learn estimator of whole windows, such as pyRiemann's.

    Inherit as a dataclass, and write `estimator`, which returns a new estimator of (windows,
    channels, samples) in µV. It needs `predict_proba` for classes, and `predict` for targets. It is
    fitted anew in each fold, on an even sample of the windows if they exceed 1 GB. Its seeds and
    inner folds are set as for an `EstimatorHead`, but its classes are not balanced, and it takes no
    calibration.

    It gives a predictor if an `EstimatorHead` could hold all its steps but these, which read the
    windows: MNE's `CSP`, `SPoC` and `Vectorizer`; pyRiemann's `Covariances` (`scm`, `oas` or `lwf`)
    with `TangentSpace`; and `features.BrainActivityFeatures` and `OscillationDescriptors`.
    Otherwise the run has scores, flags and a report, and a warning names the step that a predictor
    cannot hold.

    Parameters
    ----------
    sfreq
        The rate, in Hz, to which the recordings are brought. It is 16 or more.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import FunctionTransformer
    >>> import decoders
    >>> class Amplitudes(decoders.EstimatorModel):
    ...     def estimator(self):
    ...         sds = FunctionTransformer(np.std, kw_args={"axis": 2})
    ...         return make_pipeline(sds, LogisticRegression())
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[1::2] *= 3
    >>> classifier = decoders.WindowClassifier(Amplitudes(), sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    @abstractmethod
    def estimator(self) -> Any:
        """Return a new scikit-learn estimator of (windows, channels, samples) in µV.

        It needs `predict_proba` for classes, and `predict` for targets.
        """

    @property
    def trains_networks(self) -> bool:
        return False

    def train(self, examples: Examples, seed: int, training: Training) -> TrainedNetwork:
        from decoders.heads.scikit_learn import fit_to_windows

        return fit_to_windows(type(self).__name__, self.estimator(), examples, seed)
