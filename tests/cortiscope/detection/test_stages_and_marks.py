"""Stages and experts' marks, for every detector. All signals are simulated."""

import pickle
import re
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

from cortiscope.detection.detectors import KINDS, detect, settings_for
from cortiscope.detection.marks import read_marks
from cortiscope.detection.results import Findings, Settings
from cortiscope.detection.scoring import score_marks
from cortiscope.detection.stages import stages_to_search
from cortiscope.io.hypnograms import hypnogram_for
from cortiscope.io.samples import from_array
from cortiscope.studies.simulate.signals import burst
from features.detection import padded_parts
from features.errors import InputError, InputWarning
from features.matching import MatchRule
from features.sleep.hypnogram import Hypnogram
from simulations.epilepsy import implant
from tests.helpers import eeg, write_edf

pytestmark = pytest.mark.filterwarnings("ignore::features.errors.InputWarning")
NIGHT = Hypnogram.from_epochs(["W", "N2", "", "N3"], 10)


class Reader:
    sfreq = 100.0

    def rows_at_once(self, rows):
        return 1

    def part_edges(self, rows, samples):
        return [0, 1500, samples]

    def in_parts(self, stretches, rows):
        for stretch in stretches:
            for part in padded_parts(stretch, self.part_edges(rows, stretch.samples), 0, 100):
                yield part.result(None, stretch, 100)


@dataclass(frozen=True)
class Planted(Settings):
    """A detector that finds the (onset, duration, channel) that it is given, in two tables."""

    events: tuple = ()
    noun: ClassVar = "spindle"
    mark_words: ClassVar = ("ss",)

    def method_for(self, signals):
        return self

    def find(self, search):
        list(search.parts(Reader()))
        table = pd.DataFrame(self.events, columns=["onset", "duration", "channel"])
        table = table[search.includes(table["onset"].to_numpy(float))].assign(trial_type="spindle")
        return Findings([table[:1], table[1:]], "", 1.0, None)


@pytest.fixture
def recording(rng):
    """50 s, in which C4 is missing from 12 to 16 s."""
    x = eeg(rng, 50, 100, channels=2)
    x[1, 1200:1600] = np.nan
    return from_array("a", x, 100, ["C3", "C4"])


@pytest.fixture
def written(tmp_path):
    def write(*lines, name="marks.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    return write


def scored(recording, path, events, hypnogram=None, **options):
    settings = Planted(events=events, **options)
    marks = read_marks([path], recording, settings)
    return score_marks(detect(recording, settings, hypnogram), marks, MatchRule())


def test_densities_are_over_the_time_that_was_searched(recording):
    events = ((9.9, 1, "C3"), (10, 1, "C3"), (17, 1, "C4"), (25, 1, "C3"), (45, 1, "C3"))

    detection = detect(recording, Planted(events=events), NIGHT)

    assert pd.concat(detection.tables())["stage"].tolist() == ["W", "N2", "N2", *["unscored"] * 2]
    assert detection.seconds.to_dict("list") == {
        "W": [10, 10],
        "N2": [10, 6],
        "N3": [10, 10],
        "unscored": [20, 20],
    }
    assert detection.densities["density"].tolist() == pytest.approx([6, 6, 0, 6, 0, 10, 0, 0])
    only = detect(recording, Planted(events=events, stages=["nrem2"]), NIGHT)
    assert only.densities["density"].tolist() == pytest.approx([6, 10])
    assert only.search.seconds == pytest.approx([10, 6])
    assert detect(recording, Planted(events=events)).densities["events"].tolist() == [4, 1]


@pytest.mark.parametrize(
    ("named", "stages", "searched"),
    [
        ([], ["W", "N1", "N2", "N3"], ["N2", "N3"]),
        (["ALL"], ["W", "N2"], None),
        (["NREM"], ["W", "N1", "N3", "REM"], ["N1", "N3"]),
        (["R", "wake"], ["W", "N2", "REM"], ["W", "REM"]),
    ],
)
def test_the_stages_to_search(named, stages, searched):
    assert stages_to_search(named, ["N2", "N3"], Hypnogram.from_epochs(stages)) == searched


def test_stages_that_the_hypnogram_lacks(recording):
    detection = detect(recording, Planted(events=((1, 1, "C3"),), stages=["REM"]), NIGHT)
    assert detection.summary.startswith("Nothing was searched")
    assert detection.densities.empty
    with pytest.warns(InputWarning, match="within its stage light"):
        assert stages_to_search(["N2"], [], Hypnogram.from_epochs(["W", "light"])) == ["light"]
    with pytest.warns(InputWarning, match="nothing is searched"):
        assert stages_to_search(["N2"], [], Hypnogram.from_epochs(["W", "N1"])) == []


def test_a_sleep_predictors_table_is_a_hypnogram(recording, written):
    header = "onset,duration,prediction,p_Sleep stage 2,p_Sleep stage W,quality"
    rows = ["0,20,Sleep stage W,0.1,0.9,ok", "10,20,Sleep stage 2,0.9,0.1,ok", "20,20,,,,flat"]

    hypnogram = hypnogram_for(written(header, *rows), recording)

    assert (hypnogram.edges.tolist(), hypnogram.stages.tolist()) == (
        [0, 15, 25, 50],
        ["W", "N2", ""],
    )
    other = written("onset,duration,prediction,p_rest,p_task,quality", "0,2,rest,1,0,ok")
    with pytest.raises(InputError, match="predicts no sleep stages"):
        hypnogram_for(other, recording)


def test_experts_are_united_and_an_event_on_two_channels_counts_once(recording, written):
    path = written(
        "onset,duration,trial_type,expert",
        *("0,30,Sleep stage 2,", "2,1,Spindle,ann", "2.5,1,Spindle,bo", "6,1,Spindle,ann"),
        *("20,1,Spindle,bo", "40,1,K-complex,bo", "40,1,spindle artefact,bo", "70,1,Spindle,bo"),
    )
    events = [(2, 1.4, "C3"), (2.1, 1, "C4"), (6.9, 1, "C3"), (20, 1, "C4")]

    scores = scored(recording, path, (*events, (40, 1, "C3"), (40.2, 1, "C4")))

    assert scores.counts == (2, 2, 1)
    assert pd.concat(scores.tables())["matched"].tolist() == [True, True, False, True, False, False]
    assert scores.by_expert == {"ann": (1, 3, 1), "bo": (2, 2, 0)}
    assert scores.agreement == {("ann", "bo"): (1, 1, 1)}
    lines = "\n".join(scores.lines())
    assert "precision 0.50, recall 0.67, F1 0.57" in lines
    assert "3 events with other labels" in lines
    assert "1 mark outside the recording" in lines
    assert "--mark-overlap 0: precision 0.75, recall 1.00" in lines


def test_marks_in_time_that_was_not_searched_are_misses_that_are_told_apart(recording, written):
    rows = ("2,1,C3", "13,1,C4", "13,1,C3", "17,1,C4", "18,1,C3", "18,1,Pz")

    scores = scored(
        recording,
        written("onset,duration,channel", *rows),
        ((2, 1, "C3"), (17, 1, "C3"), (18, 1, "C3")),
        NIGHT,
        stages=["N2"],
    )

    assert (scores.counts, scores.where_searched) == ((1, 1, 4), (1, 1, 2))
    assert "2 lay wholly or partly in time that was not searched" in scores.lines()[1]
    assert "1 mark on channels that were not searched (Pz)" in scores.lines()[-1]


def test_a_review_that_seems_to_stop_early_is_pointed_out(recording, written):
    path = written("onset,duration", *(f"{onset},0.5" for onset in range(5)))

    scores = scored(recording, path, ((1, 0.5, "C3"), (30, 1, "C3")))

    assert "only 0 to 5 s, and 1 of the false positives lie outside" in scores.lines()[0]
    assert scores.lines()[0].endswith("pass --marked 0 5.")


def test_a_review_that_seems_to_begin_late_is_pointed_out(recording, written):
    path = written("onset,duration", *(f"{onset},0.5" for onset in range(30, 35)))

    scores = scored(recording, path, ((1, 0.5, "C3"), (30, 0.5, "C3")))

    assert "Within it: precision 1.00, recall 0.20" in scores.lines()[0]
    assert "--marked 30 " in scores.lines()[0]


@pytest.mark.parametrize(
    ("label", "channel", "montage", "rows"),
    [
        ("ripple_HL2-3", "", "bipolar", (1,)),
        ("fr HL3-HL2", "", "bipolar", (1,)),
        ("HFO@@hl1-hl2", "", "bipolar", (0,)),
        ("ripple", "EEG HL2-Ref", "bipolar", (0, 1)),
        ("ripple", "HL2-3", "recorded", (1, 2)),
        ("ripple", "HL1;HL3", "recorded", (0, 2)),
        ("ｒｉｐｐｌｅ", "HL1", "recorded", (0,)),  # noqa: RUF001
        ("Fast ripples", "n/a", "recorded", ()),
    ],
)
def test_the_spellings_of_a_marks_channel(rng, written, label, channel, montage, rows):
    shaft = from_array("a", eeg(rng, 2, channels=3), 256, ["HL1", "HL2", "HL3"])
    path = written("onset,duration,trial_type,channel", f"1,0.1,{label},{channel}", "1,1,spike,")

    (mark,) = read_marks([path], shaft, settings_for("hfo", montage=montage)).marks

    assert mark.rows == rows


@pytest.mark.parametrize(
    ("rows", "labels", "cause"),
    [
        (["0,30,N2,", "30,20,N3,"], [], "which of its events are spindles"),
        (["1,1,K-complex,"], [], "which of its events are spindles"),
        (["1,1,one,", "3,1,two,"], [], "Choose with --mark-label"),
        (["1,1,one,"], ["B"], "no mark labelled 'B'"),
        (["1,1,one,Pz"], [], "has its marks on Pz, but the search is of C3, C4"),
        (["60,1,A,"], [], "no mark within the 50 s"),
        ([], [], "holds no marks"),
    ],
)
def test_marks_that_cannot_be_scored_are_refused(recording, written, rows, labels, cause):
    path = written("onset,duration,trial_type,channel", *rows)

    with pytest.raises(InputError, match=cause):
        read_marks([path], recording, Planted(), labels)


@pytest.mark.parametrize("kind", KINDS)
def test_settings_can_be_sent_to_another_process(kind):
    settings = settings_for(kind, channels=("C3",), threshold=3.0)

    assert pickle.loads(pickle.dumps(settings)) == settings
    assert settings.kind == kind
    assert min(others := settings.other_thresholds(3.0)) < 3 < max(others)


def test_the_curve_is_what_a_run_with_that_threshold_gives(cli, rng, unrendered):
    times, x = np.arange(4000) / 100, eeg(rng, 40, 100, channels=1)
    for onset, size in ((3, 60), (12, 60), (16, 14), (24, 10), (33, 60)):
        x += size * burst(times, onset, 1.5, 13)
    write_edf("a.edf", x, ["C3"], 100)
    Path("stages.txt").write_text("W\nN2\nN2\nN3\n")
    Path("m.tsv").write_text("onset\tduration\n" + "".join(f"{t}\t1.5\n" for t in (3, 12, 16, 28)))
    words = ["detect", "oscillations", "a.edf", "--band", 11, 16, "--marks=m.tsv", "--out=e.tsv"]
    words += ["--hypnogram=stages.txt", "--stage-seconds=10", "--stages", "N2", "N3"]

    done = cli(*words, "--report=e.html")

    events, page = pd.read_csv("e.tsv", sep="\t"), Path("e.html").read_text()
    assert events["onset"][events["matched"]].round().tolist() == [12, 16]
    assert events["stage"].iloc[[0, -1]].tolist() == ["N2", "N3"]
    assert "N3 6.00 (1 in 0.167 min)" in done.out
    for part in ("optimistically", "were missed?", "the false positives?", "In which stages"):
        assert part in page
    assert done.err.count("Trying other thresholds ...") == 1
    curve = dict(re.findall(r'"row">([\d.]+)(?: \(used\))?</th>(.*?)</tr>', page))
    assert curve["2"] != curve["32"]
    cells = re.findall(r"<td>(.*?)</td>", curve["32"])
    assert "precision {}, recall {}, F1 {}".format(*cells) in cli(*words, "--threshold=32").out


def test_one_search_gives_the_spindles_of_every_threshold(rng):
    times, x = np.arange(6000) / 100, eeg(rng, 60, 100, channels=1)
    for onset, size in ((10, 40), (20, 25), (30, 15), (40, 10), (50, 7)):
        x += size * burst(times, onset, 1.2, 13)
    recording = from_array("a", x, 100, ["C3"])
    detection = detect(recording, settings_for("spindles"))

    found = dict(detection.settings.events_at(detection.search, [3.0, 12.0]))

    tables = {threshold: pd.concat(parts) for threshold, parts in found.items()}
    assert len(tables[3]) > len(tables[12]) > 0
    for threshold, table in tables.items():
        alone = detect(recording, settings_for("spindles", threshold=threshold))
        pd.testing.assert_frame_equal(table, pd.concat(alone.tables()))


def test_spikes_in_one_stage_are_those_of_a_whole_search_and_match_by_their_peaks(rng, written):
    x, names = implant(rng, 20, contacts=4)
    recording = from_array("a", x[:2], 2000, names[:2])
    whole = detect(recording, settings_for("spikes"), NIGHT)
    settings = settings_for("spikes", stages=["N2"])

    detection = detect(recording, settings, NIGHT)

    (events,), (expected,) = detection.tables(), whole.tables()
    assert 0 < len(events) < len(expected)
    pd.testing.assert_frame_equal(events, expected.query("stage == 'N2'").reset_index(drop=True))
    assert detection.details.census.seconds.sum() == pytest.approx(20)
    rows = [f"{event.peak_time + 0.08},0,{event.channel}" for event in events.itertuples()]
    marks = read_marks([written("onset,duration,channel", *rows)], recording, settings)
    assert score_marks(detection, marks, MatchRule(tolerance=0.1)).counts.f1 == 1
    assert score_marks(detection, marks, MatchRule(tolerance=0.05)).counts.f1 == 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--stages", "N2"], "Give --hypnogram too"),
        (["--stage-seconds=20"], "there is no --hypnogram"),
        (["--mark-label=a"], "there are no --marks"),
        (["--hypnogram=h.txt", "--stages", "N7"], "and not 'N7'"),
        (["--hypnogram=h.txt", "--out=h.txt"], "already in use"),
        (["--marks=h.txt", "--out=h.txt"], "already in use"),
        (["--marks=none.tsv"], "does not exist"),
    ],
)
def test_bad_options_are_refused(cli, rng, words, cause):
    write_edf("a.edf", eeg(rng, 60))
    Path("h.txt").write_text("W\nN2\n")

    done = cli("detect", "peaks", "a.edf", *words)

    assert done.status == 2
    assert cause in done.err
