"""A patient who says words: each source's high gamma follows a part of the coming spectrum.

The words are a buzz and a hiss, through formants that glide from one phone to the next.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from cortiscope.io.audio import Audio, read_audio
from cortiscope.io.recording import Event
from cortiscope.io.samples import from_array
from cortiscope.studies.simulate.signals import background, band_noise
from cortiscope.studies.study import Row, Study
from features.arrays import Array
from features.errors import InputError
from features.speech.representations import speech_representation

VOICE_SFREQ = 8000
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

SFREQ = 1000
_SOURCES = 6
_HIGH_GAMMA_HZ = (70.0, 150.0)
_LEAD_SECONDS = (0.05, 0.2)
_PAUSE_SECONDS = (0.9, 1.5)
_SOURCE_MICROVOLTS = 5.0
_ROOM_NOISE_SD = 3e-4
_FRAMES_A_SECOND = 100


class _Phone(NamedTuple):
    f1_hz: float
    f2_hz: float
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


def spoken(word: str, rng: np.random.Generator) -> Array:
    """Say a word, each time with its own pace, pitch, loudness and slips of the formants."""
    phones = np.array([_PHONES[letter] for letter in word])
    phones[:, :2] *= rng.normal(1, 0.04, (len(word), 2))
    ends = np.cumsum(phones[:, 4] * rng.normal(1, 0.07, len(word))) * rng.uniform(0.88, 1.12)
    times = np.arange(round(ends[-1] * VOICE_SFREQ)) / VOICE_SFREQ
    pitch = rng.uniform(105, 150) * (1.1 - 0.25 * times / ends[-1])
    buzz = np.diff(np.floor(np.cumsum(pitch) / VOICE_SFREQ), prepend=0) * np.sqrt(
        VOICE_SFREQ / pitch
    )

    stft = signal.ShortTimeFFT.from_window("hann", VOICE_SFREQ, 256, 224)
    edges = np.r_[0, ends]
    held = np.column_stack([edges[:-1] + 0.015, edges[1:] - 0.015]).ravel()
    f1_hz, f2_hz, voice, hiss = (
        np.interp(stft.t(len(times)), held, np.repeat(track, 2)) for track in phones.T[:4]
    )
    freqs = stft.f[:, np.newaxis]
    tract = 1 / (1 + ((freqs - f1_hz) / 110) ** 2) + 0.5 / (1 + ((freqs - f2_hz) / 140) ** 2)
    source = voice * stft.stft(buzz) * (tract + 0.4 / (1 + (freqs / 200) ** 2))
    source += hiss * stft.stft(rng.standard_normal(len(times))) * tract
    sound = stft.istft(source, k1=len(times)) * signal.windows.tukey(len(times), 0.1)
    return np.asarray(0.25 * rng.lognormal(0, 0.15) * sound)


@dataclass(frozen=True, eq=False)
class SpeechSession:
    """A simulated recording, and the truth about it."""

    signal: Array
    audio: Array
    events: list[Event]
    topographies: Array
    """(sources, contacts)."""


def session(
    rng: np.random.Generator,
    takes: Mapping[str, Sequence[Array]],
    contacts: int = 8,
    noise: float = 1.0,
    spread: float = 0.7,
    microphone: float = 0.0,
    anatomy: np.random.Generator | None = None,
) -> SpeechSession:
    """Say each take once, in shuffled rounds, beside a shaft of contacts.

    `takes` are sounds at `VOICE_SFREQ`. `noise` scales the 1/f background, and `microphone` the
    sound that leaks into the first two contacts. Sources and background reach `spread` contacts to
    either side; at 0, each source has a contact of its own and no two contacts share any noise.
    Sessions of one patient get the same `anatomy`, which draws the sources' places and leads.
    """
    audio, events = _utterances(rng, takes)
    samples = len(audio) * SFREQ // VOICE_SFREQ
    anatomy = anatomy or rng
    places = anatomy.permutation(np.linspace(0, contacts - 1, _SOURCES).round())
    topographies = _topographies(
        places + spread * anatomy.uniform(-0.5, 0.5, _SOURCES), contacts, spread
    )
    sources = [
        (0.5 + drive) * np.exp(0.15 * band_noise(rng, samples, SFREQ, (0.1, 3))) * carrier
        for drive in _drives(anatomy, audio, samples)
        for carrier in [band_noise(rng, samples, SFREQ, _HIGH_GAMMA_HZ)]
    ]
    shared = _topographies(np.arange(contacts), contacts, spread)
    shared /= np.linalg.norm(shared, axis=0)
    total = topographies.T @ np.array(sources)
    total += 6 * noise * shared.T @ background(rng, (contacts, samples), SFREQ, slope=1.0)
    total += 0.5 * noise * rng.standard_normal(total.shape)
    phase = 2 * np.pi * 50 * np.arange(samples) / SFREQ
    total += np.outer(rng.uniform(1, 4, contacts), np.sin(phase) + 0.2 * np.sin(3 * phase))
    leak = signal.resample_poly(audio, SFREQ, VOICE_SFREQ)[:samples]
    total[:2] += microphone * leak / leak.std()
    return SpeechSession(_SOURCE_MICROVOLTS * total, audio, events, topographies)


def synthesised(rng: np.random.Generator, words: int, repetitions: int) -> dict[str, list[Array]]:
    return {word: [spoken(word, rng) for _ in range(repetitions)] for word in WORDS[:words]}


def recorded(folder: Path, repetitions: int) -> dict[str, list[Array]]:
    """Return up to so many takes of each word, from files named like `WORD_anything.wav`."""
    takes: dict[str, list[Array]] = {}
    for path in sorted(folder.glob("*.[wW][aA][vV]")):
        if len(word_takes := takes.setdefault(path.stem.partition("_")[0], [])) < repetitions:
            word_takes.append(read_audio(path).mono(VOICE_SFREQ))
    if len(takes) < 2:
        raise InputError(
            f"{folder} does not hold two words. Give data.sounds a folder of files named like "
            "WORD_1.wav."
        )
    return takes


def study_of(planted: SpeechSession, seed: int) -> Study:
    name = f"simulated/speech{seed}"
    contacts = len(planted.signal)
    names = [f"A{number + 1}" for number in range(contacts)]
    recording = from_array(name, planted.signal, SFREQ, names, ["seeg"] * contacts)
    audio = Audio.of_array(f"{name}.wav", planted.audio, VOICE_SFREQ)
    row = Row.whole(recording, f"sim{seed}", planted.events, audio=audio)
    return Study("The simulated recording", [row], [], simulated=True)


def _utterances(
    rng: np.random.Generator, takes: Mapping[str, Sequence[Array]]
) -> tuple[Array, list[Event]]:
    length = 2 * VOICE_SFREQ
    parts = [np.zeros(length)]
    events = []
    for turn in range(max(map(len, takes.values()))):
        due = [word for word, sounds in takes.items() if turn < len(sounds)]
        for word in (due[index] for index in rng.permutation(len(due))):
            sound = takes[word][turn]
            pause = np.zeros(round(rng.uniform(*_PAUSE_SECONDS) * VOICE_SFREQ))
            events.append(Event(length / VOICE_SFREQ, len(sound) / VOICE_SFREQ, word))
            parts += [sound, pause]
            length += len(sound) + len(pause)
    return np.concatenate(parts) + _ROOM_NOISE_SD * rng.standard_normal(length), events


def _drives(rng: np.random.Generator, audio: Array, samples: int) -> Array:
    """Return for each source the compressed loudness of its part of the spectrum, a lead early."""
    times = np.arange(len(audio) * _FRAMES_A_SECOND // VOICE_SFREQ) / _FRAMES_A_SECOND
    loudness = 10 ** (speech_representation(audio, VOICE_SFREQ, times) / 40)
    parts = np.array([band.mean(axis=1) for band in np.array_split(loudness, _SOURCES, axis=1)])
    parts = ndimage.gaussian_filter1d(parts, 1.5, axis=1)
    parts *= 3 / np.quantile(parts, 0.98, axis=1, keepdims=True)
    clock = np.arange(samples) / SFREQ
    return np.array([np.interp(clock + rng.uniform(*_LEAD_SECONDS), times, part) for part in parts])


def _topographies(places: Array, contacts: int, spread: float) -> Array:
    distances = np.arange(contacts) - places[:, np.newaxis]
    return np.asarray((1 + (distances / max(spread, 1e-6)) ** 2) ** -1.5)
