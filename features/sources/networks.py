"""PSIICOS (Ossadtchi et al. 2018): pairs of coupled sources at any phase lag.

They are found in one cross-spectrum, or in trials, which also give their course and their tests.
Equation numbers are those of Ossadtchi's dissertation (2022), section 3.2.

Method: PSIICOS
---------------
PSIICOS projects the spread of each source's field out of the cross-spectrum, and scans pairs of
sources against what is left. By default a fitted model of uncoupled sources is subtracted first,
and that does the work of the projection even beside strong sources.

The method is by Ossadtchi, Altukhov and Jerbi (2018, NeuroImage 183, 950–971). It is built here
from section 3.2 of Ossadtchi's dissertation, with these departures:

- At most 50 virtual sensors are whitened by a fitted model of uncoupled sources, which is
  subtracted. *Reason:* What a strong source leaves, by chance or through an inexact gain, otherwise
  outweighs a weak pair.
- The projection has a smooth edge in place of a rank. *Reason:* It is made for each cross-spectrum,
  and this needs no SVD.
- The window's mean is scanned, and not each time. All pairs are scored roughly, and the best
  exactly. *Reason:* This saves time and memory.
- Pairs that are unequal, incoherent or like one source rank lower. A chosen pair's ends then climb
  to their best places without that preference. *Reason:* An error of the gain looks like such a
  pair.
- A found pair and its nearest variants are projected out of the data, but not out of the other
  pairs. *Reason:* One network is not found twice, and the scan stays quick.
- A last scan uses the imaginary part alone. *Reason:* Leakage cannot then hide a lagged pair.
- A fixed number of pairs get a verdict each, in place of a threshold of 0.7 on the cosine.
  *Reason:* True pairs in noise seldom reach 0.7.
- The halves of the trials, on which pairs are tested, reuse the projection of all trials, and scan
  at most 750 sources. `p` compares them with the same scan of the data. *Reason:* This saves time,
  and a finer search of the data alone would make `p` too small.

`--preset paper`, or `preset="paper"` in `psiicos`, has none of these but the virtual sensors and
the window's mean. It scores all pairs by equation 15, projects the best out of the data and the
model, and stops at the first cosine under 0.7. That last pair's `verdict` is `low cosine`, and that
of the others is `untested`. The columns of the tests are empty, and `--resamples` is refused. Two
things that the dissertation leaves open are ours:

- The rank is the least that weakens the sources' leakage tenfold, as in its figure 8.
- With free orientations, the 500 most promising pairs are turned to their strongest coupling.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, signal

from features.arrays import Array
from features.errors import InputError, is_paper
from features.sources.checks import check_count, checked_gain, checked_matrix
from features.sources.leakage import two_topographies
from features.sources.network_doubts import (
    MATCH_METRES,
    Evidence,
    candidate_pairs,
    doubts,
    pattern_fit,
    rank_pairs,
    shared_signal,
)
from features.sources.pair_scan import PairScan, SourcePair, antisymmetric_topographies
from features.sources.published_scan import LOW_COSINE, MIN_COSINE, PublishedScan
from features.sources.sensors import project_gain, virtual_sensors
from features.statistics import p_value

_GAIN_ENERGY_KEPT = 0.9999
_MAX_VIRTUAL_SENSORS = 50
_MIN_VIRTUAL_SENSORS = 4

_RESAMPLED_SOURCES = 750
_FILTER_ORDER = 3
_MIN_TRIALS_AVERAGED = 4


class Link(NamedTuple):
    i: int
    j: int
    score: float


def psiicos(gain: Any, cross_spectrum: Any, count: int = 5, preset: str = "default") -> list[Link]:
    """Return the pairs of sources that are coupled, even with no phase lag.

    Each pair is sought once those before it are projected away ([the method](methods.md#psiicos)).
    Some pair is always best, even in noise. Only trials can tell whether it is more than chance, so
    `cortiscope sources networks` gives verdicts and this does not.

    Parameters
    ----------
    gain : array of shape (channels, sources, orientations)
        The forward model. Units, mixed sensor types and lost rank need no preparation. Do not
        whiten by a noise covariance first, which magnifies the gain's errors where the noise is
        faint.
    cross_spectrum : complex array of shape (channels, channels)
        The mean of `x x^H` in one band.
    count
        How many pairs to return.
    preset
        `default`, or `paper` for the published method. The score is then the plain cosine, and the
        list ends with the first pair whose cosine is under 0.7.

    Returns
    -------
    list of (i, j, score)
        The best pair first, with i < j. The score, from 0 to 1, is how well the pair matches the
        cross-spectrum without its leakage, lowered if it looks like the remains of one source.

    References
    ----------
    Ossadtchi A, Altukhov D, Jerbi K (2018). Phase shift invariant imaging of coherent sources
    (PSIICOS) from MEG data. NeuroImage 183:950-971.

    Examples
    --------
    >>> import numpy as np
    >>> from features.sources import psiicos
    >>> rng = np.random.default_rng(0)
    >>> gain = rng.standard_normal((24, 80, 1))
    >>> signals = rng.standard_normal((80, 500)) + 1j * rng.standard_normal((80, 500))
    >>> signals[[3, 40]] = 3 * signals[3]  # coupled with no lag
    >>> x = gain[..., 0] @ signals
    >>> i, j, score = psiicos(gain, x @ x.conj().T / 500, count=1)[0]
    >>> print(i, j)
    3 40
    """
    gain = checked_gain(gain)
    cross_spectrum = checked_matrix(cross_spectrum, len(gain), "cross_spectrum", True)
    check_count("count", count)
    sensors = sensors_for(gain, cross_spectrum)
    cross_spectrum = sensors @ cross_spectrum @ sensors.T
    if not np.trace(cross_spectrum).real > 0:
        raise InputError("cross_spectrum has no power where gain has any. Check the channels.")
    if is_paper(preset):
        pairs = PublishedScan(project_gain(sensors, gain)).pairs(cross_spectrum, count)
        return [Link(*pair.sources, pair.match) for pair in pairs]
    scan = PairScan(project_gain(sensors, gain), cross_spectrum)
    return [
        Link(*entry.pair.sources, entry.score) for entry in rank_pairs(scan, cross_spectrum, count)
    ]


def sensors_for(gain: Array, cross_spectrum: Array | None, whitened: bool = False) -> Array:
    """Return the virtual sensors of a scan, or refuse too few."""
    sensors = virtual_sensors(
        gain, cross_spectrum, _GAIN_ENERGY_KEPT, _MAX_VIRTUAL_SENSORS, whitened
    )
    if len(sensors) < _MIN_VIRTUAL_SENSORS:
        raise InputError(
            f"A scan of pairs needs at least {_MIN_VIRTUAL_SENSORS} independent channels, and "
            f"these have {len(sensors)}. Use more channels."
        )
    return sensors


@dataclass(frozen=True)
class SourceNetwork:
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


def analytic(data: Array, sfreq: float, band: tuple[float, float]) -> Array:
    """Return a band's analytic signal, with zero phase, and unit power gain at its centre."""
    samples = data.shape[-1]
    padded = fft.next_fast_len(2 * samples)
    sections = signal.butter(_FILTER_ORDER, band, "bandpass", fs=sfreq, output="sos")
    response = signal.sosfreqz(sections, fft.rfftfreq(padded, 1 / sfreq), fs=sfreq)[1]
    spectrum = fft.rfft(signal.detrend(data), padded) * np.sqrt(2) * np.abs(response) ** 2
    return fft.ifft(spectrum, padded)[..., :samples]


def evoked_responses(trials: Array, codes: Array) -> tuple[Array, Array]:
    """Return the average of each event code's trials, and the index of each trial's average.

    Codes with too few trials for an average of their own share one.
    """
    _, index, counts = np.unique(codes, return_inverse=True, return_counts=True)
    pooled = np.where(counts[index] >= _MIN_TRIALS_AVERAGED, index, -1)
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
) -> tuple[list[SourceNetwork], Array]:
    """Return the networks, best first, and the best match in each resample's pure noise.

    `trials` holds the analytic (trials, virtual sensors, times). The scan takes their `window`.
    `codes` name the event that each trial follows, if they follow events.
    """
    inside = trials[..., window]
    spectra = inside @ inside.conj().transpose(0, 2, 1) / inside.shape[-1]
    mean = spectra.mean(axis=0, dtype=complex)
    scan = PairScan(gain, mean)
    scored_pairs = rank_pairs(scan, mean, count)
    pairs = [entry.pair for entry in scored_pairs]
    if not pairs:
        return [], np.zeros(resamples)

    thinned = _farthest_point_sample(positions)
    by_half, chance = _half_samples(scan, spectra, pairs, count, thinned, track(range(resamples)))
    # A search of all sources finds more in noise than one of fewer. So a pair is tested with no
    # more energy than the data give in the very search that the noise had.
    tested = _best_energy(scan, scan.whitened(mean), thinned)

    networks: list[SourceNetwork] = []
    for scored, form in zip(scored_pairs, _estimators(scan, pairs), strict=True):
        pair = scored.pair
        coupling = _quadratic(form, trials) - np.sum(form * scan.uncoupled)
        by_trial = coupling[:, window].mean(axis=1)
        whole = complex(by_trial.mean())
        sign = -1 if whole.real < 0 else 1
        nearest = [_nearest_pair(positions, pair.sources, half_pairs) for half_pairs in by_half]
        distances = np.array([distance for _, distance in nearest])
        evoked = 0.0
        if codes is not None:
            averages, index = evoked_responses(inside, codes)
            evoked = float((_quadratic(form, averages)[index].mean() / whole).real)
        evidence = Evidence(
            trials=len(trials),
            p=p_value(min(pair.energy, tested), chance),
            stability=float(np.mean(distances <= MATCH_METRES)),
            scatter=float(distances.mean()),
            apart=float(np.linalg.norm(np.subtract(*positions[list(pair.sources)]))),
            lag=float(np.angle(sign * whole)),
            coherence=scored.coherence,
            distinct=scored.distinct,
            fit=pattern_fit(scan, mean, pair),
            alike=float(abs(np.prod(pair.topographies, axis=1).sum())),
            shared=shared_signal(scan, mean, scored, scored_pairs),
            evoked=evoked,
        )
        networks.append(
            SourceNetwork(
                pair.sources,
                scored.score,
                pair.match,
                sign * coupling,
                sign * whole,
                _lag_error(by_trial),
                np.array([sources for sources, _ in nearest]),
                evidence,
                doubts(evidence),
            )
        )
    return networks, pairs[0].match * np.sqrt(chance / pairs[0].energy)


def _half_samples(
    scan: PairScan,
    spectra: Array,
    pairs: list[SourcePair],
    count: int,
    thinned: Array,
    resamples: Iterable[int],
) -> tuple[list[Array], Array]:
    """Return the pairs that each random half of the trials gives, and its best energy in noise."""
    mean = spectra.mean(axis=0, dtype=complex)
    among = np.union1d(thinned, [pair.sources for pair in pairs])
    rng = np.random.default_rng(0)
    by_half, chance = [], []
    for _ in resamples:
        half = rng.permutation(len(spectra))[: len(spectra) // 2]
        half_spectrum = spectra[half].mean(axis=0, dtype=complex)
        half_pairs = candidate_pairs(scan, half_spectrum, count, among)
        by_half.append(np.array([pair.sources for pair in half_pairs]))
        # A half departs from the whole by as much as the whole does from the truth.
        noise = (half_spectrum - mean) * np.sqrt(len(half) / (len(spectra) - len(half)))
        chance.append(_best_energy(scan, scan.whitener @ noise @ scan.whitener.T, thinned))
    return by_half, np.array(chance)


def published_networks(
    gain: Array, positions: Array, trials: Array, window: slice, count: int
) -> list[SourceNetwork]:
    """Return what the published method finds in the same trials. It tests nothing."""
    inside = trials[..., window]
    mean = np.tensordot(inside, inside.conj(), ((0, 2), (0, 2))) / inside[:, 0].size
    scan = PublishedScan(gain)
    pairs = scan.pairs(mean.astype(complex), count)
    networks = []
    for pair, form in zip(pairs, _estimators(scan, pairs) if pairs else (), strict=True):
        coupling = _quadratic(form, trials)
        by_trial = coupling[:, window].mean(axis=1)
        whole = complex(by_trial.mean())
        sign = -1 if whole.real < 0 else 1
        apart = float(np.linalg.norm(np.subtract(*positions[list(pair.sources)])))
        untested = ("p", "stability", "scatter", "coherence", "distinct", "fit", "alike", "shared")
        lag = float(np.angle(sign * whole))
        evidence = Evidence(len(trials), apart=apart, lag=lag, **dict.fromkeys(untested, np.nan))
        networks.append(
            SourceNetwork(
                pair.sources,
                pair.match,
                pair.match,
                sign * coupling,
                sign * whole,
                _lag_error(by_trial),
                np.empty((0, 2), int),
                evidence,
                "" if pair.match >= MIN_COSINE else LOW_COSINE,
            )
        )
    return networks


def _lag_error(by_trial: Array) -> float:
    across = (by_trial / by_trial.mean()).imag.std(ddof=1) / np.sqrt(len(by_trial))
    return float(np.arctan(across))


def _best_energy(scan: PairScan, whitened: Array, among: Array) -> float:
    return max((pair.energy for pair in scan.pairs(whitened, 1, among)), default=0.0)


def _estimators(scan: PairScan | PublishedScan, pairs: list[SourcePair]) -> Array:
    """Solve equation 14 for all pairs at once: F such that x' F x* is a pair's cross-spectrum."""
    first, second = np.stack([pair.topographies for pair in pairs]).transpose(2, 1, 0)
    real = np.linalg.pinv(scan.projected(2 * two_topographies(first, second)), 1e-3)
    imaginary = np.linalg.pinv(2 * antisymmetric_topographies(first, second), 1e-3)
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


def _nearest_pair(positions: Array, sources: tuple[int, int], rivals: Array) -> tuple[Array, float]:
    """Return the pair of `rivals` nearest to `sources`, and how far off its worse end is."""
    if not len(rivals):
        return np.array(sources), np.inf
    either = np.vstack([rivals, rivals[:, ::-1]])
    distances = np.linalg.norm(positions[either] - positions[list(sources)], axis=2).max(axis=1)
    return either[distances.argmin()], float(distances.min())


def _farthest_point_sample(positions: Array) -> Array:
    """Cover the source space evenly with as many sources as each resample can afford to scan."""
    if len(positions) <= _RESAMPLED_SOURCES:
        return np.arange(len(positions))
    chosen = [0]
    distances = np.full(len(positions), np.inf)
    while len(chosen) < _RESAMPLED_SOURCES:
        distances = np.minimum(distances, np.linalg.norm(positions - positions[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return np.unique(chosen)
