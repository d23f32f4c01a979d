"""The page of `cortiscope detect networks`: which form in a seizure, and which is first."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from cortiscope.io.colours import COLOURS
from cortiscope.io.wording import listed
from cortiscope.reports.parts.drawing import BASELINE, CHANCE, as_picture, figure, shorten
from cortiscope.reports.parts.page import (
    RESEARCH_AID,
    Fact,
    Section,
    configuration,
    render,
    without_folder,
)
from features.arrays import Array, evenly
from features.epilepsy.networks import Seizure

_FACTS = {
    Fact.METHOD: "A network is a set of channels whose phase locking rises together. The earliest "
    "network may lie beyond the electrodes.",
    Fact.VALIDATION: "The method is designed from a published outline, and checked only on "
    "simulated seizures.",
    Fact.ARTEFACTS: "Not checked. Any shared rhythm, such as alpha or a spindle, can form a "
    "network.",
}
_MAX_NETWORKS = 6
_MAX_TRACES = 24
_MAX_NAMES = 40
_TRACE_MARGIN_SECONDS = 5.0


def network_report(
    seizure: Seizure, x: Array, sfreq: float, start: float, path: str, notes: Sequence[str]
) -> str:
    """`x` holds the signals that were analysed, from `start` seconds."""
    text = (
        "The phase-locking value is 1 for two channels with a constant phase difference, and low "
        "otherwise. Each pair is compared with itself at rest, so the stretch must begin before "
        "the seizure. "
    )
    if seizure.networks:
        text += "A dot marks where each network starts, and a dotted line its level at rest."
        if len(seizure.networks) > _MAX_NETWORKS:
            text += f" These are the first {_MAX_NETWORKS}."
    else:
        text += "If there is a seizure here, start earlier or give the band of its rhythm."
    sections = [Section("When does coupling rise?", text, [_courses(seizure)])]
    if seizure.networks:
        sections += [
            _members(seizure),
            Section(
                "What does the signal look like as the first network starts?",
                "The first network's channels are in colour. Each is scaled to its own range.",
                [_traces(seizure, x, sfreq, start)],
            ),
        ]
    settings = {
        "band": f"{seizure.band[0]:g} to {seizure.band[1]:g} Hz",
        "window": f"{seizure.window:.3g} s",
        "start": f"{start:g} s",
        "stop": f"{start + x.shape[1] / sfreq:g} s",
        "channels": ", ".join(map(str, seizure.names)),
    }
    sections.append(configuration(settings))
    title = f"Seizure networks in {Path(path).name}"
    notes = without_folder(notes, path)
    return render(title, seizure.finding, [RESEARCH_AID], notes, sections, _FACTS)


def _members(seizure: Seizure) -> Section:
    rows = [
        [
            str(number),
            listed(seizure.names[row] for row in network.rows),
            *(f"{value:.1f}" for value in (network.onset, network.duration, network.frequency)),
            f"{network.resting:.2f} to {network.coupling:.2f}",
        ]
        for number, network in enumerate(seizure.networks, 1)
    ]
    return Section(
        "Which channels does each network join?",
        "A square is a pair of channels, and has the colour of its network above.",
        [_pairs(seizure)],
        ["Network", "Channels", "Onset (s)", "Duration (s)", "Frequency (Hz)", "Phase locking"],
        rows,
    )


@as_picture("The phase-locking value of each network over time")
def _courses(seizure: Seizure) -> Figure:
    fig = figure(3.2, RESEARCH_AID)
    axes = fig.subplots()
    axes.plot(seizure.times, seizure.overall, color=BASELINE, label="All pairs")
    for index, network in enumerate(seizure.networks[:_MAX_NETWORKS]):
        colour = COLOURS[index]
        axes.plot(seizure.times, network.course, color=colour, label=f"Network {index + 1}")
        axes.axhline(network.resting, color=colour, linestyle=":", linewidth=1)
        level = np.interp(network.onset, seizure.times, network.course)
        axes.plot(network.onset, level, "o", color=colour)
        axes.annotate(
            str(index + 1), (network.onset, level), xytext=(-11, 2), textcoords="offset points"
        )
    axes.set(xlabel="Time (s)", ylabel="Phase-locking value", ylim=(0, 1))
    fig.legend(loc="outside right center")
    return fig


@as_picture("The pairs of channels in each network")
def _pairs(seizure: Seizure) -> Figure:
    shown = seizure.networks[:_MAX_NETWORKS]
    rows = sorted({row for network in shown for row in network.rows})
    side = min(1.6 + 0.2 * len(rows), 7.5)
    fig = figure(side, RESEARCH_AID)
    axes, image = fig.subplots(), np.ones((len(rows), len(rows), 3))
    for index, network in enumerate(shown):
        first, second = np.searchsorted(rows, network.pairs).T
        image[first, second] = image[second, first] = to_rgb(COLOURS[index])
        for i, j in zip(first, second, strict=True) if len(rows) <= _MAX_TRACES else ():
            axes.text(i, j, str(index + 1), ha="center", va="center", fontsize=8, color="white")
    axes.imshow(image, interpolation="nearest")
    places = evenly(len(rows), _MAX_NAMES)
    names = [shorten(str(seizure.names[rows[place]]), 14) for place in places]
    axes.set_xticks(places, names, rotation=90, fontsize=8)
    axes.set_yticks(places, names, fontsize=8)
    return fig


@as_picture("The raw signal around the start of the first network")
def _traces(seizure: Seizure, x: Array, sfreq: float, start: float) -> Figure:
    first = seizure.networks[0]
    members = [row for network in seizure.networks for row in network.rows]
    rows = list(dict.fromkeys([*members, *range(len(x))]))[:_MAX_TRACES]
    begin = max(round((first.onset - start - _TRACE_MARGIN_SECONDS) * sfreq), 0)
    part = x[rows, begin : begin + round(2 * _TRACE_MARGIN_SECONDS * sfreq)]
    times = start + (begin + np.arange(part.shape[1])) / sfreq
    fig = figure(1 + 0.24 * len(rows), RESEARCH_AID)
    axes = fig.subplots()
    for place, (row, trace) in enumerate(zip(rows, part, strict=True)):
        if len(finite := trace[np.isfinite(trace)]):
            colour = COLOURS[0] if row in first.rows else BASELINE
            scaled = (finite.mean() - trace) / (np.ptp(finite) or 1)  # Negative is up.
            axes.plot(times, scaled - place, color=colour, linewidth=0.6, rasterized=True)
    axes.axvline(first.onset, color=CHANCE, linestyle="--", linewidth=1)
    axes.set_yticks(-np.arange(len(rows)), [shorten(str(seizure.names[row])) for row in rows])
    axes.set(xlabel="Time (s)", xlim=times[[0, -1]])
    return fig
