"""What each channel's background was like: where it went quiet, and if it ripples throughout.

Events are found against their own channel's background, so neither would show among them.

Method: Quiet stretches and channels that ripple throughout
-----------------------------------------------------------
These concern `detect hfo` and `detect spikes`. Where a channel's background changes by half or more
for about two seconds (by 1.8 times for spikes), each level is searched against itself. So a change
of gain or an unplugged lead sets no threshold for the rest, in a file or live. No ripple is sought
in the quarter of a second on the quiet side of a change.

- A stretch is marked `quiet` if slow and fast activity both fall under 60% of the channel's usual.
  Its events count, with their amplitudes as recorded.
- It is marked `unplugged` if they fall under a thirtieth, or if slow activity falls under an eighth
  and the spectrum is flat. It has no events, and counts in no rate.

Both are named, to about a second, in a warning, in the report, in `--annotations`, and in Python in
`events.attrs["quiet"]`.

An event must stand out from its own channel, so a channel that ripples throughout gives few. The
summary and the report name each channel whose usual RMS at 80 to 250 Hz is twice the median
channel's, or whose spectrum has a hump there of three times its slope.
`events.attrs["ripple_band"]` has the `rms`, `relative`, `prominence` and `continuous` of every
channel. Healthy cortex, muscle and a poor contact can do this too.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, ndimage

from features.arrays import Array, evenly
from features.epilepsy.levels import steady_levels
from features.errors import warn
from features.mains import near_mains
from features.statistics import median

_SLOW_HZ = slice(2, 9)
_MIDDLE_HZ = slice(15, 41)
_CHANGE_COST = 0.8
_SAME_LEVEL = np.log(1.3)

_USUAL_QUANTILE = 0.8
_QUIET_GAIN = 0.6
# A lead counts as unplugged under the first gain, or under the second if its spectrum is flat.
_UNPLUGGED_GAIN = 1 / 30
_UNPLUGGED_GAIN_IF_WHITE = 1 / 8
_UNPLUGGED_FLOOR = 1 / 3
_MAX_TILT_OF_WHITE = 1.6
_MIN_USUAL_SECONDS = 5.0
_MIN_QUIET_SECONDS = 2.0
_MAX_INTERRUPTION_SECONDS = 3.5
_MAX_STRETCHES_NAMED = 4

RIPPLES = (80.0, 250.0)
_APERIODIC_HZ = (35.0, 400.0)
_HUM_WITHIN_HZ = 3.5
_SMOOTHING_HZ = 15
_MAX_SPECTRA = 40
_MIN_CHANNELS_COMPARED = 4
LOUD_RATIO = 2.0
PROMINENT_RATIO = 3.0


class Background(NamedTuple):
    """A stretch of one channel at a steady level. Its five measures are natural logarithms."""

    row: int
    onset: float
    end: float
    slow: float
    middle: float
    """The amplitude at 2 to 8 Hz and at 15 to 40 Hz."""
    floor: float
    """The envelope at 15 to 40 Hz between events, which frequent spikes do not raise."""
    ripple_rms: float
    prominence: float
    """How far the highest hump in the ripple band stands above a power law, in amplitude."""

    @property
    def duration(self) -> float:
        return self.end - self.onset


class QuietStretch(NamedTuple):
    row: int
    onset: float
    end: float
    gain: float
    """Its amplitude as a share of the channel's usual one."""
    unplugged: bool
    """If true, it holds no brain signal. It has no events, and counts in no rate."""


def backgrounds_of(
    trace: Array, valid: Array, sfreq: float, row: int, onset: float
) -> Iterator[Background]:
    """Yield the stretches of a channel that begins at `onset`, to the nearest second."""
    size = round(sfreq)
    count = len(trace) // size
    known = np.asarray(valid[: count * size].reshape(count, size).all(axis=1))
    if not known.any():
        return
    frames = trace[: count * size].reshape(count, size)
    taper = np.hanning(size)
    transforms = fft.rfft((frames - frames.mean(axis=1, keepdims=True)) * taper)
    floor = _floors(transforms[:, _MIDDLE_HZ])
    spectra = np.abs(transforms)
    # The median amplitude of a bin, so scaled, is the root of the power in each Hz.
    spectra = np.log(spectra * np.sqrt(2 / np.log(2) / sfreq / (taper @ taper)) + 1e-150)
    slow, middle = median(spectra[:, _SLOW_HZ]), median(spectra[:, _MIDDLE_HZ])
    changes = (
        np.flatnonzero(np.diff(steady_levels((slow + 2 * middle) / 3, known, _CHANGE_COST))) + 1
    )
    for first, stop in pairwise([0, *changes.tolist(), count]):
        if len(chosen := first + np.flatnonzero(known[first:stop])):
            end = onset + (len(trace) if stop == count else stop * size) / sfreq
            measures = [float(median(level[chosen])) for level in (slow, middle, floor)]
            measures += _ripple_band(spectra[chosen[evenly(len(chosen), _MAX_SPECTRA)]], sfreq)
            yield Background(row, onset + first * size / sfreq, end, *measures)


def _floors(bins: Array) -> Array:
    """Return the lower quartile of each second's log envelope, from (seconds, Hz) of a band."""
    count = bins.shape[1]
    envelope = np.abs(fft.ifft(bins * np.hanning(count + 2)[1:-1]))
    untapered = (envelope / np.hanning(count + 2)[1:-1])[:, count // 6 : -(count // 6)]
    return np.asarray(np.log(np.sort(untapered)[:, untapered.shape[1] // 4] + 1e-150))


def _ripple_band(spectra: Array, sfreq: float) -> tuple[float, float]:
    """Return `ripple_rms` and `prominence`, from the log amplitudes of (seconds, Hz)."""
    top = min(_APERIODIC_HZ[1], 0.4 * sfreq)
    if top < RIPPLES[1]:
        return np.nan, np.nan
    hz = np.arange(round(_APERIODIC_HZ[0]), int(top) + 1)
    free = hz[~near_mains(hz, _HUM_WITHIN_HZ)]
    spectrum = np.interp(hz, free, median(spectra[:, free].T))
    power = ndimage.convolve1d(np.exp(2 * spectrum), np.full(_SMOOTHING_HZ, 1 / _SMOOTHING_HZ))
    spectrum = np.log(power) / 2
    band = (hz >= RIPPLES[0]) & (hz <= RIPPLES[1])
    # A power law is a line between logarithms. This one joins the lowest point on each side.
    rises = []
    for peak in np.flatnonzero(band[:-1])[::5]:
        feet = [spectrum[:peak].argmin(), peak + 1 + spectrum[peak + 1 :].argmin()]
        rises.append(spectrum[peak] - np.interp(np.log(hz[peak]), np.log(hz[feet]), spectrum[feet]))
    return float(np.log(power[band].sum()) / 2), max(*rises, 0.0)


class BackgroundLog:
    """The backgrounds of all channels. Those that follow each other at one level are joined."""

    def __init__(self, latest: int | None = None) -> None:
        """With `latest`, only so many stretches of each channel are kept."""
        self._by_row = defaultdict[int, deque[Background]](lambda: deque(maxlen=latest))

    def add(self, backgrounds: Iterable[Background]) -> None:
        """Take each channel's stretches in order of time."""
        for new in backgrounds:
            stretches = self._by_row[new.row]
            last = stretches[-1] if stretches else None
            if last and new.onset - last.end < 1e-3 and abs(new.middle - last.middle) < _SAME_LEVEL:
                means = np.average([last[3:], new[3:]], 0, [last.duration, new.duration])
                stretches[-1] = Background(new.row, last.onset, new.end, *means.tolist())
            else:
                stretches.append(new)

    def quiet_stretches(self) -> list[QuietStretch]:
        """Return where slow and fast activity both fell, as they do with the gain."""
        quiet = list[QuietStretch]()
        for row, stretches in sorted(self._by_row.items()):
            durations = np.array([stretch.duration for stretch in stretches])
            levels = np.array(
                [(stretch.slow, stretch.middle, stretch.floor) for stretch in stretches]
            )
            share = min(_USUAL_QUANTILE, max(1 - _MIN_USUAL_SECONDS / durations.sum(), 0))
            gains = np.exp(levels - _quantile(levels, durations, share))
            lasting = levels[durations >= min(_MIN_USUAL_SECONDS, durations.max())]
            slow_gain, _, floor_gain = np.exp(levels - lasting[lasting[:, 2].argmax()]).T
            white = levels[:, 0] - levels[:, 1] < np.log(_MAX_TILT_OF_WHITE)
            unplugged = gains.max(axis=1) < _UNPLUGGED_GAIN
            unplugged |= (
                white & (slow_gain < _UNPLUGGED_GAIN_IF_WHITE) & (floor_gain < _UNPLUGGED_FLOOR)
            )
            gains[unplugged] = slow_gain[unplugged, np.newaxis]
            low = unplugged | (gains.max(axis=1) < _QUIET_GAIN)
            for index, (_, onset, end, *_) in compress(enumerate(stretches), low):
                new = QuietStretch(row, onset, end, gains[index].mean(), bool(unplugged[index]))
                last = quiet[-1] if quiet else None
                alike = last and (last.row, last.unplugged) == (row, new.unplugged)
                bridged = 1e-3 if new.unplugged else _MAX_INTERRUPTION_SECONDS
                if last and alike and onset - last.end < bridged:
                    new = quiet.pop()._replace(end=end)
                quiet.append(new)
        return [
            stretch for stretch in quiet if stretch.end - stretch.onset > _MIN_QUIET_SECONDS - 0.1
        ]

    def ripple_band(self, names: Sequence[Any]) -> pd.DataFrame:
        """Return each channel's usual activity at 80 to 250 Hz, between events and all.

        `rms` is in µV, and `relative` is that over the median channel's. A channel is `continuous`
        if that or its `prominence` is high.
        """
        measures = np.full((len(names), 2), np.nan)
        for row, stretches in self._by_row.items():
            durations = np.array([stretch.duration for stretch in stretches])
            measures[row] = _quantile(np.array(stretches)[:, -2:], durations, 0.5)
        table = pd.DataFrame(np.exp(measures), columns=["rms", "prominence"])
        comparable = table["rms"].count() >= _MIN_CHANNELS_COMPARED
        table.insert(0, "channel", list(names))
        table.insert(2, "relative", table["rms"] / table["rms"].median() if comparable else np.nan)
        return table.assign(
            continuous=(table["relative"] >= LOUD_RATIO) | (table["prominence"] >= PROMINENT_RATIO)
        )


def _quantile(values: Array, weights: Array, share: float) -> Array:
    """Return the weighted quantile of each column."""
    order = np.argsort(values, axis=0)
    places = (np.cumsum(weights[order], axis=0) < share * weights.sum()).sum(axis=0)
    return np.take_along_axis(values, order, axis=0)[places, np.arange(values.shape[1])]


def is_unplugged(quiet: Sequence[QuietStretch], rows: Array, times: Array) -> Array:
    """Tell for each pair of a row and a time whether it lies in an unplugged stretch."""
    inside = np.zeros(len(rows), dtype=bool)
    for stretch in quiet:
        if stretch.unplugged:
            inside |= (rows == stretch.row) & (times >= stretch.onset) & (times < stretch.end)
    return inside


def warn_of_quiet(
    quiet: Sequence[QuietStretch],
    names: Sequence[Any],
    by_level: bool,
    where: str = "",
    ongoing: bool = False,
) -> None:
    """`by_level` is the method's. The ends of `ongoing` stretches, as in a stream, are unknown."""
    effect = "are searched against their own background" if by_level else "lower the threshold"
    for unplugged, message in (
        (True, "No events are sought where a lead seems unplugged"),
        (False, f"Quiet stretches {effect}"),
    ):
        alike = [stretch for stretch in quiet if stretch.unplugged == unplugged]
        places = [
            f"{names[row]} from {onset:.0f} "
            + ("s on" if ongoing else f"to {end:.0f} s")
            + ("" if unplugged else f", at {gain:.0%} of its usual amplitude")
            for row, onset, end, gain, _ in alike[:_MAX_STRETCHES_NAMED]
        ]
        if len(alike) > len(places):
            places.append(f"and {len(alike) - len(places)} more")
        if places:
            warn(f"{where}{message}: channel {'; '.join(places)}.")
