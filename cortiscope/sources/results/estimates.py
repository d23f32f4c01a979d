"""Source estimates, as files that MNE opens."""

import tempfile
from pathlib import Path

import mne
import numpy as np

from cortiscope.io.mne_objects import quiet
from cortiscope.io.outputs import scratch_space, write_atomically
from cortiscope.sources.heads.space import Space
from features.arrays import Array


def write_estimate(
    stem: Path, space: Space, values: Array, start: float = 0.0, step: float = 1.0
) -> list[Path]:
    """Write (sources,) or (sources, times) values, and return the files.

    A cortex gives STEM-lh.stc and STEM-rh.stc, and any other space STEM-vl.stc with its sources
    in STEM-src.fif. `mne.read_source_estimate` opens the first file. Times are in seconds.
    """
    data = np.asarray(values, float).reshape(len(space.positions), -1)
    vertices = [own["vertno"] for own in space.src]
    with scratch_space(), tempfile.TemporaryDirectory() as folder, quiet():
        draft = Path(folder, "estimate")
        if space.kind == "surface" and len(vertices) == 2:
            mne.SourceEstimate(data, vertices, start, step).save(draft, ftype="stc")
        else:
            # The format holds one list of vertices, so those of several spaces are numbered on.
            single = vertices if len(vertices) == 1 else [np.arange(len(data))]
            mne.VolSourceEstimate(data, single, start, step).save(draft, ftype="stc")
            src = space.src if len(vertices) == 1 else _as_points(space)
            mne.write_source_spaces(f"{draft}-src.fif", src)
        drafts = sorted(Path(folder).iterdir(), key=lambda own: (own.suffix != ".stc", own.name))
        written = [stem.with_name(stem.name + own.name.removeprefix(draft.name)) for own in drafts]
        for own, path in zip(drafts, written, strict=True):
            write_atomically(path, own.read_bytes())
    return written


def _as_points(space: Space) -> mne.SourceSpaces:
    normals = np.concatenate([own["nn"][own["vertno"]] for own in space.src])
    points = mne.setup_volume_source_space(pos={"rr": space.positions, "nn": normals})
    points[0]["coord_frame"] = space.src[0]["coord_frame"]
    return points
