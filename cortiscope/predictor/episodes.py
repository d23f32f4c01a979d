"""A recording's episodes, from its table of windows: finding them, and their table and file.

Format: Episodes
----------------
The ending of `predict --episodes FILE` decides the format:

- `.tsv`, `.csv`: BIDS events: `onset` and `duration` in seconds, `trial_type` (the class), and
  `probability`, the mean `p_<class>` of the windows that were taken for it.
- `.edf`: EDF+ annotations with the recording's date and start, to be opened beside it in an EEG
  reader.

The page lists the episodes with their time of day, and draws the signal of the five whose
probability times length is the greatest. A predictor of words writes its words, and one of numbers
is refused.

Either file can be a manifest's [`events`](formats.md#events-files), as it is or once an expert
has corrected it. A background has no rows, so train with `data.unmarked=background`. A file that
has been edited is never overwritten.
"""

import copy
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from cortiscope.io.annotations import annotation_bytes, has_mark
from cortiscope.io.outputs import csv_bytes
from cortiscope.io.overwriting import EPISODES, has_content, is_table, not_an_earlier_output
from cortiscope.io.recording import Event, Recording
from decoders.episodes import EpisodeRule, EpisodeRun, Episodes
from decoders.preprocessing import Pipeline
from decoders.probabilities import with_prevalence
from features.arrays import Array
from features.errors import InputError
from features.quality import OK, UNFAMILIAR, is_usable

_EDF_MARK = "cortiscope_episodes"
_HINDSIGHT = "hindsight"
_OF_QUALITIES = EpisodeRule([1, 2], [None, None], [0.0, 0.0], [0.0, 0.0])
"""Finds runs of windows, whose classes are taken to be: usable, faulty and unfamiliar."""


class EpisodeTally:
    """Takes the table of one recording's windows, a part at a time."""

    def __init__(
        self,
        rule: EpisodeRule,
        classes: Sequence[str],
        pipeline: Pipeline,
        prevalence: list[float] | None,
    ) -> None:
        self._columns = [f"p_{name}" for name in classes]
        self._inverse = None if prevalence is None else 1 / np.array(prevalence)
        self._run = EpisodeRun(rule, pipeline.window, pipeline.hop, prevalence)
        self._qualities = EpisodeRun(_OF_QUALITIES, pipeline.window, pipeline.hop)

    def add(self, table: pd.DataFrame, guesses: Array | None = None) -> None:
        """`guesses` are those of `Predictions`. Without them, an unfamiliar window has no class."""
        onsets, usable = table["onset"].to_numpy(float), is_usable(table["quality"])
        unfamiliar = (table["quality"] == UNFAMILIAR).to_numpy()
        outputs = with_prevalence(table[self._columns].to_numpy(float), self._inverse)
        outputs = np.where(usable[:, np.newaxis], outputs, np.nan if guesses is None else guesses)
        self._run.push(onsets, outputs, unfamiliar)
        self._qualities.push(onsets, np.c_[usable, ~usable & ~unfamiliar, unfamiliar].astype(float))

    def episodes(self) -> Episodes:
        """Return those so far, as if the recording ended here."""
        return copy.deepcopy(self._run).end()

    def unjudged(self) -> tuple[Episodes, Episodes]:
        """Return the faulty stretches so far, and the unfamiliar ones."""
        stretches = copy.deepcopy(self._qualities).end()
        return stretches.subset(stretches.label == 1), stretches.subset(stretches.label == 2)


def episode_table(
    episodes: Episodes, classes: Sequence[str], guess: bool = False, hindsight: bool = False
) -> pd.DataFrame:
    """Return BIDS events. An episode of unfamiliar windows alone is among them only with `guess`,
    which adds the column `quality`. `hindsight` adds the column `smoothing`."""
    episodes = episodes if guess else episodes.subset(~episodes.guessed)
    onsets, ends = episodes.onset.round(6), (episodes.onset + episodes.duration).round(6)
    table = pd.DataFrame(
        {
            "onset": onsets,
            "duration": (ends - onsets).round(6),
            "trial_type": np.array(classes, dtype=object)[episodes.label],
            "probability": episodes.probability,
        }
    )
    if guess:
        table["quality"] = np.where(episodes.guessed, UNFAMILIAR, OK)
    return table.assign(smoothing=_HINDSIGHT) if hindsight else table


def word_episodes(words: pd.DataFrame, classes: Sequence[str]) -> Episodes:
    """Return each spotted word of a transcript's table as an episode."""
    words = words[words["prediction"].notna()]
    labels = np.array([classes.index(word) for word in words["prediction"]], dtype=int)
    probabilities = words[[f"p_{name}" for name in classes]].to_numpy(float)
    durations, guessed = words["duration"].to_numpy(), (words["quality"] == UNFAMILIAR).to_numpy()
    of_word = probabilities[np.arange(len(labels)), labels]
    return Episodes(
        words["onset"].to_numpy(), durations, labels, of_word, durations * guessed, guessed
    )


def check_episode_file(path: Path) -> None:
    """Refuse another ending, and a file that holds anything but earlier episodes."""
    if path.suffix.lower() not in (".tsv", ".csv", ".edf"):
        raise InputError(
            f"{path} is not a valid name for episodes. End it in .tsv for BIDS events, or in .edf "
            "for annotations."
        )
    is_edf = path.suffix.lower() == ".edf"
    if has_content(path) and not (
        has_mark(path, _EDF_MARK) if is_edf else is_table(path, [EPISODES])
    ):
        raise not_an_earlier_output(path)


def episode_bytes(table: pd.DataFrame, path: Path, recording: Recording) -> bytes:
    """Return an `episode_table` in the format that the file's ending names.

    An annotation's text is just its class, so that the file can label a study.
    """
    if (ending := path.suffix.lower()) != ".edf":
        return csv_bytes(table.round(6), "\t" if ending == ".tsv" else ",")
    events = map(Event._make, table[["onset", "duration", "trial_type"]].itertuples(index=False))
    marks = [_EDF_MARK, f"smoothed_with_{_HINDSIGHT}"] if "smoothing" in table else [_EDF_MARK]
    return annotation_bytes(events, path, recording, marks)
