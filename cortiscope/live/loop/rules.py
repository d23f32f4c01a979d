"""The rules that turn measures into markers, and the limits that hold them back."""

from array import array
from collections import Counter, defaultdict, deque
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import signal

from cortiscope.io.recording import Recording
from cortiscope.live.blocks import Marker
from cortiscope.live.loop.measures import (
    FREQUENT_SCANS,
    Event,
    EventRate,
    NewRipples,
    Scanner,
    State,
)
from cortiscope.live.loop.protocol import Artefacts, LevelRule, RippleRule, Rule, TriggerRule
from cortiscope.live.loop.rhythm import OscillationGate, Rhythm
from cortiscope.live.loop.samples import SLACK, TICK, Piece, Status, Streak
from features.arrays import Array
from features.epilepsy.reference import Reference
from features.epilepsy.search import table_of

Measure = Rhythm | State | EventRate
UNVALIDATED = "unvalidated"
_LABELS = {"feedback": "reward", "trigger": "trigger", "alert": "alert"}
_MOST_LATE = {"feedback": 0.25, "trigger": 0.1, "alert": 10.0, "ripples": 0.5}
_ALMOST_HALF = 0.49
_CYCLES_OF_FREQUENCY = 50
"""The time constant over which a rhythm's frequency is measured when there was no fit."""
# What can become of a ripple, as counted in `Regimens.fates`.
PATHOLOGICAL, PHYSIOLOGICAL, FALSE, FEW, MIXED, HELD = range(6)


class Limiter:
    """Holds a rule to its refractory time and rate, and counts why it was silent."""

    def __init__(self, name: str, rule: Rule, max_late: float) -> None:
        self.name, self._rule, self.max_late = name, rule, rule.max_late or max_late
        self._latest = deque[float](maxlen=rule.max_per_minute)
        self.samples = np.zeros(len(Status), dtype=int)
        """How many had each status, in the blocks that run this rule."""
        self.markers: list[Marker] = []
        self.waits: list[float] = []
        """How old the sample of each marker was when it was taken up."""

    def admitted(self, piece: Piece, status: Array, moments: Array | bool) -> list[int]:
        """Return the `moments` at which the rule fires. `status` gains what kept it from more."""
        status[(status == Status.READY) & (piece.waits > self.max_late)] = Status.LATE
        ready, fired = status == Status.READY, []
        while ready.any():
            if len(self._latest) == self._latest.maxlen:
                status[ready & (piece.times <= self._latest[0] + 60 + SLACK)] = Status.CAPPED
            if self._latest:
                resting = piece.times < self._latest[-1] + self._rule.refractory - SLACK
                status[ready & resting] = Status.REFRACTORY
            if not len(free := np.flatnonzero(ready & (status == Status.READY) & moments)):
                break
            fired.append(int(free[0]))
            self._latest.append(piece.times[free[0]])
            ready[: free[0] + 1] = False
        self.samples += np.bincount(status, minlength=len(Status))
        return fired

    def marker(self, piece: Piece, index: int, label: str, value: float) -> Marker:
        self.markers.append(Marker(round(float(piece.times[index]), 6), self.name, label, value))
        self.waits.append(float(piece.waits[index]))
        return self.markers[-1]


class Level:
    """Feedback, a trigger or an alert: it fires while a measure is beyond a threshold."""

    def __init__(
        self,
        name: str,
        rule: LevelRule,
        measure: Measure,
        gate: OscillationGate | None,
        sfreq: float,
    ) -> None:
        self.settings, self.measure, self._gate, self._sfreq = rule, measure, gate, sfreq
        self.electrodes = measure.electrodes
        self.label = rule.label or _LABELS[rule.type]
        if rule.type == "alert":
            self.label += f" ({UNVALIDATED})"
        self.limiter = Limiter(name, rule, self._max_late())
        self.times, self.values = array("d"), array("f")
        """The measure at each tick of this rule's blocks, or NaN where it could not be trusted."""
        self.level: float | None = None
        self.rewarded, self._held = False, Streak()

    @property
    def threshold(self) -> float | None:
        rule = self.settings
        if rule.percentile and isinstance(self.measure, Rhythm):
            known = self.measure.percentiles
            return None if known is None else float(known[round(10 * rule.percentile)])
        return rule.threshold or (0.5 if rule.state else None)

    def push(self, piece: Piece, running: bool) -> list[Marker]:
        values, status = self.measure.read()
        trusted, threshold = status == Status.READY, self.threshold
        met = trusted & running
        if threshold is not None:
            met &= values >= threshold if self.settings.direction == "up" else values < threshold
        streak = self._held(met, piece.fresh)
        held = np.where(
            streak > round(self.settings.hold * self._sfreq), Status.READY, Status.UNHELD
        )
        status = np.minimum(status, np.where(met, held, Status.UNMET))
        gate = self._gate.push(piece, running) if self._gate else np.full(len(status), Status.READY)
        status, moments = np.minimum(status, gate), self._moments(piece)
        if not running:
            self.level, self.rewarded = None, False
            return []
        fired = self.limiter.admitted(piece, status, moments)
        if piece.ticks:
            self.times.append(piece.times[-1])
            self.values.append(values[-1] if trusted[-1] else np.nan)
        self._show(float(values[-1]), status, fired, gate[-1] != Status.READY)
        return [self.limiter.marker(piece, i, self.label, float(values[i])) for i in fired]

    def _moments(self, piece: Piece) -> Array | bool:
        return True

    def _max_late(self) -> float:
        return _MOST_LATE[self.settings.type]

    def _show(self, value: float, status: Array, fired: list[int], gated: bool) -> None:
        """A reward shows from its marker until the measure falls back."""
        lapses = np.flatnonzero(status <= Status.GATED)
        if len(lapses):
            self.rewarded = False
        self.rewarded |= bool(fired) and (not len(lapses) or bool(fired[-1] > lapses[-1]))
        if (
            status[-1] < Status.UNMET
            or status[-1] == Status.LATE
            or (threshold := self.threshold) is None
        ):
            self.level, self.rewarded = None, False
            return
        top = 1.0 if self.settings.state else 2 * threshold
        level = float(np.interp(value, [0, threshold, top], [0, 0.5, 1]))
        level = level if self.settings.direction == "up" else 1 - level
        self.level = min(level, _ALMOST_HALF) if gated else level


class PhaseTrigger(Level):
    """Fires at the sample from which the stimulus, `latency` later, is nearest to the phase."""

    settings: TriggerRule
    measure: Rhythm
    _last = np.nan
    _last_analytic = _mean_step = 0j

    def _max_late(self) -> float:
        return self.settings.latency + 0.25 / self.measure.frequency

    def _moments(self, piece: Piece) -> Array:
        rhythm, rule = self.measure, self.settings
        # A crossing shows half a sample late on average. An added delay is meant, and stays.
        ahead = rhythm.settings.delay + rule.latency + 0.5 / self._sfreq
        frequency: Array | float = rhythm.frequency
        bias: Array | float = 0.0
        if not rhythm.fitted:
            frequency = self._running_frequency()
            bias = np.interp(frequency, *self._phase_biases)
        turn = 2 * np.pi * frequency * ahead - bias - np.radians(rule.phase or 0.0)
        after = np.angle(rhythm.now.analytic * np.exp(1j * turn))
        before, self._last = np.r_[self._last, after[:-1]], after[-1]
        return np.asarray((before < 0) & (after >= 0) & (after - before < np.pi))

    def _running_frequency(self) -> Array:
        """Return at each sample the rhythm's recent mean frequency, weighted by its power."""
        rhythm = self.measure
        analytic = np.where(rhythm.now.status == Status.READY, rhythm.now.analytic, 0j)
        steps = analytic * np.r_[self._last_analytic, analytic[:-1]].conj()
        kept = np.exp(-rhythm.frequency / (_CYCLES_OF_FREQUENCY * self._sfreq))
        means, _ = signal.lfilter([1 - kept], [1, -kept], steps, zi=[kept * self._mean_step])
        self._last_analytic, self._mean_step = analytic[-1], means[-1]
        measured = np.angle(means) * self._sfreq / (2 * np.pi)
        return np.where(means == 0, rhythm.frequency, np.clip(measured, *rhythm.settings.band))

    @cached_property
    def _phase_biases(self) -> tuple[Array, Array]:
        """Frequencies across the band, and the phase bias at each."""
        freqs = np.linspace(*self.measure.settings.band, 33)
        return freqs, self.measure.unfitted_phase_bias(freqs)


class Choice(NamedTuple):
    pathological: bool
    certainty: float
    row: int
    probability: float
    """The mean over the channel's recent events."""


class Regimens:
    """One regimen for pathological ripples, another for physiological ones (US 12,390,143)."""

    def __init__(
        self,
        name: str,
        rule: RippleRule,
        reference: Reference | None,
        artefacts: Artefacts,
        recording: Recording,
    ) -> None:
        def method_for(rows: int) -> NewRipples:
            return NewRipples.for_signal(recording.sfreq, rows, rule.band, threshold=rule.threshold)

        self.settings, self.limiter = rule, Limiter(name, rule, _MOST_LATE[rule.type])
        self._scanner = Scanner(recording, rule.channels, method_for, artefacts, FREQUENT_SCANS)
        self._reference = reference or Reference.unvalidated()
        self.electrodes, self.names = self._scanner.electrodes, self._scanner.names
        self._history = defaultdict[int, deque[tuple[float, float]]](deque)
        self.fates = [Counter[int]() for _ in self.names]
        """For each channel, what became of its events. Those sent count under their regimen."""
        self.sums = np.zeros(len(self.names))
        """Of the probabilities of each channel's events."""
        self.times, self.values = array("d"), array("f")
        """The true ripples found at each tick, as a rate a minute, or NaN on bad signal."""

    def push(self, piece: Piece, running: bool) -> list[Marker]:
        events, status = self._scanner.push(piece, running)
        if not running:
            return []
        if piece.ticks:
            count = sum(event["trial_type"] != "false_ripple" for event in events)
            self.times.append(piece.times[-1])
            self.values.append(60 * count / TICK if status[-1] == Status.READY else np.nan)
        # Of events that are found together, a pathological one goes first.
        choices = sorted(self._choices(events), reverse=True)
        moments = np.zeros(len(status), dtype=bool)
        moments[-1] = bool(choices)
        fired = self.limiter.admitted(piece, status, moments)
        for choice in choices[len(fired) :]:
            self.fates[choice.row][HELD] += 1
        if not fired:
            return []
        rule, (pathological, _, row, probability) = self.settings, choices[0]
        self.fates[row][PATHOLOGICAL if pathological else PHYSIOLOGICAL] += 1
        label = f"{rule.pathological if pathological else rule.physiological} {self.names[row]}"
        return [self.limiter.marker(piece, -1, label, probability)]

    def _choices(self, events: list[Event]) -> list[Choice]:
        """An event calls for a regimen if it and its channel's recent history say the same."""
        if not events:
            return []
        rule, choices = self.settings, []
        table = table_of(events, self._scanner.method, range(len(self.names)))
        columns = (table[name] for name in ("peak_time", "channel", "trial_type"))
        for time, row, kind, p in zip(*columns, self._reference.probability(table), strict=True):
            history = self._history[row]
            history.append((time, p))
            while history[0][0] < time - rule.history:
                history.popleft()
            self.sums[row] += p
            mean = float(np.mean([probability for _, probability in history]))
            certainty = mean if p >= 0.5 else 1 - mean
            if kind == "false_ripple":
                self.fates[row][FALSE] += 1
            elif len(history) < rule.min_events:
                self.fates[row][FEW] += 1
            elif certainty < rule.probability:
                self.fates[row][MIXED] += 1
            else:
                choices.append(Choice(bool(p >= 0.5), certainty, row, mean))
        return choices
