"""Finding states without labels, and the plain rival: k-means on band power."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from sklearn.cluster import KMeans

from decoders.contract import Examples
from decoders.feature_models import BafModel
from decoders.states import clustering, timing
from decoders.states.embedding import embedded
from decoders.states.hidden import posterior_of
from decoders.streaming import affordable, extracted, extracted_in_parts
from features.arrays import Array, evenly
from features.baf.projection import Projection
from features.bandpower import BandPower
from features.errors import InputError

_MOST_POINTS, _STEADY_SHARE, _WINDOWS_PER_STATE = 1000, 0.7, 2
_ALIKE = "the windows are too alike for {} states. Check the signal."


class TooLittleError(InputError):
    """There is not the signal for so many states."""


class Found(NamedTuple):
    posterior: Array
    """(windows, states), the commonest state first."""
    points: Array
    """(windows, directions): where they were clustered."""
    candidates: clustering.Candidates | None

    @property
    def path(self) -> Array:
        return self.posterior.argmax(axis=1)


@dataclass(frozen=True)
class Discovery:
    hop: float
    scalp: bool
    hidden: bool = True

    def find(
        self, projection: Projection, examples: Examples, count: int | None, most: int, seed: int
    ) -> Found:
        """Weigh each count up to `most`, if that is not 0, and take the best unless it is given."""
        layout, window = examples.layout, examples.windows.samples / examples.sampling.sfreq
        pairs, fresh = timing.pairs_apart(layout, window), min(self.hop / window, 1.0)
        room = int(pairs.shape[1] * fresh / _WINDOWS_PER_STATE)
        if room < (count or 2):
            raise TooLittleError(
                f"there is too little signal to find {count or 2} states. Add recordings that "
                "last many windows, or shorten data.window."
            )
        points = embedded(projection, examples, pairs, self.scalp)
        some = self._steady(points, examples, window)
        sample, weighed = points[some], None
        if most:
            most, rng = max(min(most, room), count or 2), np.random.default_rng(seed)
            weighed = clustering.candidates(sample, layout.subject[some], most, rng)
            count = count or weighed.best
        assert count is not None
        tree = weighed.tree if weighed else clustering.tree_of(sample)
        own = clustering.cut_into(count, tree, sample)
        if own.max() + 1 < count:
            raise TooLittleError(_ALIKE.format(count))
        labels = clustering.nearest(points, clustering.centres_of(sample, own))
        labels[some] = own
        lengths = timing.unbroken(layout, self.hop)
        posterior = posterior_of(points, labels, layout.subject, lengths, fresh, self.hidden)
        order = np.argsort(-np.bincount(posterior.argmax(axis=1)), kind="stable")
        return Found(posterior[:, order], points, weighed)

    def _steady(self, points: Array, examples: Examples, window: float) -> Array:
        """Sample the windows around which little changes.

        One that straddles two states is like neither, and enough of them would make a cluster.
        """
        first, later = timing.pairs_apart(examples.layout, max(window, 2 * self.hop))
        if len(first) < len(points) / 4:  # The recordings are mere snippets.
            return evenly(len(points), _MOST_POINTS)
        change = np.square(points[later] - points[first]).sum(axis=1)
        steady = np.unique(((first + later) // 2)[change <= np.quantile(change, _STEADY_SHARE)])
        return steady[evenly(len(steady), _MOST_POINTS)]


def bafs_for(model: object, examples: Examples) -> Projection:
    """Fit a model's own BAFs, or the default ones if it has none, by a cost that needs no label."""
    own = model if isinstance(model, BafModel) else BafModel()
    return replace(own, cost="entropy").projection(examples)


def band_power_states(examples: Examples, count: int, seed: int) -> Array:
    """Cluster standardised log band power. Each person is centred, as they are in discovery."""
    examples = replace(examples, calibrated=True)
    power = BandPower(examples.sampling.sfreq, examples.sampling.max_frequency)
    sample = extracted(power, examples, affordable(power, examples))
    spread = np.maximum(sample.std(axis=0), 1e-6)

    def scaled(features: Array) -> Array:
        return (features / spread).reshape(len(features), -1)

    means = KMeans(count, n_init=10, random_state=seed).fit(scaled(sample))
    parts = extracted_in_parts(power, examples, np.arange(len(examples.labels)))
    labels = np.concatenate([means.predict(scaled(own)) for own in parts]).astype(int)
    if len(np.unique(labels)) < count:
        raise TooLittleError(_ALIKE.format(count))
    return labels
