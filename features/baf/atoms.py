"""A fixed wavelet packet basis as small float32 matrix products, whatever the wavelet.

Shifting a window by a block of 2**depth samples only shifts each node's coefficients. So after a
Fourier transform across the blocks, the basis is one matrix for each bin. The same holds for the
upper levels of the tree alone, with shorter blocks, and so that matrix is a product of three:

1. the rest of the Fourier transform across the short blocks;
2. at each frequency, the upper levels, which split the window into bands;
3. in each band, the lower levels.

At depth 7 that takes about 75 multiplications a sample. Energies are taken from the bins, by
Parseval's theorem. Windows lie along the last axis of every product, so that each is a call of BLAS
with no copy in between.
"""

import math
from collections.abc import Sequence

import numpy as np

from features.arrays import Array
from features.baf.packets import Node, levels

_TILE = 64
"""So many windows are transposed at a time, within the processor's fastest cache."""
_REAL = np.array([[1, 1j], [-1j, 1]])
"""The real part of this times z is the matrix that multiplies (real, imaginary) by z."""


class Atoms:
    """The basis of `nodes`, for float32 windows (..., length) of whole blocks."""

    def __init__(self, wavelet: str, nodes: Sequence[Node], depth: int, length: int) -> None:
        blocks = length // 2**depth
        upper, lower, slots = _impulse_responses(wavelet, nodes, depth, length)
        self._short_block = len(upper)
        self._slots = lower.shape[2] * lower.shape[3]
        self._order = np.concatenate(
            [np.add.outer(np.arange(blocks) * self._slots, of_node).ravel() for of_node in slots]
        )
        self._node_means = np.zeros((self._slots, len(nodes)), dtype=np.float32)
        for column, of_node in enumerate(slots):
            self._node_means[of_node, column] = 1 / (blocks * len(of_node))

        # The first bin, and the last of an even number of blocks, have no imaginary part.
        bins = np.arange(blocks // 2 + 1)
        is_real = 2 * bins % blocks == 0
        waves = np.fft.rfft(np.eye(blocks), norm="ortho").T
        pairs = np.sqrt(2) * np.stack([waves.real, waves.imag], axis=1)[~is_real]
        rows = [waves.real[is_real], pairs.reshape(-1, blocks)]
        self._fourier = np.concatenate(rows, dtype=np.float32)
        gains = np.fft.fft(upper, axis=1), np.fft.fft(lower, axis=1)
        self._factors = [
            _factors(*gains, bins[is_real == real], real) for real in np.unique(is_real)[::-1]
        ]

    def __call__(self, windows: Array) -> Array:
        """Return the coefficients of the nodes, one node after another along the last axis."""
        spectrum = self._spectrum(windows)
        by_block = self._fourier.T @ spectrum.reshape(len(spectrum), -1)
        in_order = by_block.reshape(len(spectrum) * self._slots, -1)[self._order]
        return in_order.T.reshape(*windows.shape[:-1], len(self._order))

    def energies(self, windows: Array) -> Array:
        """Return the mean square of each node's coefficients, as (..., nodes)."""
        spectrum = self._spectrum(windows)
        means = np.einsum("bsw,bsw->sw", spectrum, spectrum).T @ self._node_means
        return means.reshape(*windows.shape[:-1], means.shape[-1])

    def _spectrum(self, windows: Array) -> Array:
        """Return the coefficients' Fourier transform across blocks, as (blocks, slots, windows)."""
        blocks, length = len(self._fourier), windows.shape[-1]
        count, per_band = windows.size // length, length // blocks // self._short_block
        # The products take turns with these, since fresh memory for each costs more than they do.
        # A real bin's frequencies take up to twice the room of its samples.
        first, second, third = np.empty((3, 2 * windows.size), dtype=np.float32)
        flat, columns = windows.reshape(count, length), _shaped(first, length, count)
        for tile in range(0, count, _TILE):
            columns[:, tile : tile + _TILE] = flat[tile : tile + _TILE].T
        across = _product(self._fourier, columns.reshape(blocks, length // blocks * count), second)
        spectrum = _shaped(second, blocks, self._slots, count)
        start = 0  # Each bin's result overwrites only rows that have been used.
        for twiddle, upper, lower in self._factors:
            bins, bands, height, width = lower.shape
            rows = slice(start, start := start + bins * height // per_band)
            x: Array = across[rows].reshape(bins, height, self._short_block * count)
            x = _product(twiddle, x, first).reshape(*upper.shape[:2], upper.shape[3], count)
            x = _product(upper, x, third).reshape(bins, width, bands, count)
            out = spectrum[rows].reshape(bins, height, bands, count)
            np.matmul(lower, x.swapaxes(1, 2), out=out.swapaxes(1, 2))
        return spectrum


def _shaped(memory: Array, *shape: int) -> Array:
    return memory[: math.prod(shape)].reshape(shape)


def _product(left: Array, right: Array, memory: Array) -> Array:
    return np.matmul(left, right, out=_shaped(memory, *left.shape[:-1], right.shape[-1]))


def _impulse_responses(
    wavelet: str, nodes: Sequence[Node], depth: int, length: int
) -> tuple[Array, Array, list[Array]]:
    """Return the responses of the upper and the lower levels, and the slots of each node.

    The upper ones are (impulses, short blocks, bands), and the lower ones (impulses, blocks,
    coefficients, bands). Slots number their last two axes. A node within the upper levels takes
    several bands in turn, which the lower levels pass through.
    """
    split = depth - depth // 2
    bands, per_band = 2**split, 2 ** (depth - split)
    upper_tree = list(levels(np.eye(bands, length), wavelet, split))
    lower_tree = list(levels(np.eye(per_band, length // bands), wavelet, depth - split))
    upper = np.zeros((bands, length // bands, bands))
    lower = np.zeros((per_band, length // 2**depth, per_band, bands))
    places = []
    for level, position in nodes:
        below = max(level - split, 0)
        ancestor, descendant = divmod(position, 2**below)
        if ancestor % 2:  # Its spectrum is mirrored.
            descendant = 2**below - 1 - descendant
        width, height = bands >> (level - below), per_band >> below
        columns = ancestor * width + np.arange(width)
        rows = descendant * height + np.arange(height)[:, np.newaxis]
        upper[..., columns] = upper_tree[level - below][:, ancestor].reshape(bands, -1, width)
        responses = lower_tree[below][:, descendant]
        lower[..., rows, columns] = responses.reshape(per_band, -1, height, 1)
        places.append((rows, columns))
    used = np.unique(np.concatenate([columns for _, columns in places]))
    slots = [(rows * len(used) + used.searchsorted(columns)).ravel() for rows, columns in places]
    return upper[..., used], lower[..., used], slots


def _factors(upper: Array, lower: Array, bins: Array, real: bool) -> tuple[Array, Array, Array]:
    """Return the three matrices of each of `bins`, from the spectra of the impulse responses."""
    per_band, blocks = lower.shape[:2]
    short_blocks = per_band * blocks
    # A real bin's frequencies come in conjugate pairs, of which the lower counts twice.
    frequencies = bins[:, np.newaxis] + blocks * np.arange(per_band // 2 + 1 if real else per_band)
    twiddle = np.exp(-2j * np.pi * np.multiply.outer(frequencies, range(per_band)) / short_blocks)
    inverse = twiddle.conj() / per_band
    if real:
        weights = 1 + np.sign(frequencies * (short_blocks - 2 * frequencies))
        inverse *= weights[..., np.newaxis]
    parts = 1 if real else 2
    twiddle = np.einsum("kfa,pq->kfpqa", twiddle, _REAL[:, :parts]).real
    upper = np.einsum("bkfn,pq->kfpnqb", upper[:, frequencies], _REAL).real
    lower = np.einsum("akcn,kfa->kncf", lower[:, bins], inverse)
    lower = np.einsum("kncf,pq->knpcfq", lower, _REAL[:parts]).real
    return _matrices(twiddle, 1, 3), _matrices(upper, 2, 4), _matrices(lower, 2, 4)


def _matrices(values: Array, rows_from: int, columns_from: int) -> Array:
    """Merge axes into a stack of float32 matrices."""
    shape = (*values.shape[:rows_from], -1, math.prod(values.shape[columns_from:]))
    return np.ascontiguousarray(values.reshape(shape), dtype=np.float32)
