"""The colours of classes and of heat maps, which the reports and the live page share."""

from typing import Any

import matplotlib as mpl
import numpy as np
from scipy.stats import rankdata

from features.arrays import Array

# Okabe and Ito's colours, which stay apart with colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")


def class_colours(count: int) -> list[Any]:
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return [mpl.colormaps["turbo"](index / (count - 1)) for index in range(count)]


def equalised(image: Array) -> Array:
    """Replace each value by its percentile (histogram equalisation), to use all colours alike."""
    known = np.isfinite(image)
    ranks = np.full(image.shape, np.nan)
    ranks[known] = 100 * (rankdata(image[known]) - 0.5) / max(known.sum(), 1)
    return ranks
