"""The sentences on what differs between the groups: for the finding, and on how it was tested."""

from typing import Any

import pandas as pd

from cortiscope.io.wording import counted, joined, listed, number, p_phrase
from cortiscope.training.descriptor_results import LABEL, DescriptorComparison
from decoders.explain.flags import NEAR_MUSCLE_HZ
from decoders.statistics.permutation import PERMUTATIONS
from features.oscillations.descriptors import OVERALL, STATISTICS
from features.statistics import ALPHA

_MAX_QUOTED = 2
_MAX_NAMED = 4
_EDGE_HZ = 0.5


def difference_sentences(comparison: DescriptorComparison, whose: str = "") -> list[str]:
    """Say what differs, which way and by how much, and what qualifies that.

    `whose` names the study, if the page's scores are of another.
    """
    if (tests := comparison.tests) is None:
        return []
    names = [each.name for each in comparison.design.allowed_for]
    adjusted = f", adjusted for {joined(names)}," if names else ""
    main, found = (rows[rows["term"] == LABEL] for rows in (tests.differences, tests.differing))
    count, tested = (len(rows.drop_duplicates(["descriptor", "state"])) for rows in (found, main))
    measures = f"{counted(tested, 'measure')}{whose}{adjusted}"
    if tests.least_p >= ALPHA:
        return [f"The groups are too small for any of {measures} to be shown to differ."]
    if not count:
        sentences = [f"None of {measures} differs after correction."]
    else:
        # A band's peak is often also the spectrum's, and then only the band's is quoted.
        found = found[~found.duplicated(["state", "label", "difference"], keep="last")]
        quoted = [_difference(row, comparison) for _, row in found.head(_MAX_QUOTED).iterrows()]
        verb = "differs" if count == 1 else "differ"
        sentences = [f"{count} of {measures} {verb} after correction: {'; '.join(quoted)}."]
        if others := [
            *dict.fromkeys(measure_name(row) for row in found[_MAX_QUOTED:].itertuples())
        ]:
            sentences.append(f"The others include {joined(others[:_MAX_NAMED])}.")
    if moderator := comparison.design.moderator:
        changing = tests.differing[tests.differing["term"] != LABEL]
        which = joined(dict.fromkeys(map(measure_name, changing.itertuples())), most=_MAX_NAMED)
        sentences.append(
            f"The difference depends on {moderator.name} in {which}."
            if which
            else f"No difference is shown to depend on {moderator.name}."
        )
    if len(tests.differing):
        sentences += caveats(comparison)
    return sentences


def caveats(comparison: DescriptorComparison) -> list[str]:
    """Return what else than the brain may make the measures differ."""
    return [
        *_band_edge_caveats(comparison),
        *_muscle_caveats(comparison),
        *_confound_caveats(comparison),
    ]


def _muscle_caveats(comparison: DescriptorComparison) -> list[str]:
    if not (comparison.scalp and comparison.tests and (reading := comparison.measures.reading)):
        return []
    differing = [f" {name} " for name in comparison.tests.differing["descriptor"]]
    fast = [
        band
        for band, (low, high) in reading.bands.items()
        if band != OVERALL and (low + high) / 2 > NEAR_MUSCLE_HZ
        if any(f" {band} " in name for name in differing)
    ]
    if not fast:
        return []
    return [f"On the scalp, a difference in {joined(fast, 'or')} may come from muscle."]


def _band_edge_caveats(comparison: DescriptorComparison) -> list[str]:
    """A rhythm that shifts across the edge of two bands seems to change the power of both."""
    if not (comparison.tests and (reading := comparison.measures.reading)):
        return []
    differing = comparison.tests.differing
    for _, row in differing[differing["descriptor"] == "peak frequency"].iterrows():
        peaks = [row[f"mean_{row[side]}"] for side in ("label", "reference")]
        powers = differing[differing["state"] == row["state"]]["descriptor"]
        for name, edges in reading.bands.items():
            near = [hz for hz in edges if min(peaks) - _EDGE_HZ <= hz <= max(peaks) + _EDGE_HZ]
            if near and name != OVERALL and powers.str.endswith(f"{name} power").any():
                return [
                    f"The peak lies at the bands' edge of {near[0]:g} Hz, so its shift alone moves "
                    "power between them: choose bands=... so that one holds the whole peak."
                ]
    return []


def _confound_caveats(comparison: DescriptorComparison) -> list[str]:
    confounds, sentences = comparison.confounds, []
    if confounds.inseparable:
        sentences.append(
            f"Any such difference may be due to the {joined(confounds.inseparable, 'or')}, which "
            "no adjustment can tell from the label here."
        )
    if confounds.adjustable:
        sentences.append(
            f"These tests do not allow for the confound with {joined(confounds.adjustable)}: "
            f"repeat them with {adjust_setting(comparison, confounds.adjustable)}."
        )
    return sentences


def adjust_setting(comparison: DescriptorComparison, more: list[str]) -> str:
    names = (
        name.replace(" ", "_")
        for name in [*(each.name for each in comparison.design.adjusters), *more]
    )
    return f"adjust=[{','.join(name if name.isidentifier() else repr(name) for name in names)}]"


def measure_name(row: Any) -> str:
    """Of a row of the tests."""
    return row.descriptor + (f" in {row.state}" if row.state else "")


def how_tested(comparison: DescriptorComparison) -> str:
    design = comparison.design
    text = f"Each value is of one {comparison.unit}"
    if comparison.measures.reading is None:
        text += " under one label, and labels are compared within subjects."
    elif comparison.group:
        text += (
            f". The classes are compared within each {comparison.group} that has both, and one "
            "that has a single class is shuffled whole."
        )
    else:
        text += "."
    if design.allowed_for:
        text += f" The tests allow for {joined(each.description for each in design.allowed_for)}."
    if lacking := design.units["subject"][~design.known].tolist():
        text += f" Left out, since a covariate is missing: {listed(lacking, 8)}."
    return (
        f"{text} p is that of Welch's t among {PERMUTATIONS:,} shuffles, and one correction covers "
        "every row of the table."
    )


def _spelt_out(row: pd.Series, comparison: DescriptorComparison) -> str:
    """Write `gamma duration` as `the duration of gamma oscillations (30 to 45 Hz)`."""
    band, _, statistic = row["descriptor"].partition(" ")
    oscillations = comparison.measures.oscillations
    if not (oscillations and band in oscillations.describer.bands and statistic in STATISTICS):
        return measure_name(row)
    low, high = oscillations.describer.bands[band]
    what = statistic.removesuffix(" spread").replace("cycles", "length")
    spread = "spread in the " if statistic.endswith(" spread") else ""
    state = f" in {row['state']}" if row["state"] else ""
    kind = "all" if band == OVERALL else band
    return f"the {spread}{what} of {kind} oscillations ({low:.3g} to {high:.3g} Hz){state}"


def _difference(row: pd.Series, comparison: DescriptorComparison) -> str:
    unit, size = row["unit"], row["difference"]
    means = [row[f"mean_{row[side]}"] for side in ("label", "reference")]
    if unit == "of the time":
        unit, size, means = "% of the time", 100 * size, [100 * mean for mean in means]
    step = "percentage points" if unit.startswith("%") else unit.partition(" re ")[0]
    return (
        f"{_spelt_out(row, comparison)} is {number(abs(size), step)} "
        f"{'higher' if size > 0 else 'lower'} in {row['label']} than in {row['reference']} (mean "
        f"{number(means[0])} against {number(means[1], unit)}, corrected "
        f"{p_phrase(row['p_corrected'])})"
    )
