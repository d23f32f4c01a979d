"""What is usual in one channel's sleep, against which its spindles are scored."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from features.arrays import Array
from features.sleep.spindle_scores import THRESHOLD, PowerFrames, SpindleMethod

CLEARANCE_SECONDS = 0.3
"""How far a spindle, and the background, must be from a fault and from the ends of the signal."""
MIN_SECONDS = 3.0
"""With less signal than this, a channel has no background."""

_BIN_DB = 0.2
_EDGES = np.arange(-1750, 1001) * _BIN_DB
"""Wide enough for signal in any unit."""
_CENTRES = _EDGES[:-1] + _BIN_DB / 2

_NOISE_SIGMA_PEAK_DB = 2.5
"""How far the strongest frequency of the band stands above its flanks in noise, by chance."""
_MAX_SIGMA_PEAK_DB = 3.0
_ALPHA_HZ = (11.0, 12.5)
"""Over this range, a burst becomes ever less likely to be alpha."""
_FREQUENCY_SD_HZ = 0.6
_PRIOR_DB = 2.0
"""The weight that each frequency has before any spindle is seen: that of one faint spindle."""


class SpindleBackground(NamedTuple):
    """All in dB."""

    baselines: Array
    """What is taken from the score of a burst, at each of the method's `frequencies`."""
    sigma: float
    """The median power at the strongest frequency of the band."""


class BackgroundTally:
    """Histograms of one channel, which add up over parts and do not grow with the night."""

    def __init__(self, method: SpindleMethod) -> None:
        self._method = method
        self._scores, self._sigma, self._sigma_peak = np.zeros((3, len(_CENTRES)), np.int32)
        self._bursts = np.zeros((len(method.frequencies), len(_CENTRES)), np.int32)

    def add(self, frames: PowerFrames, wanted: Array) -> None:
        """Count the frames that are `wanted` and clear of faults."""
        wanted = wanted & frames.is_clear(CLEARANCE_SECONDS)
        if not wanted.any():
            return
        flanks = (frames.level("alpha") + frames.level("beta")) / 2
        for counts, values in (
            (self._scores, frames.scores),
            (self._sigma, frames.sigma),
            (self._sigma_peak, frames.sigma - flanks),
        ):
            counts += np.bincount(_bins(values[wanted]), minlength=len(counts))
        peaks, strongest, scores = frames.peaks()
        np.add.at(self._bursts, (strongest[wanted[peaks]], _bins(scores[wanted[peaks]])), 1)

    def background(self) -> SpindleBackground | None:
        """Return None if there was too little signal. It does not depend on the threshold."""
        method = self._method
        if self._scores.sum() * method.frame_seconds < MIN_SECONDS:
            return None
        # Spindles raise the median of sigma, and noise does not. The baseline is lower where they
        # have, so that they do not hide each other, and higher where all may be noise.
        sigma_peak = _median(self._sigma_peak) - _NOISE_SIGMA_PEAK_DB
        baseline = _median(self._scores)
        baseline -= method.sigma_peak_weight * np.clip(sigma_peak, 0, _MAX_SIGMA_PEAK_DB)

        excess = (_CENTRES - baseline - THRESHOLD).clip(0)
        rarity = 1 - self._frequency_shares(self._bursts @ excess)
        baselines = baseline + method.frequency_weight * rarity
        if method.band[1] > _ALPHA_HZ[1]:  # A lower band asks for slow spindles alone.
            baselines += method.alpha_weight * (_ALPHA_HZ[1] - method.frequencies.clip(*_ALPHA_HZ))
        return SpindleBackground(baselines, _median(self._sigma))

    def _frequency_shares(self, weights: Array) -> Array:
        """Return how usual spindles are at each frequency, from 0 to 1 at the most usual.

        Slow and fast spindles may each have a peak. The middle of the band is favoured, so that
        intrusions of fast alpha are not taken for the person's spindles.
        """
        frequencies, (low, high) = self._method.frequencies, self._method.band
        sd = _FREQUENCY_SD_HZ / (frequencies[2] - frequencies[1])
        usual = ndimage.gaussian_filter1d(weights, sd, mode="constant") + _PRIOR_DB
        usual *= np.exp(-0.5 * ((frequencies - (low + high) / 2) / (0.4 * (high - low))) ** 2)
        return np.asarray(usual / usual.max())


def _bins(decibels: Array) -> Array:
    return np.asarray(((decibels - _EDGES[0]) / _BIN_DB).clip(0, len(_CENTRES) - 1).astype(int))


def _median(counts: Array) -> float:
    totals = np.cumsum(counts)
    index = np.searchsorted(totals, totals[-1] / 2)
    return float(_EDGES[index + 1] - _BIN_DB * (totals[index] - totals[-1] / 2) / counts[index])
