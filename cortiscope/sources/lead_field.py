"""A forward model as the input channels of a training run see it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import mne
import numpy as np
from scipy.linalg import null_space

from cortiscope.io.channels import modern_name
from cortiscope.io.mne_objects import quiet
from cortiscope.io.recording import Recording
from cortiscope.io.wording import counted, joined
from cortiscope.sources.head import (
    MIN_CHANNELS,
    match_channels,
    oriented_gain,
    read_forward,
)
from cortiscope.sources.measured import (
    MAGNETIC,
    SENSOR_TYPES,
)
from cortiscope.sources.reading import SI_FACTORS, create_info, is_fif, rename_channels
from cortiscope.sources.space import SPHERE, SourceSpace, sphere_forward
from cortiscope.sources.whitening import removed_vectors, sd_by_type
from cortiscope.studies.study import Study
from decoders.preprocessing import Pipeline
from features.arrays import Array
from features.errors import InputError, warn

_NANOAMPERE_METRE = 1e-9

# A run needs its lead field when it plans, and again when it reports.
_lead_fields: "WeakKeyDictionary[Study, dict[tuple[Any, ...], LeadField]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class LeadField:
    """A forward model, as a decoder's input channels see it."""

    model: str
    space: SourceSpace
    gain: Array
    """(inputs, sources, orientations), in the inputs' units for 1 nAm, before any reference."""
    noise: Array
    """(inputs, sensors): how equal noise on each sensor reaches the inputs."""
    unknown: Array
    """(inputs, vectors): what a reference or a projector may have added, in any amount."""
    electrodes: dict[str, Array]
    """The positions of the model's electrodes."""

    @cached_property
    def whitener(self) -> Array:
        """(virtual channels, inputs): blind to `unknown`, and the same for any montage."""
        axes, sizes, _ = np.linalg.svd(self.noise, full_matrices=False)
        kept = sizes > 1e-5 * sizes[0]
        white = (axes[:, kept] / sizes[kept]).T
        unknown = white @ self.unknown
        lengths = np.linalg.norm(unknown, axis=0)
        if not (present := lengths > 1e-9).any():
            return white
        return null_space((unknown[:, present] / lengths[present]).T, rcond=1e-2).T @ white

    @cached_property
    def whitened(self) -> Array:
        return np.tensordot(self.whitener, self.gain, 1)

    def through(self, filters: Array) -> "LeadField":
        """Return the lead field of time courses whose filters are blind to `unknown`."""
        gain = np.tensordot(filters, self.gain, 1)
        unknown = np.empty((len(filters), 0))
        return replace(self, gain=gain, noise=filters @ self.noise, unknown=unknown)


def lead_of_study(study: Study, pipeline: Pipeline, forward: str | None) -> LeadField:
    """`forward` names the model's file, by default the sphere."""
    name = forward or SPHERE
    cache = _lead_fields.setdefault(study, {})
    key = (name, tuple(pipeline.channels), tuple(pipeline.referenced))
    if key not in cache:
        cache[key] = input_lead_field(study.recordings, pipeline, name)
    return cache[key]


def input_lead_field(recordings: Sequence[Recording], pipeline: Pipeline, name: str) -> LeadField:
    """Return the lead field of the pipeline's channels, with 0 for those of no brain signal.

    One model serves a whole study. It must fit one recording; of the others there is a warning.
    """
    model = None if name == SPHERE else read_forward(name)
    fitting = []
    misfits = {}
    channels = pipeline.channels
    recordings = [file for file in recordings if file.derivable(channels) == channels] or recordings
    for recording in recordings if model is not None else recordings[:1]:
        info, matrix = _sensors(recording, pipeline)
        if model is None:
            model = sphere_forward(info, recording.name)
        try:
            fitting.append((info, matrix, match_channels(info, model, recording.name, name)))
        except InputError as error:
            misfits[recording.name] = error
    if not fitting:
        raise next(iter(misfits.values()))
    if misfits:
        warn(
            f"Places are only rough for {joined(misfits, most=3)}, as one model serves the whole "
            f"study. {next(iter(misfits.values()))}"
        )
    info, matrix, rows = fitting[0]
    assert model is not None
    space = SourceSpace.of(model)
    gain = np.tensordot(rows, _NANOAMPERE_METRE * oriented_gain(model, space, None, name), 1)
    scale = sd_by_type(np.square(gain).mean(axis=(1, 2)), np.array(info.get_channel_types()))
    noise = matrix @ (scale[:, None] * rows)
    referenced = (
        np.isin(pipeline.channels, pipeline.referenced) * np.linalg.norm(noise, axis=1).max()
    )
    active = [projector for projector in info["projs"] if projector["active"]]
    vectors = removed_vectors(info, rows, active)
    removed = matrix @ (vectors * (scale @ np.square(vectors)))
    electrodes = {
        modern_name(channel["ch_name"]): channel["loc"][:3]
        for channel, kind in zip(
            model["info"]["chs"], model["info"].get_channel_types(), strict=True
        )
        if kind not in MAGNETIC
    }
    unknown = np.column_stack([removed, referenced])
    return LeadField(name, space, np.tensordot(matrix, gain, 1), noise, unknown, electrodes)


def _sensors(recording: Recording, pipeline: Pipeline) -> tuple[Any, Array]:
    """Return the info of the brain sensors in use, and the matrix from them (SI) to inputs."""
    picks, matrix = recording.derivation(pipeline.channels)
    stored = [recording.channels[index] for index in picks]
    brain = np.array(
        [channel.type in SENSOR_TYPES and channel.unit in SI_FACTORS for channel in stored]
    )
    # An ear is no brain channel, but a pair with one is.
    matrix = matrix * matrix[:, brain].any(axis=1, keepdims=True)
    used = np.flatnonzero(matrix.any(axis=0))
    if (count := int(matrix.any(axis=1).sum())) < MIN_CHANNELS:
        raise InputError(
            f"The model reads {counted(count, 'channel')} of EEG or MEG, and placing a source "
            f"takes at least {MIN_CHANNELS}. Leave data.forward and data.sources out."
        )
    channels = [stored[i] if brain[i] else replace(stored[i], type="eeg") for i in used]
    info = _stated_info(recording, [picks[i] for i in used]) or create_info(
        channels, recording.sfreq
    )
    return info, matrix[:, used] / [SI_FACTORS.get(channel.unit, 1.0) for channel in channels]


def _stated_info(recording: Recording, picks: list[int]) -> Any:
    """Return a FIF file's info, which has the head's position and shape, and the projectors."""
    if not recording.files or not is_fif(recording.files[0]):
        return None
    with quiet():
        info = mne.io.read_info(recording.files[0])
        if info["nchan"] != len(recording.channels):
            return None
        info = mne.pick_info(info, picks)
    if not set(info.get_channel_types()) <= set(SENSOR_TYPES):
        return None
    names = (recording.channels[index].name for index in picks)
    rename_channels(info, dict(zip(info["ch_names"], names, strict=True)))
    return info
