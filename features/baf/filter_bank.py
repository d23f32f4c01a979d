"""The energies of a fixed wavelet packet basis, by a compiled filter bank.

Only the nodes above those of the basis are split. The tree is walked depth first, so that its lower
levels stay in the processor's cache. A node is a flat array of rows, and a row holds one
coefficient of each of `_ROW` windows, so that one instruction filters several windows.

The time grows with the length of the filters, unlike that of `features.baf.atoms`.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pywt

from features.arrays import Array
from features.baf.packets import MEYER, Node
from features.compiled import compiled

BATCH_SAMPLES = 2**20
"""The samples that are best passed at once, so that few rows are left partly empty."""
_ROW = 64
_TAPS = 8
"""The taps that one pass applies. Filters are padded with zeros to a multiple of this."""
_TILE = 64
"""So many samples are transposed at a time, within the processor's fastest cache."""
_SPLIT = -1
_FASTMATH = {"contract", "reassoc"}  # The other liberties of `fastmath` would lose a NaN.


def suits(wavelet: str, length: int) -> bool:
    """Tell whether the filters and the windows are so short that a `FilterBank` is the fastest."""
    taps = np.inf if wavelet in MEYER else pywt.Wavelet(wavelet).dec_len
    return taps <= 2 * _TAPS and length * _ROW <= BATCH_SAMPLES


class FilterBank:
    """The basis of `nodes`, for windows that are padded with zeros to `length` samples."""

    def __init__(self, wavelet: str, nodes: Sequence[Node], length: int) -> None:
        filters = np.array(pywt.Wavelet(wavelet).filter_bank[:2], dtype=np.float32)[:, ::-1]
        padding = -filters.shape[1] % _TAPS // 2
        self._filters = np.pad(filters, ((0, 0), (padding, padding)))
        self._visits = np.array(list(_visits(Node(0, 0), list(enumerate(nodes)))))
        self._nodes = len(nodes)
        # Each level has room for a low-pass and a high-pass node, with a margin on either side.
        margin = (self._filters.shape[1] // 2 - 1) * _ROW
        sizes = (length >> np.arange(self._visits[:, 0].max() + 1)) * _ROW
        self._starts = np.r_[0, np.repeat(sizes + 2 * margin, 2).cumsum()]
        self._root = slice(margin, margin + sizes[0])

    def energies(self, windows: Array) -> Array:
        """Return the mean square of each node's coefficients, as (..., nodes).

        The windows are (..., samples), and lose their mean.
        """
        dtype = np.float32 if windows.dtype == np.float32 else np.float64
        traces = np.require(windows, dtype, ["C", "W"]).reshape(-1, windows.shape[-1])
        memory = np.zeros(self._starts[-1] + _TAPS * _ROW, dtype=np.float32)
        memory = memory[-memory.ctypes.data % 64 // 4 :]  # Rows begin where cache lines do.
        energies = np.empty((len(traces), self._nodes), dtype=np.float32)
        for first in range(0, len(traces), _ROW):
            part = slice(first, first + _ROW)
            _centre(traces[part], memory[self._root])
            _walk(memory, self._starts, self._filters, self._visits, energies[part])
        return energies.reshape(*windows.shape[:-1], self._nodes)


def _visits(node: Node, basis: list[tuple[int, Node]]) -> Iterator[tuple[int, int, int]]:
    """Yield the level, 1 for a high-pass output, and the column or `_SPLIT`, from `node` down."""
    # Below an odd node the spectrum is mirrored, so there the high-pass child comes first.
    is_high = (node.position + node.position // 2) % 2
    yield from ((node.level, is_high, column) for column, other in basis if other == node)
    below = [
        (column, other)
        for column, other in basis
        if other.level > node.level
        and other.position >> (other.level - node.level) == node.position
    ]
    if below:
        yield node.level, is_high, _SPLIT
        for child in node.children():
            yield from _visits(child, below)


@compiled(fastmath=_FASTMATH)
def _centre(traces: Array, root: Array) -> None:
    """Fill the root with (windows, samples), less each window's mean, and then with zeros."""
    count, samples = traces.shape
    means = np.empty(count)
    for window in range(count):
        total = 0.0
        for sample in range(samples):
            total += traces[window, sample]
        means[window] = total / samples
    for first in range(0, samples, _TILE):
        tile = root[first * _ROW :]
        for window in range(count):
            trace, mean = traces[window, first : first + _TILE], means[window]
            for sample in range(len(trace)):
                tile[sample * _ROW + window] = trace[sample] - mean
    root[samples * _ROW :] = 0


@compiled(fastmath=_FASTMATH)
def _walk(memory: Array, starts: Array, filters: Array, visits: Array, energies: Array) -> None:
    margin = (filters.shape[1] // 2 - 1) * _ROW
    for level, is_high, column in visits:
        start, stop = starts[2 * level + is_high], starts[2 * level + is_high + 1]
        rows = (stop - start - 2 * margin) // _ROW
        if column != _SPLIT:
            _mean_squares(memory[start + margin :], rows, energies[:, column])
            continue
        _wrap(memory[start:stop], margin)
        low = memory[starts[2 * level + 2] + margin :]
        high = memory[starts[2 * level + 3] + margin :]
        for tap in range(0, filters.shape[1], _TAPS):
            _filter(memory[start + tap * _ROW :], filters[:, tap:], rows // 2, tap > 0, low, high)


@compiled()
def _wrap(node: Array, margin: int) -> None:
    """Fill a node's margins with its periodic continuation, from the inside outwards."""
    period = len(node) - 2 * margin
    for shift in range(0, margin, _ROW):
        left, right = margin - shift - _ROW, margin + period + shift
        before, after = node[left:], node[right:]
        last, first = node[left + period :], node[right - period :]
        for w in range(_ROW):
            before[w], after[w] = last[w], first[w]


@compiled(fastmath=_FASTMATH)
def _filter(parent: Array, taps: Array, rows: int, add: bool, low: Array, high: Array) -> None:
    """Apply the first `_TAPS` of both filters at every second row, and store or add the result.

    Four rows of each child are summed at once, which is five times as fast as one. So up to three
    rows too many are written, into a child's margin. `a` is the approximation, `d` the detail.
    """
    lo, hi = taps[0], taps[1]
    h = (lo[0], lo[1], lo[2], lo[3], lo[4], lo[5], lo[6], lo[7])  # Tuples stay in registers.
    g = (hi[0], hi[1], hi[2], hi[3], hi[4], hi[5], hi[6], hi[7])
    zeros = (np.float32(0), np.float32(0), np.float32(0), np.float32(0))
    for row in range(0, rows, 4):
        x, a, d = parent[2 * row * _ROW :], low[row * _ROW :], high[row * _ROW :]
        for w in range(_ROW):
            i, j, k = w + _ROW, w + 2 * _ROW, w + 3 * _ROW
            a0, a1, a2, a3 = (a[w], a[i], a[j], a[k]) if add else zeros
            d0, d1, d2, d3 = (d[w], d[i], d[j], d[k]) if add else zeros
            for tap in range(_TAPS):
                at = tap * _ROW + w
                x0, x1, x2, x3 = x[at], x[at + 2 * _ROW], x[at + 4 * _ROW], x[at + 6 * _ROW]
                a0, d0 = a0 + h[tap] * x0, d0 + g[tap] * x0
                a1, d1 = a1 + h[tap] * x1, d1 + g[tap] * x1
                a2, d2 = a2 + h[tap] * x2, d2 + g[tap] * x2
                a3, d3 = a3 + h[tap] * x3, d3 + g[tap] * x3
            a[w], a[i], a[j], a[k] = a0, a1, a2, a3
            d[w], d[i], d[j], d[k] = d0, d1, d2, d3


@compiled(fastmath=_FASTMATH)
def _mean_squares(node: Array, rows: int, out: Array) -> None:
    sums = np.zeros(_ROW, dtype=np.float32)
    for row in range(rows):
        for w in range(_ROW):
            sums[w] += node[row * _ROW + w] ** 2
    for w in range(len(out)):
        out[w] = sums[w] / rows
