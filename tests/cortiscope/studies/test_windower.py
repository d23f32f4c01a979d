from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, resample_poly, sosfilt, sosfreqz

from cortiscope.io.recording import Event, Segment
from cortiscope.io.samples import from_array
from cortiscope.studies.windower import Montage, Windower, batches
from decoders.resampling import DELAY_SAMPLES, Resampler
from features.errors import InputError
from tests.helpers import NAMES, eeg, pipeline_of, tone

RATES = [100, 160, 250, 256, 499.7, 500, 2048]


def windows_of(signal, sfreq=256, cuts=(), **settings):
    pipeline = pipeline_of(**settings)
    montage = Montage(pipeline, from_array("x", signal, sfreq, NAMES))
    windower = Windower(pipeline, montage, (step * pipeline.hop for step in count()))
    pieces = np.split(montage.recording.get_data(), sorted(cuts), axis=1)
    found = [windower.push(piece) for piece in pieces if piece.size]
    found = [batch for batch in found if len(batch.onsets)]
    return np.concatenate([b.windows[:] for b in found]), [q for b in found for q in b.quality]


@given(
    st.sampled_from(RATES),
    st.sampled_from([0.37, 1, 3]),
    st.sets(st.integers(1, 1000), max_size=40),
    st.sampled_from([{}, {"prompt": True, "stop_bands": [[8, 13]]}]),
)
def test_windows_are_the_same_however_the_samples_arrive(sfreq, hop, cuts, more):
    signal = eeg(np.random.default_rng(0), 8, sfreq)
    signal[0, 400:420] = np.nan
    cuts = {*cuts, *(cut + 1 for cut in cuts), *(7 * cut for cut in cuts)}

    whole, pieces = (
        windows_of(signal, sfreq, own, window=1.3, hop=hop, **more) for own in ((), cuts)
    )

    np.testing.assert_allclose(pieces[0], whole[0], atol=1e-4)
    assert pieces[1] == whole[1]


@pytest.mark.parametrize("given", [None, [100.0, 100.37, 100.74]])
def test_a_window_is_the_filtered_signal_at_its_onset_less_the_delay(rng, given):
    """An offset leaves no transient, as the filters begin at rest on the first sample."""
    signal, pipeline = eeg(rng, 2) + 5000, pipeline_of(window=1.0, hop=0.37, notch=[])
    montage = Montage(pipeline, from_array("x", signal, 256, NAMES))
    delayed = np.pad(signal - signal[:, :1], [(0, 0), (DELAY_SAMPLES, 0)])
    expected = sosfilt(butter(2, 0.3, "highpass", fs=256, output="sos"), delayed)

    (found,) = batches(pipeline, montage, Segment(0, 512, 100.0), given)

    assert found.onsets.tolist() == [100, 100.37, 100.74]
    for window, first in zip(found.windows[:], (0, 95, 189), strict=True):
        np.testing.assert_allclose(window, expected[:, first : first + 256], atol=1e-3)


def test_a_mark_spoils_the_windows_that_it_overlaps_and_not_those_beside_it(rng):
    recording = replace(from_array("x", eeg(rng, 6), 256, NAMES), annotations=[Event(2, 1, "BAD_")])
    pipeline = pipeline_of(window=2.0)

    (found,) = batches(pipeline, Montage(pipeline, recording), *recording.source.segments)

    assert found.quality.tolist() == ["ok", "marked", "marked", "ok", "ok"]


@pytest.mark.parametrize("sfreq", RATES)
def test_no_window_depends_on_the_future(rng, sfreq):
    signal = eeg(rng, 10, sfreq)
    changed = signal.copy()
    changed[:, round(6 * sfreq) :] *= -100

    first, second = windows_of(signal, sfreq)[0], windows_of(changed, sfreq)[0]

    assert (first == second).all(axis=(1, 2)).tolist() == [True] * 3 + [False] * 4


@pytest.mark.parametrize("sfreq", RATES)
def test_every_rate_gives_the_same_tone_at_the_same_time(sfreq):
    found = Resampler(sfreq, 256).push(3e4 + tone(20, 4, sfreq)[None])[0] - 3e4

    np.testing.assert_allclose(
        found[DELAY_SAMPLES:1024][50:], tone(20, 4)[50:-DELAY_SAMPLES], atol=2e-3
    )


def test_resampling_agrees_with_scipy(rng):
    x = rng.standard_normal((1, 2000))
    taps = np.sinc(np.arange(-2000, 2001) / 125) * np.kaiser(4001, 8.0) / 125

    found = Resampler(500, 256).push(x)[:, DELAY_SAMPLES:]

    expected = resample_poly(x, 64, 125, axis=1, window=taps)[:, :-DELAY_SAMPLES]
    np.testing.assert_allclose(found[:, 40:], expected[:, 40:], atol=1e-3)


@pytest.mark.parametrize("hz", [156, 246, 490])
def test_high_frequencies_do_not_fold_down(hz):
    assert np.abs(Resampler(1000, 256).push(tone(hz, 2, 1000)[None])[0, 50:]).max() < 2e-4


@pytest.mark.parametrize(
    ("hz", "gain"), [(10, 1), (40, 1), (50, 0), (60, 0), (100, 0), (120, 0), (0, 0)]
)
def test_mains_and_offsets_go_and_rhythms_stay(hz, gain):
    signal = np.tile(tone(hz, 10, phase=1), (4, 1))

    last = windows_of(signal, notch=[50.0, 60.0])[0][-1]

    assert np.sqrt(2 * np.square(last).mean()) == pytest.approx(gain, abs=0.01)


def test_pairs_and_references(rng):
    signal = eeg(rng, 5)
    plain = windows_of(signal)[0]

    pair = windows_of(signal, channels=["fp1-O1"])[0]
    average = windows_of(signal, reference=NAMES, referenced=NAMES)[0]
    named = windows_of(signal, channels=NAMES[:2], reference=["T3", "O1"], referenced=["Fp1"])[0]

    np.testing.assert_allclose(pair[:, 0], plain[:, 0] - plain[:, 3], atol=1e-4)
    np.testing.assert_allclose(average, plain - plain.mean(axis=1, keepdims=True), atol=1e-4)
    np.testing.assert_allclose(named[:, 0], plain[:, 0] - plain[:, 2:].mean(axis=1), atol=1e-4)
    np.testing.assert_allclose(named[:, 1], plain[:, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("spoil", "quality"),
    [
        (lambda x: x * np.nan, "missing"),
        (lambda x: np.r_[np.inf, x[1:]], "missing"),
        (lambda x: np.r_[0 * x[:64], x[64:]], "flat"),
        (lambda x: np.maximum(50 * x, -300), "clipped"),
        (lambda x: 3000 * np.sign(x), "clipped"),
        (lambda x: 0 * x + 3000, "clipped"),
    ],
)
@pytest.mark.parametrize("channels", [NAMES, ["Fp1-Fp2"]])
def test_just_the_windows_that_touch_a_fault_are_marked(rng, spoil, quality, channels):
    signal = eeg(rng, 16)
    signal[1, 7 * 256 : 8 * 256] = spoil(signal[1, 7 * 256 : 8 * 256])

    windows, qualities = windows_of(signal, channels=channels)

    assert qualities == ["ok"] * 4 + [quality] * 4 + ["ok"] * 5
    assert np.isfinite(windows).all()


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x * 1e-6,
        lambda x: np.round(x / 4),
        lambda x: np.tile(tone(8, 8), (4, 1)),
        lambda x: np.tile(np.round(20 * tone(1, 8)), (4, 1)),
        lambda x: x * np.array([[1], [1], [1], [500]]),
    ],
    ids=["tiny", "coarse", "periodic", "coarse and slow", "one loud channel"],
)
def test_sound_signals_are_not_marked(rng, change):
    assert set(windows_of(change(eeg(rng, 8)))[1]) == {"ok"}


def test_bridged_and_all_but_silent_electrodes_are_flat(rng):
    signal = eeg(rng, 5)
    signal[1], signal[2] = signal[0], 1e-3 * signal[2]

    assert set(windows_of(signal, channels=["Fp1-Fp2"])[1]) == {"flat"}
    assert set(windows_of(signal, channels=["Fp1", "T7", "O1"])[1]) == {"flat"}


def test_a_rate_too_low_for_the_model_is_refused(rng):
    with pytest.raises(InputError, match=r"64 Hz.*up to 45 Hz"):
        windows_of(eeg(rng, 5, 64), 64)


@pytest.mark.parametrize("rate", [250, 256, 1000])
def test_prompt_resampling_lags_little_and_alike_from_every_rate(rate):
    for hz, lag in ((10, 2.0), (70, 2.2)):
        found = Resampler(rate, 250, prompt=True).push(tone(hz, 4, rate)[np.newaxis])[0, 250:]

        expected = tone(hz, 4, 250, phase=-2 * np.pi * hz * lag / 250)[250:]
        np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize(
    ("band", "kept"), [([8, 13], [4, 20]), ([0, 7], [10, 40]), ([30, 128], [4, 22])]
)
def test_a_stop_band_is_removed_whole(band, kept):
    sections = pipeline_of(stop_bands=[band], highpass=None, notch=[]).sections()

    def gains(freqs):
        return np.abs(sosfreqz(sections, np.array(freqs, dtype=float), fs=256)[1])

    assert gains(np.linspace(*band, 200)).max() < 1.1e-4
    assert gains(kept).min() > 0.95
