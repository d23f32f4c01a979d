"""What rules follow besides a rhythm: a predictor's state, and ripples or spikes as they happen."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.live.loop.protocol import AlertRule, Artefacts
from cortiscope.live.loop.samples import (
    SLACK,
    TICK,
    Electrodes,
    Piece,
    Reading,
    Recent,
    Settling,
    Status,
    brain_channels,
)
from cortiscope.live.loop.schema import unknown
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.simulate.signals import bump, ripple
from features.arrays import Array
from features.detection import Stretch
from features.epilepsy.artefacts import Hum
from features.epilepsy.candidates import CANDIDATE, candidates
from features.epilepsy.hfo import FAST_RIPPLES, RIPPLES, Finding, HfoMethod
from features.epilepsy.search import Method, PartwiseDetector, shifted
from features.epilepsy.spikes import spike_method
from features.errors import InputError
from features.quality import OK, REASONS

_HOPS_HELD = 1.5
"""For how long a prediction stands if no other follows it."""
Event = dict[str, Any]
_RATE_SECONDS = 60.0
_SIMULTANEOUS_SECONDS = 0.05
_OVERLAP_SECONDS = 0.1
_LEAST_SETTLING = 2.0


def predictor_with_state(state: str, name: str | None, predictors: Mapping[str, Predictor]) -> str:
    """Return the name of the one predictor that is meant."""
    if not predictors:
        raise InputError(f"It follows the state {state}. Give the predictor that has it.")
    if name is not None and name not in predictors:
        raise InputError(f"There is no predictor {name}. {unknown(name, list(predictors))}")
    offered = {
        key: [] if predictor.spotter else predictor.classes
        for key, predictor in predictors.items()
        if name in (None, key)
    }
    having = [key for key, states in offered.items() if state in states]
    if not having:
        states = list(chain.from_iterable(offered.values()))
        raise InputError(f"{listed(offered)} has no state {state}. {unknown(state, states)}")
    if len(having) > 1:
        raise InputError(f"{listed(having)} all have the state {state}. Name one as predictor.")
    return having[0]


class State:
    """The probability of a predictor's state, held from one window to the next."""

    unit = ""

    def __init__(
        self,
        state: str,
        name: str,
        predictor: Predictor,
        artefacts: Artefacts,
        recording: Recording,
    ) -> None:
        pipeline, self._name, self._column = predictor.pipeline, name, f"p_{state}"
        self.simulated = predictor.card.simulated
        self._lasts = _HOPS_HELD * pipeline.hop + 1.25 / recording.sfreq
        # A fault silences at once, and not only when the window that holds it has been judged.
        self.electrodes = Electrodes(recording, [*pipeline.channels, *pipeline.reference])
        spoilt = pipeline.window + pipeline.hop if artefacts.reject else 0.0
        self._settling = Settling(recording.sfreq, max(artefacts.settle, spoilt), artefacts.reject)
        self._coming = deque[tuple[float, float, int]]()
        self._held = (-np.inf, np.nan, int(Status.UNPREDICTED))

    def push(self, piece: Piece) -> None:
        if piece.fresh:
            self._coming.clear()
            self._held = (-np.inf, np.nan, Status.UNPREDICTED)
        if (table := piece.predictions.get(self._name)) is not None:
            ends = (table["onset"] + table["duration"]).tolist()
            for end, p, quality in zip(ends, table[self._column], table["quality"], strict=True):
                self._coming.append((end, p, _status_of(quality, p)))
        # A window counts from its end, in whichever block its prediction came.
        reached, known = piece.times + SLACK, [self._held]
        while self._coming and self._coming[0][0] <= reached[-1]:
            known.append(self._coming.popleft())
        self._held, rows = known[-1], np.array(known, dtype=float)
        ends, values, status = rows[np.searchsorted(rows[1:, 0], reached, side="right")].T
        status[piece.times - ends > self._lasts] = Status.UNPREDICTED
        _, filtered, faults = self.electrodes.take(piece)
        faults = self._settling(filtered, faults, piece.fresh)
        self._now = Reading(values, np.minimum(status.astype(int), faults))

    def read(self) -> Reading:
        return self._now


def _status_of(quality: str, probability: float) -> Status:
    if quality in REASONS:
        return Status[quality.upper()]
    return Status.READY if quality == OK and np.isfinite(probability) else Status.UNPREDICTED


class ScanTiming(NamedTuple):
    window: float
    """The seconds that are searched each time."""
    every: float
    guard: float
    """The seconds that must have followed an event for it to be judged."""


FREQUENT_SCANS = ScanTiming(6.0, 0.3, 0.2)
RARE_SCANS = ScanTiming(10.0, 2.0, 1.0)


@dataclass(frozen=True)
class NewRipples(HfoMethod):
    """Spares a channel the costly survey unless it has a candidate that may be new."""

    timing: ScanTiming = FREQUENT_SCANS

    def findings(self, x: Array, valid: Array, hums: Sequence[Hum]) -> list[Finding]:
        sfreq, (_, every, guard) = self.sfreq / self.factor, self.timing
        first, stop = (
            len(x) - seconds * sfreq for seconds in (guard + every + _OVERLAP_SECONDS, guard)
        )
        for band in self.bands:
            nearby = candidates(x, valid, sfreq, band.limits, CANDIDATE * self.threshold)
            if any(candidate.stop > first and candidate.first < stop for candidate in nearby):
                return super().findings(x, valid, hums)
        return []


class Scanner:
    """Gives each event once. Its times are those of the stream, and its channel is a row."""

    def __init__(
        self,
        recording: Recording,
        channels: Sequence[str],
        method_for: Callable[[int], Method],
        artefacts: Artefacts,
        timing: ScanTiming,
    ) -> None:
        self.names, self._timing = (
            list(dict.fromkeys(channels)) or brain_channels(recording),
            timing,
        )
        self.electrodes, self._sfreq = Electrodes(recording, self.names), recording.sfreq
        self.method = method_for(len(self.names))
        self._settling = Settling(
            self._sfreq, max(artefacts.settle, _LEAST_SETTLING), artefacts.reject
        )
        self._recent = Recent(len(self.names), round(timing.window * self._sfreq))
        self._given, self._ticks, self._valid_since = list[Event](), 0, np.inf
        # The first call compiles, which must not happen while the stream waits.
        self._search(_specimen(self._sfreq, timing.guard + timing.every / 2))

    def push(self, piece: Piece, wanted: bool = True) -> tuple[list[Event], Array]:
        """Return the events that are known at the last sample, and each sample's status."""
        raw, filtered, status = self.electrodes.take(piece)
        status = self._settling(filtered, status, piece.fresh)
        if piece.fresh:
            self._recent.clear()
            self._ticks = 0
        self._recent.add(np.where(status < Status.SETTLING, np.nan, raw))
        if len(unready := np.flatnonzero(status != Status.READY)):
            self._valid_since = piece.times[unready[-1]]
        self._ticks += piece.ticks
        due = piece.ticks and self._ticks % round(self._timing.every / TICK) == 0
        return self._new(piece.times[-1]) if due and wanted and status[
            -1
        ] == Status.READY else [], status

    def _new(self, now: float) -> list[Event]:
        x, (_, every, guard) = self._recent.samples, self._timing
        events = [shifted(event, now - (x.shape[1] - 1) / self._sfreq) for event in self._search(x)]
        # An event's time shifts a little from one search to the next, so the searches overlap.
        earliest = max(now - guard - every - _OVERLAP_SECONDS, self._valid_since)
        self._given = [event for event in self._given if _end(event) > earliest - 1]
        new = [
            event
            for event in events
            if earliest < _end(event) <= now - guard
            and not any(_same(event, other) for other in self._given)
        ]
        self._given += new
        return sorted(new, key=lambda event: event["peak_time"])

    def _search(self, x: Array) -> list[Event]:
        parts = PartwiseDetector(self.method).in_parts(
            [Stretch.of_array(x, self.method.sfreq)], len(x)
        )
        return [event for part in parts for event in part.events]


class EventRate:
    """Events a minute over the last seconds. Those together on several channels are one."""

    unit = "a minute"

    def __init__(self, rule: AlertRule, artefacts: Artefacts, recording: Recording) -> None:
        sfreq, self._over = recording.sfreq, rule.over or _RATE_SECONDS

        def method_for(rows: int) -> Method:
            if rule.events == "spikes":
                return spike_method("fpcm", sfreq, rows)
            band = RIPPLES if rule.events == "ripples" else FAST_RIPPLES
            return NewRipples.for_signal(sfreq, rows, band, timing=RARE_SCANS)

        self._scanner = Scanner(recording, rule.channels, method_for, artefacts, RARE_SCANS)
        self.electrodes, self._times = self._scanner.electrodes, deque[float]()

    def push(self, piece: Piece) -> None:
        events, status = self._scanner.push(piece)
        while self._times and self._times[0] < piece.times[0] - self._over:
            self._times.popleft()
        counts = len(self._times) - np.searchsorted(list(self._times), piece.times - self._over)
        for event in events:
            time = event["peak_time"]
            alone = all(abs(time - other) > _SIMULTANEOUS_SECONDS for other in self._times)
            if alone and event["trial_type"] != "false_ripple":
                self._times = deque(sorted([*self._times, time]))
        self._now = Reading(counts * 60 / self._over, status)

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
