"""Scoring a run event by event, over all of each held-out recording, as `predict` would see it."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from cortiscope.io.progress import track
from cortiscope.predictor.card import ANY_CLASS_NAME
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.cohort import Cohort
from cortiscope.training.class_results import ClassResult
from cortiscope.training.episode_marks import MarkedRecording, episodic_classes, marked_recordings
from cortiscope.training.episode_results import ClassEpisodes, EpisodeResults
from cortiscope.training.results import TaskResult
from cortiscope.training.task import Task
from cortiscope.training.unfamiliar import calibrated_people
from decoders.chain import Fit
from decoders.decoder import Decoder
from decoders.episode_choice import (
    ANY_CLASS,
    DecodedRecording,
    choose_rule,
    match_episodes,
    operating_points,
)
from decoders.episodes import EpisodeRule
from decoders.familiarity import Familiarity, fit_familiarity, judge, measures_for
from decoders.folds import Fold, Split, can_be_learnt
from decoders.inference import DecoderRun
from decoders.preprocessing import Pipeline
from decoders.probabilities import ProbabilityMap
from decoders.windows import SlidingWindows
from features.arrays import Array, parts
from features.errors import InputError
from features.signal_measures import Measured
from features.spans import merged

_MAX_INNER_FOLDS = 5
_POOLED_INNER_FOLDS = 3
_ROUNDING = 1e-3


class WholeRecordings:
    """A study's recordings with all the windows that `predict` would cut, labelled or not."""

    def __init__(self, cohort: Cohort, pipeline: Pipeline, classes: Sequence[str]) -> None:
        """`classes` are those that come as episodes."""
        assert cohort.examples.grid is not None
        self.examples, self.grid, self.pipeline = cohort.examples, cohort.examples.grid, pipeline
        self.marked = marked_recordings(cohort.rows, pipeline.window)
        self.labels = [self.examples.classes.index(name) for name in classes]
        self.windows = [self._windows_of(recording) for recording in self.marked]
        """For each recording, its places in the grid."""

    @property
    def default_rule(self) -> EpisodeRule:
        """It takes each run of a predicted class for an episode, and bridges a window's length."""
        count = len(self.labels)
        gap = max(self.pipeline.window, self.pipeline.hop)
        return EpisodeRule(self.labels, [None] * count, [0.0] * count, [gap] * count)

    def codes(self, unit: str) -> Array:
        """Return each recording's `subject`, `session` or `group`, or -1 if it has no window."""
        codes = getattr(self.grid.metadata, unit)
        return np.array([codes[index[0]] if len(index) else -1 for index in self.windows])

    def familiarity_of(self, train: Array) -> Familiarity | None:
        if not measures_for(self.pipeline).possible:
            return None
        metadata = self.examples.metadata.subset(train)
        labels = self.examples.labels[train]
        return fit_familiarity(self._measured_examples.subset(train), metadata, labels)

    def decode(
        self, decoder: Decoder, familiarity: Familiarity | None, numbers: Array
    ) -> dict[int, DecodedRecording]:
        """Run a decoder over these recordings. If need be, each person's calibrate it."""
        decoded: dict[int, DecodedRecording] = {}
        subjects = self.codes("subject")[numbers]
        removes_gain = calibrated_people(decoder, self.examples) is not None
        for subject in np.unique(subjects):
            of_person = numbers[subjects == subject].tolist()
            index = np.concatenate([self.windows[number] for number in of_person])
            usable = index[self.grid.usable[index]]
            unfamiliar = np.zeros(len(self.grid.usable), dtype=bool)
            if familiarity and len(usable):
                measured = self._measured.subset(np.searchsorted(self._readable, usable))
                repaired = ~self.grid.windows.subset(usable).intact
                people = np.zeros(len(usable)) if removes_gain else None
                ways = judge(
                    familiarity, measured, self.grid.metadata.subset(usable), repaired, people
                )
                unfamiliar[usable] = ways != ""
            familiar = usable[~unfamiliar[usable]]
            personal = self._calibrated(decoder, familiar) if len(familiar) else None
            decoded |= {n: self._decoded(n, personal, unfamiliar) for n in of_person}
        return decoded

    def undecoded(self, number: int) -> DecodedRecording:
        return self._decoded(number, None, np.zeros(len(self.grid.usable), dtype=bool))

    def _windows_of(self, recording: MarkedRecording) -> Array:
        metadata = self.grid.metadata
        within = np.flatnonzero(np.isin(metadata.row, recording.rows))  # type: ignore[arg-type]
        if not len(within):
            return within
        same = self.grid.sliding & (metadata.recording == metadata.recording[within[0]])
        return np.flatnonzero(same & (metadata.session == metadata.session[within[0]]))

    @cached_property
    def _readable(self) -> Array:
        return np.flatnonzero(self.grid.sliding & self.grid.usable)

    @cached_property
    def _measured(self) -> Measured:
        return measures_for(self.pipeline)(self.grid.windows.subset(self._readable).at_rate(0))

    @cached_property
    def _measured_examples(self) -> Measured:
        return measures_for(self.pipeline)(self.examples.windows.at_rate(0))

    def _parts(self, index: Array) -> Iterator[tuple[Array, SlidingWindows]]:
        windows = self.grid.windows.subset(index)
        return ((index[part], windows.subset(part)) for part in parts(windows))

    def _calibrated(self, decoder: Decoder, index: Array) -> Decoder:
        return decoder.calibrated(lambda: (decoder.extract(part) for _, part in self._parts(index)))

    def _decoded(self, number: int, decoder: Decoder | None, unfamiliar: Array) -> DecodedRecording:
        """As in `WindowPredictor`, an unfamiliar window gets a guess, but joins no step's past."""
        recording, index, window = self.marked[number], self.windows[number], self.pipeline.window
        stops, usable = self.grid.metadata.stop, index[self.grid.usable[index]]
        outputs = np.full((len(index), len(self.examples.classes)), np.nan)
        if decoder and len(usable):
            run = DecoderRun(decoder)
            familiar = usable[~unfamiliar[usable]]
            run.preview(lambda: ((stops[at] - window, part) for at, part in self._parts(familiar)))
            for at, part in self._parts(usable):
                pushed = run.push_extracted(
                    stops[at] - window, decoder.extract(part), ~unfamiliar[at]
                )
                outputs[np.searchsorted(index, at)] = pushed.outputs
        onsets = np.round(stops[index] - window, 6)
        (starts, ends) = recording.spans.T
        span = np.searchsorted(starts, onsets + _ROUNDING) - 1
        inside = (span >= 0) & (stops[index] < ends[span] + self.pipeline.hop / 2)
        reference = {
            label: recording.of_class(self.examples.classes[label]) for label in self.labels
        }
        return DecodedRecording(
            onsets[inside], outputs[inside], unfamiliar[index][inside], reference
        )


def held_out_episodes(
    task: Task, decoders: Sequence[Decoder], fit: Fit, scored: TaskResult
) -> EpisodeResults | None:
    """Score the first repeat of a cross-validation, whose folds gave these `decoders`.

    Each fold's rule is chosen by a further cross-validation within its training data, so that the
    held-out labels reach it in no way. The predictor's rule is chosen from all the outer folds.
    """
    if not task.episodic_classes:
        return None
    assert isinstance(scored, ClassResult)
    split = task.split
    examples = task.cohort.examples
    spacing = _spacing(task.pipeline)
    whole = WholeRecordings(task.cohort, task.pipeline, task.episodic_classes)
    unit = "session" if split.held_out == "session" else "subject"
    codes = whole.codes(unit)
    of_examples = getattr(examples.metadata, unit)

    def recordings_of(index: Array) -> Array:
        return np.flatnonzero(np.isin(codes, of_examples[index]))

    fitted = {fold.train.tobytes(): each for fold, each in zip(split.folds, decoders, strict=True)}
    # A person or session with no usable window is in no fold. All its events are missed.
    decoded = {n: whole.undecoded(n) for n in np.flatnonzero(~np.isin(codes, of_examples)).tolist()}
    rules = dict.fromkeys(decoded, whole.default_rule)
    for fold in track(split.folds, "Choosing thresholds within the folds", len(split.folds)):
        familiarity = whole.familiarity_of(fold.train)
        inner: dict[int, DecodedRecording] = {}
        for train, test in inner_folds(split, fold, examples.labels):
            if (key := train.tobytes()) not in fitted:
                apart = examples.apart_from(np.setdiff1d(np.arange(len(examples.labels)), train))
                fitted[key] = fit(apart.subset(train), task.config.seed)
            inner |= whole.decode(fitted[key], familiarity, recordings_of(test))
        rule = choose_rule(whole.default_rule, [*inner.values()], *spacing)
        held_out = whole.decode(fitted[fold.train.tobytes()], familiarity, recordings_of(fold.test))
        decoded |= held_out
        rules |= dict.fromkeys(held_out, rule)

    scaling = (scored.mapped and scored.mapped[0].final) or ProbabilityMap(1.0)
    as_stored = [
        each._replace(probabilities=scaling(each.probabilities)) for each in decoded.values()
    ]
    final = choose_rule(whole.default_rule, as_stored, *spacing)
    return _results(whole, decoded, rules, final, as_stored, scored, decoders[0].looks_ahead)


def inner_folds(split: Split, outer: Fold, labels: Array) -> Iterator[Fold]:
    """Hold out of a fold's training data, in turn, what each of the other folds holds out.

    The model without two folds then serves both. Many folds are pooled into a few.
    """
    others = [fold for fold in split.folds if np.isin(fold.test, outer.train).any()]
    count = len(others) if len(others) <= _MAX_INNER_FOLDS else _POOLED_INNER_FOLDS
    for pool in (others[first::count] for first in range(count)):
        train = outer.train
        for fold in pool:
            train = np.intersect1d(train, fold.train)
        test = np.intersect1d(outer.train, np.concatenate([fold.test for fold in pool]))
        if can_be_learnt(labels, train):
            yield Fold(train, test)


def evaluated_episodes(
    scored: TaskResult, predictor: Predictor, asked: bool | None
) -> EpisodeResults | None:
    """Score an evaluation by the predictor's own rule."""
    if not scored.may_have_episodes:
        if asked:
            raise InputError("episodes is for classes, and this predictor has none. Leave it out.")
        return None
    assert isinstance(scored, ClassResult)
    rule, names = predictor.episode_rule, predictor.classes
    recordings = marked_recordings(scored.cohort.rows, predictor.pipeline.window)
    if rule is None or asked is False:
        classes = episodic_classes(recordings, asked, predictor.card.positive)
    else:
        classes = [names[label] for label in rule.labels]
    if not classes:
        return None
    whole = WholeRecordings(scored.cohort, predictor.pipeline, classes)
    rule = rule or whole.default_rule
    numbers = np.arange(len(recordings))
    decoded = whole.decode(predictor.decoder, predictor.familiarity, numbers)
    rules = dict.fromkeys(decoded, rule)
    looks_ahead = predictor.decoder.looks_ahead
    return _results(whole, decoded, rules, rule, [*decoded.values()], scored, looks_ahead)


def _results(
    whole: WholeRecordings,
    decoded: dict[int, DecodedRecording],
    rules: dict[int, EpisodeRule],
    final: EpisodeRule,
    as_stored: Sequence[DecodedRecording],
    scored: ClassResult,
    looks_ahead: bool,
) -> EpisodeResults:
    """`as_stored` are the outputs on the scale of the predictor's, to which `final` applies."""
    numbers = sorted(decoded)
    spacing = _spacing(whole.pipeline)
    matches = [match_episodes(rules[n], decoded[n], *spacing) for n in numbers]
    defaults = [match_episodes(whole.default_rule, decoded[n], *spacing) for n in numbers]
    recordings = [whole.marked[number] for number in numbers]
    groups = np.unique(whole.codes(scored.split.by)[numbers], return_inverse=True)[1]

    def scored_as(label: int, name: str) -> ClassEpisodes:
        return ClassEpisodes(
            name=name,
            recordings=recordings,
            matches=[match[label] for match in matches],
            default_matches=[match[label] for match in defaults],
            curve=operating_points(final, label, as_stored, *spacing),
            groups=groups,
            seed=scored.seed,
            has_delays=not looks_ahead,
        )

    classes = [scored_as(label, whole.examples.classes[label]) for label in whole.labels]
    any_class = scored_as(ANY_CLASS, ANY_CLASS_NAME) if len(classes) > 1 else None
    classes.sort(key=lambda each: (each.name != scored.positive, -each.counts.events))
    blind = [_without_prediction(decoded[number], *spacing) for number in numbers]
    return EpisodeResults(classes, final, scored.names, blind, any_class)


def _without_prediction(recording: DecodedRecording, window: float, hop: float) -> dict[str, Array]:
    """Return the spans of the windows that were `faulty`, and of those that were `unfamiliar`."""
    kinds = {"faulty": np.isnan(recording.probabilities[:, 0]), "unfamiliar": recording.unfamiliar}
    around = np.array([window - hop, window + hop]) / 2
    return {
        kind: merged(recording.onsets[marks, np.newaxis] + around, hop / 2)
        for kind, marks in kinds.items()
    }


def _spacing(pipeline: Pipeline) -> tuple[float, float]:
    return pipeline.window, pipeline.hop
