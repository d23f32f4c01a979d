import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cortiscope.live.loop.protocol import ProtocolStage
from cortiscope.reports.loop import statistics
from cortiscope.reports.loop.page import loop_report
from cortiscope.studies.simulate.signals import background, burst
from tests.helpers import eeg, write_edf

TRAINING = """\
name: <b>Alpha</b>
signals: {alpha: {channels: O1, band: [8, 12], added_delay: 0.2, burst_threshold: 5}}
blocks:
  - {name: rest, duration: 12, baseline: true}
  - {name: $train, duration: 12, repeat: 4, rules: [reward, aim]}
rules:
  reward: {type: feedback, signal: alpha, threshold: 10}
  aim: {type: trigger, signal: alpha, phase: peak, threshold: 10}
"""


@pytest.mark.filterwarnings("ignore:The rule aim carries the phase")
def test_the_report_finds_bursts_that_come_more_often_but_stay_alike(session, rng, unrendered):
    times = np.arange(128 * 62) / 128
    x = 3 * background(rng, (1, len(times)), 128, 1.0)
    for block in range(5):
        x += sum(20 * burst(times, 12 * block + 3 + 1.8 * k, 0.6, 10) for k in range(block + 1))

    run = session(TRAINING, x).play()
    loop = run.loop
    page = loop_report(run.loop, ["A <note>"])

    assert loop.finished
    assert run.onsets("block").tolist() == [0, 12, 24, 36, 48]
    rule = loop.rules["reward"]
    course = rule.measure.hindsight.course()
    summaries = statistics.burst_summaries(course, 10, loop.protocol.stages)
    assert [stage.rate.value * stage.seconds / 60 for stage in summaries] == pytest.approx(
        [1, 2, 3, 4, 5]
    )
    assert [stage.duration.value for stage in summaries] == pytest.approx([0.6] * 5, abs=0.05)
    assert [stage.amplitude.value for stage in summaries] == pytest.approx([22] * 5, abs=2)
    assert statistics.measured_delay(rule, course, 0)[0] == pytest.approx(0.3, abs=0.03)
    assert statistics.threshold_truly_passed(rule, rule.measure, course).mean() > 0.9
    assert "the envelope of alpha rose" in page
    assert "Which phase did the rule &#34;aim&#34; really hit?" in page
    assert "<b>" not in page
    assert "A &lt;note&gt;" in page


def test_the_reviews_statistics_are_the_textbook_ones():
    values = np.array([1.0, 4.0, 2.0, 6.0])
    stages = [ProtocolStage("", 10 * k, 10 * k + 10, "", False, []) for k in range(4)]

    assert statistics.mean_with_interval(values)[1:] == pytest.approx(
        tuple(stats.ttest_1samp(values, 0).confidence_interval())
    )
    change = statistics.trend(stages, [statistics.IntervalEstimate(value) for value in values])
    assert change.value == pytest.approx(3 * np.polyfit(range(4), values, 1)[0])
    assert change.low < 0 < change.high
    mean, _, within = statistics.phase_error(np.array([290, 350, 10, 70]), 0)
    assert (mean, within) == pytest.approx((0, 0.5), abs=1e-9)


def test_a_protocol_is_rehearsed_on_a_file_with_a_predictor(cli, trained, rng, tmp_path, undrawn):
    write_edf(tmp_path / "new.edf", np.hstack([eeg(rng, 7), eeg(rng, 7, alpha=15)]))
    (tmp_path / "p.yaml").write_text("rules: {r: {type: alert, state: closed, hold: 1.5}}")
    outputs = ("--out", "p.csv", "--markers", "m.tsv", "--report", "r.html")

    words = ("--replay", "new.edf", "--speed", 0, "--protocol", "p.yaml", *outputs)
    assert cli("stream", trained / "predictor.zip", *words).status == 0

    alerts = pd.read_csv("m.tsv", sep="\t").query("rule == 'r'")
    assert alerts["trial_type"].tolist() == ["alert (unvalidated)"]
    assert 9 < alerts["onset"].item() <= 12.5
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Rehearsal on a file" in page
    assert "The unvalidated alert r was raised 1 time." in page


@pytest.mark.parametrize("hz", [8.5, 11.5])
@pytest.mark.parametrize("path", ["", ", delay: 0", ", method: hilb"])
def test_a_trigger_with_no_baseline_meets_the_phase_off_the_middle_of_its_band(
    cli, tmp_path, rng, hz, path
):
    signal = eeg(rng, 12) / 5 + 30 * np.cos(2 * np.pi * hz * np.arange(12 * 256) / 256)
    write_edf(tmp_path / "alpha.edf", signal)
    (tmp_path / "p.yaml").write_text(
        f"signals: {{alpha: {{channels: [O1], band: [8, 12]{path}}}}}\n"
        "rules: {aim: {type: trigger, signal: alpha, phase: peak, refractory: 0.5}}\n"
    )

    cli("stream", "--replay=alpha.edf", "--speed=0", "--protocol=p.yaml", "--markers=m.tsv")

    onsets = pd.read_csv("m.tsv", sep="\t").query("rule == 'aim'")["onset"]
    errors = (360 * hz * onsets + 180) % 360 - 180
    assert len(errors) > 12
    assert abs(errors.mean()) < 8
    assert errors.abs().max() < 30
