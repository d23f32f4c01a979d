"""`cortiscope.windows` gives what `train` uses, to NumPy, scikit-learn and torch."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import cortiscope
from cortiscope.studies.window_array import WindowArray
from decoders.windows import SlidingWindows
from tests.helpers import NAMES, eeg, metrics_of, raw_of

WHOLE = np.arange(5 * 3 * 4, dtype="f4").reshape(5, 3, 4)
LAZY = WindowArray(SlidingWindows.from_array(WHOLE))


@pytest.fixture(scope="module")
def given_windows(study):
    return cortiscope.windows(study)


def test_the_windows_and_folds_are_those_of_a_run(given_windows, trained):
    table = pd.read_csv(trained / "predictions.csv", dtype={"subject": str})
    windows, labels, subjects, folds = given_windows

    assert windows.shape == (len(table), 4, 4 * given_windows.sfreq)
    assert given_windows.channels == NAMES
    assert np.array(given_windows.classes)[labels].tolist() == table["label"].tolist()
    assert subjects.tolist() == table["subject"].tolist()
    assert given_windows.paths.tolist() == table["path"].tolist()
    assert given_windows.onsets == pytest.approx(table["onset"])
    for (train, test), fold in zip(folds, metrics_of(trained)["folds"], strict=True):
        assert test.tolist() == table.index[table["fold"] == fold["fold"]].tolist()
        assert len(train) == fold["training_windows"]


def test_the_windows_hold_the_planted_rhythm_in_microvolts(given_windows):
    closed = given_windows.labels == given_windows.classes.index("closed")

    o1 = given_windows.windows[closed, -1]

    amplitudes = 2 * np.abs(np.fft.rfft(o1)).mean(axis=0) / o1.shape[1]
    assert amplitudes[40] == pytest.approx(15, rel=0.05)
    assert given_windows.windows[[]].shape == (0, *given_windows.windows.shape[1:])


@given(basic_indices(WHOLE.shape, allow_newaxis=True))
def test_basic_indexing_is_numpys(key):
    np.testing.assert_array_equal(LAZY[key], WHOLE[key], strict=True)


@given(st.lists(st.integers(-5, 4)), st.sampled_from([(), (1,), (..., [2]), (slice(2), 3), ([0],)]))
def test_indexing_by_lists_is_numpys(index, rest):
    for first in (index, np.isin(np.arange(5), index), *index[:1]):
        np.testing.assert_array_equal(LAZY[first, *rest], WHOLE[first, *rest], strict=True)


def test_only_the_windows_asked_for_are_read(given_windows, monkeypatch):
    from cortiscope.studies.cached_signal import CachedSignal

    read, counts = CachedSignal.windows, []
    monkeypatch.setattr(
        CachedSignal, "windows", lambda *given: counts.append(len(given[1])) or read(*given)
    )

    given_windows.windows[3], given_windows.windows[[1, 5], ...], given_windows.windows[:3, 0]

    assert counts == [1, 2, 3]


def test_scikit_learn_takes_the_windows_and_folds(given_windows):
    windows, labels, _, folds = given_windows
    power = FunctionTransformer(lambda x: np.abs(np.fft.rfft(x))[..., 40])

    scores = cross_val_score(make_pipeline(power, LogisticRegression()), windows, labels, cv=folds)

    assert scores.tolist() == [1] * 4


@pytest.mark.filterwarnings("ignore:This (DataLoader|process)")
def test_a_loaders_workers_read_the_same_windows(given_windows):
    from torch.utils.data import DataLoader, StackDataset, Subset

    windows, labels, _, ((train, _), *_) = given_windows
    sent = pickle.dumps(windows)  # as to a worker that is spawned
    dataset = Subset(StackDataset(pickle.loads(sent), labels), train)

    batches = list(DataLoader(dataset, 16, num_workers=2))

    np.testing.assert_array_equal(np.concatenate([x for x, _ in batches]), windows[train])
    np.testing.assert_array_equal(np.concatenate([y for _, y in batches]), labels[train])
    assert len(sent) < np.asarray(windows).nbytes / 50


def test_objects_with_a_number_each_leave_no_file_behind(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [{"recording": raw_of(eeg(rng, 4)), "subject": n, "age": 10 * n} for n in (1, 2, 3)]

    study = cortiscope.windows(rows, "data.target=age", "data.window=2", "data.hop=2")

    assert (study.targets, study.classes) == (["age"], [])
    assert study.labels.tolist() == [10, 10, 20, 20, 30, 30]
    assert np.isfinite(study.windows[:]).all()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("function", ["train", "windows"])
@pytest.mark.parametrize("settings", [["data.window=2"], {"data.window": 2}])
def test_settings_in_a_list_or_dict_are_refused_with_the_right_form(function, settings):
    with pytest.raises(cortiscope.InputError, match="an argument of its own"):
        getattr(cortiscope, function)("study.csv", settings)
