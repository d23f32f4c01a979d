"""How much each moment of a channel looks like a sleep spindle, as one score in dB.

The A7 detector (Lacourse et al. 2019) asks for absolute sigma power, relative sigma power and a
correlation of sigma with the raw signal, each above its own threshold. Here such measures are
weighed into one score, so that a clear spindle on a slow wave, and a small one in quiet signal,
can both pass:

    score = sigma - 0.4 * neighbours - 0.25 * delta - 0.2 * arousal

All are powers in dB. `sigma` is that of the strongest frequency in the band, `neighbours` that of
theta, alpha and beta, and `arousal` that of beta over several seconds.

Method: Spindle detector
------------------------
A7 (Lacourse et al. 2019, J Neurosci Methods 316:3) asks for absolute and relative sigma power, and
for sigma's covariance and correlation with the raw signal, each above a threshold. Here one score
takes their place: the power at the strongest frequency of the band, less shares of the power in
delta, in theta, alpha and beta, and in beta over several seconds. It falls further for a burst that
does not stand clear of beta, for one below 12.5 Hz, and for one at a frequency that is unusual in
this channel. A first pass finds the channel's median score, which is the background. No density is
assumed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from features import quality
from features.arrays import Array
from features.detection import PaddedPart, interpolate_gaps
from features.errors import InputError
from features.inputs import Band, check_at_least, checked_band

BAND = (11.0, 16.0)
THRESHOLD = 7.0

_WIDEST_BAND = (9.0, 18.0)
_MIN_RATE_HZ = 48.0
_WORKING_RATE_HZ = 50.0
_HIGHEST_HZ = 22
"""No measure looks higher, so that a recording at 50 Hz gives what one at 1000 Hz does."""
_STEP_HZ = 0.5
_FRAME_SECONDS = 0.08
_WINDOW_SECONDS = 0.7
_SMOOTHING_SECONDS = 0.2
_AROUSAL_SECONDS = 1.2
"""Both are the SD of a Gaussian."""
_MIN_DB_OVER_BETA = 12.0


@dataclass(frozen=True)
class SpindleMethod:
    """The settings of the spindle detector. A weight of 0 switches its part off."""

    sfreq: float
    band: Band = BAND
    threshold: float = THRESHOLD
    min_duration: float = 0.5
    max_duration: float = 3.0

    neighbour_weight: float = 0.4
    delta_weight: float = 0.25
    arousal_weight: float = 0.2
    muscle_weight: float = 1.0
    """On each dB that sigma lacks to stand clear of beta, as it does in a burst of muscle."""
    frequency_weight: float = 2.5
    """The dB lost at a frequency at which this channel has no other spindles."""
    alpha_weight: float = 1.25
    """The dB lost for each Hz below 12.5, where bursts of alpha look like spindles."""
    sigma_peak_weight: float = 0.5
    """How much of a peak of sigma in the background is put down to spindles, and not to noise."""

    @classmethod
    def for_signal(cls, sfreq: float, band: Any = None, **settings: float | None) -> Self:
        """Check the settings. Those that are None keep their defaults."""
        if sfreq < _MIN_RATE_HZ:
            raise InputError(
                f"A rate of {sfreq:g} Hz is too low to tell spindles from faster activity. Give "
                f"signal of {_MIN_RATE_HZ:g} Hz or more."
            )
        low, high = BAND if band is None else checked_band(band)
        if low < _WIDEST_BAND[0] or high > _WIDEST_BAND[1] or high - low < 1:
            raise InputError(
                f"The band of spindles must be 1 Hz wide or more, within {_WIDEST_BAND[0]:g} to "
                f"{_WIDEST_BAND[1]:g} Hz, and is {low:g} to {high:g} Hz. For other rhythms, detect "
                "oscillations."
            )
        given = {name: value for name, value in settings.items() if value is not None}
        for name, value in given.items():
            check_at_least(name, value, 0)
        method = cls(sfreq, (low, high), **given)
        if method.min_duration >= method.max_duration:
            raise InputError(
                f"No spindle can last at least {method.min_duration:g} s and at most "
                f"{method.max_duration:g} s. Give a shorter least duration."
            )
        return method

    @property
    def decimation(self) -> int:
        return max(int(self.sfreq / _WORKING_RATE_HZ), 1)

    @property
    def rate(self) -> float:
        """The rate in Hz at which the signal is analysed."""
        return self.sfreq / self.decimation

    @property
    def hop(self) -> int:
        """The samples at `rate` from one frame to the next."""
        return round(_FRAME_SECONDS * self.rate)

    @property
    def frame_seconds(self) -> float:
        return self.hop / self.rate

    @cached_property
    def frequencies(self) -> Array:
        """The frequencies of the band, with one more on each side."""
        low, high = self.band
        inner = np.linspace(low, high, round((high - low) / _STEP_HZ) + 1)
        return np.r_[low - _STEP_HZ, inner, high + _STEP_HZ]

    @cached_property
    def bands(self) -> dict[str, Array]:
        """The frequencies in Hz whose power is summed for each other band."""
        below, above = min(self.band[0], BAND[0]), max(self.band[1], BAND[1])
        return {
            "delta": np.arange(2.0, 5),
            "theta": np.arange(5.0, below - 3),
            "alpha": np.arange(below - 3, below - 0.5),
            "beta": np.arange(above + 2, _HIGHEST_HZ + 0.5),
        }

    @cached_property
    def wavelets(self) -> Array:
        """(samples, 2 * frequencies): Hann-tapered cosines and sines.

        They ignore a parabola, and so most of the slow oscillation that a spindle rides on.
        """
        reach = int(_WINDOW_SECONDS / 2 * self.rate)
        times = np.arange(-reach, reach + 1)[:, np.newaxis] / self.rate
        taper = np.cos(np.pi * times / _WINDOW_SECONDS) ** 2
        taper /= taper.sum()
        waves = np.exp(2j * np.pi * times * np.hstack([self.frequencies, *self.bands.values()]))
        powers = times ** np.arange(3)
        waves -= powers @ np.linalg.solve(powers.T @ (taper * powers), powers.T @ (taper * waves))
        return np.asarray(2 * taper * waves).view(float)


class PowerFrames:
    """One channel of one part of a recording, and its powers about every 80 ms.

    Frames lie on a grid that begins with the unbroken stretch, wherever that was cut into parts.
    """

    def __init__(self, method: SpindleMethod, part: PaddedPart, row: int, onset: float) -> None:
        """`onset` is the time of the stretch's first sample."""
        self.method = method
        step = method.decimation * method.hop
        skipped = -part.first % step
        samples = np.arange(skipped, part.signals.shape[1], step)
        self.times = onset + (part.first + samples) / method.sfreq
        self.valid = part.verdicts[row, samples // quality.block_length(method.sfreq)] == (
            quality.VALID
        )
        self.in_part = (part.begin <= part.first + samples) & (part.first + samples < part.end)
        self._recorded = part.signals[row : row + 1, skipped:]

    @cached_property
    def trace(self) -> Array:
        """The signal at `method.rate`, from the first frame on."""
        filled = interpolate_gaps(np.asarray(self._recorded, dtype=float))[0]
        return np.asarray(signal.resample_poly(filled, 1, self.method.decimation, padtype="edge"))

    def is_clear(self, seconds: float) -> Array:
        """Mark the frames that lie so far from every fault, and from both ends of the signal."""
        size = 2 * round(seconds / self.method.frame_seconds) + 1
        return np.asarray(ndimage.minimum_filter1d(self.valid, size, mode="constant"))

    @cached_property
    def _power(self) -> Array:
        wavelets = self.method.wavelets
        padded = np.pad(self.trace, len(wavelets) // 2, "reflect")
        windows = sliding_window_view(padded, len(wavelets))[:: self.method.hop]
        squares = np.square(wavelets.T @ np.ascontiguousarray(windows).T)
        return np.asarray(squares[::2] + squares[1::2])

    @property
    def sigma_power(self) -> Array:
        """(`method.frequencies`, frames): the squared amplitude, not smoothed."""
        return self._power[: len(self.method.frequencies)]

    @cached_property
    def _sigma_spectrum(self) -> Array:
        return self._smoothed(self.sigma_power)

    @cached_property
    def _band_power(self) -> dict[str, Array]:
        bands = self.method.bands
        firsts = np.cumsum([len(self.method.frequencies), *map(len, bands.values())])
        return {
            name: self._smoothed(self._power[first:stop].sum(axis=0))
            for name, first, stop in zip(bands, firsts, firsts[1:], strict=False)
        }

    @cached_property
    def sigma(self) -> Array:
        """The dB at the strongest frequency of the band."""
        return decibels(self._sigma_spectrum[1:-1].max(axis=0))

    def level(self, band: str) -> Array:
        """Return the dB at one frequency of `method.bands`, on average."""
        return decibels(self._band_power[band] / len(self.method.bands[band]))

    @cached_property
    def scores(self) -> Array:
        """In dB, with the background not yet taken away."""
        method, power = self.method, self._band_power
        return np.asarray(
            self.sigma
            - method.neighbour_weight * decibels(power["theta"] + power["alpha"] + power["beta"])
            - method.delta_weight * decibels(power["delta"])
            - method.arousal_weight * decibels(self._smoothed(power["beta"], _AROUSAL_SECONDS))
        )

    def peaks(self) -> tuple[Array, Array, Array]:
        """Return the frame, the index in `method.frequencies` and the score of each burst of sigma.

        One that is stronger just outside the band, as the flank of alpha is, is left out.
        """
        frames = signal.find_peaks(self.sigma)[0]
        strongest = self._sigma_spectrum[:, frames].argmax(axis=0)
        in_band = (strongest > 0) & (strongest < len(self.method.frequencies) - 1)
        frames, strongest = frames[in_band], strongest[in_band]
        lacking = (_MIN_DB_OVER_BETA - self.sigma + self.level("beta")).clip(0)
        scores = self.scores - self.method.muscle_weight * lacking
        # The score is read at the top of a parabola, so that the grid of frames does not matter.
        rise, fall = (self.sigma[frames] - self.sigma[frames + side] for side in (-1, 1))
        tops = frames + (rise - fall) / np.maximum(2 * (rise + fall), 1e-12)
        return frames, strongest, np.interp(tops, np.arange(len(scores)), scores)

    def _smoothed(self, power: Array, seconds: float = _SMOOTHING_SECONDS) -> Array:
        sd = seconds / self.method.frame_seconds
        return np.asarray(ndimage.gaussian_filter1d(power, sd, truncate=3))


def decibels(power: Array) -> Array:
    return np.asarray(10 * np.log10(power + np.finfo(float).tiny))
