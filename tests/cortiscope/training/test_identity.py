"""Through the commands: one recording or person under two names, in training and afterwards."""

import hashlib
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cortiscope
from tests.helpers import NAMES, eeg, metrics_of, raw_of, write_edf, write_manifest, write_study

pytestmark = pytest.mark.usefixtures("undrawn")

HEADER = "path,subject,label"
QUICK = ("data.window=2", "data.hop=2", "split.folds=2")


def rows_of(manifest):
    table = pd.read_csv(manifest, dtype=str)
    return [f"{manifest.parent / path},{subject},{label}" for path, subject, label in table.values]


def copy_of(source, kind, folder):
    signal, path = cortiscope.read(source).get_data(), folder / f"copy-{Path(source).stem}.edf"
    if kind == "csv":
        table = pd.DataFrame(signal.T.round(1), columns=[f"{name} (uV)" for name in NAMES])
        table.insert(0, "time", np.arange(len(table)) / 256)
        table.to_csv(path := path.with_suffix(".csv"), index=False)
    elif kind == "cropped":
        write_edf(path, signal[:, 1001 : 1001 + 9 * 256])
    elif kind == "reordered":
        write_edf(path, signal[::-1] / 1000, NAMES[::-1], unit="mV")
    else:
        write_edf(path, signal)
    return path


@pytest.fixture
def evaluate(cli, trained, tmp_path):
    def run(rows, *settings, predictor=trained / "predictor.zip", header=HEADER):
        source = f"data.path={write_manifest(tmp_path, header, *rows)}"
        return cli(
            "evaluate", f"predictor={predictor}", source, "out=scored", "tracking=none", *settings
        )

    return run


@pytest.fixture
def newcomers(tmp_path):
    """The rows of two new people, in whom the alpha is the wrong way round."""
    (folder := tmp_path / "new").mkdir()
    return rows_of(write_study(folder, 2, (("open", 15), ("closed", 0)), seed=1))


@pytest.mark.parametrize("kind", ["edf", "csv", "cropped", "reordered"])
def test_a_copy_under_another_subject_is_refused(train, study, tmp_path, kind):
    copy = copy_of(study.parent / "s1_0_raw.fif", kind, tmp_path)

    done = train(write_manifest(tmp_path, HEADER, *rows_of(study), f"{copy},other,open"), *QUICK)

    assert done.status == 2
    assert all(words in done.err for words in ("s1_0_raw.fif", copy.name, "to two subjects"))


def test_a_copy_of_a_short_clip_is_refused(train, tmp_path, rng):
    for number in range(4):
        write_edf(tmp_path / f"{number}.edf", eeg(rng, 2))
    content = bytearray((tmp_path / "0.edf").read_bytes())
    content[8:88] = b"somebody else".ljust(80)
    (tmp_path / "4.edf").write_bytes(content)
    rows = [f"{number}.edf,P{number},{'ab'[number % 2]}" for number in range(5)]

    done = train(write_manifest(tmp_path, HEADER, *rows), "data.window=1")

    assert done.status == 2
    assert "(0.edf, 4.edf) to two subjects" in done.err


def test_a_persons_copy_is_refused_unless_something_is_planted_in_it(train, study, tmp_path, rng):
    copy = copy_of(study.parent / "s1_0_raw.fif", "cropped", tmp_path)
    manifest = write_manifest(tmp_path, HEADER, *rows_of(study), f"{copy},001,closed")
    assert "twice" in train(manifest, *QUICK).err

    signal = cortiscope.read(copy).get_data()
    signal[2] += rng.normal(0, 5, signal.shape[1])
    write_edf(copy, signal)

    assert train(manifest, *QUICK, "refit=false").status == 0


def test_copies_whose_rows_do_not_overlap_are_no_fault(train, study, tmp_path):
    source = study.parent / "s1_0_raw.fif"
    rows = [f"{row},,{10 if str(source) in row else ''}" for row in rows_of(study)]
    rows.append(f"{copy_of(source, 'edf', tmp_path)},other,open,10,")

    assert train(write_manifest(tmp_path, f"{HEADER},start,stop", *rows), *QUICK).status == 0


def renamed(study, folder, *names):
    table = pd.read_csv(study, dtype=str)
    table["subject"] = table["subject"].map(
        dict(zip(table["subject"].unique(), names, strict=True))
    )
    table["path"] = [study.parent / path for path in table["path"]]
    table.to_csv(folder / "renamed.csv", index=False)
    return folder / "renamed.csv"


def test_similar_names_are_refused_until_the_user_says_whether_they_are_one(train, study, tmp_path):
    manifest = renamed(study, tmp_path, "Rat3", "Rat_03", "L1_12", "L11_2")

    asked = train(manifest, *QUICK)
    train(manifest, *QUICK, "data.similar_names=same", "refit=false", out="same")
    train(manifest, *QUICK, "data.similar_names=different", "refit=false", out="different")

    assert asked.status == 2
    assert "'Rat3' and 'Rat_03' may be one" in asked.err
    assert "L1" not in asked.err
    assert set(metrics_of("same")["subjects"]) == {"Rat3", "L1_12", "L11_2"}
    assert len(metrics_of("different")["subjects"]) == 4


def test_the_headline_of_an_evaluation_is_of_the_new_people_alone(evaluate, study, newcomers):
    done = evaluate([*rows_of(study), *newcomers])

    metrics = metrics_of("scored")
    assert metrics["auc"] < 0.1
    assert list(metrics["subjects"]) == ["100", "101"]
    assert metrics["seen_in_training"] == ["000", "001", "002", "003"]
    assert set(pd.read_csv("scored/predictions.csv")["subject"]) == {100, 101}
    assert "In 2 subjects held out" in done.out
    assert "Left out, as it was trained on them: 000, 001, 002, 003." in done.out


@pytest.mark.parametrize("kind", ["edf", "cropped"])
def test_copies_of_the_training_files_are_refused_even_far_from_the_run(
    evaluate, study, trained, tmp_path, kind
):
    shutil.copy(trained / "predictor.zip", "sent.zip")
    cells = [row.split(",") for row in rows_of(study)]
    rows = [f"{copy_of(path, kind, tmp_path)},X{name},{label}" for path, name, label in cells]

    done = evaluate(rows, predictor="sent.zip")

    assert done.status == 2
    assert "was trained on the samples of every recording" in done.err


def test_an_evaluation_refuses_one_person_under_two_names(evaluate, newcomers, tmp_path):
    path, _, label = newcomers[0].split(",")

    copied = evaluate([*newcomers, f"{copy_of(path, 'edf', tmp_path)},other,{label}"])
    respelt = evaluate([newcomers[0].replace(",100,", ",sub-100,"), *newcomers[1:]])

    assert copied.status == 2
    assert "to two subjects" in copied.err
    assert respelt.status == 2
    assert "may be one" in respelt.err


def test_names_are_checked_only_beside_the_run(evaluate, trained, newcomers):
    rows = [row.replace(",100,", ",sub-2,") for row in newcomers]
    shutil.copy(trained / "predictor.zip", "sent.zip")

    evaluate(rows)
    assert metrics_of("scored")["seen_in_training"] == ["sub-2"]
    evaluate(rows, "overwrite=true", "data.similar_names=different")
    assert metrics_of("scored")["seen_in_training"] == []
    evaluate(rows, "overwrite=true", predictor="sent.zip")
    assert "could not be checked by name" in Path("scored/report.html").read_text("utf-8")


def test_the_rest_of_a_training_file_is_scored_as_no_new_person(train, evaluate, tmp_path, rng):
    for name, alpha in (("open", 0), ("closed", 15)):
        raw_of(eeg(rng, 60, alpha=alpha)).save(tmp_path / f"{name}_raw.fif", verbose="error")
    header = f"{HEADER},start,stop"
    first, rest = (
        [f"{name}_raw.fif,me,{name},{span}" for name in ("open", "closed")]
        for span in ("0,40", "40,60")
    )
    train(write_manifest(tmp_path, header, *first), *QUICK)

    done = evaluate(rest, predictor="run", header=header)

    assert "In new recordings of 1 subject whom it was trained on" in done.out
    assert "says nothing of new people" in done.out
    assert evaluate(first, "overwrite=true", predictor="run", header=header).status == 2


def test_a_predictor_is_the_same_whatever_its_subjects_are_called(train, study, tmp_path):
    """So nothing in it can confirm a name. The order of the names deals the folds."""
    names = ["1234567", "2345678", "3456789", "4567890"]

    train(study, *QUICK, out="first")
    train(renamed(study, tmp_path, *names), *QUICK, out="second")

    assert Path("first/predictor.zip").read_bytes() == Path("second/predictor.zip").read_bytes()
    document = zipfile.ZipFile("second/predictor.zip").read("predictor.json").decode()
    file_digest = hashlib.sha256((study.parent / "s0_0_raw.fif").read_bytes()).digest()
    assert hashlib.sha256(file_digest).hexdigest() not in document


def test_a_predictor_of_the_release_still_knows_its_subjects_by_name(evaluate, tmp_path):
    fixtures = Path(__file__).parents[2] / "fixtures" / "format-1"
    predictor = cortiscope.load(fixtures / "logistic.zip")

    row = f"{fixtures / 'simulated.edf'},sim0-01,{predictor.classes[0]}"
    evaluate([row], predictor=fixtures / "logistic.zip")

    assert metrics_of("scored")["seen_in_training"] == ["sim0-01"]
