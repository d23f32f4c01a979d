"""Which electrodes a predictor repaired in a recording, when and why."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cortiscope.io.wording import counted, joined, listed, printable
from cortiscope.predictor.tables import Predictions
from cortiscope.studies.reconstruction import ABSENT, MARKED, NO_FAULTS, OTHER_REFERENCE, PAIRS
from decoders.preprocessing import Pipeline
from features.arrays import Array
from features.errors import Gravity, warn
from features.quality import OK, REPAIRED, UNFAMILIAR

_MAX_STRETCHES = 1000
_MAX_NAMES = 10
MOST_TESTED = 2
"""Training measures what the loss of up to this many electrodes costs."""
_GRAVE_SHARE = 0.2
"""The loss of more is grave, if they are over this share of the predictor's channels."""
CAUSE_WORDS = {
    ABSENT: "absent",
    MARKED: "marked bad",
    "missing": "without samples",
    "excursion": "far out of range",
    PAIRS: "only pairs were recorded",
    OTHER_REFERENCE: "was the reference",
}


class RepairedStretch(NamedTuple):
    electrode: str
    """Empty if the cause is `pairs`. With `reference`, the one that was recorded against."""
    cause: str
    """`absent`, `marked`, `pairs`, `reference`, `missing`, `flat`, `clipped`, `excursion` or
    `noisy`."""
    onset: float
    duration: float
    """In seconds, from the start of the first window that was repaired to the end of the last."""


class RepairedElectrode(NamedTuple):
    electrode: str
    cause: str
    windows: int
    share: float
    """Of the windows that had no other fault."""
    stretches: list[RepairedStretch]

    @property
    def description(self) -> str:
        """Such as `T5 was flat from 12 to 20 s`."""
        if self.cause == PAIRS:
            return "only pairs of electrodes were recorded"
        name = printable(self.electrode)
        if self.cause == OTHER_REFERENCE:
            return f"it was recorded against {name}, unlike the training data"
        return f"{name} was {self.condition}"

    @property
    def condition(self) -> str:
        """Such as `flat from 12 to 20 s`."""
        text = CAUSE_WORDS.get(self.cause, self.cause)
        if self.cause in (ABSENT, MARKED):
            return text
        if self.share == 1:
            return f"{text} throughout"
        if not 0 < len(self.stretches) <= 3:
            return f"{text} in {counted(self.windows, 'window')}"
        spans = (f"from {s.onset:.0f} to {s.onset + s.duration:.0f} s" for s in self.stretches)
        return f"{text} {listed(spans)}"


class Repairs:
    """Follows one recording or stream. It is an observer of `Predictor.tables`."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._window = pipeline.window
        self._most_lost = max(MOST_TESTED, _GRAVE_SHARE * len(pipeline.channels))
        self.windows = 0
        """How many were repaired."""
        self.total = 0
        """How many were repaired or needed no repair."""
        self.stretches: list[RepairedStretch] = []
        """The first 1,000."""
        self._last_causes: Iterable[tuple[str, str]] = ()
        self._places: dict[tuple[str, str], int] = {}
        self._counts = Counter[tuple[str, str]]()

    def __call__(self, predictions: Predictions) -> None:
        self.add(predictions.columns["onset"], predictions.columns["quality"], predictions.losses)

    def add(self, onsets: Array, qualities: Array, losses: Array | None) -> None:
        read = (qualities == OK) | (qualities == REPAIRED) | (qualities == UNFAMILIAR)
        self.total += int(read.sum())
        if losses is None:
            return
        for row in np.flatnonzero(read & losses.astype(bool)):
            self.windows += 1
            self._last_causes = losses[row].causes
            for cause in losses[row].causes:
                if cause[1] not in NO_FAULTS:
                    self._counts[cause] += 1
                    self._extend(cause, float(onsets[row]))

    @property
    def electrodes(self) -> list[RepairedElectrode]:
        """One for each electrode and cause, with the most often repaired first."""
        return [
            RepairedElectrode(
                *cause, count, count / self.total, [s for s in self.stretches if s[:2] == cause]
            )
            for cause, count in self._counts.most_common()
        ]

    def __str__(self) -> str:
        if not self.windows:
            return ""
        names: dict[str, list[str]] = {}
        clauses = []
        for repaired in self.electrodes:
            if repaired.cause in (PAIRS, OTHER_REFERENCE):
                clauses.append(repaired.description)
            else:
                names.setdefault(repaired.condition, []).append(printable(repaired.electrode))
        clauses += [
            f"{joined(alike, most=_MAX_NAMES)} {'was' if len(alike) == 1 else 'were'} {condition}"
            for condition, alike in names.items()
        ]
        more = f"; and {counted(len(clauses) - 5, 'more fault')}" if len(clauses) > 5 else ""
        return (
            f"In {self.windows:,} of {counted(self.total, 'window')}, part of the signal was "
            f"estimated from the rest, since {'; '.join(clauses[:5])}{more}."
        )

    @property
    def brief(self) -> str:
        """The line for a summary, beside the warning that says when and why."""
        share = f"{self.windows:,} of {counted(self.total, 'window')}"
        return f"Repaired in {share}: {_names(self._counts)}." if self.windows else ""

    @property
    def latest(self) -> str:
        """The electrodes of the last window that was repaired."""
        return _names(self._last_causes)

    def warn(self, name: str) -> None:
        if self.windows:
            gravity: Gravity = "caution" if self.windows > 0.1 * self.total else "minor"
            heading = "Some recordings were repaired."
            warn(f"{name}: {self}", gravity=gravity, heading=heading)
        lost = {
            repaired.electrode
            for repaired in self.electrodes
            if repaired.share > 0.5 and repaired.cause not in (PAIRS, OTHER_REFERENCE)
        }
        if len(lost) > self._most_lost:
            warn(
                f"{name}: {len(lost)} electrodes were absent or faulty in most of the recording. "
                "The predictor was not tested without so many, so its accuracy here is unknown.",
                gravity="grave",
                heading="Some recordings lack many of the predictor's electrodes.",
            )

    def _extend(self, cause: tuple[str, str], onset: float) -> None:
        place = self._places.get(cause)
        if place is not None and onset <= (last := self.stretches[place]).onset + last.duration:
            duration = round(onset + self._window - last.onset, 6)
            self.stretches[place] = last._replace(duration=duration)
        elif len(self.stretches) < _MAX_STRETCHES:
            self._places[cause] = len(self.stretches)
            self.stretches.append(RepairedStretch(*cause, onset, self._window))


def _names(causes: Iterable[tuple[str, str]]) -> str:
    whole = {PAIRS: "the montage", OTHER_REFERENCE: "the reference"}
    names = (whole.get(cause, name) for name, cause in causes if cause not in NO_FAULTS)
    return printable(joined(dict.fromkeys(names), most=_MAX_NAMES))
