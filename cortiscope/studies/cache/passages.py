"""A recording's labelled stretches, preprocessed and judged once, as an entry of the cache."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cortiscope.io.progress import track
from cortiscope.io.recording import Recording, Segment
from cortiscope.studies.cache.entries import Entry, Notes
from cortiscope.studies.cache.keys import key_of
from cortiscope.studies.cache.signal import Piece
from cortiscope.studies.cache.store import Cache
from cortiscope.studies.windower import Montage, batches
from decoders.preprocessing import Pipeline
from features.arrays import Array
from features.quality import OK, REASONS

_QUALITIES = (OK, *REASONS)
_PROBES, _PROBE_SAMPLES = 3, 256


class PreprocessedStretch(NamedTuple):
    """One segment. Its windows are the first of those asked for: the last may not be whole."""

    pieces: list[list[Piece]]
    """Those of the signal at each distinct sampling."""
    onsets: Array
    starts: Array
    """(windows, distinct samplings): each window's first sample in those pieces."""
    quality: Array


class Preprocessed(NamedTuple):
    stretches: Iterator[PreprocessedStretch]
    faults: Counter[str]
    """How many windows each channel spoilt."""


@dataclass(frozen=True, eq=False)
class SignalRequest:
    """Stretches of one recording, which are preprocessed and checked once, as one entry."""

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
            self.montage.bad_spans,
            asdict(self.pipeline),
            self.wanted,
        )

    def make(self, write: Callable[[Array], None]) -> Notes:
        """The recording is read once, so the signals' chunks are written in turn."""
        pipeline, faults = self.pipeline, Counter[str]()
        numbers = pipeline.signal_numbers
        members = [numbers.index(signal) for signal in range(max(numbers) + 1)]
        lengths: list[list[int]] = []
        onsets, qualities, counts = [np.empty(0)], [np.empty(0, "i1")], []
        starts = [np.empty((0, len(members)), dtype=int)]
        write(np.empty((0, len(pipeline.inputs) + len(pipeline.auxiliary)), dtype=np.float32))
        for segment, wanted in self.wanted:
            written, chunks, windows = np.zeros(len(members), dtype=int), 0, 0
            for batch in batches(pipeline, self.montage, segment, wanted.tolist()):
                for fresh in batch.fresh:
                    write(fresh.T)
                lengths.append([fresh.shape[1] for fresh in batch.fresh])
                written += lengths[-1]
                distinct = map(batch.windows.at_rate, members)
                from_end = [cut.starts - cut.signal.shape[1] for cut in distinct]
                starts.append(np.column_stack(from_end) + written)
                onsets.append(batch.onsets)
                qualities.append(np.array([*map(_QUALITIES.index, batch.quality)], "i1"))
                chunks, windows = chunks + 1, windows + len(batch.onsets)
                faults += batch.faults
            counts.append((chunks, windows))
        return {
            "lengths": np.array(lengths, dtype=int).reshape(-1, len(members)),
            "counts": np.array(counts, dtype=int).reshape(-1, 2),
            "onsets": np.concatenate(onsets),
            "starts": np.concatenate(starts),
            "quality": np.concatenate(qualities),
            "faulty": np.array([*faults], dtype=str),
            "faults": np.array([*faults.values()], dtype=int),
        }


def preprocessed(requests: Sequence[SignalRequest], cache: Cache) -> list[Preprocessed]:
    """A recording that another job is reading is left until last, so jobs share the work out."""
    cache.claim(request.key for request in requests)
    for request in track(requests, "Reading recordings", len(requests)):
        cache.prepare(request.key, request.make)
    return [_unpacked(cache.get(request.key, request.make)) for request in requests]


def _unpacked(entry: Entry) -> Preprocessed:
    notes = entry.notes()
    lengths = notes["lengths"]
    firsts = np.cumsum(lengths).reshape(lengths.shape) - lengths
    chunk_edges, window_edges = np.cumsum(notes["counts"], axis=0)[:-1].T
    spans = np.split(np.stack([firsts, lengths], axis=2), chunk_edges)
    pieces = (
        [[Piece(entry, *span) for span in signal] for signal in stretch.swapaxes(0, 1).tolist()]
        for stretch in spans
    )
    quality = np.array(_QUALITIES, dtype=object)[notes["quality"]]
    columns = (
        np.split(column, window_edges) for column in (notes["onsets"], notes["starts"], quality)
    )
    faults = dict(zip(notes["faulty"].tolist(), notes["faults"].tolist(), strict=True))
    return Preprocessed(map(PreprocessedStretch, pieces, *columns), Counter(faults))
