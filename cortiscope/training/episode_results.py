"""A run's scores by event, with their intervals, by person, and for each single event.

Format: Scores by event
-----------------------
A run that is [scored by event](methods.md#scoring-by-event) adds these to `metrics.json`:

- `event_sensitivity`, `event_precision`, `event_f1`, `false_alarms_per_24h`: From the counts pooled
  over all people. `subjects` has each person's, for a mean over people as SzCORE takes it.
- `event_delay`: The median seconds from the onset to the end of the window by which the episode had
  lasted long enough. It is `null` for a model that reads ahead.
- `intervals`: They resample people, and are at least as wide as Wilson's and Poisson's.
- `episodes`: For each class: these, the counts, the `subjects_with_none_found`, the final rule, the
  scores of the `default_rule`, and those at other `thresholds`. The top-level numbers are of the
  `positive` class, or else of that with the most events.

`scored_episodes.csv` lists each marked episode (`found` or `missed`) and each alarm (`true alarm`
or `false alarm`), with the `delay`, and its seconds of `faulty` and `unfamiliar` signal.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from cortiscope.io.outputs import csv_bytes
from cortiscope.io.run_files import EPISODES
from cortiscope.predictor.predictor import Predictor
from cortiscope.training.episode_marks import MarkedRecording
from decoders.episode_choice import OperatingPoint
from decoders.episodes import EpisodeRule
from decoders.statistics.agreement import bootstrap_counts
from decoders.statistics.class_scores import wilson_interval
from decoders.statistics.event_scores import SECONDS_A_DAY, EventMatch, event_scores
from decoders.statistics.scores import score_interval
from features.arrays import Array

FOUND, MISSED, TRUE_ALARM, FALSE_ALARM = "found", "missed", "true alarm", "false alarm"
"""The outcomes of a marked event, and of a detection."""


class EventCounts(NamedTuple):
    events: int
    found: int
    false: int
    seconds: float


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassEpisodes:
    """How the episodes of one class were found."""

    name: str
    recordings: Sequence[MarkedRecording]
    matches: Sequence[EventMatch]
    default_matches: Sequence[EventMatch]
    """With each run of windows that were predicted as the class taken for an episode."""
    curve: Sequence[OperatingPoint]
    groups: Array
    """For each recording, the unit that intervals resample. They count from 0."""
    seed: int
    has_delays: bool
    """A decoder that draws on later windows cannot run live, and so has none."""

    @cached_property
    def counts(self) -> EventCounts:
        events, found, false, seconds = self._counts_by_recording.sum(axis=0).tolist()
        return EventCounts(round(events), round(found), round(false), seconds)

    @cached_property
    def values(self) -> dict[str, float]:
        return self._values_of(np.arange(len(self.matches)))

    @cached_property
    def default_values(self) -> dict[str, float]:
        return replace(self, matches=self.default_matches).values

    @cached_property
    def subjects(self) -> dict[str, dict[str, float]]:
        names = pd.Series([recording.subject for recording in self.recordings])
        return {
            name: self._values_of(index) for name, index in names.groupby(names).indices.items()
        }

    @property
    def subject_counts(self) -> dict[str, int]:
        """Misses cluster in the people whose episodes are faint, which a pooled share hides."""
        found = [values["events_found"] for values in self.subjects.values() if values["events"]]
        return {"subjects_with_events": len(found), "subjects_with_none_found": found.count(0)}

    @cached_property
    def intervals(self) -> dict[str, list[float]]:
        """They resample the groups, and are never narrower than those for independent events.

        Resampling alone would give a run without a false alarm an interval from 0 to 0.
        """
        by_group = np.zeros((self.groups.max() + 1, len(EventCounts._fields)))
        np.add.at(by_group, self.groups, self._counts_by_recording)
        draws = bootstrap_counts(len(by_group), self.seed)
        samples = event_scores(*(draws @ by_group).T)
        (events, found, false, seconds) = self.counts
        with np.errstate(invalid="ignore"):
            jaccard = wilson_interval(np.array(found), events + false)
            poisson = np.nan_to_num(stats.gamma.ppf([0.025, 0.975], [false, false + 1]))
            least = {
                "event_sensitivity": wilson_interval(np.array(found), events),
                "event_precision": wilson_interval(np.array(found), found + false),
                "event_f1": 2 * jaccard / (1 + jaccard),
                "false_alarms_per_24h": poisson * SECONDS_A_DAY / seconds,
            }
        intervals = {}
        for key, ends in least.items():
            count = int((by_group[:, 0] > 0).sum()) if key == "event_sensitivity" else len(by_group)
            most = np.inf if key == "false_alarms_per_24h" else 1.0
            low, high = score_interval(samples[key], max(count, 1), (0.0, most))
            intervals[key] = [float(np.fmin(low, ends[0])), float(np.fmax(high, ends[1]))]
        return intervals | {"event_delay": self._delay_interval(draws)}

    def metrics(self) -> dict[str, Any]:
        rates = (
            {"threshold": threshold} | self.scores_at(found, false)
            for threshold, found, false in self.curve
        )
        return self.values | {
            **self.subject_counts,
            "intervals": self.intervals,
            "default_rule": self.default_values,
            "subjects": self.subjects,
            "thresholds": [*rates],
        }

    def scores_at(self, found: int, false: int) -> dict[str, float]:
        scores = event_scores(self.counts.events, found, false, self.counts.seconds)
        return {key: float(value) for key, value in scores.items()}

    @cached_property
    def _counts_by_recording(self) -> Array:
        return np.array(
            [
                (len(match.found), match.found.sum(), match.false.sum(), recording.seconds)
                for match, recording in zip(self.matches, self.recordings, strict=True)
            ]
        )

    def _delays(self, number: int) -> Array:
        delays = self.matches[number].delays
        return np.asarray(delays[np.isfinite(delays) & self.has_delays])

    def _values_of(self, index: Array) -> dict[str, float]:
        events, found, false, seconds = self._counts_by_recording[index].sum(axis=0).tolist()
        delays = np.concatenate([self._delays(number) for number in index])
        scores = event_scores(events, found, false, seconds)
        return {key: float(value) for key, value in scores.items()} | {
            "event_delay": float(np.median(delays)) if len(delays) else np.nan,
            "events": round(events),
            "events_found": round(found),
            "false_alarms": round(false),
            "hours": seconds / 3600,
        }

    def _delay_interval(self, draws: Array) -> list[float]:
        delays = [self._delays(number) for number in range(len(self.matches))]
        groups = np.repeat(self.groups, [len(of_recording) for of_recording in delays])
        pooled = np.concatenate(delays)
        drawn = (np.repeat(pooled, counts) for counts in draws[:, groups].astype(int))
        medians = np.array([np.median(sample) for sample in drawn if len(sample)])
        return score_interval(medians, len(set(groups)), (-np.inf, np.inf))


@dataclass(frozen=True, eq=False)
class EpisodeResults:
    classes: Sequence[ClassEpisodes]
    """The first is the positive class, or else the one with the most events."""
    rule: EpisodeRule
    """The predictor's. In a cross-validation each fold was scored by a rule of its own."""
    names: Sequence[str]
    """Of all the classes."""
    without_prediction: Sequence[Mapping[str, Array]]
    """For each recording, the (spans, 2) that were `faulty`, and those that were `unfamiliar`."""
    any_class: ClassEpisodes | None = None
    """Of several classes taken as one, so that a seizure found as another type counts as found."""

    @property
    def all_scored(self) -> list[ClassEpisodes]:
        return [*filter(None, [self.any_class]), *self.classes]

    @property
    def first(self) -> ClassEpisodes:
        return self.classes[0]

    @property
    def share_without_prediction(self) -> float:
        spans = (spans for kinds in self.without_prediction for spans in kinds.values())
        return float(sum(np.diff(each).sum() for each in spans) / self.first.counts.seconds)

    def settings_of(self, name: str) -> dict[str, float | None]:
        rule = self.rule
        place = rule.labels.index(self.names.index(name))
        return {
            "threshold": rule.thresholds[place],
            "min_duration": rule.min_durations[place],
            "max_gap": rule.max_gaps[place],
        }

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each marked event and each detection, as they are counted."""
        rows = []
        for scored in self.all_scored:
            per_recording = scored.recordings, scored.matches, self.without_prediction
            for recording, match, kinds in zip(*per_recording, strict=True):
                outcomes = [
                    *np.where(match.found, FOUND, MISSED),
                    *np.where(match.false, FALSE_ALARM, TRUE_ALARM),
                ]
                delays = np.full(len(outcomes), np.nan)
                delays[: len(match.delays)] = match.delays if scored.has_delays else np.nan
                spans = np.vstack([match.reference, match.detected])
                for (onset, end), outcome, delay in zip(spans, outcomes, delays, strict=True):
                    poor = [np.diff(kind.clip(onset, end)).sum() for kind in kinds.values()]
                    place = recording.path, recording.subject, onset, end - onset
                    rows.append((*place, scored.name, str(outcome), delay, *poor))
        columns = ["path", "subject", "onset", "duration", "label", "outcome", "delay"]
        return pd.DataFrame(rows, columns=[*columns, "faulty", "unfamiliar"]).round(3)

    def added_to(self, metrics: Mapping[str, Any]) -> dict[str, Any]:
        """Return a run's metrics with the first class's scores at the top, and for each subject."""
        first = self.first
        subjects = {
            name: scores | first.subjects.get(name, {})
            for name, scores in metrics["subjects"].items()
        }
        classes = {each.name: each.metrics() | self.settings_of(each.name) for each in self.classes}
        return {
            **metrics,
            **{key: first.values[key] for key in first.intervals},
            "intervals": metrics["intervals"] | first.intervals,
            "subjects": subjects,
            "episodes": {
                "class": first.name,
                "share_without_prediction": self.share_without_prediction,
                "classes": classes,
                **({"any_class": self.any_class.metrics()} if self.any_class else {}),
            },
        }

    def files(self) -> dict[str, bytes]:
        return {EPISODES: csv_bytes(self.table)}

    def on(self, predictor: Predictor) -> Predictor:
        """Give a predictor the rule, and its card the scores."""

        def stored(scored: ClassEpisodes) -> dict[str, list[float | None]]:
            values = scored.values | scored.subject_counts
            rows = {key: [value, *scored.intervals.get(key, ())] for key, value in values.items()}
            return {
                key: [float(x) if np.isfinite(x) else None for x in row]
                for key, row in rows.items()
            }

        card = replace(
            predictor.card, event_scores={each.name: stored(each) for each in self.all_scored}
        )
        return replace(predictor, episode_rule=self.rule, card=card)
