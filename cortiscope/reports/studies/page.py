"""The page on a whole study: how its groups differ, each person's values, and what was left out."""

import math
from collections.abc import Iterator

import pandas as pd

from cortiscope.cohorts.groups import GroupComparison
from cortiscope.cohorts.study_results import StudyResults, people
from cortiscope.io.wording import UNDEFINED, capitalised, counted, listed, number, p_value, score
from cortiscope.reports.parts.page import Fact, Section, configuration, render
from cortiscope.reports.studies import figures
from features.statistics import ALPHA

_MAX_PANELS = 6
_MAX_EFFECTS = 16
_MAX_ROWS = 500
_MAX_COLUMNS = 6


def study_page(study: StudyResults) -> str:
    pooled, comparison = study.pooled, study.pooled.comparison
    caveat = ", ".join(badge for badge in pooled.badges if "simulated" in badge)
    sections = [*_left_out(study), *_group_sections(comparison, caveat)]
    if pooled.zones:
        from cortiscope.reports.studies.onset_zones import zone_sections

        sections += zone_sections(pooled.zones)
    if pooled.scores is not None:
        text = "Each person's recordings are pooled. The table is in marks.csv."
        sections.append(
            _table("Does the detector find what the expert marked?", text, pooled.scores)
        )
    sections += [*_people_sections(study), _recordings(study), configuration(study.settings)]
    facts = {Fact.METHOD: pooled.method}
    if len(comparison.tests):
        facts[Fact.VALIDATION] = _design(comparison)
    return render(study.title, study.finding, pooled.badges, study.notes, sections, facts)


def _design(comparison: GroupComparison) -> str:
    ways = (
        "Conditions of the same people are compared within each of them"
        if paired
        else "Groups of different people are compared by shuffling the people"
        for paired in sorted(set(comparison.tests["paired"]))
    )
    return (
        f"The person is the unit. {'. '.join(ways)}. Each p is corrected for all "
        f"{counted(len(comparison.tests), 'test')}; the 95% intervals are not. Age, sex and other "
        "differences between the groups are not allowed for."
    )


def _left_out(study: StudyResults) -> Iterator[Section]:
    if failed := study.failed:
        rows = [[result.row.path or result.row.place, result.cause] for result in failed]
        text = "Correct these and run the same command again, which works only on what is missing."
        yield Section("Which recordings are left out?", text, [], ["Recording", "Cause"], rows)


def _shown(comparison: GroupComparison, most: int) -> list[int]:
    """Return the measures to show: the first, those that differ, and then the rest in order."""
    tests = comparison.tests
    leading = [*tests.index[:1], *tests.index[tests["p_corrected"] < ALPHA]]
    known = comparison.values.columns[comparison.values.notna().any()]
    return [*dict.fromkeys([*known[:1], *leading[: most // 2], *known])][:most]


def _group_sections(comparison: GroupComparison, caveat: str) -> Iterator[Section]:
    tests, values = comparison.tests, comparison.values
    if not (shown := _shown(comparison, _MAX_PANELS)):
        return
    text = "A dot is a person, and a bar is the mean."
    if values.index.get_level_values("subject").has_duplicates and comparison.groups:
        text += " A line joins one person's dots."
    if comparison.untested:
        text += f" Hollow dots are in no test or mean: {listed(sorted(comparison.untested), 12)}."
    picture = figures.people_by_group(comparison, shown, caveat)
    if tests.empty:
        rows = [
            [_heading(comparison, index), str(column.count())]
            + [number(value) for value in column.quantile([0.5, 0.25, 0.75, 0, 1])]
            for index, column in values.items()
        ]
        header = ["Measure", "People", "Median", "Lower quartile", "Upper quartile"]
        header += ["Least", "Most"]
        if comparison.untested:
            text += " The table counts everyone."
        yield Section("How do the people differ?", text, [picture], header, rows[:_MAX_ROWS])
        return
    yield Section("Do the groups differ?", text, [picture])
    titles = [comparison.measures[index].title for index in tests.index]
    if len(comparison.groups) > 2:
        pairs = zip(titles, tests["group"], tests["baseline"], strict=True)
        titles = [f"{title}, {group} less {baseline}" for title, group, baseline in pairs]
    text = (
        "Hedges' g is a difference in SDs of the people, or for paired conditions, of their "
        f"changes. Orange squares have a corrected p under {ALPHA}."
    )
    if len(tests) > _MAX_EFFECTS:
        text += (
            f" Shown are the {_MAX_EFFECTS} clearest of {len(tests)}, whose sizes are "
            "overestimated by that selection."
        )
    effects = figures.effect_sizes(tests[:_MAX_EFFECTS], titles[:_MAX_EFFECTS], caveat)
    yield Section("How large are the differences?", text, [effects])
    rows = [
        [
            _heading(comparison, index),
            f"{test['group']}: {number(test['mean'])} ({test['people']})",
            f"{test['baseline']}: {number(test['baseline_mean'])} ({test['baseline_people']})",
            _difference(test),
            score(test["effect"], (test["effect_low"], test["effect_high"]), "z.1f"),
            p_value(test["p_corrected"]),
        ]
        for index, test in tests[:_MAX_ROWS].iterrows()
    ]
    header = ["Measure", "Mean (people)", "Against", "Difference", "Hedges' g", "Corrected p"]
    text = "With 95% intervals. All of them are in group_tests.csv."
    yield Section("All tests", text, [], header, rows, folded=len(rows) > _MAX_EFFECTS)


def _difference(test: pd.Series) -> str:
    """Equal means differ by an error of rounding, which three digits would show as 1.16e-20."""
    equal = math.isclose(test["mean"], test["baseline_mean"])
    return score(0.0 if equal else test["difference"], (test["low"], test["high"]), "z.3g")


def _heading(comparison: GroupComparison, index: int) -> str:
    measure = comparison.measures[index]
    return capitalised(f"{measure.title} ({measure.unit})" if measure.unit else measure.title)


def _people_sections(study: StudyResults) -> Iterator[Section]:
    comparison, table = study.pooled.comparison, study.pooled.people
    shown = _shown(comparison, _MAX_COLUMNS)
    values = comparison.values[shown].set_axis([_heading(comparison, i) for i in shown], axis=1)
    words = [name for name in ("verdict", "trained_on") if name in table and table[name].any()]
    if words:
        values = table.set_index(["subject", "group"])[words].join(values)
    text = f"{people(comparison.people).capitalize()}. The whole table is people.csv."
    yield _table("Each person", text, values.reset_index())


def _table(title: str, text: str, table: pd.DataFrame) -> Section:
    def cell(value: object) -> str:
        return number(value) if isinstance(value, float) else str(value) or UNDEFINED

    header = [capitalised(name).replace("_", " ") for name in table.columns]
    rows = [[*map(cell, row)] for row in table[:_MAX_ROWS].to_numpy(object)]
    return Section(title, text, [], header, rows, folded=len(rows) > 2 * _MAX_EFFECTS)


def _recordings(study: StudyResults) -> Section:
    rows = [
        [result.row.path, result.row.subject, result.totals["finding"]]
        for result in study.rows[:_MAX_ROWS]
        if not result.cause
    ]
    text = "The output files of each recording are named in recordings.csv."
    header = ["Recording", "Subject", "Finding"]
    return Section("Each recording", text, [], header, rows, folded=True)
