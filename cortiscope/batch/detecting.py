"""A detector as the job of a study."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import pandas as pd

from cortiscope.batch.folder import side_files
from cortiscope.cohorts import densities
from cortiscope.cohorts.groups import compare_groups
from cortiscope.cohorts.study_results import Pooled, RowResult, people
from cortiscope.detection.detectors import detect
from cortiscope.detection.marks import Marks, read_marks
from cortiscope.detection.results import Settings
from cortiscope.detection.scoring import partial_review, score_marks
from cortiscope.detection.signals import signals_of
from cortiscope.detection.stages import ALL
from cortiscope.io.bids import onset_zone_of
from cortiscope.io.outputs import write_atomically, write_tables
from cortiscope.io.recording import Recording
from cortiscope.io.wording import counted, joined, listed, number, score
from cortiscope.studies.listing import ListedRow, OpenedRow, Reading
from features.errors import InputError, warn
from features.matching import MatchCounts, MatchRule
from features.sleep.hypnogram import in_order


@dataclass(frozen=True)
class DetectionJob:
    detector: Settings
    reading: Reading = field(default_factory=Reading)
    mark_labels: Sequence[str] = ()
    match_rule: MatchRule | None = None
    """Without one, the rows' marks are not read."""
    pages: bool = False
    """Whether each recording gets its own page."""
    marked: Sequence[float] | None = None
    """The start and stop of the experts' review, in every recording."""

    @property
    def command(self) -> str:
        return f"detect {self.detector.kind}"

    @property
    def title(self) -> str:
        return f"{self.detector.noun.capitalize()}s in a study"

    @property
    def files(self) -> list[Path]:
        return self.detector.files

    @property
    def settings(self) -> Mapping[str, object]:
        options = asdict(self)
        nested = options.pop("detector") | options.pop("reading")
        return {"detector": self.detector.kind, **nested, **options}

    def depends_on(self, row: ListedRow) -> object:
        return side_files(row), self._zone_as_written(row)

    def run(self, row: ListedRow, opened: OpenedRow, stem: Path, notes: list[str]) -> Any:
        settings, hypnogram = self.detector, row.hypnogram(opened.whole, self.reading)
        if hypnogram is None and any(stage.lower() != ALL for stage in settings.stages):
            raise InputError("--stages needs its sleep stages. Fill in the row's hypnogram.")
        if zone := self._zone(row, opened.recording):
            settings = replace(settings, **zone)
        marks = self._marks(row, opened)
        detection = detect(opened.recording, settings, hypnogram)
        scores = (
            score_marks(detection, marks, self.match_rule) if marks and self.match_rule else None
        )
        tables = (table.round(6) for table in (scores or detection).tables())
        write_tables(Path(f"{stem}_events.tsv"), tables, "\t", "n/a")
        if self.pages:
            from cortiscope.reports.detectors.page import detection_report

            page = detection_report(detection, [*notes, *opened.notes], scores)
            write_atomically(Path(f"{stem}.html"), page.encode())
        totals: dict[str, Any] = {"finding": detection.summary}
        totals["events"] = densities.event_totals(detection)
        totals["restricted"] = detection.stages is not None
        totals["units"] = sorted({c.unit for c in detection.signals.electrodes.channels})
        if scores:
            totals["marks"] = [*map(int, scores.counts)]
            if doubt := partial_review(scores):
                warn(f"{row.path}: {doubt} The columns start and stop do that for one row.")
                totals["partly_marked"] = True
        if detection.densities.empty:
            warn(f"{row.path}: nothing was searched, so it adds nothing to the table.")
        if zone and detection.details.zone is not None:
            from cortiscope.cohorts.onset_zones import zone_totals

            true = detection.counted(detection.details.census.events)
            totals["zone"] = zone_totals(detection.details, true, f"{settings.noun}s")
        return totals

    def _marks(self, row: ListedRow, opened: OpenedRow) -> Marks | None:
        """Return those that begin between the row's start and stop."""
        if not (self.match_rule and (source := row.source("marks"))):
            return None
        offset = row.numbers.get("events_offset", self.reading.offset)
        options = {"encoding": self.reading.encoding, "offset": offset}
        marks = read_marks(
            [source], opened.whole, self.detector, self.mark_labels, self.marked, **options
        )
        inside = [mark for mark in marks.marks if opened.start <= max(mark.start, 0) < opened.stop]
        return marks._replace(marks=inside, outside=marks.outside + len(marks.marks) - len(inside))

    def _zone_as_written(self, row: ListedRow) -> list[str]:
        if not self.detector.takes_onset_zone:
            return []
        if cell := row.cells.get("onset_zone"):
            return [name for item in re.split("[,;|]", cell) if (name := item.strip(" []'\""))]
        return onset_zone_of(row.files["path"], self.reading.encoding)

    def _zone(self, row: ListedRow, recording: Recording) -> dict[str, Any]:
        """Return the setting for a row's onset zone, without the contacts that are not searched."""
        names = []
        for item in self._zone_as_written(row):  # A name may itself hold a space.
            names += [item] if recording.derivable([item]) else item.split()
        if not names:
            return {}
        if unknown := [name for name in names if not recording.derivable([name])]:
            raise InputError(
                f"The onset zone's {listed(unknown, 6)} is not a channel of {recording.name}. It "
                f"has: {listed(recording.channel_names, 40)}."
            )
        signals = signals_of(recording, self.detector.channels, self.detector.montage)
        searched = signals.electrodes.derivable(names)
        if left_out := [name for name in names if name not in searched]:
            warn(f"{recording.name}: the onset zone's {listed(left_out, 6)} is not searched.")
        return {"onset_zone": tuple(searched)} if searched else {}

    def pool(
        self, results: Sequence[RowResult], baseline: str | None, untested: frozenset[str]
    ) -> Pooled:
        noun, totals = self.detector.noun, densities.study_totals(results)
        if totals.empty:
            raise InputError("No recording has signal that could be searched. See the warnings.")
        table = densities.people_table(totals)
        restricted = any(result.totals["restricted"] for result in results)
        units = sorted({unit for result in results for unit in result.totals["units"]})
        if len(units) > 1:
            warn(f"The channels are in {joined(units)}, so amplitudes are mixed. Use --channels.")
        values = densities.compared_values(totals, noun, " or ".join(units), restricted)
        comparison = compare_groups(*values, baseline, untested)
        zoned = [
            (*result.person, result.totals["zone"])
            for result in results
            if "zone" in result.totals and result.row.subject not in untested
        ]
        zones = None
        if zoned:
            from cortiscope.cohorts.onset_zones import across_patients

            zones = across_patients(zoned)
        stages = f" in {joined(in_order({*table['stage']}))}" if restricted else ""
        method = (
            f"The detector is {self.detector.kind}. A person's density is their {noun}s over the "
            f"minutes that were searched{stages}, in all their recordings and in each channel. "
            f"Their other measures are means over their {noun}s. On the scalp, the groups are "
            "compared on the channels that most people of each have."
        )
        summary, scores = _summary(table, noun), _scores(results)
        if scores is not None:
            means = scores.groupby("subject")[["precision", "recall", "f1"]].mean().mean()
            precision, recall, f1 = map(score, means)
            summary += (
                f" Against the marks of {people(scores['subject'].nunique())}, the mean F1 score "
                f"is {f1} (precision {precision}, recall {recall})."
            )
            if partly := sum("partly_marked" in result.totals for result in results):
                summary += (
                    f" The marks seem to cover only a part of {counted(partly, 'recording')}, "
                    "which would understate the precision."
                )
        return Pooled(table, comparison, summary, method, zones=zones, scores=scores)


def _scores(results: Sequence[RowResult]) -> pd.DataFrame | None:
    """Pool each person's hits, false positives and misses, if any row has marks."""
    rows = [
        (*result.person, *result.totals["marks"]) for result in results if "marks" in result.totals
    ]
    if not rows:
        return None
    counts = pd.DataFrame(rows, columns=["subject", "group", *MatchCounts._fields])
    counts = counts.groupby(["subject", "group"], sort=False).sum()
    pooled = [MatchCounts(*row) for row in counts.to_numpy()]
    scores = {name: [*map(attrgetter(name), pooled)] for name in ("precision", "recall", "f1")}
    return counts.assign(**scores).reset_index()


def _summary(table: pd.DataFrame, noun: str) -> str:
    totals = table.groupby("subject")[["count", "minutes"]].sum()
    text = f"Found {counted(int(totals['count'].sum()), noun)} in {people(len(totals))}"
    low, median, high = map(number, (totals["count"] / totals["minutes"]).quantile([0, 0.5, 1]))
    if len(totals) == 1 or not totals["count"].any():
        return f"{text}, or {median} a minute in a channel."
    return f"{text}: a median of {median} a minute in a channel, from {low} to {high}."
