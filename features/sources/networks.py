"""Pairs of coupled sources at any phase lag: from one cross-spectrum, or over time in trials."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, signal

from features.arrays import Array
from features.errors import InputError
from features.sources.checks import check_count, checked_gain, checked_matrix
from features.sources.leakage import two_topographies
from features.sources.network_doubts import MATCH, Evidence, candidates, doubts, fit, ranked, shared
from features.sources.pair_scan import Pair, PairScan, wedges
from features.sources.sensors import seen_by, virtual_sensors

_SHARE = 0.9999
_MOST_SENSORS = 50
_FEWEST_SENSORS = 4

_RESAMPLED_SOURCES = 750
_FILTER_ORDER = 3
_FEWEST_AVERAGED = 4


class Link(NamedTuple):
    i: int
    j: int
    score: float


def psiicos(gain: Any, cross_spectrum: Any, count: int = 5) -> list[Link]:
    """Return `count` pairs of coupled sources as (i, j, score) rows, best first, with i < j.

    `gain` is (channels, sources, orientations), and `cross_spectrum` is the (channels, channels)
    mean of x x^H in one band. Each pair is sought once those before it are projected away. The
    score, from 0 to 1, is how well the pair matches the cross-spectrum without its leakage,
    lowered if it looks like the remains of one source. Some pair is always best, even in noise:
    only trials can tell whether it is more than chance.
    """
    gain = checked_gain(gain)
    cross_spectrum = checked_matrix(cross_spectrum, len(gain), "cross_spectrum", True)
    check_count("count", count)
    sensors = sensors_for(gain, cross_spectrum)
    cross_spectrum = sensors @ cross_spectrum @ sensors.T
    if not np.trace(cross_spectrum).real > 0:
        raise InputError("cross_spectrum has no power where gain has any. Check the channels.")
    scan = PairScan(seen_by(sensors, gain), cross_spectrum)
    return [Link(*entry.pair.sources, entry.score) for entry in ranked(scan, cross_spectrum, count)]


def sensors_for(gain: Array, cross_spectrum: Array | None, whitened: bool = False) -> Array:
    """Return the virtual sensors of a scan, or refuse too few."""
    sensors = virtual_sensors(gain, cross_spectrum, _SHARE, _MOST_SENSORS, whitened)
    if len(sensors) < _FEWEST_SENSORS:
        raise InputError(
            f"A scan of pairs needs at least {_FEWEST_SENSORS} independent channels, and these "
            f"have {len(sensors)}. Use more channels."
        )
    return sensors


@dataclass(frozen=True)
class Network:
    sources: tuple[int, int]
    score: float
    match: float
    coupling: Array  # complex (trials, times): the two sources' cross-spectrum, in (Am)²
    mean: complex  # the same, over all trials and the window
    lag_error: float  # radians
    halves: Array  # (resamples, 2): the nearest pair that each half of the trials gave
    evidence: Evidence
    doubt: str  # empty for a reliable network

    @property
    def lag(self) -> float:
        """Radians by which the second source trails the first, from -π/2 to π/2.

        A dipole's sign is not known, so neither is a further half cycle.
        """
        return float(np.angle(self.mean))

    @property
    def course(self) -> Array:
        """(trials, times): the coupling at the network's own lag. Noise leaves it about 0."""
        return (self.coupling * np.exp(-1j * self.lag)).real


def analytic(x: Array, sfreq: float, band: tuple[float, float]) -> Array:
    """Return the complex signal in a band, with no delay, and at its centre the same variance."""
    samples = x.shape[-1]
    padded = fft.next_fast_len(2 * samples)
    sections = signal.butter(_FILTER_ORDER, band, "bandpass", fs=sfreq, output="sos")
    response = signal.sosfreqz(sections, fft.rfftfreq(padded, 1 / sfreq), fs=sfreq)[1]
    spectrum = fft.rfft(signal.detrend(x), padded) * np.sqrt(2) * np.abs(response) ** 2
    return fft.ifft(spectrum, padded)[..., :samples]


def evoked_responses(trials: Array, codes: Array) -> tuple[Array, Array]:
    """Return the average of each event code's trials, and the index of each trial's average.

    Codes with too few trials for an average of their own share one.
    """
    _, index, counts = np.unique(codes, return_inverse=True, return_counts=True)
    pooled = np.where(counts[index] >= _FEWEST_AVERAGED, index, -1)
    kinds, index = np.unique(pooled, return_inverse=True)
    return np.array([trials[pooled == kind].mean(axis=0) for kind in kinds]), index


def networks_in_trials(
    gain: Array,
    positions: Array,
    trials: Array,
    window: slice = slice(None),
    count: int = 5,
    resamples: int = 40,
    track: Callable[[range], Iterable[int]] = iter,
    codes: Array | None = None,
) -> tuple[list[Network], Array]:
    """Return the networks, best first, and the best match in each resample's pure noise.

    `trials` holds the analytic (trials, virtual sensors, times). The scan takes their `window`.
    `codes` name the event that each trial follows, if they follow events.
    """
    inside = trials[..., window]
    spectra = inside @ inside.conj().transpose(0, 2, 1) / inside.shape[-1]
    mean = spectra.mean(axis=0, dtype=complex)
    scan = PairScan(gain, mean)
    weighed = ranked(scan, mean, count)
    pairs = [entry.pair for entry in weighed]
    if not pairs:
        return [], np.zeros(resamples)

    thinned = _thinned(positions)
    among = np.union1d(thinned, [pair.sources for pair in pairs])
    rng, by_half, chance = np.random.default_rng(0), [], np.zeros(resamples)
    for resample in track(range(resamples)):
        half = rng.permutation(len(trials))[: len(trials) // 2]
        half_spectrum = spectra[half].mean(axis=0, dtype=complex)
        by_half.append(np.array([p.sources for p in candidates(scan, half_spectrum, count, among)]))
        # A half departs from the whole by as much as the whole does from the truth.
        noise = (half_spectrum - mean) * np.sqrt(len(half) / (len(trials) - len(half)))
        chance[resample] = _best_energy(scan, scan.whitener @ noise @ scan.whitener.T, thinned)
    # A search of all sources finds more in noise than one of fewer. So a pair is tested with no
    # more energy than the data give in the very search that the noise had.
    tested = _best_energy(scan, scan.whitened(mean), thinned)

    networks: list[Network] = []
    for rated, form in zip(weighed, _estimators(scan, pairs), strict=True):
        pair = rated.pair
        coupling = _quadratic(form, trials) - np.sum(form * scan.uncoupled)
        by_trial = coupling[:, window].mean(axis=1)
        whole = complex(by_trial.mean())
        sign = -1 if whole.real < 0 else 1
        nearest = [_nearest(positions, pair.sources, pairs) for pairs in by_half]
        distances = np.array([distance for _, distance in nearest])
        evoked = 0.0
        if codes is not None:
            averages, index = evoked_responses(inside, codes)
            evoked = float((_quadratic(form, averages)[index].mean() / whole).real)
        evidence = Evidence(
            trials=len(trials),
            p=float((1 + np.sum(chance >= min(pair.energy, tested))) / (1 + resamples)),
            stability=float(np.mean(distances <= MATCH)),
            scatter=float(distances.mean()),
            apart=float(np.linalg.norm(np.subtract(*positions[list(pair.sources)]))),
            lag=float(np.angle(sign * whole)),
            coherence=rated.coherence,
            distinct=rated.distinct,
            fit=fit(scan, mean, pair),
            alike=float(abs(np.prod(pair.topographies, axis=1).sum())),
            shared=shared(scan, mean, rated, weighed),
            evoked=evoked,
        )
        across = (by_trial / whole).imag.std(ddof=1) / np.sqrt(len(trials))
        networks.append(
            Network(
                pair.sources,
                rated.score,
                pair.match,
                sign * coupling,
                sign * whole,
                float(np.arctan(across)),
                np.array([sources for sources, _ in nearest]),
                evidence,
                doubts(evidence),
            )
        )
    return networks, pairs[0].match * np.sqrt(chance / pairs[0].energy)


def _best_energy(scan: PairScan, whitened: Array, among: Array) -> float:
    return max((pair.energy for pair in scan.pairs(whitened, 1, among)), default=0.0)


def _estimators(scan: PairScan, pairs: list[Pair]) -> Array:
    """Solve equation 14 for all pairs at once: F such that x' F x* is a pair's cross-spectrum."""
    first, second = np.stack([pair.topographies for pair in pairs]).transpose(2, 1, 0)
    real = np.linalg.pinv(scan.projected(2 * two_topographies(first, second)), 1e-3)
    imaginary = np.linalg.pinv(2 * wedges(first, second), 1e-3)
    forms = scan.functional(real.T) + imaginary.reshape(len(pairs), len(first), -1)
    moments = [
        np.prod([
            np.linalg.norm(np.linalg.lstsq(scan.gain[:, source], topography, rcond=1e-5)[0])
            for source, topography in zip(pair.sources, pair.topographies.T, strict=True)
        ])
        for pair in pairs
    ]  # fmt: skip
    return scan.whitener.T @ forms @ scan.whitener * np.reshape(moments, (-1, 1, 1))


def _quadratic(form: Array, trials: Array) -> Array:
    return np.array([np.sum(trial * (form @ trial.conj()), axis=0) for trial in trials])


def _nearest(positions: Array, sources: tuple[int, int], rivals: Array) -> tuple[Array, float]:
    """Return the found pair nearest to `sources`, and how far off its worse end is."""
    if not len(rivals):
        return np.array(sources), np.inf
    either = np.vstack([rivals, rivals[:, ::-1]])
    distances = np.linalg.norm(positions[either] - positions[list(sources)], axis=2).max(axis=1)
    return either[distances.argmin()], float(distances.min())


def _thinned(positions: Array) -> Array:
    """Cover the source space evenly with as many sources as can be scanned again and again."""
    if len(positions) <= _RESAMPLED_SOURCES:
        return np.arange(len(positions))
    chosen, distances = [0], np.full(len(positions), np.inf)
    while len(chosen) < _RESAMPLED_SOURCES:
        distances = np.minimum(distances, np.linalg.norm(positions - positions[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return np.unique(chosen)
