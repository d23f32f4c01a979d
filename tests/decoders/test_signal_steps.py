from dataclasses import replace

import numpy as np
import pytest

from decoders import EyeRegression
from decoders.windows import SlidingWindows
from features.errors import InputError
from tests.helpers import design, examples_for

SPREAD = np.array([[0.6, 0.1], [0.2, -0.3], [0.0, 0.0]])


@pytest.fixture
def planted(rng):
    """Return examples in which the eyes and the heart spread, and the signal without the eyes."""
    metadata, labels = design([(0, 0, 0), (1, 0, 1)], windows=50)
    brain, auxiliary = rng.normal(0, 10, (3, 10_000)), rng.normal(0, 50, (3, 10_000))
    brain += 0.1 * auxiliary[1]
    signal = brain + SPREAD @ auxiliary[[0, 2]]
    windows = SlidingWindows(signal, np.arange(100) * 100, 100, auxiliary + 300)
    examples = examples_for(labels, metadata, windows, auxiliary_types=("eog", "ecg", "eog"))
    return examples, replace(windows, signal=brain)[:]


def test_the_planted_spread_of_the_eyes_is_removed_and_the_heart_is_left(planted):
    examples, brain = planted

    step = EyeRegression().fit_part(examples, 0)

    np.testing.assert_allclose(step.weights, np.insert(SPREAD, 1, 0, axis=1), atol=0.01)
    left = examples.through(step).windows[:] - brain
    assert left.std(axis=(0, 2)).max() < 0.5


def test_a_study_with_no_eye_channel_is_refused(planted):
    examples = replace(planted[0], auxiliary_types=("ecg",) * 3)

    with pytest.raises(InputError, match="needs an EOG channel"):
        EyeRegression().fit_part(examples, 0)
