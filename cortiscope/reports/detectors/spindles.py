"""The page of `cortiscope detect spindles`: what they are like, and how they ride slow waves."""

from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.detection.results import Detection
from cortiscope.detection.spindles import SpindleSettings
from cortiscope.io.wording import counted, number, p_value, score
from cortiscope.reports.detectors.contents import DetectorPage
from cortiscope.reports.detectors.examples import Example, example_events
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    MODEL,
    as_picture,
    figure,
    shorten,
    time_unit,
)
from cortiscope.reports.parts.figure_tables import tabulate
from cortiscope.reports.parts.page import Fact, Section, configuration
from features.arrays import Array
from features.epilepsy.coupling import rayleigh
from features.sleep.spindle_measures import SLOW_BAND, coupled_phases, spindle_summary
from features.sleep.spindle_scores import SpindleMethod

_FACTS = {
    Fact.METHOD: "A spindle is a burst in the sigma band that stands out from this channel's own "
    "sleep, and from the other frequencies at that moment.",
    Fact.BASELINE: "With the default settings, noise alone gives about 0.1 a minute or fewer. Two "
    "experts often disagree on faint spindles, and so will any detector.",
    Fact.ARTEFACTS: "Flat and clipped signal is skipped, and muscle, alpha and arousals lower the "
    "score. Alpha above 11 Hz can still pass, so look at the examples.",
}
_EXAMPLE_QUANTILES = (0.98, 0.8, 0.6, 0.4, 0.2, 0.02)
_EXAMPLE_REACH_SECONDS = 2.5
_MAX_PERIODS = 96
_MIN_PHASES = 10
_PHASE_BINS = 12


def page(detection: Detection) -> DetectorPage:
    method: SpindleMethod = detection.details
    least_slow = cast(SpindleSettings, detection.settings).min_slow_amplitude
    spindles = pd.concat(detection.tables(), ignore_index=True)
    sections = []
    if len(spindles) and detection.hypnogram is None:  # The section on stages shows it otherwise.
        text = "The density in the time that was searched, as a mean over the channels."
        picture = _density_over_time(detection, spindles["onset"].to_numpy())
        sections.append(Section("When do the spindles occur?", text, [picture]))
    if len(spindles):
        sections += [
            Section(
                "What do the spindles look like?",
                "The raw signal with the spindle shaded, from the clearest to the faintest.",
                [example_events(_examples(detection, spindles))],
            ),
            Section(
                "What are the spindles' frequencies, durations and amplitudes?",
                pictures=[_spindle_distributions(spindles, detection)],
            ),
            _slow_oscillations(spindles, least_slow),
            _by_channel(detection, spindles, least_slow),
        ]
    settings = (vars(method) | {"min_slow_amplitude": least_slow}).items()
    sections.append(
        configuration({k: v for k, v in settings if isinstance(v, float | int | tuple)})
    )
    title = f"Sleep spindles in {Path(detection.signals.electrodes.name).name}"
    badges = ["No hypnogram: wake counts too"] if detection.hypnogram is None else []
    return DetectorPage(title, sections, _FACTS, badges)


def _examples(detection: Detection, spindles: pd.DataFrame) -> list[Example]:
    ranked = spindles.sort_values("score")
    places = dict.fromkeys(int(share * len(ranked)) for share in _EXAMPLE_QUANTILES)
    examples = []
    for _, spindle in ranked.iloc[list(places)].iterrows():
        signal = detection.signals.pick([detection.signals.names.index(spindle["channel"])])
        onset, end = spindle["onset"], spindle["onset"] + spindle["duration"]
        middle = (onset + end) / 2
        shown = middle - _EXAMPLE_REACH_SECONDS, middle + _EXAMPLE_REACH_SECONDS
        title = (
            f"{shorten(spindle['channel'], 14)}: {spindle['frequency']:.1f} Hz, "
            f"{number(spindle['amplitude'], signal.unit_of(0))}, score {spindle['score']:.1f} dB"
        )
        examples.append(Example(title, signal, (onset, end), shown))
    return examples


def _slow_oscillations(spindles: pd.DataFrame, least_slow: float) -> Section:
    title = "At what phase of the slow oscillation do spindles peak?"
    coupled = coupled_phases(spindles, least_slow).dropna()
    text = (
        f"Of {counted(len(spindles), 'spindle')}, {len(coupled):,} ride on a wave of "
        f"{SLOW_BAND[0]:g} to {SLOW_BAND[1]:g} Hz and {least_slow:g} µV or more "
        "(--min-slow-amplitude). Only these count here and in each channel's coupling."
    )
    if len(coupled) < _MIN_PHASES:
        return Section(title, f"{text} That is too few to tell a preferred phase.")
    text += (
        " 0° is the wave's positive peak, which on the scalp is the up state, and 180° its trough. "
        "A reversed pair of electrodes turns every phase by 180°. The table below tests each "
        "channel."
    )
    return Section(title, text, [_slow_phases(coupled.to_numpy())])


def _by_channel(detection: Detection, spindles: pd.DataFrame, least_slow: float) -> Section:
    minutes = pd.Series(detection.search.seconds / 60, detection.signals.names)
    minutes = minutes[minutes > 0]
    summary = spindle_summary(spindles, "channel", least_slow).set_index("channel")
    summary = summary.reindex(minutes.index).fillna({"spindles": 0, "coupled": 0})
    phases = coupled_phases(spindles, least_slow).dropna().groupby(spindles["channel"])
    p_values = {channel: rayleigh(values.to_numpy()) for channel, values in phases}
    rows = []
    for channel, row in summary.iterrows():
        coupling = row[["slow_phase", "coupling"]].tolist()
        phase, length, p = (
            [*coupling, p_values[channel]] if row["coupled"] >= _MIN_PHASES else [np.nan] * 3
        )
        rows.append(
            [
                str(channel),
                f"{row['spindles']:,.0f}",
                score(row["spindles"] / minutes[str(channel)]),
                *(number(row[name]) for name in detection.measures),
                f"{row['coupled']:,.0f}",
                score(phase, form=".0f"),
                score(length),
                p_value(p),
            ]
        )
    header = ["Channel", "Spindles", "Spindles a minute", *detection.measures.values()]
    header += ["On a slow wave", "Phase (°)", "Coupling", "p"]
    text = (
        "Means over each channel's spindles. Coupling is the length of the phases' mean vector, "
        "from 0 to 1, and p is that of Rayleigh's test against no preferred phase, for each "
        f"channel by itself. Phase, coupling and p need {_MIN_PHASES} or more spindles on slow "
        "waves."
    )
    return Section("What does each channel show?", text, header=header, rows=rows)


@as_picture("The density of spindles over time")
def _density_over_time(detection: Detection, onsets: Array) -> Figure:
    duration = detection.signals.electrodes.duration
    period = 60 * max(np.ceil(duration / 60 / _MAX_PERIODS), 2 if duration > 900 else 1)
    edges = np.append(np.arange(0, duration, period), duration)
    seconds = np.diff(detection.search.seconds_before(edges).sum(axis=0))
    enough = seconds > 0.1 * seconds.max()
    density = 60 * np.histogram(onsets, edges)[0] / np.where(enough, seconds, np.nan)
    unit, unit_name = time_unit(duration)
    fig = figure(2.2)
    axes = fig.subplots()
    axes.bar(edges[:-1] / unit, density, np.diff(edges) / unit, align="edge", color=MODEL)
    axes.set(xlabel=f"Time ({unit_name})", ylabel="Spindles a minute", xlim=(0, duration / unit))
    tabulate(axes, {"Onset (s)": edges[:-1], "Spindles a minute": density})
    return fig


@as_picture("Histograms of the spindles' frequency, duration and amplitude")
def _spindle_distributions(spindles: pd.DataFrame, detection: Detection) -> Figure:
    method: SpindleMethod = detection.details
    ranges = {
        "frequency": method.band,
        "duration": (method.min_duration, method.max_duration),
        "amplitude": (0, 1.2 * spindles["amplitude"].quantile(0.995)),
    }
    fig = figure(2.4)
    for axes, (name, heading) in zip(fig.subplots(1, 3), detection.measures.items(), strict=True):
        axes.hist(spindles[name], 20, ranges[name], color=MODEL)
        title = f"Median {number(spindles[name].median())}"
        axes.set(title=title, xlabel=heading, ylabel="Spindles")
        axes.locator_params(axis="y", integer=True)
    return fig


@as_picture("How many spindles peak at each phase of the slow oscillation")
def _slow_phases(phases: Array) -> Figure:
    """The wave is drawn from trough to trough, so that its peak is not cut in two."""
    fig = figure(3.2)
    wave, axes = fig.subplots(2, 1, sharex=True, height_ratios=[1, 3])
    degrees = np.linspace(-180, 180, 91)
    wave.plot(degrees, np.cos(np.radians(degrees)), color=BASELINE)
    wave.set(yticks=[-1, 1], yticklabels=["trough", "peak"], ylim=(-1.2, 1.2))
    tabulate(wave)
    axes.hist((phases + 180) % 360 - 180, _PHASE_BINS, (-180, 180), color=MODEL, rwidth=0.95)
    axes.axhline(len(phases) / _PHASE_BINS, color=CHANCE, linestyle="--", label="By chance")
    ticks = np.arange(-180, 181, 90)
    axes.set_xticks(ticks, [f"{tick % 360}" for tick in ticks])
    axes.set(xlabel="Phase of the slow oscillation (°)", ylabel="Spindles", xlim=(-180, 180))
    axes.locator_params(axis="y", integer=True)
    axes.legend()
    return fig
