"""A detector's events against experts' marks: the scores, and how they go with the threshold."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from cortiscope.detection.marks import Mark, Marks
from cortiscope.detection.results import Detection
from cortiscope.detection.search import Search
from cortiscope.io.progress import silenced, track
from cortiscope.io.wording import counted, listed, score
from features.arrays import Array
from features.errors import silenced_warnings
from features.matching import MatchCounts, MatchRule, group_events, match_events, unite_marks

T = TypeVar("T")

_MAX_EXPERTS_NAMED = 4
_MIN_MARKS_FOR_A_RATE = 5
_MIN_MARKS_EXPECTED = 8


class CountedEvents(NamedTuple):
    """The events that are scored. Each field has a value for each of them."""

    times: Array
    """(events, 2): the start and end, which are equal if the detector finds instants."""
    rows: Array
    groups: Array
    """Events with one number count as one."""
    places: Array
    """Their places in the whole table of events."""
    unreviewed: int
    """How many others would count, but begin outside the time that was marked."""


class Matching(NamedTuple):
    marks: list[Mark]
    """United where they overlap."""
    found: Array
    """For each mark, whether an event matches it."""
    matched: Array
    """For each event, whether it or another of its group matches a mark."""
    false_finds: Array
    """The index of one event of each group that matches no mark."""

    @property
    def counts(self) -> MatchCounts:
        return MatchCounts(int(self.found.sum()), len(self.false_finds), int((~self.found).sum()))


@dataclass(frozen=True, eq=False)
class MarkScores:
    detection: Detection
    marks: Marks
    rule: MatchRule
    events: CountedEvents
    union: Matching
    """Against the marks of all experts together."""
    unsearched: Array
    """For each mark of the union, whether it was missed where the signal was not searched."""
    by_expert: dict[str, MatchCounts]
    """Empty if there is only one."""
    agreement: dict[tuple[str, str], MatchCounts]
    """Each expert's marks against each later one's."""

    @property
    def counts(self) -> MatchCounts:
        return self.union.counts

    @property
    def where_searched(self) -> MatchCounts:
        return self.counts._replace(misses=self.counts.misses - int(self.unsearched.sum()))

    def lines(self) -> list[str]:
        """Return the scores in words, for a terminal."""
        return [headline(self), *remarks(self), *_expert_lines(self)]

    def tables(self) -> Iterator[pd.DataFrame]:
        """Yield the detection's tables with `matched`, which is empty for events not scored."""
        first = 0
        for table in self.detection.tables():
            inside = slice(*np.searchsorted(self.events.places, [first, first + len(table)]))
            matched = np.full(len(table), None, dtype=object)
            matched[self.events.places[inside] - first] = self.union.matched[inside]
            yield table.assign(matched=matched)
            first += len(table)


def score_marks(detection: Detection, marks: Marks, rule: MatchRule) -> MarkScores:
    """Score the events against the union of the marks, and against each expert's."""
    events = _counted_events(detection, marks, rule)
    union = _matching(events, _united(marks.marks, rule), rule)
    unsearched = np.array(
        [
            not (found or _was_searched(mark, detection.search))
            for mark, found in zip(union.marks, union.found, strict=True)
        ]
    )
    experts = sorted({mark.expert for mark in marks.marks})
    by_expert = {
        expert: _united([mark for mark in marks.marks if mark.expert == expert], rule)
        for expert in (experts if len(experts) > 1 else [])
    }
    return MarkScores(
        detection,
        marks,
        rule,
        events,
        union,
        unsearched,
        {expert: _matching(events, theirs, rule).counts for expert, theirs in by_expert.items()},
        {
            (first, second): _agreement(by_expert[first], by_expert[second], rule)
            for first, second in combinations(by_expert, 2)
        },
    )


def threshold_curve(scores: MarkScores) -> dict[float, MatchCounts]:
    """Search again at other thresholds, since a threshold shapes events as well as picks them."""
    detection, rule = scores.detection, scores.rule
    curve = {detection.threshold: scores.counts}
    others = sorted({*detection.settings.other_thresholds(detection.threshold)} - curve.keys())
    searches = detection.settings.events_at(detection.search, others)
    for threshold, tables in track(_quietly(searches), "Trying other thresholds", len(others)):
        again = replace(detection, findings=detection.findings._replace(events=tables))
        events = _counted_events(again, scores.marks, rule)
        curve[threshold] = _matching(events, scores.union.marks, rule).counts
    return dict(sorted(curve.items()))


def _quietly(searches: Iterator[T]) -> Iterator[T]:
    """The first search has shown its progress, and given all the warnings."""
    while True:
        with silenced(), silenced_warnings():
            found = next(searches, None)
        if found is None:
            return
        yield found


def _counted_events(detection: Detection, marks: Marks, rule: MatchRule) -> CountedEvents:
    """Group one channel's events of different types, and all channels' unless marks name them."""
    names, instant = pd.Index(detection.signals.names), detection.settings.instant
    parts, first, unreviewed = [], 0, 0
    types: dict[str, int] = {}
    for table in detection.findings.events:
        counts = np.asarray(detection.counted(table))
        reviewed = table[instant or "onset"].between(*marks.marked, inclusive="left").to_numpy()
        unreviewed += int((counts & ~reviewed).sum())
        places = np.flatnonzero(counts & reviewed)
        events = table.iloc[places]
        starts = events[instant or "onset"].to_numpy(float)
        ends = starts if instant else starts + events["duration"].to_numpy(float)
        codes = [types.setdefault(name, len(types)) for name in events["trial_type"]]
        rows = names.get_indexer(events["channel"])
        parts.append((np.column_stack([starts, ends]), rows, np.array(codes, int), first + places))
        first += len(table)
    times, rows, kinds, places = map(np.concatenate, zip(*parts, strict=True))
    groups = np.arange(len(times))
    for row in np.unique(rows) if marks.by_channel else [None]:
        inside = np.flatnonzero(rows == row) if marks.by_channel else groups.copy()
        sources = (kinds * len(names) + rows)[inside]
        groups[inside] = inside[group_events(times[inside], sources, rule)]
    return CountedEvents(times, rows, groups, places, unreviewed)


def _united(marks: Sequence[Mark], rule: MatchRule) -> list[Mark]:
    by_rows = defaultdict(list)
    for mark in marks:
        by_rows[mark.rows].append(mark)
    return sorted(
        Mark(start, end, rows, "")
        for rows, alike in by_rows.items()
        for start, end in unite_marks(
            _times(alike), np.array([mark.expert for mark in alike]), rule
        ).tolist()
    )


def _matching(events: CountedEvents, marks: list[Mark], rule: MatchRule) -> Matching:
    """Match one to one on each signal. A mark that is matched on several is one hit."""
    times, found = _times(marks), np.zeros(len(marks), dtype=bool)
    matched = np.zeros(len(events.rows), dtype=bool)
    for row in np.unique(events.rows).tolist():
        on_row = np.flatnonzero(events.rows == row)
        eligible = np.flatnonzero([not mark.rows or row in mark.rows for mark in marks])
        hits, their_marks = match_events(events.times[on_row], times[eligible], rule)
        matched[on_row[hits]] = found[eligible[their_marks]] = True
    matched = np.isin(events.groups, events.groups[matched])
    firsts = np.sort(np.unique(events.groups, return_index=True)[1])
    return Matching(marks, found, matched, firsts[~matched[firsts]])


def _agreement(first: list[Mark], second: list[Mark], rule: MatchRule) -> MatchCounts:
    """Channels are compared only if both experts name them throughout."""
    if not all(mark.rows for mark in (*first, *second)):
        first, second = (
            _united([mark._replace(rows=()) for mark in marks], rule) for marks in (first, second)
        )
    hits = 0
    for rows in {mark.rows for mark in first}:
        times = [_times([mark for mark in marks if mark.rows == rows]) for marks in (first, second)]
        hits += len(match_events(times[0], times[1], rule)[0])
    return MatchCounts(hits, len(first) - hits, len(second) - hits)


def _was_searched(mark: Mark, search: Search) -> bool:
    """Tell whether all of a mark was searched on any of its signals."""
    start, end = max(mark.start, 0), min(mark.end + 1e-4, search.signals.electrodes.duration)
    return any(
        np.ptp(search.row_seconds_before(row, np.array([start, end]))) > end - start - 1e-6
        for row in mark.rows or range(len(search.signals.names))
    )


def _times(marks: Sequence[Mark]) -> Array:
    return np.array([mark[:2] for mark in marks], dtype=float).reshape(-1, 2)


def headline(scores: MarkScores) -> str:
    """Give the scores, and beside them any sign that only a part was marked."""
    counts, whose = scores.counts, listed(scores.marks.labels, 4)
    if scores.by_expert:
        whose += f"; the union of {len(scores.by_expert)} experts"
    return (
        f"Against {counted(len(scores.union.marks), 'mark')} "
        f"({whose}){_marked_time(scores.marks)}: {_scores(counts)}, with {counts.hits:,} found, "
        f"{counts.misses:,} missed and {counted(counts.false_finds, 'false positive')}. "
        f"{partial_review(scores)}"
    ).rstrip()


def remarks(scores: MarkScores) -> list[str]:
    """Say which marks and events the scores leave out, or count though they may not be errors."""
    marks, lines = scores.marks, []
    if unsearched := int(scores.unsearched.sum()):
        stages = "in other stages, or " if scores.detection.stages is not None else ""
        lines.append(
            f"Of the misses, {unsearched:,} lay wholly or partly in time that was not searched "
            f"({stages}in faulty signal). Without them: {_scores(scores.where_searched)}."
        )
    touching = _matching(scores.events, scores.union.marks, replace(scores.rule, min_overlap=0))
    if touching.counts.hits > scores.counts.hits:
        lines.append(
            f"If any overlap counted, as with --mark-overlap 0: {_scores(touching.counts)}."
        )
    if all(mark.rows for mark in marks.marks):
        marked = list({row for mark in marks.marks for row in mark.rows})
        if unmarked := int((~np.isin(scores.events.rows[scores.union.false_finds], marked)).sum()):
            lines.append(
                f"Of the false positives, {unmarked:,} lay on channels with no mark. If those "
                "were not reviewed, leave them out with --channels."
            )
    left_out = [
        f"{counted(counts.total(), noun)} {words} ({listed(counts, 6)})"
        for counts, noun, words in (
            (marks.other_channels, "mark", "on channels that were not searched"),
            (marks.other_labels, "event", "with other labels"),
        )
        if counts
    ]
    unscored = sum(map(len, scores.detection.findings.events)) - len(scores.events.rows)
    if artefacts := unscored - scores.events.unreviewed:
        left_out.append(f"{counted(artefacts, 'detected event')} that the detector calls false")
    if unreviewed := scores.events.unreviewed:
        left_out.append(f"{counted(unreviewed, 'detected event')} outside the marked time")
    if marks.outside:
        place = "marked time" if _marked_time(marks) else "recording"
        left_out.append(f"{counted(marks.outside, 'mark')} outside the {place}")
    return [*lines, f"Not counted: {'; '.join(left_out)}."] if left_out else lines


def partial_review(scores: MarkScores) -> str:
    """Say so if marks at their usual rate would hardly begin so late, or stop so early."""
    marks, (start, stop) = scores.union.marks, scores.marks.marked
    if len(marks) < _MIN_MARKS_FOR_A_RATE:
        return ""
    first, last = max(marks[0].start, start), min(max(mark.end for mark in marks), stop)
    edges = np.array([start, first, last, stop])
    before, during, after = np.diff(scores.detection.search.seconds_before(edges).sum(axis=0))
    # The gaps between the marks give their rate. At it, so many would have been expected.
    late, early = (len(marks) - 1) * np.array([before, after]) > _MIN_MARKS_EXPECTED * during
    start, stop = np.floor(first) if late else start, np.ceil(last) if early else stop
    onsets = scores.events.times[scores.union.false_finds, 0]
    if not (outside := int(((onsets < start) | (onsets >= stop)).sum())):
        return ""
    within = scores.counts._replace(false_finds=scores.counts.false_finds - outside)
    stop = min(stop, np.ceil(scores.detection.signals.electrodes.duration))
    return (
        f"The marks seem to cover only {start:.0f} to {stop:.0f} s, and {outside:,} of the false "
        f"positives lie outside that. Within it: {_scores(within)}. If the rest was not reviewed, "
        f"pass --marked {start:.0f} {stop:.0f}."
    )


def _marked_time(marks: Marks) -> str:
    start, stop = marks.marked
    return f" from {start:g} to {stop:g} s" if start or stop < np.inf else ""


def _expert_lines(scores: MarkScores) -> list[str]:
    if not scores.by_expert:
        return []
    lines = [
        f"Against expert {expert} alone ({counted(counts.hits + counts.misses, 'mark')}): "
        f"{_scores(counts)}."
        for expert, counts in list(scores.by_expert.items())[:_MAX_EXPERTS_NAMED]
    ]
    mean = float(np.mean([counts.f1 for counts in scores.agreement.values()]))
    pairs = f", as a mean over {len(scores.agreement)} pairs" if len(scores.agreement) > 1 else ""
    return [*lines, f"By the same rule, the experts agree with an F1 of {score(mean)}{pairs}."]


def _scores(counts: MatchCounts) -> str:
    return (
        f"precision {score(counts.precision)}, recall {score(counts.recall)}, F1 {score(counts.f1)}"
    )
