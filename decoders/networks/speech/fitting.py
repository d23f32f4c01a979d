"""Fitting both stages of the speech network. The first stops early on held-out examples."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from decoders.calibration import subject_centres
from decoders.examples import Examples
from decoders.networks.exporting import applied
from decoders.networks.filters import directions_for, filter_bank, filters_for
from decoders.networks.learner import InitialState
from decoders.networks.spatial import mean_covariance, separate, whitening
from decoders.networks.speech.learners import (
    EndToEndLearner,
    SoundLearner,
    WordLearner,
    starts_with_audio,
    word_windows,
)
from decoders.networks.speech.network import EnvelopeDetectors, SpeechNet, TrainedSpeechNet
from decoders.networks.speech.target import SoundTarget
from decoders.networks.stages import curve_of, fit_name, run_stage, validation_fold
from decoders.networks.transfer import frozen_names, pretrained_for, transferred, weights_of
from decoders.training import NetworkWeights, Schedule, Training, TrainingRecord
from decoders.windows import SlidingWindows
from features.arrays import Array, evenly, in_batches, standardised
from features.errors import InputError, warn
from features.inputs import Band

_INNER_FOLDS = 10
_MIN_WINDOWS_WITH_AUDIO = 50
# Stage two draws each example about this often, within the bounds on its epochs.
_DRAWS_PER_EXAMPLE = 80
_MIN_EPOCHS = 8
# In cycles of the filter's length: a short filter cannot part the classical rhythms.
_EDGES_IN_CYCLES = (0.2, 0.75, 1.625, 4.0, 7.5, np.inf)
_MAX_WINDOWS = 2500
_MAX_VALUES = 5 * 10**7
_POWER_SECONDS = 0.2
"""The seconds of power that are first compared with the sound."""
_SOUND_FRAMES = 9
_SOUND_COMPONENTS = 12
_ENVELOPE_FLOOR = 0.5
_READ_OUT = ("read_out.weight", "read_out.bias")
_MEAN = "mean_envelopes"
"""Among a run's weights: each branch's mean envelope in training."""


def fit_stages(
    examples: Examples,
    arguments: dict[str, Any],
    target: SoundTarget | None,
    training: Training,
    seed: int,
) -> TrainedSpeechNet:
    """`arguments` are those of `SpeechNet`. With no `target`, stage one learns the words too."""
    if target and not _has_audio(examples, target):
        warn("Some folds have no audio to train on, so their networks learn end to end.")
        target = None
    source = pretrained_for("speech", examples, training)
    frozen, whole_stage = _frozen(arguments, target, training.schedule, bool(source))
    skipped = replace(training, schedule=replace(training.schedule, max_epochs=0))
    # BLAS's threads would only contend with torch's.
    with threadpool_limits(1, "blas"), torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        initialise: Callable[[Examples], InitialState]
        initialise = partial(_initial_state, arguments=arguments, target=target)
        if source:
            keep_head = bool(training.schedule.keep_head)
            initialise = partial(_transferred_state, arguments, target, source, keep_head)
        first = _stage_one(
            examples, initialise, target, frozen, skipped if whole_stage else training, seed
        )
        trained = TrainedSpeechNet(_network(first), target, first["epochs"])
        if target:
            _scale_sound(trained, examples, target)
        second = _stage_two(trained, first["shape"], examples, frozen, training, seed)
        trained = replace(trained, network=_network(second))
    curves = [curve_of("sound" if target else "end_to_end", first, first["epochs"])]
    curves.append(curve_of("words", second, second["epochs"]))
    state = dict(second["state_dict"])
    if trained.branches:
        state[_MEAN] = _mean_envelopes(trained.branches, examples)
    return replace(trained, record=TrainingRecord(curves, weights_of("speech", state, examples)))


def _frozen(
    arguments: dict[str, Any], target: SoundTarget | None, schedule: Schedule, pretrained: bool
) -> tuple[set[str], bool]:
    """Return the frozen parameters, and whether stage one has no others. Stage two is the head."""
    if not schedule.freeze:
        return set(), False
    names = list(dict(SpeechNet(**arguments, size=target.size if target else 0).named_parameters()))
    head = [name for name in names if name.startswith("classifier.")]
    frozen = frozen_names(schedule, names, head)
    if frozen >= set(head) or not pretrained:
        raise InputError(
            "With model=speech, trainer.freeze needs trainer.init_from, and must leave the "
            "classifier free to learn."
        )
    whole_stage = frozen >= {*names} - {*head, *_READ_OUT}
    if schedule.augmentation and whole_stage:
        raise InputError(
            "trainer.augmentation acts on stage one of model=speech, which trainer.freeze keeps "
            "fixed. Leave one of them out."
        )
    return frozen, whole_stage


def _stage_one(
    examples: Examples,
    initialise: Callable[[Examples], InitialState],
    target: SoundTarget | None,
    frozen: set[str],
    training: Training,
    seed: int,
) -> dict[str, Any]:
    # Sound needs no labels, so a permutation test finds this stage among the checkpoints.
    strata = np.zeros_like(examples.labels) if target else examples.labels
    train, validation = _held_out(examples, strata, target, seed)
    learner: Any = partial(SoundLearner, target=target) if target else EndToEndLearner
    make = partial(learner, examples=train, validation=validation)
    name = f"{fit_name(examples, strata)}-one"
    return run_stage(name, partial(initialise, train), make, training, seed, frozen)


def _stage_two(
    trained: TrainedSpeechNet,
    arguments: dict[str, Any],
    examples: Examples,
    frozen: set[str],
    training: Training,
    seed: int,
) -> dict[str, Any]:
    words = word_windows(examples)
    schedule = training.schedule
    centres = subject_centres(trained, examples) if examples.calibrated else None

    def make(initial: InitialState, schedule: Schedule, seed: int) -> WordLearner:
        images = []
        for subject in np.unique(words.subjects):
            windows = words.windows.subset(np.flatnonzero(words.subjects == subject))
            images.append(_images(trained, windows, 0 if centres is None else centres[subject]))
        order = np.argsort(np.argsort(words.subjects, kind="stable"))
        return WordLearner(initial, schedule, seed, words, np.concatenate(images)[order])

    needed = _DRAWS_PER_EXAMPLE * len(examples.labels) // (schedule.steps * schedule.batch_size)
    epochs = max(min(needed, 4 * schedule.max_epochs), _MIN_EPOCHS)
    training = replace(training, schedule=replace(schedule, max_epochs=epochs))
    initialise = partial(InitialState, arguments, dict(trained.network.state_dict()), {})
    name = f"{fit_name(examples, examples.labels)}-two"
    return run_stage(name, initialise, make, training, seed, frozen)


def _images(trained: TrainedSpeechNet, windows: SlidingWindows, centre: Array | int) -> Array:
    def of_batch(batch: Array) -> Array:
        return trained.applied(trained.network.image, trained(batch) - centre)

    return in_batches(of_batch, windows)


def _has_audio(examples: Examples, target: SoundTarget) -> bool:
    return len(starts_with_audio(examples, target)) >= _MIN_WINDOWS_WITH_AUDIO


def _held_out(
    examples: Examples, strata: Array, target: SoundTarget | None, seed: int
) -> tuple[Examples, Examples | None]:
    """Return what to train on, and what to stop on. Time is cut where sessions are too few."""
    by_time = replace(examples.metadata, session=np.zeros_like(examples.metadata.session))
    for metadata in (examples.metadata, by_time):
        if (fold := validation_fold(metadata, strata, _INNER_FOLDS, seed)) is None:
            continue
        train, validation = map(examples.subset, fold)
        small = metadata is by_time or len(fold.test) <= len(fold.train) / 4
        if small and (not target or _has_audio(train, target)):
            return train, validation
    warn("Some folds have too little data to hold any out, so they train for trainer.max_epochs.")
    return examples, None


def _scale_sound(trained: TrainedSpeechNet, examples: Examples, target: SoundTarget) -> None:
    """A correlation leaves scale and offset open, so they are set by least squares."""
    starts = starts_with_audio(examples, target)
    starts = starts[evenly(len(starts), 1000)]
    decoded = trained.sound(trained(replace(examples.windows, starts=starts)))
    true = target.true(examples, starts, target.anchor)
    slope = ((decoded - decoded.mean(axis=0)) * true).mean(axis=0) / np.maximum(
        decoded.var(axis=0), 1e-12
    )
    offset = true.mean(axis=0) - slope * decoded.mean(axis=0)
    layer = trained.network.read_out
    assert layer is not None
    layer.weight.data *= torch.tensor(slope)[:, None]
    layer.bias.data = layer.bias.data * torch.tensor(slope) + torch.tensor(offset)


def _network(stage: dict[str, Any]) -> SpeechNet:
    network = SpeechNet(**stage["shape"]).eval()
    network.load_state_dict(stage["state_dict"])
    return network


def _initial_state(
    examples: Examples, arguments: dict[str, Any], target: SoundTarget | None
) -> InitialState:
    """The filters come in closed form, and the rest at random."""
    arguments = arguments | {"size": target.size if target else 0}
    if arguments["front_end"] == "envelope":
        guide, span = _regression_examples(examples, target)
        bands = _bands(examples, arguments["taps"])
        filters = filters_for(
            guide, bands, arguments["branches"], arguments["taps"], span, True, separate
        )
        arguments["branches"] = len(filters.spatial)
    network = SpeechNet(**arguments).eval()
    front = network.front
    sample = examples.windows.subset(evenly(len(examples.labels), 200))
    if not isinstance(front, EnvelopeDetectors):
        covariance = mean_covariance(np.diff(sample[:]))
        whitener = whitening(covariance / sample.samples, 0.01)[0][-arguments["channels"] :]
        front.whitener[:] = torch.tensor(
            np.pad(whitener, ((0, arguments["channels"] - len(whitener)), (0, 0)))
        )
        return InitialState(arguments, dict(network.state_dict()), {})

    front.spatial.data[:], front.temporal.data[:] = map(torch.tensor, filters[:2])
    front.floor[:] = _ENVELOPE_FLOOR
    with front.filtering_by_fft():
        envelopes = applied(front.latest, sample, front.centre.device)
    if not examples.calibrated:
        front.centre[:, 0] = torch.tensor(envelopes.mean(axis=(0, 2)))
    # A branch that hardly follows the speech starts quiet, or the LSTM would learn its noise.
    emphasis = ((filters.strengths + 1e-9) / (filters.strengths.max() + 1e-9)) ** 2
    network.scale[:, 0] = torch.tensor(emphasis / np.maximum(envelopes.std(axis=(0, 2)), 1e-3))
    directions = {
        f"front.{name}": torch.tensor(steps).float() for name, steps in filters.directions.items()
    }
    return InitialState(arguments, dict(network.state_dict()), directions)


def _transferred_state(
    arguments: dict[str, Any],
    target: SoundTarget | None,
    source: NetworkWeights,
    keep_head: bool,
    examples: Examples,
) -> InitialState:
    """Take a trained network, and undo any change in the gain of its branches."""
    arrays = dict(source.arrays)
    mean = arrays.pop(_MEAN, None)
    branches = min(len(arrays.get("scale", range(arguments["branches"]))), arguments["branches"])
    arguments = arguments | {"branches": branches, "size": target.size if target else 0}
    network = SpeechNet(**arguments).eval()
    state = network.state_dict()
    new = [] if keep_head else list(state)[-2:]
    if len(arrays.get("read_out.bias", ())) != arguments["size"]:
        new += _READ_OUT
    network.load_state_dict(transferred(state, replace(source, arrays=arrays), new))
    front = network.front
    directions = {}
    if isinstance(front, EnvelopeDetectors):
        if mean is not None:
            gains = _mean_envelopes(front, examples) / torch.tensor(mean)
            front.floor *= gains
            front.centre += gains.log()
        directions = directions_for(examples, *front.filters(), examples.windows.samples // 2, True)
    steps = {f"front.{name}": torch.tensor(steps).float() for name, steps in directions.items()}
    return InitialState(arguments, dict(network.state_dict()), steps)


def _mean_envelopes(front: EnvelopeDetectors, examples: Examples) -> torch.Tensor:
    """Return (branches, 1)."""
    sample = examples.windows.subset(evenly(len(examples.labels), 200))
    with front.filtering_by_fft():
        envelopes = applied(front.envelopes, sample, front.centre.device)
    return torch.tensor(envelopes.mean(axis=(0, 2))[:, np.newaxis] + 1e-12)


def _bands(examples: Examples, taps: int) -> list[Band]:
    sampling = examples.sampling
    edges = np.array(_EDGES_IN_CYCLES) * sampling.sfreq / taps
    return filter_bank(sampling.max_frequency, sampling.stop_bands, edges.tolist())


def _regression_examples(examples: Examples, target: SoundTarget | None) -> tuple[Examples, int]:
    """Return what the branches' power is to follow, and over how many samples."""
    _, channels, samples = examples.windows.shape
    sfreq = examples.sampling.sfreq
    span = min(round(_POWER_SECONDS * sfreq), samples // 2) if target else samples * 7 // 8
    most = min(_MAX_WINDOWS, max(_MAX_VALUES // (channels * span), 100))
    if target is None or examples.speech is None:
        return examples.subset(evenly(len(examples.labels), most, examples.labels)), span
    starts = starts_with_audio(examples, target)
    starts = starts[evenly(len(starts), most)]
    # A source may lead or lag the sound, so the window's middle is compared with all its sound.
    sound = target.true(examples, starts, evenly(target.steps, _SOUND_FRAMES)).reshape(
        len(starts), -1
    )
    components = np.linalg.svd(standardised(sound), full_matrices=False)[0][:, :_SOUND_COMPONENTS]
    owners = examples.speech.nearest_example[
        np.searchsorted(examples.speech_windows.starts, starts)
    ]
    middles = starts + max((samples - 3 * span) // 2, 0)
    windows = replace(examples.windows, starts=middles, samples=2 * span)
    metadata = examples.metadata.subset(owners)
    return replace(
        examples, windows=windows, labels=components, metadata=metadata, speech=None
    ), span
