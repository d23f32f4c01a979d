"""The same samples twice in a study, whatever the files' names, formats and lengths."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cortiscope.io.progress import track
from cortiscope.io.recording import Recording
from cortiscope.studies.fingerprints import FEWEST_MATCHES, fingerprint_of, stored_hashes
from cortiscope.studies.study import Row, Study
from features.arrays import Array, standardised

_COMPARED_VALUES = 2**22
_LEAST_CORRELATION = 0.999


class Samples(NamedTuple):
    """What a predictor keeps to know its training data again. It follows from the samples alone."""

    digests: list[str]
    hashes: Array

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256("".join(self.digests).encode() + self.hashes.tobytes()).hexdigest()


def copied_signal(
    study: Study, channels: Sequence[str], digests: Mapping[Recording, str]
) -> Iterator[str]:
    """Yield a fault for rows of different files that share samples.

    `checks.reused_signal` judges the rows of identical files, which it can do exactly.
    """
    one_subject = len({row.subject for row in study.rows}) == 1
    for original, copy, shift in _rows_with_shared_samples(study.rows, channels):
        if digests[original.recording] == digests[copy.recording]:
            continue
        if original.subject != copy.subject:
            fault = "to two subjects"
        # Among several subjects, a person's copy with something planted in it cannot leak.
        elif one_subject or _unchanged(original, copy, shift, channels):
            fault = "twice"
        else:
            continue
        yield (
            f"{original.place} and {copy.place} give the same signal ({original.path}, "
            f"{copy.path}) {fault}. One file is a copy of all or part of the other. Remove one, "
            "or part them with start and stop."
        )


def _rows_with_shared_samples(
    rows: Sequence[Row], channels: Sequence[str]
) -> Iterator[tuple[Row, Row, float]]:
    """Yield two rows, and by how many seconds the shared samples come later in the second."""
    hashes, times, short_rows = [], [], dict[tuple[str, float], Row]()
    for row in track(rows, "Looking for copies", len(rows)):
        fingerprint = fingerprint_of(row.recording, channels)
        inside = fingerprint.between(row.start, row.stop)
        hashes.append(fingerprint.hashes[inside])
        times.append(fingerprint.times[inside])
        if fingerprint.digest and len(hashes[-1]) < FEWEST_MATCHES:  # too short for hashes
            first = short_rows.setdefault((fingerprint.digest, row.start), row)
            if first is not row:
                yield first, row, 0.0
    owners = np.repeat(np.arange(len(rows)), [len(part) for part in hashes])
    moments = np.concatenate(times)
    _, firsts, which = np.unique(np.concatenate(hashes), return_index=True, return_inverse=True)
    later = np.flatnonzero(owners != owners[firsts[which]])
    earlier = firsts[which[later]]
    shifts = pd.Series(moments[later] - moments[earlier]).groupby([owners[earlier], owners[later]])
    for (original, copy), shift in shifts.median()[shifts.size() >= FEWEST_MATCHES].items():
        yield rows[original], rows[copy], shift


def _unchanged(original: Row, copy: Row, shift: float, channels: Sequence[str]) -> bool:
    """Whether every channel is the same where the rows overlap, but for its scale and rounding."""
    first, second = (row.recording.derived(channels) for row in (original, copy))
    if not np.isclose(first.sfreq, second.sfreq):
        return True  # Nobody resamples a recording to plant something in it.
    start = np.ceil(max(original.start, copy.start - shift) * first.sfreq) / first.sfreq
    stop = min(original.stop, copy.stop - shift)
    stop = min(stop, start + _COMPARED_VALUES / len(channels) / first.sfreq)
    signals = first.get_data(start, stop), second.get_data(start + shift, stop + shift)
    length = min(samples.shape[1] for samples in signals)
    a, b = (standardised(np.nan_to_num(samples[:, :length]).T) for samples in signals)
    return bool((np.square(a - b).mean(axis=0) < 2 * (1 - _LEAST_CORRELATION)).all())


def samples_of(study: Study, channels: Sequence[str]) -> Samples:
    digests, hashes = set(), dict[Recording, list[Array]]()
    for row in study.rows:
        fingerprint = fingerprint_of(row.recording, channels)
        digests.add(fingerprint.digest or "")
        inside = fingerprint.between(row.start, row.stop)
        hashes.setdefault(row.recording, []).append(fingerprint.hashes[inside])
    stored = stored_hashes([np.concatenate(parts) for parts in hashes.values()])
    return Samples(sorted(digests - {""}), stored)
