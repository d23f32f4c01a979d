"""Interictal spikes as waves that travel over the cortex (Kuznetsova and Ossadtchi 2022).

It is built from section 4.2 of Ossadtchi's dissertation (2022). This module clusters the fits.

Method: Travelling waves
------------------------
The method is by Kuznetsova and Ossadtchi (2022), and is built from section 4.2 of Ossadtchi's
dissertation. RAP-MUSIC finds the region in which a spike starts. From each vertex there, basis
waves run along the mesh at each speed, and a non-negative LASSO mixes them. The departures are:

- A wave must also beat a static source, which is the same search with no delays. *Reason:* A slow
  wave fits a static spike well too, so R² alone tells them apart poorly.
- The raised cosine only starts a fit of the spike's own waveform, and does not wrap around.
  *Reason:* Spikes differ in width, shape and sign.
- There are 8 evenly spaced directions, and not one for each neighbour. *Reason:* Their number would
  depend on the mesh.
- The data are whitened in space and frequency, from 6 to 120 Hz. *Reason:* Brain noise is strongest
  in the slow, smooth fields that hide a wave's motion.
- The LASSO's penalty is 0.1 of the best match, or more in strong noise. *Reason:* The dissertation
  gives none.
- Speed and direction are averaged over the fits that are nearly the best. *Reason:* Noise decides
  among those.
- A dipole may point any way that the nearby cortex allows, and needs a correlation of 0.8, not
  0.97. *Reason:* A wave is no single dipole, and whitening lowers the correlation.
- Dipoles over 4 cm from the strongest are projected out. *Reason:* A second focus that lags would
  pass for motion.
- Waves are clustered by their start. *Reason:* Their dipoles lie along their paths, and scatter.

`--preset paper` fits the dissertation's raised cosine to unwhitened data, with a direction for each
neighbour, and takes the start, time and speed of the best R². A spike is wave-like at a correlation
of 0.97 and an `r2` of 0.6, which [most static spikes reach too](../benchmarks.md#travelling-waves).
`r2` is then of all channels over the wave's duration, `start_time` is when the wave begins, and
`r2_static` and `evidence` are empty. The dissertation gives no paths, region, penalty or
orientation of the dipole, so those remain ours, and a wave may have either sign.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from features.arrays import Array
from features.errors import InputError
from features.sources.checks import checked_gain, checked_numbers
from features.sources.mesh import Mesh
from features.sources.published_waves import PublishedWaveFitter
from features.sources.wave_noise import WINDOW_SECONDS, SpikeWindow
from features.sources.wave_scan import SpikeFit, WaveFitter, WaveSettings, check_mesh

_SPIKE_COLUMNS = {
    **dict.fromkeys(("subspace_correlation", "r2", "r2_static", "evidence", "speed"), float),
    **dict.fromkeys(("start", "dipole", "other_sources"), int),
    **dict.fromkeys(("start_time", "spherical"), float),
}
DIRECTION_COLUMNS = ["direction_x", "direction_y", "direction_z"]
_CLUSTER_COLUMNS = {
    **dict.fromkeys(("cluster", "source", "spikes", "waves"), int),
    **dict.fromkeys(("share", "share_low", "share_high", "r2", "r2_static", "speed"), float),
    **dict.fromkeys(DIRECTION_COLUMNS, float),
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
        rows = [[getattr(fit, name) for name in _SPIKE_COLUMNS] for fit in fits]
        spikes = pd.DataFrame(rows, columns=list(_SPIKE_COLUMNS)).astype(_SPIKE_COLUMNS)
        spikes[DIRECTION_COLUMNS] = np.reshape([fit.direction for fit in fits], (-1, 3))
        spikes["directions"] = np.array([len(fit.rays.ends) for fit in fits], int)
        focal = spikes.subspace_correlation >= settings.min_correlation
        wave, source = focal & (spikes.r2 >= settings.min_r2), spikes.dipole.to_numpy()
        if not settings.paper:
            wave &= spikes.evidence >= settings.min_evidence
            # A wave's dipole lies halfway along its path, so waves from one place would scatter.
            source = np.where(wave, spikes.start, spikes.dipole)
        groups = _find_clusters(positions[source], focal.to_numpy(), settings)
        spikes.insert(0, "source", source)
        spikes.insert(0, "wave_like", wave)
        spikes.insert(0, "focal", focal)
        summaries = [_cluster_row(spikes.iloc[members], positions) for members in groups]
        order = sorted(range(len(groups)), key=lambda k: (-summaries[k][3], -len(groups[k])))
        labels = np.zeros(len(spikes), int)
        for rank, index in enumerate(order, 1):
            labels[groups[index]] = rank
        spikes.insert(0, "cluster", labels)
        spikes.insert(0, "spike", np.arange(len(spikes)))
        ranked = [[rank, *summaries[index]] for rank, index in enumerate(order, 1)]
        clusters = pd.DataFrame(ranked, columns=list(_CLUSTER_COLUMNS)).astype(_CLUSTER_COLUMNS)
        return cls(spikes, _directions(fits), clusters, times, fits, len(positions))

    def activity(self, spike: int) -> Array:
        """Return (sources, times) of the wave that fits a spike best, wave-like or not."""
        activity = np.zeros((self.sources, len(self.times)))
        activity[self.fits[spike].vertices] = self.fits[spike].activity
        return activity


def _find_clusters(places: Array, focal: Array, settings: WaveSettings) -> list[Array]:
    """Take the ball that holds the most spikes, and again from the rest, while it holds enough."""
    groups = []
    remaining = np.flatnonzero(focal)
    while len(remaining) >= settings.cluster_size:
        tree = KDTree(places[remaining])
        counts = tree.query_ball_point(
            places[remaining], settings.cluster_radius, return_length=True
        )
        if counts.max() < settings.cluster_size:
            break
        members = tree.query_ball_point(places[remaining[counts.argmax()]], settings.cluster_radius)
        groups.append(np.sort(remaining[members]))
        remaining = np.delete(remaining, members)
    return groups


def _cluster_row(members: pd.DataFrame, positions: Array) -> list[float]:
    from scipy.stats import binomtest

    sources = members.source.to_numpy()
    waves = members[members.wave_like]
    offsets = positions[sources] - positions[sources].mean(axis=0)
    return [
        sources[np.linalg.norm(offsets, axis=1).argmin()],
        len(members),
        len(waves),
        len(waves) / len(members),
        *binomtest(len(waves), len(members)).proportion_ci(method="wilson"),
        members.r2.median(),
        members.r2_static.median(skipna=False),
        waves.speed.median() if len(waves) else np.nan,
        *waves[DIRECTION_COLUMNS].mean(),
    ]


def _directions(fits: Sequence[SpikeFit]) -> pd.DataFrame:
    kinds = {"spike": int, "end": int, "weight": float} | dict.fromkeys(DIRECTION_COLUMNS, float)
    rows = [
        [spike, end, weight, *direction]
        for spike, fit in enumerate(fits)
        for end, direction, weight in zip(*fit.rays, strict=True)
    ]
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


def fitter_for(
    settings: WaveSettings, window: SpikeWindow
) -> tuple[type[WaveFitter | PublishedWaveFitter], Callable[[Array], Array]]:
    """Return the class that fits spikes, and what makes its input of (..., channels, samples)."""
    return (PublishedWaveFitter, window.samples) if settings.paper else (WaveFitter, window.spectra)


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

    The [method](methods.md#travelling-waves) has been checked only on simulated spikes.

    Parameters
    ----------
    gain : array of shape (channels, sources, orientations)
        The forward model: one orientation normal to the cortex, or x, y and z in the frame of
        `positions`.
    spikes : array of shape (spikes, channels, samples) or (channels, samples)
        160 ms or more of each spike, with its peak at the middle.
    sfreq
        The sampling rate in Hz, which is 100 or more.
    positions : array of shape (sources, 3)
        The vertices of the cortex, in metres, best 4 mm apart or less and at most 7.
    triangles : array of shape (triangles, 3)
        Their indices, all winding the same way.
    background : array of shape (channels, samples) or (stretches, channels, samples)
        10 s or more of the same recording without spikes.
    **settings
        `speeds`, the range to search, by default (0.3, 1.5) m/s. `duration`, for which a wave
        travels, by default 0.02 s. `min_correlation` with a dipole, which makes a spike `focal`, by
        default 0.8. `min_r2` and `min_evidence`, which make a focal spike `wave_like`, by default
        0.6 and 10. `cluster_radius` and `cluster_size`, by default 0.01 m and 10 spikes. `preset`,
        which is `default` or `paper`.

    Returns
    -------
    spikes, directions, clusters : pandas.DataFrame
        The [tables](formats.md#travelling-waves) that the command writes.
    activity : callable
        `activity(spike)` is the best wave of a spike, of shape (sources, times).
    times : array of shape (times,)
        Seconds from the peak.

    References
    ----------
    Kuznetsova A, Ossadtchi A (2022). Analysis of the local dynamics of interictal discharge
    propagation using a travelling wave model (in Russian). Zhurnal Vysshei Nervnoi Deyatelnosti im.
    I. P. Pavlova, pages 370-386.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.spatial import Delaunay, distance
    >>> from features.sources import travelling_waves
    >>> rng = np.random.default_rng(0)
    >>> flat = 0.003 * np.indices((15, 15)).reshape(2, -1).T  # a flat cortex, in metres
    >>> gain = np.exp(-((distance.cdist(flat[::4], flat) / 0.012) ** 2))
    >>> path = 15 * np.arange(4, 10) + 7  # six vertices along x, reached 4 ms apart: 0.75 m/s
    >>> times = np.arange(-50, 51) / 500 - 0.004 * np.arange(-3, 3)[:, np.newaxis]
    >>> spike = gain[:, path] @ np.exp(-((times / 0.01) ** 2))
    >>> noise = 0.05 * rng.standard_normal((57, 5200))
    >>> cortex = {"positions": np.c_[flat, np.zeros(225)], "triangles": Delaunay(flat).simplices}
    >>> waves = travelling_waves(
    ...     gain[..., np.newaxis], spike + noise[:, :101], 500, background=noise[:, 101:], **cortex
    ... )
    >>> waves.spikes[["wave_like", "direction_x"]].round().to_numpy().tolist()
    [[True, 1.0]]
    """
    wave_settings = WaveSettings.of(**settings)
    window = SpikeWindow.at(sfreq)
    mesh = Mesh.of(positions, triangles)
    check_mesh(mesh)
    normal = _normal_gain(checked_gain(gain), mesh)
    events = _stretches(spikes, "spikes", len(normal), window)
    quiet = _stretches(background, "background", len(normal), window)
    size = len(window.times)
    cuts = range(0, quiet.shape[2] - size + 1, size)
    kind, prepared = fitter_for(wave_settings, window)
    noise = np.concatenate([prepared(quiet[..., cut : cut + size]) for cut in cuts])
    fitter = kind(normal, mesh, window, noise, wave_settings)
    fits = [fitter.fit(prepared(event)) for event in events]
    return Waves.of(fits, mesh.positions, window.times, wave_settings)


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


def _stretches(values: Any, name: str, channels: int, window: SpikeWindow) -> Array:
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
            f"{name} must last {1e3 * WINDOW_SECONDS:g} ms, which is {len(window.times)} samples, "
            f"and has {array.shape[-1]}. Cut longer stretches."
        )
    return array.reshape(-1, *array.shape[-2:])
