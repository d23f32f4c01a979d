"""How much each branch matters, whether it recurs, and what shuffled labels give instead."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, cast

import numpy as np

from decoders.chain import Fit, TrainedNetwork
from decoders.decoder import Decoder
from decoders.examples import Examples
from decoders.explain.patterns import Patterns, map_cosines, matched, patterns_of, similarities
from decoders.folds import Fold, Split
from decoders.inference import features_alone, features_of, subsample_to_fit_memory
from decoders.networks.envelope.branches import Branches
from decoders.statistics.permutation import rotation, unrelated_labels
from decoders.statistics.scores import headline, scores
from features.arrays import Array, evenly, standardised

LEADING = 3
_SAME_BRANCH = 0.5
_TWIN_MAPS, _TWIN_ENVELOPES = 0.95, 0.5
_MEAN_WINDOWS, _TRIES, _BLOCKS = 300, 20, 8


class Branched(TrainedNetwork, Protocol):
    """A decoder whose features are (windows, branches, lags)."""

    @property
    def network(self) -> Branches: ...

    @property
    def epochs(self) -> int: ...

    def shares(self, features: Array) -> Array:
        """Return each branch's part of the output."""


def branched(decoder: Decoder) -> Branched:
    return cast(Branched, decoder.members[0].extractor)


class Leaders(NamedTuple):
    """The few branches that move one network's output most, and that network's held-out score."""

    patterns: Patterns
    score: float


@dataclass(frozen=True, eq=False)
class Review:
    """The branches of the network that was refitted on all the data, the most important first."""

    patterns: Patterns
    order: Array
    """Each one's place in the network."""
    importance: Array
    """The pooled held-out score that is lost when each fold's matching branch is held still.
    The first of several twins is held still with all of them, since they stand in for it."""
    share: Array
    """Each one's part of the variance of the network's output."""
    twin_of: Array
    """For each, the first of the branches that follow the same source; usually itself."""
    by_target: Array
    """(branches, targets): the same for each target; for classes it has one column."""
    similarity: Array
    """(branches, folds): how like its match each one is."""
    envelopes: Array
    """(windows, branches): log envelopes, over the history or for a target at the window's end."""
    folds: list[Leaders]

    @property
    def stability(self) -> Array:
        return self.similarity.mean(axis=1)

    @property
    def found_in(self) -> Array:
        return (self.similarity >= _SAME_BRANCH).sum(axis=1)

    @property
    def matters(self) -> Array:
        """Mark the first, and those with a tenth of its importance or of the output.

        Where other branches suffice for a perfect score, even a heavily used one has no importance.
        """
        marks = (self.importance > 0.1 * max(self.importance[0], 0.01)) | (self.share > 0.1)
        marks[[0, *self.by_target.argmax(axis=0)]] = True
        return marks

    def recurrence(self, other: Leaders) -> float:
        """Say how well another network's leading branches repeat those of this one that matter."""
        alike = similarities(self.patterns, other.patterns)[:LEADING].max(axis=1)
        return float(np.average(alike, weights=np.maximum(self.importance[:LEADING], 1e-9)))


def review(
    refitted: Decoder,
    decoders: Sequence[Decoder],
    folds: Sequence[Fold],
    examples: Examples,
) -> Review:
    final = branched(refitted)
    patterns = patterns_of(final.network, examples.windows)
    labels, count = examples.labels, len(patterns.spatial)
    # With every branch; without each one; and without each one and its twins.
    found = np.empty((1 + 2 * count, len(labels), len(examples.classes)))
    similarity, leaders = [], []
    for decoder, (train, test) in zip(map(branched, decoders), folds, strict=True):
        own = patterns_of(decoder.network, examples.windows.subset(train), sensitivity=False)
        partners, alike = matched(patterns, own)
        sample = decoder(examples.windows.subset(train[evenly(len(train), _MEAN_WINDOWS)]))
        mean = sample.mean(axis=0) * (not examples.calibrated)
        sets = (np.eye(len(mean), dtype=bool), _twins(own, sample))
        masks = [each[partners] & (alike >= _SAME_BRANCH)[:, np.newaxis] for each in sets]
        features = features_of(features_alone(decoder, examples.calibrated), examples, test)
        for row, still in enumerate(np.vstack([np.zeros(len(mean), dtype=bool), *masks])):
            held = np.where(still[:, np.newaxis], mean, features)
            found[row, test] = decoder.predict(held)
        similarity.append(alike)
        leaders.append(_leaders(decoder, own, features, labels[test]))

    whole, *without = (_by_target(labels, own) for own in found)
    alone, together = np.split(whole - np.array(without), 2)
    latest = features_of(
        features_alone(final, examples.calibrated), examples, np.arange(len(labels))
    )
    share = final.shares(latest)
    ranks = np.argsort(np.lexsort((share, alone.mean(axis=1))))
    first = np.where(_twins(patterns, latest), ranks, -1).argmax(axis=1)
    lost = np.where((first == np.arange(count))[:, np.newaxis], together, alone)
    importance = lost.mean(axis=1).round(4)
    order = np.lexsort((-share, -importance))
    return Review(
        patterns=patterns.ordered(order),
        order=order,
        importance=importance[order],
        share=share[order],
        twin_of=np.argsort(order)[first[order]],
        by_target=lost[order],
        similarity=np.transpose(similarity)[order],
        envelopes=(latest[..., -1] if examples.continuous else latest.mean(axis=2))[:, order],
        folds=leaders,
    )


def _twins(patterns: Patterns, features: Array) -> Array:
    """Mark the pairs with one map and one time course, as when a source spans two bands."""
    courses = standardised(features.mean(axis=2))
    alike = courses.T @ courses / len(courses) >= _TWIN_ENVELOPES
    return alike & (map_cosines(patterns, patterns) >= _TWIN_MAPS) | np.eye(len(alike), dtype=bool)


def _by_target(labels: Array, found: Array) -> Array:
    pairs = [(labels, found)]
    if labels.ndim == 2:
        pairs = [(labels[:, [k]], found[:, [k]]) for k in range(labels.shape[1])]
    return np.array([scores(*pair)[headline(labels)] for pair in pairs])


def with_shuffled_labels(
    fit: Fit, examples: Examples, outer: Split, count: int, seed: int
) -> Iterator[Leaders]:
    """Train on the data of one fold after another, with labels that mean nothing."""
    rng = np.random.default_rng(seed)
    for number in range(count):
        train, test = fold = outer.folds[number % len(outer.folds)]
        if examples.course is None:
            layout = examples.layout
            labels = unrelated_labels(
                layout, examples.labels, outer.exchangeable(layout), fold, rng
            )
            shuffled = replace(examples, labels=labels)
        else:  # The sound and the words' times are labels too, so the signal moves against all.
            shift = rotation(examples.windows.signal.shape[1], rng)
            shuffled = replace(examples, windows=examples.windows.rolled(shift))
        decoder = branched(fit(shuffled.subset(train), seed))
        own = patterns_of(decoder.network, examples.windows.subset(train), sensitivity=False)
        test = test[subsample_to_fit_memory(decoder, shuffled.subset(test))]
        features = features_of(features_alone(decoder, examples.calibrated), shuffled, test)
        yield _leaders(decoder, own, features, shuffled.labels[test])


def _leaders(decoder: Branched, patterns: Patterns, features: Array, labels: Array) -> Leaders:
    score = scores(labels, decoder.predict(features))[headline(labels)]
    return Leaders(patterns.ordered(np.argsort(-decoder.shares(features))[:LEADING]), score)
