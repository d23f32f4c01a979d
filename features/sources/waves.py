"""Interictal spikes as waves that travel over the cortex (Ossadtchi's dissertation, 4.2)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from features.arrays import Array
from features.errors import InputError
from features.sources.checks import checked_gain, checked_numbers
from features.sources.mesh import Mesh
from features.sources.wave_noise import WINDOW, Window
from features.sources.wave_scan import Scanner, SpikeFit, check_mesh
from features.sources.wave_settings import WaveSettings

_MEASURES = {
    **dict.fromkeys(("subspace_correlation", "r2", "r2_static", "evidence", "speed"), float),
    **dict.fromkeys(("start", "dipole", "other_sources"), int),
    **dict.fromkeys(("start_time", "spherical"), float),
}
_DIRECTION = ["direction_x", "direction_y", "direction_z"]
_CLUSTERS = {
    **dict.fromkeys(("cluster", "source", "spikes", "waves"), int),
    **dict.fromkeys(("share", "share_low", "share_high", "r2", "r2_static", "speed"), float),
    **dict.fromkeys(_DIRECTION, float),
}


@dataclass(frozen=True)
class Waves:
    spikes: pd.DataFrame
    directions: pd.DataFrame
    clusters: pd.DataFrame
    times: Array = field(repr=False)
    fits: Sequence[SpikeFit] = field(repr=False)
    sources: int = field(repr=False)

    @classmethod
    def of(
        cls, fits: Sequence[SpikeFit], positions: Array, times: Array, settings: WaveSettings
    ) -> Self:
        rows = [[getattr(fit, name) for name in _MEASURES] for fit in fits]
        spikes = pd.DataFrame(rows, columns=list(_MEASURES)).astype(_MEASURES)
        spikes[_DIRECTION] = np.reshape([fit.direction for fit in fits], (-1, 3))
        spikes["directions"] = np.array([len(fit.rays.ends) for fit in fits], int)
        focal = spikes.subspace_correlation >= settings.min_correlation
        wave = focal & (spikes.evidence >= settings.min_evidence) & (spikes.r2 >= settings.min_r2)
        # A wave's dipole lies halfway along its path, so waves from one place would scatter.
        source = np.where(wave, spikes.start, spikes.dipole)
        groups = _dense_groups(positions[source], focal.to_numpy(), settings)
        spikes.insert(0, "source", source)
        spikes.insert(0, "wave_like", wave)
        spikes.insert(0, "focal", focal)
        summaries = [_summary(spikes.iloc[members], positions) for members in groups]
        order = sorted(range(len(groups)), key=lambda k: (-summaries[k][3], -len(groups[k])))
        labels = np.zeros(len(spikes), int)
        for rank, index in enumerate(order, 1):
            labels[groups[index]] = rank
        spikes.insert(0, "cluster", labels)
        spikes.insert(0, "spike", np.arange(len(spikes)))
        ranked = [[rank, *summaries[index]] for rank, index in enumerate(order, 1)]
        clusters = pd.DataFrame(ranked, columns=list(_CLUSTERS)).astype(_CLUSTERS)
        return cls(spikes, _directions(fits), clusters, times, fits, len(positions))

    def activity(self, spike: int) -> Array:
        """Return (sources, times) of the wave that fits a spike best, wave-like or not."""
        activity = np.zeros((self.sources, len(self.times)))
        activity[self.fits[spike].vertices] = self.fits[spike].activity
        return activity


def _dense_groups(places: Array, free: Array, settings: WaveSettings) -> list[Array]:
    """Take the ball that holds the most spikes, and again from the rest, while it holds enough."""
    groups, left = [], np.flatnonzero(free)
    while len(left) >= settings.cluster_size:
        tree = KDTree(places[left])
        counts = tree.query_ball_point(places[left], settings.cluster_radius, return_length=True)
        if counts.max() < settings.cluster_size:
            break
        members = tree.query_ball_point(places[left[counts.argmax()]], settings.cluster_radius)
        groups.append(np.sort(left[members]))
        left = np.delete(left, members)
    return groups


def _summary(members: pd.DataFrame, positions: Array) -> list[float]:
    from scipy.stats import binomtest

    sources, waves = members.source.to_numpy(), members[members.wave_like]
    offsets = positions[sources] - positions[sources].mean(axis=0)
    return [
        sources[np.linalg.norm(offsets, axis=1).argmin()],
        len(members),
        len(waves),
        len(waves) / len(members),
        *binomtest(len(waves), len(members)).proportion_ci(method="wilson"),
        members.r2.median(),
        members.r2_static.median(),
        waves.speed.median() if len(waves) else np.nan,
        *waves[_DIRECTION].mean(),
    ]


def _directions(fits: Sequence[SpikeFit]) -> pd.DataFrame:
    kinds = {"spike": int, "end": int, "weight": float} | dict.fromkeys(_DIRECTION, float)
    rows = [
        [spike, end, weight, *direction]
        for spike, fit in enumerate(fits)
        for end, direction, weight in zip(*fit.rays, strict=True)
    ]
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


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
