"""`trainer.init_from`: keeping the people whom a pretrained network saw out of a run's scores.

Method: Starting from other weights
-----------------------------------
A run of a network writes its final weights to `weights.safetensors`, and `trainer.init_from` starts
another run from them.

The head of your own network is whatever changes its shape with the number of outputs. The model's
settings and rate must be those of the source. So must the channels, which are read in the source's
order; a network of yours with no weights for single channels may be given another number of them.
In an ensemble, each network starts from one of its own kind.

**People whom the source saw are never scored as new.** They are known by their samples, and by the
names in the source's `metrics.json`. That reaches back through any chain of runs, and the new
predictor inherits them, so `evaluate` leaves them out too.

- If the study has some new people, the run leaves the others out, and says so.
- If it has one known person, the run uses the recordings that the source did not, in folds by
  session or time.
- If it has several people, all known, the run is refused.
- With a `split.protocol` within each person, the run keeps everyone, and uses the recordings that
  the source did not.

Another program's file does not say whom it was trained on. The run then warns, and the card says
so. `init_from` in `metrics.json` has the inherited `subjects`, those of this study that were
`seen`, and whether they could be `checked_by_name` and `checked_by_samples`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cortiscope.io.wording import counted, listed
from cortiscope.predictor.card import Card
from cortiscope.predictor.recognition import training_names
from cortiscope.predictor.suitability import named_subjects, rows_with_samples
from cortiscope.studies import checks
from cortiscope.studies.data import Data, ManifestData
from cortiscope.studies.study import Study
from cortiscope.training.weights import WeightsFile, read_weights, weights_path
from decoders.folds import Split
from features.errors import InputError, warn


@dataclass(frozen=True, eq=False)
class Transfer:
    """What a run starts from, and whom that has seen."""

    source: WeightsFile
    names: list[str] | None
    """Everyone whom the source and the runs before it trained on. None if that is not at hand."""
    seen: list[str]
    """Those of this study's subjects."""
    new_subjects: bool
    """If false, the run has new recordings of people who were seen."""

    @property
    def complete(self) -> bool:
        """Whether everyone that the source saw is known, by name and by their samples."""
        return self.source.complete and self.names is not None

    @property
    def summary(self) -> str:
        """A sentence for the card and the report. It names nobody."""
        source = self.source
        if source.known is None:
            return (
                "It started from a file of weights. Whom those were trained on is not known, so "
                "its scores are of new people only if none of them is in this study."
            )
        text = f"It started from a network trained on {counted(source.subjects, 'subject')}"
        if not self.new_subjects:
            return f"{text}, among them some whom it is scored on, though in other recordings."
        text += (
            f". By their {'names and samples' if self.names else 'samples alone'}, none is scored"
        )
        if self.seen:
            text += f": {counted(len(self.seen), 'subject')} of this study had to be left out"
        if not source.complete:
            text += ". That network had started from weights whose people are not known"
        return f"{text}."

    def check_split(self, study: Study, split: Split) -> None:
        """Folds by subject would call people new whom the source has seen."""
        if not self.new_subjects and split.held_out in ("subject", "group"):
            raise InputError(
                f"The network of trainer.init_from has seen every subject of {study.name} "
                f"({listed(self.seen, 6)}), so none can be scored as new. Give new people, or "
                "pass split.protocol=within_subject. If these are other people with the same "
                "names, rename them in the manifest."
            )

    def with_channels(self, data: Data, study: Study) -> Data:
        """Unless they are given, read the source's channels in its order, where the study can."""
        if data.channels or data.exclude or data.subset != Data().subset or not self.source.known:
            return data
        channels = self.source.known.channels[0]
        lacking = any(checks.unusable_channels(study, channels))
        return data if lacking else replace(data, channels=channels)

    def on_card(self, card: Card) -> Card:
        """Let the new predictor recognise all the recordings that the source would."""
        card = replace(card, pretraining=self.summary)
        if (known := self.source.known) is None:
            return card
        assert card.sample_hashes is not None
        return replace(
            card,
            pretraining_channels=known.channels,
            pretraining_recordings=known.digests,
            sample_hashes=np.union1d(card.sample_hashes, known.hashes),
        )

    def metrics(self) -> dict[str, Any]:
        return {
            "subjects": sorted({*(self.names or ()), *self.seen}),
            "seen": self.seen,
            "new_subjects": self.new_subjects,
            "checked_by_name": self.names is not None,
            "checked_by_samples": self.source.complete,
        }


def plan_transfer(
    init_from: str, study: Study, data: Data, scored_as_new: bool
) -> tuple[Transfer, Study]:
    """Return the transfer, and the rows that the run may use.

    As in an evaluation, they are those of new people, or if there are none, the new recordings of
    known people. Those also stay if nobody is `scored_as_new`, as within each subject.
    """
    source = read_weights(path := weights_path(init_from))
    if source.known is None:
        warn(
            f"{path.name} does not say whom its weights were trained on. If any of them is in "
            f"{study.name}, the scores are too high.",
            gravity="grave",
        )
        return Transfer(source, None, [], True), study
    if (names := training_names(path, source.fingerprint)) is None:
        warn(
            f"{path.name} is not in its run's folder, so the people whom it was trained on are "
            "recognised only by their samples, and not in other recordings."
        )
    trained, seen = rows_with_samples(study, source.known)
    exact = isinstance(data, ManifestData) and data.similar_names == "different"
    seen |= named_subjects(study, names or [], exact)
    new_people = [row for row in study.rows if row.subject not in seen]
    if not scored_as_new and any(row.subject in seen and row not in trained for row in study.rows):
        new_people = []
    if not (rows := new_people or [row for row in study.rows if row not in trained]):
        raise InputError(
            f"The network of trainer.init_from was trained on every recording in {study.name}, so "
            "a score would say nothing. Give new recordings."
        )
    paths = dict.fromkeys(row.path for row in trained)
    if left_out := listed(sorted(seen), 12) if new_people else listed(paths, 4):
        warn(
            f"Left out, as the network of trainer.init_from was trained on them: {left_out}.",
            gravity="minor",
        )
    return Transfer(source, names, sorted(seen), bool(new_people)), replace(study, rows=rows)
