"""The losses that torch lacks: one for `trainer.loss`, and the one by which epochs are compared."""

import numpy as np
from scipy.special import log_softmax
from torch import Tensor
from torch.nn import functional

from features.arrays import Array, balanced_weights

_LOGIT_SCALES = np.geomspace(1 / 8, 16, 29)
# Keeps ever surer right answers from counting as progress.
_FLOOR = 0.01


def focal(logits: Tensor, labels: Tensor, gamma: float = 2.0) -> Tensor:
    """Return the cross-entropy, with less weight on what is already right (Lin et al. 2017)."""
    entropy = functional.cross_entropy(logits, labels, reduction="none")
    return ((1 - (-entropy).exp()).clamp(min=1e-12) ** gamma * entropy).mean()


def calibrated_cross_entropy(logits: Array, labels: Array) -> tuple[float, float]:
    """Return the class-balanced cross-entropy of (windows, classes) logits at the scale that makes
    it least, and that scale.

    A network soon grows too sure of itself on new people. The plain cross-entropy then rises, and
    would stop the training while the ranking of their windows still improves.
    """
    scaled = np.multiply.outer(_LOGIT_SCALES, logits)
    by_window = -log_softmax(scaled, axis=2)[:, np.arange(len(labels)), labels]
    losses = _FLOOR + np.average(by_window, axis=1, weights=balanced_weights(labels))
    return float(losses.min()), float(_LOGIT_SCALES[losses.argmin()])
