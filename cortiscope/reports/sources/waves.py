"""The page of `cortiscope sources waves`: which spikes travel, and from where."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from cortiscope.io.colours import COLOURS
from cortiscope.reports.parts.cortex import LABEL_BOX, cortex_figure
from cortiscope.reports.parts.drawing import BASELINE, CHANCE, MODEL, UNUSABLE, as_picture, figure
from cortiscope.reports.parts.page import (
    RESEARCH_AID,
    Fact,
    Section,
    configuration,
    render,
    without_folder,
)
from cortiscope.sources.measured import SensorData
from cortiscope.sources.waves import DISCLAIMER, WaveFindings
from features.sources.wave_basis import DIRECTIONS
from features.sources.waves import DIRECTION_COLUMNS

_FACTS = {
    Fact.METHOD: "Each spike is fitted as a wave that travels over the cortex.",
    Fact.VALIDATION: f"{DISCLAIMER} That the most wave-like cluster is the "
    "epileptogenic one rests on a study of nine patients.",
    Fact.BASELINE: "A static source in the same places, which a wave must clearly beat.",
}
_PAPER_FACTS = _FACTS | {Fact.BASELINE: "None. The published method fits no static source."}
_WAVE_CAVEAT = (
    "Two neighbouring sources that fire one after the other look like a wave. Weak spikes and slow "
    "waves look static, so a cluster of small spikes can rank too low."
)
_MAX_CLUSTERS = 12
_MESH_RINGS = 3
_COUNT_RADIUS_METRES = 0.01


def wave_report(findings: WaveFindings, sensor_data: SensorData, notes: Sequence[str]) -> str:
    waves, settings = findings.waves, findings.settings
    sections = []
    if len(waves.spikes):
        header, *rows = findings.ranking()
        text = "A wave-like spike is placed at its start, and any other at its dipole."
        if settings.paper:
            text = "Each spike is placed at its dipole."
        if rows:
            text += (
                " Clusters are numbered by their share of wave-like spikes. An arrow is the mean "
                "direction of a cluster's waves, and is short if they disagree. Places are in the "
                "head's frame: x to the right, y to the front, z up."
            )
        table = (header, rows) if rows else ()
        sections += [
            Section("Where do the spikes travel?", text, [_map(findings)], *table),
            _fit_section(findings),
        ]
    if (spike := findings.example) is not None:
        fit = waves.fits[spike]
        text = (
            f"The spike at {findings.marks.peak_time[spike]:.3f} s travels at about "
            f"{fit.speed:.1f} m/s, with an R² of {fit.r2:.2f} against {fit.r2_static:.2f}. It is "
            "the best case, not a typical one. A static source has one field pattern, and cannot "
            "follow its change."
        )
        if settings.paper:
            text = (
                f"The spike at {findings.marks.peak_time[spike]:.3f} s is fitted at "
                f"{fit.speed:.1f} m/s, with an R² of {fit.r2:.2f} over the wave's "
                f"{1e3 * settings.duration:g} ms. It is the best case, not a typical one."
            )
        sections.append(
            Section("What does a clear wave look like?", text, [_wave(findings, spike)])
        )
    model = {
        "forward": Path(findings.head.model).name,
        "sources": f"{waves.sources:,}, {1e3 * findings.mesh.spacing:.1f} mm apart",
        "channels": f"{len(findings.head.channels)}, of rank {len(findings.head.gain)}",
    }
    sections.append(configuration(asdict(settings) | model))
    notes = [_WAVE_CAVEAT, *without_folder(notes, sensor_data.name)]
    facts = _PAPER_FACTS if settings.paper else _FACTS
    title = f"Travelling waves in {Path(sensor_data.name).name}"
    return render(title, findings.finding, [RESEARCH_AID], notes, sections, facts)


def _fit_section(findings: WaveFindings) -> Section:
    settings = findings.settings
    if settings.paper:
        text = (
            f"A spike is wave-like if a dipole fits it at {settings.min_correlation:g}, and the "
            f"wave's R² is at least {settings.min_r2:g}."
        )
        return Section("How well does a wave fit?", text, [_fits(findings)])
    text = (
        "The static source may use the same places, as many of them, and any waveform, but all at "
        "the same moment. So a wave gains only by moving. A spike is wave-like if a dipole fits "
        f"it, the wave's R² is at least {settings.min_r2:g}, and its gain is at least "
        f"{settings.min_evidence:g} times the variance of the noise."
    )
    return Section("Does a wave explain more than a static source?", text, [_fits(findings)])


@as_picture("The sources of the spikes on the cortex, with the clusters and their directions")
def _map(findings: WaveFindings) -> Figure:
    spikes, clusters = findings.waves.spikes, findings.waves.clusters[:_MAX_CLUSTERS]
    fig, (cortex,) = cortex_figure(findings.head.space, [""], RESEARCH_AID)
    positions = findings.mesh.positions
    tree = KDTree(positions[spikes.source[spikes.focal]])
    counts = tree.query_ball_point(positions, _COUNT_RADIUS_METRES, return_length=True)
    cortex.values(counts, "Spikes within 1 cm", (0, max(counts.max(), 1)))
    cortex.marks(clusters.source)
    moving = clusters[clusters.waves > 0]
    cortex.arrows(moving.source, moving[DIRECTION_COLUMNS].to_numpy(), MODEL)
    return fig


@as_picture("How well a wave fits each spike, and the waves' speeds and directions")
def _fits(findings: WaveFindings) -> Figure:
    spikes, fig = findings.waves.spikes, figure(3.3, RESEARCH_AID)
    fits, speeds, directions = fig.subplots(1, 3, width_ratios=[1.3, 1, 1])
    waves = spikes[spikes.wave_like]
    kinds = (
        (waves, "Wave-like", MODEL, "o"),
        (spikes[spikes.focal & ~spikes.wave_like], "Not wave-like", COLOURS[1], "s"),
        (spikes[~spikes.focal], "No dipole fits", BASELINE, "x"),
    )
    paper = findings.settings.paper
    across = "subspace_correlation" if paper else "r2_static"
    for of_kind, label, colour, marker in kinds:
        if len(of_kind):
            fits.scatter(
                of_kind[across], of_kind.r2, 16, colour, marker=marker, label=label, alpha=0.8
            )
    fits.axhline(findings.settings.min_r2, color=CHANCE, linewidth=1, linestyle=":")
    if paper:
        fits.set(xlabel="Subspace correlation of the dipole", title="Which spikes pass?")
    else:
        low = max(min(spikes.r2.min(), spikes.r2_static.min(), findings.settings.min_r2) - 0.05, 0)
        fits.plot([low, 1], [low, 1], color=CHANCE, linewidth=1, label="No difference")
        fits.set(xlabel="R² of the static source", title="Wave or static source?")
    fits.set_ylabel("R² of the wave")
    fits.legend(fontsize=8, frameon=True, framealpha=0.9, edgecolor="none")
    slowest, fastest = findings.settings.speeds
    speeds.hist(
        waves.speed, np.linspace(slowest - 0.05, fastest + 0.05, 8), color=MODEL, rwidth=0.9
    )
    speeds.set(xlabel="Speed (m/s)", ylabel="Wave-like spikes", title="How fast are the waves?")
    counts = np.bincount(waves.directions, minlength=DIRECTIONS + 1)
    directions.bar(range(len(counts)), counts)
    directions.set(xlabel="Directions (0: spherical only)", title="How many directions at once?")
    for axes in (speeds, directions):
        axes.locator_params(axis="y", integer=True)
        axes.set_ylim(0, max(axes.get_ylim()[1], 1))
    directions.set_xticks(range(len(counts)))
    return fig


@as_picture("One wave's path over the mesh, and how it and a static source follow the data")
def _wave(findings: WaveFindings, spike: int) -> Figure:
    fit = findings.waves.fits[spike]
    times = 1e3 * findings.waves.times
    fig = figure(3.3, RESEARCH_AID)
    path, *panels = fig.subplots(1, 3, width_ratios=[1.3, 1, 1])
    positions = findings.mesh.positions - findings.mesh.positions[fit.start]
    normal = findings.mesh.normals[fit.vertices].mean(axis=0, keepdims=True)
    flat, triangles = (
        1e3 * positions @ np.linalg.svd(normal)[2][1:].T,
        findings.head.space.triangles,
    )
    near = np.isin(np.arange(len(positions)), fit.vertices)
    for _ in range(_MESH_RINGS):
        near |= findings.mesh.adjacency @ near
    if len(faces := triangles[near[triangles].all(axis=1)]):
        corners = flat[faces[:, [0, 1, 2, 0, 0]]]
        corners[:, -1] = np.nan
        path.plot(*corners.reshape(-1, 2).T, color=UNUSABLE, linewidth=0.7, zorder=0)
    size = abs(fit.activity).max(axis=1)
    peaks = times[abs(fit.activity).argmax(axis=1)]
    dots = path.scatter(*flat[fit.vertices].T, 10 + 110 * size / size.max(), peaks, cmap="viridis")
    path.annotate("start", (0, 0), (8, 8), textcoords="offset points", bbox=LABEL_BOX)
    path.set(xlabel="mm", ylabel="mm", aspect="equal", title="The wave's path over the mesh")
    fig.colorbar(dots, ax=path, label="Peak (ms)", shrink=0.8)
    styles = (("Data", CHANCE, "-"), ("Wave", MODEL, "--"), ("Static", COLOURS[1], ":"))
    for pattern, (axes, name) in enumerate(zip(panels, ("First", "Second"), strict=True)):
        for trace, (label, colour, line) in zip(fit.traces[:, pattern], styles, strict=False):
            scaled = trace / abs(fit.traces[0, 0]).max()
            axes.plot(times, scaled, line, color=colour, label=label, linewidth=1.6)
        axes.set(xlabel="Time from the peak (ms)", title=f"{name} field pattern")
    panels[0].set_ylabel("Share of the peak")
    panels[1].sharey(panels[0])
    panels[1].legend(fontsize=8)
    return fig
