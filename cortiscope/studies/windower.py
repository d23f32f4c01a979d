"""The one preprocessing and windowing, shared by training, evaluation and prediction.

Every step is causal and keeps its state between chunks, so a window is the same whether its
samples came from a file or one by one.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Annotated, NamedTuple

import numpy as np
from annotated_types import Ge, Interval, MaxLen, MinLen
from scipy import signal

from cortiscope.io import quality
from cortiscope.io.channels import UNIT_RATIO
from cortiscope.io.recording import Recording, Segment, combine, refuse_bad_channels
from cortiscope.studies.excursions import ExcursionGuard
from decoders.resampling import DELAY_SAMPLES, PROMPT_DELAY_SAMPLES, Resampler
from decoders.windows import SlidingWindows
from features.arrays import Array
from features.errors import InputError
from features.stored import Key, part, require

_NOTCH_WIDTH = 2.0
_SDS_IN_RANGE = 5.0
# Deep, since a learnt filter would undo a mild attenuation.
_STOP_ORDER, _STOP_DECIBELS = 16, 80
_MOST_WINDOW_VALUES = 2**27
_MOST_NOTCHES = 50_000
_Names = Annotated[list[str], MaxLen(8192)]
_Weight = Annotated[float, Interval(ge=-1e12, le=1e12)]


@part("pipeline")
@dataclass(frozen=True)
class Pipeline:
    channels: Annotated[_Names, Key("channels"), MinLen(1)]
    """The inputs: electrodes, or pairs such as `Fp1-Fp2`."""
    units: Annotated[list[str], Key("units")]
    reference: Annotated[_Names, Key("reference")]
    referenced: Annotated[_Names, Key("referenced")]
    """The inputs from which the mean of the `reference` channels is taken."""
    sfreq: Annotated[float, Key("sfreq"), Interval(ge=1, le=1e6)]
    max_frequency: Annotated[float, Key("max_frequency")]
    highpass: Annotated[float | None, Key("highpass")]
    notch: Annotated[list[Annotated[float, Ge(10)]], Key("notch")]
    """Mains frequencies, which are removed with their harmonics."""
    window: Annotated[float, Key("window")]
    hop: Annotated[float, Key("hop")]
    stop_bands: Annotated[list[list[float]], Key("stop_bands"), MaxLen(1000)] = field(
        default_factory=list
    )
    prompt: Annotated[bool, Key("minimum_phase")] = False
    """Whether resampling has minimum phase."""
    sources: Annotated[_Names, Key("sources")] = field(default_factory=list)
    """The source time courses that the decoder reads in place of the channels, if any."""
    unmixing: Annotated[list[list[_Weight]], Key("unmixing")] = field(default_factory=list)
    """(sources, channels): the filters that give those, in nAm."""

    @property
    def inputs(self) -> list[str]:
        """The rows of a window."""
        return self.sources or self.channels

    @property
    def recorded(self) -> list[str]:
        """The channels and pairs that are read from a recording."""
        return list(dict.fromkeys([*self.channels, *self.reference]))

    @property
    def samples(self) -> int:
        return round(self.window * self.sfreq)

    @property
    def reach(self) -> float:
        """How many seconds before its onset a window draws on, through the resampling filter."""
        return 2 * DELAY_SAMPLES / self.sfreq

    @property
    def delay(self) -> float:
        """The seconds by which the preprocessed signal lags the recording."""
        return (PROMPT_DELAY_SAMPLES if self.prompt else DELAY_SAMPLES) / self.sfreq

    def sections(self) -> Array:
        """Return the high-pass, the notches and the stop bands as second-order sections."""
        sections = [np.array([[1.0, 0, 0, 1, 0, 0]])]
        if self.highpass:
            sections.append(
                signal.butter(2, self.highpass, "highpass", fs=self.sfreq, output="sos")
            )
        lines = {line for mains in self.notch for line in np.arange(mains, self.sfreq / 2, mains)}
        for line in sorted(lines):
            b, a = signal.iirnotch(line, line / _NOTCH_WIDTH, fs=self.sfreq)
            sections.append(np.r_[b, a][np.newaxis])
        for low, high in self.stop_bands:
            edges, kind = ([low, high], "bandstop") if low else (high, "highpass")
            if high >= self.sfreq / 2:
                edges, kind = low, "lowpass"
            sections.append(
                signal.cheby2(_STOP_ORDER, _STOP_DECIBELS, edges, kind, fs=self.sfreq, output="sos")
            )
        return np.vstack(sections)

    def check(self) -> None:
        channels, sources, sfreq = self.channels, self.sources, self.sfreq
        require(len(set(channels)) == len(channels) == len(self.units), "list of channels")
        require(len(set(sources)) == len(sources) == len(self.unmixing), "list of sources")
        require(all(len(row) == len(channels) for row in self.unmixing), "list of sources")
        require(sfreq / 256 <= self.max_frequency <= sfreq, "rate")
        require(0.999 <= self.hop * sfreq < 2**40, "hop")
        rows = max(len(channels), len(sources))
        require(2 <= self.window * sfreq <= _MOST_WINDOW_VALUES / rows, "window")
        require(sum(sfreq / 2 / mains for mains in self.notch) <= _MOST_NOTCHES, "filter")
        require(np.isfinite(signal.sosfilt_zi(self.sections())).all(), "filter")


def bad_spans(recording: Recording) -> Array:
    """Return (2, marks): when each of a recording's `BAD_` annotations begins and ends."""
    bad = [event for event in recording.annotations if event.marks_bad_signal]
    return np.array([[own.onset for own in bad], [own.onset + own.duration for own in bad]], float)


class Montage:
    """How one recording's channels become a pipeline's inputs."""

    def __init__(
        self,
        pipeline: Pipeline,
        recording: Recording,
        amplitudes: Mapping[str, float] | None = None,
    ) -> None:
        """`amplitudes` are the SDs of channels or pairs in a predictor's training data."""
        wanted = [*pipeline.channels, *pipeline.reference]
        picks, matrix = recording.derivation(wanted)
        self.picks, self.recording = picks, recording.pick(picks)
        stored = self.recording.channels
        units = [stored[row].unit for row in np.abs(matrix).argmax(axis=1)]
        self._check(pipeline, matrix[: len(pipeline.channels)])

        self.matrix, reference = np.split(matrix.copy(), [len(pipeline.channels)])
        if len(reference):
            self.matrix[np.isin(pipeline.channels, pipeline.referenced)] -= reference.mean(axis=0)
        if pipeline.sources:
            self.matrix = np.array(pipeline.unmixing) @ self.matrix
        # Two bridged electrodes each look well, and only their pair is flat.
        pairs = np.flatnonzero(np.count_nonzero(matrix, axis=1) > 1)
        self.pairs = matrix[pairs]
        self.watched = [c.name for c in stored] + [wanted[row] for row in pairs]
        self.watched_units = [c.unit for c in stored] + [units[row] for row in pairs]
        self.marked = [event for event in recording.annotations if event.marks_bad_signal]
        self.bad_spans = bad_spans(recording)

        known = amplitudes or {}
        trained = np.array([known.get(name, np.nan) for name in self.watched])
        for name, row in zip(wanted, matrix, strict=True):
            if name in known and np.count_nonzero(row) == 1:
                trained[np.flatnonzero(row)] = known[name]
        self.trained_ranges = _SDS_IN_RANGE * trained
        """For each watched signal, its usual range in training, or NaN."""
        self._trained_rows = np.flatnonzero(np.isfinite(trained))

    def in_other_unit(self, window: Array) -> bool:
        """Tell whether a window of the watched signals is a unit away from the training data.

        The check of the whole recording misses a unit that changes within a file or a stream.
        """
        ratios = np.sort((np.ptp(window, axis=1) / self.trained_ranges)[self._trained_rows])
        return bool(len(ratios)) and not 1 / UNIT_RATIO < ratios[len(ratios) // 2] < UNIT_RATIO

    def watch(self, chunk: Array) -> Array:
        """Return the signals whose quality counts: the electrodes, then the pairs."""
        return np.vstack([chunk, combine(self.pairs, chunk)]) if len(self.pairs) else chunk

    def _check(self, pipeline: Pipeline, inputs: Array) -> None:
        name, sfreq = self.recording.name, self.recording.sfreq
        if sfreq < 2 * pipeline.max_frequency * (1 - 1e-3):
            raise InputError(
                f"{name} is sampled at {sfreq:g} Hz, but the model reads frequencies up to "
                f"{pipeline.max_frequency:g} Hz. It must be recorded at "
                f"{2 * pipeline.max_frequency:g} Hz or more, or the model trained with a lower "
                "model.max_frequency."
            )
        refuse_bad_channels(self.recording, "the model")
        for row, column in zip(*np.nonzero(inputs), strict=True):
            channel, unit = self.recording.channels[column], pipeline.units[row]
            if channel.unit != unit:
                raise InputError(
                    f"In {name}, {channel.name} is in {channel.unit or 'no unit'}, but the model "
                    f"needs {pipeline.channels[row]} in {unit or 'no unit'}. Check the channel."
                )


class Batch(NamedTuple):
    """What a chunk completed."""

    onsets: Array
    quality: Array
    windows: SlidingWindows
    fresh: Array
    """The new preprocessed samples, with which `windows.signal` ends."""
    faults: Counter[str]
    """For each channel, the number of these windows that it spoilt."""


class Windower:
    """Turns the chunks of one unbroken run of samples into preprocessed windows."""

    def __init__(self, pipeline: Pipeline, montage: Montage, onsets: Iterable[float]) -> None:
        """`onsets` ascend, in seconds from the first sample, and may go on for ever."""
        self._pipeline, self._montage = pipeline, montage
        self._rate = montage.recording.sfreq
        self._onsets = iter(onsets)
        self._next = next(self._onsets, None)
        self._resampler = Resampler(self._rate, pipeline.sfreq, pipeline.prompt)
        self._sections = pipeline.sections()
        self._state: Array | None = None
        self._guard: ExcursionGuard | None = None
        self._awaiting_guard: list[Array] = []
        self._replaced = np.empty((len(montage.recording.channels), 0), dtype=bool)
        self._raw = np.empty((len(montage.watched), 0))
        self._signal = np.empty((len(pipeline.inputs), 0), dtype=np.float32)
        self._taken = 0

    @property
    def lacking(self) -> float:
        """How many more samples complete the next window."""
        return np.inf if self._next is None else self._end_of(self._next) - self._taken

    def push(self, chunk: Array) -> Batch:
        """Take (channels, samples) of `montage.recording`, with at least one sample."""
        length, raw_length = self._pipeline.samples, round(self._pipeline.window * self._rate)
        fresh, replaced = self._preprocessed(chunk, raw_length)
        # Only the last window's worth is kept from before.
        self._raw = np.hstack([self._raw[:, -raw_length:], self._montage.watch(chunk)])
        self._replaced = np.hstack([self._replaced[:, -raw_length:], replaced])
        self._signal = np.hstack([self._signal[:, -length:], fresh])
        self._taken += chunk.shape[1]

        onsets, ends = self._completed()
        verdicts, faults = [], Counter[str]()
        for end in ends - self._taken + self._raw.shape[1]:
            window = self._raw[:, end - raw_length : end]
            found = quality.channel_faults(window, self._rate, self._montage.watched_units)
            excursions: Array = np.any(self._replaced[:, end - raw_length : end], axis=1)
            verdict = (*quality.FAULTS, quality.OK)[found.min()]
            if verdict == quality.OK and (excursions.any() or self._montage.in_other_unit(window)):
                verdict = quality.ARTEFACT
            verdicts.append(verdict)
            faulty = found < len(quality.FAULTS)
            faulty[: len(excursions)] |= excursions
            faults.update(self._montage.watched[i] for i in np.flatnonzero(faulty))
        behind = self._resampler.made_from(self._taken) - self._resampler.made_from(ends)
        windows = SlidingWindows(self._signal, self._signal.shape[1] - behind - length, length)
        return Batch(onsets, np.array(verdicts, dtype=object), windows, fresh, faults)

    def _completed(self) -> tuple[Array, Array]:
        """Return the onsets of the windows that are now whole, and the sample each ends at."""
        onsets, ends = [], []
        while self._next is not None and (end := self._end_of(self._next)) <= self._taken:
            onsets.append(self._next)
            ends.append(end)
            self._next = next(self._onsets, None)
        return np.array(onsets, dtype=float), np.array(ends, dtype=int)

    def _end_of(self, onset: float) -> int:
        end = round(onset * self._rate) + round(self._pipeline.window * self._rate)
        while self._resampler.made_from(end) < self._pipeline.samples:
            end += 1  # Rounding at two rates can leave the very first window a sample short.
        return end

    def _preprocessed(self, chunk: Array, raw_length: int) -> tuple[Array, Array]:
        """Return the new preprocessed samples, and which raw ones were kept out of the filters.

        Nothing comes until the first window's worth has shown what is usual for each channel.
        """
        if self._guard is None:
            self._awaiting_guard.append(chunk)
            if self._taken + chunk.shape[1] < raw_length:
                return self._signal, self._replaced
            chunk, self._awaiting_guard = np.hstack(self._awaiting_guard), []
            channels = self._montage.recording.channels
            trained = self._montage.trained_ranges[: len(channels)]
            self._guard = ExcursionGuard(channels, self._rate, chunk[:, :raw_length], trained)
        samples, replaced = self._guard.push(chunk)
        return self._filtered(self._resampler.push(self._montage.matrix @ samples)), replaced

    def _filtered(self, chunk: Array) -> Array:
        if not chunk.shape[1]:
            return chunk.astype(np.float32)
        if self._state is None:  # as if the first sample had always been there
            self._state = signal.sosfilt_zi(self._sections)[:, np.newaxis] * chunk[:, :1]
        chunk, self._state = signal.sosfilt(self._sections, chunk, zi=self._state)
        return chunk.astype(np.float32)


def held_over(chunk: Array, before: Array) -> Array:
    """Hold the last value over missing samples, which would stay in the filters for ever."""
    if (present := np.isfinite(chunk)).all():
        return chunk
    latest = np.maximum.accumulate(present * np.arange(1, chunk.shape[1] + 1), axis=1)
    return np.take_along_axis(np.column_stack([before, chunk]), latest, axis=1)


def batches(
    pipeline: Pipeline, montage: Montage, segment: Segment, onsets: Sequence[float] | None = None
) -> Iterator[Batch]:
    """Yield a segment's windows: one every hop, or at `onsets`. Times are the recording's."""
    if onsets is None:
        windower = sliding(pipeline, montage)
    else:
        windower = Windower(pipeline, montage, [onset - segment.onset for onset in onsets])
    for chunk in montage.recording.chunks(segment):
        yield placed(windower.push(chunk), segment.onset, pipeline, montage)


def sliding(pipeline: Pipeline, montage: Montage) -> Windower:
    return Windower(pipeline, montage, (step * pipeline.hop for step in count()))


def placed(batch: Batch, start: float, pipeline: Pipeline, montage: Montage) -> Batch:
    """Put the windows of a run that began at `start` in the recording's time, under its marks."""
    times = np.round(batch.onsets + start, 6)
    if len(times):
        begins, ends = montage.bad_spans
        near = (times[0] < ends) & (times[-1] + pipeline.window > begins)
        for begin, end in montage.bad_spans.T[near]:
            touched = (times < end) & (times + pipeline.window > begin)
            batch.quality[touched & (batch.quality == quality.OK)] = quality.MARKED
    return batch._replace(onsets=times)
