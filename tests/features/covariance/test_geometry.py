import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.tangentspace import TangentSpace
from pyriemann.transfer import TLCenter, encode_domains

from decoders import transforms
from features.covariance import geometry
from features.matrices import packed, unpacked


def matrices_of(rng, count=40, size=5, samples=15):
    signals = rng.standard_normal((size, size)) @ rng.standard_normal((count, size, samples))
    return signals @ signals.mT * rng.lognormal(size=(count, 1, 1))


@pytest.mark.parametrize("samples", [6, 50])
def test_the_mean_and_the_tangent_vectors_are_pyriemanns(rng, samples):
    matrices = matrices_of(rng, samples=samples)
    peer = TangentSpace().fit(matrices)

    mean = geometry.riemannian_mean(matrices, tolerance=1e-8)
    vectors = transforms.TangentSpace().fit_part(matrices, None, 0)(matrices)

    np.testing.assert_allclose(mean, peer.reference_, rtol=1e-5)
    np.testing.assert_allclose(vectors, peer.transform(matrices), atol=0.02)


def test_recentring_is_pyriemanns_however_the_windows_are_divided(rng):
    matrices = matrices_of(rng)
    _, domains = encode_domains(matrices, np.zeros(40, int), np.full(40, "person"))

    whitening = transforms.Recentring(tolerance=1e-8).fitted_to(lambda: np.split(matrices, [3, 30]))

    expected = TLCenter("person").fit_transform(matrices, domains)
    np.testing.assert_allclose(whitening(matrices), expected, atol=1e-4)


@given(st.integers(0, 1000), st.integers(1, 6))
def test_the_mean_follows_any_mixing_of_the_channels(seed, size):
    rng = np.random.default_rng(seed)
    signals = rng.standard_normal((10, size, 30))
    matrices = signals @ signals.mT
    mixing = np.linalg.qr(rng.standard_normal((size, size)))[0] * rng.uniform(0.1, 10, size)

    mixed = geometry.riemannian_mean(mixing @ matrices @ mixing.T, 1e-9)

    expected = mixing @ geometry.riemannian_mean(matrices, 1e-9) @ mixing.T
    np.testing.assert_allclose(mixed, expected, rtol=1e-5, atol=1e-5)


@given(st.integers(0, 1000), st.integers(1, 40))
def test_vectors_keep_a_matrix_and_its_norm(seed, size):
    matrix = np.random.default_rng(seed).standard_normal((size, size))
    matrix += matrix.T

    vector = packed(matrix)

    assert np.linalg.norm(vector) == pytest.approx(np.linalg.norm(matrix))
    np.testing.assert_allclose(unpacked(vector), matrix)


@pytest.mark.parametrize(
    ("size", "condition", "level"), [(8, 1, 1), (19, 10, 1e-26), (19, 1e3, 1e20), (40, 1e5, 1)]
)
def test_many_logarithms_at_once_are_those_of_each_alone(rng, monkeypatch, size, condition, level):
    axes = np.linalg.qr(rng.standard_normal((2, 70, size, size)))[0]
    values = level * condition ** rng.random((2, 70, 1, size))
    matrices = ((axes * values) @ axes.mT).astype(np.float32)
    expected = geometry.logm(matrices.astype(float))
    monkeypatch.delattr(geometry, "matrix_function")

    np.testing.assert_allclose(geometry.logm(matrices), expected, atol=1e-5, rtol=1e-5)


def test_a_singular_matrix_among_many_has_a_finite_logarithm(rng):
    matrices = matrices_of(rng, count=130, size=8).astype(np.float32)
    matrices[5, 3] = matrices[5, :, 3] = 0

    logarithms = geometry.logm(matrices)

    assert np.isfinite(logarithms).all()
    np.testing.assert_allclose(logarithms[5], geometry.logm(matrices[5]), atol=1e-4)
