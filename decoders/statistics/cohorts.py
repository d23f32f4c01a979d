"""People against each other: how many share a state at each moment, and who departs from them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import rel_entr

from features.arrays import Array
from features.statistics import TIE, count_as_high, holm, p_from_count, p_value

SHIFTS = 1999
MIN_PEOPLE = 2
MIN_DEGREES_OF_FREEDOM = 4
LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class Agreement:
    """Each array has an entry for each moment, which is NaN where too few people were usable."""

    people: Array
    shares: Array
    """(moments, states)."""
    state: Array
    """The commonest state, or -1."""
    share: Array
    chance: Array
    """The mean share of the commonest state among people out of step."""
    ceiling: Array
    """What that share stays within 95 times in 100."""
    p: Array
    corrected: Array
    """The family-wise p over all moments, by the largest statistic of each shift."""
    overall_p: float
    """Of how often two people are in the same state, which a minority in step also raises."""


def agreement(states: Array, kinds: int, seed: int, shifts: int = SHIFTS) -> Agreement:
    """Test (people, moments) of states from 0 to `kinds` - 1, with -1 where there is none.

    The null turns each person's sequence round by a random amount. That keeps their habits, their
    dwell times and their gaps, and breaks only their timing. A moment's statistic is how far the
    commonest state exceeds its usual share, as a deviance, so that a rare state counts for more.
    """
    present = states >= 0
    people = present.sum(axis=0)
    members = states[..., None] == np.arange(kinds)
    enough = people >= MIN_PEOPLE
    heads = np.maximum(people, 1)
    habits = members.sum(axis=1) / np.maximum(present.sum(axis=1, keepdims=True), 1)
    usual = np.clip(present.T @ habits / heads[:, None], 1e-9, 1 - 1e-9)
    moments = np.arange(len(people))

    def commonest(counts: Array) -> tuple[Array, Array, Array]:
        state = (counts - usual / 2).argmax(axis=-1)  # Of two as common, the rarer.
        most, expected = counts.max(axis=-1), usual[moments, state]
        share = most / heads
        deviance = people * (rel_entr(share, expected) + rel_entr(1 - share, 1 - expected))
        return state, most, np.where(enough & (share > expected), deviance, 0)

    def pairs_in_step(counts: Array) -> Array:
        return np.sum(counts * (counts - 1), axis=(-2, -1))

    counts = members.sum(axis=0)
    state, most, deviance = commonest(counts)
    as_high, tally = np.zeros(len(people)), np.zeros((len(people), len(states) + 1))
    peaks, totals = [], []
    for shifted in _shifted_counts(states, kinds, shifts, np.random.default_rng(seed)):
        _, null_most, null_deviance = commonest(shifted)
        as_high += count_as_high(deviance, null_deviance)
        np.add.at(tally, (moments, null_most), 1)
        peaks.append(null_deviance.max(axis=1))
        totals.append(pairs_in_step(shifted))
    lower_peaks = np.searchsorted(np.sort(np.concatenate(peaks)), deviance - TIE)

    known = np.where(enough, 1.0, np.nan)
    return Agreement(
        people=people,
        shares=counts / heads[:, None] * known[:, None],
        state=np.where(enough, state, -1),
        share=known * most / heads,
        chance=known * (tally @ np.arange(len(states) + 1)) / shifts / heads,
        ceiling=known * (tally.cumsum(axis=1) >= 0.95 * shifts).argmax(axis=1) / heads,
        p=known * p_from_count(as_high, shifts),
        corrected=known * p_from_count(shifts - lower_peaks, shifts),
        overall_p=p_value(pairs_in_step(counts), np.concatenate(totals)),
    )


def _shifted_counts(
    states: Array, kinds: int, shifts: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield (some shifts, moments, states): how many people are in each."""
    size = max(1, 2**19 // (states.shape[1] * kinds))
    places = [known for row in states if len(known := np.flatnonzero(row >= 0))]
    turns = [
        np.lib.stride_tricks.sliding_window_view(np.tile(sequence, 2), len(sequence))
        for row in states
        if len(sequence := row[row >= 0])
    ]
    for first in range(0, shifts, size):
        count = min(size, shifts - first)
        counts = np.zeros((count, states.shape[1], kinds), np.int32)
        starts = kinds * states.shape[1] * np.arange(count)[:, None]
        for where, turned in zip(places, turns, strict=True):
            counts.ravel()[
                starts + kinds * where + turned[rng.integers(len(where), size=count)]
            ] += 1
        yield counts


@dataclass(frozen=True, eq=False)
class CaseComparison:
    """One person against a reference group. Each array has an entry for each measure."""

    expected: Array
    reach: Array
    """Half the width of the range that holds 95% of such people."""
    z: Array
    """The person's lead over what is expected, in SDs of the reference."""
    p: Array
    corrected: Array
    as_far: int
    """How many of the reference lie as far from the rest, each at their farthest measure."""


def departure(values: Array, covariates: Array, grain: float = 0.0) -> CaseComparison:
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

    p = 2 * stats.t.sf(t[0], freedom)
    farthest = t[1:].max(axis=1)
    as_far = np.sum(farthest[:, None] >= t[0], axis=0)
    # Among fewer than 20, being the farthest of all is no rarer than 1 in 20: there Holm decides.
    by_rank = (as_far + (len(values) * LEVEL >= 1)) / len(values)
    return CaseComparison(
        expected=values[0] - leads[0],
        reach=stats.t.isf(LEVEL / 2, freedom) * spread[0] / np.sqrt(spare[0]),
        z=leads[0] / spread[0],
        p=p,
        corrected=np.maximum(holm(p), by_rank),
        as_far=int(as_far.min()),
    )
