"""Rows with both a label and states, and `data.where`."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cortiscope
from cortiscope import InputError, InputWarning
from cortiscope.experiments.resuming import _row_text
from cortiscope.io.recording import Event
from cortiscope.studies.data import BidsData, ManifestData
from cortiscope.studies.labelling import Labelling
from cortiscope.studies.pairs import parse_where
from tests.helpers import eeg, read, write_edf, write_manifest

pytestmark = pytest.mark.filterwarnings("ignore::cortiscope.InputWarning")

EPOCHS = ["Wake"] * 3 + ["NREM"] * 5 + ["REM"] * 5 + ["Wake"] + ["artefact"] * 3  # of 4 s, in 80 s
BOUTS = [(0, 12, "Wake"), (12, 32, "NREM"), (32, 52, "REM"), (52, 56, "Wake"), (68, 80, "")]
MICE = {
    f"m{n}": ("ko" if n % 2 else "wt", "FFfMMM"[n], ("1", "10E-01", "2.0")[n % 3]) for n in range(6)
}


def write_epochs(path, epochs):
    lines = (f"{4 * number}\t4\t{state}\n" for number, state in enumerate(epochs))
    path.write_text("onset\tduration\ttrial_type\n" + "".join(lines))


@pytest.fixture(scope="module")
def mice(tmp_path_factory):
    """Mutants have a rhythm in REM alone. `cut.csv` has the same bouts, cut by hand."""
    folder, rng = tmp_path_factory.mktemp("mice"), np.random.default_rng(0)
    write_epochs(folder / "states.tsv", EPOCHS)
    write_epochs(folder / "awake.tsv", ["wake"] * 10 + ["nrem"] * 10)
    write_epochs(folder / "codes.tsv", [1] * 10 + [3] * 10)
    lines, cut = ["path,subject,label,events,sex,Batch"], ["path,subject,label,start,stop,state"]
    for name, (label, sex, batch) in MICE.items():
        signal = eeg(rng, 80)
        signal[:, 32 * 256 : 52 * 256] = eeg(rng, 20, alpha=20 * (label == "ko"))
        file = write_edf(folder / f"{name}.edf", signal)
        lines.append(f"{file},{name},{label},{folder}/states.tsv,{sex},{batch}")
        cut += [f"{file},{name},{label},{start},{stop},{state}" for start, stop, state in BOUTS]
    (folder / "cut.csv").write_text("\n".join(cut))
    return write_manifest(folder, *lines)


def study_of(path, **settings):
    study = ManifestData(path=str(path), **settings).study()
    study.refuse()
    return study


def edited(mice, folder, old, new, count=1):
    return write_manifest(folder, mice.read_text().replace(old, new, count))


def test_windows_span_epochs_but_no_change_of_state_as_in_rows_cut_by_hand(mice):
    settings = ("data.window=10", "data.hop=10", "model=bandpower")
    with pytest.warns(InputWarning, match="shorter than a window of 10 s: 25% of Wake"):
        by_events = cortiscope.windows(mice, *settings)
    with pytest.warns(InputWarning, match="6 rows in which no state lasts a window"):
        by_hand = cortiscope.windows(mice.with_name("cut.csv"), *settings)

    for study in (by_events, by_hand):
        assert study.classes == ["ko", "wt"]
        assert study.onsets.tolist() == [0, 12, 22, 32, 42, 68] * 6
        assert study.states.tolist() == ["Wake", "NREM", "NREM", "REM", "REM", ""] * 6
        spectra = np.abs(np.fft.rfft(study.windows[:, -1]))
        has_rhythm = spectra[:, 100] > 10 * np.median(spectra[:, 80:120], axis=1)
        assert (has_rhythm == (study.states == "REM") & (study.labels == 0)).all()


@given(st.lists(st.sampled_from(["Wake", "NREM", "REM"]), min_size=1, max_size=20))
def test_bouts_tile_the_recording_and_keep_each_epochs_state(mice, epochs):
    written = [Event(4.0 * number, 4.0, state) for number, state in enumerate(epochs)]

    bouts = Labelling().bouts(written, read(mice.with_name("m0.edf")))

    assert [bout.label for bout in bouts for _ in range(round(bout.duration / 4))] == [
        *epochs,
        *[""] * (20 - len(epochs)),
    ]
    assert len(bouts) == (pd.Series(epochs).shift() != epochs).sum() + (len(epochs) < 20)


@pytest.mark.parametrize(
    ("where", "subjects", "states"),
    [
        ({"State": "rem"}, "012345", ["REM"]),
        ("{state: [R, 'awake'], sex: female}", "012", ["REM", "Wake"]),
        ({"batch": 1, "state": None}, "0134", ["NREM", "REM", "Wake"]),
        ({"batch": "02", "label": "WT", "state": "non-REM"}, "2", ["NREM"]),
    ],
)
def test_values_match_as_people_type_them(mice, where, subjects, states):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = study_of(mice, where=where)

    assert (study.subjects, study.states) == ([f"m{number}" for number in subjects], states)
    assert not [note for note in caught if "left out" in str(note.message)]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"state": "N2"}, "no state N2 for data.where. Choose among: NREM, REM, Wake"),
        ({"sex": ["F", "X"]}, "no sex X for data.where. Choose among: F, f, M"),
        ({"cage": 1}, "no such column. Choose among: .*sex, batch, state"),
        ({"subject": "m0", "sex": "M"}, "No row of .* has subject m0 and sex M"),
        ("{state:REM,NREM}", "must be as in"),
        ("state=REM", "must be as in"),
        ({"state": []}, "must be as in"),
    ],
)
def test_a_condition_that_nothing_meets_is_refused_with_what_there_is(mice, where, message):
    with pytest.raises(InputError, match=message):
        study_of(mice, where=where)


def test_names_with_odd_characters_reach_the_setting_as_text():
    assert parse_where('{"Age (d)":[P13, "a,b"],état:éveil}') == {
        "age_(d)": ["P13", "a,b"],
        "état": ["éveil"],
    }


def test_a_setting_that_no_file_of_events_uses_is_named(mice, tmp_path):
    (tmp_path / "list.txt").write_text("Wake\n" * 10 + "REM\n" * 10)
    listed = edited(mice, tmp_path, f"{mice.parent}/states.tsv", f"{tmp_path}/list.txt", -1)
    for manifest, unused in ((mice, "data.stage_seconds"), (listed, "data.events_column")):
        with pytest.warns(InputWarning, match="has no effect") as caught:
            study_of(manifest, stage_seconds=4, events_column="trial_type")
        said = [str(warning.message) for warning in caught]
        assert [text.split()[0] for text in said if "no effect" in text] == [unused]


def test_a_subject_who_is_left_with_nothing_is_named(mice, tmp_path):
    with pytest.warns(InputWarning, match="1 subject with no state REM, left out: m0"):
        study = study_of(edited(mice, tmp_path, "states.tsv", "awake.tsv"), where={"state": "REM"})
    assert (len(study.subjects), study.unselected_subjects) == (5, 1)
    with pytest.warns(InputWarning, match="1 subject with no row of sex M, left out: m0"):
        study_of(edited(mice, tmp_path, ",F,", ",,"), where={"sex": "M"})
    with pytest.warns(InputWarning, match="1 subject with no row of batch 2.0, left out: m0"):
        study_of(edited(mice, tmp_path, ",F,1", ",F,about 2"), where={"batch": 2})


def test_a_mapping_renames_states_and_labels_each_without_dropping_the_other(mice, tmp_path):
    coded = edited(mice, tmp_path, "states.tsv", "codes.tsv", -1)
    for name in ("REM", 3):
        study = study_of(coded, mapping={3: "REM"}, where={"state": name})
        assert study.rows[0].events == [Event(40, 40, "wt")]
        assert study.where == {"state": ["REM"]}
    study = study_of(mice, mapping={"wt": "control", "ko": "mutant", "Wake": None})
    assert (study.states, study.rows[0].events[0]) == (["NREM", "REM"], Event(12, 20, "control"))
    with pytest.raises(InputError, match="'1', which is both a label and a state"):
        study_of(edited(coded, tmp_path, ",wt,", ",1,", -1), mapping={1: "wake"})


def test_a_row_without_its_label_does_not_turn_states_into_classes(mice, tmp_path):
    with pytest.raises(InputError, match="line 2: Fill in the label"):
        study_of(edited(mice, tmp_path, ",wt,", ",,"))


def test_a_number_is_estimated_within_a_state(mice, tmp_path):
    unlabelled = edited(mice, tmp_path, "label", "genotype")
    row = study_of(unlabelled, target="batch", where={"state": "REM"}).rows[0]
    assert (row.number, row.events) == (1, [Event(32, 20, "")])


def test_states_are_discovered_within_rows_of_one_state_but_not_within_its_events(mice):
    rows = study_of(mice.with_name("cut.csv"), where={"state": "REM"}).unlabelled().rows
    assert [(row.start, row.stop) for row in rows] == [(32, 52)] * 6
    with pytest.raises(InputError, match="discovered in whole rows"):
        study_of(mice, where={"state": "REM"}).unlabelled()


def test_other_states_in_the_same_times_are_other_data_to_a_resumed_sweep(mice):
    rows = [study_of(mice, mapping=mapping).rows[0] for mapping in (None, {"REM": "dream"})]
    assert rows[0].events == rows[1].events
    assert _row_text(rows[0]) != _row_text(rows[1])


def test_bids_takes_states_from_its_events_and_columns_from_its_participants(mice, tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tgroup\tsex\n0\twt\tF\n1\tko\tM\n")
    for number in range(2):
        (folder := tmp_path / f"sub-{number}" / "eeg").mkdir(parents=True)
        stem = f"sub-{number}_task-sleep"
        (folder / f"{stem}_eeg.edf").write_bytes(mice.with_name(f"m{number}.edf").read_bytes())
        write_epochs(folder / f"{stem}_events.tsv", EPOCHS)

    def events(where):
        study = BidsData(path=str(tmp_path), label="group", where=where).study()
        return [row.events for row in study.rows]

    assert events({"state": "REM", "sex": "m"}) == [[Event(32, 20, "ko")]]
    assert events({"group": "wt"}) == [[Event(0, 80, "wt")]]


@pytest.mark.usefixtures("undrawn")
def test_a_model_of_one_state_says_so_and_is_evaluated_on_that_state(mice, cli, tmp_path):
    def run(command, manifest, out, *words):
        return cli(command, f"data.path={manifest}", f"out={out}", "tracking=none", *words)

    where = "data.where={state:[rem],subject:[m0,m1,m2,m3]}"
    assert run("train", mice, "run", "model=bandpower", where).status == 0
    table = pd.read_csv("run/predictions.csv")
    assert set(table["state"]) == {"REM"}
    assert table["onset"].between(32, 48).all()
    assert "This holds only for state REM" in (tmp_path / "run/report.html").read_text()
    assert "left out 2 further subjects with no data" in (tmp_path / "run/methods.md").read_text()
    assert cortiscope.load("run/predictor.zip").card.where == {"state": ["REM"]}
    predicted = cli("predict", "run/predictor.zip", mice.with_name("m5.edf"), "--out", "m5.csv")
    assert "trained only on state REM" in predicted.err

    predictor = "predictor=run/predictor.zip"
    scored = run("evaluate", mice.with_name("cut.csv"), "same", predictor)
    assert "trained only" not in scored.err
    assert set(pd.read_csv("same/predictions.csv")["state"]) == {"REM"}
    stateless = edited(mice, tmp_path, "events", "remark")
    assert "give it the events of its states" in run("evaluate", stateless, "all", predictor).err
    awake = edited(mice, tmp_path, "states.tsv", "awake.tsv", -1)
    assert "has the states nrem and wake" in run("evaluate", awake, "none", predictor).err
