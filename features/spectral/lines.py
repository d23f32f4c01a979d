"""Narrow spectral lines, such as the response to a flicker: finding them, and their strength."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Gt, Interval, MaxLen, MinLen
from scipy import fft, ndimage, signal, stats

from features.arrays import Array, Windows, batches, in_batches
from features.covariance.geometry import inverse_root, shrunk
from features.mains import near_mains
from features.stored import Key, WindowFormat, part

MAX_CHANNELS = 12
MAX_LINES = 256
_MAX_WAVE_SAMPLES = 2**24
"""Of all the lines' sines together, each as long as a window."""
_LOWEST_HZ = 3.0
_MAINS_WIDTH_HZ = 1.5
_PADDING = 4
_FALSE_LINES = 0.01
"""The chance that any is found where there is none."""
_LINES_OF_A_CLASS = 3
_HARMONICS = 3
_TAPER = 0.1
_TINY = 1e-30


@part("line_strengths")
@dataclass(frozen=True, eq=False)
class LineStrengths:
    """How far each line stands out, through the spatial filter that shows it best in that window.

    That is the canonical correlation of the channels with a sine and a cosine (Lin et al. 2006),
    but against the noise beside the line alone. It needs no filter that fits the person.
    """

    sfreq: Annotated[float, Key("sfreq"), Gt(0)]
    frequencies: Annotated[list[float], Key("frequencies"), MinLen(1), MaxLen(MAX_LINES)]
    gains: Annotated[Array, Key("gains")]
    """(picked, channels): picks some channels, and brings them to one size."""
    reach: Annotated[float, Key("reach"), Interval(gt=0, le=100)] = 4.0
    """How many Hz on each side give the noise."""
    shrinkage: Annotated[float, Key("shrinkage"), Interval(ge=0, le=1)] = 0.01

    @property
    def description(self) -> str:
        named = ", ".join(f"{round(hz, 1):g}" for hz in self.frequencies[:8])
        return f"spectral lines at {named}{' and more' if len(self.frequencies) > 8 else ''} Hz"

    @property
    def axes(self) -> tuple[str, ...]:
        return ("line",)

    def __call__(self, windows: Windows) -> Array:
        """Return (windows, lines): the log ratio of each line's power to the noise's."""
        samples = windows.shape[-1]
        taper = signal.windows.tukey(samples, _TAPER)
        phases = np.outer(np.arange(samples), self.frequencies) * 2 * np.pi / self.sfreq
        waves, freqs = np.exp(-1j * phases), fft.rfftfreq(samples, 1 / self.sfreq)
        reach = max(self.reach, len(self.gains) * freqs[1])

        def of_batch(batch: Array) -> Array:
            picked = self.gains @ (batch - batch.mean(axis=-1, keepdims=True)) * taper
            spectra, amplitudes = fft.rfft(picked), picked @ waves
            strengths = []
            for line, hz in enumerate(self.frequencies):
                beside = spectra[..., np.abs(freqs - hz) <= reach]
                noise = shrunk((beside @ beside.conj().mT).real / beside.shape[-1], self.shrinkage)
                noise += _TINY * np.eye(len(self.gains))
                white = (inverse_root(noise) @ amplitudes[..., line, np.newaxis])[..., 0]
                # The larger eigenvalue of the 2 × 2 products of the sine's and the cosine's parts.
                power = np.square(np.abs(white)).sum(axis=1) + np.abs(np.square(white).sum(axis=1))
                strengths.append(np.log(power / 2 + _TINY))
            return np.column_stack(strengths).astype(np.float32)

        return in_batches(of_batch, windows)

    def axis_labels(self, samples: int) -> dict[str, list[str]]:
        return {"line": [f"line at {hz:.2f} Hz" for hz in self.frequencies]}

    def fits(self, windows: WindowFormat) -> bool:
        in_range = all(0 < hz < windows.sfreq / 2 for hz in self.frequencies)
        in_range &= len(self.frequencies) * windows.samples <= _MAX_WAVE_SAMPLES
        picked, channels = self.gains.shape
        return in_range and 0 < picked <= MAX_CHANNELS and channels == windows.channels


def find_lines(
    windows: Windows, labels: Array, trials: Array, sfreq: float, max_frequency: float
) -> tuple[list[float], Array]:
    """Return the frequencies at which one class has a narrow line that the others lack, with their
    harmonics, and how clearly each channel shows them. The mains is no such line.

    The windows of one trial are one observation.
    """
    samples = windows.shape[-1]
    freqs = fft.rfftfreq(_PADDING * samples, 1 / sfreq)
    freqs = freqs[freqs < max_frequency]
    _, first, codes, counts = np.unique(
        trials, return_index=True, return_inverse=True, return_counts=True
    )
    heights = np.zeros((len(first), windows.shape[1], len(freqs)), dtype=np.float32)
    for batch in batches(windows):
        for code, height in zip(codes[batch], _heights(windows[batch], len(freqs)), strict=True):
            heights[code] += height / counts[code]

    allowed = (freqs >= max(_LOWEST_HZ, 4 * sfreq / samples)) & ~near_mains(freqs, _MAINS_WIDTH_HZ)
    labels = labels[first]
    classes = [label for label, count in enumerate(np.bincount(labels)) if count >= 2]
    if len(classes) < 2 or not allowed.any():
        return [], np.zeros(windows.shape[1])
    # A weak line shows on many channels, and a focal one on a few.
    heights = np.concatenate([heights, heights.mean(axis=1, keepdims=True)], axis=1)
    tests = len(classes) * heights.shape[1] * allowed.sum() / 2
    threshold = stats.t.isf(_FALSE_LINES / tests, len(labels) - 2)
    lines, clarity = [], np.zeros(heights.shape[1])
    for label in classes:
        t = _t_values(heights[labels == label], heights[labels != label]) * allowed
        # Beside another class's line, its flanks make a dip in that class, and no line in this one.
        best = t.max(axis=0, where=heights[labels == label].mean(axis=0) > 0, initial=0)
        peaks, found = signal.find_peaks(best, threshold, distance=4 * _PADDING)
        for peak in peaks[np.argsort(-found["peak_heights"])[:_LINES_OF_A_CLASS]]:
            lines.append(peak)
            clarity += np.square(t[:, peak].clip(min=0))
    chosen: list[int] = []
    for peak in (order * peak for order in range(1, _HARMONICS + 1) for peak in lines):
        is_new = all(abs(peak - other) > 1 for other in chosen)
        if peak < len(freqs) and allowed[peak] and is_new:
            chosen.append(peak)
    return freqs[sorted(chosen[:MAX_LINES])].tolist(), clarity[:-1]


def _heights(batch: Array, count: int) -> Array:
    """Return the log ratio of the power at each of the first `count` frequencies of a padded
    spectrum to that one to three bins away. Noise gives about 0."""
    samples = batch.shape[-1]
    taper = signal.windows.tukey(samples, _TAPER).astype(np.float32)
    spectrum = fft.rfft((batch - batch.mean(axis=-1, keepdims=True)) * taper, _PADDING * samples)
    logs = np.log(np.square(np.abs(spectrum[..., :count])) + np.float32(_TINY))
    flanks = np.zeros(6 * _PADDING + 1)
    flanks[::_PADDING] = np.array([1, 1, 1, 0, 1, 1, 1]) / 6
    return logs - ndimage.correlate1d(logs, flanks, axis=-1, mode="reflect")


def _t_values(first: Array, second: Array) -> Array:
    squares = sum(len(values) * values.var(axis=0) for values in (first, second))
    variance = squares / (len(first) + len(second) - 2) * (1 / len(first) + 1 / len(second))
    return (first.mean(axis=0) - second.mean(axis=0)) / np.sqrt(variance + 1e-12)
