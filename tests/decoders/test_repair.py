from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from decoders.decoder import Decoder
from decoders.inference import features_alone
from decoders.repair import Loss, Repair, fit_repair
from decoders.validation import with_repair
from decoders.windows import SlidingWindows
from tests.helpers import design, examples_for

INPUTS, SAMPLES, SFREQ = 8, 256, 128.0
FIRST = np.eye(INPUTS)[:, :1]


@pytest.fixture
def mixing(rng):
    return rng.normal(size=(INPUTS, INPUTS)) + 2


@pytest.fixture
def windows(rng, mixing):
    return (mixing @ rng.normal(size=(200, INPUTS, SAMPLES))).astype(np.float32)


def test_the_estimate_is_the_gaussian_conditional_mean(windows, mixing):
    covariance = mixing @ mixing.T + np.eye(INPUTS)

    repaired = Repair(covariance[np.newaxis], residual=0.0)(windows, FIRST)

    expected = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0]) @ windows[:, 1:]
    np.testing.assert_allclose(repaired[:, 0], expected, atol=0.01 * expected.std())
    np.testing.assert_array_equal(repaired[:, 1:], windows[:, 1:])


@pytest.mark.parametrize("lost", [1, 2, 3])
def test_neither_the_fault_nor_the_basis_nor_the_gain_changes_the_repair(rng, windows, lost):
    repair, windows = fit_repair(windows, SFREQ, 45.0), windows[:5]
    unknown = np.linalg.qr(rng.normal(size=(INPUTS, lost)))[0]
    turned = unknown @ np.linalg.qr(rng.normal(size=(lost, lost)))[0]
    spoilt = windows + unknown @ rng.normal(0, 1000, (5, lost, SAMPLES))

    np.testing.assert_allclose(repair(3 * spoilt, turned) / 3, repair(windows, unknown), atol=1e-3)


def test_the_stand_in_restores_the_power_and_the_rank_that_the_mean_lacks(rng):
    windows = rng.normal(size=(100, 1, SAMPLES)) + rng.normal(size=(100, INPUTS, SAMPLES))
    repair = fit_repair(windows, SFREQ, 64.0)

    def against_truth(repair):
        both = [repair(windows, FIRST), windows]
        power = [np.square(each[:, 0]).mean() for each in both]
        least = [np.linalg.eigvalsh(np.cov(np.hstack(list(each))))[0] for each in both]
        return power[0] / power[1], least[0] / least[1]

    assert against_truth(repair) == pytest.approx((1, 1), abs=0.15)
    assert against_truth(replace(repair, residual=0.0)) == pytest.approx((0.44, 0), abs=0.06)


def test_each_band_has_its_own_weights(rng):
    """The first input has the second's slow waves, and the third's fast ones."""
    windows = rng.normal(size=(100, INPUTS, SAMPLES))
    slow = signal.sosfiltfilt(signal.butter(8, 13, fs=SFREQ, output="sos"), windows)
    windows[:, 0] = slow[:, 1] + (windows - slow)[:, 2]

    repaired = replace(fit_repair(windows[:50], SFREQ, 64.0), residual=0.0)(windows[50:], FIRST)

    assert np.corrcoef(repaired[:, 0].ravel(), windows[50:, 0].ravel())[0, 1] > 0.97


def test_windows_are_repaired_as_they_are_read_and_intact_ones_not_touched(windows):
    fitted, fallback = fit_repair(windows, SFREQ, 45.0), Repair(np.eye(INPUTS)[np.newaxis])
    loss = Loss(FIRST, (("A", "flat"),), fallback)
    sliding = SlidingWindows.from_array(windows[:3]).with_losses([None, loss, None])

    for read, repair in ((sliding, fallback), (sliding.with_repairs([fitted]), fitted)):
        np.testing.assert_array_equal(read[[0, 2]], windows[[0, 2]])
        np.testing.assert_allclose(read[1], repair(windows[1:2], FIRST)[0], atol=1e-5)
    assert sliding.subset([1, 2]).intact.tolist() == [False, True]
    assert sliding.rolled(SAMPLES).intact.tolist() == [True, True, False]
    assert sliding.with_losses([None] * 3).losses is None


def test_a_fold_fits_its_repair_to_its_own_intact_windows_and_only_if_one_is_needed(windows):
    metadata, labels = design([(subject, 0, subject % 2) for subject in range(4)], windows=50)
    loss = Loss(FIRST, (("A", "flat"),), Repair(np.eye(INPUTS)[np.newaxis]))
    fit = with_repair(lambda *_: Decoder([features_alone(np.asarray)]))

    def fitted(windows, losses):
        examples = examples_for(labels, metadata, SlidingWindows.from_array(windows))
        examples = replace(examples, windows=examples.windows.with_losses(losses))
        return fit(examples.subset(np.arange(150)), 0).members[0].repair

    losses, other = [loss] * 10 + [None] * 190, windows.copy()
    other[:10, 0], other[150:] = 1e4, other[150:, ::-1]

    assert fitted(windows, [None] * 200) is None
    np.testing.assert_array_equal(*(fitted(x, losses).covariances for x in (windows, other)))
