from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest

from cortiscope.reports.detectors.spread import spread_sections
from features import detect_spikes, spike_spread
from features.epilepsy.spread import VolleyModel, _e_step
from features.errors import InputError
from simulations.epilepsy import spike_and_wave, spreading_spikes

CLUSTERS = [("c1", "c2", "c3"), ("a1", "a2"), ("b1", "b2", "b3", "b4")]


def test_the_planted_clusters_order_probability_and_lag_are_recovered(rng):
    spread = spike_spread(spreading_spikes(rng, CLUSTERS, 200, lag=0.03, onward=0.7))

    assert spread.ordered
    assert spread.clusters.channels.tolist() == CLUSTERS
    assert "start in cluster 1 (c1, c2, c3)" in spread.finding
    main = spread.transitions.head(2)
    assert main[["source", "target"]].to_numpy().tolist() == [[1, 2], [2, 3]]
    assert main.lag.tolist() == pytest.approx([0.03, 0.03], abs=0.004)
    assert main.probability.tolist() == pytest.approx([0.65, 0.65], abs=0.15)


def test_the_order_is_recovered_from_signals(rng):
    t = np.arange(40 * 250) / 250
    x = [
        10 * spike_and_wave((t - lag) % 2 - 1) + rng.normal(size=len(t)) for lag in (0.08, 0, 0.04)
    ]

    spread = spike_spread(detect_spikes(x, 250, channels="ABC"))

    assert spread.ordered
    assert spread.clusters.channels.tolist() == [("B",), ("C",), ("A",)]


def test_a_shuffled_order_is_called_chance(rng):
    events = spreading_spikes(rng, CLUSTERS, 200, shuffled=True)

    assert not spike_spread(events).ordered
    assert "no better than chance" in spread_sections(events)[0].text


def test_channels_that_only_differ_in_rate_have_no_order(rng):
    channels = rng.choice(6, 1500, p=[0.5, 0.2, 0.1, 0.1, 0.05, 0.05])

    spread = spike_spread(pd.DataFrame({"onset": rng.uniform(0, 600, 1500), "channel": channels}))

    assert spread.volleys > 100
    assert not spread.ordered


@pytest.mark.parametrize("count", [0, 4])
def test_too_few_spikes_give_a_short_section(rng, count):
    (section,) = spread_sections(spreading_spikes(rng, CLUSTERS, count))

    assert "too few" in section.text
    assert not section.pictures


def test_forward_and_backward_agree_with_summing_over_every_path(rng):
    chain = VolleyModel(
        np.array([0.3, 0.7]), rng.dirichlet(np.ones(3), 2), rng.uniform(0.1, 0.9, (2, 4))
    )
    observed = rng.integers(2, size=(3, 4))
    shows = np.where(observed[:, np.newaxis], chain.emissions, 1 - chain.emissions).prod(axis=2)
    posterior, moves = np.zeros((3, 2)), np.zeros((2, 3))
    for path in product(range(2), repeat=3):
        steps = list(pairwise([*path, 2]))
        weight = chain.start[path[0]] * shows[range(3), path].prod()
        weight *= np.prod([chain.moves[step] for step in steps])
        posterior[range(3), path] += weight
        np.add.at(moves, tuple(zip(*steps, strict=True)), weight)
    total = posterior[0].sum()

    expected = _e_step(chain, observed, [np.array([[0, 1, 2]])])

    assert expected[0] == pytest.approx(posterior / total)
    assert expected[1] == pytest.approx(moves / total)
    assert expected[2] == pytest.approx(np.log(total))


@pytest.mark.parametrize(
    ("events", "message"),
    [([1, 2], "DataFrame"), (pd.DataFrame({"onset": ["n/a"], "channel": [1]}), "lack a channel")],
)
def test_bad_tables_are_refused(events, message):
    with pytest.raises(InputError, match=message):
        spike_spread(events)
