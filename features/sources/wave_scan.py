"""One spike as a travelling wave, and as a static source with just the same freedom."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from features.arrays import Array, evenly
from features.errors import InputError, warn
from features.sources.mesh import Mesh, unit
from features.sources.rap_music import patch_fields, rap_music
from features.sources.sensors import principal_axes
from features.sources.wave_basis import DIRECTIONS, Basis, Fits, delays, directed, fit_waves
from features.sources.wave_noise import LOCAL_SENSORS, Background, Window
from features.sources.wave_settings import WaveSettings

FINE, COARSEST = 0.004, 0.007
_SPEEDS = 7
_REGION, _MOST_STARTS = 0.016, 150
_ELSEWHERE, _DIPOLAR = 0.04, 0.8
_FAINT, _LOUDEST, _TEMPERATURE = 4.0, 1e4, 6.0


class Rays(NamedTuple):
    """The directed waves that the LASSO kept, strongest first."""

    ends: Array
    directions: Array
    weights: Array


@dataclass(frozen=True)
class SpikeFit:
    dipole: int
    subspace_correlation: float
    other_sources: int
    start: int
    start_time: float
    speed: float
    direction: Array
    rays: Rays
    spherical: float
    r2: float
    r2_static: float
    evidence: float
    vertices: Array
    activity: Array
    """(vertices, samples) of the best wave, in the unit of the gain's sources."""
    traces: Array
    """The data, the wave and the static source, on the data's two main patterns over time."""


def check_mesh(mesh: Mesh) -> None:
    apart = f"The sources are {1e3 * mesh.spacing:.1f} mm apart along the surface"
    remedy = 'Make the source space with spacing="ico5" or "oct7" in MNE.'
    if mesh.spacing > COARSEST:
        raise InputError(
            f"{apart}, which is too coarse for waves: a slow one would hardly leave its vertex. "
            f"They need {1e3 * COARSEST:g} mm at most, and better {1e3 * FINE:g}. {remedy}"
        )
    if mesh.spacing > FINE:
        warn(f"{apart}, so paths and speeds follow its folds only roughly. {remedy}")


class Scanner:
    """What all the spikes of a recording share. `gain` is (channels, sources)."""

    def __init__(
        self,
        gain: Array,
        mesh: Mesh,
        window: Window,
        background: Array,
        settings: WaveSettings,
    ) -> None:
        self.mesh, self.window, self._duration = mesh, window, settings.duration
        self._speeds = np.unique(np.linspace(*settings.speeds, _SPEEDS))
        self._background = Background.of(gain, background)
        whitened = self._background.whitener @ gain
        self._scale = float(np.linalg.norm(whitened, axis=0).mean())
        self._gain = (whitened / self._scale).astype(np.float32)
        self._fields = patch_fields(self._gain, mesh)

    def fit(self, spectra: Array) -> SpikeFit:
        """`spectra` is (channels, freqs), from `Window.spectra`."""
        x = self._background.whitened(spectra)
        # With next to no noise, as in a simulation, single precision would overflow.
        excess = max(float(np.linalg.norm(x)) / _LOUDEST, 1.0)
        emphasis = _emphasis(x / excess)
        x = x * emphasis / excess
        main, *others = rap_music(self._fields, x.view(float), _DIPOLAR)
        places = self.mesh.positions
        far = [np.linalg.norm(places[o.source] - places[main.source]) > _ELSEWHERE for o in others]
        near = [own.source for own, away in zip(others, far, strict=True) if not away]
        elsewhere = [own.field for own, away in zip(others, far, strict=True) if away]
        starts, sensors = self._region([main.source, *near], elsewhere)
        x = sensors @ x
        paths = self.mesh.paths(starts, DIRECTIONS, self._speeds[-1] * self._duration)
        basis = Basis.of(sensors @ self._gain, paths, self._speeds, self._duration)

        freqs, lags, colour = self.window.freqs, delays(self._duration), self._background.colour
        wave, static = (
            fit_waves(*basis.products(x, freqs, own), freqs, colour / emphasis)
            for own in (lags, 0 * lags)
        )
        total = max(float(np.sum(abs(x) ** 2)), 1e-30)
        best, rival = float(wave.explained[0]), float(static.explained[0])
        # What neither model explains is noise, whether of the brain or of the head model.
        noise = max((total - max(best, rival)) / (2 * len(x) * np.sum(emphasis**2)), 1.0)
        speed, direction, rays = self._motion(basis, wave, noise)

        candidate, shown = wave.candidates[0], colour * emphasis * excess
        vertices, spread = basis.spread(candidate, wave.weights[0])
        courses = self.window.courses(_delayed(wave, freqs, lags) * shown) / self._scale
        models = [x, _field(basis, wave, freqs, lags), _field(basis, static, freqs, 0 * lags)]
        patterns = np.linalg.svd(x.view(float), full_matrices=False)[0][:, :2]
        return SpikeFit(
            dipole=main.source,
            subspace_correlation=main.correlation,
            other_sources=len(elsewhere),
            start=int(basis.before[candidate, 0, 0]),
            start_time=float(self.window.times[abs(courses[0]).argmax()]),
            speed=speed,
            direction=direction,
            rays=rays,
            spherical=float(wave.weights[0, -1]),
            r2=best / total,
            r2_static=rival / total,
            evidence=(best - rival) / noise,
            vertices=vertices,
            activity=(spread @ courses).astype(np.float32),
            traces=self.window.courses(patterns.T @ np.array(models) * shown).astype(np.float32),
        )

    def _region(self, centres: list[int], elsewhere: list[Array]) -> tuple[Array, Array]:
        """Return the start vertices, and the virtual sensors that see the cortex around them.

        Those are blind to the fields from `elsewhere`: a second focus that lags is not a wave.
        """
        places = self.mesh.positions
        distances = np.linalg.norm(places[:, np.newaxis] - places[centres], axis=2).min(axis=1)
        starts = np.flatnonzero((distances <= _REGION) & self.mesh.normals.any(axis=1))
        near = self._gain[:, distances <= 2 * _REGION].astype(float)
        if elsewhere:
            lost = np.linalg.qr(np.column_stack(elsewhere))[0]
            near -= lost @ (lost.T @ near)
        count = min(LOCAL_SENSORS, len(near) - len(elsewhere))
        return starts[evenly(len(starts), _MOST_STARTS)], principal_axes(near @ near.T)[1].T[:count]

    def _motion(self, basis: Basis, wave: Fits, noise: float) -> tuple[float, Array, Rays]:
        """Average speed and direction over the fits that are nearly as good as the best."""
        ends, places = basis.ends(wave.candidates), self.mesh.positions
        directions = unit(places[ends] - places[basis.before[wave.candidates, :, 0]])
        net = unit(np.einsum("cd,cdx->cx", directed(wave.weights), directions))
        chances = softmax(wave.explained.astype(float) / (_TEMPERATURE * noise))
        weights = wave.weights[0, :-1]
        kept = np.argsort(-weights)[: np.count_nonzero(weights)]
        rays = Rays(ends[0, kept], directions[0, kept], weights[kept])
        return float(chances @ basis.speeds[wave.candidates]), unit(chances @ net), rays


def _emphasis(x: Array) -> Array:
    """Weigh each frequency as Wiener would, so that those without the spike add no noise."""
    pattern = np.linalg.svd(x.view(float), full_matrices=False)[0][:, 0]
    power = np.pad(abs(pattern @ x) ** 2 / 2, 1, "edge")
    power = np.convolve(power, [0.25, 0.5, 0.25], "valid") + 1e-3
    return np.sqrt(power / (power + _FAINT))


def _delayed(fits: Fits, freqs: Array, lags: Array) -> Array:
    return fits.waveforms[0] * np.exp(-2j * np.pi * np.outer(lags, freqs))


def _field(basis: Basis, fits: Fits, freqs: Array, lags: Array) -> Array:
    fields = np.tensordot(fits.weights[0], basis.fields[fits.candidates[0]], 1)
    return fields.T @ _delayed(fits, freqs, lags)
