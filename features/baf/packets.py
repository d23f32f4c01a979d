"""The orthonormal wavelet packet tree of a window, in order of frequency, and a basis of it.

Its nodes are the wavelet packet atoms of Intrator's patent (US 2016/0235351).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pywt

from features.arrays import Array
from features.errors import InputError

MEYER = ("meyer", "dmey")
_FAMILIES = ("haar", "db", "coif", "sym")


class Node(NamedTuple):
    """One of the 2**level equal bands below the Nyquist frequency, counted from 0 Hz."""

    level: int
    position: int

    def band(self, sfreq: float) -> tuple[float, float]:
        width = sfreq / 2 / 2**self.level
        return self.position * width, (self.position + 1) * width

    def children(self) -> tuple["Node", "Node"]:
        return Node(self.level + 1, 2 * self.position), Node(self.level + 1, 2 * self.position + 1)


def check_wavelet(wavelet: str) -> None:
    if wavelet not in MEYER and not any(wavelet in pywt.wavelist(name) for name in _FAMILIES):
        raise InputError(
            f"{wavelet!r} is not an orthogonal wavelet. Choose haar, db1 to db38, coif1 to "
            "coif17, sym2 to sym20, or meyer."
        )


def padded_length(samples: int, depth: int) -> int:
    """Return the next length that can be halved `depth` times."""
    return -(-samples // 2**depth) * 2**depth


def centre_and_pad(windows: Array, depth: int) -> Array:
    """Remove the mean, round to float32 and pad with zeros, which keeps a window's variance.

    The patent lengthens a window to a power of two. A multiple of 2**depth is enough.
    """
    samples = windows.shape[-1]
    length = padded_length(samples, depth)
    # Rows that lie a power of two apart share cache lines, and are six times as slow to transpose.
    padded = np.empty((*windows.shape[:-1], length + 16), dtype=np.float32)[..., :length]
    np.subtract(windows, windows.mean(axis=-1, keepdims=True), out=padded[..., :samples])
    padded[..., samples:] = 0
    return padded


def levels(windows: Array, wavelet: str, depth: int) -> Iterator[Array]:
    """Yield each level of the tree, from the root down, as (..., nodes, coefficients)."""
    level = windows[..., np.newaxis, :]
    yield level
    for _ in range(depth):
        low, high = _split(level, wavelet)
        # Decimating a high-pass output mirrors its spectrum, so below every odd node the
        # high-pass child holds the lower frequencies.
        children = np.stack([low, high], axis=-2)
        children[..., 1::2, 0, :] = high[..., 1::2, :]
        children[..., 1::2, 1, :] = low[..., 1::2, :]
        level = children.reshape(*windows.shape[:-1], 2 * low.shape[-2], low.shape[-1])
        yield level


def cosine_coefficients(windows: Array, nodes: Sequence[Node]) -> Array:
    """Return the orthonormal cosine coefficients that lie in the band of each of `nodes`."""
    from scipy.fft import dct

    spectrum = dct(windows, norm="ortho")
    bands = [node.band(sfreq=2 * windows.shape[-1]) for node in nodes]
    return np.concatenate([spectrum[..., int(lo) : int(hi)] for lo, hi in bands], axis=-1)


def _split(parents: Array, wavelet: str) -> tuple[Array, Array]:
    if wavelet in MEYER:
        return _meyer_split(parents)
    return pywt.dwt(parents, wavelet, mode="periodization")


def _meyer_split(parents: Array) -> tuple[Array, Array]:
    """Split with Meyer's filters, sampled in frequency.

    PyWavelets' `dmey` truncates them in time and is orthogonal only to 1e-2. On a periodic
    window they need no truncation, and are orthogonal to rounding error.
    """
    length = parents.shape[-1]
    omega = 2 * np.pi * np.fft.rfftfreq(length)
    t = np.clip(3 * omega / np.pi - 1, 0, 1)
    angle = np.pi / 2 * t**4 * (35 - 84 * t + 70 * t**2 - 20 * t**3)
    spectrum = np.sqrt(2) * np.fft.rfft(parents)
    low = np.fft.irfft(spectrum * np.cos(angle), length)[..., 0::2]
    high = np.fft.irfft(spectrum * np.sin(angle), length)[..., 1::2]
    return low.astype(parents.dtype), high.astype(parents.dtype)
