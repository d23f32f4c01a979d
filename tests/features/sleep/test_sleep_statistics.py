"""Hypnograms and their statistics, against values that were worked out by hand."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import cohen_kappa_score

from features.sleep.hypnogram import Hypnogram
from features.sleep.spectrogram import night_spectrogram
from features.sleep.statistics import agreement, sleep_statistics

NIGHTS = st.lists(st.sampled_from(["W", "N1", "N2", "N3", "REM", ""]), min_size=1, max_size=40)


def by_minute(text):
    return Hypnogram.from_epochs([stage.strip("?") for stage in text.split()], 60)


def test_a_night_by_hand():
    night = by_minute("W W N1 N2 N2 W W N2 N3 N3 N2 REM REM W REM W W W W W")

    assert sleep_statistics(night) == {
        "time_in_bed_min": 20,
        "total_sleep_time_min": 10,
        "sleep_period_min": 13,
        "sleep_efficiency_percent": 50,
        "sleep_onset_latency_min": 2,
        "wake_after_sleep_onset_min": 3,
        "awakenings": 2,
        "final_wake_min": 5,
        "unscored_min": 0,
        "unscored_at_ends_min": 0,
        "W_min": 10,
        **{"N1_min": 1, "N1_percent": 10, "N1_latency_min": 0},
        **{"N2_min": 4, "N2_percent": 40, "N2_latency_min": 1},
        **{"N3_min": 2, "N3_percent": 20, "N3_latency_min": 6},
        **{"REM_min": 3, "REM_percent": 30, "REM_latency_min": 9},
    }


def test_unscored_time_is_neither_wake_nor_sleep():
    values = sleep_statistics(by_minute("? ? W N2 ? N2 W ? W N2 ?"))

    assert values["time_in_bed_min"] == 8
    assert (values["unscored_min"], values["unscored_at_ends_min"]) == (2, 3)
    assert (values["total_sleep_time_min"], values["sleep_efficiency_percent"]) == (3, 50)
    assert (values["wake_after_sleep_onset_min"], values["awakenings"]) == (2, 1)
    assert values["sleep_onset_latency_min"] == 1


def test_what_did_not_happen_is_undefined():
    awake = sleep_statistics(by_minute("W W"), ["W", "NREM", "REM"])
    blind_to_wake = sleep_statistics(by_minute("N2 REM"), ["N2", "REM"])

    assert (awake["total_sleep_time_min"], awake["REM_min"]) == (0, 0)
    undefined = ("sleep_onset_latency_min", "awakenings", "REM_latency_min", "NREM_percent")
    assert all(math.isnan(awake[key]) for key in undefined)
    assert math.isnan(blind_to_wake["sleep_efficiency_percent"])
    assert math.isnan(sleep_statistics(by_minute("? ?"))["total_sleep_time_min"])


@given(NIGHTS)
def test_the_parts_add_up_however_coarse_the_stages(stages):
    night = Hypnogram.from_epochs(stages)
    values = sleep_statistics(night)

    assert sum(night.minutes().values()) == pytest.approx(len(stages) / 2)
    assert values["time_in_bed_min"] + values["unscored_at_ends_min"] == len(stages) / 2
    if night.present:
        parts = ("total_sleep_time_min", "W_min", "unscored_min")
        assert sum(values[key] for key in parts) == values["time_in_bed_min"]
    for coarse in (["W", "light", "N3", "REM"], ["W", "NREM", "REM"], ["W", "sleep"]):
        assert set(night.coarsened(coarse).present) <= set(coarse)
        joined = sleep_statistics(night.coarsened(coarse))
        for key in list(values)[:10]:
            assert joined[key] == pytest.approx(values[key], nan_ok=True)


def test_overlapping_windows_count_each_moment_once():
    stages = ["W"] * 4 + ["N2"] * 6 + ["REM"]

    night = Hypnogram.from_windows([*range(0, 100, 10), 300], 30, stages)

    assert night.edges.tolist() == [0, 50, 120, 300, 330]
    assert night.at([-1, 49.9, 50, 200, 329, 330]).tolist() == ["", "W", "N2", "", "REM", ""]
    assert night.between(20, 80).minutes() == pytest.approx({"W": 0.5, "N2": 0.5, "": 0})


def test_rounded_epochs_meet_and_contradictions_are_unscored():
    night = Hypnogram.from_events([(30.01, 30, "N2"), (0, 29.99, "W"), (50, 40, "REM")])

    assert night.stages.tolist() == ["W", "N2", "", "REM"]
    assert night.edges == pytest.approx([0, 30, 50, 60, 90], abs=0.02)


def test_kappa_is_that_of_the_epochs_that_both_staged(rng):
    first = rng.choice(["W", "N2", "REM", ""], 200)
    second = np.where(rng.random(200) < 0.6, first, rng.choice(["W", "N1", "N2", ""], 200))
    both = (first != "") & (second != "")

    values = agreement(Hypnogram.from_epochs(first), Hypnogram.from_epochs(second))

    assert values["kappa"] == pytest.approx(cohen_kappa_score(first[both], second[both]))
    assert values["compared_min"] == both.sum() / 2
    assert math.isnan(agreement(by_minute("W ?"), by_minute("? W"))["kappa"])


def test_the_spectrogram_of_a_week_reads_little_at_a_time():
    lengths = []

    def read(start, stop):
        lengths.append(stop - start)
        times = np.arange(round(start * 32), round(stop * 32)) / 32
        return np.sin(2 * np.pi * (13 if start < 3e5 else 2) * times) * (np.nan if not start else 1)

    _, freqs, decibels = night_spectrogram(read, 32, 0, 7 * 86400)

    assert max(lengths) <= 120
    assert len(decibels) == 960
    assert np.isnan(decibels[0]).all()
    assert freqs[np.nanargmax(decibels[[1, -1]], axis=1)].tolist() == [13, 2]
