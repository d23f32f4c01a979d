"""The network itself: branches that each detect one population's envelope, and a linear head."""

import torch
from torch import Tensor, nn

from decoders.networks.envelope import bank
from decoders.networks.envelope.branches import Branches
from features.errors import InputError

# Envelopes are slow, so they are kept at only this many values for each length of smoothing.
_SMOOTHING_TAPS = 4


class EnvelopeNet(Branches):
    """Maps (windows, channels, samples) to (windows, outputs), from each window's latest part.

    Each branch is a spatial filter, a temporal filter, a rectifier, smoothing and a logarithm.
    `filter_length`, `smoothing` and `history` are in seconds; the head reads the envelopes of the
    last `history`. If `causal`, no envelope value depends on a later sample. Otherwise the filters
    are centred, so that envelopes do not lag.
    """

    def __init__(
        self,
        channels: int,
        outputs: int,
        sfreq: float,
        *,
        branches: int = 16,
        filter_length: float = 0.5,
        smoothing: float = 0.2,
        history: float = 1.0,
        causal: bool = True,
    ) -> None:
        taps = bank.taps_of(filter_length, sfreq)
        if min(channels, outputs, branches) < 1 or taps < 3 or not 0 < smoothing <= history:
            raise InputError(
                "The network needs a channel, an output, a branch, a filter_length of three "
                "samples or more, and a smoothing above 0 that is no longer than the history."
            )
        super().__init__(channels, sfreq, branches, taps, causal)
        self.stride = max(int(smoothing * sfreq / _SMOOTHING_TAPS + 1e-6), 1)
        self.lags = max(round(history * sfreq) // self.stride - _SMOOTHING_TAPS + 1, 1)
        self.smoother = nn.Parameter(torch.zeros(branches, _SMOOTHING_TAPS))
        self.head = nn.Linear(branches * self.lags, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.read_out(self.latest(x))

    def read_out(self, latest: Tensor) -> Tensor:
        return self.head(latest.flatten(1))

    def _detected(self, unmixed: Tensor) -> Tensor:
        sources = self._convolved(unmixed, self.temporal, self._by_fft)  # equation 25
        rectified = sources[..., sources.shape[-1] % self.stride :].abs()
        pooled = rectified.unflatten(-1, (-1, self.stride)).mean(dim=-1)
        # The weights are positive, so that the envelope has a logarithm.
        return self._convolved(pooled, self.smoother.softmax(dim=-1), by_fft=False)
