import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cortiscope.live.blocks import Block
from cortiscope.live.lsl import source
from cortiscope.live.lsl.clock import GapDetector, first_pace

SFREQ = 250


def breaks_in(stamps, size=16):
    """Return the seconds lost before each sample that follows a break."""
    probe, numbers = stamps[: 2 * SFREQ], np.arange(len(stamps))[np.newaxis]
    detector, runs = GapDetector(first_pace(probe), probe), []
    for first in range(0, len(stamps), size):
        runs += detector.push(numbers[:, first : first + size], stamps[first : first + size])
    runs += detector.flush()
    np.testing.assert_array_equal(np.hstack([run.samples for run in runs]), numbers)
    return {int(run.samples[0, 0]): run.jump for run in runs if run.jump}


def packets(rng, seconds, size=10, jitter=0.008, rate=SFREQ):
    """Each packet is stamped on its arrival, and its earlier samples by the stated rate."""
    ends = np.arange(1, seconds * SFREQ // size + 1) * size / rate
    ends = np.maximum.accumulate(ends + rng.exponential(jitter, len(ends)))
    return 1e5 + (ends[:, np.newaxis] + np.arange(1 - size, 1) / SFREQ).ravel()


@given(
    st.dictionaries(st.integers(1, 19).map(lambda n: 111 * n), st.integers(1, 900), max_size=4),
    st.integers(5, 3000),
)
def test_exact_stamps_show_every_lost_sample(lost, size):
    steps = np.ones(10 * SFREQ)
    steps[list(lost)] += list(lost.values())

    breaks = breaks_in(1e5 + np.cumsum(steps) / SFREQ, size)

    assert {first: round(jump * SFREQ) for first, jump in breaks.items()} == lost


@settings(max_examples=10)
@given(st.integers(0, 999), st.floats(0.992, 1.008), st.sampled_from([1, 10, 50]))
def test_jitter_and_drift_are_no_loss_but_a_loss_among_them_is(seed, drift, size):
    stamps = packets(np.random.default_rng(seed), 60, size, rate=SFREQ * drift)
    assert breaks_in(stamps, 50) == {}

    breaks = breaks_in(np.delete(stamps, range(9000, 9050)), 50)

    assert breaks == {9000: pytest.approx(0.2, abs=0.03)}


def test_a_buffer_that_stalls_and_catches_up_loses_nothing(rng):
    stamps = packets(rng, 20)
    late = stamps[2000] + 3 + np.arange(len(stamps) - 2000) / (5 * SFREQ)
    stamps[2000:] = np.maximum(stamps[2000:], late)

    assert breaks_in(stamps) == {}


@pytest.mark.parametrize("shift", [-50.0, 0.1, 1e9])
def test_a_misplaced_stamp_is_no_break_but_a_clock_that_is_set_is(shift):
    stamps = 1e5 + np.arange(3000) / SFREQ
    stamps[1000] += shift
    stamps[2000:] += shift

    assert breaks_in(stamps) == {2000: pytest.approx(shift, abs=1e-3)}


def test_losses_in_quick_succession_add_up():
    stamps = 1e5 + np.delete(np.arange(3000), [1000, 1010, 1011, 1030]) / SFREQ

    assert breaks_in(stamps) == pytest.approx({1000: 0.004, 1009: 0.008, 1027: 0.004}, abs=1e-6)


def test_losses_in_every_second_do_not_pass_for_jitter():
    stamps = 1e5 + np.delete(np.arange(3000), range(100, 3000, 100)) / SFREQ

    assert len(breaks_in(stamps)) == 29


def test_a_backlog_is_cut_to_size_and_its_overflow_is_a_gap(monkeypatch):
    monkeypatch.setattr(source, "_MAX_BACKLOG_VALUES", 30)
    backlog = source.Backlog(10.0)
    for second in range(5):
        backlog.put(Block(10 * second + np.arange(10)[np.newaxis], second, second in (0, 4)))

    blocks = [backlog.take(1.5, 0) for _ in range(3)]

    assert [(block.onset, block.after_break) for block in blocks] == [
        (2, True),
        (3.5, False),
        (4, True),
    ]
    assert np.hstack([block.samples[0] for block in blocks]).tolist() == list(range(20, 50))
    assert blocks[0].late == pytest.approx(0.5, abs=0.2)
    assert backlog.take(1.5, 0) is None
