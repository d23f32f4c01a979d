import numpy as np
import pytest

from decoders.explain.feature_review import exposure, suspect_among
from decoders.explain.flags import Sensors

CHANNELS = ["Fp1", "Fz", "T7", "O1"]
BANDS = {"delta": (0, 4), "alpha": (8, 12), "beta": (16, 24), "gamma": (32, 40)}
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

    exposed = exposure(np.array([*BANDS.values()]), SENSORS)
    suspects = [suspect_among(kind, own, strength, np.nan) for kind, own in exposed.items()]

    assert {own.kind: CHANNELS[own.channel] for own in suspects if own.flagged} == flags


def test_fast_activity_below_the_skull_is_not_taken_for_muscle():
    nowhere = np.zeros(4, bool)
    implant = SENSORS._replace(scalp=False, by_eyes=nowhere, by_muscles=nowhere)

    assert not any(own.any() for own in exposure(np.array([*BANDS.values()]), implant).values())
