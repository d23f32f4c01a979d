import numpy as np
import pytest

from cortiscope.studies.simulate.signals import background, band_noise, blinks, rhythm
from features.errors import InputError
from features.rhythm import spatial

SFREQ = 128
SAMPLES = 128 * 60
BAND = (8, 12)
PATTERN = np.array([0.2, -1.0, 0.6, 0.0, 0.3, -0.1])
VALID = np.ones(SAMPLES, dtype=bool)


def mixed(rng, source):
    noise = rng.standard_normal((6, 4)) @ background(rng, (4, SAMPLES), SFREQ, 1.0)
    return 5 * noise + 0.3 * rng.standard_normal(noise.shape) + np.outer(PATTERN, source)


def test_a_band_holds_the_variance_of_its_tone_whatever_lies_in_bad_stretches():
    x = 2 * np.sin(2 * np.pi * 10 * np.arange(SAMPLES) / SFREQ)[np.newaxis]
    x[0, 1000:1100] = np.nan

    assert spatial.band_covariance(x, np.isfinite(x[0]), SFREQ, BAND) == pytest.approx(2)
    with pytest.raises(InputError, match="too few valid stretches"):
        spatial.band_covariance(x, np.arange(SAMPLES) % 100 > 0, SFREQ, BAND)


def test_ssd_gives_the_rhythm_as_it_is_on_its_strongest_channel(rng):
    source = 3 * rhythm(rng, SAMPLES, SFREQ, 10, 0.5)
    x = mixed(rng, source)

    weights = spatial.ssd_weights(x, VALID, SFREQ, BAND)

    assert abs(np.corrcoef(x[1], source)[0, 1]) < 0.7
    assert np.corrcoef(weights @ x, -source)[0, 1] > 0.95
    assert weights @ PATTERN == pytest.approx(-1, abs=0.15)


@pytest.mark.parametrize("rival", [(5, 10), (10, 15)])
def test_ssd_passes_over_a_stronger_source_that_spills_out_on_either_side(rng, rival):
    x = np.array([band_noise(rng, SAMPLES, SFREQ, band) for band in ((9, 11), rival)]) * [[1], [5]]
    x += 0.5 * rng.standard_normal(x.shape)

    assert spatial.ssd_weights(x, VALID, SFREQ, BAND) == pytest.approx([1, 0], abs=0.1)


def test_csp_finds_the_rhythm_that_differs_beside_a_stronger_one_that_does_not(rng):
    first = np.arange(SAMPLES) < SAMPLES / 2
    source = np.where(first, 4, 1) * rhythm(rng, SAMPLES, SFREQ, 10, 0.5)
    x = mixed(rng, source) + np.outer(np.ones(6), 10 * rhythm(rng, SAMPLES, SFREQ, 10, 0.5))

    weights = spatial.csp_weights(x, first, ~first, SFREQ, BAND)

    assert np.corrcoef(weights @ x, -source)[0, 1] > 0.85


def test_the_leakage_of_blinks_is_found_despite_alpha_that_the_channels_share(rng):
    blink, alpha = 150 * blinks(rng, SAMPLES, SFREQ, 20), 30 * rhythm(rng, SAMPLES, SFREQ, 10, 0.5)
    x = np.outer([1, 0.4, 0.1], blink) + alpha + 3 * rng.standard_normal((3, SAMPLES))

    leakage = spatial.eye_leakage(x[1:], x[:1], VALID, SFREQ)

    assert leakage[:, 0] == pytest.approx([0.4, 0.1], abs=0.02)
