"""Synthesised words: a buzz and a hiss, through formants that glide from sound to sound."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from features.arrays import Array

SFREQ = 8000


class _Phone(NamedTuple):
    first: float
    second: float
    """With `first`, the formants in Hz."""
    voice: float
    hiss: float
    seconds: float


_PHONES = {
    "a": _Phone(730, 1100, 1.0, 0, 0.19),
    "e": _Phone(530, 1840, 1.0, 0, 0.17),
    "i": _Phone(280, 2290, 0.8, 0, 0.16),
    "o": _Phone(520, 850, 1.0, 0, 0.18),
    "u": _Phone(310, 800, 0.8, 0, 0.16),
    "m": _Phone(250, 1100, 0.25, 0, 0.09),
    "l": _Phone(360, 1300, 0.45, 0, 0.08),
    "s": _Phone(3000, 3600, 0, 0.3, 0.11),
    "f": _Phone(1400, 2800, 0, 0.12, 0.10),
    "k": _Phone(1600, 2000, 0, 0.3, 0.05),
}
WORDS = (
    "sami",
    "lomu",
    "kesa",
    "fuli",
    "mase",
    "iko",
    "suf",
    "olem",
    "amik",
    "felo",
    "kuma",
    "lis",
)


def spoken(word: str, rng: np.random.Generator) -> Array:
    """Say a word, each time with its own pace, pitch, loudness and slips of the formants."""
    phones = np.array([_PHONES[letter] for letter in word])
    phones[:, :2] *= rng.normal(1, 0.04, (len(word), 2))
    ends = np.cumsum(phones[:, 4] * rng.normal(1, 0.07, len(word))) * rng.uniform(0.88, 1.12)
    times = np.arange(round(ends[-1] * SFREQ)) / SFREQ
    pitch = rng.uniform(105, 150) * (1.1 - 0.25 * times / ends[-1])
    buzz = np.diff(np.floor(np.cumsum(pitch) / SFREQ), prepend=0) * np.sqrt(SFREQ / pitch)

    stft = signal.ShortTimeFFT.from_window("hann", SFREQ, 256, 224)
    edges = np.r_[0, ends]
    held = np.column_stack([edges[:-1] + 0.015, edges[1:] - 0.015]).ravel()
    first, second, voice, hiss = (
        np.interp(stft.t(len(times)), held, np.repeat(own, 2)) for own in phones.T[:4]
    )
    freqs = stft.f[:, np.newaxis]
    tract = 1 / (1 + ((freqs - first) / 110) ** 2) + 0.5 / (1 + ((freqs - second) / 140) ** 2)
    source = voice * stft.stft(buzz) * (tract + 0.4 / (1 + (freqs / 200) ** 2))
    source += hiss * stft.stft(rng.standard_normal(len(times))) * tract
    sound = stft.istft(source, k1=len(times)) * signal.windows.tukey(len(times), 0.1)
    return np.asarray(0.25 * rng.lognormal(0, 0.15) * sound)
