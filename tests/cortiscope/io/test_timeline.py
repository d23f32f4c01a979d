import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cortiscope import InputError, InputWarning
from cortiscope.io.timeline import stamped_timeline

DISTORTIONS = {
    "exact": lambda t, rng: t,
    "rounded to 1 ms": lambda t, rng: t.round(3),
    "rounded to 10 ms": lambda t, rng: t.round(2),
    "rounded to 0.1 s": lambda t, rng: t.round(1),
    "jittered": lambda t, rng: t + rng.normal(0, 0.003, len(t)),
    "in packets": lambda t, rng: np.ceil(t * 20) / 20,
    "single precision": lambda t, rng: (t - t[0]).astype(np.float32),
}


@settings(max_examples=300)
@given(
    st.sampled_from([100, 128, 250, 256, 500, 1000]),
    st.sampled_from(sorted(DISTORTIONS)),
    st.lists(st.tuples(st.integers(5, 20), st.floats(0.5, 300)), max_size=4),
    st.sampled_from([0, 1.7e9]),
    st.integers(0, 99),
)
def test_the_rate_and_the_gaps_are_recovered(sfreq, distortion, stretches, origin, seed):
    times, edges, onsets = [np.arange(10 * sfreq) / sfreq], [0], [0.0]
    for seconds, gap in stretches:
        edges.append(sum(map(len, times)))
        onsets.append(times[-1][-1] + 1 / sfreq + gap)
        times.append(onsets[-1] + np.arange(seconds * sfreq) / sfreq)
    stamps = DISTORTIONS[distortion](origin + np.concatenate(times), np.random.default_rng(seed))

    timeline = stamped_timeline(stamps, "a")

    assert timeline.sfreq == sfreq
    assert [segment.first for segment in timeline.segments] == edges
    assert [segment.onset for segment in timeline.segments] == pytest.approx(onsets, abs=0.01)


@pytest.mark.parametrize("digits", [9, 3])
def test_one_lost_sample_is_a_gap_if_the_stamps_can_show_it(digits):
    stamps = np.delete(np.arange(5000) / 256, 2000).round(digits)

    assert stamped_timeline(stamps, "a").segments[1] == pytest.approx(
        (2000, 4999, 2001 / 256), 1e-4
    )


def test_a_stalled_buffer_and_a_stray_stamp_are_no_gaps():
    stamps = np.arange(20000) / 250
    stamps[5000:5750] = stamps[5750]
    stamps[9000] += 2
    stamps[12000] -= 2

    timeline = stamped_timeline(stamps, "a")

    assert timeline.sfreq == 250
    assert len(timeline.segments) == 1


def test_an_odd_rate_is_not_rounded():
    assert stamped_timeline(np.arange(9000) / 1017.2526, "a").sfreq == pytest.approx(1017.2526)


def test_a_clock_set_back_is_a_break():
    with pytest.warns(InputWarning, match="set back 1 time"):
        timeline = stamped_timeline(np.tile(np.arange(2500) / 250, 2), "a")

    assert timeline.segments == [(0, 2500, 0), (2500, 5000, 10)]


def test_events_follow_their_samples_on_a_drifting_clock():
    samples = np.arange(100_000)
    stamps = 50 + samples / 250.5 + 0.2 * np.sin(samples / 9000)

    timeline = stamped_timeline(stamps, "a", stated=250)

    assert timeline.sfreq == 250
    assert timeline.at_stamp(stamps[70_000]) == pytest.approx(280, abs=0.004)


def test_a_stated_rate_gives_way_to_stamps_that_deny_it():
    stamps = np.arange(3000) / 125

    with pytest.warns(InputWarning, match="states 250 Hz.*125 Hz"):
        assert stamped_timeline(stamps, "a", stated=250).sfreq == 125
    assert stamped_timeline(stamps, "a", stated=250, given=250).sfreq == 250


@pytest.mark.parametrize(
    ("stamps", "cause"),
    [
        (np.zeros(99), "never advance"),
        (-np.arange(99.0), "backwards"),
        (np.r_[0, 1, np.nan, 3], "missing"),
        (np.floor(np.arange(400) / 256), "too coarse"),
    ],
)
def test_stamps_that_give_no_rate_are_refused(stamps, cause):
    with pytest.raises(InputError, match=cause):
        stamped_timeline(stamps, "a")
