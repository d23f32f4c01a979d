import numpy as np

from decoders.networks.spatial import separate
from tests.helpers import examples_of


def test_sources_that_rise_mostly_together_are_unmixed(rng):
    together = rng.standard_normal(1000)
    levels = together + 0.7 * rng.standard_normal((3, 1000))
    sources = np.exp(0.7 * levels.T)[..., np.newaxis] * rng.standard_normal((1000, 3, 30))
    mixing = np.array([[1, 0.8, -0.5], [-0.7, 1, 0.6], [0.5, -0.4, 1]])
    examples = examples_of(np.zeros((3, 1000)), together[np.newaxis], 1, window=1, hop=1)

    branches = separate(examples, [(mixing @ sources).astype(np.float32)], 3)

    gains = np.square([branch.spatial @ mixing for branch in branches])
    assert sorted(gains.argmax(axis=1)) == [0, 1, 2]
    assert (gains.max(axis=1) / gains.sum(axis=1)).min() > 0.98


def test_of_many_contacts_those_that_follow_the_labels_are_kept(rng):
    level = rng.standard_normal(300)
    signals = rng.standard_normal((300, 40, 30)).astype(np.float32)
    signals[:, 37] *= np.exp(0.7 * level)[:, np.newaxis]
    examples = examples_of(np.zeros((40, 300)), level[np.newaxis], 1, window=1, hop=1)

    branches = separate(examples, [signals], 40)

    assert np.abs(branches[0].spatial).argmax() == 37
