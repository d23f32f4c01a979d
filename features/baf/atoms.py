"""A fixed packet basis as float32 matrix products, which is much faster than filtering.

Shifting a window by 2**depth samples only shifts each node's coefficients, so the basis's matrix
is circulant in blocks of that many samples. A Fourier transform across the blocks leaves one small
product for each of its bins. That takes under a quarter of the work of the full matrix for a 4 s
window, and a thirtieth for a 30 s one.
"""

from collections.abc import Sequence

import numpy as np

from features.arrays import Array
from features.baf.packets import Node, packet_coefficients


class Atoms:
    def __init__(self, wavelet: str, nodes: Sequence[Node], depth: int, length: int) -> None:
        period = 2**depth
        blocks = length // period
        # Where each coefficient goes, by the block that it belongs to.
        sizes = [length // 2**node.level for node in nodes]
        ranges = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        places = np.hstack([own.reshape(blocks, -1) for own in ranges])
        self._order = np.argsort(places.ravel())

        responses = packet_coefficients(np.eye(period, length), wavelet, nodes)[:, places]
        gains = np.fft.rfft(responses, axis=1).swapaxes(0, 1)
        # All in real numbers: a bin has a real and an imaginary row, or at either end only one.
        rows: list[Array] = []
        self._bins = []
        for k, (wave, gain) in enumerate(zip(np.fft.rfft(np.eye(blocks)).T, gains, strict=True)):
            first, is_real = len(rows), 2 * k % blocks == 0
            rows += [wave.real] if is_real else [wave.real, wave.imag]
            matrix = (
                gain.real
                if is_real
                else np.block([[gain.real, gain.imag], [-gain.imag, gain.real]])
            )
            self._bins.append((first, len(rows), matrix.astype(np.float32)))
        self._forward = np.array(rows, dtype=np.float32)
        self._inverse = np.linalg.inv(np.array(rows)).astype(np.float32)

    def __call__(self, x: Array) -> Array:
        """Return what `packet_coefficients` does, for float32 (..., length)."""
        blocks, count = len(self._forward), x.size // x.shape[-1]
        period, width = x.shape[-1] // blocks, len(self._order) // blocks
        spectrum = (self._forward @ x.reshape(count, blocks, period)).reshape(count, x.shape[-1])
        mixed = np.empty((count, len(self._order)), dtype=np.float32)
        for first, stop, matrix in self._bins:
            own = spectrum[:, first * period : stop * period]
            np.matmul(own, matrix, out=mixed[:, first * width : stop * width])
        by_block = self._inverse @ mixed.reshape(count, blocks, width)
        return by_block.reshape(*x.shape[:-1], len(self._order)).take(self._order, axis=-1)
