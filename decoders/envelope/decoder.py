"""A trained network as a decoder, and its export to ONNX."""

import copy
import logging
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from decoders.envelope.network import EnvelopeNet
from decoders.envelope.onnx_decoder import INPUT, OUTPUTS, OnnxDecoder
from decoders.heads.fitted import Layers, softmax
from features.arrays import Array, Windows, in_batches


@dataclass(frozen=True, eq=False)
class NetworkDecoder:
    network: EnvelopeNet
    epochs: int = 0
    """How long it was trained beyond its start, as early stopping chose."""

    def features(self, windows: Windows) -> Array:
        """Return (windows, branches, lags): the latest log envelopes."""
        device = self.network.centre.device

        def latest(batch: Array) -> Array:
            tensor = torch.as_tensor(batch, dtype=torch.float32, device=device)
            return self.network.latest(tensor).cpu().numpy()

        with torch.no_grad(), self.network.quick():
            return in_batches(latest, windows)

    def estimates(self, features: Array) -> Array:
        return self._head()(features.reshape(len(features), -1))

    def probabilities(self, features: Array) -> Array:
        return softmax(self.estimates(features))

    def exported(self, samples: int) -> OnnxDecoder:
        """Return the same decoder for windows of this length, in a form that needs no torch."""
        example = torch.zeros(2, self.network.spatial.shape[1], samples)
        for name in ("torch.onnx", "torch.export", "onnxscript", "onnx_ir"):
            logging.getLogger(name).setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                _BothSteps(copy.deepcopy(self.network).cpu()).eval(),
                (example,),
                input_names=[INPUT],
                output_names=list(OUTPUTS),
                dynamic_shapes=({0: torch.export.Dim("count")},),
                opset_version=18,
                dynamo=True,
                verbose=False,
            )
        assert program is not None
        model: Any = program.model_proto
        graph = model.graph
        # The exporter's notes hold the paths of the machine that trained it.
        notes = (*graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer)
        for part in (model, graph, *notes):
            part.ClearField("metadata_props")
            part.ClearField("doc_string")
        return OnnxDecoder(model.SerializeToString(), self._head())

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
