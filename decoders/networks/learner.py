"""The one Lightning module by which every network is trained. A subclass gives batches and a loss.

Batches, rates and dropout depend only on the seed and the epoch. So a resumed fit, or a refit for
fewer epochs, takes the same path.
"""

from collections.abc import Iterator
from operator import attrgetter
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.utils import parametrize

from decoders.examples import Examples
from decoders.training import Schedule
from features.arrays import Array
from features.errors import InputError

_HALVING_EPOCHS = 5
_MIN_GAIN = 0.003
# A rate beyond this overflows inside Adam, before a loss can show it.
_MAX_LEARNING_RATE = 1e30


class InitialState(NamedTuple):
    arguments: dict[str, Any]
    """Of the network's class."""
    weights: dict[str, Tensor]
    directions: dict[str, Tensor]
    """For the weights that may move only in some: (branches, values, directions). Each changes its
    branch's output about equally. This is where the input is whitened, in space and in time."""

    @classmethod
    def from_checkpoint(cls, checkpoint: dict[str, Any]) -> Self:
        stored = checkpoint["start"]
        return cls(stored["shape"], stored["weights"], stored["directions"])

    def stored(self) -> dict[str, Any]:
        return {"shape": self.arguments, "weights": self.weights, "directions": self.directions}


class Learner(LightningModule):
    """It stops when the validation loss gains no more, and keeps the weights of the best epoch."""

    network: Any
    has_unused_parameters = False
    loss_limit = 1e6
    """Training has diverged beyond this. A usual loss is near 1."""

    def __init__(
        self, network: nn.Module, initial: InitialState, schedule: Schedule, seed: int
    ) -> None:
        super().__init__()
        self.network, self.initial, self.schedule, self.seed = network, initial, schedule, seed
        network.load_state_dict(initial.weights)
        self.steps = {
            name: _restrict(network, name, directions)
            for name, directions in initial.directions.items()
        }
        """How far each of those weights has moved in each of its directions."""
        self.history: list[Any] = []
        """What `validate` gave, epoch by epoch."""
        self.best = initial.weights

    def batch(self, rng: np.random.Generator) -> tuple[Array, ...]:
        """Draw this rank's share of the next batch."""
        raise NotImplementedError

    def loss(self, *batch: Tensor) -> Tensor:
        raise NotImplementedError

    def validate(self) -> Any:
        """Return this epoch's entry for the history, or None if nothing is held out."""

    @property
    def losses(self) -> list[float]:
        """The validation loss of each entry of the history."""
        return self.history

    @property
    def best_epoch(self) -> int:
        """The last one that gained clearly on the best before it."""
        best = 0
        losses = self.losses
        for epoch, loss in enumerate(losses):
            if loss < losses[best] * (1 - _MIN_GAIN):
                best = epoch
        return best

    @property
    def out_of_patience(self) -> bool:
        return len(self.history) - 1 - self.best_epoch >= self.schedule.patience

    def latest_is_best(self) -> bool:
        return self.best_epoch >= len(self.history) - 1

    def rate(self) -> float:
        return self.schedule.learning_rate / (1 + self.current_epoch / _HALVING_EPOCHS)

    def result(self) -> dict[str, Any]:
        """Return what the checkpoint of a finished stage keeps."""
        return {"state_dict": self.best}

    def restore(self, checkpoint: dict[str, Any]) -> None:
        """Take back its record, which tells whether there is more to train."""
        self.history, self.best = checkpoint["history"], checkpoint.get("best", self.best)

    def rank_share(self, batch: Array) -> Array:
        """Return this rank's part of a batch. All draw the same one, as a lone process would."""
        size = self.trainer.world_size
        return batch[self.global_rank :: size] if len(batch) >= size else batch

    def balanced_batch(self, examples: Examples, rng: np.random.Generator) -> tuple[Array, ...]:
        """Return windows, labels and subjects, with each class drawn equally often."""
        count, chances = len(examples.labels), balanced_weights(examples.strata)
        index = self.rank_share(rng.choice(count, min(self.schedule.batch_size, count), p=chances))
        labels = examples.labels[index].astype("f4" if examples.continuous else "i8")
        windows = examples.windows[index].astype("f4", copy=False)
        return windows, labels, examples.metadata.subject[index]

    def weights(self) -> dict[str, Tensor]:
        """Return the state of a plain network, with the steps folded in, unless it has diverged."""
        state = self.network.state_dict()
        state |= {name: attrgetter(name)(self.network) for name in self.steps}
        weights = {name: state[name].detach().cpu().clone() for name in self.initial.weights}
        learnt = weights.keys() - dict(self.network.named_buffers(remove_duplicate=False))
        self._check(sum(float(weights[name].abs().sum()) for name in learnt))
        return weights

    def record_validation(self) -> None:
        self.network.eval()
        with torch.no_grad():
            entry = self.validate()
        self.network.train()
        if entry is not None:
            self.history.append(entry)
            self._check(self.losses[-1])

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters())

    def train_dataloader(self) -> "_Epoch":
        return _Epoch(self)

    def on_train_epoch_start(self) -> None:
        self.trainer.optimizers[0].param_groups[0]["lr"] = min(self.rate(), _MAX_LEARNING_RATE)

    def training_step(self, batch: tuple[Tensor, ...]) -> Tensor:
        with parametrize.cached():
            loss = self.loss(*batch)
        self._check(float(loss.detach()), self.loss_limit)
        return loss

    def on_train_epoch_end(self) -> None:
        weights = self.weights()
        self.record_validation()
        if self.latest_is_best():
            self.best = weights
        self.trainer.should_stop = self.out_of_patience

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"start": self.initial.stored(), "history": self.history, "best": self.best}

    def _check(self, value: float, limit: float = np.inf) -> None:
        if not value < limit:
            raise InputError(
                "Training diverged: the loss became NaN or huge in epoch "
                f"{self.current_epoch + 1}, so nothing is exported. Lower trainer.learning_rate "
                f"from {self.schedule.learning_rate:g}, and check the recordings for huge values."
            )


def balanced_weights(strata: Array) -> Array:
    """Return each window's weight, such that all classes weigh alike and the sum is 1."""
    weights = 1 / np.bincount(strata)[strata]
    return np.asarray(weights / weights.sum())


class _Epoch:
    def __init__(self, learner: Learner) -> None:
        self._learner = learner

    def __len__(self) -> int:
        return self._learner.schedule.steps

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        rng = np.random.default_rng([self._learner.seed, self._learner.current_epoch])
        for _ in range(len(self)):
            yield tuple(map(torch.as_tensor, self._learner.batch(rng)))


def _restrict(network: nn.Module, name: str, directions: Tensor) -> Tensor:
    """Let these weights move only in the given directions. Return the steps that training sets."""
    path, _, leaf = name.rpartition(".")
    owner = network.get_submodule(path)
    moved = _Moved(getattr(owner, leaf).detach().clone(), directions)
    parametrize.register_parametrization(owner, leaf, moved)
    return owner.get_parameter(f"parametrizations.{leaf}.original")


class _Moved(nn.Module):
    """Weights as their start, plus a step in each of the given directions."""

    start: Tensor
    directions: Tensor

    def __init__(self, start: Tensor, directions: Tensor) -> None:
        super().__init__()
        self.register_buffer("start", start, persistent=False)
        self.register_buffer("directions", directions, persistent=False)

    def forward(self, steps: Tensor) -> Tensor:
        return self.start + (self.directions @ steps).reshape(self.start.shape)

    def right_inverse(self, weights: Tensor) -> Tensor:
        branches, values, count = self.directions.shape
        return torch.zeros(weights.numel() // (branches * values), branches, count, 1)
