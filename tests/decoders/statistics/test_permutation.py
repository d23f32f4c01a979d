import numpy as np
import pytest

from decoders.statistics.permutation import shuffled_labels, shuffles_within, sign_flips
from features.statistics import p_value
from tests.helpers import design

PEOPLE = [(subject, 0, label) for subject in range(6) for label in (0, 1)]


def test_the_observed_statistic_and_its_ties_count_among_the_shuffles():
    assert p_value(0.1 + 0.2, [0.1, 0.3, 0.2]) == 2 / 4
    assert p_value([5, 0], [[1, 1], [2, 2]]).tolist() == [1 / 3, 1]


def test_each_block_keeps_its_share_of_each_class():
    labels, blocks = np.array([0, 0, 1, 1, 1, 2, 2, 2]), np.arange(8) // 4

    shuffles = np.array(list(shuffles_within(labels, blocks, 50, seed=0)))

    assert len(np.unique(shuffles, axis=0)) > 10
    assert (np.sort(shuffles.reshape(50, 2, 4)) == labels.reshape(2, 4)).all()


@pytest.mark.parametrize(("units", "flips"), [(3, 8), (40, 4096)])
def test_sign_flips_begin_with_the_observed_signs(units, flips):
    signs = sign_flips(units, seed=0)

    assert len(np.unique(signs, axis=0)) == flips
    assert (signs[0] == 1).all()


@pytest.mark.parametrize("trials", [PEOPLE, [(subject, 0, subject % 2) for subject in range(8)]])
def test_shuffles_move_whole_trials_and_keep_the_design(rng, trials):
    metadata, labels = design(trials)

    shuffles = [shuffled_labels(metadata, labels, metadata.subject, rng) for _ in range(20)]

    def states_by_subject(shuffle):
        return sorted(
            tuple(np.unique(shuffle[metadata.subject == s])) for s in set(metadata.subject)
        )

    assert len({shuffle.tobytes() for shuffle in shuffles}) > 10
    for shuffle in shuffles:
        assert (np.ptp(shuffle.reshape(len(trials), -1), axis=1) == 0).all()
        assert states_by_subject(shuffle) == states_by_subject(labels)


def test_a_shuffled_target_keeps_its_course_within_each_subject(rng):
    metadata, _ = design([(0, 0, 0), (1, 0, 0)])
    target = np.arange(60.0)[:, None]

    shuffled = shuffled_labels(metadata, target, metadata.subject, rng)

    for shuffle, true in zip(shuffled.reshape(2, 30), target.reshape(2, 30), strict=True):
        assert 3 <= shuffle.argmin() <= 27
        np.testing.assert_array_equal(np.roll(shuffle, -shuffle.argmin()), true)
