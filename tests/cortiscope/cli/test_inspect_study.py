import json

import numpy as np
import pandas as pd
import pytest

from tests.helpers import NAMES, eeg, write_edf, write_manifest


def test_a_faultless_study_shows_its_people_classes_hours_and_channels(cli, study):
    finished = cli("inspect", study, "--json")

    facts = json.loads(finished.out)
    assert (finished.status, facts["faults"], facts["channels"]) == (0, [], NAMES)
    assert list(facts["subjects"]) == ["000", "001", "002", "003"]
    assert facts["hours"] == pytest.approx(160 / 3600)
    assert facts["classes"]["open"] == {
        "subjects": 4,
        "events": 4,
        "hours": pytest.approx(80 / 3600),
    }
    assert "4 subjects, 8 recordings, 2.67 min, 100% usable" in cli("inspect", study).out


def test_faults_of_every_stage_are_listed_together(cli, tmp_path, rng):
    for name in "abcde":
        write_edf(tmp_path / f"{name}.edf", eeg(rng))
    write_edf(tmp_path / "short.edf", eeg(rng, 2))
    write_edf(tmp_path / "large.edf", 1000 * eeg(rng))
    write_edf(tmp_path / "flat.edf", eeg(rng) * (np.arange(5120) < 2048))
    write_edf(tmp_path / "original.edf", signal := eeg(rng, 30))
    write_edf(tmp_path / "copy.edf", signal[:, 1000:6120])
    names = [*"abcde", "short", "large", "flat", "original", "copy", "a", "absent"]
    rows = [f"{name}.edf,P{n},{'xy'[n % 2]}" for n, name in enumerate(names)]

    finished = cli("inspect", write_manifest(tmp_path, "path,subject,label", *rows), "--json")

    facts = json.loads(finished.out)
    expected = ["absent.edf", "shorter than a window", "(a.edf) to two", "1,000 times", "a copy of"]
    assert finished.status == 2
    assert [sum(text in fault for fault in facts["faults"]) for text in expected] == [1] * 5
    assert facts["subjects"]["P7"]["usable"] == pytest.approx(0.4)
    assert any(warning.startswith("flat.edf: 3 of 5 windows") for warning in facts["warnings"])


def test_no_fault_is_cut_from_a_long_list(cli, tmp_path):
    rows = [f"absent{n}.edf,P{n},x" for n in range(60)]

    finished = cli("inspect", write_manifest(tmp_path, "path,subject,label", *rows))

    assert finished.status == 2
    assert finished.out.count("does not exist") == 60


def test_a_study_with_no_labels_offers_its_numbers(cli, tmp_path, rng):
    rows = [f"{write_edf(tmp_path / f'{n}.edf', eeg(rng, 5)).name};P{n};{n}0,5" for n in (2, 3, 4)]
    path = write_manifest(tmp_path, "Ages", "Path;Subject;Age", *rows)

    assert "use data.target=age or experiment=discover" in cli("inspect", path).out
    assert "age: 20.5 to 40.5, median 30.5" in cli("inspect", path, "data.target=age").out


def test_a_bids_dataset_is_a_study(cli, tmp_path, rng):
    for name in ("01", "02"):
        (folder := tmp_path / "bids" / f"sub-{name}" / "eeg").mkdir(parents=True)
        write_edf(folder / f"sub-{name}_task-a_eeg.edf", eeg(rng, 10))
        events = "onset\tduration\ttrial_type\n0\t5\tgo\n" + "5\t5\tstop\n" * (name == "01")
        (folder / f"sub-{name}_task-a_events.tsv").write_text(events)

    facts = json.loads(cli("inspect", "bids", "--json").out)

    assert {name: of["subjects"] for name, of in facts["classes"].items()} == {"go": 2, "stop": 1}
    assert "'stop' comes only from 01" in facts["faults"][0]


@pytest.mark.parametrize("events", ["", "onset\tduration\ttrial_type\n1\t0.05\tripple\n"])
def test_a_bids_dataset_with_nothing_to_train_on_shows_its_recordings(cli, tmp_path, rng, events):
    (folder := tmp_path / "bids/sub-01/eeg").mkdir(parents=True)
    write_edf(folder / "sub-01_task-a_eeg.edf", eeg(rng, 10))
    if events:
        (folder / "sub-01_task-a_events.tsv").write_text(events)

    done = cli("inspect", "bids")

    assert done.status == 0, done.out + done.err
    assert "sub-01_task-a_eeg.edf" in done.out
    assert done.out.count("None") == 1
    assert ("None to train on. Its longest event lasts 0.05 s" in done.out) == bool(events)
    assert cli("inspect", "bids", "data.window=2").status == 2 * bool(events)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("W\nW\nN1\nN2\n" * 5, "seems to be a hypnogram"),
        ("0\n0\n1\n2\n" * 5, "If it is a hypnogram"),
        ("onset\tduration\ttrial_type\n1\t2\tspindle\n9\t1\tspindle\n", "a file of events"),
    ],
)
def test_a_file_of_events_is_named_with_the_command_that_shows_it(cli, tmp_path, content, said):
    (tmp_path / "my night.txt").write_text(content)

    done = cli("inspect", "my night.txt")

    assert done.status == 2
    assert said in done.err
    assert 'cortiscope inspect RECORDING --events "my night.txt"' in done.err


def test_a_table_of_signal_is_a_recording_and_a_misnamed_manifest_is_not(cli, tmp_path, rng):
    table = pd.DataFrame(eeg(rng, 4).T, columns=NAMES).assign(subject=7, label=1)
    table.to_csv("signal.csv", index=False)
    misnamed = write_manifest(tmp_path, "file,subject,label", "a.edf,P1,x", "b.edf,P2,y")

    facts = json.loads(cli("inspect", "signal.csv", "--sfreq", 256, "--unit", "uV", "--json").out)

    assert facts["duration"] == 4
    assert "There is no column path" in cli("inspect", misnamed).out
    assert cli("inspect", "signal.csv", "data.window=2").status == 2
