import numpy as np
import pytest
from scipy import signal

from cortiscope.studies.simulate.signals import rhythm
from features.rhythm.hindsight import AnalyticSignal, Hindsight, find_bursts

SFREQ = 250


def test_it_agrees_with_the_hilbert_transform_and_undoes_an_earlier_filter(rng):
    x = rhythm(rng, 20 * SFREQ, SFREQ, 10, 0.3)
    times = 100 + np.arange(20 * SFREQ) / SFREQ
    b, a = signal.butter(2, 6, "highpass", fs=SFREQ)
    hindsight = Hindsight(SFREQ, (8, 12), lambda hz: signal.freqz(b, a, hz, fs=SFREQ)[1])
    filtered = signal.lfilter(b, a, x)
    filtered[2500:2510] = np.nan

    for part in np.array_split(np.arange(len(x)), 37):
        hindsight.add(filtered[part], times[part])
    analytic = hindsight.course().at(times)

    known = np.isfinite(analytic)
    assert known[250:2250].all()
    assert not known[[0, 50, 2480, 2530, -50]].any()
    assert np.abs(analytic - signal.hilbert(x))[known].max() < 0.1


def test_bursts_have_their_planted_size_and_those_cut_short_or_brief_are_left_out():
    times = np.arange(0, 20, 0.02)
    envelope = np.ones(len(times))
    for centre, height, sd in [(0, 5, 0.2), (3, 4, 0.2), (7, 8, 0.3), (11, 2, 0.02), (15, 5, 0.2)]:
        envelope += height * np.exp(-0.5 * ((times - centre) / sd) ** 2)
    envelope[750] = np.nan

    bursts = find_bursts(AnalyticSignal(times, envelope + 0j, 0.02, 10), threshold=2)

    widths = 2 * np.array([0.2, 0.3]) * np.sqrt(2 * np.log([4, 8]))
    assert bursts.durations == pytest.approx(widths, abs=0.003)
    assert bursts.onsets == pytest.approx([3, 7] - widths / 2, abs=0.003)
    assert bursts.amplitudes == pytest.approx([5, 9])
