import numpy as np
import pytest

from decoders.explain.features import closest_artefact_feature, correlations
from decoders.explain.flags import Sensors, exposure
from decoders.heads.fitted import softmax

CHANNELS = ["Fp1", "Fz", "T7", "O1"]
BANDS = {"delta": (0, 4), "alpha": (8, 12), "beta": (16, 24), "gamma": (32, 40)}
HZ = np.mean([*BANDS.values()], axis=1)
SENSORS = Sensors(
    scalp=True,
    units=np.array(["µV"] * 4),
    by_eyes=np.isin(CHANNELS, ["Fp1"]),
    by_muscles=np.isin(CHANNELS, ["Fp1", "T7"]),
    electrodes={},
)


@pytest.mark.parametrize(
    ("followed", "flags"),
    [
        ({"Fp1 delta": 0.8}, {"eyes": "Fp1"}),
        ({"T7 beta": 0.8}, {"muscle": "T7"}),
        ({"O1 gamma": 0.8}, {"muscle": "O1"}),
        ({"O1 alpha": 0.8, "Fp1 delta": 0.6, "T7 gamma": 0.6}, {"eyes": "Fp1", "muscle": "T7"}),
        ({"O1 alpha": 0.8, "Fp1 delta": 0.4}, {}),  # far weaker than the brain's part
        ({"Fz delta": 0.8, "Fp1 delta": 0.7}, {}),  # the rim of a midline rhythm
        ({"O1 beta": 0.8, "Fp1 alpha": 0.8}, {}),
    ],
)
def test_what_a_model_follows_is_flagged_by_its_place_and_band(rng, followed, flags):
    strength = rng.uniform(0, 0.2, (len(CHANNELS), len(BANDS)))
    for feature, correlation in followed.items():
        channel, band = feature.split()
        strength[CHANNELS.index(channel), list(BANDS).index(band)] = correlation

    exposed = exposure(HZ, SENSORS)
    artefacts = [
        closest_artefact_feature(kind, marks, strength, np.nan) for kind, marks in exposed.items()
    ]

    assert {
        artefact.kind: CHANNELS[artefact.channel] for artefact in artefacts if artefact.flagged
    } == flags


def test_fast_activity_below_the_skull_is_not_taken_for_muscle():
    nowhere = np.zeros(4, bool)
    implant = SENSORS._replace(scalp=False, by_eyes=nowhere, by_muscles=nowhere)

    assert not any(marks.any() for marks in exposure(HZ, implant).values())


def test_patterns_leave_out_a_feature_that_only_cancels_noise(rng):
    signal, noise = rng.standard_normal((2, 2000))
    features = np.c_[signal + noise, noise]

    patterns = correlations(features, softmax(features @ [[1], [-1]]))

    assert patterns[1] == pytest.approx([0.71, 0], abs=0.06)
