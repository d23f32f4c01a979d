"""For people given the same stimulus: the share who are in the same state at each moment."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cortiscope.cohorts.measuring import (
    TRAINED_ON_CAVEAT,
    CohortWindows,
    Roster,
    in_label,
    p_phrase,
)
from cortiscope.io.wording import counted, listed
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.study import Row
from decoders.statistics.cohorts import FEWEST_PEOPLE, LEVEL, Agreement, agreement
from features.arrays import Array
from features.errors import InputError, warn

_FEW_WINDOWS = 10


@dataclass(frozen=True, eq=False)
class StimulusAgreement:
    """One stimulus, which is all that has one label."""

    label: str
    subjects: list[str]
    states: Array
    """(subjects, moments), with -1 where there is none."""
    agreement: Agreement
    """Its p values are NaN if the predictor was trained on these recordings."""

    @property
    def finding(self) -> str:
        result, tested = self.agreement, np.isfinite(self.agreement.share).sum()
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
            f"{shares} They were {verdict} in step than by chance ({p_phrase(result.overall_p)}), and "
            f"{above or 'none'} of {counted(int(tested), 'moment')} stood out."
        )


@dataclass(frozen=True, eq=False)
class Agreements:
    table: pd.DataFrame
    showings: list[StimulusAgreement]

    @property
    def finding(self) -> str:
        return "\n".join(showing.finding for showing in self.showings)


def find_agreement(predictor: Predictor, roster: Roster, seed: int) -> Agreements:
    if seed < 0:
        raise InputError(f"--seed must be 0 or more, not {seed}.")
    _check(roster.name, rows := roster.chosen())
    survey = CohortWindows(predictor, [(roster, {row.subject for row in rows})])
    trained = set() if predictor.card.discovered else set(survey.trained_on())
    windows, pipeline = survey.windows.assign(state=survey.states()), predictor.pipeline
    places = zip(windows["row"], windows["event"], strict=True)
    began = np.array([survey.rows[row].events[event].onset for row, event in places])
    windows["moment"] = np.round((windows["onset"] - began) / pipeline.hop).astype(int)

    windows = windows[_in_step(survey, began)]

    showings = []
    for label, shown in windows.groupby("label", sort=False):
        seen = trained & set(shown["subject"])
        testable = shown["subject"].nunique() - len(seen) >= FEWEST_PEOPLE
        if seen and testable:
            warn(f"Left out, as the predictor was trained on them: {listed(sorted(seen), 6)}.")
            shown = shown[~shown["subject"].isin(seen)]
        people, subjects = pd.factorize(shown["subject"])
        states = np.full((len(subjects), shown["moment"].max() + 1), -1, np.int16)
        states[people, shown["moment"]] = shown["state"]
        shared = np.flatnonzero((states >= 0).sum(axis=0) >= FEWEST_PEOPLE)
        if not len(shared):
            warn(f"No two people have usable signal at the same moment{in_label(label)}.")
            continue
        states = states[:, : shared[-1] + 1]
        if len(shared) * pipeline.hop < _FEW_WINDOWS * pipeline.window:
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


def _check(name: str, rows: list[Row]) -> None:
    given = Counter((row.subject, event.label) for row in rows for event in row.events)
    for (subject, label), count in given.items():
        if count > 1:
            raise InputError(
                f"{name} gives {subject} {count} stretches{in_label(label)}, so it is not clear "
                "when the stimulus began. Give each showing its own label, or choose with --where."
            )
    if len({row.subject for row in rows}) < FEWEST_PEOPLE:
        raise InputError(f"{name} has only one person. Add others who had the same stimulus.")


def _in_step(survey: CohortWindows, began: Array) -> Array:
    """Mark the windows with no break of unknown length since their stimulus `began`."""
    onsets, kept = survey.windows["onset"].to_numpy(), np.ones(len(began), dtype=bool)
    half = survey.predictor.pipeline.window / 2
    for number, index in survey.windows.groupby("row").indices.items():
        row = survey.rows[number]
        for at in (at for at, lost in row.recording.gaps if not lost):
            after = index[(began[index] < at) & (at < onsets[index] + half) & kept[index]]
            if len(after):
                warn(
                    f"{row.path} has a break of unknown length at {at:g} s. The rest of that "
                    "stimulus is left out, as it may be out of step."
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
