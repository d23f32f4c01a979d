import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from cortiscope.io.samples import from_array
from cortiscope.live.blocks import Block
from cortiscope.live.loop.protocol import Rule
from cortiscope.live.loop.rules import RateLimiter
from cortiscope.live.loop.samples import Chunk, Status
from cortiscope.reports.loop import statistics
from cortiscope.reports.loop.page import loop_report
from cortiscope.studies.simulate.signals import background, blinks, burst, rhythm
from features.errors import InputWarning

SFREQ = 128
ALPHA = "signals: {alpha: {channels: [O1], band: [8, 12], %s}}\n"
BASELINE = "blocks: [{name: rest, duration: 12, baseline: true}, {name: work, rules: [r]}]\n"
ALWAYS = "type: trigger, signal: alpha, threshold: 0.001, refractory: 0.05, max_per_minute: 9999"


def noise(rng, seconds, channels=1):
    times = np.arange(seconds * SFREQ) / SFREQ
    return times, 3 * background(rng, (channels, len(times)), SFREQ, 1.0)


def after(onsets, moments, seconds):
    """Return how long after each moment the first marker came, if within so many seconds."""
    delays = [
        onsets[(moment < onsets) & (onsets < moment + seconds)] - moment for moment in moments
    ]
    return np.array([delay[0] for delay in delays if len(delay)])


def test_feedback_rewards_each_burst_and_an_added_delay_only_shifts_it(session, rng):
    times, x = noise(rng, 20)
    x += sum(20 * burst(times, onset, 0.6, 10) for onset in (5, 10, 15))
    rule = "rules: {r: {type: feedback, signal: alpha, threshold: 10}}"

    immediate = session(ALPHA % "" + rule, x)
    quiet, loud = (immediate.play(until).loop.feedback for until in (4.5, 5.5))
    delayed = session(ALPHA % "added_delay: 0.25" + rule, x).play()

    assert immediate.play().onsets("r") == pytest.approx([5.1, 10.1, 15.1], abs=0.05)
    assert delayed.onsets("r") == pytest.approx(immediate.onsets("r") + 0.25)
    assert not quiet.rewarded
    assert loud.rewarded
    assert quiet.level < 0.3 < 0.8 < loud.level


def test_a_percentile_is_of_the_baseline_or_the_calibration_and_not_of_what_follows(session, rng):
    times, x = noise(rng, 16)
    x += 10 * rhythm(rng, len(times), SFREQ, 10, 0.7) * np.where(times < 12, 1, 5)
    rule = "rules: {r: {type: trigger, signal: alpha, percentile: 80}}"
    earlier = from_array("earlier", np.vstack([0 * x, x])[:, times < 12], SFREQ, ["Fz", "O1"])

    blocked = session(ALPHA % "method: wcfir" + BASELINE + rule, x).play()
    calibrated = session(ALPHA % "method: wcfir" + rule, x, calibrate=[earlier])

    true = np.percentile(np.abs(signal.hilbert(x[0, times < 12])), 80)
    thresholds = [run.loop.rules["r"].threshold for run in (blocked, calibrated)]
    assert thresholds[0] == pytest.approx(thresholds[1]) == pytest.approx(true, rel=0.2)
    assert blocked.onsets("block").tolist() == [0, 12]
    assert blocked.onsets("r").min() >= 12


@pytest.mark.parametrize(
    ("path", "phase", "latency"),
    [("delay: 0", 180, 0), ("delay: -0.03, method: wcfir", 90, 0.03), ("delay: 0.05", 0, 0.02)],
)
@pytest.mark.filterwarnings("ignore:The rule r carries the phase")
def test_a_stimulus_meets_the_phase_and_the_review_says_so(session, rng, path, phase, latency):
    times, x = noise(rng, 22)
    x += 1000 + 30 * np.cos(2 * np.pi * 10.6 * times)
    rule = f"rules: {{r: {{{ALWAYS}, phase: {phase}, latency: {latency}}}}}"

    run = session("artefacts: {highpass: 4}\n" + ALPHA % path + BASELINE + rule, x).play()

    errors = (360 * 10.6 * (run.onsets("r") + latency) - phase + 180) % 360 - 180
    assert len(errors) == pytest.approx(106, abs=1)
    assert abs(errors.mean()) < 3
    assert errors.std() < 12
    rule = run.loop.rules["r"]
    hit = statistics.phases_hit(rule, rule.measure.hindsight.course(), latency)
    assert statistics.phase_error(hit, phase)[0] == pytest.approx(errors.mean(), abs=1.5)


@pytest.mark.parametrize("detector", ["cyclic", "peaks"])
def test_a_gate_passes_an_oscillation_but_no_harmonic_or_transient(session, rng, detector):
    times, x = noise(rng, 14)
    x += 60 * burst(times, 5, 1.2, 5, rise=0.95) + 15 * burst(times, 11.5, 1, 10)
    x += 150 * np.exp(-0.5 * ((times - 8) / 0.02) ** 2)
    rule = "type: trigger, signal: alpha, threshold: 8, refractory: 2"
    rules = f"rules: {{plain: {{{rule}}}, gated: {{{rule}, gate: {{detector: {detector}}}}}}}"

    run = session(ALPHA % "" + rules, x).play()

    assert run.onsets("plain") == pytest.approx([5, 8, 11.5], abs=0.3)
    assert run.onsets("gated") == pytest.approx([11.9], abs=0.2)


@pytest.mark.parametrize("fault", ["missing", "flat", "clipped", "marked", "artefact"])
def test_a_rule_is_silent_on_bad_signal_and_for_a_while_after(session, rng, fault):
    times, x = noise(rng, 8, channels=2)
    bad = (times >= 3) & (times < 4)
    spoilt = {"missing": np.inf, "flat": 2.0, "artefact": 700 * np.cos(times[bad] * 40)}
    spoilt["clipped"] = np.clip(100 * x[1, bad], -40, 40)
    x[1, bad] = spoilt.get(fault, x[1, bad])
    text = ALPHA % "reference: Cz" + f"rules: {{r: {{{ALWAYS}}}}}"

    run = session(text, x, names=["O1", "Cz"])
    onsets = run.play(marked=bad & (fault == "marked")).onsets("r")

    assert not np.any((onsets > {"flat": 3.07, "clipped": 3.3}.get(fault, 3)) & (onsets < 5))
    assert len(after(onsets, [2.8, 7], 0.1)) == 2
    assert run.loop.rules["r"].limiter.status_counts[Status[fault.upper()]] > SFREQ / 2


def test_bridged_electrodes_earn_no_reward_for_less_of_a_rhythm(session, rng):
    x = noise(rng, 3)[1].repeat(2, axis=0)
    rule = "rules: {r: {type: feedback, signal: alpha, threshold: 5, direction: down}}"

    run = session(ALPHA % "reference: O2" + rule, x, names=["O1", "O2"]).play()

    assert not len(run.onsets("r"))
    assert run.loop.feedback.level is None


def test_a_rule_is_silent_after_a_gap_and_on_stale_samples(session, rng):
    _, x = noise(rng, 3)
    loop = session(ALPHA % "" + f"rules: {{r: {{{ALWAYS}}}}}", x).loop

    loop.push(Block(x, 0, True), {})
    resumed = loop.push(Block(x, 10, True), {})
    backlog = loop.push(Block(x, 13, False, late=0.01), {})

    assert 11 < resumed[0].onset < 12
    assert backlog[0].onset == pytest.approx(15.9, abs=0.02)


@pytest.mark.parametrize("seconds", [0, 0.05, 12, 12.2])
def test_a_session_that_is_cut_short_has_a_report(session, rng, undrawn, seconds):
    rule = "rules: {r: {type: feedback, signal: alpha, percentile: 99.9, hold: 1}}"

    run = session(ALPHA % "" + BASELINE + rule, noise(rng, 13)[1]).play(seconds)
    page = loop_report(run.loop, [])

    assert ("gave 0 markers" if seconds else "No signal arrived") in page


def test_a_failed_baseline_silences_the_rules_but_not_the_stream(session, rng, undrawn):
    times, x = noise(rng, 14)
    x[0, times < 10] = 0
    run = session(ALPHA % "" + BASELINE + f"rules: {{r: {{{ALWAYS}}}}}", x)

    with pytest.warns(InputWarning, match="baseline of alpha failed.*flat.*Check O1"):
        run.play()

    assert not len(run.onsets("r"))
    assert "The baseline failed" in loop_report(run.loop, [])


def test_blinks_are_taken_out_and_a_spatial_filter_is_fitted(session, rng):
    times, x = noise(rng, 24, channels=4)
    source = 20 * burst(times, 2, 6, 10) + sum(
        20 * burst(times, onset, 1, 10) for onset in (15, 20)
    )
    x += np.outer([0, 0.1, 1, 0.2], source) + 30 * background(rng, (1, len(times)), SFREQ, 1.0)
    x += np.outer([1, 0.6, 0.2, 0.1], 900 * blinks(rng, len(times), SFREQ, 40))
    text = "artefacts: {eyes: Fp1}\nsignals: {alpha: {spatial: ssd, band: [8, 12]}}\n" + BASELINE
    rule = "rules: {r: {type: trigger, signal: alpha, threshold: 10, refractory: 1.5}}"

    run = session(text + rule, x, names=["Fp1", "Fz", "O1", "O2"]).play()

    assert run.onsets("r") == pytest.approx([15.15, 20.15], abs=0.15)


def test_csp_follows_the_rhythm_of_the_first_block_that_it_names(session, rng):
    times, x = noise(rng, 20, channels=2)
    x[0] += 20 * (burst(times, 0, 6, 10) + burst(times, 14, 1, 10))
    x[1] += 20 * (burst(times, 6, 6, 10) + burst(times, 17, 1, 10))
    text = (
        "signals: {alpha: {spatial: csp, contrast: [b, a], band: [8, 12]}}\n"
        "blocks: [{name: a, duration: 6, baseline: true}, {name: b, duration: 6, baseline: true},\n"
        "  {name: pause, duration: 1}, {name: work, rules: [r]}]\n"
        "rules: {r: {type: trigger, signal: alpha, threshold: 10, refractory: 1.5}}"
    )

    run = session(text, x, names=["O1", "O2"]).play()

    assert run.onsets("r") == pytest.approx([17.15], abs=0.15)


def test_a_laplacian_removes_what_neighbours_share_and_smoothing_keeps_the_size(session, rng):
    times, x = noise(rng, 6, channels=3)
    x = x / 10 + 50 * np.sin(2 * np.pi * 9 * times) + [[20], [0], [0]] * np.sin(20 * np.pi * times)
    text = ALPHA % "reference: [Oz, P3], smoothing: 0.2" + f"rules: {{r: {{{ALWAYS}}}}}"

    run = session(text, x, names=["O1", "Oz", "P3"]).play()

    assert [marker.value for marker in run.markers[-10:]] == pytest.approx([20] * 10, rel=0.05)


def test_markers_depend_neither_on_the_chunks_nor_on_the_future(session, rng):
    times, x = noise(rng, 17, channels=2)
    x += np.outer([1, 0.3], 10 * rhythm(rng, len(times), SFREQ, 10, 0.5))
    x[0, :3] = x[1, 700:705] = np.nan
    text = (
        "signals: {alpha: {spatial: ssd, band: [8, 12], method: wcfir, delay: 0, smoothing: .05}}\n"
        "blocks: [{name: a, duration: 12.03, baseline: true}, {name: b, rules: [f, p]}]\n"
        "rules:\n  f: {type: feedback, signal: alpha, percentile: 40, hold: 0.1, refractory: 0.3}\n"
        "  p: {type: trigger, signal: alpha, phase: peak, refractory: 0.2, gate: {detector: peaks}}"
    )

    whole = session(text, x, names=["O1", "O2"]).play(sizes=[len(times)]).markers
    x[:, times >= 16] = 0
    cut = session(text, x, names=["O1", "O2"]).play(16, sizes=[1, 1, 7, 64, 13, 200]).markers

    assert {marker.rule for marker in cut} == {"block", "f", "p"}
    assert [marker[:3] for marker in cut] == [marker[:3] for marker in whole if marker.onset < 16]
    assert [marker.value for marker in cut] == pytest.approx(
        [marker.value for marker in whole[: len(cut)]]
    )


@settings(max_examples=12)
@given(st.integers(0, 99), st.floats(0.1, 20), st.integers(1, 12), st.integers(1, 30))
def test_a_limiter_fires_whenever_the_refractory_time_and_the_cap_allow(seed, rest, cap, parts):
    times, moments = np.arange(600) / 4, np.random.default_rng(seed).random(600) < 0.3
    limiter = RateLimiter("r", Rule(refractory=rest, max_per_minute=cap), 1.0)
    fired, expected = [], []
    for time in times[moments]:
        recent = [onset for onset in expected if time - onset <= 60]
        if len(recent) < cap and all(time - onset >= rest - 2e-6 for onset in recent):
            expected.append(time)

    for span in np.array_split(np.arange(600), parts):
        chunk = Chunk(None, times[span], 0 * times[span], None, False, False)
        fired += list(
            times[span][limiter.admit(chunk, np.full(len(span), Status.READY), moments[span])]
        )

    assert fired == expected
    assert limiter.status_counts.sum() == 600
