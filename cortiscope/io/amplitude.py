"""A recording's amplitudes, and whether they make sense in its unit.

Format: Units
-------------
Times are read in seconds, voltages in µV, and MEG in fT or fT/cm. A unit that you give is `V`,
`mV`, `uV`, `µV` or `nV`.

A file with no unit is read as µV, with a warning. A typical SD outside 1 to 3000 µV also gets one.
If it lies ten times beyond that range, the warning names the unit that would fit.

A unit that you give replaces a file's own only if the amplitudes are implausible in the file's and
plausible in yours. That also mends a file whose converter took µV for volts. Where no unit mends a
file, as for MEG, give a factor in its place: `--unit x0.001` multiplies the MEG channels, or if
there are none, all voltages. A study's target that states no unit keeps its numbers, whatever unit
or factor its row gives.

A recording, stream or calibration that a predictor reads is compared with each channel's median SD
in training. In `train`, `evaluate`, `cohort` and `library adapt`, a file is compared with the
study's other files. Either is refused if its channels are over 100 times larger or smaller, or if
one channel is over 200 times so throughout.

The refusal names the files, and the unit or factor that would fit, for `--unit` or the manifest's
`unit` column. A study whose files are all scaled oddly alike is trained as it is, and its predictor
expects that scale. The SDs come from seven stretches of 2 s, or from the first 2 s of an LSL
stream.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from cortiscope.io.channels import MICROVOLT, is_factor, microvolts_in, parse_unit
from cortiscope.io.progress import track
from cortiscope.io.recording import Channel, Recording
from cortiscope.io.wording import listed
from features.arrays import Array
from features.errors import advise, warn

# The range of a brain signal's SD, by unit. That in µV runs from
# a suppressed scalp EEG to an intracranial seizure.
PLAUSIBLE_SD = {MICROVOLT: (1.0, 3000.0), "fT": (5.0, 1e5), "fT/cm": (1.0, 5e4)}
_PROBE_COUNT = 7
_PROBE_SECONDS = 2.0
_PROBE_VALUES = 2**20
_GIVE_UNIT = "Give the true unit with --unit, or in the manifest's unit column."
_CHECK_EXPORT = "Check how it was exported."


def standard_deviations(recording: Recording) -> Array:
    """Return the SD of each channel over all the samples that it has, at its own rate."""
    rates = np.array(recording.rates())
    deviations = np.empty(len(rates))
    for rate in np.unique(rates):
        deviations[rates == rate] = _running_deviations(
            recording.pick(np.flatnonzero(rates == rate).tolist())
        )
    return deviations


def _running_deviations(recording: Recording) -> Array:
    """Pool the mean and the sum of squares chunk by chunk (Chan's parallel algorithm)."""
    segments = recording.source.segments
    chunks = (chunk for segment in segments for chunk in recording.chunks(segment))
    count, mean, squares = np.zeros((3, len(recording.channels)))
    for chunk in track(chunks, "Reading", sum(map(recording.count_chunks, segments))):
        present = np.isfinite(chunk)
        added = present.sum(axis=1)
        centre = chunk.sum(axis=1, where=present) / np.maximum(added, 1)
        share = added / np.maximum(count + added, 1)
        squares += np.square(chunk - centre[:, np.newaxis]).sum(axis=1, where=present)
        squares += np.square(centre - mean) * count * share
        mean += (centre - mean) * share
        count += added
    deviations = np.sqrt(squares / np.where(count > 0, count, np.nan))
    # A saturated channel is constant, but for rounding errors.
    return np.where(deviations < 1e-13 * np.abs(mean), 0.0, deviations)


def typical_amplitude(recording: Recording, unit: str = MICROVOLT) -> float | None:
    """Return the median SD of the live brain channels in a few short probes, if there are any."""
    rows = [i for i in recording.brain_channels() if recording.channels[i].unit == unit]
    if not rows:
        return None
    live = probe_signals(recording.pick(rows))
    return float(np.median(live.std(axis=1))) if len(live) else None


def probe_signals(recording: Recording) -> Array:
    """Return a few short stretches of every channel, as rows, less the flat and the broken ones."""
    rows = np.concatenate(_stretches(recording))
    rows = rows[np.isfinite(rows).all(axis=1)]
    return rows[np.ptp(rows, axis=1) > 0]


def probe_deviations(recording: Recording) -> Array:
    """Return (probes, channels): the SD in each short stretch, or NaN if it is flat or missing."""
    stretches = np.ma.masked_invalid(_stretches(recording))
    live = np.ma.filled(stretches.ptp(axis=2), 0) > 0
    return np.where(live, np.ma.filled(stretches.std(axis=2), np.nan), np.nan)


def _stretches(recording: Recording) -> list[Array]:
    length = recording.source.segments[-1].stop
    size = min(max(round(_PROBE_SECONDS * recording.sfreq), 2), length)
    size = min(size, max(_PROBE_VALUES // len(recording.channels), 1024))
    firsts = np.linspace(0, length - size, _PROBE_COUNT).astype(int)
    if length <= min(2 * _PROBE_COUNT * size, _PROBE_VALUES // len(recording.channels)):
        whole = recording.samples(0, length)  # Of a short file, one read is quicker than several.
        return [whole[:, first : first + size] for first in firsts.tolist()]
    return [recording.samples(first, first + size) for first in firsts.tolist()]


def with_unit(recording: Recording, unit: str | None, targets: Collection[int] = ()) -> Recording:
    """Apply the user's unit to the voltages that state none, and warn of what looks wrong.

    The channels at `targets` are voltages only if the file says so.
    """
    scales = unit is not None and parse_unit(unit) != 1
    if unitless := {index for index in targets if _lacks_unit(recording.channels[index])}:
        # Older predictors call such a target µV. Beside a unit that scales, they learnt it scaled
        # too, so it must not pass for theirs.
        channels = (
            replace(channel, type="misc", unit="" if scales else MICROVOLT)
            if index in unitless
            else channel
            for index, channel in enumerate(recording.channels)
        )
        recording = replace(recording, channels=tuple(channels))
    # An index such as BIS has no unit, and is no sign that the voltages beside it lack theirs.
    voltages = [channel for channel in recording.channels if _is_voltage(channel)]
    unstated = [channel.name for channel in voltages if _lacks_unit(channel)]
    if unit is not None and is_factor(unit):
        # A factor is for the MEG channels, or if there are none, for the voltages.
        meg = {channel.unit for channel in recording.channels if channel.type in ("mag", "grad")}
        recording = _rescale(recording, lambda channel: channel.unit in (meg or {MICROVOLT}), unit)
    elif unit is not None and unstated:
        # In µV no number changes, so an index is left with no unit.
        recording = _rescale(
            recording,
            lambda channel: _lacks_unit(channel) and (scales or _is_voltage(channel)),
            unit,
        )
    elif unit is not None:
        recording = _override_unit(recording, unit)
    problems = {
        channel_unit: _amplitude_warning(recording, channel_unit) for channel_unit in PLAUSIBLE_SD
    }
    for channel_unit, problem in problems.items():
        if problem:
            warn(
                _with_remedy(problem, recording)
                if channel_unit == MICROVOLT
                else f"{problem} {_CHECK_EXPORT}",
                gravity="grave",
                heading="Some amplitudes are implausible, so their unit may be wrong.",
            )
    if unstated and unit is None and not problems[MICROVOLT]:
        cause = f"{recording.name} states no unit, so it is read as µV."
        if len(unstated) < len(voltages):
            cause = f"{recording.name} states no unit for {listed(unstated, 4)}, so µV is assumed."
        warn(advise(cause, _GIVE_UNIT, "unit", ["uV"]))
    return recording


def _is_voltage(channel: Channel) -> bool:
    return channel.unit == MICROVOLT and (channel.type != "misc" or not _lacks_unit(channel))


def _lacks_unit(channel: Channel) -> bool:
    return channel.unit == MICROVOLT and not channel.stated_unit


def _rescale(recording: Recording, applies: Callable[[Channel], bool], unit: str) -> Recording:
    stated: dict[str, Any] = {} if is_factor(unit) else {"stated_unit": unit}
    channels = (
        replace(channel, gain=channel.gain * parse_unit(unit), **stated)
        if applies(channel)
        else channel
        for channel in recording.channels
    )
    return replace(recording, channels=tuple(channels))


def _override_unit(recording: Recording, unit: str) -> Recording:
    """Let the user's unit replace the file's own only where the amplitudes bear it out."""
    if _amplitude_warning(recording) and (rescaled := _plausible_in(recording, unit)):
        warn(
            f"{recording.name} is read in {unit}, as asked, and not in the unit that it states.",
            gravity="minor",
        )
        return rescaled
    stated = {recording.channels[i].stated_unit for i in recording.brain_channels()}
    if not {microvolts_in(spelling) for spelling in stated} <= {parse_unit(unit), None}:
        warn(f"{recording.name} states its own unit, which is used instead of {unit}.")
    return recording


def _plausible_in(recording: Recording, unit: str) -> Recording | None:
    """Return the recording in `unit`, if that makes it plausible.

    Either the file's numbers are in that unit, or a converter took such numbers for volts or for
    µV, and scaled them to the unit that it states.
    """
    for taken_for in (None, "V", "uV"):
        channels = tuple(
            replace(
                channel,
                gain=channel.gain
                * parse_unit(unit)
                / (microvolts_in(taken_for or channel.stated_unit) or 1),
                stated_unit=unit,
            )
            if _is_voltage(channel)
            else channel
            for channel in recording.channels
        )
        if not _amplitude_warning(rescaled := replace(recording, channels=channels)):
            return rescaled
    return None


def _with_remedy(problem: str, recording: Recording) -> str:
    """Suggest a unit only where no drift or poor contact would explain the amplitudes."""
    amplitude, (low, high) = typical_amplitude(recording) or 0.0, PLAUSIBLE_SD[MICROVOLT]
    if low / 10 < amplitude < high * 10:
        return advise(f"{problem} Check the electrodes and the unit.", _GIVE_UNIT, "unit")
    fitting = next(
        (unit for unit in ("V", "mV", "uV", "nV") if _plausible_in(recording, unit)), None
    )
    if not fitting:
        return f"{problem} {_CHECK_EXPORT}"
    cause = f"{problem} They would be plausible in {fitting}."
    return advise(cause, _GIVE_UNIT, "unit", [fitting])


def _amplitude_warning(recording: Recording, unit: str = MICROVOLT) -> str | None:
    amplitude, (low, high) = typical_amplitude(recording, unit), PLAUSIBLE_SD[unit]
    if amplitude is None or low <= amplitude <= high:
        return None
    return (
        f"{recording.name} has amplitudes of about {amplitude:.2g} {unit}, which is implausible "
        f"for a brain signal ({low:g} to {high:g} {unit})."
    )
