"""Signals in CSV, text or `.xlsx`, with a column for each channel. They are parsed in blocks."""

import warnings
from itertools import chain, islice
from pathlib import Path

import numpy as np

from cortiscope.io.formats import headsets
from cortiscope.io.formats.shared import Request, channels_of
from cortiscope.io.formats.table_layout import Layout, find_layout, numeric_share
from cortiscope.io.formats.table_rows import Parser
from cortiscope.io.formats.time_columns import seconds_per_unit
from cortiscope.io.recording import Recording
from cortiscope.io.scratch import Scratch, kept
from cortiscope.io.sources import Fetched, Sliced
from cortiscope.io.text.cells import read_cells
from cortiscope.io.timeline import Timeline, interrupted, stamped_timeline
from features.arrays import Array
from features.errors import InputError

_FIRST_ROWS, _PROBE = 300, 2**18


def read_signal_table(request: Request) -> Recording:
    path = request.path
    rows = read_cells(path, numeric_share)
    first = list(islice(rows, _FIRST_ROWS))
    layout = find_layout(path, first)
    headsets.recognise(layout, path)
    signals = [layout.columns[index] for index in layout.having("signal")]
    if not signals:
        raise InputError(f"{path} holds no signal. Give a table with a column for each channel.")
    parser = Parser(path, layout)
    scratch = kept(parser.blocks(chain(first[layout.first :], rows)), len(parser.kept))
    if len(scratch) < 2:
        raise InputError(f"{path} has a header but no samples. Copy or export it again.")
    timeline = _timeline(scratch, layout, parser, request)
    channels = channels_of(
        path,
        [own.name or str(number) for number, own in enumerate(signals, 1)],
        [own.unit for own in signals],
        kinds=[own.kind for own in signals],
    )
    events = sorted(timeline.event(*run) for run in parser.runs)
    source = Fetched(
        scratch.fetch, str(path), timeline.sfreq, timeline.segments, range(len(signals))
    )
    return Recording(str(path), channels, source, (path,), events)


def holds_signals(path: Path) -> bool:
    """Tell from its first rows whether a table is a recording."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rows = list(islice(read_cells(path, numeric_share), _FIRST_ROWS))
            layout = find_layout(path, rows)
    except InputError:
        return False
    # As cortiscope writes them. Where most cells are empty, a later row can pass for the header.
    titles = {*layout.header, *rows[0][1]}
    results = {"onset", "duration"} <= titles or "p_corrected" in titles
    return bool(layout.having("signal")) and not results and len(rows) > 8


def _timeline(scratch: Scratch, layout: Layout, parser: Parser, request: Request) -> Timeline:
    places = {layout.columns[index].role: place for place, index in enumerate(parser.kept)}
    lost = _lost_samples(scratch.column(places["counter"])) if "counter" in places else {}
    if (place := places.get("time", places.get("clock"))) is None:
        lost = dict.fromkeys(parser.breaks, 0) | lost
        return interrupted(len(scratch), layout.sfreq or request.rate(), lost)
    stamps, column = scratch.column(place), layout.columns[parser.kept[place]]
    if column.role == "time":
        scale = seconds_per_unit(stamps[:_PROBE], column.name, request, layout.sfreq)
        stamps = scratch.column(place, scale)
    stated = headsets.rate(layout, stamps[:_PROBE], request)
    lost = {index: count for index, count in lost.items() if count}
    return stamped_timeline(stamps, request.path, stated, request.sfreq, lost)


def _lost_samples(counter: Sliced) -> dict[int, int]:
    """Return how many are missing before which samples, if the counter is a regular one.

    Where it is set back, the number is unknown, and given as 0.
    """
    steps = np.diff(counter[:_PROBE])
    step = float(np.median(steps))
    if not step > 0 or not np.mean((steps == step) | (steps < 0)) > 0.9:
        return {}
    turn, lost = _turn(step - steps[steps < 0]), {}
    for first in range(0, len(counter) - 1, _PROBE):
        steps = np.diff(counter[first : first + _PROBE + 1])
        missing = np.nan_to_num((steps % turn if turn else steps) / step - 1, posinf=0)
        for index in np.flatnonzero((missing >= 1) | (missing < -1)).tolist():
            lost[first + index + 1] = max(round(missing[index]), 0)
    return lost


def _turn(falls: Array) -> float | None:
    """Return the number after which a headset's counter starts again, if it does."""
    if not len(falls):
        return None
    sizes, times = np.unique(falls, return_counts=True)
    usual = float(sizes[times == times.max()].max())
    return usual if times.max() > 1 or usual <= 256 or np.log2(usual) % 1 == 0 else None
