"""A recording that is taken in many small parts gives what it does in one. All are simulated."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cortiscope.detection import store
from cortiscope.reports.detectors import oscillation_bands
from cortiscope.studies.windower import Windower
from features.detection import Stretch
from features.errors import InputError
from features.oscillations import cyclic, table
from tests.helpers import eeg

pytestmark = pytest.mark.usefixtures("unrendered")
FIXTURES = Path(__file__).parents[2] / "fixtures" / "format-1"


def cells_of(page):
    rows = re.findall(r'<th scope="row">(.*?)</tr>', Path(page).read_text())
    return [re.split("</?t[hd]>(?:<td>)?", row) for row in rows]


@pytest.mark.parametrize("name", ["logistic", "ridge-targets", "words"])
def test_predictions_and_their_summary(cli, monkeypatch, name):
    source = [FIXTURES / "simulated.edf"]
    if name == "words":
        signal = np.tile(np.load(FIXTURES / "speech.npy"), 3).astype(float)
        signal[0, 11_000:12_500] = np.nan
        np.save("a.npy", signal)
        source = ["a.npy", "--sfreq=1000", "--rename=1=A1,2=A2,3=A3"]
    words = ("predict", FIXTURES / f"{name}.zip", *source, "--out=p.csv")
    whole, expected = cli(*words), pd.read_csv("p.csv")
    monkeypatch.setattr("cortiscope.io.recording._CHUNK_VALUES", 1500)

    done = cli(*words, "--report=p.html")

    pd.testing.assert_frame_equal(pd.read_csv("p.csv"), expected, atol=1e-4)
    assert done.out.startswith(whole.out)
    assert len(expected) > 8


def test_events_their_summary_and_the_totals_on_their_page(cli, rng, monkeypatch):
    np.save("a.npy", eeg(rng, 60, alpha=30))
    words = ("detect", "peaks", "a.npy", "--sfreq=256", "--out=e.tsv", "--report=e.html")
    whole, expected, cells = cli(*words), Path("e.tsv").read_text(), cells_of("e.html")
    monkeypatch.setattr("features.oscillations.peaks._SAMPLES_AT_ONCE", 1000)
    monkeypatch.setattr(store, "_BATCH_EVENTS", 10)
    monkeypatch.setattr(store, "_PAGE_SECONDS", 10)
    monkeypatch.setattr(oscillation_bands, "_SAMPLED_EVENTS", 8)
    monkeypatch.setattr(oscillation_bands, "_SAMPLED_EVENTS_A_CHANNEL", 1)

    done = cli(*words)

    assert done.out == whole.out
    assert Path("e.tsv").read_text() == expected
    assert [row[:3] for row in cells_of("e.html")] == [row[:3] for row in cells]
    assert "medians of 8 events, drawn at random" in Path("e.html").read_text()
    events = pd.read_csv("e.tsv", sep="\t")
    assert events["onset"].is_monotonic_increasing
    assert events["duration"].max() > 20  # It was known long after those that follow it.
    ranked = events.sort_values("frequency")
    middle = ranked["frequency"][ranked["cycles"].cumsum() >= ranked["cycles"].sum() / 2].iloc[0]
    assert f"median cycle is at {middle:.3g} Hz" in done.out


def test_cyclic_events_that_are_given_early_are_those_of_one_merging_at_the_end(rng, monkeypatch):
    signal = eeg(rng, 200, 100, channels=1)
    signal += 25 * np.sin(2 * np.pi * 0.1 * np.arange(20_000)) * (np.arange(20_000) % 1700 > 700)
    method = cyclic.CyclicMethod(100.0, (2, 30))
    parts = [
        part.events[0] for part in method.in_parts([Stretch.of_array(signal, method.sfreq)], 1)
    ]
    monkeypatch.setattr(cyclic, "split_finished", lambda events, _: (events[:0], events))

    (expected,), _ = method.events(signal)

    assert min(map(len, parts)) > 0
    detected = np.concatenate(parts)
    np.testing.assert_allclose(
        *(events[events[:, table.ONSET].argsort()] for events in (detected, expected))
    )


def test_a_failure_half_way_writes_no_part_of_the_table(cli, monkeypatch):
    def push(self, chunk, original=Windower.push):
        if self._n_received > 1500:
            raise InputError("It is damaged here.")
        return original(self, chunk)

    monkeypatch.setattr("cortiscope.io.recording._CHUNK_VALUES", 500)
    monkeypatch.setattr(Windower, "push", push)

    done = cli("predict", FIXTURES / "logistic.zip", FIXTURES / "simulated.edf")

    assert done.status == 2
    assert done.out == ""
