import pytest

from cortiscope.experiments.run_folder import read_summary
from cortiscope.predictor.migrations import migrated_metrics
from cortiscope.training.summary import SCORING, chance_level
from tests.helpers import metrics_of


@pytest.mark.parametrize(
    ("key", "expected"), [("accuracy", 0.6), ("balanced_accuracy", 1 / 3), ("auc", 0.5), ("r2", 0)]
)
def test_chance_is_what_a_constant_guess_scores(key, expected):
    assert chance_level(key, [6, 3, 1]) == expected


def test_a_summary_has_the_score_of_its_runs_task(trained):
    run, metrics = read_summary(trained), metrics_of(trained)

    assert metrics["task"] == "classes"
    assert run.ranked_by == "auc"
    assert run.scoring == SCORING
    assert run.score == metrics["auc"]
    assert run.baseline == metrics["baseline"]["auc"]


@pytest.mark.parametrize(
    ("keys", "task"),
    [
        (["auc", "classes"], "classes"),
        (["correlation", "targets"], "targets"),
        (["auc", "classes", "asynchronous"], "words"),
        (["stability", "classes", "states"], "states"),
    ],
)
def test_the_metrics_of_version_0_1_are_given_their_task(keys, task):
    metrics = migrated_metrics(dict.fromkeys(keys))

    assert metrics["task"] == task
    assert metrics["scoring"] == 1


def test_chance_leaves_out_a_class_that_nobody_has():
    assert chance_level("balanced_accuracy", [6, 3, 0]) == 0.5
