"""Interictal spikes as waves that travel over the cortex (Ossadtchi's dissertation, 4.2)."""

from typing import Any

import numpy as np

from features.arrays import Array
from features.errors import InputError
from features.sources.checks import checked_gain, checked_numbers
from features.sources.mesh import Mesh
from features.sources.wave_noise import WINDOW, Window
from features.sources.wave_scan import Scanner, check_mesh
from features.sources.wave_settings import WaveSettings
from features.sources.wave_tables import Waves


def travelling_waves(
    gain: Any,
    spikes: Any,
    sfreq: float,
    *,
    positions: Any,
    triangles: Any,
    background: Any,
    **settings: Any,
) -> Waves:
    """Fit each spike as a wave and as a static source, then cluster the spikes and rank them.

    The result has the tables `spikes`, `directions` and `clusters`, and `activity(spike)`.

    Parameters
    ----------
    gain
        (channels, sources, orientations): one orientation normal to the cortex, or x, y and z
        in the frame of `positions`.
    spikes
        (spikes, channels, samples), or one spike: 160 ms or more, with the peak at the middle.
    positions, triangles
        The cortex: (sources, 3) in metres, and (triangles, 3) indices that all wind the same way.
    background
        10 s or more of the same recording without spikes: (channels, samples), or several such
        stretches of one length.
    settings
        Any of `speeds`, `duration`, `min_r2`, `min_evidence`, `min_correlation`, `cluster_radius`
        and `cluster_size`, as docs/waves.md explains.
    """
    chosen, window = WaveSettings(**settings), Window.at(sfreq)
    mesh = Mesh.of(positions, triangles)
    check_mesh(mesh)
    normal = _normal_gain(checked_gain(gain), mesh)
    events = _stretches(spikes, "spikes", len(normal), window)
    quiet, size = _stretches(background, "background", len(normal), window), len(window.times)
    cuts = range(0, quiet.shape[2] - size + 1, size)
    noise = np.concatenate([window.spectra(quiet[..., cut : cut + size]) for cut in cuts])
    scanner = Scanner(normal, mesh, window, noise, chosen)
    fits = [scanner.fit(window.spectra(event)) for event in events]
    return Waves.of(fits, mesh.positions, window.times, chosen)


def _normal_gain(gain: Array, mesh: Mesh) -> Array:
    _, sources, orientations = gain.shape
    if sources != len(mesh.positions):
        raise InputError(f"gain has {sources} sources, but positions has {len(mesh.positions)}.")
    if orientations == 2:
        raise InputError(
            "A wave's currents are normal to the cortex, which two orientations do not tell. "
            "Give gain that one orientation, or x, y and z."
        )
    return gain[..., 0] if orientations == 1 else np.einsum("cso,so->cs", gain, mesh.normals)


def _stretches(values: Any, name: str, channels: int, window: Window) -> Array:
    if getattr(values, "ndim", 0) == 3 and not len(values):
        return np.empty((0, channels, len(window.times)))
    array = checked_numbers(values, name)
    if array.ndim not in (2, 3) or array.shape[-2] != channels:
        raise InputError(
            f"gain has {channels} channels, so {name} must be (count, {channels}, samples) or "
            f"({channels}, samples), not of shape {array.shape}."
        )
    if array.shape[-1] < len(window.times):
        raise InputError(
            f"{name} must last {1e3 * WINDOW:g} ms, which is {len(window.times)} samples, and has "
            f"{array.shape[-1]}. Cut longer stretches."
        )
    return array.reshape(-1, *array.shape[-2:])
