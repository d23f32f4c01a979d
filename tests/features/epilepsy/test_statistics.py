import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import roc_auc_score

from cortiscope.studies.simulate.signals import background
from features.epilepsy import coupling, sites
from features.epilepsy.coupling import WAVES, SlowWaves
from features.epilepsy.rates import Census, heartbeat_channels
from features.epilepsy.reference import Reference, add_pathological_probability
from features.epilepsy.sites import HFO_RANGED, Criteria, epileptogenic, memory_related
from features.errors import InputError

ZONE = np.arange(20) < 6


def around(rng, degrees, count, kappa=6):
    return np.degrees(rng.vonmises(np.radians(degrees), kappa, count)) % 360


def census(rng, rates=(5, 5), hz=(120, 120), phase=(90, 90), minutes=4):
    """The second of each pair holds in the zone. Each channel has a frequency of its own."""
    tables = []
    for row, inside in enumerate(ZONE.astype(int)):
        count = rng.poisson(rates[inside] * minutes)
        columns = {f"{wave}_phase": np.nan for wave in WAVES} | {
            "onset": rng.uniform(0, 60 * minutes, count),
            "duration": rng.lognormal(-3, 0.3, count),
            "frequency": hz[inside] * rng.lognormal(rng.normal(0, 0.05), 0.1, count),
            "power": rng.lognormal(4, 1, count),
            "slow_phase": around(rng, phase[inside], count, 2),
        }
        tables.append(
            pd.DataFrame(columns).assign(channel=f"c{row}", trial_type="ripple", rode_on="slow")
        )
    events = pd.concat(tables, ignore_index=True)
    return Census(
        events,
        [f"c{row}" for row in range(20)],
        np.full((20, minutes), 60.0),
        60.0 * np.arange(minutes + 1),
    )


@pytest.mark.parametrize(
    "test",
    [
        lambda a, b: coupling.rayleigh(a),
        lambda a, b: coupling.kuiper(a)[1],
        lambda a, b: coupling.kuiper(a, b)[1],
    ],
)
def test_circular_tests_hold_their_level_and_have_power(rng, test):
    null = [test(*rng.uniform(0, 360, (2, 100))) for _ in range(1000)]

    assert 0.02 < np.mean(np.less(null, 0.05)) < 0.075
    assert test(around(rng, 350, 100, 2), rng.uniform(0, 360, 100)) < 0.01


@given(st.floats(0, 360))
def test_kuipers_statistic_has_no_origin(turn):
    a, b = (around(np.random.default_rng(seed), 90 * seed, 40, 1) for seed in (0, 1))

    assert coupling.kuiper(a + turn, b + turn) == pytest.approx(coupling.kuiper(a, b))
    assert coupling.kuiper(a + turn) == pytest.approx(coupling.kuiper(a))


def test_two_clusters_are_claimed_only_where_they_are(rng):
    def counts(draw):
        return np.bincount([len(coupling.modes(draw()).means) for _ in range(40)], minlength=3)

    two = np.r_[around(rng, 150, 60), around(rng, 350, 40)]

    uniform = counts(lambda: rng.uniform(0, 360, 100))

    assert uniform[0] >= 34
    assert uniform[2] <= 1
    assert counts(lambda: around(rng, 10, 100, 2))[1] >= 38
    assert coupling.modes(two).means == pytest.approx([150, 350], abs=10)
    assert (coupling.transitions(two) == ["peak-trough"] * 60 + ["trough-peak"] * 40).mean() > 0.97


def test_rates_have_poissons_interval_which_runs_of_events_widen():
    def of(onsets):
        events = pd.DataFrame({"onset": onsets, "channel": "a"})
        return Census(events, ["a", "dead"], np.outer([30.0, 0], np.ones(4)), 30.0 * np.arange(5))

    steady, bunched = of(np.arange(0, 120, 6)).rates(), of(np.arange(20)).rates()

    assert (steady.rate[0], steady.low[0], steady.high[0]) == pytest.approx(
        (10, 6.108, 15.444), 1e-3
    )
    assert bunched.low[0] < 1 < 40 < bunched.high[0]
    assert np.isnan(steady.rate[1])


def test_one_event_in_the_zone_is_no_evidence(rng):
    implant = census(rng)

    lone = sites.contrast(implant.only(np.arange(len(implant.events)) == 0), ZONE)

    assert lone.p_auroc == pytest.approx(ZONE.mean(), abs=0.03)


def test_heartbeats_keep_a_pulse_and_spikes_do_not(rng):
    beats = np.cumsum(np.linspace(0.7, 1.0, 600) * rng.normal(1, 0.04, 600))
    caught = beats[rng.random(600) < 0.5]
    times = [caught, caught[::25] + 0.01, *(rng.uniform(0, 500, n) for n in range(10, 500, 25))]
    rows = np.repeat(np.arange(len(times)), [len(series) for series in times])
    events = pd.DataFrame({"channel": rows, "peak_time": np.concatenate(times)})

    assert heartbeat_channels(Census(events, range(len(times)), None, None)) == [0, 1]


def test_the_contrast_recovers_a_planted_ratio(rng):
    implant = census(rng, rates=(5, 7))
    contrasts = [sites.contrast(census(rng, rates=(4, 12)), ZONE) for _ in range(20)]

    assert sites.contrast(implant, ZONE).auroc == pytest.approx(
        roc_auc_score(ZONE, implant.rates().rate)
    )
    assert np.mean([contrast.ratio for contrast in contrasts]) == pytest.approx(3, rel=0.06)
    assert sum(contrast.interval[0] < 3 < contrast.interval[1] for contrast in contrasts) >= 18
    assert contrasts[0].p_ratio < 0.01


def test_differences_between_channels_alone_do_not_pass_for_the_zones(rng):
    null = [sites.spectral_difference(census(rng, minutes=2), ZONE)[1] for _ in range(20)]
    differing = census(rng, hz=(120, 150), phase=(90, 270))

    assert stats.kstest(null, "uniform").pvalue > 0.01
    assert sites.spectral_difference(differing, ZONE)[1] < 0.01
    assert sites.phase_difference(differing, ZONE, "slow")[1] < 0.01
    assert sites.better_marker(census(rng, rates=(1, 9)), differing, ZONE)[1] < 0.01


def test_a_fitted_reference_judges_a_new_patient_against_the_defaults_hunch(rng):
    first, second, new = (census(rng, hz=(140, 115), phase=(270, 90)) for _ in range(3))
    reference = Reference.empty()
    for name, patient in (("first", first), ("second", second)):
        grown = reference.extended(patient.events, ZONE[patient.rows], name)
        reference = Reference.of(json.loads(json.dumps(grown.stored())))

    probability = reference.probability(new.events)
    inside = ZONE[new.rows]

    assert roc_auc_score(inside, probability) > 0.95
    assert roc_auc_score(inside, Reference.unvalidated().probability(new.events)) < 0.5
    classified = replace(new, events=add_pathological_probability(new.events, reference))
    criteria = Criteria(rate=2.5, minutes=4)
    assert sorted(epileptogenic(classified, criteria).rows) == list(range(6))
    assert min(memory_related(classified, criteria).rows) >= 6
    faster = Criteria.of(["frequency=200:", "minutes=4"], HFO_RANGED)
    assert not epileptogenic(classified, faster).rows


def test_a_site_is_judged_only_from_five_minutes_of_its_own_signal(rng):
    implant = census(rng, rates=(0, 20), phase=(270, 270), minutes=5)
    implant = replace(implant, events=add_pathological_probability(implant.events))
    implant.seconds[0, 0] = 0

    assert sorted(epileptogenic(implant, Criteria()).rows) == [1, 2, 3, 4, 5]


@given(
    st.floats(180, 359.9),
    st.lists(st.floats(0, 359.9) | st.just(np.nan), min_size=3, max_size=3),
    st.floats(0.5, 0.9),
)
def test_no_ripple_on_the_rise_of_a_slow_wave_is_physiological_by_default(rise, faster, least):
    phases = dict(zip((f"{wave}_phase" for wave in WAVES), [rise, *faster], strict=True))
    ripple = {"trial_type": "ripple", "rode_on": "slow", "duration": 0.05, "frequency": 120.0}

    judged = add_pathological_probability(
        pd.DataFrame([ripple | phases]).assign(power=50.0), None, least
    )

    assert judged.verdict[0] != "physiological"


@given(
    st.recursive(st.none() | st.floats() | st.text(max_size=2), st.lists, max_leaves=4),
    st.sampled_from(["format", "kinds", "moments", "phases"]),
)
def test_a_damaged_reference_is_refused(value, key):
    with pytest.raises(InputError, match="not a reference set"):
        Reference.of(Reference.unvalidated().stored() | {key: [value]})


def test_a_range_of_phases_may_pass_through_the_peak():
    events = pd.DataFrame({"trial_type": "ripple", "slow_phase": [350, 10, 180, np.nan]})

    assert Criteria.of(["slow_phase=300:60"], HFO_RANGED).met_by(events).tolist() == [1, 1, 0, 0]
    with pytest.raises(InputError, match="not a criterion"):
        Criteria.of(["frequency=300:60"], HFO_RANGED)


def test_a_reference_judges_alike_at_any_gain(rng):
    known, new = (census(rng, hz=(140, 125), phase=(0, 0)) for _ in range(2))

    def probabilities(gain):
        first, second = (
            patient.events.assign(power=gain * patient.events.power) for patient in (known, new)
        )
        return Reference.empty().extended(first, ZONE[known.rows], "first").probability(second)

    np.testing.assert_allclose(probabilities(1), probabilities(1e4), atol=1e-6)


def test_a_wave_that_never_pauses_is_one_long_burst_and_noise_is_seldom_one(rng):
    times = np.arange(60 * 200) / 200
    moments = np.arange(5, 55, 0.5)
    noise = background(rng, (1, len(times)), 200, slope=2.0)[0]

    def share(x):
        waves = SlowWaves(x, 200)
        phasors = (waves.phasor("theta", np.array([at, at + 0.02]), np.ones(2)) for at in moments)
        return np.mean([phasor is not None for phasor in phasors])

    assert share(noise + np.cos(2 * np.pi * 6 * times)) > 0.95
    assert share(noise) < 0.15
    assert share(1e3 * noise) == share(noise)
