import pytest

from features.errors import InputError, InputWarning
from tests.helpers import eeg, read_manifest, write_edf, write_manifest

TEXT = "path,subject,label,start,stop\nsub/a.edf,007,NA,0.5,-2\nsub/a.edf,Müller,1.0,,\n"


@pytest.fixture
def folder(tmp_path, rng):
    (tmp_path / "sub").mkdir()
    marks = [(1, 5, "left"), (6, 1, "BAD_blink"), (8, 6, "right")]
    write_edf(tmp_path / "sub/a.edf", eeg(rng), annotations=marks)
    return tmp_path


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16")),
        TEXT.replace(",", ";").replace("0.5", "0,5").encode(),
        TEXT.replace(",", "\t").replace("\n", "\r\n").encode(),
        TEXT.replace(",", " , ").replace("\n", "\n,,,,\n\n").encode(),
        TEXT.replace("path,subject", "Path,SUBJECT").replace("/", "\\").encode(),
        f"Our study, December\n\n{TEXT}".encode(),
    ],
)
def test_a_manifest_reads_the_same_however_it_was_saved(folder, content):
    (folder / "m.csv").write_bytes(content)

    study = read_manifest(folder / "m.csv")

    assert study.faults == []
    assert [(row.subject, *row.events) for row in study.rows] == [
        ("007", (0.5, 17.5, "NA")),
        ("Müller", (0, 20, "1.0")),
    ]


def test_events_come_from_a_file_or_the_recording(folder):
    (folder / "e.tsv").write_text(
        "onset\tduration\ttrial_type\n8\t6\tright\n1\t5\tleft\n3\t1\tn/a\n"
    )
    rows = ["sub/a.edf,1,e.tsv,12", "sub/a.edf,1,annotations,12"]

    study = read_manifest(write_manifest(folder, "path,subject,events,stop", *rows))

    assert [row.events for row in study.rows] == [[(1, 5, "left"), (8, 4, "right")]] * 2


def test_all_faults_are_listed_with_their_lines(folder):
    path = write_manifest(
        folder,
        "path,subject,label,start,sfreq",
        "gone.edf,,rest",
        "sub/a.edf,A,,soon",
        "sub/a.edf,A,rest,99",
        "sub/a.edf,A,rest,0,500",
        'sub/a.edf,A,rest,"1,500"',
        "sub/a.edf,A,rest,1,5,256",
        "sub/a.edf,A,rest",
        "sub/a.edf,a,rest",
    )
    causes = [
        "line 2: Fill in the subject",
        "line 2: .*gone.edf does not exist",
        "line 3: Fill in either the label",
        "line 3: start is 'soon'",
        "line 4: .*lasts 20 s",
        "line 5: .*256 Hz, not 500",
        "line 6: .*thousands or decimals",
        "line 7: It has more cells",
        "'A' and 'a' may be one",
    ]

    with pytest.raises(InputError, match=".*\n.*".join(["manifest.csv has 9 faults", *causes])):
        read_manifest(path).refuse()


def test_missing_columns_are_listed_beside_missing_files(folder):
    with pytest.raises(InputError, match=r"(?s)no column subject.*no column label.*gone\.edf"):
        read_manifest(write_manifest(folder, "path,person", "gone.edf,1")).refuse()


def test_a_misspelt_column_that_changes_no_sample_gets_a_warning(folder):
    with pytest.warns(InputWarning, match="meant as session"):
        read_manifest(write_manifest(folder, "path,subject,label,sesion", "sub/a.edf,1,x,a"))


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("end", "10", "end may be meant as stop"),
        ("Units", "mV", "units may be meant as unit"),
        ("stop", "10000", "may be in milliseconds or samples"),
    ],
)
def test_a_slip_that_would_label_other_samples_is_refused(train, folder, column, cell, cause):
    rows = [f"sub/a.edf,1,{label},{cell}" for label in "xy"]

    done = train(write_manifest(folder, f"path,subject,label,{column}", *rows))

    assert done.status == 2
    assert cause in done.err
