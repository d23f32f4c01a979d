"""A graph's cost is known before it runs, whatever way it takes to ask for too much."""

import os

import numpy as np
import onnx
import pytest
import torch

from decoders.graphs import checks, cost
from decoders.graphs.checks import TooLargeError, UnsafeError, checked
from decoders.graphs.cost import check_cost
from decoders.graphs.parts import Graph
from decoders.networks.exporting import onnx_of


def graph_of(body, claims=""):
    header = '<ir_version: 9, opset_import: ["" : 18]>'
    text = f"{header} g (float[N,2,8] x) => (float[N] y) {claims} {{ {body} }}"
    return onnx.parser.parse_model(text).SerializeToString()


def expanded(*shape, name="a"):
    sizes = ", ".join(map(str, shape))
    return f"""
        {name}1 = ReduceMean<keepdims = 0>(x)
        {name}2 = Constant<value_ints = [{sizes}]>()
        {name} = Expand({name}1, {name}2)
    """


FROM_ITS_SHAPE = "s = Shape<start = 1>(x) k = Constant<value_int = 9000>() t = Mul(s, k)"
ROUNDS = " ".join(f"a{i + 3} = Sin(a{i + 2 if i else ''})" for i in range(50))
COSTLY = {
    "product": (expanded(6000, 6000) + "y = MatMul(a, a)", "multiplications"),
    "gemm": (expanded(6000, 6000) + "y = Gemm(a, a)", "multiplications"),
    "einsum": (expanded(6000, 6000) + 'y = Einsum<equation = "ij,jk">(a, a)', "multiplications"),
    "filter": (
        expanded(1, 1, 10**6) + expanded(1, 1, 400_000, name="b") + "y = Conv(a, b)",
        "multiplications",
    ),
    "pool": (expanded(1, 1, 10**6) + "y = MaxPool<kernel_shape = [400000]>(a)", "multiplications"),
    "recurrence": (
        expanded(10**6, 1, 1)
        + expanded(1, 1000, 1, name="w")
        + expanded(1, 1000, 1000, name="r")
        + "all, y = RNN<hidden_size = 1000>(a, w, r)",
        "multiplications",
    ),
    "many passes": (expanded(6000, 6000) + ROUNDS + " y = Identity(a)", "moves over"),
    "one tensor": (expanded(20_000, 20_000) + "y = Identity(a)", "tensor of over"),
    "computed shape": (FROM_ITS_SHAPE + " y = ConstantOfShape(t)", "tensor of over"),
    "shape from the signal": (
        "m = ReduceMax<keepdims = 0>(x) z = Sub(m, m) k = Constant<value_float = 1e9>() "
        "n = Mul(m, k) y = Range(z, n, m)",
        "tensor of over",
    ),
    "shape from a count": (
        "i = NonZero(x) s = Shape(i) k = Constant<value_int = 9000>() t = Mul(s, k) "
        "y = ConstantOfShape(t)",
        "moves over",
    ),
    "random shape": (
        "r = RandomUniformLike(x) m = ReduceMax<keepdims = 0>(r) z = Sub(m, m) y = Range(z, m, m)",
        "no bounded cost",
    ),
    "branch": (
        "c = Constant<value = bool {1}>() y = If<then_branch = t () => (float b) "
        "{ b = Identity(x) }, else_branch = e () => (float d) "
        f"{{ {expanded(6000, 6000)} d = MatMul(a, a) }}>(c)",
        "multiplications",
    ),
}


@pytest.mark.parametrize("name", COSTLY)
def test_a_costly_graph_is_refused_before_it_is_loaded(name, monkeypatch):
    body, cause = COSTLY[name]
    monkeypatch.setattr("decoders.graphs.parts.session_of", None)

    with pytest.raises(TooLargeError, match=cause):
        Graph(graph_of(body))("y", np.ones((2, 2, 8)))


class Selecting(torch.nn.Module):
    def forward(self, x):
        counted = torch.arange((x > 1).sum().item())
        return x.mean(2) + x[x > 0.5].square().sum() + torch.unique(x.round()).sum() + counted.sum()


def test_a_network_whose_sizes_depend_on_the_signal_still_runs(rng):
    module, windows = Selecting(), rng.standard_normal((3, 2, 8), dtype=np.float32)
    graph = Graph(onnx_of(module, torch.from_numpy(windows), "x", ["y"]))

    for signal in (0 * windows, windows, 3 * windows):
        expected = module(torch.from_numpy(signal)).numpy()
        assert graph("y", signal) == pytest.approx(expected, abs=1e-3)


def test_a_size_that_depends_on_the_signal_is_checked_for_each_signal():
    body = "m = ReduceMax<keepdims = 0>(x) z = Sub(m, m) o = Exp(z) y = Range(z, m, o)"
    graph = Graph(graph_of(body))

    assert graph("y", np.full((1, 2, 8), 3)).tolist() == [0, 1, 2]
    with pytest.raises(TooLargeError, match="tensor of over"):
        graph("y", np.full((1, 2, 8), 1e9))


def test_what_a_graph_claims_of_its_shapes_is_not_believed():
    lying = graph_of(expanded(6000, 6000) + "y = MatMul(a, a)", claims="<float[2,2] a>")

    with pytest.raises(TooLargeError, match="multiplications"):
        check_cost(checked(lying), (1, 2, 8))


def test_text_cannot_be_doubled_without_end():
    with pytest.raises(UnsafeError, match="text"):
        check_cost(checked(graph_of("y = Cast<to = 8>(x)")), (1, 2, 8))


def test_the_limit_is_the_count_of_multiplications(monkeypatch):
    model = checked(graph_of(expanded(8, 5) + "y = MatMul(x, a)"))

    monkeypatch.setattr(cost, "MAX_MULTIPLICATIONS", 2 * 8 * 5)
    check_cost(model, (1, 2, 8))
    monkeypatch.setattr(cost, "MAX_MULTIPLICATIONS", 2 * 8 * 5 - 1)
    with pytest.raises(TooLargeError):
        check_cost(model, (1, 2, 8))


def test_a_predictors_graphs_share_the_limits():
    model = checked(graph_of(expanded(4000, 4000) + "y = MatMul(a, a)"))

    with cost.shared_limits():
        check_cost(model, (1, 2, 8))
        with pytest.raises(TooLargeError, match="multiplications"):
            check_cost(model, (1, 2, 8))
    check_cost(model, (1, 2, 8))


def test_a_batch_beyond_the_limits_is_run_in_parts(rng, monkeypatch):
    monkeypatch.setattr(cost, "MAX_VALUES", 100)
    windows = rng.standard_normal((11, 2, 8), dtype=np.float32)

    assert (Graph(graph_of("y = Neg(x)"))("y", windows) == -windows).all()


@pytest.mark.parametrize(("limit", "threads"), [("", 3), ("2", 2), ("64", 3), ("0", 1)])
def test_the_runtime_is_told_its_threads_so_that_it_pins_none(monkeypatch, limit, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {4, 5, 6}, raising=False)

    session = checks.session_of(checked(graph_of("y = Neg(x)")).SerializeToString())

    assert session.get_session_options().intra_op_num_threads == threads
