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
_FARTHEST, _HITS, _CLIPS = range(3)


def block_length(sfreq: float) -> int:
    return max(round(_SECONDS * sfreq), _FEWEST_SAMPLES)


def no_rails() -> Array:
    """Return what `judge` remembers of each side: the farthest value, how often it was reached,
    and whether the channel clips there."""
    return np.array([[np.inf, 0, 0], [-np.inf, 0, 0]])


def judged(x: Array, block: int, given: Array | None = None) -> tuple[Array, Array]:
    """Return the verdict on each block of (rows, samples), and each row's typical SD in a block.

    A fault among the `given` verdicts stands too.
    """
    found = []
    for row in x:
        samples, rails = np.require(row, float, ["C", "W"]), no_rails()
        found.append(judge(samples, block, rails))
        if rails[:, _CLIPS].any():  # Now that the rails are known, look at the beginning again.
            verdicts, _ = judge(samples, block, rails)
            np.minimum(found[-1][0], verdicts, out=found[-1][0])
    verdicts, sds = (np.array(own) for own in zip(*found, strict=True))
    verdicts = verdicts if given is None else np.minimum(verdicts, given)
    sound = (verdicts == SOUND) & (sds > 0)
    logs = np.log(np.where(sound, sds, 1))
    return verdicts, np.exp(logs.sum(axis=1) / np.maximum(sound.sum(axis=1), 1))


def searched(tallies: Array, sfreq: float) -> Array:
    """Return each channel's sound seconds."""
    return tallies[:, SOUND] / sfreq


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
            below = _clipped(own, low, high - low, -1.0, rails[0])
            clipped = _clipped(own, high, high - low, 1.0, rails[1]) or below
            railed = rails[0, _CLIPS] + rails[1, _CLIPS] > 0
            if not (clipped and railed) and _stuck(own, max(len(own) // 5, 8)):
                verdicts[index] = FLAT
            elif clipped:
                verdicts[index] = CLIPPED
    return verdicts, sds


@compiled()
def _clipped(x: Array, edge: float, span: float, side: float, rail: Array) -> bool:
    """A rail that is once known also gives away the blocks that only touch it."""
    if side * edge > side * rail[_FARTHEST]:
        rail[_FARTHEST], rail[_HITS], rail[_CLIPS] = edge, 0, 0
    piled = _piled_up(x, edge, span)
    if edge != rail[_FARTHEST]:
        return piled
    for value in x:
        rail[_HITS] += value == edge
    if piled or (rail[_HITS] >= 3 and _cut_off(x, edge, 1e-6 * span)):
        rail[_CLIPS] = 1
    return rail[_CLIPS] > 0


@compiled()
def _cut_off(x: Array, edge: float, rounding: float) -> bool:
    """Tell whether two samples in a row lie at the edge, beside a step far above the finest."""
    finest, shoulder = np.inf, 0.0
    for i in range(1, len(x)):
        step = abs(x[i] - x[i - 1])
        finest = min(finest, step) if step > rounding else finest
        if x[i] == edge == x[i - 1]:
            shoulder = max(
                shoulder, abs(x[max(i - 2, 0)] - edge), abs(x[min(i + 1, len(x) - 1)] - edge)
            )
    return shoulder >= 16 * finest


@compiled()
def _stuck(x: Array, samples: int) -> bool:
    same = run = 0
    for i in range(len(x) - 1):
        same += x[i] == x[i + 1]
    for i in range(len(x) - 1 if same >= samples else 0):
        run = run + 1 if x[i] == x[i + 1] else 0
        if run >= samples:
            return True
    return False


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
