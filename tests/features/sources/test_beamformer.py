import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import features
from features.errors import InputError
from features.matrices import packed, unpacked
from features.sources import beamformer, leakage, recipsiicos, recipsiicos_filters
from features.sources.filters import ReducedHead, lcmv, minimum_norm
from features.sources.leakage import leakage_subspace
from features.sources.sensors import principal_orientations, sensor_type_scales, virtual_sensors
from features.sources.variances import IndependentSources
from simulations import meg

GAIN, POSITIONS = meg.helmet(sources=120, channels=36)
DISTANCES = np.linalg.norm(POSITIONS[:, None] - POSITIONS, axis=2)


def planted(rng, gain=GAIN, r=0.9):
    sources = meg.spaced_sources(rng, POSITIONS, 3, apart=0.06)
    true = meg.perturbed(rng, gain, 0.05)
    courses = 1e-8 * meg.correlated(rng, 3, 200, r)
    signal = meg.topographies(rng, true, sources) @ courses
    noise = meg.at_snr(signal, meg.brain_noise(rng, true, 200, sources=100), 4, gain)
    return sources, courses, signal + noise


def finds(power, sources):
    peaks = []
    for _ in sources:
        peaks.append(power.argmax())
        power = np.where(DISTANCES[peaks[-1]] < 0.03, -1, power)
    return (DISTANCES[sources][:, peaks].min(axis=1) <= 0.02).all()


def test_correlated_sources_that_lcmv_loses_are_found(rng):
    hits = []
    for _ in range(10):
        sources, _, data = planted(rng, r=0.99)
        covariance = np.cov(data)
        maps = [
            features.sources.recipsiicos(GAIN, covariance, whitened=whitened, refinements=rounds)
            for rounds in (10, 0)
            for whitened in (False, True)
        ]
        hits.append([finds(power, sources) for power in [*maps, lcmv(GAIN, covariance).power]])

    plain, whitened, *unrefined, classical = np.sum(hits, axis=0)
    assert min(plain, whitened) >= 9
    assert min(unrefined) >= 7
    assert classical < min(unrefined)


def test_time_courses_keep_their_size_where_lcmv_cancels_them(rng):
    sources, courses, data = planted(rng)

    recipsiicos_courses = recipsiicos_filters(GAIN, np.cov(data)).weights[sources] @ data
    lcmv_courses = lcmv(GAIN, np.cov(data)).weights[sources] @ data

    assert np.abs(np.corrcoef(recipsiicos_courses, courses).diagonal(3)).min() > 0.95
    assert recipsiicos_courses.std(axis=1) == pytest.approx(1e-8, rel=0.25)
    assert lcmv_courses.std(axis=1).max() < 0.7e-8


@pytest.mark.parametrize("method", [recipsiicos_filters, lcmv, minimum_norm])
def test_one_dipole_is_placed_and_turned_rightly(rng, method):
    direction = np.cross(POSITIONS[40], [1.0, 2.0, 0.5])
    direction /= np.linalg.norm(direction)
    field = GAIN[:, 40] @ direction

    filters = method(GAIN, np.outer(field, field) + 1e-3 * field.var() * np.eye(36))

    assert DISTANCES[40, filters.power.argmax()] < 0.015
    assert abs(filters.orientations[40] @ direction) > 0.98


@pytest.mark.parametrize("whitened", [False, True])
def test_the_projector_is_the_papers_with_every_cross_term_spelt_out(rng, whitened):
    g = rng.standard_normal((5, 40)) * np.array([[3, 2, 1.5, 1, 1]]).T
    g /= np.linalg.norm(g, axis=0)
    power = np.array([np.kron(a, a) for a in g.T]).T
    pairs = [(g[:, i], g[:, j]) for i in range(40) for j in range(i)]
    cross = np.array([np.kron(a, b) + np.kron(b, a) for a, b in pairs]).T
    axes, sizes, _ = np.linalg.svd(power, full_matrices=False)
    if whitened:
        colour = axes[:, :15] * sizes[:15]
        whiten = (axes[:, :15] / sizes[:15]).T
        away = np.linalg.svd(whiten @ cross, full_matrices=False)[0]
        steps = [
            colour @ (np.eye(15) - away[:, :-k] @ away[:, :-k].T) @ whiten for k in range(1, 16)
        ]
    else:
        steps = [axes[:, :k] @ axes[:, :k].T for k in range(1, 16)]
    kept = np.array([[np.sum((p @ q) ** 2) / np.sum(q**2) for q in (power, cross)] for p in steps])
    best = np.argmax(kept[:, 0] - kept[:, 1])
    covariance = np.cov(rng.standard_normal((5, 9)))

    projector = leakage.head_projector(g[..., None], whitened, None)

    assert projector.rank == best + 1
    assert projector.kept == pytest.approx(kept[best], abs=1e-3)
    assert projector(covariance).ravel() == pytest.approx(
        steps[best] @ covariance.ravel(), abs=2e-3
    )


def test_unrefined_filters_are_lcmvs_of_the_projected_and_flipped_covariance(rng):
    gain = rng.standard_normal((6, 30, 1))
    field = gain[:, 3, 0] - gain[:, 8, 0]
    covariance = np.outer(field, field) + 0.01 * np.eye(6)
    head = ReducedHead.of(gain, covariance, False, beamformer._FLATTENING)
    g = head.topographies[..., 0]
    axes = np.linalg.svd(np.array([np.kron(a, a) for a in g.T]).T)[0][:, :12]
    projected = axes @ axes.T @ (head.sensors @ covariance @ head.sensors.T).ravel()
    values, vectors = np.linalg.eigh(projected.reshape(6, 6))
    inverse = vectors / (abs(values) + 0.05 * abs(values).mean()) @ vectors.T
    filters = g.T @ inverse @ head.sensors

    beamformed = recipsiicos_filters(gain, covariance, rank=12, refinements=0)

    unit_gain = filters / np.sum(filters * gain[..., 0].T, axis=1, keepdims=True)
    assert beamformed.weights == pytest.approx(unit_gain, abs=1e-3)
    assert beamformed.negative_share == pytest.approx(
        -values.clip(max=0).sum() / abs(values).sum(), 0.01
    )
    assert beamformed.negative_share > 0.05


def test_minimum_norm_is_the_depth_weighted_ridge(rng):
    gain = rng.standard_normal((6, 30)) * rng.uniform(1, 3, 30)
    weighted = gain * np.sum(gain**2, axis=0) ** -0.8
    model = weighted @ gain.T

    estimate = minimum_norm(gain[..., None], np.eye(6), balanced=True)

    ridge = np.trace(model) / 6 / 9 * np.eye(6)
    assert estimate.weights == pytest.approx(np.linalg.solve(model + ridge, weighted).T)


def test_fitted_variances_are_those_that_made_the_covariance(rng):
    gain = rng.standard_normal((10, 4, 2))
    noise = 0.1 * np.eye(10)
    planted = np.einsum("cso,s,dso->cd", gain, [3, 0.5, 0, 1], gain)

    fitted = IndependentSources(gain).fit_covariance(np.ones(4), planted + noise, noise, 30)

    assert fitted == pytest.approx(planted, abs=0.01)


def test_a_heads_projector_is_computed_once(rng, monkeypatch):
    built = []
    build = leakage.head_projector
    monkeypatch.setattr(leakage, "head_projector", lambda *a: built.append(a) or build(*a))
    gain = meg.helmet(sources=30, channels=16, seed=77)[0]
    reference = np.eye(16) - 1 / 16

    for _ in range(2):
        recipsiicos(gain.copy(), np.cov(reference @ rng.standard_normal((16, 50))))
    assert len(built) == 1
    recipsiicos(gain[:, 1:], np.eye(16))
    assert len(built) == 2


@pytest.mark.parametrize("kind", ["fixed", "two", "two types", "projected", "potentials", "dead"])
def test_every_kind_of_gain_and_loss_of_rank(rng, kind):
    gain = GAIN.copy()
    loss = np.eye(36)
    if kind in ("fixed", "two"):
        gain = principal_orientations(gain)[0][..., : 1 if kind == "fixed" else 2]
    elif kind == "two types":
        gain[::2] *= 1e7
    elif kind == "projected":
        removed = np.linalg.svd(gain.reshape(36, -1), full_matrices=False)[0][:, :2]
        loss -= removed @ removed.T
    elif kind == "potentials":
        electrodes = meg.helmet(sources=36)[1][:, None]
        apart = 0.1 * electrodes / np.linalg.norm(electrodes, axis=2, keepdims=True) - POSITIONS
        gain = apart / np.linalg.norm(apart, axis=2, keepdims=True) ** 3
        loss = loss - 1 / 36
    sources, _, data = planted(rng, gain)
    if kind == "dead":
        gain[5], gain[:, np.setdiff1d(range(4), sources)], loss[5] = 0, 0, 0

    assert finds(recipsiicos(gain, np.cov(loss @ data).astype(np.float32)), sources)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(-12, 12), st.integers(-12, 12))
def test_units_and_the_order_of_channels_do_not_matter(seed, gain_unit, data_unit):
    rng = np.random.default_rng(seed)
    covariance = np.cov(planted(rng)[2])
    order = rng.permutation(36)
    gain = 10.0**gain_unit * GAIN[order]
    moved = 100.0**data_unit * covariance[order][:, order]

    power = recipsiicos(gain, moved) * 100.0 ** (gain_unit - data_unit)

    assert power == pytest.approx(recipsiicos(GAIN, covariance), rel=0.01, abs=0)


def test_virtual_sensors_avoid_what_the_data_have_lost(rng):
    covariance = np.cov((np.eye(36) - 1 / 36) @ rng.standard_normal((36, 200)))

    sensors = virtual_sensors(GAIN + GAIN.std(), covariance, share=1)

    assert len(sensors) == 35
    assert np.abs(sensors.sum(axis=1)).max() < 1e-9 * np.abs(sensors).max()
    assert len(set(sensor_type_scales(GAIN))) == 1


def test_the_leakage_subspace_holds_a_source_however_it_is_turned(rng):
    gain = rng.standard_normal((8, 4, 2))
    first = gain[:, 1] @ [0.6, -0.8]
    second = gain[:, 2, 0]
    _, axes = leakage_subspace(gain)
    power = np.outer(first, first)
    cross = np.outer(first, second) + np.outer(second, first)

    assert unpacked(axes @ (packed(power) @ axes)) == pytest.approx(power)
    assert np.linalg.norm(packed(cross) @ axes) < 0.9 * np.linalg.norm(cross)


@pytest.mark.parametrize(
    ("gain", "covariance", "options", "message"),
    [
        (GAIN, np.eye(35), {}, r"36 channels.*\(35, 35\)"),
        (GAIN.transpose(0, 2, 1), np.eye(36), {}, "channels, sources, orientations"),
        (GAIN, np.eye(36) * np.nan, {}, "NaN"),
        (GAIN, np.zeros((36, 36)), {}, "zeros"),
        (GAIN, np.tri(36), {}, "whole matrix"),
        (GAIN, np.eye(36) + 0j, {}, "real numbers"),
        (GAIN, 2 * np.eye(36) - 1, {}, "negative"),
        (GAIN, np.eye(36), {"rank": 10**6}, "at most"),
        (GAIN, np.eye(36), {"rank": 2.5}, "whole number"),
        (GAIN, np.eye(36), {"refinements": -1}, "at least 0"),
    ],
)
def test_bad_arguments_are_explained(gain, covariance, options, message):
    with pytest.raises(InputError, match=message):
        recipsiicos(gain, covariance, **options)


def test_the_papers_preset_is_equations_9_and_3(rng):
    gain = rng.standard_normal((6, 40)) * rng.uniform(0.3, 1, 40)
    data = gain[:, [3, 20]].sum(axis=1, keepdims=True) * rng.standard_normal(200)
    covariance = np.cov(data + 0.1 * rng.standard_normal((6, 200)))

    filters = recipsiicos_filters(gain[..., None], covariance, rank=12, preset="paper")

    axes = np.linalg.svd(np.einsum("as,bs->abs", gain, gain).reshape(36, -1))[0][:, :12]
    values, vectors = np.linalg.eigh((axes @ axes.T @ covariance.ravel()).reshape(6, 6))
    flipped = vectors * (abs(values) + 0.05 * abs(values).mean()) @ vectors.T
    passed = np.linalg.solve(flipped, gain)
    np.testing.assert_allclose(filters.weights.T, passed / (passed * gain).sum(axis=0), atol=1e-3)
    with pytest.raises(InputError, match="no refinements"):
        recipsiicos(gain[..., None], covariance, refinements=3, preset="paper")
