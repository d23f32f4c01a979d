"""Whether a true oscillation is under way, by an offline detector run on the latest seconds."""

import numpy as np

from cortiscope.live.loop.piece import Piece, Recent, Why
from cortiscope.live.loop.rhythm import Rhythm
from cortiscope.live.loop.settings import Gate
from features.arrays import Array
from features.oscillations import table
from features.oscillations.cyclic import CyclicMethod
from features.oscillations.peaks import PeakMethod

_METHODS: dict[str, type[CyclicMethod | PeakMethod]] = {"cyclic": CyclicMethod, "peaks": PeakMethod}
_SECONDS, _CYCLES = 6.0, 30.0
"""Of background, whichever is longer. The gate can open once it has a third of that."""
_SLACK_CYCLES = 1.0
"""A detector ends an event at a whole cycle, and so a little before the newest sample."""


class OscillationGate:
    def __init__(self, own: Gate, rhythm: Rhythm, sfreq: float) -> None:
        band = rhythm.settings.band
        seconds, self._rhythm, self._sfreq = max(_SECONDS, _CYCLES / band[0]), rhythm, sfreq
        self._method = _METHODS[own.detector].for_signal(
            sfreq, seconds, band, min_cycles=own.min_cycles
        )
        self._recent, self._open = Recent(1, round(seconds * sfreq)), False
        times = np.arange(self._recent.length) / sfreq
        noise = np.random.default_rng(0).standard_normal((1, len(times)))
        # The first call compiles, which must not happen while the stream waits.
        self._ongoing(noise + np.sin(np.pi * sum(band) * times) * (times > 0.8 * seconds))

    def push(self, piece: Piece, wanted: bool) -> Array:
        """Return `READY` where it is open. It looks only while it is `wanted`."""
        now = self._rhythm.now
        if piece.fresh:
            self._recent.clear()
            self._open = False
        why = np.minimum(now.why, Why.READY if self._open else Why.GATED)
        self._recent.add(np.where(now.why == Why.READY, now.broad, np.nan)[np.newaxis])
        if piece.ticks:
            self._open = wanted and now.why[-1] == Why.READY and self._ongoing(self._recent.samples)
        return np.asarray(why)

    def _ongoing(self, x: Array) -> bool:
        if np.isfinite(x).sum() < self._recent.length / 3:
            return False
        x = x[:, np.isfinite(x[0]).argmax() :]
        events = self._method.events(x)[0][0]
        since = x.shape[1] / self._sfreq - events[:, table.ONSET] - events[:, table.DURATION]
        return bool(np.any(since * events[:, table.FREQUENCY] <= _SLACK_CYCLES))
