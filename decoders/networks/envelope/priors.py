"""What is assumed before the data speaks. It differs between one head and several."""

from typing import NamedTuple

import numpy as np

from decoders.examples import Examples


class Prior(NamedTuple):
    shrinkage: float
    """Added to every spatial component before whitening, as a share of their mean variance."""
    purify: bool
    """Whether a branch is taken to hold exactly one source."""
    emphasis: float
    """The power of a branch's strength by which the head prefers it."""
    anchor: float
    """The penalty on a spatial filter's squared distance from its start, in whitened space."""


# In one head a few sources lie still, so sharp filters can isolate them.
_ONE = Prior(shrinkage=1e-3, purify=True, emphasis=1.0, anchor=0.3)
# Across heads only broad topographies recur, and many weak branches average out the differences.
_SEVERAL = Prior(shrinkage=2.0, purify=False, emphasis=0.0, anchor=0.003)


def prior_of(examples: Examples) -> Prior:
    return _SEVERAL if len(np.unique(examples.layout.subject)) > 1 else _ONE
