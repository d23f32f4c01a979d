"""Detected events as annotations that EDF viewers and MNE open."""

import datetime
from pathlib import Path

import pandas as pd

from cortiscope.outputs import check_writable
from cortiscope.recordings.formats.edf_header import read_header
from features.errors import InputError


def check_annotation_file(path: Path) -> None:
    check_writable(path)
    if path.suffix.lower() not in (".edf", ".txt"):
        raise InputError(f"{path} is no name for annotations. End it in .edf, or in .txt for MNE.")
    if path.is_file() and not _holds_annotations(path):
        raise InputError(f"{path} exists, and is no file of annotations. Write to another file.")


def annotation_bytes(events: pd.DataFrame, path: Path, clock: float | None) -> bytes:
    """Each says its type and channel. EDF+ gets no signals, and the recording's time of day."""
    texts = (events["trial_type"] + " " + events["channel"].astype(str)).str.replace(
        r"[\x00-\x1f,#]", " ", regex=True
    )
    rows = list(zip(events["onset"].round(6), events["duration"].round(6), texts, strict=True))
    if path.suffix.lower() == ".txt":
        lines = ["# MNE-Annotations", "# onset, duration, description"]
        return "\n".join([*lines, *(f"{a},{b},{text}" for a, b, text in rows), ""]).encode()
    import edfio

    start = (datetime.datetime.min + datetime.timedelta(seconds=int(clock or 0))).time()
    marks = [edfio.EdfAnnotation(*row) for row in rows] or [
        edfio.EdfAnnotation(0, None, "no events")
    ]
    return bytes(edfio.Edf([], starttime=start, annotations=marks).to_bytes())


def _holds_annotations(path: Path) -> bool:
    try:
        if path.suffix.lower() == ".edf":
            return not read_header(path).signals
        with path.open("rb") as file:
            return file.read(17) in (b"# MNE-Annotations", b"")
    except (OSError, ValueError, IndexError, ArithmeticError):
        return False
