import pytest

from cortiscope.outputs import write_atomically
from cortiscope.runs.folder import write_run
from features.errors import InputError, InputWarning


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "p.csv").write_text("old")
    monkeypatch.setattr("os.fsync", full)

    with pytest.raises(InputError, match=r"p\.csv cannot be written: No space"):
        write_atomically(tmp_path / "p.csv", b"new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"p.csv": "old"}


def test_of_two_runs_that_aim_at_one_folder_neither_is_lost(tmp_path):
    write_run(tmp_path / "run", {"metrics.json": b"first"}, overwrite=False)

    with pytest.warns(InputWarning, match="meanwhile"):
        write_run(tmp_path / "run", {"metrics.json": b"second"}, overwrite=False)

    assert sorted(path.read_text() for path in tmp_path.glob("*/*")) == ["first", "second"]
