"""A sweep's folder: the state from which it resumes, its jobs' errors, and its replacement.

Format: Sweep folder
--------------------
- `0/`, `1/`, ...: Each job's [run](formats.md#run-folder), or its `error.txt`.
- `leaderboard.html`: The ranking, with intervals, baselines, costs, failures and links to the
  reports. The score against each setting, and [their
  importances](methods.md#searching-with-optuna).
- `leaderboard.csv`: A row for each job: `job, settings`, the score, `low, high, baseline, error,
  scoring`. Then its entry's `study, rank, mean, sd, seeds`, its `scored_by` and
  [confounds](formats.md#comparison-folder), and a column for each setting.
- `table.csv`, `table.tex`, `scores.csv`, `pairs.csv`: As for [a suite](#comparison-folder). Only
  the best ten entries are paired.
- `confirmation/`: The winner's evaluation on the subjects set aside.
- `sweep.json`: Which job has which folder, and who is set aside.

Each job of a grid has its predictor and its report. With `refit=false`, only the winner has.

`overwrite=true` starts anew, in the hidden folder `out/.new-sweep`. The old sweep is replaced only
when every new job has finished; for a search, when it has ended with a finished trial. Until then
the old one stays whole, and the same command goes on with the new one.

As for [a lone run](formats.md#run-folder), only files that cortiscope wrote are replaced. If one of
yours has the name of one of the sweep's, the sweep is refused before its first job.

Method: Resuming a sweep
------------------------
A job that fails leaves its cause in `error.txt`, and the others go on. The exit status is then 2 if
every cause is bad input, and otherwise 1. A mistake that no job could survive, such as a misspelt
key, fails at once.

Under joblib and Slurm, the others also outlive a job whose process is killed, as for lack of
memory. joblib then ends all its workers, so the jobs that were running are tried again one at a
time. Without a launcher, jobs run in the sweep's own process, and such a kill ends the sweep.

Ctrl-C or SIGTERM ends the workers and any jobs on Slurm, writes the leaderboard so far, and ends
the MLflow run as `KILLED`. If the sweep's process is killed outright, joblib's workers end too, and
a long sweep has the leaderboard that it last wrote. Its MLflow run is then ended by the next start.

To go on after any interruption, repeat the command with the same `out`:

- A finished job is skipped.
- An interrupted or failed job runs again; a network goes on from its
  [checkpoints](../methods/envelope.md).
- A job that is still running on a node is waited for.
- More values of the same keys, or more trials, become new jobs, ranked with the old.
- Another launcher, `tracking`, `refit`, `trainer.accelerator` or `trainer.devices` is accepted.
- Jobs that cortiscope 0.1 finished are skipped too. They were scored in another way (their
  `scoring` is 1), so they are listed apart from newer jobs, and cannot win against them.

Once a job has finished, the sweep refuses other swept keys, other settings, and edited code of
[your own model](methods.md#your-code-is-part-of-the-run). It also refuses changed recordings,
labels, rows, marks of bad signal, audio, head model or initial weights. To notice those, the
sweep's own process reads every recording once at each start.

`cortiscope evaluate -m predictor=a.zip,b.zip` is a sweep too. It takes no `sweep=`, but only
Hydra's own overrides such as `hydra/launcher=joblib`, and is never resumed.
"""

import hashlib
import json
import re
import shutil
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Annotated, NamedTuple, Self
from uuid import uuid4

import yaml
from filelock import FileLock, Timeout
from pydantic import Field, TypeAdapter

from cortiscope.experiments import run_folder
from cortiscope.experiments.inventory import (
    LOCK,
    Inventory,
    lies_within,
    locked,
    obstacles,
    refuse_to_replace,
    swap,
)
from cortiscope.experiments.run_folder import ANY_FIGURE, FOOTER, files_of_page, read_text
from cortiscope.io.outputs import check_writable, json_bytes, write_atomically
from cortiscope.io.run_files import FIGURES, METRICS, REPORT, SWEEP_STATE
from cortiscope.io.uris import redacted
from cortiscope.training.comparison import Kind
from cortiscope.training.entries import label
from features.errors import InputError

SETTINGS = "multirun.yaml"
LEADERBOARD_PAGE = "leaderboard.html"
JOB_TABLE = "leaderboard.csv"
ENTRY_TABLE = "table.csv"
LATEX_TABLE = "table.tex"
PERSON_TABLE = "scores.csv"
PAIR_TABLE = "pairs.csv"
SEARCH_RESULT = "optimization_results.yaml"
CONFIRMATION = "confirmation"
ERROR = "error.txt"
STARTED = ".started"
RUNNING_LOCK = ".lock"
START_ANEW = "Choose another out, or pass overwrite=true."

_STATE_FORMAT = 1
_BAD_INPUT_PREFIX = "error: "
_OTHER_PREFIX = "failed: "
# How each of a sweep's files begins, for a folder that lists no checksums.
_FILE_STARTS = {
    SWEEP_STATE: r'\{\n  "format": \d+,\n  "swept": ',
    SETTINGS: r"hydra:\n(?s:.*)\n  _target_: cortiscope\.",
    LEADERBOARD_PAGE: rf"(?s:.*)<title>Sweep report</title>(?s:.*){FOOTER}",
    REPORT: rf"(?s:.*)<title>Comparison</title>(?s:.*){FOOTER}",
    JOB_TABLE: r"job,settings,[\w,]+,low,high,baseline,error(,scoring(,study,rank,.*)?)?\n",
    ENTRY_TABLE: r"study,model,metric,score,low,high,.*,cpu_seconds,jobs\n",
    LATEX_TABLE: r"% Made with cortiscope",
    PERSON_TABLE: r"study,model,subject,metric,score\n",
    PAIR_TABLE: r"study,model,other,difference,low,high,p,.*,too_few\n",
}


@dataclass
class JobRecord:
    """One job, as `sweep.json` lists it."""

    folder: Annotated[str, Field(alias="folder")]
    overrides: Annotated[list[str], Field(alias="overrides")]
    """The swept values, which tell this job from the others."""
    data_hash: Annotated[str, Field(alias="data")] = ""
    """A hash of the study that it was given."""
    side_hash: Annotated[str, Field(alias="side_data")] = ""
    """A hash of the study's other files, such as its audio. Version 0.1 kept none."""

    @property
    def settings(self) -> dict[str, str]:
        return dict(override.partition("=")[::2] for override in self.overrides)

    @property
    def label(self) -> str:
        return label(self.settings)


@dataclass
class SweepState:
    """The content of `sweep.json`, whose keys are the aliases."""

    home: Path
    swept: Annotated[list[str], Field(alias="swept")]
    id: Annotated[str, Field(alias="id")] = field(default_factory=lambda: uuid4().hex)
    jobs: Annotated[list[JobRecord], Field(alias="jobs")] = field(default_factory=list)
    set_aside: Annotated[list[str], Field(alias="set_aside")] = field(default_factory=list)
    confirmed: Annotated[list[str], Field(alias="confirmed")] = field(default_factory=list)
    """The folders of the winners that have been scored on those subjects, the latest last."""
    earlier_winners: Annotated[list[str], Field(alias="judged_before")] = field(
        default_factory=list
    )
    """The hashes of the winners that were scored on them in the sweeps that this one replaced."""
    command: Annotated[list[str], Field(alias="command")] = field(default_factory=list)
    """The overrides with which it was first started."""

    @classmethod
    def read(cls, home: Path) -> Self | None:
        if not (path := home / SWEEP_STATE).is_file():
            return None
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] == _STATE_FORMAT:
                return TypeAdapter(cls).validate_python(stored | {"home": home})
        except (ValueError, KeyError, TypeError) as error:
            message = f"{path} is damaged, so the sweep cannot go on. {START_ANEW}"
            raise InputError(message) from error
        raise InputError(f"{path} comes from another version of cortiscope. {START_ANEW}")

    def save(self) -> None:
        stored = TypeAdapter(SweepState).dump_python(self, by_alias=True, exclude={"home"})
        write(self.home, {SWEEP_STATE: json_bytes({"format": _STATE_FORMAT, **stored})})

    def folder_of(self, record: JobRecord) -> Path:
        return self.home / record.folder

    def job_in(self, folder: str) -> JobRecord:
        return next(record for record in self.jobs if record.folder == folder)

    @property
    def finished(self) -> list[JobRecord]:
        return [record for record in self.jobs if run_folder.is_finished(self.folder_of(record))]

    @property
    def winners(self) -> set[str]:
        """The hashes of all the winners that have been scored on the subjects set aside."""
        return {*self.earlier_winners, *map(self.scores_hash, self.confirmed)}

    def scores_hash(self, name: str) -> str:
        """Hash a job's scores in each fold, which are the same when it is merely run again."""
        folder = self.home / name
        finished = run_folder.is_finished(folder)
        folds = run_folder.read_metrics(folder).get("folds") if finished else name
        return hashlib.sha256(json_bytes(folds)).hexdigest()[:16]

    def find(self, overrides: list[str]) -> JobRecord | None:
        matches = (record for record in self.jobs if sorted(record.overrides) == sorted(overrides))
        return next(matches, None)

    def add(self, name: str, overrides: list[str]) -> JobRecord:
        taken = {record.folder for record in self.jobs}
        names = (name if number == 1 else f"{name}-{number}" for number in count(1))
        self.jobs.append(JobRecord(next(free for free in names if free not in taken), overrides))
        return self.jobs[-1]


class Failure(NamedTuple):
    """Why a job has no results, as its `error.txt` says."""

    cause: str
    bad_input: bool = False
    details: str = ""

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        if isinstance(error, InputError):
            return cls(redacted(str(error)), bad_input=True)
        summary = f"{type(error).__name__}: {error}".strip().partition("\n")[0]
        return cls(summary, details="".join(traceback.format_exception(error)))

    @classmethod
    def read(cls, folder: Path) -> "Failure | None":
        """A job that was only scored has one if it failed when it was to be refitted."""
        if not (folder / ERROR).is_file() or run_folder.is_complete(folder):
            return None
        cause, _, details = (folder / ERROR).read_text("utf-8").strip().partition("\n\n")
        return cls(cause.partition(": ")[2], cause.startswith(_BAD_INPUT_PREFIX), details)

    def save(self, folder: Path) -> None:
        prefix = _BAD_INPUT_PREFIX if self.bad_input else _OTHER_PREFIX
        text = redacted(f"{prefix}{self.cause}\n\n{self.details}").strip() + "\n"
        write_atomically(folder / ERROR, text.encode(errors="backslashreplace"))


def has_error_file(folder: Path) -> bool:
    """Tell a job's error file from a user's file of that name."""
    return read_text(folder / ERROR).startswith((_BAD_INPUT_PREFIX, _OTHER_PREFIX))


def took_bafs(home: Path) -> bool:
    """Whether the folder's sweep has `model=baf` because that was the default when it began."""
    try:
        hydra = yaml.safe_load(read_text(home / SETTINGS))["hydra"]
        named = any(line.startswith("model=") for line in hydra["overrides"]["task"])
        return not named and hydra["runtime"]["choices"]["model"] == "baf"
    except (yaml.YAMLError, KeyError, TypeError):  # It holds no sweep.
        return False


def page_name(kind: Kind) -> str:
    return LEADERBOARD_PAGE if kind == "sweep" else REPORT


def result_names(kind: Kind) -> list[str]:
    """Name the files that compare the jobs."""
    names = [page_name(kind), ENTRY_TABLE, LATEX_TABLE, PERSON_TABLE, PAIR_TABLE, ANY_FIGURE]
    return [*names, JOB_TABLE] if kind == "sweep" else names


@contextmanager
def exclusive(home: Path) -> Iterator[None]:
    """Keep a second sweep out of the folder. The lock ends with the process, however that ends."""
    check_writable(home / SWEEP_STATE)
    home.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(home / RUNNING_LOCK).acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another sweep is running in {home}. Wait for it to end, or choose another out."
        ) from None
    with lock:
        yield


def sweep_inventory(home: Path) -> Inventory:
    return Inventory(home, ".sweep-files.json", _recognised_files)


def write(home: Path, files: dict[str, bytes]) -> None:
    with locked(home):
        sweep_inventory(home).write(files)


def write_with_figures(home: Path, files: dict[str, bytes]) -> None:
    """Also remove the figures of the page that is replaced."""
    with locked(home):
        inventory = sweep_inventory(home)
        kept = [name for name in inventory.intact() if not name.startswith(f"{FIGURES}/")]
        inventory.write(files, kept)


def replace_sweep(home: Path, runs: Iterable[str]) -> None:
    """Put the new sweep in `home`, in place of the sweep's files and of the runs in these folders.

    Files that cortiscope did not write stay where they are.
    """
    new = home / run_folder.NEW_SWEEP
    with locked(home):
        removed = sweep_inventory(home).files()
        for name in filter(lies_within, dict.fromkeys(runs)):
            removed += [f"{name}/{file}" for file in _files_of_job(home / name)]
        locks = (LOCK, RUNNING_LOCK)
        paths = [path for path in new.rglob("*") if path.is_file() and path.name not in locks]
        removed.sort(key=_arrival_order, reverse=True)
        names = sorted((path.relative_to(new).as_posix() for path in paths), key=_arrival_order)
        refuse_to_replace(obstacles(home, names, removed))
        swap(home, removed, {name: new / name for name in names})
        shutil.rmtree(new, ignore_errors=True)


def _files_of_job(folder: Path) -> list[str]:
    names = run_folder.run_inventory(folder).files()
    if not run_folder.is_complete(folder):
        names += run_folder.checkpoint_names(folder)
    if has_error_file(folder):
        names.append(ERROR)
    names += [name for name in (STARTED, RUNNING_LOCK, LOCK) if (folder / name).is_file()]
    return list(dict.fromkeys(names))


def _arrival_order(name: str) -> tuple[bool, bool]:
    """The files that mark a run, and then the sweep, as whole are the last to come."""
    return name == SWEEP_STATE, Path(name).name == METRICS


def _recognised_files(home: Path) -> list[str]:
    names = [
        name for name, start in _FILE_STARTS.items() if re.match(start, read_text(home / name))
    ]
    if SWEEP_STATE in names and "name: optuna\n" in read_text(home / SEARCH_RESULT):
        names.append(SEARCH_RESULT)
    for page in {LEADERBOARD_PAGE, REPORT}.intersection(names):
        names += files_of_page(home, read_text(home / page))
    return names
