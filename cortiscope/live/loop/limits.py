"""What holds every rule back, and the account of when and why it was silent."""

from collections import deque

import numpy as np

from cortiscope.live.contract import Marker
from cortiscope.live.loop.piece import SLACK, Piece, Why
from cortiscope.live.loop.settings import Rule
from features.arrays import Array


class Limiter:
    def __init__(self, name: str, rule: Rule, max_late: float) -> None:
        self.name, self._rule, self.max_late = name, rule, rule.max_late or max_late
        self._latest = deque[float](maxlen=rule.max_per_minute)
        self.samples = np.zeros(len(Why), dtype=int)
        """How many had each verdict, in the blocks that run this rule."""
        self.markers: list[Marker] = []
        self.waits: list[float] = []
        """How old the sample of each marker was when it was taken up."""

    def admitted(self, piece: Piece, why: Array, moments: Array | bool) -> list[int]:
        """Return the `moments` at which the rule fires. `why` gains what kept it from more."""
        why[(why == Why.READY) & (piece.waits > self.max_late)] = Why.LATE
        ready, fired = why == Why.READY, []
        while ready.any():
            if len(self._latest) == self._latest.maxlen:
                why[ready & (piece.times <= self._latest[0] + 60 + SLACK)] = Why.CAPPED
            if self._latest:
                resting = piece.times < self._latest[-1] + self._rule.refractory - SLACK
                why[ready & resting] = Why.REFRACTORY
            if not len(free := np.flatnonzero(ready & (why == Why.READY) & moments)):
                break
            fired.append(int(free[0]))
            self._latest.append(piece.times[free[0]])
            ready[: free[0] + 1] = False
        self.samples += np.bincount(why, minlength=len(Why))
        return fired

    def marker(self, piece: Piece, index: int, label: str, value: float) -> Marker:
        self.markers.append(Marker(round(float(piece.times[index]), 6), self.name, label, value))
        self.waits.append(float(piece.waits[index]))
        return self.markers[-1]
