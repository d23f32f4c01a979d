"""`cortiscope manifest`."""

import sys
from argparse import Namespace
from pathlib import Path

import pandas as pd

from cortiscope.outputs import check_writable, csv_bytes, write_atomically
from cortiscope.recordings.drafting import draft
from cortiscope.wording import counted, listed
from features.errors import InputError


def run(arguments: Namespace) -> None:
    out = Path(arguments.out).expanduser() if arguments.out else None
    if out:
        check_writable(out)
        if out.is_file():
            raise InputError(f"{out} exists, and may hold your edits. Write to another file.")
    home = out.parent if out else Path()
    table = pd.DataFrame(draft(Path(arguments.folder).expanduser(), home, arguments.pattern))
    content = csv_bytes(table, "\t" if out and out.suffix.lower() == ".tsv" else ",")
    if out:  # Excel needs the mark to read UTF-8.
        write_atomically(out, content if content.isascii() else b"\xef\xbb\xbf" + content)
    else:
        print(content.decode(), end="")

    empty = table == ""
    if "label" in table and "events" in table:
        empty["label"] &= empty["events"]
    due = [own for own in ("subject", "label", "sfreq", "unit", "series") if own in table]
    due = [own for own in due if empty[own].any()]
    subjects = counted(table.loc[~empty["subject"], "subject"].nunique(), "subject")
    print(
        f"{counted(len(table), 'recording')} of {subjects}. Check that each person has one name"
        + (f", and fill in: {listed(due)}." if due else "."),
        file=sys.stderr,
    )
