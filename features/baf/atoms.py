"""A fixed packet basis as float32 matrix products, which is much faster than filtering.

Shifting a window by 2**depth samples only shifts each node's coefficients, so the basis's matrix
is circulant in blocks of that many samples. A Fourier transform across the blocks leaves one small
product for each of its bins. That takes a third of the work of the full matrix for a 4 s window,
and a twentieth for a 30 s one.
"""

from collections.abc import Sequence

import numpy as np

from features.arrays import Array
from features.baf.packets import Node, packet_coefficients


class Atoms:
    def __init__(self, wavelet: str, nodes: Sequence[Node], depth: int, length: int) -> None:
        period = 2**depth
        blocks = length // period
        bins = blocks // 2 + 1
        # Where each coefficient goes, by the block that it belongs to.
        sizes = [length // 2**node.level for node in nodes]
        ranges = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        places = np.hstack([own.reshape(blocks, -1) for own in ranges])
        self._order = np.argsort(places.ravel())

        responses = packet_coefficients(np.eye(period, length), wavelet, nodes)[:, places]
        gain = np.fft.rfft(responses, axis=1).transpose(1, 0, 2)
        self._gain = np.block([[gain.real, gain.imag], [-gain.imag, gain.real]]).astype(np.float32)

        # Real matrices, in which the real and imaginary part of each bin are adjacent.
        forward, unit = np.fft.rfft(np.eye(blocks), axis=0), np.eye(bins)
        inverse = [np.fft.irfft(part, blocks, axis=0) for part in (unit, 1j * unit)]
        self._forward = np.stack([forward.real, forward.imag], 1).reshape(-1, blocks).astype("f4")
        self._inverse = np.stack(inverse, 2).reshape(blocks, -1).astype("f4")

    def __call__(self, x: Array) -> Array:
        """Return what `packet_coefficients` does, for float32 (..., length)."""
        blocks, (bins, _, width) = len(self._inverse), self._gain.shape
        rows = x.size // x.shape[-1]
        spectrum = self._forward @ x.reshape(rows, blocks, x.shape[-1] // blocks)
        spectrum = spectrum.reshape(rows, bins, self._gain.shape[1])
        mixed = np.empty((rows, bins, width), dtype=np.float32)
        np.matmul(spectrum.swapaxes(0, 1), self._gain, out=mixed.swapaxes(0, 1))
        by_block = self._inverse @ mixed.reshape(rows, 2 * bins, width // 2)
        return by_block.reshape(*x.shape[:-1], len(self._order)).take(self._order, axis=-1)
