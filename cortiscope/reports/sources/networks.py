"""The page of `cortiscope sources networks`: which sources are coupled, when, and how surely."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from cortiscope.io.colours import COLOURS
from cortiscope.io.wording import p_value, unbroken
from cortiscope.reports.parts.cortex import cortex_figure
from cortiscope.reports.parts.drawing import (
    BASELINE,
    CHANCE,
    UNUSABLE,
    as_picture,
    figure,
    time_panels,
)
from cortiscope.reports.parts.page import Fact, Section, configuration, render, without_folder
from cortiscope.sources.head import HeadModel
from cortiscope.sources.measured import SensorData
from cortiscope.sources.networks import REASONS, NetworkFindings
from cortiscope.sources.space import SPHERE
from features.sources.network_doubts import MATCH_METRES, MIN_STABILITY, ONE_SOURCE, WEAK
from features.sources.networks import SourceNetwork
from features.sources.published_scan import MIN_COSINE
from features.statistics import ALPHA

_MAX_DRAWN = 6
_FACTS = {
    Fact.METHOD: "PSIICOS scans all pairs of sources for coupling, with or without a lag, once "
    "what leaks from single sources is removed.",
    Fact.VALIDATION: "Each pair is tested against noise, and sought again in random halves of the "
    "data. The method has been checked against a truth only on simulated signals.",
}
_PAPER_FACTS = _FACTS | {
    Fact.VALIDATION: "This is the published method, which tests no pair. A strong source that the "
    "head model gets wrong can pass for a network."
}
_COUPLING_CAVEAT = (
    "Coupling is no proof that two sources interact: a third may drive both. A dipole's sign is "
    "unknown, so a lag may be half a cycle more, and does not tell which source leads."
)
_SPHERE_CAVEAT = (
    "The head is a sphere and not this person's, so places may be centimetres off, and its "
    "errors can pass for coupling with no lag."
)


def source_network_report(
    scan: NetworkFindings,
    sensor_data: SensorData,
    head: HeadModel,
    induced: bool,
    notes: Sequence[str],
) -> str:
    noun, times = scan.trials.noun, scan.trials.times[scan.trials.window]
    sections = [_published_section(scan) if scan.paper else _location_section(scan)]
    if scan.reliable:
        text = (
            "Coupling is the cross-spectrum of the two sources at the network's own lag, with "
            "leakage removed. It grows with their amplitudes as well as with their coherence. "
        )
        text += (
            "The band is two standard errors across trials, and the scan used the shaded times."
            if scan.trials.segments is None
            else f"Each point is a segment of {scan.trials.step:.3g} s."
        )
        sections.append(Section("When is each network active?", text, [_courses(scan)]))
    text = (
        f"The {noun}s were halved at random {len(scan.chance)} times. The difference between two "
        "halves is pure noise, and its best pair shows what chance gives. Stability is the share "
        f"of halves that find both ends again within {100 * MATCH_METRES:g} cm. Grey pairs are in "
        "doubt."
    )
    if not scan.paper:
        sections.append(
            Section("Is the coupling stronger than noise?", text, [_evidence(scan)], *_table(scan))
        )
    settings = {
        "preset": "paper" if scan.paper else "default",
        "band": f"{scan.band[0]:g} to {scan.band[1]:g} Hz",
        f"{noun}s": len(scan.trials.signals),
        "times": f"{times[0]:.4g} to {times[-1]:.4g} s",
        "condition": sensor_data.condition or "any",
        "evoked response": "taken off" if induced else "kept",
        "virtual sensors": scan.trials.signals.shape[1],
        "head": head.described(),
    }
    sections.append(configuration(settings))
    limits = [_COUPLING_CAVEAT] if scan.reliable else []
    if head.model == SPHERE:
        limits.append(_SPHERE_CAVEAT)
    notes = [*limits, *without_folder(notes, sensor_data.name)]
    title = f"Source networks in {Path(sensor_data.name).name}"
    return render(
        title, scan.finding(), [], notes, sections, _PAPER_FACTS if scan.paper else _FACTS
    )


def _location_section(scan: NetworkFindings) -> Section:
    text = f"Thin lines are the nearest pair in each random half of the {scan.trials.noun}s. "
    if not scan.reliable:
        text += (
            "A scan always returns some pair. This pair is not reliable, and is drawn only to "
            "show why."
        )
        return Section("Where is the best pair?", text, [_network_map(scan, [0])])
    unsure = [
        index for index, network in enumerate(scan.networks) if network.doubt in (ONE_SOURCE, WEAK)
    ]
    text += "Reliable networks are in colour."
    if unsure:
        text += " Grey pairs also return, but errors of the head model could make them."
    if len(scan.reliable) > _MAX_DRAWN:
        text += f" The first {_MAX_DRAWN} are drawn."
    shown = [*unsure, *scan.reliable[:_MAX_DRAWN]]
    return Section("Where are the networks?", text, [_network_map(scan, shown)])


def _published_section(scan: NetworkFindings) -> Section:
    text = (
        f"The scan stops at the first pair whose cosine with the projected cross-spectrum is under "
        f"{MIN_COSINE:g}. Such a pair is grey."
    )
    rows = [
        [str(number), _ends(scan, network), f"{network.match:.2f}", _lag(network)]
        for number, network in enumerate(scan.networks, 1)
    ]
    picture = _network_map(scan, [*range(min(len(rows), _MAX_DRAWN))])
    header = ["Pair", "Ends (x, y, z in mm)", "Cosine", "Lag"]
    return Section("Where are the pairs?", text, [picture], header, rows)


def _ends(scan: NetworkFindings, network: SourceNetwork) -> str:
    ends = 1e3 * scan.space.positions[list(network.sources)]
    return " to ".join(unbroken(f"({x:z.0f}, {y:z.0f}, {z:z.0f})") for x, y, z in ends)


def _lag(network: SourceNetwork) -> str:
    return unbroken(f"{np.degrees(network.lag):z.0f}° ± {np.degrees(network.lag_error):.0f}°")


def _table(scan: NetworkFindings) -> tuple[list[str], list[list[str]]]:
    header = ["Pair", "Ends (x, y, z in mm)", "p", "Stability", "Coherence", "Lag", "Verdict"]
    rows = [
        [
            str(number),
            _ends(scan, network),
            p_value(network.evidence.p),
            f"{network.evidence.stability:.0%}",
            f"{network.evidence.coherence:.2f}",
            _lag(network),
            f"In doubt: {REASONS[network.doubt]}" if network.doubt else "Reliable",
        ]
        for number, network in enumerate(scan.networks, 1)
    ]
    return header, rows


def _colour(scan: NetworkFindings, index: int) -> str:
    if scan.networks[index].doubt:
        return BASELINE
    return COLOURS[scan.reliable.index(index) % _MAX_DRAWN]


@as_picture("The two ends of each network in the head, from four sides")
def _network_map(scan: NetworkFindings, shown: list[int]) -> Figure:
    title = "Coupled sources" if scan.reliable else "Not a network: the best pair, in doubt,"
    title += f" at {scan.band[0]:g} to {scan.band[1]:g} Hz"
    fig, (cortex,) = cortex_figure(scan.space, [title])
    for index in shown:
        network, colour = scan.networks[index], _colour(scan, index)
        if not (scan.paper or (network.doubt and scan.reliable)):
            cortex.links(np.unique(network.halves, axis=0)[:100], to_rgba(colour, 0.25), 0.6)
        cortex.links([network.sources], colour, 1.2 if network.doubt else 2.5)
        cortex.marks(network.sources, [str(index + 1)] * 2, colour)
    return fig


@as_picture("The coupling of each network over time")
def _courses(scan: NetworkFindings) -> Figure:
    shown, times = scan.reliable[:_MAX_DRAWN], scan.trials.times
    fig = figure(0.9 + 1.4 * len(shown))
    rows = time_panels(fig, len(shown))
    for axes, index in zip(rows, shown, strict=True):
        (values, errors), colour = scan.course(index), _colour(scan, index)
        if scan.trials.segments is None:
            axes.axvspan(*times[scan.trials.window][[0, -1]], color=UNUSABLE, alpha=0.35, lw=0)
            spread = values - 2 * errors, values + 2 * errors
            axes.fill_between(times, *spread, color=colour, alpha=0.25, lw=0)
            axes.plot(times, values, color=colour)
        else:
            axes.plot(times, values, ".-", color=colour, lw=0.7, ms=4)
        axes.axhline(0, color=CHANCE, lw=0.8, linestyle=":")
        lag = np.degrees(scan.networks[index].lag)
        axes.set(title=f"Network {index + 1}, at a lag of {lag:z.0f}°", xlim=times[[0, -1]])
    rows[-1].set_xlabel("Time (s)")
    fig.supylabel("Coupling, (nAm)²", fontsize=10)
    return fig


@as_picture("Each pair's match beside chance, and its stability")
def _evidence(scan: NetworkFindings) -> Figure:
    fig = figure(2.6)
    matches, stability = fig.subplots(1, 2)
    numbers = np.arange(1, len(scan.networks) + 1)
    colours = [_colour(scan, index) for index in range(len(numbers))]
    matches.bar(numbers, [network.match for network in scan.networks], color=colours)
    level = np.quantile(scan.chance, 1 - ALPHA, method="higher")
    matches.set(title="Does each pair beat chance (dashed)?", ylabel="Match (cosine)")
    shares = [100 * network.evidence.stability for network in scan.networks]
    stability.bar(numbers, shares, color=colours)
    stability.set(title="Is each pair stable enough (dashed)?", ylabel="Stability (%)")
    stability.set_ylim(0, 102)
    for axes, line in ((matches, level), (stability, 100 * MIN_STABILITY)):
        axes.axhline(line, color=CHANCE, linestyle="--", lw=1)
        axes.set(xticks=numbers, xlabel="Pair")
    return fig
