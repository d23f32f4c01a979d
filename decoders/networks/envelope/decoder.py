"""A trained network as a decoder, and its export to ONNX."""

import copy
from dataclasses import dataclass

import numpy as np
import torch

from decoders.heads.fitted import Layers, softmax
from decoders.networks.envelope.network import EnvelopeNet
from decoders.networks.envelope.onnx_decoder import INPUT, OUTPUTS, OnnxDecoder
from decoders.networks.exporting import applied, onnx_of
from features.arrays import Array, Windows


@dataclass(frozen=True, eq=False)
class NetworkDecoder:
    network: EnvelopeNet
    epochs: int = 0
    """How long it was trained beyond its start, as early stopping chose."""

    def features(self, windows: Windows) -> Array:
        """Return (windows, branches, lags): the latest log envelopes."""
        with self.network.quick():
            return applied(self.network.latest, windows, self.network.centre.device)

    def estimates(self, features: Array) -> Array:
        return self._head()(features.reshape(len(features), -1))

    def probabilities(self, features: Array) -> Array:
        return softmax(self.estimates(features))

    def shares(self, features: Array) -> Array:
        """Split each output's variance among the branches, and average over the outputs."""
        head = self.network.head.weight.detach().numpy().reshape(-1, *features.shape[1:])
        parts = np.einsum("wbl,obl->wbo", features - features.mean(axis=0), head)
        covariance = np.einsum("wbo,wo->bo", parts, parts.sum(axis=1))
        return np.asarray((covariance / np.maximum(covariance.sum(axis=0), 1e-30)).mean(axis=1))

    def exported(self, samples: int) -> OnnxDecoder:
        """Return the same decoder for windows of this length, in a form that needs no torch."""
        example = torch.zeros(2, self.network.spatial.shape[1], samples)
        both = _BothSteps(copy.deepcopy(self.network).cpu())
        return OnnxDecoder(onnx_of(both, example, INPUT, OUTPUTS), self._head())

    def _head(self) -> Layers:
        weight, bias = (
            np.array(own.detach().cpu().numpy(), dtype=float)
            for own in (self.network.head.weight, self.network.head.bias)
        )
        return Layers([weight.T], [bias])


class _BothSteps(torch.nn.Module):
    def __init__(self, network: EnvelopeNet) -> None:
        super().__init__()
        self.network = network

    def forward(self, windows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        latest = self.network.latest(windows)
        return latest, self.network.read_out(latest)
