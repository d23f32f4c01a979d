"""Getting arrays and ONNX out of torch."""

import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from decoders.decoder import NotStorableError
from decoders.graphs.parts import Graph
from features.arrays import Array, Windows, in_batches
from features.errors import first_line


def applied(
    function: Callable[[torch.Tensor], torch.Tensor],
    inputs: Windows,
    device: torch.device | str = "cpu",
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
    onnx = bytes(model.SerializeToString())
    _check_that_it_runs(Graph(onnx), outputs, example[:1].detach().numpy())
    return onnx


def verified_graph(
    module: torch.nn.Module, probes: Array, name: str, output: str, tolerance: float = 0.0
) -> Graph:
    """Export a user's module, unless ONNX gives other outputs than torch for the `probes`.

    It is traced with two of them, so a third shows whether it has fixed their number.
    """
    example = torch.tensor(probes[:2], dtype=torch.float32)
    try:
        graph = Graph(onnx_of(module, example, name, [output]))
        outputs = graph(output, probes)
    except NotStorableError:
        raise
    except Exception as error:  # The exporter and the runtime have dozens of kinds.
        cause = first_line(error.__cause__ or error)
        raise NotStorableError(f"its torch module has no form in ONNX ({cause})") from error
    expected = applied(module, probes.copy())
    tolerance = max(tolerance, 1e-4 * np.abs(expected).max())
    if not np.allclose(outputs, expected, rtol=1e-3, atol=tolerance):
        raise NotStorableError("its torch module gives other outputs in ONNX than in torch")
    return graph


def _check_that_it_runs(graph: Graph, outputs: Sequence[str], example: Array) -> None:
    """Some versions of the exporter write a graph that fails only once it is run."""
    try:
        for output in outputs:
            graph(output, example)
    except Exception as error:  # The runtime has dozens of kinds.
        raise NotStorableError(
            f"its exported network does not run ({first_line(error)}). Upgrade onnxscript and "
            "onnxruntime"
        ) from error
