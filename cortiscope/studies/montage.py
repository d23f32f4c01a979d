"""How one recording's channels become a pipeline's inputs, and what those lack."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from itertools import compress
from typing import Self

import numpy as np

from cortiscope.io.channels import MICROVOLT, display_name, on_scalp
from cortiscope.io.recording import Channel, Recording, combine, refuse_bad_channels
from cortiscope.io.samples import MixedRates
from cortiscope.io.wording import joined
from cortiscope.studies import reconstruction
from cortiscope.studies.reconstruction import (
    ABSENT,
    IS_REFERENCE,
    MAY_BE_REFERENCE,
    OTHER_REFERENCE,
    Reconstruction,
    as_inputs,
)
from cortiscope.studies.repair_limits import FEWEST_LEFT, refuse_lacking, why_beyond_repair
from decoders.preprocessing import Pipeline
from decoders.repair import Loss, Repair
from features.arrays import Array
from features.errors import InputError, warn
from features.excursions import ExcursionGuard

Causes = tuple[tuple[str, str], ...]

_ZERO_MICROVOLTS = 1.0
# An electrode that gives only the amplifier's noise has a range under both of these.
_SILENT_MICROVOLTS, _SILENT_SHARE = 5.0, 1 / 15
_MAX_CACHED_LOSSES = 4096


class Montage:
    """Mixes a recording's channels into a pipeline's inputs, and its eye and heart channels."""

    def __init__(
        self,
        pipeline: Pipeline,
        recording: Recording,
        amplitudes: Mapping[str, float] | None = None,
        repair: Repair | None = None,
    ) -> None:
        """`amplitudes` are the SDs of channels or pairs in a predictor's training data.

        `repair` tells how much can be estimated. With none, no channel may be absent or bad, and a
        fault in any spoils a window.
        """
        self.pipeline = pipeline
        self._whole = recording
        self.repair = repair
        self._scalp = reconstruction.reads_scalp(pipeline)
        wanted = [*pipeline.channels, *pipeline.reference]
        self.as_recorded = not repair or reconstruction.reads_as_it_is(pipeline, recording)
        """Whether each input is found by its name, and none has to be solved for."""
        if self.as_recorded:
            picks, matrix = recording.derivation(wanted)
            solved = Reconstruction(matrix, np.empty((len(wanted), 0)))
        else:
            solved = reconstruction.reconstruct(pipeline, recording)
            picks = np.flatnonzero(solved.matrix.any(axis=0)).tolist()
            solved = solved._replace(matrix=(matrix := solved.matrix[:, picks]))
        self._electrode_picks = picks
        self._names = [display_name(recording.channels[pick].name) for pick in picks]
        self._variants: dict[str, Self] = {}
        self._offset = as_inputs(pipeline, reconstruction.common_offset(pipeline))
        self._possible_references: Sequence[str] = ()
        self._take_solution(solved)
        if (standing := self.loss(())) and (why := why_beyond_repair(pipeline, standing)):
            refuse_lacking(pipeline, recording, why)
            raise InputError(f"{recording.name} has another reference than the model's. {why}")
        auxiliary, self._auxiliary_matrix = _auxiliary_derivation(pipeline, recording)
        self.picks = sorted({*picks, *auxiliary})
        self.recording = _at_rate_of(recording, self.picks, picks)
        """The channels at `picks`: all that has to be read."""
        self.electrodes = np.searchsorted(self.picks, picks)
        """The rows of `recording` that the inputs are made of."""
        self._auxiliary = np.searchsorted(self.picks, auxiliary)

        electrodes = [recording.channels[pick] for pick in picks]
        self._check(pipeline, electrodes, matrix[: len(pipeline.channels)])
        self._build_mixing()

        checked = [*picks, *auxiliary] if pipeline.checks_auxiliary else list(picks)
        self.checked = np.searchsorted(self.picks, checked)
        """The rows of `recording` whose faults spoil a window. The electrodes come first."""
        channels = [recording.channels[pick] for pick in checked]
        # Two bridged electrodes each look well, and only their pair is flat.
        is_pair = (np.count_nonzero(matrix, axis=1) == 2) & (np.abs(matrix).sum(axis=1) == 2)
        pairs = np.flatnonzero(is_pair & (matrix.sum(axis=1) == 0))
        self._pairs = np.pad(matrix[pairs], ((0, 0), (0, len(checked) - len(picks))))
        self.watched = [channel.name for channel in channels] + [wanted[row] for row in pairs]
        """The signals whose quality counts: the `checked` channels, then the pairs."""
        columns = [*range(len(checked)), *np.abs(self._pairs).argmax(axis=1)]
        self.watched_units = [channels[column].unit for column in columns]
        self.bad_spans = bad_spans(recording)

        amplitudes = amplitudes or {}
        trained = np.array([amplitudes.get(name, np.nan) for name in self.watched])
        for name, row in zip(wanted, matrix, strict=True):
            if name in amplitudes and np.count_nonzero(row) == 1:
                trained[np.flatnonzero(row)] = amplitudes[name]
        self._limits = pipeline.quality
        self._trained_ranges = self._limits.sds_in_range * trained
        self._trained_rows = np.flatnonzero(np.isfinite(trained))

    def loss(self, causes: Iterable[Sequence[str]]) -> Loss | None:
        """Return what the inputs lack if these (electrode, cause) fail, or None if it is nothing.

        What the whole recording lacks is included, so a loss's own `causes` give it again.
        """
        given = tuple((name, cause) for name, cause in causes)
        if not self.repair:
            return None
        if references := [name for name, cause in given if cause == IS_REFERENCE]:
            return self._against(references[0]).loss(c for c in given if c[1] != IS_REFERENCE)
        for name in self._possible_references:
            if (name, "flat") in given or (name, ABSENT) in self._causes:
                given = tuple(dict.fromkeys([*given, (name, MAY_BE_REFERENCE)]))
        return self._loss(given)

    def _loss(self, given: Causes) -> Loss | None:
        assert self.repair
        if given not in self._losses:
            if len(self._losses) > _MAX_CACHED_LOSSES:
                self._losses.clear()
            failed = tuple(cause for cause in given if cause not in self._causes)
            columns = np.isin(self._names, [name for name, _ in failed])
            directions = [self._unknown, self.matrix[:, columns]]
            if any(cause == MAY_BE_REFERENCE for _, cause in failed):
                directions.append(self._offset)
            unknown = reconstruction.basis_of(np.hstack(directions))
            loss = Loss(unknown, self._causes + failed, self.repair)
            lacks = unknown.size or any(cause != IS_REFERENCE for _, cause in loss.causes)
            self._losses[given] = loss if lacks else None
        return self._losses[given]

    def can_repair(self, loss: Loss) -> bool:
        if loss.causes not in self._repairable:
            # A doubt about the reference changes the estimate, and not which windows get one.
            certain = tuple(cause for cause in loss.causes if cause[1] != MAY_BE_REFERENCE)
            judged = loss if certain == loss.causes else self._loss(certain) or loss
            self._repairable[loss.causes] = not why_beyond_repair(self.pipeline, judged)
        return self._repairable[loss.causes]

    def loss_in(self, causes: Array) -> Loss | None:
        """Return the loss of a window, given a cause or nothing for each `watched` signal."""
        count = len(self._names)
        of_electrodes = causes[:count].copy()
        for pair, cause in zip(
            self._pairs[:, :count] != 0, causes[len(self.checked) :], strict=True
        ):
            if cause and not causes[:count][pair].any():  # They are bridged.
                of_electrodes[pair] = cause
        return self.loss((self._names[i], of_electrodes[i]) for i in np.flatnonzero(of_electrodes))

    def unread(self, loss: Loss | None) -> list[int]:
        """Return the whole recording's channels that a window with this loss does not rely on."""
        names = {name for name, cause in loss.causes if cause != OTHER_REFERENCE} if loss else ()
        rows = {row for row, name in enumerate(self._names) if name in names} if names else set()
        rows.update(self.reference_rows)
        return [self._electrode_picks[row] for row in sorted(rows)]

    def as_referenced_in(self, opening: Array) -> Self:
        """Return the montage that the first samples call for.

        They may show that an electrode is flat or absent only because it is the reference.
        """
        if not (self.repair and self._scalp):
            return self
        samples = opening[self.electrodes]
        samples = np.where(np.isfinite(samples).all(axis=1, keepdims=True), samples, np.inf)
        flat = (samples == samples[:, :1]).all(axis=1)
        zeros = np.flatnonzero(flat & (np.abs(samples[:, 0]) < _ZERO_MICROVOLTS))
        candidates = [self._names[row] for row in zeros]
        candidates += [name for name, cause in self._causes if cause == ABSENT]
        if not candidates:
            return self
        live = [self._names[row] for row in np.flatnonzero(~flat)]
        found = reconstruction.reference_among(
            candidates, live, samples[~flat], self.recording.sfreq
        )
        if not self._depends_on_reference:
            return self._against(found) if found else self
        # Here a mistake would change every input, and only on the midline is the test that sure.
        if found and found.upper().endswith("Z"):
            return self._against(found)
        in_doubt = copy(self)
        in_doubt._possible_references = candidates
        return in_doubt

    @property
    def _depends_on_reference(self) -> bool:
        return bool(reconstruction.basis_of(self._offset).size)

    def apply(self, chunk: Array) -> Array:
        """Return the inputs, and beneath them the eye and heart channels."""
        return self._mixing @ chunk

    def watch(self, chunk: Array) -> Array:
        """Return the `watched` signals."""
        chunk = chunk[self.checked] if len(self._auxiliary) else chunk
        return np.vstack([chunk, combine(self._pairs, chunk)]) if len(self._pairs) else chunk

    def excursion_guard(self, opening: Array) -> ExcursionGuard:
        expected = np.full(len(opening), np.nan)
        expected[self.checked] = self._trained_ranges[: len(self.checked)]
        scalp, sfreq = scalp_electrodes(self.recording.channels), self.recording.sfreq
        return ExcursionGuard(scalp, sfreq, opening, expected, self._limits.unit_ratio)

    def silent(self, ranges: Array) -> Array:
        """Return the electrodes that give no EEG, from the ranges of the watched signals."""
        return silent_electrodes(ranges[: len(self._names) if self.repair and self._scalp else 0])

    def in_other_unit(self, ranges: Array) -> bool:
        """Tell whether the watched signals' ranges in a window are a unit away from training's.

        The check of the whole recording misses a unit that changes within a file or a stream.
        """
        ratios = np.sort((ranges / self._trained_ranges)[self._trained_rows])
        limit = self._limits.unit_ratio
        return bool(len(ratios)) and not 1 / limit < ratios[len(ratios) // 2] < limit

    def _take_solution(self, solved: Reconstruction) -> None:
        self._solved, self._causes = solved, solved.causes
        self.matrix = as_inputs(self.pipeline, solved.matrix)
        """(inputs, `electrodes`)."""
        self._unknown = as_inputs(self.pipeline, solved.unknown)
        self._losses: dict[Causes, Loss | None] = {}
        self._repairable: dict[Causes, bool] = {}
        self.reference_rows = [
            row for row, name in enumerate(self._names) if (name, IS_REFERENCE) in solved.causes
        ]
        """Among the `watched` signals, the one that is flat since it is the reference."""

    def _build_mixing(self) -> None:
        inputs = len(self.matrix)
        self._mixing = np.zeros((inputs + len(self._auxiliary_matrix), len(self.picks)))
        self._mixing[:inputs, self.electrodes] = self.matrix
        self._mixing[inputs:, self._auxiliary] = self._auxiliary_matrix

    def _against(self, reference: str) -> Self:
        """Return the montage of the same channels, if they were recorded against this electrode."""
        if reference not in self._variants:
            solved = self._solved
            if reference not in self._names:
                solved = reconstruction.reconstruct(self.pipeline, self._whole, reference)
                solved = solved._replace(matrix=solved.matrix[:, self._electrode_picks])
            causes = (*solved.causes, (reference, IS_REFERENCE))
            offset = reconstruction.common_offset(self.pipeline)
            if self._depends_on_reference:
                causes += ((reference, OTHER_REFERENCE),)
            variant = self._variants[reference] = copy(self)
            variant._take_solution(
                Reconstruction(solved.matrix, np.hstack([solved.unknown, offset]), causes)
            )
            variant._build_mixing()
        return self._variants[reference]

    def _check(self, pipeline: Pipeline, electrodes: Sequence[Channel], inputs: Array) -> None:
        name, sfreq = self.recording.name, self.recording.sfreq
        highest = max(sampling.max_frequency for sampling in pipeline.samplings)
        if sfreq < 2 * highest * (1 - 1e-3):
            raise InputError(
                f"{name} is sampled at {sfreq:g} Hz, but the model reads frequencies up to "
                f"{highest:g} Hz. It must be recorded at {2 * highest:g} Hz or more, or the model "
                "trained with a lower model.max_frequency."
            )
        refuse_bad_channels(self.recording, "the model")
        needs = [
            (electrodes[column], pipeline.channels[row], pipeline.units[row])
            for row, column in zip(*np.nonzero(inputs), strict=True)
        ]
        auxiliary = (self.recording.channels[row] for row in self._auxiliary)
        needs += [(channel, "it", MICROVOLT) for channel in auxiliary]
        for channel, wanted, unit in needs:
            if channel.unit != unit:
                raise InputError(
                    f"In {name}, {channel.name} is in {channel.unit or 'no unit'}, but the model "
                    f"needs {wanted} in {unit or 'no unit'}. Check the channel."
                )


def silent_electrodes(ranges: Array) -> Array:
    """Return the scalp electrodes whose ranges, in µV, are those of an amplifier's own noise."""
    rows = np.flatnonzero(ranges < _SILENT_MICROVOLTS)
    if not len(rows) or len(ranges) <= FEWEST_LEFT:
        return rows[:0]
    return rows[ranges[rows] < _SILENT_SHARE * np.sort(ranges)[(len(ranges) - 1) // 2]]


def bad_spans(recording: Recording) -> Array:
    """Return (2, marks): when each of a recording's `BAD_` annotations begins and ends."""
    marks = [event for event in recording.annotations if event.marks_bad_signal]
    spans = [(mark.onset, mark.onset + mark.duration) for mark in marks]
    return np.array(spans, dtype=float).reshape(-1, 2).T


def scalp_electrodes(channels: Sequence[Channel]) -> list[bool]:
    return [channel.type in ("eeg", "duplicate") and on_scalp(channel.name) for channel in channels]


def _auxiliary_derivation(pipeline: Pipeline, recording: Recording) -> tuple[list[int], Array]:
    """Return the eye and heart channels. An optional one that is absent or unfit gives zeros."""

    def is_usable(name: str) -> bool:
        try:
            (channel,) = recording.derived([name]).channels
        except InputError:
            return False
        return channel.unit == MICROVOLT and not channel.bad

    names = pipeline.auxiliary
    usable = [not pipeline.auxiliary_optional or is_usable(name) for name in names]
    picks, rows = recording.derivation(list(compress(names, usable)))
    matrix = np.zeros((len(names), len(picks)))
    matrix[np.flatnonzero(usable)] = rows
    if lacking := [name for name, found in zip(names, usable, strict=True) if not found]:
        outcome = (
            "It stages sleep by the other channels, and will be less accurate, most of all in REM "
            "sleep. If the channel has another name there, rename it."
            if pipeline.reads_auxiliary
            else "It removes artefacts by the scalp channels alone, and may be less accurate."
        )
        warn(
            f"{recording.name} has no usable {joined(lacking, 'or')}, which the predictor was "
            f"trained with. {outcome}"
        )
    return list(picks), matrix


def _at_rate_of(recording: Recording, picks: list[int], electrodes: list[int]) -> Recording:
    """Pick channels at the rate of the `electrodes`, which a faster ECG must not change."""
    picked, leading = recording.pick(picks), recording.source.pick(electrodes)
    if picked.sfreq == leading.sfreq:
        return picked
    parts = [leading]
    places = []
    for pick in picks:
        if pick in electrodes:
            places.append((0, electrodes.index(pick), False))
        else:
            places.append((len(parts), 0, False))
            parts.append(recording.source.pick([pick]))
    return replace(picked, source=MixedRates(parts, places, target=leading))
