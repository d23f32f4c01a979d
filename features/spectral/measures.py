"""The measures by which groups are compared: power, aperiodic part, peaks, coupling, coherence.

Method: Spectral measures
-------------------------
A run compares groups by these measures, and they are a member of `model=auto`. The
[benchmarks](../benchmarks.md#spectral-measures) compare them with specparam and tensorpac.

- `theta power`, and so for each band and `overall`: the spectrum's integral over the band, in dB re
  1 µV².
- `relative theta power`: its share of the overall power, in %.
- `aperiodic slope`: that of the line under the peaks, in log10 power per decade. It is specparam's
  exponent, with the opposite sign.
- `aperiodic offset`: that line at 1 Hz, in log10 µV²/Hz.
- `peak frequency`: the centre of the tallest peak below 30 Hz.
- `theta peak frequency`, `alpha peak frequency`: the same within that band. Rodent theta straddles
  8 Hz, so read `peak frequency` for it, or give your own bands.
- `theta-gamma coupling`: how far gamma's amplitude follows theta's phase. It is 0 by chance, and at
  most 1.
- `theta coherence A-B`: the magnitude-squared coherence of two channels, averaged over the band.

**The spectrum** is Welch's (1967), with Hann segments of 2 s that overlap by half. Pooled channels
give the mean of their decibels. Within 3 Hz of 50 Hz, 60 Hz and their harmonics, nothing is fitted
or sought, and a straight line stands in for the power.

The aperiodic line is fitted from 2 Hz, and has no knee. Donoghue et al. (2020) subtract a Gaussian
for each peak; here peaks lose their weight in the fit instead. Where a spectrum bends, as an LFP's
often does, the slope depends on the range, so compare only slopes of one range.

A peak must rise above that line by 1.5 dB, and by three SDs of the spectrum's noise. Its frequency
is a centre of mass, which is finer than the bins of 0.5 Hz. With no peak it is undefined.

**Coupling** is the modulation index of Tort et al. (2010), with 18 bins of phase, less the mean of
surrogates. Each surrogate turns the phase of each eighth of the recording by another angle. So
neither the amount of data nor the gain changes what to expect, and with no coupling a value may
fall just below 0. Pooled channels give the mean of their indices.

- The phase is that of 4 to 10 Hz, unless you give another theta band than the default one.
- The amplitude is that of the gamma band. To pass the side bands, it is widened to twice the top of
  the phase's band: EEG that ends at 45 Hz is read from 25 Hz.
- A quarter of a second at each end of a window is left out. Windows under 1 s give no coupling.
- A sharp theta wave has harmonics in the gamma band, which count as coupling. Background noise in
  that band dilutes the index. So read it beside `theta asymmetry` and `gamma power`.

**Coherence**, as it is usually estimated, rises as the data get fewer. Here the recording is
divided in eight, and only the cross-spectra of different parts are multiplied, so unrelated
channels give 0 on average. A shared reference and volume conduction raise coherence too.

In a chain, `decoders.SpectralMeasures` gives all but coherence for each window, and the training
mean stands in for an undefined value. `predict --features` writes them with their names.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np
from annotated_types import Gt, MaxLen

from features.arrays import Array, Windows, batches, cached, in_batches
from features.oscillations.descriptors import OVERALL, Bands, in_band
from features.oscillations.table import BANDS
from features.spectral.aperiodic import MIN_FREQUENCIES, fit_aperiodic
from features.spectral.coupling import MIN_SECONDS, Coupling, modulation_index
from features.spectral.welch import BLOCKS, Welch, coherence, power_of
from features.stored import Key, WindowFormat, part

COUPLING = "theta-gamma coupling"
_BANDS_WITH_PEAKS = ("theta", "alpha")
_MAIN_RHYTHM_HZ = (0.0, 30.0)
"""Where `peak frequency` is sought. A broad hump of gamma would else win in some subjects."""
_LOWEST_FITTED_HZ = 2.0
"""Below it, the high-pass filter and the taper bend the spectrum."""
_PHASE_BAND_HZ = (4.0, 10.0)
"""It stands in for the default theta band, since a rodent's theta straddles 8 Hz."""


class Measures(NamedTuple):
    freqs: Array
    """In Hz."""
    spectrum: Array
    """(channels, freqs) in dB re 1 µV²/Hz, with one row if the channels are pooled."""
    values: dict[str, float]
    """NaN where a measure is undefined, such as the frequency of a peak that is not there."""
    units: dict[str, str]


class _Measure(NamedTuple):
    name: str
    unit: str
    values: Array


def measure_windows(
    windows: Windows,
    sfreq: float,
    bands: Bands,
    channels: Sequence[str] | None = None,
    pairs: Mapping[str, tuple[int, int]] | None = None,
    stop_bands: Sequence[Sequence[float]] = (),
) -> Measures:
    """Measure one subject, or one state of one. Which measures there are depends on the settings
    and on the windows' length, and never on the signal.

    Parameters
    ----------
    windows : (windows, channels, samples) in µV, in the order of time. They are read in batches.
        Where a short recording's windows overlap, coupling and coherence come out too high.
    sfreq : in Hz.
    bands : from `bands_within`, so that `overall` is the range that is read.
    channels : their names, to measure each by itself, as in `Cz theta power`. Else they are pooled.
    pairs : the indices of two channels under each name, which gives `theta coherence NAME`.
    stop_bands : the bands that preprocessing has removed, in Hz.
    """
    count, rows, samples = windows.shape
    pairs = pairs or {}
    welch = _welch_for(sfreq, samples, bands, stop_bands)
    coupling = coupling_for(sfreq, samples, bands, stop_bands)
    first, second = np.array([*pairs.values()], dtype=int).reshape(-1, 2).T
    segments = count * len(welch.starts)
    powers = np.zeros((BLOCKS, rows, len(welch.freqs)))
    cross = np.zeros((BLOCKS, len(pairs), len(welch.freqs)), complex)
    histograms = np.zeros(1)
    for span in batches(windows):
        batch = windows[span]
        amplitudes = np.concatenate(welch.amplitudes(batch).swapaxes(1, 2))
        blocks = (span.start * len(welch.starts) + np.arange(len(amplitudes))) * BLOCKS // segments
        for block in np.unique(blocks):
            inside = amplitudes[blocks == block]
            powers[block] += power_of(inside).sum(axis=0)
            cross[block] += (inside[:, first].astype(complex) * inside[:, second].conj()).sum(0)
        if coupling:
            histograms = histograms + coupling.histograms(batch, span.start, count)
    pooled = _mean_where_defined if channels is None else np.asarray
    logs = pooled(_log_power(powers.sum(axis=0) / segments))
    found = [*_of_spectra(welch, logs, bands)]
    if coupling:
        found.append(_Measure(COUPLING, "", pooled(modulation_index(histograms))))
    prefixes = [""] if channels is None else [f"{channel} " for channel in channels]
    named = [
        (prefix + name, unit, values[row])
        for row, prefix in enumerate(prefixes)
        for name, unit, values in found
    ]
    for pair, values in zip(
        pairs, coherence(cross, powers[:, first], powers[:, second]), strict=True
    ):
        for band, inside in _resolved(welch, bands).items():
            mean = values[inside & welch.intact].mean()
            named.append((f"{band} coherence {pair}", "", mean))
    return Measures(
        welch.freqs,
        10 * logs,
        {name: float(value) for name, _, value in named},
        {name: unit for name, unit, _ in named},
    )


@part("spectral_measures")
@dataclass(frozen=True, eq=False)
class WindowMeasures:
    """The same measures of each window by itself, without coherence."""

    sfreq: Annotated[float, Key("sfreq"), Gt(0)]
    bands: Annotated[dict[str, list[float]], Key("bands"), MaxLen(1000)]
    pool: Annotated[bool, Key("pool")]
    stop_bands: Annotated[tuple[tuple[float, float], ...], Key("stop_bands"), MaxLen(1000)] = ()
    fill: Annotated[Array | None, Key("fill")] = None
    """(channels, descriptors), from training: what stands in for an undefined measure."""

    @property
    def description(self) -> str:
        return "band power, aperiodic slope, peak frequency and theta-gamma coupling"

    @property
    def axes(self) -> tuple[str, ...]:
        return "pool" if self.pool else "channel", "descriptor"

    def axis_labels(self, samples: int) -> dict[str, list[str]]:
        names = [measure.name for measure in self._of_batch(np.zeros((1, 1, samples)))]
        return {"pool": ["all channels"], "descriptor": names}

    def __call__(self, windows: Windows) -> Array:
        """Return (windows, channels, descriptors), with one channel if they are pooled."""
        measured = self.measured(windows)
        assert self.fill is not None
        return np.where(np.isnan(measured), self.fill, measured).astype(np.float32)

    def measured(self, windows: Windows) -> Array:
        """Return the measures with NaN left in. Nothing is fitted, so folds can share them."""

        def of_batch(batch: Array) -> Array:
            columns = [measure.values.reshape(len(batch), -1) for measure in self._of_batch(batch)]
            return np.stack(columns, axis=-1).astype(np.float32)

        return cached(partial(in_batches, of_batch), repr(replace(self, fill=None)), windows)

    def fits(self, windows: WindowFormat) -> bool:
        edges = self.bands.values()
        if not all(len(hz) == 2 and 0 <= hz[0] < hz[1] <= windows.sfreq / 2 for hz in edges):
            return False
        is_whole = self.sfreq == windows.sfreq and OVERALL in self.bands
        return is_whole and self._welch(windows.samples).intact.sum() >= MIN_FREQUENCIES

    def _welch(self, samples: int) -> Welch:
        return _welch_for(self.sfreq, samples, self.bands, self.stop_bands)

    def _of_batch(self, batch: Array) -> Iterator[_Measure]:
        def pooled(values: Array) -> Array:
            values = _mean_where_defined(values, axis=1) if self.pool else values
            return values.reshape(-1, *values.shape[2:])

        count, channels, samples = batch.shape
        welch = self._welch(samples)
        logs = _log_power(power_of(welch.amplitudes(batch)).mean(axis=2))
        yield from _of_spectra(welch, pooled(logs), self.bands)
        if coupling := coupling_for(self.sfreq, samples, self.bands, self.stop_bands):
            histograms = coupling.histograms(batch.reshape(1, -1, samples), 0, 1)
            yield _Measure(
                COUPLING, "", pooled(modulation_index(histograms).reshape(count, channels))
            )


def _welch_for(
    sfreq: float, samples: int, bands: Bands, stop_bands: Sequence[Sequence[float]]
) -> Welch:
    return Welch(sfreq, samples, bands[OVERALL][0], bands[OVERALL][1], stop_bands)


def coupling_for(
    sfreq: float, samples: int, bands: Bands, stop_bands: Sequence[Sequence[float]] = ()
) -> Coupling | None:
    """Return the filters of theta-gamma coupling, or None if the windows or the range lack room.

    An amplitude that follows theta puts side bands at theta's frequency above and below gamma's.
    So a gamma band that is narrower than twice that frequency is widened, downwards if it must be.
    """
    welch = _welch_for(sfreq, samples, bands, stop_bands)
    theta, gamma = (bands.get(name, BANDS[name]) for name in ("theta", "gamma"))
    slow = _PHASE_BAND_HZ if tuple(theta) == BANDS["theta"] else (theta[0], theta[1])
    high = min(max(gamma[1], (gamma[0] + gamma[1]) / 2 + slow[1]), welch.high)
    low = min(gamma[0], high - 2 * slow[1])
    intact = welch.freqs[welch.intact]
    are_read = all(((intact > first) & (intact < last)).any() for first, last in (slow, gamma))
    if samples < MIN_SECONDS * sfreq or low < 2 * slow[1] or not are_read:
        return None
    return Coupling(sfreq, samples, slow, (low, high))


def _log_power(power: Array) -> Array:
    """Return log10 of (..., freqs) spectra, and NaN for that of a flat channel."""
    return np.log10(np.where(power.any(axis=-1, keepdims=True), power + 1e-300, np.nan))


def _mean_where_defined(values: Array, axis: int = 0) -> Array:
    counts = np.isfinite(values).sum(axis=axis, keepdims=True)
    return np.nansum(values, axis=axis, keepdims=True) / np.where(counts > 0, counts, np.nan)


def _resolved(welch: Welch, bands: Bands) -> dict[str, Array]:
    """Mark the frequencies of each band that has an intact one."""
    marks = {band: in_band(welch.freqs, bands, band) for band in bands}
    return {band: inside for band, inside in marks.items() if (inside & welch.intact).any()}


def _of_spectra(welch: Welch, logs: Array, bands: Bands) -> Iterator[_Measure]:
    """Yield the measures of (spectra, freqs) log10 powers."""
    freqs, intact = welch.freqs, welch.intact
    if not (resolved := _resolved(welch, bands)):
        return
    # Across the mains and its notch, a straight line stands in for the spectrum.
    places, known = np.interp(freqs, freqs[intact], np.arange(intact.sum())), logs[:, intact]
    below, above = known[:, places.astype(int)], known[:, np.ceil(places).astype(int)]
    density = 10 ** (below + (above - below) * (places % 1))
    for low, high in welch.stop_bands:
        density[:, (freqs >= low) & (freqs <= high)] = 0
    powers = {band: density @ inside * welch.resolution for band, inside in resolved.items()}
    for band, power in powers.items():
        yield _Measure(f"{band} power", "dB re 1 µV²", 10 * np.log10(power))
    for band in [band for band in powers if band != OVERALL]:
        yield _Measure(f"relative {band} power", "%", 100 * powers[band] / powers[OVERALL])
    read = freqs >= _LOWEST_FITTED_HZ
    if (read & intact).sum() < MIN_FREQUENCIES:
        return
    fit = fit_aperiodic(freqs[read], logs[:, read], intact[read])
    yield _Measure("aperiodic slope", "log10 power per decade", fit.slope)
    yield _Measure("aperiodic offset", "log10 µV²/Hz at 1 Hz", fit.offset)
    sought = {"": _MAIN_RHYTHM_HZ} | {
        f"{band} ": bands[band] for band in _BANDS_WITH_PEAKS if band in resolved
    }
    for prefix, hz in zip(sought, fit.peak_frequencies([*sought.values()]), strict=True):
        yield _Measure(f"{prefix}peak frequency", "Hz", hz)
