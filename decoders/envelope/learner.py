"""Training a network onwards from its start, as a Lightning module."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from scipy.special import log_softmax
from torch import Tensor
from torch.nn import functional
from torch.nn.utils import parametrize

from decoders.contract import Examples
from decoders.envelope.decoder import NetworkDecoder
from decoders.envelope.network import EnvelopeNet
from decoders.envelope.priors import prior_of
from decoders.envelope.start import Start
from decoders.training import Schedule
from decoders.validation import features_of
from features.arrays import evenly
from features.errors import InputError

_TEMPORAL_ANCHOR = 0.01
# Silences spare branches, which would otherwise learn the training set's noise.
_GROUP_LASSO = 0.02
_HALVING_EPOCHS = 5
_LEAST_GAIN = 0.003
# A sound loss is near 1. A rate beyond this one overflows inside Adam, before a loss can show it.
_HUGE_LOSS, _HUGE_RATE = 1e6, 1e30
_WATCHED_SAMPLES, _CALIBRATION_WINDOWS = 400_000, 64
_SHARPNESSES = np.geomspace(1 / 8, 16, 29)


class Learner(LightningModule):
    """Continuous labels must be standardised. With `watched`, it stops when they gain no more."""

    def __init__(
        self,
        start: Start,
        examples: Examples,
        watched: Examples | None,
        schedule: Schedule,
        seed: int,
    ) -> None:
        super().__init__()
        self.start, self.examples, self.schedule, self.seed = start, examples, schedule, seed
        if watched is not None:
            most = max(_WATCHED_SAMPLES // watched.windows.samples, 100)
            watched = watched.subset(evenly(len(watched.labels), most))
        self.watched = watched
        self.history: list[list[float]] = []
        """At the start and after each epoch: the watched loss, and the sharpness it took."""
        self.network = EnvelopeNet(**start.shape)
        self.network.load_state_dict(start.weights)
        self.steps = {}
        for name, directions in start.directions.items():
            path, _, leaf = name.rpartition(".")
            owner = self.network.get_submodule(path)
            parametrize.register_parametrization(
                owner, leaf, _Moved(start.weights[name], directions)
            )
            self.steps[name] = owner.get_parameter(f"parametrizations.{leaf}.original")
        self._anchor = prior_of(examples).anchor
        self._means: Tensor | None = None

    @property
    def best_epoch(self) -> int:
        best = 0
        for epoch, (loss, _) in enumerate(self.history):
            if loss < self.history[best][0] * (1 - _LEAST_GAIN):
                best = epoch
        return best

    @property
    def exhausted(self) -> bool:
        return len(self.history) - 1 - self.best_epoch >= self.schedule.patience

    def weights(self) -> dict[str, Tensor]:
        """Return the state of a plain network, in which the whitening is folded away."""
        state = {}
        for name in self.start.weights:
            path, _, leaf = name.rpartition(".")
            state[name] = getattr(self.network.get_submodule(path), leaf).detach().cpu().clone()
        return state

    def train_dataloader(self) -> "_Draws":
        return _Draws(self)

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), self.schedule.learning_rate)

    def on_train_start(self) -> None:
        if not self.history:
            self._watch()

    def on_train_epoch_start(self) -> None:
        # By the epoch alone, so that a refit for fewer epochs takes the same path.
        rate = self.schedule.learning_rate / (1 + self.current_epoch / _HALVING_EPOCHS)
        self.trainer.optimizers[0].param_groups[0]["lr"] = min(rate, _HUGE_RATE)
        if self.examples.calibrated:
            self._means = self._subject_means()

    def training_step(self, batch: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        windows, labels, subjects = batch
        with parametrize.cached(), self.network.quick():
            latest = self.network.latest(windows)
            if self._means is not None:
                latest = latest - self._means[subjects]
            scores = self.network.read_out(latest)
            by_branch = self.network.head.weight.unflatten(1, latest.shape[1:])
        if self.examples.continuous:
            loss = functional.mse_loss(scores, labels)
        else:
            loss = functional.cross_entropy(functional.pad(scores, (self._implied, 0)), labels)
        loss = loss + self._anchor * self.steps["spatial"].square().sum()
        loss = loss + _TEMPORAL_ANCHOR * self.steps["temporal"].square().sum()
        sizes = (by_branch.square().sum(dim=(0, 2)) + 1e-8).sqrt()
        loss = loss + _GROUP_LASSO * sizes.sum() / scores.shape[1]
        self._check(float(loss.detach()), _HUGE_LOSS)
        return loss

    def on_train_epoch_end(self) -> None:
        self._check(sum(float(own.abs().sum()) for own in self.weights().values()))
        self._watch()
        if self.exhausted:
            self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["start"], checkpoint["history"] = self.start._asdict(), self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]

    @property
    def _implied(self) -> int:
        """Of two classes, the first has no output of its own."""
        return len(self.examples.classes) - self.network.head.out_features

    def _watch(self) -> None:
        if (watched := self.watched) is None:
            return
        decoder, labels = NetworkDecoder(self.network), watched.labels
        scores = decoder.estimates(features_of(decoder, watched, np.arange(len(labels))))
        if watched.continuous:
            losses = np.square(scores - labels).mean()
        else:
            # At their best scale, so that only a better ranking counts as progress.
            scaled = np.multiply.outer(_SHARPNESSES, np.pad(scores, ((0, 0), (self._implied, 0))))
            surprises = -log_softmax(scaled, axis=2)[:, np.arange(len(labels)), labels]
            # The small constant keeps ever surer right answers from counting as progress.
            losses = 0.01 + np.average(surprises, axis=1, weights=1 / np.bincount(labels)[labels])
        self._check(np.min(losses))
        sharpness = 1.0 if watched.continuous else _SHARPNESSES[np.argmin(losses)]
        self.history.append([float(np.min(losses)), float(sharpness)])

    def _subject_means(self) -> Tensor:
        decoder, subjects = NetworkDecoder(self.network), self.examples.layout.subject
        means = np.zeros((subjects.max() + 1, len(self.network.centre), self.network.lags))
        for subject in np.unique(subjects):
            own = np.flatnonzero(subjects == subject)
            some = self.examples.windows.subset(own[evenly(len(own), _CALIBRATION_WINDOWS)])
            means[subject] = decoder.features(some).mean(axis=0)
        return torch.tensor(means, dtype=torch.float32, device=self.device)

    def _check(self, value: float, limit: float = np.inf) -> None:
        if not value < limit:
            raise InputError(
                f"Training diverged: the loss became NaN or huge in epoch "
                f"{self.current_epoch + 1}, so nothing is exported. Lower trainer.learning_rate "
                f"from {self.schedule.learning_rate:g}, and check the recordings for huge values."
            )


class _Moved(torch.nn.Module):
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


class _Draws:
    """An epoch's batches, with the classes balanced. They depend only on the seed and the epoch."""

    def __init__(self, learner: Learner) -> None:
        self._learner = learner

    def __len__(self) -> int:
        return self._learner.schedule.steps

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        learner, examples = self._learner, self._learner.examples
        rng = np.random.default_rng([learner.seed, learner.current_epoch])
        chances = 1 / np.bincount(examples.strata)[examples.strata]
        size = (len(self), min(learner.schedule.batch_size, len(chances)))
        for index in rng.choice(len(chances), size, p=chances / chances.sum()):
            labels = examples.labels[index].astype("f4" if examples.continuous else "i8")
            windows = examples.windows[index].astype("f4", copy=False)
            yield tuple(map(torch.as_tensor, (windows, labels, examples.layout.subject[index])))
