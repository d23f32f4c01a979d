from dataclasses import fields

import numpy as np
import pytest

from cortiscope.io.layouts import sensors_of
from cortiscope.io.recording import Channel
from decoders.explain.flags import branch_flags
from decoders.explain.patterns import Patterns

SPARSE = ["Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2"]
FULL = [*SPARSE, "F7", "F3", "Fz", "F4", "F8", "T7", "Cz", "T8", "P3", "Pz", "P4"]
GRID = [f"G{number}" for number in range(1, 17)]


def kinds(names, gains, *bands):
    """Return the flags of a source that has a branch for each band."""
    freqs = np.arange(129.0)
    passed = np.array([(low <= freqs) & (freqs <= high) for low, high in bands], dtype=float)
    patterns = Patterns(
        **dict.fromkeys(field.name for field in fields(Patterns))
        | {
            "freqs": freqs,
            "channel_sd": np.ones(len(names)),
            "spatial": np.array([[gains.get(name, 0.02) for name in names]] * len(bands)),
            "spectral": passed,
            "spectral_weights": passed,
        }
    )
    channels = [Channel(name, "ecog" if names is GRID else "eeg", "µV") for name in names]
    flags = branch_flags(patterns, 0, sensors_of(channels, names), range(len(bands)))
    return [flag.kind for flag in flags]


@pytest.mark.parametrize(
    ("names", "gains", "bands", "expected"),
    [
        (SPARSE, {"C3": 1}, [(9, 12), (18, 26)], []),
        (FULL, {"C3": 1}, [(9, 12)], ["bad channel"]),
        (FULL, {"O1": 1, "O2": 1, "Pz": 0.5}, [(62, 80)], []),
        (FULL, {"T7": 1, "T8": 1}, [(9, 12)], []),
        (FULL, {"T7": 1, "T8": 1}, [(18, 26)], ["muscle"]),
        (FULL, dict.fromkeys(FULL, 1), [(18, 26)], []),
        (FULL, {"Fp1": 1, "Fp2": 1}, [(1, 5)], ["eyes"]),
        (FULL, {"Fp1": 1, "Fp2": 1}, [(9, 12)], []),
        (FULL, {"Fz": 1, "F3": 0.7, "F4": 0.7}, [(4, 7)], []),
        (GRID, {"G5": 1, "G6": 1}, [(99, 101)], ["mains"]),
        (GRID, {"G5": 1, "G6": 1}, [(45, 55)], []),
        (GRID, {"G5": 1}, [(70, 120), (35, 70)], []),
        (GRID, {"G5": 1}, [(70, 120), (4, 12)], ["bad channel"]),
        (GRID, dict.fromkeys(GRID, 1), [(70, 120)], ["muscle"]),
    ],
)
def test_the_rules_depend_on_the_montage(names, gains, bands, expected):
    assert kinds(names, gains, *bands) == expected
