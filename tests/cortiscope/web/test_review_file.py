"""The saved review, under crashes, other writers, full disks and other files of the same name."""

import errno
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import pytest

import cortiscope
from cortiscope.web.viewer.review_events import EventSource, Found
from cortiscope.web.viewer.review_file import ChangeKey, ConflictError, NotSavedError, ReviewFile
from tests.review_helpers import mark, spans, write_seizures

FIXTURES = Path(__file__).parents[2] / "fixtures"
STAGES = ("W", "N1", "N2", "N3", "REM")


@pytest.fixture
def path(tmp_path):
    return write_seizures(tmp_path / "a.edf", [], seconds=60)


def review_of(path, **options):
    return ReviewFile(path, cortiscope.read(path, **options))


def put(review, tab, serial, *events, seen=10**9, stages=()):
    review.change(ChangeKey(tab, serial), {event.id: event for event in events}, seen, (), stages)


def saved(review):
    with review.current() as history:
        return list(history.events.values())


def test_the_first_version_opens_with_its_undone_and_unfinished_changes(tmp_path):
    shutil.copy(FIXTURES / "format-1/simulated.edf", tmp_path)
    shutil.copy(FIXTURES / "review-1/simulated.edf.review.jsonl", tmp_path)
    review = review_of(tmp_path / "simulated.edf")

    resized, rejected, drawn = sorted(saved(review), key=lambda event: event.onset)

    assert resized[1:] == (1.5, 4, "seizure", "", "accepted", "ward", 0.9, Found(2, 3, "seizure"))
    assert (rejected.span, rejected.status) == ((7, 9), "rejected")
    assert drawn[1:7] == (10, 0.5, "спайк", "O1", "accepted", "marks")
    assert review.history.sources == {"ward": EventSource("ward", ("bckg", "seizure"), "bckg", 2)}
    assert len(review.history.exports) == 1


def test_a_crash_at_any_byte_of_a_change_keeps_the_earlier_ones_and_lets_more_be_added(
    path, monkeypatch
):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    recording, first, third = cortiscope.read(path), mark(1, 1, "a"), mark(5, 1, "c")
    put(review := ReviewFile(path, recording), "A", 1, first)
    size = review.path.stat().st_size
    put(review, "A", 2, second := mark(3, 1, "é"))
    whole = review.path.read_bytes()
    for length in range(size, len(whole)):
        review.path.write_bytes(whole[:length])
        put(ReviewFile(path, recording), "B", 1, third)
        lacks_only_the_line_break = length == len(whole) - 1
        expected = [first, *[second] * lacks_only_the_line_break, third]
        assert saved(ReviewFile(path, recording)) == expected
        assert review.path.read_bytes().startswith(whole[:length])


def test_servers_that_write_at_once_lose_nothing(path):
    def write(tab):
        review = review_of(path)
        for serial in range(5):
            put(review, tab, serial, mark(serial, 1, tab))

    with ThreadPoolExecutor() as pool:
        list(pool.map(write, "ABC"))

    assert spans(saved(review_of(path))) == [(n, n + 1, tab) for n in range(5) for tab in "ABC"]


def test_a_change_that_another_tab_has_not_seen_is_neither_replaced_nor_undone(path):
    first, second, event = review_of(path), review_of(path), mark(1, 1, "a")
    put(first, "A", 1, event, seen=0)
    put(first, "A", 2, event._replace(label="b"), seen=0)  # Its own quick keys are no conflict.

    with pytest.raises(ConflictError):
        put(second, "B", 1, event._replace(label="c"), seen=1)
    put(second, "B", 2, event._replace(label="c"), seen=2)
    put(second, "B", 3, event._replace(label="b"), seen=2)
    with pytest.raises(ConflictError):
        first.revert(ChangeKey("A", 3), 2)
    second.revert(ChangeKey("B", 4), 3)
    second.revert(ChangeKey("B", 4), 3)  # sent again, as the reply was lost

    assert [event.label for event in saved(first)] == ["c"]
    assert first.history.revision == 5


def test_stages_never_overlap_and_undo_restores_those_that_gave_way(path, rng):
    review, scored, states = review_of(path), [""] * 20, []
    for serial in range(25):
        start, stop = sorted(rng.choice(21, 2, replace=False).tolist())
        stage = str(rng.choice(STAGES))
        states.append(spans(saved(review)))
        put(review, "A", serial, mark(start, stop - start, stage), stages=STAGES)
        scored[start:stop] = [stage] * (stop - start)
        now = spans(saved(review))
        assert all(a[1] <= b[0] for a, b in pairwise(now))
        assert ["".join(s for a, b, s in now if a <= n < b) for n in range(20)] == scored
    for serial in reversed(range(25)):
        review.revert(ChangeKey("A", 100 + serial), serial)
        assert spans(saved(review)) == states[serial]


def test_undo_puts_no_stage_back_over_another_tabs(path):
    review, long = review_of(path), mark(0, 60, "N2")
    put(review, "A", 1, long, stages=STAGES)
    put(review, "A", 2, long._replace(duration=30), stages=STAGES)
    put(review, "B", 1, mark(30, 30, "W"), stages=STAGES)

    with pytest.raises(ConflictError):
        review.revert(ChangeKey("A", 3), 2)


def test_a_full_disk_is_told_and_the_change_can_be_sent_again(path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    put(review := review_of(path), "A", 1, mark(1, 1, "a"))
    before = review.path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        with pytest.raises(NotSavedError, match=r"review\.jsonl.*Free some space"):
            put(review, "A", 2, mark(3, 1, "b"))
    assert review.path.read_bytes() == before

    put(review, "A", 2, mark(3, 1, "b"))
    assert len(saved(review)) == 2


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text.replace('"version": 1', '"version": 2'), "newer cortiscope"),
        (lambda text: text.replace('"onset": 1', '"onset": ?'), "damaged in line 2"),
        (lambda text: text.replace('"onset": 1', '"onset": NaN'), "damaged in line 2"),
        (lambda text: text.replace('"accepted"', '"maybe"'), "damaged in line 2"),
        (lambda text: text[:30], "damaged in line 1"),
        (lambda text: "[]\n", "is not a review"),
        (lambda text: text.replace('"duration": 60', '"duration": 30'), "sampling rate"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_left_as_it_is(path, spoil, message):
    put(review := review_of(path), "A", 1, mark(1, 1, "a"))
    review.path.write_text(text := spoil(review.path.read_text()))

    for attempt in (review, review_of(path)):
        with pytest.raises(NotSavedError, match=message):
            put(attempt, "A", 2, mark(3, 1, "b"))
    assert review.path.read_text() == text


def test_a_review_that_an_editor_has_saved_again_still_opens(path):
    put(review := review_of(path), "A", 1, event := mark(1, 1, "a"))
    text = review.path.read_text().replace("\n", "\r\n\r\n").rstrip()
    review.path.write_bytes(text.encode("utf-8-sig"))

    put(review, "A", 2, later := mark(3, 1, "b"))

    assert saved(review_of(path)) == [event, later]


def test_another_recording_under_the_name_is_noticed_but_an_anonymised_one_is_the_same(path):
    content = path.read_bytes()
    put(review := review_of(path), "A", 1, mark(1, 1, "a"))
    assert path.read_bytes() == content
    assert json.loads(review.path.read_text().splitlines()[0])["recording"]["name"] == "a.edf"
    assert saved(ReviewFile(path.with_suffix(".bdf"), cortiscope.read(path))) == []

    path.write_bytes(content[:8] + b"P 7" + content[11:])
    assert len(saved(review_of(path))) == 1

    write_seizures(path, [], seed=1, seconds=60)
    with pytest.raises(NotSavedError, match="another recording"):
        saved(review_of(path))
