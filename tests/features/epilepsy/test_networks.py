import numpy as np
import pytest

from features import seizure_networks
from features.errors import InputError, InputWarning
from simulations.epilepsy import seizure, spike_and_wave

SFREQ = 200
SHAPE = (10, 40 * SFREQ)
PLANTED = [([5, 6, 7], 12, 35, 18), ([0, 1, 2, 3], 16, 35, 7)]


def members(table):
    return table.groupby("network").channel.agg(list).tolist()


def test_the_planted_networks_are_recovered_and_the_first_singled_out(rng):
    x = seizure(rng, SHAPE, SFREQ, PLANTED)
    x[:4] *= 10  # The later network is the larger.

    table = seizure_networks(x, SFREQ)

    assert members(table) == [[5, 6, 7], [0, 1, 2, 3]]
    assert table.channel[table["first"]].tolist() == [5, 6, 7]
    by_network = table.groupby("network")[["onset", "duration", "frequency"]].first().to_numpy()
    assert by_network == pytest.approx(np.array([[12, 23, 18], [16, 19, 7]]), abs=1)


def test_channels_that_join_a_rhythm_later_are_its_recruits(rng):
    x = seizure(rng, SHAPE, SFREQ, [])
    t = np.arange(SHAPE[1]) / SFREQ
    for row, onset in {1: 10, 2: 10, 3: 10, 7: 18, 8: 18}.items():
        x[row] += 2 * (t > onset) * np.cos(2 * np.pi * 12 * t + row)

    table = seizure_networks(x, SFREQ)

    assert members(table[table.recruited]) == [[1, 2, 3], [7, 8]]


def test_neither_of_two_networks_that_start_together_is_first(rng):
    x = seizure(rng, SHAPE, SFREQ, [([5, 6, 7], 12, 35, 18), ([0, 1, 2], 12, 35, 7)])

    table = seizure_networks(x, SFREQ)

    assert sorted(members(table)) == [[0, 1, 2], [5, 6, 7]]
    assert not table["first"].any()
    assert "none can be singled out" in table.attrs["finding"]


def test_constant_coupling_hum_and_a_shared_spike_form_no_network(rng):
    t = np.arange(SHAPE[1]) / SFREQ
    x = seizure(rng, SHAPE, SFREQ, [([0, 1, 2], 0, 40, 10)]) + 50 * spike_and_wave(t - 20)

    table = seizure_networks(x + 3 * (t > 25) * np.sin(2 * np.pi * 50 * t), SFREQ)

    assert table.empty
    assert "No network stands out" in table.attrs["finding"]


def test_a_gap_and_a_dead_channel_do_not_change_the_answer(rng):
    x = seizure(rng, SHAPE, SFREQ, PLANTED)
    x[9] = 0
    x[:, : 6 * SFREQ] = np.nan

    with pytest.warns(InputWarning):
        assert members(seizure_networks(x, SFREQ)) == [[5, 6, 7], [0, 1, 2, 3]]


@pytest.mark.parametrize(
    ("shape", "band", "message"),
    [
        ((1, 4000), None, "2 channels or more"),
        ((3, 1000), None, "10 s or more"),
        ((3, 4000), (60, 120), "a rate of 267 Hz"),
        ((1000, 4000), None, "too much"),
    ],
)
def test_bad_input_is_refused(shape, band, message):
    with pytest.raises(InputError, match=message):
        seizure_networks(np.zeros(shape), SFREQ, band=band)
