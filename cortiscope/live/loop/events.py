"""Ripples and spikes as they happen, by an offline detector run on the latest seconds."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.live.loop.electrodes import Electrodes, Settling, brain_channels
from cortiscope.live.loop.piece import TICK, Piece, Reading, Recent, Why
from cortiscope.live.loop.settings import AlertRule, Artefacts
from cortiscope.studies.simulate.ripples import bump, ripple
from features.arrays import Array
from features.epilepsy.candidates import CANDIDATE, candidates
from features.epilepsy.hfo import FAST_RIPPLES, RIPPLES, Finding, HfoMethod
from features.epilepsy.mains import Hum
from features.epilepsy.search import Method, in_parts, shifted
from features.epilepsy.spikes import spike_method

Event = dict[str, Any]

OVER = 60.0
_TOGETHER, _AGAIN = 0.05, 0.1
_FEWEST_SECONDS = 2.0


class Pace(NamedTuple):
    window: float
    """The seconds that are searched each time."""
    every: float
    guard: float
    """The seconds that must have followed an event for it to be judged."""


PROMPT, LEISURELY = Pace(6.0, 0.3, 0.2), Pace(10.0, 2.0, 1.0)


@dataclass(frozen=True)
class NewRipples(HfoMethod):
    """Spares a channel the costly survey unless it has a candidate that may be new."""

    pace: Pace = PROMPT

    def findings(self, x: Array, sound: Array, hums: Sequence[Hum]) -> list[Finding]:
        sfreq, (_, every, guard) = self.sfreq / self.factor, self.pace
        first, stop = (len(x) - own * sfreq for own in (guard + every + _AGAIN, guard))
        for band in self.bands:
            found = candidates(x, sound, sfreq, band.limits, CANDIDATE * self.threshold)
            if any(own.stop > first and own.first < stop for own in found):
                return super().findings(x, sound, hums)
        return []


class Scanner:
    """Gives each event once. Its times are those of the stream, and its channel is a row."""

    def __init__(
        self,
        recording: Recording,
        channels: Sequence[str],
        method_for: Callable[[int], Method],
        own: Artefacts,
        pace: Pace,
    ) -> None:
        self.names, self._pace = list(dict.fromkeys(channels)) or brain_channels(recording), pace
        self.electrodes, self._sfreq = Electrodes(recording, self.names), recording.sfreq
        self.method = method_for(len(self.names))
        self._settling = Settling(self._sfreq, max(own.settle, _FEWEST_SECONDS), own.reject)
        self._recent = Recent(len(self.names), round(pace.window * self._sfreq))
        self._given, self._ticks, self._sound_since = list[Event](), 0, np.inf
        # The first call compiles, which must not happen while the stream waits.
        self._search(_specimen(self._sfreq, pace.guard + pace.every / 2))

    def push(self, piece: Piece, wanted: bool = True) -> tuple[list[Event], Array]:
        """Return the events that are known at the last sample, and each sample's verdict."""
        raw, filtered, why = self.electrodes.take(piece)
        why = self._settling(filtered, why, piece.fresh)
        if piece.fresh:
            self._recent.clear()
            self._ticks = 0
        self._recent.add(np.where(why < Why.SETTLING, np.nan, raw))
        if len(unready := np.flatnonzero(why != Why.READY)):
            self._sound_since = piece.times[unready[-1]]
        self._ticks += piece.ticks
        due = piece.ticks and self._ticks % round(self._pace.every / TICK) == 0
        return self._new(piece.times[-1]) if due and wanted and why[-1] == Why.READY else [], why

    def _new(self, now: float) -> list[Event]:
        x, (_, every, guard) = self._recent.samples, self._pace
        found = [shifted(own, now - (x.shape[1] - 1) / self._sfreq) for own in self._search(x)]
        # An event's time shifts a little from one search to the next, so the searches overlap.
        earliest = max(now - guard - every - _AGAIN, self._sound_since)
        self._given = [own for own in self._given if _end(own) > earliest - 1]
        new = [
            own
            for own in found
            if earliest < _end(own) <= now - guard
            and not any(_same(own, other) for other in self._given)
        ]
        self._given += new
        return sorted(new, key=lambda own: own["peak_time"])

    def _search(self, x: Array) -> list[Event]:
        parts = in_parts(self.method, lambda first, stop: (x[:, first:stop], None), *x.shape)
        return [event for events, _, _ in parts for event in events]


class EventRate:
    """Events a minute over the last seconds. Those together on several channels are one."""

    unit = "a minute"

    def __init__(self, rule: AlertRule, own: Artefacts, recording: Recording) -> None:
        sfreq, self._over = recording.sfreq, rule.over or OVER

        def method_for(rows: int) -> Method:
            if rule.events == "spikes":
                return spike_method("fpcm", sfreq, rows)
            band = RIPPLES if rule.events == "ripples" else FAST_RIPPLES
            return NewRipples.for_signal(sfreq, rows, band, pace=LEISURELY)

        self._scanner = Scanner(recording, rule.channels, method_for, own, LEISURELY)
        self.electrodes, self._times = self._scanner.electrodes, deque[float]()

    def push(self, piece: Piece) -> None:
        events, why = self._scanner.push(piece)
        while self._times and self._times[0] < piece.times[0] - self._over:
            self._times.popleft()
        counts = len(self._times) - np.searchsorted(list(self._times), piece.times - self._over)
        for event in events:
            time = event["peak_time"]
            alone = all(abs(time - other) > _TOGETHER for other in self._times)
            if alone and event["trial_type"] != "false_ripple":
                self._times = deque(sorted([*self._times, time]))
        self._now = Reading(counts * 60 / self._over, why)

    def read(self) -> Reading:
        return self._now


def _end(event: Event) -> float:
    return float(event["onset"] + event["duration"])


def _same(one: Event, other: Event) -> bool:
    overlap = one["onset"] < _end(other) and other["onset"] < _end(one)
    return bool(overlap and one["channel"] == other["channel"])


def _specimen(sfreq: float, after: float) -> Array:
    """Return a spike and wave with a ripple on it, which takes a detector down all its paths."""
    times = np.arange(round((3 + after) * sfreq)) / sfreq
    shape = 0.4 * bump(times, 3.15, 0.06) - bump(times, 3, 0.008)
    shape += 0.1 * (ripple(times, 3, 140, 10) + ripple(times, 1, 140, 10))
    return 500 * shape + np.random.default_rng(0).standard_normal((1, len(times)))
