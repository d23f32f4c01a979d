"""The recorded signal as EEG readers draw it: a line for each channel, with negative up."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator
from scipy import signal

from cortiscope.io.channels import display_name
from cortiscope.io.recording import Recording
from cortiscope.io.wording import duration, elapsed, number, round_up
from cortiscope.predictor.predictor import Predictor
from cortiscope.reports.parts.drawing import CHANCE, UNUSABLE, shorten
from cortiscope.reports.parts.figure_tables import tabulate
from features.arrays import Array

MAX_TRACES = 24
MARK_ROW = -1.2
"""Where a bar above the channels marks a stretch."""
_SDS_BETWEEN_TRACES = 4.0
_MAX_RULED_SECONDS = 40


class Traces(NamedTuple):
    times: Array
    samples: Array
    """(channels, samples), with NaN where they are missing."""


def traced_channels(predictor: Predictor, recording: Recording) -> Recording:
    """Return the channels and pairs that the predictor reads, or else what it makes them from."""
    inputs = predictor.pipeline.recorded
    if len(recording.derivable(inputs)) == len(inputs):
        return recording.derived(inputs)
    return recording.pick(predictor.montage(recording).picks)


def read_traces(recording: Recording, start: float, stop: float, high_pass: float = 0.0) -> Traces:
    """Read without the linear trend, and without what lies below `high_pass` Hz, if it is given."""
    samples = recording.get_data(start, stop)
    gaps = ~np.isfinite(samples)
    levels = np.nan_to_num(np.ma.median(np.ma.masked_invalid(samples), 1, keepdims=True).filled(0))
    samples = signal.detrend(np.where(gaps, levels, samples))
    if 0 < high_pass < recording.sfreq / 2:
        sections = signal.butter(1, high_pass, "highpass", fs=recording.sfreq, output="sos")
        padding = samples.shape[1] - 1
        samples = signal.sosfiltfilt(sections, samples, padtype="even", padlen=padding)
    times = start + np.arange(samples.shape[1]) / recording.sfreq
    return Traces(times, np.where(gaps, np.nan, samples))


def spacings_of(recording: Recording, samples: Array) -> dict[str, float]:
    """Return for each unit the round amplitude that lies between two lines."""
    units = np.array([channel.unit for channel in recording.channels])
    sds = np.nan_to_num(samples).std(axis=1)
    sizes = {
        unit: max(_SDS_BETWEEN_TRACES * np.median(sds[units == unit]), sds[units == unit].max())
        for unit in dict.fromkeys(units.tolist())
    }
    return {unit: round_up(size) for unit, size in sizes.items()}


def draw_traces(
    axes: Axes, recording: Recording, traces: Traces, spacings: dict[str, float], mark: str
) -> None:
    """Draw with a rule each second. `mark` names the row above the channels, at `MARK_ROW`."""
    times, samples = traces
    rows, span = np.arange(len(samples)), (times[0], times[-1])
    scaled = samples / np.array([[spacings[channel.unit]] for channel in recording.channels])
    axes.plot(times, scaled.T + rows, color=CHANCE, linewidth=0.5, rasterized=True)
    tabulate(axes, {"Time (s)": times, **dict(zip(recording.channel_names, samples, strict=True))})
    names = [shorten(display_name(name), 16) for name in recording.channel_names]
    axes.set_yticks([MARK_ROW, *rows], [shorten(mark, 16), *names], size=8)
    axes.set(xlabel="Time from the start (h:min:s)", xlim=span, ylim=(len(rows) + 1.2, -1.6))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: elapsed(seconds)))
    if span[1] - span[0] <= _MAX_RULED_SECONDS:
        axes.xaxis.set_minor_locator(MultipleLocator(1))
    axes.grid(axis="x", which="both", color=UNUSABLE, linewidth=0.5)
    axes.set_axisbelow(True)


def draw_scale_bar(axes: Axes, spacings: dict[str, float]) -> None:
    """Draw a second and the spacing of the lines, in the corner beneath the channels."""
    (start, stop), bottom = axes.get_xlim(), axes.get_ylim()[0] - 0.2
    seconds = min(round_up((stop - start) / 20), 1.0)
    right = stop - 0.01 * (stop - start)
    axes.plot(
        [right - seconds, right, right], [bottom, bottom, bottom - 1], color=CHANCE, linewidth=1.5
    )
    sizes = ", ".join(number(spacing, unit) for unit, spacing in spacings.items())
    text, left = f"{duration(seconds)}, {sizes}", right - seconds - 0.01 * (stop - start)
    axes.text(left, bottom, text, ha="right", va="bottom", size=8)
