"""`model=envelope`: the network's settings."""

import math
from dataclasses import dataclass
from typing import Any

from decoders.chain import Network, TrainedNetwork
from decoders.examples import Examples
from decoders.preprocessing import Sampling
from decoders.training import Training
from features.errors import InputError

# The resampler is flat up to this share of its rate.
_USABLE = 0.42
_RATES = (64.0, 100.0, 128.0, 160.0, 200.0, 256.0, 320.0, 400.0, 500.0, 640.0, 800.0, 1000.0)
_FASTEST = 1024.0


@dataclass
class EnvelopeModel(Network):
    """Its keys are explained in conf/model/envelope.yaml."""

    branches: int = 16
    filter_length: float | None = None
    smoothing: float | None = None
    history: float | None = None
    causal: bool = True
    max_frequency: float | None = None

    def __post_init__(self) -> None:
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
            sfreq = native if native <= _FASTEST else _RATES[-1]
            return Sampling(sfreq, _USABLE * sfreq, minimum_phase=True, may_narrow=True)
        if limit > native / 2:
            raise InputError(
                f"model.max_frequency={limit:g} needs recordings sampled at {2 * limit:g} Hz or "
                f"more, and one has {native:g} Hz. Lower it to {native / 2:g} or less."
            )
        sfreq = min(next((rate for rate in _RATES if _USABLE * rate >= limit), native), native)
        # A learnt filter could reach beyond its band, so what lies above is taken out first.
        return Sampling(sfreq, limit, ((limit, sfreq / 2),), minimum_phase=True)

    def train(self, examples: Examples, seed: int, training: Training) -> TrainedNetwork:
        shape = self._shape(examples)
        from decoders.networks.envelope.fitting import fit_network

        return fit_network(examples, shape, training.schedule, training.checkpoints, seed)

    def _shape(self, examples: Examples) -> dict[str, Any]:
        """Return the arguments of the network, as plain values."""
        _, channels, samples = examples.windows.shape
        sfreq, outputs = float(examples.sampling.sfreq), len(examples.classes)
        window = samples / sfreq
        history = self.history or (min(window, 1.0) if examples.continuous else window)
        lengths = {
            "filter_length": self.filter_length or min(0.5, window / 2),
            "smoothing": self.smoothing or (history / 5 if examples.continuous else history / 4),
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
        }
