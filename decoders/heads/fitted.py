"""Fitted heads as plain arrays. They need no scikit-learn, and a predictor stores their fields."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from features.arrays import Array
from features.stored import Key, part


@part("scaler")
@dataclass(frozen=True, eq=False)
class Scaler:
    """Standardises and limits, then mixes channels and bands, each with one small matrix."""

    mean: Annotated[Array, Key("mean")]
    sd: Annotated[Array, Key("sd")]
    limit: Annotated[float, Key("limit")]
    """In SDs. It keeps an artefact in a few features from outvoting the rest."""
    across_channels: Annotated[Array, Key("across_channels")]
    across_bands: Annotated[Array, Key("across_bands")]
    emphasis: Annotated[Array, Key("emphasis")]
    """A last factor for each feature."""

    def __call__(self, features: Array) -> Array:
        z = np.clip((features - self.mean) / self.sd, -self.limit, self.limit)
        mixed = self.across_channels @ z @ self.across_bands
        return mixed.reshape(len(features), self.mean.size) * self.emphasis


@part("layers")
@dataclass(frozen=True, eq=False)
class Layers:
    """Dense layers with rectifiers between them. A single one is a logistic regression."""

    weights: Annotated[list[Array], Key("weights")]
    biases: Annotated[list[Array], Key("biases")]

    def __call__(self, x: Array) -> Array:
        for weights, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            x = np.maximum(x @ weights + bias, 0)
        return x @ self.weights[-1] + self.biases[-1]


@part("kernel_machine")
@dataclass(frozen=True, eq=False)
class KernelMachine:
    """Support vector machines with a Gaussian kernel, each class against the rest."""

    support: Annotated[Array, Key("support")]
    gamma: Annotated[float, Key("gamma")]
    weights: Annotated[Array, Key("weights")]
    bias: Annotated[Array, Key("bias")]

    def __call__(self, x: Array) -> Array:
        return gaussian_kernel(x, self.support, self.gamma) @ self.weights + self.bias


@part("head")
@dataclass(frozen=True, eq=False)
class Head:
    scaler: Annotated[Scaler, Key("scaler")]
    scorer: Annotated[Layers | KernelMachine, Key("scorer")]
    sharpness: Annotated[float, Key("logit_scale")]
    """The factor that turns scores into log odds."""

    def __call__(self, features: Array) -> Array:
        return softmax(self.sharpness * self.scores(features))

    def scores(self, features: Array) -> Array:
        return self.scorer(self.scaler(features))


def gaussian_kernel(a: Array, b: Array, gamma: float) -> Array:
    squared = np.square(a).sum(axis=1)[:, np.newaxis] + np.square(b).sum(axis=1) - 2 * a @ b.T
    return np.exp(-gamma * np.maximum(squared, 0))


def softmax(scores: Array) -> Array:
    """Return class probabilities. A single column holds the log odds of the second of two."""
    scores = scores.astype(float)
    if scores.shape[1] == 1:
        scores = np.hstack([np.zeros_like(scores), scores])
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)
