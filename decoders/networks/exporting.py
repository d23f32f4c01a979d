"""Getting arrays and ONNX out of torch."""

import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch

from decoders.decoder import NotStorableError
from decoders.graphs.parts import Graph
from features.arrays import Array, Windows, in_batches


def applied(
    function: Callable[[torch.Tensor], torch.Tensor], inputs: Windows, device: torch.device
) -> Array:
    def of_batch(batch: Array) -> Array:
        return function(torch.as_tensor(batch, dtype=torch.float32, device=device)).cpu().numpy()

    with torch.no_grad():
        return in_batches(of_batch, inputs)


def onnx_of(
    module: torch.nn.Module, example: torch.Tensor, name: str, outputs: Sequence[str]
) -> bytes:
    """Return a graph that takes any number of inputs like those of `example`."""
    for logger in ("torch.onnx", "torch.export", "onnxscript", "onnx_ir"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            module.eval(),
            (example,),
            input_names=[name],
            output_names=list(outputs),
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
    return _check_that_it_runs(
        bytes(model.SerializeToString()), outputs, example[:1].detach().numpy()
    )


def _check_that_it_runs(onnx: bytes, outputs: Sequence[str], example: Array) -> bytes:
    """Some versions of the exporter write a graph that fails only once it is run."""
    graph = Graph(onnx)
    try:
        for output in outputs:
            graph(output, example)
    except Exception as error:  # The runtime has dozens of kinds.
        cause = str(error).strip().partition("\n")[0][:200]
        raise NotStorableError(
            f"its exported network does not run ({cause}). Upgrade onnxscript and onnxruntime"
        ) from error
    return onnx
