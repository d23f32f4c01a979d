import mne
import numpy as np
import pytest

import cortiscope
from cortiscope.io.layouts import layout_of, sensors_of
from cortiscope.io.recording import Channel
from cortiscope.reports.parts.drawing import figure
from cortiscope.reports.parts.maps import draw_map
from tests.helpers import eeg, raw_of


def channels(names, kind="eeg"):
    return [Channel(name, kind, "µV") for name in names], names


def numbered(stem, count):
    return [f"{stem}{number + 1}" for number in range(count)]


@pytest.mark.parametrize(
    ("names", "kind", "expected"),
    [
        (["Fp1", "T3", "Cz", "O2"], "eeg", "head"),
        (["Fp1-F7", "F7-T3", "T3-T5", "T5-O1"], "eeg", "bars"),
        ([f"LA{number}-{number + 1}" for number in range(1, 9)], "seeg", "bars"),
        (["C3", "C4"], "eeg", "bars"),
        (numbered("", 16), "eeg", "bars"),
        (numbered("ch", 16), "eeg", "bars"),
        (numbered("G", 64), "eeg", "grid"),
        (numbered("C", 16)[1:], "ecog", "grid"),
        (numbered("LA", 8) + numbered("LH'", 10), "seeg", "shafts"),
        (numbered("ECOG_RIGHT_", 6), "ecog", "shafts"),
    ],
)
def test_the_layout_follows_the_names_and_can_be_drawn(rng, names, kind, expected):
    layout, axes = layout_of(*channels(names, kind)), figure(2, "").subplots()

    draw_map(axes, rng.standard_normal(len(names)), layout, named=True)

    assert layout.kind == expected
    assert axes.has_data()


def test_a_head_is_seen_from_above_with_the_nose_up():
    front, left, top, right = layout_of(*channels(["Fpz", "T3", "Cz", "T8"])).places

    np.testing.assert_allclose(
        [front, left, top, right], [[0, 0.8], [-0.8, 0], [0, 0], [0.8, 0]], atol=0.01
    )


def test_a_grid_keeps_the_place_of_a_missing_contact():
    layout = layout_of(*channels(numbered("G", 16)[1:], "ecog"))

    assert layout.places[[0, 3, -1]].tolist() == [[1, 0], [0, 1], [3, 3]]


def test_positions_in_the_file_are_used(rng):
    montage = mne.channels.make_standard_montage("GSN-HydroCel-32")
    cap = raw_of(eeg(rng, channels=len(montage.ch_names)), montage.ch_names).set_montage(montage)
    strip = raw_of(eeg(rng), numbered("S", 4), types="ecog")
    for index, info in enumerate(strip.info["chs"]):
        info["loc"][:3] = [0.05, 0.01 * index, 0.04]

    head, points = (
        layout_of(r.channels, r.channel_names) for r in map(cortiscope.read, (cap, strip))
    )

    assert head.kind == "head"
    assert points.kind == "points"
    assert np.linalg.norm(head.places[head.names.index("Cz")]) < 0.2
    np.testing.assert_allclose(np.abs(np.diff(points.places[:, 0])), 0.01)


def test_only_scalp_names_can_lie_by_the_eyes():
    names = ["Fp1", "F7", "F3", "Cz"]

    assert sensors_of(*channels(names)).by_eyes.tolist() == [True, True, False, False]
    assert not sensors_of(*channels(names, "seeg")).by_eyes.any()
