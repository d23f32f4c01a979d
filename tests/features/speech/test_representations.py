from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, signal

from cortiscope import InputError
from cortiscope.studies.simulate.speech import VOICE_SFREQ, spoken
from features import speech_representation
from features.speech.representations import POWER_FLOOR, SIZES

SIZE = 256
HOP = 80


@pytest.fixture(scope="module")
def word():
    sound = spoken("sami", np.random.default_rng(0))
    return sound + 1e-3 * np.random.default_rng(1).standard_normal(len(sound))


def represent(sound, kind, size=None):
    times = np.arange(0, len(sound), HOP) / VOICE_SFREQ
    return speech_representation(sound, VOICE_SFREQ, times, kind, size)


@pytest.fixture(scope="module")
def librosa():
    """On import it would compile ufuncs for 20 s, of which the functions compared here use none."""

    def uncompiled(*_, **__):
        return lambda function: function

    with mock.patch.multiple("numba", vectorize=uncompiled, guvectorize=uncompiled):
        import librosa.core
        import librosa.feature.spectral
    return librosa


def librosas_mel(librosa, sound):
    bank = librosa.filters.mel(sr=VOICE_SFREQ, n_fft=SIZE, n_mels=40, htk=True, norm=1, dtype=float)
    power = np.abs(librosa.stft(sound, n_fft=SIZE, hop_length=HOP)) ** 2 / (3 * SIZE / 8)
    return librosa.power_to_db(bank @ power + POWER_FLOOR, top_db=None)[:, : -(-len(sound) // HOP)]


def scipys_predictor(sound, frame, order=10):
    taper = signal.get_window("hann", SIZE)
    part = sound[frame * HOP - SIZE // 2 :][:SIZE] * taper / np.linalg.norm(taper)
    lags = np.correlate(part, part, "full")[SIZE - 1 :][: order + 1]
    lags[0] += POWER_FLOOR
    return linalg.solve_toeplitz(lags[:-1], -lags[1:])


def test_log_mel_is_librosas(librosa, word):
    np.testing.assert_allclose(represent(word, "mel"), librosas_mel(librosa, word).T, atol=1e-6)


def test_mfcc_are_librosas(librosa, word):
    expected = librosa.feature.mfcc(S=librosas_mel(librosa, word), n_mfcc=13)
    np.testing.assert_allclose(represent(word, "mfcc"), expected.T, atol=1e-5)


@pytest.mark.parametrize("frame", [5, 20, 33, 40])
def test_the_predictor_and_its_reflections_solve_the_normal_equations(word, frame):
    reflections = np.array([scipys_predictor(word, frame, order)[-1] for order in range(1, 11)])

    np.testing.assert_allclose(
        represent(word, "lpc")[frame], scipys_predictor(word, frame), atol=1e-3
    )
    np.testing.assert_allclose(represent(word, "rc")[frame], reflections, atol=1e-4)
    np.testing.assert_allclose(
        represent(word, "lar")[frame], 2 * np.arctanh(reflections), atol=1e-3
    )


@pytest.mark.parametrize("order", [9, 10])
def test_line_frequencies_lie_where_the_all_pass_phase_is_a_multiple_of_pi(word, order):
    poles = np.roots([1, *scipys_predictor(word, 20, order)])

    def phase(w, turns):
        return (order + 1) * w + 2 * np.angle(1 - poles * np.exp(-1j * w)).sum() - np.pi * turns

    radians = [optimize.brentq(phase, 0, np.pi, args=(k,)) for k in range(1, order + 1)]

    vectors = represent(word, "lsf", order)[20]
    np.testing.assert_allclose(vectors, np.array(radians) * VOICE_SFREQ / (2 * np.pi), atol=0.1)


def test_a_planted_resonance_is_recovered(rng):
    sound = 0.01 * signal.lfilter([1], [1, -1.3, 0.8], rng.standard_normal(4 * VOICE_SFREQ))
    np.testing.assert_allclose(represent(sound, "lpc", 2).mean(axis=0), [-1.3, 0.8], atol=0.02)


@pytest.mark.parametrize("sfreq", [8000, 22050, 44100])
def test_a_click_shows_at_its_own_time_on_any_clock(sfreq):
    sound = np.zeros(2 * sfreq)
    times = np.arange(1024) / 512
    sound[round(1.25 * sfreq)] = 1

    assert times[speech_representation(sound, sfreq, times).mean(axis=1).argmax()] == 1.25


@given(st.sampled_from(sorted(SIZES)), st.sampled_from([0, 1e-6, 1, 3e4]), st.floats(0, 4000))
def test_silence_and_pure_tones_give_finite_values_and_a_stable_filter(kind, size, hz):
    vectors = represent(size * np.cos(2 * np.pi * hz * np.arange(800) / VOICE_SFREQ), kind)

    assert vectors.shape == (10, SIZES[kind])
    assert np.isfinite(vectors).all()
    assert kind != "rc" or (np.abs(vectors) < 1).all()
    assert kind != "lsf" or (np.diff(vectors) > 0).all()


def test_times_with_no_sound_are_nan(word):
    sound = np.r_[word[:2000], np.nan, word[2001:]]
    vectors = speech_representation(sound, VOICE_SFREQ, [-0.1, 0.1, 0.25, 9])
    assert np.isnan(vectors).all(axis=1).tolist() == [True, False, True, True]


@pytest.mark.parametrize(
    ("shape", "settings"), [((2, 800), {}), (800, {"kind": "plp"}), (800, {"size": 0})]
)
def test_bad_input_is_refused(shape, settings):
    with pytest.raises(InputError):
        speech_representation(np.zeros(shape), VOICE_SFREQ, [0], **settings)


def test_more_mel_bands_than_the_audio_can_fill_are_refused():
    with pytest.raises(InputError, match="cannot fill 64 mel bands"):
        speech_representation(np.zeros(800), 4000, [0.1], "mel", 64)
