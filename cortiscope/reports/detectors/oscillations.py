"""The page of `cortiscope detect oscillations` and `peaks`: what they are like, where and when."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cortiscope.detection.results import Detection
from cortiscope.detection.store import EventStore
from cortiscope.io.colours import COLOURS
from cortiscope.io.events import annotated_events
from cortiscope.io.wording import counted
from cortiscope.reports.detectors.contents import DetectorPage
from cortiscope.reports.detectors.examples import Example, example_events
from cortiscope.reports.detectors.nesting import nested_events
from cortiscope.reports.detectors.oscillation_bands import BandTotals, band_sections, band_totals
from cortiscope.reports.detectors.stimuli import stimulus_section
from cortiscope.reports.parts.drawing import CHANCE, MODEL, as_picture, figure, log_axis, shorten
from cortiscope.reports.parts.page import Fact, Section, configuration
from features import quality
from features.arrays import Array, evenly
from features.detection import valid_samples
from features.oscillations.descriptors import OVERALL, bands_within
from features.oscillations.peaks import PERIOD_BINS, PeakMethod, PeakStream
from features.oscillations.spectrogram import spectrogram

_MAX_EXAMPLES = 6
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
_HISTOGRAM_BINS = 36


def page(detection: Detection) -> DetectorPage:
    signals, searched = detection.signals, detection.search.seconds
    method, events, min_duration, stimuli = detection.details
    stimuli = annotated_events(signals.electrodes) if stimuli is None else stimuli
    sections = []
    totals = band_totals(events, signals.names, bands_within(method.band))
    if len(events):
        sections += [
            Section(
                "What do the oscillations look like?",
                "The raw signal, with each event shaded. The strongest and a typical one are shown "
                "for the bands that fill most time.",
                [example_events(_examples(detection, totals))],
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
            *band_sections(detection, totals),
            stimulus_section(detection, stimuli),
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


def _examples(detection: Detection, totals: BandTotals) -> list[Example]:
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
        title = (
            f"Channel {shorten(event['channel'], 16)}: {event['frequency']:.3g} Hz, "
            f"{event['cycles']:.0f} cycles"
        )
        examples.append(Example(title, signal, (event["onset"], event["offset"]), (start, stop)))
    return examples


def _single_peaks(detection: Detection) -> list[Section]:
    searched_rows = np.flatnonzero(detection.search.seconds)
    probed = detection.signals.pick(
        searched_rows[evenly(len(searched_rows), _PROBED_CHANNELS)].tolist()
    )
    segment = max(probed.electrodes.source.segments, key=lambda run: run.stop - run.first)
    method, length = detection.details.method, segment.stop - segment.first
    sfreq = method.sfreq
    size = min(round(_PROBE_SECONDS * sfreq), length)
    low = max(min(method.band[0], 1.0), PeakMethod.CYCLES * sfreq / size)
    high = min(max(method.band[1], method.default_band(sfreq)[1]), sfreq / 4)
    if high < 2 * low:
        return []
    if not isinstance(method, PeakMethod):
        method = PeakMethod(sfreq, (low, high), published=method.published)
    stream = PeakStream(replace(method, band=(low, high)), len(probed.names), count_peaks=True)
    spectra = []
    firsts = size * np.arange(length // size)
    firsts = firsts[detection.search.includes(segment.onset + (firsts + size / 2) / sfreq)]
    firsts = firsts[evenly(len(firsts), _PROBE_COUNT)]
    for first in firsts.tolist():
        x, given = probed.read(segment, first, first + size)
        stream.advance(x, given, last=True)
        valid = valid_samples(quality.block_faults(x, sfreq, given)[0], sfreq, size)
        for row in np.flatnonzero(valid.any(axis=1)):
            spectrum = spectrogram(x[[row]], sfreq, low, high, valid[[row]])
            power = spectrum.power[0].mean(axis=1)
            spectra.append(power / (power.max() or 1))
    if not spectra:
        return []
    text = (
        "The left panel counts the signal's single peaks by the period that their width implies, "
        "before they are grouped into events. Height plays no part, so a small fast rhythm shows "
        "even if the spectrum on the right hides it. Noise gives a flat histogram. This is from "
        f"{len(firsts) * size / sfreq:.4g} s of {counted(len(probed.names), 'channel')}."
    )
    picture = _single_peak_figure(
        stream.single_peaks, spectrum.freqs, np.mean(spectra, axis=0), (low, high)
    )
    return [Section("Which periods do single peaks have?", text, [picture])]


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
