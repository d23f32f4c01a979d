"""A trained network as a decoder, and its export to ONNX."""

import copy
from dataclasses import dataclass

import numpy as np
import torch

from decoders.heads.fitted import Layers, ScoringHead
from decoders.networks.envelope.network import EnvelopeNet
from decoders.networks.exporting import applied, onnx_of
from decoders.onnx_parts import ENVELOPE_NETWORK, FEATURES, Graph, OnnxExtractor
from features.arrays import Array, Windows


@dataclass(frozen=True, eq=False)
class NetworkDecoder:
    network: EnvelopeNet
    continuous: bool = False
    epochs: int = 0
    """How long it was trained beyond its start, as early stopping chose."""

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
        with self.network.quick():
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


class _BothSteps(torch.nn.Module):
    def __init__(self, network: EnvelopeNet) -> None:
        super().__init__()
        self.network = network

    def forward(self, windows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        latest = self.network.latest(windows)
        return latest, self.network.read_out(latest)
