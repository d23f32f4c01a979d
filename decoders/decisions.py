"""From probabilities at every hop to single words.

This is the asynchronous decoding of Ossadtchi's dissertation (2022), section 5.2.9.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from annotated_types import Interval, MinLen
from scipy import optimize

from features.arrays import Array
from features.stored import Key, WindowFormat, part

TOLERANCE_SECONDS = 0.5
"""The seconds by which a spotted word's onset may be off."""
GAP_IN_HOPS = 1.5
"""Windows whose onsets lie further apart have a gap between them."""
_Seconds = Annotated[float, Interval(ge=0, le=1e6)]


class Spotted(NamedTuple):
    """A value for each spotted word, in order of time."""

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

    def __call__(self, onsets: Array, probabilities: Array, window: float, hop: float) -> Spotted:
        """Find the words in the windows of a whole recording. `onsets` ascend."""
        run = SpotterRun(self, probabilities.shape[1], window, hop)
        return _joined([run.push(onsets, probabilities), run.end()])

    def smoothed(self, probabilities: Array, hop: float) -> Array:
        """Average over the past alone. A window with no probabilities counts as no word."""
        before = np.zeros((self.span(hop) - 1, probabilities.shape[1]))
        return _running_mean(np.vstack([before, np.nan_to_num(probabilities)]), self.span(hop))

    def word_onsets(self, onsets: Array, hop: float) -> Array:
        """Return when a word began, if its smoothed probability peaks at these windows."""
        return onsets + self.lead - (self.span(hop) - 1) * hop / 2

    def span(self, hop: float) -> int:
        return max(round(self.smoothing / hop), 1)

    def fits(self, windows: WindowFormat) -> bool:
        return self.smoothing / windows.hop < 1e5


class SpotterRun:
    """Follows one recording, whose windows may come any number at a time.

    A word is given where its smoothed probability peaks above the threshold and above the other
    words'. It is not given again until that has fallen below the threshold. A gap, or a window
    with no probabilities, ends all that came before it.
    """

    _history: Array
    _onset: float

    def __init__(self, spotter: Spotter, classes: int, window: float, hop: float) -> None:
        self._spotter, self._classes, self._window, self._hop = spotter, classes, window, hop
        self._words = len(spotter.durations)
        self._span = spotter.span(hop)
        self._start_again()

    def push(self, onsets: Array, probabilities: Array) -> Spotted:
        """Return the words that these windows decide. A peak shows one window after it."""
        usable: Array = np.all(np.isfinite(probabilities), axis=1)
        spotted = [self._nothing]
        gaps = np.diff(onsets) > GAP_IN_HOPS * self._hop
        for rows in np.split(np.arange(len(onsets)), np.flatnonzero(gaps | np.diff(usable)) + 1):
            if not len(rows):
                continue
            if not usable[rows[0]] or onsets[rows[0]] - self._onset > GAP_IN_HOPS * self._hop:
                spotted.append(self.end())
            if usable[rows[0]]:
                history = np.vstack([self._history, probabilities[rows]])
                self._history = history[len(rows) :]
                spotted.append(self._peaks(onsets[rows], _running_mean(history, self._span)))
        return _joined(spotted)

    def end(self) -> Spotted:
        """Return the word that peaks at the last window, if one does."""
        spotted = self._peaks(np.array([self._onset]), np.zeros((1, self._classes)))
        self._start_again()
        return spotted

    def _start_again(self) -> None:
        self._history = np.zeros((self._span - 1, self._classes))
        # The last window, which waits for the next to show whether it was a peak.
        self._onset, self._smoothed = -np.inf, np.zeros(self._classes)
        self._reported = np.zeros(self._words, dtype=bool)

    @property
    def _nothing(self) -> Spotted:
        return Spotted(np.empty(0, int), np.empty(0), np.empty(0), np.empty((0, self._classes)))

    def _peaks(self, onsets: Array, smoothed: Array) -> Spotted:
        """Decide on the waiting window and on all of these but the last, which waits in turn."""
        onsets, smoothed = np.r_[self._onset, onsets], np.vstack([self._smoothed, smoothed])
        self._onset, self._smoothed = onsets[-1], smoothed[-1]
        words, following = smoothed[:-1, : self._words], smoothed[1:, : self._words]
        above = words >= self._spotter.threshold
        peaks = above & (words > following) & (words == words.max(axis=1, keepdims=True))
        # A word's excursion above the threshold is numbered by its windows below it so far.
        excursions = np.cumsum(~above, axis=0)
        last_reported = np.where(self._reported, 0, -1)
        reported = []
        for row, word in np.argwhere(peaks):
            if excursions[row, word] != last_reported[word]:
                last_reported[word] = excursions[row, word]
                reported.append((row, word))
        self._reported = last_reported == excursions[-1]
        rows, peak_words = np.array(reported, dtype=int).reshape(-1, 2).T
        return Spotted(
            peak_words,
            np.maximum(self._spotter.word_onsets(onsets[rows], self._hop), 0),
            onsets[rows + 1] + self._window,
            smoothed[rows] / smoothed[rows].sum(axis=1, keepdims=True),
        )


def _running_mean(values: Array, span: int) -> Array:
    """Return the mean of every `span` successive rows. Each is added up in the same order, so
    that a plateau is exactly level however the rows were grouped."""
    count = len(values) - span + 1
    return np.asarray(sum(values[first : first + count] for first in range(span))) / span


def _joined(spotted: list[Spotted]) -> Spotted:
    return Spotted(*map(np.concatenate, zip(*spotted, strict=True)))


def partners(spotted: Spotted, words: Array, onsets: Array) -> Array:
    """Return for each spotted word the index of its spoken word, or -1. None is shared."""
    matches = np.full(len(spotted.word), -1)
    for word in np.unique(spotted.word):
        decoded, spoken = np.flatnonzero(spotted.word == word), np.flatnonzero(words == word)
        distances = np.abs(np.subtract.outer(spotted.onset[decoded], onsets[spoken]))
        rows, columns = optimize.linear_sum_assignment(
            np.where(distances <= TOLERANCE_SECONDS, distances, 1e6)
        )
        near = distances[rows, columns] <= TOLERANCE_SECONDS
        matches[decoded[rows[near]]] = spoken[columns[near]]
    return matches
