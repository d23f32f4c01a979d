"""One fit: early stopping on a grouped split, then a refit on all, both resumable."""

import hashlib
import io
import logging
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import CheckpointIO
from threadpoolctl import threadpool_limits

from decoders.contract import Examples
from decoders.envelope.decoder import NetworkDecoder
from decoders.envelope.learner import Learner
from decoders.envelope.network import EnvelopeNet
from decoders.envelope.start import Start, start
from decoders.folds import Fold, SplitError, split
from decoders.training import Checkpoints, Schedule
from features.arrays import standardised
from features.errors import InputError, warn

_INNER_FOLDS = 5


def fit_network(
    examples: Examples,
    shape: dict[str, Any],
    schedule: Schedule,
    checkpoints: Checkpoints | None,
    seed: int,
) -> NetworkDecoder:
    labels, store = examples.labels, _Store(checkpoints)
    if examples.continuous:
        examples = replace(examples, labels=standardised(labels))
    name = hashlib.sha256(examples.windows.starts.tobytes() + labels.tobytes()).hexdigest()[:12]

    # BLAS's threads would only contend with torch's.
    with threadpool_limits(1, "blas"):
        epochs, sharpness = 0, 1.0
        if inner := inner_fold(examples, seed):
            train, watched = (examples.subset(index) for index in inner)
            search = _stage(f"{name}-search", train, watched, shape, schedule, store, seed)
            epochs = search["best_epoch"]
            # Half-way to 1, on a log scale: one small split measures it roughly.
            sharpness = np.sqrt(search["history"][epochs][1]) if search["history"] else 1.0
        refit = replace(schedule, max_epochs=epochs)
        final = _stage(f"{name}-refit", examples, None, shape, refit, store, seed)

    network = EnvelopeNet(**final["shape"]).eval()
    network.load_state_dict(final["state_dict"])
    scale, shift = (
        (labels.std(axis=0), labels.mean(axis=0)) if examples.continuous else (sharpness, 0)
    )
    with torch.no_grad():
        network.head.weight *= torch.tensor(scale).reshape(-1, 1)
        network.head.bias.mul_(torch.tensor(scale)).add_(torch.tensor(shift))
    return NetworkDecoder(network, epochs)


def inner_fold(examples: Examples, seed: int) -> Fold | None:
    """Return the fold that holds out most classes. Of blocks of time, it is the last."""
    try:
        folds = split(examples.layout, examples.strata, _INNER_FOLDS, seed).folds
    except SplitError:
        warn(
            "Some folds have too few subjects or windows to hold any out for early stopping, so "
            "their networks stay at the closed-form start."
        )
        return None
    return max(reversed(folds), key=lambda fold: len(np.unique(examples.strata[fold.test])))


def _stage(
    name: str,
    examples: Examples,
    watched: Examples | None,
    shape: dict[str, Any],
    schedule: Schedule,
    store: "_Store",
    seed: int,
) -> dict[str, Any]:
    """Train, or go on from the stage's checkpoint. A finished one keeps only the result."""
    saved = store.find(name)
    if saved and saved.get("finished"):
        return saved
    begun = Start(**saved["start"]) if saved else start(examples, shape)
    learner = Learner(begun, examples, watched, schedule, seed)
    learner.history = saved["history"] if saved else []
    if schedule.max_epochs and not learner.exhausted:
        with warnings.catch_warnings():  # Lightning's advice is for those who write the code.
            warnings.filterwarnings("ignore", module="lightning|torch")
            trainer = _trainer(schedule, store, name)
            trainer.fit(learner, ckpt_path=name if saved else None)
    result = {
        "finished": True,
        "shape": begun.shape,
        "state_dict": learner.weights(),
        "history": learner.history,
        "best_epoch": learner.best_epoch,
    }
    store.save_checkpoint(result, name)
    return result


def _trainer(schedule: Schedule, store: "_Store", name: str) -> Trainer:
    for logger in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    if schedule.accelerator == "gpu" and not (
        torch.cuda.is_available() or torch.mps.is_available()
    ):
        raise InputError("trainer.accelerator=gpu, but torch finds no GPU. Use auto or cpu.")
    return Trainer(
        accelerator=schedule.accelerator,
        devices=1,
        max_epochs=schedule.max_epochs,
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        callbacks=[_EachEpoch(name)],
        # The plain environment, or a job on a cluster would be taken for one rank of many.
        plugins=[store, LightningEnvironment()],
    )


class _EachEpoch(Checkpoint):
    """Lightning calls a `Checkpoint` last, when the module has recorded the epoch."""

    def __init__(self, name: str) -> None:
        self._name = name

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self._name)


class _Store(CheckpointIO):
    """Lightning's checkpoints, as bytes that hold only tensors and plain values."""

    def __init__(self, checkpoints: Checkpoints | None) -> None:
        self._checkpoints = checkpoints

    def find(self, name: str) -> dict[str, Any] | None:
        if self._checkpoints is None or (content := self._checkpoints.load(name)) is None:
            return None
        try:
            return dict(torch.load(io.BytesIO(content), "cpu", weights_only=True))
        except Exception:  # Damage shows as any of a dozen exceptions.
            warn(f"The checkpoint {name} is damaged, so that fit starts anew.")
            return None

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return self.find(str(path)) or {}

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, *args: Any, **kwargs: Any
    ) -> None:
        if self._checkpoints is not None:
            buffer = io.BytesIO()
            torch.save(checkpoint, buffer)
            self._checkpoints.save(str(path), buffer.getvalue())

    def remove_checkpoint(self, path: Any) -> None:
        """Nothing to do: each checkpoint replaces the one before."""
