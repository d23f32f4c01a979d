"""What the signal inside a box says: how it repeats, and the shape of its mean cycle."""

import numpy as np

from features.arrays import Array
from features.compiled import compiled

POINTS = 16
"""For each of a box's cycles, the signal is taken at this many points."""
HARMONICS = 3
_LAGS, _ORDERS, _PHASES = 3.5, np.arange(1, HARMONICS + 1), 256
_NARROW, _EDGE, _TIP = 0.25, 0.2, 0.3
_WIDE = 25
"""The points of the moving mean that is taken away."""
_TURN = np.exp(2j * np.pi * np.arange(POINTS) / POINTS)
_WAVES = np.exp(2j * np.pi * np.outer(_ORDERS, np.arange(_PHASES)) / _PHASES)
_LEAKS = np.sinc(_ORDERS * _WIDE / POINTS)
_GAINS = (np.sinc(_ORDERS * _NARROW) - _LEAKS) * (1 - _LEAKS)


def examined(summed: Array, rate: float, rows: Array, spans: Array) -> tuple[Array, Array]:
    """Look into each box, given as its row of `summed`, and its start, stop and frequency.

    Return for each the rhythm's own start and stop, its cycles, and what `repeats` says; and its
    `harmonics`.
    """
    said, sizes = np.empty((len(rows), 7)), np.empty((len(rows), HARMONICS), dtype=complex)
    for box, (start, stop, hz) in enumerate(spans.tolist()):
        y = cycles_of(summed[rows[box]], rate, start, stop, hz)
        begin, end, cycles = extent(y)
        y, step = y[begin:end], 1 / (hz * POINTS)
        span = start + begin * step, min(start + end * step, stop)
        said[box], sizes[box] = (*span, cycles, *repeats(autocorrelation(y))), harmonics(y)
    return said, sizes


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


@compiled()
def repeats(r: Array) -> tuple[float, float, float, float]:
    """Judge the autocorrelation's peaks, each the highest point of a stretch above zero.

    Return their mean spacing in cycles of the box, how far a spacing strays from that at most,
    and the heights of the first and of the highest. With no peak, all are 0.
    """
    count, best, shortest, longest = 0, 0, np.inf, 0.0
    last = first = highest = moment = weight = 0.0
    for i in range(1, len(r)):
        if r[i] <= 0:
            continue
        best = i if r[i - 1] <= 0 or r[i] > r[best] else best
        if (i + 1 == len(r) or r[i + 1] <= 0) and 0 < best < len(r) - 1:
            before, own, after = r[best - 1], r[best], r[best + 1]
            lag = (best + (before - after) / (2 * (before - 2 * own + after))) / POINTS
            shortest, longest, last = min(shortest, lag - last), max(longest, lag - last), lag
            count, first, highest = count + 1, first if count else own, max(highest, own)
            # For the least-squares spacing, in which a clear peak counts for more.
            moment, weight = moment + count * lag * own**2, weight + (count * own) ** 2
    if not count:
        return 0.0, 0.0, 0.0, 0.0
    spacing = moment / weight
    return spacing, max(longest / spacing - 1, 1 - shortest / spacing), first, highest


def mean_cycles(sizes: Array) -> tuple[Array, Array, Array, Array]:
    """Return the amplitude, the RMS and the two asymmetries, for each row of `harmonics`."""
    cycles = ((sizes / _GAINS) @ _WAVES).real
    top, bottom = cycles.max(axis=1, keepdims=True), cycles.min(axis=1, keepdims=True)
    amplitude = (top - bottom) / 2
    high = np.mean(cycles > top - amplitude, axis=1)
    # The middle of a crest's tip, since a flat one has no clear highest point.
    crest, trough = (
        np.maximum(own + _TIP * amplitude, 0) @ _WAVES[0] for own in (cycles - top, bottom - cycles)
    )
    rising = np.angle(crest / trough) / (2 * np.pi) % 1
    return amplitude[:, 0], np.sqrt(np.mean(cycles**2, axis=1)), 2 * high - 1, 2 * rising - 1


@compiled()
def harmonics(y: Array) -> Array:
    """Return the complex sizes of the mean cycle's first harmonics.

    The cycles are aligned by the phase of the fundamental, so that its frequency may wander.
    """
    turned, reach = _turned(y), min(2 * POINTS, len(y))
    sizes = np.zeros(HARMONICS, dtype=np.complex128)
    for i in range(len(y)):
        first = min(max(i - reach // 2, 0), len(y) - reach)
        phase = (turned[first + reach] - turned[first]) * _TURN[i % POINTS]
        back = own = phase.conjugate() * (1 / (abs(phase) + 1e-300))
        for k in range(len(sizes)):
            sizes[k] += 2 * y[i] / len(y) * own
            own *= back
    return sizes
