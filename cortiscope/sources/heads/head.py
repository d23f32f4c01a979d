"""A forward model, matched to the channels of some data and whitened."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from cortiscope.io.wording import counted, listed
from cortiscope.sources.heads import whitening
from cortiscope.sources.heads.matching import (
    MAGNETIC,
    Names,
    check_covered,
    check_geometry,
    marked_bad,
)
from cortiscope.sources.heads.space import Space
from cortiscope.sources.heads.sphere import SPHERE, sphere_forward
from cortiscope.sources.signals.files import read_covariance, read_forward
from cortiscope.sources.signals.measured import Measured
from features.arrays import Array
from features.errors import InputError, warn

FEWEST_CHANNELS = 6
_FEWEST_NOISE_SAMPLES = 10
_CAVEATS = {
    "covariance": "",
    "baseline": "With no --noise-cov, the noise is estimated from {:,} samples of baseline.",
    "scaling": (
        "With no --noise-cov and no usable baseline, the noise is taken to be white, and each "
        "type of sensor is scaled by its size in the data."
    ),
}


@dataclass(frozen=True, eq=False)
class Head:
    gain: Array
    """(virtual channels, sources, orientations), for 1 Am. Free ones are the head's x, y and z."""
    whitener: Array
    """(virtual channels, channels). It also applies the projectors and the reference."""
    space: Space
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


def head_for(
    measured: Measured,
    forward: str | None = None,
    noise_cov: str | None = None,
    orientation: str | None = None,
) -> tuple[Measured, Head]:
    """Return the data, less the channels that cannot be used, and their head.

    The noise covariance is that of single trials, as in MNE. Whitened noise has unit variance in
    the data as they are, so also in an evoked response.
    """
    name = forward or SPHERE
    model = None if name == SPHERE else read_forward(name)
    covariance = read_covariance(noise_cov) if noise_cov else None
    if model is not None:
        measured = _modelled(measured, model, name)
    if covariance is not None:
        measured = _without_bads(measured, covariance["names"], covariance["bads"], str(noise_cov))
    measured, signal = _alive(measured)
    if model is None:
        model = sphere_forward(measured.info, measured.name)
    rows = rows_of(measured.info, model, measured.name, name)
    # The noise has lost what its own projectors removed, so the data must lose that too.
    more = [] if covariance is None else [own for own in covariance["projs"] if own["active"]]
    projection = whitening.projector(measured.info, rows, more)
    if covariance is not None:
        basis, samples = "covariance", None
        noise: Array | None = _matched(covariance, measured, str(noise_cov)) / measured.averaged
    else:
        basis, noise, samples = _without_covariance(measured, signal)
    space = Space.of(model)
    gain = np.tensordot(rows, gain_of(model, space, orientation, name), 1)
    flat = gain.reshape(len(gain), -1)
    whitener = whitening.whitener(measured.info, projection, flat @ flat.T, signal, noise, samples)
    white = np.tensordot(whitener, gain, 1)
    caveat = _CAVEATS[basis].format(samples)
    return measured, Head(white, whitener, space, measured.names, name, basis, caveat)


def rows_of(info: Any, forward: Any, owner: str, name: str) -> Array:
    """Return (channels, the model's channels), or refuse a model that does not fit."""
    theirs = forward["sol"]["row_names"]
    rows = Names(theirs, name).rows(info)
    check_covered(info, rows, owner, name, theirs)
    if name != SPHERE:
        check_geometry(info, rows, forward, owner, name)
    return rows


def gain_of(forward: Any, space: Space, orientation: str | None, name: str) -> Array:
    """Return (the model's channels, sources, orientations). By default they are free if it is."""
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


def _modelled(measured: Measured, forward: Any, name: str) -> Measured:
    """Leave out a modality that the model lacks altogether, such as EEG beside MEG."""
    theirs = {own in MAGNETIC for own in forward["info"].get_channel_types()}
    kinds = np.array(measured.info.get_channel_types())
    covered = np.array([(own in MAGNETIC) in theirs for own in kinds])
    if not covered.all():
        lacking = "EEG" if True in theirs else "MEG"
        if not covered.any():
            raise InputError(
                f"{name} models no {lacking}, which is all that is used of {measured.name}. Give "
                "a forward model of these sensors, or `sphere`."
            )
        warn(f"{name} models no {lacking}, so {(~covered).sum()} such channels are left out.")
    measured = measured.picked(np.flatnonzero(covered).tolist())
    return _without_bads(measured, forward["sol"]["row_names"], forward["info"]["bads"], name)


def _without_bads(measured: Measured, names: list[str], bads: list[str], owner: str) -> Measured:
    everything = list(dict.fromkeys([*names, *bads]))
    bad = marked_bad(Names(everything, owner).rows(measured.info), everything, bads)
    return _without(measured, bad, f"marked as bad in {owner}")


def _alive(measured: Measured) -> tuple[Measured, Array]:
    signal = measured.glimpse()
    if not signal.size:
        raise InputError(f"{measured.name} has no samples in this stretch. Choose another.")
    if signal.shape[1] == 1:  # One map has no variance over time.
        signal = measured.data[0] * [1.0, -1.0]
    dead = ~(signal.std(axis=1) > 1e-22)
    return _without(measured, dead, "flat or with missing samples"), signal[~dead]


def _without(measured: Measured, unusable: Array, reason: str) -> Measured:
    if unusable.any():
        warn(f"Left out, as {reason}: {listed(np.array(measured.names)[unusable], 8)}.")
    if (left := int((~unusable).sum())) < FEWEST_CHANNELS:
        raise InputError(
            f"{measured.name} has {counted(left, 'usable channel')}, and placing a source takes "
            f"at least {FEWEST_CHANNELS}."
        )
    return measured.picked(np.flatnonzero(~unusable).tolist())


def _matched(covariance: Any, measured: Measured, name: str) -> Array:
    rows = Names(covariance["names"], name).rows(measured.info)
    check_covered(measured.info, rows, measured.name, name, covariance["names"])
    noise = rows @ (np.diag(covariance.data) if covariance["diag"] else covariance.data) @ rows.T
    if silent := list(np.array(measured.names)[np.diag(noise) <= 0]):
        raise InputError(
            f"{name} has no noise on {listed(silent, 8)}. Leave these out with --exclude, or "
            "compute the covariance again."
        )
    return noise


def _without_covariance(measured: Measured, signal: Array) -> tuple[str, Array | None, int | None]:
    quiet_part = measured.noise()
    if (
        quiet_part is not None
        and (count := quiet_part.shape[1]) >= _FEWEST_NOISE_SAMPLES
        and (quiet_part.std(axis=1) > 1e-6 * signal.std(axis=1)).all()
    ):
        return "baseline", quiet_part @ quiet_part.T / count, count
    return "scaling", None, None
