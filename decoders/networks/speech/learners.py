"""Training each stage, as Lightning modules."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from decoders.calibration import subject_centres
from decoders.examples import Examples
from decoders.networks import stages
from decoders.networks.envelope.start import Start
from decoders.networks.learning import Learning
from decoders.networks.speech.decoder import SpeechDecoder
from decoders.networks.speech.lessons import Lesson, heard_starts, lesson_of
from decoders.networks.speech.network import SpeechNet
from decoders.networks.speech.target import Target
from decoders.training import Schedule
from features.arrays import Array, evenly

_MOST_WATCHED = 150
_RANKS_APART = 10**6
_ANCHOR, _DECAY = 0.01, 0.05
_SMOOTHED_LABELS, _MIXUP = 0.05, 0.4
# Of trainer.learning_rate, for what learns from the words, which are few beside the sound's frames.
_WORD_RATE = 0.3
# Half of the loss lies on the steps within about this share of the window from the decoded one.
_FOCUS = 0.1


class _Stage(Learning):
    """It keeps the weights of the epoch with the least watched loss, which `history` lists."""

    network: SpeechNet

    def __init__(self, start: Start, schedule: Schedule, seed: int) -> None:
        super().__init__(SpeechNet(**start.shape), start, schedule, seed)
        self.best = start.weights

    @property
    def exhausted(self) -> bool:
        return len(self.history) - 1 - stages.best_epoch(self.history) >= self.schedule.patience

    def loss(self, *batch: Tensor) -> Tensor:
        raise NotImplementedError

    def watched_loss(self) -> float | None:
        return None

    def objective(self, *batch: Tensor) -> Tensor:
        with self.network.front.quick():
            loss = self.loss(*batch)
        return loss + _ANCHOR * sum(own.square().sum() for own in self.steps.values())

    def configure_optimizers(self) -> Any:
        return torch.optim.AdamW(self.parameters(), weight_decay=_DECAY)

    def on_train_epoch_start(self) -> None:
        # For dropout, which each rank is to draw for itself.
        torch.manual_seed(self.seed + self.current_epoch + _RANKS_APART * self.global_rank)
        super().on_train_epoch_start()

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0)

    def on_train_epoch_end(self) -> None:
        weights = self.weights()
        self.network.eval()
        with torch.no_grad(), self.network.front.quick():
            loss = self.watched_loss()
        self.network.train()
        if loss is not None:
            self.history.append(loss)
        if loss is None or loss <= min(self.history):
            self.best = weights
        self.trainer.should_stop = self.exhausted

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["best"] = self.best

    def restore(self, checkpoint: dict[str, Any]) -> None:
        super().restore(checkpoint)
        self.best = checkpoint["best"]

    def result(self) -> dict[str, Any]:
        epochs = int(np.argmin(self.history)) + 1 if self.history else self.schedule.max_epochs
        return {"state_dict": self.best, "epochs": epochs}

    def _tensors(self, *arrays: Array) -> list[Tensor]:
        return [torch.as_tensor(own, device=self.device) for own in arrays]


class SoundStage(_Stage):
    """Stage one, on the mean correlation of the decoded representation with the true one."""

    in_part = True

    def __init__(
        self,
        start: Start,
        schedule: Schedule,
        seed: int,
        examples: Examples,
        watched: Examples | None,
        target: Target,
    ) -> None:
        super().__init__(start, schedule, seed)
        self.examples, self.target, self.starts = examples, target, heard_starts(examples, target)
        held = self.starts[:0] if watched is None else heard_starts(watched, target)
        self.watched = held[evenly(len(held), _MOST_WATCHED)]
        near = np.exp(-np.abs(np.arange(target.steps) - target.anchor) / (_FOCUS * target.steps))
        self.emphasis = (1 / target.steps + near / near.sum()).astype(np.float32)

    def batch(self, rng: np.random.Generator) -> tuple[Array, ...]:
        starts = self.share(rng.choice(self.starts, self.schedule.batch_size))
        return replace(self.examples.windows, starts=starts)[:], self._true(starts)

    def loss(self, *batch: Tensor) -> Tensor:
        return self._discord(self.network.sound(self.network.front.latest(batch[0])), batch[1])

    def watched_loss(self) -> float | None:
        if not len(self.watched):
            return None
        decoder = SpeechDecoder(self.network)
        envelopes = decoder(replace(self.examples.windows, starts=self.watched))
        said = decoder.applied(self.network.sound, envelopes)
        return float(self._discord(*self._tensors(said, self._true(self.watched))))

    def _discord(self, said: Tensor, true: Tensor) -> Tensor:
        (emphasis,) = self._tensors(self.emphasis)
        weights = (emphasis / emphasis.sum() / len(true))[:, None]

        def mean(values: Tensor) -> Tensor:
            return (values * weights).sum(dim=(0, 1))

        said, true = said - mean(said), true - mean(true)
        return 1 - (mean(said * true) / (mean(said**2) * mean(true**2) + 1e-12).sqrt()).mean()

    def _true(self, starts: Array) -> Array:
        return self.target.true(self.examples, starts, np.arange(self.target.steps))


class EndToEnd(_Stage):
    """Both stages at once, on the words, where there is no sound to decode."""

    def __init__(
        self,
        start: Start,
        schedule: Schedule,
        seed: int,
        examples: Examples,
        watched: Examples | None,
    ) -> None:
        super().__init__(start, schedule, seed)
        self.examples, self.lesson, self.watched = examples, lesson_of(examples), watched
        self._centres: Tensor | None = None

    def rate(self) -> float:
        return super().rate() * _WORD_RATE

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self._centres = self._centres_of(self.examples)

    def batch(self, rng: np.random.Generator) -> tuple[Array, ...]:
        lesson, index = self.lesson, self.share(self.lesson.draw(rng, self.schedule.batch_size))
        return lesson.windows[index], lesson.labels[index], lesson.subjects[index]

    def loss(self, *batch: Tensor) -> Tensor:
        return self._surprise(self._centres, *batch)

    def watched_loss(self) -> float | None:
        if (own := self.watched) is None:
            return None
        some = evenly(len(own.labels), _MOST_WATCHED, own.labels)
        batch = self._tensors(own.windows[some], own.labels[some], own.layout.subject[some])
        return float(self._surprise(self._centres_of(own), *batch))

    def _surprise(self, centres: Tensor | None, *batch: Tensor) -> Tensor:
        windows, labels, subjects = batch
        envelopes = self.network.front.latest(windows)
        logits = self.network.logits(
            envelopes if centres is None else envelopes - centres[subjects]
        )
        return functional.cross_entropy(logits, labels, label_smoothing=_SMOOTHED_LABELS)

    def _centres_of(self, examples: Examples) -> Tensor | None:
        if not examples.calibrated:
            return None
        return self._tensors(subject_centres(SpeechDecoder(self.network), examples))[0]


class WordStage(_Stage):
    """Stage two. Stage one is frozen, so its hidden states are computed once."""

    in_part = True

    def __init__(
        self, start: Start, schedule: Schedule, seed: int, lesson: Lesson, images: Array
    ) -> None:
        super().__init__(start, schedule, seed)
        self.lesson, self.images = lesson, images

    def rate(self) -> float:
        left = 1 - self.current_epoch / self.schedule.max_epochs
        return self.schedule.learning_rate * _WORD_RATE * left

    def configure_optimizers(self) -> Any:
        return torch.optim.AdamW(self.network.classifier.parameters(), weight_decay=1.0)

    def batch(self, rng: np.random.Generator) -> tuple[Array, ...]:
        index, other = (self.lesson.draw(rng, self.schedule.batch_size) for _ in range(2))
        # Mixup (Zhang et al. 2018), since a word has only tens of repetitions.
        share = rng.beta(_MIXUP, _MIXUP, (len(index), 1)).astype(np.float32)
        images = share[..., None] * self.images[index] + (1 - share[..., None]) * self.images[other]
        member = np.eye(self.start.shape["classes"], dtype=np.float32)[
            self.lesson.labels[[index, other]]
        ]
        return self.share(images), self.share(share * member[0] + (1 - share) * member[1])

    def loss(self, *batch: Tensor) -> Tensor:
        return functional.cross_entropy(self.network.classifier(batch[0]), batch[1])
