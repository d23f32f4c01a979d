import numpy as np
from scipy.signal import periodogram

from features.bandpower import BANDS, BandPower


def test_band_power_is_scipys_but_for_a_constant(rng):
    x = rng.standard_normal((3, 2, 1024)).cumsum(axis=-1)
    freqs, power = periodogram(x, 256, ("tukey", 0.25))
    sums = [power[..., (freqs >= lo) & (freqs < hi)].sum(-1) for lo, hi in list(BANDS.values())[:5]]

    difference = BandPower(256, 45)(x) - np.log(np.stack(sums, axis=-1))

    assert np.ptp(difference) < 0.02
