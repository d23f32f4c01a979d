import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy, f_oneway

from features.baf.basis import best_basis, entropy_costs, hybrid_costs, supervised_costs
from features.baf.packets import Node, levels
from features.errors import InputError
from tests.helpers import tone


def all_bases(node, depth):
    yield [node]
    if node.level < depth:
        lower, upper = (list(all_bases(child, depth)) for child in node.children())
        yield from (a + b for a in lower for b in upper)


@given(st.integers(0, 999), st.none() | st.integers(1, 16))
def test_the_search_finds_what_trying_every_basis_finds(seed, count):
    rng = np.random.default_rng(seed)
    costs = [rng.uniform(0.5, 1.5, 2**level) / 2**level for level in range(5)]
    bases = [basis for basis in all_bases(Node(0, 0), 4) if count in (None, len(basis))]

    cheapest = min(bases, key=lambda basis: sum(costs[level][place] for level, place in basis))

    assert best_basis(costs, count=count) == cheapest


@given(st.integers(0, 999), st.integers(0, 15), st.integers(1, 16))
def test_a_band_is_tiled_exactly(seed, first, width):
    costs = [np.random.default_rng(seed).normal(size=2**level) for level in range(6)]

    bands = np.array(
        [node.band(64) for node in best_basis(costs, (first / 32, (first + width) / 32))]
    )

    assert bands[0, 0] == first
    assert bands[-1, 1] == first + width
    assert (bands[1:, 0] == bands[:-1, 1]).all()


def test_an_impossible_count_names_the_possible_ones():
    with pytest.raises(InputError, match="1 to 4 nodes, not 5"):
        best_basis([np.ones(2**level) for level in range(3)], count=5)


def test_the_entropy_of_a_level_is_shannons_whatever_the_gain(rng):
    x = rng.standard_normal((3, 1, 64)) * np.array([1, 10, 100])[:, None, None]
    *_, deepest = levels(x, "db2", 3)

    cost = entropy_costs(x, "db2", 3)[3].sum()

    assert cost == pytest.approx(entropy(deepest.reshape(3, -1) ** 2, axis=1).mean())


def test_entropy_keeps_clicks_in_time_and_narrows_on_a_tone():
    clicks = np.eye(1024)[::200, None]
    steady = tone(10.5, 4)[None, None]

    assert best_basis(entropy_costs(clicks, "db4", 7)) == [Node(0, 0)]
    assert Node(7, 10) in best_basis(entropy_costs(steady, "db4", 7))


def test_the_supervised_cost_splits_only_where_the_classes_differ(rng):
    labels = np.arange(200) % 2
    x = rng.standard_normal((200, 1, 512))
    for window, label in zip(x, labels, strict=True):
        window += 0.5 * tone([42, 46][label], 2, phase=rng.uniform(0, 7))
        window += 5 * tone(10, 2, phase=rng.uniform(0, 7))
    supervised = supervised_costs(x, labels, "meyer", 5)
    plain = entropy_costs(x, "meyer", 5)
    differing = {Node(5, 10), Node(5, 11)}
    loud = Node(5, 2)

    basis = best_basis(supervised)
    hybrid = best_basis(hybrid_costs(plain, supervised, 0.5))

    assert differing <= set(basis)
    assert loud not in basis
    assert differing | {loud} <= set(hybrid)
    assert best_basis(hybrid_costs(plain, supervised, 0.0)) == best_basis(plain)


def test_the_supervised_cost_is_minus_the_fisher_ratio_beyond_its_penalty(rng):
    labels = np.arange(40) % 2
    x = rng.standard_normal((40, 1, 64)) * (1 + labels)[:, None, None]
    energy = np.log(np.mean(x[:, 0] ** 2, axis=1))
    ratio = f_oneway(energy[labels == 0], energy[labels == 1]).statistic / 38

    root, _ = supervised_costs(x, labels, "haar", 1)

    assert root == pytest.approx([np.log(40) / 40 - ratio])


def test_the_hybrid_does_not_depend_on_either_costs_unit(rng):
    first, second = ([rng.random(2**level) / 2**level for level in range(4)] for _ in range(2))

    plain, scaled = (
        hybrid_costs([unit * level for level in first], second, 0.3) for unit in (1, 1000)
    )

    np.testing.assert_allclose(np.hstack(scaled), np.hstack(plain))
