"""Adapting a decoder to one person: a shift of its features, and with labels a correction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
from annotated_types import Gt
from scipy import optimize, special

from decoders.calibration import Centring, Shift
from decoders.context import RollingMeans
from decoders.decoder import Decoder, FittedHead, Member
from decoders.examples import Examples
from decoders.folds import Fold, SplitError, WindowMetadata, split
from decoders.heads.fitted import Scaler, ScoringHead, softmax
from decoders.heads.stages import StagedHead
from decoders.inference import DecoderRun, features_of, headless
from features.arrays import Array, nonzero_sd
from features.errors import InputError
from features.stored import Key, part

_FOLDS = 4
_CLIP_SDS = 4.0
_MIN_PROBABILITY = 1e-6
_PRIOR_VARIANCES = (0.0, 0.3, 3.0, 30.0)
"""The variance that new weights may add to the outputs, before the person's data is seen."""
_SHIFT_SD = 3.0
"""The prior SD of the shift of a logit."""


@part("corrected_head")
@dataclass(frozen=True, eq=False)
class CorrectedHead:
    """Scales a head's estimates or log odds, and adds a linear function of its features."""

    head: Annotated[FittedHead, Key("head")]
    gain: Annotated[float, Key("gain")]
    scaler: Annotated[Scaler, Key("scaler")]
    weights: Annotated[Array, Key("weights")]
    bias: Annotated[Array, Key("bias")]
    continuous: Annotated[bool, Key("continuous")]
    least_probability: Annotated[float, Key("least_probability"), Gt(0)] = _MIN_PROBABILITY

    def predict(self, features: Array) -> Array:
        outputs, added = self.head.predict(features), self.scaler(features) @ self.weights
        if self.continuous:
            return self.gain * outputs + added + self.bias
        return softmax(self.gain * _logs(outputs, self.least_probability) + added + self.bias)


class LabelledFeatures(NamedTuple):
    """One person's labelled windows."""

    extracted: Sequence[Array]
    """What the decoder's `extract` gives for them."""
    labels: Array
    metadata: WindowMetadata

    @property
    def continuous(self) -> bool:
        return self.labels.ndim == 2

    def subset(self, index: Array) -> "LabelledFeatures":
        extracted = [features[index] for features in self.extracted]
        return LabelledFeatures(extracted, self.labels[index], self.metadata.subset(index))

    def folds(self) -> list[Fold]:
        strata = np.zeros(len(self.labels), dtype=int) if self.continuous else self.labels
        return split(self.metadata, strata, _FOLDS, seed=0).folds

    def outputs(self, decoder: Decoder) -> Array:
        return DecoderRun(decoder).push_extracted(self.metadata.stop, self.extracted).unsmoothed


def with_centring(decoder: Decoder, means: Sequence[Array] = ()) -> Decoder:
    """Let a decoder that was trained without calibration move a person's mean features to where
    its training data had theirs. `means` are those, for each member, if its head lacks them."""

    def of_member(number: int, member: Member) -> Member:
        if means:
            return replace(
                member, transforms=[Centring(), Shift(-means[number]), *member.transforms]
            )
        for place, step in enumerate(member.transforms):
            if isinstance(step, RollingMeans):
                earlier, later = member.transforms[:place], member.transforms[place:]
                return replace(member, transforms=[*earlier, Centring(), Shift(-step.mean), *later])
        head = member.head
        mean = head.mean if isinstance(head, StagedHead) else None
        if isinstance(head, ScoringHead) and head.scaler:
            mean = head.scaler.mean
        if mean is None or member.has_state:
            raise InputError(
                "A network does not keep the mean of its training data, so without labels it "
                "cannot be adapted. Give labels with --manifest, or train it with "
                "calibration=subject."
            )
        add_training_mean = Shift(-mean)
        return replace(member, transforms=[*member.transforms, Centring(), add_training_mean])

    return replace(
        decoder, members=[of_member(*numbered) for numbered in enumerate(decoder.members)]
    )


def after_context(decoder: Decoder, examples: Examples) -> tuple[Decoder, LabelledFeatures]:
    """Return one person's features, and the part of the decoder that is still to act on them.

    Context draws on unlabelled windows too, and stops at the end of a row. So a member with context
    has its transforms applied here, as in an evaluation, and only its head is left.
    """
    members, extracted = [], []
    for member in decoder.members:
        members.append(replace(member, transforms=[]) if member.has_state else member)
        extracted.append(
            features_of(member, examples) if member.has_state else member.extract(examples.windows)
        )
    person = LabelledFeatures(extracted, examples.labels, examples.metadata)
    return replace(decoder, members=members), person


def with_heads_of(adapted: Decoder, decoder: Decoder, examples: Examples) -> Decoder:
    """Return the decoder, calibrated to the examples' person, with the heads of `adapted`. Those
    were scaled on the person's own labels, so the scale for new people no longer applies."""
    if decoder.probability_map:
        decoder = replace(decoder, probability_map=replace(decoder.probability_map, scale=1.0))
    if decoder.needs_calibration:
        extracted = decoder.extract(examples.windows)
        decoder = decoder.calibrated(lambda: [extracted])
    pairs = zip(decoder.members, adapted.members, strict=True)
    return replace(decoder, members=[replace(member, head=new.head) for member, new in pairs])


def adapt(decoder: Decoder, person: LabelledFeatures) -> Decoder:
    """Correct each head. How far it may depart from what it knew is chosen on blocks of time."""
    try:
        folds = person.folds()
    except SplitError:
        return _corrected(decoder, person, [0.0])[0]
    losses = np.zeros(len(_PRIOR_VARIANCES))
    for train, test in folds:
        candidates = _corrected(decoder, person.subset(train), _PRIOR_VARIANCES)
        losses += [_loss(person.subset(test).outputs(fit), test, person) for fit in candidates]
    return _corrected(decoder, person, [_PRIOR_VARIANCES[losses.argmin()]])[0]


def held_out(decoder: Decoder, person: LabelledFeatures) -> tuple[Array, Array]:
    """Return the outputs before and after adaptation, each window's from a fit without it."""
    before, after, tested = [], [], []
    for train, test in person.folds():
        known, held = person.subset(train), person.subset(test)
        before.append(held.outputs(_calibrated(decoder, known)))
        after.append(held.outputs(adapt(decoder, known)))
        tested.append(test)
    order = np.argsort(np.concatenate(tested))
    return np.concatenate(before)[order], np.concatenate(after)[order]


def _calibrated(decoder: Decoder, person: LabelledFeatures) -> Decoder:
    return decoder.calibrated(lambda: [person.extracted])


def _corrected(
    decoder: Decoder, person: LabelledFeatures, variances: Sequence[float]
) -> list[Decoder]:
    """Return the most probable correction under each Gaussian prior, all centred on no change."""
    decoder = _calibrated(decoder, person)
    by_member = []
    for member, extracted in zip(decoder.members, person.extracted, strict=True):
        features = person._replace(extracted=[extracted]).outputs(headless(member))
        heads = _corrected_heads(member.head, features, person, variances)
        by_member.append([replace(member, head=head) for head in heads])
    return [replace(decoder, members=[*members]) for members in zip(*by_member, strict=True)]


def _corrected_heads(
    head: FittedHead, features: Array, person: LabelledFeatures, variances: Sequence[float]
) -> list[CorrectedHead]:
    mean, sd = features.mean(axis=0, dtype=float), features.std(axis=0, dtype=float)
    scaler = Scaler(mean, np.where(sd > 0, sd, 1.0), _CLIP_SDS)
    # The weights lie in the span of the windows, which are usually fewer than the features.
    u, s, vt = np.linalg.svd(scaler(features), full_matrices=False)
    fit = _fit_to_targets if person.continuous else _fit_to_classes
    outputs = head.predict(features)
    heads = []
    for width in np.sqrt(np.divide(variances, mean.size)):
        weights, gain, bias = fit(outputs, width * u * s, person.labels, _evidence(person))
        weights = width * vt.T @ weights
        heads.append(CorrectedHead(head, float(gain), scaler, weights, bias, person.continuous))
    return heads


def _fit_to_classes(
    probabilities: Array, basis: Array, labels: Array, counts: Array
) -> tuple[Array, Any, Array]:
    logits, truth = _logs(probabilities), np.eye(probabilities.shape[1])[labels]
    centre = counts @ logits / counts.sum()
    logits = logits - centre
    design = np.column_stack([np.full(len(basis), _SHIFT_SD), basis])

    def cost(values: Array) -> tuple[float, Array]:
        weights = values[1:].reshape(design.shape[1], -1)
        scores = (1 + values[0]) * logits + centre + design @ weights
        logs = special.log_softmax(scores, axis=1)
        errors = counts[:, np.newaxis] * (np.exp(logs) - truth)
        slope = np.r_[np.sum(errors * logits), (design.T @ errors).ravel()]
        return values @ values / 2 - counts @ np.sum(logs * truth, axis=1), values + slope

    start = np.zeros(1 + design.shape[1] * probabilities.shape[1])
    # The old head may fade, but not reverse.
    bounds = [(-1.0, None)] + [(None, None)] * (len(start) - 1)
    best = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    weights = best[1:].reshape(design.shape[1], -1)
    return weights[1:], 1 + best[0], _SHIFT_SD * weights[0] - best[0] * centre


def _fit_to_targets(
    estimates: Array, basis: Array, truth: Array, counts: Array
) -> tuple[Array, Any, Array]:
    scale = nonzero_sd(truth)
    predicted, observed = ((values - values.mean(axis=0)) / scale for values in (estimates, truth))
    count = counts.mean()
    gain = max((count * np.sum(predicted * observed) + 1) / (count * np.sum(predicted**2) + 1), 0.0)
    shrunk = count * basis / (count * np.sum(basis**2, axis=0) + 1)  # Its columns are orthogonal.
    weights = shrunk.T @ (observed - gain * predicted) * scale
    return weights, gain, np.mean(truth - gain * estimates - basis @ weights, axis=0)


def _evidence(person: LabelledFeatures) -> Array:
    """Weigh the classes equally, and overlapping windows as the time that they span."""
    metadata = person.metadata
    steps = np.abs(np.diff(metadata.start))
    steps = steps[steps > 0]  # Windows of two recordings may start at the same time.
    share = (
        min(np.median(steps) / np.median(metadata.stop - metadata.start), 1) if len(steps) else 1
    )
    if person.continuous:
        return np.full(len(metadata.start), share)
    sizes = np.bincount(person.labels)
    return share * sizes[sizes > 0].mean() / sizes[person.labels]


def _loss(outputs: Array, index: Array, person: LabelledFeatures) -> float:
    truth = person.labels[index]
    if person.continuous:
        return float(np.sum((outputs - truth) ** 2 / (person.labels.var(axis=0) + 1e-30)))
    return float(-_evidence(person)[index] @ _logs(outputs)[np.arange(len(outputs)), truth])


def _logs(probabilities: Array, least: float = _MIN_PROBABILITY) -> Array:
    return np.log(np.maximum(probabilities, least))
