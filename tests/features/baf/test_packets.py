import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

from features.baf import packets
from features.baf.atoms import Atoms
from features.baf.basis import best_basis, uniform_basis, wavelet_basis
from features.baf.filter_bank import FilterBank
from features.baf.statistics import energy
from tests.helpers import tone

WAVELETS = ["haar", "db4", "coif3", "sym8", "meyer", "dmey"]


def packet_coefficients(windows, wavelet, nodes):
    """Take the nodes from the whole tree, which `Atoms` never computes."""
    tree = list(packets.levels(windows, wavelet, max(node.level for node in nodes)))
    return np.concatenate([tree[level][..., position, :] for level, position in nodes], axis=-1)


@pytest.mark.parametrize("wavelet", ["haar", "db4", "coif2"])
def test_levels_are_pywavelets_own_in_frequency_order(rng, wavelet):
    x = rng.standard_normal(256)
    tree = pywt.WaveletPacket(x, wavelet, "periodization", maxlevel=5)

    *_, deepest = packets.levels(x, wavelet, 5)

    np.testing.assert_allclose(
        deepest, [node.data for node in tree.get_level(5, "freq")], atol=1e-9
    )


def test_the_wavelet_basis_is_the_plain_wavelet_transform(rng):
    x = rng.standard_normal(256)

    coefficients = packet_coefficients(x, "db4", wavelet_basis(4))

    np.testing.assert_allclose(coefficients, np.hstack(pywt.wavedec(x, "db4", "periodization", 4)))


@pytest.mark.parametrize("hz", [2.5, 10.5, 21.5, 43.5, 77.5, 120.5])
def test_a_tone_lands_in_the_node_of_its_frequency(hz):
    *_, deepest = packets.levels(tone(hz, 4), "meyer", 7)

    lo, hi = packets.Node(7, np.square(deepest).sum(axis=1).argmax()).band(256)

    assert lo < hz < hi


@given(st.sampled_from(WAVELETS), st.integers(1, 5), st.integers(1, 7), st.integers(0, 999))
def test_any_basis_is_orthonormal_and_its_fast_form_agrees(wavelet, depth, blocks, seed):
    rng = np.random.default_rng(seed)
    length = blocks * 2**depth
    nodes = best_basis([rng.random(2**level) / 2**level for level in range(depth + 1)])
    nodes = [nodes[index] for index in rng.permutation(len(nodes))]

    matrix = packet_coefficients(np.eye(length), wavelet, nodes)
    fast = Atoms(wavelet, nodes, depth, length)(np.eye(length, dtype=np.float32))

    np.testing.assert_allclose(matrix @ matrix.T, np.eye(length), atol=1e-9)
    np.testing.assert_allclose(fast, matrix, atol=1e-5)


@given(st.sampled_from(WAVELETS), st.integers(0, 7), st.integers(1, 8), st.integers(0, 999))
def test_the_fast_form_of_some_nodes_gives_their_coefficients_and_energies(
    wavelet, depth, blocks, seed
):
    rng = np.random.default_rng(seed)
    length = blocks * 2**depth
    basis = best_basis([rng.random(2**level) / 2.5**level for level in range(depth + 1)])
    nodes = [basis[index] for index in rng.permutation(len(basis))[: rng.integers(len(basis)) + 1]]
    windows = rng.normal(size=(2, 3, length)).astype(np.float32)
    expected = packet_coefficients(windows.astype(float), wavelet, nodes)
    sizes = np.array([length // 2**node.level for node in nodes])

    atoms = Atoms(wavelet, nodes, depth, length)

    np.testing.assert_allclose(atoms(windows), expected, atol=1e-5)
    np.testing.assert_allclose(atoms.energies(windows), energy(expected, sizes), atol=1e-4)
    assert atoms.energies(windows[:0]).shape == (0, 3, len(nodes))


@given(
    st.sampled_from(["haar", "db2", "db4", "db5", "coif2", "sym8"]),
    st.integers(0, 7),
    st.integers(2, 700),
    st.integers(0, 999),
)
def test_the_filter_bank_gives_the_energies_of_the_whole_tree(wavelet, depth, samples, seed):
    rng = np.random.default_rng(seed)
    length = packets.padded_length(samples, depth)
    basis = best_basis([rng.random(2**level) / 2.5**level for level in range(depth + 1)])
    nodes = [basis[index] for index in rng.permutation(len(basis))[: rng.integers(len(basis)) + 1]]
    windows = rng.normal(100, size=(23, 3, samples)).astype(rng.choice(["float32", "float64"]))
    padded = packets.centre_and_pad(windows.astype(float), depth).astype(float)
    sizes = np.array([length // 2**node.level for node in nodes])

    energies = FilterBank(wavelet, nodes, length).energies(windows)

    expected = energy(packet_coefficients(padded, wavelet, nodes), sizes)
    np.testing.assert_allclose(energies, expected, atol=1e-4)


def test_a_missing_sample_spoils_no_other_window_of_the_filter_bank(rng):
    bank = FilterBank("db5", uniform_basis(4), 48)
    windows = rng.normal(size=(130, 45))
    expected = bank.energies(windows)
    windows[1, 7], expected[1] = np.nan, np.nan

    np.testing.assert_allclose(bank.energies(windows), expected, rtol=1e-5)
    assert bank.energies(windows[:0]).shape == (0, 16)


def test_meyers_filter_is_the_one_that_pywavelets_approximates():
    low = list(packets.levels(np.eye(128), "meyer", 1))[1][:, 0, 0]

    approximate = np.fft.rfft(pywt.Wavelet("dmey").dec_lo, 128)

    np.testing.assert_allclose(np.abs(np.fft.rfft(low)), np.abs(approximate), atol=0.03)


def test_cosine_coefficients_keep_the_energy(rng):
    x = rng.standard_normal(128)

    coefficients = packets.cosine_coefficients(x, uniform_basis(3))

    assert np.square(coefficients).sum() == pytest.approx(np.square(x).sum())
