"""`cortiscope detect spindles`, on a simulated recording."""

import io
from pathlib import Path

import edfio
import mne
import numpy as np
import pandas as pd
import pytest

import cortiscope
import features
from cortiscope.studies.simulate.signals import background
from simulations.sleep import spindle
from tests.helpers import write_edf

STAGES = ["W", "N2", "N2", "N3", "N3", "REM"]


@pytest.fixture
def recording(cli, rng):
    """C3 has a spindle on every eighth crest of a slow wave, and O1 has none."""
    times = np.arange(180 * 128) / 128
    x = 8 * background(rng, (2, len(times)), 128, 1.5)
    x[0] += 50 * np.cos(2 * np.pi * times) + sum(spindle(times, at) for at in range(4, 180, 8))
    Path("stages.txt").write_text("\n".join(STAGES))
    return write_edf("a.edf", x, ["C3", "O1"], 128)


def test_spindles_of_n2_and_n3_and_their_page(cli, recording):
    command = "detect", "spindles", recording, "--hypnogram", "stages.txt", "--out", "s.tsv"
    cli(*command)

    done = cli(*command, "--report", "s.html")  # It replaces its own table.

    assert "Found 15 spindles in 2 channels during N2 and N3" in done.out
    found = pd.read_csv("s.tsv", sep="\t")
    assert found["peak_time"].tolist() == pytest.approx(range(36, 150, 8), abs=0.1)
    x = cortiscope.read(recording).get_data()
    expected = features.detect_spindles(x, 128, hypnogram=STAGES, channels=["C3", "O1"])
    pd.testing.assert_frame_equal(found, expected, atol=1e-3, check_dtype=False)
    page = Path("s.html").read_text("utf-8")
    assert "Of 15 spindles, 15 ride on a wave" in page
    assert "&lt;\N{NO-BREAK SPACE}0.001" in page


def test_with_no_hypnogram_all_is_searched_and_the_user_is_told(cli, recording):
    done = cli("detect", "spindles", recording)

    assert len(pd.read_csv(io.StringIO(done.out), sep="\t")) == 22
    assert "searched with no hypnogram" in done.err


def test_a_recordings_own_stages_are_pointed_out_and_taken(cli, recording):
    night = edfio.read_edf(recording)
    night.set_annotations([edfio.EdfAnnotation(30 * n, 30, name) for n, name in enumerate(STAGES)])
    night.write("staged.edf")

    assert "--hypnogram annotations" in cli("detect", "spindles", "staged.edf").err
    assert "Found 15 " in cli("detect", "spindles", "staged.edf", "--hypnogram=annotations").err


@pytest.mark.parametrize("name", ["a.txt", "spindles.edf"])
def test_annotations_hold_the_spindles_and_every_path_may_begin_at_home(
    cli, recording, monkeypatch, tmp_path, name
):
    (home := tmp_path / "home").mkdir()
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(home))
    (home / "marks.tsv").write_text("onset\tduration\n3.5\t1\n")
    command = "detect", "spindles", recording, "--marks=~/marks.tsv", f"--annotations=~/{name}"
    cli(*command)

    done = cli(*command, "--out=s.tsv")  # It replaces its own annotations.

    assert "recall 1.00" in done.out
    annotations, found = mne.read_annotations(home / name), pd.read_csv("s.tsv", sep="\t")
    assert annotations.description.tolist() == ["spindle C3"] * 22
    assert annotations.onset == pytest.approx(found["onset"])


def test_a_channel_without_spindles_has_a_page(cli, recording):
    options = "--channels", "O1", "--out", "s.tsv", "--report", "s.html"
    cli("detect", "spindles", recording, *options)
    assert "No spindle was found in 1 channel" in Path("s.html").read_text("utf-8")


@pytest.mark.usefixtures("undrawn")
def test_the_least_slow_wave_changes_the_coupling_and_no_spindles_phase(cli, recording):
    Path("study.csv").write_text("path,subject,events\na.edf,A,stages.txt\n")
    command = "detect", "spindles", "--study=study.csv", "--out=out", "--jobs=1"

    for least, coupled in ((40, 15), (200, 0)):
        cli(*command, f"--min-slow-amplitude={least}")

        (events,) = Path("out/recordings").glob("*.tsv")
        assert pd.read_csv(events, sep="\t")["slow_phase"].count() == 15
        assert pd.read_csv("out/people.csv")["slow_phase_count"].sum() == coupled
