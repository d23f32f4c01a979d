"""The envelope and phase of a rhythm as its samples arrive, at a delay of one's choosing.

The methods are those of Smetanin et al. (2020), as in section 5.1 of Ossadtchi's dissertation.
"""

from copy import copy
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import signal

from features.arrays import Array
from features.errors import InputError, check_choice, is_paper
from features.inputs import Band, checked_band, unmasked
from features.rhythm import design
from features.rhythm.design import FilterSpec
from features.rhythm.estimators import (
    Adaptive,
    Filter,
    Forecaster,
    Rectifier,
    RhythmEstimator,
    best_rectifier,
)

METHODS = ("cfir", "wcfir", "tcfir", "rect", "hilb", "ffiltar")
_MAX_TAPS = 2**16


class RhythmTracker:
    """Follow a rhythm's envelope and phase as samples arrive, at a delay of your choosing.

    It estimates the band's analytic signal as it was `delay` seconds ago, from the past alone. The
    modulus is the envelope, in the signal's unit. The angle is the phase: 0 at a peak, and rising.

    | `method` | What it is | What `fit` does |
    | --- | --- | --- |
    | `cfir` | The causal complex filter nearest to the ideal one | Removes the phase bias |
    | `wcfir` | The nearest for a person's own spectrum | Measures that spectrum, and is required |
    | `tcfir` | A least-squares filter that goes on adapting | Gives the filter a start |
    | `rect` | A band-pass, a rectifier and a smoother | Divides the delay between the filters |
    | `hilb` | The Hilbert transform of a band-passed window | Removes the phase bias |
    | `ffiltar` | The same, with the window continued by an autoregressive model | Nothing |

    For 8 to 12 Hz, `tcfir` adapts to the last two minutes. `rect` gives no phase, and neither it
    nor `hilb` can forecast. The methods are those of section 5.1 of
    [Ossadtchi's dissertation](papers.md), with these departures:

    1. `wcfir` weights its squared error by the power spectrum, and not by the amplitude spectrum.
       That minimises the error of the output itself.
    2. Every filter rejects offsets and ramps, since amplifiers pass both.
    3. `cfir` and `hilb` are scaled to a gain of 1 in mid-band, and `fit` turns their phase. A short
       delay cuts off up to half of the response, and biases the phase off the band's centre.
    4. `tcfir` solves its recursive least squares twice in each `memory`, for 96 cosines near the
       band. Updating every tap at every sample would cost far more.
    5. `ffiltar` fits its model to a window thinned to eight samples a cycle, so that a short model
       serves at any rate. It takes any delay.
    6. A filter's length follows from the band, and is not searched for each person, so that a short
       baseline is enough.

    Parameters
    ----------
    sfreq
        The sampling rate in Hz.
    band : pair of float
        The rhythm's lowest and highest frequency in Hz.
    delay
        In seconds. A longer delay is more accurate, and a negative one forecasts.
    method
        One of those above. `wcfir` is the most accurate.
    preset
        `paper` gives `cfir`, `wcfir`, `hilb` or `rect` without the first three departures, and
        without rejecting mains hum. Envelopes then correlate about as well, but are too small at a
        short delay, and the phase is more biased. The dissertation only outlines the other two.

    References
    ----------
    Smetanin N, Belinskaya A, Lebedev M, Ossadtchi A (2020). Digital filters for low-latency
    quantification of brain rhythms in real time. Journal of Neural Engineering 17:046022.

    Examples
    --------
    A rhythm of 20 µV at 10 Hz, which arrives in chunks of 0.1 s:

    >>> import numpy as np
    >>> from features import RhythmTracker
    >>> x = 20 * np.cos(2 * np.pi * 10 * np.arange(1000) / 250)
    >>> tracker = RhythmTracker(250, band=(8, 12), delay=0.1)
    >>> analytic = np.concatenate([tracker.process(chunk) for chunk in np.split(x, 40)])
    >>> round(abs(analytic[500:]).mean())
    20
    """

    def __init__(
        self,
        sfreq: float,
        band: Band = (8, 12),
        delay: float = 0.1,
        method: str = "cfir",
        preset: str = "default",
    ) -> None:
        check_choice("method", method, METHODS)
        self._spec = replace(_checked_spec(sfreq, band, delay), paper=is_paper(preset))
        if self._spec.paper and method in ("tcfir", "ffiltar"):
            raise InputError(
                f"The dissertation only outlines {method}, so it has no preset 'paper'. Leave the "
                "preset out, or use cfir, wcfir, rect or hilb."
            )
        if delay < 0 and method in ("rect", "hilb"):
            raise InputError(f"{method} cannot forecast. Give a delay of 0 or more, or use wcfir.")
        self.sfreq, self.delay, self.method = self._spec.sfreq, self._spec.delay, method
        self.band = (self._spec.low, self._spec.high)
        self._fitted = [] if method == "wcfir" else [self._untrained()]
        self.reset()

    def __repr__(self) -> str:
        settings = f"{self.sfreq:g}, {self.band}, {self.delay:g}, {self.method!r}"
        preset = ", 'paper'" if self._spec.paper else ""
        return f"RhythmTracker({settings}{preset})"

    @property
    def memory(self) -> float:
        """The seconds of signal that an estimate rests on, and so the time that it takes to settle.

        Returns
        -------
        float
            6 / bandwidth or two of the slowest cycles, whichever is longer, plus the delay.
        """
        return self._memory / self.sfreq

    @property
    def _memory(self) -> int:
        return self._fitted[0].span if self.method == "rect" else self._spec.length

    def fit(self, x: Any) -> "RhythmTracker":
        """Learn from a recording, each channel by itself, and forget the past.

        NaN is skipped, the weight of loud stretches is limited, and too little signal is refused.

        Parameters
        ----------
        x : array of shape (channels, samples) or (samples,)
            A baseline: 30 s or more for 8 to 12 Hz, and longer for a narrower band. A fit to a
            single channel serves any number of them.

        Returns
        -------
        RhythmTracker
            This tracker.
        """
        rows = _rows(x, "x")
        if not len(rows):
            raise InputError("x has no channel. Give (channels, samples).")
        if len(rows) > rows.shape[1] > 0:
            raise InputError(
                f"x has the shape {rows.shape}, not (channels, samples). Transpose it."
            )
        estimators = [self._trained(np.where(np.isfinite(row), row, np.nan)) for row in rows]
        if lacking := [number for number, estimator in enumerate(estimators) if estimator is None]:
            where = "x" if len(rows) == 1 else f"Row {lacking[0]} of x"
            problem = f"{where} has too little unbroken signal to fit {self.method} to"
            advice = f"Give {20 * self._spec.ringing:.3g} s or more"
            raise InputError(f"{problem}. {advice}.")
        self._fitted = [estimator for estimator in estimators if estimator]
        return self.reset()

    def unfitted_phase_bias(self, freqs: Array) -> Array:
        """Return the radians by which the phase of a rhythm at these Hz is too high with no fit.

        It is 0 for the methods that adapt as they run.
        """
        if self.method not in ("cfir", "hilb"):
            return np.zeros(len(freqs))
        response = signal.freqz(self._taps(), worN=freqs, fs=self.sfreq)[1]
        return np.asarray(np.angle(response * np.exp(2j * np.pi * freqs * self.delay)))

    def reset(self) -> "RhythmTracker":
        """Forget the past, and all that `tcfir` learnt from it, but keep the fit.

        Returns
        -------
        RhythmTracker
            This tracker.
        """
        self._running: list[RhythmEstimator] = []
        self._past: Array = np.empty((0, 0))
        self._valid_run: Array = np.empty(0, np.int64)  # each channel's samples since a missing one
        self._seen = 0
        return self

    def process(self, chunk: Any) -> Array:
        """Return a complex estimate for each new sample. The sizes of the chunks change nothing.

        Parameters
        ----------
        chunk : array of shape (channels, samples) or (samples,)
            The samples that follow those of the last call.

        Returns
        -------
        complex array, in the shape of the chunk
            A sample that is not finite makes its channel's estimates NaN for `memory` seconds.
        """
        if not self._fitted:
            raise InputError("wcfir needs the signal's spectrum. Call fit(x) first, or use cfir.")
        rows = _rows(chunk, "The chunk")
        if not rows.size:
            return np.empty(np.shape(chunk), complex)
        if not self._running:
            self._begin(rows)
        if len(rows) != len(self._running):
            raise InputError(
                f"The chunk has {len(rows)} channels, but those before it had "
                f"{len(self._running)}. Give (channels, samples), or call reset() to start anew."
            )
        count = rows.shape[1]
        known = np.isfinite(rows)
        valid = self._valid_run[:, None] + np.arange(1, count + 1)
        if not known.all():
            valid -= np.maximum.accumulate(np.where(known, 0, valid), axis=1)
            rows = np.where(known, rows, 0)
        x = np.concatenate([self._past, rows], axis=1)
        estimates = np.empty(rows.shape, complex)
        for number, estimator in enumerate(self._running):
            estimates[number] = estimator(x[number], valid[number])
        self._past, self._valid_run = x[:, count:].copy(), valid[:, -1].copy()
        self._seen += count
        if valid.min() < self._memory:
            seen = np.arange(self._seen - count, self._seen) + 1
            estimates[valid < np.minimum(seen, self._memory)] = complex(np.nan, np.nan)
        return estimates.reshape(np.shape(chunk))

    def _begin(self, rows: Array) -> None:
        if len(self._fitted) not in (1, len(rows)):
            raise InputError(
                f"The chunk has {len(rows)} channels, but the tracker was fitted to "
                f"{len(self._fitted)}. Give (channels, samples)."
            )
        self._running = [
            copy(estimator) for estimator in self._fitted * (len(rows) // len(self._fitted))
        ]
        # The time before the first sample is taken to have been level with it, so that an offset
        # is no step.
        level = np.where(np.isfinite(rows[:, :1]), rows[:, :1], 0)
        self._past = np.repeat(level, self._running[0].span - 1, axis=1)
        self._valid_run = np.zeros(len(rows), np.int64)

    def _untrained(self) -> RhythmEstimator:
        if self.method in ("cfir", "hilb"):
            return Filter(self._taps())
        classes: dict[str, Any] = {"tcfir": Adaptive, "rect": Rectifier, "ffiltar": Forecaster}
        return classes[self.method](self._spec)

    def _taps(self) -> Array:
        plain = design.hilb if self.method == "hilb" else design.cfir
        taps = plain(self._spec)
        return taps if self._spec.paper else design.normalise_gain(self._spec, taps)

    def _trained(self, x: Array) -> RhythmEstimator | None:
        spec = self._spec
        if self.method == "ffiltar":  # It fits itself to each window.
            return self._fitted[0]
        if self.method == "rect":
            return best_rectifier(spec, x) if np.isfinite(x).sum() > 4 * spec.length else None
        if self.method == "tcfir":
            adaptive = Adaptive(spec)
            return adaptive if adaptive.fit(x) else None
        if (spectrum := design.power_spectrum(spec, x)) is None:
            return None
        if self.method == "wcfir":
            return Filter(design.wcfir(spec, spectrum))
        if spec.paper:
            return Filter(self._taps())
        return Filter(design.remove_phase_bias(spec, self._taps(), spectrum))


def _checked_spec(sfreq: float, band: Band, delay: float) -> FilterSpec:
    if not (isinstance(sfreq, Real) and 0 < sfreq < np.inf):
        raise InputError(f"sfreq must be a rate in Hz above 0, not {sfreq!r}.")
    if not (isinstance(delay, Real) and np.isfinite(delay)):
        raise InputError(f"delay must be a number of seconds, not {delay!r}.")
    spec = FilterSpec(float(sfreq), *checked_band(band), float(delay))
    if spec.high >= sfreq / 2:
        raise InputError(
            f"The band reaches {spec.high:g} Hz, but a rate of {sfreq:g} Hz holds only what is "
            f"below {sfreq / 2:g} Hz. Choose a lower band."
        )
    earliest = -spec.ringing
    latest = max(5 * spec.ringing, 2.0)
    if not earliest <= delay <= latest:
        raise InputError(
            f"For this band the delay must be from {earliest:.3g} to {latest:.3g} s, not "
            f"{delay:g}. Give it in seconds: 0.1 is 100 ms."
        )
    if spec.length > _MAX_TAPS:
        raise InputError(
            f"{spec.low:g} to {spec.high:g} Hz at a rate of {sfreq:g} Hz would take a filter of "
            f"{spec.length} samples. Resample the signal to a lower rate, or widen the band."
        )
    return spec


def _rows(x: Any, name: str) -> Array:
    rows = unmasked(x)
    if rows.ndim != 2 or rows.dtype.kind not in "iuf":
        raise InputError(
            f"{name} holds {rows.dtype} of shape {np.shape(x)}. "
            "Give real numbers, in one dimension or as (channels, samples)."
        )
    return rows.astype(float, copy=False)
