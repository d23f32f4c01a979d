"""The traces' routes, and reading a recording in a real browser."""

import json

import numpy as np
import pandas as pd
import pytest

import cortiscope
from cortiscope.web.viewer.analysis import Analysis
from tests.writers import write_edf_plus

PEAK = 150
"""In µV, of the one spike, which is on T7 at 5.5 s."""


@pytest.fixture
def night(tmp_path, rng):
    """Fp1, Fp2, T7 and O1 from 23:59:30, for 100 s with a gap from 20 s to 23 s."""
    signal = rng.normal(0, 3, (4, 9700))
    signal[2, 550] = PEAK
    signal[3, 1200:1500] = 0
    lists = [f"+{second + 3 * (second >= 20)}\x14\x14\0" for second in range(97)]
    lists[2] += "+2.5\x14<b>eyes</b>\x14\0"
    return write_edf_plus(tmp_path / "night.edf", signal, lists, start="23.59.30")


def drawn(page, start, seconds):
    page.wait(f"document.querySelector('#traces').dataset.drawn === '{start} {seconds}'")


def of_page(page, script):
    return page.run(f"import('./viewer/traces.js').then(({{currentPage: page}}) => ({script}))")


def spike_height(page):
    """Return how many pixels above T7's baseline its ink reaches at the spike, and below it."""
    return of_page(
        page,
        """(() => {
            const [row] = page().rowsOf("T7"), middle = Math.floor((row.top + row.bottom) / 2);
            const pen = document.querySelectorAll("#traces canvas")[1].getContext("2d");
            const {data} = pen.getImageData(page().x(5.5) - 1, middle - 90, 3, 181);
            const inked = [...Array(181 * 3).keys()].filter((pixel) => data[4 * pixel + 3] > 60);
            return [90 - Math.floor(inked[0] / 3), Math.floor(inked.at(-1) / 3) - 90];
        })()""",
    )


def test_a_page_comes_in_binary_with_the_readers_values(serve, night):
    viewer = serve()
    route = f"recordings/{viewer.open(night)}/traces"

    content = viewer.get(route, start=0, seconds=10, columns=50, first=1, count=2)

    length = int.from_bytes(content[:4], "little")
    values = np.frombuffer(content, "<f4", offset=4 + length).reshape(2, 2, 50)
    samples = cortiscope.read(night).get_data(0, 10.01)[1:3]
    columns = np.lib.stride_tricks.sliding_window_view(samples, 21, axis=1)[:, ::20]
    np.testing.assert_allclose(values, np.stack([columns.min(2), columns.max(2)], 1), atol=1e-3)
    assert json.loads(content[4 : 4 + length])["annotations"][0]["label"] == "<b>eyes</b>"
    for wrong, cause in [
        ({"seconds": 1e6}, "seconds must lie between"),
        ({"high_pass": 1e-6}, "high_pass must lie between"),
        ({"montage": "banana"}, "needs neighbouring 10-20 electrodes"),
    ]:
        query = {"start": 0, "seconds": 10, "columns": 50} | wrong
        assert cause in viewer.get(route, **query)["error"]


def test_a_spike_is_drawn_to_scale_and_the_settings_survive_a_reload(serve, page, night):
    page.show(serve(recording=night))
    drawn(page, 0, 10)
    page.fill("#high_pass", "0")
    page.press("ArrowDown", "ArrowDown")
    page.wait_state("import('./viewer/traces.js').then((m) => !m.currentPage().highPassed)")
    page.wait_state("import('./viewer/traces.js').then((m) => m.currentPage().rows[0].span == 150)")

    bar = of_page(page, "page().rows[0].bar")
    assert spike_height(page)[1] == pytest.approx(bar, abs=2)
    assert page.value("document.querySelector('#montage [value=banana]').disabled")
    assert "needs neighbouring" in page.text("#montage [value=banana]")

    page.fill("#polarity", "positive")
    page.reload()
    drawn(page, 0, 10)
    assert spike_height(page)[0] == pytest.approx(bar, abs=2)

    page.fill("#count", "2")
    page.wait_text("#traces .legend", "Channels 1–2 of 4")
    page.press("Shift+ArrowDown")
    page.wait_text("#traces .legend", "Channels 3–4 of 4")
    assert of_page(page, "page().rows.map((row) => row.name)") == ["T7", "O1"]
    page.run("localStorage.clear()")


def test_keys_the_wheel_and_a_typed_time_move_the_page(serve, page, night):
    page.show(serve(recording=night))
    drawn(page, 0, 10)
    count = (
        "performance.getEntriesByType('resource').filter((e) => /traces\\?/.test(e.name)).length"
    )
    before = page.value(count)

    held = "document.body.dispatchEvent(new KeyboardEvent('keydown', {key, bubbles: true}))"
    page.run(f"Array(8).fill('ArrowRight').forEach((key) => {held})")
    drawn(page, 80, 10)
    assert page.value(count) - before <= 2

    page.press("Shift+ArrowLeft", "-")
    drawn(page, 76.5, 15)
    page.fill("#seconds", "30")
    page.click("#time")
    page.fill("#time", "00:00:10")  # After midnight.
    page.press("Enter")
    drawn(page, 40, 30)

    x = of_page(page, "page().x(46)")
    point = {"x": round(x), "y": page.point("#traces")["y"]}
    under = of_page(page, f"page().time({point['x']})")
    page.call("Input.dispatchMouseEvent", type="mouseWheel", deltaX=0, deltaY=-120, **point)
    page.wait_state("import('./viewer/traces.js').then((m) => m.currentPage().seconds < 25)")
    assert of_page(page, f"page().time({point['x']})") == pytest.approx(under)

    page.click("#time")
    page.fill("#time", "12:00")
    page.press("Enter")
    page.wait_text("#messages", "from 23:59:30 to 00:01:10")


def test_gaps_faults_and_doubtful_windows_are_named(serve, page, night):
    viewer = serve(recording=night)
    page.show(viewer)
    opened = viewer.workspace.opened(page.state("state.recording.id"))
    windows = pd.DataFrame(
        {"onset": [2.0, 8.0], "duration": 2.0, "prediction": "a", "p_a": 1.0, "p_b": 0.0}
    ).assign(quality=["repaired", "unfamiliar"])
    events = pd.DataFrame(columns=["onset", "duration", "label", "channel", "score"])
    analysis = Analysis(
        "a", "classes", "a", "", opened.recording, events, windows=windows, classes=["a", "b"]
    )
    opened.analyses[analysis.id] = analysis

    page.state(f"update({{analysis: {json.dumps(analysis.summary())}}}), setView({{seconds: 30}})")

    for name in ("Gap", "Faulty signal", "Repaired", "Unfamiliar"):
        page.wait_text("#traces .legend", name)
    top = page.point("#traces", 0, 0)["y"]
    for time, row, text in [
        (13.5, 3, "O1: "),
        (13.5, 3, "flat"),
        (21, 0, "Gap of 3 s"),
        (2.5, 0, "<b>eyes</b>"),
    ]:
        x, y = of_page(page, f"[page().x({time}), page().rows[{row}].top + 5]")
        page.mouse("Moved", {"x": x, "y": top + y}, button="none")
        page.wait_text("#traces .read-out", text)
