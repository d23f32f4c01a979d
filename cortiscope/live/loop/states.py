"""The probability of a predictor's state, held from one window to the next."""

from collections import deque
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from cortiscope.io.quality import OK, REASONS
from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.live.loop.electrodes import Electrodes, Settling
from cortiscope.live.loop.piece import SLACK, Piece, Reading, Why
from cortiscope.live.loop.schema import unknown
from cortiscope.live.loop.settings import Artefacts
from features.errors import InputError

if TYPE_CHECKING:
    from cortiscope.predictor.predictor import Predictor

_HOPS = 1.5
"""For how long a prediction stands if no other follows it."""


def predictor_of(state: str, name: str | None, predictors: Mapping[str, "Predictor"]) -> str:
    """Return the name of the one predictor that is meant."""
    if not predictors:
        raise InputError(f"It follows the state {state}. Give the predictor that has it.")
    if name is not None and name not in predictors:
        raise InputError(f"There is no predictor {name}. {unknown(name, list(predictors))}")
    offered = {
        own: [] if predictor.spotter else predictor.classes
        for own, predictor in predictors.items()
        if name in (None, own)
    }
    having = [own for own, states in offered.items() if state in states]
    if not having:
        states = [own for each in offered.values() for own in each]
        raise InputError(f"{listed(offered)} has no state {state}. {unknown(state, states)}")
    if len(having) > 1:
        raise InputError(f"{listed(having)} all have the state {state}. Name one as predictor.")
    return having[0]


class State:
    unit = ""

    def __init__(
        self, state: str, name: str, predictor: "Predictor", own: Artefacts, recording: Recording
    ) -> None:
        pipeline, self._name, self._column = predictor.pipeline, name, f"p_{state}"
        self.simulated = predictor.card.simulated
        self._lasts = _HOPS * pipeline.hop + 1.25 / recording.sfreq
        # A fault silences at once, and not only when the window that holds it has been judged.
        self.electrodes = Electrodes(recording, [*pipeline.channels, *pipeline.reference])
        spoilt = pipeline.window + pipeline.hop if own.reject else 0.0
        self._settling = Settling(recording.sfreq, max(own.settle, spoilt), own.reject)
        self._coming = deque[tuple[float, float, int]]()
        self._held = (-np.inf, np.nan, int(Why.UNPREDICTED))

    def push(self, piece: Piece) -> None:
        if piece.fresh:
            self._coming.clear()
            self._held = (-np.inf, np.nan, Why.UNPREDICTED)
        if (table := piece.predictions.get(self._name)) is not None:
            ends = (table["onset"] + table["duration"]).tolist()
            for end, p, quality in zip(ends, table[self._column], table["quality"], strict=True):
                self._coming.append((end, p, _verdict(quality, p)))
        # A window counts from its end, in whichever block its prediction came.
        reached, known = piece.times + SLACK, [self._held]
        while self._coming and self._coming[0][0] <= reached[-1]:
            known.append(self._coming.popleft())
        self._held, rows = known[-1], np.array(known, dtype=float)
        ends, values, why = rows[np.searchsorted(rows[1:, 0], reached, side="right")].T
        why[piece.times - ends > self._lasts] = Why.UNPREDICTED
        _, filtered, faults = self.electrodes.take(piece)
        faults = self._settling(filtered, faults, piece.fresh)
        self._now = Reading(values, np.minimum(why.astype(int), faults))

    def read(self) -> Reading:
        return self._now


def _verdict(quality: str, probability: float) -> Why:
    if quality in REASONS:
        return Why[quality.upper()]
    return Why.READY if quality == OK and np.isfinite(probability) else Why.UNPREDICTED
