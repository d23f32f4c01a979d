"""What a user's own step can return from `fit_part`, so that a predictor holds it as ONNX."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np

from decoders.graphs.parts import Graph, GraphStep
from features.arrays import Array, Windows, in_batches
from features.errors import InputError, first_line

if TYPE_CHECKING:
    import torch


class _ExportableStep(ABC):
    """Serves as an extractor, a transform or a head."""

    axes: tuple[str, ...]

    @abstractmethod
    def __call__(self, inputs: Windows) -> Array: ...

    @abstractmethod
    def _exported(self, inputs: Array) -> GraphStep: ...

    def predict(self, features: Array) -> Array:
        return self(features)

    def exported_extractor(self, windows: Array) -> GraphStep:
        return self._exported(windows)

    def exported_transform(self, features: Array) -> GraphStep:
        return self._exported(features)

    def exported_head(self, features: Array) -> GraphStep:
        return self._exported(features)


class OnnxStep(_ExportableStep):
    """An ONNX model as a fitted extractor, transform or head, which a predictor can hold.

    Return it from the `fit_part` of your own step. It must keep within the limits that any
    predictor's graphs have when they are loaded.

    Parameters
    ----------
    model : bytes or onnx.ModelProto
        It has one float32 input and one output. Their first axis counts the windows, of which there
        may be any number.
    axes
        For an extractor, the names of the output's further axes.

    Examples
    --------
    >>> import numpy as np
    >>> import onnx.parser
    >>> import decoders
    >>> model = onnx.parser.parse_model(
    ...     '<ir_version: 8, opset_import: ["" : 17]> '
    ...     "rectify (float[N, 2] x) => (float[N, 2] y) { y = Abs(x) }"
    ... )
    >>> decoders.OnnxStep(model)(np.array([[-1.0, 2.0]])).tolist()
    [[1.0, 2.0]]
    """

    def __init__(self, model: Any, axes: Sequence[str] = ("feature",)) -> None:
        content = model if isinstance(model, bytes) else model.SerializeToString()
        self.axes = tuple(axes)
        self._step = GraphStep(Graph(content), self.axes)

    def __call__(self, inputs: Windows) -> Array:
        try:
            return self._step(inputs)
        except InputError:
            raise
        except Exception as error:  # The runtime has dozens of kinds.
            raise InputError(
                f"An OnnxStep cannot be run: {first_line(error)}. Correct it."
            ) from error

    def _exported(self, inputs: Array) -> GraphStep:
        return self._step


class TorchStep(_ExportableStep):
    """A torch module as a fitted extractor, transform or head, which a predictor can hold.

    Return it from the `fit_part` of your own step. It is exported to ONNX, and stored only if that
    gives the same outputs as torch.

    Parameters
    ----------
    module
        A fitted module of one float32 tensor, whose first axis counts the windows. A copy of it
        runs on the CPU, in evaluation mode.
    axes
        For an extractor, the names of the output's further axes.

    Examples
    --------
    >>> import numpy as np
    >>> from torch import nn
    >>> import decoders
    >>> step = decoders.TorchStep(nn.AdaptiveMaxPool1d(1), axes=("channel", "feature"))
    >>> step(np.array([[[0.0, 2.0, 1.0], [5.0, 4.0, 3.0]]])).tolist()
    [[[2.0], [5.0]]]
    """

    def __init__(self, module: "torch.nn.Module", axes: Sequence[str] = ("feature",)) -> None:
        self.module, self.axes = deepcopy(module).cpu().eval(), tuple(axes)

    def __call__(self, inputs: Windows) -> Array:
        import torch

        def of_batch(batch: Array) -> Array:
            return self.module(torch.tensor(batch, dtype=torch.float32)).numpy()

        with torch.no_grad():
            return in_batches(of_batch, inputs)

    def _exported(self, inputs: Array) -> GraphStep:
        from decoders.networks.exporting import verified_graph

        probes = np.concatenate([inputs, inputs.mean(axis=0, keepdims=True)])
        return GraphStep(verified_graph(self.module, probes, "inputs", "outputs"), self.axes)
