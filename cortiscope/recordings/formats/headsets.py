"""What OpenBCI's and Muse's exports do not say of themselves."""

import re
from pathlib import Path

from cortiscope.recordings.formats.table_layout import Column, Layout
from cortiscope.recordings.units import MICROVOLT
from features.errors import InputError

_MUSE = {"TP9", "AF7", "AF8", "TP10"}
_MUSE_RATES = (256.0, 220.0)
_BANDS = re.compile(r"(delta|theta|alpha|beta|gamma)_\w+", re.I)


def recognise(layout: Layout, path: Path) -> None:
    """Name, type and scale the columns of a known export."""
    names = [own.name.upper() for own in layout.columns]
    if "OpenBCI" in layout.preamble or "EXG CHANNEL 0" in names:
        _openbci(layout)
    elif has_band_powers(layout):
        _mind_monitor(layout, path)
    elif set(names) >= _MUSE and "TIMESTAMPS" in names:
        layout.usual_rates = _MUSE_RATES
        for column, name in zip(layout.columns, names, strict=True):
            if name in _MUSE or "AUX" in name:
                column.unit, column.kind = MICROVOLT, "eeg" if name in _MUSE else "misc"


def has_band_powers(layout: Layout) -> bool:
    return sum(bool(_BANDS.fullmatch(own)) for own in layout.header) >= 4


def muse_rate(path: Path, samples: int, seconds: float, given: float | None) -> float:
    """Mind Monitor keeps every raw sample only at the recording interval `Constant`."""
    measured = samples / seconds if seconds > 0 else float("inf")
    if measured < 100:
        raise InputError(
            f"{path} holds band powers only: its raw columns have about {measured:.2g} samples a "
            "second, which is no continuous EEG. Record with Mind Monitor's recording interval "
            "set to Constant."
        )
    if not given and seconds < 2:
        raise InputError(
            f"{path} holds band powers, and only {samples} raw samples, whose timestamps span "
            f"{seconds:.1f} s: too little to show a continuous EEG or its rate. If it was recorded "
            "at the interval Constant, pass --sfreq 256."
        )
    return given or min(_MUSE_RATES, key=lambda own: abs(own - measured))


def _mind_monitor(layout: Layout, path: Path) -> None:
    for column in layout.columns:
        if column.name.upper().startswith(("RAW_", "AUX_")):
            column.kind = "eeg" if column.name.upper().startswith("RAW_") else "misc"
            column.name, column.unit = re.sub("(?i)^RAW_", "", column.name), MICROVOLT
        elif column.name.lower().startswith(("accelerometer", "gyro", "ppg")):
            column.kind = "misc"
        elif column.role == "signal":
            column.role = "unused"
    if not any(own.kind == "eeg" for own in layout.columns):
        raise InputError(f"{path} holds band powers only. Export the raw signal.")


def _openbci(layout: Layout) -> None:
    """Every version begins with a sample index, the channels in µV, and the accelerometer."""
    named = sum(own.name.upper().startswith("EXG CHANNEL") for own in layout.columns)
    stated = re.search(r"Number of channels\W+(\d+)", layout.preamble, re.I)
    times = layout.having("time", "clock")
    count = named or (int(stated[1]) if stated else min([*times, len(layout.columns)]) - 4)
    for index, column in enumerate(layout.columns):
        if index == 0:
            layout.columns[0] = Column("Sample Index", "counter")
        elif index <= count:
            name = column.name if column.name and not named else f"EXG Channel {index - 1}"
            layout.columns[index] = Column(name, "signal", MICROVOLT, "eeg")
        elif column.role == "signal" and index <= count + 3:
            layout.columns[index] = Column(f"Accel Channel {index - count - 1}", kind="misc")
        elif column.role == "signal":
            column.role, column.kind = "signal" if column.name else "unused", "misc"
