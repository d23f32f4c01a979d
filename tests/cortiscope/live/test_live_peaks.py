"""The peak method's events in `stream` and in protocols. All signals are simulated."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cortiscope.io.samples import from_array
from cortiscope.live.blocks import Block
from cortiscope.live.loop.experiment import Experiment
from cortiscope.live.peaks import LivePeaks
from cortiscope.reports.loop.page import loop_report
from cortiscope.studies.simulate.signals import background, burst
from features import detect_peak_oscillations
from tests.helpers import write_edf

SFREQ = 250
TIMES = np.arange(24 * SFREQ) / SFREQ
NAMES = ["C3", "C4"]
ENDS = np.array([6, 11, 16, 21])
RULE = "rules: {r: {type: peaks, channels: C3, band: [11, 16], min_duration: 0.7}}"


def spindles():
    x = 10 * background(np.random.default_rng(0), (2, len(TIMES)), SFREQ, 1.0)
    x[0] += sum(30 * burst(TIMES, end - 1, 1, 13) for end in ENDS)
    return x


def blocks_of(x, cuts, onset=0.0):
    edges = sorted({0, *cuts, x.shape[1]})
    for first, stop in pairwise(edges):
        yield Block(x[:, first:stop], onset + first / SFREQ, first == 0)


def in_order(events):
    return events.sort_values(["onset", "channel", "frequency"], ignore_index=True)


def played(path, text, x, cuts=()):
    path.write_text(text, encoding="utf-8")
    loop = Experiment(path, from_array("stream", x, SFREQ, NAMES), {}, ())
    markers = [marker for block in blocks_of(x, cuts) for marker in loop.push(block, {})]
    return loop, [marker for marker in markers if marker.rule == "r"]


@pytest.mark.parametrize(
    "options", ["--band 4 40", "--band 4 40 --preset paper", "--band 4 40 --channels C3-C4"]
)
def test_stream_writes_the_events_that_detect_does(cli, options):
    write_edf("a.edf", spindles(), NAMES, SFREQ)

    streamed = cli("stream", "--replay=a.edf", "--speed=0", "--peaks=live.tsv", *options.split())
    cli("detect", "peaks", "a.edf", "--out=file.tsv", *options.split())

    live, file = (pd.read_csv(name, sep="\t") for name in ("live.tsv", "file.tsv"))
    assert len(file) >= 4
    pd.testing.assert_frame_equal(in_order(live), in_order(file))
    assert f"found {len(file)} oscillations, on average" in streamed.out


def test_no_event_spans_a_gap_and_later_ones_keep_the_streams_clock():
    x = spindles()
    peaks = LivePeaks(from_array("stream", x, SFREQ, NAMES), ["C3"], (11, 16))
    cut = round(10.5 * SFREQ)

    blocks = [*blocks_of(x[:, :cut], [999]), *blocks_of(x[:, cut:], [77], onset=110.5)]
    events = pd.concat([events for block in blocks for _, events in peaks.push(block)])

    ends = events.query("duration > 0.3 and amplitude > 20")["offset"]
    assert ends.tolist() == pytest.approx([6, 10.5, 111, 116, 121], abs=0.2)


@settings(max_examples=4)
@given(cuts=st.lists(st.integers(1, len(TIMES)), max_size=40))
def test_a_rule_marks_each_event_within_its_delay_however_the_samples_arrive(
    tmp_path_factory, cuts
):
    x = spindles()
    events = detect_peak_oscillations(x[0], SFREQ, band=(11, 16)).query("duration >= 0.7")
    path = tmp_path_factory.getbasetemp() / "peaks.yaml"

    _, markers = played(path, RULE, x, cuts)

    delays = [marker.onset for marker in markers] - events["offset"]
    assert events["offset"].tolist() == pytest.approx(ENDS, abs=0.2)
    assert delays.between(0, 0.3 + 10 / 13).all()
    assert [marker.value for marker in markers] == events["frequency"].tolist()
    assert {marker.label for marker in markers} == {"oscillation C3"}
    assert [round(marker.onset * SFREQ + 1) % 62 for marker in markers] == [0] * 4


def test_a_rule_keeps_its_limits_and_skips_an_event_with_an_artefact(tmp_path):
    x = spindles()
    x[0, round(5.1 * SFREQ)] += 150
    text = "artefacts: {reject: 100, settle: 0.1}\n" + RULE.replace("}}", ", refractory: 7}}")

    loop, markers = played(tmp_path / "p.yaml", text.replace("0.7", "0.5"), x)

    assert [marker.onset for marker in markers] == pytest.approx([11.5, 21.5], abs=0.5)
    assert "The rule &#34;r&#34; marked 2 of 4 oscillations, a median of" in loop_report(loop, [])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--peaks=a.tsv --band 30 120", "4 samples only up to"),
        ("--record=a.xdf --band 4 8", "there is no --peaks"),
    ],
)
def test_what_stream_cannot_search_is_refused(cli, options, cause):
    write_edf("a.edf", spindles(), NAMES, SFREQ)

    done = cli("stream", "--replay=a.edf", "--speed=0", *options.split())

    assert done.status == 2
    assert cause in done.err
