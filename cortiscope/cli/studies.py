"""`cortiscope manifest`, which drafts a study's table, and `cortiscope cache`."""

import sys
from argparse import Namespace
from pathlib import Path

import pandas as pd

from cortiscope.io.outputs import (
    csv_bytes,
    is_workbook,
    separator_for,
    write_atomically,
    write_tables,
)
from cortiscope.io.overwriting import check_apart
from cortiscope.io.paths import user_path
from cortiscope.io.wording import counted, listed
from cortiscope.studies.cache import folder
from cortiscope.studies.drafting import draft
from features.errors import InputError

_CACHE_KINDS = {
    "signal": "Preprocessed recordings",
    "features": "Sets of features",
    "fit": "Fitted bases",
    "projector": "Projectors of heads",
}


def manifest(arguments: Namespace) -> None:
    out = user_path(arguments.out) if arguments.out else None
    if out:
        check_apart([out], [])
        if out.is_file():
            raise InputError(f"{out} exists, and may hold your edits. Write to another file.")
    home = out.parent if out else Path()
    table = pd.DataFrame(draft(user_path(arguments.folder), home, arguments.pattern))
    content = csv_bytes(table, separator_for(out))
    if not out:
        print(content.decode(), end="")
    elif is_workbook(out):
        write_tables(out, [table])
    else:  # Excel needs the mark to read UTF-8.
        write_atomically(out, content if content.isascii() else b"\xef\xbb\xbf" + content)
    print(_advice(table, bool(arguments.pattern)), file=sys.stderr)


def _advice(table: pd.DataFrame, by_pattern: bool) -> str:
    empty = table == ""
    if "label" in table and "events" in table:
        empty["label"] &= empty["events"]
    due = [column for column in ("subject", "label", "sfreq", "unit", "series") if column in table]
    due = [column for column in due if empty[column].any()]
    text = counted(len(table), "recording")
    if subjects := table.loc[~empty["subject"], "subject"].nunique():
        text += f" of {counted(subjects, 'subject')}. Check that each person has one name"
    if "label" in table and (labels := sorted(set(table["label"]) - {""})) and not by_pattern:
        text += f". The labels are guessed from the names, so check them too: {listed(labels)}"
    if due:
        text += f". By hand{' or with --pattern' if not by_pattern else ''}, fill in: {listed(due)}"
    return f"{text}."


def cache(arguments: Namespace) -> None:
    path = folder.location()
    try:
        (_clear_cache if arguments.action == "clear" else _show_cache)(path)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"The cache in {path} cannot be used: {error.strerror}. Check its permissions, or set "
            "CORTISCOPE_CACHE to another folder."
        ) from error


def _show_cache(path: Path) -> None:
    files, limit = folder.contents(path), folder.limit()
    entries = [file for file in files if file.path.suffix == folder.ENTRY]
    print(f"Cache: {path}")
    for kind, name in _CACHE_KINDS.items():
        sizes = [entry.size for entry in entries if entry.path.name.startswith(kind)]
        print(f"{name}: {len(sizes):,} ({_size(sum(sizes))})")
    print(f"In all: {_size(sum(f.size for f in files))}, of a limit of {_size(limit)}")


def _clear_cache(path: Path) -> None:
    print(f"Removed {_size(folder.shrink(path))} from {path}.")
    if kept := [file.size for file in folder.contents(path) if file.size]:
        print(f"Kept for running jobs: {counted(len(kept), 'file')} ({_size(sum(kept))}).")


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
