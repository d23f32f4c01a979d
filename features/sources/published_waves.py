"""The fit of one spike as published by Kuznetsova and Ossadtchi (2022).

It follows sections 4.2.2 and 4.2.3 of Ossadtchi's dissertation: no whitening, a fixed raised
cosine, a direction for each neighbour, and R² alone. What those leave open is as in `wave_scan`:
the paths, the region of start vertices, the range of start times and the LASSO's penalty.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from features.arrays import Array
from features.errors import InputError
from features.matrices import principal_axes
from features.sources.mesh import Mesh, unit
from features.sources.rap_music import patch_fields, rap_music
from features.sources.sensors import sensor_type_scales
from features.sources.wave_basis import MAX_SHIFT_SECONDS, PENALTY_SHARE, non_negative_lasso
from features.sources.wave_noise import SpikeWindow
from features.sources.wave_scan import Rays, SpikeFit, WaveSettings, start_vertices

_MAX_START_TIMES = 61
_LASSO_SWEEPS = 30
_MIN_SENSOR_ENERGY = 1e-6
"""Field patterns with less of the strongest one's energy add nothing to any basis wave."""


class PublishedWaveFitter:
    """Takes what `WaveFitter` does, but as `SpikeWindow.samples` and not as spectra."""

    def __init__(
        self,
        gain: Array,
        mesh: Mesh,
        window: SpikeWindow,
        background: Array,
        settings: WaveSettings,
    ) -> None:
        self._mesh, self._times, self._settings = mesh, window.times, settings
        # RAP-MUSIC needs the level of the noise to tell the rank of the signal.
        scales = sensor_type_scales(gain[..., np.newaxis])[:, np.newaxis]
        noise = np.median((background * scales).std(axis=(1, 2))) if len(background) else 0
        if not noise:
            raise InputError("The background is flat. Give signal from between the spikes.")
        self._scales = scales / noise
        self._unit = float(np.linalg.norm(gain * self._scales, axis=0).mean())
        self._gain = (gain * self._scales / self._unit).astype(np.float32)
        self._fields = patch_fields(self._gain, mesh)

        self._step = float(window.times[1] - window.times[0])
        steps = np.arange(max(round(settings.duration / self._step), 2))
        self._courses = 1 + np.cos(2 * np.pi * (steps - steps[:, np.newaxis]) / len(steps))
        """The dissertation's S: (places, samples)."""
        middles = sliding_window_view(window.times, len(steps)).mean(axis=1)
        onsets = np.flatnonzero(abs(middles) <= MAX_SHIFT_SECONDS)
        self._onsets = onsets[:: -(-len(onsets) // _MAX_START_TIMES)]

    def fit(self, samples: Array) -> SpikeFit:
        data, mesh = samples * self._scales, self._mesh
        around_peak = data[:, abs(self._times) <= MAX_SHIFT_SECONDS]
        main, *others = rap_music(self._fields, around_peak, self._settings.min_correlation)
        starts = start_vertices(mesh, [main.source])
        vertices = self._paths(starts)
        fields, sensors = self._basis_fields(vertices)
        stretches = sliding_window_view(data, len(self._courses), axis=1)[:, self._onsets]
        weights, r2 = self._mixtures(fields, sensors, stretches)
        candidate, stretch = np.unravel_index(r2.argmax(), r2.shape)

        best, path = weights[candidate, stretch], vertices[candidate]
        on_mesh = path >= 0
        by_direction = (best[:-1] + best[-1] / on_mesh[:, 0].sum()) * on_mesh[:, 0]
        active, rows = np.unique(path[on_mesh], return_inverse=True)
        directions, places = np.nonzero(on_mesh)
        onset, length = self._onsets[stretch], len(self._courses)
        during = slice(onset, onset + length)
        activity = np.zeros((len(active), len(self._times)))
        courses = by_direction[directions, np.newaxis] * self._courses[places]
        np.add.at(activity[:, during], rows, courses)
        wave = np.full_like(data, np.nan)
        wave[:, during] = self._gain[:, active] @ activity[:, during]
        patterns = np.linalg.svd(data, full_matrices=False)[0][:, :2]

        start = int(starts[candidate // len(self._settings.speed_grid)])
        ends = path[np.arange(len(path)), np.maximum(on_mesh.sum(axis=1) - 1, 0)]
        headings = unit(mesh.positions[ends] - mesh.positions[start])
        shares = abs(best) / max(abs(best).sum(), 1e-30)
        kept = np.argsort(-shares[:-1])[: np.count_nonzero(shares[:-1])]
        sounding = activity.any(axis=1) | (active == start)
        return SpikeFit(
            dipole=main.source,
            subspace_correlation=main.correlation,
            other_sources=len(others),
            start=start,
            start_time=float(self._times[onset]),
            speed=float(self._settings.speed_grid[candidate % len(self._settings.speed_grid)]),
            direction=unit(abs(by_direction) @ headings),
            rays=Rays(ends[kept], headings[kept], shares[kept]),
            spherical=float(shares[-1]),
            r2=float(r2[candidate, stretch]),
            r2_static=np.nan,
            evidence=np.nan,
            vertices=active[sounding],
            activity=(activity[sounding] / self._unit).astype(np.float32),
            traces=(patterns.T @ np.array([data, wave])).astype(np.float32),
        )

    def _paths(self, starts: Array) -> Array:
        """Return (starts × speeds, neighbours, places): the vertex at each sample, or -1."""
        speeds = self._settings.speed_grid
        distances = np.outer(speeds, np.arange(len(self._courses)) * self._step)
        paths = self._mesh.paths_to_neighbours(starts, distances.max())
        before, after, between = paths.at(distances.ravel())
        vertices = np.where(between < 0.5, before, after)
        vertices[self._mesh.neighbours[starts] == starts[:, np.newaxis]] = -1
        by_speed = vertices.reshape(*vertices.shape[:2], *distances.shape).swapaxes(1, 2)
        return by_speed.reshape(-1, *by_speed.shape[2:])

    def _basis_fields(self, vertices: Array) -> tuple[Array, Array]:
        """Return (candidates, waves, places, sensors), and those (sensors, channels).

        The last wave is the spherical one.
        """
        near = self._gain[:, np.unique(vertices[vertices >= 0])].astype(float)
        energies, axes = principal_axes(near @ near.T)
        sensors = axes.T[energies > _MIN_SENSOR_ENERGY * energies[0]].astype(np.float32)
        rows = np.vstack([(sensors @ self._gain).T, np.zeros(len(sensors), np.float32)])
        fields = rows[vertices]
        neighbours = (vertices[..., 0] >= 0).sum(axis=1, dtype=np.float32).reshape(-1, 1, 1, 1)
        spherical = fields.sum(axis=1, keepdims=True) / neighbours
        return np.concatenate([fields, spherical], axis=1), sensors

    def _mixtures(self, fields: Array, sensors: Array, stretches: Array) -> tuple[Array, Array]:
        """Return the LASSO's weights, as (candidates, start times, waves), and the R² of each.

        All the weights of a mixture have one sign, since the side that a normal points to is a
        convention. `stretches` is (channels, start times, samples).
        """
        waves = (self._courses.T.astype(np.float32) @ fields).reshape(*fields.shape[:2], -1)
        norms = np.maximum(np.linalg.norm(waves, axis=2, keepdims=True), np.float32(1e-12))
        waves /= norms
        seen = np.tensordot(stretches, sensors, (0, 1)).reshape(stretches.shape[1], -1)
        matches = (waves @ seen.T.astype(np.float32)).swapaxes(1, 2)
        signs = np.sign(np.take_along_axis(matches, abs(matches).argmax(2)[..., np.newaxis], 2))
        flat = (matches * signs).reshape(-1, matches.shape[2])
        grams = np.repeat(waves @ waves.mT, len(seen), axis=0)
        penalty = PENALTY_SHARE * flat.max(axis=1, keepdims=True)
        weights = non_negative_lasso(grams, flat, penalty, _LASSO_SWEEPS)
        explained = np.sum(weights * (2 * flat - np.einsum("pij,pj->pi", grams, weights)), axis=1)
        totals = np.maximum(np.square(stretches).sum(axis=(0, 2)), 1e-30)
        unscaled = weights.reshape(matches.shape) * signs / norms.swapaxes(1, 2)
        return unscaled, explained.reshape(matches.shape[:2]) / totals
