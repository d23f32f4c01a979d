from dataclasses import dataclass

import numpy as np
import pytest

from decoders.adaptation import Lesson, adapt, held_out
from decoders.folds import Layout
from decoders.heads.fitted import softmax
from decoders.scores import scores


@dataclass(frozen=True)
class First:
    """Reads the first feature alone."""

    def features(self, windows):
        return windows

    def estimates(self, features):
        return features[:, :1]

    def probabilities(self, features):
        return softmax(features[:, :1])


def lesson_of(features, labels):
    zeros, start = np.zeros(len(labels), dtype=int), np.arange(len(labels), dtype=float)
    return Lesson(First(), features, labels, Layout(*[zeros] * 4, start, start + 1), False)


def person(rng, count, telling, continuous=False, size=20):
    features = rng.standard_normal((count, size))
    truth = features[:, telling] + 0.3 * rng.standard_normal(count)
    return features, (50 + 10 * truth[:, np.newaxis] if continuous else (truth > 0).astype(int))


@pytest.mark.parametrize(("continuous", "key"), [(False, "balanced_accuracy"), (True, "r2")])
def test_a_feature_that_only_this_person_has_is_learnt(rng, continuous, key):
    adapted = adapt(lesson_of(*person(rng, 150, 5, continuous)))

    later = lesson_of(*person(rng, 2000, 5, continuous))
    assert scores(later.labels, later.judged(adapted))[key] > 0.8


def test_a_decoder_that_is_right_is_not_spoilt_by_a_few_windows(rng):
    adapted = adapt(lesson_of(*person(rng, 24, 0, size=300)))

    later = lesson_of(*person(rng, 2000, 0, size=300))
    assert scores(later.labels, later.judged(adapted))["auc"] > 0.95


def test_the_held_out_score_of_noise_is_chance(rng):
    lesson = lesson_of(rng.standard_normal((200, 300)), rng.integers(2, size=200))

    assert scores(lesson.labels, held_out(lesson)[1])["auc"] < 0.6
