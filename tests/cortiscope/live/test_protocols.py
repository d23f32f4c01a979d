"""How a protocol is wired into the command. Its rules have their own tests."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cortiscope
from cortiscope.live.lsl.connection import pylsl
from cortiscope.live.session import Session
from tests.helpers import eeg, tone
from tests.live_helpers import Amplifier

pytestmark = pytest.mark.usefixtures("undrawn")

PROTOCOL = """
format: 1
signals:
  alpha: {channels: [O1], band: [8, 12], method: cfir, delay: 0.1}
blocks:
  - {name: rest, duration: 2.5}
  - {name: task, duration: 4, rules: [strong]}
rules:
  strong:
    {type: feedback, signal: alpha, threshold: 25, refractory: 1, max_per_minute: 9, max_late: 60}
"""
SIGNAL = eeg(np.random.default_rng(0), 10, 200, channels=1)
SIGNAL[0, 800:960] += 60 * tone(10, 0.8, 200)
RESULTS = ("--protocol=p.yaml", "--markers=m.tsv", "--report=r.html", "--record=raw.xdf")


def test_markers_reach_the_table_the_outlet_and_the_recording(cli, loopback, monkeypatch):
    monkeypatch.setattr("cortiscope.live.lsl.connection._RESOLVE_SECONDS", 0.15)
    Path("p.yaml").write_text(PROTOCOL)
    amplifier, lsl = Amplifier(["O1"]), pylsl()

    def play():
        amplifier.send(SIGNAL[:, :400])
        inlet = lsl.StreamInlet(lsl.resolve_byprop("name", "lab-markers", timeout=20)[0])
        inlet.open_stream(20)
        amplifier.send(SIGNAL[:, 400:])
        while (pulled := inlet.pull_sample(20))[0] in (["rest"], ["task"]):
            pass
        return pulled[0], pulled[1] - (amplifier.stamp - 10)

    with ThreadPoolExecutor() as pool:
        playing = pool.submit(play)
        done = cli("stream", "--lsl=amp", *RESULTS, "--outlet", "--outlet-name=lab")

    markers = pd.read_csv("m.tsv", sep="\t")
    assert done.status == 0
    assert list(markers) == ["onset", "duration", "trial_type", "rule", "value"]
    assert markers["rule"].tolist()[:3] == ["block", "block", "strong"]
    assert markers["onset"].tolist()[:3] == pytest.approx([0, 2.5, 4.15], abs=0.1)
    assert playing.result() == (
        [markers["trial_type"][2]],
        pytest.approx(markers["onset"][2], abs=0.005),
    )
    annotations = cortiscope.read("raw.xdf").annotations
    assert [(event.onset, event.label) for event in annotations] == list(
        zip(markers["onset"], markers["trial_type"], strict=True)
    )
    assert "strong" in Path("r.html").read_text()


def test_feedback_is_served_and_ctrl_c_still_gives_the_report(cli, loopback, monkeypatch):
    shown, key = [], "0123456789abcdef"
    monkeypatch.setattr("secrets.token_hex", lambda _: key)

    def interrupted(session, block, step=Session.step):
        step(session, block)
        if block.onset > 5:
            with closing(HTTPConnection("127.0.0.1", 8765)) as page:
                page.request("GET", f"/{key}/state")
                shown.append(json.load(page.getresponse()))
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Session, "step", interrupted)
    Path("p.yaml").write_text(PROTOCOL)
    np.save("x.npy", SIGNAL)
    described = ("--sfreq=200", "--unit=uV", "--rename", "1=O1")

    done = cli("stream", "--replay=x.npy", "--speed=0", *described, *RESULTS, "--serve")

    assert f"For the participant: http://127.0.0.1:8765/{key}/participant" in done.err
    assert shown[0]["feedback"]["block"] == "task"
    assert shown[0]["feedback"]["remaining"] == pytest.approx(1.5, abs=0.05)
    assert "Stopped after 5.0 s." in done.out
    assert "gave 1 marker. It did not reach its end." in done.out
    assert "strong" in pd.read_csv("m.tsv", sep="\t")["rule"].tolist()
    assert "strong" in Path("r.html").read_text()
