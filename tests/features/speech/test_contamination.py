import numpy as np
import pytest
from scipy import signal
from sklearn.metrics import mutual_info_score

from cortiscope.studies.simulate import speech
from features.speech.contamination import MAX_LEAK_SCORE, information, leakage
from features.speech.high_gamma import BinnedPower
from tests.helpers import tone


def monotone(word):
    times = np.arange(4000) / speech.VOICE_SFREQ
    harmonics = (np.sin(2 * np.pi * 130 * k * times) / (1 + abs(k - word)) for k in range(1, 25))
    return 0.1 * np.hanning(len(times)) * sum(harmonics)


@pytest.mark.parametrize(
    ("noise", "steady_pitch", "late"), [(0.05, False, 0), (1, False, 0.5), (0.05, True, 0)]
)
def test_only_the_contacts_that_hear_are_flagged(rng, noise, steady_pitch, late):
    takes = speech.synthesised(rng, 4, 12)
    if steady_pitch:
        takes = {str(word): [monotone(word)] * 12 for word in (2, 6, 12, 20)}
    planted = speech.session(rng, takes, noise=noise, microphone=2)
    audio = np.roll(planted.audio, round(late * speech.VOICE_SFREQ))

    scores = leakage(planted.signal, speech.SFREQ, audio, speech.VOICE_SFREQ, 420).scores

    assert (scores > MAX_LEAK_SCORE).tolist() == [True] * 2 + [False] * 6


def test_a_slow_recording_cannot_be_tested_for_a_leak(rng):
    assert (
        leakage(rng.standard_normal((2, 9000)), 250, rng.standard_normal(3 * 10**5), 8000, 105)
        is None
    )


def test_information_finds_the_electrode_and_its_lead(rng):
    sound = signal.lfilter([1], [1, -0.7], rng.standard_normal(4000))
    envelopes = rng.standard_normal((2, 4000))
    envelopes[0] += np.roll(sound, -3)

    result = information(envelopes, sound, reach=5)

    levels = [
        np.argsort(np.argsort(series)) // 500 for series in (envelopes[0], np.roll(sound, -3))
    ]
    assert result.bits[0] == pytest.approx(mutual_info_score(*levels) / np.log(2))
    assert result.lead[0] == 3
    assert max(result.bits[1], *result.control) < 0.02


@pytest.mark.parametrize("share", [0.05, 0.5, 0.95])
def test_speech_that_is_only_on_or_off_keeps_both_levels(rng, share):
    speaking = (rng.random(4000) < share).astype(float)
    assert information(speaking[np.newaxis], speaking, reach=0).bits[0] > 0.2


def test_binned_power_sees_a_burst_in_its_bin_and_band():
    x = np.array([tone(100, 1, 1000), tone(20, 1, 1000)])
    x[:, :700] *= 0.1

    power = np.exp(BinnedPower(1000, [70, 150])(x[np.newaxis])[0])

    assert power.shape == (2, 13)
    np.testing.assert_allclose(power[0, [4, 10, 11]], [0.005, 0.5, 0.5], rtol=0.05)
    assert power[0, 8] < 0.05 < 0.4 < power[0, 9]  # The bins end with the window.
    assert power[1, 10] < 1e-3
