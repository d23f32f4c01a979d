"""Running a stored network. It needs ONNX Runtime, and no torch."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from decoders.graphs import checked
from features.arrays import Array, Windows, in_batches
from features.stored import Key, part


@part("graph")
@dataclass(frozen=True, eq=False)
class Graph:
    """An ONNX model with one input. It is checked and loaded when it is first used."""

    onnx: Annotated[bytes, Key("onnx")]

    def __call__(self, output: str, inputs: Windows) -> Array:
        (only,) = self._session.get_inputs()

        def of_batch(batch: Array) -> Array:
            return self._session.run([output], {only.name: np.ascontiguousarray(batch, "f4")})[0]

        return in_batches(of_batch, inputs)

    @cached_property
    def _session(self) -> Any:
        return _session_of(self.onnx)


def _session_of(onnx: bytes) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # It reports to its maker by default.
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # Its errors arrive as exceptions too.
    if (limit := os.environ.get("OMP_NUM_THREADS", "")).isdigit():  # It would take every core.
        options.intra_op_num_threads = int(limit)
    # Its idle threads would spin while NumPy's filter the next chunk.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # It would else take certain bytes for its own format, which has not been checked.
    options.add_session_config_entry("session.load_model_format", "ONNX")
    providers = ["CPUExecutionProvider"]
    return onnxruntime.InferenceSession(checked(onnx), options, providers, enable_fallback=0)
