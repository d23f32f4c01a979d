"""What a detector or a predictor found in a whole study."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cortiscope.cohorts.groups import GroupComparison
from cortiscope.io.wording import counted
from cortiscope.studies.listing import ListedRow

if TYPE_CHECKING:
    from cortiscope.cohorts.onset_zones import ZoneStatistics


@dataclass(frozen=True, eq=False)
class RowResult:
    """What became of one row of a study."""

    row: ListedRow
    record: Mapping[str, Any] = field(default_factory=dict)
    """What is stored of it, if it was finished. `totals` has what the study's tables pool."""
    notes: Sequence[str] = ()
    reused: bool = False
    cause: str = ""
    """Why the row is left out, if it is."""
    unexpected: bool = False
    """Whether it failed for another cause than bad input."""

    @property
    def totals(self) -> Mapping[str, Any]:
        totals: Mapping[str, Any] = self.record["totals"]
        return totals

    @property
    def person(self) -> tuple[str, str]:
        return self.row.subject, self.row.group

    @property
    def file(self) -> str:
        """Its table, relative to the study's folder."""
        return str(next(iter(self.record.get("files", ())), ""))


@dataclass(frozen=True, eq=False)
class Pooled:
    """The finished rows of a study, person by person."""

    people: pd.DataFrame
    comparison: GroupComparison
    summary: str
    """The sentences on all people together."""
    method: str
    """How a person's values come about."""
    doubt: str = ""
    """A sentence that belongs beside the comparison of the groups."""
    zones: "ZoneStatistics | None" = None
    scores: pd.DataFrame | None = None
    """Each person's agreement with the marks of an expert."""
    badges: Sequence[str] = ()
    opening: str = ""
    """The words that put the result in doubt, before the comparison or else the summary."""


@dataclass(frozen=True, eq=False)
class StudyResults:
    title: str
    rows: Sequence[RowResult]
    pooled: Pooled
    settings: Mapping[str, object]
    notes: Sequence[str]

    @property
    def failed(self) -> list[RowResult]:
        return [result for result in self.rows if result.cause]

    @property
    def finding(self) -> str:
        pooled, failed = self.pooled, len(self.failed)
        sentences = [pooled.comparison.finding, pooled.doubt]
        sentences += [pooled.zones.finding if pooled.zones else "", pooled.summary]
        result = 0 if pooled.comparison.finding else -1
        sentences[result] = pooled.opening + sentences[result]
        if failed:
            verb = "is" if failed == 1 else "are"
            sentences.append(
                f"Of {counted(len(self.rows), 'recording')}, {failed} {verb} left out."
            )
        return " ".join(filter(None, sentences))


def people(count: int) -> str:
    return "1 person" if count == 1 else f"{count:,} people"


def episode_tables(results: Sequence[RowResult], folder: Path) -> Iterator[pd.DataFrame]:
    """Yield each finished row's episodes from the study's folder, with `path` and `subject`."""
    for result in results:
        for file in () if result.cause else result.record["files"]:
            if file.endswith("_episodes.tsv"):
                table = pd.read_csv(folder / file, sep="\t", dtype=str, keep_default_na=False)
                yield table.assign(path=result.row.path, subject=result.row.subject)


def recordings_table(results: Sequence[RowResult]) -> pd.DataFrame:
    """List each row of the study, with its file and finding, or with why it is left out."""
    return pd.DataFrame(
        {
            "path": result.row.path,
            "subject": result.row.subject,
            "group": result.row.group,
            "start": result.record.get("start"),
            "stop": result.record.get("stop"),
            "status": "failed" if result.cause else "done",
            "cause": result.cause,
            "file": result.file,
            "finding": result.record.get("totals", {}).get("finding", ""),
        }
        for result in results
    )
