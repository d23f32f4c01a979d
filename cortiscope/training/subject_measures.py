"""Each subject's measures in each state, from signal that is read the same way for every model."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.channels import MICROVOLT, ChannelIndex
from cortiscope.io.recording import Event
from cortiscope.io.wording import listed
from cortiscope.studies.cache import Cache
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.data import Data
from cortiscope.studies.grid import RowWindows
from cortiscope.studies.planning import plan_baseline
from cortiscope.studies.reconstruction import assumed_repair
from cortiscope.studies.repairs import estimated_inputs
from cortiscope.studies.study import STATE, Study
from decoders.chain import Chain, fit_signal_steps
from decoders.cleaning import Removal
from decoders.decoder import Decoder
from decoders.extractors import BandPowers
from decoders.heads.tuning import UntunedHead
from decoders.preprocessing import FLAT_SHARE, Pipeline, Sampling
from decoders.steps import usual_limit
from decoders.windows import SlidingWindows
from features.arrays import Array, Windows, evenly, parts
from features.errors import InputError, silenced_warnings
from features.oscillations.descriptors import (
    OVERALL,
    STATISTICS,
    Bands,
    Describer,
    bands_within,
    descriptor_names,
    method_named,
)
from features.spectral.measures import measure_windows

SHARE = "share of time"
_WINDOW_SECONDS = (10.0, 6.0, 4.0, 2.0)
_MIN_KEPT_SHARE = 0.5
"""Of each state's usable signal, for a length of window to be chosen."""
_SETTLING_SECONDS = 1.0
_WINDOWS_IN_A_STRETCH = 2
_CHANNEL_SECONDS = 150_000
"""What the subjects share out for each state: 2 minutes each for 60 with 19 channels."""
_SHARE_READ = 0.25
"""Of the median subject's signal in a state, if that is more."""
_SECONDS_READ = (40, 3600)
_SEARCHED_SECONDS = 10_000
"""Of all channels and subjects together. The detector costs ten times as much as the spectrum."""
_FEWEST_SEARCHED_SECONDS = 160
"""Of all the channels of one subject in one state."""
_MIN_SEARCHED = 4
_UNITS = {
    "rate": "events/min",
    "occupancy": "of the time",
    "frequency": "Hz",
    "duration": "s",
    "cycles": "cycles",
    "amplitude": "noise floors",
    "asymmetry": "",
}


class Reading(NamedTuple):
    """How the signal is read for the measures."""

    pipeline: Pipeline
    bands: dict[str, list[float]]
    pairs: dict[str, tuple[int, int]]
    by_channel: bool
    default_bands: bool


class Oscillations(NamedTuple):
    """Windows and the describer of their oscillations."""

    describer: Describer
    windows: SlidingWindows
    table: pd.DataFrame
    """The `subject`, `label`, `state` and `onset` of each window."""
    estimated: Array
    """Marks the (windows, channels) that were repaired, and so are not measured."""
    searched: int | None = None
    """If given, only so many channels are searched in each window, and they take turns."""

    def means(self, keys: Sequence[str], channels: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
        """Average each descriptor where it is defined, for each set of `keys`. Also give units."""
        prefixes = [""] if self.describer.pool else [f"{name} " for name in channels]
        bands = self.describer.bands
        names = [prefix + name for prefix in prefixes for name in descriptor_names(bands)]
        owners = self.table.groupby([*keys], sort=False).ngroup().to_numpy()
        sums, counts = np.zeros((2, owners.max() + 1, len(names)))
        for part in parts(self.windows):
            values = self.described(self._searched_in(part)).reshape(-1, len(names))
            np.add.at(sums, owners[part], np.nan_to_num(values))
            np.add.at(counts, owners[part], ~np.isnan(values))
        index = pd.MultiIndex.from_frame(self.table[[*keys]].drop_duplicates())
        units = [_UNITS[statistic.removesuffix(" spread")] for statistic in STATISTICS]
        means = pd.DataFrame(sums / np.where(counts > 0, counts, np.nan), index, names)
        return means, units * len(prefixes) * len(bands)

    def described(self, windows: Windows) -> Array:
        """Faulty signal has been warned of when the study was cut."""
        with silenced_warnings():
            return self.describer.measured(windows)

    def _searched_in(self, part: slice) -> Windows:
        channels = self.windows.shape[1]
        windows = _recorded(self.windows.subset(part), self.estimated[part])
        if self.searched is None or self.searched >= channels:
            return windows
        turns = self.table.groupby(["subject", STATE]).cumcount().to_numpy()[part, np.newaxis]
        rows = (turns + np.arange(self.searched) * channels // self.searched) % channels
        return np.take_along_axis(windows[:], rows[..., np.newaxis], axis=1)


@dataclass(frozen=True, eq=False)
class _Blanked:
    """Windows with zeros in some (windows, channels). No measure is defined on a flat channel."""

    windows: SlidingWindows
    blank: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.windows.shape

    def __getitem__(self, index: Any) -> Array:
        return np.where(self.blank[index][..., np.newaxis], 0, self.windows[index])


def _recorded(windows: SlidingWindows, estimated: Array) -> Windows:
    return _Blanked(windows, estimated) if estimated.any() else windows


@dataclass(frozen=True, eq=False)
class SubjectMeasures:
    values: pd.DataFrame
    """A row for each `subject`, `label` and `state`, and a column for each measure."""
    units: dict[str, str]
    oscillations: Oscillations | None
    """None if the windows are too short for the detector."""
    reading: Reading | None = None
    """None where subjects have several labels, and so only their oscillations are described."""
    seconds: pd.Series | None = None
    """How much signal each row's spectrum rests on."""
    spectra: pd.DataFrame | None = None
    """The same rows, in dB, with a column for each frequency."""


@dataclass
class _WideBand(BandPowers):
    """Asks for the rate and band of the measures."""

    highest: float | None = None

    def sampling(self, native: float, scalp: bool) -> Sampling:
        limit = min(max(usual_limit(scalp), self.highest or 0), FLAT_SHARE * native)
        rate = float(2 ** np.ceil(np.log2(min(native, 5 * limit))))
        return Sampling(rate, limit, may_narrow=self.highest is None)


def plan_reading(
    study: Study,
    data: Data,
    cohort: Cohort,
    pipeline: Pipeline,
    bands: Bands | None,
    coherence: Any,
    by_channel: bool,
    cleans: bool = False,
) -> Reading | None:
    """Return None if the study's filters or windows leave nothing to measure."""
    wanted = bands_within([0, np.inf], bands or {}).values()
    edges = [hz for low, high in wanted for hz in (low, high if high < np.inf else 2 * low) if hz]
    seconds = _window_length(_usable_stretches(cohort, pipeline.window), pipeline.window)
    pipeline = replace(pipeline, window=seconds, hop=seconds)
    if not cleans:
        pipeline = replace(pipeline, auxiliary=[], auxiliary_types=[], reads_auxiliary=False)
    reader = Chain(extractors=[_WideBand(max(edges, default=None))], head=UntunedHead())
    pairs = _pairs(coherence, pipeline.inputs, study.name)
    sampling = plan_baseline(study, data, pipeline, reader)
    low = max(min([1.0, *edges]), pipeline.highpass or 0, 1 / seconds)
    if sampling is None or 2 * low > sampling.max_frequency:
        return None
    within = bands_within([low, sampling.max_frequency], bands or None)
    return Reading(pipeline.with_sampling(sampling), within, pairs, by_channel, not bands)


def measure_subjects(
    study: Study,
    cohort: Cohort,
    reading: Reading,
    of_model: Oscillations | None,
    cleaning: Sequence[Removal] = (),
) -> SubjectMeasures | None:
    """Measure a bounded sample of each subject's usable signal, for each state that they have.

    The oscillations are described as the model does it, if it does.
    """
    keys, pipeline = ["subject", "label", STATE], reading.pipeline
    windows, table, estimated = _sample(study, cohort, pipeline)
    if table.empty:
        return None
    # These windows are longer than the model's, and sampled otherwise, so they get their own fit.
    sampling = pipeline.samplings[0]
    sampled = replace(cohort.examples, windows=windows, sampling=sampling, grid=None)
    windows = fit_signal_steps(cleaning, sampled, seed=0)[1].windows
    channels = pipeline.inputs if reading.by_channel else None
    groups = table.groupby(keys, sort=False).indices
    stops = pipeline.samplings[0].stop_bands
    measured = [
        measure_windows(
            _recorded(windows.subset(index), estimated[index]),
            pipeline.sfreq,
            reading.bands,
            channels,
            reading.pairs,
            stops,
        )
        for index in groups.values()
    ]
    index = pd.MultiIndex.from_tuples([*groups], names=keys)
    values = pd.DataFrame([each.values for each in measured], index)
    unit = " or ".join(["nAm"] if pipeline.sources else dict.fromkeys(pipeline.units))
    units = {
        name: text.replace(MICROVOLT, unit or "unit") for name, text in measured[0].units.items()
    }

    oscillations = of_model
    if (
        of_model is None
        or reading.by_channel == of_model.describer.pool
        or not _share_bands(of_model.describer, reading)
    ):
        oscillations = _oscillations(reading, windows, table, estimated, of_model)
    if oscillations:
        means, of_descriptors = oscillations.means(keys, pipeline.inputs)
        units |= dict(zip(means, of_descriptors, strict=True))
        values = values.join(means)
    if (shares := _shares_of_time(study)) is not None:
        shares = shares[shares.index.isin(table["subject"], "subject")]
        values, units = values.join(shares, how="outer"), units | {SHARE: "%"}
    spectra = [pd.DataFrame(each.spectrum).mean().to_numpy() for each in measured]
    seconds = pd.Series([len(each) * pipeline.window for each in groups.values()], index)
    return SubjectMeasures(
        values=values,
        units=units,
        oscillations=oscillations,
        reading=reading,
        seconds=seconds.reindex(values.index, fill_value=0),
        spectra=pd.DataFrame(spectra, index, measured[0].freqs),
    )


def oscillations_of(decoder: Decoder, cohort: Cohort, pipeline: Pipeline) -> Oscillations | None:
    """Return the describer that a model has, and the cohort's windows as it reads them."""
    if (describer := decoder.extractor_of(Describer)) is None:
        return None
    windows = decoder.member_with(describer).read(cohort.examples.windows)
    return Oscillations(describer, windows, cohort.table, estimated_inputs(windows, pipeline))


def _share_bands(describer: Describer, reading: Reading) -> bool:
    """Whether a band of one name is the same in both, as far as the detector reaches."""
    return reading.default_bands or describer.bands == _bands_in(describer.bands[OVERALL], reading)


def _bands_in(band: Sequence[float], reading: Reading) -> dict[str, list[float]]:
    inside = {
        name: edges
        for name, edges in reading.bands.items()
        if name != OVERALL and edges[0] < band[1] and edges[1] > band[0]
    }
    return bands_within(band, inside)


def _oscillations(
    reading: Reading,
    windows: SlidingWindows,
    table: pd.DataFrame,
    estimated: Array,
    of_model: Oscillations | None,
) -> Oscillations | None:
    if of_model:
        bands = _bands_in(of_model.describer.bands[OVERALL], reading)
        describer = replace(of_model.describer, bands=bands, pool=not reading.by_channel)
        return of_model._replace(describer=describer)
    pipeline, kind = reading.pipeline, method_named("peaks")
    low, high = reading.bands[OVERALL]
    band = (
        max(low, kind.CYCLES / pipeline.window),
        min(high, pipeline.sfreq / kind.SAMPLES_IN_A_CYCLE),
    )
    if 2 * band[0] > band[1]:
        return None
    method = kind.for_signal(pipeline.sfreq, pipeline.window, band)
    describer = Describer("peaks", vars(method), _bands_in(band, reading), not reading.by_channel)
    if not describer.pool:
        return Oscillations(describer, windows, table, estimated)
    groups = table.groupby(["subject", STATE]).indices.values()
    allowance = max(_SEARCHED_SECONDS / len(groups), _FEWEST_SEARCHED_SECONDS) / pipeline.window
    usual = np.median([len(index) for index in groups])
    searched = min(max(round(allowance / usual), _MIN_SEARCHED), windows.shape[1])
    most = math.ceil(allowance / searched)
    kept = np.sort(np.concatenate([index[evenly(len(index), most)] for index in groups]))
    table = table.iloc[kept].reset_index(drop=True)
    return Oscillations(describer, windows.subset(kept), table, estimated[kept], searched)


def _pairs(coherence: Any, channels: Sequence[str], study: str) -> dict[str, tuple[int, int]]:
    """Read `[[A,B],[A,C]]`, `[A-B,A-C]`, `[A,B]` or `A-B`. A name may hold hyphens itself."""
    index = ChannelIndex(channels, study)
    entries = [coherence] if isinstance(coherence, str) else coherence or []
    if not isinstance(entries, list):
        entries = [entries]
    if len(entries) == 2 and all(index.find(str(name)) is not None for name in entries):
        entries = [entries]
    pairs = {}
    for entry in entries:
        text = str(entry)
        readings = [(text[:k], text[k + 1 :]) for k, letter in enumerate(text) if letter in "-–"]
        found = [
            [index.find(str(name).strip()) for name in names]
            for names in ([entry] if isinstance(entry, list) else readings)
        ]
        match [rows for rows in found if None not in rows]:
            case [[int(first), int(second)]] if first != second:
                pairs[f"{channels[first]}-{channels[second]}"] = first, second
            case _:
                raise InputError(
                    f"coherence names {entry}, which is not two of the inputs of {study}. Give "
                    f"pairs as in coherence=[[A,B],[A,C]], from: {listed(channels, 64)}."
                )
    return pairs


def _usable_stretches(cohort: Cohort, window: float) -> pd.DataFrame:
    """Join the examples that meet or overlap. Where there are states, unmarked time is left out."""
    table = cohort.table.sort_values(["row", "event", "onset"])
    if (table[STATE] != "").any():
        table = table[table[STATE] != ""]
    steps = table[["row", "event", "onset"]].diff()
    begins = (steps["row"] != 0) | (steps["event"] != 0) | (steps["onset"] > window + 1e-3)
    stretches = table[begins][["row", "subject", "label", STATE, "onset"]].reset_index(drop=True)
    lasts = table["onset"].groupby(begins.cumsum()).max().to_numpy()
    return stretches.assign(duration=lasts + window - stretches["onset"] + 1e-6)


def _window_length(stretches: pd.DataFrame, window: float) -> float:
    """Return the longest length that every subject has, and that keeps most of each state."""
    for seconds in (length for length in _WINDOW_SECONDS if length > window):
        kept = stretches["duration"] // seconds * seconds
        of_states, of_subjects = (kept.groupby(stretches[key]).sum() for key in (STATE, "subject"))
        whole = stretches.groupby(STATE)["duration"].sum()
        if (of_states >= _MIN_KEPT_SHARE * whole).all() and (of_subjects > 0).all():
            return seconds
    return min(window, _WINDOW_SECONDS[0])


def _sample(
    study: Study, cohort: Cohort, pipeline: Pipeline
) -> tuple[SlidingWindows, pd.DataFrame, Array]:
    """Cut windows that are spread evenly over each subject's states, and read nothing else.

    Also mark the (windows, channels) that are not to be measured: all of a subject's state, if the
    channel is repaired in most of it. Other repaired windows are left out.
    """
    seconds, keys = pipeline.window, ["subject", STATE]
    stretches = _usable_stretches(cohort, cohort.examples.seconds)
    table = stretches.loc[stretches.index.repeat(stretches["duration"] // seconds)]
    table = table.assign(onset=table["onset"] + seconds * table.groupby(level=0).cumcount())
    table = table.reset_index(names="stretch")
    groups = table.groupby(keys).indices.values()
    usual = seconds * np.median([len(index) for index in groups])
    allowance = _CHANNEL_SECONDS / len(pipeline.inputs) / table["subject"].nunique()
    limit = np.clip(max(allowance, _SHARE_READ * usual), *_SECONDS_READ)
    most, kept = round(limit / seconds / _WINDOWS_IN_A_STRETCH), []
    for index in groups:
        places = np.arange(len(index)) // _WINDOWS_IN_A_STRETCH
        kept.append(index[np.isin(places, evenly(places[-1] + 1, most))])
    table = table.iloc[np.sort(np.concatenate(kept))]

    begins = (table["stretch"].diff() != 0) | (table.index.diff() != 1)
    firsts, counts, rows = table[begins], begins.cumsum().value_counts(sort=False), []
    for number, onset, duration in zip(
        firsts["row"], firsts["onset"], counts * seconds, strict=True
    ):
        row = study.rows[number]
        start, stop = (
            max(row.start, onset - _SETTLING_SECONDS),
            min(row.stop, onset + duration + 0.1),
        )
        rows.append(
            replace(row, start=start, stop=stop, events=[Event(onset, duration + 1e-6, "")])
        )
    # Whatever a reader warns of, it has warned of when the study was cut.
    with silenced_warnings():
        cut = RowWindows.cut(rows, pipeline, Cache.open(), assumed_repair(pipeline))
    usable = cut.table[cut.table["usable"]]
    table = firsts.iloc[usable["row"]].assign(onset=usable["onset"].to_numpy())
    estimated = estimated_inputs(cut.windows(usable.index.to_numpy()), pipeline)
    owners = table.groupby(["subject", "label", STATE]).ngroup().to_numpy()
    lost = pd.DataFrame(estimated).groupby(owners).transform("mean").to_numpy() > 0.5
    whole = ~(estimated & ~lost).any(axis=1)
    windows = cut.windows(usable.index.to_numpy()[whole]).caching()
    return windows, table[whole].reset_index(drop=True), lost[whole]


def _shares_of_time(study: Study) -> pd.Series | None:
    """Return the percentage of each subject's rows that their events give to each state."""
    totals, times = Counter[Any](), Counter[Any]()
    for row in study.rows:
        if row.states:
            key = row.subject, row.events[0].label
            totals.update({key: row.stop - row.start})
            for event in row.events:
                times.update({(*key, row.state_of(event)): event.duration})
    states = sorted({state for *_, state in times} - {""})
    shares = {
        (*key, state): 100 * times[*key, state] / totals[key] for key in totals for state in states
    }
    return (
        pd.Series(shares, name=SHARE).rename_axis(["subject", "label", STATE]) if shares else None
    )
