import json

import numpy as np
import pandas as pd
import pytest

from cortiscope.reports.loop.page import loop_report
from cortiscope.studies.simulate.signals import bump, ripple
from features.epilepsy.coupling import WAVES
from features.epilepsy.reference import Reference
from features.errors import InputWarning
from simulations.epilepsy import intracranial


def reference_of(fast, slow):
    """Return a reference in whose onset zone the ripples are faster."""
    events = pd.DataFrame({"frequency": [fast, slow] * 20, "duration": 0.05, "power": 300.0})
    events = events.assign(trial_type="ripple", rode_on=np.repeat(["background", "theta"], 20))
    events = events.assign(**{f"{wave}_phase": np.nan for wave in WAVES})
    return Reference.empty().extended(events, np.arange(40) % 2 == 0, "simulated")


def test_each_channel_gets_the_regimen_of_its_recent_ripples(session, rng, tmp_path, undrawn):
    (tmp_path / "lab.json").write_text(json.dumps(reference_of(190, 100).stored()))
    x, times = intracranial(rng, (2, 7500), 1000), np.arange(7500) / 1000
    x[0] += sum(30 * ripple(times, peak, 190, 12) for peak in (2.5, 3.5, 4.5))
    x[0] += 30 * ripple(times, 6.5, 100, 8)
    x[1] += sum(30 * ripple(times, peak, 100, 8) for peak in (3.0, 5.5))
    text = "rules: {r: {type: ripples, band: [80, 250], reference: lab.json, min_events: 2, %s}}"

    run = session(text % "refractory: 0.2", x, 1000, ["A1", "B1"]).play()

    assert [marker.label for marker in run.markers[1:]] == ["suppress A1"] * 2 + ["enhance B1"]
    assert run.onsets("r") - [3.5, 4.5, 5.5] == pytest.approx([0.4] * 3, abs=0.2)
    assert "chose suppress 2 times and enhance 1 time" in loop_report(run.loop, [])


@pytest.mark.parametrize(("phase", "labels"), [(270, {"suppress A1"}), (195, set()), (None, set())])
def test_only_clear_evidence_calls_for_a_regimen(session, rng, phase, labels):
    x, times = intracranial(rng, (1, 7000), 1000), np.arange(7000) / 1000
    x += 400 * np.cos(2 * np.pi * 0.8 * times) * (phase is not None)
    x += sum(40 * ripple(times, (k + (phase or 0) / 360) / 0.8, 120, 10) for k in (2, 3, 4))
    text = "rules: {r: {type: ripples, band: [80, 250], min_events: 2}}"

    run = session(text, x, 1000, ["A1"]).play()

    assert {marker.label for marker in run.markers[1:]} == labels
    assert run.loop.rules["r"].outcomes[0].total() == 3


def test_a_gain_that_falls_and_returns_is_marked_and_gives_no_ripple(session, rng):
    x, times = intracranial(rng, (1, 17_000), 1000), np.arange(17_000) / 1000
    x += sum(30 * ripple(times, peak, 140, 10) for peak in (4, 10, 15.5))
    x[:, 6000:13_100] /= 3
    text = "rules: {r: {type: ripples, band: [80, 250]}}"

    with pytest.warns(InputWarning, match="channel A1 from [567] s on"):
        run = session(text, x, 1000, ["A1"]).play()

    assert run.loop.rules["r"].outcomes[0].total() == 3


def test_an_unplugged_lead_is_marked_and_raises_no_alert_when_it_returns(session, rng):
    x = intracranial(rng, (1, 256 * 40), 256)
    x[:, 256 * 12 : 256 * 28] = 0.3 * rng.normal(size=256 * 16)
    text = "rules: {r: {type: alert, events: spikes, threshold: 5, over: 10, hold: 0}}"

    with pytest.warns(InputWarning, match="unplugged: channel A1 from 1[123] s on"):
        run = session(text, x, 256, ["A1"]).play()

    assert not run.markers[1:]


def test_an_alert_comes_when_spikes_are_frequent_and_counts_each_once(session, rng):
    x, times = intracranial(rng, (2, 256 * 24), 256) / 4, np.arange(256 * 24) / 256
    for peak in (4, 14.3, 15.4, 16.5, 17.6):
        x -= 400 * (bump(times, peak, 0.01) - 0.4 * bump(times, peak + 0.13, 0.06))
    text = "rules: {r: {type: alert, events: spikes, threshold: 24, over: 10, hold: 0}}"

    run = session(text, x, 256, ["A1", "A2"]).play()

    assert [marker[2:] for marker in run.markers[1:]] == [("alert (unvalidated)", 24)]
    assert 17.6 < run.onsets("r")[0] < 21
