"""The channels and bipolar pairs that detectors search, and those in an onset zone."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from cortiscope.io.channels import ChannelIndex, electrode, is_scalp_montage, modern_name
from cortiscope.io.recording import Recording, Segment, combine
from cortiscope.io.wording import listed
from features import quality
from features.arrays import Array
from features.errors import InputError, warn

_VALUES_AT_ONCE = 2**20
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
                f"{recording.name} has no usable brain channel among "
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
        return max(segment.stop - segment.first for segment in segments) / self.electrodes.sfreq

    def pick(self, rows: Sequence[int]) -> "Signals":
        used = np.flatnonzero(self.matrix[rows].any(axis=0))
        narrow = self.electrodes.pick(used.tolist())
        if narrow.sfreq != self.electrodes.sfreq:  # Slow channels alone are read at their own rate.
            return Signals(self.electrodes, self.matrix[rows], [self.names[i] for i in rows])
        return Signals(narrow, self.matrix[rows][:, used], [self.names[i] for i in rows])

    def read(
        self, segment: Segment, first: int, stop: int, silences: sparse.csr_array | None = None
    ) -> tuple[Array, Array]:
        """Return samples of a segment, and the faults that each signal alone would not show.

        `silences` are these signals' among more than these, for a read that begins with a block.
        """
        sfreq = self.electrodes.sfreq
        block = quality.block_length(sfreq)
        begins = segment.onset + np.arange(first, stop, block) / sfreq
        electrodes = self.electrodes.samples(segment.first + first, segment.first + stop)
        x = self._combined(electrodes)
        if silences is None:
            silent = self._silent(electrodes, x)
        else:
            silent = silences[:, first // block : first // block + len(begins)].toarray()
        verdicts = np.where(silent, quality.FLAT, quality.VALID).astype(np.int8)
        if x is not electrodes:  # A pair hides its electrodes' faults.
            by_electrode = quality.block_faults(electrodes, sfreq)[0]
            by_signal = [by_electrode[row != 0].min(axis=0) for row in self.matrix]
            verdicts = np.minimum(verdicts, by_signal)
        for mark in self.electrodes.annotations:
            if mark.marks_bad_signal:
                touched = (begins <= mark.onset + mark.duration) & (
                    begins + block / sfreq > mark.onset
                )
                verdicts[:, touched] = np.minimum(verdicts[:, touched], quality.MARKED_BAD)
        return x, verdicts

    def silences(self, segment: Segment) -> sparse.csr_array:
        """Mark the (signals, blocks) in which a signal is all but silent beside the others."""
        block = quality.block_length(self.electrodes.sfreq)
        size, parts = max(_VALUES_AT_ONCE // self.matrix.shape[1] // block, 1) * block, []
        for first in range(segment.first, segment.stop, size):
            electrodes = self.electrodes.samples(first, min(first + size, segment.stop))
            parts.append(sparse.csr_array(self._silent(electrodes, self._combined(electrodes))))
        return sparse.csr_array(sparse.hstack(parts))

    def _combined(self, electrodes: Array) -> Array:
        is_plain = np.array_equal(self.matrix, np.eye(len(electrodes)))
        return electrodes if is_plain else combine(self.matrix, electrodes)

    def _silent(self, electrodes: Array, x: Array) -> Array:
        """Electrodes are compared with electrodes, and the signals made of them with each other."""
        sfreq, units = self.electrodes.sfreq, [channel.unit for channel in self.electrodes.channels]
        silent = quality.silent_blocks(electrodes, sfreq, units) == quality.FLAT
        if x is electrodes:
            return silent
        units = [units[column] for column in np.abs(self.matrix).argmax(axis=1)]
        of_electrodes = np.array([silent[row != 0].any(axis=0) for row in self.matrix])
        return of_electrodes | (quality.silent_blocks(x, sfreq, units) == quality.FLAT)


def signals_of(recording: Recording, wanted: Sequence[str], montage: str = "recorded") -> Signals:
    """With `bipolar`, pair the `wanted` contacts, or else all usable brain channels."""
    if montage != "bipolar":
        return Signals.of(recording, wanted)
    given = [name for name in wanted if len(recording.derivation([name]).picks) == 2]
    contacts = [name for name in wanted if name not in given]
    names = Signals.of(recording, contacts).names if contacts or not given else []
    paired = [name for name in names if _is_pair(name)]
    names = [name for name in names if name not in paired]
    pairs = _along_chains(names) if is_scalp_montage(names) else _along_shafts(names)
    if not (pairs or given or paired):
        raise InputError(
            f"{recording.name} has no neighbouring contacts, such as A1 and A2, among "
            f"{listed(names, 12)}. Name the pairs with --channels, or leave --montage out."
        )
    if lone := [name for name in names if not any(name in pair for pair in pairs)]:
        warn(
            f"{recording.name}: {listed(lone, 8)} have no neighbour to pair with, and are left out."
        )
    return Signals.of(recording, [*(f"{a}-{b}" for a, b in pairs), *given, *paired])


def _is_pair(name: str) -> bool:
    return re.fullmatch(r".*[\dZ]-.*[\dZ]", electrode(name)) is not None


def _along_shafts(names: Sequence[str]) -> list[tuple[str, str]]:
    """A missing or bad contact leaves a hole: pairs of unlike spacing could not be compared."""
    contacts = {
        (match[1], int(match[2])): name
        for name in names
        if (match := _CONTACT.fullmatch(electrode(name)))
    }
    return [
        (name, contacts[shaft, number + 1])
        for (shaft, number), name in contacts.items()
        if (shaft, number + 1) in contacts
    ]


def _along_chains(names: Sequence[str]) -> list[tuple[str, str]]:
    """The longitudinal montage of the 10-20 system."""
    present = {modern_name(name): name for name in names}
    return [
        (present[a.upper()], present[b.upper()])
        for chain in _CHAINS
        for a, b in pairwise(chain)
        if a.upper() in present and b.upper() in present
    ] or _along_shafts(names)


def in_onset_zone(signals: Signals, named: Sequence[str]) -> Array:
    """Return whether each signal is in the zone: itself named, or a pair with a named contact."""
    owner, zone = signals.electrodes.name, np.zeros(len(signals.names), dtype=bool)
    rows, contacts = (
        ChannelIndex(signals.names, owner),
        ChannelIndex(signals.electrodes.channel_names, owner),
    )
    for name in named:
        if (row := rows.find(name)) is not None:
            zone[row] = True
        elif (contact := contacts.find(name)) is not None:
            zone |= signals.matrix[:, contact] != 0
        else:
            raise InputError(
                f"The onset zone's {name} is not among what is searched in {owner}: "
                f"{listed(signals.names, 40)}. Correct it, or leave it out."
            )
    if zone.all():
        raise InputError("The onset zone holds every channel. Search some outside it too.")
    return zone
