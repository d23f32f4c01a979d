"""The data whose sources are sought, in SI units: an evoked response, epochs or a recording."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import mne
import numpy as np

from cortiscope.io.mne_objects import quiet
from cortiscope.io.recording import Event
from cortiscope.io.wording import counted
from features.arrays import Array
from features.errors import InputError, warn

_MAX_VALUES = 2**28
_EXCERPTS = 8
_EXCERPT_SAMPLES = 1000

SENSOR_TYPES = ("mag", "grad", "eeg", "ecog", "seeg", "dbs")
MAGNETIC = ("mag", "grad")


@dataclass(frozen=True, eq=False)
class SensorData:
    name: str
    kind: str
    """`evoked`, `epochs` or `raw`."""
    info: Any
    """MNE's Info, of just the channels in use."""
    fetch: Callable[[int, int], Array]
    """From a range of samples to (trials, stored channels, samples)."""
    rows: Array
    """The stored channels that are in use."""
    samples: int
    origin: float = 0.0
    """The time of the first stored sample."""
    window: tuple[float | None, float | None] = (None, None)
    baseline: tuple[float, float] | None = None
    condition: str = ""
    averaged: int = 1
    """The number of trials in an evoked response."""
    events: Sequence[Event] = ()
    codes: Array | None = None
    """For epochs, each one's event code."""

    @property
    def sfreq(self) -> float:
        return float(self.info["sfreq"])

    @property
    def names(self) -> list[str]:
        return list(self.info["ch_names"])

    @property
    def times(self) -> Array:
        """The seconds of each sample of `data`."""
        return self.origin + np.arange(*self.span(*self.window)) / self.sfreq

    @property
    def spans_zero(self) -> bool:
        """Whether enough is stored before time 0 for a baseline, and something after it."""
        first = round(self.origin * self.sfreq)
        return first < -1 and first + self.samples > 1

    @cached_property
    def data(self) -> Array:
        """(trials, channels, samples) in the time window. Only epochs have several trials.

        The baseline's mean is taken off, or with no baseline that of a recording's window.
        """
        first, stop = self.span(*self.window)
        if (stop - first) * len(self.rows) > _MAX_VALUES:
            raise InputError(
                f"{self.name} is too long to take at once. Choose up to "
                f"{_MAX_VALUES / len(self.rows) / self.sfreq:.0f} s with --start and --stop."
            )
        data = self._read(first, stop)
        if self.kind == "raw":
            data = self._blanked(data, self._marked_bad(first, stop))
        if not np.isfinite(data).all():
            raise InputError(
                f"{self.name} has gaps or missing samples in this stretch. Choose another with "
                "--start and --stop, or leave the channels out with --exclude."
            )
        if self.baseline:
            return data - np.nanmean(self._baseline_samples(*self.baseline), -1, keepdims=True)
        return data - data.mean(axis=-1, keepdims=True) if self.kind == "raw" else data

    def noise(self) -> Array | None:
        """Return (channels, samples) of the baseline, with each trial's mean taken off."""
        return _concatenated(self._baseline_samples(*self.baseline)) if self.baseline else None

    def excerpts(self) -> Array:
        """Return (channels, samples) from all over the data, to judge their scale and rank."""
        if self.kind != "raw":
            return _concatenated(self._read(0, self.samples))[:, : 8 * _EXCERPTS * _EXCERPT_SAMPLES]
        first, stop = self.span(*self.window)
        step = max(_EXCERPT_SAMPLES, (stop - first) // _EXCERPTS)
        ranges = [
            (begin, min(begin + _EXCERPT_SAMPLES, stop)) for begin in range(first, stop, step)
        ]
        unmarked = [span for span in ranges if not self._marked_bad(*span).any()]
        return np.hstack([_concatenated(self._read(*span)) for span in unmarked or ranges])

    def span(self, start: float | None, stop: float | None) -> tuple[int, int]:
        """Return the first sample of a time window, and the one after its last."""
        last = self.origin + (self.samples - 1) / self.sfreq
        begin = self.origin if start is None else start
        end = last if stop is None else stop
        if self.kind == "raw" and end < 0:
            end += last
        if not (np.isfinite([begin, end]).all() and begin <= min(end, last) and end >= self.origin):
            raise InputError(
                f"{self.name} runs from {self.origin:.4g} to {last:.4g} s, and has nothing from "
                f"{begin:g} to {end:g} s. Give times in seconds, in order."
            )
        first, final = (
            round((time - self.origin) * self.sfreq) for time in (begin, min(end, last))
        )
        return max(first, 0), final + 1

    def picked(self, channels: Sequence[int]) -> Self:
        with quiet():
            info = mne.pick_info(self.info, list(channels))
        return replace(self, info=info, rows=self.rows[list(channels)])

    def around(self, onsets: Any, start: float, stop: float) -> tuple[Array, Array]:
        """Cut (trials, channels, samples) from a recording, and tell which onsets gave one.

        A trial that reaches past an end, or into a gap or a `BAD_` annotation, gives none.
        """
        before = round(start * self.sfreq)
        after = round(stop * self.sfreq) + 1
        bad = [event for event in self.events if event.marks_bad_signal]
        trials = []
        kept = np.zeros(len(onsets), bool)
        for index, onset in enumerate(onsets):
            at = round((onset - self.origin) * self.sfreq)
            marked = any(
                event.onset < onset + stop and onset + start < event.onset + event.duration
                for event in bad
            )
            if at + before >= 0 and at + after <= self.samples and not marked:
                trial = self._read(at + before, at + after)[0]
                if np.isfinite(trial).all():
                    trials.append(trial)
                    kept[index] = True
        return np.array(trials).reshape(len(trials), len(self.rows), after - before), kept

    def _read(self, first: int, stop: int) -> Array:
        return self.fetch(first, stop)[:, self.rows]

    def _marked_bad(self, first: int, stop: int) -> Array:
        """Tell for each sample of a range whether a `BAD_` annotation covers it."""
        times = self.origin + np.arange(first, stop) / self.sfreq
        bad = np.zeros(len(times), bool)
        for event in self.events:
            if event.marks_bad_signal:
                bad[slice(*np.searchsorted(times, [event.onset, event.onset + event.duration]))] = 1
        return bad

    def _baseline_samples(self, start: float, stop: float) -> Array:
        """Return (trials, channels, samples), without the samples that are marked as bad."""
        span = self.span(start, stop)
        samples = self._read(*span)[..., ~self._marked_bad(*span)]
        if not np.isfinite(samples).any(axis=-1).all():
            raise InputError(
                f"From {start:g} to {stop:g} s, {self.name} has a gap or is marked as bad. Choose "
                "another --baseline."
            )
        return samples

    def _blanked(self, data: Array, bad: Array) -> Array:
        """Hold the `bad` samples at the mean of the rest, so that they add no variance."""
        if bad.all():
            raise InputError(f"{self.name} marks all of this stretch as bad. Choose another.")
        if bad.any():
            warn(
                f"{self.name}: {counted(int(bad.sum()), 'sample')} marked as bad are blanked.",
                gravity="minor",
            )
            data[..., bad] = data[..., ~bad].mean(axis=-1, keepdims=True)
        return data


def _concatenated(trials: Array) -> Array:
    """Join trials, each less its mean. A sample that most channels lack is dropped."""
    trials = trials[..., np.isfinite(trials).mean(axis=(0, 1)) > 0.5]
    return np.hstack(list(trials - trials.mean(axis=-1, keepdims=True) if trials.size else trials))


def with_window(
    measured: SensorData, start: float | None, stop: float | None, baseline: list[float] | None
) -> SensorData:
    """By default, what precedes time 0 is the baseline, and what follows is the window."""
    if baseline is None and measured.spans_zero:
        baseline = [measured.origin, -1 / measured.sfreq]
    if start is None and measured.spans_zero and (stop is None or stop > 0):
        start = 0.0
    measured.span(start, stop)
    if baseline is None:
        return replace(measured, window=(start, stop))
    measured.span(*baseline)
    return replace(measured, window=(start, stop), baseline=(baseline[0], baseline[1]))
