"""What a decoder's inputs see of each source: a forward model taken through a pipeline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import mne
import numpy as np
from scipy.linalg import null_space

from cortiscope.io.channels import modern
from cortiscope.io.mne_objects import quiet
from cortiscope.io.recording import Recording
from cortiscope.io.wording import counted, listed
from cortiscope.sources.heads.head import FEWEST_CHANNELS, gain_of, rows_of
from cortiscope.sources.heads.matching import MAGNETIC
from cortiscope.sources.heads.space import Space
from cortiscope.sources.heads.sphere import SPHERE, sphere_forward
from cortiscope.sources.heads.whitening import removed_vectors, scales
from cortiscope.sources.signals.files import read_forward
from cortiscope.sources.signals.reading import SENSOR_TYPES, SI, info_of, rename_in
from cortiscope.studies.windower import Pipeline
from features.arrays import Array
from features.errors import InputError, warn

NANOAMPERE_METRE = 1e-9


@dataclass(frozen=True, eq=False)
class Lead:
    model: str
    space: Space
    gain: Array
    """(inputs, sources, orientations), in the inputs' units for 1 nAm, before any reference."""
    noise: Array
    """(inputs, sensors): how a like noise on each sensor reaches the inputs."""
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

    def through(self, filters: Array) -> "Lead":
        """Return the lead of time courses whose filters are blind to `unknown`."""
        gain, unknown = np.tensordot(filters, self.gain, 1), np.empty((len(filters), 0))
        return replace(self, gain=gain, noise=filters @ self.noise, unknown=unknown)


def lead_of(recordings: Sequence[Recording], pipeline: Pipeline, name: str) -> Lead:
    """Return the lead of the pipeline's channels. Those of no brain signal see nothing.

    One model serves a whole study. It must fit one recording; of the others there is a warning.
    """
    model = None if name == SPHERE else read_forward(name)
    fitting, misfits = [], {}
    for recording in recordings if model is not None else recordings[:1]:
        info, matrix = _sensors(recording, pipeline)
        if model is None:
            model = sphere_forward(info, recording.name)
        try:
            fitting.append((info, matrix, rows_of(info, model, recording.name, name)))
        except InputError as error:
            misfits[recording.name] = error
    if not fitting:
        raise next(iter(misfits.values()))
    if misfits:
        warn(
            f"Places are only rough for {listed(misfits, 3)}, as one model serves the whole study. "
            f"{next(iter(misfits.values()))}"
        )
    info, matrix, rows = fitting[0]
    assert model is not None
    space = Space.of(model)
    gain = np.tensordot(rows, NANOAMPERE_METRE * gain_of(model, space, None, name), 1)
    scale = scales(np.square(gain).mean(axis=(1, 2)), np.array(info.get_channel_types()))
    noise = matrix @ (scale[:, None] * rows)
    referenced = (
        np.isin(pipeline.channels, pipeline.referenced) * np.linalg.norm(noise, axis=1).max()
    )
    active = [own for own in info["projs"] if own["active"]]
    vectors = removed_vectors(info, rows, active)
    removed = matrix @ (vectors * (scale @ np.square(vectors)))
    electrodes = {
        modern(own["ch_name"]): own["loc"][:3]
        for own, kind in zip(model["info"]["chs"], model["info"].get_channel_types(), strict=True)
        if kind not in MAGNETIC
    }
    unknown = np.column_stack([removed, referenced])
    return Lead(name, space, np.tensordot(matrix, gain, 1), noise, unknown, electrodes)


def _sensors(recording: Recording, pipeline: Pipeline) -> tuple[Any, Array]:
    """Return the info of the brain sensors in use, and what makes the channels of them in SI."""
    picks, matrix = recording.derivation(pipeline.channels)
    stored = [recording.channels[index] for index in picks]
    brain = np.array([own.type in SENSOR_TYPES and own.unit in SI for own in stored])
    # An ear is no brain channel, but a pair with one is.
    matrix = matrix * matrix[:, brain].any(axis=1, keepdims=True)
    used = np.flatnonzero(matrix.any(axis=0))
    if (count := int(matrix.any(axis=1).sum())) < FEWEST_CHANNELS:
        raise InputError(
            f"The model reads {counted(count, 'channel')} of EEG or MEG, and placing a source "
            f"takes at least {FEWEST_CHANNELS}. Leave data.forward and data.sources out."
        )
    channels = [stored[i] if brain[i] else replace(stored[i], type="eeg") for i in used]
    info = _stated_info(recording, [picks[i] for i in used]) or info_of(channels, recording.sfreq)
    return info, matrix[:, used] / [SI.get(own.unit, 1.0) for own in channels]


def _stated_info(recording: Recording, picks: list[int]) -> Any:
    """A FIF file also has the head's position and shape, and the projectors."""
    if not recording.files or not recording.files[0].name.lower().endswith((".fif", ".fif.gz")):
        return None
    with quiet():
        info = mne.io.read_info(recording.files[0])
        if info["nchan"] != len(recording.channels):
            return None
        info = mne.pick_info(info, picks)
    if not set(info.get_channel_types()) <= set(SENSOR_TYPES):
        return None
    names = (recording.channels[index].name for index in picks)
    rename_in(info, dict(zip(info["ch_names"], names, strict=True)))
    return info
