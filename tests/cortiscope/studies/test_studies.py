"""BIDS datasets, hypnograms, mappings, drafted manifests, and MNE objects."""

import datetime

import edfio
import mne
import numpy as np
import openpyxl
import pandas as pd
import pytest

import cortiscope
from cortiscope import InputError, InputWarning
from cortiscope.io.events import read_events
from cortiscope.studies.checks import unlike_targets
from cortiscope.studies.data import BidsData, ManifestData
from cortiscope.studies.drafting import draft_manifest
from cortiscope.studies.subjects import further_columns
from tests.helpers import (
    NAMES,
    eeg,
    metrics_of,
    raw_of,
    read_manifest,
    write_edf,
    write_events,
    write_manifest,
)

pytestmark = pytest.mark.usefixtures("undrawn")

QUICK = ("model=baf", "tracking=none", "data.hop=4", "shuffles=0")


def two_states(rng):
    raw = raw_of(np.hstack([eeg(rng), eeg(rng, alpha=15)]))
    return raw.set_annotations(mne.Annotations([0, 20], 20, ["open", "closed"]))


@pytest.fixture(scope="module")
def bids(tmp_path_factory):
    """As mne-bids writes it."""
    from mne_bids import BIDSPath, write_raw_bids

    root, rng = tmp_path_factory.mktemp("bids"), np.random.default_rng(0)
    for subject in ("007", "008", "009"):
        raw = two_states(rng).set_channel_types({"Fp2": "eog"})
        raw.annotations.append(2, 1, "BAD_move")
        raw.info["bads"] = ["T7"]
        place = BIDSPath(subject, "a", "rest", root=root, datatype="eeg")
        write_raw_bids(raw, place, format="BrainVision", allow_preload=True, verbose="error")
    rows = ["participant_id\tgroup\tage", "sub-007\tNA\t30", "sub-008\tPD\t61", "sub-009\tn/a\t45"]
    (root / "participants.tsv").write_text("\n".join(rows))
    return root


def labels_of(data):
    study = data.study()
    study.refuse()
    return [event for row in study.rows for event in row.events]


def test_bids_sidecars_are_read_as_mne_bids_reads_them(bids):
    from mne_bids import BIDSPath, read_raw_bids

    place = BIDSPath("007", "a", "rest", root=bids, datatype="eeg")
    peer, recording = read_raw_bids(place, verbose="error"), cortiscope.read(bids / "sub-007")

    assert [channel.type for channel in recording.channels] == peer.get_channel_types()
    assert (
        [channel.name for channel in recording.channels if channel.bad]
        == peer.info["bads"]
        == ["T7"]
    )
    assert (2, 1, "BAD_move") in recording.annotations


def test_a_bids_dataset_trains_on_its_events(bids, cli):
    assert cli("train", "data=bids", f"data.path={bids}", "out=run", *QUICK).status == 0

    table = pd.read_csv("run/predictions.csv", dtype=str)
    assert table["subject"].value_counts().to_dict() == {"007": 9, "008": 9, "009": 9}
    assert cortiscope.load("run/predictor.zip").pipeline.channels == ["Fp1", "O1"]
    assert metrics_of()["auc"] > 0.9


def test_bids_labels_come_from_the_participants_or_an_entity(bids):
    with pytest.warns(InputWarning, match="no group, left out: sub-009"):
        rows = BidsData(path=str(bids), label="group").study().rows

    assert [(row.subject, row.events[0].label, row.columns["age"]) for row in rows] == [
        ("007", "NA", "30"),
        ("008", "PD", "61"),
    ]
    assert "group" not in rows[0].columns
    assert labels_of(BidsData(path=str(bids), label="task", subjects=[8])) == [(0, 40, "rest")]
    with pytest.raises(InputError, match=r"data\.tasks\. Choose among: rest"):
        BidsData(path=str(bids), tasks="sleep").study()
    with pytest.raises(InputError, match="no column mood"):
        labels_of(BidsData(path=str(bids), label="mood"))


def test_only_meg_has_system_files_and_no_other_recording_is_dropped_unseen(tmp_path, rng):
    names = ["task-noise", "task-a_acq-calibration", "task-a_split-001"]
    for kind in ("eeg", "meg"):
        (folder := tmp_path / "sub-1" / kind).mkdir(parents=True)
        for name in names:
            raw_of(eeg(rng)).save(folder / f"sub-1_{name}_{kind}.fif", verbose="error")
    (tmp_path / "sub-1/eeg/sub-1_task-b_eeg.eeg").touch()

    def chosen(kind):
        with pytest.warns(InputWarning, match=r"1 recording with no header.*task-b_eeg\.eeg"):
            return len(BidsData(path=str(tmp_path), label="task", datatype=kind).study().rows)

    assert chosen("eeg") == 3
    assert chosen("meg") == 1


def test_a_join_in_a_bids_events_table_is_a_break(tmp_path, rng):
    path = write_edf(tmp_path / "sub-1_task-a_eeg.edf", eeg(rng), annotations=[(1, 1, "cue")])
    write_events(tmp_path / "sub-1_task-a_events.tsv", [(1, 1, "cue"), (8, 0, "boundary")])

    assert cortiscope.read(path).gaps == [(8, 0)]


def test_bids_events_are_inherited_from_above(tmp_path, rng):
    (folder := tmp_path / "sub-1/eeg").mkdir(parents=True)
    write_edf(folder / "sub-1_task-a_eeg.edf", eeg(rng))
    write_events(tmp_path / "task-a_events.tsv", [(1, 5, "mine")])
    write_events(tmp_path / "task-b_events.tsv", [(1, 5, "another task's")])

    assert labels_of(BidsData(path=str(tmp_path))) == [(1, 5, "mine")]


@pytest.fixture
def night(tmp_path, rng):
    write_edf(tmp_path / "night.edf", eeg(rng, seconds=150))

    def data(events, more="", **settings):
        header = "path,subject,events,events_offset" if more else "path,subject,events"
        path = write_manifest(tmp_path, header, f"night.edf,1,{events}{more}")
        return ManifestData(path=str(path), **settings)

    return data


@pytest.mark.parametrize(
    "content",
    [
        "0\n0\n2\n3\n",
        "Hypnogram of night 2\n0\n0\n2\n3\n",
        "# scored\r\n0.0\r\n0.0\r\n2.0\r\n3.0\r\n",
        "Stage\n0\n0\n2\n3\n",
        "Epoch;Stage\n1;0\n2.0;0\n4;3\n3;2\n",
        "onset,stage\n0,0\n60,2\n90,3\n",
        "Start,Stop,Label\n0,60,0\n60,90,2\n90,120,3\n",
        "Stage;Start time (ms);End time (ms)\n0;0;60000\n2;60000;90000\n3;90000;120000\n",
        "Time,Stage\n0:00:00,0\n0:01:00,2\n0:01:30,3\n",
        "# MNE-Annotations\n# onset, duration, description\n0,60,0\n60,30,2\n90,30,3\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*taken for a title")
def test_a_hypnogram_is_mapped_and_offset(night, tmp_path, content):
    (tmp_path / "stages.txt").write_text(content)

    events = labels_of(night("stages.txt", mapping={0: "wake", 2: "sleep", 3: "sleep"}, offset=10))

    assert events == [(10, 60, "wake"), (70, 30, "sleep"), (100, 30, "sleep")]


def begin_at(path, time):
    content = path.read_bytes()
    path.write_bytes(content[:176] + time.encode() + content[184:])


@pytest.mark.parametrize(
    ("began", "rows"),
    [
        ("23.59.00", "23:59:10,23:59:40,a\n23:59:50,00:00:20,b\n00:00:30,00:01:00,c"),
        ("23.59.00", "11:59:10 PM,11:59:40 PM,a\n11:59:50 PM,12:00:20 AM,b\n0:00:30,0:01:00,c"),
        ("23.59.55", "00:00:05,00:00:35,a\n00:00:45,00:01:15,b\n00:01:25,00:01:55,c"),
        ("22.00.00", "0:00:10,0:00:40,a\n0:00:50,0:01:20,b\n0:01:30,0:02:00,c"),
    ],
)
def test_clock_times_are_of_the_day_or_since_the_start(night, tmp_path, began, rows):
    begin_at(tmp_path / "night.edf", began)
    (tmp_path / "e.csv").write_text(f"start,end,label\n{rows}\n")
    offset = ""
    if began == "23.59.55":
        with pytest.raises(InputError, match=r"both as times of day \(an offset of 5\)"):
            labels_of(night("e.csv"))
        offset = ",5"

    assert labels_of(night("e.csv", offset)) == [(10, 30, "a"), (50, 30, "b"), (90, 30, "c")]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("22:00:10,22:00:40", "does not say when it began"),
        ("22:10,22:40", "hours or minutes"),
        ("0:00:40,0:00:10", "duration of 0 or more"),
        ("40,10", "duration of 0 or more"),
    ],
)
def test_times_that_cannot_be_placed_are_refused(night, tmp_path, row, cause):
    (tmp_path / "e.csv").write_text(f"start,stop,label\n{row},a\n")

    with pytest.raises(InputError, match=cause):
        labels_of(night("e.csv"))


def test_an_edf_hypnogram_is_aligned_by_its_start_time(night, tmp_path):
    marks = [edfio.EdfAnnotation(0, 30, "Sleep stage W"), edfio.EdfAnnotation(30, 60, "?")]
    edfio.Edf([], annotations=marks, starttime=datetime.time(0, 0, 5)).write(tmp_path / "h.edf")
    begin_at(tmp_path / "night.edf", "23.59.45")
    mapping = {"sleep stage w": "wake", "?": None}

    with pytest.warns(InputWarning, match="begins 20 s after"):
        assert labels_of(night("h.edf", mapping=mapping)) == [(20, 30, "wake")]
    assert labels_of(night("h.edf", ",3", mapping=mapping, offset=9)) == [(3, 30, "wake")]


def test_a_real_hypnogram_agrees_with_mne(data):
    path = data / "formats/edf/SC4001EC-Hypnogram.edf"
    peer = mne.read_annotations(path)

    assert read_events(path) == list(zip(peer.onset, peer.duration, peer.description, strict=True))


def test_a_mapping_warns_of_labels_that_it_misses_or_lacks(night, tmp_path):
    write_events(tmp_path / "e.tsv", [(0, 9, "T1"), (9, 9, "T2")])

    with pytest.warns(InputWarning) as raised:
        assert labels_of(night("e.tsv", mapping={"T1": "left", "T3": "x"})) == [(0, 9, "left")]

    assert "does not list 'T2'" in str(raised[0].message)
    assert "no effect on 'T3'" in str(raised[1].message)


def test_bad_marks_in_an_events_file_reach_the_recording(night, tmp_path):
    write_events(tmp_path / "e.tsv", [(0, 20, "rest"), (5, 1, "BAD_blink")])

    (row,) = night("e.tsv", offset=2).study().rows

    assert row.events == [(2, 20, "rest")]
    assert row.recording.annotations == [(7, 1, "BAD_blink")]


def test_a_workbook_keeps_its_zeros_and_its_labels(tmp_path, rng):
    write_edf(tmp_path / "a.edf", eeg(rng))
    book = openpyxl.Workbook()
    for row in (["My study"], [], ["Path", "Subject", "Label", "Stop"], ["a.edf", 7, "NA", 12.345]):
        book.active.append(row)
    book.active["B4"].number_format = "000"
    book.save(tmp_path / "study.xlsx")

    (row,) = read_manifest(tmp_path / "study.xlsx").rows

    assert row.subject == "007"
    assert row.events == [(0, 12.345, "NA")]


@pytest.mark.parametrize(
    ("encoding", "name", "label"),
    [
        ("cp1252", "a", "geöffnet"),
        ("cp1251", "a", "покой"),
        ("cp1250", "a", "słuchanie"),
        ("cp1250", "Dvořák", "otevřené"),
        ("cp932", "a", "安静"),
        ("mac_roman", "a", "fermé"),
    ],
)
def test_legacy_code_pages_are_read_when_named(tmp_path, rng, encoding, name, label):
    write_edf(tmp_path / f"{name}.edf", eeg(rng))
    (tmp_path / "m.csv").write_text(f"path;subject;label\n{name}.edf;1;{label}\n", encoding)

    assert labels_of(ManifestData(path=str(tmp_path / "m.csv"), encoding=encoding)) == [
        (0, 20, label)
    ]


@pytest.mark.filterwarnings("ignore:.*not on this machine")
@pytest.mark.parametrize("cell", [r"DATA\A.EDF", r"C:\Users\me\study\data\a.edf"])
def test_paths_from_windows_are_found(tmp_path, rng, cell):
    (tmp_path / "data").mkdir()
    path = write_edf(tmp_path / "data/a.edf", eeg(rng))

    (row,) = read_manifest(write_manifest(tmp_path, "path,subject,label", f"{cell},1,x")).rows

    assert row.recording.files[0].samefile(path)


@pytest.mark.parametrize("first", [r"C:\study\p1\rest.edf", "rest.edf"])
def test_a_missing_file_is_not_taken_for_another_of_its_name(train, tmp_path, rng, first):
    (tmp_path / "p1").mkdir()
    for name in ("p1/rest.edf", "rest.edf"):
        write_edf(tmp_path / name, eeg(rng))
    rows = (f"{first},p1,a", r"C:\study\p2\rest.edf,p2,b")

    done = train(write_manifest(tmp_path, "path,subject,label", *rows))

    assert done.status == 2
    assert r"p2\rest.edf does not exist" in done.err
    assert "line 2" not in done.err


def test_one_clear_decimal_comma_settles_the_others(tmp_path):
    (path := tmp_path / "e.csv").write_text("onset;duration;trial_type\n12,345;0,5;a\n")
    assert read_events(path) == [(12.345, 0.5, "a")]

    for row in ("12,345;1;a", "1.200;0,5;a"):
        path.write_text(f"onset;duration;trial_type\n{row}\n")
        with pytest.raises(InputError, match="thousands or decimals"):
            read_events(path)


def test_too_many_rows_are_refused_before_any_file_is_opened(tmp_path, monkeypatch):
    monkeypatch.setattr("cortiscope.studies.data.MAX_MANIFEST_ROWS", 1000)
    path = write_manifest(tmp_path, "path,subject,label", *["none.edf,1,x"] * 1001)

    with pytest.raises(InputError, match="limit of 1,000"):
        read_manifest(path)


def test_a_drafted_manifest_is_read_from_where_it_lies(cli, study):
    drafted = cli(
        "manifest", study.parent, "--pattern", "{subject}_{label}_raw", "--out", "m/a.xlsx"
    )
    again = cli("manifest", study.parent, "--out", "m/a.xlsx")

    assert "8 recordings of 4 subjects" in drafted.err
    assert again.status == 2
    assert "exists" in again.err
    assert labels_of(ManifestData(path="m/a.xlsx")) == [(0, 20, "0"), (0, 20, "1")] * 4


def test_a_draft_pairs_hypnograms_and_leaves_open_what_it_cannot_know(cli, tmp_path, rng):
    for name in ("SC4001E0-PSG", "SC4011E0-PSG", "=p02_night2"):
        write_edf(tmp_path / f"{name}.edf", eeg(rng))
    edfio.Edf([], annotations=[edfio.EdfAnnotation(0, 9, "W")]).write("SC4001EC-Hypnogram.edf")
    np.save("rat3.npy", eeg(rng))
    (tmp_path / "broken.edf").touch()

    finished = cli("manifest", ".")

    assert finished.out.splitlines() == [
        "path,subject,label,events,session,sfreq,unit",
        "./=p02_night2.edf,p02,,,night2,,",
        "SC4001E0-PSG.edf,,,SC4001EC-Hypnogram.edf,,,",
        "SC4011E0-PSG.edf,,,,,,",
        "rat3.npy,rat3,,,,,",
    ]
    assert "broken.edf is damaged" in finished.err
    assert "fill in: subject, label, sfreq, unit" in finished.err


def test_a_draft_names_no_subject_where_two_parts_of_a_name_could_be_one(cli, tmp_path, rng):
    (tmp_path / "S04").mkdir()
    for name in ("S04/s04_rest", "p21_rat3", "s1_p07", "s2_p07"):
        write_edf(tmp_path / f"{name}.edf", eeg(rng, seconds=1))

    rows = [line.split(",") for line in cli("manifest", ".").out.splitlines()[1:]]

    assert {path: subject for path, subject, *_ in rows} == {
        "S04/s04_rest.edf": "S04",
        "p21_rat3.edf": "rat3",
        "s1_p07.edf": "",
        "s2_p07.edf": "",
    }


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        ("S01_rest_eeg S01_Task2_eeg S02_rest_eeg S02_task2_eeg", "task rest rest task"),
        ("ill/p1 ill/p2 well/p3_night1 well/p4", "ill ill well well"),
        ("S01_smith S02_jones S03_smith", ""),
        ("S01_rest S02_rest S03 S04", ""),
    ],
)
def test_labels_are_guessed_only_from_words_that_people_share(tmp_path, rng, names, labels):
    for name in names.split():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        write_edf(tmp_path / f"{name}.edf", eeg(rng, seconds=1))

    assert " ".join(row["label"] for row in draft_manifest(tmp_path, tmp_path)).strip() == labels


def test_raw_and_epochs_objects_train_and_predict(tmp_path, rng):
    def epochs():
        raw = two_states(rng)
        events = [[1024 * trial, 0, 1 + (trial > 4)] for trial in range(10)]
        names = {"open": 1, "closed": 2}
        return mne.Epochs(raw, events, names, 0, 4 - 1 / 256, baseline=None, verbose="error")

    rows = [
        {"recording": recording, "subject": f"0{number}"}
        for number, recording in enumerate([two_states(rng), epochs(), two_states(rng)])
    ]

    metrics = cortiscope.train(rows, *QUICK, out=tmp_path / "run")
    table = cortiscope.load(metrics["out"] / "predictor.zip").predict(epochs())

    assert metrics["auc"] > 0.9
    assert table["onset"].tolist() == list(range(0, 40, 4))
    assert table["prediction"].tolist() == ["open"] * 5 + ["closed"] * 5
    assert cortiscope.read(tmp_path / "run/study/row2_epo.fif").channel_names == NAMES
    with pytest.raises(InputError, match="finished run"):
        cortiscope.train(rows, out=tmp_path / "run")


def test_a_pattern_must_say_where_columns_that_touch_end(tmp_path, rng):
    write_edf(tmp_path / "SC4012E0-PSG.edf", eeg(rng, seconds=2))

    (row,) = draft_manifest(tmp_path, tmp_path, "SC4{subject:2}{session:1}*")
    with pytest.raises(InputError, match="where a column ends"):
        draft_manifest(tmp_path, tmp_path, "SC4{subject}{session}E0-PSG")

    assert row["subject"] == "01"
    assert row["session"] == "2"


def test_a_column_called_series_can_be_a_group(tmp_path, rng):
    write_edf(tmp_path / "a.edf", eeg(rng, seconds=2))
    (tmp_path / "m.csv").write_text("path,subject,label,series\na.edf,1,rest,spring\n")

    assert further_columns(read_manifest(tmp_path / "m.csv")) == ["series"]


def write_units(path, rng, **units):
    signals = [
        edfio.EdfSignal(rng.normal(50, 20, 1280), 128, label=name, physical_dimension=unit)
        for name, unit in units.items()
    ]
    edfio.Edf(signals).write(path)
    return path


@pytest.mark.filterwarnings("error::cortiscope.InputWarning")
@pytest.mark.parametrize(("stated", "given"), [("uV", ""), ("uV", "uV"), ("", "uV")])
def test_a_target_that_states_no_unit_is_no_voltage(tmp_path, rng, stated, given):
    write_units(tmp_path / "a.edf", rng, Fpz=stated, BIS="")
    manifest = write_manifest(tmp_path, "path,subject,target,unit", f"a.edf,a,BIS,{given}")

    study = ManifestData(path=str(manifest), continuous=True).study()

    assert study.targets == {"BIS": ""}
    assert not [*unlike_targets(study, {"BIS": ""})]
    assert not [*unlike_targets(study, {"BIS": "µV"})]  # As older predictors have it.
    assert "is in no unit, where N is expected" in next(unlike_targets(study, {"BIS": "N"}))


def test_only_the_voltages_that_state_no_unit_are_warned_of_and_scaled(tmp_path, rng):
    with pytest.warns(InputWarning, match="states no unit for C4, so µV is assumed"):
        cortiscope.read(write_units(tmp_path / "a.edf", rng, Fpz="uV", C3="uV", C4=""))
    path = write_units(tmp_path / "b.edf", rng, Fpz="uV", BIS="")
    with pytest.warns(InputWarning, match="states its own unit"):
        assert cortiscope.read(path, unit="mV").get_data().mean() == pytest.approx(50, abs=2)


@pytest.mark.filterwarnings("error::cortiscope.InputWarning")
@pytest.mark.parametrize(
    ("path", "target", "unit"),
    [("a.csv", "BIS", "V"), ("a.csv", "force", "V"), ("a.npy", "3", "V"), ("a.npy", "3", "x1e6")],
)
def test_a_rows_unit_does_not_scale_a_target_that_states_none(tmp_path, rng, path, target, unit):
    samples = rng.normal([0, 0, 50], [20e-6, 20e-6, 5], (1280, 3))
    np.save(tmp_path / "a.npy", samples.T)
    np.savetxt(tmp_path / "a.csv", samples, delimiter=",", header=f"C3,C4,{target}", comments="")
    row = f"{path},a,{target},128,{unit}"
    manifest = write_manifest(tmp_path, "path,subject,target,sfreq,unit", row)

    study = ManifestData(path=str(manifest), continuous=True).study()

    assert study.rows[0].recording.get_data() == pytest.approx((samples * [1e6, 1e6, 1]).T)
    assert study.targets == {target: ""}
    # An older predictor learnt it a million times larger.
    assert "where µV is expected" in next(unlike_targets(study, {target: "µV"}))


@pytest.mark.parametrize("order", [1, -1])
def test_a_target_in_volts_that_states_no_unit_is_not_mixed_with_microvolts(tmp_path, rng, order):
    samples = rng.normal(0, 20e-6, (1280, 2))
    np.savetxt(tmp_path / "a.csv", samples, delimiter=",", header="C3,C4", comments="")
    write_units(tmp_path / "b.edf", rng, C3="uV", C4="uV")
    rows = ["a.csv,a,C4,128,V", "b.edf,b,C4,,"][::order]
    manifest = write_manifest(tmp_path, "path,subject,target,sfreq,unit", *rows)

    study = ManifestData(path=str(manifest), continuous=True).study()

    assert "Export the recordings alike" in next(unlike_targets(study, study.targets))
