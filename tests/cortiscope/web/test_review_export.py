"""What an export holds, and that the product's commands take it as it is. Signals are simulated."""

from itertools import pairwise
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

import cortiscope
from cortiscope.io.events import read_channel_events
from cortiscope.studies.drafting import draft_manifest
from cortiscope.studies.listing import list_study
from cortiscope.web.viewer.review_events import EventSource, Found
from cortiscope.web.viewer.review_export import (
    ExportChoice,
    export_bytes,
    export_rows,
    suggested_choice,
)
from tests.helpers import eeg, metrics_of, tone, write_edf, write_events, write_manifest
from tests.review_helpers import Tab, mark, spans, write_seizures

FIXTURES = Path(__file__).parents[2] / "fixtures" / "format-2"
WARD = EventSource("ward", ("interictal", "seizure"), "interictal", 2.0)


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return cortiscope.read(write_seizures(tmp_path_factory.mktemp("review") / "a.edf", []))


def episode(onset, duration, status, label="seizure", found=None):
    return mark(onset, duration, label, status=status)._replace(source="ward", found=found)


@pytest.mark.parametrize(
    ("choice", "background", "seizures"),
    [
        ({}, [(10, 15), (50, 55), (58, 60)], []),
        ({"unreviewed": True}, [(0, 15), (30, 55), (58, 100), (110, 150)], [(100, 110)]),
        (
            {"read_all": True},
            [(0, 15), (30, 55), (58, 100), (110, 200), (210, 300)],
            [],
        ),
    ],
)
def test_background_is_only_what_someone_has_called_so(recording, choice, background, seizures):
    events = [
        episode(15, 15, "accepted", found=Found(10, 20, "seizure")),
        episode(50, 10, "rejected"),
        mark(55, 3, "Seizure"),
        episode(100, 10, "unreviewed"),
        episode(200, 10, "accepted", "focal seizure", Found(200, 10, "seizure")),
    ]
    suggested = suggested_choice(events, WARD)
    choice = ExportChoice(suggested.labels, suggested.background, **choice)

    rows = export_rows(events, choice, recording, WARD, [(0, 10), (30, 50), (60, 100), (110, 150)])

    assert [row.span for row in rows if row.label == "interictal"] == background
    assert [row.span for row in rows if row.label != "interictal"] == [
        (15, 30),
        (55, 58),
        *seizures,
    ]


def test_no_time_has_two_classes_and_none_has_one_that_was_only_rejected(recording, rng):
    source = EventSource("ward", ("rest", "a", "b"), "rest", 1.0)
    for _ in range(100):
        labels, statuses = rng.choice(source.classes, 8), ["accepted", "rejected", "unreviewed"]
        events = [
            episode(int(rng.integers(40)), int(rng.integers(1, 15)), rng.choice(statuses), label)
            for label in map(str, labels)
        ]
        choice = ExportChoice(source.classes, "rest", *rng.random(2) < 0.5)

        rows = spans(export_rows(events, choice, recording, source))

        assert all(a[1] <= b[0] for a, b in pairwise(rows))
        for time in np.arange(0.5, 55):
            said = {(e.label, e.status) for e in events if e.onset < time < e.span[1]}
            written = {label for start, end, label in rows if start < time < end}
            if accepted := {label for label in "ab" if (label, "accepted") in said}:
                assert len(written & accepted) == 1
            else:
                assert not any((label, "rejected") in said for label in written)
                assert written <= {"rest"} or choice.unreviewed
            assert said or written == ({"rest"} if choice.read_all else set())


@pytest.mark.parametrize(
    ("labels", "background"),
    [(["left", "right"], ""), (["seizure"], "background"), (["bckg", "seiz"], "bckg")],
)
def test_a_rejected_event_of_a_file_is_background_only_where_there_is_one(labels, background):
    assert suggested_choice([mark(0, 1, label) for label in labels], None).background == background


@pytest.mark.parametrize("ending", ["tsv", "edf"])
def test_labels_stay_text(recording, tmp_path, ending):
    labels = ["=cmd()", "+/+", '<img src="x">', "a\tb\r\nc", "発作, спайк"]
    rows = [mark(onset, 1, label, "F7-T7" * (onset % 2)) for onset, label in enumerate(labels)]
    (path := tmp_path / f"x.{ending}").write_bytes(export_bytes(rows, path, recording))

    read = [(*event, channel) for event, channel in read_channel_events(path, recording)]

    assert read == [row._replace(label=" ".join(row.label.split()))[1:5] for row in rows]
    if ending == "tsv":
        assert len(path.read_text(encoding="utf-8").splitlines()) == 6
        assert pd.read_csv(path, sep="\t")["trial_type"][0] == "'=cmd()"
    else:
        assert mne.read_annotations(path).description[0] == "=cmd()"


def test_both_exports_train_and_adapt_as_they_are(
    serve, tmp_path, cli, train, unrendered, unexported
):
    viewer, exports = serve(), []
    for seed, ending in enumerate(["tsv", "edf"]):
        path = write_seizures(tmp_path / f"p{seed}.edf", [(40, 70), (130, 160), (220, 250)], seed)
        tab = Tab(viewer, path)
        tab.analyse("predict", source="file", predictor=_copied(tmp_path))
        first, second, third = tab.events
        tab.save(first, onset=40, duration=30)
        tab.save(second, status="rejected")
        tab.save(mark(80, 40, "background"))
        tab.save(mark(10, 5, "blink"))
        tab.analyse("predict", source="file", predictor=_copied(tmp_path))
        assert [event.status for event in tab.events if event.source != "marks"] == [
            *("accepted", "rejected", "unreviewed")
        ]
        exports.append(Path(tab.post("export", format=ending)["path"]))
        # Another viewer, in which the predictor has not been run, exports the same.
        assert Tab(serve(), path).post("download", format=ending) == exports[-1].read_bytes()
        events = [event for event, _ in read_channel_events(exports[-1], cortiscope.read(path))]
        assert [event[:2] for event in events if event.label == "seizure"] == [(40, 30)]
        background = [event[:2] for event in events if event.label == "background"]
        assert {(80, 40), (second.onset, second.duration)} <= set(background)
        assert all(onset + duration <= third.onset for onset, duration in background)

    rows = [f"p{seed}.edf,p{seed},{path.name}" for seed, path in enumerate(exports)]
    manifest = write_manifest(tmp_path, "path,subject,events", *rows)
    trained = train(manifest, "model=bandpower")
    assert trained.status == 0, trained
    assert cortiscope.load("run/predictor.zip").classes == ["background", "seizure"]
    assert metrics_of()["auc"] > 0.7
    library = ["--library", tmp_path / "library"]
    assert cli("library", "add", _copied(tmp_path), "--name", "ward", *library).status == 0
    for person in ("p0", "p1"):
        words = ["ward", "--person", person, "--manifest", manifest, *library]
        assert "Corrected on" in (adapted := cli("library", "adapt", *words)).out, adapted

    drafted = draft_manifest(tmp_path, tmp_path)
    assert [(row["path"], row["events"]) for row in drafted] == [
        (f"p{seed}.edf", path.name) for seed, path in enumerate(exports)
    ]


def _copied(folder):
    (path := folder / "ward.zip").write_bytes((FIXTURES / "seizures.zip").read_bytes())
    return str(path)


def test_reviewed_detections_score_a_detector_as_its_marks(serve, tmp_path, cli, rng):
    signal = eeg(rng, 60, 128, channels=2)
    for onset in (10, 25, 40):
        signal[1, onset * 128 : (onset + 1) * 128] += 70 * np.hanning(128) * tone(13, 1, 128)
    tab = Tab(serve(), path := write_edf(tmp_path / "a.edf", signal, ["C3", "C4"], 128))
    tab.analyse("detect", kind="spindles")
    first, second, third = tab.events
    tab.save(first)
    tab.save(second)
    tab.save(third, status="rejected")
    tab.save(mark(50, 1, "spindle", "C3"))

    for ending in ("tsv", "edf"):
        marks = tab.post("export", format=ending)["path"]
        run = cli("detect", "spindles", path, "--marks", marks, "--out", "found.tsv")
        assert pd.read_csv("found.tsv", sep="\t")["matched"].tolist() == [True, True, False], run
        assert "2 found, 1 missed and 1 false positive" in run.out


def test_a_corrected_hypnogram_has_one_stage_for_each_epoch(serve, tmp_path):
    tab = Tab(serve(), write_seizures(tmp_path / "a.edf", []))
    write_events(path := tmp_path / "stages.tsv", [(0, 90, "W"), (90, 210, "N2")])
    tab.list_file(path)
    assert [event.duration for event in tab.events] == [30] * 10

    tab.save(tab.events[2], label="N1")
    tab.save(tab.events[9], status="rejected")
    tab.save(mark(135, 45, "REM"))

    assert all(a.span[1] == b.onset for a, b in pairwise(tab.events))
    rows = tab.post("download", format="tsv", unreviewed=True).decode().splitlines()
    assert [row.split("\t")[:3] for row in rows[1:]] == [
        *(["0.0", "60.0", "W"], ["60.0", "30.0", "N1"], ["90.0", "45.0", "N2"]),
        *(["135.0", "45.0", "REM"], ["180.0", "90.0", "N2"]),
    ]


def test_an_export_replaces_only_an_unedited_one_that_is_not_listed(serve, tmp_path):
    (folder := tmp_path / "sub-1" / "eeg").mkdir(parents=True)
    tab = Tab(serve(), path := write_seizures(folder / "sub-1_task-a_eeg.edf", [], seconds=20))
    assert "nothing to export" in tab.post("export", format="tsv")["error"]

    def export(onset):
        tab.save(mark(onset, 1, "spike"))
        return Path(tab.post("export", format="tsv")["path"])

    first = export(1)
    assert export(3) == first
    first.write_text(edited := first.read_text().replace("3.0", "3.5"))
    second = export(5)
    tab.list_file(second)
    assert len(tab.events) == 3
    assert len({first, second, export(7)}) == 3
    assert (first.read_text(), len(second.read_text().splitlines())) == (edited, 4)

    tab.post("export", format="edf")
    (row,) = list_study(tmp_path).rows
    assert row.files == {"path": path}
    assert not cortiscope.read(path).annotations
