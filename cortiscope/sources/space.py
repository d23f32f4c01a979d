"""Where a model's sources lie, and a head of spheres for when there is no anatomy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Self

import mne
import numpy as np
from scipy.spatial import KDTree

from cortiscope.io.channels import electrode, modern_name
from cortiscope.io.layouts import sphere_centre, template_positions
from cortiscope.io.mne_objects import quiet
from cortiscope.io.wording import joined
from features.arrays import Array
from features.errors import InputError, warn

SPHERE = "sphere"
# The sources' grid, in radii of the scalp. The brain ends at 0.9, and a dipole at the centre has no
# magnetic field.
_GRID_STEP = 0.11
_MIN_SOURCE_RADIUS = 0.2
_MAX_SOURCE_RADIUS = 0.85
_MIN_SOURCE_HEIGHT = -0.35
_HEAD_RADII_METRES = (0.04, 0.13)
_MIN_POINTS_FOR_A_FIT = 12
_MIN_PEAKS_APART_METRES = 0.02
_GIVE_FORWARD = "Give a forward model from MNE."


@dataclass(frozen=True, eq=False)
class SourceSpace:
    positions: Array
    """(sources, 3) in metres, in the head's frame: x to the right, y to the front, z up."""
    normals: Array | None
    """(sources, 3), where the sources lie on a surface or have a fixed orientation."""
    triangles: Array
    """(faces, 3) indices of sources. Empty where there is no mesh."""
    src: Any
    """MNE's source spaces."""

    @classmethod
    def of(cls, forward: Any) -> Self:
        src = forward["src"]
        normals = None
        if mne.forward.is_fixed_orient(forward):
            normals = forward["source_nn"]
        elif src.kind == "surface":
            with quiet():
                normals = mne.convert_forward_solution(forward, force_fixed=True)["source_nn"]
        elif src.kind == "discrete":
            given = np.concatenate([part["nn"][part["vertno"]] for part in src])
            # MNE fills in one direction for all where none was given.
            normals = given if np.ptp(given, axis=0).max() > 1e-6 else None
        return cls(np.asarray(forward["source_rr"], float), normals, _triangles(src), src)

    @property
    def has_hemispheres(self) -> bool:
        return bool(self.src.kind == "surface" and len(self.src) == 2)

    @cached_property
    def spacing(self) -> float:
        """The median distance from a source to the nearest, in metres."""
        if len(self.positions) < 2:
            return 0.01
        return float(np.median(KDTree(self.positions).query(self.positions, 2)[0][:, 1]))

    def peaks(self, values: Array, max_peaks: int = 5) -> list[int]:
        """Return the sources whose value is the largest within 2 cm, largest first."""
        apart = max(_MIN_PEAKS_APART_METRES, 1.8 * self.spacing)
        sources: list[int] = []
        for source in np.argsort(-values, kind="stable").tolist():
            near = np.linalg.norm(self.positions - self.positions[source], axis=1) <= apart
            if values[source] >= values[near].max() and not near[sources].any():
                sources.append(source)
                if len(sources) == max_peaks:
                    break
        return sources

    def columns(self, sources: Any, suffix: str = "") -> dict[str, Array]:
        """Return a table's columns for some sources: index, hemisphere, vertex and place in mm."""
        sources = np.asarray(sources, int)
        sides = np.where(self.positions[:, 0] < 0, "left", "right")
        if self.has_hemispheres:
            sides = np.repeat(["left", "right"], [part["nuse"] for part in self.src])
        vertices = np.concatenate([part["vertno"] for part in self.src])
        x, y, z = (1e3 * self.positions[sources]).round(1).T
        named = {"source": sources, "hemisphere": sides[sources], "vertex": vertices[sources]}
        return {key + suffix: column for key, column in (named | {"x": x, "y": y, "z": z}).items()}


def _triangles(src: Any) -> Array:
    """Return the mesh of the sources in use, less faces that lost a corner, as near the skull."""
    faces = [np.empty((0, 3), int)]
    first = 0
    for part in src:
        mesh = part.get("use_tris")
        if mesh is None and part["type"] == "surf":
            mesh = part.get("tris")
        if mesh is not None and np.size(mesh):
            source = np.full(part["np"], -1)
            source[part["vertno"]] = first + np.arange(part["nuse"])
            faces.append(source[mesh][(source[mesh] >= 0).all(axis=1)])
        first += part["nuse"]
    return np.vstack(faces)


def sphere_forward(info: Any, owner: str) -> Any:
    """Return a model of these channels. Every head gets the same sources, scaled to its radius.

    Electrodes lie where the file says, or else at the standard positions of their names.
    """
    kinds = np.array(info.get_channel_types())
    if inside := [str(kind) for kind in np.unique(kinds) if kind not in ("eeg", "mag", "grad")]:
        raise InputError(
            f"{owner} has {joined(inside)} channels, which a sphere cannot model. {_GIVE_FORWARD}"
        )
    places = np.array([channel["loc"][:3] for channel in info["chs"]])[kinds == "eeg"]
    known = np.isfinite(places).all(axis=1) & places.any(axis=1)
    names = list(info["ch_names"])
    unplaced = np.array(names)[kinds == "eeg"][~known].tolist()
    lacking = f"{owner} gives no position for {joined(unplaced, 'or', 8)}"
    has_meg = (kinds != "eeg").any()
    if unplaced and (has_meg or (known.any() and not all(map(_electrodes, names)))):
        raise InputError(f"{lacking}. Leave these out, or give a forward model from MNE.")
    if has_meg:
        return _with_meg(info, places, owner)
    if unplaced and known.any():
        warn(f"{lacking}, so all its electrodes take standard ones. Leave these out to avoid that.")
    if not unplaced and not any(len(_electrodes(name)) > 1 for name in names):
        if fitted := _fitted_sphere(np.vstack([places, _head_shape(info)])):
            return _forward(_electrode_info(names, places), *fitted)
        warn(f"The electrode positions of {owner} outline no head, so standard ones are used.")
    parts = {name: _electrodes(name) for name in names}
    if unknown := [name for name, electrodes in parts.items() if not electrodes]:
        raise InputError(
            f"{owner} gives no position for {joined(unknown, 'or', 8)}, and the 10-05 system has "
            "no such name. Rename the channels, leave them out, or give a forward model from MNE."
        )
    return _standard_forward(
        tuple(dict.fromkeys(part for electrodes in parts.values() for part in electrodes))
    )


def _electrodes(name: str) -> list[str]:
    """Return the one or two standard electrodes of a channel, or none."""
    if set(modern_name(name).split("-")) <= template_positions().keys():
        return electrode(name).split("-")
    return []


@lru_cache(maxsize=2)
def _standard_forward(names: tuple[str, ...]) -> Any:
    places = template_positions()
    fitted = _fitted_sphere(np.array([place for place in places.values() if place[2] > 0]))
    assert fitted is not None
    return _forward(_electrode_info(names, [places[modern_name(name)] for name in names]), *fitted)


def _with_meg(info: Any, places: Array, owner: str) -> Any:
    if info["dev_head_t"] is None:
        raise InputError(
            f"{owner} does not say where its sensors were on the head. {_GIVE_FORWARD}"
        )
    if not (fitted := _fitted_sphere(np.vstack([places, _head_shape(info)]))):
        raise InputError(f"{owner} has no digitised head shape to fit a sphere to. {_GIVE_FORWARD}")
    if any(int(channel["coil_type"]) >> 16 for channel in info["chs"]):
        raise InputError(
            f"{owner} has gradient compensation, which the sphere does not model. Undo it with "
            "MNE's apply_gradient_compensation(0), or give a forward model from MNE."
        )
    try:
        return _forward(info, *fitted)
    except RuntimeError as error:  # such as for sensors inside the sphere
        raise InputError(f"A sphere cannot model {owner}: {error}. {_GIVE_FORWARD}") from error


def _head_shape(info: Any) -> Array:
    """Return the digitised points, less those on the face."""
    points = np.array([point["r"] for point in info["dig"] or []], float).reshape(-1, 3)
    return points[np.isfinite(points).all(axis=1) & ~((points[:, 2] < 0) & (points[:, 1] > 0))]


def _fitted_sphere(points: Array) -> tuple[Array, float] | None:
    """Return the centre and radius, if the points are enough and of the shape of a head."""
    if len(np.unique(points.round(4), axis=0)) < _MIN_POINTS_FOR_A_FIT:
        return None
    centre = sphere_centre(points)
    radii = np.linalg.norm(points - centre, axis=1)
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    head_sized = _HEAD_RADII_METRES[0] < radii.mean() < _HEAD_RADII_METRES[1]
    is_round = radii.std() < 0.15 * radii.mean() and extents[2] > 0.1 * extents[0]
    return (centre, float(radii.mean())) if head_sized and is_round else None


def _electrode_info(names: Sequence[str], places: Any) -> Any:
    info = mne.create_info(list(names), 1000.0, "eeg")
    positions = dict(zip(names, places, strict=True))
    with quiet():
        return info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))


def _forward(info: Any, centre: Array, radius: float) -> Any:
    steps = _GRID_STEP * (np.arange(-8, 8) + 0.5)
    grid = np.stack(np.meshgrid(steps, steps, steps, indexing="ij"), axis=-1).reshape(-1, 3)
    radii = np.linalg.norm(grid, axis=1)
    in_brain = (radii > _MIN_SOURCE_RADIUS) & (radii < _MAX_SOURCE_RADIUS)
    grid = grid[in_brain & (grid[:, 2] > _MIN_SOURCE_HEIGHT)]
    points = {"rr": centre + radius * grid, "nn": np.tile([0.0, 0.0, 1.0], (len(grid), 1))}
    with quiet():
        src = mne.setup_volume_source_space(pos=points)
        return mne.make_forward_solution(info, None, src, mne.make_sphere_model(centre, radius))
