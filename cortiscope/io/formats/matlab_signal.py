"""A `.mat` variable as channels and samples: a matrix, or a cell array of trials or of channels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cortiscope.io.formats.hdf5 import Dataset
from features.arrays import Array


@dataclass(frozen=True)
class Matrix:
    """The `parts` follow one another. Each is (channels, samples), or still on disk."""

    parts: list[Any]

    @property
    def channels(self) -> int:
        return _sides(self.parts[0])[0]

    @cached_property
    def edges(self) -> list[int]:
        """The first sample of each part, and the stop of the last."""
        return np.cumsum([0, *(_sides(own)[1] for own in self.parts)]).tolist()

    def __len__(self) -> int:
        return self.edges[-1]

    def read(self, first: int, stop: int) -> Array:
        edges, pieces = self.edges, []
        for part, begin, end in zip(self.parts, edges, edges[1:], strict=False):
            if begin < stop and first < end:
                a, b = max(first - begin, 0), stop - begin
                pieces.append(part.read(a, b) if isinstance(part, Dataset) else part[:, a:b])
        return np.hstack(pieces).astype(float)


def shapes_in(value: Any) -> list[tuple[int, ...]]:
    """Return the shape of a numeric array, or those in a cell array of them, or none."""
    parts = value if isinstance(value, list) else [value]
    numeric = all(
        isinstance(own, Dataset) or (isinstance(own, np.ndarray) and own.dtype.kind in "iuf")
        for own in parts
    )
    return [own.shape for own in parts] if numeric else []


def are_vectors(value: Any) -> bool:
    """Tell whether these are several vectors of one length, which may be channels or trials."""
    sides = {tuple(side for side in own if side > 1) for own in shapes_in(value)}
    return len(shapes_in(value)) > 1 and len(sides) == 1 and len(sides.pop()) == 1


def matrix_of(value: Any, channels_first: bool = False) -> Matrix | None:
    """Time is the longer side, unless `channels_first`. Return None if the parts do not agree."""
    parts = value if isinstance(value, list) else [value]
    # HDF5 holds MATLAB's axes in reverse.
    upright = [
        own._replace(time_first=True) if isinstance(own, Dataset) else np.atleast_2d(own)
        for own in parts
    ]
    turned = [
        own._replace(time_first=False) if isinstance(own, Dataset) else own.T for own in upright
    ]
    ways = [upright] if channels_first else [upright, turned]
    fitting = [Matrix(way) for way in ways if len({_sides(own)[0] for own in way}) == 1]
    return min(fitting, key=lambda own: own.channels, default=None)


def stacked(vectors: list[Any]) -> Matrix:
    rows = (own.read(0, max(own.shape)) if isinstance(own, Dataset) else own for own in vectors)
    return Matrix([np.array([np.ravel(row) for row in rows])])


def _sides(part: Any) -> tuple[int, int]:
    if isinstance(part, Dataset):
        return part.channels, part.shape[not part.time_first]
    return part.shape
