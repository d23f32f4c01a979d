"""The cache's folder, with real processes that share it and die in it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cortiscope.studies.cache import Cache, cache_key
from cortiscope.studies.cache_entry import CacheEntry
from cortiscope.studies.cache_folder import evict
from features.errors import InputError, InputWarning, warn

KEY = "signal-" + "a" * 40
ROWS = np.arange(250_000.0).reshape(-1, 2)
JOB = f"""
import sys, numpy as np
from cortiscope.studies.cache import Cache

def compute(append):
    append(np.zeros((100_000, 2)))
    print("writing", flush=True)
    sys.stdin.readline()
    append(np.ones((1, 2)))
    return {{}}

cache = Cache.open()
print(cache.prepare({KEY!r}, compute), flush=True)
print(cache.get({KEY!r}, compute).rows(np.array([100_000])).sum())
"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """An empty cache for each test."""
    monkeypatch.setenv("CORTISCOPE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compute(append):
    append(ROWS)
    return {"note": np.array("made")}


def never(append):
    raise AssertionError("It was made again.")


def job():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", JOB], text=True, **pipes)


def test_an_entry_gives_back_any_of_its_rows_and_its_arrays():
    Cache.open().get(KEY, compute)

    entry, index = Cache.open().get(KEY, never), np.array([7, 8, 9, 3, 3, 124_999])

    np.testing.assert_array_equal(entry.rows(index), ROWS[index])
    assert entry.arrays()["note"] == "made"
    np.testing.assert_array_equal(np.load(entry.path), ROWS)


def test_of_two_jobs_one_makes_an_entry_and_the_other_waits_for_it(cli):
    with job() as first:
        assert first.stdout.readline() == "writing\n"
        with job() as second:
            assert second.stdout.readline() == "False\n"
            assert "Kept for running jobs: 1 file" in cli("cache", "clear").out

            assert first.communicate("\n")[0].split() == ["True", "2.0"]
            assert second.communicate()[0].split() == ["2.0"]


def test_a_kill_in_mid_write_leaves_no_entry_no_lock_and_in_time_no_draft(home):
    with job() as killed:
        assert killed.stdout.readline() == "writing\n"
        killed.kill()
    assert len(list(home.glob("*.part"))) == 1

    entry = Cache.open().get(KEY, compute)
    evict(home, 1e9)

    np.testing.assert_array_equal(entry.rows(np.arange(len(ROWS))), ROWS)
    assert sorted(path.name for path in home.iterdir()) == [
        "cortiscope.lock",
        f"{KEY}.npy",
        f"{KEY}.npz",
    ]


@pytest.mark.parametrize("kept", [slice(0), slice(-1), slice(100, None), slice(300)])
@pytest.mark.parametrize("suffix", [".npy", ".npz"])
def test_a_damaged_entry_is_made_anew(kept, suffix):
    path = Cache.open().get(KEY, compute).path.with_suffix(suffix)
    path.write_bytes(path.read_bytes()[kept])

    assert Cache.open().find(KEY) is None
    np.testing.assert_array_equal(Cache.open().get(KEY, compute).rows(np.arange(5)), ROWS[:5])


def test_no_changed_byte_of_the_smaller_arrays_goes_unnoticed():
    def small(append):
        return {"first": np.arange(3), "last": np.ones(2)}

    path = Cache.open().get(KEY, small).path
    content = path.with_suffix(".npz").read_bytes()
    for place in range(len(content)):
        damaged = bytearray(content)
        damaged[place] ^= 0x41
        path.with_suffix(".npz").write_bytes(damaged)

        if entry := CacheEntry.load(path):  # A zip has bytes that mean nothing.
            arrays = entry.arrays()
            assert arrays["first"].tolist() == [0, 1, 2]
            assert arrays["last"].tolist() == [1, 1]
            assert not len(arrays["@warnings"])


def test_half_an_entry_and_an_earlier_versions_are_ignored_and_removed(home):
    path = Cache.open().get(KEY, compute).path
    path.with_suffix(".npz").rename(path.with_suffix(".bin"))

    assert Cache.open().find(KEY) is None
    evict(home, 1e9)

    assert [path.name for path in home.iterdir()] == ["cortiscope.lock"]


def test_damage_of_any_entry_is_mended_and_changes_no_prediction(train, study, home, undrawn):
    train(study, "model=baf", out="intact")
    damaged = {}
    for pattern in ("signal-*.npy", "features-*.npy", "fit-*.npz"):
        zeroed, flipped, first, second, *_ = sorted(home.glob(pattern))
        damaged[zeroed] = zeroed.read_bytes()[:512] + bytes(512) + zeroed.read_bytes()[1024:]
        damaged[flipped] = bytes([flipped.read_bytes()[0] ^ 1]) + flipped.read_bytes()[1:]
        damaged |= {first: second.read_bytes(), second: first.read_bytes()}
    for path, content in damaged.items():
        path.write_bytes(content)

    assert train(study, "model=baf", out="again").status == 0

    assert Path("again/predictions.csv").read_text() == Path("intact/predictions.csv").read_text()
    assert not [path for path, content in damaged.items() if path.read_bytes() == content]


@pytest.mark.parametrize(("others", "mode"), [([], 0o700), (["thesis.tex"], 0o755)])
def test_the_cache_is_private_in_a_folder_that_was_there(home, others, mode):
    home.mkdir()
    home.chmod(0o755)
    for name in [*others, f"fit-{'b' * 40}.npy"]:
        (home / name).touch()
        (home / name).chmod(0o644)

    cache = Cache.open()
    cache.get(KEY, compute)

    assert home.stat().st_mode & 0o777 == mode
    assert [path.name for path in home.iterdir() if path.stat().st_mode & 0o077] == others


def test_clearing_spares_what_is_in_use_and_what_is_not_the_caches(cli, home):
    Cache.open().get(cache_key("features", "done"), compute)
    running = Cache.open()
    entry = running.get(KEY, compute)
    others = [f"{KEY}.txt", "signal-notes.npy"]
    for name in others:
        (home / name).write_text("mine")
    assert "Sets of features: 1 (2.0 MB)" in cli("cache").out

    assert "Removed 2.0 MB" in cli("cache", "clear").out
    assert entry.rows(np.array([1])).tolist() == [[2, 3]]
    del running
    cli("cache", "clear")

    assert sorted(path.name for path in home.iterdir()) == ["cortiscope.lock", *others]


def test_beyond_the_limit_what_was_used_longest_ago_goes(home, monkeypatch):
    old, unused, recent, new = keys = [cache_key("fit", number) for number in range(4)]
    for age, key in enumerate(keys[:3]):
        os.utime(Cache.open().get(key, compute).path, (age, age))
    Cache.open().get(old, never)
    monkeypatch.setenv("CORTISCOPE_CACHE_GB", "0.005")

    Cache.open().get(new, compute)

    assert {path.stem for path in home.glob("*.np?")} == {old, recent, new}
    assert not (home / f"{unused}.lock").exists()


def test_a_warning_is_repeated_when_its_entry_is_found():
    def doubtful(append):
        warn("Partly flat.")
        return {}

    for computation in (doubtful, never):
        with pytest.warns(InputWarning, match="Partly flat"):
            Cache.open().get(KEY, computation)


def test_an_unwritable_cache_gives_way_to_one_that_lasts_for_the_run(home, monkeypatch):
    home.write_text("a file")
    monkeypatch.setenv("CORTISCOPE_CACHE", str(home / "below"))

    with pytest.warns(InputWarning, match="cannot be written.*CORTISCOPE_CACHE"):
        cache = Cache.open()

    path = cache.get(KEY, compute).path
    del cache
    assert not path.parent.exists()


def test_a_full_disk_is_named_and_leaves_no_draft(train, study, home, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)

    done = train(study)

    assert done.status == 2
    assert "No space left on device. Free some space, as with `cortiscope cache clear`" in done.err
    assert not [path for path in home.iterdir() if path.suffix in (".part", ".npy", ".npz")]


def test_a_cache_that_is_deleted_under_a_run_is_named(home):
    entry = Cache.open().get(KEY, compute)
    shutil.rmtree(home)

    with pytest.raises(InputError, match="removed or damaged during this run"):
        entry.rows(np.arange(3))


def test_a_limit_that_is_no_number_is_refused(cli, monkeypatch):
    monkeypatch.setenv("CORTISCOPE_CACHE_GB", "lots")

    assert "must be a number of gigabytes" in cli("cache").err
