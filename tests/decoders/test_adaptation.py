from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.preprocessing import scale

from decoders.adaptation import LabelledFeatures, _corrected, adapt, held_out
from decoders.decoder import Decoder, Member
from decoders.folds import WindowMetadata
from decoders.heads.fitted import softmax
from decoders.statistics.scores import scores


class First:
    """A head that reads the first feature alone."""

    def __init__(self, continuous):
        self.continuous = continuous

    def predict(self, features):
        return features[:, :1] if self.continuous else softmax(features[:, :1])


def reading_the_first(continuous=False):
    return Decoder([Member(None, First(continuous))])


def labelled(features, labels):
    zeros, start = np.zeros(len(labels), dtype=int), np.arange(len(labels), dtype=float)
    return LabelledFeatures([features], labels, WindowMetadata(*[zeros] * 4, start, start + 1))


def person(rng, count, telling, continuous=False, size=20):
    features = rng.standard_normal((count, size))
    truth = features[:, telling] + 0.3 * rng.standard_normal(count)
    return features, (50 + 10 * truth[:, np.newaxis] if continuous else (truth > 0).astype(int))


@pytest.mark.parametrize(("continuous", "key"), [(False, "balanced_accuracy"), (True, "r2")])
def test_a_feature_that_only_this_person_has_is_learnt(rng, continuous, key):
    adapted = adapt(
        reading_the_first(continuous), labelled(*person(rng, 150, 5, continuous, size=12))
    )

    later = labelled(*person(rng, 2000, 5, continuous, size=12))
    assert scores(later.labels, later.outputs(adapted))[key] > 0.8


def test_a_decoder_that_is_right_is_not_spoilt_by_a_few_windows(rng):
    adapted = adapt(reading_the_first(), labelled(*person(rng, 24, 0, size=300)))

    later = labelled(*person(rng, 2000, 0, size=300))
    assert scores(later.labels, later.outputs(adapted))["auc"] > 0.95


def test_the_held_out_score_is_what_later_windows_bear_out(rng):
    known, later = (labelled(*person(rng, count, 5, size=80)) for count in (100, 2000))
    adapted = adapt(reading_the_first(), known)

    promised = scores(known.labels, held_out(reading_the_first(), known)[1])["auc"]

    assert promised < scores(later.labels, later.outputs(adapted))["auc"] + 0.05
    assert scores(known.labels, known.outputs(adapted))["auc"] > promised + 0.1


def test_a_persons_offset_is_removed_though_one_class_is_rare(rng):
    def shifted(counts):
        labels = np.repeat([0, 1], counts)
        features = rng.standard_normal((len(labels), 1)) + 2 * labels[:, np.newaxis] + 2
        return labelled(features, labels)

    adapted, later = adapt(reading_the_first(), shifted([180, 20])), shifted([1000, 1000])

    assert later.outputs(adapted)[:, 1].mean() == pytest.approx(0.5, abs=0.06)


def test_a_decoder_that_is_wrong_for_a_person_fades_and_is_not_reversed(rng):
    features, labels = person(rng, 60, 0, size=1)

    (narrowest,) = _corrected(reading_the_first(), labelled(features, 1 - labels), [0.0])

    assert narrowest.members[0].head.gain == 0
    assert not narrowest.members[0].head.weights.any()


def test_a_correction_for_a_target_is_ridge_regression_under_its_prior(rng):
    features, truth = person(rng, 30, 5, continuous=True, size=40)
    features[:, 0] = 0  # so that the decoder says nothing
    known, z = labelled(features, truth), scale(features)

    (adapted,) = _corrected(reading_the_first(continuous=True), known, [3.0])

    expected = Ridge(alpha=40 / 3.0).fit(z, truth.ravel()).predict(z)
    np.testing.assert_allclose(known.outputs(adapted).ravel(), expected)


@pytest.mark.filterwarnings("error")
def test_clips_of_one_window_each_count_as_evidence(rng):
    known = labelled(*person(rng, 60, 5, size=12))
    clips = np.arange(60)
    metadata = replace(known.metadata, recording=clips, start=0.0 * clips, stop=np.ones(60))

    adapted = adapt(reading_the_first(), known._replace(metadata=metadata))

    later = labelled(*person(rng, 2000, 5, size=12))
    assert scores(later.labels, later.outputs(adapted))["auc"] > 0.8
