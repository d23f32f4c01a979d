"""A scikit-learn estimator as a step, with the seeds, class balance and folds of any other step.

A head or a transform is converted to plain arrays as soon as it is fitted, so that the scores are
those of what the predictor holds.
"""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import is_classifier, is_regressor
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.validation import has_fit_parameter

from decoders.decoder import NotStorableError
from decoders.examples import Examples
from decoders.folds import SplitError, split
from decoders.heads.conversion import FLATTEN, NORMALISE, SOFTMAX, converted, outputs_of
from decoders.heads.stages import Rescaling, Stage, StagedHead, Stages
from decoders.heads.tuning import INNER_FOLDS, inner_folds, platt_scaled
from decoders.steps import Estimator, Head, Transform
from features.arrays import Array, Windows, evenly, in_batches
from features.errors import InputError, warn

_MAX_WINDOW_SAMPLES = 2**27
"""An estimator of whole windows gets them in one array, which this keeps to 1 GB."""
_CHECKED_WINDOWS = 16


@dataclass
class EstimatorHead(Head):
    """A scikit-learn classifier or regressor of (windows, features) as the head.

    A chain or a preset wraps any estimator that is listed as its head in this. The features come
    unscaled, so put a scaler before it in a `Pipeline` if it needs one.

    - **Seeds.** A `random_state` that you leave unset follows the run's `seed`.
    - **Classes** count equally: by sample weights, or else by dividing the probabilities by each
      class's share. Your own `class_weight` or `priors` stand.
    - **Folds.** A `cv` that is unset or a number, as of `GridSearchCV` or `RidgeCV`, becomes folds
      that keep people apart, or else stretches of time. A splitter of yours gets the subjects as
      its groups. Other inner splits, as of early stopping, `SVC(probability=True)` or a search
      within a search, stay random, and so put overlapping windows on both sides.
    - **With no `predict_proba`**, the `decision_function` is scaled to log odds on such folds
      (Platt 1999).
    - **Targets.** A regressor of one target is fitted to each of several. People who each have one
      number count equally, if it takes sample weights.

    A predictor holds the estimator as plain arrays, with no pickle, and runs without scikit-learn.
    It can hold:

    - all of `sklearn.linear_model` that have `coef_`, LDA, PLS regression, and perceptrons with
      ReLU;
    - SVMs with a linear, RBF, polynomial or sigmoid kernel, with or without probabilities;
    - single trees, random forests, extra trees, gradient boosting, histogram boosting,
      `AdaBoostClassifier` and LightGBM, with no categorical features and up to 20 million nodes;
    - before the head: the standard, robust, min-max and max-abs scalers, linear projections such as
      PCA and ICA, and feature selection;
    - around it: `Pipeline`, searches, `CalibratedClassifierCV`, bagging, and soft voting with equal
      weights.

    Each stored step is compared with the fitted one, on training windows and on mixtures of them.
    If one differs by more than 10⁻⁴, or is of another kind, such as nearest neighbours, the run has
    its scores and report but no predictor, and a warning names that step.

    Parameters
    ----------
    estimator
        An unfitted classifier, or for a target a regressor.
    balanced
        Whether the classes count equally, unless the estimator has class weights or priors; and
        whether people who each have one number do.

    References
    ----------
    Platt J (1999). Probabilistic outputs for support vector machines and comparisons to regularized
    likelihood methods. Advances in Large Margin Classifiers, 61-74.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (20, 2, 256)), [0] * 16 + [1] * 4
    >>> for balanced in (True, False):
    ...     head = decoders.EstimatorHead(LogisticRegression(C=0.01), balanced)
    ...     chain = decoders.Chain(extractors=[decoders.BandPowers()], head=head)
    ...     classifier = decoders.WindowClassifier(chain, sfreq=128).fit(windows, labels)
    ...     print(classifier.predict_proba(windows).mean(axis=0).round(1))
    [0.5 0.5]
    [0.8 0.2]
    """

    estimator: Estimator
    balanced: bool = True

    def fit_part(self, features: Array, examples: Examples, seed: int) -> StagedHead:
        x = FLATTEN(features).astype(float)
        name = _name(self.estimator)
        fit = self._regressor if examples.continuous else self._classifier
        if examples.continuous and not is_regressor(self.estimator):
            raise InputError(
                f"{name} is not a regressor, which a target needs. Choose another head."
            )
        if not (examples.continuous or is_classifier(self.estimator)):
            raise InputError(
                f"{name} is not a classifier, which classes need. Choose another head."
            )
        return StagedHead(Stages([FLATTEN, *fit(x, examples, seed)]), features.mean(axis=0))

    def _regressor(self, x: Array, examples: Examples, seed: int) -> list[Stage]:
        estimator = _prepared(self.estimator, examples, seed)
        several = examples.labels.shape[1] > 1
        if several and not get_tags(estimator).target_tags.multi_output:
            estimator = MultiOutputRegressor(estimator)
        key = _weight_key(self.estimator) if self.balanced else None
        by_person = examples.number_units is not None
        return _stages(_fitted(estimator, x, examples, key if by_person else None), "predict", x)

    def _classifier(self, x: Array, examples: Examples, seed: int) -> list[Stage]:
        settings = self.estimator.get_params()
        balanced = self.balanced and all(
            value is None or isinstance(value, str)
            for key, value in settings.items()
            if key.endswith(("class_weight", "priors"))
        )
        weight_key = _weight_key(self.estimator) if balanced else None
        # class_weight="balanced" would come on top of the weights.
        unset = {key: None for key in settings if key.endswith("class_weight") and weight_key}

        def fit(x: Array, examples: Examples) -> Any:
            estimator = _prepared(self.estimator, examples, seed).set_params(**unset)
            return _fitted(estimator, x, examples, weight_key)

        estimator = fit(x, examples)
        if hasattr(estimator, "predict_proba"):
            stages = _stages(estimator, "predict_proba", x)
            # libsvm fits its probabilities without the weights.
            by_libsvm = getattr(_last_step(estimator), "probability", None) is True
            if balanced and (by_libsvm or not weight_key):
                stages += [Rescaling(scale=np.bincount(examples.labels) / len(x)), NORMALISE]
            return stages
        if not hasattr(estimator, "decision_function"):
            raise InputError(
                f"{_name(estimator)} has neither predict_proba nor decision_function, so its "
                "answers cannot be ranked. Choose another head."
            )
        scale = 1.0
        if folds := inner_folds(examples, seed):
            margins = [
                outputs_of(fit(x[train], examples.subset(train)), "decision_function", x[test])
                for train, test in folds
            ]
            truth = np.concatenate([examples.labels[test] for _, test in folds])
            _, scale = platt_scaled(np.concatenate(margins), truth)
        return [*_stages(estimator, "decision_function", x), Rescaling(factor=scale), SOFTMAX]


@dataclass
class EstimatorTransform(Transform):
    """A transformer of (windows, features). A chain wraps any that is among its transforms."""

    estimator: Estimator

    def fit_part(self, features: Array, examples: Examples, seed: int) -> Stages:
        if not hasattr(self.estimator, "transform"):
            raise InputError(f"{_name(self.estimator)} is not a transformer. Make it the head.")
        x = FLATTEN(features).astype(float)
        transformer = _fitted(_prepared(self.estimator, examples, seed), x, examples)
        return Stages([FLATTEN, *_stages(transformer, "transform", x)])


@dataclass(frozen=True, eq=False)
class TrainedEstimator:
    """An estimator of whole windows, which is both extractor and head."""

    estimator: Any
    method: str
    sample: Array
    """Some training windows, on which its stored form is checked."""

    @property
    def description(self) -> str:
        return f"the estimator {type(self.estimator).__name__}"

    @property
    def axes(self) -> tuple[str, ...]:
        return ("feature",)

    def __call__(self, windows: Windows) -> Array:
        return in_batches(
            lambda batch: outputs_of(self.estimator, self.method, batch.astype(float)), windows
        )

    def predict(self, features: Array) -> Array:
        return features

    def exported_extractor(self, windows: Array) -> Stages:
        return Stages(converted(self.estimator, self.method, self.sample))

    def exported_head(self, features: Array) -> StagedHead:
        return StagedHead(Stages([]))


def fit_to_windows(name: str, estimator: Any, examples: Examples, seed: int) -> TrainedEstimator:
    """Fit the estimator of the model `name` to (windows, channels, samples)."""
    if examples.calibrated:
        raise InputError(f"{name} has no features to centre. Leave calibration out.")
    method = "predict" if examples.continuous else "predict_proba"
    if not hasattr(estimator, method):
        raise InputError(f"{name}'s estimator has no {method}. Return one that has.")
    count, channels, samples = examples.windows.shape
    sample = evenly(count, _MAX_WINDOW_SAMPLES // (channels * samples), examples.strata)
    if len(sample) < count:
        warn(
            f"{name} is fitted on an even sample of the windows, since all would pass 1 GB.",
            gravity="minor",
        )
    examples = examples.subset(sample)
    estimator = _prepared(estimator, examples, seed)
    estimator.fit(examples.windows[:].astype(float), _targets(examples))
    kept = examples.windows[evenly(len(sample), _CHECKED_WINDOWS)].astype(float)
    return TrainedEstimator(estimator, method, kept)


def _prepared(estimator: Any, examples: Examples, seed: int) -> Any:
    """Return a copy whose unset seeds follow `seed`, and whose folds keep people, or else
    stretches of time, apart. A splitter that was given is told each window's subject."""
    estimator = deepcopy(estimator)  # A user's class need not keep the rules of `clone`.
    for key, value in estimator.get_params().items():
        if key.endswith("random_state") and value is None:
            estimator.set_params(**{key: seed})
        if key.endswith("decision_function_shape"):
            estimator.set_params(**{key: "ovr"})
    # One nested deeper is fitted to a part of the windows, so these folds would not suit it.
    for step in _steps(estimator):
        if "cv" not in (settings := step.get_params(deep=False)):
            continue
        cv = settings["cv"]
        metadata = examples.metadata
        if hasattr(cv, "split"):
            folds = list(cv.split(examples.strata, examples.strata, metadata.subject))
        elif cv is None or isinstance(cv, int):
            try:
                folds = split(metadata, examples.strata, cv or INNER_FOLDS, seed).folds
            except SplitError as error:
                raise InputError(
                    f"{_name(step)} needs inner folds, but the training data of one class all "
                    f"comes from one {error.by}. Add data, or choose an estimator without cv."
                ) from error
        else:
            continue
        step.set_params(cv=[tuple(fold) for fold in folds])
    return estimator


def _targets(examples: Examples) -> Array:
    """Return the labels as scikit-learn takes them: a single target is no column."""
    labels = examples.labels
    return labels[:, 0] if examples.continuous and labels.shape[1] == 1 else labels


@dataclass(frozen=True, eq=False)
class _Unconverted:
    """The estimator itself. It is scored like any other, and a predictor refuses it."""

    estimator: Any
    method: str
    why_not_storable: str

    def __call__(self, x: Array) -> Array:
        return outputs_of(self.estimator, self.method, x.copy())


def _stages(estimator: Any, method: str, x: Array) -> list[Stage]:
    try:
        return converted(estimator, method, x)
    except NotStorableError as error:
        return [_Unconverted(estimator, method, str(error))]


def _fitted(estimator: Any, x: Array, examples: Examples, weight_key: str | None = None) -> Any:
    weights = {}
    if weight_key:
        weights[weight_key] = compute_sample_weight("balanced", examples.balanced_by)
    try:
        with config_context(enable_metadata_routing=False, transform_output="default"):
            return estimator.fit(x.copy(), _targets(examples), **weights)
    except ValueError as error:
        cause = str(error).strip().splitlines()[-1 if "fits failed" in str(error) else 0]
        raise InputError(
            f"{_name(estimator)} cannot be fitted to {len(x)} windows of {x.shape[1]} features: "
            f"{cause[:300].rstrip('.')}. Correct its settings."
        ) from error


def _weight_key(estimator: Any) -> str | None:
    """Return the keyword by which `fit` takes each window's weight, if it does."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        return (key := _weight_key(last)) and f"{name}__{key}"
    if _is_search(estimator):
        return _weight_key(estimator.estimator)
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


def _is_search(estimator: Any) -> bool:
    return hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions")


def _steps(estimator: Any) -> Iterator[Any]:
    """Yield the estimator, or each step of a pipeline."""
    if isinstance(estimator, Pipeline):
        for _, step in estimator.steps:
            yield from _steps(step)
    elif hasattr(estimator, "get_params"):
        yield estimator


def _last_step(estimator: Any) -> Any:
    *_, last = _steps(estimator)
    return _last_step(last.estimator) if _is_search(last) else last


def _name(estimator: Any) -> str:
    return type(_last_step(estimator)).__name__
