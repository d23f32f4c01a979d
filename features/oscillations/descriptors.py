"""Descriptors of detected oscillations, by band: their rate, occupancy, size and shape.

Ma, Sands, Khodagholy and Gelinas name only examples of such features (their section III).

Method: Descriptors of oscillations
-----------------------------------
The events of a window are described for each band and overall:

- `rate` and `occupancy` are the events a minute, and the share of the time that they fill. Time
  that was too faulty to search does not count.
- `frequency`, `duration`, `cycles`, `amplitude` and `asymmetry` are medians over the events. Each
  also has a `spread`, which is its interquartile range. Where a band has no event, the training
  mean stands in for these.

The default bands are delta, theta from 4 Hz, alpha from 8, beta from 13, gamma from 30 and fast
from 100. Rodent theta straddles 8 Hz, so give your own for it. A run's finding warns if a peak that
differs lies at the edge of a band whose power differs.

Ma, Sands, Khodagholy and Gelinas separate wildtype from *Kcnq3*-mutant mouse pups by the principal
components of such features, and a run's report draws the same figure. The paper names only examples
of its features, and has no classifier or test. The descriptors by band, the folds by litter, the
permutations and the covariates are additions. The paper's amplitude and RMS become one amplitude in
noise floors, since an electrode's gain differs from animal to animal.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Annotated, Any

import numpy as np
from annotated_types import MaxLen

from features.arrays import Array, Windows, cached, in_batches
from features.errors import InputError, warn
from features.oscillations import table
from features.stored import Key, WindowFormat, one_of, part

DETECTORS = ("peaks", "cyclic")
REVISION = 2
"""Of both detectors and of the descriptors. It rises with any change to what they give."""
OVERALL = "overall"
# Amplitudes are in units of the noise floor, so that an electrode's gain does not matter.
MEASURES = {
    "frequency": "frequency",
    "duration": "duration",
    "cycles": "cycles",
    "amplitude": "amplitude_z",
    "asymmetry": "asymmetry",
}
STATISTICS = ("rate", "occupancy", *(name + kind for name in MEASURES for kind in ("", " spread")))
Bands = Mapping[str, Sequence[float]]


def bands_within(band: Sequence[float], bands: Bands | None = None) -> dict[str, list[float]]:
    """Return the bands as far as they lie in `band`, and then the whole."""
    inside = {}
    for name, edges in (table.BANDS if bands is None else bands).items():
        numbers = np.ndim(edges) == 1 and all(isinstance(hz, Real) for hz in edges)
        if not (numbers and len(edges) == 2 and 0 <= edges[0] < edges[1]) or name == OVERALL:
            raise InputError(
                "A band needs a name of its own and two frequencies, as in theta: [4, 8], not "
                f"{name}: {edges}."
            )
        low = max(edges[0], band[0])
        high = min(edges[1], band[1])
        if low < high:
            inside[str(name)] = [float(low), float(high)]
        elif bands is not None:
            raise InputError(
                f"The band {name} lies outside the {band[0]:g} to {band[1]:g} Hz that are "
                "searched. Remove it, or widen those."
            )
    return inside | {OVERALL: [float(hz) for hz in band]}


def descriptor_names(bands: Bands) -> list[str]:
    return [f"{band} {statistic}" for band in bands for statistic in STATISTICS]


def describe(
    events: Mapping[str, Array], rows: Array, seconds: Array, pooled: int, bands: Bands
) -> Array:
    """Return (rows / pooled, descriptors), with NaN for the measures of a band with no event.

    `rows` gives each event's signal, and `seconds` each signal's usable length. Every `pooled`
    signals in turn count as one.
    """
    count = len(seconds) // pooled
    searched = seconds.reshape(-1, pooled).sum(axis=1)
    searched = np.where(searched > 0, searched, np.nan)
    columns = []
    hz = events["frequency"]
    for band in bands:
        inside = np.flatnonzero(in_band(hz, bands, band))
        owners = rows[inside] // pooled
        covered = not_yet_covered(events["onset"][inside], events["duration"][inside], rows[inside])
        columns.append(60 * np.bincount(owners, minlength=count) / searched)
        columns.append(np.bincount(owners, covered, count) / searched)
        for name in MEASURES.values():
            lower, median, upper = _quartiles(events[name][inside], owners, count)
            columns += [median, upper - lower]
    return np.column_stack(columns)


def in_band(hz: Array, bands: Bands, name: str) -> Array:
    """A band includes its upper edge only where the whole ends."""
    low, high = bands[name]
    return (hz >= low) & ((hz < high) | (hz == bands[OVERALL][1]) & (hz == high))


def not_yet_covered(onsets: Array, durations: Array, rows: Array) -> Array:
    """Return the seconds of each event that no earlier one on its signal covers."""
    onsets = onsets + rows * (np.abs(onsets) + durations).max(initial=0) * 2  # on one clock
    order = np.argsort(onsets)
    ends = np.maximum.accumulate((onsets + durations)[order])
    seconds = np.empty(len(order))
    seconds[order] = ends - np.maximum(onsets[order], np.r_[-np.inf, ends][:-1])
    return seconds


def _quartiles(values: Array, owners: Array, count: int) -> Array:
    sizes = np.bincount(owners, minlength=count)
    if not len(values):
        return np.full((3, count), np.nan)
    places = np.cumsum(sizes) - sizes + np.outer([0.25, 0.5, 0.75], sizes - 1)
    quartiles = np.interp(places, np.arange(len(values)), values[np.lexsort([values, owners])])
    return np.where(sizes > 0, quartiles, np.nan)


def fill_values(descriptors: Array) -> Array:
    """Return what is to stand in for an undefined descriptor: its mean where it is defined."""
    return np.nansum(descriptors, axis=0) / np.maximum(np.isfinite(descriptors).sum(axis=0), 1)


def method_named(detector: str) -> Any:
    """Return a detector's class. Each is imported only when needed, as it is slow to load."""
    if detector == "peaks":
        from features.oscillations.peaks import PeakMethod

        return PeakMethod
    from features.oscillations.cyclic import CyclicMethod

    return CyclicMethod


@part("oscillations")
@dataclass(frozen=True, eq=False)
class Describer:
    """Detects in each window by itself, and describes what it finds."""

    detector: Annotated[str, Key("detector"), one_of(DETECTORS)]
    settings: Annotated[dict[str, bool | float | list[float]], Key("settings")]
    """The fields of the detector's method. A switch that a file lacks is newer than it, and off."""
    bands: Annotated[dict[str, list[float]], Key("bands"), MaxLen(1000)]
    pool: Annotated[bool, Key("pool")]
    fill: Annotated[Array | None, Key("fill")] = None
    """(channels, descriptors), from training."""
    revision: Annotated[int, Key("revision"), one_of([1, REVISION])] = REVISION

    @property
    def description(self) -> str:
        return "descriptors of the bursts of oscillation"

    @property
    def method(self) -> Any:
        kind = method_named(self.detector)
        return kind(**dict.fromkeys(kind.SWITCHES, False) | self.settings)

    @property
    def axes(self) -> tuple[str, ...]:
        return "pool" if self.pool else "channel", "descriptor"

    def axis_labels(self, samples: int) -> dict[str, list[str]]:
        return {"pool": ["all channels"], "descriptor": descriptor_names(self.bands)}

    def __call__(self, windows: Windows) -> Array:
        """Return (windows, channels, descriptors), with one channel if they are pooled."""
        descriptors = self.measured(windows)
        assert self.fill is not None
        return np.where(np.isnan(descriptors), self.fill, descriptors).astype(np.float32)

    def measured(self, windows: Windows) -> Array:
        """Return the descriptors with NaN left in. Nothing is fitted, so folds can share them."""
        key = repr((self.detector, self.settings, self.bands, self.pool, self.revision))
        return cached(partial(in_batches, self._measured), key, windows)

    def fits(self, windows: WindowFormat) -> bool:
        """The compiled detectors must never get settings that they have not been checked for."""
        settings = dict(self.settings)
        band, sfreq = settings.pop("band"), settings.pop("sfreq")
        if sfreq != windows.sfreq or not isinstance(band, list):
            return False
        seconds = windows.samples / windows.sfreq
        method_named(self.detector).for_signal(sfreq, seconds, band, **settings)
        return OVERALL in self.bands and all(np.isscalar(value) for value in settings.values())

    def _measured(self, windows: Array) -> Array:
        count, channels, samples = windows.shape
        method = self.method
        parts, tallies = method.events(windows.reshape(-1, samples))
        events, rows = table.joined(parts)
        seconds = tallies[:, -1] / method.sfreq
        if tallies[:, :-1].any():
            warn(
                "Some windows are partly missing, flat or clipped. Only the rest is described.",
                gravity="minor",
            )
        pooled = channels if self.pool else 1
        descriptors = describe(table.measures_of(events), rows, seconds, pooled, self.bands)
        return descriptors.reshape(count, channels // pooled, -1)
