"""Cross-validation, and the repair and smoother that each fold fits along with its model."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from decoders.chain import Fit
from decoders.decoder import Decoder
from decoders.examples import Examples
from decoders.folds import Fold
from decoders.inference import decode
from decoders.preprocessing import Sampling
from decoders.repair import MAX_INPUTS, Repair, fit_repair
from decoders.smoothing import MarkovSmoothing
from features.arrays import Array, evenly

_WINDOWS_FOR_A_REPAIR = 400


class OutOfFold(NamedTuple):
    outputs: Array
    """(windows, classes) probabilities, or (windows, targets) estimates. NaN if never held out."""
    decoders: list[Decoder]
    unsmoothed: Array


def cross_validate(
    fit: Fit,
    examples: Examples,
    folds: Iterable[Fold],
    seed: int,
    calibrate_on_held_out: bool = False,
) -> OutOfFold:
    """Fit a whole decoder anew in each fold, and run it on what the fold holds out.

    A decoder that needs calibration gets it from all of a person's windows, without their labels.
    With `calibrate_on_held_out` it gets only the held-out ones, as on the day of a new session.
    """
    outputs = np.full((len(examples.labels), len(examples.classes)), np.nan)
    unsmoothed = outputs.copy()
    decoders = []
    for fold in folds:
        decoders.append(fit(examples.training_part(fold), seed))
        apart = examples.apart_from(fold.train)
        if calibrate_on_held_out:
            decoded = decode(decoders[-1], apart.subset(fold.test))
        else:
            decoded = decode(decoders[-1], apart, fold.test)
        outputs[fold.test], unsmoothed[fold.test] = decoded.outputs, decoded.unsmoothed
    return OutOfFold(outputs, decoders, unsmoothed)


def fit_repairs(examples: Examples) -> list[Repair | None]:
    """Return a repair for each sampling, which is fitted to intact windows if enough people have
    some. Otherwise the others count too, as their fallback repairs them."""
    windows, subjects = examples.windows, examples.metadata.subject
    samplings = (examples.sampling, *examples.other_samplings)
    if windows.shape[1] > MAX_INPUTS:
        return [None] * len(samplings)
    index = np.flatnonzero(windows.intact)
    if 2 * len(np.unique(subjects[index])) < len(np.unique(subjects)):
        index = np.arange(len(subjects))
    windows = windows.subset(index[evenly(len(index), _WINDOWS_FOR_A_REPAIR)])
    repairs: dict[Sampling, Repair] = {}
    for number, sampling in enumerate(samplings):
        if sampling not in repairs:
            as_recorded = replace(windows.at_rate(number), steps=())
            repairs[sampling] = fit_repair(as_recorded, sampling.sfreq, sampling.max_frequency)
    return [repairs[sampling] for sampling in samplings]


def with_repair(fit: Fit) -> Fit:
    """Return a fit that first fits a repair to the same examples, if their study needs one.

    It repairs what is decoded. The training windows of EEG keep their fallback, the splines, which
    are the same in every fold, so that their features are computed once.
    """

    def fit_repaired(examples: Examples, seed: int) -> Decoder:
        if examples.windows.losses is None:
            return fit(examples, seed)
        repairs = fit_repairs(examples)
        if set(examples.channel_types) != {"eeg"}:
            examples = examples.with_repairs(repairs)
        return fit(examples, seed).with_repairs(repairs)

    return fit_repaired


def with_smoothing(fit: Fit, smoothing: MarkovSmoothing | None) -> Fit:
    """Return a fit whose decoders end in a smoother, which is fitted to the same examples."""
    if smoothing is None:
        return fit

    def fit_smoothed(examples: Examples, seed: int) -> Decoder:
        # The smoother has the classes' shares in its transitions.
        return replace(fit(examples, seed), smoother=smoothing.fit_part(examples), priors=None)

    return fit_smoothed
