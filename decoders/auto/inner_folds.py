"""Fitting the members of `model=auto` in inner folds, which tune their heads and weigh them."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from decoders.auto.stacking import (
    Stack,
    class_priors,
    is_clearly_better,
    stack_classes,
    stack_targets,
)
from decoders.auto.staging import rules_weight
from decoders.calibration import log_odds
from decoders.chain import Chain
from decoders.decoder import Decoder, Member
from decoders.examples import Examples
from decoders.folds import Fold, Split, SplitError, number_split, scoring_split
from decoders.heads.fitted import ScoringHead
from decoders.heads.tuning import TUNING_WINDOWS, TunedHead
from decoders.inference import features_of
from decoders.statistics.scores import subject_means
from decoders.steps import Head
from features.arrays import Array, balanced_weights, evenly

_INNER_FOLDS = 4
_FOCUS = 2.0
_PENALTIES = (5e-3, 5e-4, 5e-5, 5e-6)
_EVOKED_SECONDS = 1.5


class CandidateMember(NamedTuple):
    member: Member
    held_out: Array
    """What it gave for the windows that the inner folds hold out, one fold after another."""


def inner_split(examples: Examples, seed: int) -> Split:
    """Return folds of the same kind as a run's, over a sample of the windows, if there are any.

    A class that one fold would hold out whole, such as one person's REM sleep, is only trained on.
    """
    metadata, units, strata = examples.metadata, examples.number_units, examples.strata
    if units is not None:
        with suppress(SplitError):
            return number_split(metadata, examples.labels[:, 0], units, _INNER_FOLDS, seed)
    tested = np.arange(len(strata))
    while units is None and len(np.unique(strata[tested])) >= (1 if examples.continuous else 2):
        try:
            inner = scoring_split(metadata.subset(tested), strata[tested], _INNER_FOLDS, seed)
        except SplitError as error:
            tested = tested[strata[tested] != error.label]
            continue
        sample = evenly(len(strata), TUNING_WINDOWS, strata)
        rare = np.setdiff1d(np.arange(len(strata)), tested)
        whole = (Fold(np.union1d(tested[train], rare), tested[test]) for train, test in inner.folds)
        codes = np.full(len(strata), -1)
        codes[tested] = inner.groups
        return Split(inner.by, codes, [fold.thinned(sample, strata) for fold in whole])
    return Split("", metadata.subject, [])


def validated(
    chain: Chain, whole: Examples, sample: Array, inner: Split, seed: int
) -> CandidateMember:
    """Fit a member to the sample of the examples, and again in each of its inner folds."""
    member, features, _ = chain.fit_features(whole, seed, sample)
    examples = whole.subset(sample)
    by_fold = []
    for fold in inner.folds:
        training = examples.training_part(fold)
        if chain.extractors[0].fits_labels:
            refitted, known, _ = chain.fit_features(training, seed)
            unknown = features_of(refitted, examples.apart_from(fold.train), fold.test)
            by_fold.append((training, known, unknown))
        else:
            by_fold.append((training, features[fold.train], features[fold.test]))

    def held_out(head: Head) -> Array:
        outputs = [head.fit_part(known, part, seed).predict(new) for part, known, new in by_fold]
        return np.concatenate([np.empty((0, len(examples.classes))), *outputs])

    head = chain.head
    assert isinstance(head, Head)
    if isinstance(head, TunedHead) and not examples.continuous:
        head, outputs = _tuned(head, held_out, examples, inner)
        return CandidateMember(
            replace(member, head=head.fit_part(features, examples, seed)), outputs
        )
    fitted = head.fit_part(features, examples, seed)
    if isinstance(head, TunedHead) and isinstance(fitted, ScoringHead) and examples.momentary:
        head = replace(head, settings=fitted.tuned)
    return CandidateMember(replace(member, head=fitted), held_out(head))


def weighed(
    fitted: Mapping[str, CandidateMember],
    examples: Examples,
    inner: Split,
    sizes: Array,
    changing: bool,
) -> Decoder:
    """Join what `validated` gave for each name.

    `sizes` has each class's number of windows before sampling, and `changing` says whether the
    labels change within the manifest's rows.
    """
    candidates = [
        CandidateMember(replace(member, name=name), held_out)
        for name, (member, held_out) in fitted.items()
    ]
    weights, scales = _stack(candidates, examples, inner, changing)
    if examples.continuous:
        return Decoder([member for member, _ in candidates], weights.tolist())
    members = [
        _with_scale(member, scale)
        for (member, _), scale in zip(candidates, scales.tolist(), strict=True)
    ]
    priors = None
    if len(examples.classes) > 2 and inner.folds and changing:
        held_out = log_odds(np.array([candidate.held_out for candidate in candidates]))
        pooled = np.tensordot(weights * scales, held_out, 1)
        priors = class_priors(pooled, examples.labels[_tested(inner)], sizes)
    return Decoder(members, weights.tolist(), pools_log_odds=True, priors=priors)


def _tuned(
    head: TunedHead, held_out: Callable[[Head], Array], examples: Examples, inner: Split
) -> tuple[Head, Array]:
    """Return the head at its best settings, with its held-out outputs.

    A few people rank settings so noisily that a full search loses. So the usual ones change a step
    at a time, and only for as long as each step is clearly better.
    """
    best = {"penalty": _PENALTIES[0]}
    outputs = held_out(replace(head, settings=best))
    index = _tested(inner)
    paths = [{"focus": _FOCUS}], [{"penalty": penalty} for penalty in _PENALTIES[1:]]
    for path in paths if inner.folds else ():
        for step in path:
            both = np.array([outputs, held_out(replace(head, settings=best | step))])
            if not is_clearly_better(log_odds(both), examples.labels[index], inner.groups[index]):
                break
            best, outputs = best | step, both[1]
    return replace(head, settings=best), outputs


def _tested(inner: Split) -> Array:
    return np.concatenate([np.empty(0, dtype=int), *(fold.test for fold in inner.folds)])


def _stack(
    candidates: list[CandidateMember], examples: Examples, inner: Split, changing: bool
) -> Stack:
    """Weigh the members. Windows of about a second are cut at events to catch evoked responses, so
    that member then starts with as much weight as all the others."""
    start = np.ones(len(candidates))
    if not changing:  # Trees learn a few long rows by heart.
        start[[member.name == "trees" for member, _ in candidates]] = 0.5
    start[[member.name == "rules" for member, _ in candidates]] = rules_weight(examples)
    if examples.seconds <= _EVOKED_SECONDS:
        start[[member.name == "evoked" for member, _ in candidates]] = max(len(start) - 1, 1)
    if not inner.folds:
        return Stack(start / start.sum(), np.ones(len(candidates)))
    index = _tested(inner)
    outputs = np.array([candidate.held_out for candidate in candidates])
    labels, groups = examples.labels[index], inner.groups[index]
    if not examples.continuous:
        return stack_classes(log_odds(outputs), labels, groups, start)
    units = examples.balanced_by[index]
    if examples.number_units is not None:  # A person's or a row's estimate is the windows' mean.
        codes = np.unique(units, return_inverse=True)[1]
        outputs = np.array([subject_means(estimates, units)[0][codes] for estimates in outputs])
    return stack_targets(outputs, labels, balanced_weights(units), groups)


def _with_scale(member: Member, scale: float) -> Member:
    """The inner folds' heads had a scale of 1."""
    assert isinstance(member.head, ScoringHead)
    return replace(member, head=replace(member.head, logit_scale=scale))
