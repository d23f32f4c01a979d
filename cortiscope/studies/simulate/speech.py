"""A patient who says words: each source's high gamma follows a part of the coming spectrum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

from cortiscope.io.audio import Audio, read_audio
from cortiscope.io.recording import Event
from cortiscope.io.samples import from_array
from cortiscope.studies.simulate import voice
from cortiscope.studies.simulate.signals import background, band_noise
from cortiscope.studies.study import Row, Study
from features.arrays import Array
from features.errors import InputError
from features.speech.representations import speech_representation

SFREQ = 1000
_SOURCES, _BAND, _LEADS = 6, (70.0, 150.0), (0.05, 0.2)
_PAUSES = (0.9, 1.5)
_MICROVOLTS, _ROOM, _FRAMES_A_SECOND = 5.0, 3e-4, 100


@dataclass(frozen=True, eq=False)
class Session:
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
) -> Session:
    """Say each take once, in shuffled rounds, beside a shaft of contacts.

    `takes` are sounds at `voice.SFREQ`. `noise` scales the 1/f background, and `microphone` the
    sound that leaks into the first two contacts. Sources and background reach `spread` contacts to
    either side; at 0, each source has a contact of its own and no two contacts share any noise.
    Sessions of one patient get the same `anatomy`, which draws the sources' places and leads.
    """
    audio, events = _utterances(rng, takes)
    samples = len(audio) * SFREQ // voice.SFREQ
    anatomy = anatomy or rng
    places = anatomy.permutation(np.linspace(0, contacts - 1, _SOURCES).round())
    topographies = _reach(places + spread * anatomy.uniform(-0.5, 0.5, _SOURCES), contacts, spread)
    sources = [
        (0.5 + own) * np.exp(0.15 * band_noise(rng, samples, SFREQ, (0.1, 3))) * carrier
        for own in _drives(anatomy, audio, samples)
        for carrier in [band_noise(rng, samples, SFREQ, _BAND)]
    ]
    shared = _reach(np.arange(contacts), contacts, spread)
    shared /= np.linalg.norm(shared, axis=0)
    total = topographies.T @ np.array(sources)
    total += 6 * noise * shared.T @ background(rng, (contacts, samples), SFREQ, slope=1.0)
    total += 0.5 * noise * rng.standard_normal(total.shape)
    phase = 2 * np.pi * 50 * np.arange(samples) / SFREQ
    total += np.outer(rng.uniform(1, 4, contacts), np.sin(phase) + 0.2 * np.sin(3 * phase))
    leak = signal.resample_poly(audio, SFREQ, voice.SFREQ)[:samples]
    total[:2] += microphone * leak / leak.std()
    return Session(_MICROVOLTS * total, audio, events, topographies)


def synthesised(rng: np.random.Generator, words: int, repetitions: int) -> dict[str, list[Array]]:
    return {
        own: [voice.spoken(own, rng) for _ in range(repetitions)] for own in voice.WORDS[:words]
    }


def recorded(folder: Path, repetitions: int) -> dict[str, list[Array]]:
    """Return up to so many takes of each word, from files named like `WORD_anything.wav`."""
    takes: dict[str, list[Array]] = {}
    for path in sorted(folder.glob("*.[wW][aA][vV]")):
        if len(own := takes.setdefault(path.stem.partition("_")[0], [])) < repetitions:
            own.append(read_audio(path).mono(voice.SFREQ))
    if len(takes) < 2:
        raise InputError(
            f"{folder} does not hold two words. Give data.sounds a folder of files named like "
            "WORD_1.wav."
        )
    return takes


def study_of(planted: Session, seed: int) -> Study:
    name, contacts = f"simulated/speech{seed}", len(planted.signal)
    names = [f"A{number + 1}" for number in range(contacts)]
    recording = from_array(name, planted.signal, SFREQ, names, ["seeg"] * contacts)
    audio = Audio.of_array(f"{name}.wav", planted.audio, voice.SFREQ)
    row = Row(
        name,
        name,
        recording,
        f"sim{seed}",
        "",
        0.0,
        recording.duration,
        planted.events,
        audio=audio,
    )
    return Study("The simulated recording", [row], [], simulated=True)


def _utterances(
    rng: np.random.Generator, takes: Mapping[str, Sequence[Array]]
) -> tuple[Array, list[Event]]:
    parts, events, length = [np.zeros(2 * voice.SFREQ)], [], 2 * voice.SFREQ
    for turn in range(max(map(len, takes.values()))):
        due = [word for word, own in takes.items() if turn < len(own)]
        for word in (due[index] for index in rng.permutation(len(due))):
            sound, pause = takes[word][turn], np.zeros(round(rng.uniform(*_PAUSES) * voice.SFREQ))
            events.append(Event(length / voice.SFREQ, len(sound) / voice.SFREQ, word))
            parts += [sound, pause]
            length += len(sound) + len(pause)
    return np.concatenate(parts) + _ROOM * rng.standard_normal(length), events


def _drives(rng: np.random.Generator, audio: Array, samples: int) -> Array:
    """Return for each source the compressed loudness of its part of the spectrum, a lead early."""
    times = np.arange(len(audio) * _FRAMES_A_SECOND // voice.SFREQ) / _FRAMES_A_SECOND
    loudness = 10 ** (speech_representation(audio, voice.SFREQ, times) / 40)
    parts = np.array([own.mean(axis=1) for own in np.array_split(loudness, _SOURCES, axis=1)])
    parts = ndimage.gaussian_filter1d(parts, 1.5, axis=1)
    parts *= 3 / np.quantile(parts, 0.98, axis=1, keepdims=True)
    clock = np.arange(samples) / SFREQ
    return np.array([np.interp(clock + rng.uniform(*_LEADS), times, own) for own in parts])


def _reach(places: Array, contacts: int, spread: float) -> Array:
    distances = np.arange(contacts) - places[:, np.newaxis]
    return np.asarray((1 + (distances / max(spread, 1e-6)) ** 2) ** -1.5)
