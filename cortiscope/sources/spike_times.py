"""When the spikes of a recording peak: from a table, from its annotations, or by detection."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from cortiscope.detection.epilepsy import find_epileptic_events
from cortiscope.detection.search import Search
from cortiscope.detection.signals import Signals
from cortiscope.io.recording import Recording
from cortiscope.io.tables import Line, number, read_table
from cortiscope.io.wording import counted, listed
from cortiscope.sources.measured import SensorData
from features.arrays import Array
from features.epilepsy.spikes import spike_method
from features.errors import InputError, errors_about, warn

_COLUMNS = ("onset", "duration", "channel", "trial_type", "peak_time")
# Events this close set a spike's peak time, and those this close to that peak belong to it.
_SIMULTANEOUS_SECONDS = 0.025
_SAME_SPIKE_SECONDS = 0.08
_MAX_MARK_SECONDS = 0.2
_MIN_CHANNELS_IF_DETECTED = 3


def spike_times(
    measured: SensorData,
    table: Path | None,
    label: str | None,
    min_channels: int | None,
    open_recording: Callable[[], Recording],
    encoding: str | None = None,
) -> pd.DataFrame:
    """Return a row for each spike: its `peak_time`, and on how many `channels` it was marked.

    The spikes come from the `table`, or else from the annotations with this `label`, or else are
    detected. Those on fewer than `min_channels` are left out.
    """
    if table:
        times, channels = _from_table(table, label, measured, encoding)
    elif label is not None:
        times, channels = _from_annotations(measured, label)
    else:
        signals = Signals.of(open_recording(), measured.names)
        events = find_epileptic_events(
            Search(signals), spike_method("fpcm", measured.sfreq, len(signals.names))
        ).events
        times, channels = events.peak_time.to_numpy(), events.channel.to_numpy()
        min_channels = min_channels or _MIN_CHANNELS_IF_DETECTED
    spikes = merge_simultaneous(times, channels)
    if (few := spikes.channels < (min_channels or 1)).any():
        warn(
            f"{counted(int(few.sum()), 'event')} on fewer than {min_channels} channels left aside. "
            "--min-channels sets that number.",
            gravity="minor",
        )
    return spikes[~few].reset_index(drop=True)


def merge_simultaneous(times: Array, channels: Array) -> pd.DataFrame:
    """Join the events of one spike, at the median of those that peak most closely together.

    The densest go first, so that a stray event just before a spike neither splits nor moves it.
    """
    order = np.argsort(times, kind="stable")
    times = times[order]
    channels = channels[order]
    firsts, stops = np.searchsorted(
        times, [times - _SIMULTANEOUS_SECONDS, times + _SIMULTANEOUS_SECONDS]
    )
    free = np.ones(len(times), bool)
    rows = []
    for event in np.argsort(firsts - stops, kind="stable"):
        if free[event]:
            close = slice(firsts[event], stops[event])
            peak = np.median(times[close][free[close]])
            same_spike = slice(
                *np.searchsorted(times, [peak - _SAME_SPIKE_SECONDS, peak + _SAME_SPIKE_SECONDS])
            )
            rows.append((peak, len(set(channels[same_spike][free[same_spike]]))))
            free[same_spike] = False
    kinds = {"peak_time": float, "channels": int}
    return pd.DataFrame(sorted(rows), columns=list(kinds)).astype(kinds)


def _from_table(
    path: Path, label: str | None, measured: SensorData, encoding: str | None
) -> tuple[Array, Array]:
    table = read_table(path, _COLUMNS, encoding=encoding)
    if not {"onset", "peak_time"} & set(table.columns):
        raise InputError(
            f"{path} has no column onset or peak_time, only {listed(table.columns, 8)}. Give the "
            "table of `cortiscope detect spikes`."
        )
    lines = table.lines
    if lines and ("trial_type" in table.columns or label is not None):
        kinds = [line.cells.get("trial_type", "n/a") for line in lines]
        wanted = _labelled(kinds, label or "spike", str(path))
        lines = [line for line, kept in zip(lines, wanted, strict=True) if kept]
    times = np.array([_peak(path, line) for line in lines], float)
    end = measured.samples / measured.sfreq
    if (outside := (times < 0) | (times > end)).any():
        raise InputError(
            f"{path} has a spike at {times[outside][0]:g} s, but {measured.name} runs from 0 to "
            f"{end:g} s. Give this recording's own table, with times in seconds."
        )
    return times, np.array([line.cells.get("channel", "") for line in lines], object)


def _peak(path: Path, line: Line) -> float:
    with errors_about(f"{path}, line {line.number}"):
        if line.fault:
            raise InputError(line.fault)
        if (peak := number(line, "peak_time")) is not None:
            return peak
        if (onset := number(line, "onset")) is None:
            raise InputError("It has no time. Fill in onset, or remove the line.")
        return _middle(onset, number(line, "duration") or 0.0)


def _middle(onset: float, duration: float) -> float:
    if not 0 <= duration <= _MAX_MARK_SECONDS:
        raise InputError(
            f"The spike at {onset:g} s lasts {duration:g} s, which does not tell where it peaks. "
            f"Mark the peak itself, or up to {_MAX_MARK_SECONDS:g} s around it."
        )
    return onset + duration / 2


def _from_annotations(measured: SensorData, label: str) -> tuple[Array, Array]:
    wanted = _labelled([event.label for event in measured.events], label, measured.name)
    events = [event for event, kept in zip(measured.events, wanted, strict=True) if kept]
    with errors_about(measured.name):
        times = np.array([_middle(event.onset, event.duration) for event in events])
    return times, np.zeros(len(times), int)


def _labelled(labels: list[str], label: str, owner: str) -> list[bool]:
    wanted = [text.strip().casefold() == label.casefold() for text in labels]
    if not any(wanted):
        raise InputError(
            f"{owner} marks no {label!r}. It marks: {listed(sorted(set(labels)), 8) or 'nothing'}. "
            "Name the spikes' label with --condition."
        )
    if left_aside := [text for text, kept in zip(labels, wanted, strict=True) if not kept]:
        names = listed(sorted(set(left_aside)), 8)
        warn(
            f"{owner}: {counted(len(left_aside), 'event')} of other kinds left aside ({names}).",
            gravity="minor",
        )
    return wanted
