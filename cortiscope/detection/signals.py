"""The channels and bipolar pairs that detectors search, and those in an onset zone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cortiscope.io.bipolar import along_chains, along_shafts, is_pair
from cortiscope.io.channels import ChannelIndex, is_scalp_montage
from cortiscope.io.recording import Recording, Segment, combine
from cortiscope.io.wording import joined, listed
from features import quality
from features.arrays import Array
from features.errors import InputError, advise, warn

_CHUNK_VALUES = 2**20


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
            wanted = list(dict.fromkeys(wanted))
            picks, matrix = recording.derivation(wanted)
            return cls(recording.pick(picks), matrix, recording.derived(wanted).channel_names)
        if not (picks := recording.brain_channels()):
            names = listed(recording.channel_names)
            cause = f"{recording.name} has no usable brain channel among {names}."
            remedy, on_page = "Name those to search with --channels.", "Tick those to search."
            raise InputError(advise(cause, remedy, "channels", on_page=on_page))
        if bad := [channel.name for channel in recording.channels if channel.bad]:
            warn(
                f"{recording.name} marks {joined(bad, most=6)} as bad, so no events are sought "
                "there.",
                gravity="minor",
            )
        brain = recording.pick(picks)
        return cls(brain, np.eye(len(picks)), brain.channel_names)

    @property
    def longest(self) -> float:
        """The seconds of the longest unbroken stretch."""
        segments = self.electrodes.source.segments
        return max(segment.stop - segment.first for segment in segments) / self.electrodes.sfreq

    def pick(self, rows: Sequence[int]) -> "Signals":
        used = np.flatnonzero(self.matrix[rows].any(axis=0))
        picked = self.electrodes.pick(used.tolist())
        if picked.sfreq != self.electrodes.sfreq:  # Slow channels alone are read at their own rate.
            return Signals(self.electrodes, self.matrix[rows], [self.names[i] for i in rows])
        return Signals(picked, self.matrix[rows][:, used], [self.names[i] for i in rows])

    def unit_of(self, row: int) -> str:
        return self.electrodes.channels[int(np.abs(self.matrix[row]).argmax())].unit

    def traces(self, start: float, stop: float) -> tuple[Array, Array]:
        """Return the times and the (signals, samples) of a stretch, as far as it was recorded."""
        start = max(start, 0)
        samples = combine(self.matrix, self.electrodes.get_data(start, stop))
        return start + np.arange(samples.shape[1]) / self.electrodes.sfreq, samples

    def read(
        self, segment: Segment, first: int, stop: int, silences: sparse.csr_array | None = None
    ) -> tuple[Array, Array]:
        """Return samples of a segment, and the faults that each signal alone would not show.

        Both have a row for each signal. If these were picked from more signals, `silences` are
        their rows of what `silences` gave for all, and `first` must begin a block.
        """
        sfreq = self.electrodes.sfreq
        block = quality.block_length(sfreq)
        begins = segment.onset + np.arange(first, stop, block) / sfreq
        electrodes = self.electrodes.samples(segment.first + first, segment.first + stop)
        samples = self._combined(electrodes)
        if silences is None:
            silent = self._silent(electrodes, samples)
        else:
            silent = silences[:, first // block : first // block + len(begins)].toarray()
        verdicts = np.where(silent, quality.FLAT, quality.VALID).astype(np.int8)
        if samples is not electrodes:  # A pair hides its electrodes' faults.
            by_electrode = quality.block_faults(electrodes, sfreq)[0]
            by_signal = [by_electrode[row != 0].min(axis=0) for row in self.matrix]
            verdicts = np.minimum(verdicts, by_signal)
        for mark in self.electrodes.annotations:
            if mark.marks_bad_signal:
                touched = (begins <= mark.onset + mark.duration) & (
                    begins + block / sfreq > mark.onset
                )
                verdicts[:, touched] = np.minimum(verdicts[:, touched], quality.MARKED_BAD)
        return samples, verdicts

    def silences(self, segment: Segment) -> sparse.csr_array:
        """Mark the (signals, blocks) in which a signal is all but silent beside the others."""
        block = quality.block_length(self.electrodes.sfreq)
        size, parts = max(_CHUNK_VALUES // self.matrix.shape[1] // block, 1) * block, []
        for first in range(segment.first, segment.stop, size):
            electrodes = self.electrodes.samples(first, min(first + size, segment.stop))
            parts.append(sparse.csr_array(self._silent(electrodes, self._combined(electrodes))))
        return sparse.csr_array(sparse.hstack(parts))

    def _combined(self, electrodes: Array) -> Array:
        is_plain = np.array_equal(self.matrix, np.eye(len(electrodes)))
        return electrodes if is_plain else combine(self.matrix, electrodes)

    def _silent(self, electrodes: Array, samples: Array) -> Array:
        """Electrodes are compared with electrodes, and the signals made of them with each other."""
        sfreq, units = self.electrodes.sfreq, [channel.unit for channel in self.electrodes.channels]
        silent = quality.silent_blocks(electrodes, sfreq, units) == quality.FLAT
        if samples is electrodes:
            return silent
        units = [units[column] for column in np.abs(self.matrix).argmax(axis=1)]
        of_electrodes = np.array([silent[row != 0].any(axis=0) for row in self.matrix])
        return of_electrodes | (quality.silent_blocks(samples, sfreq, units) == quality.FLAT)


def signals_of(recording: Recording, wanted: Sequence[str], montage: str = "recorded") -> Signals:
    """With `bipolar`, pair the `wanted` contacts, or else all usable brain channels."""
    if montage != "bipolar":
        return Signals.of(recording, wanted)
    given = [name for name in wanted if len(recording.derivation([name]).picks) == 2]
    contacts = [name for name in wanted if name not in given]
    names = Signals.of(recording, contacts).names if contacts or not given else []
    paired = [name for name in names if is_pair(name)]
    names = [name for name in names if name not in paired]
    pairs = along_chains(names) if is_scalp_montage(names) else along_shafts(names)
    if not (pairs or given or paired):
        cause = (
            f"{recording.name} has no neighbouring contacts, such as A1 and A2, among "
            f"{listed(names, 12)}."
        )
        remedy = "Name the pairs with --channels, or leave --montage out."
        on_page = "Choose the montage As recorded."
        raise InputError(advise(cause, remedy, "montage", on_page=on_page))
    if unpaired := [name for name in names if not any(name in pair for pair in pairs)]:
        warn(
            f"{recording.name}: {listed(unpaired, 8)} have no neighbour to pair with, and are left "
            "out."
        )
    return Signals.of(
        recording, [*(f"{first}-{second}" for first, second in pairs), *given, *paired]
    )


def in_onset_zone(signals: Signals, named: Sequence[str]) -> Array:
    """Mark the signals in the seizure onset zone: those named, and pairs with a named contact."""
    recording_name = signals.electrodes.name
    zone = np.zeros(len(signals.names), dtype=bool)
    rows = ChannelIndex(signals.names, recording_name)
    contacts = ChannelIndex(signals.electrodes.channel_names, recording_name)
    for name in named:
        if (row := rows.find(name)) is not None:
            zone[row] = True
        elif (contact := contacts.find(name)) is not None:
            zone |= signals.matrix[:, contact] != 0
        else:
            raise InputError(
                f"The onset zone's {name} is not among what is searched in {recording_name}: "
                f"{listed(signals.names, 40)}. Correct it, or leave it out."
            )
    if zone.all():
        raise InputError("The onset zone holds every channel. Search some outside it too.")
    return zone
