"""When a recording's spikes peak: from a table, from its annotations, or by detecting them."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from cortiscope.cli.options import open_recording
from cortiscope.detection.search import survey
from cortiscope.detection.signals import Signals
from cortiscope.io.tables import Line, number, read_table
from cortiscope.io.wording import counted, listed
from cortiscope.sources.signals.measured import Measured
from features.arrays import Array
from features.epilepsy.spikes import spike_method
from features.errors import InputError, warn
from features.sources.checks import check_count

_COLUMNS = ("onset", "duration", "channel", "trial_type", "peak_time")
_TOGETHER, _ONE_SPIKE, _LONGEST = 0.025, 0.08, 0.2
_DETECTED_ON = 3


def spike_times(arguments: Namespace, measured: Measured) -> pd.DataFrame:
    """Return a row for each spike of the recording: its `peak_time`, and on how many `channels`."""
    least = arguments.min_channels
    if least is not None:
        check_count("--min-channels", least)
    if arguments.spikes:
        times, channels = _from_table(Path(arguments.spikes).expanduser(), arguments, measured)
    elif arguments.condition is not None:
        times, channels = _from_annotations(measured, arguments.condition)
    else:
        signals = Signals.of(open_recording(arguments.data, arguments), measured.names)
        events = survey(signals, spike_method("fpcm", measured.sfreq, len(signals.names))).events
        times, channels = events.peak_time.to_numpy(), events.channel.to_numpy()
        least = least or _DETECTED_ON
    spikes = merged(times, channels)
    if (few := spikes.channels < (least or 1)).any():
        warn(
            f"{counted(int(few.sum()), 'event')} on fewer than {least} channels left aside. "
            "--min-channels sets that number."
        )
    return spikes[~few].reset_index(drop=True)


def merged(times: Array, channels: Array) -> pd.DataFrame:
    """Join the events of one spike, at the median of those that peak most closely together.

    The densest go first, so that a stray event just before a spike neither splits nor moves it.
    """
    order = np.argsort(times, kind="stable")
    times, channels = times[order], channels[order]
    firsts, stops = np.searchsorted(times, [times - _TOGETHER, times + _TOGETHER])
    free, rows = np.ones(len(times), bool), []
    for event in np.argsort(firsts - stops, kind="stable"):
        if free[event]:
            close = slice(firsts[event], stops[event])
            peak = np.median(times[close][free[close]])
            own = slice(*np.searchsorted(times, [peak - _ONE_SPIKE, peak + _ONE_SPIKE]))
            rows.append((peak, len(set(channels[own][free[own]]))))
            free[own] = False
    kinds = {"peak_time": float, "channels": int}
    return pd.DataFrame(sorted(rows), columns=list(kinds)).astype(kinds)


def _from_table(path: Path, arguments: Namespace, measured: Measured) -> tuple[Array, Array]:
    table = read_table(path, _COLUMNS)
    if not {"onset", "peak_time"} & set(table.columns):
        raise InputError(
            f"{path} has no column onset or peak_time, only {listed(table.columns, 8)}. Give the "
            "table of `cortiscope detect spikes`."
        )
    lines = table.lines
    if lines and ("trial_type" in table.columns or arguments.condition is not None):
        kinds = [line.cells.get("trial_type", "n/a") for line in lines]
        wanted = _chosen(kinds, arguments.condition or "spike", str(path))
        lines = [line for line, own in zip(lines, wanted, strict=True) if own]
    times = np.array([_peak(path, line) for line in lines], float)
    end = measured.samples / measured.sfreq
    if (outside := (times < 0) | (times > end)).any():
        raise InputError(
            f"{path} has a spike at {times[outside][0]:g} s, but {measured.name} runs from 0 to "
            f"{end:g} s. Give this recording's own table, with times in seconds."
        )
    return times, np.array([line.cells.get("channel", "") for line in lines], object)


def _peak(path: Path, line: Line) -> float:
    try:
        if line.fault:
            raise InputError(line.fault)
        if (peak := number(line, "peak_time")) is not None:
            return peak
        if (onset := number(line, "onset")) is None:
            raise InputError("It has no time. Fill in onset, or remove the line.")
        return _middle(onset, number(line, "duration") or 0.0)
    except InputError as error:
        raise InputError(f"{path}, line {line.number}: {error}") from error


def _middle(onset: float, duration: float) -> float:
    if not 0 <= duration <= _LONGEST:
        raise InputError(
            f"The spike at {onset:g} s lasts {duration:g} s, which does not tell where it peaks. "
            f"Mark the peak itself, or up to {_LONGEST:g} s around it."
        )
    return onset + duration / 2


def _from_annotations(measured: Measured, label: str) -> tuple[Array, Array]:
    wanted = _chosen([own.label for own in measured.events], label, measured.name)
    events = [event for event, own in zip(measured.events, wanted, strict=True) if own]
    try:
        times = np.array([_middle(own.onset, own.duration) for own in events])
    except InputError as error:
        raise InputError(f"{measured.name}: {error}") from error
    return times, np.zeros(len(times), int)


def _chosen(labels: list[str], label: str, owner: str) -> list[bool]:
    wanted = [own.strip().casefold() == label.casefold() for own in labels]
    if not any(wanted):
        raise InputError(
            f"{owner} marks no {label!r}. It marks: {listed(sorted(set(labels)), 8) or 'nothing'}. "
            "Name the spikes' label with --condition."
        )
    if others := [own for own, kept in zip(labels, wanted, strict=True) if not kept]:
        names = listed(sorted(set(others)), 8)
        warn(f"{owner}: {counted(len(others), 'event')} of other kinds left aside ({names}).")
    return wanted
