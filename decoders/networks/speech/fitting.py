"""One fit of both stages, each resumable. Stage one stops early on a part of the training data."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from decoders.calibration import subject_centres
from decoders.examples import Examples
from decoders.folds import SplitError, split
from decoders.networks.envelope.start import Start
from decoders.networks.speech.decoder import SpeechDecoder
from decoders.networks.speech.learners import EndToEnd, SoundStage, WordStage
from decoders.networks.speech.lessons import heard_starts, lesson_of
from decoders.networks.speech.network import SpeechNet
from decoders.networks.speech.start import start
from decoders.networks.speech.target import Target
from decoders.networks.stages import Store, name_of, run_stage
from decoders.training import Checkpoints, Schedule
from features.arrays import Array, evenly, in_batches
from features.errors import warn

_INNER_FOLDS, _FEWEST_HEARD = 10, 50
# Stage two draws each example about this often, within the bounds on its epochs.
_DRAWS, _FEWEST_EPOCHS = 80, 8


def fit_stages(
    examples: Examples,
    shape: dict[str, Any],
    target: Target | None,
    schedule: Schedule,
    checkpoints: Checkpoints | None,
    seed: int,
) -> SpeechDecoder:
    store = Store(checkpoints)
    if target and len(heard_starts(examples, target)) < _FEWEST_HEARD:
        warn("Some folds have no audio to train on, so their networks learn end to end.")
        target = None
    # BLAS's threads would only contend with torch's.
    with threadpool_limits(1, "blas"), torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        first = _stage_one(examples, shape, target, schedule, store, seed)
        decoder = SpeechDecoder(_network(first), target, first["epochs"])
        if target:
            _scale_sound(decoder, examples, target)
        second = _stage_two(decoder, first["shape"], examples, schedule, store, seed)
    return replace(decoder, whole=_network(second))


def _stage_one(
    examples: Examples,
    shape: dict[str, Any],
    target: Target | None,
    schedule: Schedule,
    store: Store,
    seed: int,
) -> dict[str, Any]:
    # Sound needs no labels, so a permutation test finds this stage among the checkpoints.
    strata = np.zeros_like(examples.labels) if target else examples.labels
    train, watched = _parted(examples, strata, target, seed)
    heard = heard_starts(train, target) if target else train.windows.starts
    if target:
        make: Any = partial(SoundStage, examples=train, watched=watched, target=target)
    else:
        make = partial(EndToEnd, examples=train, watched=watched)
    begin = partial(start, train, heard, shape, target)
    return run_stage(f"{name_of(examples, strata)}-one", begin, make, schedule, store, seed)


def _stage_two(
    decoder: SpeechDecoder,
    shape: dict[str, Any],
    examples: Examples,
    schedule: Schedule,
    store: Store,
    seed: int,
) -> dict[str, Any]:
    lesson, network = lesson_of(examples), decoder.whole
    centres = subject_centres(decoder, examples) if examples.calibrated else None

    def make(begun: Start, schedule: Schedule, seed: int) -> WordStage:
        images = []
        for subject in np.unique(lesson.subjects):
            centre = 0 if centres is None else centres[subject]
            own = np.flatnonzero(lesson.subjects == subject)
            images.append(_images(decoder, lesson.windows.subset(own), centre))
        order = np.argsort(np.argsort(lesson.subjects, kind="stable"))
        return WordStage(begun, schedule, seed, lesson, np.concatenate(images)[order])

    def begin() -> Start:
        return Start(shape, dict(network.state_dict()), {})

    wanted = _DRAWS * len(examples.labels) // (schedule.steps * schedule.batch_size)
    own = replace(schedule, max_epochs=max(min(wanted, 4 * schedule.max_epochs), _FEWEST_EPOCHS))
    return run_stage(f"{name_of(examples, examples.labels)}-two", begin, make, own, store, seed)


def _images(decoder: SpeechDecoder, windows: Any, centre: Array | int) -> Array:
    return in_batches(
        lambda batch: decoder.applied(decoder.whole.image, decoder(batch) - centre),
        windows,
    )


def _parted(
    examples: Examples, strata: Array, target: Target | None, seed: int
) -> tuple[Examples, Examples | None]:
    """Return what to train on, and what to stop on. Time is cut where sessions are too few."""
    layout = examples.layout
    by_time = replace(layout, session=np.zeros_like(layout.session))
    for own in (layout, by_time):
        try:
            folds = split(own, strata, _INNER_FOLDS, seed).folds
        except SplitError:
            continue
        train, test = max(reversed(folds), key=lambda fold: len(np.unique(strata[fold.test])))
        parts = examples.subset(train), examples.subset(test)
        heard = not target or len(heard_starts(parts[0], target)) >= _FEWEST_HEARD
        if heard and (own is by_time or len(test) <= len(train) / 4):
            return parts
    warn("Some folds have too little data to hold any out, so they train for trainer.max_epochs.")
    return examples, None


def _scale_sound(decoder: SpeechDecoder, examples: Examples, target: Target) -> None:
    """A correlation leaves scale and offset open, so they are set by least squares."""
    starts = heard_starts(examples, target)
    starts = starts[evenly(len(starts), 1000)]
    said = decoder.sound(decoder(replace(examples.windows, starts=starts)))
    true = target.true(examples, starts, target.anchor)
    slope = ((said - said.mean(axis=0)) * true).mean(axis=0) / np.maximum(said.var(axis=0), 1e-12)
    offset = true.mean(axis=0) - slope * said.mean(axis=0)
    layer = decoder.whole.read_out
    assert layer is not None
    layer.weight.data *= torch.tensor(slope)[:, None]
    layer.bias.data = layer.bias.data * torch.tensor(slope) + torch.tensor(offset)


def _network(stage: dict[str, Any]) -> SpeechNet:
    network = SpeechNet(**stage["shape"]).eval()
    network.load_state_dict(stage["state_dict"])
    return network
