"""A night's predicted hypnogram and its scorer's, over the spectrogram of one channel."""

from collections.abc import Sequence
from functools import partial

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.io.channels import BRAIN_TYPES, display_name, electrode
from cortiscope.io.recording import Recording
from cortiscope.predictor.sleep import Night
from cortiscope.reports.parts.drawing import (
    CHANCE,
    MODEL,
    UNUSABLE,
    WIDTH,
    as_picture,
    figure,
    shorten,
    time_unit,
)
from cortiscope.reports.parts.figure_tables import tabulate
from cortiscope.reports.parts.hypnogram import draw_hypnogram
from features.sleep.hypnogram import UNSCORED, Hypnogram
from features.sleep.spectrogram import NightSpectrogram, night_spectrogram

DEFINITIONS = (
    "Time in bed runs from the first staged moment to the last, between lights off and on if they "
    "are marked. The sleep period runs from the first sleep to the last, and wake after sleep "
    "onset and awakenings are counted within it. Each stage's latency counts from sleep onset, as "
    "the AASM has it for REM. Unscored time, such as that of poor or unfamiliar signal, is neither "
    "wake nor sleep, and the efficiency leaves it out."
)
_PREFERRED = ("C4", "C3", "CZ", "F4", "F3", "FZ", "FPZ")
"""Spindles and slow waves show best at these electrodes."""
_INCHES_A_STAGE = 0.19
_SPECTROGRAM_INCHES = 1.7


@as_picture("The hypnogram over the spectrogram of the recording", "hypnogram")
def night_picture(
    night: Night,
    recording: Recording,
    channels: Sequence[str],
    span: tuple[float, float],
    caveat: str,
    title: str = "",
) -> Figure:
    """`channels` are the model's, of which one is shown, over a `span` in seconds."""
    hypnograms = {"Predicted": night.predicted} | ({"Scored": night.scored} if night.scored else {})
    rows = {"Predicted": night.stages, "Scored": night.scored_stages if night.scored else ()}
    heights = [_INCHES_A_STAGE * len(rows[name]) + 0.1 for name in hypnograms]
    # Its panels are placed in inches, since laying them out would double the time.
    fig = figure(
        0.5 + _SPECTROGRAM_INCHES + sum(heights) + 0.32 * (len(heights) + 1), caveat, False
    )
    total = fig.get_figheight()
    below = fig.add_axes((0.8 / WIDTH, 0.5 / total, 1 - 1.8 / WIDTH, _SPECTROGRAM_INCHES / total))
    left, _, width, _ = below.get_position().bounds
    unit, unit_name = time_unit(span[1] - span[0])
    bottom = 0.5 + _SPECTROGRAM_INCHES + 0.32
    for (name, hypnogram), height in reversed([*zip(hypnograms.items(), heights, strict=True)]):
        axes = fig.add_axes((left, bottom / total, width, height / total), sharex=below)
        predicted = hypnogram is night.predicted
        colour = MODEL if predicted else CHANCE
        draw_hypnogram(axes, hypnogram.between(*span), unit, rows[name], colour)
        axes.set(title=f"{name} for {title}" if title and predicted else name, ylabel="")
        axes.tick_params(labelbottom=False)
        bottom += height + 0.32

    channel = _shown_channel(recording, channels)
    spectrogram = night_spectrogram(
        lambda start, stop: channel.get_data(start, stop)[0], channel.sfreq, *span
    )
    _, freqs, decibels = spectrogram
    known, half = decibels[np.isfinite(decibels)], freqs[0] / 2
    low, high = np.percentile(known, [3, 98]) if len(known) else (0.0, 1.0)
    image = below.imshow(
        decibels.T,
        cmap=mpl.colormaps["inferno"].with_extremes(bad=UNUSABLE),
        vmin=low,
        vmax=high,
        aspect="auto",
        origin="lower",
        interpolation="none",
        extent=(span[0] / unit, span[1] / unit, half, freqs[-1] + half),
    )
    name, signal_unit = display_name(channel.channels[0].name), channel.channels[0].unit
    below.set(
        title=f"Spectrogram of {shorten(name)}",
        xlabel=f"Time from the start ({unit_name})",
        ylabel="Frequency (Hz)",
        xlim=(span[0] / unit, span[1] / unit),
    )
    bar = fig.add_axes((left + width + 0.012, 0.5 / total, 0.012, _SPECTROGRAM_INCHES / total))
    fig.colorbar(image, bar, label=f"Power (dB re 1 {shorten(signal_unit, 8)}²/Hz)")
    tabulate(fig, partial(_table, hypnograms, spectrogram))
    return fig


def _shown_channel(recording: Recording, channels: Sequence[str]) -> Recording:
    def rank(name: str) -> int:
        site = electrode(name).partition("-")[0]
        return _PREFERRED.index(site) if site in _PREFERRED else len(_PREFERRED)

    for name in sorted(recording.derivable(channels), key=rank):
        (channel,) = (derived := recording.derived([name])).channels
        if channel.type in BRAIN_TYPES and not channel.bad:
            return derived
    return recording.pick(recording.brain_channels()[:1] or [0])


def _table(hypnograms: dict[str, Hypnogram], spectrogram: NightSpectrogram) -> pd.DataFrame:
    """Return a row for each column of the spectrogram."""
    edges, freqs, decibels = spectrogram
    times = (edges[:-1] + edges[1:]) / 2
    stages = {name: hypnogram.at(times) for name, hypnogram in hypnograms.items()}
    named = {name: np.where(each == UNSCORED, "unscored", each) for name, each in stages.items()}
    power = {
        f"{freq:.3g} Hz (dB)": row for freq, row in zip(freqs, decibels.T.round(1), strict=True)
    }
    return pd.DataFrame({"Time (s)": times.round(2), **named, **power})
