import io
import json
import socket
import time
from contextlib import closing
from dataclasses import replace
from http.client import HTTPConnection
from urllib.request import ProxyHandler, build_opener

import matplotlib.pyplot as plt
import numpy as np
import pytest

import cortiscope
from cortiscope.io.samples import from_array
from cortiscope.live.blocks import Block, Feedback, Marker
from cortiscope.live.page.server import Server
from cortiscope.live.page.view import View
from cortiscope.live.runner import Runner
from cortiscope.live.session import Incidents, Session
from tests.helpers import eeg
from tests.live_helpers import FIXTURES, Browser, until

pytestmark = pytest.mark.usefixtures("loopback")

MARKUP = "<img src=x onerror=alert(1)>"


class Rewarding:
    finished, feedback = False, Feedback(MARKUP, f"Relax {MARKUP}", np.inf, 0.75, True)

    def push(self, block, predictions):
        return [Marker(block.onset, "rule", "reward", 1.0)]


@pytest.fixture
def live(rng, monkeypatch):
    """A minute into a stream whose last channel is dead."""
    monkeypatch.setattr("cortiscope.live.page.view._SILENT_SECONDS", 600)
    signal = np.vstack([eeg(rng, 60, 200), np.zeros(12_000)])
    recording = from_array(MARKUP, signal, 200, ["Fp1", "Fz", "O1", "O2", MARKUP])
    logistic, targets = (
        cortiscope.load(FIXTURES / f"{own}.zip") for own in ("logistic", "ridge-targets")
    )
    logistic = replace(logistic, classes=[f"{own} {MARKUP}" for own in logistic.classes])
    runners = [Runner(MARKUP, logistic, recording), Runner("grip", targets, recording)]
    view = View(recording, runners, incidents := Incidents())
    session = Session(200, runners, Rewarding(), [view], incidents)
    session.step(Block(signal, 0.0, True, late=0.4))
    with closing(Server(view, None, None)) as server:
        yield server, session, logistic.predict(recording).iloc[-1]


def test_the_page_follows_a_stream_in_a_browser(live, tmp_path):
    server, session, last = live
    with closing(Browser(tmp_path, (1200, 1200))) as browser:
        browser.open(server.address)
        until(lambda: browser.text("#status") == "Running")

        share = last[f"p_{last['prediction']}"]
        assert browser.text("#predictors .state") == f"{last['prediction']} {share:.0%}"
        assert browser.text("#quality") == "4 of 5 channels ok"
        assert browser.text("#channels .bad") == f"{MARKUP}: flat"
        assert browser.text("#time") == "01:00"
        assert browser.text("#delay").endswith(("ms", " s"))
        assert browser.text("#markers") == "Last markers: reward at 0.00 s"
        assert browser.text("#name") == browser.text(".block") == MARKUP
        assert browser.value("document.images.length") == 0
        picture = plt.imread(io.BytesIO(browser.screenshot()))[..., :3]

        def part(selector):
            box = browser.value(
                f"document.querySelector('{selector}').getBoundingClientRect().toJSON()"
            )
            return picture[
                int(box["top"]) : int(box["bottom"]), int(box["left"]) + 100 : int(box["right"])
            ]

        heat, trace = part("#predictors canvas")[5:185], part("#trace")
        third = heat.shape[1] // 3
        assert len(np.unique(heat[:, :third].reshape(-1, 3), axis=0)) == 1  # before it began
        assert len(np.unique(heat[:, -third:].reshape(-1, 3), axis=0)) > 200
        inked = (trace.mean(axis=2) < 0.8).any(axis=1)
        assert inked[:34].sum() > 10 > inked[138:168].sum() > 0

        session.step(Block(np.ones((5, 10)), 61.0, True))
        until(lambda: "gap of 1.000 s" in browser.text("#incidents"))
        assert browser.text("#predictors .state") == "No prediction"

        browser.open(server.address + "participant")
        until(lambda: browser.text("#participant .text") == f"Relax {MARKUP}")
        heights = "['.rewarded .fill', '.level'].map(s => document.querySelector(s).clientHeight)"
        assert np.divide(*browser.value(heights)) == pytest.approx(0.75, abs=0.01)
        server.view.pause("The stream has stalled")
        until(lambda: browser.value("!!document.querySelector('.level.idle:not(.rewarded)')"))

        events = browser.events
        asked = [e["params"]["request"]["url"] for e in events if "request" in e.get("params", {})]
        assert all(own.startswith((server.address, "data:")) for own in asked)
        assert not [e for e in events if e["method"].endswith(("exceptionThrown", "entryAdded"))]
        server.close()
        until(lambda: browser.text(".text") == "The session has ended")


def fetched(server, path, host, key=None):
    path = f"/{server.key}{path}" if key is None else f"{key}{path}"
    with closing(HTTPConnection("127.0.0.1", server.server_address[1], timeout=10)) as connection:
        connection.request("GET", path, headers={"Host": host})
        answer = connection.getresponse()
        return answer.status, answer.read()


def test_the_server_answers_only_on_loopback_and_under_its_own_name(live):
    server = live[0]
    assert server.server_address[0] == "127.0.0.1"
    with socket.create_connection(server.server_address) as stuck:
        stuck.sendall(b"GET /sta")

        for host in ("localhost:1", "127.0.0.1:8765", "[::1]:80"):
            assert json.loads(fetched(server, "/state?page=x", host)[1])["seconds"] == 60
    for host in ("other.example", "127.0.0.1.other.example", "192.0.2.1", "", "["):
        assert fetched(server, "/state", host)[0] == 403
    assert fetched(server, "/../server.py", "localhost")[0] == 404

    with pytest.raises(cortiscope.InputError, match=r"in use\. Choose another --host or --port"):
        Server(server.view, None, server.server_address[1])
    with pytest.warns(cortiscope.InputWarning, match="not encrypted"):
        wide = Server(server.view, "0.0.0.0", 0)
    with closing(wide):
        assert [fetched(wide, "/", own)[0] for own in ("192.0.2.1", "other.example")] == [200, 403]


def test_nothing_is_served_without_the_key(live):
    server = live[0]
    with closing(Server(server.view, None, 0)) as other:
        wrong = ["", f"/{other.key}", f"/{server.key[:-1]}", f"/{server.key}0", "/%C3%A9", "/"]

    for key in wrong:
        for path in ("/", "/state", "/description", "/feedback", "/participant", "/common.js"):
            assert fetched(server, path, "localhost", key)[0] == 403
    with build_opener(ProxyHandler({})).open(f"{server.address}state") as answer:
        assert answer.headers["Referrer-Policy"] == "no-referrer"
        assert server.key.encode() not in answer.read()


def test_no_reward_is_shown_once_the_work_hangs(live, monkeypatch):
    view = live[0].view
    assert view.feedback()["feedback"]["rewarded"]

    monkeypatch.setattr(view, "_heard", time.monotonic() - 601)

    assert view.feedback()["trouble"] == "Nothing new has come"
    assert not view.feedback()["feedback"]["rewarded"]
