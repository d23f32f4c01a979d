"""The envelope network: branches that each detect one population's envelope, and a linear head.

A branch's two filters are equation 25 of Ossadtchi's dissertation (2022).
"""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from decoders.graphs.parts import ENVELOPE_NETWORK, FEATURES, Graph, OnnxExtractor
from decoders.heads.fitted import Layers, ScoringHead
from decoders.networks.branches import Branches
from decoders.networks.exporting import applied, onnx_of
from decoders.networks.filters import taps_of
from decoders.training import TrainingRecord
from features.arrays import Array, Windows
from features.errors import InputError, is_paper

# Envelopes are slow, so they are kept at only this many values for each length of smoothing.
_SMOOTHING_TAPS = 4


class EnvelopeNet(Branches):
    """The envelope network, as a plain torch module that you can train yourself.

    It maps (windows, channels, samples) to (windows, outputs). Each branch is a spatial filter, a
    temporal filter, a rectifier, smoothing and a logarithm, and a linear head reads the latest
    values of all branches. It starts with random spatial filters and a bank of band-pass filters.
    `network.envelopes(windows)` gives (windows, branches, values), `network.stride` samples apart.

    Parameters
    ----------
    channels, outputs
        The numbers of input channels, and of logits or targets.
    sfreq
        The sampling rate in Hz.
    branches
        The number of branches.
    filter_length, smoothing, history
        In seconds: the temporal filter's length, the time over which an envelope is averaged, and
        how much of the envelopes the head reads.
    causal
        Whether no envelope value depends on a later sample. Otherwise the filters are centred, so
        that envelopes do not lag.
    preset
        `paper` gives the dissertation's network: it takes no logarithm, the smoothing is a free
        convolution, and the temporal filters start at random.

    References
    ----------
    Petrosyan A, Sinkin M, Lebedev M, Ossadtchi A (2021). Decoding and interpreting cortical signals
    with a compact convolutional neural network. Journal of Neural Engineering 18:026019.

    Ossadtchi A (2022). Methods for analysis, decoding and interpretation of brain's electrical
    activity in diagnostic, neurorehabilitation and neurotherapy applications. Dissertation summary,
    Higher School of Economics, Moscow.

    Examples
    --------
    >>> import torch
    >>> from decoders import EnvelopeNet
    >>> network = EnvelopeNet(channels=16, outputs=5, sfreq=200, branches=8)
    >>> windows = torch.ones(32, 16, 200)
    >>> network(windows).shape
    torch.Size([32, 5])
    >>> network.envelopes(windows).shape, network.stride
    (torch.Size([32, 8, 20]), 10)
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
        preset: str = "default",
    ) -> None:
        taps = taps_of(filter_length, sfreq)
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
        self.paper = is_paper(preset)
        if self.paper:
            length = _SMOOTHING_TAPS * self.stride
            self.temporal = nn.Parameter(torch.randn(branches, taps) / taps**0.5)
            self.smoother = nn.Parameter(torch.full((branches, length), 1 / length))

    def forward(self, x: Tensor) -> Tensor:
        return self.read_out(self.latest(x))

    def read_out(self, latest: Tensor) -> Tensor:
        return self.head(latest.flatten(1))

    def _compressed(self, envelopes: Tensor) -> Tensor:
        return envelopes if self.paper else super()._compressed(envelopes)

    def _detected(self, unmixed: Tensor) -> Tensor:
        sources = self._convolved(unmixed, self.temporal, self._by_fft)
        rectified = sources[..., sources.shape[-1] % self.stride :].abs()
        if self.paper:
            smoothed = self._convolved(rectified, self.smoother, self._by_fft)
            return smoothed[..., self.stride - 1 :: self.stride]
        pooled = rectified.unflatten(-1, (-1, self.stride)).mean(dim=-1)
        # The weights are positive, so that the envelope has a logarithm.
        return self._convolved(pooled, self.smoother.softmax(dim=-1), by_fft=False)


@dataclass(frozen=True, eq=False)
class TrainedEnvelopeNet:
    """The network as a chain's extractor and head."""

    network: EnvelopeNet
    continuous: bool = False
    epochs: int = 0
    """How long it was trained beyond its start, as early stopping chose."""
    record: TrainingRecord | None = None

    @property
    def description(self) -> str:
        return ENVELOPE_NETWORK

    @property
    def axes(self) -> tuple[str, ...]:
        return "branch", "time"

    @property
    def branches(self) -> EnvelopeNet:
        return self.network

    def __call__(self, windows: Windows) -> Array:
        """Return (windows, branches, lags): the latest log envelopes."""
        with self.network.filtering_by_fft():
            return applied(self.network.latest, windows, self.network.centre.device)

    def scores(self, features: Array) -> Array:
        return self.exported_head(features).scores(features)

    def predict(self, features: Array) -> Array:
        return self.exported_head(features).predict(features)

    def shares(self, features: Array) -> Array:
        """Split each output's variance among the branches, and average over the outputs."""
        head = self.network.head.weight.detach().numpy().reshape(-1, *features.shape[1:])
        parts = np.einsum("wbl,obl->wbo", features - features.mean(axis=0), head)
        covariance = np.einsum("wbo,wo->bo", parts, parts.sum(axis=1))
        return np.asarray((covariance / np.maximum(covariance.sum(axis=0), 1e-30)).mean(axis=1))

    def exported_extractor(self, windows: Array) -> OnnxExtractor:
        """The graph also gives the whole network's outputs, for use outside cortiscope."""
        both = _BothSteps(copy.deepcopy(self.network).cpu())
        onnx = onnx_of(both, torch.zeros(windows.shape), "windows", [FEATURES, "outputs"])
        return OnnxExtractor(Graph(onnx))

    def exported_head(self, features: Array) -> ScoringHead:
        weight, bias = (
            np.array(tensor.detach().cpu().numpy(), dtype=float)
            for tensor in (self.network.head.weight, self.network.head.bias)
        )
        return ScoringHead(None, Layers([weight.T], [bias]), self.continuous)


class _BothSteps(nn.Module):
    def __init__(self, network: EnvelopeNet) -> None:
        super().__init__()
        self.network = network

    def forward(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        latest = self.network.latest(windows)
        return latest, self.network.read_out(latest)
