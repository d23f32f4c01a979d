"""How much each electrode's envelope says of the speech envelope: figure 32."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from features.arrays import Array

_LEVELS = 8


class Information(NamedTuple):
    """A value for each electrode."""

    bits: Array
    control: Array
    """The same, with the speech reversed in time."""
    lead: Array
    """The steps by which the electrode is ahead of the speech, where it says most."""


def information(envelopes: Array, speech: Array, reach: int) -> Information:
    """Compare (electrodes, steps) with (steps,), at each lag up to `reach` steps either way.

    The control gets the same choice of lags, and so the same bias.
    """
    leads, heard = np.arange(-reach, reach + 1), _levels(speech)
    true, control = np.array(
        [
            [
                [_bits(own, np.roll(other, -lead)) for lead in leads]
                for other in (heard, heard[::-1])
            ]
            for own in map(_levels, envelopes)
        ]
    ).swapaxes(0, 1)
    return Information(true.max(axis=1), control.max(axis=1), leads[true.argmax(axis=1)])


def _levels(values: Array) -> Array:
    """Number equally filled levels. Ties share one, so speech that is on or off gets two."""
    edges = np.quantile(values, np.arange(1, _LEVELS) / _LEVELS)
    below_top = np.searchsorted(edges, values, side="left")
    return np.where(values == values.max(), _LEVELS - 1, below_top)


def _bits(a: Array, b: Array) -> float:
    joint = np.bincount(a * _LEVELS + b, minlength=_LEVELS**2).reshape(_LEVELS, -1) / len(a)
    both, first, second = (-xlogy(p, p).sum() for p in (joint, joint.sum(1), joint.sum(0)))
    return float((first + second - both) / np.log(2))
