"""From the probabilities of successive windows to episodes, such as seizures.

A window speaks for the hop around its middle, so an episode is neither early nor late by half a
window. The first and last window of an unbroken stretch also speak for the rest of their length.

Method: Joining windows into episodes
-------------------------------------
A window stands for the hop around its middle, so overlapping windows shift neither onset nor end. A
model that responds to a part of a window still makes an episode longer, by up to half a window at
each end. Episodes never overlap. Which windows form one depends on the predictor:

- If its training [chose a rule](methods.md#choosing-the-rule-for-episodes), an episode is a run of
  windows that reach the class's threshold, joined across the rule's longest gap, that lasts the
  rule's least duration. Two within 90 s are one if the class stays the predicted one between them.
- If it has no rule but has a background class, an episode is a run of any other class, joined
  across a pause of one window's length.
- If it has neither, every run of every class is an episode. A window with no prediction ends one.

The background is a class named `background`, `bckg`, `interictal` or `non-seizure`; or the
commonest beside one named `seizure`, `sz` or `ictal`; or one with three quarters of the training
windows, unless it is `positive`, a sleep stage or the label of whole people.

A seizure may clip the amplifier, or be [unfamiliar](methods.md#unfamiliar-signal). So, against a
background:

- Up to 2 minutes of faulty or unfamiliar windows do not split an episode. A break in the recording
  counts as a pause.
- An unfamiliar window is part of an episode if the decoder's guess would make it one.
- An episode of such guesses alone is named in the finding and drawn on the page. It is written only
  with `--guess`, which adds the column `quality`.
- The finding names the longest other stretch of poor signal, if it lasts 10 s.
"""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np
from annotated_types import Ge, Interval, MinLen

from decoders.decisions import GAP_IN_HOPS
from decoders.probabilities import with_prevalence
from decoders.statistics.event_scores import MERGED_WITHIN
from features.arrays import Array
from features.stored import Key, part, require

BLIND_SECONDS = 120.0
"""Most seizures end within two minutes (Jenssen et al. 2006), so poor signal of up to that length
between two detections is taken for the middle of one seizure."""
_BACKGROUND_SHARE = 0.75
_BACKGROUND_NAMES = ("background", "bckg", "interictal", "nonseizure", "noseizure")
_SEIZURE_NAMES = ("seizure", "seiz", "sz", "ictal")
_ROUNDING = 1e-6
_OTHER, _BLIND, _FAINT = -1, -2, -3
"""The codes of a window of the background, of one without probabilities, and of one that is
predicted to be of a class with episodes, but is under its threshold."""
_Seconds = Annotated[float, Interval(ge=0, le=1e6)]


class Episodes(NamedTuple):
    """A value for each episode, in order of time. No two overlap."""

    onset: Array
    duration: Array
    label: Array
    """The index of the class."""
    probability: Array
    """The mean over the windows that were taken for the class."""
    unscored: Array
    """The seconds within it that were faulty or unfamiliar."""
    guessed: Array
    """Whether it rests on unfamiliar windows alone."""

    def subset(self, kept: Array) -> Self:
        return type(self)(*(values[kept] for values in self))


@part("episode_rule")
@dataclass(frozen=True)
class EpisodeRule:
    """Which classes come as episodes, and what makes one. Each list has an item for each."""

    labels: Annotated[list[Annotated[int, Ge(0)]], Key("labels"), MinLen(1)]
    """The indices of those classes. The others are the background."""
    thresholds: Annotated[list[Annotated[float, Interval(gt=0, le=1)] | None], Key("thresholds")]
    """The least probability of a window, with the classes taken to be equally common, as a
    `DecoderRun` gives it. With None, the class must be the predicted one."""
    min_durations: Annotated[list[_Seconds], Key("min_durations")]
    """From the onset to the end, with what was bridged."""
    max_gaps: Annotated[list[_Seconds], Key("max_gaps")]
    """The seconds of another class, or of a break in the recording, that are bridged."""
    max_blind: Annotated[_Seconds, Key("max_blind")] = BLIND_SECONDS
    """The seconds of faulty or unfamiliar windows that are bridged, on top of such a gap."""

    @classmethod
    def of_runs(cls, classes: int, background: int | None = None, max_gap: float = 0.0) -> Self:
        """Return the rule that takes each run of a predicted class for an episode.

        Only against a `background` is anything bridged: poor signal, and `max_gap` seconds.
        """
        labels = [label for label in range(classes) if label != background]
        gap, blind = (0.0, 0.0) if background is None else (max_gap, BLIND_SECONDS)
        return cls(labels, [None] * len(labels), [0.0] * len(labels), [gap] * len(labels), blind)

    def places(self, probabilities: Array) -> Array:
        """Return the place in `labels` of the class that each window is taken for, or else -1."""
        thresholds, given = np.array(self.thresholds, dtype=float), probabilities[:, self.labels]
        predicted = probabilities.argmax(axis=1)[:, np.newaxis] == self.labels
        passes = np.where(np.isnan(thresholds), predicted, given >= thresholds)
        taken = passes.any(axis=1) & np.isfinite(probabilities).all(axis=1)
        return np.where(taken, np.where(passes, given, -1).argmax(axis=1), _OTHER)

    def find(
        self,
        onsets: Array,
        probabilities: Array,
        window: float,
        hop: float,
        unfamiliar: Array | None = None,
    ) -> Episodes:
        """Return the episodes of one whole recording. The arguments are those of `EpisodeRun`."""
        run = EpisodeRun(self, window, hop)
        run.push(onsets, probabilities, unfamiliar)
        return run.end()

    def check(self) -> None:
        lengths = {len(self.thresholds), len(self.min_durations), len(self.max_gaps)}
        require(lengths == {len(self.labels)} == {len({*self.labels})}, "rule for episodes")


def names_background(label: str) -> bool:
    return _letters(label) in _BACKGROUND_NAMES


def _letters(label: str) -> str:
    return "".join(filter(str.isalpha, label)).casefold()


def background_of(
    classes: Sequence[str], windows: Sequence[float], positive: str | None = None
) -> int | None:
    """Return the class against which the others come as episodes, if there is one.

    That is a class with a name such as `background` or `interictal`; the commonest one beside a
    class such as `seizure`; or one that has three quarters of the training `windows` and is not
    the `positive` class.
    """
    if named := [label for label, name in enumerate(classes) if names_background(name)]:
        return named[0]
    seizures = np.isin([*map(_letters, classes)], _SEIZURE_NAMES)
    commonest = int(np.where(seizures, -1, windows).argmax())
    dominant = windows[commonest] >= _BACKGROUND_SHARE * sum(windows) > 0
    return commonest if seizures.any() or (dominant and classes[commonest] != positive) else None


@dataclass
class _Candidate:
    """An episode that may still grow, or turn out too short."""

    onset: float
    end: float
    windows: int = 0
    familiar: int = 0
    total: float = 0.0
    """Of the probabilities."""
    unscored: float = 0.0
    blind: float = 0.0
    """The seconds of faulty or unfamiliar windows since its `end`."""
    unbroken_since: float = math.inf
    """From when up to its onset every window was predicted to be of a class with episodes."""


class EpisodeRun:
    """Follows one recording. How its windows are grouped into pushes changes nothing.

    An unfamiliar window counts if its guess passes the threshold, since a seizure is often
    unfamiliar. Otherwise it is as blind as a faulty one, and does not speak against an episode.

    Where a least duration is asked for, two episodes that each have it are one if the class stays
    the predicted one between them, for less than the 90 s within which scores join them anyway.
    """

    def __init__(
        self, rule: EpisodeRule, window: float, hop: float, prevalence: list[float] | None = None
    ) -> None:
        """`window` and `hop` are in seconds. The `prevalence` sways only the `probability` that is
        reported, which then agrees with the table of predictions."""
        self._rule, self._window, self._hop, self._prevalence = rule, window, hop, prevalence
        self._waiting = np.empty((0, 4))  # The last window: the next one shows where it ends.
        self._previous = -math.inf
        self._open: dict[int, _Candidate] = {}
        self._unbroken = (-math.inf, -math.inf)  # The latest stretch with no background in it.
        self._latest: tuple[int, _Candidate] | None = None  # The last of `_found`, and its place.
        self._found = array("d")  # The fields of `Episodes`, one episode after another.

    def push(self, onsets: Array, probabilities: Array, unfamiliar: Array | None = None) -> None:
        """Take (windows,) rising onsets and (windows, classes) probabilities.

        A faulty window has NaN. One that is marked `unfamiliar` has the decoder's guess, or NaN.
        """
        rule = self._rule
        labels = np.array(self._rule.labels)
        unfamiliar = np.zeros(len(onsets), dtype=bool) if unfamiliar is None else unfamiliar
        known: Array = np.asarray(np.isfinite(probabilities).all(axis=1))
        best = rule.places(probabilities)
        below = np.where(np.isin(probabilities.argmax(axis=1), labels), _FAINT, _OTHER)
        codes = np.where(best != _OTHER, best, np.where(known & ~unfamiliar, below, _BLIND))
        written = with_prevalence(probabilities, self._prevalence)
        values = written[np.arange(len(onsets)), labels[best]]
        rows = np.vstack([self._waiting, np.column_stack([onsets, codes, values, unfamiliar])])
        if len(rows) > 1:
            self._take(rows[:-1], rows[-1, 0])
        self._waiting = rows[-1:]

    def end(self) -> Episodes:
        """Return all the episodes of the recording."""
        if len(self._waiting):
            self._take(self._waiting, math.inf)
            self._waiting = self._waiting[:0]
        for place in [*self._open]:
            self._close(place)
        onset, duration, label, probability, unscored, guessed = np.reshape(self._found, (-1, 6)).T
        return Episodes(onset, duration, label.astype(int), probability, unscored, guessed > 0)

    def _take(self, rows: Array, next_onset: float) -> None:
        onsets, codes, values, unfamiliar = rows.T
        around = np.r_[self._previous, onsets, next_onset]
        self._previous = onsets[-1]
        breaks = np.diff(around) > GAP_IN_HOPS * self._hop
        borders = (around[:-1] + around[1:] + self._window) / 2
        starts = np.where(breaks[:-1], np.maximum(onsets, borders[:-1]), borders[:-1])
        ends = np.where(breaks[1:], np.minimum(onsets + self._window, borders[1:]), borders[1:])
        firsts = np.flatnonzero(np.r_[True, (np.diff(codes) != 0) | breaks[1:-1]])
        summed = [np.ones(len(rows)), 1 - unfamiliar, values, unfamiliar * (ends - starts)]
        sums = np.add.reduceat(np.column_stack(summed), firsts)
        lasts = np.r_[firsts[1:], len(rows)] - 1
        runs = np.column_stack([codes[firsts], starts[firsts], ends[lasts], sums])
        for code, start, end, *totals in runs[runs[:, 0] != _OTHER].tolist():
            if code == _BLIND:
                for candidate in self._open.values():
                    candidate.blind += end - start
                continue
            since, until = self._unbroken
            self._unbroken = (since if start <= until + _ROUNDING else start), end
            if code != _FAINT:
                self._extend(int(code), start, end, *totals)

    def _extend(self, place: int, start: float, end: float, *totals: float) -> None:
        """Add a run of windows of the rule's class at this `place`."""
        if (candidate := self._open.get(place)) is not None:
            gap = start - candidate.end - min(candidate.blind, self._rule.max_blind)
            if gap > self._rule.max_gaps[place] + _ROUNDING:
                self._close(place)
        candidate = self._open.setdefault(
            place, _Candidate(start, end, unbroken_since=self._unbroken[0])
        )
        windows, familiar, total, unscored = totals
        candidate.windows += int(windows)
        candidate.familiar += int(familiar)
        candidate.total += total
        candidate.unscored += unscored + candidate.blind
        candidate.end, candidate.blind = end, 0.0
        if self._lasts(place):  # No episode of another class is bridged across this one.
            for other in self._open.keys() - {place}:
                self._close(other)

    def _lasts(self, place: int) -> bool:
        candidate = self._open[place]
        return candidate.end - candidate.onset >= self._rule.min_durations[place] - _ROUNDING

    def _close(self, place: int) -> None:
        lasts = self._lasts(place)
        candidate = self._open.pop(place)
        if not lasts:
            return
        if self._latest and self._latest[0] == place and self._rule.min_durations[place]:
            earlier = self._latest[1]
            is_near = candidate.onset - earlier.end < MERGED_WITHIN - _ROUNDING
            if is_near and candidate.unbroken_since <= earlier.end:
                del self._found[-len(Episodes._fields) :]
                candidate.onset = earlier.onset
                for name in ("windows", "familiar", "total", "unscored"):
                    setattr(candidate, name, getattr(candidate, name) + getattr(earlier, name))
        self._latest = place, candidate
        span = candidate.onset, candidate.end - candidate.onset
        mean = candidate.total / candidate.windows
        guessed = not candidate.familiar
        self._found.extend([*span, self._rule.labels[place], mean, candidate.unscored, guessed])
