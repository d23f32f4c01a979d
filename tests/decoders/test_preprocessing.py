import numpy as np
import pytest
from scipy.signal import resample_poly, sosfreqz

from decoders.preprocessing import Resampler
from tests.helpers import pipeline_of, tone

DELAY_SAMPLES = 16
RATES = [100, 160, 250, 256, 499.7, 500, 2048]


@pytest.mark.parametrize("sfreq", RATES)
def test_every_rate_gives_the_same_tone_at_the_same_time(sfreq):
    resampled = Resampler(sfreq, 256).push(3e4 + tone(20, 4, sfreq)[None])[0] - 3e4

    np.testing.assert_allclose(
        resampled[DELAY_SAMPLES:1024][50:], tone(20, 4)[50:-DELAY_SAMPLES], atol=2e-3
    )


def test_resampling_agrees_with_scipy(rng):
    noise = rng.standard_normal((1, 2000))
    taps = np.sinc(np.arange(-2000, 2001) / 125) * np.kaiser(4001, 8.0) / 125

    resampled = Resampler(500, 256).push(noise)[:, DELAY_SAMPLES:]

    expected = resample_poly(noise, 64, 125, axis=1, window=taps)[:, :-DELAY_SAMPLES]
    np.testing.assert_allclose(resampled[:, 40:], expected[:, 40:], atol=1e-3)


@pytest.mark.parametrize("hz", [156, 246, 490])
def test_high_frequencies_do_not_fold_down(hz):
    assert np.abs(Resampler(1000, 256).push(tone(hz, 2, 1000)[None])[0, 50:]).max() < 2e-4


@pytest.mark.parametrize("rate", [250, 256, 1000])
def test_minimum_phase_resampling_lags_little_and_alike_from_every_rate(rate):
    for hz, lag in ((10, 2.0), (70, 2.2)):
        resampled = Resampler(rate, 250, minimum_phase=True).push(tone(hz, 4, rate)[np.newaxis])[
            0, 250:
        ]

        expected = tone(hz, 4, 250, phase=-2 * np.pi * hz * lag / 250)[250:]
        np.testing.assert_allclose(resampled, expected, atol=0.02)


@pytest.mark.parametrize(
    ("band", "kept"), [([8, 13], [4, 20]), ([0, 7], [10, 40]), ([30, 128], [4, 22])]
)
def test_a_stop_band_is_removed_whole(band, kept):
    pipeline = pipeline_of(stop_bands=[band], highpass=None, notch=[])
    sections = pipeline.sections(pipeline.samplings[0])

    def gains(freqs):
        return np.abs(sosfreqz(sections, np.array(freqs, dtype=float), fs=256)[1])

    assert gains(np.linspace(*band, 200)).max() < 1.1e-4
    assert gains(kept).min() > 0.95
