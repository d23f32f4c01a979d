"""Finding the recordings and channels whose amplitudes are a unit away from those expected."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from cortiscope.io.amplitude import PLAUSIBLE_SD, probe_deviations, with_unit
from cortiscope.io.channels import (
    UNIT_RATIO,
    is_factor,
    microvolts_in,
)
from cortiscope.io.recording import Recording
from cortiscope.io.wording import joined, listed
from cortiscope.studies.study import Study
from decoders.preprocessing import AUXILIARY_TYPES
from features.arrays import Array
from features.errors import Advice, advise, silenced_warnings

# Units differ by a thousand, and the recordings of one study by up to about twenty.
_RECORDING_RATIO = 100.0
_MAX_FILES_NAMED = 200
_UNITS_BY_POWER = {2: "V", 1: "mV", 0: "uV", -1: "nV"}


def usual_amplitudes(recordings: Sequence[Recording], channels: Sequence[str]) -> dict[str, float]:
    """Return the median SD of each channel or pair over the recordings in which it is live."""
    amplitudes = np.array([_amplitudes(recording, channels) for recording in recordings])
    return _by_name(channels, _nanmedian(amplitudes, axis=0))


def unit_fault(recording: Recording, expected: Mapping[str, float], source: str) -> Advice | None:
    """Say what is wrong, if the channels' SDs are a unit away from those `expected`.

    `source` names the signal that had those, such as "the training data". The advice's one choice
    is the unit or factor with which the recording would fit, if there is one.
    """
    ratios = _ratios(recording, expected)
    if (factor := _common_factor(ratios)) is not None:
        unit = _fitting_unit(recording, expected, _likely_units(recording, expected, factor))
        cause = f"The amplitudes are {_describe_factor(factor)} than in {source}."
        remedy = "Check the unit and the gain, and export the signal again."
    elif outlying := _outlying_channels(ratios, recording, list(expected)):
        unit = _fitting_unit(recording, expected, _UNITS_BY_POWER.values())
        size = _describe_factor(next(iter(outlying.values())))
        cause = f"On {joined(outlying, most=6)}, the amplitudes are {size} than in {source}."
        remedy = (
            "Check whether those channels are faulty or in another unit. Export them like the "
            "others, or train without them (data.exclude)."
        )
    else:
        return None
    return advise(cause, _advise_unit(unit) if unit else remedy, "unit", filter(None, [unit]))


def faults_by_file(study: Study, find_fault: Callable[[Recording], str | None]) -> Iterator[str]:
    """Yield each distinct fault once, after the names of all the files that have it."""
    paths = defaultdict(list)
    for recording, path in {row.recording: row.path for row in study.rows}.items():
        if fault := find_fault(recording):
            paths[fault].append(path)
    for fault, names in paths.items():
        yield f"{listed(names, _MAX_FILES_NAMED)}: {fault}"


def files_in_other_units(study: Study, channels: Sequence[str]) -> Iterator[str]:
    """Yield a fault for each recording that is a unit away from the others, on these channels."""
    recordings = study.recordings
    if len(recordings) < 2:
        return
    amplitudes = np.array([_amplitudes(recording, channels) for recording in recordings])
    inputs = study.inputs(channels)
    units = [channel.unit for channel in inputs]
    expected = _by_name(channels, _amplitudes_of_trusted_files(amplitudes, units))
    is_input = np.array([channel.type not in AUXILIARY_TYPES for channel in inputs])
    sds_by_recording = dict(zip(recordings, amplitudes, strict=True))

    def fault_of(recording: Recording) -> str | None:
        """An input that is all but silent beside the others is dead, and not in another unit."""
        sds = sds_by_recording[recording]
        usual = {unit: _nanmedian(sds[np.array(units) == unit], axis=None) for unit in set(units)}
        dead = is_input & (sds * UNIT_RATIO < np.array([usual[unit] for unit in units]))
        live = {name: sd for name, sd in expected.items() if not dead[channels.index(name)]}
        return unit_fault(recording, live, "the study's other files")

    yield from faults_by_file(study, fault_of)


def _amplitudes_of_trusted_files(amplitudes: Array, units: Sequence[str]) -> Array:
    """Return each channel's usual SD, from (recordings, channels) that may be in several units.

    The trusted files are the plausible ones, or if none is, the largest group that is alike.
    """
    usual = np.full(len(units), np.nan)
    for unit in set(units):
        columns = np.array(units) == unit
        file_medians = _nanmedian(amplitudes[:, columns], axis=1)
        low, high = PLAUSIBLE_SD.get(unit, (0, np.inf))
        plausible = (low <= file_medians) & (file_medians <= high)
        distances = np.abs(np.log(file_medians[:, np.newaxis] / file_medians))
        alike = distances < np.log(_RECORDING_RATIO) / 2
        centre = np.argmax(alike.sum(axis=1) + len(file_medians) * plausible)
        trusted = amplitudes[alike[centre]][:, columns]
        # A channel may itself be in another unit in half of these files.
        typical = _nanmedian(trusted, axis=None)
        like_others = np.abs(np.log(trusted / typical)) < np.log(UNIT_RATIO)
        channel_medians = _nanmedian(np.where(like_others, trusted, np.nan), axis=0)
        mostly_unlike = 4 * like_others.sum(axis=0) < np.isfinite(trusted).sum(axis=0)
        usual[columns] = np.where(mostly_unlike, _nanmedian(trusted, axis=0), channel_medians)
    return usual


def _amplitudes(recording: Recording, channels: Sequence[str]) -> Array:
    return _nanmedian(_deviations(recording, channels), axis=0)


def _deviations(recording: Recording, channels: Sequence[str]) -> Array:
    """Return (probes, channels) SDs, with NaN for a channel that is absent or marked bad."""
    derived = recording.derived(channels, missing_ok=True)
    bad = [channel.bad for channel in derived.channels]
    return np.where(bad, np.nan, probe_deviations(derived))


def _ratios(recording: Recording, expected: Mapping[str, float]) -> Array:
    """Return (probes, channels): each SD over the expected one, or NaN where there is no signal."""
    if not expected:
        return np.empty((0, 0))
    return _deviations(recording, list(expected)) / np.array([*expected.values()])


def _common_factor(ratios: Array) -> float | None:
    """Return how many times too large the channels are, if nearly all are a unit away alike."""
    channel_medians = _nanmedian(ratios, axis=0)
    channel_medians = channel_medians[np.isfinite(channel_medians)]
    if not len(channel_medians):
        return None
    factor = float(np.exp(np.median(np.log(channel_medians))))
    nearer_to_factor = np.abs(np.log(channel_medians / factor)) < np.abs(np.log(channel_medians))
    far = not 1 / _RECORDING_RATIO < factor < _RECORDING_RATIO
    return factor if far and nearer_to_factor.mean() > 0.75 else None


def _outlying_channels(
    ratios: Array, recording: Recording, channels: Sequence[str]
) -> dict[str, float]:
    """Return the factor of each channel that is a unit away in every probe.

    For an eye or heart channel the median probe decides, since it is far quieter between blinks.
    """
    derived = recording.derived(channels, missing_ok=True).channels if channels else ()
    outlying = {}
    for name, channel, column in zip(channels, derived, ratios.T, strict=True):
        live = column[np.isfinite(column)]
        if len(live) and channel.type in AUXILIARY_TYPES:
            live = np.median(live, keepdims=True)
        if len(live) and (live.min() > UNIT_RATIO or live.max() < 1 / UNIT_RATIO):
            outlying[name] = float(np.median(live))
    return outlying


def _likely_units(recording: Recording, expected: Mapping[str, float], factor: float) -> list[str]:
    """Return the unit that the file's numbers would be in, then the others, and last a factor."""
    power = -round(np.log10(factor) / 3)
    first = recording.derived(recording.derivable(list(expected))).channels[0]
    stated = microvolts_in(first.stated_unit) or 1.0
    literal = power + round(np.log10(stated) / 3)
    by_likelihood = sorted(_UNITS_BY_POWER, key=lambda exponent: exponent != literal)
    return [*map(_UNITS_BY_POWER.__getitem__, by_likelihood), f"x{1000.0**power:g}"]


def _fitting_unit(
    recording: Recording, expected: Mapping[str, float], units: Iterable[str]
) -> str | None:
    """Return the first unit with which the recording, as `read` would then give it, fits."""
    for unit in units:
        with silenced_warnings():
            ratios = _ratios(with_unit(recording, unit), expected)
        if _common_factor(ratios) is None and not _outlying_channels(
            ratios, recording, list(expected)
        ):
            return unit
    return None


def _advise_unit(unit: str) -> str:
    remedy = f"--unit {unit}, or write {unit} in the manifest's unit column."
    if not is_factor(unit):
        return f"They would fit in {unit}. Pass {remedy}"
    return (
        f"They would fit if multiplied by {unit[1:]}. If you gave a unit, leave it out. "
        f"Otherwise pass {remedy}"
    )


def _describe_factor(factor: float) -> str:
    power_of_ten = round(abs(np.log10(factor)))
    return f"about {10**power_of_ten:,} times {'larger' if factor > 1 else 'smaller'}"


def _by_name(channels: Sequence[str], amplitudes: Array) -> dict[str, float]:
    pairs = zip(channels, amplitudes.tolist(), strict=True)
    return {name: amplitude for name, amplitude in pairs if amplitude > 0}


def _nanmedian(values: Array, axis: int | None) -> Array:
    """Return the median of the values that are not NaN, or NaN where there is none."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.asarray(np.nanmedian(values, axis=axis))
