"""What a recording's channels tell of a pipeline's, whichever electrodes, pairs and reference.

Each channel is a difference of potentials, so the wanted ones are found by least squares. What
that leaves undetermined is handed to `decoders.repair`.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cortiscope.io.channels import (
    EARS,
    INTRACRANIAL_TYPES,
    MASTOID_BY_EAR,
    MICROVOLT,
    ChannelIndex,
    display_name,
    is_scalp_montage,
    modern_name,
    spelt_as_pair,
)
from cortiscope.io.recording import Recording
from decoders.preprocessing import Pipeline
from decoders.repair import MAX_INPUTS, Repair
from features import splines
from features.arrays import Array

ABSENT, MARKED, PAIRS, OTHER_REFERENCE = "absent", "marked", "pairs", "reference"
"""Why a whole recording lacks something. A stretch has a fault, an excursion or noise."""
IS_REFERENCE = "is reference"
"""No fault: the electrode is flat or absent because the others were recorded against it."""
MAY_BE_REFERENCE = "may be reference"
"""A flat or absent electrode is dead, or it is the reference. The repair allows for both."""
NO_FAULTS = (IS_REFERENCE, MAY_BE_REFERENCE)

_ROUNDING = 1e-9
# An absent electrode is interpolated from neighbours that training never had, if one of them is
# this near, and they cut the error to this share.
_NEAR_DEGREES, _NEIGHBOURHOOD_DEGREES, _ERROR_SHARE = 25.0, 50.0, 0.6
_FEWEST_TO_TELL_REFERENCE = 6
_LAG_SECONDS = 0.02
# On eegmat and eegmmidb, `reference_among` finds a ratio under 0.95 for a reference at Cz, and
# over 1.15 for a dead Cz. Other electrodes are rarely the reference, so they need more evidence.
_RATIO_AT_CZ, _RATIO_ON_MIDLINE, _RATIO_ELSEWHERE = 1.05, 0.8, 0.5


class Reconstruction(NamedTuple):
    """A pipeline's `channels` and then its `reference`, as mixtures of a recording's channels."""

    matrix: Array
    """(wanted, the recording's channels)."""
    unknown: Array
    """(wanted, any number): the directions in which that is wrong."""
    causes: tuple[tuple[str, str], ...] = ()


def reads_scalp(pipeline: Pipeline) -> bool:
    return set(pipeline.units) == {MICROVOLT} and is_scalp_montage(pipeline.recorded)


def as_inputs(pipeline: Pipeline, wanted: Array) -> Array:
    """Take rows for a pipeline's `channels` and then its `reference`, and return its inputs'."""
    inputs, reference = np.split(wanted.copy(), [len(pipeline.channels)])
    if len(reference):
        inputs[np.isin(pipeline.channels, pipeline.referenced)] -= reference.mean(axis=0)
    return np.array(pipeline.unmixing) @ inputs if pipeline.sources else inputs


def assumed_repair(pipeline: Pipeline) -> Repair | None:
    """Return the repair that needs no fit: by spherical splines on the scalp.

    MEG sensors always overlap, so there it only lets a few be lost. How well intracranial contacts
    predict each other cannot be assumed, and they get none.
    """
    if len(pipeline.inputs) > MAX_INPUTS:
        return None
    if not reads_scalp(pipeline):
        is_meg = all(unit.startswith("fT") for unit in pipeline.units)
        return Repair(np.eye(len(pipeline.inputs))[np.newaxis]) if is_meg else None
    electrodes, wanted = _incidence([*pipeline.channels, *pipeline.reference], on_scalp=True)
    inputs = as_inputs(pipeline, wanted)
    return Repair((inputs @ _covariance(electrodes) @ inputs.T)[np.newaxis])


def basis_of(directions: Array) -> Array:
    """Return orthonormal columns with the same span."""
    left, sizes, _ = np.linalg.svd(directions, full_matrices=False)
    return np.asarray(left[:, sizes > 1e-7 * np.abs(directions).max(initial=1)])


def reads_as_it_is(pipeline: Pipeline, recording: Recording) -> bool:
    """Tell whether the recording has every channel, or both halves of every pair, unmarked.

    Where a pipeline has its own reference, `Fp1-A1` is better read as a pair than as `Fp1`.
    """
    index = ChannelIndex(recording.channel_names, recording.name)
    for name in pipeline.recorded:
        channels = [recording.channels[row] for row in index.terms(name) or {}]
        if not channels or any(channel.bad for channel in channels):
            return False
        if pipeline.reference and len(_ends(name)) == 1 < len(_ends(channels[0].name)):
            return False
    return True


def reconstruct(pipeline: Pipeline, recording: Recording, at_zero: str = "") -> Reconstruction:
    """Solve for the wanted channels. `at_zero` is an absent electrode that is the reference."""
    names = [*pipeline.channels, *pipeline.reference]
    scalp = reads_scalp(pipeline) and not any(
        channel.type in INTRACRANIAL_TYPES for channel in recording.channels if _ends(channel.name)
    )
    usable = [
        row
        for row, channel in enumerate(recording.channels)
        if scalp and _ends(channel.name) and channel.unit == MICROVOLT and not channel.bad
    ]
    electrodes, signs = _incidence([*names, *(recording.channels[i].name for i in usable)], scalp)
    wanted, every_channel = signs[: len(names)], np.eye(len(recording.channels))
    # Each equation gives a mixture of the electrodes as a mixture of the recording's channels.
    equations = list(zip(signs[len(names) :], every_channel[usable], strict=True))
    index = ChannelIndex(recording.channel_names, recording.name)
    for name, row in dict(zip(names, wanted, strict=True)).items():
        terms = index.terms(name) or {}
        sound = terms and not any(recording.channels[pick].bad for pick in terms)
        if sound and not (scalp and _ends(name)):
            equations.append((row, [*terms.values()] @ every_channel[list(terms)]))

    spelt = _spellings(names, scalp)
    recorded = {electrodes[column] for row, _ in equations for column in np.flatnonzero(row)}
    absent = [name for name in spelt if name not in recorded and spelt[name] != at_zero]
    marked = [channel for channel in recording.channels if channel.bad]
    bad_ends = {end for channel in marked for end in _ends(channel.name)}
    causes = []
    for name in absent:
        is_marked = name in bad_ends or (name not in _ends(name) and index.terms(name))
        causes.append((spelt[name], MARKED if is_marked else ABSENT))
    for name in (name for name in spelt if spelt[name] == at_zero):
        equations.append((np.eye(len(electrodes))[electrodes.index(name)], 0 * every_channel[0]))
    interpolated = (_interpolation(name, electrodes, equations, set(spelt)) for name in absent)
    equations += [equation for equation in list(interpolated) if equation]

    left = np.reshape([row for row, _ in equations], (-1, len(electrodes)))
    right = np.reshape([row for _, row in equations], (-1, len(recording.channels)))
    solution = wanted @ np.linalg.pinv(left, rtol=1e-8)
    matrix, unknown = (solution @ right).round(12), (solution @ left - wanted).round(12)
    matrix[np.abs(matrix) < _ROUNDING] = 0
    for_absent = unknown[:, np.isin(electrodes, absent)]
    if _rank(pipeline, unknown) > _rank(pipeline, for_absent):
        read = [_ends(recording.channels[pick].name) for pick in np.flatnonzero(matrix.any(axis=0))]
        against = {ends[1] for ends in read if len(ends) == 2}
        if len(against) == 1 or against <= set(EARS):
            name = display_name(against.pop()) if len(against) == 1 else "the ears"
            causes.append((name, OTHER_REFERENCE))
        else:
            causes.append(("", PAIRS))
    return Reconstruction(matrix, unknown, tuple(causes))


def common_offset(pipeline: Pipeline) -> Array:
    """Return (wanted, 1): what a change of the recording's reference adds to each channel."""
    names = [*pipeline.channels, *pipeline.reference]
    return np.array([[len(_ends(name)) == 1] for name in names], dtype=float)


def reference_among(
    candidates: Sequence[str], names: Sequence[str], samples: Array, sfreq: float
) -> str | None:
    """Return the flat or absent electrode against which the others were recorded, if any was.

    `samples` are (names, samples) of the others. The potential that splines give at the reference
    is small beside the electrodes' mean. At a dead electrode it is as large, or larger.
    """
    rows = [row for row, name in enumerate(names) if len(_ends(name)) == 1]
    lag = max(round(_LAG_SECONDS * sfreq), 1)
    if len(rows) < _FEWEST_TO_TELL_REFERENCE or samples.shape[1] < 8 * lag:
        return None
    changes = samples[rows, lag:] - samples[rows, :-lag]
    common = np.median(np.abs(changes.mean(axis=0)))
    shares = {}
    for name in (name for name in candidates if len(_ends(name)) == 1):
        (site,) = _ends(name)
        kernel = _covariance([site, *(_ends(names[row])[0] for row in rows)], reference=10.0)
        estimate = np.linalg.lstsq(kernel[1:, 1:], kernel[1:, 0])[0] @ changes
        limit = _RATIO_ON_MIDLINE if site.endswith("Z") else _RATIO_ELSEWHERE
        limit = _RATIO_AT_CZ if site == "CZ" else limit
        shares[name] = np.median(np.abs(estimate)) / max(limit * common, 1e-30)
    return min((name for name in shares if shares[name] < 1), key=shares.__getitem__, default=None)


@lru_cache(4096)
def _ends(name: str) -> tuple[str, ...]:
    """Return the one or two scalp electrodes of a channel, or none if it has another name."""
    ends = [MASTOID_BY_EAR.get(end, end) for end in modern_name(spelt_as_pair(name)).split("-")]
    return tuple(ends) if len(ends) <= 2 and splines.positions(ends) is not None else ()


def _spellings(names: Sequence[str], on_scalp: bool) -> dict[str, str]:
    """Return the electrodes of these channels, each with the name that the user knows it by."""
    spelt: dict[str, str] = {}
    for name in names:
        if on_scalp and (ends := _ends(name)):
            spelt |= zip(ends, map(display_name, spelt_as_pair(name).split("-")), strict=True)
        else:
            spelt[name] = name
    return spelt


def _incidence(names: Sequence[str], on_scalp: bool) -> tuple[list[str], Array]:
    """Return the electrodes, and (names, electrodes): the sign that each has in each channel."""
    ends = [(_ends(name) if on_scalp else ()) or (name,) for name in names]
    columns = {end: 0 for pair in ends for end in pair}
    columns = {end: column for column, end in enumerate(columns)}
    signs = np.zeros((len(names), len(columns)))
    for row, pair in zip(signs, ends, strict=True):
        for sign, end in zip((1, -1), pair, strict=False):
            row[columns[end]] += sign
    return list(columns), signs


def _covariance(electrodes: Sequence[str], reference: float = 1.0) -> Array:
    """Return the splines' covariance, against a reference with this variance of its own.

    An electrode with no position is unrelated to the others.
    """
    placed = [row for row, name in enumerate(electrodes) if splines.position(name) is not None]
    places = splines.positions([electrodes[row] for row in placed])
    assert places is not None
    covariance = np.eye(len(electrodes))
    covariance[np.ix_(placed, placed)] = splines.covariance(places)
    return covariance + reference


def _interpolation(
    name: str, electrodes: list[str], equations: Sequence[tuple[Array, Array]], trained: set[str]
) -> tuple[Array, Array] | None:
    """Return an equation for an absent electrode, if those that training never had tell it."""
    if (site := splines.position(name)) is None or not equations:
        return None
    left, right = map(np.array, zip(*equations, strict=True))
    places = (splines.position(other) for other in electrodes)
    cosines = np.array([-1.0 if place is None else place @ site for place in places])
    degrees = np.where(left.any(axis=0), np.degrees(np.arccos(cosines.clip(-1, 1))), 180)
    new = ~np.isin(electrodes, list(trained))
    if not (degrees[new] <= _NEAR_DEGREES).any():
        return None
    # As a difference from a recorded electrode, it does not depend on the reference.
    anchor = int(np.where(new, degrees + 90, degrees).argmin())
    difference = np.zeros(len(electrodes))
    difference[[electrodes.index(name), anchor]] = 1, -1
    covariance = _covariance(electrodes, reference=10.0)

    def estimate(allowed: Array) -> tuple[Array, float]:
        rows = ~left[:, ~allowed].any(axis=1)
        known = left[rows] @ covariance
        weights = np.linalg.lstsq(known @ left[rows].T, known @ difference, rcond=1e-10)[0]
        return weights @ right[rows], difference @ (covariance @ difference - known.T @ weights)

    mixture, error = estimate(degrees <= max(_NEIGHBOURHOOD_DEGREES, degrees[anchor]))
    return (difference, mixture) if error < _ERROR_SHARE * estimate(~new)[1] else None


def _rank(pipeline: Pipeline, directions: Array) -> int:
    return basis_of(as_inputs(pipeline, directions)).shape[1]
