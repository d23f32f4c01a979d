"""A head of concentric spheres, for when there is no anatomy. MNE computes its fields."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import mne
import numpy as np

from cortiscope.io.channels import electrode, modern
from cortiscope.io.mne_objects import quiet
from cortiscope.io.wording import listed
from features.arrays import Array
from features.errors import InputError, warn

SPHERE = "sphere"
# In radii of the scalp. The brain ends at 0.9, and a dipole at the centre has no magnetic field.
_STEP, _INNERMOST, _OUTERMOST, _LOWEST = 0.11, 0.2, 0.85, -0.35
_RADII = (0.04, 0.13)
_FEWEST_FOR_A_FIT = 12
_REMEDY = "Give a forward model from MNE."


def sphere_forward(info: Any, owner: str) -> Any:
    """Return a model of these channels. Every head gets the same sources, scaled to its radius.

    Electrodes lie where the file says, or else at the standard positions of their names.
    """
    kinds = np.array(info.get_channel_types())
    if inside := [str(own) for own in np.unique(kinds) if own not in ("eeg", "mag", "grad")]:
        raise InputError(
            f"{owner} has {listed(inside)} channels, which a sphere cannot model. {_REMEDY}"
        )
    places = np.array([own["loc"][:3] for own in info["chs"]])[kinds == "eeg"]
    known = np.isfinite(places).all(axis=1) & places.any(axis=1)
    names = list(info["ch_names"])
    unplaced = np.array(names)[kinds == "eeg"][~known].tolist()
    lacking = f"{owner} gives no position for {listed(unplaced, 8)}"
    if (kinds != "eeg").any():
        if unplaced:
            raise InputError(f"{lacking}. Leave these out, or give a forward model from MNE.")
        return _with_meg(info, places, owner)
    if unplaced and known.any():
        if not all(map(_electrodes, names)):
            raise InputError(f"{lacking}. Leave these out, or give a forward model from MNE.")
        warn(f"{lacking}, so all its electrodes take standard ones. Leave these out to avoid that.")
    if not unplaced and not any(len(_electrodes(own)) > 1 for own in names):
        if fitted := _fitted(np.vstack([places, _head_shape(info)])):
            return _forward(_electrode_info(names, places), *fitted)
        warn(f"The electrode positions of {owner} outline no head, so standard ones are used.")
    parts = {name: _electrodes(name) for name in names}
    if unknown := [name for name, own in parts.items() if not own]:
        raise InputError(
            f"{owner} gives no position for {listed(unknown, 8)}, and the 10-05 system has no such "
            "name. Rename the channels, leave them out, or give a forward model from MNE."
        )
    return _standard_forward(tuple(dict.fromkeys(part for own in parts.values() for part in own)))


def _electrodes(name: str) -> list[str]:
    """Return the one or two standard electrodes of a channel, or none."""
    if set(modern(name).split("-")) <= _standard_places().keys():
        return electrode(name).split("-")
    return []


@lru_cache(maxsize=2)
def _standard_forward(names: tuple[str, ...]) -> Any:
    places = _standard_places()
    fitted = _fitted(np.array([own for own in places.values() if own[2] > 0]))
    assert fitted is not None
    return _forward(_electrode_info(names, [places[modern(own)] for own in names]), *fitted)


@cache
def _standard_places() -> dict[str, Array]:
    """Return the 10-05 positions on a real head, in that head's frame."""
    with quiet():
        montage = mne.channels.make_standard_montage("colin27_1005")
        montage.apply_trans(mne.channels.compute_native_head_t(montage))
    return {modern(name): place for name, place in montage.get_positions()["ch_pos"].items()}


def _with_meg(info: Any, places: Array, owner: str) -> Any:
    if info["dev_head_t"] is None:
        raise InputError(f"{owner} does not say where its sensors were on the head. {_REMEDY}")
    if not (fitted := _fitted(np.vstack([places, _head_shape(info)]))):
        raise InputError(f"{owner} has no digitised head shape to fit a sphere to. {_REMEDY}")
    if any(int(own["coil_type"]) >> 16 for own in info["chs"]):
        raise InputError(
            f"{owner} has gradient compensation, which the sphere does not model. Undo it with "
            "MNE's apply_gradient_compensation(0), or give a forward model from MNE."
        )
    try:
        return _forward(info, *fitted)
    except RuntimeError as error:  # such as for sensors inside the sphere
        raise InputError(f"A sphere cannot model {owner}: {error}. {_REMEDY}") from error


def _head_shape(info: Any) -> Array:
    """Return the digitised points, less those on the face."""
    points = np.array([own["r"] for own in info["dig"] or []], float).reshape(-1, 3)
    return points[np.isfinite(points).all(axis=1) & ~((points[:, 2] < 0) & (points[:, 1] > 0))]


def _fitted(points: Array) -> tuple[Array, float] | None:
    """Return the centre and radius, if the points are enough and of the shape of a head."""
    if len(np.unique(points.round(4), axis=0)) < _FEWEST_FOR_A_FIT:
        return None
    # |p|² = 2 p·c + constant on a sphere around c.
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, np.square(points).sum(axis=1))[0][:3]
    radii = np.linalg.norm(points - centre, axis=1)
    depth = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if _RADII[0] < radii.mean() < _RADII[1] and radii.std() < 0.15 * radii.mean():
        return (centre, float(radii.mean())) if depth[2] > 0.1 * depth[0] else None
    return None


def _electrode_info(names: Sequence[str], places: Any) -> Any:
    info = mne.create_info(list(names), 1000.0, "eeg")
    positions = dict(zip(names, places, strict=True))
    with quiet():
        return info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))


def _forward(info: Any, centre: Array, radius: float) -> Any:
    steps = _STEP * (np.arange(-8, 8) + 0.5)
    grid = np.stack(np.meshgrid(steps, steps, steps, indexing="ij"), axis=-1).reshape(-1, 3)
    depth = np.linalg.norm(grid, axis=1)
    grid = grid[(depth > _INNERMOST) & (depth < _OUTERMOST) & (grid[:, 2] > _LOWEST)]
    points = {"rr": centre + radius * grid, "nn": np.tile([0.0, 0.0, 1.0], (len(grid), 1))}
    with quiet():
        src = mne.setup_volume_source_space(pos=points)
        return mne.make_forward_solution(info, None, src, mne.make_sphere_model(centre, radius))
