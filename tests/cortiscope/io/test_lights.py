"""Marks of lights off and on bound the time in bed."""

from math import inf

import pytest

import cortiscope
from cortiscope.io.lights import marked_lights
from cortiscope.io.recording import Event


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["Lights off", "Lights on"], (0, 1)),
        (["Lights On", "LIGHTS-OUT", "Comment/Licht an", "LightsOff", "lights_on@@C4"], (1, 4)),
        (["Licht aus", "Lights on", "Lights off."], (0, inf)),
        (["N2", "Lights on"], (-inf, 1)),
        (["Light", "Flashing lights on", "Light onset"], None),
    ],
)
def test_the_night_runs_from_the_first_off_to_the_last_on(labels, expected):
    assert marked_lights(Event(n, 0, label) for n, label in enumerate(labels)) == expected


@pytest.mark.parametrize(
    ("off", "on", "given", "in_bed", "latency"),
    [
        (300, 2700, {}, 40, 5),
        (300, 2700, {"start": 0}, 45, 10),
        (300, 9000, {}, 45, 5),
        (1500, 2700, {}, 50, 10),  # Half of the sleep lies outside, as in an animal's light cycle.
        (8000, 9000, {}, 50, 10),
    ],
)
def test_a_scorers_marks_count_unless_the_user_gives_others(
    tmp_path, off, on, given, in_bed, latency
):
    rows = ["0,600,W", "600,1800,N2", "2400,600,W", f"{off},0,Lights off", f"{on},0,Lights on"]
    (path := tmp_path / "scoring.csv").write_text("\n".join(["onset,duration,label", *rows]))

    values = cortiscope.sleep_statistics(path, **given)

    assert (values["time_in_bed_min"], values["sleep_onset_latency_min"]) == (in_bed, latency)
