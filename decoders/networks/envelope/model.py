"""The settings of the envelope network. They import no torch, so choosing a model is quick."""

import math
from dataclasses import dataclass
from typing import Any

from decoders.chain import Network, TrainedNetwork
from decoders.examples import Examples
from decoders.extractors.bands import check_within_rate
from decoders.networks.spatial import has_quick_target
from decoders.preprocessing import FLAT_SHARE, Sampling
from decoders.training import Training
from features.errors import InputError, is_paper

_RATES_HZ = (64.0, 100.0, 128.0, 160.0, 200.0, 256.0, 320.0, 400.0, 500.0, 640.0, 800.0, 1000.0)
_MAX_RATE_HZ = 1024.0


@dataclass
class EnvelopeModel(Network):
    """`model=envelope`: an [`EnvelopeNet`](#envelopenet) that starts in closed form and is trained.

    The reference has [the method](methods.md#envelope-network). A target is quick if it correlates
    below 0.9 with itself a window later, as a force does. A slower one, such as the depth of
    anaesthesia, is read from the whole window, like a class.

    Parameters
    ----------
    branches
        The most branches, up to 256. Spare ones are silenced.
    filter_length
        The temporal filter's length in seconds. By default 0.5, or half the window if that is less.
    smoothing
        The seconds over which an envelope is averaged. By default a quarter of the history, or a
        fifth for a quick target.
    history
        The seconds of envelope that the head reads. By default the window, or up to 1 s for a quick
        target.
    causal
        Whether no envelope value depends on a later sample. Otherwise the filters are centred,
        still within the window.
    max_frequency
        In Hz. What lies above it is filtered out. By default all that the recordings hold, up to
        430.
    preset
        `paper` trains the published network, from random weights.

    References
    ----------
    Petrosyan A, Sinkin M, Lebedev M, Ossadtchi A (2021). Decoding and interpreting cortical signals
    with a compact convolutional neural network. Journal of Neural Engineering 18:026019.

    Ossadtchi A (2022). Methods for analysis, decoding and interpretation of brain's electrical
    activity in diagnostic, neurorehabilitation and neurotherapy applications. Dissertation summary,
    Higher School of Economics, Moscow.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (40, 2, 128)), [0, 1] * 20
    >>> windows[1::2, 0] += 20 * np.sin(2 * np.pi * 10 * np.arange(128) / 128)
    >>> model = decoders.EnvelopeModel(branches=2)
    >>> classifier = decoders.WindowClassifier(model, sfreq=128, trainer={"max_epochs": 0})
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    branches: int = 16
    filter_length: float | None = None
    smoothing: float | None = None
    history: float | None = None
    causal: bool = True
    max_frequency: float | None = None
    preset: str = "default"

    def __post_init__(self) -> None:
        is_paper(self.preset, "model.preset")
        if not 1 <= self.branches <= 256:
            raise InputError(f"model.branches must lie between 1 and 256, not {self.branches}.")
        for key in ("filter_length", "smoothing", "history"):
            value = getattr(self, key)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"model.{key} must be a number of seconds above 0, not {value}.")
        if self.max_frequency is not None and not 4 <= self.max_frequency < math.inf:
            raise InputError(f"model.max_frequency must be 4 Hz or more, not {self.max_frequency}.")

    def sampling(self, native: float, scalp: bool) -> Sampling:
        if (limit := self.max_frequency) is None:
            sfreq = native if native <= _MAX_RATE_HZ else _RATES_HZ[-1]
            return Sampling(sfreq, FLAT_SHARE * sfreq, minimum_phase=True, may_narrow=True)
        check_within_rate(limit, native)
        sfreq = min([native, *(rate for rate in _RATES_HZ if FLAT_SHARE * rate >= limit)])
        # A learnt filter could reach beyond its band, so what lies above is taken out first.
        above = ((limit, sfreq / 2),) if limit < sfreq / 2 else ()
        return Sampling(sfreq, limit, above, minimum_phase=True)

    def train(self, examples: Examples, seed: int, training: Training) -> TrainedNetwork:
        arguments = self._arguments(examples)
        from decoders.networks.envelope.fitting import fit_network

        return fit_network(examples, arguments, training, seed)

    def _arguments(self, examples: Examples) -> dict[str, Any]:
        """Return the arguments of the network, as plain values."""
        _, channels, samples = examples.windows.shape
        sfreq = float(examples.sampling.sfreq)
        outputs = len(examples.classes)
        window = samples / sfreq
        quick = has_quick_target(examples)
        history = self.history or (min(window, 1.0) if quick else window)
        lengths = {
            "filter_length": self.filter_length or min(0.5, window / 2),
            "smoothing": self.smoothing or (history / 5 if quick else history / 4),
            "history": history,
        }
        for key, seconds in lengths.items():
            most = window if key != "smoothing" else history
            if not 4 <= round(seconds * sfreq) <= round(most * sfreq):
                raise InputError(
                    f"model.{key} is {seconds:g} s, but must lie between {4 / sfreq:.3g} s (four "
                    f"samples) and {most:.3g} s. Change it, or lengthen data.window."
                )
        return {
            "channels": channels,
            "outputs": 1 if outputs == 2 and not examples.continuous else outputs,
            "sfreq": sfreq,
            "branches": self.branches,
            **{key: min(seconds, window) for key, seconds in lengths.items()},
            "causal": self.causal,
            "preset": self.preset,
        }
