"""One job over every row of a study. A row that fails is named, and the others go on.

Format: Study results
---------------------
With `--study`, `detect` and `predict` take a manifest or a BIDS folder, and read these columns:

- `path`, `subject`: Required. `start`, `stop`, `sfreq`, `unit`, `series` and `events_offset` are as
  for training. Onsets count from the start of the file.
- `label`, or else `group`: The groups to compare, if any. `--by COLUMN` names another, such as
  BIDS's `task` or a column of `participants.tsv`.
- `hypnogram`: A file or `annotations`. Without it, `events` serve if they are sleep stages.
- `marks`: For `detect`: an expert's events, to score against. `--marked` holds for every row.
- `onset_zone`: For `hfo` and `spikes`: contacts, as in `A1 A2` or `A1;A2`. In BIDS, a column `soz`
  of `channels.tsv` or `soz` in its `status_description` serves.

The folder `--out` then holds:

- `recordings/`: Each row's events, or its predictions and episodes, as the command gives them for
  one recording.
- `recordings.csv`: Each row's `file` and `finding`, or with `status` `failed`, its `cause`.
- `people.csv`: The measures of each person, as below.
- `report.html`, `group_tests.csv`: The [comparison of the groups](methods.md#groups-of-a-study).
- `marks.csv`: Each person's scores against the marks.
- `onset_zone_tests.csv`: The tests of [the onset zone](methods.md#onset-zone-across-patients).
- `records/`: What each result was made from (`"format": 1`).

`--report FILE` also writes the study's page there. For `predict`, `--episodes FILE` also writes all
episodes as one table, with their `path` and `subject`.

A row that fails is named and left out, and the others go on. The exit status is then 2, or 1 if the
cause was not bad input. Run the command again after mending it, or after Ctrl-C: a result is reused
if its signal, stretch, side files, settings and the version of cortiscope are the same. A change of
groups repeats no search. A file that you have edited is never replaced.

In `people.csv`, a person in two groups, such as before and after a drug, has rows for each.

For `detect`, a row is a `subject`, `group`, `channel` and `stage` that was searched, even if its
`count` is 0. With no hypnogram the stage is `all`. `density` is the count over the `minutes`
searched in all the person's `recordings`, and the measures are means over their events. A phase is
a circular mean of `_count` events, and its `_locking` runs from 0 to 1. `hfo` counts true ripples,
and adds a density for each kind.

For `predict`, a row is a person:

- `verdict`, `p_<class>`: From all their recordings together, if the predictor judges whole people.
- `share_<class>`, `mean_<target>`: Over their usable windows. Empty if most of their signal is
  unfamiliar.
- `episodes_<class>`, `episodes_per_hour_<class>`: Their count, and their rate in usable signal.
  Predictors of verdicts, sleep stages or words have neither.
- `total_sleep_time_min`, ..., `kappa`: For a sleep predictor, the mean of their nights' statistics,
  and of their agreement with a `hypnogram`.
- `minutes`, `unusable_minutes`: With and without a prediction. `unfamiliar_minutes` are part of the
  second.
- `trained_on`: `signal` or `name`, if the predictor knows them by that. Names are known while it
  lies in its run's folder. Unless all are known, these people are in no test.

A predictor with `calibration=subject` is calibrated on all of each person's rows, as in `evaluate`.
"""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from cortiscope.batch.folder import STUDY, StudyFolder, digest_of, name_of
from cortiscope.batch.workers import Died, in_parallel
from cortiscope.cohorts.study_results import Pooled, RowResult, StudyResults, recordings_table
from cortiscope.io import progress
from cortiscope.io.installation import __version__, missing_library_message
from cortiscope.io.outputs import write_atomically, write_tables
from cortiscope.io.paths import file_checksum
from cortiscope.io.system_errors import describe_system_error
from cortiscope.io.wording import counted, listed, printable
from cortiscope.studies.listing import ListedRow, Listing, OpenedRow, Reading
from features.errors import InputError, Note, collected_warnings, warn

PEOPLE, RECORDINGS, REPORT = "people.csv", "recordings.csv", "report.html"
TESTS, ZONES, SCORES = "group_tests.csv", "onset_zone_tests.csv", "marks.csv"
OUTPUTS = (PEOPLE, RECORDINGS, REPORT, TESTS, ZONES, SCORES)
_MAX_CAUSES_NAMED = 3


class StudyJob(Protocol):
    """What is done with each row. It is pickled, so it holds only settings."""

    @property
    def command(self) -> str: ...
    @property
    def title(self) -> str: ...
    @property
    def reading(self) -> Reading: ...
    @property
    def files(self) -> list[Path]:
        """What it reads, beside the study's own files."""

    @property
    def settings(self) -> Mapping[str, object]:
        """All that its results depend on, beside the rows and the content of `files`."""

    def depends_on(self, row: ListedRow) -> object:
        """Return what the row's result depends on, beside its signal and the settings."""

    def run(self, row: ListedRow, opened: OpenedRow, stem: Path, notes: list[str]) -> Any:
        """Write the row's files, whose names begin as `stem`, and return its totals for JSON."""

    def pool(
        self, results: Sequence[RowResult], baseline: str | None, untested: frozenset[str]
    ) -> Pooled: ...


def run_study(
    listing: Listing,
    job: StudyJob,
    out: Path,
    jobs: int = 1,
    baseline: str | None = None,
) -> StudyResults:
    """Run a job on the rows that `out` does not hold yet, and write the study's tables and page.

    `baseline` is the group that the others are compared with. An interruption loses no finished
    row. Several `jobs` start new interpreters, which import the main script, so that must guard its
    work by `__name__`.
    """
    folder = StudyFolder(out, job.command)
    with collected_warnings() as notes, folder.claimed(OUTPUTS, [*listing.files, *job.files]):
        results = _run_rows(listing.rows, job, folder, jobs)
        results, copies = _without_repeats(results)
        if not (finished := [result for result in results if not result.cause]):
            causes = " ".join(
                dict.fromkeys(_about(r.row, r.cause) for r in results[:_MAX_CAUSES_NAMED])
            )
            raise InputError(f"No recording of {listing.path} gave a result. {causes}")
        _warn_of_rates(finished)
        pooled = job.pool(finished, baseline, copies)
        settings = {"study": listing.path.name, "groups": listing.by or "none", **job.settings}
        study = StudyResults(job.title, results, pooled, settings, [*listing.notes, *notes])
        _write(study, folder)
    return study


def _run_rows(
    rows: Sequence[ListedRow],
    job: StudyJob,
    folder: StudyFolder,
    jobs: int,
) -> list[RowResult]:
    first: dict[str, ListedRow] = {}
    marked = []
    for row in rows:  # Two such rows would write the same files.
        if not row.fault and (earlier := first.setdefault(name_of(row), row)) is not row:
            row = replace(row, fault=f"It repeats {earlier.place}. Remove one of them.")
        marked.append(row)
    shared = digest_of(__version__, job.settings, job.reading, [*map(file_checksum, job.files)])
    results: dict[int, RowResult] = {}
    with closing(in_parallel(partial(_attempt, job, folder, shared), marked, jobs)) as arriving:
        for index, result in progress.track(arriving, "Recordings", len(rows)):
            row = rows[index]
            if isinstance(result, Died):
                cause = (
                    f"Its process ended with status {result.status}. Run the command again, and "
                    "if memory ran out, with fewer --jobs."
                )
                result = RowResult(row, cause=cause, unexpected=True)
            results[index] = result
            for note in map(Note.of, result.notes):
                warn(note.reworded(_about(row, note)))
            if result.cause:
                progress.say(f"failed: {_about(row, result.cause)}")
    if reused := sum(result.reused for result in results.values()):
        progress.say(f"Of {counted(len(rows), 'recording')}, {reused} had a result already.")
    return [results[index] for index in range(len(rows))]


def _about(row: ListedRow, message: str) -> str:
    """Open a message with the row's file, unless it names that already."""
    is_named = row.path and row.path in message
    return printable(message if is_named else f"{row.path or row.place}: {message}")


def _attempt(job: StudyJob, folder: StudyFolder, shared: str, row: ListedRow) -> RowResult:
    """Work on one row in silence. Its warnings, and any error, come back in the result."""
    token = progress.enabled.set(False)
    try:
        with warnings.catch_warnings(record=True), collected_warnings() as notes:
            record, reused = _finish(job, folder, shared, row, notes)
        stored = [Note(*note) for note in record["notes"]]
        return RowResult(row, record, [*dict.fromkeys([*notes, *stored])], reused)
    except InputError as error:
        return RowResult(row, cause=str(error))
    except Exception as error:
        cause = describe_system_error(error) if isinstance(error, OSError) else None
        if isinstance(error, ModuleNotFoundError):
            cause = missing_library_message(error, f"cortiscope {job.command}")
        unexpected = f"{type(error).__name__}: {error}. To see where, run it on this file alone."
        return RowResult(row, cause=cause or unexpected, unexpected=not cause)
    finally:
        progress.enabled.reset(token)


def _finish(
    job: StudyJob, folder: StudyFolder, shared: str, row: ListedRow, notes: list[str]
) -> tuple[Mapping[str, Any], bool]:
    opened, name = row.open(job.reading), name_of(row)
    key = digest_of(shared, opened.identity, job.depends_on(row))
    if record := folder.reusable(name, key):
        return record, True
    earlier = folder.record(name)
    folder.check_replaceable(earlier, [*earlier.get("files", ())])
    content = {"key": key, "signal": opened.whole.digest, "sfreq": opened.whole.sfreq}
    content |= {"start": opened.start, "stop": opened.stop}
    with folder.writing(name, content):
        content["totals"] = job.run(row, opened, folder.path / "recordings" / name, notes)
        content["notes"] = [(str(note), *Note.of(note).grade) for note in notes]
    return folder.record(name), False


def _without_repeats(results: Sequence[RowResult]) -> tuple[list[RowResult], frozenset[str]]:
    """Count no signal twice. Also return the people whose signal is that of an earlier one."""
    seen: dict[object, list[RowResult]] = defaultdict(list)
    kept, copies = [], set()
    for result in results:
        row, record = result.row, result.record
        for earlier in seen[record.get("signal")]:
            start, stop = earlier.record["start"], earlier.record["stop"]
            if min(stop, record["stop"]) - max(start, record["start"]) < 1e-6:
                continue
            repeat = f"repeats signal of {earlier.row.place} ({earlier.row.path})"
            if earlier.person == result.person:
                cause = (
                    f"It {repeat}. Remove one, or separate them with the columns start and stop."
                )
                progress.say(f"failed: {_about(row, cause)}")
                result = replace(result, cause=cause)
                break
            if earlier.row.subject != row.subject:
                copies.add(row.subject)
                repeat += f", which is another person's, so {row.subject} is in no test"
            warn(printable(f"{row.place} ({row.path}) {repeat}."), "grave", "Rows repeat signal.")
        if not result.cause:
            seen[record["signal"]].append(result)
        kept.append(result)
    return kept, frozenset(copies)


def _warn_of_rates(results: Sequence[RowResult]) -> None:
    rates = defaultdict(set)
    for result in results:
        rates[result.row.group].add(round(result.record["sfreq"]))
    rates.pop("", None)
    if len(rates) > 1 and not set.intersection(*rates.values()):
        by_group = [f"{group} at {listed(sorted(rates[group]), 4)} Hz" for group in rates]
        warn(
            f"The groups were recorded at different rates ({printable(listed(by_group, 8))}), so "
            "a difference between them may come from the equipment.",
            gravity="grave",
        )


def _write(study: StudyResults, folder: StudyFolder) -> None:
    from cortiscope.reports.studies.page import study_page  # Workers need no matplotlib.

    pooled = study.pooled
    tables = {
        PEOPLE: pooled.people,
        RECORDINGS: recordings_table(study.rows),
        TESTS: pooled.comparison.tests,
        ZONES: pooled.zones.table if pooled.zones else None,
        SCORES: pooled.scores,
    }
    with folder.writing(STUDY, {}):
        for name, table in tables.items():
            if table is not None and (len(table) or name == PEOPLE):
                write_tables(folder.path / name, [table.round(6)])
        write_atomically(folder.path / REPORT, study_page(study).encode())
