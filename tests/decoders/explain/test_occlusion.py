"""Decoders that are written by hand, so that the share of each part is known."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from cortiscope.io.layouts import sensors_of
from cortiscope.io.recording import Channel
from decoders.calibration import Centring
from decoders.decoder import Member
from decoders.explain.occlusion import _features_by_mask, explain_by_occlusion, occluded_features
from decoders.folds import Fold
from decoders.heads.fitted import Layers, ScoringHead
from features.spectral.descriptors import SignalDescriptors
from tests.helpers import examples_of, tone

NAMES = ["Fp1", "T7", "Cz", "O1"]
SECONDS = 1200


@dataclass
class Power:
    """Of each channel. It counts the windows that it is given."""

    windows: int = 0
    axes = ("feature",)

    def __call__(self, windows):
        self.windows += windows.shape[0]
        return np.square(windows[:]).mean(axis=2)


def explained(examples, weights, names=NAMES, **steps):
    head = ScoringHead(None, Layers([np.c_[weights]], [np.zeros(1)]), examples.continuous)
    member, halves = Member(Power(), head, **steps), np.array_split(np.arange(SECONDS), 2)
    sensors = sensors_of([Channel(name, "eeg", "µV") for name in names], names)
    folds = [Fold(*halves), Fold(*halves[::-1])]
    return explain_by_occlusion([member] * 2, folds, examples, sensors, 0), member.extractor.windows


def planted(rng, hz, target=False, channels=4):
    """In one class, each channel of `hz` gains a tone of that frequency and of unit power."""
    state = np.repeat(rng.integers(2, size=SECONDS), 128)
    signal = 0.3 * rng.standard_normal((channels, len(state)))
    for name, frequency in hz.items():
        signal[NAMES.index(name)] += 2**0.5 * state * tone(frequency, SECONDS, 128)
    labels = 50.0 * state[np.newaxis] if target else state
    return examples_of(signal, labels, 128, hop=1.0, subjects=4)


@pytest.mark.parametrize("kind", ["classes", "calibrated", "target"])
def test_shares_are_those_of_the_decoders_weights(rng, kind):
    examples = planted(rng, {"Fp1": 2, "T7": 22, "O1": 10}, target=kind == "target")
    examples = replace(examples, calibrated=kind == "calibrated")
    transforms = [Centring()] if examples.calibrated else []

    occlusion, _ = explained(examples, [3.0, 1, 0, 6], transforms=transforms)

    assert [part.share for part in occlusion.channels] == pytest.approx(
        [0.3, 0.1, 0, 0.6], abs=0.03
    )
    shares = [occlusion.bands[name].share for name in ("delta", "alpha", "beta", "gamma")]
    assert shares == pytest.approx([0.3, 0.6, 0.1, 0], abs=0.05)
    assert [flag.kind for flag in occlusion.flags] == ["eyes"]


def test_a_channel_that_is_read_but_does_not_tell_the_labels_is_not_flagged(rng):
    examples = planted(rng, {"O1": 10})
    examples.windows.signal[0] += np.repeat(rng.uniform(0, 1.5, SECONDS), 128) * tone(
        2, SECONDS, 128
    )

    occlusion, _ = explained(examples, [3.0, 0, 0, 3])

    assert occlusion.flags == []
    assert abs(occlusion.artefacts["eyes"].share) < 0.15


def test_a_decoder_that_follows_no_label_has_no_shares(rng):
    occlusion, _ = explained(planted(rng, {"Fp1": 2}), [0.0, 0, 0, 0])

    assert {part.share for part in occlusion.channels} == {0}


def test_the_cost_is_bounded_however_many_channels_and_windows(rng):
    names = [f"G{number}" for number in range(64)]

    occlusion, windows = explained(planted(rng, {}, channels=64), np.ones(64), names)

    assert occlusion.windows == 100
    assert occlusion.group_size == 2
    assert occlusion.artefacts == {}
    assert windows == 100 * (1 + 32 + 6)


def test_descriptors_of_the_changed_channels_alone_are_those_of_the_whole_window(rng):
    member = Member(SignalDescriptors(128, 45), None)
    windows, difference = rng.standard_normal((2, 3, 4, 256), dtype=np.float32)
    channel, band = np.arange(4)[:, np.newaxis] == 2, np.arange(256) < 30
    masks = [channel, band, ~channel & band]

    found = list(_features_by_mask(member, windows, difference, masks, None))

    whole = [occluded_features(member, windows, difference * m, None) for m in [False, *masks]]
    np.testing.assert_allclose(found, whole, atol=1e-5)


@pytest.mark.parametrize("subjects", [4, 100])
def test_what_only_tells_people_apart_has_no_share_in_a_moving_target(rng, subjects):
    """Fp1's slow waves give each person's level of the target, and O1's alpha its movement."""
    level = np.repeat(rng.permutation(np.linspace(0, 3, subjects)), 128 * SECONDS // subjects)
    movement = np.repeat(rng.uniform(size=SECONDS), 128)
    signal = 0.05 * rng.standard_normal((4, len(level)))
    signal[0] += np.sqrt(2 * level) * tone(2, SECONDS, 128)
    signal[3] += np.sqrt(2 * movement) * tone(10, SECONDS, 128)
    examples = examples_of(signal, (level + movement)[np.newaxis], 128, hop=1.0, subjects=subjects)

    occlusion, _ = explained(examples, [1.0, 0, 0, 1])

    assert [part.share for part in occlusion.channels] == pytest.approx([0, 0, 0, 1], abs=0.05)
    assert occlusion.channels[3].score > 0.95
    assert occlusion.channels[3].score_without < 0.25
    assert occlusion.flags == []
