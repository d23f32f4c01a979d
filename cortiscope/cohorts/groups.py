"""Whether the groups of a study differ in what a detector or a predictor found.

Every person has one value of each measure in each of their groups, whatever the number of their
events and recordings. Conditions that the same people went through are compared within them.

Method: Groups of a study
-------------------------
This is how `detect --study` and `predict --study` compare groups. Each person gives one value of
each measure, however many events they have. For `detect` these are the density, frequency,
amplitude and duration, in all and in each stage, and on up to 32 scalp channels the density of
each.

- Groups of different people are compared by Welch's t, with p from shuffling the people. If half or
  more of the people are in both groups, these are compared with themselves, by flipping signs.
- `p_corrected` holds for all the tests together, by the step-down of the largest statistic.
  `effect` is Hedges' g. Intervals are 95%, and are not corrected.
- The tests are of means, so one extreme person
  [cannot cause a finding, but can hide one](../benchmarks.md#the-groups-of-a-study). The page
  draws a dot for each person.
- Covariates and litters are not allowed for. [`experiment=genotype`](../methods/group-studies.md)
  does that.
- Signal that is listed twice counts once. A person whose file is a copy of another's is in no test.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.labels import is_control
from cortiscope.io.wording import counted, number, p_phrase, printable
from decoders.statistics.groups import between_people, within_people
from features.errors import warn
from features.statistics import ALPHA

MAX_GROUPS = 8
TEST_COLUMNS = (
    *("measure", "unit", "stage", "channel", "group", "baseline", "paired", "people"),
    *("baseline_people", "mean", "baseline_mean", "difference", "low", "high", "effect"),
    *("effect_low", "effect_high", "p", "p_corrected"),
)


class Measure(NamedTuple):
    name: str
    unit: str = ""
    stage: str = ""
    channel: str = ""
    """Empty where the stages or channels are taken together."""

    @property
    def title(self) -> str:
        stage = f" in {self.stage}" if self.stage else ""
        channel = f" at {self.channel}" if self.channel else ""
        return printable(self.name + stage + channel)


@dataclass(frozen=True, eq=False)
class GroupComparison:
    values: pd.DataFrame
    """A row for each (`subject`, `group`), and a column for each of `measures`, by position."""
    measures: list[Measure]
    groups: list[str]
    """The baseline comes first. There are none if the study has none, or too many."""
    tests: pd.DataFrame
    """`TEST_COLUMNS`, from the lowest corrected p. Its index is the measure's position."""
    least_p: float
    """The lowest corrected p that so many people could give."""
    untested: frozenset[str] = frozenset()
    """The people who are shown, and take no part in the tests."""

    @property
    def people(self) -> int:
        return int(self.values.index.get_level_values("subject").nunique())

    @property
    def finding(self) -> str:
        """One sentence on the groups. It is empty if there are none to compare."""
        if len(self.groups) < 2:
            return ""
        if self.tests.empty:
            return (
                "The groups are not compared: that takes two people in each, and a measure in "
                "which they are not all alike."
            )
        best = self.tests.iloc[0]
        tests = counted(len(self.tests), "test")
        group, baseline = printable(best["group"]), printable(best["baseline"])
        title = self.measures[self.tests.index[0]].title
        means = f"{number(best['mean'])} against {number(best['baseline_mean'], best['unit'])}"
        people = f"{best['people']} and {best['baseline_people']} people"
        people = f"the same {best['people']} people" if best["paired"] else people
        p = f"corrected {p_phrase(best['p_corrected'])}"
        if best["p_corrected"] < ALPHA:
            effect, low, high = best[["effect", "effect_low", "effect_high"]]
            size = ""
            if np.isfinite(effect):
                size = f"Hedges' g {effect:z.1f}, 95% interval {low:z.1f} to {high:z.1f}; "
            passed = int((self.tests["p_corrected"] < ALPHA).sum())
            among = (
                f"the clearest of {passed} differences in {tests}" if passed > 1 else f"of {tests}"
            )
            return (
                f"The {title} is {'higher' if best['difference'] > 0 else 'lower'} in {group} than "
                f"in {baseline}: {means} in {people} ({size}{p}, {among})."
            )
        nearest = f"the {title}, with {means} in {group} and {baseline}"
        if self.least_p >= ALPHA:
            return (
                f"With {people}, there are too few to show any difference; the closest to "
                f"significance is {nearest}."
            )
        return (
            f"No difference between the groups is shown in {tests}; the closest to "
            f"significance is {nearest} ({p})."
        )


def compare_groups(
    values: pd.DataFrame,
    measures: Sequence[Measure],
    baseline: str | None = None,
    untested: frozenset[str] = frozenset(),
) -> GroupComparison:
    """Test every pair of groups, or each against a `baseline`, under one correction.

    `values` has a row for each (`subject`, `group`), and a column for each measure. A person with
    an empty group is in no test. Two groups are paired if half or more of their people are in both.
    """
    values = values.set_axis(range(len(measures)), axis=1).astype(float)
    names = [name for name in values.index.unique("group") if name]
    if len(names) > MAX_GROUPS:
        warn(f"There are {len(names)} groups, and at most {MAX_GROUPS} are compared. Use --by.")
        names = []
    groups = sorted(names, key=lambda name: (name != baseline, not is_control(name)))
    pairs = [pair for pair in combinations(groups, 2) if baseline in (None, pair[0])]
    kept = values[~values.index.get_level_values("subject").isin(untested)]
    compared = [_compare(kept, measures, group, reference) for reference, group in pairs]
    compared = [(tests, least_p) for tests, least_p in compared if len(tests)]
    tests = pd.DataFrame(columns=TEST_COLUMNS)
    least_p = 1.0
    if compared:  # Bonferroni's correction holds over the pairs of groups.
        tests = pd.concat([tests for tests, _ in compared])
        tests["p_corrected"] = np.minimum(tests["p_corrected"] * len(compared), 1)
        order = np.lexsort((-tests["effect"].abs().fillna(np.inf), tests["p_corrected"]))
        tests = tests.iloc[order]
        least_p = min(least for _, least in compared) * len(compared)
    return GroupComparison(values, list(measures), groups, tests, least_p, untested)


def _compare(
    values: pd.DataFrame, measures: Sequence[Measure], group: str, baseline: str
) -> tuple[pd.DataFrame, float]:
    of_rows = values.index.get_level_values("group")
    first, second = (values[of_rows == name].droplevel("group") for name in (group, baseline))
    both = first.index.intersection(second.index)
    everyone = first.index.union(second.index)
    if paired := 2 * len(both) >= len(everyone):
        first, second = first.loc[both], second.loc[both]
        first, second = first.where(second.notna()), second.where(first.notna())
    else:
        first, second = first.drop(both), second.drop(both)
    if left_out := len(everyone) - len(first.index.union(second.index)):
        design = ("within", "in only one") if paired else ("between", "in both")
        warn(
            f"{group} and {baseline} are compared {design[0]} people, which leaves out the "
            f"{left_out} who are {design[1]}."
        )
    if min(len(first), len(second)) < 2:
        return pd.DataFrame(), 1.0
    a, b = first.to_numpy(), second.to_numpy()
    found = within_people(a - b) if paired else between_people(a, b)
    difference, margin, effect, reach = found[:4]
    columns = (
        *zip(*measures, strict=True),
        *(group, baseline, paired, first.count(), second.count(), first.mean(), second.mean()),
        *(difference, difference - margin, difference + margin),
        *(effect, effect - reach, effect + reach, found.p, found.corrected),
    )
    tests = pd.DataFrame(dict(zip(TEST_COLUMNS, columns, strict=True)))
    return tests[np.isfinite(found.corrected)], found.least_p
