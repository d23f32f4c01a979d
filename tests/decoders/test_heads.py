import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.svm import SVC

from decoders import TunedHead
from decoders.folds import WindowMetadata
from decoders.heads import scorers, tuning
from decoders.heads.fitted import softmax
from decoders.statistics.scores import scores
from features.errors import InputError
from tests.helpers import design, examples_for

PEOPLE = [(subject, 0, label) for subject in range(6) for label in (0, 1)]


def fitted(name, features, labels, metadata, decorrelate=False):
    return tuning.TunedHead(name, decorrelate).fit_part(features, examples_for(labels, metadata), 0)


@pytest.mark.parametrize("classes", [2, 3])
def test_the_exported_logistic_head_is_scikit_learns(rng, classes):
    labels = rng.integers(classes, size=90)
    features = rng.standard_normal((90, 4)) + labels[:, None]
    peer = LogisticRegression(C=1 / (0.01 * features.size), class_weight="balanced").fit(
        features, labels
    )

    probabilities = softmax(scorers.logistic(features, labels, 0, 0.01)(features))

    np.testing.assert_allclose(probabilities, peer.predict_proba(features), atol=1e-6)


def test_the_exported_svm_is_scikit_learns(rng):
    labels = rng.integers(2, size=90)
    features = rng.standard_normal((90, 4)) + labels[:, None]
    peer = SVC(gamma=1 / 4, class_weight="balanced").fit(features, labels)

    logits = scorers.svm(features, labels, 0, c=1, width=1)(features + 0.1)

    np.testing.assert_allclose(logits[:, 0], peer.decision_function(features + 0.1), atol=1e-2)


@pytest.mark.parametrize("name", scorers.HEADS)
def test_a_rare_class_is_found_as_often_as_a_common_one(rng, name):
    metadata, labels = design(
        [(subject, 0, label) for subject in range(4) for label in (0, 0, 0, 0, 1)]
    )
    features = rng.standard_normal((len(labels), 1, 2)) + labels[:, None, None]

    head = fitted(name, features, labels, metadata)

    recalls = [
        (head.predict(rng.normal(label, 1, (2000, 1, 2))).argmax(axis=1) == label).mean()
        for label in (0, 1)
    ]
    assert recalls == pytest.approx([0.76, 0.76], abs=0.1)


@pytest.mark.parametrize("name", ["svm", "mlp"])
def test_nonlinear_heads_solve_what_no_line_can(rng, name):
    metadata, labels = design(PEOPLE[:8])
    sign = rng.choice([-1, 1], len(labels))
    features = np.c_[sign, sign * (2 * labels - 1)][:, None] + rng.normal(
        0, 0.3, (len(labels), 1, 2)
    )

    head = fitted(name, features, labels, metadata)

    assert scores(labels, head.predict(features))["accuracy"] > 0.95


def test_probabilities_are_near_the_true_ones(rng):
    metadata, labels = design(PEOPLE, windows=200)
    features = (rng.standard_normal(len(labels)) + 2 * labels - 1)[:, None, None]

    head = fitted("logistic", features, labels, metadata)

    points = np.array([-1, 0, 0.5])
    assert head.predict(points[:, None, None])[:, 1] == pytest.approx(
        1 / (1 + np.exp(-2 * points)), abs=0.04
    )


def test_grouped_tuning_is_not_fooled_by_who_is_who(rng):
    metadata, labels = design([(subject, 0, subject % 2) for subject in range(16)])
    features = rng.normal(0, 3, (16, 1, 60))[metadata.subject] + rng.normal(
        size=(len(labels), 1, 60)
    )

    head = fitted("logistic", features, labels, metadata)

    assert np.abs(head.predict(rng.normal(0, 3, (200, 1, 60)))[:, 1] - 0.5).mean() < 0.2


def test_tuning_lowers_the_penalty_where_a_rival_source_must_be_cancelled(rng):
    metadata, labels = design(PEOPLE)
    rival = rng.normal(0, 30, len(labels))
    features = np.c_[rival + labels, rival + rng.normal(0, 0.1, len(labels))][:, None]

    head = fitted("logistic", features, labels, metadata)

    assert head.tuned["penalty"] < scorers.HEADS["logistic"].grid[0]["penalty"]
    assert scores(labels, head.predict(features))["auc"] > 0.99


def test_tuning_focuses_on_an_effect_in_one_feature_of_many(rng):
    metadata, labels = design(PEOPLE, windows=10)
    features, new = rng.standard_normal((2, len(labels), 10, 30))
    features[:, 3, 7] += 4 * labels
    new[:, 3, 7] += 4 * labels

    head = fitted("logistic", features, labels, metadata)

    assert head.tuned["focus"] > 0
    assert scores(labels, head.predict(new))["auc"] > 0.98


def test_tuning_sees_nothing_of_the_people_whom_it_scores(rng):
    metadata, labels = design(PEOPLE, windows=20)
    features, new = rng.standard_normal((2, len(labels), 10, 40))

    head = fitted("logistic", features, labels, metadata)

    assert np.abs(head.predict(new)[:, 1] - 0.5).mean() < 0.15


def test_a_setting_must_be_better_in_more_than_one_fold(rng):
    labels, folds = np.arange(400) % 2, [(None, test) for test in np.arange(400).reshape(5, 80)]
    first = (labels - 0.5 + rng.standard_normal(400))[:, None]
    gain = 2 * (labels[:, None] - 0.5)
    once = first + gain * np.repeat([1, -0.05, -0.05, -0.05, -0.05], 80)[:, None]

    assert tuning._choose([first, once], labels, folds)[0] == 0
    assert tuning._choose([first, first + gain], labels, folds)[0] == 1


def test_a_long_recording_counts_for_no_more_than_the_usual_one(rng):
    subjects = np.repeat(np.arange(5), [10, 10, 10, 10, 400])
    features = (subjects == 4)[:, None, None] + rng.normal(0, 0.01, (440, 1, 1))

    examples = examples_for(subjects % 2, WindowMetadata(*[subjects] * 6))

    head = tuning.UntunedHead(decorrelate=False).fit_part(features, examples, seed=0)

    assert head.scaler.mean.item() == pytest.approx(0.2, abs=0.01)


def test_a_setting_that_the_family_lacks_is_refused():
    with pytest.raises(InputError, match="Choose one of: c, width, focus"):
        TunedHead("svm", settings={"C": 3})


def test_an_artefact_counts_for_three_sds(rng):
    scaler = tuning.fit_scaler(rng.standard_normal((50, 1, 2)), None, False, 0)

    assert scaler(np.array([[[1e3, -1e3]]])).tolist() == [[3, -3]]


@pytest.mark.parametrize(("slope", "strong"), [(0.0, True), (3.0, False)])
def test_the_ridge_is_scikit_learns_at_a_penalty_that_suits_new_people(rng, slope, strong):
    metadata, labels = design(PEOPLE, windows=10)
    features = rng.standard_normal((len(labels), 1, 30))
    target = 5 + slope * features[:, :, 0] + rng.standard_normal((len(labels), 1))

    head = fitted("logistic", features, target, metadata)

    scaled = head.scaler(features)
    peer = Ridge(head.tuned["penalty"] * len(scaled)).fit(scaled, target[:, 0])
    np.testing.assert_allclose(head.scores(features)[:, 0], peer.predict(scaled))
    assert (head.tuned["penalty"] >= 1) == strong


def test_decorrelation_shrinks_what_moves_all_bands_together(rng):
    features = rng.normal(size=(500, 3, 8)) + rng.normal(0, 2, (500, 3, 1))

    def common(decorrelate):
        scaled = tuning.fit_scaler(features, None, decorrelate, 0)(features).reshape(features.shape)
        return scaled.mean(axis=2).var() / scaled.var()

    assert common(True) < 0.6 * common(False)


@pytest.mark.parametrize("shape", [(6,), (2, 3), (1, 2, 3)])
@pytest.mark.parametrize("continuous", [False, True])
def test_a_head_takes_features_of_any_shape(rng, shape, continuous):
    metadata, labels = design(PEOPLE, windows=10)
    features = rng.standard_normal((len(labels), 6))
    features[:, 4] += 5 * labels
    features, truth = features.reshape(-1, *shape), labels[:, None] * 1.0 if continuous else labels

    head = fitted("logistic", features, truth, metadata, decorrelate=True)

    assert np.corrcoef(head.predict(features)[:, -1], labels)[0, 1] > 0.9


def test_whitening_along_each_axis_is_that_by_the_kronecker_product(rng):
    features = rng.standard_normal((200, 2, 3, 4)).cumsum(axis=1).cumsum(axis=2).cumsum(axis=3)

    scaler = tuning.fit_scaler(features, None, decorrelate=True, focus=0)

    first, second, third = scaler.whiteners
    plain = tuning.fit_scaler(features, None, decorrelate=False, focus=0)
    expected = plain(features) @ np.kron(np.kron(first, second), third)
    np.testing.assert_allclose(scaler(features), expected, atol=1e-12)


@pytest.mark.parametrize("decorrelate", [False, True])
def test_no_matrix_is_made_for_the_pairs_of_256_channels(rng, decorrelate):
    features = rng.standard_normal((8, 256 * 257 // 2, 2), dtype=np.float32)

    scaler = tuning.fit_scaler(features, None, decorrelate, focus=0)

    assert all(matrix is None or matrix.shape == (2, 2) for matrix in scaler.whiteners)
    assert scaler(features).shape == (8, features[0].size)
