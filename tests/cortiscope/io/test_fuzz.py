"""Whatever a file holds, the project's own parsers give a result or an `InputError`."""

import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cortiscope
from cortiscope import InputError
from cortiscope.io.amplitude import standard_deviations
from cortiscope.io.events import read_events
from cortiscope.io.formats.shared import ReadRequest
from cortiscope.io.formats.signal_table import read_signal_table
from cortiscope.io.text import parse_number
from cortiscope.io.timeline import stamped_timeline
from tests import writers
from tests.helpers import eeg, read_manifest, write_edf

pytestmark = pytest.mark.filterwarnings("ignore")
MANY_EXAMPLES = settings(max_examples=150)
SIGNAL = eeg(np.random.default_rng(0), seconds=4)
INSERTIONS = [
    b",",
    b";",
    b"\t",
    b"\n",
    b'"',
    b"\0",
    b"\xff",
    b"-",
    b"9e99",
    b"1e999",
    b"nan",
    b"0",
    b"#",
]
INSERTIONS += [b"12:00:01.5", b"~", b"\xc2\xb2", b"time", b"index", b"stage", b"epoch", b" ", b"."]
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1), st.integers(0, 12), st.sampled_from(INSERTIONS) | st.binary(max_size=4)
    ),
    max_size=6,
)
ROWS = "".join(
    f"{i},{i / 256:.3f},{x:.2f},{y:.2f},0\n" for i, (x, y) in enumerate(SIGNAL[:2, :20].T)
)


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder, suppress(InputError):
        yield Path(folder)


def corrupt(path, edits, within=None, keep_size=False):
    content = bytearray(path.read_bytes())
    for share, length, insertion in edits:
        place = int(share * min(within or len(content), len(content)))
        content[place : place + (len(insertion) if keep_size else length)] = insertion
    path.write_bytes(content)
    return path


def written(path, text):
    path.write_text(text)
    return path


def check(recording):
    assert 0 < recording.sfreq < np.inf
    assert all(length >= 0 for _, length in recording.gaps)
    assert len(standard_deviations(recording)) == len(recording.channels) > 0


@MANY_EXAMPLES
@given(EDITS)
def test_manifests(edits):
    with scratch() as folder:
        np.save(folder / "a.npy", SIGNAL)
        written(folder / "e.tsv", "onset\tduration\ttrial_type\n0\t2\ta\n")
        text = "path,subject,events,start,sfreq,unit\na.npy,007,e.tsv,0.5,256,uV\n"
        study = read_manifest(corrupt(written(folder / "m.csv", text), edits))
        assert study.rows or study.faults


@MANY_EXAMPLES
@given(
    st.sampled_from(
        [
            "onset,duration,trial_type\n0,2.5,a\n3,1,b\n",
            "epoch;stage\n1;W\n2;N1\n",
            "W\nW\nN1\nN2\n",
        ]
    ),
    EDITS,
)
def test_events_and_hypnograms(text, edits):
    with scratch() as folder:
        events = read_events(corrupt(written(folder / "e.csv", text), edits))
        assert all(np.isfinite(event.onset) and event.duration >= 0 for event in events)


@MANY_EXAMPLES
@given(st.sampled_from(["", "index,time,Fp1 (uV),Fp2,marker\n", "%OpenBCI\n%fs=250\n"]), EDITS)
def test_signal_tables(header, edits):
    with scratch() as folder:  # The reader itself, as `read` would turn any crash into a refusal.
        check(
            read_signal_table(
                ReadRequest(corrupt(written(folder / "a.csv", header + ROWS), edits), 256)
            )
        )


HEADERS = {
    "edf": (lambda f: write_edf(f / "a.edf", SIGNAL, annotations=[(1, 1, "x")]), 1536),
    "gdf": (lambda f: writers.write_gdf(f / "a.gdf", SIGNAL), 1280),
    "xml": (lambda f: writers.write_neuroscope(f, SIGNAL).with_suffix(".xml"), None),
    "oebin": (
        lambda f: writers.write_open_ephys(f, SIGNAL, np.arange(1024)) and f / "structure.oebin",
        None,
    ),
    "mat": (lambda f: writers.write_mat73(f / "a.mat", x=SIGNAL, fs=256), 128),
}


@pytest.mark.parametrize("name", HEADERS)
@settings(max_examples=40)
@given(EDITS)
def test_headers(name, edits):
    write, size = HEADERS[name]
    with scratch() as folder:
        check(cortiscope.read(corrupt(write(folder), edits, size, keep_size=True)))


@MANY_EXAMPLES
@given(st.lists(st.floats(-1e6, 1e6) | st.sampled_from([0.0, 0.004]), min_size=1, max_size=60))
def test_timestamps(steps):
    with suppress(InputError):
        timeline = stamped_timeline(np.cumsum(steps), "a", stated=250)
        assert [segment.first for segment in timeline.segments[1:]] == [
            segment.stop for segment in timeline.segments[:-1]
        ]
        assert sorted(timeline.segments, key=lambda segment: segment.onset) == timeline.segments


@MANY_EXAMPLES
@given(
    st.floats(-1e9, 1e9), st.sampled_from(["", " ", "\u202f", "'", "other"]), st.sampled_from(".,")
)
def test_a_number_is_read_back_in_any_spelling(value, group, mark):
    group = {".": ",", ",": "."}[mark] if group == "other" else group
    text = f"{value:,.2f}".translate({ord(","): group, ord("."): mark})

    assert parse_number(text, "it") == float(f"{value:.2f}")
