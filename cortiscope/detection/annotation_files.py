"""Detected events as annotations that EDF viewers and MNE open."""

import datetime
from pathlib import Path

import pandas as pd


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
