"""From a fitted estimator to stages of plain arrays, each checked against what it stands for.

Estimators are known by the names of their classes or by their attributes, so that no library is
imported for them. A wrong guess, or a subclass that behaves otherwise, fails the check.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from decoders.decoder import NotStorableError
from decoders.heads.fitted import Layers
from decoders.heads.stages import (
    COVARIANCES,
    KERNELS,
    Committee,
    Function,
    Interpolation,
    Kernel,
    Rescaling,
    SampleCovariance,
    Selection,
    SpatialFilter,
    Stage,
    Stages,
)
from decoders.heads.trees import LEAF, Tree, Trees
from decoders.transforms import TangentMap, Whitening
from features.arrays import Array, evenly
from features.covariance.geometry import inverse_root

FLATTEN, NORMALISE = Function("flatten"), Function("normalise")
SIGMOID, SOFTMAX = Function("sigmoid"), Function("softmax")

_CHECKED_ROWS = 100
_TOLERANCE = 1e-4
"""As a share of an output's largest value. Some estimators compute in float32."""
_PROBES_AT_ONCE = 256

_Converter = Callable[[Any, str, Array], list[Stage] | None]
"""Gives an estimator's stages, for a method and some inputs, up to its link function."""


def converted(estimator: Any, method: str, inputs: Array) -> list[Stage]:
    """Return stages that do what this method of the estimator does, or raise `NotStorableError`.

    They are checked on some of its training `inputs`, and on mixtures that reach beyond those.
    """
    sample = inputs[evenly(len(inputs), _CHECKED_ROWS)]
    mixed = np.random.default_rng(0).permuted(sample, axis=0)
    return _checked_stages(estimator, method, np.concatenate([sample, 2 * mixed - sample.mean(0)]))


def outputs_of(estimator: Any, method: str, x: Array) -> Array:
    """Call a method, and make a column of any result that has one number for each window."""
    outputs = np.asarray(getattr(estimator, method)(x))
    return outputs[:, np.newaxis] if outputs.ndim == 1 else outputs


def _checked_stages(estimator: Any, method: str, x: Array) -> list[Stage]:
    if estimator in (None, "passthrough"):
        return []
    kinds = [kind.__name__ for kind in type(estimator).__mro__]
    if "Pipeline" in kinds:  # Each step is checked on what the steps before it really give.
        *steps, last = (step for _, step in estimator.steps)
        stages: list[Stage] = []
        for step in steps:
            if step not in (None, "passthrough"):
                stages += _checked_stages(step, "transform", x)
                x = step.transform(x.copy())
        return stages + _checked_stages(last, method, x)
    convert = next((_CONVERTERS[kind] for kind in kinds if kind in _CONVERTERS), _by_attributes)
    failure = NotStorableError(f"its {kinds[0]}, as it is set up, has no form in plain arrays")
    try:
        if (found := convert(estimator, method, x)) is None:
            raise failure
        expected, scores = outputs_of(estimator, method, x.copy()), Stages(found)(x)
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise failure from error
    for link in _links(method, scores.shape[1]):
        with np.errstate(all="ignore"):
            outputs = Stages(link)(scores)
        limit = _TOLERANCE * (1 if method == "predict_proba" else np.abs(expected).max(axis=0))
        if outputs.shape == expected.shape and (np.abs(outputs - expected) <= limit).all():
            return found + link
    raise failure


def _links(method: str, columns: int) -> Iterator[list[Stage]]:
    """Yield the functions by which the losses of scikit-learn and LightGBM go on from scores."""
    yield []
    if method == "predict":
        yield [Function("exp")]
    if method == "predict_proba":
        yield [SOFTMAX]
        yield [SIGMOID, NORMALISE]  # each class against the rest
        yield [Rescaling(factor=2.0), SOFTMAX]  # the exponential loss
        yield [Interpolation([np.array([[-1.0, 1], [0, 1]])] * columns), NORMALISE]  # Huber's


def _by_attributes(estimator: Any, method: str, x: Array) -> list[Stage] | None:
    """Convert searches, selections, projections and linear models, of which there are many."""
    if hasattr(estimator, "best_estimator_"):
        return _checked_stages(estimator.best_estimator_, method, x)
    if method == "transform" and hasattr(estimator, "get_support"):
        return [Selection(estimator.get_support(indices=True))]
    if method == "transform":
        projects = any(hasattr(estimator, name) for name in ("components_", "scalings_", "coef_"))
        # Otherwise it may only flatten, as MNE's Vectorizer does.
        return [_projection(estimator, x.shape[1])] if projects else [FLATTEN]
    if not hasattr(estimator, "coef_"):
        return None
    weights = np.atleast_2d(estimator.coef_).T.astype(float)
    centre = getattr(estimator, "_x_mean", np.zeros(len(weights)))  # Partial least squares has one.
    return [Layers([weights], [np.ravel(estimator.intercept_) - centre @ weights])]


def _projection(transformer: Any, size: int) -> Layers:
    """Read an affine map from what it makes of zero and of each unit vector."""
    bias = transformer.transform(np.zeros((1, size)))[0]
    rows = [
        transformer.transform(np.eye(min(_PROBES_AT_ONCE, size - first), size, first)) - bias
        for first in range(0, size, _PROBES_AT_ONCE)
    ]
    return Layers([np.vstack(rows)], [bias])


def _scaler(scaler: Any, method: str, x: Array) -> list[Stage]:
    centre = scaler.mean_ if getattr(scaler, "with_mean", 0) else getattr(scaler, "center_", None)
    given = {"centre": centre, "scale": scaler.scale_}
    return [Rescaling(**{key: value for key, value in given.items() if value is not None})]


def _perceptron(network: Any, method: str, x: Array) -> list[Stage]:
    return [Layers(list(network.coefs_), list(network.intercepts_))]


def _svm(svm: Any, method: str, x: Array) -> list[Stage] | None:
    stages: list[Stage] = []
    if svm.kernel == "linear":  # It needs no support vectors, which are people's features.
        weights = svm.coef_.T
    elif svm.kernel in KERNELS:
        settings = float(svm._gamma), float(svm.coef0), int(svm.degree)
        stages.append(Kernel(svm.support_vectors_, svm.kernel, *settings))
        weights = svm.dual_coef_.T if len(svm.dual_coef_) == 1 else _pairwise_weights(svm)
    else:
        return None
    stages.append(Layers([weights], [svm.intercept_]))
    one_pair = len(svm.intercept_) == 1
    if method == "predict_proba":
        # For two classes, scikit-learn turns round the margin that libsvm fitted its sigmoid to.
        slopes = svm._probA if one_pair else -svm._probA
        return [*stages, Rescaling(factor=slopes, shift=-svm._probB), SIGMOID, Function("couple")]
    return stages if one_pair else [*stages, Function("votes")]


def _pairwise_weights(svm: Any) -> Array:
    """Return (support vectors, pairs of classes) from libsvm's packed coefficients."""
    labels = np.repeat(np.arange(len(svm.n_support_)), svm.n_support_)
    return np.column_stack(
        [
            svm.dual_coef_[second - 1] * (labels == first)
            + svm.dual_coef_[first] * (labels == second)
            for first, second in combinations(range(len(svm.n_support_)), 2)
        ]
    )


def _calibrated(calibrated: Any, method: str, x: Array) -> list[Stage]:
    members = []
    for member in calibrated.calibrated_classifiers_:
        inner, curves = member.estimator, member.calibrators
        has_margins = hasattr(inner, "decision_function")
        stages = _checked_stages(inner, "decision_function" if has_margins else "predict_proba", x)
        binary = len(member.classes) == 2
        if member.method == "temperature":
            if not has_margins:
                stages += [Rescaling(shift=1e-12), Function("log")]
            factor = float(curves[0].beta_) * (2 if binary and has_margins else 1)
            members.append(Stages([*stages, Rescaling(factor=factor), SOFTMAX]))
            continue
        if binary and not has_margins:
            stages.append(Selection(np.array([1])))
        if member.method == "sigmoid":
            slopes, shifts = -np.array([(curve.a_, curve.b_) for curve in curves]).T
            stages += [Rescaling(factor=slopes, shift=shifts), SIGMOID]
        else:
            points = [np.array([curve.X_thresholds_, curve.y_thresholds_]) for curve in curves]
            stages.append(Interpolation(points))
        members.append(Stages([*stages, NORMALISE]))
    return [Committee(members)]


def _committee(committee: Any, method: str, x: Array) -> list[Stage]:
    """Voting, bagging, or a regressor for each target."""
    members = []
    for number, member in enumerate(committee.estimators_):
        picked: list[Stage] = []
        if hasattr(committee, "estimators_features_"):
            picked.append(Selection(committee.estimators_features_[number]))
        members.append(Stages(picked + _checked_stages(member, method, Stages(picked)(x))))
    return [Committee(members, type(committee).__name__ == "MultiOutputRegressor")]


def _exact_tree(estimator: Any, weight: float, column: int = 0) -> Tree:
    tree = estimator.tree_
    return Tree(
        np.where(tree.children_left < 0, LEAF, tree.feature),
        tree.threshold,
        tree.children_left,
        tree.children_right,
        tree.missing_go_to_left,
        weight * tree.value.reshape(tree.node_count, -1),
        column,
    )


def _forest(forest: Any, method: str, x: Array) -> list[Stage]:
    members = getattr(forest, "estimators_", [forest])
    trees = [_exact_tree(member, 1 / len(members)) for member in members]
    return [Trees.of(trees, np.zeros(trees[0].values.shape[1]), single_precision=True)]


def _gradient_boosting(model: Any, method: str, x: Array) -> list[Stage]:
    trees = [
        _exact_tree(member, model.learning_rate, column)
        for (_, column), member in np.ndenumerate(model.estimators_)
    ]
    stored = Trees.of(trees, np.zeros(model.estimators_.shape[1]), single_precision=True)
    scores = outputs_of(model, "predict" if method == "predict" else "decision_function", x[:1])
    return [replace(stored, bias=(scores - stored(x[:1]))[0])]


def _adaboost(model: Any, method: str, x: Array) -> list[Stage]:
    """Each tree votes for one class, and against each other one (Zhu et al. 2009)."""
    count = model.n_classes_
    shares = model.estimator_weights_ / model.estimator_weights_.sum()
    ballots = (count * np.eye(count) - 1) / (count - 1) ** (2 if method == "predict_proba" else 1)
    if count == 2:
        ballots = np.diff(ballots)
    trees = []
    for member, share in zip(model.estimators_, shares, strict=False):  # It may have stopped early.
        tree = _exact_tree(member, 1)
        trees.append(tree._replace(values=share * ballots[tree.values.argmax(axis=1)]))
    return [Trees.of(trees, np.zeros(ballots.shape[1]), single_precision=True)]


def _histogram_boosting(model: Any, method: str, x: Array) -> list[Stage]:
    trees = [
        Tree(
            np.where(nodes["is_leaf"], LEAF, nodes["feature_idx"]),
            nodes["num_threshold"],
            nodes["left"],
            nodes["right"],
            nodes["missing_go_to_left"],
            nodes["value"][:, np.newaxis],
            column,
        )
        for predictors in model._predictors
        for column, nodes in enumerate(predictor.nodes for predictor in predictors)
    ]
    return [Trees.of(trees, model._baseline_prediction, single_precision=False)]


def _lightgbm(model: Any, method: str, x: Array) -> list[Stage]:
    dump = model.booster_.dump_model()
    columns, count = dump["num_tree_per_iteration"], len(dump["tree_info"])
    weight = columns / count if dump["average_output"] else 1
    trees = []
    for number, tree in enumerate(dump["tree_info"]):
        nodes = [tree["tree_structure"]]
        rows = []
        for node in nodes:  # The list grows as it is walked.
            if "leaf_value" in node:
                rows.append((LEAF, 0.0, 0, 0, False, [weight * node["leaf_value"]]))
                continue
            threshold = float(node["threshold"])
            left = len(nodes)
            # A feature that was never missing in training counts as 0 where it is.
            missing_left = (
                threshold >= 0 if node["missing_type"] == "None" else node["default_left"]
            )
            rows.append((node["split_feature"], threshold, left, left + 1, missing_left, [0.0]))
            nodes += [node["left_child"], node["right_child"]]
        trees.append(Tree._make([*map(np.array, zip(*rows, strict=True)), number % columns]))
    return [Trees.of(trees, np.zeros(columns), single_precision=False)]


def _csp(csp: Any, method: str, x: Array) -> list[Stage]:
    stages: list[Stage] = [SpatialFilter(csp.filters_[: csp.n_components])]
    if csp.transform_into == "average_power":
        last: Stage = Rescaling(csp.mean_, csp.std_) if csp.log is False else Function("log")
        stages += [Function("mean_square"), last]
    return stages


def _covariances(step: Any, method: str, x: Array) -> list[Stage] | None:
    return [SampleCovariance(step.estimator)] if step.estimator in COVARIANCES else None


def _descriptors(step: Any, method: str, x: Array) -> list[Stage]:
    fill = step.fill_.reshape(1 if step.pool else x.shape[1], -1)
    return [replace(step.describer_, fill=fill), FLATTEN]


_CONVERTERS: dict[str, _Converter] = {
    **dict.fromkeys(("StandardScaler", "RobustScaler", "MaxAbsScaler"), _scaler),
    "MinMaxScaler": lambda step, *_: [Rescaling(factor=step.scale_, shift=step.min_)],
    "BaseLibSVM": _svm,
    "BaseMultilayerPerceptron": _perceptron,
    "CalibratedClassifierCV": _calibrated,
    **dict.fromkeys(("BaseDecisionTree", "BaseForest"), _forest),
    "BaseGradientBoosting": _gradient_boosting,
    "BaseHistGradientBoosting": _histogram_boosting,
    "AdaBoostClassifier": _adaboost,
    "LGBMModel": _lightgbm,
    **dict.fromkeys(("_BaseVoting", "BaseBagging", "MultiOutputRegressor"), _committee),
    # These read windows. They are ours, MNE's and pyRiemann's.
    "BrainActivityFeatures": lambda step, *_: [step.projection_, FLATTEN],
    "OscillationDescriptors": _descriptors,
    "CSP": _csp,
    "Covariances": _covariances,
    "TangentSpace": lambda step, *_: [TangentMap(Whitening(inverse_root(step.reference_)))],
}
