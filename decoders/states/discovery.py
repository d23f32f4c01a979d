"""Finding states without labels, and the baseline for that: k-means on band power."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.cluster import KMeans

from decoders.chain import Chain, Ensemble, Model, fit_signal_steps
from decoders.decoder import Decoder, Member
from decoders.examples import Examples
from decoders.extractors import Bafs
from decoders.folds import WindowMetadata
from decoders.inference import features_alone, features_of, map_features, subsample_to_fit_memory
from decoders.states import clustering, timing
from decoders.states.embedding import WindowMap, fit_embedding
from decoders.states.hidden import Trajectory, baum_welch
from decoders.steps import SignalStep
from features.arrays import Array, evenly
from features.baf.projection import Projection
from features.bandpower import BandPower
from features.errors import InputError

_MIN_POINTS = 24
_MAX_POINTS = 1000
_MAX_PEOPLE = 40
_STEADY_SHARE = 0.7
"""The share of the windows, those around which least changes, that are clustered."""
_WINDOWS_PER_STATE = 2
_POINTS_TO_SHOW_A_STATE = 8
_TOO_ALIKE = "the windows are too alike for {} states. Check the signal."


class TooLittleError(InputError):
    """There is too little signal for so many states."""


class DiscoveredStates(NamedTuple):
    posterior: Array
    """(windows, states), the commonest state first."""
    points: Array
    """(windows, directions): where they were clustered."""
    candidates: clustering.Candidates | None
    assign: WindowMap
    """Gives the states of other windows."""

    @property
    def path(self) -> Array:
        return self.posterior.argmax(axis=1)


@dataclass(frozen=True)
class Discovery:
    hop: float
    scalp: bool
    hidden: bool = True

    def find(
        self, bafs: Member, examples: Examples, count: int | None, most: int, seed: int
    ) -> DiscoveredStates:
        """Weigh each count up to `most`, if that is not 0, and take the best unless it is given."""
        window = examples.seconds
        pairs = timing.pairs_apart(examples.metadata, window)
        fresh = min(self.hop / window, 1.0)
        _check_enough_windows(pairs.shape[1] * fresh, count or 2)
        # As in Welch's method, overlapping windows hold a little more than their new share.
        weight = min(1.5 * fresh, 1.0)
        embedded = fit_embedding(bafs, examples, pairs, self.scalp)

        def trajectory_of(part: Examples, index: Array) -> Trajectory:
            metadata = part.metadata.subset(index)
            lengths = timing.unbroken(metadata, self.hop)
            return Trajectory(embedded(part, index), metadata.subject, lengths, weight)

        trajectory = trajectory_of(examples, np.arange(len(examples.labels)))
        labels, candidates = self._clustered(
            trajectory.points, examples.metadata, window, count, most, seed
        )
        model, posterior = baum_welch(trajectory, labels, self.hidden)
        order = np.argsort(-np.bincount(posterior.argmax(axis=1)), kind="stable")

        def assign(part: Examples, index: Array) -> Array:
            return model.posterior(trajectory_of(part, index))[:, order].argmax(axis=1)

        return DiscoveredStates(posterior[:, order], trajectory.points, candidates, assign)

    def _clustered(
        self,
        points: Array,
        metadata: WindowMetadata,
        window: float,
        count: int | None,
        most: int,
        seed: int,
    ) -> tuple[Array, clustering.Candidates | None]:
        pairs = self._pairs_to_sample(metadata, window)
        sampled, sample = self._steady(points, pairs, window)
        _check_enough_windows(len(sampled), count or 2)
        people = metadata.subject[sampled]
        candidates = None
        if most:
            most = max(min(most, len(sampled) // _POINTS_TO_SHOW_A_STATE), count or 2)
            surrogates = self._surrogates(points, metadata.subject, pairs, window, seed)
            candidates = clustering.candidates(sample, people, most, surrogates)
            count = count or candidates.best
        assert count is not None
        tree = candidates.tree if candidates else clustering.ward_tree(sample)
        clusters = clustering.cut_into(count, tree, sample, people)
        labels = clustering.nearest(points, clusters.centres)
        labels[sampled] = clusters.labels
        if len(np.unique(labels)) < count:
            raise TooLittleError(_TOO_ALIKE.format(count))
        return labels, candidates

    def _surrogates(
        self, points: Array, people: Array, pairs: Array, window: float, seed: int
    ) -> Iterator[tuple[Array, Array]]:
        """Yield surrogate samples, which have no states, and their people.

        Surrogates too are of steady windows. Those lie where a slow wander turns, so in a short
        recording they form clumps by themselves.
        """
        rng = np.random.default_rng(seed)
        surrogate = points.copy()
        sampled = np.isin(people, people[pairs[0]])
        for _ in range(clustering.SURROGATES):
            surrogate[sampled] = clustering.phase_randomised(points[sampled], people[sampled], rng)
            rows, sample = self._steady(surrogate, pairs, window)
            yield sample, people[rows]

    def _pairs_to_sample(self, metadata: WindowMetadata, window: float) -> Array:
        """Return (2, pairs) of windows that do not overlap."""
        pairs = timing.pairs_apart(metadata, max(window, 2 * self.hop))
        if pairs.shape[1] < len(metadata.stop) / 4:  # The recordings are mere snippets.
            pairs = np.tile(np.arange(len(metadata.stop)), (2, 1))
        # A person's offset needs many of their windows.
        people = np.unique(owners := metadata.subject[pairs[0]])
        return pairs[:, np.isin(owners, people[evenly(len(people), _MAX_PEOPLE)])]

    def _steady(self, points: Array, pairs: Array, window: float) -> tuple[Array, Array]:
        """Sample windows around which little changes, each averaged with those to either side.

        One that straddles two states is like neither, and enough of them would make a cluster.
        """
        first, later = pairs
        change = np.square(points[later] - points[first]).sum(axis=1)
        steady = np.flatnonzero(change <= np.quantile(change, _STEADY_SHARE))
        apart = max(int(len(steady) * min(self.hop / window, 1.0)), _MIN_POINTS)
        steady = steady[evenly(len(steady), min(apart, _MAX_POINTS))]
        first, later = first[steady], later[steady]
        middle = (first + later) // 2
        return middle, (points[first] + points[middle] + points[later]) / 3


def _check_enough_windows(windows: float, count: int) -> None:
    if windows < _WINDOWS_PER_STATE * count:
        raise TooLittleError(
            f"there is too little signal to find {count} states. Add recordings that last many "
            "windows, or shorten data.window."
        )


def fit_bafs(
    model: Model, examples: Examples, seed: int, cleaning: Sequence[SignalStep] = ()
) -> Member:
    """Fit the model's first BAFs after their signal steps, by a cost that needs no label.

    A model with none gets the default ones. The outputs are the BAFs less each person's mean.
    """
    members = model.members if isinstance(model, Ensemble) else [model]
    listed = [
        (number, extractor)
        for number, member in enumerate(members)
        for extractor in (member.extractors if isinstance(member, Chain) else [member])
        if isinstance(extractor, Bafs)
    ]
    number, bafs = listed[0] if listed else (0, Bafs())
    listed_steps = [*cleaning, *members[number].signal_steps]
    steps, examples = fit_signal_steps(listed_steps, examples.at_rate(number), seed)
    projection = replace(bafs, cost="entropy").fit_part(examples, seed)
    return replace(features_alone(projection, centred=True), signal_steps=steps, sampling=number)


def bafs_in(decoder: Decoder, examples: Examples, seed: int) -> Member:
    """Return the same of a fitted decoder."""
    projection = decoder.extractor_of(Projection)
    member = decoder.member_with(projection) if projection else decoder.members[0]
    if projection is None:
        examples = examples.at_rate(member.sampling)
        for step in member.signal_steps:
            examples = examples.through(step)
        projection = Bafs().fit_part(examples, seed)
    centred = features_alone(projection, centred=True)
    return replace(centred, signal_steps=member.signal_steps, sampling=member.sampling)


def band_power_states(examples: Examples, count: int, seed: int) -> tuple[Array, WindowMap]:
    """Cluster standardised log band power, with each person centred as they are in discovery.

    Return each window's cluster, and what gives those of others.
    """
    power = BandPower(examples.sampling.sfreq, examples.sampling.max_frequency)
    centred = features_alone(power, centred=True)
    sample = features_of(centred, examples, subsample_to_fit_memory(power, examples))
    spread = np.maximum(sample.std(axis=0), 1e-6)

    def scaled(features: Array) -> Array:
        return (features / spread).reshape(len(features), -1)

    means = KMeans(count, n_init=10, random_state=seed).fit(scaled(sample))

    def nearest(features: Array) -> Array:
        return means.predict(scaled(features)).astype(int)

    assign = partial(map_features, nearest, centred)
    labels = assign(examples, np.arange(len(examples.labels)))
    if len(np.unique(labels)) < count:
        raise TooLittleError(_TOO_ALIKE.format(count))
    return labels, assign
