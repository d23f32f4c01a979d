"""A predictor's windows as a night of sleep: its hypnogram and statistics, beside a scorer's."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cortiscope.io.hypnograms import class_stages
from cortiscope.io.lights import Lights, bound_the_night, in_the_dark, marked_lights
from cortiscope.io.recording import Event
from cortiscope.io.wording import aligned, capitalised, counted, elapsed, joined, score
from features.quality import is_usable
from features.sleep.hypnogram import PARTS, UNSCORED, WAKE, Hypnogram, in_order
from features.sleep.statistics import agreement, sleep_statistics

_HEADINGS = {
    "time_in_bed_min": "Time in bed (min)",
    "total_sleep_time_min": "Total sleep time (min)",
    "sleep_period_min": "Sleep period (min)",
    "sleep_efficiency_percent": "Sleep efficiency (%)",
    "sleep_onset_latency_min": "Sleep onset latency (min)",
    "wake_after_sleep_onset_min": "Wake after sleep onset (min)",
    "awakenings": "Awakenings",
    "final_wake_min": "Wake after the last sleep (min)",
    "unscored_min": "Unscored in bed (min)",
    "unscored_at_ends_min": "Unscored before and after (min)",
}
_OF_STAGE = {
    "min": "(min)",
    "percent": "(% of sleep)",
    "latency_min": "latency from sleep onset (min)",
}
_NOTABLE_MINUTES = 1.0
"""A scorer who left less than this unstaged only left out a part of an epoch at an end."""


class StageTally:
    """Takes a table of windows a part at a time, and keeps only its runs of one stage."""

    def __init__(self, stages: Mapping[str, str]) -> None:
        """`stages` has the stage of each class."""
        self._stages = stages
        self._onsets: list[float] = []
        self._ends: list[float] = []
        self._names: list[str] = []

    def add(self, table: pd.DataFrame) -> None:
        """A window that is faulty or unfamiliar has no stage, even if it holds a guess."""
        usable = is_usable(table["quality"])
        windows = zip(table["onset"], table["duration"], table["prediction"], usable, strict=True)
        for onset, duration, label, counts in windows:
            stage = self._stages[str(label)] if counts else UNSCORED
            if self._names[-1:] == [stage] and self._onsets[-1] <= onset <= self._ends[-1]:
                self._ends[-1] = onset + duration
            else:
                self._onsets.append(onset)
                self._ends.append(onset + duration)
                self._names.append(stage)

    def night(
        self,
        scored: Hypnogram | None = None,
        span: tuple[float, float] | None = None,
        annotations: Sequence[Event] = (),
    ) -> "Night":
        """With a `span` in seconds, both hypnograms are cut or filled to it.

        The recording's `annotations` give lights off and on, unless the scorer's file does.
        """
        lights = (scored and scored.lights) or marked_lights(annotations)
        durations = np.subtract(self._ends, self._onsets)
        predicted = Hypnogram.from_windows(self._onsets, durations, self._names)
        if span:
            predicted, scored = predicted.between(*span), scored and scored.between(*span)
        if lights and not bound_the_night(lights, scored or predicted):
            lights = None
        return Night(predicted, in_order(self._stages.values()), scored, lights)


def stage_tally(classes: Sequence[str]) -> StageTally | None:
    """Return None unless the classes are sleep stages."""
    stages = class_stages(classes)
    return StageTally(stages) if stages else None


@dataclass(frozen=True, eq=False)
class Night:
    """The predicted stages of one recording, and a scorer's if there are any."""

    predicted: Hypnogram
    stages: Sequence[str]
    """Those that the model knows."""
    scored: Hypnogram | None = None
    lights: Lights | None = None
    """The statistics cover only the time between these."""

    @cached_property
    def statistics(self) -> dict[str, float]:
        return self._statistics(self.predicted, self.stages)

    @cached_property
    def scored_alike(self) -> Hypnogram:
        """The scorer's stages, joined where the model does not tell them apart."""
        assert self.scored is not None
        return self.scored.coarsened(self.stages)

    @cached_property
    def scored_statistics(self) -> dict[str, float]:
        scored = self.scored_alike
        known = Hypnogram.from_epochs(self.stages).coarsened(scored.present).present
        return self._statistics(scored, [*known, *scored.present])

    @property
    def scored_stages(self) -> list[str]:
        """The scorer's stages, and those of the model's that none of them overlaps."""
        present = self.scored.present if self.scored else []
        finer = {part for stage in present for part in PARTS.get(stage, ())}
        others = (stage for stage in self.stages if stage not in {*finer, *PARTS})
        return in_order([*present, *others])

    @cached_property
    def agreement(self) -> dict[str, float]:
        """In the coarser of the two sets of stages."""
        scored = self.scored_alike
        return agreement(self.predicted.coarsened(scored.present), scored)

    def finding(self) -> tuple[str, str]:
        """Return the result in one sentence, and the other statistics in a few more."""
        values = self.statistics
        sleep, in_bed = values["total_sleep_time_min"], _minutes(values["time_in_bed_min"])
        if not self.predicted.present:
            return "No part of the recording got a sleep stage.", ""
        if WAKE not in self.stages:
            headline = "The predictor knows no wake, so it tells no total sleep time."
            sentences = [self._stage_sentence()]
        elif not sleep:
            headline, sentences = f"No sleep was found in {in_bed}: total sleep time 0 min.", []
        else:
            of_bed = f"{100 * sleep / values['time_in_bed_min']:.1f}% of the time in bed"
            of_staged = f" of the time with a stage ({of_bed})" if values["unscored_min"] else ""
            headline = (
                f"Total sleep time {_minutes(sleep)} in {in_bed} in bed, a sleep efficiency of "
                f"{values['sleep_efficiency_percent']:.1f}%{of_staged}."
            )
            sentences = [*self._course_sentences(), self._stage_sentence()]
        return headline, " ".join(filter(None, [*sentences, *self._sentences_on_time_left_out()]))

    def agreement_sentence(self) -> str:
        values = self.agreement
        if not values["compared_min"]:
            return "No time has a stage from both the predictor and the scorer."
        return (
            f"Against the scorer, Cohen's kappa is {score(values['kappa'])}: they agree in "
            f"{values['agreement_percent']:.0f}% of the {_minutes(values['compared_min'])} that "
            "both staged."
        )

    def table(self) -> list[list[str]]:
        """Return a header, and a row for each statistic.

        If the scorer staged only a part of the night, the predictor has a column for that part too.
        """
        columns = {"Predicted": self.statistics}
        if self.scored:
            scored, predicted = self.scored_alike.staged_span, self.predicted.staged_span
            if max(scored[0] - predicted[0], predicted[1] - scored[1]) >= 60 * _NOTABLE_MINUTES:
                part = self.predicted.between(*scored).between(*self.scored.edges[[0, -1]])
                columns["Predicted, in the scored part"] = self._statistics(part, self.stages)
            columns["Scored"] = self.scored_statistics
        rows = [
            [
                heading(key),
                *(written(key, values.get(key, math.nan)) for values in columns.values()),
            ]
            for key in dict.fromkeys(key for values in columns.values() for key in values)
            if not all(math.isnan(values.get(key, math.nan)) for values in columns.values())
        ]
        return [["Statistic", *columns], *rows]

    def comparison(self) -> str:
        """Return the agreement with the scorer, and the statistics of both, for a terminal."""
        return f"{self.agreement_sentence()}\n{aligned(self.table())}"

    def _statistics(self, hypnogram: Hypnogram, stages: Sequence[str]) -> dict[str, float]:
        return sleep_statistics(in_the_dark(hypnogram, self.lights), stages)

    def _course_sentences(self) -> Iterator[str]:
        values = self.statistics
        text = f"Sleep onset latency {_minutes(values['sleep_onset_latency_min'])}"
        if not values["sleep_onset_latency_min"]:
            text += " (the first stage is already sleep, so its true onset is unknown)"
        if values.get("REM_min"):
            text += f", and REM latency {_minutes(values['REM_latency_min'])} from sleep onset"
        yield f"{text}."
        yield (
            f"Wake after sleep onset {_minutes(values['wake_after_sleep_onset_min'])}, with "
            f"{counted(int(values['awakenings']), 'awakening')} in a sleep period of "
            f"{_minutes(values['sleep_period_min'])}."
        )

    def _stage_sentence(self) -> str:
        values = self.statistics
        asleep = [stage for stage in self.stages if stage != WAKE]
        if len(asleep) < 2:
            return ""
        shares = [
            f"{stage} {_minutes(values[f'{stage}_min'])} ({values[f'{stage}_percent']:.1f}%)"
            for stage in asleep
        ]
        return f"Of the sleep: {joined(shares)}."

    def _sentences_on_time_left_out(self) -> Iterator[str]:
        if self.lights:
            marks = [
                f"lights {state} at {elapsed(seconds)}"
                for state, seconds in zip(("off", "on"), self.lights, strict=True)
                if 0 <= seconds < math.inf
            ]
            if marks:
                yield f"The statistics go by the marks of {joined(marks)} into the recording."
        inside, ends = (self.statistics[key] for key in ("unscored_min", "unscored_at_ends_min"))
        if inside:
            yield f"Unscored, and so neither wake nor sleep: {_minutes(inside)} of the time in bed."
        if ends:
            yield f"Time in bed leaves out {_minutes(ends)} with no stage at the start or the end."


def heading(key: str) -> str:
    """Return the name and unit of a key of `sleep_statistics`."""
    stage, _, measure = key.partition("_")
    return _HEADINGS.get(key) or f"{capitalised(stage)} {_OF_STAGE[measure]}"


def written(key: str, value: float) -> str:
    return score(value, form="z.0f" if key == "awakenings" else "z.1f")


def _minutes(value: float) -> str:
    return f"{value:.1f} min" if value >= 0.05 or not value else f"{60 * value:.1g} s"
