"""What the system refuses, and slips on a command line, get one line that leads somewhere."""

import ctypes
import errno
import gzip
import io
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import mne
import pytest

import cortiscope
from cortiscope import InputError
from cortiscope.cli.main import main
from cortiscope.cli.terminal import progress_and_warnings
from cortiscope.io.paths import user_path
from cortiscope.io.text import read_lines
from cortiscope.live.blocks import StopFlag
from cortiscope.live.lsl import connection
from cortiscope.live.stopping import stopping_on_signals
from cortiscope.sources.reading import read_mne_file
from tests.cortiscope.predictor.test_library import EDF, LOGISTIC
from tests.helpers import read_manifest, write_manifest

needs_full_device = pytest.mark.skipif(not Path("/dev/full").exists(), reason="no /dev/full")
PRINTING = [
    ("predict", LOGISTIC, EDF),
    ("stream", LOGISTIC, "--replay", EDF, "--speed=0"),
    ("inspect", EDF),
    ("cache",),
    ("--help",),
]


def failing(code):
    class Failing(io.RawIOBase):
        broken = True

        def writable(self):
            return True

        def write(self, content):
            if self.broken:
                raise OSError(code, os.strerror(code))
            return len(content)

        def close(self):
            self.broken = False

    return io.TextIOWrapper(Failing(), write_through=True)


@needs_full_device
@pytest.mark.parametrize("words", PRINTING[:2], ids=["predict", "stream"])
def test_a_full_disk_is_named(cli, words):
    done = cli(*words, "--out=/dev/full")

    assert done.status == 2
    assert "error: /dev/full cannot be written" in done.err
    assert "No space left" in done.err


@needs_full_device
def test_a_full_standard_output_leaves_nothing_to_fail_at_exit():
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "cortiscope", "--version"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)

    assert done.returncode == 2
    assert done.stderr.count("\n") == done.stderr.count("Standard output cannot be written") == 1


@pytest.mark.parametrize("words", PRINTING, ids=lambda words: words[0])
@pytest.mark.parametrize(("code", "status"), [(errno.EINVAL, 1), (errno.ENOSPC, 2)])
def test_windows_closed_pipe_is_quiet_and_a_full_disk_is_not(cli, words, code, status):
    with mock.patch("sys.stdout", failing(code)):
        done = cli(*words)

    assert done.status == status
    assert ("error: Standard output" in done.err) == (status == 2)


def test_progress_that_cannot_be_shown_costs_no_result(cli):
    with mock.patch("sys.stderr", failing(errno.EINVAL)):
        done = cli("predict", LOGISTIC, EDF)

    assert (done.status, done.out) == cli("predict", LOGISTIC, EDF)[:2]


def test_a_disk_that_fills_within_a_library_is_named(cli):
    full = OSError(errno.EDQUOT, "Disk quota exceeded", "a.tmp")
    with mock.patch("cortiscope.cli.inspect.run", side_effect=[full, OSError("a bug")]):
        assert "a.tmp cannot be used: Disk quota exceeded. Free" in cli("inspect", EDF).err
        with pytest.raises(OSError, match="a bug"):
            cli("inspect", EDF)


@pytest.mark.parametrize("encoding", ["cp932", "cp949", "gbk", "cp950", "ascii"])
def test_help_fits_any_code_page(encoding):
    out = io.TextIOWrapper(io.BytesIO(), encoding)

    with mock.patch("sys.stdout", out), pytest.raises(SystemExit, match="0"):
        main(["predict", "--help"])

    assert b"--unit" in out.buffer.getvalue()


def test_closing_the_console_on_windows_ends_a_stream_in_order(monkeypatch):
    kernel, stop = mock.Mock(), StopFlag()
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
    monkeypatch.setattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE, raising=False)
    monkeypatch.setattr("os.isatty", lambda _: False)
    monkeypatch.setattr(time, "sleep", sleep := mock.Mock())

    with mock.patch("sys.platform", "win32"), stopping_on_signals(stop):
        handler, _ = kernel.SetConsoleCtrlHandler.call_args.args
        assert (handler(0), stop.requested) == (False, False)  # Ctrl-C
        assert (handler(2), stop.requested) == (True, True)

    sleep.assert_called_once()
    kernel.SetConsoleCtrlHandler.assert_called_with(handler, False)


@pytest.mark.parametrize(
    ("path", "cause"),
    [("~nosuchuser/a.csv", "user who does not exist"), (f"new/{'x' * 256}.csv", "at most 255")],
    ids=["user", "long"],
)
@pytest.mark.parametrize(
    "words",
    [
        ("library", "add", LOGISTIC, "--library={}"),
        ("library", "show", "eyes", "--library={}"),
        ("inspect", "{}"),
        ("predict", "{}", EDF),
        ("predict", LOGISTIC, EDF, "--out={}"),
        ("stream", LOGISTIC, "--replay", EDF, "--out={}"),
        ("stream", "--protocol={}", "--replay", EDF),
        ("detect", "spikes", EDF, "--rules={}"),
        ("sources", "power", EDF, "--out={}"),
        ("manifest", "{}"),
        ("name", LOGISTIC, "a=b", "--out={}"),
        ("train", "data.path={}"),
        ("train", "out={}"),
        ("train", "--config-name={}"),
        ("evaluate", "predictor={}"),
    ],
    ids=lambda words: words[0],
)
def test_a_path_that_cannot_be_is_refused_everywhere(cli, words, path, cause):
    done = cli(*(str(word).format(path) for word in words))

    assert done.status == 2
    assert cause in done.err
    assert len(done.err) < 400
    assert list(Path().iterdir()) == []


def test_a_name_may_begin_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    assert user_path("~night.edf") == Path("~night.edf")
    assert user_path(user_path("./~new/a.csv")) == tmp_path / "~new/a.csv"


@pytest.mark.parametrize(
    ("line", "count", "cause"),
    [(b"\n", 10**7, "200 times its size"), (b",,\r\n", 1_100_001, "more empty lines")],
)
def test_a_small_file_of_endless_lines_is_refused(tmp_path, line, count, cause):
    (path := tmp_path / "a.csv.gz").write_bytes(gzip.compress(line * count))

    with pytest.raises(InputError, match=cause):
        cortiscope.read(path, sfreq=256)


def test_a_file_may_have_an_empty_line_after_each(tmp_path, monkeypatch):
    monkeypatch.setattr("cortiscope.io.text._MAX_EMPTY_LINES", 5)
    (path := tmp_path / "a.csv").write_bytes(b"1,2\r\r\n" * 100)

    assert len(list(read_lines(path))) == 200


def test_a_manifest_of_missing_files_is_not_read_to_its_end(tmp_path):
    rows = (f"{number}.edf,P{number},rest" for number in range(5000))

    with pytest.raises(InputError, match=r"stopped at line 202.*\n- line 2: .*0.edf does not"):
        read_manifest(write_manifest(tmp_path, "path,subject,label", *rows)).refuse()


def test_a_recording_is_never_called_a_damaged_predictor(cli):
    assert "predict takes one recording" in cli("predict", LOGISTIC, EDF, EDF.parent).err
    assert f"{EDF} is not a predictor" in cli("predict", EDF, EDF).err
    assert "after --replay" in cli("stream", LOGISTIC, EDF, "--replay", EDF).err


@pytest.mark.parametrize(
    ("litters", "rare", "advice"),
    [("ABCD", 1, "Add subjects who have it"), ("AABC", 2, "split.group=null")],
)
def test_more_folds_are_not_advised_where_they_cannot_help(train, study, litters, rare, advice):
    rows = [
        f"{study.parent}/s{number}_0_raw.fif,P{number},{'rare' if number < rare else 'rest'},{name}"
        for number, name in enumerate(litters)
    ]

    done = train(write_manifest(Path(), "path,subject,label,litter", *rows), "model=baf")

    assert advice in done.err
    assert "split.folds" not in done.err


def test_a_file_is_not_called_damaged_for_want_of_a_library(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5io", None)
    (path := tmp_path / "head-fwd.h5").write_bytes(b"\x89HDF\r\n\x1a\n")

    with pytest.raises(InputError, match="pip install h5io"):
        read_mne_file(mne.read_forward_solution, path, "forward model", "")


def test_a_liblsl_that_cannot_be_silenced_is_used(monkeypatch):
    old = mock.Mock(**{"set_config_content.side_effect": NotImplementedError})
    monkeypatch.setattr(connection, "import_extra", lambda *_: old)

    assert connection.pylsl.__wrapped__() is old


def test_mnes_notice_of_the_montage_that_braindecode_names_is_not_shown(capsys):
    with progress_and_warnings():
        mne.channels.make_standard_montage("standard_1020")
        warnings.warn("Another notice.", FutureWarning, stacklevel=1)

    assert capsys.readouterr().err == "warning: Another notice.\n"
