"""Choosing a study's channels, reference and rates: the pipeline that its predictor carries."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np
from scipy import ndimage, signal

from cortiscope.io.amplitude import probe_signals
from cortiscope.io.channel_types import chin_among
from cortiscope.io.channels import (
    MICROVOLT,
    ChannelIndex,
    is_scalp_montage,
    is_scalp_pair,
    modern_name,
)
from cortiscope.io.recording import Channel, Recording
from cortiscope.io.wording import joined, listed
from cortiscope.studies import checks
from cortiscope.studies.amplitude_checks import files_in_other_units
from cortiscope.studies.channel_choice import (
    absent_channels,
    brain_channels,
    kept_channels,
    too_often_lacking,
)
from cortiscope.studies.data import Data
from cortiscope.studies.montage import Montage
from cortiscope.studies.reconstruction import assumed_repair
from cortiscope.studies.study import Row, Study
from decoders.chain import Model
from decoders.preprocessing import AUXILIARY_TYPES, Pipeline, Sampling
from decoders.steps import SignalStep
from features.errors import InputError, warn
from features.mains import MAINS_HZ
from features.sleep.epochs import MIN_SECONDS, suits_epochs

# With fewer, the average is no neutral reference: it takes away much of the signal.
_MIN_FOR_AVERAGE = 16
_MIN_SAMPLES = 8
# No brain signal falls by 30 dB within an octave. The band ends 12 dB down such a cliff.
_CLIFF_POWER_RATIO = 10**-3.0
_EDGE_POWER_RATIO = 10**-1.2
_LOWEST_EDGE_HZ = 20.0
_ANY_SAMPLING = Sampling(1.0, 0.0)


def channel_faults(study: Study, data: Data) -> Iterator[str]:
    if data.channels:
        common = too_often_lacking(study, absent_channels(study, data.channels))
        yield from checks.unusable_channels(
            study, [name for name in data.channels if name in common]
        )
    if fault := next(checks.unusable_channels(study, _named_reference(data)), None):
        yield f"{fault} Or correct data.reference: auto, none, average, or channels."
    for row in study.rows if data.channels is None else []:
        if not set(row.recording.brain_channels()) - set(row.targets):
            yield (
                f"{row.place}: {row.path} has no brain channel among "
                f"{listed(row.recording.channel_names)}. Name the inputs in data.channels."
            )


def input_channels(study: Study, data: Data) -> list[str]:
    """Choose the inputs. A recording may lack those that can be repaired there."""

    def can_repair(channels: Sequence[str], recording: Recording) -> bool:
        try:
            pipeline = _with_inputs(study, data, channels, _ANY_SAMPLING)
            Montage(pipeline, recording, repair=assumed_repair(pipeline))
        except InputError:
            return False
        return data.sources is None  # Their filters are made for sensors that were recorded.

    if data.channels:
        absent = absent_channels(study, channels := _without_excluded(data.channels, data, study))
    else:
        channels, absent = brain_channels(study)
        channels = _without_excluded(channels, data, study)
    if data.subset != Data().subset:
        often_absent = set() if data.channels else too_often_lacking(study, absent)
        channels = _subset([name for name in channels if name not in often_absent], data.subset)
    if data.channels:
        _check_distinct(channels, study.recordings[0])
    kept = kept_channels(study, channels, absent, data.window, can_repair, bool(data.channels))
    if len(named := _named_reference(data)) == 1:  # An electrode against itself is no signal.
        kept = [name for name in kept if modern_name(name) != modern_name(named[0])]
    if not kept:
        raise InputError(f"{study.name}: no live channel is left to decode. Check data.channels.")
    return kept


def _with_inputs(study: Study, data: Data, channels: Sequence[str], sampling: Sampling) -> Pipeline:
    """Return the pipeline of these inputs, with their reference and the study's filters."""
    inputs = study.inputs(channels)
    scalp = _on_scalp(inputs)
    single = set[str]()
    for recording in study.recordings:
        present = recording.derivable(channels)
        signs = recording.derivation(present).matrix.sum(axis=-1) if present else []
        single.update(name for name, sign in zip(present, signs, strict=True) if sign == 1)
        if len(present) == len(channels):
            break
    electrodes = [
        name
        for name, channel in zip(channels, inputs, strict=True)
        if channel.unit == MICROVOLT and name in single and not (scalp and is_scalp_pair(name))
    ]
    # The eyes or a muscle would spread to every electrode through an average.
    of_body = {
        name
        for name, channel in zip(channels, inputs, strict=True)
        if channel.type in AUXILIARY_TYPES
    }
    electrodes = [name for name in electrodes if name not in of_body] or electrodes
    reference = _reference(data, electrodes, scalp)
    return Pipeline(
        channels=list(channels),
        units=[channel.unit for channel in inputs],
        reference=reference,
        referenced=electrodes if reference else [],
        sfreq=sampling.sfreq,
        max_frequency=sampling.max_frequency,
        highpass=data.highpass,
        notch=[float(hz) for hz in data.mains],
        window=data.window,
        hop=data.hop or data.window / 4,
    ).with_sampling(sampling)


def plan_pipeline(
    study: Study, data: Data, model: Model, cleaning: Sequence[SignalStep] = ()
) -> Pipeline:
    """Plan for the sensors. `data.sources` is left to `sources.decoding.with_source_inputs`."""
    channels = input_channels(study, data)
    sampling, *others = _fit_samplings(model, data, study, channels)
    pipeline = replace(_with_inputs(study, data, channels, sampling), other_samplings=others)
    _check_times(pipeline)
    study.refuse(checks.unusable_channels(study, pipeline))
    study.refuse(checks.targets_as_inputs(study, pipeline))
    auxiliary: dict[str, str] = {}
    steps = [*cleaning, *model.signal_steps]
    needed = {kind for step in steps for kind in step.auxiliary_types}
    staging = {"eog", "emg"} if reads_eyes_and_chin(study, data, model, pipeline) else set()
    for kind in sorted(needed.union(staging, *(step.optional_types for step in steps))):
        with nullcontext() if kind in needed else suppress(InputError):
            auxiliary |= dict.fromkeys(_auxiliary_channels(study, data, pipeline, kind), kind)
    study.refuse(files_in_other_units(study, [*pipeline.recorded, *auxiliary]))
    _warn_of_unshared(study, data, pipeline, staging - {*auxiliary.values()})
    return replace(
        pipeline,
        auxiliary=list(auxiliary),
        auxiliary_types=[*auxiliary.values()],
        reads_auxiliary=not staging.isdisjoint(auxiliary.values()),
    )


def reads_eyes_and_chin(study: Study, data: Data, model: Model, pipeline: Pipeline) -> bool:
    """Whether the model will stage sleep with those channels too, if the recordings have any."""
    long_enough = suits_epochs(pipeline.window, pipeline.max_frequency)
    return data.eyes_and_chin and model.reads_eyes_and_chin and long_enough and study.is_staged


def plan_baseline(study: Study, data: Data, pipeline: Pipeline, baseline: Model) -> Sampling | None:
    """Return the sampling that the baseline would have as the study's model.

    There is none if the study's filters or window leave nothing of its band. The baseline then
    reads the signal as the model does.
    """
    try:
        (sampling,) = _fit_samplings(baseline, data, study, pipeline.channels)
        _check_times(pipeline.with_sampling(sampling))
    except InputError:
        return None
    return sampling


def bandwidth(recording: Recording) -> float:
    """Return where the PSD of nine in ten channels is low-passed, or else half the rate."""
    sfreq, signals = recording.sfreq, probe_signals(recording)
    if not len(signals) or signals.shape[1] < sfreq:
        return sfreq / 2
    freqs, power = signal.periodogram(signals, sfreq, "blackmanharris")
    # Mains hum is picked up after the amplifier's filter too.
    from_mains = np.min([np.abs((freqs + hz / 2) % hz - hz / 2) for hz in MAINS_HZ], axis=0)
    clear = from_mains > 4 * freqs[1]
    freqs = freqs[clear]
    level = ndimage.convolve1d(np.quantile(power[:, clear], 0.9, axis=0), np.ones(5))
    beyond = np.maximum.accumulate(level[::-1])[::-1]
    for hz, rest in zip(freqs, beyond, strict=True):
        if hz < 2 * _LOWEST_EDGE_HZ:
            continue
        plateau = level[(freqs >= hz / 4) & (freqs <= hz / 2)].min()
        if rest < _CLIFF_POWER_RATIO * plateau:
            edge = freqs[np.argmax(beyond < _EDGE_POWER_RATIO * plateau)]
            return max(float(np.ceil(edge)), _LOWEST_EDGE_HZ)
    return sfreq / 2


def _on_scalp(inputs: Sequence[Channel]) -> bool:
    all_eeg = all(channel.type == "eeg" for channel in inputs)
    return all_eeg and is_scalp_montage([channel.name for channel in inputs])


def _fit_samplings(
    model: Model, data: Data, study: Study, channels: Sequence[str]
) -> list[Sampling]:
    """Fit each member's sampling to the recordings' band, and add the study's stop bands."""
    recordings = [file.derived(channels, missing_ok=True) for file in study.recordings]
    native = min(recording.sfreq for recording in recordings)
    of_epochs = data.window >= MIN_SECONDS and study.is_staged
    samplings = model.staging_samplings if of_epochs else model.samplings
    wanted = samplings(native, _on_scalp(study.inputs(channels)))
    highest = np.inf
    if any(sampling.may_narrow for sampling in wanted):
        highest = float(np.quantile(list(map(bandwidth, recordings)), 0.75, method="higher"))
    narrowed = (_narrow_band(sampling, highest) for sampling in wanted)
    return [
        replace(sampling, stop_bands=_stop_bands(data, sampling), may_narrow=False)
        for sampling in narrowed
    ]


def _narrow_band(wanted: Sampling, highest: float) -> Sampling:
    """Leave out the band above most recordings' low-pass, which holds only noise to fit."""
    if not wanted.may_narrow or highest > 0.8 * wanted.max_frequency:
        return wanted
    sfreq = min(wanted.sfreq, 32.0 * np.ceil(2.5 * highest / 32))
    return replace(wanted, sfreq=float(sfreq), max_frequency=highest)


def _stop_bands(data: Data, sampling: Sampling) -> tuple[tuple[float, float], ...]:
    nyquist = sampling.sfreq / 2
    bands = []
    for low, high in [*(data.bandstop or []), *sampling.stop_bands]:
        if low == 0 and high >= sampling.max_frequency:
            raise InputError(
                f"data.bandstop leaves nothing below {sampling.max_frequency:g} Hz, where the "
                "model's band ends. Narrow it."
            )
        if low < nyquist:
            bands.append((low, min(high, nyquist)))
    return tuple(bands)


def _auxiliary_channels(study: Study, data: Data, pipeline: Pipeline, kind: str) -> list[str]:
    """Return the channels of this kind, `eog`, `ecg` or `emg`, that all the recordings have."""
    common: dict[str, str] | None = None
    for row in study.rows:
        usable = {modern_name(name): name for name in _of_kind(row, data, pipeline, kind)}
        common = {key: name for key, name in (common or usable).items() if key in usable}
        if not common:
            raise InputError(
                f"A step of the model reads the {kind.upper()}, but {row.path} has no usable "
                f"{kind.upper()} channel that all the other recordings have too. Match the names "
                f"with data.rename={{OLD:NEW}}, or leave out the file or the step."
            )
    return list((common or {}).values())


def _of_kind(row: Row, data: Data, pipeline: Pipeline, kind: str) -> list[str]:
    """Leave out the inputs, targets, excluded channels, those marked bad, and the limbs' EMG."""
    excluded = {modern_name(name) for name in data.exclude or []}
    inputs = row.recording.derivation(row.recording.derivable(pipeline.recorded))
    taken = {*inputs.picks, *row.targets}
    names = [
        channel.name
        for place, channel in enumerate(row.recording.channels)
        if (channel.type, channel.unit) == (kind, MICROVOLT)
        and not (channel.bad or place in taken or modern_name(channel.name) in excluded)
    ]
    return chin_among(names) if kind == "emg" else names


def _warn_of_unshared(study: Study, data: Data, pipeline: Pipeline, kinds: set[str]) -> None:
    """Say which eye or chin channels are left out, since not every recording has them."""
    for kind in sorted(kinds):
        found = {row.path: _of_kind(row, data, pipeline, kind) for row in study.rows}
        if names := list(dict.fromkeys(name for names in found.values() for name in names)):
            lacking = [path for path, present in found.items() if names[0] not in present]
            warn(
                f"Sleep is staged without the {kind.upper()} ({listed(names, 6)}), since "
                f"{names[0]} is not in {joined(lacking, 'or', 3)}. If it has another name there, "
                "use data.rename={OLD:NEW}."
            )


def _without_excluded(channels: Sequence[str], data: Data, study: Study) -> list[str]:
    """Take out the channels of `data.exclude`, and the pairs that they are part of."""
    kept = list(channels)
    for name in data.exclude or []:
        first = next(
            (file for file in study.recordings if file.derivable([name])), study.recordings[0]
        )
        index = ChannelIndex(first.channel_names, first.name)
        # A file may hold only the pairs, and not the electrode itself.
        electrode, terms = modern_name(name), index.terms(name)
        removed = [channel for channel in channels if electrode in modern_name(channel).split("-")]
        if terms is not None:
            sources = {channel: (index.terms(channel) or {}).keys() for channel in channels}
            removed += [channel for channel in channels if terms.keys() <= sources[channel]]
        elif not removed:
            raise InputError(
                f"data.exclude names {name}, but {first.name} has no such channel. "
                f"The inputs are: {listed(channels, 64)}."
            )
        kept = [channel for channel in kept if channel not in removed]
    return kept


def _subset(channels: list[str], name: str) -> list[str]:
    half = -(-len(channels) // 2)
    parts = {"first": channels[:half], "second": channels[half:]}
    return (parts | {"odd": channels[::2], "even": channels[1::2]}).get(name, channels)


def _named_reference(data: Data) -> list[str]:
    return data.reference if isinstance(data.reference, list) else []


def _reference(data: Data, electrodes: list[str], scalp: bool) -> list[str]:
    """Return the reference for the inputs that are single electrodes. In a pair it cancels."""
    dense = scalp and len(electrodes) >= _MIN_FOR_AVERAGE
    if data.reference == "average" or (data.reference == "auto" and dense):
        if len(electrodes) < 2:
            raise InputError(
                "data.reference=average needs two electrodes that are not bipolar pairs. Use none."
            )
        return electrodes
    return _named_reference(data) if electrodes else []


def _check_distinct(channels: Sequence[str], recording: Recording) -> None:
    channels = recording.derivable(channels)
    rows = recording.derivation(channels).matrix.tolist()
    if twice := [name for row, name in enumerate(channels) if rows[row] in rows[:row]]:
        raise InputError(f"data.channels names the channel {twice[0]} twice. Remove one.")


def _check_times(pipeline: Pipeline) -> None:
    slowest = min(sampling.sfreq for sampling in pipeline.samplings)
    if (samples := pipeline.samples_at(slowest)) < _MIN_SAMPLES:
        raise InputError(
            f"data.window={pipeline.window:g} s holds only {samples} samples. Lengthen it."
        )
    if pipeline.hop * slowest < 1:
        raise InputError(f"data.hop={pipeline.hop:g} s is less than one sample. Lengthen it.")
    band_end = min(sampling.max_frequency for sampling in pipeline.samplings)
    if (pipeline.highpass or 0) >= band_end:
        raise InputError(
            f"data.highpass={pipeline.highpass:g} leaves nothing below {band_end:g} Hz, where the "
            "model's band ends. Lower it."
        )
