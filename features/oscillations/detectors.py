"""The two oscillation detectors as users call them: on an array, or on samples as they come."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from features import quality
from features.arrays import Array
from features.detection import searched, warn_of_faults
from features.errors import InputError
from features.inputs import Band, as_signals, check_at_least, unmasked
from features.oscillations import table
from features.oscillations.cyclic import CyclicMethod
from features.oscillations.peaks import PeakMethod, PeakStream


def detect_cyclic_oscillations(
    x: Any,
    sfreq: float,
    *,
    band: Band | None = None,
    channels: Sequence[Any] | None = None,
    preset: str = "default",
    threshold: float | None = None,
    agreement: float | None = None,
    regularity: float | None = None,
    min_cycles: float | None = None,
    excess: float | None = None,
) -> pd.DataFrame:
    """Return a row for each burst of rhythm that exceeds the 1/f noise and is no harmonic.

    This is the [cyclic method](methods.md#cyclic-oscillation-detector), CHO. It finds boxes in a
    time-frequency map, and keeps those at whose frequency the signal repeats.

    Parameters
    ----------
    x : array of shape (channels, samples) or (samples,)
        The signal, in any unit that all channels share. NaN marks what is missing.
    sfreq
        The sampling rate in Hz.
    band
        The lowest and highest frequency to report, in Hz. It needs 2.5 samples a cycle, and 3
        cycles in the signal. By default 1 to 40 Hz, narrowed with a warning to what those limits
        allow.
    channels
        Names for the `channel` column, which otherwise holds the row, from 0.
    preset
        `default`, or `paper` for the patent's three criteria alone, which take no `excess`.
    threshold
        A box encloses power this many SDs above the background's mean. By default 2.
    agreement
        By how many Hz the autocorrelation may differ from the box. By default 1. It scales with the
        frequency above 10 Hz and below 5 Hz.
    regularity
        By what fraction the spacing of the autocorrelation's peaks may vary. By default 0.3.
    min_cycles
        The fewest cycles of an event. By default 2, which is the least.
    excess
        A box's least power above the background, summed over its time. By default 8 at 10 Hz. Each
        octave above adds 1, and the one below takes 1 away.

    Returns
    -------
    pandas.DataFrame
        The [table of oscillations](formats.md#table-of-oscillations).

    References
    ----------
    Cho H, Adamek M, Willie JT, Brunner P (2024). eLife 12:RP91605.

    Washington University (2024). Systems and methods for detection of neurophysiological signal
    oscillations. Patent application US 2024/0074687.

    Examples
    --------
    >>> import numpy as np
    >>> from features import detect_cyclic_oscillations
    >>> times = np.arange(2000) / 200
    >>> x = np.random.default_rng(0).standard_normal(2000)
    >>> x += 5 * np.sin(2 * np.pi * 10 * times) * (abs(times - 5) < 1)  # 10 Hz from 4 to 6 s
    >>> events = detect_cyclic_oscillations(x, 200, band=(4, 30))
    >>> events[["onset", "duration", "frequency"]].round().to_numpy().tolist()
    [[4.0, 2.0, 10.0]]
    """
    signals, names = as_signals(x, sfreq, channels)
    seconds = signals.shape[1] / sfreq
    settings = {"threshold": threshold, "agreement": agreement, "regularity": regularity}
    method = CyclicMethod.for_signal(
        sfreq, seconds, band, preset, min_cycles=min_cycles, excess=excess, **settings
    )
    return method.table(signals, names)


def detect_peak_oscillations(
    x: Any,
    sfreq: float,
    *,
    band: Band | None = None,
    channels: Sequence[Any] | None = None,
    preset: str = "default",
    threshold: float | None = None,
    tolerance: float | None = None,
    regularity: float | None = None,
    min_cycles: float | None = None,
    excess: float | None = None,
) -> pd.DataFrame:
    """Return a row for each train of peaks that have about the same period.

    This is the [peak method](methods.md#peak-detector). It is quick, and finds [nested
    rhythms](methods.md#nested-rhythms), but noise gives tens of short events a minute.

    Parameters
    ----------
    x, sfreq
        As in `detect_cyclic_oscillations`.
    band
        The lowest and highest frequency to report, in Hz. It needs 4 samples a cycle, and 6 cycles
        in the signal. By default from 1 Hz to a seventh of the rate, but at least to 100 Hz and at
        most to 300 Hz, narrowed with a warning to what those limits allow.
    channels
        Names for the `channel` column, which otherwise holds the row, from 0.
    preset
        `default`, or `paper` for the published method alone, which takes no `regularity` or
        `excess`.
    threshold
        The least height of a peak, as a fraction of the noise floor. By default 0.05, or 0.1 with
        `paper`.
    tolerance
        By what fraction neighbouring peaks' periods may differ. By default 0.4, or 0.05 with
        `paper`.
    regularity
        By what fraction their spacing may differ from that so far. By default 0.25.
    min_cycles
        The fewest cycles of an event. By default 3, or 2 with `paper`.
    excess
        By how many usual heights an event's peaks must together exceed the usual at their scale. By
        default 6. Each peak after the sixth adds 0.75.

    Returns
    -------
    pandas.DataFrame
        The [table of oscillations](formats.md#table-of-oscillations).

    References
    ----------
    Ma L, Sands T, Khodagholy D, Gelinas J. Time domain-based oscillatory feature extraction for
    high spatiotemporal resolution neurophysiologic data.

    Examples
    --------
    >>> import numpy as np
    >>> from features import detect_peak_oscillations
    >>> times = np.arange(2000) / 200
    >>> x = np.random.default_rng(0).standard_normal(2000)
    >>> x += 5 * np.sin(2 * np.pi * 10 * times) * (abs(times - 5) < 1)  # 10 Hz from 4 to 6 s
    >>> longest = detect_peak_oscillations(x, 200, band=(4, 30)).nlargest(1, "duration")
    >>> longest[["onset", "duration", "frequency"]].round().to_numpy().tolist()
    [[4.0, 2.0, 10.0]]
    """
    signals, names = as_signals(x, sfreq, channels)
    seconds = signals.shape[1] / sfreq
    settings = {"threshold": threshold, "tolerance": tolerance, "regularity": regularity}
    method = PeakMethod.for_signal(
        sfreq, seconds, band, preset, min_cycles=min_cycles, excess=excess, **settings
    )
    return method.table(signals, names)


class PeakDetector:
    """The peak method on samples as they come. However they are cut, the events are the same.

    An event is returned within 0.25 s and about ten of its cycles of its end. With `preset="paper"`
    that is 0.25 s, two cycles, and one cycle of the band's lower edge. Channels run side by side on
    all cores, or on `OMP_NUM_THREADS` of them.

    Parameters
    ----------
    sfreq
        The sampling rate in Hz.
    band, channels
        As in `detect_peak_oscillations`.
    **settings
        Its `preset`, `threshold`, `tolerance`, `regularity`, `min_cycles` and `excess`.

    References
    ----------
    Ma L, Sands T, Khodagholy D, Gelinas J. Time domain-based oscillatory feature extraction for
    high spatiotemporal resolution neurophysiologic data.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from features import PeakDetector
    >>> times = np.arange(2000) / 200
    >>> x = np.random.default_rng(0).standard_normal(2000)
    >>> x += 5 * np.sin(2 * np.pi * 10 * times) * (abs(times - 5) < 1)  # 10 Hz from 4 to 6 s
    >>> detector = PeakDetector(200, band=(4, 30))
    >>> events = pd.concat([*map(detector.process, np.split(x, 20)), detector.flush()])
    >>> round(events.nlargest(1, "duration")["frequency"].item())
    10
    """

    def __init__(
        self,
        sfreq: float,
        *,
        band: Band | None = None,
        channels: Sequence[Any] | None = None,
        **settings: Any,
    ) -> None:
        check_at_least("sfreq", sfreq, 1)
        self._method = PeakMethod.for_signal(sfreq, np.inf, band, **settings)
        self._names = None if channels is None else list(channels)
        self._stream: PeakStream | None = None

    def process(self, chunk: Any) -> pd.DataFrame:
        """Take the next samples, and return the events that are now over.

        Parameters
        ----------
        chunk : array of shape (channels, samples) or (samples,)
            Any number of samples.

        Returns
        -------
        pandas.DataFrame
            A [table of oscillations](formats.md#table-of-oscillations), timed from the first sample
            that the detector took.
        """
        return self._advance(unmasked(chunk).astype(float), last=False)

    def flush(self) -> pd.DataFrame:
        """End the events that are still open, as at the end of a signal or before a gap.

        Returns
        -------
        pandas.DataFrame
            Those events.
        """
        if not self._names:
            return table.oscillation_table([], [0], np.zeros(1))
        return self._advance(np.empty((len(self._names), 0)), last=True)

    def _advance(self, chunk: Array, last: bool) -> pd.DataFrame:
        names = self._names = self._names or list(range(len(chunk)))
        if chunk.ndim != 2 or len(chunk) != len(names):
            raise InputError(
                f"A chunk must be ({len(names)} channels, samples), not {chunk.shape}."
            )
        stream = self._stream = self._stream or PeakStream(self._method, len(names))
        before = stream.tallies
        events = stream.advance(chunk, last=last)
        more = stream.tallies - before
        if ((before == 0) & (more > 0))[:, : quality.VALID].any():
            warn_of_faults(stream.tallies, self._method.sfreq, names)
        return table.oscillation_table(events, names, searched(more, self._method.sfreq))
