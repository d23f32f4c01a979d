"""Example oscillations or spindles on the raw signal."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.figure import Figure

from cortiscope.detection.signals import Signals
from cortiscope.io.colours import COLOURS
from cortiscope.reports.parts.drawing import CHANCE, as_picture, grid_figure, negative_up, shorten


class Example(NamedTuple):
    title: str
    signal: Signals
    """The event's channel alone."""
    event: tuple[float, float]
    """Its start and end in seconds."""
    shown: tuple[float, float]


@as_picture("Example events on the raw signal")
def example_events(examples: Sequence[Example]) -> Figure:
    across = min(len(examples), 2)
    fig, panels = grid_figure(len(examples), across, 1.75, 0.3)
    for axes, example in zip(panels, examples, strict=True):
        times, (samples,) = example.signal.traces(*example.shown)
        axes.axvspan(*example.event, color=COLOURS[1], alpha=0.25, linewidth=0)
        axes.plot(times, samples, color=CHANCE, linewidth=0.7)
        unit = shorten(example.signal.unit_of(0))
        axes.set(title=example.title, ylabel=unit, xlim=(times[0], times[-1]))
        negative_up(axes, unit)
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.locator_params(axis="x", nbins=5)
        axes.set_xlabel("Time (s)" if axes in panels[-across:] else "")
    return fig
