"""Paired differences with the person as the unit, within one study and across several.

Method: Paired comparisons
--------------------------
The person is the unit. Each has a score with each model, in the study's [headline
score](methods.md#scores-and-intervals), and `difference` is the mean of the model's less the
other's. The table has each run's pooled score, so beside it `person_mean` gives the mean of the
people's own.

- `low`, `high`: Student's 95% interval, for that pair alone.
- `p`: Two-sided, from flipping the sign of each person's difference: in all ways for up to 12
  people, and else in 4,096. It is corrected by Holm's method for the pairs of its study, and not
  for the number of studies.
- **Shared training:** In folds by subject, each person also trains the models that score the
  others. That up to doubles the variance, so the interval and `p` take it to be doubled. A model
  for each person, or a test on another study, needs no such allowance.
- **Relatives:** Those who [share a fold](methods.md#relatives) are one unit.
- **The study `all`:** The plain mean of the studies' differences, so that a large study counts no
  more than a small one. It speaks of new people in these studies, and not of other studies.
  Different kinds of score are averaged as they are.
- **One person in two studies:** Counts once. Where two manifests lie in one folder, the same name
  is taken to be the same person.
- `too_few`: No scores at all could give p < 0.05. One pair needs 6 people, three pairs 7, and ten
  pairs 9.

[In simulation](../benchmarks.md#equal-models), equal models then differ about one time in twenty.

One person cannot have an AUC if they have one label, or a correlation if they have one number. The
differences are then of the score of all people together. They are resampled by the jackknife, which
leaves out each in turn, and their pseudo-values take the place of their scores.

- **If half or more of the people have one label,** `metric` in `scores.csv` is
  `true_class_probability`, the mean probability given to their true class. `difference` is of the
  pooled headline score.
- **If fewer do,** it is the headline score, which is empty for them. `difference` is of the others'
  scores.
- **With a number for each person or row,** it is `mae`, their mean absolute error. `difference` is
  of the pooled correlation.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from decoders.statistics.permutation import sign_flips
from features.arrays import Array
from features.statistics import p_value

CROSS_VALIDATED = 2.0
"""The variance factor of scores from cross-validation over people.

Each person also trains the models that score the others, so their scores are not independent. That
up to doubles the variance of their mean (Nadeau and Bengio 2003), and a plain permutation test
then tells two equal models apart up to one time in five.
"""


class PairedSample(NamedTuple):
    """What one study says of two conditions, such as two models."""

    differences: Array
    """For each person. One that is NaN is left out."""
    units: Array
    """For each person, their name or their family's. A name means the same in every study."""
    variance_factor: float = 1.0
    """How many times more the mean varies than it would if the units were independent."""


class Difference(NamedTuple):
    value: float
    low: float
    high: float
    """The ends of the 95% interval."""
    p: float
    """Two-sided."""
    least_p: float
    """What these units would give if all of them favoured one side."""
    units: int


def mean_difference(studies: Sequence[PairedSample], seed: int = 0) -> Difference:
    """Average the differences within each study, and then the studies, which count alike.

    The p is from flipping the sign of each unit's differences, in all of its studies at once. The
    interval is Student's, with Satterthwaite's degrees of freedom across studies. Both speak of new
    people in these studies, and not of other studies.
    """
    known = [(study, np.isfinite(study.differences)) for study in studies]
    samples = [
        PairedSample(study.differences[kept], study.units[kept], study.variance_factor)
        for study, kept in known
        if kept.any()
    ]
    if not samples:
        return Difference(np.nan, np.nan, np.nan, np.nan, 1.0, 0)
    names = np.unique(np.concatenate([sample.units for sample in samples]))

    def by_unit(sample: PairedSample, values: Array) -> Array:
        sums = np.bincount(np.searchsorted(names, sample.units), values, len(names))
        return sums / len(values) / len(samples)

    # (studies, units): what each unit adds to the mean, and the weight that it has in it.
    terms = np.array([by_unit(sample, sample.differences) for sample in samples])
    weights = np.array([by_unit(sample, np.ones(len(sample.units))) for sample in samples])
    value = float(terms.sum())
    if len(names) == 1:
        return Difference(value, np.nan, np.nan, np.nan, 1.0, 1)

    # A study of one unit has no spread of its own, so that unit is measured from the overall mean.
    sizes = np.count_nonzero(weights, axis=1)
    centres = np.where(sizes > 1, terms.sum(axis=1) * len(samples), value)
    counts = np.where(sizes > 1, sizes, max(len(samples), 2))
    residuals = (terms - centres[:, None] * weights) * np.sqrt(counts / (counts - 1))[:, None]
    variances = np.square(residuals).sum(axis=1) + np.finfo(float).eps ** 2
    factor = np.average([sample.variance_factor for sample in samples], weights=variances)
    freedom = variances.sum() ** 2 / (variances**2 / np.maximum(sizes - 1, 1)).sum()
    error = np.sqrt(factor * np.square(residuals.sum(axis=0)).sum())
    reach = float(stats.t.isf(0.025, min(freedom, len(names) - 1)) * error)

    p = _sign_flip_p(terms.sum(axis=0), float(factor), seed)
    least = 0.5 ** (len(names) - 1)
    return Difference(value, value - reach, value + reach, p, least, len(names))


def _sign_flip_p(terms: Array, variance_factor: float, seed: int) -> float:
    """Count the flips whose Student's t reaches the observed one, shrunk for the larger variance.

    Flips keep the sum of squares, so t rises with the sum, and the sum can stand in for it.
    """
    if not terms.any():
        return 1.0
    sums = np.abs(_flips(len(terms), seed) @ terms) / np.sqrt(len(terms) * terms @ terms)
    shrunk = sums[0] / np.sqrt(variance_factor - (variance_factor - 1) * sums[0] ** 2)
    return float(p_value(shrunk, sums[1:]))


@lru_cache(maxsize=4)
def _flips(units: int, seed: int) -> Array:
    """A study's many pairs share these."""
    return sign_flips(units, seed).astype(float)


def pseudo_values(score: float, left_out: Array) -> Array:
    """Return each person's part in a pooled score, from that score with each left out in turn.

    These are the jackknife's pseudo-values. Their mean is the score, and they vary as independent
    scores of single people would, so `mean_difference` takes them as such. For an AUC of people,
    that comes close to DeLong's test.
    """
    return score + (len(left_out) - 1) * (left_out.mean() - left_out)
