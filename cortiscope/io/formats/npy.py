"""NumPy's `.npy`, which holds no names, rate or unit."""

import math

import numpy as np

from cortiscope.io.formats.shared import Request, channels_of, numbered, refuse_transposed
from cortiscope.io.recording import Recording, Segment
from cortiscope.io.sources import Fetched, warn_cut_short
from features.arrays import Array
from features.errors import InputError


def read_npy(request: Request) -> Recording:
    path, npy = request.path, np.lib.format
    with path.open("rb") as file:
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_2_0, npy.read_array_header_1_0)[old](file)
        offset = file.tell()
    if len(shape) not in (1, 2) or dtype.kind not in "iuf" or not math.prod(shape):
        raise InputError(
            f"{path} holds {dtype} of shape {shape}. "
            "Save real numbers, in one dimension or as (channels, samples)."
        )
    count, promised = (1, *shape)[-2:]
    refuse_transposed(path, count, promised, "as (channels, samples)")
    sfreq = request.rate()
    length = min((path.stat().st_size - offset) // dtype.itemsize // count, promised)
    if length < promised:
        if count > 1 and not fortran:
            raise InputError(
                f"{path} is cut short. It holds one channel after another, so its last channels "
                "lack their samples. Copy or save it again."
            )
        warn_cut_short(path, length / sfreq, promised / sfreq)

    def fetch(first: int, stop: int, rows: list[int]) -> Array:
        # Mapped anew for each chunk, so that pages already read do not stay resident.
        mapped = np.memmap(path, dtype, "r", offset, (count, length), "F" if fortran else "C")
        return mapped[rows, first:stop]

    source = Fetched(
        fetch, str(path), sfreq, [Segment(0, length, 0.0)] * (length > 0), range(count)
    )
    return Recording(str(path), channels_of(path, numbered(count)), source, (path,))
