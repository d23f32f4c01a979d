"""The heads that a chain can list, and the choice of their settings on grouped inner folds."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy.optimize import minimize_scalar
from threadpoolctl import ThreadpoolController

from decoders.examples import Examples
from decoders.folds import Fold, SplitError, split
from decoders.heads.fitted import Layers, Scaler, ScoringHead, softmax
from decoders.heads.numbers import fit_number_head
from decoders.heads.scorers import HEADS, ParameterGrid
from decoders.steps import Head
from features.arrays import Array, balanced_weights, evenly, grouped
from features.errors import InputError, check_choice

INNER_FOLDS = 5
TUNING_WINDOWS = 1200
"""Enough to choose a linear head's settings on."""
_CLIP_SDS = 3.0
_FOCUSES = (0.0, 2.0)
_RIDGE_PENALTIES = (1.0, 0.01, 0.1, 10.0, 100.0)
_MAX_WHITENED_AXIS = 2048
"""A whitener's memory grows with the square of its axis, and its time with the cube."""
_thread_pools = cache(ThreadpoolController)  # Finding them reads every loaded library's name.


@dataclass
class TunedHead(Head):
    """A classifier, or for targets a ridge regression, whose settings inner folds choose.

    Classes are weighted equally. Features are standardised and limited to 3 SD. Tuning uses up to
    five inner folds, which are grouped like the outer ones and share the features that were fitted
    to the outer training part. A default gives way only to a setting whose log loss is lower by
    more than a standard error. The same inner predictions set the scale of the probabilities. Where
    no inner folds exist, as when a class has one training subject, the defaults stand.

    Parameters
    ----------
    family
        `logistic` is a logistic regression, and `mlp` has one hidden layer of 32 units; of both,
        the L2 `penalty` is tuned. `svm` has Gaussian kernels, each class against the rest, on at
        most 3,000 windows; its `c` and `width` are tuned. For a target, leave it at its default.
    decorrelate
        Whether to whiten the features half-way along each axis, such as channels and bands. That
        discounts what moves a whole channel or a whole band, as differences between people do.
    may_focus
        Whether tuning may stress the few features whose class means differ most.
    least_focus_gain
        The share of the held-out loss that stressing them must save.
    decorrelated_axes
        How many of the features' first axes `decorrelate` applies to. By default, all.
    tuning_windows
        The most windows that the inner folds hold, spread evenly. The last fit has them all.
    settings
        Fixed values in place of tuning, such as `{"penalty": 0.005}`: the family's own, and
        `focus`, the power of that stress. They do not apply to a number for each person or row,
        where the fits at all settings are averaged.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[1::2] *= 2
    >>> model = decoders.Chain(extractors=[decoders.BandPowers()], head=decoders.TunedHead("svm"))
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    family: str = "logistic"
    decorrelate: bool = True
    may_focus: bool = True
    least_focus_gain: float = 0.0
    decorrelated_axes: int | None = None
    tuning_windows: int | None = None
    settings: dict[str, float] | None = None

    def __post_init__(self) -> None:
        check_choice("family", self.family, HEADS)
        for key in self.settings or {}:
            check_choice("A key of settings", key, [*HEADS[self.family].grid[0], "focus"])

    def fit_part(self, features: Array, examples: Examples, seed: int) -> ScoringHead:
        if examples.continuous and self.family != "logistic":
            raise InputError("With a target, the head is linear. Leave model.head out.")
        if examples.number_units is not None:
            scaler_for = partial(
                fit_scaler,
                labels=np.empty(0),
                decorrelate=self.decorrelate,
                focus=0,
                axes=self.decorrelated_axes,
            )
            return fit_number_head(features, examples, scaler_for, INNER_FOLDS, seed)
        sample = evenly(len(features), self.tuning_windows or len(features), examples.strata)
        folds = [] if self.settings else inner_folds(examples, seed)
        folds = [fold.thinned(sample, examples.strata) for fold in folds]
        if not examples.continuous:
            # The fits are small, and BLAS's threads only contend with OpenMP's over them.
            with _thread_pools().limit(limits=1):
                return self._fit_classifier(features, examples.labels, folds, seed)
        return self._fit_ridge(features, examples.labels, folds)

    def _fit_classifier(
        self, features: Array, labels: Array, folds: list[Fold], seed: int
    ) -> ScoringHead:
        family = HEADS[self.family]

        def fit(train: Array | slice, focus: float, grid: ParameterGrid) -> list[ScoringHead]:
            scaler = fit_scaler(
                features[train], labels[train], self.decorrelate, focus, self.decorrelated_axes
            )
            x = scaler(features[train])
            scorers = (family.fit(x, labels[train], seed, **settings) for settings in grid)
            return [ScoringHead(scaler, scorer, continuous=False) for scorer in scorers]

        def held_out(focus: float, grid: ParameterGrid) -> list[Array]:
            """Return each setting's scores of the windows of one fold after another."""
            by_fold = [
                [head.scores(features[test]) for head in fit(train, focus, grid)]
                for train, test in folds
            ]
            return [np.concatenate(scores) for scores in zip(*by_fold, strict=True)]

        given = self.settings or {}
        focus = given.get("focus", _FOCUSES[0])
        settings = {key: given.get(key, value) for key, value in family.grid[0].items()}
        logit_scale = 1.0
        if folds:
            focuses = _FOCUSES if self.may_focus else _FOCUSES[:1]
            first = [held_out(candidate, family.grid[:1])[0] for candidate in focuses]
            best, _ = _choose(first, labels, folds, self.least_focus_gain)
            focus = focuses[best]
            others = held_out(focuses[best], family.grid[1:])
            best, logit_scale = _choose([first[best], *others], labels, folds)
            settings = family.grid[best]
        (head,) = fit(slice(None), focus, [settings])
        return replace(head, logit_scale=logit_scale, tuned={"focus": focus, **settings})

    def _fit_ridge(self, features: Array, targets: Array, folds: list[Fold]) -> ScoringHead:
        def fit(train: Array | slice, penalties: tuple[float, ...]) -> list[ScoringHead]:
            scaler = fit_scaler(
                features[train], targets[train], self.decorrelate, 0.0, self.decorrelated_axes
            )
            x, y = scaler(features[train]).astype(float), targets[train]
            centre = x.mean(axis=0)
            heads = []
            left, sizes, right = np.linalg.svd(x - centre, full_matrices=False)
            projected = left.T @ (y - y.mean(axis=0))
            for penalty in penalties:
                slopes = right.T * (sizes / (sizes**2 + penalty * len(x))) @ projected
                layer = Layers([slopes], [y.mean(axis=0) - centre @ slopes])
                heads.append(ScoringHead(scaler, layer, continuous=True))
            return heads

        errors = np.zeros((len(_RIDGE_PENALTIES), targets.shape[1]))
        for train, test in folds:
            for error, head in zip(errors, fit(train, _RIDGE_PENALTIES), strict=True):
                error += np.square(head.scores(features[test]) - targets[test]).sum(axis=0)
        penalty = _RIDGE_PENALTIES[np.argmin(np.log(errors + 1e-300).sum(axis=1))]
        penalty = (self.settings or {}).get("penalty", penalty)
        return replace(fit(slice(None), (penalty,))[0], tuned={"penalty": penalty})


@dataclass
class UntunedHead(Head):
    """A classifier at fixed settings, for subjects who have one class each and are too few to tune
    on.

    No subject counts for more windows than the median one has. Each feature is scaled by the spread
    of its class means.

    Parameters
    ----------
    family, decorrelate
        As in [`TunedHead`](#tunedhead).

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0, 1] * 10
    >>> windows[1::2] *= 2
    >>> head = decoders.UntunedHead(decorrelate=False)
    >>> model = decoders.Chain(extractors=[decoders.BandPowers()], head=head)
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    family: str = "logistic"
    decorrelate: bool = True

    def __post_init__(self) -> None:
        check_choice("family", self.family, HEADS)

    def fit_part(self, features: Array, examples: Examples, seed: int) -> ScoringHead:
        if examples.continuous:
            raise InputError("UntunedHead only tells classes apart. For a target, use TunedHead.")
        family = HEADS[self.family]
        sample = usual_share_of_each(examples.metadata.subject, len(features))
        features, labels = features[sample], examples.labels[sample]
        scaler = fit_scaler(features, labels, self.decorrelate, focus=1.0)
        scorer = family.fit(scaler(features), labels, seed, **family.grid[0])
        return ScoringHead(scaler, scorer, continuous=False)


def usual_share_of_each(subjects: Array, at_most: int) -> Array:
    """Return indices of windows: of each subject, no more than the median one has, or `at_most`."""
    people = grouped(subjects)
    usual = min(int(np.median([len(rows) for rows in people])), at_most)
    return np.concatenate([rows[evenly(len(rows), usual)] for rows in people])


def inner_folds(examples: Examples, seed: int) -> list[Fold]:
    """Return folds to tune on, which keep people, or else stretches of time, apart.

    Parameters
    ----------
    examples
        Those that a step's `fit_part` was given.
    seed
        Deals the folds.

    Returns
    -------
    list of (train, test)
        Indices into the examples, for up to five folds. There are none if all of one class would be
        held out at once.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> class Telling(decoders.BandPowers):
    ...     def fit_part(self, examples, seed):
    ...         folds = decoders.inner_folds(examples, seed)
    ...         print(sorted(examples.metadata.subject[test].tolist() for _, test in folds))
    ...         return super().fit_part(examples, seed)
    >>> windows = np.random.default_rng(0).normal(0, 10, (6, 2, 256))
    >>> chain = decoders.Chain(extractors=[Telling()], head=decoders.UntunedHead())
    >>> classifier = decoders.WindowClassifier(chain, sfreq=128)
    >>> _ = classifier.fit(windows, [0, 1] * 3, groups=[0, 0, 1, 1, 2, 2])
    [[0, 0], [1, 1], [2, 2]]
    """
    try:
        return split(examples.metadata, examples.strata, INNER_FOLDS, seed).folds
    except SplitError:
        return []


def fit_scaler(
    features: Array, labels: Array, decorrelate: bool, focus: float, axes: int | None = None
) -> Scaler:
    """Standardise, whiten half-way along each axis of the features, and stress what differs.

    People differ most in what moves all bands of a channel, or all channels of a band, together.
    A few people cannot show that in a covariance of all features, but they can in its Kronecker
    factors. Whitening by those turns a head's penalty against such differences.

    A head's penalty suits effects that are spread over many features. For one that lies in a few,
    each feature is scaled by the spread of its class means, to the power of `focus`.
    """
    mean, sd = features.mean(axis=0), features.std(axis=0)
    scaler = Scaler(mean, np.where(sd > 1e-6, sd, 1), _CLIP_SDS)
    if decorrelate:
        z = scaler(features).reshape(features.shape)
        whiteners = [
            _half_whitener(np.moveaxis(z, axis, -1)) if size <= _MAX_WHITENED_AXIS else None
            for axis, size in enumerate(mean.shape[:axes], start=1)
        ]
        scaler = replace(scaler, whiteners=whiteners)
    if focus:
        x = scaler(features)
        spread = np.std([x[labels == label].mean(axis=0) for label in np.unique(labels)], axis=0)
        emphasis = (spread + 1e-6) ** focus
        scaler = replace(scaler, emphasis=emphasis / np.sqrt(np.square(emphasis).mean()))
    return scaler


def _half_whitener(z: Array) -> Array:
    rows = z.reshape(-1, z.shape[-1])
    variances, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    return (axes / np.sqrt((variances + 1) / 2)) @ axes.T


def _choose(
    candidates: list[Array], labels: Array, folds: list[Fold], least_gain: float = 0.0
) -> tuple[int, float]:
    """Return the index of the best held-out scores, and the factor that makes them log odds.

    A few people rank settings noisily, so the first gives way only to one that is better by more
    than a standard error over the folds, and by `least_gain` of its loss.
    """
    truth = np.concatenate([labels[test] for _, test in folds])
    losses, scales = zip(*(platt_scaled(scores, truth) for scores in candidates), strict=True)
    by_fold = np.split(np.array(losses), np.cumsum([len(test) for _, test in folds])[:-1], axis=1)
    gains = np.array([fold[0].sum() - fold.sum(axis=1) for fold in by_fold])
    clear = gains.mean(axis=0) > gains.std(axis=0, ddof=1) / np.sqrt(len(folds))
    clear &= gains.sum(axis=0) > least_gain * losses[0].sum()
    best = int(np.argmax(gains.mean(axis=0) * clear))
    return best, scales[best]


def platt_targets(labels: Array) -> Array:
    """Return probabilities short of certainty, so that a scale stays finite if classes separate."""
    counts = np.bincount(labels)
    return (np.eye(len(counts))[labels] * counts + 1) / (counts[labels, None] + len(counts))


def platt_scaled(scores: Array, labels: Array) -> tuple[Array, float]:
    """Scale scores to the least balanced log loss (Platt 1999); return losses and scale."""
    targets = platt_targets(labels)
    weights = balanced_weights(labels, len(labels))
    spread = float(np.sqrt(np.square(scores).mean())) or 1.0

    def losses(log_scale: float) -> Array:
        p = softmax(scores * np.exp(log_scale) / spread)
        return -weights * (targets * np.log(p + 1e-300)).sum(axis=1)

    best = minimize_scalar(lambda s: losses(s).mean(), bounds=np.log([0.05, 50]), method="bounded")
    return losses(best.x), float(np.exp(best.x) / spread)
