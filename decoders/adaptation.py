"""Adapting a decoder to one person: a shift of its features, and with labels a correction."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
from scipy import optimize, special

from decoders.contract import Decoder, outputs
from decoders.folds import Layout, SplitError, split
from decoders.heads.fitted import softmax
from features.arrays import Array, Windows
from features.stored import Key, part

_FOLDS, _LIMIT, _LEAST_PROBABILITY = 4, 4.0, 1e-6
_FREEDOMS = (0.0, 0.3, 3.0, 30.0)
"""The variance that new weights may add to the outputs, before the person's data is seen."""
_SHIFT_SD = 3.0
"""The prior SD of the shift of a logit."""


@part("correction")
@dataclass(frozen=True, eq=False)
class Correction:
    """Scales what the decoder said, and adds a linear function of the person's features."""

    mean: Annotated[Array, Key("mean")]
    sd: Annotated[Array, Key("sd")]
    weights: Annotated[Array, Key("weights")]
    gain: Annotated[float, Key("gain")]
    bias: Annotated[Array, Key("bias")]

    def __call__(self, said: Array, features: Array) -> Array:
        z = _standardised(features, self.mean, self.sd)
        return self.gain * said + z @ self.weights + self.bias


@part("adapted")
@dataclass(frozen=True, eq=False)
class Adapted:
    decoder: Annotated[Decoder, Key("decoder")]
    shift: Annotated[Array, Key("shift")]
    """What is taken from each window's features."""
    correction: Annotated[Correction | None, Key("correction")] = None

    @property
    def extractor(self) -> Any:
        return getattr(self.decoder, "extractor", None)

    @property
    def target(self) -> Any:
        return getattr(self.decoder, "target", None)

    def features(self, windows: Windows) -> Array:
        return self.decoder.features(windows) - self.shift

    def probabilities(self, features: Array) -> Array:
        found = self.decoder.probabilities(features)
        return softmax(self.correction(_logits(found), features)) if self.correction else found

    def estimates(self, features: Array) -> Array:
        found = outputs(self.decoder, features, continuous=True)
        return self.correction(found, features) if self.correction else found


class Lesson(NamedTuple):
    """One person's labelled windows, and the decoder that is to learn from them."""

    decoder: Decoder
    features: Array
    labels: Array
    layout: Layout
    calibrated: bool

    @property
    def continuous(self) -> bool:
        return self.labels.ndim == 2

    def subset(self, index: Array) -> "Lesson":
        parts = self.features[index], self.labels[index], self.layout.subset(index)
        return Lesson(self.decoder, *parts, self.calibrated)

    def folds(self) -> Any:
        strata = np.zeros(len(self.labels), dtype=int) if self.continuous else self.labels
        return split(self.layout, strata, _FOLDS, seed=0).folds

    def judged(self, own: Adapted) -> Array:
        return outputs(own, self.features - own.shift, self.continuous)


def adapt(lesson: Lesson) -> Adapted:
    """How far the decoder may depart from what it knew is chosen on blocks of the lesson."""
    try:
        folds = lesson.folds()
    except SplitError:
        return _fitted(lesson, [0.0])[0]
    losses = np.zeros(len(_FREEDOMS))
    for train, test in folds:
        known, held = lesson.subset(train), lesson.subset(test)
        losses += [_loss(held.judged(own), test, lesson) for own in _fitted(known, _FREEDOMS)]
    return _fitted(lesson, [_FREEDOMS[losses.argmin()]])[0]


def held_out(lesson: Lesson) -> tuple[Array, Array]:
    """Return the outputs before and after adaptation, each window judged by a fit without it."""
    before, after, tested = [], [], []
    for train, test in lesson.folds():
        known, held = lesson.subset(train), lesson.subset(test)
        before.append(held.judged(_shifted(known)))
        after.append(held.judged(adapt(known)))
        tested.append(test)
    order = np.argsort(np.concatenate(tested))
    return np.concatenate(before)[order], np.concatenate(after)[order]


def _shifted(lesson: Lesson) -> Adapted:
    centre = lesson.features.mean(axis=0, dtype=float).astype(np.float32)
    return Adapted(lesson.decoder, centre if lesson.calibrated else np.zeros_like(centre))


def _fitted(lesson: Lesson, freedoms: Sequence[float]) -> list[Adapted]:
    """The most probable correction under each Gaussian prior, all centred on no change."""
    plain = _shifted(lesson)
    features, said = lesson.features - plain.shift, lesson.judged(plain)
    mean, sd = features.mean(axis=0, dtype=float), features.std(axis=0, dtype=float)
    sd = np.where(sd > 0, sd, 1.0)
    z = _standardised(features, mean, sd)
    # The weights lie in the span of the windows, which are usually fewer than the features.
    u, s, vt = np.linalg.svd(z, full_matrices=False)
    fit, found = _of_targets if lesson.continuous else _of_classes, []
    for width in np.sqrt(np.divide(freedoms, z.shape[1])):
        weights, gain, bias = fit(said, width * u * s, lesson.labels, _evidence(lesson))
        correction = Correction(mean, sd, width * vt.T @ weights, float(gain), bias)
        found.append(Adapted(lesson.decoder, plain.shift, correction))
    return found


def _of_classes(
    said: Array, basis: Array, labels: Array, counts: Array
) -> tuple[Array, Any, Array]:
    logits, truth = _logits(said), np.eye(said.shape[1])[labels]
    centre = counts @ logits / counts.sum()
    logits, design = logits - centre, np.column_stack([np.full(len(basis), _SHIFT_SD), basis])

    def cost(values: Array) -> tuple[float, Array]:
        weights = values[1:].reshape(design.shape[1], -1)
        scores = (1 + values[0]) * logits + centre + design @ weights
        logs = special.log_softmax(scores, axis=1)
        errors = counts[:, np.newaxis] * (np.exp(logs) - truth)
        slope = np.r_[np.sum(errors * logits), (design.T @ errors).ravel()]
        return values @ values / 2 - counts @ np.sum(logs * truth, axis=1), values + slope

    start = np.zeros(1 + design.shape[1] * said.shape[1])
    bounds = [(-1.0, None)] + [(None, None)] * (len(start) - 1)  # It may fade, but not reverse.
    found = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    weights = found[1:].reshape(design.shape[1], -1)
    return weights[1:], 1 + found[0], _SHIFT_SD * weights[0] - found[0] * centre


def _of_targets(said: Array, basis: Array, truth: Array, counts: Array) -> tuple[Array, Any, Array]:
    scale = np.where(truth.std(axis=0) > 0, truth.std(axis=0), 1.0)
    own, wanted = ((each - each.mean(axis=0)) / scale for each in (said, truth))
    count = counts.mean()
    gain = max((count * np.sum(own * wanted) + 1) / (count * np.sum(own**2) + 1), 0.0)
    shrunk = count * basis / (count * np.sum(basis**2, axis=0) + 1)  # Its columns are orthogonal.
    weights = shrunk.T @ (wanted - gain * own) * scale
    return weights, gain, np.mean(truth - gain * said - basis @ weights, axis=0)


def _evidence(lesson: Lesson) -> Array:
    """Weigh the classes equally, and overlapping windows as the time that they span."""
    layout = lesson.layout
    steps = np.abs(np.diff(layout.start))
    share = min(np.median(steps) / np.median(layout.stop - layout.start), 1) if len(steps) else 1
    if lesson.continuous:
        return np.full(len(layout.start), share)
    sizes = np.bincount(lesson.labels)
    return share * sizes[sizes > 0].mean() / sizes[lesson.labels]


def _loss(found: Array, index: Array, lesson: Lesson) -> float:
    truth = lesson.labels[index]
    if lesson.continuous:
        return float(np.sum((found - truth) ** 2 / (lesson.labels.var(axis=0) + 1e-30)))
    return float(-_evidence(lesson)[index] @ _logits(found)[np.arange(len(found)), truth])


def _standardised(features: Array, mean: Array, sd: Array) -> Array:
    return np.clip((features - mean) / sd, -_LIMIT, _LIMIT).reshape(len(features), -1)


def _logits(probabilities: Array) -> Array:
    return np.log(np.maximum(probabilities, _LEAST_PROBABILITY))
