"""Fitting each kind of classifier, with classes balanced."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from decoders.heads.fitted import KernelMachine, Layers, gaussian_kernel
from features.arrays import Array, evenly

ParameterGrid = list[dict[str, float]]

# A kernel's memory grows with the square of the windows, and overlapping ones add little.
_KERNEL_WINDOWS = 3000
_LBFGS = {"maxiter": 1000, "maxls": 50, "gtol": 1e-4, "ftol": 64 * np.finfo(float).eps}


def logistic(x: Array, labels: Array, seed: int, penalty: float) -> Layers:
    """Fit as scikit-learn's balanced `LogisticRegression(C=1 / (penalty * x.size))` does.

    That penalty means the same in a smaller inner fold, and with more features. The solver is
    called directly, since scikit-learn's checks take longer than the many small fits of tuning.
    """
    classes, codes = np.unique(labels, return_inverse=True)
    if len(classes) < 2 or not np.isfinite(x).all():
        raise ValueError("A logistic regression needs two classes, and finite features.")
    dtype = np.result_type(x, np.float32)
    design = np.column_stack([x, np.ones(len(x), dtype)])
    shares = (1 / (len(classes) * np.bincount(codes)))[codes].astype(dtype)
    decay = np.append(np.full(x.shape[1], penalty * x.shape[1]), 0)  # The bias is free.
    binary = len(classes) == 2
    truth = (codes == np.arange(len(classes))[binary:, np.newaxis]).astype(dtype)

    def loss_and_gradient(flat: Array) -> tuple[float, Array]:
        weights = flat.reshape(len(truth), -1)
        scores = weights.astype(dtype) @ design.T
        if binary:
            log_totals = np.maximum(scores, 0) + np.log1p(np.exp(-np.abs(scores)))
        else:
            top = scores.max(axis=0)
            log_totals = top + np.log(np.exp(scores - top).sum(axis=0))
        log_p = scores - log_totals
        shrinkage = decay * weights
        losses = log_totals - scores * truth if binary else -log_p * truth
        gradient = ((np.exp(log_p) - truth) * shares) @ design + shrinkage
        return float((losses @ shares).sum()) + np.vdot(shrinkage, weights) / 2, gradient.ravel()

    start = np.zeros(len(truth) * design.shape[1])
    best = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=_LBFGS)
    weights = best.x.reshape(len(truth), -1).astype(dtype)
    return Layers([weights[:, :-1].T], [weights[:, -1]])


def svm(x: Array, labels: Array, seed: int, c: float, width: float) -> KernelMachine:
    from sklearn.svm import SVC  # `inspect` imports this module, also in the light install.

    sample = evenly(len(x), _KERNEL_WINDOWS, labels)
    x, labels = x[sample], labels[sample]
    gamma = 1 / (width * x.shape[1])
    kernel = gaussian_kernel(x, x, gamma).astype(float)
    classes = np.unique(labels)
    targets = classes[1:] if len(classes) == 2 else classes
    weights, bias = np.zeros((len(x), len(targets))), np.zeros(len(targets))
    for column, target in enumerate(targets):
        model = SVC(C=c, kernel="precomputed", class_weight="balanced")
        model.fit(kernel, labels == target)
        weights[model.support_, column], bias[column] = model.dual_coef_[0], model.intercept_[0]
    used = weights.any(axis=1)
    return KernelMachine(x[used], gamma, weights[used], bias)


def mlp(x: Array, labels: Array, seed: int, penalty: float) -> Layers:
    """Fit one hidden layer for about a thousand steps.

    scikit-learn's early stopping is not used: it would validate on windows that overlap the
    training ones.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPClassifier
    from sklearn.utils.class_weight import compute_sample_weight

    batch = min(128, len(x))
    epochs = max(10, 1000 // -(-len(x) // batch))
    model = MLPClassifier(
        (32,),
        alpha=penalty * batch,
        batch_size=batch,
        learning_rate_init=3e-3,
        max_iter=epochs,
        random_state=seed,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(x, labels, sample_weight=compute_sample_weight("balanced", labels))
    return Layers(list(model.coefs_), list(model.intercepts_))


class Family(NamedTuple):
    fit: Callable[..., Layers | KernelMachine]
    grid: ParameterGrid
    """The settings to tune over. The first stands unless another is clearly better."""


HEADS = {
    "logistic": Family(logistic, [{"penalty": p} for p in (5e-3, 5e-2, 5e-4, 5e-5, 5e-6)]),
    "svm": Family(svm, [{"c": c, "width": w} for w in (1.0, 10.0) for c in (1.0, 0.1, 10.0)]),
    "mlp": Family(mlp, [{"penalty": p} for p in (0.02, 0.1, 0.002)]),
}
