"""Spatial filters in closed form, for training to start from.

From random weights, a network often settles on a mixture of two sources, and a few dozen trials
cannot train it at all. `pursue` finds the branches of the envelope network, and `separate` those of
the speech network. Both are given the `band_signals` of a bank of filters.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from decoders.calibration import centred
from decoders.examples import Examples
from features.arrays import Array, batches, evenly, grouped, standardised
from features.covariance.geometry import matrix_function

_MAX_COMPONENTS = 64
_RANK_TOLERANCE = 1e-7
_MAX_SD_RATIO = 3.0
# Strong, so that one noisy branch cannot claim all of an effect and leave none for the next.
_PURSUIT_PENALTY = 5.0
_MAX_FILTER_COSINE = 0.6
_SLOW_TARGET_CORRELATION = 0.9
_MIN_BLOCKS = 24
_SIGN_FLIPS = 19
_REFINING_STEPS = 5
_REFINING_FLOOR = 0.1
_MAX_CONTACTS = 24
_SEPARATING_SWEEPS = 10
_SEPARATING_SHRINKAGE = 0.05
_SEPARATING_FLOOR = 0.1
_WEAKEST_SHARE = 0.14


class Prior(NamedTuple):
    """The regularisation, which differs between a study of one subject and of several."""

    shrinkage: float
    """Added to every spatial component before whitening, as a share of their mean variance."""
    refine: bool
    """Whether a branch is taken to hold exactly one source."""
    emphasis: float
    """The power of a branch's strength by which the head prefers it."""
    step_penalty: float
    """The penalty on a spatial filter's squared distance from its start, in whitened space."""
    channel_dropout: float
    """The share of channels that each training window goes without."""


# In one subject a few sources lie still, so sharp filters can isolate them.
_ONE_SUBJECT = Prior(
    shrinkage=1e-3, refine=True, emphasis=1.0, step_penalty=0.3, channel_dropout=0.0
)
# Across subjects only broad topographies recur, and many weak branches average out the rest.
_SEVERAL_SUBJECTS = Prior(
    shrinkage=2.0, refine=False, emphasis=0.0, step_penalty=0.003, channel_dropout=0.3
)


class Branch(NamedTuple):
    band: int
    spatial: Array
    """Scaled so that the branch's output has a variance of about 1."""
    strength: float
    """Its eigenvalue, in units of what chance gives in its band."""
    channel_type: str | None = None
    """That of the channels which it reads, if not all."""


class _TangentSpace(NamedTuple):
    band: int
    channel_type: str | None
    whitener: Array
    """(components, channels)."""
    covariances: Array
    logarithms: Array
    """Scaled so that the strongest eigenvalue of their slope is 1 by chance."""
    strongest: Array
    """That eigenvalue for the labels, and then for each flip of their signs."""


def prior_of(examples: Examples) -> Prior:
    return _SEVERAL_SUBJECTS if len(np.unique(examples.metadata.subject)) > 1 else _ONE_SUBJECT


def has_quick_target(examples: Examples) -> bool:
    """Whether a target moves within a window, as a force does. A slower one, such as the depth of
    anaesthesia, is best read from the whole window, like a class."""
    if not examples.momentary:
        return False
    stop, labels = examples.metadata.stop, examples.labels
    changes, deviates = [], []
    for rows in grouped(examples.metadata.recording):
        rows = rows[np.argsort(stop[rows])]
        later = np.searchsorted(stop[rows], stop[rows] + examples.seconds)
        paired = later < len(rows)
        changes.append(labels[rows[later[paired]]] - labels[rows[paired]])
        deviates.append(labels[rows[paired]] - labels[rows].mean(axis=0))
    change, variance = (np.square(np.vstack(parts)).sum(axis=0) for parts in (changes, deviates))
    return bool((change >= 2 * (1 - _SLOW_TARGET_CORRELATION) * variance).any())


def contrasts(examples: Examples) -> Array:
    """Return (windows, outputs): what the envelopes are to follow, each with a mean of 0."""
    if examples.continuous:
        return standardised(examples.labels)
    member = np.eye(len(examples.classes))[examples.labels]
    contrast = (member / member.mean(axis=0) - (1 - member) / (1 - member.mean(axis=0))) / 2
    return contrast[:, 1:] if len(examples.classes) == 2 else contrast


def ridge(x: Array, y: Array, penalty: float) -> Array:
    return np.linalg.solve(x.T @ x / len(x) + penalty * np.eye(x.shape[1]), x.T @ y / len(x))


def deviations(values: Array, examples: Examples) -> Array:
    """Centre on each subject's mean if the examples are calibrated, and else on the cohort's."""
    if examples.calibrated:
        return centred(values, examples.metadata.subject)
    return values - values.mean(axis=0)


def rows_of(examples: Examples, channel_type: str | None) -> Array:
    """Mark the channels of this type, or all."""
    if channel_type is None:
        return np.ones(examples.windows.shape[1], dtype=bool)
    return np.asarray(np.array(examples.channel_types) == channel_type)


def pursue(examples: Examples, bank: Iterable[Array], count: int) -> list[Branch]:
    """Return up to `count` branches, each from what the earlier ones leave unexplained.

    In each band, the labels are regressed on the matrix logarithm of the windows' whitened
    covariances, and the strongest eigenvector becomes a branch: SPoC (Dähne et al. 2014), or CSP
    for classes, in the tangent space (Xu et al. 2020). Each type of channel is searched apart,
    or hundreds of MEG sensors would drown a few electrodes.
    """
    kinds: list[str | None] = [*dict.fromkeys(examples.channel_types)] or [None]
    spaces = _of_informative_types(
        [
            _tangent_space(signals, examples, band, kind)
            for band, signals in enumerate(bank)
            for kind in kinds
        ]
    )
    targets = residual = contrasts(examples)
    sizes = np.maximum(np.square(targets).sum(axis=0), 1e-12)
    taken = [np.empty((0, len(space.whitener))) for space in spaces]
    branches, powers = [], []
    for _ in range(count):
        least_explained = residual[:, np.argmax(np.square(residual).sum(axis=0) / sizes)]
        candidates = [
            (strength, number, direction)
            for number, space in enumerate(spaces)
            for strength, direction in _directions(space, least_explained)
            if (np.abs(taken[number] @ direction) < _MAX_FILTER_COSINE).all()
        ]
        if not candidates:
            break
        strength, number, direction = max(candidates, key=lambda candidate: candidate[0])
        band, kind, whitener, covariances, *_ = spaces[number]
        taken[number] = np.vstack([taken[number], direction])
        if prior_of(examples).refine:
            direction = _refine(covariances, direction, least_explained)
        power = _powers(covariances, direction)
        typical = max(np.median(power), 1e-12)
        branches.append(Branch(band, direction @ whitener / np.sqrt(typical), strength, kind))
        powers.append(standardised(deviations(np.log(power / typical + 1e-3), examples)))
        design = np.transpose(powers)
        residual = targets - design @ ridge(design, targets, _PURSUIT_PENALTY)
    return branches


def separate(examples: Examples, bank: list[Array], count: int) -> list[Branch]:
    """Return up to `count` sources that all follow speech, each in its own way.

    Such sources rise and fall mostly together, so a regression on the sound finds their sum, and
    loses the differences that tell words apart. Each band's contacts are instead unmixed into
    signals whose power varies as independently as it can (Pham and Cardoso 2001), by iterative
    projection (Ono 2011). The labels only choose among the results.
    """
    targets = standardised(contrasts(examples))

    def strengths(signals: Array) -> Array:
        power = np.square(signals).sum(axis=2, dtype=float)
        logarithms = np.log(power / (np.median(power, axis=0) + 1e-30) + _SEPARATING_FLOOR)
        courses = standardised(deviations(logarithms, examples))
        return np.linalg.norm(courses.T @ targets / len(targets), axis=1)

    branches = []
    for band, signals in enumerate(bank):
        filters = _contacts(mean_covariance(signals))
        if len(filters) > _MAX_CONTACTS:
            filters = filters[np.argsort(-strengths(filters @ signals))[:_MAX_CONTACTS]]
        filters = _unmixing(filters @ signals) @ filters
        sources = filters @ signals
        sd = np.sqrt(np.median(np.square(sources).sum(axis=2), axis=0)) + 1e-12
        for spatial, strength in zip(filters / sd[:, np.newaxis], strengths(sources), strict=True):
            branches.append(Branch(band, spatial, strength))
    branches.sort(key=lambda branch: -branch.strength)
    least = _WEAKEST_SHARE * branches[0].strength
    return [branch for branch in branches[:count] if branch.strength >= least]


def band_signals(examples: Examples, responses: Array, span: int) -> list[Array]:
    """Return for each filter (windows, channels, values), whose products give the covariance of
    the last `span` filtered samples. A narrow band needs only a few values for that."""
    samples = examples.windows.samples
    spectra = fft.rfft(responses, samples).astype(np.complex64)
    passed = [np.flatnonzero(gain > 0.01 * gain.max())[[0, -1]] for gain in np.abs(spectra)]
    ramp = np.linspace(0, 1, samples, dtype=np.float32)
    parts: list[list[Array]] = [[] for _ in responses]
    for batch in batches(examples.windows):
        windows = examples.windows[batch].astype(np.float32, copy=False)
        # The transform joins a window's end to its start, so the step between them is taken out.
        spectrum = fft.rfft(windows - (windows[..., -1:] - windows[..., :1]) * ramp)
        for part, response, (first, last) in zip(parts, spectra, passed, strict=True):
            inside, size = slice(first, last + 1), fft.next_fast_len(last + 1 - first)
            analytic = fft.ifft(spectrum[..., inside] * response[inside], size)
            kept = max(round(size * span / samples), 1)
            scale = np.float32(size / samples * np.sqrt(2 / kept))
            part.append((analytic[..., -kept:] * scale).view(np.float32))
    return [np.concatenate(part) for part in parts]


def mean_covariance(signals: Array) -> Array:
    """Let each window count alike, so that a few artefacts do not set the scale."""
    power = np.einsum("wcv,wcv->w", signals, signals).astype(float)
    weights = np.sqrt(np.median(power) / np.maximum(power, 1e-30))
    # In float64, or rounding would pass for signal in the directions that the data lacks.
    parts = (signals[batch] * weights[batch, None, None] for batch in batches(signals))
    rows = (part.swapaxes(0, 1).reshape(signals.shape[1], -1) for part in parts)
    return np.asarray(sum(row @ row.T for row in rows)) / len(signals)


def whitening(covariance: Array, shrinkage: float) -> tuple[Array, Array]:
    """Return a (components, channels) whitener, and the variance that `shrinkage` adds to each.

    What the data lacks, as after an average reference or with a dead or doubled channel, is left
    out. A channel far louder or quieter than most, as in another unit, is first brought nearer.
    """
    sd = np.sqrt(covariance.diagonal())
    live = sd > 1e-9 * sd.max()
    if not live.any():
        return np.zeros((1, len(sd))), np.ones(1)
    clipped_sd = np.clip(sd / np.median(sd[live]), 1 / _MAX_SD_RATIO, _MAX_SD_RATIO)
    scale = np.divide(clipped_sd, sd, out=np.zeros_like(sd), where=live)
    variances, axes = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = np.flatnonzero(variances > _RANK_TOLERANCE * variances[-1])[-_MAX_COMPONENTS:]
    added = shrinkage * variances.mean()
    total = variances[kept] + added
    return (axes[:, kept] / np.sqrt(total)).T * scale, added / total


def _tangent_space(
    signals: Array, examples: Examples, band: int, channel_type: str | None
) -> _TangentSpace:
    rows = rows_of(examples, channel_type)
    signals = signals if rows.all() else signals[:, rows]
    whitener, added = whitening(mean_covariance(signals), prior_of(examples).shrinkage)
    white = whitener.astype(np.float32) @ signals
    covariances = white @ white.swapaxes(1, 2)
    # A continuous target's covariances rest on a few values each, and need a higher floor.
    floor = np.diag(added + (1.0 if examples.momentary else 0.05)).astype(np.float32)
    # The tangent space is taken at the log-Euclidean mean.
    mean = _logarithm(covariances[evenly(len(white), 300)] + floor).mean(axis=0)
    root = matrix_function(lambda values: np.exp(-values / 2), mean)
    covariances = root @ covariances @ root
    logarithms = deviations(_logarithm(covariances + root @ floor @ root), examples)
    strongest = _strongest_eigenvalues(logarithms, examples)
    chance = np.float32(max(strongest[1:].mean(), 1e-4))
    whitener = root @ whitener @ np.eye(len(rows))[rows]
    return _TangentSpace(
        band, channel_type, whitener, covariances, logarithms / chance, strongest / chance
    )


def _strongest_eigenvalues(logarithms: Array, examples: Examples) -> Array:
    """Return that of the slope on the labels, and then those of slopes that are only noise.

    These come from flipping the signs of what each subject, or block of a subject's time, adds
    beyond the common slope. So a band in which people merely differ much is not taken for strong.
    """
    people = grouped(examples.metadata.subject)
    count = -(-_MIN_BLOCKS // len(people))
    blocks = [block for rows in people for block in np.array_split(rows, count)]
    targets = contrasts(examples).astype(np.float32)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_SIGN_FLIPS, len(blocks)))
    strongest = np.zeros(1 + _SIGN_FLIPS)
    for target in targets.T:
        parts = np.array([np.tensordot(target[rows], logarithms[rows], axes=1) for rows in blocks])
        sizes = np.array([target[rows] @ target[rows] for rows in blocks])
        residual_signs = signs - (signs @ sizes)[:, np.newaxis] / max(sizes.sum(), 1e-12)
        slopes = np.tensordot([np.ones(len(blocks)), *residual_signs], parts, axes=1) / len(target)
        strongest = np.maximum(strongest, np.abs(np.linalg.eigvalsh(slopes)).max(axis=1))
    return strongest


def _of_informative_types(spaces: list[_TangentSpace]) -> list[_TangentSpace]:
    """Leave out each type of channel that does not beat all the sign flips, unless none does."""

    def informative(kind: str | None) -> bool:
        strongest = np.max([one.strongest for one in spaces if one.channel_type == kind], axis=0)
        return bool(strongest[0] > strongest[1:].max())

    return [space for space in spaces if informative(space.channel_type)] or spaces


def _directions(space: _TangentSpace, residual: Array) -> Iterator[tuple[float, Array]]:
    slope = np.tensordot(residual.astype(np.float32), space.logarithms, axes=1) / len(residual)
    values, vectors = np.linalg.eigh(slope.astype(float))
    return zip(np.abs(values), vectors.T, strict=True)


def _refine(covariances: Array, first: Array, target: Array) -> Array:
    """Move a filter to the nearest one whose power varies most (Pham and Cardoso 2001).

    A little of another source hardly changes a branch's envelope, so the labels cannot tell of it,
    but it shows in the pattern. A mixture waxes and wanes less than a single source does. The
    move stops where it would lead far away, or weaken the branch's correlation with `target`.
    """
    mean = covariances.mean(axis=0, dtype=float)
    floor = max(_REFINING_FLOOR * mean.diagonal().mean(), 1e-12)
    noise = floor * np.eye(len(mean))

    def relevance(direction: Array) -> float:
        return float(abs(standardised(np.log(_powers(covariances, direction) + floor)) @ target))

    direction = first
    least = 0.9 * relevance(first)
    for _ in range(_REFINING_STEPS):
        weights = (1 / (_powers(covariances, direction) + floor)).astype(np.float32)
        weighted = np.tensordot(weights, covariances, axes=1) + weights.sum() * noise
        axes = linalg.eigh(weighted, mean + noise)[1]
        nearest = axes[:, np.argmax(np.abs(direction @ (mean + noise) @ axes))]
        nearest /= np.linalg.norm(nearest)
        if abs(nearest @ first) < 0.85 or relevance(nearest) < least:
            break
        direction = nearest
    return direction


def _powers(covariances: Array, direction: Array) -> Array:
    square = np.outer(direction, direction).astype(np.float32)
    return np.maximum(np.tensordot(covariances, square).astype(float), 0)


def _logarithm(matrices: Array) -> Array:
    return matrix_function(lambda values: np.log(np.maximum(values, 1e-6)), matrices)


def _contacts(covariance: Array) -> Array:
    """Return a filter for each contact: of all that whiten, those that stay nearest to it."""
    whitener = whitening(covariance, _SEPARATING_SHRINKAGE)[0]
    left, _, right = np.linalg.svd(whitener, full_matrices=False)
    return np.asarray(right.T @ left.T @ whitener, dtype=np.float32)


def _unmixing(signals: Array) -> Array:
    size = signals.shape[1]
    # The floor also keeps a doubled or re-referenced contact from making it singular.
    covariances = (
        signals @ signals.swapaxes(1, 2) + np.eye(size, dtype=np.float32) * _SEPARATING_FLOOR
    )
    flat = covariances.reshape(len(signals), -1)
    rows = np.eye(size)
    for _ in range(_SEPARATING_SWEEPS):
        squares = np.einsum("ki,kj->kij", rows, rows).reshape(size, -1).astype(np.float32)
        weighted = (1 / (squares @ flat.T) @ flat / len(flat)).reshape(size, size, size)
        for k, covariance in enumerate(weighted.astype(float)):
            row = np.linalg.solve(rows @ covariance, np.eye(size)[k])
            rows[k] = row / np.sqrt(row @ covariance @ row)
    return rows.astype(np.float32)
