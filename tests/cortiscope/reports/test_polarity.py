"""Traces of voltage are negative up wherever they are drawn. The viewer's test is in web/."""

from types import SimpleNamespace

import numpy as np
import pytest

from cortiscope.io.recording import Channel
from cortiscope.reports.detectors import examples, marks
from cortiscope.web.live_page import _RawTraces

TIMES = np.arange(100) / 100
SPIKE = np.where(np.arange(100) == 50, -80.0, np.sin(np.arange(100)))


def heights(axes, line):
    return axes.transData.transform(axes.lines[line].get_xydata())[:, 1]


@pytest.mark.parametrize(("unit", "peak"), [("µV", np.argmax), ("fT", np.argmin)])
def test_a_detectors_page_turns_voltages_alone(unit, peak):
    signal = SimpleNamespace(traces=lambda *_: (TIMES, [SPIKE]), unit_of=lambda _: unit)
    none = np.empty((0, 2))

    example = examples.example_events.__wrapped__([examples.Example("", signal, (0, 1), (0, 1))])
    error = marks._traces.__wrapped__([marks._Excerpt("", unit, TIMES, SPIKE, SPIKE, none, none)])

    for axes in (example.axes[0], error.axes[0]):
        axes.autoscale_view()
        assert peak(heights(axes, 0)) == 50
    assert heights(axes, 1).max() <= heights(axes, 0).min() + 1e-6  # The band lies beneath.


def test_the_live_page_turns_eeg_and_not_the_ecg():
    channels = [Channel("Cz", "eeg", "µV"), Channel("ECG", "ecg", "µV")]
    traces = _RawTraces(SimpleNamespace(sfreq=100.0, channels=channels), [0, 1])
    traces.add(SimpleNamespace(onset=0.0, samples=np.array([SPIKE, SPIKE])))

    rows = np.array(traces.envelope(0)["values"], float)

    assert np.nanmax(rows[0]) == -np.nanmin(rows[1]) > 2 * np.nanmax(rows[1])
