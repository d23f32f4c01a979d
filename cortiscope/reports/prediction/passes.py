"""Running predictors on one recording, for their tables, findings, episodes and pages.

    passes = passes_over({"name": predictor}, recording, with_report=True)
    table = pd.concat(joined_tables(passes))
    print(summary_of(passes), passes["name"].episodes())

Nothing here imports matplotlib unless a page is asked for.
"""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from cortiscope.io.hypnograms import annotated_hypnogram
from cortiscope.io.recording import Recording
from cortiscope.predictor.episode_findings import FoundEpisodes, with_notable
from cortiscope.predictor.episodes import episode_table, word_episodes
from cortiscope.predictor.lookup import PredictorName
from cortiscope.predictor.options import PredictorOptions, options_by_predictor
from cortiscope.predictor.predictor import Observer, Predictor
from cortiscope.predictor.provenance import describe_population
from cortiscope.predictor.recognition import TRAINED_ON
from cortiscope.predictor.repairs import Repairs
from cortiscope.predictor.sleep import Night
from cortiscope.predictor.summary import (
    Finding,
    PredictionSummary,
    describe_hindsight,
    describe_performance,
    describe_rare_classes,
    doubts_on_card,
    finding_of,
)
from cortiscope.predictor.tables import Predictions, Transcript, merge_by_onset, transcribe
from cortiscope.predictor.unfamiliar import UnfamiliarStretches
from decoders.decisions import Spotter
from features.errors import Note, collected_warnings, errors_about
from features.sleep.hypnogram import Hypnogram


class PredictorPass:
    """One predictor's pass over a recording. All else waits until `tables` has ended."""

    finding: Finding
    found: FoundEpisodes | None = None
    """None for a predictor of numbers."""
    scored: Hypnogram | None = None
    """A scorer's sleep stages, to be set beforehand. By default, the recording's own."""
    night: Night | None = None
    """For a predictor of sleep stages."""
    against_probabilities = 0
    """The windows whose prediction is not the class with the highest probability."""

    def __init__(
        self,
        predictor: Predictor,
        recording: Recording,
        options: PredictorOptions,
        with_report: bool = False,
        guess: bool = False,
    ) -> None:
        self._predictor = predictor.with_episode_threshold(options.threshold)
        self._recording, self._options = recording, options
        self._notes: list[str] = []
        self._transcript: Transcript | None = None
        self._guess = guess
        self.unfamiliar = UnfamiliarStretches(predictor.pipeline)
        self.repairs = Repairs(predictor.pipeline)
        self.observers: list[Observer] = [self.unfamiliar.add, self.repairs]
        if with_report:
            from cortiscope.reports.prediction.course import PredictionCourse

            self._course = PredictionCourse(
                self._predictor, recording, self.repairs, self.unfamiliar, options.hindsight
            )
            self.observers.append(self._course.add)

    def tables(self) -> Iterator[pd.DataFrame]:
        """Several predictors take turns, so each keeps only the warnings of its own steps."""
        spotter = self._predictor.spotter
        tables = self._word_tables(spotter) if spotter else self._window_tables()
        while True:
            with collected_warnings() as notes:
                table = next(tables, None)
            self._notes += notes
            if table is None:
                return
            yield table

    def episodes(self) -> pd.DataFrame:
        """Return BIDS events, as `Predictor.episodes` does."""
        self._predictor.check_has_episodes()
        assert self.found is not None
        classes, hindsight = self._predictor.classes, self._options.hindsight
        return episode_table(self.found.episodes, classes, self._guess, hindsight)

    def grounds(self) -> Iterator[str]:
        """Yield the lines on how far the finding holds. Flags and confounds are in `warnings`."""
        predictor, card = self._predictor, self._predictor.card
        if self.night and self.night.scored:
            yield self.night.comparison()
        if self.repairs.windows:
            yield self.repairs.brief
        if self.unfamiliar.windows:
            yield str(self.unfamiliar)
        if self.against_probabilities:
            yield describe_rare_classes(self.against_probabilities)
        if self._options.hindsight:
            yield describe_hindsight(predictor)
        yield describe_performance(predictor)
        if predictor.familiarity is None:
            yield "This predictor cannot tell whether the signal is like its training data."
        if any(Note.of(note).kind == TRAINED_ON for note in self._notes):
            yield "The predictor was trained on this very recording."
        yield f"Trained on: {describe_population(card)}"
        if checks := card.artefact_checks.unflagged:
            yield f"{'Other artefacts' if card.flags else 'Artefacts'}: {checks}"

    def warnings(self, of_files: Sequence[str]) -> list[str]:
        """Return those of the pass and of the card. `of_files` are from opening the recordings."""
        return [*dict.fromkeys([*self._notes, *of_files, *doubts_on_card(self._predictor)])]

    def page(self, name: PredictorName, of_files: list[str], all_episodes: bool = False) -> str:
        """`of_files` are the warnings from opening the recordings. Without `all_episodes`, the page
        lists only those that the finding counts."""
        from cortiscope.reports.prediction.page import prediction_page

        self._course.found, self._course.night = self.found, self.night
        return prediction_page(
            self._course,
            name,
            self.finding,
            self.warnings(of_files),
            self._transcript,
            all_episodes,
        )

    def _windows(self, *observers: Observer) -> Iterator[pd.DataFrame]:
        options = self._options
        return self._predictor.tables(
            self._recording,
            options.calibrate,
            *self.observers,
            *observers,
            guess=self._guess,
            hindsight=options.hindsight,
        )

    def _window_tables(self) -> Iterator[pd.DataFrame]:
        tally = PredictionSummary(self._predictor, self._recording.clock)
        latest: list[Predictions] = []
        for table in self._windows(latest.append):
            tally.add(table, latest.pop().guesses)
            yield table
        if tally.stages:
            scored = self.scored or annotated_hypnogram(self._recording)
            self.night = tally.stages.night(scored, annotations=self._recording.annotations)
        self.finding, self.found = tally.finding(self.night), tally.found()
        self.against_probabilities = tally.against_probabilities

    def _word_tables(self, spotter: Spotter) -> Iterator[pd.DataFrame]:
        predictor = self._predictor
        windows = self._windows()
        self._transcript = transcribe(windows, predictor.classes, predictor.pipeline, spotter)
        yield (words := self._transcript.words)
        self.finding = finding_of(words, predictor)
        self.found = with_notable(word_episodes(words, predictor.classes), predictor)


def passes_over(
    predictors: Mapping[str, Predictor],
    recording: Recording,
    calibrate: Sequence[Recording] = (),
    threshold: float | None = None,
    with_report: bool = False,
    guess: bool = False,
    hindsight: bool = False,
) -> dict[str, PredictorPass]:
    """Return each predictor's pass, with those of the options that it takes. None has begun."""
    options = options_by_predictor(predictors, calibrate, threshold, hindsight, finds_episodes=True)
    return {
        name: PredictorPass(predictor, recording, options[name], with_report, guess)
        for name, predictor in predictors.items()
    }


def joined_tables(passes: Mapping[str, PredictorPass]) -> Iterator[pd.DataFrame]:
    """Run the passes, and yield their table in parts. That of several has a column `predictor`."""
    if len(passes) == 1:
        return next(iter(passes.values())).tables()
    return merge_by_onset({name: _with_name_in_errors(name, passes[name]) for name in passes})


def summary_of(passes: Mapping[str, PredictorPass]) -> str:
    """Return each one's finding, and the lines on how far it holds."""
    lines = []
    for name, finished in passes.items():
        prefix = f"{name}: " if len(passes) > 1 else ""
        lines += [f"{prefix}{finished.finding}", *finished.grounds()]
    return "\n".join(lines)


def _with_name_in_errors(name: str, one_pass: PredictorPass) -> Iterator[pd.DataFrame]:
    with errors_about(name):
        yield from one_pass.tables()
