"""The one Lightning module by which every network is trained. A subclass gives batches and a loss.

Batches, rates and dropout depend only on the seed and the epoch. So a resumed fit, or a refit for
fewer epochs, takes the same path.
"""

from collections.abc import Collection, Iterator, Sequence
from operator import attrgetter
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.utils import parametrize
from torch.optim.lr_scheduler import ReduceLROnPlateau

from decoders.examples import Examples
from decoders.networks import components
from decoders.training import LEARNING_RATE, TRAINING_LOSS, VALIDATION_LOSS, Schedule
from features.arrays import Array, balanced_weights
from features.errors import InputError

_HALVING_EPOCHS = 5
_MIN_GAIN = 0.003
# A rate beyond this overflows inside Adam, before a loss can show it.
_MAX_LEARNING_RATE = 1e30
_SEEDS_BETWEEN_RANKS = 10**6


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
    usual_decay = 0.0
    """The weight decay, unless the settings give one."""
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
        self.curve: list[dict[str, float]] = [{}]
        """What was measured in each epoch, from the start on."""
        self.search_rates: Sequence[float] = ()
        """In a refit, the rate that each epoch of the search had."""
        self.chosen_loss = components.loss_of(schedule)
        """That of `trainer.loss`. It is a plain function, so it adds nothing to a checkpoint."""
        self._batch_losses: list[float] = []
        self._scheduler: components.Scheduler | None = None
        self._scheduler_state: dict[str, Any] | None = None

    def batch(self, rng: np.random.Generator) -> tuple[Array, ...]:
        """Draw this rank's share of the next batch."""
        raise NotImplementedError

    def loss(self, *batch: Tensor) -> Tensor:
        raise NotImplementedError

    def validate(self) -> Any:
        """Return this epoch's entry for the history, or None if nothing is held out."""

    @property
    def validates(self) -> bool:
        """Whether any examples are held out."""
        return False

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

    def rate(self, epoch: int) -> float:
        """Return the learning rate. A scheduler of the settings starts from that of epoch 0."""
        return self.schedule.learning_rate / (1 + epoch / _HALVING_EPOCHS)

    def epoch_seed(self) -> int:
        return self.seed * 2**16 + self.current_epoch

    def trained_parameters(self) -> Iterator[nn.Parameter]:
        return self.parameters()

    def augments(self) -> bool:
        """Whether the first item of a batch is windows of signal."""
        return True

    def hold_still(self, names: Collection[str]) -> None:
        """Freeze these parameters of the network."""
        for name in names:
            steps = self.steps.get(name)
            (self.network.get_parameter(name) if steps is None else steps).requires_grad_(False)

    def norm_layers(self, frozen: bool) -> list[_NormBase]:
        """Return those that keep running statistics. A frozen one keeps them as they are."""
        return [
            layer
            for name, layer in self.network.named_modules()
            if _keeps_statistics(layer) and _is_frozen(self.network, name) == frozen
        ]

    def result(self) -> dict[str, Any]:
        """Return what the checkpoint of a finished stage keeps."""
        return {"state_dict": self.best}

    def restore(self, checkpoint: dict[str, Any]) -> None:
        """Take back its record, which tells whether there is more to train."""
        self.history, self.best = checkpoint["history"], checkpoint.get("best", self.best)
        self.curve = checkpoint.get("curve") or [{} for _ in range(checkpoint["epoch"] + 2)]
        self._scheduler_state = checkpoint.get("scheduler")

    def rank_share(self, batch: Array) -> Array:
        """Return this rank's part of a batch. All draw the same one, as a lone process would."""
        size = self.trainer.world_size
        return batch[self.global_rank :: size] if len(batch) >= size else batch

    def balanced_batch(self, examples: Examples, rng: np.random.Generator) -> tuple[Array, ...]:
        """Return windows, labels and subjects, with each class drawn equally often."""
        count = len(examples.labels)
        chances = balanced_weights(examples.balanced_by)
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
            self.curve[-1][VALIDATION_LOSS] = self.losses[-1]

    def begin_epoch(self) -> None:
        """This comes before any callback of the settings, which may read or change the rate."""
        # For dropout and augmentation, which each rank is to draw for itself.
        torch.manual_seed(seed := self.epoch_seed() + _SEEDS_BETWEEN_RANKS * self.global_rank)
        self._augmented = components.augmentation_of(self.schedule, seed % 2**32)
        self.curve.append({})
        self._batch_losses = []
        for layer in self.norm_layers(frozen=True):
            layer.eval()
        # A callback may bring a scheduler of its own, as stochastic weight averaging does.
        if not (self._scheduler or self.trainer.lr_scheduler_configs):
            epoch = self.current_epoch
            rate = self.search_rates[epoch] if self.schedule.scheduler else self.rate(epoch)
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] = min(rate, _MAX_LEARNING_RATE)

    def end_epoch(self) -> None:
        """Validate, and keep the weights if they are the best so far."""
        weights = self.weights()
        self.record_validation()
        if self.latest_is_best():
            self.best = weights

    def configure_optimizers(self) -> Any:
        rate = min(self.rate(0), _MAX_LEARNING_RATE)
        trained = self.trained_parameters()
        optimizer = components.optimizer_of(self.schedule, trained, rate, self.usual_decay)
        self._scheduler = components.scheduler_of(self.schedule, optimizer, rate)
        if self._watches_loss and self.search_rates:  # A refit has no validation loss to watch.
            self._scheduler = None
        if self._scheduler and self._scheduler_state:
            self._scheduler.rates.load_state_dict(self._scheduler_state)
        return optimizer

    def train_dataloader(self) -> "_Epoch":
        return _Epoch(self)

    def training_step(self, batch: tuple[Tensor, ...]) -> Tensor:
        inputs, *others = batch
        with parametrize.cached():
            loss = self.loss(self._augmented(inputs) if self.augments() else inputs, *others)
        self._batch_losses.append(float(loss.detach()))
        self._check(self._batch_losses[-1], self.loss_limit)
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        self.curve[-1].setdefault(LEARNING_RATE, float(rate))
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        self._step_scheduler("step", self._batch_losses[-1])

    def on_train_epoch_end(self) -> None:
        measured = self.curve[-1]
        mean = torch.tensor(np.mean(self._batch_losses), dtype=torch.float32, device=self.device)
        measured[TRAINING_LOSS] = float(self.trainer.strategy.reduce(mean))
        self.end_epoch()
        losses = {key: measured[key] for key in (TRAINING_LOSS, VALIDATION_LOSS) if key in measured}
        if self.schedule.callbacks:
            self.log_dict(losses)
        self._step_scheduler("epoch", losses.get(VALIDATION_LOSS, losses[TRAINING_LOSS]))
        self.trainer.should_stop |= self.out_of_patience

    def on_train_end(self) -> None:
        if not self.history:  # A callback may have put averaged weights in place.
            self.best = self.weights()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"start": self.initial.stored(), "history": self.history, "best": self.best}
        checkpoint["curve"] = self.curve
        if self._scheduler:
            checkpoint["scheduler"] = self._scheduler.rates.state_dict()

    @property
    def _watches_loss(self) -> bool:
        return self._scheduler is not None and isinstance(self._scheduler.rates, ReduceLROnPlateau)

    def _step_scheduler(self, interval: str, loss: float) -> None:
        """Lightning would step one that watches the loss only after the epoch's checkpoint."""
        if self._scheduler and self._scheduler.interval == interval:
            rates: Any = self._scheduler.rates
            rates.step(*([self.trainer.strategy.broadcast(loss)] if self._watches_loss else []))

    def _check(self, value: float, limit: float = np.inf) -> None:
        if not value < limit:
            raise InputError(
                "Training diverged: the loss became NaN or huge in epoch "
                f"{self.current_epoch + 1}, so nothing is exported. Lower trainer.learning_rate "
                f"from {self.schedule.learning_rate:g}, and check the recordings for huge values."
            )


class _Epoch:
    def __init__(self, learner: Learner) -> None:
        self._learner = learner

    def __len__(self) -> int:
        return self._learner.schedule.steps

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        rng = np.random.default_rng([self._learner.seed, self._learner.current_epoch])
        for _ in range(len(self)):
            yield tuple(map(torch.as_tensor, self._learner.batch(rng)))


def _keeps_statistics(layer: nn.Module) -> bool:
    return isinstance(layer, _NormBase) and layer.track_running_stats


def _is_frozen(network: nn.Module, name: str) -> bool:
    """A layer with no weights of its own goes with the smallest block around it that has some."""
    while not (weights := list(network.get_submodule(name).parameters())):
        name = name.rpartition(".")[0]
    return not any(weight.requires_grad for weight in weights)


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
