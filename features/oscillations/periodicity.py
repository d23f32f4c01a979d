"""What the signal inside a box says: how it repeats, and the shape of its mean cycle."""

import numpy as np

from features.arrays import Array
from features.compiled import compiled

POINTS = 16
"""For each of a box's cycles, the signal is taken at this many points."""
_LAGS, _HARMONICS, _PHASES = 3.5, 3, 128
_NARROW, _EDGE = 0.25, 0.2
_WIDE = 26
"""The points of the moving mean that is taken away."""
_TURN = np.exp(2j * np.pi * np.arange(POINTS) / POINTS)


@compiled()
def cycles_of(summed: Array, rate: float, start: float, stop: float, hz: float) -> Array:
    """Return the signal in a box, from its running sum.

    A spindle's autocorrelation would show only the slow wave that it rides on, so a moving mean is
    taken away, twice. That leaves 40% of a rhythm at half the frequency, which is enough for a
    harmonic to give itself away.
    """
    count, period = max(round((stop - start) * hz * POINTS), 1), rate / hz
    once = np.empty(count + _WIDE)
    for i in range(len(once)):
        at = start * rate + 0.5 + (i + 0.5 - _WIDE // 2) * period / POINTS
        once[i] = _mean(summed, at, _NARROW * period) - _mean(summed, at, _WIDE / POINTS * period)
    totals = np.cumsum(once)
    y = once[_WIDE // 2 : -_WIDE // 2] - (totals[_WIDE:] - totals[:-_WIDE]) / _WIDE
    return y - y.mean()


@compiled()
def extent(y: Array) -> tuple[int, int, float]:
    """Return the points at which the rhythm begins and ends, and how many cycles carry its power.

    A wavelet rings for several cycles at a single spike, so the box cannot tell this.
    """
    turned = _turned(y)
    points = np.arange(len(y))
    power = (
        np.abs(
            turned[np.minimum(points + POINTS // 2, len(y))]
            - turned[np.maximum(points - POINTS // 2, 0)]
        )
        ** 2
    )
    strong = np.flatnonzero(power >= _EDGE**2 * np.sort(power)[len(y) * 9 // 10])
    return strong[0], strong[-1] + 1, power.sum() ** 2 / (power**2).sum() / POINTS


@compiled()
def _turned(y: Array) -> Array:
    """Return the running sum of `y`, turned back at the box's frequency."""
    turned = np.zeros(len(y) + 1, dtype=np.complex128)
    for i in range(len(y)):
        turned[i + 1] = turned[i] + y[i] * _TURN[i % POINTS].conjugate()
    return turned


@compiled()
def _mean(summed: Array, at: float, width: float) -> float:
    begin, end = max(at - width / 2, 0), min(at + width / 2, len(summed) - 1.001)
    if end <= begin:
        return 0.0
    first, last = int(begin), int(end)
    before = summed[first] + (begin - first) * (summed[first + 1] - summed[first])
    return (summed[last] + (end - last) * (summed[last + 1] - summed[last]) - before) / (
        end - begin
    )


@compiled(fastmath={"reassoc"})
def autocorrelation(y: Array) -> Array:
    found = np.zeros(min(int(_LAGS * POINTS), len(y)))
    for lag in range(len(found)):
        later, total = y[lag:], 0.0
        for i in range(len(later)):
            total += y[i] * later[i]
        found[lag] = total
    return found / found[0]


@compiled()
def repeats(correlation: Array) -> tuple[float, float, float, float]:
    """Judge the autocorrelation's peaks, each the highest point of a stretch above zero.

    Return their mean spacing in cycles of the box, how far a spacing strays from that at most,
    and the heights of the first and of the highest. With no peak, all are 0.
    """
    lags, heights, best, left = [0.0], [1.0], 0, False
    for lag in range(1, len(correlation)):
        if correlation[lag] > 0 and left and lag < len(correlation) - 1:
            if correlation[lag - 1] < correlation[lag] >= correlation[lag + 1] and (
                best == 0 or correlation[lag] > correlation[best]
            ):
                best = lag
            continue
        left |= correlation[lag] <= 0
        if best:
            before, own, after = correlation[best - 1 : best + 2]
            lags.append((best + (before - after) / (2 * (before - 2 * own + after))) / POINTS)
            heights.append(own)
            best = 0
    if len(lags) < 2:
        return 0.0, 0.0, 0.0, 0.0
    spacings, weights = np.diff(np.array(lags)), np.array(heights[1:]) ** 2
    turns = np.arange(1, len(lags))
    spacing = (weights * turns * np.array(lags[1:])).sum() / (weights * turns**2).sum()
    return spacing, np.abs(spacings / spacing - 1).max(), heights[1], max(heights[1:])


@compiled()
def mean_cycle(y: Array) -> tuple[float, float, float, float]:
    """Return the amplitude, RMS and two asymmetries of the mean cycle, with the cycles aligned by
    the phase of the fundamental, so that its frequency may wander."""
    turned = _turned(y)
    sums, reach = np.zeros(_HARMONICS, dtype=np.complex128), min(2 * POINTS, len(y))
    for i in range(len(y)):
        first = min(max(i - reach // 2, 0), len(y) - reach)
        phase = (turned[first + reach] - turned[first]) * _TURN[i % POINTS]
        back = own = phase.conjugate() / (abs(phase) + 1e-300)
        for k in range(_HARMONICS):
            sums[k] += y[i] * own
            own *= back
    orders = np.arange(1, _HARMONICS + 1)
    wide = np.sinc(orders * _WIDE / POINTS)
    gains = (np.sinc(orders * _NARROW) - wide) * (1 - wide)
    sizes = 2 * sums / len(y) / gains
    step = np.exp(2j * np.pi * np.arange(_PHASES) / _PHASES)
    cycle = (step * (sizes[0] + step * (sizes[1] + step * sizes[2]))).real
    top, bottom = cycle.max(), cycle.min()
    high = np.clip((cycle - (top + bottom) / 2) / (top - bottom) * 20 + 0.5, 0, 1).mean()
    rising = (cycle.argmax() - cycle.argmin()) % _PHASES / _PHASES
    return (top - bottom) / 2, cycle.std(), 2 * high - 1, 2 * rising - 1
