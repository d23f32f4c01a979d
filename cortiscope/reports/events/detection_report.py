"""The page of `cortiscope detect`: what the oscillations are like, where they are, and when."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cortiscope.detection.search import EventStore
from cortiscope.detection.signals import Signals
from cortiscope.io.layouts import layout_of
from cortiscope.io.recording import Event
from cortiscope.io.wording import counted, score
from cortiscope.reports.events import detection_figures as figures
from cortiscope.reports.events.event_summary import summary
from cortiscope.reports.events.event_totals import Totals, totals_of
from cortiscope.reports.parts.maps import EXPLAINED
from cortiscope.reports.parts.page import Fact, Section, configuration, render, without_folder
from features.arrays import Array, evenly
from features.oscillations import faults
from features.oscillations.cyclic import CyclicMethod
from features.oscillations.descriptors import MEASURES, OVERALL, STATISTICS, bands_within, describe
from features.oscillations.peak_stream import PeakStream, default_band
from features.oscillations.peaks import PeakMethod
from features.oscillations.spectrogram import spectrogram

_MOST_EXAMPLES, _MOST_KINDS, _EXAMPLE_CYCLES = 6, 6, 25
_PROBED_CHANNELS, _PROBES, _PROBE_SECONDS = 16, 5, 30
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


class Detection(NamedTuple):
    signals: Signals
    method: PeakMethod | CyclicMethod
    events: EventStore
    searched: Array
    """The seconds of each signal."""
    min_duration: float


def detection_report(found: Detection, stimuli: Sequence[Event], notes: Sequence[str]) -> str:
    signals, method, events, searched, shortest = found
    sections, totals = [], totals_of(events, signals.names, bands_within(method.band))
    if len(events):
        sections += [
            Section(
                "What do they look like?",
                "The raw signal, with each event shaded. The strongest and a typical one are shown "
                "for the bands that fill most time.",
                [figures.examples(_examples(found, totals))],
            ),
            Section(
                "How fast are they, and how long?",
                pictures=[figures.histograms(events, method.band)],
            ),
        ]
    if searched.any():
        sections += _single_peaks(found)
    if len(events):
        sections += [*_by_band(found, totals), _around(found, stimuli)]
    settings = vars(method) | {
        "band": f"{method.band[0]:.4g} to {method.band[1]:.4g} Hz",
        "min_duration": shortest,
    }
    sections.append(configuration(settings))
    facts = _PEAK_FACTS if isinstance(method, PeakMethod) else _CYCLIC_FACTS
    notes = without_folder(notes, signals.electrodes.name)
    title = f"Oscillations in {Path(signals.electrodes.name).name}"
    return render(
        title, summary(events, searched, method.band), [], notes, sections, facts | _ARTEFACTS
    )


def _examples(found: Detection, totals: Totals) -> list[figures.Example]:
    signals, events = found.signals, pd.concat([totals.sample, totals.strongest])
    events = events[~events.index.duplicated()]
    chosen: dict[int, None] = {}
    bands = bands_within(found.method.band)
    groups = [
        events[events["frequency"].between(*bands[name])] for name in bands if name != OVERALL
    ]
    groups = sorted(filter(len, groups), key=lambda own: -own["duration"].sum())[
        : _MOST_EXAMPLES // 2
    ]
    for own in groups:
        ranked = own.sort_values("amplitude_z", ascending=False).index
        for place in np.linspace(
            0, 0.5 if len(groups) > 1 else 0.9, 2 if len(groups) > 1 else _MOST_EXAMPLES
        ):
            chosen[ranked[int(place * len(ranked))]] = None
    examples = []
    for _, event in events.loc[list(chosen)].iterrows():
        row, margin = signals.names.index(event["channel"]), 4 / event["frequency"]
        one, start = signals.some([row]), max(event["onset"] - margin, 0)
        stop = min(event["offset"], event["onset"] + _EXAMPLE_CYCLES / event["frequency"]) + margin
        x = (
            one.matrix[0][one.matrix[0] != 0]
            @ one.electrodes.get_data(start, stop)[one.matrix[0] != 0]
        )
        unit = one.electrodes.channels[int(np.abs(one.matrix[0]).argmax())].unit
        examples.append(
            figures.Example(start + np.arange(len(x)) / one.electrodes.sfreq, x, unit, event)
        )
    return examples


def _single_peaks(found: Detection) -> list[Section]:
    live = np.flatnonzero(found.searched)
    some = found.signals.some(live[evenly(len(live), _PROBED_CHANNELS)].tolist())
    segment = max(some.electrodes.source.segments, key=lambda own: own.stop - own.first)
    sfreq, length = found.method.sfreq, segment.stop - segment.first
    size, block = min(round(_PROBE_SECONDS * sfreq), length), faults.block_length(sfreq)
    low = max(min(found.method.band[0], 1.0), PeakMethod.CYCLES * sfreq / size)
    high = min(max(found.method.band[1], default_band(sfreq)[1]), sfreq / 4)
    if high < 2 * low:
        return []
    method = (
        found.method if isinstance(found.method, PeakMethod) else PeakMethod(sfreq, (low, high))
    )
    stream, spectra = (
        PeakStream(replace(method, band=(low, high)), len(some.names), count_peaks=True),
        [],
    )
    firsts = size * evenly(length // size, _PROBES)
    for first in firsts.tolist():
        x, given = some.read(segment, first, first + size)
        stream.advance(x, given, last=True)
        sound = np.repeat(faults.judged(x, block, given)[0] == faults.SOUND, block, axis=1)[
            :, :size
        ]
        for row in np.flatnonzero(sound.any(axis=1)):
            own = spectrogram(x[[row]], sfreq, low, high, sound[[row]])
            power = own.power[0].mean(axis=1)
            spectra.append(power / (power.max() or 1))
    if not spectra:
        return []
    text = (
        "Every single peak, before any grouping, by the period that its width implies. Each "
        "counts for its period, whatever its height, so a small fast rhythm shows that the "
        f"spectrum hides, and noise is level. This is from {len(firsts) * size / sfreq:.4g} s of "
        f"{counted(len(some.names), 'channel')}."
    )
    picture = figures.single_peaks(
        stream.single_peaks, own.freqs, np.mean(spectra, axis=0), (low, high)
    )
    return [Section("Which periods do single peaks have?", text, [picture])]


def _by_band(found: Detection, totals: Totals) -> list[Section]:
    (signals, method, _, searched, _), events = found, totals.sample
    bands, count = bands_within(method.band), len(signals.names)
    rows = pd.Index(signals.names).get_indexer(events["channel"])
    columns = {name: events[name].to_numpy() for name in ("onset", *MEASURES.values())}
    seconds = np.maximum(searched, 1e-9)
    each = describe(columns, rows, seconds, 1, bands).reshape(count, len(bands), -1)
    (pooled,) = describe(columns, rows, seconds, count, bands).reshape(1, len(bands), -1)
    for statistic, amounts in (("rate", 60 * totals.counts), ("occupancy", totals.seconds)):
        each[..., STATISTICS.index(statistic)] = amounts / seconds[:, np.newaxis]
        pooled[:, STATISTICS.index(statistic)] = amounts.sum(axis=0) / seconds.sum()
    header = [heading for heading, _ in _COLUMNS.values()]
    names = [f"{name}, {low:.3g} to {high:.3g} Hz" for name, (low, high) in bands.items()]
    text = "Rates and shares are for each channel, and the rest are medians"
    text += (
        f" of {len(events):,} events, drawn at random." if len(events) < len(found.events) else "."
    )
    sections = [
        Section(
            "How much is there in each band?",
            text,
            header=["Band", *header],
            rows=[[name, *_cells(own)] for name, own in zip(names, pooled, strict=True)],
        )
    ]
    if count == 1:
        return sections
    live, maps = np.flatnonzero(searched), {}
    for k, name in enumerate(bands):
        if name != OVERALL and totals.counts[:, k].any():
            maps[names[k]] = each[live, k, 0], (totals.energy[:, k] / seconds)[live]
    channels = [signals.electrodes.channels[np.abs(signals.matrix[row]).argmax()] for row in live]
    layout = layout_of(channels, [signals.names[row] for row in live])
    text = (
        f"Power is that of the events alone, averaged over all the time. {EXPLAINED[layout.kind]}"
    )
    return [
        *sections,
        Section(
            "Where are they?",
            text,
            [figures.band_maps(maps, layout, [own.unit for own in channels])],
        ),
        Section(
            "Each channel, over all bands",
            header=["Channel", *header],
            rows=[[signals.names[row], *_cells(each[row, -1])] for row in live],
            folded=True,
        ),
    ]


def _cells(values: Array) -> list[str]:
    return [score(values[STATISTICS.index(key)], form=form) for key, (_, form) in _COLUMNS.items()]


def _around(found: Detection, stimuli: Sequence[Event]) -> Section:
    title, times = "When do they begin and end, around the stimuli?", defaultdict(list)
    end = found.signals.electrodes.duration
    for stimulus in stimuli:
        if 0 <= stimulus.onset < end:
            times[stimulus.label].append(stimulus.onset)
    kinds = sorted(
        (name for name in times if len(times[name]) > 1), key=lambda name: -len(times[name])
    )
    if not kinds:
        text = "The recording marks no repeated stimulus. --stimuli takes an events file."
        return Section(title, text, folded=True)
    shown = {name: np.sort(times[name]) for name in sorted(kinds[:_MOST_KINDS])}
    text = (
        "Events of all channels, against each kind of annotation or trigger. The dotted line is "
        "the mean rate."
    )
    text += f" These are the commonest {len(shown)} of {len(kinds)} kinds." * (
        len(kinds) > len(shown)
    )
    return Section(title, text, [figures.around(found.events, shown, found.searched, end)])
