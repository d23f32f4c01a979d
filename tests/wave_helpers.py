"""A small simulated cortex under radial magnetometers, as arrays and as MNE's files."""

import mne
import numpy as np

from cortiscope.studies.simulate.signals import background
from simulations.meg import Patch, folded_patch

SFREQ = 250
TIMES = np.arange(-20, 21) / SFREQ
_HEIGHT = np.linspace(0.98, -0.1, 96)
_TURN = np.arange(96) * np.pi * (3 - np.sqrt(5))
OUTWARD = np.column_stack(
    [np.sqrt(1 - _HEIGHT**2) * np.cos(_TURN), np.sqrt(1 - _HEIGHT**2) * np.sin(_TURN), _HEIGHT]
)
SENSORS = 0.095 * OUTWARD


def cortex(spacing):
    """Return a left patch and its mirror image, as one mesh."""
    left = folded_patch(spacing, (0.07, 0.045))
    return Patch(
        np.vstack([left.positions, left.positions * [-1, 1, 1]]),
        np.vstack([left.triangles, left.triangles[:, ::-1] + len(left.positions)]),
        np.vstack([left.flat, left.flat]),
    )


def free_gain(positions):
    apart = SENSORS[:, np.newaxis] - positions
    cubes = np.linalg.norm(apart, axis=2, keepdims=True) ** 3
    return 1e-7 * np.cross(apart, OUTWARD[:, np.newaxis]) / cubes


def normal_gain(patch):
    return np.einsum("cso,so->cs", free_gain(patch.positions), patch.mesh.normals)


def centre(patch, side):
    half = len(patch.positions) // 2
    return side * half + int(np.linalg.norm(patch.flat[:half], axis=1).argmin())


def noise(rng, samples):
    """Return 1/f activity from all over the head and sensor noise, with an SD of about 1."""
    places = rng.standard_normal((150, 3))
    places = 0.06 * places / np.linalg.norm(places, axis=1, keepdims=True)
    mixing = np.einsum("cso,so->cs", free_gain(places), rng.standard_normal((150, 3)))
    field = mixing @ background(rng, (150, samples), SFREQ, slope=1)
    return field / field.std() + 0.1 * rng.standard_normal(field.shape)


def magnetometers():
    info = mne.create_info([f"MEG {number:03}" for number in range(len(SENSORS))], SFREQ, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head")
    for channel, place, outward in zip(info["chs"], SENSORS, OUTWARD, strict=True):
        across = np.cross([0, 0, 1], outward) / np.hypot(*outward[:2])
        channel["loc"][:] = np.concatenate([place, across, np.cross(outward, across), outward])
        channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    return info


def write_forward(path, patch, info, origin=(0.0, 0.0, 0.0), surface=True):
    """Write MNE's sphere forward for the two halves of `patch`, or for its bare points."""
    places = patch.positions + origin
    normals = patch.mesh.normals
    src = mne.setup_volume_source_space(pos={"rr": places, "nn": normals}, verbose="error")
    if surface:
        half = len(places) // 2
        sides = []
        for side, triangles in enumerate(np.split(patch.triangles, 2)):
            vertices = slice(side * half, (side + 1) * half)
            sides.append(
                dict.fromkeys(("use_tris", "nearest", "pinfo", "patch_inds", "dist"))
                | {"type": "surf", "id": 101 + side, "coord_frame": src[0]["coord_frame"]}
                | {"rr": places[vertices], "nn": normals[vertices], "tris": triangles - side * half}
                | {"np": half, "nuse": half, "ntri": len(triangles), "nuse_tri": 0}
                | {"inuse": np.ones(half, int), "vertno": np.arange(half), "subject_his_id": "s"}
            )
        src = mne.SourceSpaces(sides, src.info)
    sphere = mne.make_sphere_model(origin, None, verbose="error")
    forward = mne.make_forward_solution(info, None, src, sphere, eeg=False, verbose="error")
    mne.write_forward_solution(path, forward, overwrite=True, verbose="error")
    return path
