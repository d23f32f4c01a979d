"""Working out what an ONNX graph would cost, before it runs.

The cost follows from the shape of its input, unless the size of a tensor depends on the signal's
values. Then the graph is run up to that tensor, which is known to be within the limits, and the
check goes on.
"""

import math
from collections import ChainMap
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from decoders.graphs.checks import TooLargeError, UnsafeError, session_of
from features.arrays import Array

MAX_MULTIPLICATIONS = 10**11
MAX_VALUES = 2 * 10**9
"""The most values that all operators together may read and write."""
MAX_TENSOR_VALUES = 2**28  # 1 GB of float32

_MAX_SHAPE_VALUES = 1024
"""A tensor up to this size may hold a shape, so it is worked out if it does not need the signal."""
_MAX_SHAPE_OPERATORS = 5000
_MAX_MEASURED_SIZES = 200
_SELECTING_OPERATORS = ("NonZero", "Unique", "Compress")
"""Each gives at most its input's values, or an index along each axis for each of them."""
_RANDOM_OPERATORS = ("Random", "Bernoulli", "Multinomial", "Dropout")
# Exported networks have none of these, so a rough bound of their cost will do.
_QUADRATIC_OPERATORS = ("Attention", "Conv", "MatMul", "Det", "Col2Im")
_FOURIER_MULTIPLICATIONS = 200
"""For each value of a Fourier transform, whose length need not be a power of two."""

Shape = tuple[int, ...]
_spent: ContextVar[tuple[int, int] | None] = ContextVar("spent", default=None)


class VariableSizeError(TooLargeError):
    """The size of a tensor does not follow from the shape of the input."""


def check_cost(model: Any, shape: Shape, signal: Array | None = None) -> None:
    """Raise unless a `checked` model stays within the limits, for an input of this shape.

    After a `VariableSizeError`, give the input itself as `signal`: the verdict is for it alone.
    """
    import onnx

    weights = {tensor.name for tensor in model.graph.initializer}
    (only,) = (value for value in model.graph.input if value.name not in weights)
    declared = only.type.tensor_type.shape.dim
    fixed = [
        (axis, dim.dim_value) for axis, dim in enumerate(declared) if dim.HasField("dim_value")
    ]
    if len(declared) != len(shape) or any(shape[axis] != size for axis, size in fixed):
        raise ValueError(f"its network does not take an input of the shape {shape}")
    given = _Tensor(onnx.helper.make_tensor_type_proto(onnx.TensorProto.FLOAT, shape), shape)
    spent = _spent.get() if shape[0] == 1 else None
    cost = _Cost(model, {} if signal is None else {only.name: signal}, *spent or ())
    cost.add_graph(model.graph, {only.name: given})
    if spent:
        _spent.set((cost.multiplications, cost.values))


@contextmanager
def shared_limits() -> Iterator[None]:
    """Hold all the graphs that are checked within this to the limits for one window together."""
    token = _spent.set((0, 0))
    try:
        yield
    finally:
        _spent.reset(token)


class _Tensor(NamedTuple):
    type: Any
    shape: Shape
    value: Any = None
    """Its `TensorProto`, if it is small and does not depend on the signal."""


@dataclass
class _Cost:
    """Follows the shapes through a graph, and adds up what each operator would take."""

    model: Any
    signal: dict[str, Array]
    """The input by its name, or nothing if just its shape is known."""
    multiplications: int = 0
    values: int = 0
    evaluated: int = 0
    measured: int = 0
    nodes: list[Any] = field(default_factory=list)
    """Those that lead to the present one, all of which have been counted."""
    weights: list[Any] = field(default_factory=list)

    def add_graph(self, graph: Any, outer: MutableMapping[str, _Tensor]) -> list[_Tensor]:
        tensors = ChainMap({}, outer)

        def define(name: str, tensor: _Tensor) -> None:
            if name in tensors:
                raise ValueError("its network gives two tensors one name")
            _check_size(tensor.shape)
            tensors[name] = tensor

        outer_nodes, outer_weights = self.nodes, self.weights
        self.nodes, self.weights = [*outer_nodes], [*outer_weights, *graph.initializer]
        for weights in graph.initializer:
            define(weights.name, _constant(weights))
        for node in graph.node:
            inputs = {name: tensors[name] for name in node.input if name}
            outputs = self._outputs(node, inputs, tensors)
            read = [inputs[name].shape for name in node.input if name]
            self._add(node, read, [tensor.shape for tensor in outputs.values()])
            for name, tensor in self._with_values(node, inputs, outputs).items():
                define(name, tensor)
            self.nodes.append(node)
        self.nodes, self.weights = outer_nodes, outer_weights
        return [tensors[output.name] for output in graph.output]

    def _outputs(
        self, node: Any, inputs: dict[str, _Tensor], scope: MutableMapping[str, _Tensor]
    ) -> dict[str, _Tensor]:
        if branches := [setting.g for setting in node.attribute if setting.HasField("g")]:
            first, second = (
                [tensor._replace(value=None) for tensor in self.add_graph(branch, scope)]
                for branch in branches
            )
            if first != second:
                return self._measured(node)
            return dict(zip(node.output, first, strict=True))
        if node.op_type in _SELECTING_OPERATORS:
            shape = inputs[node.input[0]].shape
            _check_size((len(shape), *shape))
            return self._measured(node)
        try:
            return self._inferred(node, inputs)
        except VariableSizeError:
            names = [name for name, tensor in inputs.items() if _may_hold_a_shape(tensor)]
            values = self._run(node, self.nodes, names)
            known = {name: _constant(_proto(value)) for name, value in values.items()}
            return self._inferred(node, inputs | known)

    def _measured(self, node: Any) -> dict[str, _Tensor]:
        """Run an operator whose cost is bounded, to see the sizes of what it gives."""
        from onnx.helper import make_tensor_type_proto, np_dtype_to_tensor_dtype

        values = self._run(node, [*self.nodes, node], list(filter(None, node.output)))
        return {
            name: _Tensor(
                make_tensor_type_proto(np_dtype_to_tensor_dtype(value.dtype), value.shape),
                value.shape,
            )
            for name, value in values.items()
        }

    def _run(self, needing: Any, nodes: list[Any], names: list[str]) -> dict[str, Array]:
        """Return these tensors for the signal, since the size that `needing` gives is unknown."""
        import onnx

        # What is random would have another size when the whole graph runs.
        if not (self.signal and names) or any(map(_is_random, nodes)):
            raise _unknown_size(needing)
        self.measured += 1
        if self.measured > _MAX_MEASURED_SIZES:
            raise TooLargeError(
                f"over {_MAX_MEASURED_SIZES} of its network's sizes depend on the signal's values"
            )
        inputs = [value for value in self.model.graph.input if value.name in self.signal]
        outputs = [onnx.ValueInfoProto(name=name) for name in names]
        graph = onnx.helper.make_graph(nodes, "start", inputs, outputs, self.weights)
        model = onnx.ModelProto(
            ir_version=max(self.model.ir_version, 4),
            opset_import=self.model.opset_import,
            graph=graph,
        )
        values = session_of(model.SerializeToString()).run(names, self.signal)
        return dict(zip(names, values, strict=True))

    def _inferred(self, node: Any, inputs: dict[str, _Tensor]) -> dict[str, _Tensor]:
        import onnx

        inferred = onnx.shape_inference.infer_shapes(self._model_of(node, inputs), strict_mode=True)
        types = {value.name: value.type for value in inferred.graph.output}
        return {name: _Tensor(kind, _shape_of(kind, node)) for name, kind in types.items()}

    def _add(self, node: Any, inputs: list[Shape], outputs: list[Shape]) -> None:
        read = [] if node.op_type in ("Shape", "Size") else inputs
        if node.op_type in ("Slice", "Gather"):  # They read no more than they give.
            read = inputs[1:]
        self.values += sum(map(_size, [*read, *outputs]))
        self.multiplications += _multiplications(node, inputs, outputs)
        if self.multiplications > MAX_MULTIPLICATIONS:
            raise TooLargeError(
                f"its network takes over {MAX_MULTIPLICATIONS:.0e} multiplications for one window"
            )
        if self.values > MAX_VALUES:
            raise TooLargeError(f"its network moves over {MAX_VALUES:.0e} values for one window")

    def _with_values(
        self, node: Any, inputs: dict[str, _Tensor], outputs: dict[str, _Tensor]
    ) -> dict[str, _Tensor]:
        """Work out the arithmetic on shapes, by the runtime itself, so that the two agree."""
        import onnx

        values: list[Any] = []
        if node.op_type in ("Shape", "Size"):
            settings = _settings(node)
            sizes = inputs[node.input[0]].shape[settings.get("start") : settings.get("end")]
            dims, numbers = (
                ([len(sizes)], sizes) if node.op_type == "Shape" else ([], [math.prod(sizes)])
            )
            values = [onnx.helper.make_tensor("", onnx.TensorProto.INT64, dims, numbers)]
        elif (
            all(tensor.value is not None for tensor in inputs.values())
            and all(map(_may_hold_a_shape, outputs.values()))
            and not node.op_type.startswith((*_RANDOM_OPERATORS, "If"))
            and self.evaluated < _MAX_SHAPE_OPERATORS
        ):
            self.evaluated += 1
            values = _evaluated(self._model_of(node, inputs).SerializeToString())
        return dict(zip(outputs, map(_constant, values), strict=True)) if values else outputs

    def _model_of(self, node: Any, inputs: dict[str, _Tensor]) -> Any:
        """Return a model of this one operator."""
        import onnx

        model = onnx.ModelProto(ir_version=max(self.model.ir_version, 4))
        model.opset_import.extend(self.model.opset_import)
        model.graph.node.append(node)
        for name, tensor in inputs.items():
            if tensor.value is None:
                model.graph.input.add(name=name, type=tensor.type)
            else:
                model.graph.initializer.append(tensor.value)
                model.graph.initializer[-1].name = name
        for name in filter(None, node.output):
            model.graph.output.add(name=name)
        return model


@lru_cache(maxsize=_MAX_SHAPE_OPERATORS)
def _evaluated(onnx: bytes) -> list[Any]:
    return [_proto(value) for value in session_of(onnx, threads=1).run(None, {})]


def _proto(value: Array) -> Any:
    from onnx.numpy_helper import from_array

    return from_array(value)


def _is_random(node: Any) -> bool:
    """Dropout's third input may turn it on."""
    if node.op_type == "Dropout":
        return len(node.input) > 2
    branches = (setting.g for setting in node.attribute if setting.HasField("g"))
    nested = (inner for branch in branches for inner in branch.node)
    return node.op_type.startswith(_RANDOM_OPERATORS) or any(map(_is_random, nested))


def _check_size(shape: Shape) -> None:
    if _size(shape) > MAX_TENSOR_VALUES:
        raise TooLargeError(f"its network has a tensor of over {MAX_TENSOR_VALUES:,} values")


def _multiplications(node: Any, inputs: list[Shape], outputs: list[Shape]) -> int:
    """Count those of an operator that does more than a little for each value that it moves."""
    settings = _settings(node)
    made = sum(map(_size, outputs))
    match node.op_type:
        case "MatMul":
            return made * inputs[0][-1]
        case "Gemm":
            return made * inputs[0][0 if settings.get("transA") else 1]
        case "Conv":
            return made * _size(inputs[1][1:])
        case "ConvTranspose":
            return _size(inputs[0]) * _size(inputs[1][1:])
        case "AveragePool" | "MaxPool" | "LpPool":
            return made * _size(settings["kernel_shape"])
        case "LRN":
            return made * abs(settings["size"])
        case "RNN" | "GRU" | "LSTM":
            return _size(inputs[0][:2]) * (_size(inputs[1]) + _size(inputs[2]))
        case "DFT" | "STFT":
            return made * _FOURIER_MULTIPLICATIONS
        case "Einsum":
            return _einsum_multiplications(settings["equation"].decode(), inputs)
    if any(name in node.op_type for name in _QUADRATIC_OPERATORS):
        return (made + sum(map(_size, inputs))) ** 2
    return 0


def _einsum_multiplications(equation: str, inputs: list[Shape]) -> int:
    """Return the product of the sizes of all its indices."""
    sizes: dict[object, int] = {}
    terms = equation.replace(" ", "").partition("->")[0].split(",")
    for term, shape in zip(terms, inputs, strict=True):
        before, _, after = term.partition("...")
        indices = [*before, *range(len(before) + len(after) - len(shape), 0), *after]
        for index, size in zip(indices, shape, strict=True):
            sizes[index] = max(size, sizes.get(index, 1))
    return len(inputs) * math.prod(sizes.values())


def _constant(tensor: Any) -> _Tensor:
    import onnx

    kind = onnx.helper.make_tensor_type_proto(tensor.data_type, tensor.dims)
    constant = _Tensor(kind, _shape_of(kind))
    return constant._replace(value=tensor) if _may_hold_a_shape(constant) else constant


def _may_hold_a_shape(tensor: _Tensor) -> bool:
    return tensor.type.HasField("tensor_type") and _size(tensor.shape) <= _MAX_SHAPE_VALUES


def _shape_of(kind: Any, node: Any = None) -> Shape:
    """Return the shape of a tensor, or of each in a sequence of them."""
    import onnx

    tensor = (kind.sequence_type.elem_type if kind.HasField("sequence_type") else kind).tensor_type
    if tensor.elem_type == onnx.TensorProto.STRING:
        raise UnsafeError("its network computes on text")
    shape = tuple(dim.dim_value if dim.HasField("dim_value") else -1 for dim in tensor.shape.dim)
    if not tensor.HasField("shape") or min(shape, default=0) < 0:
        raise _unknown_size(node)
    return shape


def _unknown_size(node: Any) -> VariableSizeError:
    source = f"what {node.op_type} gives" if node else "a tensor"
    return VariableSizeError(
        f"its network has no bounded cost, as the size of {source} is not fixed"
    )


def _settings(node: Any) -> dict[str, Any]:
    from onnx.helper import get_attribute_value

    return {setting.name: get_attribute_value(setting) for setting in node.attribute}


def _size(shape: Shape) -> int:
    """An empty tensor still has its other axes walked."""
    return math.prod(max(size, 1) for size in shape)
