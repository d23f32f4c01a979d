"""The signals that detectors search, and an oscillation detector's pass over their raw samples."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from cortiscope.detection.event_store import EventStore
from cortiscope.io.channels import electrode, is_scalp_montage, modern
from cortiscope.io.progress import track
from cortiscope.io.recording import Recording, Segment, combine
from cortiscope.io.wording import listed
from features.arrays import Array
from features.errors import InputError, warn
from features.oscillations import faults, table
from features.oscillations.cyclic import CyclicMethod
from features.oscillations.peak_stream import PeakStream
from features.oscillations.peaks import PeakMethod

_VALUES_AT_ONCE, _SAMPLES_AT_ONCE = 2**22, 2**18
_MAINS, _MAINS_SHARE = (50, 60), 0.2

_CONTACT = re.compile(r"(.*?)[ _-]?0*(\d+)")
_CHAINS = (
    ("Fp1", "F7", "T7", "P7", "O1"),
    ("Fp2", "F8", "T8", "P8", "O2"),
    ("Fp1", "F3", "C3", "P3", "O1"),
    ("Fp2", "F4", "C4", "P4", "O2"),
    ("Fz", "Cz", "Pz"),
)


@dataclass(frozen=True, eq=False)
class Signals:
    """The channels and pairs to search."""

    electrodes: Recording
    matrix: Array
    """(signals, electrodes)."""
    names: list[str]

    @classmethod
    def of(cls, recording: Recording, wanted: Sequence[str]) -> "Signals":
        if wanted:
            picks, matrix = recording.derivation(list(dict.fromkeys(wanted)))
            return cls(
                recording.pick(picks),
                matrix,
                recording.derived(list(dict.fromkeys(wanted))).channel_names,
            )
        if not (picks := recording.brain_channels()):
            raise InputError(
                f"{recording.name} has no sound brain channel among "
                f"{listed(recording.channel_names)}. Name those to search with --channels."
            )
        if bad := [channel.name for channel in recording.channels if channel.bad]:
            warn(f"{recording.name} marks {listed(bad, 6)} as bad, so no events are sought there.")
        brain = recording.pick(picks)
        return cls(brain, np.eye(len(picks)), brain.channel_names)

    @property
    def longest(self) -> float:
        """The seconds of the longest unbroken stretch."""
        segments = self.electrodes.source.segments
        return max(own.stop - own.first for own in segments) / self.electrodes.sfreq

    def some(self, rows: Sequence[int]) -> "Signals":
        used = np.flatnonzero(self.matrix[rows].any(axis=0))
        narrow = self.electrodes.pick(used.tolist())
        if narrow.sfreq != self.electrodes.sfreq:  # Slow channels alone are read at their own rate.
            return Signals(self.electrodes, self.matrix[rows], [self.names[i] for i in rows])
        return Signals(narrow, self.matrix[rows][:, used], [self.names[i] for i in rows])

    def read(self, segment: Segment, first: int, stop: int) -> tuple[Array, Array]:
        """Return samples of a segment, and the faults that those alone would not show."""
        x, sfreq = (
            self.electrodes.samples(segment.first + first, segment.first + stop),
            self.electrodes.sfreq,
        )
        block = faults.block_length(sfreq)
        begins = segment.onset + np.arange(first, stop, block) / sfreq
        verdicts = np.full((len(self.names), len(begins)), faults.SOUND, dtype=np.int8)
        if not np.array_equal(self.matrix, np.eye(len(x))):  # A pair hides its electrodes' faults.
            own, x = faults.judged(x, block)[0], combine(self.matrix, x)
            verdicts = np.array([own[row != 0].min(axis=0) for row in self.matrix])
        for mark in self.electrodes.annotations:
            if mark.marks_bad_signal:
                touched = (begins <= mark.onset + mark.duration) & (
                    begins + block / sfreq > mark.onset
                )
                verdicts[:, touched] = np.minimum(verdicts[:, touched], faults.MARKED)
        return x, verdicts


def search(
    signals: Signals, method: PeakMethod | CyclicMethod, shortest: float = 0.0
) -> tuple[EventStore, Array]:
    """Return the events of `shortest` seconds or more, and each signal's searchable seconds."""
    recording, rows = signals.electrodes, len(signals.names)
    store, hum = EventStore(signals.names), np.zeros(len(_MAINS))
    tallies = np.zeros((rows, faults.SOUND + 1), dtype=int)
    parts = (
        _peaks(signals, method, tallies)
        if isinstance(method, PeakMethod)
        else _cycles(signals, method, tallies)
    )
    for row, events, origin in parts:
        if len(events):
            events[:, table.ONSET] += origin
            near = np.abs(np.subtract.outer(_MAINS, events[:, table.FREQUENCY])) < 0.5
            hum += near @ events[:, table.DURATION]
            store.add(row, events[events[:, table.DURATION] >= shortest])
    faults.warn_of_faults(tallies, recording.sfreq, signals.names, f"{recording.name}: ")
    searched = faults.searched(tallies, recording.sfreq)
    for mains, seconds in zip(_MAINS, hum, strict=True):
        if seconds > _MAINS_SHARE * searched.sum():
            warn(
                f"{recording.name}: the events at {mains} Hz are probably mains hum, which also "
                "hides weaker rhythms near it. Filter it out first, or use detect oscillations."
            )
    return store, searched


def _peaks(
    signals: Signals, method: PeakMethod, tallies: Array
) -> Iterator[tuple[int, Array, float]]:
    stream, block = PeakStream(method, len(tallies)), faults.block_length(method.sfreq)
    size = max(min(_VALUES_AT_ONCE // len(tallies), _SAMPLES_AT_ONCE) // block, 1) * block
    parts = [
        (own, first)
        for own in signals.electrodes.source.segments
        for first in range(0, own.stop - own.first, size)
    ]
    for segment, first in track(parts, "Detecting", len(parts)):
        stop = min(first + size, segment.stop - segment.first)
        found = stream.advance(
            *signals.read(segment, first, stop), last=segment.first + stop == segment.stop
        )
        for row, events in enumerate(found):
            yield row, events, segment.onset - segment.first / method.sfreq
    tallies += stream.tallies


def _cycles(
    signals: Signals, method: CyclicMethod, tallies: Array
) -> Iterator[tuple[int, Array, float]]:
    size = max(_VALUES_AT_ONCE // method.part_length(), 2)
    groups = [
        list(range(len(tallies)))[first : first + size] for first in range(0, len(tallies), size)
    ]

    def parts() -> Iterator[tuple[list[int], Segment, list[Array], Array]]:
        for rows in groups:
            some = signals.some(rows)
            for segment in some.electrodes.source.segments:
                read, samples = partial(some.read, segment), segment.stop - segment.first
                for found, counts in method.in_parts(read, len(rows), samples):
                    yield rows, segment, found, counts

    lengths = (own.stop - own.first for own in signals.electrodes.source.segments)
    total = len(groups) * sum(map(method.count_parts, lengths))
    for rows, segment, found, counts in track(parts(), "Detecting", total):
        tallies[rows] += counts
        for row, events in zip(rows, found, strict=True):
            yield row, events, segment.onset


def signals_of(recording: Recording, wanted: Sequence[str], montage: str = "recorded") -> Signals:
    """With `bipolar`, pair the `wanted` contacts, or else all sound brain channels."""
    if montage != "bipolar":
        return Signals.of(recording, wanted)
    given = [own for own in wanted if len(recording.derivation([own]).picks) == 2]
    contacts = [own for own in wanted if own not in given]
    names = Signals.of(recording, contacts).names if contacts or not given else []
    paired = [own for own in names if _is_pair(own)]
    names = [own for own in names if own not in paired]
    pairs = _along_chains(names) if is_scalp_montage(names) else _along_shafts(names)
    if not (pairs or given or paired):
        raise InputError(
            f"{recording.name} has no neighbouring contacts, such as A1 and A2, among "
            f"{listed(names, 12)}. Name the pairs with --channels, or leave --montage out."
        )
    if lone := [own for own in names if not any(own in pair for pair in pairs)]:
        warn(
            f"{recording.name}: {listed(lone, 8)} have no neighbour to pair with, and are left out."
        )
    return Signals.of(recording, [*(f"{a}-{b}" for a, b in pairs), *given, *paired])


def _is_pair(name: str) -> bool:
    return re.fullmatch(r".*[\dZ]-.*[\dZ]", electrode(name)) is not None


def _along_shafts(names: Sequence[str]) -> list[tuple[str, str]]:
    """A missing or bad contact leaves a hole: pairs of unlike spacing could not be compared."""
    contacts = {
        (found[1], int(found[2])): name
        for name in names
        if (found := _CONTACT.fullmatch(electrode(name)))
    }
    return [
        (name, contacts[shaft, number + 1])
        for (shaft, number), name in contacts.items()
        if (shaft, number + 1) in contacts
    ]


def _along_chains(names: Sequence[str]) -> list[tuple[str, str]]:
    """The longitudinal montage of the 10-20 system."""
    present = {modern(name): name for name in names}
    return [
        (present[a.upper()], present[b.upper()])
        for chain in _CHAINS
        for a, b in pairwise(chain)
        if a.upper() in present and b.upper() in present
    ] or _along_shafts(names)
