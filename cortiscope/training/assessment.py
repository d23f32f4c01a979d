"""Whether a held-out score is called above chance, with intervals that agree with that verdict."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cortiscope.training.results import Scores, mean_scores
from cortiscope.training.summary import chance_level
from decoders.statistics import scores
from decoders.statistics.significance import ChanceTest
from features.arrays import Array
from features.statistics import ALPHA

MIN_SHUFFLES = 19
"""With fewer, p cannot reach 0.05."""
_FAR_BELOW_CHANCE = {"auc": 0.35, "correlation": -0.3}


class Verdict(NamedTuple):
    above_chance: bool
    p_value: float
    too_few: bool
    """Whether no score could be told from chance with so few people or stretches."""
    suggestive: bool
    """Whether the bootstrap's percentiles lie above chance."""
    below_chance: bool = False
    """Whether the outputs clearly run against the labels."""

    @property
    def in_words(self) -> str:
        """As a predictor's card stores it."""
        if self.above_chance:
            return "above chance"
        if self.below_chance:
            return "below chance"
        return "too few to tell" if self.too_few and self.suggestive else "not above chance"


class Permutation(NamedTuple):
    """The whole cross-validation again, on shuffled labels."""

    p_value: float
    null: list[float]
    decisive: bool = False
    """Whether it gives the verdict."""


class Assessment(NamedTuple):
    scores: Scores
    verdict: Verdict
    samples: dict[str, Array]
    """Each score in each bootstrap sample."""
    by_repeat: dict[str, list[float]]


def assess(
    key: str,
    by_repeat: Sequence[dict[str, float]],
    resampled: Sequence[dict[str, Array]],
    group_count: int,
    *,
    test_of: Callable[[int], ChanceTest | None],
    permutation: Permutation | None,
    widen_to_chance: Callable[[dict[str, list[float]]], None],
) -> Assessment:
    """Give a verdict on the score `key`, and intervals that agree with it.

    The bootstrap takes the fitted models as given, so its interval alone only suggests an effect.
    Unless a permutation test bears that out, each interval is widened down to chance. Blocks of
    time have no such test, and keep their intervals. Every repeat is resampled by the same draws of
    people, so repeats never count as more people.

    `test_of(1)` tests whether the outputs follow the labels, and `test_of(-1)` whether they run
    against them.
    """
    chance = chance_level(key)
    samples = {name: np.mean([each[name] for each in resampled], 0) for name in resampled[0]}
    intervals = {
        name: scores.score_interval(samples[name], group_count, scores.RANGES[name])
        for name in samples
    }
    values = mean_scores(by_repeat)

    low, high = intervals[key]
    suggestive = bool(scores.interval(samples[key], group_count)[0] > chance)
    verdict = _verdict_of(bool(low > chance), suggestive, test := test_of(1), permutation)
    if values[key] < chance and not high >= chance:
        reverse = test_of(-1)
        below = values[key] <= _FAR_BELOW_CHANCE[key] or (reverse and reverse.p_value <= ALPHA)
        verdict = verdict._replace(below_chance=bool(below))
    if test and not verdict.above_chance:
        widen_to_chance(intervals)
        if not verdict.below_chance:
            intervals[key][1] = max(intervals[key][1], chance)
    columns = {name: [each[name] for each in by_repeat] for name in values}
    return Assessment(Scores(values, intervals), verdict, samples, columns)


def _verdict_of(
    clears_chance: bool, suggestive: bool, test: ChanceTest | None, permutation: Permutation | None
) -> Verdict:
    if permutation and permutation.decisive:
        p_value = permutation.p_value
        above = permutation.p_value <= ALPHA
    elif test:
        p_value = test.p_value
        above = clears_chance and test.p_value <= ALPHA and not test.too_few
    else:
        p_value, above = np.nan, clears_chance
    return Verdict(above, p_value, bool(test and test.too_few and not above), suggestive)
