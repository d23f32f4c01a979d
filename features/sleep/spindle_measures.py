"""Each spindle's frequency, amplitude and phase on the slow oscillation, and their summary.

Phases are in degrees from 0 to 360, as those of ripples are. 0 is the slow wave's positive peak,
which on the scalp is the up state, and 180 its trough.

Format: Table of spindles
-------------------------
`detect spindles` and `features.detect_spindles` give a row for each spindle, with its `channel`
and, given a hypnogram, its `stage`.

- `onset`, `duration`: From 0.5 (`--min-duration`) to 3 s. It ends at about a third of its
  amplitude, or at the background.
- `frequency`: Its mean, in Hz, within `--band`: by default 11 to 16.
- `amplitude`, `peak_time`: Its greatest µV from trough to peak, filtered round its own frequency,
  and when it peaks.
- `score`: dB over the channel's background. `--threshold` is the least, by default 7. Raise it for
  the clearest alone.
- `slow_amplitude`: The µV from trough to peak of 0.3 to 1.5 Hz, at `peak_time`. `n/a` within 1.5 s
  of a fault or an end.
- `slow_phase`: Degrees from 0 to 360. **0 is the slow wave's positive peak**, the up state on the
  scalp, and 180 its trough. A reversed pair adds 180. It means little where `slow_amplitude` is
  small.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import fft, ndimage

from features.arrays import Array
from features.sleep.spindle_scores import PowerFrames

MEASURED = (
    "onset",
    "duration",
    "frequency",
    "amplitude",
    "score",
    "peak_time",
    "slow_phase",
    "slow_amplitude",
)
"""The columns of an array of spindles."""
SLOW_BAND = (0.3, 1.5)
SLOW_REACH_SECONDS = 4.0
MIN_SLOW_AMPLITUDE = 40.0
"""In µV from trough to peak. The 75 µV of stage N3 would leave few spindles of N2 coupled."""

_SLOW_CLEARANCE_SECONDS = 1.5
_FLAT_HZ, _STOP_HZ = 1.5, 3.5
"""A spindle is filtered round its own frequency, with a gain of 1 and of 0 at these distances."""
_TAPER_SECONDS = 1.0
_PEAK_SMOOTHING_SECONDS = 0.1


def measure(frames: PowerFrames, spans: Array, centre_frequencies: Array, scores: Array) -> Array:
    """Return (spindles, `MEASURED`) for the (spindles, 2) start and end times in `spans`."""
    method, start = frames.method, frames.times[0]
    rate = method.rate
    reach = round((method.max_duration / 2 + _TAPER_SECONDS) * rate)
    middles = np.round((spans.mean(axis=1) - start) * rate).astype(int)
    times = start + (middles[:, np.newaxis] + np.arange(-reach, reach + 1)) / rate
    inside = (spans[:, :1] <= times) & (times <= spans[:, 1:])
    analytic = _analytic(_snippets(frames.trace, middles, reach), centre_frequencies, rate)

    turns = (analytic[:, 1:] * analytic[:, :-1].conj() * inside[:, 1:]).sum(axis=1)
    envelope = np.abs(analytic)
    smoothed = ndimage.gaussian_filter1d(envelope, _PEAK_SMOOTHING_SECONDS * rate)
    peaks = middles - reach + (smoothed * inside).argmax(axis=1)

    slow = _slow_wave(frames.trace, peaks, rate)
    nearest = np.minimum(peaks // method.hop, len(frames.times) - 1)
    slow[~frames.is_clear(_SLOW_CLEARANCE_SECONDS)[nearest]] = np.nan
    return np.column_stack(
        [
            spans[:, 0],
            spans[:, 1] - spans[:, 0],
            np.angle(turns) * rate / (2 * np.pi),
            2 * (envelope * inside).max(axis=1),
            scores,
            start + peaks / rate,
            np.degrees(np.angle(slow)) % 360,
            2 * np.abs(slow),
        ]
    )


def measures_of(spindles: Array) -> dict[str, Array]:
    return dict(zip(MEASURED, spindles.T, strict=True))


def _snippets(trace: Array, middles: Array, reach: int) -> Array:
    return trace.take(middles[:, np.newaxis] + np.arange(-reach, reach + 1), mode="clip")


def _analytic(snippets: Array, frequencies: Array, rate: float) -> Array:
    """Return the analytic signal of each snippet, near its own frequency."""
    samples = snippets.shape[1]
    from_end = np.minimum(np.arange(samples), np.arange(samples)[::-1]) / rate
    taper = np.sin(np.pi / 2 * np.minimum(2 * from_end / _TAPER_SECONDS, 1)) ** 2
    size = fft.next_fast_len(samples)
    spectra = fft.fft((snippets - snippets.mean(axis=1, keepdims=True)) * taper, size)
    distances = np.abs(fft.fftfreq(size, 1 / rate) - frequencies[:, np.newaxis])
    gains = 1 + np.cos(np.pi * ((distances - _FLAT_HZ) / (_STOP_HZ - _FLAT_HZ)).clip(0, 1))
    return np.asarray(fft.ifft(spectra * gains)[:, :samples])


def _slow_wave(trace: Array, samples: Array, rate: float) -> Array:
    """Return the analytic signal of the `SLOW_BAND` at some samples. Its filter has no delay."""
    reach = round(SLOW_REACH_SECONDS * rate)
    times = np.arange(-reach, reach + 1) / rate
    low, high = SLOW_BAND
    taper = np.hanning(len(times))
    lowpass = taper * np.sinc((high - low) * times)
    taps = 2 * lowpass / lowpass.sum() * np.exp(-1j * np.pi * (low + high) * times)
    taps -= taps.sum() * taper / taper.sum()
    return np.asarray(_snippets(trace, samples, reach) @ taps)


def coupled_phases(spindles: pd.DataFrame, min_slow_amplitude: float) -> pd.Series:
    """Return each spindle's `slow_phase`, or NaN if its wave is no slow oscillation."""
    return (
        spindles["slow_phase"].astype(float).where(spindles["slow_amplitude"] >= min_slow_amplitude)
    )


def spindle_summary(
    spindles: pd.DataFrame,
    by: str | Sequence[str] = "channel",
    min_slow_amplitude: float = MIN_SLOW_AMPLITUDE,
) -> pd.DataFrame:
    """Return the density of spindles, their mean measures, and their coupling to slow waves.

    Parameters
    ----------
    spindles
        The table of `detect_spindles`.
    by
        The columns to group by, such as `["channel", "stage"]`.
    min_slow_amplitude
        The µV from trough to peak from which a wave is a slow oscillation.

    Returns
    -------
    pandas.DataFrame
        A row for each group that has spindles: the number of `spindles`, their mean `frequency`,
        `amplitude` and `duration`, and how many are `coupled`, that is, on a slow oscillation. Of
        those, it has the mean `slow_phase` in degrees, the length of their mean vector (`coupling`,
        from 0 to 1), and the pairwise phase `consistency`, which is 0 by chance however few they
        are. By channel, it also has their `density` in a minute.

    References
    ----------
    Vinck M, van Wingerden M, Womelsdorf T, Fries P, Pennartz CMA (2010). The pairwise phase
    consistency: a bias-free measure of rhythmic neuronal synchronization. NeuroImage 51:112-122.

    Examples
    --------
    >>> import numpy as np
    >>> from features import detect_spindles, spindle_summary
    >>> times = np.arange(6000) / 100
    >>> x = 5 * np.random.default_rng(0).standard_normal(6000)
    >>> x += 40 * np.cos(2 * np.pi * 0.8 * times)  # a slow wave, and a spindle every 10 s
    >>> x += 40 * np.sin(2 * np.pi * 13 * times) * np.exp(-(((times % 10 - 5) / 0.5) ** 2))
    >>> summary = spindle_summary(detect_spindles(x, 100))
    >>> summary[["density", "coupled", "coupling"]].round().to_numpy().tolist()
    [[6.0, 6.0, 1.0]]
    """
    keys = [by] if isinstance(by, str) else list(by)
    radians = np.radians(coupled_phases(spindles, min_slow_amplitude))
    groups = spindles.assign(cos=np.cos(radians), sin=np.sin(radians)).groupby(keys)
    summary = groups[["frequency", "amplitude", "duration"]].mean()
    summary.insert(0, "spindles", groups.size())
    if keys == ["channel"] and (seconds := spindles.attrs.get("searched")):
        summary.insert(1, "density", 60 * summary["spindles"] / summary.index.map(seconds))
    coupled, cos, sin = groups["cos"].count(), groups["cos"].mean(), groups["sin"].mean()
    length = np.hypot(cos, sin).where(coupled > 1)
    return summary.assign(
        coupled=coupled,
        slow_phase=np.degrees(np.arctan2(sin, cos)) % 360,
        coupling=length,
        consistency=(coupled * length**2 - 1) / (coupled - 1),
    ).reset_index()
