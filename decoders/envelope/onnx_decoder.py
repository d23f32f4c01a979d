"""The network as a predictor stores it. It needs ONNX Runtime, and no torch."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from decoders.heads.fitted import Layers, softmax
from features.arrays import Array, Windows, in_batches

INPUT, OUTPUTS = "windows", ("envelopes", "outputs")


@dataclass(frozen=True, eq=False)
class OnnxDecoder:
    onnx: bytes
    """The whole network."""
    head: Layers
    """Its last layer again, since calibration acts on the envelopes before it."""

    def features(self, windows: Windows) -> Array:
        def latest(batch: Array) -> Array:
            return self._session.run(OUTPUTS[:1], {INPUT: np.ascontiguousarray(batch, "f4")})[0]

        return in_batches(latest, windows)

    def estimates(self, features: Array) -> Array:
        return self.head(features.reshape(len(features), -1))

    def probabilities(self, features: Array) -> Array:
        return softmax(self.estimates(features))

    @cached_property
    def _session(self) -> Any:
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # It reports to its maker by default.
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.log_severity_level = 4  # Its errors arrive as exceptions too.
        # Its idle threads would spin while NumPy's filter the next chunk.
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        return onnxruntime.InferenceSession(self.onnx, options, ["CPUExecutionProvider"])
