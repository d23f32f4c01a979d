from dataclasses import replace

import numpy as np
import pytest

from decoders import AutoModel
from decoders.examples import Examples
from decoders.folds import WindowMetadata, scoring_split
from decoders.preprocessing import Sampling
from decoders.statistics.scores import scores, subject_means
from decoders.validation import cross_validate
from decoders.windows import SlidingWindows
from simulations.rodents import nested_gamma

SFREQ, WINDOWS = 256, 3
MUTANT = np.arange(12) % 2
ANIMAL = np.repeat(np.arange(12), WINDOWS)


def animals(rng, locked=True, theta=7.5):
    """Each has its own gain and theta frequency. The settings are the mutants'."""
    signals = [
        np.exp(rng.normal(0, 0.3))
        * nested_gamma(
            rng,
            10 * WINDOWS,
            SFREQ,
            locked=locked or not mutant,
            theta=rng.normal(theta if mutant else 7.5, 0.15),
        )
        for mutant in MUTANT
    ]
    windows = SlidingWindows.from_array(np.float32(signals).reshape(len(ANIMAL), 1, -1))
    onsets = 10.0 * (np.arange(len(ANIMAL)) % WINDOWS)
    metadata = WindowMetadata(ANIMAL, ANIMAL, ANIMAL, ANIMAL, onsets, onsets + 10, row=ANIMAL)
    return Examples(windows, MUTANT[ANIMAL], ("wt", "ko"), metadata, Sampling(SFREQ, 100.0), False)


def held_out(examples, model=None):
    """Return the animals' mean probabilities, and the first fold's weights."""
    folds = scoring_split(examples.metadata, examples.labels, 3, 0).folds
    outputs, (decoder, *_), _ = cross_validate((model or AutoModel()).fit, examples, folds, 0)
    names = [member.name for member in decoder.members]
    return subject_means(outputs, ANIMAL)[0], dict(zip(names, decoder.weights, strict=True))


def test_a_difference_in_coupling_alone_is_found_by_the_measures_and_not_without_them(rng):
    examples = animals(rng, locked=False)

    outputs, weights = held_out(examples)
    without, _ = held_out(examples, AutoModel(members=["covariance", "baf"]))

    assert scores(MUTANT, outputs)["auc"] > 0.95
    assert weights["measures"] > 0.8
    assert scores(MUTANT, without)["auc"] < 0.8


def test_theta_slowed_by_8_percent_is_found_in_a_dozen_animals(rng):
    cohorts = [held_out(animals(rng, theta=6.9))[0] for _ in range(4)]

    assert np.mean([scores(MUTANT, outputs)["auc"] for outputs in cohorts]) >= 0.9


def test_groups_that_do_not_differ_score_chance_and_get_no_sure_verdicts(rng):
    outputs = np.concatenate([held_out(animals(rng))[0] for _ in range(4)])

    assert scores(np.tile(MUTANT, 4), outputs)["auc"] == pytest.approx(0.5, abs=0.2)
    assert np.median(outputs.max(axis=1)) < 0.75


def test_a_fold_of_a_larger_study_is_fitted_as_that_study_is(rng):
    examples = animals(rng)

    small, large = (AutoModel().fit(replace(examples, study_subjects=n), 0) for n in (12, 33))

    assert "trees" not in [member.name for member in small.members]
    assert {"trees", "measures"} <= {member.name for member in large.members}
