"""One regimen for pathological ripples, and another for physiological ones (US 12,390,143)."""

from array import array
from collections import Counter, defaultdict, deque
from typing import NamedTuple

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.live.contract import Marker
from cortiscope.live.loop.events import PROMPT, Event, NewRipples, Scanner
from cortiscope.live.loop.limits import Limiter
from cortiscope.live.loop.piece import TICK, Piece, Why
from cortiscope.live.loop.settings import Artefacts, RippleRule
from features.epilepsy.reference import Reference
from features.epilepsy.search import table_of

PATHOLOGICAL, PHYSIOLOGICAL, FALSE, FEW, MIXED, HELD = range(6)
_MOST_LATE = 0.5


class Choice(NamedTuple):
    pathological: bool
    certainty: float
    row: int
    probability: float
    """The mean over the channel's recent events."""


class Regimens:
    def __init__(
        self,
        name: str,
        rule: RippleRule,
        reference: Reference | None,
        own: Artefacts,
        recording: Recording,
    ) -> None:
        def method_for(rows: int) -> NewRipples:
            return NewRipples.for_signal(recording.sfreq, rows, rule.band, threshold=rule.threshold)

        self.settings, self.limiter = rule, Limiter(name, rule, _MOST_LATE)
        self._scanner = Scanner(recording, rule.channels, method_for, own, PROMPT)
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
        events, why = self._scanner.push(piece, running)
        if not running:
            return []
        if piece.ticks:
            count = sum(event["trial_type"] != "false_ripple" for event in events)
            self.times.append(piece.times[-1])
            self.values.append(60 * count / TICK if why[-1] == Why.READY else np.nan)
        # Of events that are found together, a pathological one goes first.
        choices = sorted(self._choices(events), reverse=True)
        moments = np.zeros(len(why), dtype=bool)
        moments[-1] = bool(choices)
        fired = self.limiter.admitted(piece, why, moments)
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
            mean = float(np.mean([own for _, own in history]))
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
