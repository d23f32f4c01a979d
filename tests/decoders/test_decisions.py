import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from decoders.decisions import Spotted, Spotter, SpotterRun, partners

HOP = 0.1


def spot(first, second=0, smoothing=0.0, onsets=None):
    words = np.transpose(np.broadcast_arrays(np.array(first, dtype=float), second))
    probabilities = np.column_stack([words, 1 - words.sum(axis=1)])
    onsets = np.arange(len(words)) * HOP if onsets is None else np.array(onsets)
    return Spotter(0.5, smoothing, 0.3, [0.5, 0.5], "silence")(onsets, probabilities, 1.0, HOP)


def test_a_word_comes_at_its_peak_and_is_decided_a_hop_later():
    spotted = spot([0, 0.6, 0.9, 0.7, 0, 0, 0], [0, 0, 0, 0, 0.4, 0.8, 0])

    assert spotted.word.tolist() == [0, 1]
    assert spotted.onset == pytest.approx([0.5, 0.8])
    assert spotted.decided == pytest.approx([1.3, 1.6])


@pytest.mark.parametrize(("dip", "count"), [(0.55, 1), (0.45, 2)])
def test_no_repeat_until_the_probability_falls_below_the_threshold(dip, count):
    assert len(spot([0, 0.9, dip, 0.95, 0]).word) == count


def test_of_two_words_above_the_threshold_only_the_likelier_is_given():
    probabilities = np.array([[0, 0, 1], [0.35, 0.6, 0.05], [0, 0, 1]])

    spotted = Spotter(0.3, 0, 0.3, [0.5, 0.5], "silence")(np.arange(3) * HOP, probabilities, 1, HOP)

    assert spotted.word.tolist() == [1]


def spotted_window_by_window(spotter, onsets, probabilities, span):
    """Return the word and the time of each decision, by the rule in its plainest form."""
    usable = [row for row in range(len(onsets)) if np.isfinite(probabilities[row]).all()]
    decisions = []
    for run in np.split(usable, np.flatnonzero(np.diff(onsets[usable]) > 1.5 * HOP) + 1):
        recent = [run[max(step + 1 - span, 0) : step + 1] for step in range(len(run))]
        smooth = [probabilities[rows, :2].sum(axis=0) / span for rows in recent] + [np.zeros(2)]
        given = set()
        for step in range(len(run)):
            given = {word for word in given if smooth[step][word] >= spotter.threshold}
            word = smooth[step].argmax()
            falls = smooth[step][word] > smooth[step + 1][word]
            if falls and smooth[step][word] >= spotter.threshold and word not in given:
                given.add(word)
                decisions.append((word, onsets[run[min(step + 1, len(run) - 1)]] + 1))
    return decisions


@given(st.integers(0, 2**16), st.integers(1, 6), st.integers(1, 120))
def test_the_words_are_the_same_however_many_windows_come_at_a_time(seed, span, size):
    rng, spotter = np.random.default_rng(seed), Spotter(0.4, span * HOP, 0.3, [0.5, 0.6], "s")
    onsets = HOP * np.cumsum(rng.choice([1, 9], 120, p=[0.97, 0.03]))
    usable = np.repeat(rng.random(30) < 0.8, 4)
    probabilities = np.where(usable[:, None], rng.dirichlet([0.4] * 3, 120), np.nan)
    run, pieces = SpotterRun(spotter, 3, 1.0, HOP), range(0, 120, size)

    spotted = [run.push(onsets[at : at + size], probabilities[at : at + size]) for at in pieces]

    decisions = [
        pair for part in [*spotted, run.end()] for pair in zip(part.word, part.decided, strict=True)
    ]
    assert decisions == spotted_window_by_window(spotter, onsets, probabilities, span)


def test_smoothing_drops_a_blip_and_does_not_shift_a_word():
    spotted = spot([0, 1, 0, 0, 0, 0, 0.8, 1, 0.8, 0, 0, 0], smoothing=0.3)
    assert spotted.onset == pytest.approx([0.7 + 0.3])


def test_nothing_is_smoothed_across_a_gap_or_poor_signal():
    assert not len(spot([0, 1, 1, 0], smoothing=0.3, onsets=[0, 0.1, 5, 5.1]).word)
    assert not len(spot([0, 1, np.nan, 1, 0], smoothing=0.3).word)
    assert not len(spot([np.nan] * 3).word)


@given(st.lists(st.floats(0, 1), min_size=3, max_size=40), st.integers(2, 40))
def test_later_signal_changes_no_earlier_decision(course, cut):
    whole, early = spot(course, smoothing=0.2), spot(course[:cut], smoothing=0.2)
    before = (min(cut, len(course)) - 1.5) * HOP + 1

    assert (
        whole.onset[whole.decided < before].tolist() == early.onset[early.decided < before].tolist()
    )


def test_a_spoken_word_is_found_only_once_and_only_nearby():
    onsets = np.array([0.8, 1.1, 3.0, 5.6])
    spotted = Spotted(np.array([0, 0, 0, 1]), onsets, onsets, np.empty(0))

    spoken = partners(spotted, np.array([0, 1, 1]), np.array([1.0, 3.0, 5.0]))

    assert spoken.tolist() == [-1, 0, -1, -1]
