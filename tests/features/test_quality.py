"""Decoders and detectors agree on which simulated signal is faulty."""

import numpy as np
import pytest

from features import PeakDetector, detect_cyclic_oscillations, detect_peak_oscillations, quality
from features.errors import InputWarning
from tests.helpers import eeg

UNITS = ["µV"] * 4


def faulty_rows(x, sfreq):
    """Return the rows at fault in the window `x`, and those at fault in any of its blocks."""
    in_blocks = quality.block_faults(x, sfreq, quality.silent_blocks(x, sfreq))[0].min(axis=1)
    verdicts = quality.channel_faults(x, sfreq, UNITS), in_blocks
    return [np.flatnonzero(verdict != quality.VALID).tolist() for verdict in verdicts]


@pytest.mark.parametrize("sfreq", [128, 256, 1000])
@pytest.mark.parametrize("onset", np.linspace(1, 1.25, 9))
def test_a_value_that_is_stuck_for_117_ms_is_a_fault(rng, sfreq, onset):
    x = eeg(rng, 4, sfreq)
    first = round(onset * sfreq)
    x[2, first : first + round(0.117 * sfreq)] = x[2, first]

    assert faulty_rows(x, sfreq) == [[2], [2]]


def test_a_brief_hold_is_no_fault(rng):
    x = eeg(rng, 4)
    x[2, 300:308] = x[2, 300]

    assert faulty_rows(x, 256) == [[], []]


@pytest.mark.parametrize(("samples", "faulty"), [(10, []), (64, [1])])
def test_a_coarse_signal_may_repeat_itself_by_chance_but_not_for_long(rng, samples, faulty):
    x = np.round(rng.normal(0, 0.8, (4, 512)))
    x[1, 129 : 129 + samples] = 0

    assert faulty_rows(x, 128) == [faulty, faulty]


def test_a_channel_that_is_all_but_silent_is_a_fault_unless_it_has_another_unit(rng):
    x = eeg(rng, 4) * [[1], [1e-4], [1], [0.05]]
    units = ["µV", "mV", "µV", "µV"]

    assert faulty_rows(x, 256) == [[1], [1]]
    assert (quality.channel_faults(x, 256, units) == quality.VALID).all()
    assert (quality.silent_blocks(x, 256, units) == quality.VALID).all()


@pytest.mark.parametrize(
    "detect",
    [
        detect_cyclic_oscillations,
        detect_peak_oscillations,
        lambda x, sfreq: PeakDetector(sfreq).process(x),
    ],
)
def test_no_detector_searches_a_channel_that_is_all_but_silent(rng, detect):
    x = eeg(rng, 8, 1000) * [[1], [1], [1], [1e-3]]

    with pytest.warns(InputWarning, match="flat: channel 3 throughout"):
        events = detect(x, 1000)

    assert 3 not in set(events["channel"])
