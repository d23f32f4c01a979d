"""Where a model's sources lie."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import mne
import numpy as np

from cortiscope.io.mne_objects import quiet
from features.arrays import Array


@dataclass(frozen=True, eq=False)
class Space:
    positions: Array
    """(sources, 3) in metres, in the head's frame: x to the right, y to the front, z up."""
    normals: Array | None = None
    """(sources, 3), where the sources lie on a surface or have a fixed orientation."""
    triangles: Array = field(default_factory=lambda: np.empty((0, 3), int))
    """(faces, 3) indices of sources. Empty where there is no mesh."""
    src: Any = None
    """MNE's source spaces."""

    @classmethod
    def of(cls, forward: Any) -> Self:
        src, normals = forward["src"], None
        if mne.forward.is_fixed_orient(forward):
            normals = forward["source_nn"]
        elif src.kind == "surface":
            with quiet():
                normals = mne.convert_forward_solution(forward, force_fixed=True)["source_nn"]
        elif src.kind == "discrete":
            given = np.concatenate([own["nn"][own["vertno"]] for own in src])
            # MNE fills in one direction for all where none was given.
            normals = given if np.ptp(given, axis=0).max() > 1e-6 else None
        return cls(np.asarray(forward["source_rr"], float), normals, _triangles(src), src)

    @property
    def kind(self) -> str:
        """`surface`, `volume`, `discrete` or `mixed`."""
        return "discrete" if self.src is None else str(self.src.kind)

    @cached_property
    def spacing(self) -> float:
        """The median distance from a source to the nearest, in metres."""
        from scipy.spatial import KDTree

        if len(self.positions) < 2:
            return 0.01
        return float(np.median(KDTree(self.positions).query(self.positions, 2)[0][:, 1]))

    def peaks(self, values: Array, most: int = 5, apart: float = 0.02) -> list[int]:
        """Return the sources whose value is the largest within `apart` metres, largest first."""
        apart = max(apart, 1.8 * self.spacing)
        found: list[int] = []
        for source in np.argsort(-values, kind="stable").tolist():
            near = np.linalg.norm(self.positions - self.positions[source], axis=1) <= apart
            if values[source] >= values[near].max() and not near[found].any():
                found.append(source)
                if len(found) == most:
                    break
        return found

    def columns(self, sources: Any, suffix: str = "") -> dict[str, Array]:
        """Return a table's columns for some sources: index, hemisphere, vertex and place in mm."""
        sources = np.asarray(sources, int)
        sides = np.where(self.positions[:, 0] < 0, "left", "right")
        vertices = np.arange(len(sides))
        if self.src is not None:
            vertices = np.concatenate([own["vertno"] for own in self.src])
            if self.kind == "surface" and len(self.src) == 2:
                sides = np.repeat(["left", "right"], [own["nuse"] for own in self.src])
        x, y, z = (1e3 * self.positions[sources]).round(1).T
        named = {"source": sources, "hemisphere": sides[sources], "vertex": vertices[sources]}
        return {key + suffix: own for key, own in (named | {"x": x, "y": y, "z": z}).items()}


def _triangles(src: Any) -> Array:
    """Faces that lost a corner, as near the skull, are left out."""
    faces, first = [np.empty((0, 3), int)], 0
    for own in src:
        mesh = own.get("use_tris")
        if mesh is None and own["type"] == "surf":
            mesh = own.get("tris")
        if mesh is not None and np.size(mesh):
            source = np.full(own["np"], -1)
            source[own["vertno"]] = first + np.arange(own["nuse"])
            faces.append(source[mesh][(source[mesh] >= 0).all(axis=1)])
        first += own["nuse"]
    return np.vstack(faces)
