"""Examples of epileptic events: the raw trace, the filtered one, and the contours of the map."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from cortiscope.io.colours import COLOURS
from cortiscope.reports.events.epilepsy_summary import Findings
from cortiscope.reports.parts.drawing import CHANCE, MODEL, drawn, figure, short
from cortiscope.reports.parts.page import Picture
from features.arrays import Array
from features.epilepsy.candidates import Candidate, analytic
from features.epilepsy.contours import levels_of
from features.epilepsy.hfo import HfoMethod
from features.epilepsy.maps import Wavelets
from features.epilepsy.topography import Look, Surveyor
from features.oscillations import faults

_CONTEXT = 10.0
_SPIKE_BAND = (10.0, 70.0)


class Example(NamedTuple):
    title: str
    times: Array
    """In ms from its peak, as are `span` and the look's centres."""
    raw: Array
    filtered: Array
    band: tuple[float, float]
    span: tuple[float, float]
    look: Look
    exponent: int
    unit: str


def gallery(found: Findings) -> list[Picture]:
    """Draw the strongest, the middle and the weakest event of each kind, so as to hide none."""
    pictures = []
    for kind, census in found.by_kind.items():
        if len(events := census.events):
            size = events["excess" if "excess" in events else "amplitude"].abs()
            ranked = size.sort_values(ascending=False).index
            places = {0: "strongest", len(ranked) // 2: "middle", len(ranked) - 1: "weakest"}
            places |= {0: "strongest" if len(ranked) > 1 else "only one"}
            examples = [
                _example(found, events.loc[ranked[place]], f"{kind.capitalize()}: the {word}")
                for place, word in places.items()
            ]
            pictures.append(_drawn(examples))
    return pictures


def _example(found: Findings, event: Any, title: str) -> Example:
    one, method = found.signals.some([found.signals.names.index(event["channel"])]), found.method
    recording, peak, sfreq = one.electrodes, event["peak_time"], method.sfreq
    segment = [own for own in recording.source.segments if own.onset <= peak][-1]
    centre, reach = round((peak - segment.onset) * sfreq), round(_CONTEXT * sfreq)
    first, stop = max(centre - reach, 0), min(centre + reach, segment.stop - segment.first)
    (x,), given = one.read(segment, first, stop)
    verdicts = faults.judged(x[np.newaxis], block := faults.block_length(sfreq), given)[0][0]
    sound = np.repeat(verdicts == faults.SOUND, block)[: len(x)] | (
        np.arange(len(x)) == centre - first
    )
    x, centre = np.nan_to_num(x, nan=np.nanmedian(x)), centre - first
    span = (event["onset"] - peak, event["onset"] + event["duration"] - peak)

    if isinstance(method, HfoMethod):
        band = method.bands[-1 if event["frequency"] > method.bands[0].limits[1] else 0]
        band = next((own for own in method.bands if own.trial_type == event["trial_type"]), band)
        x, sound, _ = method.prepared(x, sound)
        sfreq, centre = sfreq / method.factor, centre // method.factor
        candidate = Candidate(
            centre + round(span[0] * sfreq), centre + round(span[1] * sfreq), centre
        )
        look = Surveyor(x, sound, band, method.threshold).shown(candidate, event["unmasked"])
        look = look._replace(group=look.group if event["loops"] else None)
        limits, exponent = band.limits, band.exponent
    else:
        limits, exponent = (_SPIKE_BAND[0], min(_SPIKE_BAND[1], 0.4 * sfreq)), 1
        wavelets = Wavelets(sfreq, 5.0, limits[1], 4, 4)
        centres = centre + np.arange(-round(0.4 * sfreq), round(0.6 * sfreq), wavelets.step)
        look = Look(wavelets.freqs, centres, wavelets.amplitude(x, centres), None, wavelets.freqs)
    near = np.arange(max(look.centres[0], 0), min(look.centres[-1], len(x)))
    unit = recording.channels[int(np.abs(one.matrix[0]).argmax())].unit
    about = f"{short(event['channel'], 16)} at {peak:.2f} s"
    if isinstance(method, HfoMethod):
        about += f", {event['frequency']:.0f} Hz" + " *" * bool(event["unmasked"])
    return Example(
        f"{title}\n{about}",
        (near - centre) / sfreq * 1e3,
        x[near] - np.median(x[near]),
        analytic(x, sfreq, limits).real[near],
        limits,
        (span[0] * 1e3, span[1] * 1e3),
        look._replace(centres=(look.centres - centre) / sfreq * 1e3),
        exponent,
        unit,
    )


@drawn("Events, each with its raw trace, its filtered trace and the contours of its map")
def _drawn(examples: Sequence[Example]) -> Figure:
    fig = figure(4.3)
    grid = fig.subplots(3, 3, sharex="col", height_ratios=[1, 0.8, 1.6])
    for ax in grid[:, len(examples) :].ravel():
        ax.remove()
    for own, (raw, filtered, contours) in zip(examples, grid.T, strict=False):
        for ax, trace in ((raw, own.raw), (filtered, own.filtered)):
            ax.plot(own.times, trace, color=CHANCE, lw=0.8)
            ax.axvspan(*own.span, color=COLOURS[1], alpha=0.2, lw=0)
        look, height = own.look, own.look.amplitude**own.exponent
        lines = contours.contour(
            look.centres, look.freqs, height, levels_of(height)[::2], colors=MODEL, linewidths=0.5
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
        raw.set_title(own.title, fontsize=9.5)
        raw.set_ylabel(f"Raw ({own.unit})", fontsize=9)
        filtered.set_ylabel(f"{own.band[0]:g}–{own.band[1]:g} Hz", fontsize=9)
        contours.set_ylabel("Hz", fontsize=9)
    return fig
