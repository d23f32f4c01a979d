"""The plain recipe by which a researcher's own network is trained, as a Lightning module."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from decoders.examples import Examples
from decoders.networks import stages
from decoders.networks.envelope.start import Start
from decoders.networks.exporting import applied
from decoders.training import Schedule
from features.arrays import Array, evenly

_WATCHED_WINDOWS = 1000


class Learner(stages.Stage):
    """Adam on batches with the classes balanced. With nothing `watched`, the last epoch is kept."""

    def __init__(
        self,
        module: nn.Module,
        start: Start,
        examples: Examples,
        watched: Examples | None,
        schedule: Schedule,
        seed: int,
    ) -> None:
        super().__init__()
        self.module, self.start, self.examples = module, start, examples
        self.schedule, self.seed = schedule, seed
        self.watched = watched and watched.subset(evenly(len(watched.labels), _WATCHED_WINDOWS))
        self.losses: list[float] = []
        self.best = copy.deepcopy(module.state_dict())

    @property
    def exhausted(self) -> bool:
        return len(self.losses) - 1 - stages.best_epoch(self.losses) >= self.schedule.patience

    def train_dataloader(self) -> Any:
        return _Epoch(self)

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(
            self.parameters(), min(self.schedule.learning_rate, stages.HUGE_RATE)
        )

    def on_train_epoch_start(self) -> None:
        # By the epoch, so that dropout takes the same path after an interruption.
        torch.manual_seed(self.seed * 2**16 + self.current_epoch)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        windows, labels = batch
        loss = self._losses(self.module(windows), labels).mean()
        stages.check_finite(float(loss.detach()), self.current_epoch, self.schedule)
        return loss

    def on_train_epoch_end(self) -> None:
        if self.watched:
            self.losses.append(self._loss_on(self.watched))
            stages.check_finite(self.losses[-1], self.current_epoch, self.schedule)
        if stages.best_epoch(self.losses) >= len(self.losses) - 1:
            self.best = {k: own.cpu().clone() for k, own in self.module.state_dict().items()}
        if self.exhausted:
            self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(start=self.start._asdict(), losses=self.losses, best=self.best)

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.losses, self.best = checkpoint["losses"], checkpoint["best"]

    def result(self) -> dict[str, Any]:
        return {"state_dict": self.best}

    def _losses(self, outputs: Tensor, labels: Tensor) -> Tensor:
        if self.examples.continuous:
            return (outputs - labels).square().mean(dim=1)
        return functional.cross_entropy(outputs, labels, reduction="none")

    def _loss_on(self, examples: Examples) -> float:
        outputs = applied(self.module.eval(), examples.windows, self.device)
        self.module.train()
        losses = self._losses(torch.from_numpy(outputs), _labels(examples, slice(None)))
        return float(losses.numpy() @ _balanced(examples))


class _Epoch:
    """An epoch's batches. They depend only on the seed and the epoch."""

    def __init__(self, learner: Learner) -> None:
        self._learner = learner

    def __len__(self) -> int:
        return self._learner.schedule.steps

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        learner, examples = self._learner, self._learner.examples
        rng, count = (
            np.random.default_rng([learner.seed, learner.current_epoch]),
            len(examples.labels),
        )
        size = (len(self), min(learner.schedule.batch_size, count))
        for index in map(learner.share, rng.choice(count, size, p=_balanced(examples))):
            yield (
                torch.as_tensor(examples.windows[index], dtype=torch.float32),
                _labels(examples, index),
            )


def _labels(examples: Examples, index: Array | slice) -> Tensor:
    return torch.as_tensor(examples.labels[index].astype("f4" if examples.continuous else "i8"))


def _balanced(examples: Examples) -> Array:
    """Return each window's weight, such that all classes weigh alike and the sum is 1."""
    weights = 1 / np.bincount(examples.strata)[examples.strata]
    return np.asarray(weights / weights.sum())
