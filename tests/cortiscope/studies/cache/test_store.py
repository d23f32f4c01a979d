"""The cache's folder, with real processes that share it and die in it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cortiscope.studies.cache import folder
from cortiscope.studies.cache.store import Cache, key_of
from features.errors import InputError, InputWarning, warn

KEY = "signal-" + "a" * 40
ROWS = np.arange(250_000.0).reshape(-1, 2)
JOB = f"""
import sys, numpy as np
from cortiscope.studies.cache.store import Cache

def make(write):
    write(np.zeros((100_000, 2)))
    print("writing", flush=True)
    sys.stdin.readline()
    write(np.ones((1, 2)))
    return {{}}

cache = Cache.opened()
print(cache.prepare({KEY!r}, make), flush=True)
print(cache.get({KEY!r}, make).rows(np.array([100_000])).sum())
"""


def make(write):
    write(ROWS)
    return {"note": np.array("made")}


def never(write):
    raise AssertionError("It was made again.")


def job():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", JOB], text=True, **pipes)


def test_an_entry_gives_back_any_of_its_rows_and_its_notes():
    Cache.opened().get(KEY, make)

    entry, index = Cache.opened().get(KEY, never), np.array([7, 8, 9, 3, 3, 124_999])

    np.testing.assert_array_equal(entry.rows(index), ROWS[index])
    assert entry.notes()["note"] == "made"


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

    entry = Cache.opened().get(KEY, make)
    folder.shrink(home, 1e9)

    np.testing.assert_array_equal(entry.rows(np.arange(len(ROWS))), ROWS)
    assert sorted(path.name for path in home.iterdir()) == ["cortiscope.lock", f"{KEY}.bin"]


@pytest.mark.parametrize("kept", [slice(0), slice(-1), slice(1000, None), slice(9000)])
def test_a_damaged_entry_is_made_anew(kept):
    path = Cache.opened().get(KEY, make).path
    path.write_bytes(path.read_bytes()[kept])

    np.testing.assert_array_equal(Cache.opened().get(KEY, make).rows(np.arange(5)), ROWS[:5])


def test_damage_of_any_entry_is_mended_and_changes_no_prediction(train, study, home, undrawn):
    train(study, "model=baf", out="sound")
    damaged = {}
    for kind in ("signal", "features", "fit"):
        zeroed, flipped, one, other, *_ = sorted(home.glob(f"{kind}-*.bin"))
        damaged[zeroed] = zeroed.read_bytes()[:512] + bytes(512) + zeroed.read_bytes()[1024:]
        damaged[flipped] = bytes([flipped.read_bytes()[0] ^ 1]) + flipped.read_bytes()[1:]
        damaged |= {one: other.read_bytes(), other: one.read_bytes()}
    for path, content in damaged.items():
        path.write_bytes(content)

    assert train(study, "model=baf", out="again").status == 0

    assert Path("again/predictions.csv").read_text() == Path("sound/predictions.csv").read_text()
    assert not [path for path, content in damaged.items() if path.read_bytes() == content]


@pytest.mark.parametrize(("others", "mode"), [([], 0o700), (["thesis.tex"], 0o755)])
def test_the_cache_is_private_in_a_folder_that_was_there(home, others, mode):
    home.mkdir()
    home.chmod(0o755)
    for name in [*others, f"fit-{'b' * 40}.bin"]:
        (home / name).touch()
        (home / name).chmod(0o644)

    cache = Cache.opened()
    cache.get(KEY, make)

    assert home.stat().st_mode & 0o777 == mode
    assert [path.name for path in home.iterdir() if path.stat().st_mode & 0o077] == others


def test_clearing_spares_what_is_in_use_and_what_is_not_the_caches(cli, home):
    Cache.opened().get(key_of("features", "done"), make)
    running = Cache.opened()
    entry = running.get(KEY, make)
    others = [f"{KEY}.txt", "signal-notes.bin"]
    for name in others:
        (home / name).write_text("mine")
    assert "Sets of features: 1 (2.0 MB)" in cli("cache").out

    assert "Removed 2.0 MB" in cli("cache", "clear").out
    assert entry.rows(np.array([1])).tolist() == [[2, 3]]
    del running
    cli("cache", "clear")

    assert sorted(path.name for path in home.iterdir()) == ["cortiscope.lock", *others]


def test_beyond_the_limit_what_was_used_longest_ago_goes(home, monkeypatch):
    old, unused, recent, new = keys = [key_of("fit", number) for number in range(4)]
    for age, key in enumerate(keys[:3]):
        os.utime(Cache.opened().get(key, make).path, (age, age))
    Cache.opened().get(old, never)
    monkeypatch.setenv("CORTISCOPE_CACHE_GB", "0.005")

    Cache.opened().get(new, make)

    assert {path.stem for path in home.glob("*.bin")} == {old, recent, new}
    assert not (home / f"{unused}.lock").exists()


def test_a_warning_is_repeated_when_its_entry_is_found():
    def doubtful(write):
        warn("Partly flat.")
        return {}

    for maker in (doubtful, never):
        with pytest.warns(InputWarning, match="Partly flat"):
            Cache.opened().get(KEY, maker)


def test_an_unwritable_cache_gives_way_to_one_that_lasts_for_the_run(home, monkeypatch):
    home.write_text("a file")
    monkeypatch.setenv("CORTISCOPE_CACHE", str(home / "below"))

    with pytest.warns(InputWarning, match="cannot be written.*CORTISCOPE_CACHE"):
        cache = Cache.opened()

    path = cache.get(KEY, make).path
    del cache
    assert not path.parent.exists()


def test_a_full_disk_is_named_and_leaves_no_draft(train, study, home, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)

    done = train(study)

    assert done.status == 2
    assert "No space left on device. Free some space, as with `cortiscope cache clear`" in done.err
    assert not [path for path in home.iterdir() if path.suffix in (".part", ".bin")]


def test_a_cache_that_is_deleted_under_a_run_is_named(home):
    entry = Cache.opened().get(KEY, make)
    shutil.rmtree(home)

    with pytest.raises(InputError, match="removed or damaged during this run"):
        entry.rows(np.arange(3))


def test_a_limit_that_is_no_number_is_refused(cli, monkeypatch):
    monkeypatch.setenv("CORTISCOPE_CACHE_GB", "lots")

    assert "must be a number of gigabytes" in cli("cache").err
