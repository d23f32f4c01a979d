"""Boosted trees, whose splits are drawn at random so that they do not fit single people."""

from dataclasses import dataclass

import numpy as np

from decoders.examples import Examples
from decoders.heads.fitted import Scaler, ScoringHead, softmax
from decoders.heads.trees import LEAF, Tree, Trees
from decoders.steps import Head
from features.arrays import Array, balanced_weights, nonzero_sd
from features.errors import InputError

_SHARE_OF_WINDOWS = 0.5
_MAX_WINDOWS_OF_A_TREE = 2000
_FEATURES_TRIED = 24
"""Each split tries this many features, but at most 30% of them and at least the root of their
number."""
_NO_LIMIT = 1e30
_MIN_LEAF = 5
_LEAF_PENALTY = 2.0


@dataclass
class BoostedTrees(Head):
    """Gradient boosting of extremely randomised trees, for classes or targets.

    A random threshold cannot single out one person as easily as the best threshold can, and is far
    quicker to find. Each tree serves all classes or targets at once, and sees half of the windows,
    or about 2,000 if that is fewer.

    Parameters
    ----------
    trees
        The number of trees.
    depth
        The greatest depth of each.
    learning_rate
        The share of each tree's correction that is applied: above 0, and at most 1.

    References
    ----------
    Friedman JH (2001). Greedy function approximation: a gradient boosting machine. Annals of
    Statistics 29:1189-1232.

    Geurts P, Ernst D, Wehenkel L (2006). Extremely randomized trees. Machine Learning 63:3-42.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, labels = np.random.default_rng(0).normal(0, 10, (60, 2, 256)), [0, 1] * 30
    >>> windows[1::2] *= 2
    >>> trees = decoders.BoostedTrees(trees=20, depth=3)
    >>> model = decoders.Chain(extractors=[decoders.BandPowers()], head=trees)
    >>> classifier = decoders.WindowClassifier(model, sfreq=128)
    >>> classifier.fit(windows[4:], labels[4:]).predict(windows[:4])
    array([0, 1, 0, 1])
    """

    trees: int = 100
    depth: int = 7
    learning_rate: float = 0.12

    def __post_init__(self) -> None:
        if not (self.trees >= 1 and self.depth >= 1 and 0 < self.learning_rate <= 1):
            raise InputError(
                "BoostedTrees needs trees and a depth of 1 or more, and a learning_rate above 0 "
                "and at most 1."
            )

    def fit_part(self, features: Array, examples: Examples, seed: int) -> ScoringHead:
        from sklearn import config_context
        from sklearn.tree import ExtraTreeRegressor

        # Trees need no scaling. Adapting to a person without labels needs the training mean.
        centring = Scaler(features.mean(axis=0), np.ones(features.shape[1:], np.float32), _NO_LIMIT)
        x = np.ascontiguousarray(centring(features), dtype=np.float32)
        by_column = np.asfortranarray(x)
        continuous = examples.continuous
        truth = examples.labels if continuous else np.eye(len(examples.classes))[examples.labels]
        weights = balanced_weights(examples.balanced_by, len(x))
        bias = np.average(truth, 0, weights) if continuous else np.zeros(truth.shape[1])
        scale = nonzero_sd(truth) if continuous else 1
        # With two classes, both scores move, and the log odds twice as far.
        rate = self.learning_rate / (2 if truth.shape[1] == 2 and not continuous else 1)
        scores, trees = np.tile(bias, (len(x), 1)), []
        rng = np.random.RandomState(seed)
        share = min(_SHARE_OF_WINDOWS, _MAX_WINDOWS_OF_A_TREE / len(x))
        tried = round(max(x.shape[1] ** 0.5, min(0.3 * x.shape[1], _FEATURES_TRIED)))
        for _ in range(self.trees):
            outputs = scores if continuous else softmax(scores)
            errors = truth - outputs
            drawn = weights * (rng.random(len(x)) < share)
            if not drawn.any():
                drawn = weights
            learner = ExtraTreeRegressor(
                max_depth=self.depth,
                max_features=tried,
                min_samples_leaf=min(_MIN_LEAF, max(len(x) // 10, 1)),
                random_state=rng,
            )
            with config_context(assume_finite=True, skip_parameter_validation=True):
                tree = learner.fit(by_column, errors / scale, drawn, check_input=False).tree_
            leaves = tree.apply(x)
            curvature = np.ones_like(outputs) if continuous else outputs * (1 - outputs)
            gradients, curvatures = (
                np.column_stack([np.bincount(leaves, drawn * y, tree.node_count) for y in each.T])
                for each in (errors, curvature)
            )
            values = rate * gradients / (curvatures + _LEAF_PENALTY)
            scores += values[leaves]
            left, right = tree.children_left, tree.children_right
            feature = np.where(left < 0, LEAF, tree.feature)
            missing_left = np.zeros(len(left))
            trees.append(Tree(feature, tree.threshold, left, right, missing_left, values))
        return ScoringHead(centring, Trees.of(trees, bias, single_precision=True), continuous)
