"""Recognising the same samples again, whatever the files' names, formats and lengths.

As in audio fingerprinting (Wang 2003), each hash describes a short run of peaks: the times between
them, and which are higher. Neither changes with cropping, the format, the unit or the header, and
no sample can be rebuilt from them.

Method: One person under two names
----------------------------------
A person who has two names in a study would be on both sides of a split, so `train` and `evaluate`
refuse:

- **The same samples under two subjects**, or twice under one. A recording is known by the timing of
  the peaks in three traces of the model's inputs, so a copy is found whatever its header, format,
  unit and length, and mostly after resampling or a new reference too. About 6 s in common are
  enough in a recording of up to 10 minutes, and about a thousandth of a longer one. Stretches of
  one file that do not overlap may go to different subjects.
- **Names that differ only in case, accents, separators, leading zeros or `sub-`**, such as `Rat3`,
  `rat_3` and `Rat03`. Spell them alike, or pass `data.similar_names=same` or `different`. `L1_12`
  and `L11_2` are two.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from cortiscope.io.channels import ChannelIndex, Derivation, is_scalp_pair, modern_name
from cortiscope.io.progress import track
from cortiscope.io.recording import Recording, combine
from cortiscope.studies.study import Row, Study
from features.arrays import Array, evenly, standardised

MIN_MATCHES = 3
"""So many shared hashes show that two recordings share samples."""

# A predictor stores hashes, so a change to any of these constants makes it forget its recordings.
_SMOOTHING_SD_SECONDS = 0.01  # It removes the mains, and most of what rounding adds
_PEAK_DISTANCE_SECONDS = 0.125
_INTERVAL_STEP_SECONDS = 0.025
_PEAKS_IN_A_HASH = 16
_MIN_PEAKS = 8
_COMPARED_LAGS = (1, 2, 3)
_MIN_MOVING_SHARE = 0.05
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)

_MAX_HASHES = 8192
_MAX_STORED_HASHES = 2**17
_MIN_STORED_HASHES = 64
_BLOCK_SAMPLES = 2**18
_EXCERPT_SECONDS = 60.0
_MAX_EXCERPTS = 60
_COMPARED_VALUES = 2**22
_MIN_CORRELATION = 0.999
_computed: "WeakKeyDictionary[Recording, dict[tuple[str, ...], Fingerprint]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Fingerprint:
    digest: str | None
    """A hash of the whole signal, for one that is too short for `hashes`. None if it is flat."""
    hashes: Array
    """In order of time. A long recording keeps its smallest, so that copies keep the same ones."""
    times: Array
    """The middle of each hash's run of peaks, in seconds."""

    def between(self, start: float, stop: float) -> slice:
        return slice(*np.searchsorted(self.times, [start, stop]))


class SampleHashes(NamedTuple):
    """What a predictor keeps to know its training data again. It follows from the samples alone."""

    digests: list[str]
    hashes: Array

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256("".join(self.digests).encode() + self.hashes.tobytes()).hexdigest()


def recording_fingerprint(recording: Recording, channels: Sequence[str]) -> Fingerprint:
    """Return the fingerprint of a model's input `channels`. Each is computed only once."""
    known = _computed.setdefault(recording, {})
    if (key := tuple(channels)) not in known:
        known[key] = _fingerprint(recording, channels)
    return known[key]


def copied_signal(study: Study, channels: Sequence[str]) -> Iterator[str]:
    """Yield a fault for rows of different files that share samples.

    `checks.reused_signal` compares the rows of identical files, which it can do exactly.
    """
    one_subject = len(study.subjects) == 1
    for original, copy, shift in _rows_with_shared_samples(study.rows, channels):
        if original.recording.digest == copy.recording.digest:
            continue
        if original.subject != copy.subject:
            fault = "to two subjects"
        # Among several subjects, a person's copy with something planted in it cannot leak.
        elif one_subject or _is_exact_copy(original, copy, shift, channels):
            fault = "twice"
        else:
            continue
        yield (
            f"{original.place} and {copy.place} give the same signal ({original.path}, "
            f"{copy.path}) {fault}. One file is a copy of all or part of the other. Remove one, "
            "or separate them with the columns start and stop."
        )


def hash_samples(study: Study, channels: Sequence[str]) -> SampleHashes:
    """Keep as many of each recording's smallest hashes as a predictor has room for."""
    digests = set()
    hashes: dict[Recording, list[Array]] = {}
    for row in study.rows:
        fingerprint = recording_fingerprint(row.recording, channels)
        digests.add(fingerprint.digest or "")
        inside = fingerprint.between(row.start, row.stop)
        hashes.setdefault(row.recording, []).append(fingerprint.hashes[inside])
    room = max(_MAX_STORED_HASHES // len(hashes), _MIN_STORED_HASHES)
    smallest = [np.sort(np.concatenate(parts))[:room] for parts in hashes.values()]
    return SampleHashes(sorted(digests - {""}), np.unique(np.concatenate(smallest)))


def has_hashed_samples(recording: Recording, channels: Sequence[str], hashes: Array) -> bool:
    """Tell whether a recording has some of the `hashes` of a model's input `channels`.

    It may lack some of the channels. Of a long one, only evenly spaced excerpts are searched.
    """
    picks, matrix = _traces_present(recording, channels)
    if not (picks and len(hashes)):
        return False
    picked, stored = recording.pick(picks), np.sort(hashes)
    sfreq, length = picked.sfreq, picked.source.segments[-1].stop
    kernel, distance = _kernel_and_distance(sfreq)
    size = round(_EXCERPT_SECONDS * sfreq)
    firsts = np.arange(0, length, size)
    found = set()
    for first in firsts[evenly(len(firsts), _MAX_EXCERPTS)].tolist():
        # They overlap, so that the runs of peaks across a border are not lost.
        samples = picked.samples(first, min(first + size + size // 16, length))
        with np.errstate(invalid="ignore", over="ignore"):
            slopes = _slopes(combine(matrix, samples))
        for slope in filter(_moves, slopes):
            runs = _hashes(_peaks(signal.oaconvolve(slope, kernel, "same"), distance), sfreq)[0]
            found.update(runs[np.take(stored, np.searchsorted(stored, runs), mode="clip") == runs])
        if len(found) >= MIN_MATCHES:
            return True
    return False


def _hashed_channels(channels: Sequence[str]) -> list[str]:
    """Take the first and last channel, and two for a difference, in which any reference cancels."""
    count = len(channels)
    return [channels[index] for index in (0, -1, (count - 1) // 3, 2 * count // 3)]


def _traces_present(recording: Recording, channels: Sequence[str]) -> Derivation:
    """Derive those of the hashed traces that the recording gives, also through a chain of pairs."""
    first, last, plus, minus = _hashed_channels(channels)
    index = ChannelIndex(recording.channel_names, recording.name)
    rows = np.zeros((4, len(recording.channels)))
    for row, name in zip(rows, (first, last, plus, minus), strict=True):
        terms = index.terms(name) or {}
        row[[*terms]] = [*terms.values()]
    if rows[2:].any(axis=1).all():
        difference = rows[2] - rows[3]
    else:
        difference = _chain_of_pairs(recording.channel_names, plus, minus)
    matrix = np.array([rows[0], rows[1] * (len(channels) > 1), difference])
    picks = np.flatnonzero(matrix.any(axis=0))
    return Derivation(picks.tolist(), matrix[matrix.any(axis=1)][:, picks])


def _chain_of_pairs(names: Sequence[str], plus: str, minus: str) -> Array:
    """Return the sign of each channel in a sum of pairs that is `plus` less `minus`, or zeros."""
    signs = {modern_name(plus): np.zeros(len(names))}
    pairs = {row: modern_name(name).split("-") for row, name in enumerate(names)}
    pairs = {row: ends for row, ends in pairs.items() if is_scalp_pair(names[row])}
    for _ in pairs:
        for row, ends in pairs.items():
            for sign, (start, end) in ((1, ends), (-1, ends[::-1])):
                if start in signs and end not in signs:
                    signs[end] = signs[start] + sign * (np.arange(len(names)) == row)
    return signs.get(modern_name(minus), np.zeros(len(names)))


def _kernel_and_distance(sfreq: float) -> tuple[Array, int]:
    """Return the kernel that smooths a slope, and the fewest samples between two peaks."""
    width = _SMOOTHING_SD_SECONDS * sfreq
    kernel = signal.windows.gaussian(2 * round(4 * _SMOOTHING_SD_SECONDS * sfreq) + 1, width)
    return kernel, max(round(_PEAK_DISTANCE_SECONDS * sfreq), 1)


def _slopes(traces: Array) -> Array:
    slopes = np.diff(traces, prepend=traces[:, :1])
    return np.where(np.isfinite(slopes), slopes, 0)


def _moves(slope: Array) -> bool:
    """A trigger channel may take the same steps in different people."""
    return bool(np.count_nonzero(slope) >= _MIN_MOVING_SHARE * len(slope))


def _fingerprint(recording: Recording, channels: Sequence[str]) -> Fingerprint:
    count = len(channels)
    derived = recording.derived(_hashed_channels(channels), missing_ok=True)
    sfreq, length = derived.sfreq, derived.source.segments[-1].stop
    kernel, distance = _kernel_and_distance(sfreq)
    margin = len(kernel) + distance
    digest = hashlib.sha256()
    moves = False
    peaks: list[list[Array]] = [[np.empty((3, 0))] for _ in range(3 if count > 1 else 1)]
    for first in range(0, length, _BLOCK_SAMPLES):
        start = max(first - margin, 0)
        samples = derived.samples(start, min(first + _BLOCK_SAMPLES + margin, length))
        with np.errstate(invalid="ignore", over="ignore"):
            slopes = _slopes(np.vstack([samples[:2], samples[2] - samples[3]])[: len(peaks)])
        signs = np.sign(slopes[:2]).astype(np.int8)
        digest.update(signs.tobytes())
        moves |= bool(signs.any())
        for trace_peaks, slope in zip(peaks, slopes, strict=True):
            if not _moves(slope):
                continue
            block = _peaks(signal.oaconvolve(slope, kernel, "same"), distance)
            block[0] += start
            trace_peaks.append(block[:, (first <= block[0]) & (block[0] < first + _BLOCK_SAMPLES)])

    hashes, places = np.concatenate(
        [_hashes(np.hstack(trace_peaks), sfreq) for trace_peaks in peaks], axis=1
    )
    smallest = np.unique(hashes, return_index=True)[1][:_MAX_HASHES]
    kept = smallest[np.argsort(places[smallest])]
    times = _times(derived, places[kept].astype(int))
    return Fingerprint(digest.hexdigest() if moves else None, hashes[kept], times)


def _peaks(slope: Array, distance: int) -> Array:
    """Return (3, peaks) for the slopes that are the steepest within `distance` samples.

    The rows are their place and height, and how often the signal has turned since the one before.
    """
    steepness = np.abs(slope)
    highest = steepness == ndimage.maximum_filter1d(steepness, 2 * distance + 1)
    # Below the floor lie only the rounding errors that a convolution leaves in a flat stretch.
    index = 1 + np.flatnonzero((highest & (steepness > 1e-9 * steepness.max()))[1:-1])
    before, top, after = steepness[index - 1], steepness[index], steepness[index + 1]
    shift = (after - before) / np.maximum(4 * top - 2 * (before + after), 1e-12 * top)
    turns = np.searchsorted(np.flatnonzero(np.diff(slope > 0)), index)
    return np.array([index + shift, top + shift * (after - before) / 4, np.diff(turns, prepend=0)])


def _hashes(peaks: Array, sfreq: float) -> Array:
    """Return (2, runs): the hash of each run of peaks that no formula repeats, and its middle."""
    size = min(peaks.shape[1], _PEAKS_IN_A_HASH)
    if size < _MIN_PEAKS:
        return np.empty((2, 0), np.uint64)
    places, heights, turns = sliding_window_view(peaks, size, axis=1)
    intervals = np.floor(np.diff(places) / (_INTERVAL_STEP_SECONDS * sfreq))
    rises = [heights[:, lag:] > heights[:, :-lag] for lag in _COMPARED_LAGS]
    hashes = np.zeros(len(places), np.uint64)
    for column in np.hstack([intervals, *rises]).astype(np.uint64).T:
        hashes = (hashes ^ (hashes >> np.uint64(29)) ^ column) * _MULTIPLIER + np.uint64(1)
    # Test tones, calibration pulses and a monitor's slow index repeat in different recordings.
    irregular = np.ptp(intervals, axis=1) > 2
    lower, upper = np.quantile(heights, [0.25, 0.75], axis=1)
    fast = np.median(np.diff(places), axis=1) < 4 * _PEAK_DISTANCE_SECONDS * sfreq
    oscillates = fast & (np.median(turns, axis=1) >= 1)
    _, inverse, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    kept = irregular & (upper > 1.01 * lower) & oscillates & (counts[inverse] == 1)
    return np.array([hashes[kept], places[kept, size // 2].astype(np.uint64)])


def _times(recording: Recording, samples: Array) -> Array:
    firsts, _, onsets = np.array(recording.source.segments).T
    segment = np.searchsorted(firsts, samples, "right") - 1
    return onsets[segment] + (samples - firsts[segment]) / recording.sfreq


def _rows_with_shared_samples(
    rows: Sequence[Row], channels: Sequence[str]
) -> Iterator[tuple[Row, Row, float]]:
    """Yield two rows, and by how many seconds the shared samples come later in the second."""
    unread = [row for row in rows if tuple(channels) not in _computed.get(row.recording, ())]
    step = "Looking for copies among the recordings"
    for row in track(unread, step, len(unread)) if unread else ():
        recording_fingerprint(row.recording, channels)
    hashes, times = [], []
    short_rows: dict[tuple[str, float], Row] = {}
    for row in rows:
        fingerprint = recording_fingerprint(row.recording, channels)
        inside = fingerprint.between(row.start, row.stop)
        hashes.append(fingerprint.hashes[inside])
        times.append(fingerprint.times[inside])
        if fingerprint.digest and len(hashes[-1]) < MIN_MATCHES:  # too short for hashes
            first = short_rows.setdefault((fingerprint.digest, row.start), row)
            if first is not row:
                yield first, row, 0.0
    row_ids = np.repeat(np.arange(len(rows)), [len(part) for part in hashes])
    seconds = np.concatenate(times)
    _, firsts, inverse = np.unique(np.concatenate(hashes), return_index=True, return_inverse=True)
    later = np.flatnonzero(row_ids != row_ids[firsts[inverse]])
    earlier = firsts[inverse[later]]
    shifts = pd.Series(seconds[later] - seconds[earlier]).groupby(
        [row_ids[earlier], row_ids[later]]
    )
    for (original, copy), shift in shifts.median()[shifts.size() >= MIN_MATCHES].items():
        yield rows[original], rows[copy], shift


def _is_exact_copy(original: Row, copy: Row, shift: float, channels: Sequence[str]) -> bool:
    """Whether every channel is the same where the rows overlap, but for its scale and rounding."""
    if not (channels := original.recording.derivable(copy.recording.derivable(channels))):
        return True
    first, second = (row.recording.derived(channels) for row in (original, copy))
    if not np.isclose(first.sfreq, second.sfreq):
        return True  # Nobody resamples a recording to plant something in it.
    start = np.ceil(max(original.start, copy.start - shift) * first.sfreq) / first.sfreq
    stop = min(original.stop, copy.stop - shift)
    stop = min(stop, start + _COMPARED_VALUES / len(channels) / first.sfreq)
    signals = first.get_data(start, stop), second.get_data(start + shift, stop + shift)
    length = min(samples.shape[1] for samples in signals)
    before, after = (standardised(np.nan_to_num(samples[:, :length]).T) for samples in signals)
    return bool((np.square(before - after).mean(axis=0) < 2 * (1 - _MIN_CORRELATION)).all())
