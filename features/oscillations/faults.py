"""Finding the quarter-seconds of a signal in which no event can be trusted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from features.arrays import Array
from features.compiled import compiled
from features.errors import warn

REASONS = ("missing", "flat", "clipped", "marked bad")
MISSING, FLAT, CLIPPED, MARKED, SOUND = range(5)
_SECONDS, _FEWEST_SAMPLES = 0.25, 16
_MOST_NAMED = 4


def block_length(sfreq: float) -> int:
    return max(round(_SECONDS * sfreq), _FEWEST_SAMPLES)


def no_rails() -> Array:
    """Return the pair in which `judge` remembers the values at which a channel clips."""
    return np.array([-np.inf, np.inf])


def judged(x: Array, block: int, given: Array | None = None) -> tuple[Array, Array]:
    """Return the verdict on each block of (rows, samples), and each row's typical SD in a block.

    A fault among the `given` verdicts stands too.
    """
    found = [judge(np.require(row, float, ["C", "W"]), block, no_rails()) for row in x]
    verdicts, sds = (np.array(own) for own in zip(*found, strict=True))
    verdicts = verdicts if given is None else np.minimum(verdicts, given)
    sound = (verdicts == SOUND) & (sds > 0)
    logs = np.log(np.where(sound, sds, 1))
    return verdicts, np.exp(logs.sum(axis=1) / np.maximum(sound.sum(axis=1), 1))


def warn_of_faults(samples: Array, sfreq: float, channels: Sequence[Any], where: str = "") -> None:
    """`samples` counts those of each channel with each verdict."""
    for verdict, reason in enumerate(REASONS):
        rows = np.argsort(-samples[:, verdict], kind="stable")[
            : np.count_nonzero(samples[:, verdict])
        ]
        parts = [
            f"{channels[row]} throughout"
            if samples[row, verdict] == samples[row].sum()
            else f"{channels[row]} for {samples[row, verdict] / sfreq:.4g} s"
            for row in rows[:_MOST_NAMED]
        ]
        more = f", and {len(rows) - len(parts)} more" * (len(rows) > len(parts))
        if parts:
            warn(
                f"{where}No events are sought where the signal is {reason}: channel "
                f"{', '.join(parts)}{more}."
            )


@compiled()
def tally(verdicts: Array, block: int, samples: int) -> Array:
    counts = np.zeros(SOUND + 1, dtype=np.int64)
    for index, verdict in enumerate(verdicts):
        counts[verdict] += min(block, samples - index * block)
    return counts


@compiled()
def judge(x: Array, block: int, rails: Array) -> tuple[Array, Array]:
    """Return each block's verdict and SD. A last block may be short."""
    count = -(-len(x) // block)
    verdicts, sds = np.full(count, SOUND, dtype=np.int8), np.zeros(count)
    for index in range(count):
        own = x[index * block : (index + 1) * block]
        sds[index] = _sd(own)
        if not np.isfinite(sds[index]):
            verdicts[index] = MISSING
        elif len(own) < _FEWEST_SAMPLES:
            verdicts[index] = verdicts[index - 1] if index else SOUND
        elif sds[index] == 0:
            verdicts[index] = FLAT
        else:
            low, high = _extremes(own)
            # A rail that is once known also gives away the blocks that only touch it.
            for side, edge in enumerate((low, high)):
                if edge == rails[side] or _piled_up(own, edge, high - low):
                    verdicts[index], rails[side] = CLIPPED, edge
                elif (edge > rails[side]) == bool(side):
                    rails[side] = np.inf if side else -np.inf
    return verdicts, sds


@compiled(fastmath={"reassoc"})
def _sd(x: Array) -> float:
    total = squares = 0.0
    for i in range(len(x)):
        total += x[i] - x[0]
        squares += (x[i] - x[0]) ** 2
    return float(np.sqrt(abs(squares / len(x) - (total / len(x)) ** 2)))


@compiled(fastmath=True)
def _extremes(x: Array) -> tuple[float, float]:
    low = high = x[0]
    for i in range(len(x)):
        low = x[i] if x[i] < low else low
        high = x[i] if x[i] > high else high
    return low, high


@compiled()
def _piled_up(x: Array, edge: float, span: float) -> bool:
    """The crest of a coarsely digitised or exactly periodic wave repeats too, but not so often
    beside the next value."""
    near, count = 1e-6 * span, 0
    for i in range(len(x)):
        count += abs(x[i] - edge) <= near
    if count < 5:
        return False
    nearest, others = np.inf, 0
    for value in x:
        nearest = min(nearest, abs(value - edge)) if abs(value - edge) > near else nearest
    for value in x:
        others += near < abs(value - edge) <= nearest + near
    return count >= 5 * others
