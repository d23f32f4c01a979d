from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly, square

import cortiscope
from cortiscope.io.samples import from_array
from cortiscope.studies.copies import MIN_MATCHES, recording_fingerprint
from cortiscope.studies.subjects import name_key
from tests.helpers import NAMES, eeg, tone


def hashes_of(signal, sfreq=256):
    names = NAMES[: len(signal)]
    return recording_fingerprint(from_array("simulated", signal, sfreq, names), names).hashes


def shared(first, second):
    return len(np.intersect1d(first, second))


@given(
    seed=st.integers(0, 999),
    channels=st.integers(1, 4),
    first=st.integers(0, 20 * 256),
    gain=st.sampled_from([1, -1, 1e-6, 1e3]),
    offset=st.floats(-1e4, 1e4),
)
def test_ten_seconds_are_known_in_any_unit_and_after_rounding(seed, channels, first, gain, offset):
    signal = eeg(np.random.default_rng(seed), 30, channels=channels)

    crop = gain * np.round(signal[:, first : first + 10 * 256] + offset, 2)

    assert shared(hashes_of(signal), hashes_of(crop)) >= MIN_MATCHES


def test_a_copy_is_known_at_another_rate_and_against_another_reference(rng):
    signal = eeg(rng, 30)
    original = hashes_of(signal)

    assert shared(original, hashes_of(resample_poly(signal, 2, 1, axis=1), 512)) > 20
    assert shared(original, hashes_of(signal - signal.mean(axis=0))) > 20


def test_a_minute_of_a_long_recording_is_known(rng):
    signal = eeg(rng, 3 * 3600, sfreq=64)

    hashes = hashes_of(signal, 64)

    assert len(hashes) == 8192
    assert shared(hashes, hashes_of(signal[:, 500_000 : 500_000 + 60 * 64], 64)) > 20


@pytest.mark.parametrize(
    "common",
    [
        300 * tone(10, 120),
        300 * tone(3, 120),
        2000 * tone(50, 120),
        500 * square(2 * np.pi * np.arange(120 * 256) / 256),
        np.repeat(np.random.default_rng(1).normal(0, 300, 240), 128),
    ],
    ids=["flicker", "stimulation", "mains", "calibration", "steps"],
)
def test_what_different_people_have_in_common_makes_no_copy(rng, common):
    people = [eeg(rng, 120) + common for _ in range(4)]
    for signal in people:
        signal[0] = common

    hashes = [hashes_of(signal) for signal in people]

    assert all(shared(*pair) == 0 for pair in combinations(hashes, 2))


@pytest.mark.filterwarnings("ignore::cortiscope.InputWarning")
def test_no_two_real_recordings_share_a_hash(data):
    paths = [
        path for name in ("adhd", "ssvep", "anaesthesia") for path in (data / name).glob("*.edf")
    ]
    recordings = [cortiscope.read(path) for path in paths]

    hashes = np.concatenate(
        [
            recording_fingerprint(recording, recording.channel_names).hashes
            for recording in recordings
        ]
    )

    assert len(np.unique(hashes)) == len(hashes) > 100_000


@pytest.mark.parametrize(
    "names",
    [
        ["Rat3", "Rat_3", "Rat03", "rat 3", "RAT-003", "Rat#3"],
        ["1", "01", "1.0", "sub-01", "Subject 1"],
        ["Zoë Müller", "zoe_muller", "ZoeMuller"],
        ["L1_12", "l01-12", "L1.12"],
    ],
)
def test_spellings_of_one_name(names):
    assert len(set(map(name_key, names))) == 1


def test_plainly_different_names():
    names = [
        "L1_12",
        "L11_2",
        "L112",
        "Rat3",
        "Rat30",
        "Rat3a",
        "Mouse3",
        "3",
        "A+",
        "A",
        "कि",
        "का",
    ]

    assert len(set(map(name_key, names))) == len(names)
