"""`cortiscope manifest`, which drafts the table of recordings for a folder."""

import sys
from argparse import Namespace
from codecs import BOM_UTF8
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
from cortiscope.studies.drafting import draft_manifest
from features.errors import InputError


def run(arguments: Namespace) -> None:
    out = user_path(arguments.out) if arguments.out else None
    if out:
        check_apart([out], [])
        if out.is_file():
            raise InputError(f"{out} exists, and may hold your edits. Write to another file.")
    relative_to = out.parent if out else Path()
    table = pd.DataFrame(
        draft_manifest(
            user_path(arguments.folder), relative_to, arguments.pattern, arguments.encoding
        )
    )
    content = csv_bytes(table, separator_for(out))
    if not out:
        print(content.decode(), end="")
    elif is_workbook(out):
        write_tables(out, [table])
    else:  # Excel needs the byte-order mark to read UTF-8.
        write_atomically(out, content if content.isascii() else BOM_UTF8 + content)
    print(_advice(table, bool(arguments.pattern)), file=sys.stderr)


def _advice(table: pd.DataFrame, by_pattern: bool) -> str:
    empty = table == ""
    if "label" in table and "events" in table:
        empty["label"] &= empty["events"]
    unfilled = [
        column for column in ("subject", "label", "sfreq", "unit", "series") if column in table
    ]
    unfilled = [column for column in unfilled if empty[column].any()]
    text = counted(len(table), "recording")
    if subjects := table.loc[~empty["subject"], "subject"].nunique():
        text += f" of {counted(subjects, 'subject')}. Check that each person has one name"
    if "label" in table and (labels := sorted(set(table["label"]) - {""})) and not by_pattern:
        text += f". The labels are guessed from the names, so check them too: {listed(labels)}"
    if unfilled:
        how = "By hand" if by_pattern else "By hand or with --pattern"
        text += f". {how}, fill in: {listed(unfilled)}"
    return f"{text}."
