"""Training a network onwards from its start, as a Lightning module."""

from typing import Any

import numpy as np
import torch
from scipy.special import log_softmax
from torch import Tensor
from torch.nn import functional

from decoders.calibration import subject_centres
from decoders.examples import Examples
from decoders.inference import features_alone, features_of
from decoders.networks import stages
from decoders.networks.envelope.decoder import NetworkDecoder
from decoders.networks.envelope.network import EnvelopeNet
from decoders.networks.envelope.priors import prior_of
from decoders.networks.envelope.start import Start
from decoders.networks.learning import Learning
from decoders.training import Schedule
from features.arrays import Array, evenly

_TEMPORAL_ANCHOR = 0.01
# Silences spare branches, which would otherwise learn the training set's noise.
_GROUP_LASSO = 0.02
_WATCHED_SAMPLES = 400_000
_SHARPNESSES = np.geomspace(1 / 8, 16, 29)


class Learner(Learning):
    """Continuous labels must be standardised. With `watched`, it stops when they gain no more.

    Its `history` holds the watched loss and the sharpness that it took, from the start on.
    """

    network: EnvelopeNet

    def __init__(
        self,
        start: Start,
        examples: Examples,
        watched: Examples | None,
        schedule: Schedule,
        seed: int,
    ) -> None:
        super().__init__(EnvelopeNet(**start.shape), start, schedule, seed)
        if watched is not None:
            most = max(_WATCHED_SAMPLES // watched.windows.samples, 100)
            watched = watched.subset(evenly(len(watched.labels), most))
        self.examples, self.watched = examples, watched
        balanced = 1 / np.bincount(examples.strata)[examples.strata]
        self._chances = balanced / balanced.sum()
        self._anchor = prior_of(examples).anchor
        self._means: Tensor | None = None

    @property
    def best_epoch(self) -> int:
        return stages.best_epoch([loss for loss, _ in self.history])

    @property
    def exhausted(self) -> bool:
        return len(self.history) - 1 - self.best_epoch >= self.schedule.patience

    def batch(self, rng: np.random.Generator) -> tuple[Array, ...]:
        examples, count = self.examples, len(self._chances)
        index = self.share(rng.choice(count, min(self.schedule.batch_size, count), p=self._chances))
        labels = examples.labels[index].astype("f4" if examples.continuous else "i8")
        windows = examples.windows[index].astype("f4", copy=False)
        return windows, labels, examples.layout.subject[index]

    def objective(self, *batch: Tensor) -> Tensor:
        windows, labels, subjects = batch
        with self.network.quick():
            latest = self.network.latest(windows)
        if self._means is not None:
            latest = latest - self._means[subjects]
        scores = self.network.read_out(latest)
        if self.examples.continuous:
            loss = functional.mse_loss(scores, labels)
        else:
            loss = functional.cross_entropy(functional.pad(scores, (self._implied, 0)), labels)
        loss = loss + self._anchor * self.steps["spatial"].square().sum()
        loss = loss + _TEMPORAL_ANCHOR * self.steps["temporal"].square().sum()
        by_branch = self.network.head.weight.unflatten(1, latest.shape[1:])
        sizes = (by_branch.square().sum(dim=(0, 2)) + 1e-8).sqrt()
        return loss + _GROUP_LASSO * sizes.sum() / scores.shape[1]

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters())

    def on_train_start(self) -> None:
        if not self.history:
            self._watch()

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        if self.examples.calibrated:
            means = subject_centres(NetworkDecoder(self.network), self.examples)
            self._means = torch.tensor(means, dtype=torch.float32, device=self.device)

    def on_train_epoch_end(self) -> None:
        self.weights()  # A diverged network is not to reach the checkpoint.
        self._watch()
        self.trainer.should_stop = self.exhausted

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
        scores = decoder.scores(features_of(features_alone(decoder, watched.calibrated), watched))
        if watched.continuous:
            losses = np.square(scores - labels).mean()
        else:
            # At their best scale, so that only a better ranking counts as progress.
            scaled = np.multiply.outer(_SHARPNESSES, np.pad(scores, ((0, 0), (self._implied, 0))))
            surprises = -log_softmax(scaled, axis=2)[:, np.arange(len(labels)), labels]
            # The small constant keeps ever surer right answers from counting as progress.
            losses = 0.01 + np.average(surprises, axis=1, weights=1 / np.bincount(labels)[labels])
        self.check(np.min(losses))
        sharpness = 1.0 if watched.continuous else _SHARPNESSES[np.argmin(losses)]
        self.history.append([float(np.min(losses)), float(sharpness)])
