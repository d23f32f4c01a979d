"""Fitting a chain to labelled windows, and scoring with it just as a predictor will run."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from decoders.contract import Decoder
from decoders.examples import Examples
from decoders.folds import Layout, overlapping
from decoders.states.chain import Chain, Filter
from decoders.states.timing import by_recording
from decoders.statistics.agreement import table_of
from decoders.streaming import centres_of
from decoders.windows import SlidingWindows
from features.arrays import Array, in_parts

ASSUMED_WINDOWS = 10
"""How many windows a state is taken to last, if it is never seen to end."""


class Changes(NamedTuple):
    counts: Array
    """(states, states), with zeros on the diagonal."""
    seconds: Array
    """The time in each state, within the recordings that show a change."""


def changes_in(examples: Examples, hop: float) -> Changes:
    """A recording with one label says nothing of how long a state lasts, so it is left out."""
    layout, size = examples.layout, len(examples.classes)
    order = np.lexsort([layout.stop, layout.recording])
    labels, recording = examples.labels[order], layout.recording[order]
    follows = np.diff(recording) == 0
    moved = follows & (np.diff(labels) != 0)
    counts = table_of(labels[:-1][moved], labels[1:][moved], (size, size))
    # No window straddles a change, so the last one before it stands for its whole length.
    spans = np.minimum(np.diff(layout.stop[order]), _window(examples) + hop)
    telling = follows & np.isin(recording[1:], recording[1:][moved])
    return Changes(counts, np.bincount(labels[:-1], spans * telling, size))


def fit_chain(examples: Examples, hop: float, dwell: float | None = None) -> Chain:
    """Learn how long each state lasts, unless `dwell` says so, and what follows it."""
    (counts, seconds), window = changes_in(examples, hop), _window(examples)
    exits, others = counts.sum(axis=1), 1 - np.eye(len(counts))
    lasts = np.where(exits > 0, seconds / np.maximum(exits, 1), ASSUMED_WINDOWS * max(window, hop))
    # At most, the next window's state is anyone's guess.
    leaves = np.minimum(hop / (lasts if dwell is None else dwell), 1 - 1 / len(counts))
    leaves = np.broadcast_to(leaves, len(counts))
    # One more change, shared among the other states, leaves none impossible.
    to = counts + others / (len(counts) - 1)
    onward = leaves[:, np.newaxis] * to / to.sum(axis=1, keepdims=True)
    return Chain(onward + np.diag(1 - leaves), hop, window)


def followed(chain: Chain | None, layout: Layout, probabilities: Array) -> Array:
    """Smooth windows that no label has chosen, and that so need no others for their past."""
    if chain is None:
        return probabilities
    parts = by_recording(layout)
    return np.concatenate([Filter(chain)(layout.stop[own], probabilities[own]) for own in parts])


def _window(examples: Examples) -> float:
    return examples.windows.samples / examples.sampling.sfreq


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Holds every usable window that `predict` would cut from the examples' recordings.

    Labelled windows alone will not do: they leave a gap at each change of label, from which the
    filter would learn that the state has changed.
    """

    windows: SlidingWindows
    layout: Layout
    """With the examples' codes for subjects and recordings."""
    hop: float
    dwell: float | None = None

    def fit(self, examples: Examples) -> Chain:
        return fit_chain(examples, self.hop, self.dwell)

    def applied(
        self,
        chain: Chain,
        decoder: Decoder,
        examples: Examples,
        index: Array,
        probabilities: Array,
        trained_on: Array | None = None,
    ) -> Array:
        """Smooth the `probabilities` of the examples at `index`, each by the windows before it.

        Windows that overlap those it was `trained_on` are no part of that past.
        """
        layout, found = examples.layout.subset(index), probabilities.copy()
        unseen = self._unseen(examples.layout, trained_on)
        centres = centres_of(decoder.features, examples, index)
        for subject, recording in np.unique([layout.subject, layout.recording], axis=1).T.tolist():
            own = np.flatnonzero((layout.subject == subject) & (layout.recording == recording))
            before = layout.stop[own] - self.hop / 2
            theirs = (self.layout.subject == subject) & (self.layout.recording == recording)
            past = np.flatnonzero(theirs & unseen & (self.layout.stop <= before.max()))
            if not len(past):
                continue
            raw = [
                decoder.probabilities(decoder.features(part) - centres.get(subject, 0.0))
                for part in in_parts(self.windows.subset(past))
            ]
            times = self.layout.stop[past]
            beliefs = Filter(chain)(times, np.concatenate(raw))
            for row, last in zip(own, np.searchsorted(times, before, "right") - 1, strict=True):
                if last >= 0:
                    elapsed = layout.stop[row] - times[last]
                    found[row] = chain.updated(beliefs[last], elapsed, found[row])
        return found

    def _unseen(self, labelled: Layout, trained_on: Array | None) -> Array:
        count = len(self.layout.stop)
        if trained_on is None:
            return np.ones(count, dtype=bool)
        both = self.layout.joined(labelled.subset(trained_on))
        return ~overlapping(both, np.arange(len(both.stop)) >= count)[:count]
