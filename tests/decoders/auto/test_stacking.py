import numpy as np
import pytest

from decoders.auto.stacking import class_priors, is_clearly_better, stack_classes, stack_targets


def members(rng, labels, groups, effects, spread=0.0):
    """Each member's effect differs between the people by `spread`."""
    personal = np.array(effects)[:, None] + spread * rng.standard_normal((len(effects), 99))
    odds = personal[:, groups] * (2 * labels - 1) + rng.standard_normal((len(effects), len(labels)))
    return np.stack([-odds, odds], axis=-1) / 2


def study(people, windows=200):
    return np.arange(people * windows) % 2, np.repeat(np.arange(people), windows)


def test_a_member_that_is_better_in_everyone_takes_the_weight_and_is_calibrated(rng):
    labels, groups = study(8)

    weights, scales = stack_classes(
        members(rng, labels, groups, [1, 0, 0]), labels, groups, [1] * 3
    )

    assert weights[0] > 0.85
    assert weights[0] * scales[0] == pytest.approx(2, abs=0.25)  # the true log odds


def test_weights_depart_from_equal_only_as_far_as_the_people_support(rng):
    def departure(people):
        labels, groups = study(people, 4000 // people)
        stacks = (
            stack_classes(members(rng, labels, groups, [0.5, 0.1], 0.5), labels, groups, [1, 1])
            for _ in range(12)
        )
        return np.mean([stack.weights[0] for stack in stacks])

    assert departure(3) < 0.68
    assert departure(80) > 0.72


def test_an_equal_rival_is_seldom_called_clearly_better(rng):
    labels, groups = study(8, 50)

    def called(effects):
        odds = (members(rng, labels, groups, effects, 0.2) for _ in range(60))
        return np.mean([is_clearly_better(pair, labels, groups) for pair in odds])

    assert called([0.5, 0.5]) < 0.1
    assert called([0.5, 1.5]) > 0.9


def test_estimates_are_weighed_by_the_inverse_of_their_errors_variance(rng):
    truth = rng.standard_normal((4000, 1))
    estimates = truth + np.array([0.5, 1])[:, None, None] * rng.standard_normal((2, 4000, 1))

    stack = stack_targets(estimates, truth, np.full(4000, 1 / 4000), np.arange(4000) // 100)

    assert stack.weights == pytest.approx([0.8, 0.2], abs=0.03)


@pytest.mark.parametrize(("shares", "leans"), [([0.8, 0.15, 0.05], True), ([1 / 3] * 3, False)])
def test_only_uneven_classes_get_priors(rng, shares, leans):
    labels = rng.choice(3, 5000, p=shares)
    odds = 1.5 * (1.5 * np.eye(3)[labels] + rng.standard_normal((5000, 3)))

    assert (class_priors(odds, labels, np.bincount(labels)) is not None) == leans
