"""What rules follow besides a rhythm: a predictor's state, and ripples or spikes as they happen.

Format: Protocol rules for ripples
----------------------------------
`type: ripples` sends one marker where a channel's ripples look pathological, and another where they
look physiological. It runs the [ripple detector](../methods/ripples.md) on the last 6 s, every
0.3 s. A ripple is judged 0.2 to 0.6 s after its end.

- `channels`, `band`, `threshold`: As for `detect hfo`. By default all brain channels are searched.
  Name only a few, since a busy channel takes a tenth of a core, and other rules wait for it.
- `reference`: The path of a saved reference set, relative to the protocol. Default: a built-in
  guess, unvalidated.
- `history`, `min_events`: The channel must have had so many events in so many seconds. Default:
  30, 3.
- `probability`: The new ripple's probability of being pathological, or of not being so, must reach
  this, and so must their mean. Otherwise it is undetermined, and gives no marker. Default: 0.6.
- `pathological`, `physiological`: The markers' labels, by default `suppress` and `enhance`. The
  channel is added, as in `suppress AH1-AH2`. A marker's value is the mean probability.

By the built-in reference, a ripple on the rise of a wave never calls for `enhance`. A channel that
[goes quiet](../methods/ripples.md) is warned of, here and in alerts on events. False ripples count
in the history but call for nothing. Of ripples found together, the most certainly pathological goes
first.
"""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.live.loop.protocol import AlertRule, Artefacts
from cortiscope.live.loop.samples import (
    ROUNDING_SECONDS,
    TICK_SECONDS,
    ArtefactRejector,
    Chunk,
    FilteredChannels,
    Measurement,
    RecentSamples,
    Status,
    brain_channels,
)
from cortiscope.live.loop.schema import suggest_name
from cortiscope.predictor.predictor import Predictor
from cortiscope.studies.reconstruction import reads_as_it_is
from cortiscope.studies.simulate.signals import bump, ripple
from features.arrays import Array
from features.detection import Stretch
from features.epilepsy.artefacts import Hum
from features.epilepsy.backgrounds import BackgroundLog, warn_of_quiet
from features.epilepsy.candidates import candidates, envelope_level
from features.epilepsy.hfo import FAST_RIPPLES, RIPPLES, HfoMethod
from features.epilepsy.hfo_events import HfoEvent
from features.epilepsy.search import Method, PartFindings, PartwiseDetector, shifted
from features.epilepsy.spikes import spike_method
from features.errors import InputError
from features.quality import REASONS, is_usable

_HOPS_HELD = 1.5
"""For how long a prediction stands if no other follows it."""
Event = dict[str, Any]
_RATE_SECONDS = 60.0
_SIMULTANEOUS_SECONDS = 0.05
_OVERLAP_SECONDS = 0.1
_MIN_SETTLING_SECONDS = 2.0
_LEVEL_EVERY_SECONDS = 1.9
_STRETCHES_KEPT = 200


def predictor_with_state(state: str, name: str | None, predictors: Mapping[str, Predictor]) -> str:
    """Return the name of the one predictor that is meant."""
    if not predictors:
        raise InputError(f"It follows the state {state}. Give the predictor that has it.")
    if name is not None and name not in predictors:
        raise InputError(f"There is no predictor {name}. {suggest_name(name, list(predictors))}")
    states_by_name = {
        key: [] if predictor.spotter else predictor.classes
        for key, predictor in predictors.items()
        if name in (None, key)
    }
    matches = [key for key, states in states_by_name.items() if state in states]
    if not matches:
        states = list(chain.from_iterable(states_by_name.values()))
        raise InputError(
            f"{listed(states_by_name)} has no state {state}. {suggest_name(state, states)}"
        )
    if len(matches) > 1:
        raise InputError(f"{listed(matches)} all have the state {state}. Name one as predictor.")
    return matches[0]


class StateProbability:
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
        pipeline = predictor.pipeline
        self._name = name
        self._column = f"p_{state}"
        self.simulated = predictor.card.simulated
        self._hold_seconds = _HOPS_HELD * pipeline.hop + 1.25 / recording.sfreq
        # A fault silences at once, and not only when the window that holds it has been predicted.
        names = [*pipeline.channels, *pipeline.reference]
        if not reads_as_it_is(pipeline, recording):
            montage = predictor.montage(recording)
            names = montage.watched[: len(montage.electrodes)]
        self.electrodes = FilteredChannels(recording, names)
        self._picks = recording.derivation(names).picks
        self._unread: list[tuple[float, Sequence[int]]] = []
        affected_seconds = pipeline.window + pipeline.hop if artefacts.reject else 0.0
        self._rejector = ArtefactRejector(
            recording.sfreq, max(artefacts.settle, affected_seconds), artefacts.reject
        )
        self._pending = deque[tuple[float, float, int]]()
        self._held = (-np.inf, np.nan, int(Status.UNPREDICTED))

    def push(self, chunk: Chunk) -> None:
        if chunk.after_break:
            self._pending.clear()
            self._unread.clear()
            self._held = (-np.inf, np.nan, Status.UNPREDICTED)
        if (table := chunk.predictions.get(self._name)) is not None:
            ends = (table["onset"] + table["duration"]).tolist()
            for end, probability, quality in zip(
                ends, table[self._column], table["quality"], strict=True
            ):
                value = probability if is_usable(quality) else np.nan  # A guess moves nothing.
                self._pending.append((end, value, _window_status(quality, value)))
            self._unread += zip(ends, table.get("unread", ()), strict=False)
        # A window counts from its end, in whichever block its prediction came.
        reached, known = chunk.times + ROUNDING_SECONDS, [self._held]
        while self._pending and self._pending[0][0] <= reached[-1]:
            known.append(self._pending.popleft())
        self._held, rows = known[-1], np.array(known, dtype=float)
        ends, values, status = rows[np.searchsorted(rows[1:, 0], reached, side="right")].T
        status[chunk.times - ends > self._hold_seconds] = Status.UNPREDICTED
        _, filtered, faults = self.electrodes.take(self._without_repaired(chunk))
        faults = self._rejector(filtered, faults, chunk.after_break)
        self._now = Measurement(values, np.minimum(status.astype(int), faults))

    def _without_repaired(self, chunk: Chunk) -> Chunk:
        """Put the others' mean in place of the electrodes that the current window does without."""
        reached, samples = chunk.times + ROUNDING_SECONDS, chunk.samples
        while len(self._unread) > 1 and self._unread[1][0] <= reached[0]:
            del self._unread[0]
        for (begin, rows), (end, _) in pairwise([*self._unread, (np.inf, ())]):
            if len(rows) and (held := (reached >= begin) & (reached < end)).any():
                others = chunk.samples[np.setdiff1d(self._picks, rows)]
                samples = samples.astype(float)
                samples[np.ix_(np.array(rows), held)] = others[:, held].mean(axis=0)
        return chunk._replace(samples=samples)

    def read(self) -> Measurement:
        return self._now


def _window_status(quality: str, probability: float) -> Status:
    if quality in REASONS:
        return Status[quality.upper()]
    return Status.READY if is_usable(quality) and np.isfinite(probability) else Status.UNPREDICTED


class ScanTiming(NamedTuple):
    window: float
    """The seconds that are searched each time."""
    every: float
    guard: float
    """The seconds that must have followed an event for it to be reported."""


FREQUENT_SCANS = ScanTiming(6.0, 0.3, 0.2)
RARE_SCANS = ScanTiming(10.0, 2.0, 1.0)


@dataclass(frozen=True)
class IncrementalHfoMethod(HfoMethod):
    """Skips the costly time-frequency analysis of a channel with no new candidate ripple."""

    timing: ScanTiming = FREQUENT_SCANS

    def findings(self, x: Array, valid: Array, hums: Sequence[Hum]) -> list[HfoEvent]:
        sfreq = self.rate
        _, every, guard = self.timing
        first, stop = (
            len(x) - seconds * sfreq for seconds in (guard + every + _OVERLAP_SECONDS, guard)
        )
        for band in self.bands:
            nearby = candidates(envelope_level(x, valid, sfreq, band.limits), sfreq, self.threshold)
            if any(candidate.stop > first and candidate.first < stop for candidate in nearby):
                return super().findings(x, valid, hums)
        return []


class EventScanner:
    """Runs an offline detector on the latest seconds, and reports each event once.

    An event's times are those of the stream, and its channel is an index into `names`.
    """

    def __init__(
        self,
        recording: Recording,
        channels: Sequence[str],
        method_for: Callable[[int], Method],
        artefacts: Artefacts,
        timing: ScanTiming,
    ) -> None:
        self.names = list(dict.fromkeys(channels)) or brain_channels(recording)
        self._timing = timing
        self.electrodes, self._sfreq = FilteredChannels(recording, self.names), recording.sfreq
        self.method = method_for(len(self.names))
        self._rejector = ArtefactRejector(
            self._sfreq, max(artefacts.settle, _MIN_SETTLING_SECONDS), artefacts.reject
        )
        self._recent = RecentSamples(len(self.names), round(timing.window * self._sfreq))
        self._reported: list[Event] = []
        self._ticks = 0
        self._valid_since = np.inf
        self._backgrounds = BackgroundLog(_STRETCHES_KEPT)
        self._logged_until = -np.inf
        self._quiet_since = dict[int, float]()
        # The first call compiles, which must not happen while the stream waits.
        self._search(_warm_up_signal(self._sfreq, timing.guard + timing.every / 2))

    def push(self, chunk: Chunk, active: bool = True) -> tuple[list[Event], Array]:
        """Return the events that are known at the last sample, and each sample's status."""
        raw, filtered, status = self.electrodes.take(chunk)
        status = self._rejector(filtered, status, chunk.after_break)
        if chunk.after_break:
            self._recent.clear()
            self._ticks = 0
        self._recent.add(np.where(status < Status.SETTLING, np.nan, raw))
        if len(unready := np.flatnonzero(status != Status.READY)):
            self._valid_since = chunk.times[unready[-1]]
        self._ticks += chunk.ends_tick
        due = chunk.ends_tick and self._ticks % round(self._timing.every / TICK_SECONDS) == 0
        if due and active and status[-1] == Status.READY:
            return self._new_events(chunk.times[-1]), status
        return [], status

    def _new_events(self, now: float) -> list[Event]:
        x = self._recent.samples
        _, every, guard = self._timing
        start = now - (x.shape[1] - 1) / self._sfreq
        due = now - self._logged_until > _LEVEL_EVERY_SECONDS + 1
        findings = self._search(x, due)
        if due:
            self._mark_quiet_stretches(findings, start, now - 1)
        events = [shifted(event, start) for event in findings.events]
        # An event's time shifts a little from one search to the next, so the searches overlap.
        earliest = max(now - guard - every - _OVERLAP_SECONDS, self._valid_since)
        self._reported = [event for event in self._reported if _end(event) > earliest - 1]
        new = [
            event
            for event in events
            if earliest < _end(event) <= now - guard
            and not any(_same_event(event, reported) for reported in self._reported)
        ]
        self._reported += new
        return sorted(new, key=lambda event: event["peak_time"])

    def _mark_quiet_stretches(self, findings: PartFindings, start: float, until: float) -> None:
        """Log the backgrounds of a search that began at `start`, and warn once of each fall."""
        since, self._logged_until = self._logged_until, until
        self._backgrounds.add(
            stretch._replace(onset=onset, end=end)
            for stretch in findings.backgrounds
            if (onset := max(start + stretch.onset, since))
            < (end := min(start + stretch.end, until))
        )
        latest = {stretch.row: stretch for stretch in self._backgrounds.quiet_stretches()}
        new = [
            stretch
            for row, stretch in latest.items()
            if stretch.onset > self._quiet_since.get(row, -np.inf)
        ]
        self._quiet_since |= {stretch.row: stretch.onset for stretch in new}
        warn_of_quiet(new, self.names, self.method.by_level, ongoing=True)

    def _search(self, x: Array, describe_backgrounds: bool = True) -> PartFindings:
        detector = PartwiseDetector(self.method, describe_backgrounds)
        parts = [
            part.events for part in detector.in_parts([Stretch.of_array(x, self._sfreq)], len(x))
        ]
        return PartFindings(
            [event for part in parts for event in part.events],
            [stretch for part in parts for stretch in part.backgrounds],
        )


class EventRate:
    """Events a minute over the last seconds. Those together on several channels are one."""

    unit = "a minute"

    def __init__(self, rule: AlertRule, artefacts: Artefacts, recording: Recording) -> None:
        sfreq, self._rate_seconds = recording.sfreq, rule.over or _RATE_SECONDS

        def method_for(rows: int) -> Method:
            if rule.events == "spikes":
                return spike_method("fpcm", sfreq, rows)
            band = RIPPLES if rule.events == "ripples" else FAST_RIPPLES
            return IncrementalHfoMethod.for_signal(sfreq, rows, band, timing=RARE_SCANS)

        self._scanner = EventScanner(recording, rule.channels, method_for, artefacts, RARE_SCANS)
        self.electrodes = self._scanner.electrodes
        self._times = deque[float]()

    def push(self, chunk: Chunk) -> None:
        events, status = self._scanner.push(chunk)
        while self._times and self._times[0] < chunk.times[0] - self._rate_seconds:
            self._times.popleft()
        counts = len(self._times) - np.searchsorted(
            list(self._times), chunk.times - self._rate_seconds
        )
        for event in events:
            time = event["peak_time"]
            alone = all(abs(time - earlier) > _SIMULTANEOUS_SECONDS for earlier in self._times)
            if alone and event["trial_type"] != "false_ripple":
                self._times = deque(sorted([*self._times, time]))
        self._now = Measurement(counts * 60 / self._rate_seconds, status)

    def read(self) -> Measurement:
        return self._now


def _end(event: Event) -> float:
    return float(event["onset"] + event["duration"])


def _same_event(first: Event, second: Event) -> bool:
    overlap = first["onset"] < _end(second) and second["onset"] < _end(first)
    return bool(overlap and first["channel"] == second["channel"])


def _warm_up_signal(sfreq: float, after: float) -> Array:
    """Return a spike and wave with a ripple on it, so that numba compiles all of a detector."""
    times = np.arange(round((3 + after) * sfreq)) / sfreq
    shape = 0.4 * bump(times, 3.15, 0.06) - bump(times, 3, 0.008)
    shape += 0.1 * (ripple(times, 3, 140, 10) + ripple(times, 1, 140, 10))
    return 500 * shape + np.random.default_rng(0).standard_normal((1, len(times)))
