"""Which measures of one person lie outside those of a reference cohort."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from features.arrays import Array
from features.statistics import holm

LEVEL = 0.05
FEWEST_FREEDOM = 4


@dataclass(frozen=True, eq=False)
class Departure:
    """Each array has an entry for each measure."""

    expected: Array
    reach: Array
    """Half the width of the range that holds 95% of such people."""
    z: Array
    """The person's lead over what is expected, in SDs of the reference."""
    p: Array
    corrected: Array
    as_far: int
    """How many of the reference lie as far from the rest, each at their farthest measure."""


def departure(values: Array, covariates: Array, grain: float = 0.0) -> Departure:
    """Compare the first of (people, measures) with the rest, given (people, covariates).

    The test is Crawford and Howell's t, which allows for a small reference. Its correction is
    Holm's, which trusts the normal curve far into its tails. So each of the reference is put to
    the same test too, and no corrected p is smaller than the share of them who do as badly.
    `grain` is the least step of a measure, which keeps one that never varied from seeming certain.
    """
    design = np.column_stack([np.ones(len(values)), covariates])
    hat = design @ np.linalg.pinv(design)
    freedom = len(values) - np.linalg.matrix_rank(design) - 1
    spare = np.maximum(1 - np.diag(hat), 1e-9)[:, None]
    centred = values - values.mean(axis=0)
    residuals = centred - hat @ centred
    # Each person's distance from a fit to the others alone, and the others' spread around that fit.
    leads = residuals / spare
    squares = np.maximum(np.sum(residuals**2, axis=0) - residuals * leads, 0)
    spread = np.sqrt((squares + grain**2) / freedom) + 1e-9
    t = np.abs(leads) / spread * np.sqrt(spare)

    p, farthest = 2 * stats.t.sf(t[0], freedom), t[1:].max(axis=1)
    rivals = np.sum(farthest[:, None] >= t[0], axis=0)
    # Among fewer than 20, being the farthest of all is no rarer than 1 in 20: there Holm decides.
    by_rank = (rivals + (len(values) * LEVEL >= 1)) / len(values)
    return Departure(
        expected=values[0] - leads[0],
        reach=stats.t.isf(LEVEL / 2, freedom) * spread[0] / np.sqrt(spare[0]),
        z=leads[0] / spread[0],
        p=p,
        corrected=np.maximum(holm(p), by_rank),
        as_far=int(rivals.min()),
    )
