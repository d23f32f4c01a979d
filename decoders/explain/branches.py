"""A network's branches: how much each matters, whether it recurs, and what shuffled labels give.

Method: Importance of branches
------------------------------
- **Importance** is the held-out AUC or correlation that is lost when the matching branch of each
  fold's network is held at its training mean. Removing the branch would also shift the head's bias,
  and the final network has no held-out data. A moving target is correlated within each person.
- **Share** is its part of the variance of the network's output. It shows a branch in use even when
  the others alone would score perfectly.
- **Stability** is its mean likeness to its matches in the folds, from 0 to 1. Folds share most of
  their data, so a chance branch can be stable too.

A branch **matters** if it has a tenth of the first one's importance, has a tenth of the output, or
is the most important for one of several targets.

The likeness of two branches is the cosine between their maps times that between their bands.
Branches are matched one to one, and a match needs a likeness of 0.5. **Twins** have one map and one
time course. They would cover for each other, so the first is held still together with the rest.

A run trains `shuffles` further networks (3 by default), each on one fold with its labels shuffled
as in the permutation test. The report compares how well their leading branches, and those of the
true folds, repeat the predictor's. It credits the patterns to the labels only if the true folds
lead every shuffle by 0.1, and the score is above chance and above every shuffle's. This gives no
p-value; for one, set `permutations`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import TYPE_CHECKING, NamedTuple, Protocol, cast, runtime_checkable

import numpy as np

from decoders.chain import Fit, TrainedNetwork
from decoders.decoder import Member
from decoders.examples import Examples
from decoders.explain.flags import Flag, Sensors, branch_flags
from decoders.explain.patterns import Patterns, map_cosines, matched, patterns_of, similarities
from decoders.folds import Fold, Split
from decoders.inference import features_of, subsample_to_fit_memory
from decoders.statistics.permutation import rotation, unrelated_labels
from decoders.statistics.scores import headline, scores
from features.arrays import Array, evenly, standardised

if TYPE_CHECKING:
    from decoders.networks.branches import Branches

LEADING_BRANCHES = 3
_MIN_MATCH_SIMILARITY = 0.5
_MIN_TWIN_MAP_COSINE = 0.95
_MIN_TWIN_ENVELOPE_CORRELATION = 0.5
_WINDOWS_FOR_A_MEAN = 300
_SELECTIVE_SECONDS = 0.11
"""The length that a filter needs, to part beta from gamma."""


@runtime_checkable
class BranchNetwork(TrainedNetwork, Protocol):
    """A trained network whose axes are `branch` and `time`."""

    @property
    def branches(self) -> "Branches": ...

    @property
    def epochs(self) -> int: ...

    def shares(self, features: Array) -> Array:
        """Return each branch's part of the output."""


class LeadingBranches(NamedTuple):
    """The few branches that move one network's output most, and that network's held-out score."""

    patterns: Patterns
    score: float


@dataclass(frozen=True, eq=False)
class BranchExplanation:
    """The branches of the network that was refitted on all the data, the most important first."""

    patterns: Patterns
    order: Array
    """Each one's place in the network."""
    importance: Array
    """The held-out score that is lost when each fold's matching branch is held still.
    The first of several twins is held still with all of them, since they stand in for it."""
    share: Array
    """Each one's part of the variance of the network's output."""
    twin_of: Array
    """For each, the first of the branches that follow the same source; usually itself."""
    by_target: Array
    """(branches, targets): the importance for each target; for classes it has one column."""
    similarity: Array
    """(branches, folds): how like its match each one is."""
    flags_by_branch: list[list[Flag]]
    envelopes: Array
    """(windows, branches): log envelopes, over the history or for a target at the window's end."""
    labels: Array
    """Of those windows."""
    score: float
    """The network's held-out score."""
    epochs: list[int]
    """Of each fold's network, and last of the refitted one."""
    folds: list[LeadingBranches]
    shuffled: Sequence[LeadingBranches] = ()
    """Of networks that learnt from shuffled labels."""

    @property
    def stability(self) -> Array:
        return self.similarity.mean(axis=1)

    @property
    def found_in(self) -> Array:
        return (self.similarity >= _MIN_MATCH_SIMILARITY).sum(axis=1)

    @property
    def matters(self) -> Array:
        """Mark the first, and those with a tenth of its importance or of the output.

        Where other branches suffice for a perfect score, even a heavily used one has no importance.
        """
        marks = (self.importance > 0.1 * max(self.importance[0], 0.01)) | (self.share > 0.1)
        marks[[0, *self.by_target.argmax(axis=0)]] = True
        return marks

    @property
    def flags(self) -> list[Flag]:
        """Those of the branches that matter."""
        return [flag for row in np.flatnonzero(self.matters) for flag in self.flags_by_branch[row]]

    def flag_kinds(self, branch: int) -> list[str]:
        return [flag.kind for flag in self.flags_by_branch[branch]]

    def recurrence(self, networks: Sequence[LeadingBranches]) -> list[float]:
        """Say how well each other network's leading branches repeat those of this one."""
        weights = np.maximum(self.importance[:LEADING_BRANCHES], 1e-9)
        alike = (
            similarities(self.patterns, network.patterns)[:LEADING_BRANCHES] for network in networks
        )
        return [float(np.average(pairs.max(axis=1), weights=weights)) for pairs in alike]


def has_branches(member: Member) -> bool:
    network = member.extractor
    return network.axes == ("branch", "time") and isinstance(network, BranchNetwork)


def explain_branches(
    final: Member,
    of_folds: Sequence[Member],
    folds: Sequence[Fold],
    examples: Examples,
    sensors: Sensors,
) -> BranchExplanation:
    """`final` was fitted on all the examples, and each of `of_folds` on its fold."""
    examples, folds = _sample(final, examples, folds)
    patterns = patterns_of(_network(final).branches, final.read(examples.windows))
    labels, within = examples.labels, examples.correlated_within
    count = len(patterns.spatial)
    scored = np.sort(np.concatenate([test for _, test in folds]))
    # With every branch; without each one; and without each one and its twins.
    outputs = np.empty((1 + 2 * count, len(labels), len(examples.classes)))
    similarity, leading = [], []
    for member, (train, test) in zip(of_folds, folds, strict=True):
        fold_patterns = _training_patterns(member, examples, train)
        partners, alike = matched(patterns, fold_patterns)
        sample = train[evenly(len(train), _WINDOWS_FOR_A_MEAN)]
        trained_on = member.extract(examples.windows.subset(sample))
        mean = trained_on.mean(axis=0) * (not examples.calibrated)
        sets = (np.eye(len(mean), dtype=bool), _twins(fold_patterns, trained_on))
        masks = [
            marks[partners] & (alike >= _MIN_MATCH_SIMILARITY)[:, np.newaxis] for marks in sets
        ]
        features = features_of(member, examples, test)
        for row, ablated in enumerate(np.vstack([np.zeros(len(mean), dtype=bool), *masks])):
            outputs[row, test] = member.head.predict(
                np.where(ablated[:, np.newaxis], mean, features)
            )
        similarity.append(alike)
        leading.append(_leading(member, fold_patterns, features, labels[test], within[test]))

    whole, *without = (
        _score_by_target(labels[scored], rows[scored], within[scored]) for rows in outputs
    )
    alone, together = np.split(whole - np.array(without), 2)
    latest = features_of(final, examples)
    share = _network(final).shares(latest)
    ranks = np.argsort(np.lexsort((share, alone.mean(axis=1))))
    first = np.where(_twins(patterns, latest), ranks, -1).argmax(axis=1)
    lost = np.where((first == np.arange(count))[:, np.newaxis], together, alone)
    importance = lost.mean(axis=1).round(4)
    order = np.lexsort((-share, -importance))
    patterns = patterns.ordered(order)
    twin_of = np.argsort(order)[first[order]]
    return BranchExplanation(
        patterns=patterns,
        order=order,
        importance=importance[order],
        share=share[order],
        twin_of=twin_of,
        by_target=lost[order],
        similarity=np.transpose(similarity)[order],
        flags_by_branch=_flags(_network(final).branches, patterns, twin_of, sensors),
        envelopes=(latest[..., -1] if examples.momentary else latest.mean(axis=2))[:, order],
        labels=labels,
        score=float(whole.mean()),
        epochs=[_network(member).epochs for member in (*of_folds, final)],
        folds=leading,
    )


def branches_of_shuffle(
    fit: Fit, examples: Examples, outer: Split, number: int, rng: np.random.Generator, seed: int
) -> dict[int, LeadingBranches]:
    """Train on one fold's data, with labels that mean nothing. The keys number the members."""
    train, test = fold = outer.folds[number % len(outer.folds)]
    if examples.speech is None:
        groups = outer.exchangeable(examples.metadata)
        labels = unrelated_labels(examples.metadata, examples.labels, groups, fold, rng)
        shuffled = replace(examples, labels=labels)
    else:  # The sound and the words' times are labels too, so the signal moves against all.
        shift = rotation(examples.windows.signal.shape[1], rng)
        shuffled = replace(examples, windows=examples.windows.rolled(shift))

    def leading(member: Member) -> LeadingBranches:
        sample = test[subsample_to_fit_memory(member.extract, shuffled.subset(test))]
        patterns = _training_patterns(member, examples, train)
        features = features_of(member, shuffled, sample)
        within = examples.correlated_within[sample]
        return _leading(member, patterns, features, shuffled.labels[sample], within)

    members = fit(shuffled.subset(train), seed).members
    return {place: leading(member) for place, member in enumerate(members) if has_branches(member)}


def _network(member: Member) -> BranchNetwork:
    return cast(BranchNetwork, member.extractor)


def _sample(
    member: Member, examples: Examples, folds: Sequence[Fold]
) -> tuple[Examples, list[Fold]]:
    """Return as many windows as fit in memory, with each fold giving its share."""
    share = len(subsample_to_fit_memory(member.extract, examples)) / len(examples.labels)
    tests = [test for _, test in folds]
    only_trained_on = np.setdiff1d(np.arange(len(examples.labels)), np.concatenate(tests))
    picked = [
        part[evenly(len(part), ceil(share * len(part)), examples.strata[part])]
        for part in (*tests, only_trained_on)
    ]
    index = np.sort(np.concatenate(picked))
    return examples.subset(index), [fold.within(index) for fold in folds]


def _training_patterns(member: Member, examples: Examples, train: Array) -> Patterns:
    windows = member.read(examples.windows.subset(train))
    return patterns_of(_network(member).branches, windows, sensitivity=False)


def _twins(patterns: Patterns, features: Array) -> Array:
    """Mark the pairs with one map and one time course, as when a source spans two bands."""
    courses = standardised(features.mean(axis=2))
    alike = courses.T @ courses / len(courses) >= _MIN_TWIN_ENVELOPE_CORRELATION
    return alike & (map_cosines(patterns, patterns) >= _MIN_TWIN_MAP_COSINE) | np.eye(
        len(alike), dtype=bool
    )


def _score_by_target(labels: Array, outputs: Array, within: Array) -> Array:
    pairs = [(labels, outputs)]
    if labels.ndim == 2:
        pairs = [(labels[:, [k]], outputs[:, [k]]) for k in range(labels.shape[1])]
    return np.array([scores(*pair, within)[headline(labels)] for pair in pairs])


def _leading(
    member: Member, patterns: Patterns, features: Array, labels: Array, within: Array
) -> LeadingBranches:
    order = np.argsort(-_network(member).shares(features))[:LEADING_BRANCHES]
    score = scores(labels, member.head.predict(features), within)[headline(labels)]
    return LeadingBranches(patterns.ordered(order), score)


def _flags(
    network: "Branches", patterns: Patterns, twin_of: Array, sensors: Sensors
) -> list[list[Flag]]:
    selective = network.temporal.shape[1] >= _SELECTIVE_SECONDS * network.sfreq
    return [
        branch_flags(patterns, row, sensors, np.flatnonzero(twin_of == first).tolist(), selective)
        for row, first in enumerate(twin_of)
    ]
