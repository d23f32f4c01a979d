"""The files of a sweep's folder, and how a new sweep takes the place of an old one."""

import shutil
from collections.abc import Iterable
from pathlib import Path

from cortiscope.experiments import folder, unlisted
from cortiscope.experiments.inventory import Inventory, obstacles, refuse_to_replace
from cortiscope.experiments.swapping import LOCK, lies_within, locked, swap
from cortiscope.experiments.sweeps.job import CLAIM, ERROR, STARTED, has_error_file

LEDGER = "sweep.json"
SETTINGS = "multirun.yaml"
PAGE = "leaderboard.html"
TABLE = "leaderboard.csv"
SEARCH_RESULT = "optimization_results.yaml"
CONFIRMATION = "confirmation"


def inventory_of(home: Path) -> Inventory:
    return Inventory(home, ".sweep-files.json", unlisted.sweep_files)


def write(home: Path, files: dict[str, bytes]) -> None:
    with locked(home):
        inventory_of(home).write(files)


def replace_sweep(home: Path, runs: Iterable[str]) -> None:
    """Put the new sweep in `home`, in place of the sweep's files and of the runs in these folders.

    Files that cortiscope did not write stay where they are.
    """
    new = home / folder.NEW_SWEEP
    with locked(home):
        removed = inventory_of(home).files()
        for name in filter(lies_within, dict.fromkeys(runs)):
            removed += [f"{name}/{file}" for file in _files_of_job(home / name)]
        paths = [
            path for path in new.rglob("*") if path.is_file() and path.name not in (LOCK, CLAIM)
        ]
        # What vouches for a run, and then for the sweep, is the first to go and the last to come.
        removed.sort(key=_vouches, reverse=True)
        names = sorted((path.relative_to(new).as_posix() for path in paths), key=_vouches)
        refuse_to_replace(obstacles(home, names, removed))
        swap(home, removed, {name: new / name for name in names})
        shutil.rmtree(new, ignore_errors=True)


def _files_of_job(place: Path) -> list[str]:
    names = folder.inventory_of(place).files()
    if not folder.is_finished(place):
        names += unlisted.checkpoints(place)
    if has_error_file(place):
        names.append(ERROR)
    names += [name for name in (STARTED, CLAIM, LOCK) if (place / name).is_file()]
    return list(dict.fromkeys(names))


def _vouches(name: str) -> tuple[bool, bool]:
    return name == LEDGER, Path(name).name == folder.METRICS
