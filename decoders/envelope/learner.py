"""Training a network onwards from its start, as a Lightning module."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.special import log_softmax
from torch import Tensor
from torch.nn import functional
from torch.nn.utils import parametrize

from decoders import stages
from decoders.contract import Examples
from decoders.envelope.decoder import NetworkDecoder
from decoders.envelope.network import EnvelopeNet
from decoders.envelope.priors import prior_of
from decoders.envelope.start import Start
from decoders.training import Schedule
from decoders.validation import features_of, subject_centres
from features.arrays import evenly

_TEMPORAL_ANCHOR = 0.01
# Silences spare branches, which would otherwise learn the training set's noise.
_GROUP_LASSO = 0.02
_HALVING_EPOCHS = 5
_WATCHED_SAMPLES = 400_000
_SHARPNESSES = np.geomspace(1 / 8, 16, 29)


class Learner(stages.Stage):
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
        self.steps = stages.moved_along(self.network, start.directions)
        self._anchor = prior_of(examples).anchor
        self._means: Tensor | None = None

    @property
    def best_epoch(self) -> int:
        return stages.best_epoch([loss for loss, _ in self.history])

    @property
    def exhausted(self) -> bool:
        return len(self.history) - 1 - self.best_epoch >= self.schedule.patience

    def weights(self) -> dict[str, Tensor]:
        return stages.plain_weights(self.network, list(self.start.weights))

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
        self.trainer.optimizers[0].param_groups[0]["lr"] = min(rate, stages.HUGE_RATE)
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
        self._check(float(loss.detach()), stages.HUGE_LOSS)
        return loss

    def on_train_epoch_end(self) -> None:
        self._check(sum(float(own.abs().sum()) for own in self.weights().values()))
        self._watch()
        if self.exhausted:
            self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["start"], checkpoint["history"] = self.start._asdict(), self.history

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]

    def result(self) -> dict[str, Any]:
        return {
            "state_dict": self.weights(),
            "history": self.history,
            "best_epoch": self.best_epoch,
        }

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
        means = subject_centres(NetworkDecoder(self.network), self.examples)
        return torch.tensor(means, dtype=torch.float32, device=self.device)

    def _check(self, value: float, limit: float = np.inf) -> None:
        stages.check_finite(value, self.current_epoch, self.schedule, limit)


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
        for index in map(learner.share, rng.choice(len(chances), size, p=chances / chances.sum())):
            labels = examples.labels[index].astype("f4" if examples.continuous else "i8")
            windows = examples.windows[index].astype("f4", copy=False)
            yield tuple(map(torch.as_tensor, (windows, labels, examples.layout.subject[index])))
