"""The rules that turn measures into markers, and the limits that hold them back.

Format: Protocol rules
----------------------
A rule fires at the first sample at which its condition holds and no limit or fault keeps it silent,
and again whenever it may. A marker's onset is that sample's time. It depends on no later sample,
nor on how the samples arrive, unless they are late. Each block also starts with a marker, whose
rule is `block`.

Any rule has these keys:

- `type`: `feedback`, `trigger`, `alert`, `peaks` or `ripples`.
- `refractory`: The least time between markers. Default: 1; alerts 60.
- `max_per_minute`: The most markers in any 60 s. Default: 30; feedback 60, alerts 1.
- `max_late`: A sample that arrives later than this gives no marker. Default: feedback and peaks
  0.25, triggers 0.1, ripples 0.5, alerts 10. At a phase, `latency` and a quarter cycle.

Every rule is silent while any electrode that it reads is missing, flat, clipped, marked `BAD_` or
over `reject`, is in an [excursion](methods.md#excursions), or is bridged to its reference. A
stuck value shows within 50 ms (or 8 samples), and other flat or clipped signal within about 0.3 s.
A rule on a state goes on, after `settle`, once its predictor [repairs](../methods/cleaning.md) that
electrode.

Rules of the types `feedback`, `trigger` and `alert` follow one measure: a `signal`, a `state` or,
for alerts, `events`.

- `signal`: The signal whose envelope is followed.
- `state`, `predictor`: The state whose probability is followed. Name the predictor if several have
  it. A prediction stands for 1.5 hops at most.
- `events`, `channels`, `over`: `spikes`, `ripples` or `fast_ripples`, whose number a minute is
  followed over so many seconds. They are sought every 2 s, and those within 50 ms count once.
  Default: all brain channels, 60.
- `threshold`: In the measure's unit. Default: for a state, 0.5.
- `percentile`: The threshold as a percentile of the baseline's envelope.
- `direction`: `down` fires below the threshold. Default: `up`.
- `hold`: For how long the condition must have held, on usable signal. Default: 0; alerts 10.
- `gate`: Fire only during a detected oscillation. Default: none.
- `label`: The marker's text. An alert's always ends in `(unvalidated)`. Its value is the measure.
  Default: `reward`, `trigger`, `alert`.
- `phase`: For triggers: `peak`, `falling`, `trough`, `rising`, or degrees from the peak. A
  threshold is then optional. With no baseline, the rule measures the rhythm's frequency as it runs,
  and corrects the phase for it. Default: none.
- `latency`: The time from a sample to the stimulus, so that the stimulus meets the phase. Measure
  it on your equipment, and give the signal a `delay` of minus that. Default: 0.

A block can run one feedback rule. The page shows its level, with the threshold at a half, and a
reward from its marker until the measure falls back.

`gate: {detector: cyclic}` runs an [oscillation detector](../methods/oscillations.md) ten times a
second on the signal's last 6 s (or 30 cycles). It is open while an event in the band reaches to
within a cycle of the present. `detector` may be `peaks`; `preset` and `min_cycles` are the
detector's, and `signal` names another signal, as a rule on a state must. A gate keeps out harmonics
and transients, but it needs about three cycles, so it delays the marker and misses the briefest
bursts.
"""

from array import array
from collections import Counter, defaultdict, deque
from enum import Enum, auto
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
    EventScanner,
    IncrementalHfoMethod,
    StateProbability,
)
from cortiscope.live.loop.protocol import Artefacts, LevelRule, RippleRule, Rule, TriggerRule
from cortiscope.live.loop.rhythm import OscillationGate, Rhythm
from cortiscope.live.loop.samples import ROUNDING_SECONDS, TICK_SECONDS, Chunk, RunLength, Status
from features.arrays import Array
from features.epilepsy.reference import PATHOLOGICAL, UNDETERMINED, Reference
from features.epilepsy.search import table_of

Measure = Rhythm | StateProbability | EventRate
_LABELS = {"feedback": "reward", "trigger": "trigger", "alert": "alert"}
MAX_LATE_SECONDS = {"feedback": 0.25, "trigger": 0.1, "alert": 10.0, "ripples": 0.5, "peaks": 0.25}
_MAX_GATED_LEVEL = 0.49
"""While a gate is shut, the feedback stays just below its threshold, which is at 0.5."""
_FREQUENCY_MEMORY_CYCLES = 50
"""The time constant over which a rhythm's frequency is measured when there was no fit."""


class RippleOutcome(Enum):
    """The regimen that a ripple set off, or why it set off none."""

    PATHOLOGICAL = auto()
    PHYSIOLOGICAL = auto()
    FALSE_RIPPLE = auto()
    UNDETERMINED = auto()
    SHORT_HISTORY = auto()
    MIXED_HISTORY = auto()
    RATE_LIMITED = auto()


class RateLimiter:
    """Holds a rule to its refractory time and rate, and counts why it was silent."""

    def __init__(self, name: str, rule: Rule, max_late: float) -> None:
        self.name, self._rule, self.max_late = name, rule, rule.max_late or max_late
        self._last_onsets = deque[float](maxlen=rule.max_per_minute)
        self.status_counts = np.zeros(len(Status), dtype=int)
        """How many samples had each status, in the blocks that run this rule."""
        self.markers: list[Marker] = []
        self.ages: list[float] = []
        """How old the sample of each marker was when it was taken up."""

    def admit(self, chunk: Chunk, status: Array, eligible: Array | bool) -> list[int]:
        """Return the indices of the `eligible` samples at which the rule fires.

        Where lateness or a limit holds the rule back, `status` is changed to say so.
        """
        status[(status == Status.READY) & (chunk.ages > self.max_late)] = Status.LATE
        ready = status == Status.READY
        fired = []
        while ready.any():
            if len(self._last_onsets) == self._last_onsets.maxlen:
                status[ready & (chunk.times <= self._last_onsets[0] + 60 + ROUNDING_SECONDS)] = (
                    Status.CAPPED
                )
            if self._last_onsets:
                resting = (
                    chunk.times < self._last_onsets[-1] + self._rule.refractory - ROUNDING_SECONDS
                )
                status[ready & resting] = Status.REFRACTORY
            if not len(free := np.flatnonzero(ready & (status == Status.READY) & eligible)):
                break
            fired.append(int(free[0]))
            self._last_onsets.append(chunk.times[free[0]])
            ready[: free[0] + 1] = False
        self.status_counts += np.bincount(status, minlength=len(Status))
        return fired

    def marker(self, chunk: Chunk, index: int, label: str, value: float) -> Marker:
        self.markers.append(Marker(round(float(chunk.times[index]), 6), self.name, label, value))
        self.ages.append(float(chunk.ages[index]))
        return self.markers[-1]


class LevelMonitor:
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
            self.label += " (unvalidated)"
        self.limiter = RateLimiter(name, rule, self._max_late())
        self.times, self.values = array("d"), array("f")
        """The measure at each tick of this rule's blocks, or NaN where it could not be trusted."""
        self.level: float | None = None
        self.rewarded = False
        self._held = RunLength()

    @property
    def threshold(self) -> float | None:
        rule = self.settings
        if rule.percentile and isinstance(self.measure, Rhythm):
            percentiles = self.measure.percentiles
            return None if percentiles is None else float(percentiles[round(10 * rule.percentile)])
        return rule.threshold or (0.5 if rule.state else None)

    def push(self, chunk: Chunk, running: bool) -> list[Marker]:
        values, status = self.measure.read()
        trusted = status == Status.READY
        threshold = self.threshold
        met = trusted & running
        if threshold is not None:
            met &= values >= threshold if self.settings.direction == "up" else values < threshold
        streak = self._held(met, chunk.after_break)
        held = np.where(
            streak > round(self.settings.hold * self._sfreq), Status.READY, Status.UNHELD
        )
        status = np.minimum(status, np.where(met, held, Status.UNMET))
        gate = self._gate.push(chunk, running) if self._gate else np.full(len(status), Status.READY)
        status = np.minimum(status, gate)
        eligible = self._eligible_samples(chunk)
        if not running:
            self.level = None
            self.rewarded = False
            return []
        fired = self.limiter.admit(chunk, status, eligible)
        if chunk.ends_tick:
            self.times.append(chunk.times[-1])
            self.values.append(values[-1] if trusted[-1] else np.nan)
        self._update_feedback(float(values[-1]), status, fired, gate[-1] != Status.READY)
        return [
            self.limiter.marker(chunk, index, self.label, float(values[index])) for index in fired
        ]

    def _eligible_samples(self, chunk: Chunk) -> Array | bool:
        return True

    def _max_late(self) -> float:
        return MAX_LATE_SECONDS[self.settings.type]

    def _update_feedback(self, value: float, status: Array, fired: list[int], gated: bool) -> None:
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
            self.level = None
            self.rewarded = False
            return
        top = 1.0 if self.settings.state else 2 * threshold
        level = float(np.interp(value, [0, threshold, top], [0, 0.5, 1]))
        level = level if self.settings.direction == "up" else 1 - level
        self.level = min(level, _MAX_GATED_LEVEL) if gated else level


class PhaseTrigger(LevelMonitor):
    """Fires at the sample from which the stimulus, `latency` later, is nearest to the phase."""

    settings: TriggerRule
    measure: Rhythm
    _last_phase = np.nan
    _last_analytic = _mean_step = 0j

    def _max_late(self) -> float:
        return self.settings.latency + 0.25 / self.measure.frequency

    def _eligible_samples(self, chunk: Chunk) -> Array:
        rhythm, rule = self.measure, self.settings
        # A crossing shows half a sample late on average. An added delay is meant, and stays.
        ahead = rhythm.settings.delay + rule.latency + 0.5 / self._sfreq
        frequency: Array | float = rhythm.frequency
        bias: Array | float = 0.0
        if not rhythm.fitted:
            frequency = self._running_frequency()
            bias = np.interp(frequency, *self._phase_biases)
        rotation = 2 * np.pi * frequency * ahead - bias - np.radians(rule.phase or 0.0)
        after = np.angle(rhythm.now.analytic * np.exp(1j * rotation))
        before, self._last_phase = np.r_[self._last_phase, after[:-1]], after[-1]
        return np.asarray((before < 0) & (after >= 0) & (after - before < np.pi))

    def _running_frequency(self) -> Array:
        """Return at each sample the rhythm's recent mean frequency, weighted by its power."""
        rhythm = self.measure
        analytic = np.where(rhythm.now.status == Status.READY, rhythm.now.analytic, 0j)
        steps = analytic * np.r_[self._last_analytic, analytic[:-1]].conj()
        decay = np.exp(-rhythm.frequency / (_FREQUENCY_MEMORY_CYCLES * self._sfreq))
        means, _ = signal.lfilter([1 - decay], [1, -decay], steps, zi=[decay * self._mean_step])
        self._last_analytic, self._mean_step = analytic[-1], means[-1]
        measured = np.angle(means) * self._sfreq / (2 * np.pi)
        return np.where(means == 0, rhythm.frequency, np.clip(measured, *rhythm.settings.band))

    @cached_property
    def _phase_biases(self) -> tuple[Array, Array]:
        """Frequencies across the band, and the phase bias at each."""
        freqs = np.linspace(*self.measure.settings.band, 33)
        return freqs, self.measure.unfitted_phase_bias(freqs)


class _RegimenChoice(NamedTuple):
    pathological: bool
    certainty: float
    row: int
    probability: float
    """The mean probability of being pathological, over the channel's recent ripples."""


class RegimenSelector:
    """One regimen for pathological ripples, another for physiological ones.

    After Weiss et al. (2025), US patent 12,390,143.
    """

    def __init__(
        self,
        name: str,
        rule: RippleRule,
        reference: Reference | None,
        artefacts: Artefacts,
        recording: Recording,
    ) -> None:
        def method_for(rows: int) -> IncrementalHfoMethod:
            return IncrementalHfoMethod.for_signal(
                recording.sfreq, rows, rule.band, threshold=rule.threshold
            )

        self.settings, self.limiter = rule, RateLimiter(name, rule, MAX_LATE_SECONDS[rule.type])
        self._scanner = EventScanner(
            recording, rule.channels, method_for, artefacts, FREQUENT_SCANS
        )
        self._reference = reference or Reference.unvalidated()
        self.electrodes, self.names = self._scanner.electrodes, self._scanner.names
        self._history = defaultdict[int, deque[tuple[float, float]]](deque)
        self.outcomes = [Counter[RippleOutcome]() for _ in self.names]
        """For each channel, how many ripples had each outcome."""
        self.probability_sums = np.zeros(len(self.names))
        """For each channel, the sum of its ripples' probabilities of being pathological."""
        self.times, self.values = array("d"), array("f")
        """The true ripples found at each tick, as a rate a minute, or NaN on bad signal."""

    def push(self, chunk: Chunk, running: bool) -> list[Marker]:
        events, status = self._scanner.push(chunk, running)
        if not running:
            return []
        if chunk.ends_tick:
            count = sum(event["trial_type"] != "false_ripple" for event in events)
            self.times.append(chunk.times[-1])
            self.values.append(60 * count / TICK_SECONDS if status[-1] == Status.READY else np.nan)
        # Of events that are found together, a pathological one goes first.
        choices = sorted(self._choices(events), reverse=True)
        eligible = np.zeros(len(status), dtype=bool)
        eligible[-1] = bool(choices)
        fired = self.limiter.admit(chunk, status, eligible)
        for choice in choices[len(fired) :]:
            self.outcomes[choice.row][RippleOutcome.RATE_LIMITED] += 1
        if not fired:
            return []
        rule = self.settings
        pathological, _, row, probability = choices[0]
        outcome = RippleOutcome.PATHOLOGICAL if pathological else RippleOutcome.PHYSIOLOGICAL
        self.outcomes[row][outcome] += 1
        label = f"{rule.pathological if pathological else rule.physiological} {self.names[row]}"
        return [self.limiter.marker(chunk, -1, label, probability)]

    def _choices(self, events: list[Event]) -> list[_RegimenChoice]:
        """An event calls for a regimen if it and its channel's recent history say the same."""
        if not events:
            return []
        rule = self.settings
        choices = []
        table = table_of(events, self._scanner.method, range(len(self.names)))
        columns = (table[name] for name in ("peak_time", "channel", "trial_type"))
        probabilities = self._reference.probability(table)
        verdicts = self._reference.verdicts(table, probabilities, rule.probability)
        for time, row, kind, p, verdict in zip(*columns, probabilities, verdicts, strict=True):
            history = self._history[row]
            history.append((time, p))
            while history[0][0] < time - rule.history:
                history.popleft()
            self.probability_sums[row] += p
            mean = float(np.mean([probability for _, probability in history]))
            certainty = mean if verdict == PATHOLOGICAL else 1 - mean
            if kind == "false_ripple":
                self.outcomes[row][RippleOutcome.FALSE_RIPPLE] += 1
            elif verdict == UNDETERMINED:
                self.outcomes[row][RippleOutcome.UNDETERMINED] += 1
            elif len(history) < rule.min_events:
                self.outcomes[row][RippleOutcome.SHORT_HISTORY] += 1
            elif certainty < rule.probability:
                self.outcomes[row][RippleOutcome.MIXED_HISTORY] += 1
            else:
                choices.append(_RegimenChoice(bool(verdict == PATHOLOGICAL), certainty, row, mean))
        return choices
