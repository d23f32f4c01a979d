"""Removing the heart's electrical field, whose topography is estimated in each window anew.

It differs too much between people to be learnt from others. Its time course is the ECG. With no
ECG, it is the mean beat of the window's most peaked source, if the peaks come like a pulse.
"""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
from annotated_types import Ge
from scipy import fft, signal

from features.arrays import Array
from features.artefacts.bands import frequencies, low_pass, whitener
from features.statistics import robust_sd
from features.stored import Key, WindowFormat, part

MIN_SECONDS = 3.0
"""A shorter window has too few beats to show that they are regular."""
_QRS_HZ = (12.0, 40.0)
_INTERVAL_SECONDS = (0.35, 1.5)
_MAX_IRREGULARITY = 0.2
_BEAT_SECONDS = (-0.1, 0.4)
_MIN_PEAK_SDS = 3.0
_LIVE_SD = 1.0
"""In µV. An ECG that varies less is taken to be off."""
_STARTS = 6
_SHRINKAGE = 0.05
_ITERATIONS = 5


@part("heart_removal")
@dataclass(frozen=True, eq=False)
class HeartRemover:
    sfreq: Annotated[float, Key("sfreq")]
    leads: Annotated[list[Annotated[int, Ge(0)]], Key("leads")]
    """The rows of the auxiliary channels that hold an ECG."""
    searches: Annotated[bool, Key("searches")]
    """Whether beats are sought in the channels themselves, in a window with no live ECG."""

    artefact: ClassVar[str] = "heart"
    costly: ClassVar[bool] = True

    @property
    def description(self) -> str:
        return "removing the heart"

    @property
    def method(self) -> str:
        if self.leads:
            return "the ECG and its slope were regressed out of each window"
        return "the mean beat was regressed out of each window in which the EEG showed a pulse"

    @property
    def needs_auxiliary(self) -> bool:
        return not self.searches

    def __call__(self, windows: Array, auxiliary: Array | None) -> Array:
        windows = np.array(windows, dtype=np.float32)
        count = windows.shape[-1]
        low, high = (low_pass(hz, self.sfreq, count) for hz in _QRS_HZ)
        gains = (high * (1 - low))[frequencies(self.sfreq, count) < 1.5 * _QRS_HZ[1]]
        spectra = fft.dct(windows)[..., : len(gains)] * gains
        leads = np.zeros((len(windows), max(len(self.leads), 1), count), dtype=np.float32)
        if self.leads and auxiliary is not None:
            leads[:] = auxiliary[:, self.leads]
        if self.searches and len(dead := np.flatnonzero(leads.std(axis=-1).max(axis=1) < _LIVE_SD)):
            leads[dead] = 0
            leads[dead, 0] = _beats(windows[dead], spectra[dead], self.sfreq)
        # The heart's axis turns during a beat, so each channel sees it a little earlier or later.
        leads -= leads.mean(axis=-1, keepdims=True)
        smooth = fft.idct(fft.dct(leads) * high)
        courses = np.concatenate([leads, np.gradient(smooth, axis=-1)], axis=1)
        # The QRS complex stands out best from the brain's rhythms, so it alone sets the weights.
        qrs = fft.dct(courses)[..., : len(gains)] * gains
        weights = np.linalg.pinv((qrs @ qrs.mT).astype(float), 1e-6, True) @ (qrs @ spectra.mT)
        return windows - weights.mT.astype(np.float32) @ courses

    def fits(self, windows: WindowFormat) -> bool:
        return self.sfreq == windows.sfreq


def _beats(windows: Array, spectra: Array, sfreq: float) -> Array:
    """Return (windows, samples): the mean beat at each beat's time, or zeros with no pulse."""
    whitening = whitener(spectra @ spectra.mT, 1e-3)
    sharp = fft.idct(whitening @ spectra, n=windows.shape[-1])
    sharp /= np.sqrt(np.square(sharp).mean(axis=(1, 2), keepdims=True)) + 1e-30
    # Each part of the window offers its largest sample as a start for FastICA (Hyvärinen 1999).
    sizes = np.square(sharp).sum(axis=1)
    pieces = np.array_split(np.arange(sizes.shape[1]), min(_STARTS, sizes.shape[1]))
    starts = np.column_stack([piece[sizes[:, piece].argmax(axis=1)] for piece in pieces])
    axes = np.take_along_axis(sharp, starts[:, np.newaxis], axis=2).mT
    for _ in range(_ITERATIONS):
        axes /= np.linalg.norm(axes, axis=2, keepdims=True) + 1e-30
        sources = axes @ sharp
        axes = np.square(np.clip(sources, 0, 4)) @ sharp.mT
    beats = np.zeros((len(windows), windows.shape[-1]), dtype=np.float32)
    for number, candidates in enumerate(sources):
        _, peaks, source = max((_pulse(each, sfreq) for each in candidates), key=lambda p: p[0])
        if len(peaks):
            beats[number] = _mean_beats(windows[number], source, peaks, sfreq)
    return beats


def _pulse(source: Array, sfreq: float) -> tuple[float, Array, Array]:
    """Return the height of a source's peaks and their samples, if they could be a pulse."""
    shortest, longest = np.multiply(_INTERVAL_SECONDS, sfreq)
    source = source / (robust_sd(source) + 1e-30)
    peaks = signal.find_peaks(source, _MIN_PEAK_SDS, distance=shortest)[0]
    if len(peaks) >= 3:
        peaks = peaks[source[peaks] > 0.6 * np.sort(source[peaks])[-3]]
        intervals, height = np.diff(peaks), float(np.median(source[peaks]))
        usual = np.median(intervals)
        regular = np.mean(np.abs(intervals / usual - 1) <= _MAX_IRREGULARITY) > 0.9
        throughout = max(peaks[0], len(source) - peaks[-1]) < (1 + _MAX_IRREGULARITY) * usual
        if regular and throughout and usual <= longest and height > 1.5 * _MIN_PEAK_SDS:
            return height, peaks, source
    return 0.0, peaks[:0], source


def _mean_beats(window: Array, source: Array, peaks: Array, sfreq: float) -> Array:
    """Average a beamformer's output, which also has the T wave, and lay that at each beat."""
    window = window - window.mean(axis=1, keepdims=True)
    count = window.shape[1]
    sharp = fft.idct(fft.dct(window) * (1 - low_pass(_QRS_HZ[0], sfreq, count)))
    whitening = whitener(window @ window.T, _SHRINKAGE)
    course = (whitening @ sharp @ source) @ whitening @ window
    first, last = np.multiply(_BEAT_SECONDS, sfreq).astype(int)
    lags = np.arange(first, min(last, np.diff(peaks).min() + first))
    places = peaks[:, np.newaxis] + lags
    inside = (places >= 0) & (places < count)
    mean = (course[places.clip(0, count - 1)] * inside).sum(axis=0) / inside.sum(axis=0)
    beat = (mean - np.median(mean)) * signal.windows.tukey(len(lags), 0.2)
    return np.bincount(places[inside], np.broadcast_to(beat, places.shape)[inside], count)
