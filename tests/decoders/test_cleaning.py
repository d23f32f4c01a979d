"""Simulated artefacts on a simulated head. Steps are fitted to some people, and clean others."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cortiscope.io.layouts import positions_of
from cortiscope.io.recording import Channel
from decoders.cleaning import REMOVALS, EyeRegression
from decoders.preprocessing import Sampling
from decoders.windows import SlidingWindows
from features.errors import InputError
from simulations import artefacts
from tests.helpers import design, examples_for

NAMES = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
POSITIONS = positions_of([Channel(name, "eeg", "µV") for name in NAMES], NAMES)
SFREQ, LENGTH, COUNT = 128, 512, 12
SAMPLES = LENGTH * COUNT


def planted(kind, person):
    """Return windows of the brain, of the artefact, and of an EOG and an ECG."""
    rng, shape = np.random.default_rng(person), (POSITIONS, SFREQ, SAMPLES)
    brain, auxiliary = artefacts.head(rng, *shape), rng.normal(0, 3, (2, SAMPLES))
    if kind == "heart":
        auxiliary[1] += artefacts.ecg(rng, SFREQ, SAMPLES)
        added = artefacts.heartbeats(rng, POSITIONS, SFREQ, auxiliary[1])
    elif kind in ("blinks", "saccades"):
        added, eog = getattr(artefacts, kind)(rng, *shape)
        auxiliary[0] += eog
    else:
        added = getattr(artefacts, kind)(rng, *shape)
    return [rows.reshape(-1, COUNT, LENGTH).swapaxes(0, 1) for rows in (brain, added, auxiliary)]


def examples_with(kind, types=()):
    """Three people, of whom the first two have the artefact."""
    people = [planted(kind, person) for person in range(3)]
    people[2][1] *= 0
    brain, added, auxiliary = map(np.concatenate, zip(*people, strict=True))
    windows = SlidingWindows.from_array(brain + added)
    metadata, labels = design([(0, 0, 0), (1, 0, 0), (2, 0, 1)], windows=COUNT)
    return examples_for(
        labels,
        metadata,
        replace(windows, auxiliary=np.hstack(list(auxiliary))),
        sampling=Sampling(SFREQ, 45),
        auxiliary_types=types,
        channel_positions=POSITIONS,
    )


def size(windows):
    return np.sqrt(windows.var(axis=-1).mean())


@pytest.mark.parametrize(
    ("artefact", "kind", "types", "left"),
    [
        ("eyes", "blinks", (), 0.35),
        ("eyes", "blinks", ("eog", "ecg"), 0.2),
        ("eyes", "saccades", (), 0.5),
        ("muscle", "muscle", (), 0.4),
    ],
)
def test_most_of_a_new_persons_artefact_is_removed(artefact, kind, types, left):
    step = REMOVALS[artefact].fit_part(examples_with(kind, types), 0)
    brain, added, auxiliary = planted(kind, 7)

    cleaned = step(brain + added, auxiliary if types else None)

    assert size(cleaned - brain) < left * size(added)
    assert size(step(brain, None) - brain) < 0.3 * size(brain)


@pytest.fixture(scope="module")
def steps():
    examples = examples_with("blinks", ("eog", "ecg"))
    return {name: step.fit_part(examples, 0) for name, step in REMOVALS.items()}


@pytest.mark.parametrize(("has_ecg", "left"), [(True, 0.1), (False, 0.4)])
def test_most_of_a_new_persons_heartbeat_is_removed(steps, has_ecg, left):
    """The beats are faint beside the brain, so the error is judged along their own waveform."""
    brain, added, auxiliary = planted("heart", 7)

    error = steps["heart"](brain + added, auxiliary if has_ecg else None) - brain

    added -= added.mean(axis=-1, keepdims=True)
    assert abs((error * added).sum()) < left * np.square(added).sum()
    assert size(error) < 0.2 * size(brain)


def test_frontal_theta_is_kept_while_blinks_are_removed(steps):
    brain, theta, _ = planted("frontal_theta", 7)
    mixed = brain + planted("blinks", 7)[1]

    kept = steps["eyes"](mixed + theta, None) - steps["eyes"](mixed, None)

    at_fz = kept[:, NAMES.index("Fz")], theta[:, NAMES.index("Fz")]
    assert size(at_fz[0] - at_fz[1]) < 0.3 * size(at_fz[1])


def test_a_rhythm_in_muscles_band_is_kept_and_muscle_costs_no_rank(steps):
    brain, added, _ = planted("muscle", 7)
    flicker = brain.copy()
    flicker[:, -2:] += 20 * np.sin(2 * np.pi * 34 * np.arange(LENGTH) / SFREQ)

    assert size(steps["muscle"](flicker, None) - flicker) < 0.1 * size(flicker)
    smallest = [
        np.linalg.svd(np.diff(windows), compute_uv=False)[:, -1].mean()
        for windows in (brain, steps["muscle"](brain + added, None))
    ]
    assert smallest[1] == pytest.approx(smallest[0], rel=0.25)


@pytest.mark.parametrize(("artefact", "kind"), [("eyes", "blinks"), ("heart", "heart")])
def test_a_dead_eog_or_ecg_is_as_good_as_none(steps, artefact, kind):
    brain, added, auxiliary = planted(kind, 7)
    auxiliary[::2] = 0

    cleaned = steps[artefact](brain + added, auxiliary)

    assert cleaned[::2] == pytest.approx(steps[artefact](brain + added, None)[::2], abs=0.05)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.sampled_from([*REMOVALS]), st.integers(0, COUNT - 1), st.sampled_from([0, 1e-3, 1, 1e3]))
def test_a_window_is_cleaned_by_itself_and_stays_finite(steps, artefact, number, gain):
    brain, added, auxiliary = planted("muscle", 7)
    windows = gain * (brain + added + planted("blinks", 7)[1])

    alone = steps[artefact](windows[[number]], auxiliary[[number]])[0]

    assert alone == pytest.approx(steps[artefact](windows, auxiliary)[number], abs=0.05 * gain)


@pytest.mark.parametrize(
    ("artefact", "rows", "changes", "message"),
    [
        ("eyes", [0, 1], {}, "it has only 2"),
        ("eyes", [13, 14, 15, 17, 18], {}, "none of its channels is frontal"),
        ("eyes", range(8), {"channel_types": ("ecog",) * 8}, "not known to be scalp"),
        ("heart", range(4), {}, "an ECG channel, or 8 scalp channels"),
        ("heart", range(8), {"sampling": Sampling(256, 45)}, "data.window is 2 s"),
        ("muscle", range(4), {}, "data.bandstop"),
        ("muscle", range(8), {"sampling": Sampling(128, 45, ((15, 64),))}, "from 24 to 45 Hz"),
    ],
)
def test_a_signal_that_does_not_allow_it_is_refused(artefact, rows, changes, message):
    windows = SlidingWindows.from_array(np.ones((2, len(rows), LENGTH)))
    fields = {"sampling": Sampling(SFREQ, 45), "channel_positions": POSITIONS[[*rows]]} | changes
    metadata, labels = design([(0, 0, 0)], windows=2)

    with pytest.raises(InputError, match=message):
        REMOVALS[artefact].fit_part(examples_for(labels, metadata, windows, **fields), 0)


SPREAD = np.array([[0.6, 0.1], [0.2, -0.3], [0.0, 0.0]])


@pytest.fixture
def spread_eyes(rng):
    """Return examples in which the eyes and the heart spread, and the signal without the eyes."""
    metadata, labels = design([(0, 0, 0), (1, 0, 1)], windows=50)
    brain, auxiliary = rng.normal(0, 10, (3, 10_000)), rng.normal(0, 50, (3, 10_000))
    brain += 0.1 * auxiliary[1]
    signal = brain + SPREAD @ auxiliary[[0, 2]]
    windows = SlidingWindows(signal, np.arange(100) * 100, 100, auxiliary + 300)
    examples = examples_for(labels, metadata, windows, auxiliary_types=("eog", "ecg", "eog"))
    return examples, replace(windows, signal=brain)[:]


def test_the_planted_spread_of_the_eyes_is_removed_and_the_heart_is_left(spread_eyes):
    examples, brain = spread_eyes

    step = EyeRegression().fit_part(examples, 0)

    np.testing.assert_allclose(step.weights, np.insert(SPREAD, 1, 0, axis=1), atol=0.01)
    left = examples.through(step).windows[:] - brain
    assert left.std(axis=(0, 2)).max() < 0.5


def test_a_study_with_no_eye_channel_is_refused(spread_eyes):
    examples = replace(spread_eyes[0], auxiliary_types=("ecg",) * 3)

    with pytest.raises(InputError, match="needs an EOG channel"):
        EyeRegression().fit_part(examples, 0)
