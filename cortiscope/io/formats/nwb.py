"""NWB 2. pynwb finds the series; their samples are then sliced from the HDF5 file."""

import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cortiscope.io.channel_types import infer_types
from cortiscope.io.channels import microvolts_in
from cortiscope.io.formats.shared import Hdf5Matrix, ReadRequest, make_channels, numbered_names
from cortiscope.io.installation import import_extra
from cortiscope.io.recording import Event, Recording
from cortiscope.io.samples import lazy_recording
from cortiscope.io.timeline import SampleTimeline, regular_timeline, stamped_timeline
from cortiscope.io.wording import listed
from features.arrays import Array
from features.errors import InputError, advise, warn

_LABEL_COLUMNS = ("trial_type", "label", "condition", "state", "stage", "annotation", "tags")


def read_nwb(request: ReadRequest) -> Recording:
    path = request.path
    pynwb = import_extra("pynwb", "formats", path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pynwb|hdmf")
        with pynwb.NWBHDF5IO(str(path), "r") as file:
            content = file.read()
            group = _choose_series(pynwb, content, request)
            timeline = _timeline(group[0], request)
            series_names = " ".join(map(_series_path, group))
            parts = [_NwbSeries(series, path) for series in group]
            events = sorted(_events(pynwb, content, timeline))
    if len(parts) > 1:  # Single traces are called by the names of their series.
        for part, series in zip(parts, group, strict=True):
            part.names = [series.name]
    names, units, kinds, bad = (
        [value for part in parts for value in getattr(part, key)]
        for key in ("names", "units", "kinds", "bad")
    )
    channels = make_channels(path, names, units, kinds=kinds)

    def fetch(first: int, stop: int, rows: list[int]) -> Array:
        return np.vstack([part.read(first, stop) for part in parts])[rows]

    marked = (replace(channel, bad=mark) for channel, mark in zip(channels, bad, strict=True))
    return lazy_recording(path, marked, fetch, timeline, [path], events, series_names)


def _choose_series(pynwb: Any, content: Any, request: ReadRequest) -> list[Any]:
    """Return one `ElectricalSeries`, LFP if there is a choice, or the voltages of one clock."""
    by_name = {
        _series_path(series): series
        for series in content.objects.values()
        if isinstance(series, pynwb.TimeSeries)
        and not isinstance(series, pynwb.ecephys.SpikeEventSeries)
        and len(series.data.shape) in (1, 2)
        and series.data.dtype.kind in "iuf"
        and series.data.size
    }
    voltages = [name for name, series in sorted(by_name.items()) if microvolts_in(series.unit)]
    if not voltages and request.series is None:
        only = f", only {listed(by_name)}" if by_name else ""
        raise InputError(
            f"{request.path} holds no continuous voltage{only}. Give a file with LFP, ECoG or EEG."
        )
    electrical = [
        name for name in voltages if isinstance(by_name[name], pynwb.ecephys.ElectricalSeries)
    ]
    traces = [by_name[name] for name in voltages]
    single = all(trace.data.size == len(trace.data) for trace in traces)
    if not (electrical or request.series) and single and len(set(map(_time_span, traces))) == 1:
        return traces
    brain = [name for name in electrical if re.search("lfp|eeg|ecog", name, re.I)]
    likely = [name for name in brain if "lfp" in name.lower()] or brain or electrical or voltages
    series = by_name[request.choose(by_name, likely)]
    if request.series is None and (others := [name for name in electrical if name not in likely]):
        remedy = f"--series chooses {listed(others, 4)} instead."
        warn(advise(f"{request.path}: {likely[0]} is read.", remedy, "series", likely + others))
    return [series]


def _series_path(series: Any) -> str:
    parts = []
    while series.parent is not None:
        parts.append(series.name)
        series = series.parent
    return "/".join(reversed(parts))


def _time_span(series: Any) -> tuple[int, float, float]:
    count = len(series.data)
    if series.timestamps is None:
        start, end = series.starting_time, series.starting_time + (count - 1) / series.rate
    else:
        start, end = series.timestamps[0], series.timestamps[-1]
    return count, round(start, 6), round(end, 6)


def _is_transposed(series: Any) -> bool:
    """Time should come first, but writers in MATLAB often get it wrong."""
    rows, columns = (*series.data.shape, 1)[:2]
    if series.timestamps is not None:
        return rows != len(series.timestamps) == columns
    electrodes = getattr(series, "electrodes", None)
    if electrodes is not None and len(electrodes.data) in (rows, columns):
        return columns != len(electrodes.data)
    return columns > rows


def _timeline(series: Any, request: ReadRequest) -> SampleTimeline:
    count = series.data.shape[_is_transposed(series)]
    if series.timestamps is None:
        return regular_timeline(count, float(f"{series.rate:.10g}"), series.starting_time or 0.0)
    if len(series.timestamps) != count:
        raise InputError(
            f"{request.path}: {series.name} has {count:,} samples but {len(series.timestamps):,} "
            "timestamps. Export it again."
        )
    return stamped_timeline(series.timestamps, request.path, given=request.sfreq)


class _NwbSeries:
    """What is needed of a series once the file is closed."""

    def __init__(self, series: Any, path: Any) -> None:
        self._data = Hdf5Matrix.of(series.data, time_first=not _is_transposed(series))
        count = self._data.channels
        if _is_transposed(series):
            warn(
                f"{path}: {series.name} has its channels first, against NWB's rule, so it is "
                "transposed.",
                gravity="minor",
            )
        per_channel = getattr(series, "channel_conversion", None)
        self._gain = series.conversion * (
            1.0 if per_channel is None else np.asarray(per_channel[:])[:, None]
        )
        self._offset = series.offset or 0.0
        self.names = numbered_names(count)
        self.units = [series.unit] * count
        self.bad = [False] * count
        self.kinds: list[str | None] = [None] * count
        if (electrodes := getattr(series, "electrodes", None)) is not None:
            (kind,) = infer_types([series.name])
            self.kinds = [kind if kind in ("emg", "eog", "ecg") else "lfp"] * count
            if len(electrodes.data) == count:
                self._describe(electrodes.table, list(electrodes.data[:]))

    def read(self, first: int, stop: int) -> Array:
        return self._data.read(first, stop).astype(float) * self._gain + self._offset

    def _describe(self, table: Any, rows: list[int]) -> None:
        def column(*names: str) -> list[Any]:
            values = next((table[name].data[:] for name in names if name in table.colnames), None)
            return [] if values is None else [values[row] for row in rows]

        labels = [_text(label) for label in column("label", "channel_name", "name")]
        ids = table.id.data[:]
        self.names = labels or [str(ids[row]) for row in rows]
        if labels and self.kinds[0] == "lfp":
            self.kinds = [None] * len(rows)
        bad = [bool(mark) for mark in column("bad")]
        self.bad = bad or [not good for good in column("good", "valid_data")] or self.bad


def _events(pynwb: Any, content: Any, timeline: SampleTimeline) -> Iterator[Event]:
    """Yield the intervals, events and notes of the whole file, its processing modules included."""
    for container in content.objects.values():
        name = container.name
        for start, stop, label in _spans(pynwb, container):
            if np.isfinite(start):
                text = "/".join(map(_text, np.atleast_1d(label))) or name
                onset = timeline.at_stamp(start)
                duration = (
                    round(timeline.at_stamp(stop) - onset, 6) if start < stop < np.inf else 0.0
                )
                yield Event(onset, duration, f"BAD_{text}" if name == "invalid_times" else text)


def _spans(pynwb: Any, container: Any) -> Iterable[tuple[float, float, Any]]:
    """Return the start, stop and label of each row, or none if the container holds no events."""
    if isinstance(container, pynwb.misc.AnnotationSeries):
        times = container.get_timestamps()[:]
        return zip(times, times, container.data[:], strict=True)
    if isinstance(container, pynwb.epoch.TimeIntervals):
        starts, stops = container["start_time"][:], container["stop_time"][:]
    # It came as an extension before it joined the standard, so it is known by its name.
    elif any(kind.__name__ == "EventsTable" for kind in type(container).__mro__):
        starts = np.asarray(container["timestamp"][:], dtype=float)
        stops = starts + (container["duration"][:] if "duration" in container.colnames else 0.0)
    else:
        return ()
    key = next((column for column in _LABEL_COLUMNS if column in container.colnames), None)
    return zip(starts, stops, container[key][:] if key else [""] * len(starts), strict=True)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
