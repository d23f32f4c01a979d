"""What all stages of training share: seeded batches, a falling rate, and a stop on divergence."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parametrize

from decoders.networks import stages
from decoders.networks.envelope.start import Start
from decoders.training import Schedule
from features.arrays import Array

_HALVING_EPOCHS = 5


class Learning(stages.Stage):
    """A network that moves on from its start.

    Its batches and its rate depend only on the seed and the epoch. So a resumed fit, or a refit
    for fewer epochs, takes the same path.
    """

    network: Any

    def __init__(
        self, network: torch.nn.Module, start: Start, schedule: Schedule, seed: int
    ) -> None:
        super().__init__()
        self.network, self.start, self.schedule, self.seed = network, start, schedule, seed
        network.load_state_dict(start.weights)
        self.steps = stages.moved_along(network, start.directions)
        self.history: list[Any] = []
        """What was seen of the watched examples, epoch by epoch."""

    def batch(self, rng: np.random.Generator) -> tuple[Array, ...]:
        """Draw this process's share of the next batch."""
        raise NotImplementedError

    def objective(self, *batch: Tensor) -> Tensor:
        """Return the loss, with its penalties."""
        raise NotImplementedError

    def rate(self) -> float:
        return self.schedule.learning_rate / (1 + self.current_epoch / _HALVING_EPOCHS)

    def weights(self) -> dict[str, Tensor]:
        """Return the state of the plain network, unless it has diverged."""
        weights = stages.plain_weights(self.network, list(self.start.weights))
        self.check(sum(float(own.abs().sum()) for own in weights.values()))
        return weights

    def check(self, value: float, limit: float = np.inf) -> None:
        stages.check_finite(value, self.current_epoch, self.schedule, limit)

    def train_dataloader(self) -> "_Epoch":
        return _Epoch(self)

    def on_train_epoch_start(self) -> None:
        self.trainer.optimizers[0].param_groups[0]["lr"] = min(self.rate(), stages.HUGE_RATE)

    def training_step(self, batch: tuple[Tensor, ...]) -> Tensor:
        with parametrize.cached():
            loss = self.objective(*batch)
        self.check(float(loss.detach()), stages.HUGE_LOSS)
        return loss

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"start": self.start._asdict(), "history": self.history}

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]


class _Epoch:
    def __init__(self, stage: Learning) -> None:
        self._stage = stage

    def __len__(self) -> int:
        return self._stage.schedule.steps

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        rng = np.random.default_rng([self._stage.seed, self._stage.current_epoch])
        for _ in range(len(self)):
            yield tuple(map(torch.as_tensor, self._stage.batch(rng)))
