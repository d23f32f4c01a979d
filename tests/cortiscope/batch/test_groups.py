"""The comparison of a study's groups, and of its patients' onset zones, on planted numbers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cortiscope.cohorts.densities import compared_values, people_table
from cortiscope.cohorts.groups import Measure, compare_groups
from cortiscope.cohorts.onset_zones import across_patients
from cortiscope.reports.studies.page import _difference
from decoders.statistics import groups
from features.errors import InputWarning


def compared(values, subjects, labels, **options):
    index = pd.MultiIndex.from_arrays([[*map(str, subjects)], labels], names=["subject", "group"])
    frame = pd.DataFrame(values, index)
    return compare_groups(frame, [Measure(f"measure {n}") for n in frame], **options)


def totals_of(*rows):
    columns = ["subject", "group", "channel", "stage", "quantity", "total", "weight"]
    return pd.DataFrame(rows, columns=columns).assign(recording=range(len(rows)))


def test_groups_of_people_agree_with_welch(rng):
    values = rng.normal(size=(20, 5))
    values[:10, 3] += 3

    result = compared(values, range(20), ["patient"] * 10 + ["control"] * 10)

    best, welch = (
        result.tests.iloc[0],
        stats.ttest_ind(values[:10, 3], values[10:, 3], equal_var=False),
    )
    assert result.finding.startswith("The measure 3 is higher in patient than in control")
    assert (best["low"], best["high"]) == pytest.approx(welch.confidence_interval())
    assert (result.tests["p_corrected"] < 0.05).sum() == 1


def test_conditions_of_the_same_people_are_paired(rng):
    before = rng.normal(0, 20, (11, 2))
    after = before[:10] + rng.normal([1, 0], 0.3, (10, 2))

    with pytest.warns(InputWarning, match="leaves out the 1"):
        result = compared(
            np.vstack([after, before]), [*range(10), *range(11)], ["drug"] * 10 + ["placebo"] * 11
        )

    best, paired = result.tests.iloc[0], stats.ttest_rel(after[:, 0], before[:10, 0])
    assert "higher in drug than in placebo" in result.finding
    assert "the same 10 people" in result.finding
    assert (best["low"], best["high"]) == pytest.approx(paired.confidence_interval())
    assert best["effect"] == pytest.approx(paired.statistic / 10**0.5 * (1 - 3 / 35))


def test_one_person_with_many_events_makes_no_difference(rng):
    counts = rng.poisson(30, 16)
    counts[0] = 5000
    labels = ["patient"] * 8 + ["control"] * 8
    rows = [(f"P{n}", labels[n], "Cz", "N2", "density", counts[n], 10) for n in range(16)]

    result = compare_groups(*compared_values(totals_of(*rows), "spindle", "µV", True))

    assert stats.binomtest(counts[:8].sum(), counts.sum()).pvalue < 1e-100
    assert result.finding.startswith("No difference")


def test_many_paired_measures_are_flagged_one_time_in_twenty(rng):
    studies = [groups.within_people(rng.normal(size=(8, 6))) for _ in range(60)]

    assert sum(study.p.min() < 0.05 for study in studies) > 9
    assert sum(study.corrected.min() < 0.05 for study in studies) <= 6


def test_every_pair_of_three_groups_is_tested_under_one_correction(rng):
    values, labels = (
        rng.normal(size=(18, 1)) + np.repeat([0, -4, 4], 6)[:, None],
        np.repeat([*"abc"], 6),
    )

    every, against_b = (compared(values, range(18), labels, baseline=name) for name in (None, "b"))

    assert len(every.tests) == 3
    assert (every.tests["p_corrected"] >= 3 * every.tests["p"]).all()
    assert against_b.tests["baseline"].tolist() == ["b", "b"]


def test_a_channel_that_one_group_lacks_makes_no_difference():
    rows = [(f"P{n}", "ab"[n % 2], "Cz", "all", "density", 10 + n // 2, 1) for n in range(12)]
    rows += [(f"P{n}", "a", "Pz", "all", "density", 90, 1) for n in range(0, 12, 2)]

    result = compare_groups(*compared_values(totals_of(*rows), "spindle", "µV", False))

    assert result.tests["difference"].tolist() == pytest.approx([0])


def test_no_person_is_dropped_in_silence_for_having_another_channel():
    def people(groups):
        channels = ["C3", *["Cz"] * 5]
        rows = [(f"P{n}", groups[n % 2], channels[n], "all", "density", n, 1) for n in range(6)]
        return len(compared_values(totals_of(*rows), "spindle", "µV", False)[0])

    assert people(["", ""]) == 6
    with pytest.warns(InputWarning, match="compared on Cz, which leaves out P0"):
        assert people("ab") == 5


def test_one_phase_shows_no_locking():
    place = "P", "", "Cz", "N2"
    rows = [(*place, name, 1, 1) for name in ("density", "cos phase")]

    table = people_table(totals_of(*rows, (*place, "sin phase", 0, 1)))

    assert table["phase"].item() == 0
    assert table["phase_locking"].isna().all()


@given(st.floats(0, 359), st.floats(1, 80))
@settings(max_examples=10, deadline=None, derandomize=True)
def test_phases_are_pooled_on_the_circle(middle, spread):
    place, angles = ("P", "", "Cz", "N2"), np.radians([middle - spread, middle + spread])
    rows = [
        (*place, f"{f.__name__} phase", f(angle), 1) for angle in angles for f in (np.cos, np.sin)
    ]

    (row,) = people_table(totals_of((*place, "density", 2, 1), *rows)).to_dict("records")

    assert np.cos(np.radians(row["phase"] - middle)) == pytest.approx(1)
    assert row["phase_locking"] == pytest.approx(np.cos(np.radians(spread)))


def patient(rng, busy, inside, ratios, peak=0):
    zone = np.arange(20) < inside
    counts = {name: rng.poisson(busy * np.where(zone, ratio, 1)) for name, ratio in ratios.items()}
    shares = [np.roll(stats.binom.pmf(range(36), 35, 0.5), shift) for shift in (peak, 0)]
    phases = [rng.multinomial(busy, of_side) for of_side in shares]
    tallies = {"phase": {"on slow": phases}}
    return {
        "channels": range(20),
        "inside": zone,
        "minutes": [10] * 20,
        "counts": counts,
        "tallies": tallies,
    }


def test_the_patents_statistics_find_what_is_planted(rng):
    ratios = {"ripple on spike": 4, "ripple on oscillation": 1}
    patients = [(f"P{n}", "", patient(rng, 20 * (n + 1), 4, ratios, peak=9)) for n in range(8)]

    zones = across_patients(patients)

    marker, plain = zones.rates.to_dict("records")
    assert marker["ratio_low"] < 4 < marker["ratio_high"] < 4.5
    assert marker["preference"] == pytest.approx(3 / 5, abs=0.02)
    assert marker["p_corrected"] < 0.05 < plain["p_corrected"]
    channels = zones.channels.query("marker == 'ripple on spike'")
    u = stats.mannwhitneyu(*(channels["count"][channels["inside"] == side] for side in (1, 0)))
    assert marker["auroc"] == pytest.approx(u.statistic / (32 * 128))
    assert zones.tests.set_index("test")["p_corrected"].lt(0.05).to_dict() == {
        "paired t": True,
        "phase": True,
    }


def test_one_busy_patient_with_a_large_zone_makes_no_marker(rng):
    quiet = [(f"P{n}", "", patient(rng, 20, 2, {"ripples": 1})) for n in range(7)]

    zones = across_patients([*quiet, ("busy", "", patient(rng, 5000, 16, {"ripples": 1}, peak=9))])

    assert zones.rates["ratio"][0] == pytest.approx(1, abs=0.05)
    assert zones.table["p_corrected"].min() > 0.05


def test_the_spectral_distance_is_that_of_the_best_quadrant():
    differences = np.zeros((8, 4, 4))
    differences[:, 3, 0], differences[:, 0, 3] = 0.4, -0.4

    assert groups.spectral_distance(differences) == pytest.approx((0.4, 2 / 256))


def test_equal_means_are_shown_to_differ_by_nothing():
    test = {"mean": 0.1 + 0.2, "baseline_mean": 0.3, "low": -0.5, "high": 0.5}

    assert _difference(pd.Series(test | {"difference": 5.6e-17})) == "0 (-0.5 to 0.5)"
    assert _difference(pd.Series(test | {"mean": 0.4, "difference": 0.1})).startswith("0.1 ")
