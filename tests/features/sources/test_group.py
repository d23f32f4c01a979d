import numpy as np
import pytest

from features.errors import InputError
from features.sources import group_inverse
from features.sources.filters import minimum_norm
from simulations import meg

GAIN, POSITIONS = meg.helmet(sources=150, channels=36)
DISTANCES = np.linalg.norm(POSITIONS[:, None] - POSITIONS, axis=2)


def covariance_of(rng, sources, snr, gain=GAIN):
    true = meg.perturbed(rng, gain)
    signal = meg.topographies(rng, true, sources) @ meg.correlated(rng, len(sources), 100, 0.5)
    return np.cov(signal + meg.at_snr(signal, meg.brain_noise(rng, true, 100, 250, 150), snr, gain))


def test_the_group_places_each_subjects_source_better_than_minimum_norm(rng):
    group_errors, minimum_norm_errors = [], []
    for centre in (20, 70, 110):
        sources = rng.choice(np.flatnonzero(DISTANCES[centre] < 0.018), 6)
        covariances = [covariance_of(rng, [source], 0.45) for source in sources]

        group = group_inverse([GAIN] * 6, covariances, POSITIONS)

        assert DISTANCES[centre, group.power.argmax()] < 0.018
        assert (np.diff(group.evidence[::4]) > 0).all()
        group_errors.append(
            DISTANCES[sources, [subject.power.argmax() for subject in group.subjects]]
        )
        minimum_norm_errors.append(
            DISTANCES[
                sources,
                [minimum_norm(GAIN, covariance).power.argmax() for covariance in covariances],
            ]
        )
    assert np.mean(group_errors) < 0.6 * np.mean(minimum_norm_errors)


def test_one_subjects_own_source_stays_theirs_whatever_their_sensors_and_scale(rng):
    gains = [GAIN[1:], GAIN, 1e3 * GAIN[:30], GAIN]
    covariances = [covariance_of(rng, [30], 3, gain) for gain in gains[:3]]
    covariances.append(1e6 * covariance_of(rng, [120], 3))

    group = group_inverse(gains, covariances)

    assert [subject.power.argmax() for subject in group.subjects] == [30, 30, 30, 120]
    assert group.power.argmax() == 30
    assert group.power[120] < 0.3 * group.power[30]
    assert group.shared.argmin() == 3


def test_sources_a_little_apart_in_each_subject_are_one_region_of_the_group(rng):
    around = np.argsort(DISTANCES[70])[1:5]
    covariances = [covariance_of(rng, [source], 3) for source in around]

    points, patches = (
        group_inverse([GAIN] * 4, covariances, POSITIONS, spread=spread) for spread in (0, 0.015)
    )

    assert patches.power[70] > 0.3 * patches.power.max()
    assert points.power[70] < 0.1 * points.power.max()


@pytest.mark.parametrize(
    ("gains", "count", "options", "message"),
    [
        ([GAIN], 1, {}, "at least 2"),
        ([GAIN] * 3, 2, {}, "3 gains and 2"),
        ([GAIN, GAIN[:, 1:]], 2, {}, "numbers of sources"),
        ([GAIN, GAIN[1:]], 2, {}, r"covariances\[1\]"),
        ([GAIN] * 2, 2, {"positions": 1e3 * POSITIONS}, "in metres"),
        ([GAIN] * 2, 2, {"spread": 10}, "metres"),
    ],
)
def test_bad_groups_are_explained(gains, count, options, message):
    with pytest.raises(InputError, match=message):
        group_inverse(gains, [np.eye(36)] * count, **options)
