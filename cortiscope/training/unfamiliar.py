"""What a predictor is to find familiar, and which held-out windows of a run were not."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.cohort import Cohort
from decoders.decoder import Decoder
from decoders.examples import Examples
from decoders.familiarity import calibration_removes_gain, fit_familiarity, judge, measures_for
from decoders.folds import Split
from features.arrays import Array
from features.quality import REPAIRED, UNFAMILIAR


@dataclass(frozen=True, eq=False)
class UnfamiliarWindows:
    """Held-out windows that `predict` would give no prediction. They are scored like any other."""

    repeats: Sequence[Array]
    """For each repeat and scored window, the way in which it is most unfamiliar, or ""."""
    subjects: Array

    @property
    def marks(self) -> Array:
        """Marks the unfamiliar windows. This and the shares are of the first repeat."""
        return np.asarray(self.repeats[0] != "")

    @property
    def share(self) -> float:
        return float(self.marks.mean())

    @property
    def subject_shares(self) -> dict[str, float]:
        return dict(pd.Series(self.marks).groupby(self.subjects).mean().items())

    def ways(self, subject: str | None = None) -> Counter[str]:
        of_subject = True if subject is None else self.subjects == subject
        return Counter(self.repeats[0][self.marks & of_subject])

    def qualities(self, table: pd.DataFrame, repeat: int) -> Array:
        """Return the column `quality` of a repeat's predictions."""
        return np.where(self.repeats[repeat] != "", UNFAMILIAR, table["quality"])

    def metrics(self) -> dict[str, Any]:
        return {
            "share": self.share,
            "windows": int(self.marks.sum()),
            "ways": dict(self.ways().most_common()),
            "subjects": self.subject_shares,
        }


def with_familiarity(
    predictor: Predictor, cohort: Cohort, splits: Sequence[Split], scored: Cohort
) -> tuple[Predictor, UnfamiliarWindows | None]:
    """Fit to the whole `cohort`. Each window that is `scored` is judged by its fold's own fit."""
    measures = measures_for(predictor.pipeline)
    examples = cohort.examples
    if not measures.possible:
        return predictor, None
    measured = measures(examples.windows.at_rate(0))
    metadata = examples.metadata
    repaired = _repaired(cohort)
    people = calibrated_people(predictor.decoder, examples)
    places = pd.Series(np.arange(len(repaired)), examples.windows.starts)
    places = places[~places.index.duplicated()][scored.examples.windows.starts].to_numpy()
    repeats = []
    for split in splits:
        ways = np.full(len(repaired), "", dtype=object)
        for train, test in split.folds:
            familiarity = fit_familiarity(
                measured.subset(train), metadata.subset(train), examples.labels[train]
            )
            held_out = measured.subset(test), metadata.subset(test), repaired[test]
            ways[test] = judge(familiarity, *held_out, None if people is None else people[test])
        repeats.append(ways[places])
    predictor = replace(predictor, familiarity=fit_familiarity(measured, metadata, examples.labels))
    return predictor, UnfamiliarWindows(repeats, scored.table["subject"].to_numpy())


def unfamiliar_windows(predictor: Predictor, cohort: Cohort) -> UnfamiliarWindows | None:
    """Judge the windows of an evaluation. A predictor of an earlier release cannot."""
    if predictor.familiarity is None:
        return None
    examples = cohort.examples
    measured = measures_for(predictor.pipeline)(examples.windows.at_rate(0))
    people = calibrated_people(predictor.decoder, examples)
    ways = judge(predictor.familiarity, measured, examples.metadata, _repaired(cohort), people)
    return UnfamiliarWindows([ways], cohort.table["subject"].to_numpy())


def _repaired(cohort: Cohort) -> Array:
    return np.asarray(cohort.table["quality"] == REPAIRED)


def calibrated_people(decoder: Decoder, examples: Examples) -> Array | None:
    """Return codes for those whose gain calibration removes: subjects, or for words their days."""
    metadata = examples.metadata
    if not decoder.needs_calibration:
        return None
    first = examples.windows.subset(metadata.subject == metadata.subject[0])
    if not calibration_removes_gain(decoder, first):
        return None
    if examples.speech is None:
        return metadata.subject
    return metadata.subject * (metadata.session.max() + 1) + metadata.session
