"""The data to be placed: an evoked response, epochs or a recording, in SI units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import mne
import numpy as np

from cortiscope.io.mne_objects import quiet
from cortiscope.io.recording import Event
from cortiscope.io.wording import counted
from features.arrays import Array
from features.errors import InputError, warn

_MOST_VALUES = 2**28
_GLIMPSES, _GLIMPSE_SAMPLES = 8, 1000


@dataclass(frozen=True, eq=False)
class Measured:
    name: str
    kind: str
    """`evoked`, `epochs` or `raw`."""
    info: Any
    """MNE's, of just the channels in use."""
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
    events: Sequence[Event] = field(default=())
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
        if (stop - first) * len(self.rows) > _MOST_VALUES:
            raise InputError(
                f"{self.name} is too long to take at once. Choose up to "
                f"{_MOST_VALUES / len(self.rows) / self.sfreq:.0f} s with --start and --stop."
            )
        data = self._read(first, stop)
        if self.kind == "raw":
            data = self._without_bad_signal(data, first)
        if not np.isfinite(data).all():
            raise InputError(
                f"{self.name} has gaps or missing samples in this stretch. Choose another with "
                "--start and --stop, or leave the channels out with --exclude."
            )
        if self.baseline:
            return data - np.nanmean(self._read(*self.span(*self.baseline)), -1, keepdims=True)
        return data - data.mean(axis=-1, keepdims=True) if self.kind == "raw" else data

    def noise(self) -> Array | None:
        """Return (channels, samples) of the baseline, with each trial's mean taken off."""
        return _joined(self._read(*self.span(*self.baseline))) if self.baseline else None

    def glimpse(self) -> Array:
        """Return (channels, samples) from all over the data, to judge their scale and rank."""
        if self.kind != "raw":
            return _joined(self._read(0, self.samples))[:, : 8 * _GLIMPSES * _GLIMPSE_SAMPLES]
        first, stop = self.span(*self.window)
        step = max(_GLIMPSE_SAMPLES, (stop - first) // _GLIMPSES)
        ranges = [(own, min(own + _GLIMPSE_SAMPLES, stop)) for own in range(first, stop, step)]
        return np.hstack([_joined(self._read(*own)) for own in ranges])

    def span(self, start: float | None, stop: float | None) -> tuple[int, int]:
        """Return the first sample of a time window, and the one after its last."""
        last = self.origin + (self.samples - 1) / self.sfreq
        begin, end = self.origin if start is None else start, last if stop is None else stop
        if self.kind == "raw" and end < 0:
            end += last
        if not (np.isfinite([begin, end]).all() and begin <= min(end, last) and end >= self.origin):
            raise InputError(
                f"{self.name} runs from {self.origin:.4g} to {last:.4g} s, and has nothing from "
                f"{begin:g} to {end:g} s. Give times in seconds, in order."
            )
        first, final = (round((own - self.origin) * self.sfreq) for own in (begin, min(end, last)))
        return max(first, 0), final + 1

    def picked(self, channels: Sequence[int]) -> Self:
        with quiet():
            info = mne.pick_info(self.info, list(channels))
        return replace(self, info=info, rows=self.rows[list(channels)])

    def around(self, onsets: Any, start: float, stop: float) -> tuple[Array, Array]:
        """Cut (trials, channels, samples) from a recording, and tell which onsets gave one.

        A trial that reaches past an end, or into a gap or a `BAD_` annotation, gives none.
        """
        before, after = round(start * self.sfreq), round(stop * self.sfreq) + 1
        bad = [own for own in self.events if own.marks_bad_signal]
        trials, kept = [], np.zeros(len(onsets), bool)
        for index, onset in enumerate(onsets):
            at = round((onset - self.origin) * self.sfreq)
            marked = any(
                b.onset < onset + stop and onset + start < b.onset + b.duration for b in bad
            )
            if at + before >= 0 and at + after <= self.samples and not marked:
                trial = self._read(at + before, at + after)[0]
                if np.isfinite(trial).all():
                    trials.append(trial)
                    kept[index] = True
        return np.array(trials).reshape(len(trials), len(self.rows), after - before), kept

    def _read(self, first: int, stop: int) -> Array:
        return self.fetch(first, stop)[:, self.rows]

    def _without_bad_signal(self, data: Array, first: int) -> Array:
        """Hold marked stretches at the mean of the rest, so that they add no variance."""
        times = self.origin + (first + np.arange(data.shape[-1])) / self.sfreq
        bad = np.zeros(len(times), bool)
        for event in self.events:
            if event.marks_bad_signal:
                bad[slice(*np.searchsorted(times, [event.onset, event.onset + event.duration]))] = 1
        if bad.all():
            raise InputError(f"{self.name} marks all of this stretch as bad. Choose another.")
        if bad.any():
            warn(f"{self.name}: {counted(int(bad.sum()), 'sample')} marked as bad are blanked.")
            data[..., bad] = data[..., ~bad].mean(axis=-1, keepdims=True)
        return data


def _joined(trials: Array) -> Array:
    """A sample that most channels lack is dropped; a channel that lacks others stays NaN."""
    trials = trials[..., np.isfinite(trials).mean(axis=(0, 1)) > 0.5]
    return np.hstack(list(trials - trials.mean(axis=-1, keepdims=True) if trials.size else trials))
