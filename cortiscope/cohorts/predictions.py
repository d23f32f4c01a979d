"""What a predictor says of each person of a study, from all their recordings."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cortiscope.cohorts.groups import Measure
from cortiscope.cohorts.study_results import RowResult, people
from cortiscope.io.recording import Recording
from cortiscope.io.wording import counted, joined, listed, number, printable
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.sleep import Night, heading
from cortiscope.predictor.summary import MAX_UNFAMILIAR_SHARE
from cortiscope.predictor.verdicts import VerdictTally, rule_of, shown_class
from features.quality import UNFAMILIAR, is_usable

_MAX_NAMED = 4

_Cell = tuple[str, Any, Measure | None]
"""A column of the table, a person's value, and what the groups compare it as, if they do."""


class PredictionTotals:
    """Takes one recording's table a part at a time, and keeps what adds up over recordings."""

    def __init__(self, predictor: Predictor, recording: Recording) -> None:
        self._predictor, self._recording = predictor, recording
        self._counts, self._windows = Counter[str](), Counter[str]()
        self._seconds: dict[str, float] = defaultdict(float)
        self._sums = np.zeros(len(predictor.classes or predictor.targets))

    def add(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table as it is. A guess for an unfamiliar window counts for nothing."""
        predictor = self._predictor
        usable = is_usable(table["quality"])
        unfamiliar = table["quality"] == UNFAMILIAR
        lengths = (
            table["duration"] if predictor.spotter else np.full(len(table), predictor.pipeline.hop)
        )
        for name, rows in (("usable", usable), ("unusable", ~usable), ("unfamiliar", unfamiliar)):
            self._windows[name] += int(rows.sum())
            self._seconds[name] += float(lengths[rows].sum())
        if predictor.classes:
            self._counts.update(table["prediction"][usable])
        if not predictor.spotter:
            outputs = table.filter(regex="^p_" if predictor.classes else "^prediction")
            self._sums += outputs.to_numpy(float)[usable].sum(axis=0)
        return table

    def stored(self, episodes: pd.DataFrame | None, night: Night | None) -> dict[str, Any]:
        """Return the totals for JSON. Episodes are not counted of stages, words or verdicts."""
        predictor = self._predictor
        seconds = dict(self._seconds)
        recording = self._recording
        if predictor.spotter:  # Its usable rows are only the words.
            samples = sum(part.stop - part.first for part in recording.source.segments)
            seconds["usable"] = samples / recording.sfreq - seconds["unusable"]
        found = {}
        if episodes is not None and not (night or predictor.spotter or rule_of(predictor)):
            known = (
                episodes[episodes["quality"] != UNFAMILIAR] if "quality" in episodes else episodes
            )
            names = (predictor.classes[label] for label in predictor.episode_decision.labels)
            found = {name: int((known["trial_type"] == name).sum()) for name in names}
        return {
            "windows": self._windows,
            "seconds": seconds,
            "classes": self._counts,
            "sums": self._sums.tolist(),
            "episodes": found,
            "sleep": night.statistics if night else {},
            "kappa": night.agreement["kappa"] if night and night.scored else None,
        }


def people_table(
    predictor: Predictor, results: Sequence[RowResult], trained_on: Mapping[str, str]
) -> tuple[pd.DataFrame, pd.DataFrame, list[Measure]]:
    """Return a row for each person and group, and the values and measures that groups compare."""
    by_person = defaultdict(list)
    for result in results:
        by_person[result.person].append(result.totals)
    measures: dict[str, Measure] = {}
    rows = []
    for (subject, group), recordings in by_person.items():
        cells = [*_cells(predictor, recordings)]
        first = {"subject": subject, "group": group, "recordings": len(recordings)}
        rows.append(first | {name: value for name, value, _ in cells})
        rows[-1]["trained_on"] = trained_on.get(subject, "")
        measures |= {name: measure for name, _, measure in cells if measure}
    table = pd.DataFrame(rows)
    return table, table.set_index(["subject", "group"])[[*measures]], [*measures.values()]


def _cells(predictor: Predictor, recordings: Sequence[Mapping[str, Any]]) -> Iterator[_Cell]:
    def total(part: str, name: str) -> Any:
        return sum(totals[part].get(name, 0) for totals in recordings)

    def has_result(seconds: Sequence[Mapping[str, float]]) -> bool:
        usable, unfamiliar = (
            sum(part[key] for part in seconds) for key in ("usable", "unfamiliar")
        )
        return usable > 0 and unfamiliar <= MAX_UNFAMILIAR_SHARE * (usable + unfamiliar)

    # As for one recording, the rest of signal that is mostly unfamiliar gives no result.
    if_known = 1.0 if has_result([totals["seconds"] for totals in recordings]) else np.nan
    usable = total("windows", "usable")
    minutes = total("seconds", "usable") / 60
    sums = np.sum([totals["sums"] for totals in recordings], axis=0)
    classes, card = predictor.classes, predictor.card
    # The shares of two classes add up to one, so only one is compared.
    compared = [classes[shown_class(classes, card.positive)]] if len(classes) == 2 else classes
    tally = VerdictTally(predictor)
    tally.add_totals(sums, usable, total("windows", "unfamiliar"))
    if verdict := tally.verdict():
        yield "verdict", verdict.label or verdict.outcome, None
        for name in classes:
            measure = Measure(f"probability of {name}") if name in compared else None
            yield f"p_{name}", verdict.probabilities.get(name, np.nan), measure
        if not classes:
            low, high = verdict.interval or (np.nan, np.nan)
            yield from (("estimate_low", low, None), ("estimate_high", high, None))
    nights = pd.DataFrame([totals["sleep"] for totals in recordings], dtype=float)
    known = [has_result([totals["seconds"]]) for totals in recordings]
    for key, mean in nights[known].mean().items():
        name, _, unit = heading(key).removesuffix(")").partition(" (")
        name = name if name[1:2].isupper() or name[1:2].isdigit() else name[0].lower() + name[1:]
        is_compared = not key.startswith("unscored")
        name = f"share of {name}" if unit == "% of sleep" else name
        yield key, mean, Measure(name, unit) if is_compared else None
    if kappas := [totals["kappa"] for totals in recordings if totals["kappa"] is not None]:
        yield "kappa", np.mean(kappas), Measure("kappa against the scorer")
    for name in classes:
        is_compared = name in compared and nights.empty
        measure = Measure(f"share of {name} predictions") if is_compared else None
        yield f"share_{name}", if_known * total("classes", name) / (usable or np.nan), measure
    for name in recordings[0]["episodes"]:
        count = total("episodes", name)
        measure = Measure(f"rate of {name} episodes", "an hour")
        yield f"episodes_{name}", count, None
        yield f"episodes_per_hour_{name}", if_known * 60 * count / (minutes or np.nan), measure
    if predictor.spotter:
        yield "words_per_minute", usable / (minutes or np.nan), Measure("rate of words", "a minute")
    for name, unit, value in zip(predictor.targets, predictor.target_units, sums, strict=False):
        withheld = np.isnan(if_known) or (verdict and verdict.estimate is None)
        yield f"mean_{name}", np.nan if withheld else value / usable, Measure(f"mean {name}", unit)
    unusable = total("seconds", "unusable") / 60
    yield "minutes", minutes, None
    yield "unusable_minutes", unusable, None
    yield "unfamiliar_minutes", total("seconds", "unfamiliar") / 60, None
    yield "unusable_share", unusable / (minutes + unusable), Measure("share of unusable time")


def summary_of(predictor: Predictor, table: pd.DataFrame) -> str:
    """Sum up the verdicts, or else what the predictor is for, in a sentence."""
    count = table["subject"].nunique()
    text = f"In {people(count)}"
    if "verdict" in table and predictor.classes:
        verdicts = (f"{n} {name}" for name, n in table["verdict"].value_counts().items())
        return printable(f"{text}, the verdicts are: {listed(verdicts)}.")
    episodes = [name for name in predictor.classes if f"episodes_{name}" in table]
    if episodes and predictor.has_background:
        found = [counted(int(table[f"episodes_{n}"].sum()), f"{n} episode") for n in episodes]
        return printable(f"{text}, it found {joined(found, most=_MAX_NAMED)}.")
    if "total_sleep_time_min" in table:
        median = number(table["total_sleep_time_min"].median(), "min")
        return f"{text}, the median total sleep time is {median}."
    medians = [
        f"{name} {number(table[f'mean_{name}'].median(), unit)}"
        for name, unit in zip(predictor.targets, predictor.target_units, strict=True)
    ] or [f"{name} {number(100 * table[f'share_{name}'].median())}%" for name in predictor.classes]
    return printable(f"{text}, the medians are: {listed(medians, _MAX_NAMED)}.")
