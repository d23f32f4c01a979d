"""For people given the same stimulus: the share who are in the same state at each moment.

Method: Cohort agreement
------------------------
All rows or events with one label are one stimulus, which each person had once. Time runs from the
row's `start`, or from the event's onset to its end. After a break of unknown length, the rest of
that stimulus is left out. If the predictor smooths over time, so are the windows that overlap a
recording's first: the smoother starts there for everyone, which would pass for agreement.

The null shifts each person's sequence of states circularly by a random time, 1,999 times
(`--seed`). It keeps their habits, dwell times and gaps. The finding's p is for how often two people
are in the same state over the whole stimulus. Agreement does not show that the stimulus caused it:
settling down after the start counts too.

The table has these columns:

- `label`, `onset`, `duration`: The stimulus, and the window in seconds from its start.
- `people`: How many were usable. A moment needs two.
- `state`, `share`, `share_<state>`: The commonest state, the share of people in it, and in each.
- `chance`, `chance_95`: The mean and 95th percentile of `share` under the null.
- `p`, `p_corrected`: For how far that state exceeds its usual share. The second is family-wise over
  the stimulus's moments, by the largest statistic.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cortiscope.cohorts.measuring import TRAINED_ON_CAVEAT, CohortWindows, Roster, in_label
from cortiscope.io.wording import counted, listed, p_phrase
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.study import Row
from decoders.statistics.cohorts import LEVEL, MIN_PEOPLE, Agreement, agreement
from features.arrays import Array
from features.errors import InputError, warn
from features.inputs import check_at_least

_SHORT_STIMULUS_WINDOWS = 10


@dataclass(frozen=True, eq=False)
class StimulusAgreement:
    """People's states during one stimulus, which is all the signal that has one label."""

    label: str
    subjects: list[str]
    states: Array
    """(subjects, moments), with -1 where there is none."""
    agreement: Agreement
    """Its p values are NaN if the predictor was trained on these recordings."""

    @property
    def finding(self) -> str:
        result = self.agreement
        tested = np.isfinite(self.agreement.share).sum()
        shares = (
            f"On average {np.nanmean(result.share):.0%} of {len(self.subjects)} people"
            f"{in_label(self.label)} were in the same state, against "
            f"{np.nanmean(result.chance):.0%} when shifted in time."
        )
        if np.isnan(result.overall_p):
            return f"{shares} This is not tested: {TRAINED_ON_CAVEAT}."
        above = np.sum(result.corrected <= LEVEL)
        verdict = "more" if result.overall_p <= LEVEL else "no more"
        return (
            f"{shares} They were {verdict} synchronous than by chance "
            f"({p_phrase(result.overall_p)}), and {above or 'none'} of "
            f"{counted(int(tested), 'moment')} stood out."
        )


@dataclass(frozen=True, eq=False)
class Agreements:
    table: pd.DataFrame
    showings: list[StimulusAgreement]

    @property
    def finding(self) -> str:
        return "\n".join(showing.finding for showing in self.showings)


def find_agreement(predictor: Predictor, roster: Roster, seed: int) -> Agreements:
    check_at_least("--seed", seed, 0)
    _check_one_showing(roster.name, rows := roster.chosen())
    cohort = CohortWindows(predictor, [(roster, {row.subject for row in rows})])
    trained = set() if predictor.card.discovered else set(cohort.trained_on())
    windows = cohort.windows.assign(state=cohort.states())
    pipeline = predictor.pipeline
    places = zip(windows["row"], windows["event"], strict=True)
    stimulus_onsets = np.array([cohort.rows[row].events[event].onset for row, event in places])
    windows["moment"] = np.round((windows["onset"] - stimulus_onsets) / pipeline.hop).astype(int)

    windows = windows[_in_step(cohort, stimulus_onsets) & _settled(cohort)]

    showings = []
    for label, stimulus_windows in windows.groupby("label", sort=False):
        trained_subjects = trained & set(stimulus_windows["subject"])
        testable = stimulus_windows["subject"].nunique() - len(trained_subjects) >= MIN_PEOPLE
        if trained_subjects and testable:
            warn(
                "Left out, as the predictor was trained on them: "
                f"{listed(sorted(trained_subjects), 6)}.",
                gravity="minor",
            )
            stimulus_windows = stimulus_windows[~stimulus_windows["subject"].isin(trained_subjects)]
        people, subjects = pd.factorize(stimulus_windows["subject"])
        states = np.full((len(subjects), stimulus_windows["moment"].max() + 1), -1, np.int16)
        states[people, stimulus_windows["moment"]] = stimulus_windows["state"]
        shared = np.flatnonzero((states >= 0).sum(axis=0) >= MIN_PEOPLE)
        if not len(shared):
            warn(f"No two people have usable signal at the same moment{in_label(label)}.")
            continue
        states = states[:, : shared[-1] + 1]
        if len(shared) * pipeline.hop < _SHORT_STIMULUS_WINDOWS * pipeline.window:
            warn(f"The stimulus{in_label(label)} is short, so little can be found.")
        result = agreement(states, len(predictor.classes), seed)
        if not testable:
            unknown = np.full_like(result.p, np.nan)
            result = replace(result, p=unknown, corrected=unknown, overall_p=np.nan)
        showings.append(StimulusAgreement(label, list(subjects), states, result))
    if not showings:
        raise InputError(
            f"{roster.name} has no moment at which two people with the same label have usable "
            "signal. Give everyone who had one stimulus the same label."
        )
    tables = [_table(showing, predictor) for showing in showings]
    return Agreements(pd.concat(tables, ignore_index=True), showings)


def _check_one_showing(name: str, rows: list[Row]) -> None:
    given = Counter((row.subject, event.label) for row in rows for event in row.events)
    for (subject, label), count in given.items():
        if count > 1:
            raise InputError(
                f"{name} gives {subject} {count} stretches{in_label(label)}, so it is not clear "
                "when the stimulus began. Give each showing its own label, or choose with --where."
            )
    if len({row.subject for row in rows}) < MIN_PEOPLE:
        raise InputError(f"{name} has only one person. Add others who had the same stimulus.")


def _settled(cohort: CohortWindows) -> Array:
    """Mark the windows that do not owe their state to the start of the predictor's smoother."""
    pipeline, onsets = cohort.predictor.pipeline, cohort.windows["onset"].to_numpy()
    unsettled = 0 if cohort.predictor.decoder.smoother is None else pipeline.window
    return onsets > unsettled - pipeline.hop / 2


def _in_step(cohort: CohortWindows, stimulus_onsets: Array) -> Array:
    """Mark the windows with no break of unknown length since the onset of their stimulus."""
    onsets = cohort.windows["onset"].to_numpy()
    kept = np.ones(len(stimulus_onsets), dtype=bool)
    half = cohort.predictor.pipeline.window / 2
    for number, index in cohort.windows.groupby("row").indices.items():
        row = cohort.rows[number]
        for gap_onset in (gap_onset for gap_onset, lost in row.recording.gaps if not lost):
            spans_gap = (stimulus_onsets[index] < gap_onset) & (gap_onset < onsets[index] + half)
            after = index[spans_gap & kept[index]]
            if len(after):
                warn(
                    f"{row.path} has a break of unknown length at {gap_onset:g} s. The rest of "
                    "that stimulus is left out, as it may be misaligned in time."
                )
                kept[after] = False
    return kept


def _table(showing: StimulusAgreement, predictor: Predictor) -> pd.DataFrame:
    result, classes = showing.agreement, predictor.classes
    columns = {
        "label": showing.label,
        "onset": np.arange(len(result.share)) * predictor.pipeline.hop,
        "duration": predictor.pipeline.window,
        "people": result.people,
        "state": np.array([*classes, None], dtype=object)[result.state],
        "share": result.share,
        "chance": result.chance,
        "chance_95": result.ceiling,
        "p": result.p,
        "p_corrected": result.corrected,
    }
    shares = {
        f"share_{name}": shares for name, shares in zip(classes, result.shares.T, strict=True)
    }
    return pd.DataFrame(columns | shares).round(6)
