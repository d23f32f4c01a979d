"""PSIICOS, on a small simulated helmet whose gain is not the one that made the data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from features.errors import InputError
from features.matrices import packed
from features.sources import pair_scan, psiicos, published_scan
from features.sources.leakage import two_topographies
from features.sources.network_doubts import Evidence, doubts
from features.sources.networks import analytic, networks_in_trials
from features.sources.pair_scan import PairScan
from features.sources.sensors import principal_orientations
from simulations import meg
from simulations.meg import coupled, rhythms

GAIN, POSITIONS = meg.helmet(sources=100, channels=32)
SFREQ = 50
BAND = (8, 12)


def planted(rng, lags, gain=GAIN, coherence=0.9):
    """Return a cross-spectrum of coupled pairs beside two stronger sources, and the pairs."""
    truth = meg.perturbed(rng, gain, 0.05)
    sources = meg.spaced_sources(rng, POSITIONS, 2 * len(lags) + 2, 0.045)
    signals = coupled(rng.standard_normal((len(sources), 600, 2)) @ [1, 1j], lags, coherence)
    signals[-2:] *= 3
    data = meg.topographies(rng, truth, sources) @ signals
    data = data + meg.at_snr(data, meg.brain_noise(rng, truth, 600, sources=100), 4, gain)
    return data @ data.conj().T / 600, {tuple(sorted(pair)) for pair in sources[:-2].reshape(-1, 2)}


def pairs(rows):
    return {(i, j) for i, j, _ in rows}


@pytest.mark.parametrize("lag", [0, 90, 180])
@pytest.mark.parametrize("orientations", [1, 3])
def test_a_pair_is_found_beside_stronger_sources_at_any_lag(rng, lag, orientations):
    gain = principal_orientations(GAIN)[0][..., :1] if orientations == 1 else GAIN
    spectrum, truth = planted(rng, [lag], gain)

    rows = psiicos(gain, spectrum)

    assert pairs(rows[:1]) == truth
    assert len(pairs(rows)) == 5
    assert [row.score for row in rows] == sorted((row.score for row in rows), reverse=True)


def test_three_networks_are_the_first_three_in_blocks_of_any_size(rng, monkeypatch):
    spectrum, truth = planted(rng, [0, 45, 90])
    whole = psiicos(GAIN, spectrum, 3)
    monkeypatch.setattr(pair_scan, "_PAIRS_AT_ONCE", 700)

    assert pairs(whole) == pairs(psiicos(GAIN, spectrum, 3)) == truth


def test_a_pair_climbs_to_its_sources_from_their_neighbours(rng):
    spectrum, (truth,) = planted(rng, [0])
    scan = PairScan(GAIN, spectrum)

    (pair,) = scan.pairs(scan.whitened(spectrum), 1, np.setdiff1d(range(100), truth))

    assert pair.sources == truth


def test_a_noiseless_pair_of_rank_one_is_found_with_a_silent_source_beside_it(rng):
    field = meg.topographies(rng, GAIN, np.array([5, 70])).sum(axis=1)
    gain = GAIN * (np.arange(100) != 9)[:, None]

    assert pairs(psiicos(gain, np.outer(field, field), 1)) == {(5, 70)}


@settings(max_examples=3)
@given(st.integers(-15, 6), st.integers(-9, 9), st.sampled_from([1, 100]))
def test_units_sensor_types_and_a_reference_do_not_matter(data_unit, gain_unit, other_type):
    spectrum, truth = planted(np.random.default_rng(1), [0])
    scale = np.where(np.arange(32) % 2, other_type, 1.0)
    reference = scale[:, None] * (np.eye(32) - 1 / 32) * 10.0**data_unit
    gain = GAIN * scale[:, None, None] * 10.0**gain_unit

    assert pairs(psiicos(gain, reference @ spectrum @ reference.T, 1)) == truth


def test_the_projection_removes_leakage_and_keeps_distant_pairs():
    flat = GAIN.reshape(32, -1)
    scan = PairScan(GAIN, flat @ flat.T)
    fields = scan.units[..., 0]

    def kept(columns):
        return np.median(np.linalg.norm(scan.projected(columns), axis=0))

    leakage = kept(packed(fields.T[:, :, None] * fields.T[:, None]).T)
    assert leakage < 0.1
    whole = scan.whitener @ flat @ flat.T @ scan.whitener.T
    assert np.linalg.norm(scan.whitened(flat @ flat.T)) < 0.5 * np.linalg.norm(whole)
    assert kept(2**0.5 * two_topographies(fields, np.roll(fields, 50, axis=1))) > 5 * leakage


@pytest.mark.parametrize(
    ("gain", "spectrum", "count", "message"),
    [
        (GAIN, np.eye(31), 1, "32 channels"),
        (GAIN, np.full((32, 32), 1 + 1j), 1, "conjugate"),
        (GAIN, np.eye(32), 0, "count"),
        (GAIN[:3], np.eye(3), 1, "at least 4"),
    ],
)
def test_bad_arguments_are_refused(gain, spectrum, count, message):
    with pytest.raises(InputError, match=message):
        psiicos(gain, spectrum, count)


def test_the_analytic_signal_keeps_the_phase_and_variance_of_the_band():
    turns = 2 * np.pi * np.arange(300) / 100

    z = analytic(3 * np.cos(10 * turns + 1) + 9 * np.cos(30 * turns), 100, BAND)

    assert z[100:200] == pytest.approx(3 / 2**0.5 * np.exp(1j * (10 * turns + 1))[100:200], 0.02)


def trials(rng):
    """Sources 5 and 70 are on all the time, and coupled only in the second half of each trial."""
    apart = rhythms(rng, (80, 3, 100), SFREQ, BAND)
    signals = np.where(np.arange(100) < 50, apart, coupled(apart, [40], 0.9))
    fields = meg.topographies(rng, meg.perturbed(rng, GAIN, 0.05), np.array([5, 70, 40]))
    data = fields * [1, 1, 3] @ signals / 2**0.5
    return data + meg.at_snr(data, rhythms(rng, data.shape, SFREQ, BAND), 4, GAIN)


def networks(data, resamples=19):
    return networks_in_trials(GAIN, POSITIONS, data, slice(50, None), 2, resamples)[0]


def test_a_network_has_its_planted_lag_size_and_time(rng):
    best, second = networks(trials(rng))

    assert best.sources == (5, 70)
    assert best.doubt == ""
    assert best.evidence.stability == 1
    assert np.degrees(best.lag) == pytest.approx(40, abs=6)
    # A phase's SD is the root of (1 - coherence²) / (2 coherence² n), with n about 80 × 4 Hz × 1 s.
    assert np.degrees(best.lag_error) == pytest.approx(1.1, rel=0.5)
    assert best.course[:, 50:].mean() == pytest.approx(0.9, abs=0.2)
    assert best.course[:, :50].mean() == pytest.approx(0, abs=0.15)
    assert second.doubt


def test_an_artefact_that_no_source_explains_is_no_network(rng):
    data = rng.standard_normal((32, 1)) * rhythms(rng, (20, 1, 100), SFREQ, BAND)

    assert max(network.evidence.fit for network in networks(data, resamples=1)) < 0.6


def test_noise_does_not_beat_chance_for_being_searched_more_finely(rng, monkeypatch):
    monkeypatch.setattr("features.sources.networks._RESAMPLED_SOURCES", 8)
    monkeypatch.setattr(pair_scan, "_MAX_CLIMBING_STEPS", 0)
    data = GAIN.reshape(32, -1) @ (rng.standard_normal((20, 300, 4, 2)) @ [1, 1j])

    best = networks_in_trials(GAIN, POSITIONS, data, count=1, resamples=19)[0][0]

    assert best.doubt == "chance"
    assert best.evidence.stability < 1


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        ({}, ""),
        ({"trials": 6}, "few trials"),
        ({"p": 0.2}, "chance"),
        ({"stability": 0.3}, "unstable"),
        ({"apart": 0.02, "lag": 1}, "one source"),
        ({"distinct": 0.05}, "one source"),
        ({"distinct": 0.05, "lag": 1}, ""),
        ({"fit": 0.3}, "misfit"),
        ({"shared": 0.5}, "echo"),
        ({"coherence": 0.2}, "weak"),
        ({"coherence": 0.2, "lag": -1}, ""),
    ],
)
def test_each_doubt_is_named(change, doubt):
    reliable = {"trials": 50, "p": 0.02, "stability": 1, "scatter": 0, "apart": 0.08, "lag": 0}
    reliable |= {"coherence": 0.8, "distinct": 0.4, "fit": 1, "alike": 0, "shared": 0}

    assert doubts(Evidence(**reliable | change)) == doubt


@given(st.integers(0, 999))
@settings(max_examples=5)
def test_the_published_scan_is_equation_15_applied_recursively(seed):
    rng = np.random.default_rng(seed)
    gain, x = rng.standard_normal((7, 140)), rng.standard_normal((7, 9, 2)) @ [1, 1j]
    i, j = np.triu_indices(140, 1)
    q = np.einsum("ap,bp->abp", gain[:, i], gain[:, j])
    axes = np.linalg.svd(np.einsum("as,bs->abs", gain, gain).reshape(49, -1))[0][:, :10]
    away, spectrum = np.eye(49) - axes @ axes.T, x @ x.conj().T
    models = [away @ (q + sign * q.swapaxes(0, 1)).reshape(49, -1) for sign in (1, -1)]
    parts = [away @ part.ravel() for part in (spectrum.real, spectrum.imag)]

    scan = published_scan.PublishedScan(gain[..., None], rank=10).recursion(spectrum)

    for pair, _ in zip(scan, range(3), strict=False):
        units = [model / np.linalg.norm(model, axis=0).clip(1e-6) for model in models]
        cosines = np.hypot(parts[0] @ units[0], parts[1] @ units[1]) / np.linalg.norm(parts)
        best = cosines.argmax()
        assert pair.sources == (i[best], j[best])
        assert pair.match == pytest.approx(cosines[best], abs=1e-4)
        for k, unit in enumerate(units):
            out = np.eye(49) - np.outer(unit[:, best], unit[:, best])
            models[k], parts[k] = out @ models[k], out @ parts[k]


def test_the_papers_preset_finds_a_pair_with_no_lag_and_stops_under_its_threshold(rng):
    sources = meg.spaced_sources(rng, POSITIONS, 2, 0.08)
    signals = coupled(rng.standard_normal((2, 600, 2)) @ [1, 1j], [0], 0.9)
    data = meg.topographies(rng, GAIN, sources) @ signals
    data += meg.at_snr(data, meg.brain_noise(rng, GAIN, 600, sources=100), 2, GAIN)

    *above, last = psiicos(GAIN, data @ data.conj().T, count=20, preset="paper")

    assert pairs(above[:1]) == {tuple(sorted(sources))}
    assert min(row.score for row in above) >= 0.7 > last.score
