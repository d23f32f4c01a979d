"""What each stage of the speech network learns from, and what it minimises.

All their windows come from the examples that they are given.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from decoders.calibration import subject_centres
from decoders.examples import Examples
from decoders.networks.learner import InitialState, Learner
from decoders.networks.speech.network import SpeechNet, TrainedSpeechNet
from decoders.networks.speech.target import SoundTarget
from decoders.training import Schedule
from decoders.windows import SlidingWindows
from features.arrays import Array, evenly

_MAX_BETWEEN_WORDS = 3000
_SILENT_SHARE = 0.35
_VALIDATION_WINDOWS = 150
_STEP_PENALTY = 0.01
_WEIGHT_DECAY = 0.05
_LABEL_SMOOTHING = 0.05
_MIXUP_ALPHA = 0.4
# Of trainer.learning_rate, for what learns from the words, which are few beside the sound's frames.
_WORD_RATE_SHARE = 0.3
# Half of the loss lies on the steps within about this share of the window from the decoded one.
_FOCUS_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class WordWindows:
    """The windows that the words are learnt from."""

    windows: SlidingWindows
    labels: Array
    subjects: Array
    silence: int | None

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return rng.choice(len(self.labels), size, p=self._chances)

    @cached_property
    def _chances(self) -> Array:
        """The words are balanced. Silence takes more forms than any, and gets more draws."""
        chances = 1 / np.bincount(self.labels)[self.labels]
        silent = self.labels == self.silence
        chances[silent] *= max(chances[~silent].sum() * _SILENT_SHARE / (1 - _SILENT_SHARE), 1)
        return np.asarray(chances / chances.sum())


def word_windows(examples: Examples) -> WordWindows:
    """Add to the examples their slightly shifted windows, and as silence those between words.

    A word that is out of its place counts as silence, so that a sliding window finds it once.
    """
    starts, labels = examples.windows.starts, examples.labels
    index = np.arange(len(labels))
    if (speech := examples.speech) is not None:
        near = np.flatnonzero(speech.aligned & ~speech.between)
        apart = np.flatnonzero(speech.between & (speech.silence is not None))
        apart = apart[evenly(len(apart), _MAX_BETWEEN_WORDS)]
        index = np.r_[index, speech.nearest_example[near], speech.nearest_example[apart]]
        starts = np.r_[starts, examples.speech_windows.starts[np.r_[near, apart]]]
        labels = np.r_[
            labels, labels[speech.nearest_example[near]], np.full(len(apart), speech.silence or 0)
        ]
    windows = replace(examples.windows, starts=starts)
    silence = speech.silence if speech else None
    return WordWindows(windows, labels, examples.metadata.subject[index], silence)


def starts_with_audio(examples: Examples, target: SoundTarget) -> Array:
    """Return the starts of the sliding windows that have audio from end to end."""
    starts = examples.speech_windows.starts
    # Audio is missing only for whole segments, or at their ends.
    ends = target.true(examples, starts, np.array([0, target.steps - 1]))
    return starts[np.isfinite(ends).all(axis=(1, 2))]


class _SpeechLearner(Learner):
    network: SpeechNet
    usual_decay = _WEIGHT_DECAY

    def __init__(self, initial: InitialState, schedule: Schedule, seed: int) -> None:
        super().__init__(SpeechNet(**initial.arguments), initial, schedule, seed)

    def loss(self, *batch: Tensor) -> Tensor:
        with self.network.front.filtering_by_fft():
            loss = self._task_loss(*batch)
        return loss + _STEP_PENALTY * sum(steps.square().sum() for steps in self.steps.values())

    def validate(self) -> float | None:
        with self.network.front.filtering_by_fft():
            return self._validation_loss()

    def latest_is_best(self) -> bool:
        return not self.history or self.history[-1] <= min(self.history)

    def result(self) -> dict[str, Any]:
        epochs = int(np.argmin(self.history)) + 1 if self.history else self.schedule.max_epochs
        return super().result() | {"epochs": epochs}

    def epoch_seed(self) -> int:
        return self.seed + self.current_epoch

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0)

    def _task_loss(self, *batch: Tensor) -> Tensor:
        raise NotImplementedError

    def _validation_loss(self) -> float | None:
        return None

    def _tensors(self, *arrays: Array) -> list[Tensor]:
        return [torch.as_tensor(array, device=self.device) for array in arrays]


class SoundLearner(_SpeechLearner):
    """Stage one, on the mean correlation of the decoded representation with the true one."""

    def __init__(
        self,
        initial: InitialState,
        schedule: Schedule,
        seed: int,
        examples: Examples,
        validation: Examples | None,
        target: SoundTarget,
    ) -> None:
        super().__init__(initial, schedule, seed)
        self.examples = examples
        self.target = target
        self.starts = starts_with_audio(examples, target)
        held = self.starts[:0] if validation is None else starts_with_audio(validation, target)
        self.validation = held[evenly(len(held), _VALIDATION_WINDOWS)]
        near = np.exp(
            -np.abs(np.arange(target.steps) - target.anchor) / (_FOCUS_SHARE * target.steps)
        )
        self.emphasis = (1 / target.steps + near / near.sum()).astype(np.float32)

    @property
    def validates(self) -> bool:
        return len(self.validation) > 0

    def batch(self, rng: np.random.Generator) -> tuple[Array, ...]:
        starts = self.rank_share(rng.choice(self.starts, self.schedule.batch_size))
        return replace(self.examples.windows, starts=starts)[:], self._true(starts)

    def _task_loss(self, *batch: Tensor) -> Tensor:
        return self._correlation_loss(
            self.network.sound(self.network.front.latest(batch[0])), batch[1]
        )

    def _validation_loss(self) -> float | None:
        if not self.validates:
            return None
        trained = TrainedSpeechNet(self.network)
        envelopes = trained(replace(self.examples.windows, starts=self.validation))
        decoded = trained.applied(self.network.sound, envelopes)
        return float(self._correlation_loss(*self._tensors(decoded, self._true(self.validation))))

    def _correlation_loss(self, decoded: Tensor, true: Tensor) -> Tensor:
        (emphasis,) = self._tensors(self.emphasis)
        weights = (emphasis / emphasis.sum() / len(true))[:, None]

        def mean(values: Tensor) -> Tensor:
            return (values * weights).sum(dim=(0, 1))

        decoded, true = decoded - mean(decoded), true - mean(true)
        return 1 - (mean(decoded * true) / (mean(decoded**2) * mean(true**2) + 1e-12).sqrt()).mean()

    def _true(self, starts: Array) -> Array:
        return self.target.true(self.examples, starts, np.arange(self.target.steps))


class EndToEndLearner(_SpeechLearner):
    """Both stages at once, on the words, where there is no sound to decode."""

    def __init__(
        self,
        initial: InitialState,
        schedule: Schedule,
        seed: int,
        examples: Examples,
        validation: Examples | None,
    ) -> None:
        super().__init__(initial, schedule, seed)
        self.examples = examples
        self.words = word_windows(examples)
        self.validation = validation
        self._centres: Tensor | None = None

    @property
    def validates(self) -> bool:
        return self.validation is not None

    def rate(self, epoch: int) -> float:
        return super().rate(epoch) * _WORD_RATE_SHARE

    def on_train_epoch_start(self) -> None:
        self._centres = self._centres_of(self.examples)

    def batch(self, rng: np.random.Generator) -> tuple[Array, ...]:
        words = self.words
        index = self.rank_share(self.words.draw(rng, self.schedule.batch_size))
        return words.windows[index], words.labels[index], words.subjects[index]

    def _task_loss(self, *batch: Tensor) -> Tensor:
        windows, labels, subjects = batch
        logits = self._logits(self._centres, windows, subjects)
        return (self.chosen_loss or _smoothed_cross_entropy)(logits, labels)

    def _validation_loss(self) -> float | None:
        if (examples := self.validation) is None:
            return None
        sample = evenly(len(examples.labels), _VALIDATION_WINDOWS, examples.labels)
        windows, labels, subjects = self._tensors(
            examples.windows[sample], examples.labels[sample], examples.metadata.subject[sample]
        )
        logits = self._logits(self._centres_of(examples), windows, subjects)
        return float(_smoothed_cross_entropy(logits, labels))

    def _logits(self, centres: Tensor | None, windows: Tensor, subjects: Tensor) -> Tensor:
        envelopes = self.network.front.latest(windows)
        return self.network.logits(envelopes if centres is None else envelopes - centres[subjects])

    def _centres_of(self, examples: Examples) -> Tensor | None:
        if not examples.calibrated:
            return None
        return self._tensors(subject_centres(TrainedSpeechNet(self.network), examples))[0]


class WordLearner(_SpeechLearner):
    """Stage two. Stage one is frozen, so its hidden states are computed once."""

    usual_decay = 1.0

    def __init__(
        self,
        initial: InitialState,
        schedule: Schedule,
        seed: int,
        words: WordWindows,
        images: Array,
    ) -> None:
        super().__init__(initial, schedule, seed)
        self.words, self.images = words, images

    def rate(self, epoch: int) -> float:
        left = 1 - epoch / self.schedule.max_epochs
        return self.schedule.learning_rate * _WORD_RATE_SHARE * left

    def trained_parameters(self) -> Iterator[nn.Parameter]:
        return self.network.classifier.parameters()

    def augments(self) -> bool:
        return False

    def batch(self, rng: np.random.Generator) -> tuple[Array, ...]:
        index, partners = (self.words.draw(rng, self.schedule.batch_size) for _ in range(2))
        # Mixup (Zhang et al. 2018), since a word has only tens of repetitions.
        share = rng.beta(_MIXUP_ALPHA, _MIXUP_ALPHA, (len(index), 1)).astype(np.float32)
        images = (
            share[..., None] * self.images[index] + (1 - share[..., None]) * self.images[partners]
        )
        one_hot = np.eye(self.initial.arguments["classes"], dtype=np.float32)[
            self.words.labels[[index, partners]]
        ]
        return self.rank_share(images), self.rank_share(
            share * one_hot[0] + (1 - share) * one_hot[1]
        )

    def _task_loss(self, *batch: Tensor) -> Tensor:
        logits, shares = self.network.classifier(batch[0]), batch[1]
        if self.chosen_loss is None:
            return functional.cross_entropy(logits, shares)
        # A loss need not take mixed labels. One that is drawn by its share gives the same mean.
        return self.chosen_loss(logits, torch.multinomial(shares, 1)[:, 0])


def _smoothed_cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    return functional.cross_entropy(logits, labels, label_smoothing=_LABEL_SMOOTHING)
