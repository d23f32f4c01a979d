"""The page of `cortiscope detect oscillations` and `peaks`: what they are like, where and when."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.detection.results import Detection
from cortiscope.detection.search import Search
from cortiscope.detection.store import EventStore
from cortiscope.io.colours import COLOURS
from cortiscope.io.events import annotated_events
from cortiscope.io.layouts import ChannelLayout, layout_of
from cortiscope.io.recording import Event
from cortiscope.io.wording import counted, number, score
from cortiscope.reports.detectors.contents import DetectorPage
from cortiscope.reports.detectors.nesting import nested_events
from cortiscope.reports.parts.drawing import CHANCE, MODEL, as_picture, figure, log_axis, shorten
from cortiscope.reports.parts.maps import LAYOUT_CAPTIONS, draw_map
from cortiscope.reports.parts.page import Fact, Section, configuration
from features import quality
from features.arrays import Array, evenly
from features.oscillations.descriptors import (
    MEASURES,
    OVERALL,
    STATISTICS,
    Bands,
    bands_within,
    describe,
    in_band,
    not_yet_covered,
)
from features.oscillations.peaks import PERIOD_BINS, PeakMethod, PeakStream, default_band
from features.oscillations.spectrogram import spectrogram

_MAX_EXAMPLES = 6
_MAX_KINDS = 6
_EXAMPLE_CYCLES = 25
_PROBED_CHANNELS = 16
_PROBE_COUNT = 5
_PROBE_SECONDS = 30
_PEAK_FACTS = {
    Fact.METHOD: "The peak method: an oscillation is a run of peaks with like periods. A sharp "
    "wave can give harmonics.",
    Fact.BASELINE: "With the default settings, pink noise alone gives some tens of short events a "
    "minute in each channel.",
}
_CYCLIC_FACTS = {
    Fact.METHOD: "The cyclic method: an oscillation is a burst of power above the 1/f background, "
    "in which the signal itself repeats at that frequency.",
    Fact.BASELINE: "With the default settings, pink noise alone gives about one event a minute in "
    "each channel.",
}
_PAPER_FACTS = {
    Fact.BASELINE: "This is the published method alone. Its events in noise differ from the "
    "default's, so compare them with those of a signal that has no rhythm."
}
_ARTEFACTS = {
    Fact.ARTEFACTS: "Not checked. Flat and clipped signal is skipped, but muscle and the eyes can "
    "oscillate too, so look at the examples."
}
_COLUMNS = {
    "rate": ("Events a minute", ".2f"),
    "occupancy": ("Share of the time", ".1%"),
    "frequency": ("Frequency (Hz)", ".1f"),
    "duration": ("Duration (s)", ".2f"),
    "cycles": ("Cycles", ".1f"),
    "asymmetry": ("Asymmetry", ".2f"),
}
_SAMPLED_EVENTS = 30_000
_SAMPLED_EVENTS_A_CHANNEL = 300
_HISTOGRAM_BINS = 36


class _Totals(NamedTuple):
    """What a page needs of any number of events: exact totals, and a sample for medians."""

    counts: Array
    """(channels, bands), like the next two."""
    seconds: Array
    """The time that is covered by one event or more."""
    energy: Array
    sample: pd.DataFrame
    """All the events, or a random choice of them."""
    strongest: pd.DataFrame
    """Events that include the strongest of each band."""


class _OscillationExample(NamedTuple):
    times: Array
    signal: Array
    unit: str
    event: pd.Series


def page(detection: Detection) -> DetectorPage:
    signals, searched = detection.signals, detection.search.seconds
    method, events, min_duration, stimuli = detection.details
    stimuli = annotated_events(signals.electrodes) if stimuli is None else stimuli
    sections = []
    totals = _count_totals(events, signals.names, bands_within(method.band))
    if len(events):
        sections += [
            Section(
                "What do the oscillations look like?",
                "The raw signal, with each event shaded. The strongest and a typical one are shown "
                "for the bands that fill most time.",
                [_example_figure(_examples(detection, totals))],
            ),
            Section(
                "What are the oscillations' frequencies and durations?",
                pictures=[_histograms(events, method.band)],
            ),
        ]
    if searched.any():
        sections += _single_peaks(detection)
    if len(events):
        sections += [
            *nested_events(totals.sample, bands_within(method.band)),
            *_by_band(detection, totals),
            _around_stimuli(detection, stimuli),
        ]
    hidden = {"published", *method.SWITCHES, *(method.NOT_IN_PAPER if method.published else ())}
    settings = {name: value for name, value in vars(method).items() if name not in hidden} | {
        "preset": "paper" if method.published else "default",
        "band": f"{method.band[0]:.4g} to {method.band[1]:.4g} Hz",
        "min_duration": min_duration,
    }
    sections.append(configuration(settings))
    facts = _PEAK_FACTS if isinstance(method, PeakMethod) else _CYCLIC_FACTS
    facts = facts | _PAPER_FACTS if method.published else facts
    title = f"Oscillations in {Path(signals.electrodes.name).name}"
    return DetectorPage(title, sections, facts | _ARTEFACTS)


def _examples(detection: Detection, totals: _Totals) -> list[_OscillationExample]:
    signals, events = detection.signals, pd.concat([totals.sample, totals.strongest])
    events = events[~events.index.duplicated()]
    chosen: dict[int, None] = {}
    bands = bands_within(detection.details.method.band)
    groups = [
        events[events["frequency"].between(*bands[name])] for name in bands if name != OVERALL
    ]
    groups = sorted(filter(len, groups), key=lambda group: -group["duration"].sum())
    groups = groups[: _MAX_EXAMPLES // 2]
    places = np.linspace(0, 0.5, 2) if len(groups) > 1 else np.linspace(0, 0.9, _MAX_EXAMPLES)
    for group in groups:
        ranked = group.sort_values("amplitude_z", ascending=False).index
        for place in places:
            chosen[ranked[int(place * len(ranked))]] = None
    examples = []
    for _, event in events.loc[list(chosen)].iterrows():
        row, margin = signals.names.index(event["channel"]), 4 / event["frequency"]
        signal, start = signals.pick([row]), event["onset"] - margin
        stop = min(event["offset"], event["onset"] + _EXAMPLE_CYCLES / event["frequency"]) + margin
        times, (x,) = signal.traces(start, stop)
        examples.append(_OscillationExample(times, x, signal.unit_of(0), event))
    return examples


def _single_peaks(detection: Detection) -> list[Section]:
    searched_rows = np.flatnonzero(detection.search.seconds)
    probed = detection.signals.pick(
        searched_rows[evenly(len(searched_rows), _PROBED_CHANNELS)].tolist()
    )
    segment = max(probed.electrodes.source.segments, key=lambda run: run.stop - run.first)
    sfreq, length = detection.details.method.sfreq, segment.stop - segment.first
    size, block = min(round(_PROBE_SECONDS * sfreq), length), quality.block_length(sfreq)
    low = max(min(detection.details.method.band[0], 1.0), PeakMethod.CYCLES * sfreq / size)
    high = min(max(detection.details.method.band[1], default_band(sfreq)[1]), sfreq / 4)
    if high < 2 * low:
        return []
    method = (
        detection.details.method
        if isinstance(detection.details.method, PeakMethod)
        else PeakMethod(sfreq, (low, high), published=detection.details.method.published)
    )
    stream = PeakStream(replace(method, band=(low, high)), len(probed.names), count_peaks=True)
    spectra = []
    firsts = size * np.arange(length // size)
    firsts = firsts[detection.search.includes(segment.onset + (firsts + size / 2) / sfreq)]
    firsts = firsts[evenly(len(firsts), _PROBE_COUNT)]
    for first in firsts.tolist():
        x, given = probed.read(segment, first, first + size)
        stream.advance(x, given, last=True)
        valid = quality.block_faults(x, sfreq, given)[0] == quality.VALID
        valid = np.repeat(valid, block, axis=1)[:, :size]
        for row in np.flatnonzero(valid.any(axis=1)):
            spectrum = spectrogram(x[[row]], sfreq, low, high, valid[[row]])
            power = spectrum.power[0].mean(axis=1)
            spectra.append(power / (power.max() or 1))
    if not spectra:
        return []
    text = (
        "Every single peak, before any grouping, by the period that its width implies. Each "
        "counts for its period, whatever its height, so a small fast rhythm is visible here even "
        "if the spectrum hides it, and noise gives a flat histogram. This is from "
        f"{len(firsts) * size / sfreq:.4g} s of {counted(len(probed.names), 'channel')}."
    )
    picture = _single_peak_figure(
        stream.single_peaks, spectrum.freqs, np.mean(spectra, axis=0), (low, high)
    )
    return [Section("Which periods do single peaks have?", text, [picture])]


def _by_band(detection: Detection, totals: _Totals) -> list[Section]:
    signals, method, searched = (
        detection.signals,
        detection.details.method,
        detection.search.seconds,
    )
    events = totals.sample
    bands, count = bands_within(method.band), len(signals.names)
    rows = pd.Index(signals.names).get_indexer(events["channel"])
    columns = {name: events[name].to_numpy() for name in ("onset", *MEASURES.values())}
    seconds = np.maximum(searched, 1e-9)
    by_channel = describe(columns, rows, seconds, 1, bands).reshape(count, len(bands), -1)
    (pooled,) = describe(columns, rows, seconds, count, bands).reshape(1, len(bands), -1)
    for statistic, amounts in (("rate", 60 * totals.counts), ("occupancy", totals.seconds)):
        by_channel[..., STATISTICS.index(statistic)] = amounts / seconds[:, np.newaxis]
        pooled[:, STATISTICS.index(statistic)] = amounts.sum(axis=0) / seconds.sum()
    header = [heading for heading, _ in _COLUMNS.values()]
    names = [f"{name}, {low:.3g} to {high:.3g} Hz" for name, (low, high) in bands.items()]
    text = "Rates and shares are for each channel, and the rest are medians"
    text += (
        f" of {len(events):,} events, drawn at random."
        if len(events) < len(detection.details.events)
        else "."
    )
    sections = [
        Section(
            "How much oscillation is there in each band?",
            text,
            header=["Band", *header],
            rows=[[name, *_cells(values)] for name, values in zip(names, pooled, strict=True)],
        )
    ]
    if count == 1:
        return sections
    searched_rows = np.flatnonzero(searched)
    maps = {}
    for band_index, name in enumerate(bands):
        if name != OVERALL and totals.counts[:, band_index].any():
            maps[names[band_index]] = (
                by_channel[searched_rows, band_index, 0],
                (totals.energy[:, band_index] / seconds)[searched_rows],
            )
    channels = [
        signals.electrodes.channels[np.abs(signals.matrix[row]).argmax()] for row in searched_rows
    ]
    layout = layout_of(channels, [signals.names[row] for row in searched_rows])
    text = "Power is that of the events alone, averaged over all the time. "
    text += LAYOUT_CAPTIONS[layout.kind]
    return [
        *sections,
        Section(
            "Where are they?",
            text,
            [_band_maps(maps, layout, [channel.unit for channel in channels])],
        ),
        Section(
            "Each channel, over all bands",
            header=["Channel", *header],
            rows=[[signals.names[row], *_cells(by_channel[row, -1])] for row in searched_rows],
            folded=True,
        ),
    ]


def _cells(values: Array) -> list[str]:
    return [score(values[STATISTICS.index(key)], form=form) for key, (_, form) in _COLUMNS.items()]


def _around_stimuli(detection: Detection, stimuli: Sequence[Event]) -> Section:
    title = "When do oscillations begin and end, around the stimuli?"
    times = defaultdict(list)
    end = detection.signals.electrodes.duration
    for stimulus in stimuli:
        if 0 <= stimulus.onset < end:
            times[stimulus.label].append(stimulus.onset)
    kinds = sorted(
        (name for name in times if len(times[name]) > 1), key=lambda name: -len(times[name])
    )
    if not kinds:
        text = "The recording marks no repeated stimulus. --stimuli takes an events file."
        return Section(title, text, folded=True)
    shown = {name: np.sort(times[name]) for name in sorted(kinds[:_MAX_KINDS])}
    text = (
        "Events of all channels, against each kind of annotation or trigger. The dotted line is "
        "the mean rate."
    )
    if len(kinds) > len(shown):
        text += f" These are the commonest {len(shown)} of {len(kinds)} kinds."
    return Section(
        title,
        text,
        [_stimulus_figure(detection.details.events, shown, detection.search)],
    )


def _count_totals(events: EventStore, channels: Sequence[str], bands: Bands) -> _Totals:
    counts, seconds, energy, ends = np.zeros((4, len(channels), len(bands)))
    size = min(max(_SAMPLED_EVENTS, _SAMPLED_EVENTS_A_CHANNEL * len(channels)), len(events))
    chosen = np.sort(np.random.default_rng(0).choice(len(events), size, replace=False))
    samples, strongest = [], []
    for table in events:
        samples.append(table[table.index.isin(chosen)])
        channel_rows = pd.Index(channels).get_indexer(table["channel"])
        for band_index, name in enumerate(bands):
            inside = in_band(table["frequency"].to_numpy(), bands, name)
            band, rows = table[inside], channel_rows[inside]
            # What earlier tables have covered does not count again.
            onsets = np.maximum(band["onset"].to_numpy(), ends[rows, band_index])
            durations = np.maximum(band["offset"].to_numpy() - onsets, 0)
            np.maximum.at(ends[:, band_index], rows, band["offset"].to_numpy())
            np.add.at(counts[:, band_index], rows, 1)
            np.add.at(seconds[:, band_index], rows, not_yet_covered(onsets, durations, rows))
            np.add.at(energy[:, band_index], rows, (band["rms"] ** 2 * band["duration"]).to_numpy())
            strongest.append(band.nlargest(1, "amplitude_z"))
        strongest = [pd.concat(strongest)]
    return _Totals(counts, seconds, energy, pd.concat(samples), strongest[0])


@as_picture("Example events on the raw signal")
def _example_figure(shown: Sequence[_OscillationExample]) -> Figure:
    down = -(-len(shown) // 2)
    fig = figure(0.3 + 1.75 * down)
    for place, (times, signal, unit, event) in enumerate(shown):
        axes = fig.add_subplot(down, min(len(shown), 2), place + 1)
        axes.axvspan(event["onset"], event["offset"], color=COLOURS[1], alpha=0.25, linewidth=0)
        axes.plot(times, signal, color=CHANCE, linewidth=0.7)
        title = (
            f"Channel {shorten(event['channel'], 16)}: {event['frequency']:.3g} Hz, "
            f"{event['cycles']:.0f} cycles"
        )
        axes.set(title=title, ylabel=shorten(unit), xlim=(times[0], times[-1]))
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.locator_params(axis="x", nbins=5)
        axes.set_xlabel("Time (s)" if place >= len(shown) - 2 else "")
    return fig


@as_picture("Histograms of the events' frequency and duration")
def _histograms(events: EventStore, band: Sequence[float]) -> Figure:
    fig = figure(2.9)
    counts, seconds, lengths = fig.subplots(1, 3)
    extremes = np.array([table["duration"].agg(["min", "max"]) for table in events])
    bins = np.geomspace(band[0], band[1], _HISTOGRAM_BINS)
    durations = np.geomspace(extremes.min() / 1.2, extremes.max() * 1.2, _HISTOGRAM_BINS)
    heights = np.zeros((3, _HISTOGRAM_BINS - 1))
    for table in events:
        heights[0] += np.histogram(table["frequency"], bins)[0]
        heights[1] += np.histogram(table["frequency"], bins, weights=table["duration"])[0]
        heights[2] += np.histogram(table["duration"], durations)[0]
    counts.stairs(heights[0], bins, fill=True, color=MODEL)
    counts.set(title="How many events at each frequency?", ylabel="Events")
    seconds.stairs(heights[1], bins, fill=True, color=MODEL)
    seconds.set(title="How much time do the events fill?", ylabel="Seconds")
    lengths.stairs(heights[2], durations, fill=True, color=MODEL)
    lengths.set(title="How long do the events last?", ylabel="Events")
    log_axis(counts, "Frequency (Hz)")
    log_axis(seconds, "Frequency (Hz)")
    log_axis(lengths, "Duration (s)")
    return fig


@as_picture("The histogram of single peaks' periods, beside the wavelet spectrum")
def _single_peak_figure(counts: Array, freqs: Array, power: Array, band: Sequence[float]) -> Figure:
    fig = figure(3.0)
    left, right = fig.subplots(1, 2)
    centres = np.sqrt(PERIOD_BINS[1:] * PERIOD_BINS[:-1])
    inside = np.flatnonzero((centres >= band[0]) & (centres <= band[1]))
    seconds = (counts / centres)[inside]
    left.stairs(
        100 * seconds / (seconds.sum() or 1),
        PERIOD_BINS[inside[0] : inside[-1] + 2],
        fill=True,
        color=COLOURS[1],
    )
    left.set(title="Single peaks", ylabel="Share of all peaks' time (%)", xlim=band)
    right.plot(freqs, power / power.max(), color=CHANCE)
    right.set(title="Wavelet spectrum", ylabel="Relative power", xlim=band, ylim=(0, 1.05))
    log_axis(left, "1 / period (Hz)")
    log_axis(right, "Frequency (Hz)")
    return fig


@as_picture("Each band's rate and power over the electrodes")
def _band_maps(
    maps: dict[str, tuple[Array, Array]], layout: ChannelLayout, units: Sequence[str]
) -> Figure:
    height = 3.2 if 0 < len(layout.rows) < 4 else 5.0
    if layout.kind == "bars":
        height = 2 * min(1.3 + 0.13 * len(layout.names), 3.6)
    fig = figure(height)
    panels = fig.subplots(2, len(maps), squeeze=False)
    unit = " or ".join(
        dict.fromkeys(f"({units[i]})²" if "/" in units[i] else f"{units[i]}²" for i in layout.shown)
    )
    for column, (name, rate_and_power) in zip(panels.T, maps.items(), strict=True):
        column[0].set_title(name.replace(", ", "\n"), loc="center")
        for axes, values, label in zip(
            column, rate_and_power, ("Events a minute", f"Power ({unit})"), strict=True
        ):
            if image := draw_map(axes, values, layout, named=True, signed=False):
                bar = fig.colorbar(
                    image,
                    ax=axes,
                    location="bottom",
                    shrink=min(0.2 * len(maps), 0.85),
                    aspect=12,
                    pad=0.03,
                )
                bar.set_label(label, size=9)
                bar.ax.tick_params(labelsize=8)
                top = image.get_clim()[1]
                bar.set_ticks([0, top], labels=["0", number(top)])
            else:
                axes.set_xlabel(label, size=9)
    return fig


@as_picture("The rate at which events begin and end, around each kind of stimulus")
def _stimulus_figure(events: EventStore, stimuli: dict[str, Array], search: Search) -> Figure:
    across = min(len(stimuli), 3)
    down = -(-len(stimuli) // across)
    fig = figure(0.7 + 2.3 * down)
    interval = np.median(np.diff(np.unique(np.concatenate([[0], *stimuli.values()]))))
    edges = np.clip(interval, 0.5, 4) * np.linspace(-0.5, 1, 19)
    for place, (name, times) in enumerate(stimuli.items()):
        axes = fig.add_subplot(down, across, place + 1)
        limits = times[:, np.newaxis] + edges
        watched = np.diff(search.seconds_before(limits)).sum(axis=(0, 1))
        for column, colour, style in (("onset", MODEL, "-"), ("offset", COLOURS[5], "--")):
            before = sum(np.searchsorted(np.sort(table[column]), limits) for table in events)
            counts = np.diff(before).sum(axis=0)
            rates = 60 * counts / np.where(watched > 0, watched, np.nan)
            axes.stairs(
                rates,
                edges,
                baseline=None,
                color=colour,
                linestyle=style,
                linewidth=1.4,
                label=f"{column.capitalize()}s",
            )
        axes.axhline(60 * len(events) / search.seconds.sum(), color=CHANCE, linestyle=":")
        axes.axvline(0, color=CHANCE, linewidth=0.8)
        axes.set(
            title=f"{shorten(name)} ({len(times)} times)",
            xlabel="Time from the stimulus (s)",
            ylim=(0, None),
        )
        axes.set_ylabel("Events a minute per channel" if place % across == 0 else "")
    fig.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return fig
