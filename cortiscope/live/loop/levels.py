"""Feedback, triggers and alerts: the rules that fire while a measure is beyond a threshold."""

from array import array
from functools import cached_property

import numpy as np
from scipy import signal

from cortiscope.live.contract import Marker
from cortiscope.live.loop.events import EventRate
from cortiscope.live.loop.gate import OscillationGate
from cortiscope.live.loop.limits import Limiter
from cortiscope.live.loop.piece import Piece, Streak, Why
from cortiscope.live.loop.rhythm import Rhythm
from cortiscope.live.loop.settings import LevelRule, TriggerRule
from cortiscope.live.loop.states import State
from features.arrays import Array

Measure = Rhythm | State | EventRate

UNVALIDATED = "unvalidated"
_LABELS = {"feedback": "reward", "trigger": "trigger", "alert": "alert"}
_MOST_LATE = {"feedback": 0.25, "trigger": 0.1, "alert": 10.0}
_ALMOST_HALF = 0.49
_CYCLES_OF_FREQUENCY = 50
"""The time constant over which a rhythm's frequency is measured when there was no fit."""


class Level:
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
        values, why = self.measure.read()
        trusted, threshold = why == Why.READY, self.threshold
        met = trusted & running
        if threshold is not None:
            met &= values >= threshold if self.settings.direction == "up" else values < threshold
        streak = self._held(met, piece.fresh)
        held = np.where(streak > round(self.settings.hold * self._sfreq), Why.READY, Why.UNHELD)
        why = np.minimum(why, np.where(met, held, Why.UNMET))
        gate = self._gate.push(piece, running) if self._gate else np.full(len(why), Why.READY)
        why, moments = np.minimum(why, gate), self._moments(piece)
        if not running:
            self.level, self.rewarded = None, False
            return []
        fired = self.limiter.admitted(piece, why, moments)
        if piece.ticks:
            self.times.append(piece.times[-1])
            self.values.append(values[-1] if trusted[-1] else np.nan)
        self._show(float(values[-1]), why, fired, gate[-1] != Why.READY)
        return [self.limiter.marker(piece, i, self.label, float(values[i])) for i in fired]

    def _moments(self, piece: Piece) -> Array | bool:
        return True

    def _max_late(self) -> float:
        return _MOST_LATE[self.settings.type]

    def _show(self, value: float, why: Array, fired: list[int], gated: bool) -> None:
        """A reward shows from its marker until the measure falls back."""
        lapses = np.flatnonzero(why <= Why.GATED)
        if len(lapses):
            self.rewarded = False
        self.rewarded |= bool(fired) and (not len(lapses) or bool(fired[-1] > lapses[-1]))
        if why[-1] < Why.UNMET or why[-1] == Why.LATE or (threshold := self.threshold) is None:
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
        analytic = np.where(rhythm.now.why == Why.READY, rhythm.now.analytic, 0j)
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
