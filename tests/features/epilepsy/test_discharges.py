import numpy as np
import pytest

from cortiscope.studies.simulate.signals import background
from features.epilepsy.discharges import discharges_near

SFREQ = 2000
CENTRES = np.arange(1, 20, 2) * SFREQ
T = np.arange(20 * SFREQ) / SFREQ % 2 - 1


@pytest.mark.parametrize("slope", [1, 2])
@pytest.mark.parametrize("sigma", [0.0025, 0.006, 0.02])
def test_a_bare_spike_is_found_within_200_ms_only(rng, slope, sigma):
    x = 1e-6 * (background(rng, (1, len(T)), SFREQ, slope)[0] - 9 * np.exp(-0.5 * (T / sigma) ** 2))

    assert discharges_near(x, SFREQ, CENTRES + 300).all()
    assert not discharges_near(x, SFREQ, CENTRES + 900).any()


@pytest.mark.parametrize("hz", [6, 10, 40, 90, 150])
def test_a_burst_of_oscillation_is_no_discharge(rng, hz):
    burst = 5 * np.cos(2 * np.pi * hz * T) * np.exp(-0.5 * (T * hz / 1.5) ** 2)

    assert not discharges_near(
        background(rng, (1, len(T)), SFREQ, 1)[0] + burst, SFREQ, CENTRES
    ).any()


def test_a_flat_or_brief_signal_has_none():
    assert not discharges_near(np.zeros(100), SFREQ, np.array([0, 50, 99])).any()
