"""A matrix in an HDF5 file, which is open only while it is read."""

from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from features.arrays import Array


class Dataset(NamedTuple):
    file: str
    name: str
    shape: tuple[int, ...]
    time_first: bool

    @classmethod
    def of(cls, dataset: Any, time_first: bool) -> Self:
        return cls(
            str(Path(dataset.file.filename).absolute()), dataset.name, dataset.shape, time_first
        )

    @property
    def channels(self) -> int:
        return (*self.shape, 1)[self.time_first]

    def read(self, first: int, stop: int) -> Array:
        """Return (channels, samples)."""
        import h5py

        with h5py.File(self.file, "r") as file:
            data = file[self.name]
            return np.atleast_2d(data[first:stop].T if self.time_first else data[:, first:stop])
