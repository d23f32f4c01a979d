"""The fit of one spike as a travelling wave, and as a static source with the same freedom.

After Kuznetsova and Ossadtchi (2022), in section 4.2.3 of Ossadtchi's dissertation. The static
source is our addition: a slow wave fits a static spike well too, so R² alone cannot tell them.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import softmax

from features.arrays import Array, evenly
from features.errors import InputError, is_paper, warn
from features.matrices import principal_axes
from features.sources.checks import check_between, check_count
from features.sources.mesh import Mesh, unit
from features.sources.rap_music import patch_fields, rap_music
from features.sources.wave_basis import (
    DIRECTIONS,
    BasisWaves,
    WaveFits,
    delays,
    directed,
    fit_waves,
)
from features.sources.wave_noise import LOCAL_SENSORS, NoiseWhitening, SpikeWindow

_FINE_SPACING_METRES = 0.004
_MAX_SPACING_METRES = 0.007
_SPEED_STEPS = 7
_ROI_RADIUS_METRES = 0.016
_MAX_START_VERTICES = 150
# RAP-MUSIC's further dipoles need this subspace correlation. Those further than this from the
# first are other foci, and are projected out.
_MIN_SUBSPACE_CORRELATION = 0.8
_OTHER_FOCUS_METRES = 0.04
_PUBLISHED_CORRELATION = 0.97
_WIENER_NOISE_POWER = 4.0
_MAX_DATA_NORM = 1e4
_SOFTMAX_TEMPERATURE = 6.0


@dataclass(frozen=True)
class WaveSettings:
    """What a user may set, in metres and seconds. `travelling_waves` explains each."""

    speeds: tuple[float, float] = (0.3, 1.5)
    duration: float = 0.02
    min_r2: float = 0.6
    min_evidence: float = 10.0
    min_correlation: float = 0.8
    cluster_radius: float = 0.01
    cluster_size: int = 10
    preset: str = "default"

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Fill in the defaults of the preset."""
        if not is_paper(given.get("preset", "default")):
            return cls(**given)
        if "min_evidence" in given:
            raise InputError(
                "The preset paper fits no static source, so min_evidence has no use. Leave one out."
            )
        given.setdefault("min_correlation", _PUBLISHED_CORRELATION)
        return cls(**given)

    @property
    def paper(self) -> bool:
        return self.preset == "paper"

    @property
    def speed_grid(self) -> Array:
        return np.unique(np.linspace(*self.speeds, _SPEED_STEPS))

    def __post_init__(self) -> None:
        try:
            slowest, fastest = self.speeds
        except (TypeError, ValueError):
            raise InputError("speeds must be two numbers: the slowest and the fastest.") from None
        check_between("The slowest speed", slowest, 0.01, 5, " m/s")
        check_between("The fastest speed", fastest, slowest, 5, " m/s")
        check_between("duration", self.duration, 0.005, 0.05, " s")
        check_between("min_r2", self.min_r2, 0, 1)
        check_between("min_evidence", self.min_evidence, 0, 1e6)
        check_between("min_correlation", self.min_correlation, 0, 1)
        check_between("cluster_radius", self.cluster_radius, 0.001, 0.1, " m")
        check_count("cluster_size", self.cluster_size)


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
    """The data, the wave and any static source, on the data's two main patterns over time."""


def check_mesh(mesh: Mesh) -> None:
    apart = f"The sources are {1e3 * mesh.spacing:.1f} mm apart along the surface"
    remedy = 'Make the source space with spacing="ico5" or "oct7" in MNE.'
    if mesh.spacing > _MAX_SPACING_METRES:
        raise InputError(
            f"{apart}, which is too coarse for waves: a slow one would hardly leave its vertex. "
            f"They need {1e3 * _MAX_SPACING_METRES:g} mm at most, and better "
            f"{1e3 * _FINE_SPACING_METRES:g}. {remedy}"
        )
    if mesh.spacing > _FINE_SPACING_METRES:
        warn(f"{apart}, so paths and speeds follow its folds only roughly. {remedy}")


def start_vertices(mesh: Mesh, dipoles: list[int]) -> Array:
    """Return the region of interest: where a wave may start, given the spike's dipoles."""
    near = _distances(mesh, dipoles) <= _ROI_RADIUS_METRES
    starts = np.flatnonzero(near & mesh.normals.any(axis=1))
    return starts[evenly(len(starts), _MAX_START_VERTICES)]


def _distances(mesh: Mesh, sources: list[int]) -> Array:
    places = mesh.positions
    return np.linalg.norm(places[:, np.newaxis] - places[sources], axis=2).min(axis=1)


class WaveFitter:
    """Fits the spikes of one recording. `gain` is (channels, sources)."""

    def __init__(
        self,
        gain: Array,
        mesh: Mesh,
        window: SpikeWindow,
        background: Array,
        settings: WaveSettings,
    ) -> None:
        self.mesh = mesh
        self.window = window
        self._duration = settings.duration
        self._speeds = settings.speed_grid
        self._whitening = NoiseWhitening.of(gain, background)
        whitened = self._whitening.whitener @ gain
        self._scale = float(np.linalg.norm(whitened, axis=0).mean())
        self._gain = (whitened / self._scale).astype(np.float32)
        self._fields = patch_fields(self._gain, mesh)

    def fit(self, spectra: Array) -> SpikeFit:
        """`spectra` is (channels, freqs), from `SpikeWindow.spectra`."""
        data = self._whitening.whitened(spectra)
        # With next to no noise, as in a simulation, single precision would overflow.
        excess = max(float(np.linalg.norm(data)) / _MAX_DATA_NORM, 1.0)
        emphasis = _wiener_weights(data / excess)
        data = data * emphasis / excess
        main, *dipoles = rap_music(self._fields, data.view(float), _MIN_SUBSPACE_CORRELATION)
        places = self.mesh.positions
        near, elsewhere = [], []
        for dipole in dipoles:
            if np.linalg.norm(places[dipole.source] - places[main.source]) > _OTHER_FOCUS_METRES:
                elsewhere.append(dipole.field)
            else:
                near.append(dipole.source)
        starts, sensors = self._region([main.source, *near], elsewhere)
        data = sensors @ data
        paths = self.mesh.paths(starts, DIRECTIONS, self._speeds[-1] * self._duration)
        basis = BasisWaves.of(sensors @ self._gain, paths, self._speeds, self._duration)

        freqs = self.window.freqs
        lags = delays(self._duration)
        colour = self._whitening.colour
        wave, static = (
            fit_waves(*basis.products(data, freqs, model_lags), freqs, colour / emphasis)
            for model_lags in (lags, 0 * lags)
        )
        total = max(float(np.sum(abs(data) ** 2)), 1e-30)
        by_wave, by_static = float(wave.explained[0]), float(static.explained[0])
        # What neither model explains is noise, whether of the brain or of the head model.
        noise = max((total - max(by_wave, by_static)) / (2 * len(data) * np.sum(emphasis**2)), 1.0)
        speed, direction, rays = self._motion(basis, wave, noise)

        candidate = wave.candidates[0]
        unwhitening = colour * emphasis * excess
        vertices, spread = basis.spread(candidate, wave.weights[0])
        courses = self.window.courses(_delayed(wave, freqs, lags) * unwhitening) / self._scale
        models = [data, _field(basis, wave, freqs, lags), _field(basis, static, freqs, 0 * lags)]
        patterns = np.linalg.svd(data.view(float), full_matrices=False)[0][:, :2]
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
            r2=by_wave / total,
            r2_static=by_static / total,
            evidence=(by_wave - by_static) / noise,
            vertices=vertices,
            activity=(spread @ courses).astype(np.float32),
            traces=self.window.courses(patterns.T @ np.array(models) * unwhitening).astype(
                np.float32
            ),
        )

    def _region(self, centres: list[int], elsewhere: list[Array]) -> tuple[Array, Array]:
        """Return the start vertices, and the virtual sensors that see the cortex around them.

        Those are blind to the fields from `elsewhere`: a second focus that lags is not a wave.
        """
        near = self._gain[:, _distances(self.mesh, centres) <= 2 * _ROI_RADIUS_METRES].astype(float)
        if elsewhere:
            lost = np.linalg.qr(np.column_stack(elsewhere))[0]
            near -= lost @ (lost.T @ near)
        count = min(LOCAL_SENSORS, len(near) - len(elsewhere))
        return start_vertices(self.mesh, centres), principal_axes(near @ near.T)[1].T[:count]

    def _motion(self, basis: BasisWaves, wave: WaveFits, noise: float) -> tuple[float, Array, Rays]:
        """Average speed and direction over the fits that are nearly as good as the best."""
        ends = basis.ends(wave.candidates)
        places = self.mesh.positions
        directions = unit(places[ends] - places[basis.before[wave.candidates, :, 0]])
        net = unit(np.einsum("cd,cdx->cx", directed(wave.weights), directions))
        chances = softmax(wave.explained.astype(float) / (_SOFTMAX_TEMPERATURE * noise))
        weights = wave.weights[0, :-1]
        kept = np.argsort(-weights)[: np.count_nonzero(weights)]
        rays = Rays(ends[0, kept], directions[0, kept], weights[kept])
        return float(chances @ basis.speeds[wave.candidates]), unit(chances @ net), rays


def _wiener_weights(data: Array) -> Array:
    """Return a Wiener filter's weights, so that frequencies without the spike add no noise."""
    pattern = np.linalg.svd(data.view(float), full_matrices=False)[0][:, 0]
    power = np.pad(abs(pattern @ data) ** 2 / 2, 1, "edge")
    power = np.convolve(power, [0.25, 0.5, 0.25], "valid") + 1e-3
    return np.sqrt(power / (power + _WIENER_NOISE_POWER))


def _delayed(fits: WaveFits, freqs: Array, lags: Array) -> Array:
    return fits.waveforms[0] * np.exp(-2j * np.pi * np.outer(lags, freqs))


def _field(basis: BasisWaves, fits: WaveFits, freqs: Array, lags: Array) -> Array:
    fields = np.tensordot(fits.weights[0], basis.fields[fits.candidates[0]], 1)
    return fields.T @ _delayed(fits, freqs, lags)
