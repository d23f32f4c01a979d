import io
import json
import time
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace
from urllib.request import ProxyHandler, build_opener

import matplotlib.pyplot as plt
import numpy as np
import pytest

import cortiscope
from cortiscope.io.samples import from_array
from cortiscope.live.blocks import Block, Feedback, Marker
from cortiscope.live.runner import Runner
from cortiscope.live.session import Incidents, Session
from cortiscope.web.live_page import LivePage
from cortiscope.web.server import LocalServer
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
    monkeypatch.setattr("cortiscope.web.live_page._SILENT_SECONDS", 600)
    monkeypatch.setattr("cortiscope.web.live_page._BEHIND_SECONDS", 600)  # The first step compiles.
    signal = np.vstack([eeg(rng, 60, 200), np.zeros(12_000)])
    recording = from_array(MARKUP, signal, 200, ["Fp1", "Fz", "O1", "O2", MARKUP])
    logistic, targets = (
        cortiscope.load(FIXTURES / f"{name}.zip") for name in ("logistic", "ridge-targets")
    )
    logistic = replace(logistic, classes=[f"{label} {MARKUP}" for label in logistic.classes])
    runners = [Runner(MARKUP, logistic, recording), Runner("grip", targets, recording)]
    page = LivePage(recording, runners, incidents := Incidents())
    session = Session(200, runners, Rewarding(), [page], incidents)
    session.step(Block(signal, 0.0, True, late=0.4))
    with closing(LocalServer(page.routes())) as server:
        last_row = logistic.predict(recording).iloc[-1]
        yield SimpleNamespace(server=server, page=page, session=session, last_row=last_row)


def test_the_page_follows_a_stream_in_a_browser(live, tmp_path):
    server, last = live.server, live.last_row
    with closing(Browser(tmp_path, (1200, 1500))) as browser:
        browser.open(server.url)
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

        live.session.step(Block(np.ones((5, 10)), 61.0, True))
        until(lambda: "gap of 1.000 s" in browser.text("#incidents"))
        assert browser.text("#predictors .state") == "No prediction"

        browser.open(server.url + "participant")
        until(lambda: browser.text("#participant .text") == f"Relax {MARKUP}")
        heights = "['.rewarded .fill', '.level'].map(s => document.querySelector(s).clientHeight)"
        assert np.divide(*browser.value(heights)) == pytest.approx(0.75, abs=0.01)
        live.page.on_pause("The stream has stalled")
        until(lambda: browser.value("!!document.querySelector('.level.idle:not(.rewarded)')"))

        for event in browser.events:
            if request := event.get("params", {}).get("request"):
                assert request["url"].startswith((server.url, "data:"))
            assert not event["method"].endswith(("exceptionThrown", "entryAdded"))
        server.close()
        until(lambda: browser.text(".text") == "The session has ended")


def test_the_state_is_served_whatever_page_of_channels_is_asked_for(live):
    server = live.server
    for page in ("0", "x", "-1", "9" * 5000):
        with build_opener(ProxyHandler({})).open(f"{server.url}state?page={page}") as response:
            text = response.read().decode()

        assert json.loads(text)["seconds"] == 60
        assert server.key not in text


def test_a_predictor_that_scored_at_chance_is_not_shown_without_that(rng):
    predictor = cortiscope.load(FIXTURES / "logistic.zip")
    predictor = replace(predictor, card=replace(predictor.card, verdict="not above chance"))
    recording = from_array("a", eeg(rng, 4, 200), 200, ["Fp1", "Fz", "O1", "O2"])

    page = LivePage(recording, [Runner("a", predictor, recording)], Incidents())

    (shown,) = page.description()["predictors"]
    assert "did not score clearly above chance" in " ".join(shown["caveats"])


def test_no_reward_is_shown_once_the_work_hangs(live, monkeypatch):
    page = live.page
    assert page.feedback()["feedback"]["rewarded"]

    monkeypatch.setattr(page, "_last_update", time.monotonic() - 601)

    assert page.feedback()["trouble"] == "Nothing new has come"
    assert not page.feedback()["feedback"]["rewarded"]
