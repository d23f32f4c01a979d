import pytest
from scipy import signal

import cortiscope
from cortiscope.studies.bandwidth import bandwidth
from cortiscope.studies.simulate.signals import background
from tests.helpers import eeg, raw_of, tone


@pytest.mark.parametrize("slope", [0, 2, 4])
def test_a_brains_own_slope_is_no_cliff(rng, slope):
    noise = 20 * background(rng, (4, 20_000), 1000, slope) + 300 * tone(10, 20, 1000)

    assert bandwidth(cortiscope.read(raw_of(noise, sfreq=1000))) == 500


@pytest.mark.parametrize("corner", [40, 150])
def test_a_low_pass_is_found_in_spite_of_the_mains(rng, corner):
    filtered = signal.sosfilt(signal.butter(8, corner, fs=1000, output="sos"), eeg(rng, 20, 1000))

    found = bandwidth(cortiscope.read(raw_of(filtered + 5 * tone(250, 20, 1000), sfreq=1000)))

    assert corner <= found <= 1.3 * corner


def test_a_narrow_rhythm_beyond_a_cliff_is_kept(rng):
    filtered = signal.sosfilt(signal.butter(8, 30, fs=1000, output="sos"), eeg(rng, 20, 1000))

    assert bandwidth(cortiscope.read(raw_of(filtered + 3 * tone(75, 20, 1000), sfreq=1000))) > 75
