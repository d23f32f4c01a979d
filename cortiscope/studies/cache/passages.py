"""A recording's labelled stretches, preprocessed and judged once, as an entry of the cache."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cortiscope.io.progress import track
from cortiscope.io.quality import OK, REASONS
from cortiscope.io.recording import Recording, Segment
from cortiscope.studies.cache.entries import Entry, Notes
from cortiscope.studies.cache.keys import key_of
from cortiscope.studies.cache.signal import Piece
from cortiscope.studies.cache.store import Cache
from cortiscope.studies.windower import Montage, Pipeline, batches
from features.arrays import Array

_QUALITIES = (OK, *REASONS)
_PROBES, _PROBE_SAMPLES = 3, 256


class Preprocessed(NamedTuple):
    """One segment. Its windows are the first of those asked for: the last may not be whole."""

    piece: Piece
    onsets: Array
    firsts: Array
    """Each window's first sample in the piece."""
    quality: Array


@dataclass(frozen=True, eq=False)
class Passages:
    pipeline: Pipeline
    recording: Recording
    digest: str
    montage: Montage
    wanted: Sequence[tuple[Segment, Array]]
    """Unbroken stretches, and the onsets of the windows in each."""

    @cached_property
    def key(self) -> str:
        """The digest is of the files alone, so all that was made of them is added.

        A few of the samples themselves tell apart what else a reader may have chosen in a file.
        """
        narrow = self.montage.recording
        length = narrow.source.segments[-1].stop
        firsts = np.linspace(0, max(length - _PROBE_SAMPLES, 0), _PROBES).astype(int).tolist()
        return key_of(
            "signal",
            self.digest,
            [asdict(channel) for channel in self.recording.channels],
            narrow.sfreq,
            narrow.source.segments,
            [narrow.samples(first, min(first + _PROBE_SAMPLES, length)) for first in firsts],
            self.montage.marked,
            asdict(self.pipeline),
            self.wanted,
        )

    def make(self, write: Callable[[Array], None]) -> Notes:
        lengths, counts, faults = [], [], Counter[str]()
        onsets, firsts, verdicts = [np.empty(0)], [np.empty(0, int)], [np.empty(0, "i1")]
        write(np.empty((0, len(self.pipeline.inputs)), dtype=np.float32))
        for segment, wanted in self.wanted:
            length = count = 0
            for batch in batches(self.pipeline, self.montage, segment, wanted.tolist()):
                write(batch.fresh.T)
                length, count = length + batch.fresh.shape[1], count + len(batch.onsets)
                onsets.append(batch.onsets)
                firsts.append(batch.windows.starts + length - batch.windows.signal.shape[1])
                verdicts.append(np.array([_QUALITIES.index(own) for own in batch.quality], "i1"))
                faults += batch.faults
            lengths.append(length)
            counts.append(count)
        return {
            "lengths": np.array(lengths, dtype=int),
            "counts": np.array(counts, dtype=int),
            "onsets": np.concatenate(onsets),
            "firsts": np.concatenate(firsts),
            "quality": np.concatenate(verdicts),
            "faulty": np.array([*faults], dtype=str),
            "faults": np.array([*faults.values()], dtype=int),
        }


def preprocessed(
    recordings: Sequence[Passages], cache: Cache
) -> list[tuple[Iterator[Preprocessed], Counter[str]]]:
    """Return each recording's segments, and how many windows each channel spoilt.

    A recording that another job is reading is left until last, so jobs share the work out.
    """
    cache.claim(own.key for own in recordings)
    for own in track(recordings, "Reading recordings", len(recordings)):
        cache.prepare(own.key, own.make)
    return [_unpacked(cache.get(own.key, own.make)) for own in recordings]


def _unpacked(entry: Entry) -> tuple[Iterator[Preprocessed], Counter[str]]:
    notes = entry.notes()
    lengths, edges = notes["lengths"], np.cumsum(notes["counts"])[:-1]
    firsts = (np.cumsum(lengths) - lengths).tolist()
    pieces = (Piece(entry, *own) for own in zip(firsts, lengths.tolist(), strict=True))
    quality = np.array(_QUALITIES, dtype=object)[notes["quality"]]
    columns = (np.split(own, edges) for own in (notes["onsets"], notes["firsts"], quality))
    faults = dict(zip(notes["faulty"].tolist(), notes["faults"].tolist(), strict=True))
    return map(Preprocessed, pieces, *columns), Counter(faults)
