"""Calibrating a predictor on one person's unlabelled recordings, and checking that they can.

Method: Checking calibration data
---------------------------------
Calibrating on one state would erase it: half of a recording of pure rest would come out as
something else. A predictor therefore keeps how much a typical training person's outputs varied out
of fold: the SD of the log odds, averaged over 30 s, or over half a typical visit to a state if that
is shorter. Calibration data is refused if its outputs vary less than 55% as much, or if it is
shorter than that average. States that alternate faster than in training pass if the single windows
vary 90% as much. Estimates of a target are not averaged. A recording that spans the states, such as
a whole night, can calibrate itself.

The check cannot be exact, and errs both ways
([measured](../benchmarks.md#checking-calibration-data)). Record a minute or more of each state.

`library adapt --calibrate` and `cohort` make the same check. `evaluate` refuses a person whose
windows all have one label. A predictor from cortiscope 0.1.0 lacks the figure, and checks none of
this.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.io.wording import counted, listed
from cortiscope.predictor.reading import WindowReader
from cortiscope.predictor.unfamiliar import WAYS
from cortiscope.studies.windower import Batch
from decoders.calibration import MIN_SPREAD_SHARE, Spread
from decoders.decoder import Decoder
from decoders.familiarity import (
    Familiarity,
    FamiliarityRun,
    calibration_removes_gain,
    measures_for,
    ways_of,
)
from decoders.inference import DecoderRun
from decoders.preprocessing import Pipeline
from features.arrays import Array
from features.errors import InputError, advise, warn
from features.quality import REPAIRED, is_usable
from features.signal_measures import Measured

_FEW_CALIBRATION_SECONDS = 30.0
_MAX_SAMPLED_VALUES = 2**23


class Calibrator(NamedTuple):
    """The parts of a predictor that calibration reads or changes."""

    decoder: Decoder
    familiarity: Familiarity | None
    spread: Spread | None
    reader: WindowReader
    classes: Sequence[str]
    targets: Sequence[str]

    def fit(
        self, recordings: Sequence[Recording], guess: bool
    ) -> tuple[Decoder, Familiarity | None]:
        """Return the decoder for the person of these recordings, and what is familiar for them.

        Unfamiliar windows are left out. If most are, it takes `guess` to calibrate on them all.
        """
        if not recordings:
            raise InputError(self._request())
        names = listed((recording.name for recording in recordings), 4)
        pipeline, familiarity = self.reader.pipeline, self.familiarity
        check = _FamiliarityCheck(familiarity, pipeline, self.decoder) if familiarity else None
        extracted = partial(self._extract_features, recordings)
        sample = _EvenSample()
        for features in extracted(check):
            sample.add(features)
        if not sample.count:
            raise InputError(f"{names}: no usable window to calibrate on. Give other recordings.")
        kept = np.ones(sample.count, dtype=bool)
        if check:
            familiarity, kept = check.result(names, guess)
            sample.keep(kept)
        # The recordings are read again only if their features were too many to keep.
        decoder = self.decoder.calibrated(
            lambda: _only_marked(kept, extracted()) if sample.stride > 1 else sample.parts
        )
        if self.spread:
            features = sample.whole()
            times = np.arange(len(features[0])) * sample.stride * pipeline.hop
            outputs = DecoderRun(decoder).push_extracted(times, features).unsmoothed
            if fault := self.fault(outputs, sample.stride):
                raise InputError(f"{names} cannot calibrate this predictor. {fault}")
        if sample.count * pipeline.hop < _FEW_CALIBRATION_SECONDS:
            windows = counted(sample.count, "window")
            warn(f"The calibration rests on only {windows}. Give longer recordings.")
        return decoder, familiarity

    def fault(self, outputs: Array, stride: int = 1) -> str | None:
        """Say why data with these calibrated outputs cannot span the states, if it cannot.

        The outputs are those of every `stride`th window.
        """
        if self.spread is None:
            return None
        states = listed(self.classes or self.targets)
        remedy = (
            f"Calibrate on longer recordings of this person that span the states ({states}) as in "
            "training, or use a predictor that needs no calibration."
        )
        if (count := len(outputs) * stride) < self.spread.averaged:
            return f"With {counted(count, 'usable window')}, the data is too short. {remedy}"
        if (share := self.spread.share(outputs, bool(self.targets), stride)) >= MIN_SPREAD_SHARE:
            return None
        return (
            f"The outputs vary only {share:.0%} as much as a training person's did. Either the "
            "data holds one state, which calibration would erase, or the predictor cannot tell "
            f"this person's states apart. {remedy}"
        )

    @property
    def wanted(self) -> str:
        """What to calibrate on, for use within a sentence."""
        if self.decoder.decision:
            return "a few minutes of the same day, with about as much speech as in training"
        states = listed(self.classes or self.targets)
        return f"recordings of the same person that span the states ({states}) as in training"

    def _request(self) -> str:
        return (
            "This predictor was trained with calibration=subject. Pass --calibrate with "
            f"{self.wanted}. They need no labels."
        )

    def _extract_features(
        self, recordings: Sequence[Recording], check: "_FamiliarityCheck | None" = None
    ) -> Iterator[list[Array]]:
        for number, recording in enumerate(recordings):
            montage = self.reader.checked_montage(recording)
            for batch in self.reader.batches(montage, "Calibrating", all_faulty_ok=True):
                if (usable := is_usable(batch.quality)).any():
                    if check:
                        check.add(number, batch)
                    yield self.decoder.extract(batch.windows.subset(usable))


class _FamiliarityCheck:
    """Takes the usable windows of a person's recordings, and then tells the familiar ones."""

    def __init__(self, familiarity: Familiarity, pipeline: Pipeline, decoder: Decoder) -> None:
        self._familiarity, self._decoder = familiarity, decoder
        self._measures = measures_for(pipeline)
        self._recordings = defaultdict[int, list[tuple[Array, Measured, Array]]](list)
        self._removes_gain: bool | None = None

    def add(self, recording: int, batch: Batch) -> None:
        usable = is_usable(batch.quality)
        onsets, windows = batch.onsets[usable], batch.windows.subset(usable)
        measured = self._measures(windows.at_rate(0))
        self._recordings[recording].append((onsets, measured, batch.quality[usable] == REPAIRED))
        if self._removes_gain is None and len(onsets) > 1:
            self._removes_gain = calibration_removes_gain(self._decoder, windows)

    def result(self, names: str, guess: bool) -> tuple[Familiarity, Array]:
        """Return what is familiar for this person, and mark the windows to calibrate on."""
        familiarity, recordings = self._familiarity, self._recordings.values()
        if self._removes_gain:
            measured = Measured.joined([part[1] for parts in recordings for part in parts])
            familiarity = familiarity.for_person(measured)
        runs = ((FamiliarityRun(familiarity), parts) for parts in recordings)
        ways = np.concatenate([ways_of(run.push(*part)) for run, parts in runs for part in parts])
        if (kept := ways == "").all():
            return familiarity, kept
        commonest = WAYS[Counter(ways[~kept]).most_common(1)[0][0]]
        text = (
            f"{names}: {(~kept).sum():,} of {counted(len(kept), 'window')} to calibrate on are "
            f"unlike the training data (most often: {commonest})."
        )
        if kept.mean() >= 0.5:
            warn(f"{text} They are left out.", gravity="minor" if kept.mean() > 0.9 else "caution")
            return familiarity, kept
        if not guess:
            remedy = "With --guess, predict and stream use them as they are."
            on_page = "To use them as they are, tick Also guess under the predictor's Options."
            cause = f"{text} Give other recordings."
            raise InputError(advise(cause, remedy, "guess", on_page=on_page))
        warn(f"{text} The calibration rests on them all the same.", gravity="grave")
        return familiarity, np.ones_like(kept)


def _only_marked(marks: Array, extracted: Iterable[Sequence[Array]]) -> Iterator[list[Array]]:
    """Keep each member's features of the marked windows, which come a part at a time."""
    for members in extracted:
        kept, marks = np.split(marks, [len(members[0])])
        if kept.any():
            yield [features[kept] for features in members]


class _EvenSample:
    """Each member's features of every `stride`th window, so that memory stays bounded."""

    def __init__(self) -> None:
        self.count = 0
        self.stride = 1
        self.parts: list[list[Array]] = []

    def add(self, extracted: Sequence[Array]) -> None:
        kept = slice(-self.count % self.stride, None, self.stride)
        self.parts.append([features[kept].copy() for features in extracted])
        self.count += len(extracted[0])
        size = sum(features[0].size for features in extracted)
        if self.count // self.stride * size > _MAX_SAMPLED_VALUES:
            self.parts = [[features[::2].copy() for features in self.whole()]]
            self.stride *= 2

    def keep(self, marks: Array) -> None:
        """Keep only the marked windows. `marks` has an entry for each window that was added."""
        if not marks.all():
            self.parts = [*_only_marked(marks[:: self.stride], self.parts)]
            self.count = int(marks.sum())

    def whole(self) -> list[Array]:
        return [np.concatenate(features) for features in zip(*self.parts, strict=True)]
