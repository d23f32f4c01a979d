"""The page that a clinician gets: what it opens with, what it never says, and how it prints."""

import datetime
import html
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cortiscope
from cortiscope.io.wording import duration, share_in_words
from cortiscope.predictor.electrode_cost import ElectrodeCost, MeasuredLoss
from cortiscope.predictor.repairs import RepairedElectrode
from cortiscope.reports.prediction.signal import cost_of_repair
from tests.cortiscope.predictor.test_confound_check import CAP, with_card
from tests.cortiscope.reports.test_reports import entries_of, figure_texts
from tests.helpers import eeg, raw_of, write_edf

pytestmark = pytest.mark.usefixtures("unrendered")

FIXTURES = Path(__file__).parents[2] / "fixtures"


def page_of(path="p.html"):
    return Path(path).read_text(encoding="utf-8")


def words_of(page):
    return html.unescape(re.sub(r"<[^>]*>", " ", page[page.index("<body>") :]))


def new_signal(seconds=20):
    return eeg(np.random.default_rng(7), seconds, alpha=15)


def test_it_opens_with_the_recording_the_predictor_and_the_result(cli, trained):
    raw = raw_of(new_signal(75))
    raw.set_meas_date(datetime.datetime(2026, 3, 9, 14, 5, tzinfo=datetime.UTC))
    raw.save(name := "a'<b>{_raw.fif", verbose="error")
    cli("library", "add", trained, "--name=eyes", "--library=kept")

    assert cli("predict", "eyes", name, "--library=kept", "--report=p.html").status == 0

    page = page_of()
    top = entries_of(page[: page.index("<section>")])
    assert html.unescape(top["Recording"]) == name
    assert (top["Recorded"], top["Length"]) == ("9 March 2026 at 14:05:00", "1 min 15 s")
    assert (top["Predictor"], top["Version"][:12]) == ("eyes", "1 (checksum ")
    assert top["Usable"] == "100% of the recording."
    assert top["Trained on"].startswith("4 people, with about 40 s of signal each.")
    assert "No check was made for the heartbeat" in top["Checks in training"]
    assert page.index("Purpose") < page.index("look like closed") < page.index("Usable")
    assert r'@top-left { content: "Predictions for a\27 \3c b\3e \7b _raw.fif"; }' in page
    assert "<b>" not in page


def test_a_recording_that_it_was_trained_on_is_marked(cli, trained, study):
    done = cli("predict", trained, study.parent / "s0_0_raw.fif", "--out=p.csv", "--report=p.html")

    assert "trained on this very recording" in done.out
    assert '"grave">The predictor was trained on this very recording (s0_0_raw.fif)' in page_of()
    assert "Trained on this recording</span>" in page_of()
    assert str(study.parent) not in page_of()


@pytest.mark.rendered
def test_unfamiliar_stretches_are_listed_and_drawn(cli, trained):
    signal = new_signal(60)
    signal[:, 40 * 256 : 50 * 256] *= 9
    raw_of(signal).save("a_raw.fif", verbose="error")

    cli("predict", trained, "a_raw.fif", "--guess", "--out=p.csv", "--report=p.html")

    page = page_of()
    timeline, trace, *_ = figure_texts(page)
    assert re.search(r"from 0:00:3\d to 0:00:5\d: .* larger", entries_of(page)["Unfamiliar"])
    assert re.search(r"<section><h2>Unfamiliar signal.*<td>[^<]* times larger", page, re.S)
    assert "Unfamiliar" in timeline
    assert re.search(r"Around 0:00:4\d", trace)


def test_a_repaired_stretch_is_said_once_and_listed(cli):
    scalp = cortiscope.read(FIXTURES / "format-2/scalp.edf")
    signal, names = scalp.get_data(), scalp.channel_names
    signal[names.index("P7"), 8 * 128 : 11 * 128] = 0
    write_edf("a.edf", signal, names, 128)

    cli("predict", FIXTURES / "format-2/repair.zip", "a.edf", "--out=p.csv", "--report=p.html")

    page = page_of().replace("\N{NO-BREAK SPACE}", " ")
    assert re.search(r"P7 was flat from 7 to 12 s", entries_of(page)["Repaired"])
    assert re.search(r"0:00:07 to 0:00:12</th><td>5 s</td><td>P7</td><td>flat", page)
    assert page.count("P7 was flat") == 1


@pytest.mark.parametrize(
    ("causes", "said"),
    [
        ([("T5", "flat"), ("T5", "clipped")], "most (O1) changed 5% of its answers"),
        ([("T5", "flat"), ("Pz", "absent")], "AUC 0.90 by window to 0.80."),
        ([("T5", "flat"), ("Pz", "absent"), ("O2", "noisy")], "more was repaired than in any test"),
        ([("", "pairs")], "was not measured"),
    ],
)
def test_the_cost_of_a_repair_is_that_of_a_loss_at_least_as_grave(trained, causes, said):
    losses = [MeasuredLoss("worst", ["O1"], 0.85, 0.05), MeasuredLoss("two", ["O1", "O2"], 0.8)]
    card = cortiscope.load(trained / "predictor.zip").card
    card = replace(card, electrode_cost=ElectrodeCost("auc", "window", 100, 0.9, losses))

    assert said in cost_of_repair(card, [RepairedElectrode(*each, 1, 1.0, []) for each in causes])


def test_mostly_unfamiliar_signal_gives_no_result_even_with_a_guess(cli, trained):
    signal = new_signal(40)
    signal[:, 10 * 256 :] *= 9
    raw_of(signal).save("a_raw.fif", verbose="error")

    done = cli("predict", trained, "a_raw.fif", "--guess", "--out=p.csv", "--report=p.html")

    assert re.match(r"No result: [78]\d% of the signal is unlike", done.out)
    assert "look like closed" not in done.out + words_of(page_of())


def test_it_names_no_setting_and_claims_no_check_that_is_not_recorded(cli):
    selection = (
        "Its AUC of 0.90 by window in 4 subjects with calibration=subject supports no claim."
    )
    with_card("swept.zip", selection=selection, flags=["eyes"])
    with_card("personal.zip", protocol="within_subject", split_by="time", subjects=["1", "2"])
    calibrated = (FIXTURES / "format-1/mlp.zip", CAP, "--calibrate", CAP)

    assert cli("predict", "swept.zip", "personal.zip", *calibrated, "--report=p.html").status == 0

    pages = {name: words_of(page_of(f"p-{name}.html")) for name in ("swept", "personal", "mlp")}
    for words in pages.values():
        assert not re.findall(r"\w=\w|report|folder|suspicion|no sign\b", words)
        assert "its training made is not recorded" in words
        assert "Not checked: this predictor cannot tell whether a signal" in words
    assert ["rely on artefacts" in words for words in pages.values()] == [True, False, False]
    assert ["Calibrated to this" in words for words in pages.values()] == [False, False, True]


@pytest.mark.parametrize(
    ("card", "warning"),
    [
        ({"verdict": "above chance"}, ""),
        ({"verdict": "too few to tell"}, "too few subjects to show that it beats chance"),
        ({"verdict": "not above chance"}, "did not score clearly above chance"),
        ({"verdict": "not above chance", "auc_interval": [None] * 2}, "clearly above chance"),
        ({"verdict": "below chance"}, "scored below chance"),
        ({"verdict": "below chance", "adaptation": "Adapted."}, "below chance before it was"),
    ],
)
@pytest.mark.usefixtures("undrawn")
def test_a_predictor_not_shown_to_beat_chance_gets_one_grave_warning(cli, card, warning):
    cli("predict", with_card("p.zip", **card), CAP, "--out=p.csv", "--report=p.html")

    grave = re.findall('"grave">([^<]*chance[^<]*)', page_of())
    assert [warning in text for text in grave] == ([True] if warning else [])


@given(st.floats(0, 1))
def test_only_all_is_100_percent_and_only_none_is_0(share):
    assert (share_in_words(share) == "100%") == (share == 1)
    assert (share_in_words(share) == "0%") == (share == 0)


def test_lengths_are_written_as_people_say_them():
    written = [duration(seconds) for seconds in (4.25, 59.4, 59.6, 182, 3599.7, 30_000)]

    assert written == ["4.2 s", "59 s", "1 min", "3 min 2 s", "1 h", "8 h 20 min"]
