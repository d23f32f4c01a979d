import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from decoders.folds import SplitError, split
from tests.helpers import design


@given(st.integers(2, 9), st.integers(2, 9), st.integers(2, 7), st.integers(0, 99))
def test_each_subject_is_held_out_once_and_classes_are_spread(controls, patients, count, seed):
    metadata, labels = design(
        [(subject, 0, subject >= controls) for subject in range(controls + patients)], windows=3
    )

    result = split(metadata, labels, count, seed)

    assert result.by == "subject"
    assert sorted(np.concatenate([test for _, test in result.folds])) == list(range(len(labels)))
    for train, test in result.folds:
        assert not set(metadata.subject[train]) & set(metadata.subject[test])
    assert np.ptp([labels[test].sum() // 3 for _, test in result.folds]) <= 1


def test_each_seed_deals_the_subjects_anew():
    metadata, labels = design([(subject, 0, subject % 2) for subject in range(12)], windows=1)

    assert len({split(metadata, labels, 3, seed).assigned.tobytes() for seed in range(5)}) == 5


def test_one_subject_is_split_by_session():
    metadata, labels = design([(0, session, label) for session in range(3) for label in (0, 1)])

    result = split(metadata, labels, 6, seed=0)

    assert result.by == "session"
    assert sorted(set(metadata.session[test]).pop() for _, test in result.folds) == [0, 1, 2]


@given(st.integers(2, 6), st.integers(20, 60), st.booleans())
def test_blocks_of_time_lose_just_the_windows_that_overlap(count, windows, a_session_each):
    metadata, labels = design([(0, 0, 0), (0, a_session_each, 1)], windows)

    result = split(metadata, labels, count, seed=0)

    assert result.by == "time"
    assert len(result.folds) == count
    for train, test in result.folds:
        near = np.abs(metadata.start[:, None] - metadata.start[test]) < 4
        overlaps = (near & (metadata.recording[:, None] == metadata.recording[test])).any(axis=1)
        assert train.tolist() == np.flatnonzero(~overlaps).tolist()
        assert np.count_nonzero(np.diff(test) > 1) <= 1  # one unbroken block of each class


def test_a_class_of_one_subject_cannot_be_tested():
    with pytest.raises(SplitError) as error:
        split(*design([(0, 0, 0), (1, 0, 0), (2, 0, 1)]), 3, seed=0)

    assert error.value.by == "subject"
    assert error.value.label == 1
