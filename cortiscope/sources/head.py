"""A forward model, matched to the channels of some data and whitened.

Method: Head models and whitening
---------------------------------
`cortiscope sources` matches the channels of the data and the forward model by name, and at least 6
are needed. Flat and bad channels are left out with a warning. Signal under a `BAD_` annotation
counts neither in the time window nor in the baseline.

A model is refused if it lacks a channel, has another kind of sensor or of CTF compensation, or lies
in the MRI's frame, as MNE-C can write it. It is also refused if a sensor or the head lies over 5 mm
from where the data have it, or the head is turned by over 5°. From 2 mm or 2°, there is a warning.

Epochs or a response with no baseline may carry the amplifier's offsets. If over half the power of
epochs is constant, or 95% of that of a response, `power` and `group` take the mean off.

**With no anatomy.** The default model is MNE's four-layer sphere, with 1,452 sources about 1 cm
apart. Read its places as regions, not as gyri. It is fitted to the electrodes and the digitised
head shape. Without those, electrodes take the standard 10-05 positions of their names, and pairs
such as `Fp1-F7` are modelled as pairs. MEG needs a digitised head shape and no gradient
compensation. Intracranial contacts need a forward model.

**Whitening.** Data and model go through one matrix. It applies the projectors and an average EEG
reference, drops the dimensions that SSS, ICA or interpolation removed, and whitens all sensor types
by the noise. With neither `--noise-cov` nor a baseline, each type is only scaled by its size in the
data.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from cortiscope.io.channels import ChannelIndex, MissingChannelError
from cortiscope.io.wording import counted, joined, listed
from cortiscope.sources.measured import MAGNETIC, SENSOR_TYPES, SensorData
from cortiscope.sources.reading import read_mne_file
from cortiscope.sources.space import SPHERE, SourceSpace, sphere_forward
from cortiscope.sources.whitening import projector, whitener
from features.arrays import Array
from features.errors import InputError, warn

MIN_CHANNELS = 6
_MIN_NOISE_SAMPLES = 10
_CAVEATS = {
    "covariance": "",
    "baseline": "With no --noise-cov, the noise is estimated from {:,} samples of baseline.",
    "scaling": (
        "With no --noise-cov and no usable baseline, the noise is taken to be white, and each "
        "type of sensor is scaled by its size in the data."
    ),
}
# How far the data's sensors or head may lie from the model's before a warning, and a refusal.
_WARNED_SHIFT_METRES = 0.002
_MAX_SHIFT_METRES = 0.005
_WARNED_TURN_DEGREES = 2.0
_MAX_TURN_DEGREES = 5.0
_REMEDY = "Compute the forward model from this recording's info."


@dataclass(frozen=True, eq=False)
class HeadModel:
    gain: Array
    """(virtual channels, sources, orientations), for 1 Am. Free ones are the head's x, y and z."""
    whitener: Array
    """(virtual channels, channels). It also applies the projectors and the reference."""
    space: SourceSpace
    channels: list[str]
    model: str
    """`sphere`, or the file."""
    noise: str
    """`covariance`, `baseline` or `scaling`. With the last, whitened noise has no known size."""
    caveat: str
    """What stands in for a noise covariance, if one is lacking."""

    def whiten(self, data: Array) -> Array:
        """Turn (..., channels, samples) into (..., virtual channels, samples)."""
        return self.whitener @ data

    def described(self) -> str:
        model = "a sphere" if self.model == SPHERE else Path(self.model).name
        how = {
            "covariance": "whitened by the noise covariance",
            "baseline": "whitened by the baseline",
            "scaling": "scaled by sensor type",
        }[self.noise]
        return (
            f"{counted(len(self.channels), 'channel')} of rank {len(self.gain)}, {how}; "
            f"{counted(self.gain.shape[1], 'source')} of "
            f"{'fixed' if self.gain.shape[2] == 1 else 'free'} orientation in {model}."
        )


def prepare_head_model(
    measured: SensorData,
    forward: str | None = None,
    noise_cov: str | None = None,
    orientation: str | None = None,
) -> tuple[SensorData, HeadModel]:
    """Return the data, less the channels that cannot be used, and their head.

    The noise covariance is that of single trials, as in MNE. Whitened noise has unit variance in
    the data as they are, so also in an evoked response.
    """
    name = forward or SPHERE
    model = None if name == SPHERE else read_forward(name)
    covariance = _read_covariance(noise_cov) if noise_cov else None
    if model is not None:
        measured = _only_modelled_channels(measured, model, name)
    if covariance is not None:
        measured = _without_bads(measured, covariance["names"], covariance["bads"], str(noise_cov))
    measured, signal = _without_flat_channels(measured)
    if model is None:
        model = sphere_forward(measured.info, measured.name)
    rows = match_channels(measured.info, model, measured.name, name)
    if covariance is None:
        projection = projector(measured.info, rows)
        basis, noise, samples = _without_covariance(measured, signal)
    else:
        # The noise has lost what its own projectors removed, so the data must lose that too.
        active = [ssp for ssp in covariance["projs"] if ssp["active"]]
        projection = projector(measured.info, rows, active)
        noise = _matched_covariance(covariance, measured, str(noise_cov)) / measured.averaged
        basis, samples = "covariance", None
    space = SourceSpace.of(model)
    gain = np.tensordot(rows, oriented_gain(model, space, orientation, name), 1)
    flat = gain.reshape(len(gain), -1)
    whitening = whitener(measured.info, projection, flat @ flat.T, signal, noise, samples)
    white = np.tensordot(whitening, gain, 1)
    caveat = _CAVEATS[basis].format(samples)
    return measured, HeadModel(white, whitening, space, measured.names, name, basis, caveat)


def match_channels(info: Any, forward: Any, owner: str, name: str) -> Array:
    """Return (channels, the model's channels), or refuse a model that does not fit."""
    model_names = forward["sol"]["row_names"]
    rows = _ChannelMatcher(model_names, name).rows(info)
    _check_covered(info, rows, owner, name, model_names)
    if name != SPHERE:
        _check_geometry(info, rows, forward, owner, name)
    return rows


def oriented_gain(forward: Any, space: SourceSpace, orientation: str | None, name: str) -> Array:
    """Return (the model's channels, sources, orientations), by default oriented as it is stored."""
    if mne.forward.is_fixed_orient(forward):
        if orientation == "free":
            raise InputError(f"{name} holds fixed orientations only. Use --orientation fixed.")
        return np.asarray(forward["sol"]["data"], float)[..., None]
    # MNE stores and reads free orientations as x, y and z, even if they were turned to the surface.
    gain = np.asarray(forward["sol"]["data"], float).reshape(-1, len(space.positions), 3)
    if orientation != "fixed":
        return gain
    if space.normals is None:
        raise InputError(
            f"The sources of {'a sphere' if name == SPHERE else name} lie on no surface, so they "
            "have no fixed orientation. Use --orientation free."
        )
    return np.einsum("cso,so->cs", gain, space.normals)[..., None]


def read_forward(path: str | Path) -> Any:
    remedy = "Give a -fwd.fif file from mne.write_forward_solution, or `sphere`."
    forward = read_mne_file(mne.read_forward_solution, Path(path), "forward model", remedy)
    if not np.isfinite(forward["sol"]["data"]).all():
        raise InputError(f"{path} has gains that are not numbers. Compute the model again.")
    if forward["coord_frame"] != mne.io.constants.FIFF.FIFFV_COORD_HEAD:  # Only MNE-C writes such.
        raise InputError(
            f"{path} is in the MRI's frame, and places are given in the head's. Compute the model "
            "again with mne.make_forward_solution."
        )
    return forward


def _read_covariance(path: str | Path) -> Any:
    remedy = "Give a -cov.fif file from mne.write_cov."
    covariance = read_mne_file(mne.read_cov, Path(path), "covariance", remedy)
    if not np.isfinite(covariance.data).all():
        raise InputError(f"{path} has values that are not numbers. Compute the covariance again.")
    return covariance


def chosen_channels(measured: SensorData, wanted: list[str], unwanted: list[str]) -> SensorData:
    used = np.isin(measured.info.get_channel_types(), SENSOR_TYPES)
    if wanted:
        used &= _named_channels(measured, wanted)
    used &= ~_named_channels(measured, unwanted)
    if (bad := used & np.isin(measured.names, measured.info["bads"])).any():
        names = listed(np.array(measured.names)[bad], 8)
        warn(f"Left out, as marked as bad in {measured.name}: {names}.", gravity="minor")
    if (count := int((used & ~bad).sum())) < MIN_CHANNELS:
        among = " among those chosen" if wanted or unwanted else ""
        raise InputError(
            f"{measured.name} has {counted(count, 'usable channel')} of EEG or MEG{among}, and "
            f"placing a source takes at least {MIN_CHANNELS}."
        )
    return measured.picked(np.flatnonzero(used & ~bad).tolist())


def _named_channels(measured: SensorData, words: list[str]) -> Array:
    """Mark the channels of these names or types. A pair stands for both its electrodes."""
    kinds = measured.info.get_channel_types()
    names = _ChannelMatcher(measured.names, measured.name)
    marks = np.zeros(len(kinds), bool)
    for word in words:
        if word.lower() in (*SENSOR_TYPES, "meg") and word not in measured.names:
            marks |= np.isin(kinds, MAGNETIC if word.lower() == "meg" else word.lower())
        elif (row := names.row(word, "eeg")).any():
            marks |= row != 0
        else:
            raise MissingChannelError(measured.name, [word], measured.names)
    return marks


def _only_modelled_channels(measured: SensorData, forward: Any, name: str) -> SensorData:
    """Leave out a modality that the model lacks altogether, such as EEG beside MEG."""
    is_magnetic = {kind in MAGNETIC for kind in forward["info"].get_channel_types()}
    kinds = np.array(measured.info.get_channel_types())
    covered = np.array([(kind in MAGNETIC) in is_magnetic for kind in kinds])
    if not covered.all():
        lacking = "EEG" if True in is_magnetic else "MEG"
        if not covered.any():
            raise InputError(
                f"{name} models no {lacking}, which is all that is used of {measured.name}. Give "
                "a forward model of these sensors, or `sphere`."
            )
        warn(
            f"{name} models no {lacking}, so {(~covered).sum()} such channels are left out.",
            gravity="minor",
        )
    measured = measured.picked(np.flatnonzero(covered).tolist())
    return _without_bads(measured, forward["sol"]["row_names"], forward["info"]["bads"], name)


def _without_bads(
    measured: SensorData, names: list[str], bads: list[str], owner: str
) -> SensorData:
    everything = list(dict.fromkeys([*names, *bads]))
    bad = _marked_bad(_ChannelMatcher(everything, owner).rows(measured.info), everything, bads)
    return _without(measured, bad, f"marked as bad in {owner}")


def _without_flat_channels(measured: SensorData) -> tuple[SensorData, Array]:
    signal = measured.excerpts()
    if not signal.size:
        raise InputError(f"{measured.name} has no samples in this stretch. Choose another.")
    if signal.shape[1] == 1:  # One map has no variance over time.
        signal = measured.data[0] * [1.0, -1.0]
    dead = ~(signal.std(axis=1) > 1e-22)
    return _without(measured, dead, "flat or with missing samples"), signal[~dead]


def _without(measured: SensorData, unusable: Array, reason: str) -> SensorData:
    if unusable.any():
        warn(f"Left out, as {reason}: {listed(np.array(measured.names)[unusable], 8)}.")
    if (remaining := int((~unusable).sum())) < MIN_CHANNELS:
        raise InputError(
            f"{measured.name} has {counted(remaining, 'usable channel')}, and placing a source "
            f"takes at least {MIN_CHANNELS}."
        )
    return measured.picked(np.flatnonzero(~unusable).tolist())


def _matched_covariance(covariance: Any, measured: SensorData, name: str) -> Array:
    rows = _ChannelMatcher(covariance["names"], name).rows(measured.info)
    _check_covered(measured.info, rows, measured.name, name, covariance["names"])
    noise = rows @ (np.diag(covariance.data) if covariance["diag"] else covariance.data) @ rows.T
    if silent := list(np.array(measured.names)[np.diag(noise) <= 0]):
        raise InputError(
            f"{name} has no noise on {joined(silent, 'or', 8)}. Leave these out with --exclude, or "
            "compute the covariance again."
        )
    return noise


def _without_covariance(
    measured: SensorData, signal: Array
) -> tuple[str, Array | None, int | None]:
    """Return a `HeadModel.noise`, the baseline's covariance if it is usable, and its samples."""
    baseline = measured.noise()
    if (
        baseline is not None
        and (count := baseline.shape[1]) >= _MIN_NOISE_SAMPLES
        and (baseline.std(axis=1) > 1e-6 * signal.std(axis=1)).all()
    ):
        return "baseline", baseline @ baseline.T / count, count
    return "scaling", None, None


class _ChannelMatcher:
    """A model's or a covariance's channels. `MEG 0113` is `MEG0113`, and never `EEG 0113`."""

    def __init__(self, names: Sequence[str], owner: str) -> None:
        self._count = len(names)
        self._index = ChannelIndex(names, owner)
        self._exact = {name: index for index, name in enumerate(names)}
        self._bare = {_bare(name): index for index, name in enumerate(names)}
        self._magnetic = [name.upper().startswith("MEG") for name in names]

    def row(self, name: str, kind: str) -> Array:
        """Return the weights that make a data channel or pair from these channels, or all 0."""
        row = np.zeros(self._count)
        if (index := self._exact.get(name, self._bare.get(_bare(name)))) is not None:
            row[index] = 1
        elif kind not in MAGNETIC and not name.upper().removeprefix("EEG").strip().isdigit():
            for index, sign in (self._index.terms(name) or {}).items():
                row[index] = sign * (not self._magnetic[index])
        return row

    def rows(self, info: Any) -> Array:
        return np.array(list(map(self.row, info["ch_names"], info.get_channel_types())))


def _bare(name: str) -> str:
    """Drop spaces, and the serial number that a CTF system adds."""
    return re.sub(r"\s|(?<=\d)-\d{3,4}$", "", name.upper())


def _marked_bad(rows: Array, names: Sequence[str], bads: Sequence[str]) -> Array:
    return np.count_nonzero(rows[:, np.isin(names, list(bads))], axis=1) > 0


def _check_covered(
    info: Any, rows: Array, owner: str, model: str, model_names: Sequence[str]
) -> None:
    if missing := [name for name, row in zip(info["ch_names"], rows, strict=True) if not row.any()]:
        spare = [name for name, used in zip(model_names, rows.T, strict=True) if not used.any()]
        raise InputError(
            f"{model} lacks {counted(len(missing), 'channel')} of {owner}: {listed(missing, 8)}.\n"
            + (f"It has these besides: {listed(spare, 8)}. " if spare else "")
            + "Rename the channels, leave them out, or give a file made for this recording."
        )


def _check_geometry(info: Any, rows: Array, forward: Any, owner: str, model: str) -> None:
    """Compare the sensors and the head's position, as far as the data state them."""
    plain = np.flatnonzero(np.count_nonzero(rows, axis=1) == 1)
    model_channels = {channel["ch_name"]: channel for channel in forward["info"]["chs"]}
    order = forward["sol"]["row_names"]
    pairs = [(info["chs"][i], model_channels[order[np.abs(rows[i]).argmax()]]) for i in plain]
    unfit = f"{model} does not fit {owner}"
    magnetic = [channel["kind"] == mne.io.constants.FIFF.FIFFV_MEG_CH for channel, _ in pairs]
    for meg, (channel, model_channel) in zip(magnetic, pairs, strict=True):
        if meg and channel["unit"] != model_channel["unit"]:
            raise InputError(f"{unfit}: {channel['ch_name']} is another kind of sensor. {_REMEDY}")
        grades = int(channel["coil_type"]) >> 16, int(model_channel["coil_type"]) >> 16
        if meg and info["dev_head_t"] is not None and grades[0] != grades[1]:
            raise InputError(
                f"{unfit}: the data have gradient compensation {grades[0]}, and the model "
                f"{grades[1]}. {_REMEDY}"
            )
    here, there = (np.array([pair[k]["loc"][:3] for pair in pairs]).reshape(-1, 3) for k in (0, 1))
    known = np.isfinite(here + there).all(axis=1) & here.any(axis=1) & there.any(axis=1)
    apart = np.where(known, np.linalg.norm(here - there, axis=1), 0)
    if (moved := apart > _WARNED_SHIFT_METRES).any():
        names = [pairs[index][0]["ch_name"] for index in np.argsort(-apart)[: moved.sum()]]
        difference = f"{listed(names, 4)} lie up to {1e3 * apart.max():.1f} mm from its sensors"
        if apart.max() > _MAX_SHIFT_METRES:
            raise InputError(f"{unfit}: {difference}. {_REMEDY}")
        warn(f"{model} nearly fits {owner}: {difference}.")
    if any(magnetic) and info["dev_head_t"] is not None:
        _check_head_position(info["dev_head_t"]["trans"], forward, owner, model)


def _check_head_position(to_head: Array, forward: Any, owner: str, model: str) -> None:
    change = to_head @ np.linalg.inv(forward["info"]["dev_head_t"]["trans"])
    centre = forward["source_rr"].mean(axis=0)
    shift = np.linalg.norm(change[:3, :3] @ centre + change[:3, 3] - centre)
    turn = np.degrees(np.arccos(np.clip((np.trace(change[:3, :3]) - 1) / 2, -1, 1)))
    difference = f"the head lies {1e3 * shift:.1f} mm and {turn:.1f}° from where the model has it"
    if shift > _MAX_SHIFT_METRES or turn > _MAX_TURN_DEGREES:
        raise InputError(f"{model} does not fit {owner}: {difference}. {_REMEDY}")
    if shift > _WARNED_SHIFT_METRES or turn > _WARNED_TURN_DEGREES:
        warn(f"{model} nearly fits {owner}: {difference}.")
