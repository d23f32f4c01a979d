"""A run costs the user no file: neither one of their own, nor the run that it fails to replace."""

import errno
import os
import re
import shutil
import zipfile
from datetime import UTC, date, datetime
from pathlib import Path

import mne
import pandas as pd
import pytest

import cortiscope
from tests.helpers import eeg, metrics_of, raw_of

pytestmark = pytest.mark.usefixtures("undrawn")

QUICK = ("split.folds=2", "data.hop=4", "data.channels=[Fp1]")
NETWORK = ("model=envelope", "model.branches=2", "model.max_frequency=20", "shuffles=0")


def contents(folder="run"):
    """Return each file that a user sees."""
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in paths if "/." not in path.as_posix()}


@pytest.fixture(params=["listed", "unlisted"])
def old_run(request, cli, trained):
    """A finished run in `run`. Version 0.1 wrote no hidden list of its files."""
    ignored = shutil.ignore_patterns(".*") if request.param == "unlisted" else None
    shutil.copytree(trained, "run", ignore=ignored)


@pytest.mark.parametrize(
    "name",
    [
        "words.csv",
        "subject_predictions.csv",
        "config.yaml",
        "metrics.json",
        "report.html",
        "methods.md",
        "figures",
    ],
)
def test_a_users_file_of_the_same_name_is_refused_before_training(train, study, name):
    Path("run").mkdir()
    Path("run", name).write_text('{"mine": 1}')

    done = train(study, "overwrite=true")

    assert done.status == 2
    assert len(done.err.splitlines()) == 1
    assert f"run/{name}" in done.err
    assert [path.read_text() for path in Path("run").iterdir()] == ['{"mine": 1}']


@pytest.mark.usefixtures("old_run")
def test_overwriting_spares_other_files_and_keeps_a_file_private(train, study):
    Path("run/checkpoints").mkdir()
    users_files = [Path("run/notes.txt"), Path("run/checkpoints/best.ckpt")]
    for path in users_files:
        path.write_text("mine")
    Path("run/predictions.csv").chmod(0o600)

    assert train(study, *QUICK, "overwrite=true").status == 0

    assert metrics_of()["auc"] < 0.8
    assert [path.read_text() for path in users_files] == ["mine", "mine"]
    assert Path("run/predictions.csv").stat().st_mode & 0o777 == 0o600


@pytest.mark.usefixtures("old_run")
def test_a_runs_file_that_the_user_changed_is_theirs(train, study):
    pd.read_csv("run/predictions.csv").assign(note="seen").to_csv(
        "run/predictions.csv", index=False
    )
    Path("run/config.yaml").write_text(Path("run/config.yaml").read_text() + "# the best so far\n")
    before = contents()

    done = train(study, "overwrite=true")

    assert done.status == 2
    assert contents() == before
    assert "run/config.yaml and run/predictions.csv" in done.err


@pytest.mark.rendered
@pytest.mark.usefixtures("old_run")
def test_overwriting_leaves_no_stale_figure_and_spares_an_edited_one(train, study):
    edited, figures = Path("run/figures/roc_and_confusion.svg"), Path("run/figures")
    edited.write_text("mine")
    assert (figures / "activity_over_time.csv").exists()

    assert train(study, "model=bandpower", *QUICK, "overwrite=true").status == 0

    named = set(re.findall(r"figures/(\w+\.\w+)", Path("run/report.html").read_text("utf-8")))
    assert {path.name for path in figures.iterdir()} == named | {edited.name}
    assert {"roc_and_confusion_2.svg", "roc_and_confusion_2.csv"} <= named
    assert "activity_over_time.csv" not in named
    assert edited.read_text() == "mine"


@pytest.mark.usefixtures("old_run")
def test_no_run_replaces_its_own_input(train, cli):
    before = contents()

    evaluated = cli("evaluate", "predictor=run", "out=run", "overwrite=true", "tracking=none")
    Path("study.csv").write_text("path,subject,events\na.edf,A,run/predictions.csv\n")
    trained = [train(path, "overwrite=true") for path in ("run/predictions.csv", "study.csv")]

    assert evaluated.status == 2
    assert contents() == before
    assert "holds a training run" in evaluated.err
    assert all("run/predictions.csv is an input" in done.err for done in trained)


@pytest.mark.parametrize(("call", "failing"), [("fsync", 3), ("replace", 9)])
def test_a_failed_write_leaves_the_old_run_whole(train, study, monkeypatch, call, failing):
    train(study, *QUICK, "purpose=old")  # This also fills the cache, which then writes no more.
    before = contents()
    calls = []
    works = getattr(os, call)

    def fails_once(*arguments):
        calls.append(arguments)
        if len(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        return works(*arguments)

    monkeypatch.setattr(os, call, fails_once)
    done = train(study, *QUICK, "overwrite=true")

    assert done.status == 2
    assert contents() == before
    assert "run cannot be written: No space left" in done.err


def test_a_kill_among_the_renames_is_undone_by_the_next_command(train, study, trained):
    shutil.copytree(trained, "run")
    before, replace = contents(), os.replace

    def dies(source, target):
        replace(source, target)
        if Path(target) == Path("run/predictor.zip"):
            os._exit(9)

    if not (child := os.fork()):
        try:
            os.replace = dies
            train(study, *QUICK, "overwrite=true")
        finally:
            os._exit(0)

    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
    assert not Path("run/metrics.json").exists()
    assert "already holds a finished run" in train(study).err
    assert contents() == before


@pytest.mark.usefixtures("unexported")
def test_a_networks_checkpoints_stay_until_the_new_run_is_whole(train, study, monkeypatch):
    words = (*NETWORK, *QUICK, "trainer.max_epochs=0")
    train(study, *words)
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr("cortiscope.experiments.run.run_report", lambda *_: interrupt())
        assert train(study, *words, "seed=1", "overwrite=true").status == 1
    assert contents() == before

    assert train(study, *words, "seed=1", "overwrite=true").status == 0

    old, new = (
        {path for path in files if path.suffix == ".ckpt"} for files in (before, contents())
    )
    assert len(new) == len(old)
    assert old & new == set()


@pytest.mark.usefixtures("unexported")
def test_a_checkpoint_with_zeroed_weights_is_not_resumed(train, study):
    words = (*NETWORK, *QUICK, "trainer.max_epochs=0")
    train(study, *words)
    for path in Path("run/checkpoints").iterdir():
        with zipfile.ZipFile(path) as archive:
            weights = max(
                (archive.read(name) for name in archive.namelist() if "/data/" in name), key=len
            )
        path.write_bytes(path.read_bytes().replace(weights, bytes(len(weights))))

    done = train(study, *words, "trainer.resume=run", out="again")

    assert "is damaged, so that fit starts anew" in done.err
    assert metrics_of("again")["auc"] == metrics_of()["auc"]


def interrupt():
    raise KeyboardInterrupt


@pytest.fixture
def rows(rng):
    def recording(alpha):
        raw = raw_of(eeg(rng, seconds=22, alpha=alpha))
        raw.set_meas_date(datetime(2021, 3, 4, 22, 15, tzinfo=UTC))
        raw.info["subject_info"] = {
            "last_name": "Okafor",
            "his_id": "Okafor-4471",
            "birthday": date(1961, 5, 17),
        }
        raw.info["description"] = raw.info["experimenter"] = "Okafor"
        raw.info["device_info"] = {"type": "cap", "site": "Okafor ward"}
        return raw.set_annotations(mne.Annotations([1, 21], [1, 0.5], ["Okafor woke", "BAD_move"]))

    table = [
        {"recording": recording(alpha), "subject": subject, "label": label}
        for subject in "AB"
        for label, alpha in (("open", 0), ("closed", 15))
    ]
    epochs = mne.make_fixed_length_epochs(table[0]["recording"], 4, preload=True, verbose="error")
    epochs.metadata = pd.DataFrame({"patient": ["Okafor"] * len(epochs)})
    table[0]["recording"] = epochs
    return table


def test_objects_are_kept_private_and_anonymous_and_repeat_the_run(cli, rows):
    metrics = cortiscope.train(rows, "model=baf", *QUICK, "tracking=none", out="run")

    assert not [path for path, content in contents().items() if b"Okafor" in content]
    kept = mne.io.read_raw("run/study/row2_raw.fif", verbose="error")
    assert kept.info["subject_info"] is None
    assert kept.info["meas_date"] == datetime(2000, 1, 1, 22, 15, tzinfo=UTC)
    assert list(kept.annotations.description) == ["BAD_move"]
    assert kept.annotations.onset[0] == 21
    assert Path("run/study").stat().st_mode & 0o777 == 0o700
    for row in rows:
        assert row["recording"].info["subject_info"]["last_name"] == "Okafor"
        assert row["recording"].info["meas_date"].year == 2021
        assert len(row["recording"].annotations) == 2
    cli("train", "--config-name", "run/config.yaml", "out=again")
    assert metrics_of("again")["auc"] == metrics["auc"]


def test_objects_replace_only_their_own_runs_study_and_only_on_success(cli, rows):
    Path("run/study").mkdir(parents=True)
    Path("run/study/manifest.txt").write_text("mine")
    words = (*QUICK, "tracking=none", "overwrite=true")
    cortiscope.train(rows, "model=baf", *words, out="run")
    before = contents()

    with pytest.raises(cortiscope.InputError):
        cortiscope.train(rows[:1], "model=baf", *words, out="run")
    assert contents() == before
    cortiscope.train(rows, "model=baf", *words, out="run")

    assert sorted(path.name for path in Path("run").glob("study*")) == ["study", "study-3"]
    assert Path("run/study/manifest.txt").read_text() == "mine"
