"""Cross-validation: out-of-fold predictions."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from decoders.chain import Fit
from decoders.decoder import Decoder
from decoders.examples import Examples
from decoders.folds import Fold
from decoders.inference import decode
from features.arrays import Array


class OutOfFold(NamedTuple):
    outputs: Array
    """(windows, classes) probabilities, or (windows, targets) estimates."""
    decoders: list[Decoder]
    unsmoothed: Array


def cross_validate(fit: Fit, examples: Examples, folds: Iterable[Fold], seed: int) -> OutOfFold:
    """Fit a whole decoder anew in each fold, and run it on what the fold holds out."""
    outputs = np.full((len(examples.labels), len(examples.classes)), np.nan)
    unsmoothed = outputs.copy()
    decoders = []
    for fold in folds:
        decoders.append(fit(examples.training_part(fold), seed))
        decoded = decode(decoders[-1], examples.apart_from(fold.train), fold.test)
        outputs[fold.test], unsmoothed[fold.test] = decoded.outputs, decoded.unsmoothed
    return OutOfFold(outputs, decoders, unsmoothed)
