"""A predictor as the job of a study."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from cortiscope.batch.folder import side_files
from cortiscope.cohorts.groups import compare_groups
from cortiscope.cohorts.predictions import PredictionTotals, people_table, summary_of
from cortiscope.cohorts.study_results import Pooled, RowResult
from cortiscope.io.hypnograms import class_stages
from cortiscope.io.outputs import write_atomically, write_tables
from cortiscope.io.paths import file_checksum
from cortiscope.io.recording import Recording, for_predictor
from cortiscope.io.wording import listed, printable
from cortiscope.predictor.archive import load
from cortiscope.predictor.card import name_hash
from cortiscope.predictor.doubts import doubt_opening
from cortiscope.predictor.episodes import episode_bytes
from cortiscope.predictor.lookup import predictor_name
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.recognition import TRAINED_ON, training_names
from cortiscope.predictor.summary import describe_performance, describe_rare_classes, warn_of_card
from cortiscope.reports.parts.page import RESEARCH_AID, caveat_badges
from cortiscope.reports.prediction.passes import passes_over
from cortiscope.studies.listing import ListedRow, OpenedRow, Reading
from cortiscope.studies.subjects import name_key
from features.errors import InputError, Note, warn


@dataclass(frozen=True)
class PredictionJob:
    name: str
    file: Path
    rows: Sequence[ListedRow]
    """The study's, among which a calibrated predictor finds each person's recordings."""
    reading: Reading = field(default_factory=Reading)
    channels: Sequence[str] = ()
    use_bad_channels: bool = False
    threshold: float | None = None
    guess: bool = False
    hindsight: bool = False
    pages: bool = False
    """Whether each recording gets its own page."""

    command = "predict"
    title = "Predictions for a study"

    @property
    def predictor(self) -> Predictor:
        return _loaded(self.file, file_checksum(self.file))

    @property
    def files(self) -> list[Path]:
        return [self.file]

    @property
    def settings(self) -> Mapping[str, object]:
        names = ("channels", "use_bad_channels", "threshold", "guess", "hindsight", "pages")
        return asdict(self.reading) | {name: getattr(self, name) for name in names}

    def depends_on(self, row: ListedRow) -> object:
        return side_files(row), [opened.identity for opened in self._calibration(row)]

    def run(self, row: ListedRow, opened: OpenedRow, stem: Path, notes: list[str]) -> Any:
        predictor, of_files = self.predictor, [*notes, *opened.notes]
        recording = self._for_predictor(opened.recording)
        if predictor.calibration != "none":  # or it would be refused for want of calibration
            predictor.reader.check_usable(recording)
        calibrate = [self._for_predictor(other.recording) for other in self._calibration(row)]
        options = (self.threshold, self.pages, self.guess, self.hindsight)
        (run,) = passes_over({self.name: predictor}, recording, calibrate, *options).values()
        if class_stages(predictor.classes):
            run.scored = row.hypnogram(opened.whole, self.reading)
        totals = PredictionTotals(predictor, recording)
        write_tables(Path(f"{stem}_predictions.csv"), map(totals.add, run.tables()))
        if (episodes := run.episodes() if predictor.classes else None) is not None:
            path = Path(f"{stem}_episodes.tsv")
            write_atomically(path, episode_bytes(episodes, path, recording))
        if self.pages:
            page = run.page(predictor_name(self.name, self.file), of_files)
            write_atomically(Path(f"{stem}.html"), page.encode())
        trained_on = any(Note.of(note).kind == TRAINED_ON for note in notes)
        # One warning for the whole study names all such people.
        notes[:] = [note for note in notes if Note.of(note).kind != TRAINED_ON]
        return {
            "finding": str(run.finding),
            "trained_on": trained_on,
            "against_probabilities": run.against_probabilities,
            **totals.stored(episodes, run.night),
        }

    def _for_predictor(self, recording: Recording) -> Recording:
        return for_predictor(recording, self.channels, self.use_bad_channels)

    def _calibration(self, row: ListedRow) -> Iterator[OpenedRow]:
        """Yield the person's rows that the predictor can read. The others fail by themselves."""
        predictor, seen = self.predictor, []
        for other in self.rows if predictor.calibration != "none" else ():
            if other.subject == row.subject:
                with suppress(InputError):
                    opened = other.open(self.reading)
                    predictor.reader.check_usable(self._for_predictor(opened.recording))
                    if opened.identity not in seen:
                        seen.append(opened.identity)
                        yield opened

    def pool(
        self, results: Sequence[RowResult], baseline: str | None, untested: frozenset[str]
    ) -> Pooled:
        predictor = self.predictor
        warn_of_card(predictor)
        known = self._trained_on(results)
        table, values, measures = people_table(predictor, results, known)
        doubts = []
        if known and not predictor.card.discovered:  # Discovered states had no labels to learn.
            names = printable(listed(known, 8))
            warn(f"The predictor was trained on {names}, judging by signal or name.", "grave")
            if len(known) < table["subject"].nunique():
                untested |= known.keys()
                doubts.append(f"Beware: the predictor was trained on {names}, whom the tests omit.")
            else:
                doubts.append("Beware: the predictor was trained on all of these people.")
        comparison = compare_groups(values, measures, baseline, untested)
        calibrated = predictor.calibration != "none"
        if calibrated and not comparison.tests["paired"].all():
            doubts.append(
                "Beware: each person is centred on their own recordings, which erases differences "
                "between groups of people."
            )
        method = (
            f"The predictor {self.name}. Each person's usable windows are pooled over their "
            f"recordings. {describe_performance(predictor)}"
        )
        badges = [RESEARCH_AID, *caveat_badges(predictor.card.simulated, calibrated, applied=True)]
        summary = summary_of(predictor, table)
        if windows := sum(result.totals.get("against_probabilities", 0) for result in results):
            summary += f" {describe_rare_classes(windows)}"
        doubt, opening = " ".join(doubts), doubt_opening(predictor)
        return Pooled(table, comparison, summary, method, doubt, badges=badges, opening=opening)

    def _trained_on(self, results: Sequence[RowResult]) -> dict[str, str]:
        """Return the people whom the predictor knows, and whether by their `signal` or `name`."""
        card = self.predictor.card
        names = {*map(name_key, training_names(self.file, card.fingerprint) or ())}
        subjects = (result.row.subject for result in results)
        named = [s for s in subjects if name_key(s) in names or name_hash(s) in card.subjects]
        recognised = [result.row.subject for result in results if result.totals["trained_on"]]
        return dict.fromkeys(named, "name") | dict.fromkeys(recognised, "signal")


@lru_cache(maxsize=1)
def _loaded(file: Path, content: str) -> Predictor:
    """The checksum of its `content` tells a file that has been replaced."""
    return load(file)
