"""Reviewing in a real browser, on simulated recordings."""

import errno
import json
import os
from contextlib import suppress

import pytest

from tests.helpers import eeg, write_edf, write_events
from tests.live_helpers import until
from tests.review_helpers import Tab, mark, spans, write_seizures

MARKUP = "<img src=x onerror=alert(1)>"


def shown(page):
    return page.state("state.events.map((e) => [e.onset, e.duration, e.label, e.status])")


def saved(page, tab):
    """Return the list of another tab, once the page says that all is saved."""
    page.wait_text("#saved", "Saved")
    tab.sync()
    return [event for event in tab.events if event.status != "unreviewed"]


def reload_in_place(page):
    """As F5 does, after which the tab can still undo."""

    def has_reloaded():
        with suppress(KeyError):  # The browser has no answer while it swaps the documents.
            return page.value("!window.stale")

    page.value("window.stale = true")
    page.call("Page.reload")
    until(has_reloaded)


def drag(page, start, end):
    """Drag between two times, on the page that is in view."""
    page.wait("document.querySelector('#traces').dataset.drawn")
    page.wait_state(
        "+document.querySelector('#traces').dataset.drawn.split(' ')[0] === state.view.start"
    )
    shares = page.run(f"""import("./viewer/traces.js").then((traces) => [{start}, {end}].map(
        (time) => traces.currentPage().x(time) / document.querySelector("#traces").clientWidth))""")
    page.drag("#traces", (shares[0], 0.5), (shares[1], 0.5))


def test_events_are_judged_with_keys_and_drags_and_exported(page, serve, tmp_path):
    path, events = write_seizures(tmp_path / "a.edf", []), tmp_path / "events.tsv"
    write_events(events, [(2, 1, "spike"), (50, 2, "spike"), (100, 3, "spike"), (200, 4, MARKUP)])
    before = path.read_bytes(), events.read_bytes()
    page.show(viewer := serve(recording=path, events=events))
    other = Tab(viewer, path)
    page.wait_text("#to-review", "4 left")

    page.press("a")  # Nothing is selected, so nothing is judged unseen.
    page.press("a", "x", "1")
    assert page.state("state.view.start < 200 && state.view.start + state.view.seconds > 204")
    assert page.text("#to-review") == "1 left to review"
    page.press("s", "g", "g")
    drag(page, 204.2, 205)
    drag(page, 197.5, 199)
    page.press(*"=cmd()", "Enter")

    judged = saved(page, other)
    assert [(event.label, event.status[0]) for event in judged] == [
        *(("spike", "a"), ("spike", "r"), (MARKUP, "a"), ("=cmd()", "a"), (MARKUP, "a"))
    ]
    assert [*judged[3].span, *judged[4].span] == pytest.approx([197.5, 199, 199.9, 205], abs=0.03)
    assert MARKUP in page.text("#event-rows")
    assert not page.value("document.querySelector('#events img')")

    reload_in_place(page)
    page.wait_text("#to-review", "All reviewed")
    page.press("z", "z", "Ctrl+z", "y")
    assert spans(saved(page, other)) == spans(judged[:3] + judged[4:])

    page.click(".head .duration")
    page.fill("#filter-label", "spike")
    lengths = "[...document.querySelectorAll('#event-rows .duration')].map((n) => n.textContent)"
    assert page.value(lengths) == ["2 s", "1 s"]

    page.click("#export")
    page.click("[name=readAll]")
    page.wait_text("#export-summary", "background")
    page.click("dialog [value=save]")
    page.wait_text("#messages", "a.edf.reviewed-events.tsv")
    rows = (tmp_path / "a.edf.reviewed-events.tsv").read_text().splitlines()
    assert rows[2:4] == ["2.0\t1.0\tspike\tn/a\taccepted", "3.0\t97.0\tbackground\tn/a\taccepted"]
    assert (path.read_bytes(), events.read_bytes()) == before


def test_what_cannot_be_saved_is_told_and_kept_and_other_tabs_are_respected(
    page, serve, tmp_path, monkeypatch
):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = write_seizures(tmp_path / "a.edf", [], seconds=30)
    other = Tab(serve(), path)  # of a second server
    other.save(mark(1, 1, "spike"))
    page.show(viewer := serve(recording=path))
    page.wait_text("#event-rows", "spike")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        page.press("n", "x")
        assert "Free some space" in page.wait_text("#unsaved", "1 change is NOT SAVED")
        waiting = json.loads(page.value("JSON.stringify(localStorage)"))
    page.value("dispatchEvent(new Event('focus'))")
    assert [event.status for event in saved(page, other)] == ["rejected"]
    assert page.value("document.querySelector('#unsaved').hidden")
    assert "unsaved" not in page.value("JSON.stringify(localStorage)")

    other.save(other.events[0], label="blink")
    page.press("z")
    page.wait_text("#messages", "Another tab or viewer has changed this event")
    until(lambda: shown(page) == [[1, 1, "blink", "accepted"]])

    # As if the tab had been closed while the disk was full.
    journal = tmp_path / "a.edf.review.jsonl"
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:2]))
    page.value(f"Object.assign(localStorage, {json.dumps(waiting)}) && 0")
    page.show(viewer)
    page.wait_state("state.events.length")
    assert [event[3:6] for event in saved(page, other)] == [("spike", "", "rejected")]


def test_stages_are_scored_epoch_by_epoch(page, serve, tmp_path):
    path, events = write_seizures(tmp_path / "a.edf", []), tmp_path / "stages.tsv"
    write_events(events, [(0, 60, "W"), (60, 240, "N2")])
    page.show(serve(recording=path, events=events))
    page.wait_text("#to-review", "10 left")

    page.press("n", "a", "2", "r")
    assert page.state("state.view") == {"start": 90, "seconds": 30}
    page.state("setView({start: 150})")
    page.press("w", "p", "g")
    page.state("setView({start: 0, seconds: 300})")
    drag(page, 215, 265)
    page.press("w", "Enter")

    page.wait_text("#saved", "Saved")
    stages = ["W", "N2", "REM", "N2", "N2", "W", "W", "W", "W", "N2"]
    assert [row[:3] for row in shown(page)] == [[30 * n, 30, s] for n, s in enumerate(stages)]


def test_a_dropped_file_is_listed_and_the_traces_follow_to_its_channels(page, serve, tmp_path, rng):
    names = [f"LA{number}" for number in range(1, 65)]
    path = write_edf(tmp_path / "a.edf", eeg(rng, 4, 64, channels=64), names, 64)
    (events := tmp_path / "spikes.tsv").write_text(
        "onset\tduration\ttrial_type\tchannel\n1\t0.1\tspike\tLA63\n"
    )
    page.show(serve(recording=path))
    is_on_screen = (
        "import('./viewer/traces.js').then((traces) => traces.currentPage()?.rowsOf('LA63').length)"
    )
    page.wait("document.querySelector('#traces').dataset.drawn")
    assert not page.run(is_on_screen)

    page.drop(events)
    page.click("#event-rows .event", text="LA63")

    until(lambda: page.run(is_on_screen))


def test_the_keys_go_on_from_where_the_reader_is(page, serve, tmp_path):
    path, events = write_seizures(tmp_path / "a.edf", []), tmp_path / "events.tsv"
    write_events(events, [(2, 1, "spike"), *((at, 30, "seizure") for at in (50, 100, 200, 250))])
    page.show(serve(recording=path, events=events))
    page.wait_text("#to-review", "5 left")
    selected = "state.events.find((event) => event.id === state.selected)?.onset"

    page.press("n")
    drag(page, 5, 6)
    page.press("ArrowRight")  # The field for the mark's label has the focus.
    assert page.state("state.view.start") == 10
    page.click("#montage")
    page.click("#montage")
    page.wait("!document.querySelector('#montage:open')")
    page.press("ArrowRight")
    assert page.state("[state.view.start, state.display.montage]") == [20, "recorded"]

    page.click("#overview .plot", 0.5, 0.2)
    page.press("n")
    assert page.state(selected) == 200
    assert page.state("state.view") == {"start": 199, "seconds": 10}
    page.reload()
    assert page.wait_state(selected) == 200


def test_answers_about_a_file_of_events_survive_a_reload(page, serve, tmp_path):
    path, events = write_seizures(tmp_path / "a.edf", []), tmp_path / "stages.txt"
    events.write_text("W\n" * 30 + "N2\n" * 30)
    page.show(serve(recording=path, events=events))

    page.wait_text("dialog", "At 5 s each they would fit it.")
    page.press("Enter")
    page.wait_text("#to-review", "60 left")
    page.reload()

    page.wait_text("#to-review", "60 left")


def test_no_control_moves_when_the_overview_gains_lanes(page, serve, tmp_path):
    path, events = write_seizures(tmp_path / "a.edf", [], seconds=30), tmp_path / "events.tsv"
    write_events(events, [(2, 1, "spike"), (5, 1, "blink"), (7, 1, "blink")])
    page.show(serve(recording=path))
    page.wait("document.querySelector('#traces').dataset.drawn")
    before = [page.point(name) for name in ("#overview", "[data-tab=analyse]", "#montage")]
    page.run("""window.written = new Set();
        CanvasRenderingContext2D.prototype.fillText = (text) => written.add(text)""")

    page.drop(events)
    page.wait("written.has('2 to review')")

    after = [page.point(name) for name in ("#overview", "[data-tab=analyse]", "#montage")]
    assert after[0]["y"] > before[0]["y"]
    assert after[1:] == before[1:]
    page.press("n", "a")
    page.wait("written.has('all reviewed')")


def test_a_list_that_is_taken_in_slices_is_whole(page, serve, tmp_path):
    path, events = write_seizures(tmp_path / "a.edf", []), tmp_path / "events.tsv"
    write_events(events, [(20 + number / 100, 0.005, "spike") for number in range(20_001)])
    page.show(serve(recording=path, events=events))

    page.wait_text("#to-review", "20,001 left")
    page.click("[aria-label='Close the file of events']")
    page.wait_state("state.events.length === 0")
