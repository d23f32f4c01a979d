"""Asynchronous decoding (section 5.2.9): from probabilities at every hop to single words."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from annotated_types import Interval, MinLen
from scipy import optimize, signal

from features.arrays import Array
from features.stored import Key, WindowFormat, part

TOLERANCE = 0.5
"""The seconds by which a found word's onset may be off."""
_Seconds = Annotated[float, Interval(ge=0, le=1e6)]


class Spotted(NamedTuple):
    """A value for each word that was found, in order of time."""

    word: Array
    onset: Array
    decided: Array
    """The end of the last window that the decision needed."""
    probabilities: Array


@part("spotter")
@dataclass(frozen=True)
class Spotter:
    threshold: Annotated[float, Key("threshold"), Interval(gt=0, lt=1)]
    smoothing: Annotated[_Seconds, Key("smoothing")]
    lead: Annotated[float, Key("lead"), Interval(ge=-1e6, le=1e6)]
    """The seconds by which a word's own window begins before it."""
    durations: Annotated[list[_Seconds], Key("durations"), MinLen(1)]
    """Each word's median in training. The words are the first classes."""
    silence: Annotated[str, Key("silence")]

    def smoothed(self, probabilities: Array, hop: float) -> Array:
        """Average over the past alone. A window with no probabilities counts as no word."""
        count = self.span(hop)
        return signal.lfilter(np.full(count, 1 / count), 1, np.nan_to_num(probabilities), axis=0)

    def word_onsets(self, onsets: Array, hop: float) -> Array:
        """Return when a word began, if its smoothed probability peaks at these windows."""
        return onsets + self.lead - (self.span(hop) - 1) * hop / 2

    def __call__(self, onsets: Array, probabilities: Array, window: float, hop: float) -> Spotted:
        """Give a word where its probability peaks above the threshold and above the other words'.

        It is not given again until that has fallen below the threshold. `onsets` ascend.
        """
        usable, count = np.isfinite(probabilities).all(axis=1), len(self.durations)
        onsets, probabilities = onsets[usable], probabilities[usable]
        breaks = np.flatnonzero(np.diff(onsets) > 1.5 * hop) + 1
        found = []
        for run in np.split(np.arange(len(onsets)), breaks) if len(onsets) else []:
            smooth = self.smoothed(probabilities[run], hop)
            words = smooth[:, :count]
            above = words >= self.threshold
            peaks = above & (words > np.vstack([words[1:], np.zeros(count)]))
            peaks &= words == words.max(axis=1, keepdims=True)
            excursion, given = np.cumsum(~above, axis=0), set()
            for step, word in np.argwhere(peaks):
                if (key := (word, excursion[step, word])) not in given:
                    given.add(key)
                    seen = run[min(step + 1, len(run) - 1)]
                    found.append((word, run[step], seen, smooth[step] / smooth[step].sum()))
        word, peak, seen = np.array([own[:3] for own in found], dtype=int).reshape(-1, 3).T
        return Spotted(
            word,
            np.maximum(self.word_onsets(onsets[peak], hop), 0),
            onsets[seen] + window,
            np.reshape([own[3] for own in found], (len(found), probabilities.shape[1])),
        )

    def last_lull(self, probabilities: Array, hop: float) -> slice | None:
        """Return the last windows after which nothing earlier matters, and in which, by themselves,
        no word is found. A long recording can be cut there, with these windows on both sides."""
        count = self.span(hop)
        quiet = (probabilities[:, : len(self.durations)] < 0.999 * self.threshold).all(axis=1)
        loud = np.r_[0, np.cumsum(~quiet)]
        firsts = np.flatnonzero(loud[count:] == loud[:-count])
        return slice(int(firsts[-1]), int(firsts[-1]) + count) if len(firsts) else None

    def span(self, hop: float) -> int:
        return max(round(self.smoothing / hop), 1)

    def fits(self, windows: WindowFormat) -> bool:
        return self.smoothing / windows.hop < 1e6


def partners(spotted: Spotted, words: Array, onsets: Array) -> Array:
    """Return for each found word the index of the spoken one that it is, or -1. None is shared."""
    found = np.full(len(spotted.word), -1)
    for word in np.unique(spotted.word):
        said, true = np.flatnonzero(spotted.word == word), np.flatnonzero(words == word)
        distances = np.abs(np.subtract.outer(spotted.onset[said], onsets[true]))
        rows, columns = optimize.linear_sum_assignment(
            np.where(distances <= TOLERANCE, distances, 1e6)
        )
        near = distances[rows, columns] <= TOLERANCE
        found[said[rows[near]]] = true[columns[near]]
    return found
