"""What the signal inside a box says: how it repeats, and the shape of its mean cycle."""

from itertools import groupby, pairwise

import numpy as np

from features.arrays import Array
from features.compiled import compiled

POINTS = 16
"""For each of a box's cycles, the signal is taken at this many points."""
_LAGS, _ORDERS, _PHASES = 3.5, np.array([1, 2, 3]), 256
_NARROW, _EDGE, _TIP = 0.25, 0.2, 0.3
_WIDE = 25
"""The points of the moving mean that is taken away."""
_TURN = np.exp(2j * np.pi * np.arange(POINTS) / POINTS)
_WAVES = np.exp(2j * np.pi * np.outer(_ORDERS, np.arange(_PHASES)) / _PHASES)
_LEAKS = np.sinc(_ORDERS * _WIDE / POINTS)
_GAINS = (np.sinc(_ORDERS * _NARROW) - _LEAKS) * (1 - _LEAKS)


@compiled()
def cycles_of(summed: Array, rate: float, start: float, stop: float, hz: float) -> Array:
    """Return the signal in a box, from its running sum.

    A spindle's autocorrelation would show only the slow wave that it rides on, so a moving mean is
    taken away, twice. That leaves a third of a rhythm at half the frequency, which is enough for a
    harmonic to give itself away.
    """
    count, period = max(round((stop - start) * hz * POINTS), 1), rate / hz
    once = np.empty(count + _WIDE - 1)
    for i in range(len(once)):
        at = start * rate + 0.5 + (i + 0.5 - _WIDE // 2) * period / POINTS
        once[i] = _mean(summed, at, _NARROW * period) - _mean(summed, at, _WIDE / POINTS * period)
    y, recent, total = np.empty(count), 0.0, 0.0
    for i in range(len(once)):
        recent += once[i] - (once[i - _WIDE] if i >= _WIDE else 0)
        if i + 1 >= _WIDE:
            y[i + 1 - _WIDE] = once[i - _WIDE // 2] - recent / _WIDE
            total += y[i + 1 - _WIDE]
    for i in range(count):
        y[i] -= total / count
    return y


@compiled()
def extent(y: Array) -> tuple[int, int, float]:
    """Return the points at which the rhythm begins and ends, and how many cycles carry its power.

    A wavelet rings for several cycles at a single spike, so the box cannot tell this.
    """
    turned, power, total, squares = _turned(y), np.empty(len(y)), 0.0, 0.0
    for i in range(len(y)):
        own = turned[min(i + POINTS // 2, len(y))] - turned[max(i - POINTS // 2, 0)]
        power[i] = own.real**2 + own.imag**2
        total, squares = total + power[i], squares + power[i] ** 2
    first, last, edge = 0, len(y) - 1, _EDGE**2 * squares / total
    while power[first] < edge:
        first += 1
    while power[last] < edge:
        last -= 1
    return first, last + 1, total**2 / squares / POINTS


@compiled()
def _turned(y: Array) -> Array:
    """Return the running sum of `y`, turned back at the box's frequency."""
    turned = np.empty(len(y) + 1, dtype=np.complex128)
    turned[0] = 0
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
    found, scale = np.empty(min(int(_LAGS * POINTS), len(y))), 0.0
    for lag in range(len(found)):
        later, total = y[lag:], 0.0
        for i in range(len(later)):
            total += y[i] * later[i]
        scale = scale if lag else total
        found[lag] = total / scale
    return found


def repeats(correlation: Array) -> tuple[float, float, float, float]:
    """Judge the autocorrelation's peaks, each the highest point of a stretch above zero.

    Return their mean spacing in cycles of the box, how far a spacing strays from that at most,
    and the heights of the first and of the highest. With no peak, all are 0.
    """
    r, lags, heights = correlation.tolist(), [], []
    for positive, stretch in groupby(range(len(r)), lambda lag: r[lag] > 0):
        if positive and 0 < (best := max(stretch, key=r.__getitem__)) < len(r) - 1:
            before, own, after = r[best - 1 : best + 2]
            lags.append((best + (before - after) / (2 * (before - 2 * own + after))) / POINTS)
            heights.append(own)
    if not lags:
        return 0.0, 0.0, 0.0, 0.0
    # The least-squares spacing, in which a clear peak counts for more.
    peaks = list(enumerate(zip(lags, heights, strict=True), start=1))
    spacing = sum(k * lag * h**2 for k, (lag, h) in peaks) / sum(
        (k * h) ** 2 for k, (_, h) in peaks
    )
    strays = max(abs((b - a) / spacing - 1) for a, b in pairwise([0, *lags]))
    return spacing, strays, heights[0], max(heights)


def mean_cycle(y: Array) -> tuple[float, float, float, float]:
    """Return the amplitude, the RMS and the two asymmetries of the mean cycle."""
    sizes = _harmonics(y) / _GAINS
    cycle = (sizes @ _WAVES).real
    top, bottom = cycle.max(), cycle.min()
    amplitude = (top - bottom) / 2
    high = np.count_nonzero(cycle > top - amplitude) / _PHASES
    # The middle of a crest's tip, since a flat one has no clear highest point.
    crest, trough = (
        np.maximum(np.array([cycle - top, bottom - cycle]) + _TIP * amplitude, 0) @ _WAVES[0]
    )
    rising = np.angle(crest / trough) / (2 * np.pi) % 1
    return amplitude, np.sqrt(cycle @ cycle / _PHASES), 2 * high - 1, 2 * rising - 1


@compiled()
def _harmonics(y: Array) -> Array:
    """Align the cycles by the phase of the fundamental, so that its frequency may wander."""
    turned, reach = _turned(y), min(2 * POINTS, len(y))
    sizes = np.zeros(len(_ORDERS), dtype=np.complex128)
    for i in range(len(y)):
        first = min(max(i - reach // 2, 0), len(y) - reach)
        phase = (turned[first + reach] - turned[first]) * _TURN[i % POINTS]
        back = own = phase.conjugate() * (1 / (abs(phase) + 1e-300))
        for k in range(len(sizes)):
            sizes[k] += 2 * y[i] / len(y) * own
            own *= back
    return sizes
