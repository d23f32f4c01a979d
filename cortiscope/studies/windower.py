"""From a recording's samples to windows, the same for training, evaluation, prediction and streams.

Every step is causal and keeps its state between chunks, so a window is the same whether its
samples came from a file or one by one.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from cortiscope.io.channels import display_name
from cortiscope.io.recording import Segment
from cortiscope.io.wording import listed
from cortiscope.studies.montage import Montage
from cortiscope.studies.noise_check import NOISY, NoiseCheck
from cortiscope.studies.repair_limits import why_beyond_repair
from decoders.preprocessing import Pipeline, Preprocessor, Resampler, Sampling
from decoders.repair import Loss
from decoders.windows import SlidingWindows
from features import quality
from features.arrays import Array
from features.errors import InputError, warn
from features.excursions import ExcursionGuard
from features.noisy_electrodes import noisy_electrodes
from features.signal_measures import SignalMeasures

EXCURSION = "excursion"
_CAUSES = np.array([*quality.VERDICT_NAMES[:-1], ""], dtype=object)
_ELECTRODES_PER_EXCURSION = 6
"""With more excursions at once than that, the cause is a movement, which spoils the others too."""
_HELD_AT_LEVEL = ("missing", "flat")
_SETTLING_CYCLES = 0.4
"""After this many cycles of its corner, the high-pass rings by under a tenth of a fault's size."""


class Batch(NamedTuple):
    """The windows that one chunk of samples completed."""

    onsets: Array
    quality: Array
    windows: SlidingWindows
    new_samples: Sequence[Array]
    """For each distinct sampling, the new samples with which the windows' signal ends: those of
    the inputs, and beneath them those of the eye and heart channels."""
    faults: Counter[str]
    """For each channel, the number of these windows that it spoilt."""


class Windower:
    """Turns the chunks of one unbroken run of samples into preprocessed windows."""

    def __init__(self, pipeline: Pipeline, montage: Montage, onsets: Iterable[float]) -> None:
        """`onsets` ascend, in seconds from the first sample, and may go on for ever."""
        self.montage = montage
        """It is replaced, if the first samples show an electrode to be the reference."""
        self._sfreq = montage.recording.sfreq
        self._limits = pipeline.quality
        electrodes = [montage.recording.channels[row] for row in montage.electrodes]
        self._noise_check = NoiseCheck(electrodes, self._sfreq, self._limits)
        self._onsets = iter(onsets)
        self._next = next(self._onsets, None)
        self._raw_length = round(pipeline.window * self._sfreq)
        self._signals = [
            _RecentSignal(pipeline, sampling, self._sfreq)
            for sampling in pipeline.distinct_samplings
        ]
        self._signal_numbers = pipeline.signal_numbers
        # Rounding at two rates can leave the very first window a sample short.
        self._earliest_end = max(recent.earliest_end(self._raw_length) for recent in self._signals)
        self._guard: ExcursionGuard | None = None
        self._awaiting_guard: list[Array] = []
        self._replaced = np.empty((len(montage.checked), 0), dtype=bool)
        self._raw = np.empty((len(montage.watched), 0))
        self._n_received = 0
        settling = _SETTLING_CYCLES / max(pipeline.highpass, 0.1) if pipeline.highpass else 0.0
        self._settling = (pipeline.reach + settling) * self._sfreq
        self._ringing: dict[int, tuple[str, int]] = {}
        """By electrode: its last large fault, and the sample by which that was over."""

    @property
    def lacking(self) -> float:
        """How many more samples complete the next window."""
        return np.inf if self._next is None else self._end_of(self._next) - self._n_received

    def push(self, chunk: Array) -> Batch:
        """Take (channels, samples) of `montage.recording`, with at least one sample."""
        new_samples, replaced = self._preprocess(chunk)
        # Only the last window's worth is kept from before.
        kept = slice(-self._raw_length, None)
        self._raw = np.hstack([self._raw[:, kept], self.montage.watch(chunk)])
        self._replaced = np.hstack([self._replaced[:, kept], replaced])
        self._n_received += chunk.shape[1]

        onsets, ends = self._take_completed()
        qualities, losses, faults = self._qualities(ends - self._n_received + self._raw.shape[1])
        windows = [recent.windows(ends, self._n_received) for recent in self._signals]
        return Batch(
            onsets,
            qualities,
            windows_for_members(windows, self._signal_numbers).with_losses(losses),
            new_samples,
            faults,
        )

    def _preprocess(self, chunk: Array) -> tuple[list[Array], Array]:
        """Return each signal's new samples, and which raw ones were kept out of the filters.

        Nothing comes until the first window's worth has shown what is usual for each channel.
        """
        if self._guard is None:
            self._awaiting_guard.append(chunk)
            if self._n_received + chunk.shape[1] < self._raw_length:
                return [recent.samples for recent in self._signals], self._replaced
            chunk = np.hstack(self._awaiting_guard)
            self._awaiting_guard = []
            self.montage = self.montage.as_referenced_in(chunk[:, : self._raw_length])
            self._guard = self.montage.excursion_guard(chunk[:, : self._raw_length])
        samples, replaced = self._guard.push(chunk)
        samples = self.montage.apply(samples)
        new_samples = [recent.extend(samples) for recent in self._signals]
        return new_samples, replaced[self.montage.checked]

    def _take_completed(self) -> tuple[Array, Array]:
        """Return the onsets of the windows that are now whole, and the sample each ends at."""
        onsets, ends = [], []
        while self._next is not None and (end := self._end_of(self._next)) <= self._n_received:
            onsets.append(self._next)
            ends.append(end)
            self._next = next(self._onsets, None)
        return np.array(onsets, dtype=float), np.array(ends, dtype=int)

    def _end_of(self, onset: float) -> int:
        return max(round(onset * self._sfreq) + self._raw_length, self._earliest_end)

    def _qualities(self, ends: Array) -> tuple[Array, Array, Counter[str]]:
        """Check the windows that end at these of the raw samples that are kept.

        Return their qualities, what each lacks, and how many each channel spoilt.
        """
        montage = self.montage
        qualities, losses = np.full((2, len(ends)), None)
        faults = Counter[str]()
        for number, end in enumerate(ends):
            span = slice(end - self._raw_length, end)
            window = np.ascontiguousarray(self._raw[:, span])
            with np.errstate(invalid="ignore"):
                ranges = np.ptp(window, axis=1)
            causes = self._causes(window, self._replaced[:, span], ranges)
            faulty = np.flatnonzero(causes)
            loss = self._repairable_loss(causes) if len(faulty) else montage.loss(())
            if montage.repair and (len(faulty) or self._ringing):
                with_ringing = self._with_ringing(
                    causes, end - self._raw.shape[1] + self._n_received
                )
                if (with_ringing != causes).any():
                    loss = self._repairable_loss(with_ringing) or loss
            if len(faulty) and not loss:
                name = next(
                    (fault for fault in quality.FAULTS if fault in causes), quality.ARTEFACT
                )
                faults.update(montage.watched[row] for row in faulty)
            elif montage.in_other_unit(ranges):
                name = quality.ARTEFACT
            else:
                name, losses[number] = quality.REPAIRED if loss else quality.OK, loss
            qualities[number] = name
        return qualities, losses, faults

    def _causes(self, window: Array, replaced: Array, ranges: Array) -> Array:
        """Return what is wrong with each watched signal in a window, or `""` if nothing is."""
        montage = self.montage
        verdicts = quality.channel_faults(window, self._sfreq, montage.watched_units, self._limits)
        verdicts[montage.silent(ranges)] = quality.FLAT
        causes = _CAUSES[verdicts]
        excursions = np.flatnonzero(replaced.any(axis=1))
        causes[excursions[verdicts[excursions] == quality.VALID]] = EXCURSION
        if montage.repair:
            count = len(montage.electrodes)
            causes[self._noise_check(window[:count], causes[:count] == "")] = NOISY
        for row in montage.reference_rows:
            if ranges[row] == 0:
                causes[row] = ""
        return causes

    def _with_ringing(self, causes: Array, end: int) -> Array:
        """Add the large faults that are over, but still ring in the filters when the window that
        ends at this sample begins."""
        causes, first = causes.copy(), end - self._raw_length
        ringing = {}
        for row, (cause, over) in self._ringing.items():
            if not causes[row] and first < min(over, first) + self._settling:
                ringing[row] = cause, min(over, first)
        for row in np.flatnonzero(causes[: len(self.montage.electrodes)]).tolist():
            if causes[row] not in _HELD_AT_LEVEL:
                ringing[row] = causes[row], end
        for row, (cause, _) in ringing.items():
            causes[row] = cause
        self._ringing = ringing
        return causes

    def _repairable_loss(self, causes: Array) -> Loss | None:
        montage, count = self.montage, len(self.montage.electrodes)
        large = (causes[:count] == EXCURSION) | (causes[:count] == _CAUSES[quality.CLIPPED])
        if large.sum() > max(count // _ELECTRODES_PER_EXCURSION, 1):
            return None
        if causes[count : len(montage.checked)].any():  # An eye or heart channel has no repair.
            return None
        loss = montage.loss_in(causes)
        return loss if loss and montage.can_repair(loss) else None


class _RecentSignal:
    """The preprocessed signal at one sampling: the latest chunk, and a window's worth before it."""

    def __init__(self, pipeline: Pipeline, sampling: Sampling, sfreq: float) -> None:
        self._preprocessor = Preprocessor(pipeline, sampling, sfreq)
        self._made_from = self._preprocessor.resampler.made_from
        self._length = pipeline.samples_at(sampling.sfreq)
        self._inputs = len(pipeline.inputs)
        self.samples = np.empty((self._inputs + len(pipeline.auxiliary), 0), dtype=np.float32)

    def earliest_end(self, end: int) -> int:
        """Return how many raw samples, from `end` on, it takes to fill a window."""
        while self._made_from(end) < self._length:
            end += 1
        return end

    def extend(self, chunk: Array) -> Array:
        new_samples = self._preprocessor.push(chunk)
        self.samples = np.hstack([self.samples[:, -self._length :], new_samples])
        return new_samples

    def windows(self, ends: Array, n_received: int) -> SlidingWindows:
        """Return the windows that end at these raw samples, of which `n_received` have come."""
        behind = self._made_from(n_received) - self._made_from(ends)
        starts = self.samples.shape[1] - behind - self._length
        inputs, auxiliary = self.samples[: self._inputs], self.samples[self._inputs :]
        return SlidingWindows(inputs, starts, self._length, auxiliary if len(auxiliary) else None)


def windows_for_members(
    distinct: Sequence[SlidingWindows], numbers: Sequence[int]
) -> SlidingWindows:
    """Give each member the windows of its signal. See `Pipeline.signal_numbers`."""
    first, *others = (distinct[number] for number in numbers)
    return replace(first, other_rates=tuple(others)) if others else first


def window_batches(
    pipeline: Pipeline, montage: Montage, segment: Segment, onsets: Sequence[float] | None = None
) -> Iterator[Batch]:
    """Yield a segment's windows: one every hop, or at `onsets`. Times are the recording's."""
    if onsets is None:
        windower = sliding_windower(pipeline, montage)
    else:
        windower = Windower(pipeline, montage, [onset - segment.onset for onset in onsets])
    for chunk in montage.recording.chunks(segment):
        yield to_recording_time(windower.push(chunk), segment.onset, pipeline, montage)


def sliding_windower(pipeline: Pipeline, montage: Montage) -> Windower:
    return Windower(pipeline, montage, (step * pipeline.hop for step in count()))


def to_recording_time(batch: Batch, start: float, pipeline: Pipeline, montage: Montage) -> Batch:
    """Add `start` to the onsets, and mark the windows that overlap a `BAD_` annotation."""
    times = np.round(batch.onsets + start, 6)
    if len(times):
        begins, ends = montage.bad_spans
        near = (times[0] < ends) & (times[-1] + pipeline.window > begins)
        for begin, end in montage.bad_spans.T[near]:
            touched = (times < end) & (times + pipeline.window > begin)
            batch.quality[touched & quality.is_usable(batch.quality)] = quality.MARKED
    return batch._replace(onsets=times)


def compile_checks() -> None:
    """Load or compile the checks and the resampler, before a live signal waits for them."""
    samples = np.zeros((1, 1))
    ExcursionGuard([False], 1.0, samples).push(samples)
    quality.channel_faults(samples, 1.0, [""])
    noisy_electrodes(np.zeros((32, 256)), 256.0, np.zeros(32, dtype=bool))
    Resampler(1.0, 1.0).push(samples)
    SignalMeasures(128.0, 128, None, 45.0)(np.zeros((1, 2, 128), np.float32))


def warn_of_faults(
    name: str,
    qualities: Counter[str],
    faults: Counter[str],
    fate: str,
    overall: Counter[str] | None = None,
) -> None:
    """Say how many windows were spoilt, how, and on which channels.

    `overall` has the qualities of the whole study, whose share of spoilt windows sets the gravity.
    """

    def losses(counts: Counter[str], channels: Counter[str]) -> str:
        spoilt = _count_spoilt(counts)
        return f"{spoilt:,} of {counts.total():,} windows {fate} ({_causes(counts, channels)})."

    if _count_spoilt(qualities):
        whole = overall or qualities
        share = _count_spoilt(whole) / whole.total()
        warn(
            f"{name}: {losses(qualities, faults)}",
            gravity="grave" if share > 0.5 else "caution" if share > 0.1 else "minor",
            heading=f"In all, {losses(overall, Counter())}" if overall else "",
        )


def refuse_if_all_faulty(
    montage: Montage, qualities: Counter[str], faults: Counter[str], why_no_repair: str = ""
) -> None:
    """`why_no_repair` is said if the montage has no repair."""
    if qualities and set(+qualities) <= set(quality.REASONS):
        dead = [display_name(name) for name, count in faults.items() if count == qualities.total()]
        loss = montage.loss((name, "flat") for name in dead)
        why = why_no_repair if dead else ""
        if loss:
            why = why_beyond_repair(montage.pipeline, loss)
        problem = (
            f"{montage.recording.name} gives no prediction, as every window is faulty "
            f"({_causes(qualities, faults)}). Check the electrodes and the file's BAD_ marks, or "
            "use a predictor that was trained without the faulty channels (data.exclude)."
        )
        raise InputError(f"{problem} {why}".rstrip())


def _count_spoilt(qualities: Counter[str]) -> int:
    return qualities.total() - qualities[quality.OK] - qualities[quality.REPAIRED]


def _causes(qualities: Counter[str], faults: Counter[str]) -> str:
    causes = listed(f"{qualities[name]} {name}" for name in quality.REASONS if qualities[name])
    if dead := [channel for channel, count in faults.items() if count == qualities.total()]:
        causes += f"; {listed(dead, 6)} dead or faulty throughout"
    elif faults:
        causes += "; on " + listed((channel for channel, _ in faults.most_common()), 4)
    return causes
