"""Confounds are found unasked, and each flag is followed through."""

import datetime
import html
import re
import shlex
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import edfio
import numpy as np
import pytest

import cortiscope
from cortiscope.cli.main import main
from cortiscope.io.recording import Event
from cortiscope.io.samples import from_array
from cortiscope.predictor.confound_check import ConfoundCheck
from cortiscope.reports.runs.confound_sections import confound_opening, confound_sentences
from cortiscope.studies.cohort import cut
from cortiscope.studies.study import Row, Study
from cortiscope.training.confound_effects import HeldOut, confound_effect, label_by_covariate
from cortiscope.training.confounds import search_confounds
from tests.helpers import NAMES, eeg, metrics_of, pipeline_of, tone, write_edf, write_manifest

pytestmark = pytest.mark.filterwarnings("ignore::cortiscope.InputWarning")
QUICK = ("model=bandpower", "tracking=none", "data.window=2", "data.hop=2", "split.folds=2")


def row_of(rng, subject, label, name="", signal=None, columns=None, sfreq=256, **header):
    signal = eeg(rng, 8, sfreq, channels=1) if signal is None else signal
    recording = replace(from_array(name, signal, sfreq, ["O1"]), **header)
    seconds = recording.duration
    labels = label if isinstance(label, list) else [label]
    events = [
        Event(n * seconds / len(labels), seconds / len(labels), x) for n, x in enumerate(labels)
    ]
    return Row(name, name, recording, f"s{subject}", "", 0, seconds, events, columns=columns or {})


def searched(rows):
    study = Study("study", rows, [])
    classes = sorted({event.label for row in rows for event in row.events})
    pipeline = pipeline_of(["O1"], window=1.0, max_frequency=40.0)
    cohort = cut(study, pipeline, classes, False)
    return search_confounds(study, cohort, ["O1"], None, None, 0), cohort


def statuses(rows):
    return {name: test.status for name, test in searched(rows)[0].tests.items()}


@pytest.mark.parametrize(
    ("hum", "hz", "gain", "flagged"),
    [
        ((8, 30), 50, 1, True),
        ((0, 20), 60, 1, True),
        ((0, 0), 50, 3, False),
        ((20, 20), 50, 3, False),
    ],
)
def test_hum_is_called_mains_and_broadband_power_is_not(rng, hum, hz, gain, flagged):
    def signal(label):
        return eeg(rng, 12, channels=1) * gain**label + hum[label] * tone(hz, 12)

    found = statuses([row_of(rng, n, "ab"[n % 2], signal=signal(n % 2)) for n in range(12)])

    assert (found.get("mains") == "flagged") == flagged


def test_files_tell_their_date_hour_rate_length_and_faults(rng):
    def row(n):
        patient, sfreq = n % 2, (256, 90)[n % 2]  # The mains lies above what 90 Hz can hold.
        signal = eeg(rng, 10 + 6 * patient + n // 6, sfreq, channels=1)
        signal[:, : 3 * sfreq * patient] = np.nan
        day, hour = datetime.date(2024, 3 + patient, 1 + n), (12 + 12 * patient + n / 6 - 0.9) % 24
        return row_of(rng, n, "ab"[patient], "", signal, None, sfreq, date=day, clock=3600 * hour)

    search, _ = searched([*map(row, range(12))])

    assert search.named("flagged") == [*search.tests]
    assert {*search.tests} == {"date", "time of day", "sampling rate", "length", "faulty signal"}


def test_anonymised_dates_tell_nothing(rng):
    days = [datetime.date(2010 + n % 2, 1, 1) for n in range(8)]

    assert not statuses([row_of(rng, n, "ab"[n % 2], date=days[n], clock=0) for n in range(8)])


@pytest.mark.parametrize(
    ("labels_of", "status"),
    [
        (lambda n: "aabb", "flagged"),
        (lambda n: "abab", "no sign"),
        (lambda n: ["aabb", "bbaa"][n % 2], "no sign"),
    ],
)
def test_only_a_fixed_order_of_blocks_is_flagged(rng, labels_of, status):
    assert statuses([row_of(rng, n, [*labels_of(n)]) for n in range(12)]) == {"order": status}


@pytest.mark.parametrize(
    ("name_of", "clock_of", "status"),
    [
        (lambda n, k: f"s{n}_{k + 1}.edf", lambda n, k: None, "flagged"),
        (lambda n, k: f"s{n}_{k + 1}.edf", lambda n, k: 9000 + 60 * ((n + k) % 2), "no sign"),
        (lambda n, k: f"s{n}_{'xy'[k]}.edf", lambda n, k: 9000 + 60 * k, "flagged"),
        (lambda n, k: f"s{n}_{'xy'[k]}.edf", lambda n, k: 9000 + k, None),  # times of an export
        (lambda n, k: f"s{n}_{k}.edf", lambda n, k: None, None),
        (lambda n, k: f"{2 * n + k}.edf", lambda n, k: None, None),
    ],
)
def test_recordings_are_ordered_by_their_clocks_or_else_names(rng, name_of, clock_of, status):
    rows = [
        row_of(rng, n, "ab"[k], name_of(n, k), clock=clock_of(n, k))
        for n in range(4)
        for k in range(2)
    ]

    assert statuses(rows).get("order") == status


def test_a_column_that_differs_between_a_persons_rows_is_tested_within_them(rng):
    def columns(n, k):
        return {"cap": ["wet", "dry"][k ^ (n == 0)], "sex": "fm"[n % 2], "room": "xy"[(n + k) % 2]}

    rows = [row_of(rng, n, "ab"[k], columns=columns(n, k)) for n in range(14) for k in range(2)]

    assert statuses(rows) == {"cap": "flagged", "sex": "no sign", "room": "no sign"}


def test_the_imbalance_of_a_small_study_is_not_excluded(rng):
    columns = [{"batch": "XY"[(n % 2) ^ (n < 2)], "sex": "fm"[n // 6]} for n in range(12)]

    search, cohort = searched([row_of(rng, n, "ab"[n % 2], columns=columns[n]) for n in range(12)])

    found = {name: test.status for name, test in search.tests.items()}
    assert found == {"batch": "not excluded", "sex": "no sign"}
    table = label_by_covariate(search.tests["batch"], cohort)
    assert table.to_dict("index") == {"X": {"a": 5, "b": 1}, "Y": {"a": 1, "b": 5}}
    at_chance = SimpleNamespace(covariates=search, confound_effects={}, may_be_above_chance=False)
    assert confound_sentences(at_chance, True) == ["A confound with the batch is not excluded."]
    assert not confound_sentences(at_chance, False)
    batch = search.tests["batch"]
    site = batch._replace(covariate=replace(batch.covariate, name="site"))
    at_chance.covariates = SimpleNamespace(tests={**search.tests, "site": site})
    assert "with the batch or site is not excluded" in confound_sentences(at_chance, True)[0]
    check = ConfoundCheck([], {}, ["batch"])
    assert "none found" not in (check.brief + check.in_plain_words("they differed in")).lower()


@pytest.mark.parametrize(
    ("order", "opening"),
    [("rrrrababbaba", "the question for r, which"), ("rrrraaaabbbb", "the question: the label")],
)
def test_a_class_that_alone_always_came_first_is_named(rng, order, opening):
    signals = (eeg(rng, 24, channels=1) for _ in range(6))
    search, cohort = searched([row_of(rng, n, [*order], "", next(signals)) for n in range(6)])
    labels, people = cohort.examples.labels, cohort.examples.metadata.subject
    index = np.arange(len(labels))
    held_out = HeldOut(index, index, labels, np.eye(3)[labels], people)

    effect = confound_effect(search.tests["order"], cohort, held_out, 0)

    result = SimpleNamespace(confound_effects={"order": effect}, covariates=search, cohort=cohort)
    assert effect.verdict == "inseparable"
    assert opening in confound_opening(result)[0]


def test_the_verdict_follows_what_the_outputs_rest_on(rng):
    labels = np.arange(40) % 2
    batch, age = labels ^ (np.arange(40) < 8), labels + rng.normal(0, 0.6, 40)
    columns = [
        {"batch": f"b{batch[n]}", "age": f"{age[n]:.3f}", "rig": "xy"[n % 2]} for n in range(40)
    ]
    signals = (eeg(rng, 2, channels=1) for _ in labels)
    search, cohort = searched(
        [row_of(rng, n, "ab"[n % 2], "", next(signals), columns[n]) for n in range(40)]
    )
    row, people = cohort.table["row"].to_numpy(), cohort.examples.metadata.subject

    def effect(name, cause):
        output = (cause + rng.normal(0, 0.3, 40))[row]
        index, outputs = np.arange(len(row)), np.column_stack([-output, output])
        held_out = HeldOut(index, index, labels[row], outputs, people)
        return confound_effect(search.tests[name], cohort, held_out, 0)

    assert effect("batch", batch).verdict == effect("age", age).verdict == "explains the score"
    assert effect("batch", labels).verdict == effect("age", labels).verdict == "harmless"
    assert effect("batch", batch + 0.5 * labels).verdict == "partly explains the score"
    assert effect("rig", labels).verdict == "inseparable"
    assert effect("batch", batch).table.to_numpy().tolist() == [[16, 4], [4, 16]]
    assert len(effect("batch", batch).matched) == 16


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Of 24 people, 20 have the label of their month. Alpha goes with the month alone."""
    folder, rng, lines = tmp_path_factory.mktemp("months"), np.random.default_rng(0), []
    for n in range(24):
        late = (n % 2) ^ (n < 4)
        signal = eeg(rng, 6, alpha=20 * late) + (5 + 20 * late + n) * tone(50, 6)
        signals = [
            edfio.EdfSignal(x, 256, label=name, physical_dimension="uV")
            for x, name in zip(signal, NAMES, strict=True)
        ]
        recording = edfio.Recording(startdate=datetime.date(2024, 3 + late, 5 + n // 12))
        edfio.Edf(signals, recording=recording).write(folder / f"{n}.edf")
        lines.append(f"{n}.edf,{n:02d},{['control', 'patient'][n % 2]},{'fm'[n // 2 % 2]}")
    manifest = write_manifest(folder, "path,subject,label,sex", *lines)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cortiscope.reports.parts.drawing._svg", lambda _: b"")
        assert main(["train", f"data.path={manifest}", f"out={folder / 'run'}", *QUICK]) == 0
    return folder / "run"


def page_of(run):
    return html.unescape((Path(run) / "report.html").read_text("utf-8"))


def test_a_default_run_flags_what_the_files_tell(run):
    metrics, page = metrics_of(run), page_of(run)

    assert cortiscope.read(run.parent / "4.edf").date == datetime.date(2024, 3, 5)
    assert set(metrics["confounds"]) == {"date", "mains"}
    assert metrics["confound_verdicts"]["date"] == "explains the score"
    assert metrics["covariates"]["sex"]["status"] == "no sign"
    assert "confounded with the date" in re.search(r'class="finding">(.*?)</p>', page)[1]
    assert "Not flagged" not in page
    assert "mains hum (at 50 Hz, before the notch)" in page


def test_the_page_of_a_group_study_stresses_its_doubt_and_shows_nothing_idle(run):
    page = page_of(run)

    bold = re.sub("<span>.*?</span>", "", re.search(r'class="finding">(.*?)</p>', page)[1])
    assert "Beware: the label is confounded" in bold
    assert "covariate held equal" not in bold
    assert "Confound: in manifest.csv," in page
    assert "Subjects in whom" not in page
    assert "offsets between subjects" not in page
    header = re.search("Scores of each subject.*?</thead>", page, re.S)[0]
    assert re.findall('"col">(.*?)<', header)[2:] == ["Accuracy", "Band-power accuracy"]


def test_the_commands_of_the_report_run(run, cli, monkeypatch):
    commands = re.findall(
        r"cortiscope (train --config-name \S+ out=(?:held|matc)[^<\n]+)", page_of(run)
    )
    monkeypatch.chdir(run)

    for command in commands[:2]:
        assert cli(*shlex.split(command), "refit=false").status == 0

    assert metrics_of("held_out_1")["group"] == "date"
    assert "date" not in metrics_of("matched_1")["confounds"]
    assert len(metrics_of("matched_1")["subjects"]) == 8


@pytest.mark.usefixtures("undrawn")
def test_an_evaluation_seeks_confounds_too(run, cli):
    rng = np.random.default_rng(1)
    lines = []
    for n in range(8):
        write_edf(Path(f"{n}.edf"), eeg(rng, 6, alpha=20 * (n % 2)))
        lines.append(f"{n}.edf,new{n},{['control', 'patient'][n % 2]},{'xy'[n % 2]},{'xy'[n % 2]}")
    manifest = write_manifest(Path(), "path,subject,label,site,group", *lines)
    words = (f"predictor={run / 'predictor.zip'}", f"data.path={manifest}", "covariates=[site]")

    done = cli("evaluate", "data=manifest", *words, "tracking=none", "out=new")

    assert done.status == 0, done.err
    assert metrics_of("new")["confound_verdicts"] == {"site": "inseparable"}
    assert done.out.startswith("This study cannot answer the question")


@pytest.mark.usefixtures("undrawn")
def test_a_dose_that_always_rose_cannot_be_told_from_time(cli, rng):
    lines = []
    for person in range(7):
        for visit, dose in enumerate((5, 20, 60), 1):
            write_edf(Path(f"p{person}_{visit}.edf"), eeg(rng, 4, alpha=dose / 2))
            lines.append(f"p{person}_{visit}.edf,p{person},{dose}")
    manifest = write_manifest(Path(), "path,subject,dose", *lines)

    cli("train", f"data.path={manifest}", "data.target=dose", *QUICK, "refit=false", "out=run")

    assert metrics_of()["confound_verdicts"] == {"order": "inseparable"}
