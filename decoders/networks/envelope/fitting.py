"""One fit: early stopping on a grouped split, then a refit on all, both resumable."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from decoders.examples import Examples
from decoders.folds import Fold, SplitError, split
from decoders.networks.envelope.decoder import NetworkDecoder
from decoders.networks.envelope.learner import Learner
from decoders.networks.envelope.network import EnvelopeNet
from decoders.networks.envelope.start import Start, start
from decoders.networks.stages import Store, name_of, run_stage
from decoders.training import Checkpoints, Schedule
from features.arrays import standardised
from features.errors import warn

_INNER_FOLDS = 5


def fit_network(
    examples: Examples,
    shape: dict[str, Any],
    schedule: Schedule,
    checkpoints: Checkpoints | None,
    seed: int,
) -> NetworkDecoder:
    labels, store = examples.labels, Store(checkpoints)
    if examples.continuous:
        examples = replace(examples, labels=standardised(labels))
    name = name_of(examples, labels)

    # BLAS's threads would only contend with torch's.
    with threadpool_limits(1, "blas"):
        epochs, sharpness = 0, 1.0
        if schedule.max_epochs and (inner := inner_fold(examples, seed)):
            train, watched = (examples.subset(index) for index in inner)
            search = _stage(f"{name}-search", train, watched, shape, schedule, store, seed)
            epochs = search["best_epoch"]
            # Half-way to 1, on a log scale: one small split measures it roughly.
            sharpness = np.sqrt(search["history"][epochs][1])
        refit = replace(schedule, max_epochs=epochs)
        final = _stage(f"{name}-refit", examples, None, shape, refit, store, seed)

    network = EnvelopeNet(**final["shape"]).eval()
    network.load_state_dict(final["state_dict"])
    scale, shift = (
        (labels.std(axis=0), labels.mean(axis=0)) if examples.continuous else (sharpness, 0)
    )
    with torch.no_grad():
        network.head.weight *= torch.tensor(scale).reshape(-1, 1)
        network.head.bias.mul_(torch.tensor(scale)).add_(torch.tensor(shift))
    return NetworkDecoder(network, examples.continuous, epochs)


def inner_fold(examples: Examples, seed: int) -> Fold | None:
    """Return the fold that holds out most classes. Of blocks of time, it is the last."""
    try:
        folds = split(examples.layout, examples.strata, _INNER_FOLDS, seed).folds
    except SplitError:
        warn(
            "Some folds have too few subjects or windows to hold any out for early stopping, so "
            "their networks stay at the closed-form start."
        )
        return None
    return max(reversed(folds), key=lambda fold: len(np.unique(examples.strata[fold.test])))


def _stage(
    name: str,
    examples: Examples,
    watched: Examples | None,
    shape: dict[str, Any],
    schedule: Schedule,
    store: Store,
    seed: int,
) -> dict[str, Any]:
    def make(begun: Start, schedule: Schedule, seed: int) -> Learner:
        return Learner(begun, examples, watched, schedule, seed)

    return run_stage(name, partial(start, examples, shape), make, schedule, store, seed)
