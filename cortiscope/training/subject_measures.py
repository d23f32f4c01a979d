"""Each subject's spectral measures and descriptors of oscillations, in each of their states."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.channels import MICROVOLT
from cortiscope.studies.cohort import Cohort
from cortiscope.studies.repairs import estimated_inputs
from cortiscope.studies.study import STATE, Study
from cortiscope.training.subject_signal import SignalReading, sample_windows
from decoders.chain import fit_signal_steps
from decoders.cleaning import Removal
from decoders.decoder import Decoder
from decoders.preprocessing import Pipeline
from decoders.windows import SlidingWindows
from features.arrays import Array, Windows, evenly, parts
from features.errors import silenced_warnings
from features.oscillations.descriptors import (
    OVERALL,
    STATISTICS,
    Describer,
    bands_within,
    descriptor_names,
    method_named,
)
from features.spectral.measures import measure_windows

SHARE = "share of time"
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


class OscillationWindows(NamedTuple):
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
    oscillations: OscillationWindows | None
    """None if the windows are too short for the detector."""
    reading: SignalReading | None = None
    """None where subjects have several labels, and so only their oscillations are described."""
    seconds: pd.Series | None = None
    """How much signal each row's spectrum rests on."""
    spectra: pd.DataFrame | None = None
    """The same rows, in dB, with a column for each frequency."""


def measure_subjects(
    study: Study,
    cohort: Cohort,
    reading: SignalReading,
    of_model: OscillationWindows | None,
    cleaning: Sequence[Removal],
) -> SubjectMeasures | None:
    """Measure a bounded sample of each subject's usable signal, for each state that they have.

    The oscillations are described as the model does it, if it does.
    """
    keys = ["subject", "label", STATE]
    pipeline = reading.pipeline
    windows, table, estimated = sample_windows(study, cohort, pipeline)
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
        values = values.join(shares, how="outer")
        units = units | {SHARE: "%"}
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


def oscillations_of(
    decoder: Decoder, cohort: Cohort, pipeline: Pipeline
) -> OscillationWindows | None:
    """Return the describer that a model has, and the cohort's windows as it reads them."""
    if (describer := decoder.extractor_of(Describer)) is None:
        return None
    windows = decoder.member_with(describer).read(cohort.examples.windows)
    return OscillationWindows(describer, windows, cohort.table, estimated_inputs(windows, pipeline))


def _share_bands(describer: Describer, reading: SignalReading) -> bool:
    """Whether a band of one name is the same in both, as far as the detector reaches."""
    return reading.default_bands or describer.bands == _bands_in(describer.bands[OVERALL], reading)


def _bands_in(band: Sequence[float], reading: SignalReading) -> dict[str, list[float]]:
    inside = {
        name: edges
        for name, edges in reading.bands.items()
        if name != OVERALL and edges[0] < band[1] and edges[1] > band[0]
    }
    return bands_within(band, inside)


def _oscillations(
    reading: SignalReading,
    windows: SlidingWindows,
    table: pd.DataFrame,
    estimated: Array,
    of_model: OscillationWindows | None,
) -> OscillationWindows | None:
    if of_model:
        bands = _bands_in(of_model.describer.bands[OVERALL], reading)
        describer = replace(of_model.describer, bands=bands, pool=not reading.by_channel)
        return of_model._replace(describer=describer)
    pipeline = reading.pipeline
    kind = method_named("peaks")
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
        return OscillationWindows(describer, windows, table, estimated)
    groups = table.groupby(["subject", STATE]).indices.values()
    allowance = max(_SEARCHED_SECONDS / len(groups), _FEWEST_SEARCHED_SECONDS) / pipeline.window
    usual = np.median([len(index) for index in groups])
    searched = min(max(round(allowance / usual), _MIN_SEARCHED), windows.shape[1])
    most = math.ceil(allowance / searched)
    kept = np.sort(np.concatenate([index[evenly(len(index), most)] for index in groups]))
    table = table.iloc[kept].reset_index(drop=True)
    return OscillationWindows(describer, windows.subset(kept), table, estimated[kept], searched)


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
