"""Some channels of the stream, filtered, and whether each of their samples can be trusted."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import signal

from cortiscope.io import quality
from cortiscope.io.recording import Recording, refuse_bad_channels
from cortiscope.io.wording import listed
from cortiscope.live.loop.piece import Piece, Recent, Streak, Why
from cortiscope.studies.excursions import ExcursionGuard
from cortiscope.studies.windower import Pipeline, held_over
from features.arrays import Array
from features.errors import InputError

HIGHPASS = 0.5
_JUDGED_SECONDS, _STUCK_SECONDS, _FEWEST_STUCK = 0.5, 0.05, 8
_VERDICTS = np.array([*(Why[fault.upper()] for fault in quality.FAULTS), Why.READY])


def brain_channels(recording: Recording) -> list[str]:
    if not (picks := recording.brain_channels()):
        names = listed(recording.channel_names)
        raise InputError(f"{recording.name} has no sound brain channel among {names}. Name some.")
    return [recording.channels[pick].name for pick in picks]


class Taken(NamedTuple):
    raw: Array
    """With the last value held over missing ones, and the usual level over excursions."""
    filtered: Array
    why: Array


class Electrodes:
    def __init__(
        self,
        recording: Recording,
        names: Sequence[str],
        highpass: float = HIGHPASS,
        notch: Sequence[float] = (),
        mixture: Array | None = None,
    ) -> None:
        """A `mixture` of the names is watched too: bridged electrodes each look well alone."""
        self.names, sfreq = list(names), recording.sfreq
        self._picks, self.matrix = recording.derivation(self.names)
        stored = [recording.channels[pick] for pick in self._picks]
        self.units = [stored[row].unit for row in np.abs(self.matrix).argmax(axis=1)]
        pairs = np.flatnonzero(np.count_nonzero(self.matrix, axis=1) > 1)
        self._pairs, self._sfreq = self.matrix[pairs], sfreq
        self._watched = [own.name for own in stored] + [self.names[row] for row in pairs]
        self._watched_units = [own.unit for own in stored] + [self.units[row] for row in pairs]
        if mixture is not None and (mixed := mixture @ self.matrix).min() < 0 < mixed.max():
            self._pairs = np.vstack([self._pairs, mixed / np.abs(mixed).max()])
            self._watched.append(f"{listed(self.names, 3)} together")
            self._watched_units.append(self.units[0])
        refuse_bad_channels(recording.pick(self._picks), "the protocol")
        self._stored = stored
        self.sections = Pipeline([], [], [], [], sfreq, 0, highpass, list(notch), 0, 0).sections()
        self.faults = Counter[str]()
        """For each channel, at how many ticks it was at fault."""
        self._steady = signal.sosfilt_zi(self.sections)[:, np.newaxis]
        self._state = self._steady
        self._recent = Recent(len(self._watched), max(round(_JUDGED_SECONDS * sfreq), 32))
        self._stuck, self._longest = Streak(), max(round(_STUCK_SECONDS * sfreq), _FEWEST_STUCK)
        self._verdict, self._held = Why.READY, np.full((len(stored), 1), np.nan)

    def take(self, piece: Piece) -> Taken:
        samples = piece.samples[self._picks].astype(float)
        samples[np.isinf(samples)] = np.nan
        why = self._judged(samples, piece)
        unstarted = piece.fresh or bool(np.isnan(self._held).any())
        samples = self._bridged(samples, piece.fresh)
        # The filters start from the first whole sample, as if it had always been there.
        first = int(np.isnan(samples).any(axis=0).sum()) if unstarted else 0
        if first < samples.shape[1]:
            if unstarted:
                self._guard = ExcursionGuard(self._stored, self._sfreq, samples[:, [first]])
            samples[:, first:], replaced = self._guard.push(samples[:, first:])
            spoilt = first + np.flatnonzero(replaced.any(axis=0))
            why[spoilt] = np.minimum(why[spoilt], Why.ARTEFACT)
        raw = self.matrix @ samples
        filtered = np.zeros(raw.shape)
        if first < raw.shape[1]:
            state = self._steady * raw[:, first, np.newaxis] if unstarted else self._state
            filtered[:, first:], self._state = signal.sosfilt(
                self.sections, raw[:, first:], zi=state
            )
        return Taken(raw, filtered, why)

    def _judged(self, samples: Array, piece: Piece) -> Array:
        """What one sample shows counts at once, and what takes a window from the next tick."""
        if piece.fresh:
            self._recent.clear()
            self._verdict = Why.READY
        watched = samples
        if len(self._pairs):
            watched = np.vstack([samples, self._pairs @ np.where(np.isnan(samples), 0, samples)])
        last = self._recent.samples[:, -1:]
        before = np.hstack([last if last.size else np.full((len(watched), 1), np.nan), watched])
        stuck = self._stuck(watched == before[:, :-1], piece.fresh).max(axis=0) >= self._longest
        why = np.where(piece.marked, min(Why.MARKED, self._verdict), self._verdict)
        why[stuck] = np.minimum(why[stuck], Why.FLAT)
        why[~np.isfinite(samples).all(axis=0)] = Why.MISSING
        self._recent.add(watched)
        if piece.ticks and self._recent.samples.shape[1] == self._recent.length:
            found = quality.channel_faults(self._recent.samples, self._sfreq, self._watched_units)
            self._verdict = _VERDICTS[found.min()]
            self.faults.update(
                self._watched[i] for i in np.flatnonzero(_VERDICTS[found] < Why.READY)
            )
        return why

    def _bridged(self, samples: Array, fresh: bool) -> Array:
        if fresh:
            self._held = np.full(self._held.shape, np.nan)
        samples = held_over(samples, self._held)
        self._held = samples[:, -1:].copy()
        return samples


class Settling:
    """Rejects what is too large, and keeps silence for a while after any fault or break."""

    def __init__(self, sfreq: float, seconds: float, limits: Array | float | None) -> None:
        self.limits = np.inf if limits is None else limits
        self._length, self._sound = round(seconds * sfreq), Streak()

    def __call__(self, filtered: Array, why: Array, fresh: bool) -> Array:
        large = (np.abs(filtered) > self.limits).any(axis=0)
        why = np.where(large, np.minimum(why, Why.ARTEFACT), why)
        sound = why == Why.READY
        why[sound & (self._sound(sound, fresh) <= self._length)] = Why.SETTLING
        return why
