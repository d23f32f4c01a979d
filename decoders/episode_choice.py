"""Choosing the threshold and the least duration of episodes, from held-out whole recordings.

Method: Choosing the rule for episodes
--------------------------------------
Each fold cross-validates its own training people, and takes the threshold and least duration with
the best F2 by event, in which a miss weighs as much as four false alarms. A fifth of the overlap in
time is added, against alarms that come late or stay on. The threshold is then lowered by up to two
of its 25 steps, if that costs little. With under three events, or if it does as well, the default
rule stays. The predictor stores the rule that all the outer folds give, and `evaluate` uses it
unchanged.

- With six folds this takes 15 more fits, three times as many in all. A job with `refit=false` skips
  it, unless `episodes=true`.
- Only the first of `split.repeats` is scored by event. Folds that are blocks of time are not scored
  by event, so give each recording a `session`.
- A threshold takes the classes to be equally common, so it is far above the `p_<class>` of a rare
  one. To move along the report's curve, give `predict` a `--threshold` from `thresholds`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from decoders.episodes import EpisodeRule, Episodes
from decoders.statistics.event_scores import (
    MERGED_WITHIN,
    TOLERANCE_AFTER,
    TOLERANCE_BEFORE,
    EventMatch,
    match_events,
    overlaps,
)
from features.arrays import Array
from features.spans import merged

FEWEST_EVENTS = 3
"""With fewer to choose by, a class keeps the default rule."""
BETA = 2
"""Of the F score by event: a miss weighs as much as four false alarms."""
OVERLAP_WEIGHT = 0.2
"""Of the overlap in time (Dice's coefficient), beside the F score by event. That alone is blind
to an alarm that comes late, or that lasts minutes too long."""
_LEAST_GAIN = 0.02
"""What a setting must gain over the default rule. A few seconds' better fit to the marks is not
worth the risk that a stricter rule misses the next person's seizure."""
MARGIN = 0.1
"""This, over the root of the number of events, is the merit that is given up for a lower
threshold. Some new person's episodes will be weaker than any of a few that were seen."""
MARGIN_STEPS = 2
"""The most steps by which the threshold is lowered. Further down, false alarms would begin."""
ANY_CLASS = -1
"""In place of a label: all the classes that come as episodes, taken as one."""
_THRESHOLDS, _DURATIONS = 25, 8
_MAX_LOG_ODDS = 15.0
_APART = 3600.0
"""The seconds between recordings that are laid end to end. No rule or tolerance bridges them."""


class DecodedRecording(NamedTuple):
    """A decoder's outputs for all of a recording, as `EpisodeRule.find` takes them."""

    onsets: Array
    probabilities: Array
    unfamiliar: Array
    reference: Mapping[int, Array]
    """For each class that comes as episodes, the (events, 2) onsets and ends that were marked."""


class OperatingPoint(NamedTuple):
    threshold: float
    found: int
    false: int


def match_episodes(
    rule: EpisodeRule, recording: DecodedRecording, window: float, hop: float
) -> dict[int, EventMatch]:
    """Score the episodes that `predict --episodes` would write, for each class with a reference.

    Where there are several, `ANY_CLASS` has the match in which their types do not matter.
    An alarm is known at the end of the window by which its episode has lasted long enough, and
    holds a familiar window.
    """
    episodes = _written(rule, recording, window, hop)
    matches = {}
    alarms = []
    for label, reference in recording.reference.items():
        spans = _spans(episodes.subset(episodes.label == label))
        place = rule.labels.index(label)
        taken = rule.places(recording.probabilities) == place
        onsets, familiar = recording.onsets[taken], recording.onsets[taken & ~recording.unfamiliar]
        reached = spans[:, 0] + max(rule.min_durations[place], hop / 2) - 1e-6
        enough = np.searchsorted(onsets + (window + hop) / 2, reached)
        last = np.searchsorted(onsets + window / 2, spans[:, 1]) - 1
        first_familiar = familiar[np.searchsorted(familiar + window / 2, spans[:, 0])]
        known = np.maximum(onsets[np.minimum(enough, last)], first_familiar) + window
        matches[label] = match_events(reference, spans, known)
        alarms.append(np.column_stack([spans, known]))
    if len(alarms) > 1:
        pooled = np.vstack(alarms)
        matches[ANY_CLASS] = match_events(_all_marks(recording), pooled[:, :2], pooled[:, 2])
    return matches


def choose_rule(
    default: EpisodeRule, recordings: Sequence[DecodedRecording], window: float, hop: float
) -> EpisodeRule:
    """Give each class of the `default` rule the settings with the best F2 score by event.

    The outputs must be of models that were not trained on these recordings. A setting counts by the
    mean over its neighbours too, so that the choice lies well within a good region, and not on the
    edge where one more event happened to be found. The threshold is then lowered a little, if that
    costs little. A class keeps the default if that does as well.
    """
    if not recordings:
        return default
    whole = _end_to_end(recordings)
    thresholds, durations = [*default.thresholds], [*default.min_durations]
    untuned = _written(default, whole, window, hop)
    for place, label in enumerate(default.labels):
        reference = whole.reference[label]
        if (events := len(merged(reference, MERGED_WITHIN))) < FEWEST_EVENTS:
            continue
        longest = max(np.median(np.diff(reference)), hop)
        least = hop * np.unique(np.geomspace(1, longest / hop, _DURATIONS).round())
        over_thresholds = _over_thresholds(default, [label], whole, window, hop)
        tried = {
            threshold: _counted(_spans(episodes), whole, label)
            for threshold, episodes in over_thresholds
        }
        merits = [
            [_merit(reference, spans[np.diff(spans)[:, 0] >= seconds - 1e-6]) for seconds in least]
            for spans in tried.values()
        ]
        by_default = _counted(_spans(untuned.subset(untuned.label == label)), whole, label)
        if np.max(merits, initial=0) > _merit(reference, by_default) + _LEAST_GAIN:
            smooth = (merits + ndimage.uniform_filter(merits, 3, mode="nearest")) / 2
            row, column = np.unravel_index(smooth.argmax(), smooth.shape)
            enough = smooth.max() - MARGIN / np.sqrt(events)
            lowest = max(row - MARGIN_STEPS, 0)
            while row > lowest and smooth[row - 1, column] >= enough:
                row -= 1
            thresholds[place], durations[place] = [*tried][row], float(least[column])
    return replace(default, thresholds=thresholds, min_durations=durations)


def operating_points(
    rule: EpisodeRule, label: int, recordings: Sequence[DecodedRecording], window: float, hop: float
) -> list[OperatingPoint]:
    """Count what other thresholds would give a class or `ANY_CLASS`, at the rule's durations."""
    whole = _end_to_end(recordings)
    points = []
    labels = rule.labels if label == ANY_CLASS else [label]
    reference = np.vstack([whole.reference[each] for each in labels])
    least = np.bincount(rule.labels, rule.min_durations)
    for threshold, episodes in _over_thresholds(rule, labels, whole, window, hop):
        lasting = episodes.subset(episodes.duration >= least[episodes.label] - 1e-6)
        match = match_events(reference, _spans(lasting))
        points.append(OperatingPoint(threshold, int(match.found.sum()), int(match.false.sum())))
    return points


def _over_thresholds(
    rule: EpisodeRule, labels: list[int], recording: DecodedRecording, window: float, hop: float
) -> Iterator[tuple[float, Episodes]]:
    """Yield thresholds, each with these classes' episodes of any duration. They are evenly spaced
    in log odds, from what a fifth of the windows reach up to the most that any does. The rule's
    other classes get the same, so that they compete for the windows."""
    given = recording.probabilities[:, labels].max(axis=1)
    odds = special.logit(given[np.isfinite(given)].clip(0, 1)).clip(-_MAX_LOG_ODDS, _MAX_LOG_ODDS)
    if not len(odds):
        return
    lowest = min(np.quantile(odds, 0.8), 0.0)
    for threshold in special.expit(np.linspace(lowest, odds.max(), _THRESHOLDS + 1)[:-1]).tolist():
        count = len(rule.labels)
        tried = replace(rule, thresholds=[threshold] * count, min_durations=[0.0] * count)
        episodes = _written(tried, recording, window, hop)
        yield threshold, episodes.subset(np.isin(episodes.label, labels))


def _counted(alarms: Array, recording: DecodedRecording, label: int) -> Array:
    """Leave out a class's alarms at episodes of other classes. Types of seizure that look alike
    would otherwise drive each other's thresholds up until both were missed."""
    of_class, of_any = merged(recording.reference[label]), merged(_all_marks(recording))
    return alarms[overlaps(alarms, of_class) | ~overlaps(alarms, of_any)]


def _merit(reference: Array, detected: Array) -> float:
    """Each false alarm counts, since merging them as SzCORE does would reward a stream of them."""
    match = match_events(reference, detected)
    tolerated = match.reference + np.array([-TOLERANCE_BEFORE, TOLERANCE_AFTER])
    found = match.found.sum()
    false = max(match.false.sum(), np.sum(~overlaps(detected, tolerated)))
    f_score = (1 + BETA**2) * found / (BETA**2 * len(match.found) + found + false)
    summed = np.diff(reference).sum() + np.diff(detected).sum()
    either = np.diff(merged(np.vstack([reference, detected]))).sum()
    return float(f_score + OVERLAP_WEIGHT * 2 * (summed - either) / summed)


def _written(rule: EpisodeRule, recording: DecodedRecording, window: float, hop: float) -> Episodes:
    found = rule.find(recording.onsets, recording.probabilities, window, hop, recording.unfamiliar)
    return found.subset(~found.guessed)


def _all_marks(recording: DecodedRecording) -> Array:
    return np.vstack([*recording.reference.values()])


def _spans(episodes: Episodes) -> Array:
    return np.column_stack([episodes.onset, episodes.onset + episodes.duration])


def _end_to_end(recordings: Sequence[DecodedRecording]) -> DecodedRecording:
    ends = [
        max(times.max(initial=0) for times in (recording.onsets, *recording.reference.values()))
        for recording in recordings
    ]
    shifted = [*zip(recordings, np.r_[0, np.cumsum(np.ceil(ends) + _APART)], strict=False)]
    return DecodedRecording(
        np.concatenate([recording.onsets + shift for recording, shift in shifted]),
        np.concatenate([recording.probabilities for recording in recordings]),
        np.concatenate([recording.unfamiliar for recording in recordings]),
        {
            label: np.vstack([recording.reference[label] + shift for recording, shift in shifted])
            for label in recordings[0].reference
        },
    )
