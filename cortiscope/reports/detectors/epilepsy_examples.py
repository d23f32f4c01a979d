"""Example ripples and spikes, each with its traces and its map of time and frequency."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from cortiscope.detection.epilepsy_findings import EpilepsyFindings
from cortiscope.io.colours import COLOURS
from cortiscope.reports.parts.drawing import CHANCE, MODEL, as_picture, figure, negative_up, shorten
from cortiscope.reports.parts.page import Picture, Section
from features import quality
from features.arrays import Array
from features.detection import valid_samples
from features.epilepsy.candidates import Candidate, Wavelets, analytic
from features.epilepsy.contours import contour_levels
from features.epilepsy.hfo import HfoMethod
from features.epilepsy.topography import CandidateClassifier, TimeFrequencyMap

_CONTEXT_SECONDS = 10.0
_SPIKE_BAND_HZ = (10.0, 70.0)


def example_section(findings: EpilepsyFindings) -> Section:
    text = "The strongest, the middle and the weakest of each kind, shaded."
    if isinstance(findings.method, HfoMethod):
        text += (
            " A true ripple is an island of closed contours, and orange is its boundary. A false "
            "ripple is a broadband peak whose contours stay open at the lowest frequencies. Where "
            "a title has a star, the spike was subtracted first, since its broadband power hid "
            "the ripple."
        )
    return Section("What do the events look like?", text, _pictures(findings))


class _EventExample(NamedTuple):
    title: str
    times: Array
    """In ms from the event's peak, as are `span` and the times of the time-frequency map."""
    raw: Array
    filtered: Array
    band: tuple[float, float]
    span: tuple[float, float]
    look: TimeFrequencyMap
    exponent: int
    unit: str


def _pictures(findings: EpilepsyFindings) -> list[Picture]:
    """Draw the strongest, the middle and the weakest event of each kind, so as to hide none."""
    pictures = []
    for kind, census in findings.by_kind.items():
        if len(events := census.events):
            size = events["excess" if "excess" in events else "amplitude"].abs()
            ranked = size.sort_values(ascending=False).index
            places = {0: "strongest", len(ranked) // 2: "middle", len(ranked) - 1: "weakest"}
            places |= {0: "strongest" if len(ranked) > 1 else "only one"}
            examples = [
                _example(findings, events.loc[ranked[place]], f"{kind.capitalize()}: the {word}")
                for place, word in places.items()
            ]
            pictures.append(_example_figure(examples))
    return pictures


def _example(findings: EpilepsyFindings, event: Any, title: str) -> _EventExample:
    method = findings.method
    signal = findings.signals.pick([findings.signals.names.index(event["channel"])])
    recording, peak, sfreq = signal.electrodes, event["peak_time"], method.sfreq
    segment = [run for run in recording.source.segments if run.onset <= peak][-1]
    centre, reach = round((peak - segment.onset) * sfreq), round(_CONTEXT_SECONDS * sfreq)
    first, stop = max(centre - reach, 0), min(centre + reach, segment.stop - segment.first)
    (x,), given = signal.read(segment, first, stop)
    verdicts = quality.block_faults(x[np.newaxis], sfreq, given)[0][0]
    valid = valid_samples(verdicts, sfreq, len(x)) | (np.arange(len(x)) == centre - first)
    x, centre = np.nan_to_num(x, nan=np.nanmedian(x)), centre - first
    span = (event["onset"] - peak, event["onset"] + event["duration"] - peak)

    if isinstance(method, HfoMethod):
        band = method.bands[-1 if event["frequency"] > method.bands[0].limits[1] else 0]
        band = next(
            (sought for sought in method.bands if sought.trial_type == event["trial_type"]), band
        )
        x, valid, _ = method.prepared(x, valid)
        sfreq, centre = method.rate, round(centre * method.rate / sfreq)
        valid = next((level for level in method.levels(x, valid) if level[centre]), valid)
        candidate = Candidate(
            centre + round(span[0] * sfreq), centre + round(span[1] * sfreq), centre
        )
        look = CandidateClassifier(x, valid, band, method.threshold).event_map(
            candidate, event["unmasked"]
        )
        look = look._replace(group=look.group if event["loops"] else None)
        limits, exponent = band.limits, band.exponent
    else:
        limits, exponent = (_SPIKE_BAND_HZ[0], min(_SPIKE_BAND_HZ[1], 0.4 * sfreq)), 1
        wavelets = Wavelets(sfreq, 5.0, limits[1], 4, 4)
        centres = centre + np.arange(-round(0.4 * sfreq), round(0.6 * sfreq), wavelets.step)
        look = TimeFrequencyMap(
            wavelets.freqs, centres, wavelets.amplitude(x, centres), None, wavelets.freqs
        )
    near = np.arange(max(look.centres[0], 0), min(look.centres[-1], len(x)))
    unit = signal.unit_of(0)
    caption = f"{shorten(event['channel'], 16)} at {peak:.2f} s"
    if isinstance(method, HfoMethod):
        caption += f", {event['frequency']:.0f} Hz" + (" *" if event["unmasked"] else "")
    return _EventExample(
        f"{title}\n{caption}",
        (near - centre) / sfreq * 1e3,
        x[near] - np.median(x[near]),
        analytic(x, sfreq, limits).real[near],
        limits,
        (span[0] * 1e3, span[1] * 1e3),
        look._replace(centres=(look.centres - centre) / sfreq * 1e3),
        exponent,
        unit,
    )


@as_picture("Events, each with its raw trace, its filtered trace and the contours of its map")
def _example_figure(examples: Sequence[_EventExample]) -> Figure:
    fig = figure(4.3)
    grid = fig.subplots(3, 3, sharex="col", height_ratios=[1, 0.8, 1.6])
    for axes in grid[:, len(examples) :].ravel():
        axes.remove()
    for example, (raw, filtered, contours) in zip(examples, grid.T, strict=False):
        for axes, trace in ((raw, example.raw), (filtered, example.filtered)):
            axes.plot(example.times, trace, color=CHANCE, lw=0.8)
            axes.axvspan(*example.span, color=COLOURS[1], alpha=0.2, lw=0)
            negative_up(axes, example.unit)
        look, height = example.look, example.look.amplitude**example.exponent
        lines = contours.contour(
            look.centres,
            look.freqs,
            height,
            contour_levels(height)[::2],
            colors=MODEL,
            linewidths=0.5,
        )
        lines.set_rasterized(True)
        if look.group:
            contours.contour(look.centres, look.freqs, look.group.inside, [0.5], colors=COLOURS[5])
        ticks = [
            hz for hz in (5, 10, 20, 40, 80, 150, 250, 400) if look.freqs[0] <= hz <= look.freqs[-1]
        ]
        contours.set(yscale="log", xlabel="Time (ms)")
        contours.set_yticks(ticks, map(str, ticks))
        contours.yaxis.set_minor_formatter(NullFormatter())
        raw.set_title(example.title, fontsize=9.5)
        raw.set_ylabel(f"Raw ({example.unit})", fontsize=9)
        filtered.set_ylabel(f"{example.band[0]:g}–{example.band[1]:g} Hz", fontsize=9)
        contours.set_ylabel("Hz", fontsize=9)
    return fig
