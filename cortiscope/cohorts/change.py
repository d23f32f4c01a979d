"""For one person: how BAFs and states change between conditions, or with a dose or a score.

Method: Cohort change and trend
-------------------------------
`change` compares each condition with `--baseline`, by default the first. Conditions are the labels
of rows or events, or the column `--by`. `trend` fits a straight line to the numbers in `--by`. Rows
with no value are left out. List the recordings in the order of time.

An occasion is a `session`, or without that column a recording. The intervals rest on the broadest
repetition that there is, which the column `rests_on` names:

- `pairs`, if the condition or number varies within 3 occasions or more. The unit is the difference
  or slope within each.
- Else `occasions`, if it varies between 4 occasions or more. The unit is the mean of each.
- Else `recordings`, if it varies between the recordings of each occasion, and they outnumber the
  occasions by 3 or more. The unit is the mean of each, against its occasion's.
- Else `blocks`, each of at least two windows' length.

`blocks` are tested only if the condition or number varies within each recording. Any two recordings
differ, so **one recording before and one after give a change with no interval and no p**. No design
here speaks for other people, and only a random, blinded order tells a cause from passing time.

Neighbouring units are not independent. The errors are modelled as noise plus a drift whose
correlation falls exponentially, and the interval is averaged over that drift's size and pace.

The finding names the state that changed most clearly. The table has these columns:

- `kind`, `measure`, `channel`, `low_frequency`, `high_frequency`: As in
  [`departure`](methods.md#cohort-departure).
- `condition`, `baseline`, `mean`, `baseline_mean`, `change`, `change_low`, `change_high`: From
  `change`. The 95% interval is for one measure alone.
- `by`, `slope`, `slope_low`, `slope_high`: From `trend`.
- `p`, `p_corrected`: The second holds the false discovery rate (Benjamini and Hochberg) over all
  conditions, for each `kind`.
- `rests_on`, `count`: The kind of unit, and their number.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from cortiscope.cohorts.measuring import (
    BAF,
    STATE,
    TRAINED_ON_CAVEAT,
    CohortWindows,
    Roster,
    cell_text,
    describe_measures,
    is_blank,
    join_tables,
)
from cortiscope.io.wording import counted, joined, listed
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.study import Row
from decoders.statistics.change import Bins, Slope, slope
from decoders.statistics.cohorts import LEVEL
from features.arrays import Array
from features.errors import InputError, warn

_MAX_BINS = 1000
_MAX_CONDITIONS = 12
_UNREPLICATED = (
    "any two recordings differ, and these are too few to tell by how much. Record on four "
    "occasions or more, or change the condition within each recording"
)


@dataclass(frozen=True, eq=False)
class ConditionContrast:
    """One condition against the baseline, or the slope over an amount such as a dose."""

    name: str
    table: pd.DataFrame
    slope: Slope
    follows_time: bool = False
    """Whether the amount mostly rises, or mostly falls, as time passes."""


@dataclass(frozen=True, eq=False)
class ChangeResults:
    subject: str
    by: str
    conditions: list[str]
    """As `bins.x` numbers them, with the baseline first. Empty if `bins.x` is an amount."""
    bins: Bins
    contrasts: list[ConditionContrast]
    occasion: str
    """`session` or `recording`."""

    @property
    def effect(self) -> str:
        """The name of the tables' main column."""
        return "change" if self.conditions else "slope"

    @property
    def table(self) -> pd.DataFrame:
        return join_tables([contrast.table for contrast in self.contrasts])

    @property
    def finding(self) -> str:
        return "\n".join(map(self._finding, self.contrasts))

    def basis(self, estimate: Slope) -> str:
        if estimate.unit == "blocks":
            return f"{estimate.count} blocks of time, with no repetition"
        if estimate.unit == "recordings":
            return counted(estimate.count, "recording")
        return counted(estimate.count, self.occasion) + (
            ", each against itself" if estimate.unit == "pairs" else ""
        )

    def _finding(self, contrast: ConditionContrast) -> str:
        is_baf = contrast.table["kind"] == BAF
        bafs, outputs = contrast.table[is_baf], contrast.table[~is_baf]
        # Two states' shares change by opposite amounts, with one p. The one that rose is named.
        ranked = outputs.round({"p": 9}).sort_values(["p", self.effect], ascending=[True, False])
        main = ranked.head(1)
        name = f"estimated {main['measure'].item()}"
        scale = 1
        unit = ""
        if main["kind"].item() == STATE:
            name = f"time in {main['measure'].item()}"
            scale = 100
            unit = " percentage points"
        value, low, high = (scale * main[self.effect + end].item() for end in ("", "_low", "_high"))
        when = f"For each unit of {self.by}"
        if self.conditions:
            when = f"From {self.conditions[0]} to {contrast.name}"
        text = f"{when}, {self.subject}'s {name} changed by {value:+z.3g}{unit}"
        if contrast.slope.unreplicated:
            return f"{text}. Nothing is tested: {_UNREPLICATED}."
        if np.isnan(low):
            text += f" (not tested: {TRAINED_ON_CAVEAT})"
        else:
            text += f" (95% interval {low:+z.3g} to {high:+z.3g})"
        if len(bafs):
            count = (bafs["p_corrected"] <= LEVEL).sum()
            text += f", and {count or 'none'} of {counted(len(bafs), 'BAF')} changed clearly"
        text += "."
        if contrast.table["p"].notna().any():
            text += f" This rests on {self.basis(contrast.slope)}."
        if contrast.follows_time:
            text += (
                f" The {self.by} is confounded with time, so its effect cannot be told from time "
                "passing."
            )
        return text


def find_changes(
    predictor: Predictor, roster: Roster, subject: str, by: str, baseline: str | None
) -> ChangeResults:
    by = roster.column(by, "--by")
    rows = [row for row in roster.chosen() if row.subject == subject]
    cells = (cell_text(row, event.label, by) for row in rows for event in sorted(row.events))
    names = [text for text in dict.fromkeys(cells) if not is_blank(text)]
    if not 2 <= len(names) <= _MAX_CONDITIONS:
        raise InputError(
            f"In {roster.name}, {subject} has {counted(len(names), 'value')} of {by} "
            f"({listed(names, 4)}). Give --by a column with 2 to {_MAX_CONDITIONS} conditions, or "
            "for an amount use `cortiscope cohort trend`."
        )
    if len({name.casefold() for name in names}) < len(names):
        raise InputError(
            f"In {roster.name}, some of {joined(names)} differ only in case. Spell them alike."
        )
    if baseline is not None and baseline not in names:
        raise InputError(f"--baseline cannot be {baseline!r}. {subject} has: {listed(names)}.")
    names.sort(key=lambda name: name != baseline)

    def number(row: Row, label: str) -> float | None:
        return names.index(value) if (value := cell_text(row, label, by)) in names else None

    bins, occasion, trained = _bin_windows(predictor, roster, subject, by, number)
    measures = describe_measures(predictor)
    contrasts = []
    for index, name in enumerate(names[1:], 1):
        if not (bins.x == index).any() or not (bins.x == 0).any():
            lacking = name if (bins.x == 0).any() else names[0]
            raise InputError(f"{subject} has no usable window in {lacking}. Remove its rows.")
        pair = bins.subset(np.isin(bins.x, (0, index)))
        pair = replace(pair, x=1.0 * (pair.x == index))
        estimate = _slope(pair, predictor, measures, f"For {name} against {names[0]}", occasion)
        if estimate.unit != "blocks":  # Each unit counts once, however long.
            pair = pair.merged(
                pair.recording if estimate.unit == "recordings" else pair.occasion, pair.x
            )
            pair = replace(pair, windows=np.ones(len(pair.x)))
        before, after = pair.merged(pair.x).values
        table = measures.assign(condition=name, baseline=names[0], mean=after, baseline_mean=before)
        contrasts.append(
            ConditionContrast(name, _with_estimates(table, estimate, "change", trained), estimate)
        )
    return _with_fdr_correction(ChangeResults(subject, by, names, bins, contrasts, occasion))


def find_trend(predictor: Predictor, roster: Roster, subject: str, by: str) -> ChangeResults:
    by = roster.column(by, "--by")
    bins, occasion, trained = _bin_windows(
        predictor, roster, subject, by, lambda row, label: roster.number(row, label, by)
    )
    if not np.ptp(bins.x):
        raise InputError(f"The {by} of {subject} is {bins.x[0]:g} wherever the signal is usable.")
    measures = describe_measures(predictor)
    estimate = _slope(bins, predictor, measures, f"For {by}", occasion)
    order = stats.spearmanr(bins.x, np.arange(len(bins.x))).statistic
    table = _with_estimates(measures.assign(by=by), estimate, "slope", trained)
    contrast = ConditionContrast(by, table, estimate, follows_time=abs(order) > 0.8)
    return _with_fdr_correction(ChangeResults(subject, by, [], bins, [contrast], occasion))


def _bin_windows(
    predictor: Predictor,
    roster: Roster,
    subject: str,
    by: str,
    number: Callable[[Row, str], float | None],
) -> tuple[Bins, str, bool]:
    """Average the person's windows in bins of time, with `number` of a row and a label as x.

    Also return what an occasion is, and whether the predictor was trained on these recordings.
    """
    rows = [row for row in roster.chosen() if row.subject == subject]
    blank = [
        row.place for row in rows if any(number(row, event.label) is None for event in row.events)
    ]
    if len({number(row, event.label) for row in rows for event in row.events} - {None}) < 2:
        raise InputError(f"In {roster.name}, {subject} needs at least two values of {by}.")
    if blank:
        warn(f"{roster.name}: left out, having no {by}: {listed(blank, 6)}.", gravity="minor")
    sessions = [bool(row.session) for row in rows]
    if any(sessions) and not all(sessions):
        raise InputError(
            f"{roster.name}, {rows[sessions.index(False)].place}: Fill in the session."
        )

    cohort = CohortWindows(predictor, [(roster, {subject})])
    trained = not predictor.card.discovered and bool(cohort.trained_on())
    windows, hop = cohort.windows, predictor.pipeline.hop
    width = hop * np.ceil(len(windows) / _MAX_BINS)
    windows = windows.assign(
        recording=pd.factorize(windows["digest"])[0],
        occasion=pd.factorize(windows["session" if all(sessions) else "digest"])[0],
        slot=np.floor(windows["onset"] / width + 1e-6),
    )
    grouped = windows.groupby(["occasion", "recording", "slot", "row", "label"])
    values = cohort.means(grouped.ngroup().to_numpy())
    table = grouped["onset"].agg(["mean", "size"]).reset_index()
    places = zip(table["row"], table["label"], strict=True)
    x = np.array([number(cohort.rows[row], label) for row, label in places], dtype=float)
    if not np.isfinite(x).any():
        raise InputError(f"{subject} has no usable window with a {by}. Check the signal.")
    bins = Bins(
        values,
        x,
        *(table[column].to_numpy() for column in ("size", "mean", "recording", "occasion")),
    )
    return bins.subset(np.isfinite(x)), "session" if all(sessions) else "recording", trained


def _slope(
    bins: Bins, predictor: Predictor, measures: pd.DataFrame, what: str, occasion: str
) -> Slope:
    shares: Array = (measures["kind"] == STATE).to_numpy()
    try:
        estimate = slope(bins, predictor.pipeline.window, predictor.pipeline.hop, shares)
    except InputError as error:
        raise InputError(f"{what}, {error}") from error
    if estimate.unused:
        warn(
            f"{what}, {counted(estimate.unused, occasion)} with nothing to compare were left out.",
            gravity="minor",
        )
    if estimate.unit == "blocks" and not estimate.unreplicated:
        warn(
            "With so few recordings, the intervals say whether the signal changed within them. "
            "They cannot tell an effect from passing time. For that, record every condition on "
            "three occasions or more, in random order.",
            gravity="grave",
        )
    return estimate


def _with_estimates(table: pd.DataFrame, estimate: Slope, name: str, trained: bool) -> pd.DataFrame:
    """A measure that cannot be tested gets its value, and no interval or p."""
    untested = ((table["kind"] != BAF) & trained) | estimate.unreplicated
    value, *tests = estimate.estimate
    low, high, p = np.where(untested, np.nan, tests)
    limit = np.where((table["kind"] == STATE) & (name == "change"), 1.0, np.inf)
    ends = {name: value, f"{name}_low": low, f"{name}_high": high}
    ends = {column: np.clip(end, -limit, limit) for column, end in ends.items()}
    return table.assign(
        **ends, p=p, p_corrected=np.nan, rests_on=estimate.unit, count=estimate.count
    )


def _with_fdr_correction(changes: ChangeResults) -> ChangeResults:
    """Control the false discovery rate (Benjamini-Hochberg) over each kind of measure."""
    p = np.array([contrast.table["p"] for contrast in changes.contrasts])
    for index in changes.contrasts[0].table.groupby("kind").indices.values():
        family = p[:, index]
        tested = np.isfinite(family)
        family[tested] = stats.false_discovery_control(family[tested])
        p[:, index] = family
    contrasts = [
        replace(contrast, table=contrast.table.assign(p_corrected=row))
        for contrast, row in zip(changes.contrasts, p, strict=True)
    ]
    return replace(changes, contrasts=contrasts)
