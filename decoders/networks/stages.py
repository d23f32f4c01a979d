"""Running one resumable stage of a network's training with Lightning, and its checkpoints.

While a stage trains, its checkpoint is Lightning's, with the further keys `start`, `history`,
`best` and `curve`. A `finished` one has only the network's `shape`, the `curve` and the learner's
result.

Format: Checkpoints
-------------------
Each fit writes to `checkpoints/` in the run's folder after every epoch. A file's name holds its fit
and stage, as in `78b070396d-fold2-2762dfa3ca65-search.ckpt`; a fit to shuffled labels is a
`control`.

To resume an interrupted run, repeat its command with the same `out`, or name its folder in
`trainer.resume`. On a CPU, the result and the curves are those of an unbroken run. A checkpoint
serves only the same data, settings and code of your own, and a damaged one is trained anew. It
holds only tensors and plain values, so it opens with `torch.load(weights_only=True)`. You can
delete the folder once the run has finished.

With `overwrite=true`, a finished run is trained anew. It keeps its checkpoints until the new run is
whole, and the new ones wait in `.new-checkpoints/`.
"""

import hashlib
import io
import logging
import os
import signal
import threading
import warnings
import zipfile
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback, Checkpoint, ProgressBar
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.strategies import DDPStrategy

from decoders.examples import Examples
from decoders.folds import Fold, SplitError, WindowMetadata, split
from decoders.networks import ranks
from decoders.networks.components import callbacks_of
from decoders.networks.devices import Devices, choose_devices, explaining_full_memory
from decoders.networks.learner import InitialState, Learner
from decoders.training import (
    LEARNING_RATE,
    TRAINING_LOSS,
    VALIDATION_LOSS,
    Checkpoints,
    Curve,
    Schedule,
    Training,
)
from features.arrays import Array
from features.errors import InputWarning, warn

_INNER_FOLDS = 5
_BUILT_IN_MEASURES = (TRAINING_LOSS, VALIDATION_LOSS, LEARNING_RATE)


def run_stage(
    name: str,
    initialise: Callable[[], InitialState],
    make_learner: Callable[[InitialState, Schedule, int], Learner],
    training: Training,
    seed: int,
    frozen: Collection[str] = (),
    like: Curve | None = None,
) -> dict[str, Any]:
    """Train, or go on from the stage's checkpoint, and return the finished checkpoint.

    `frozen` names the parameters to hold still. A stage that is `like` a search takes that one's
    path, up to the epoch that it kept.
    """
    schedule = training.schedule
    store = _Store(training.checkpoints)
    saved = store.find(name)
    if saved and saved.get("finished"):
        return saved
    initial = InitialState.from_checkpoint(saved) if saved else initialise()
    epochs = like.kept if like else schedule.max_epochs

    def make() -> Learner:
        learner = make_learner(initial, schedule, seed)
        learner.hold_still(frozen)
        learner.search_rates = list(like.series(LEARNING_RATE).values()) if like else []
        if saved:
            learner.restore(saved)
        return learner

    learner = make()
    if epochs and not learner.out_of_patience:
        devices = choose_devices(schedule)
        fit = partial(_fit, learner, store, name, bool(saved), epochs, devices)
        if schedule.devices == 1:
            fit()
        else:
            assist = partial(_assist, make, name, saved, epochs, devices)
            ranks.run_in_ranks(fit, assist, schedule.devices, devices.accelerator == "cuda")
    result = {"finished": True, "shape": initial.arguments, "curve": learner.curve}
    result |= learner.result()
    store.save_checkpoint(result, name)
    return result


def curve_of(stage: str, checkpoint: dict[str, Any], kept: int | None = None) -> Curve:
    """By default the last epoch was kept. The checkpoints of earlier versions have no curve."""
    epochs = checkpoint.get("curve", [{}])
    return Curve(stage, len(epochs) - 1 if kept is None else kept, epochs)


def fit_name(examples: Examples, labels: Array) -> str:
    """Tell one fit of a run from the others."""
    parts = [examples.windows.starts, labels]
    # The time-shift control of words has the same labels as the real fit, so hash the signal too.
    if examples.speech is not None:
        parts.append(examples.windows[:1])
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:12]


def validation_fold(metadata: WindowMetadata, strata: Array, count: int, seed: int) -> Fold | None:
    """Return the one of `count` folds that holds out most classes; of blocks of time, the last."""
    try:
        folds = split(metadata, strata, count, seed).folds
    except SplitError:
        return None
    return max(reversed(folds), key=lambda fold: len(np.unique(strata[fold.test])))


def inner_fold(
    examples: Examples, seed: int, otherwise: str = "stay at the closed-form start"
) -> Fold | None:
    """Hold out a fifth of the examples for early stopping, or warn of what happens `otherwise`."""
    fold = validation_fold(examples.metadata, examples.strata, _INNER_FOLDS, seed)
    if fold is None:
        warn(
            "Some folds have too few subjects or windows to hold any out for early stopping, so "
            f"their networks {otherwise}."
        )
    return fold


def _fit(
    learner: Learner,
    store: CheckpointIO,
    name: str,
    resumed: bool,
    epochs: int,
    devices: Devices,
    rank: int = 0,
) -> None:
    schedule = learner.schedule
    for logger in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    # Buffers need not agree, as rank 0's are kept.
    strategy = DDPStrategy(find_unused_parameters=True, broadcast_buffers=False)
    signals = _KeepSignalHandlers()
    chosen = [
        callback
        for callback in callbacks_of(schedule)
        if learner.validates or getattr(callback, "monitor", None) != VALIDATION_LOSS
    ]
    # Lightning's advice is for those who write the code.
    with warnings.catch_warnings(), explaining_full_memory(schedule):
        warnings.filterwarnings("ignore", module="lightning|torch")
        trainer = Trainer(
            accelerator=devices.accelerator,
            devices=devices.devices,
            strategy=strategy if schedule.devices > 1 else "auto",
            max_epochs=epochs,
            logger=_CurveLogger(learner) if chosen else False,
            log_every_n_steps=schedule.steps,
            enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in chosen),
            enable_model_summary=False,
            # In a Slurm job, Lightning resumes from any hpc_ckpt_* file that it finds here.
            default_root_dir=os.devnull,
            callbacks=[signals, _BeginEpoch(), *chosen, _SaveEachEpoch(name)],
            # Without an environment of ours, a cluster's job would be taken for one rank of many.
            plugins=[store, ranks.Rank(rank)],
        )
        try:
            trainer.fit(learner, ckpt_path=name if resumed else None)
        except SystemExit as end:  # On Ctrl-C, Lightning exits by itself, and deaf to the next.
            if isinstance(end.__context__, KeyboardInterrupt):
                signals.restore()
                raise KeyboardInterrupt from None
            raise


def _assist(
    make: Callable[[], Learner],
    name: str,
    saved: dict[str, Any] | None,
    epochs: int,
    devices: Devices,
    rank: int,
) -> None:
    """Train as a further rank, from the same state as rank 0, which alone keeps the result."""
    warnings.simplefilter("ignore", InputWarning)
    _fit(make(), _CopyOfCheckpoint(saved), name, bool(saved), epochs, devices, rank)


class _CurveLogger(DummyLogger):
    """Adds the numbers that callbacks log to the curve, with each epoch's last value."""

    def __init__(self, learner: Learner) -> None:
        super().__init__()
        self._curve = learner.curve

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        names = [name for name in metrics if name not in ("epoch", *_BUILT_IN_MEASURES)]
        self._curve[-1] |= {name: float(metrics[name]) for name in names}


class _BeginEpoch(Callback):
    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, Learner)
        pl_module.begin_epoch()


class _KeepSignalHandlers(Callback):
    """On SIGTERM, Lightning would exit with the status of success, or with several ranks hang."""

    def __init__(self) -> None:
        self._handlers = {
            number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)
        }

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.restore()

    def restore(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self._handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)


class _SaveEachEpoch(Checkpoint):
    """Lightning calls a `Checkpoint` last, when the module has recorded the epoch."""

    def __init__(self, name: str) -> None:
        self._name = name

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Rounding could part the ranks, and one that went on alone would wait for ever.
        trainer.should_stop = trainer.strategy.broadcast(trainer.should_stop)
        if trainer.logger:  # Lightning passes on an epoch's numbers only after this.
            logged: Any = trainer.logged_metrics
            trainer.logger.log_metrics(logged)
        trainer.save_checkpoint(self._name)


class _Store(CheckpointIO):
    """Lightning's checkpoints, as bytes that hold only tensors and plain values."""

    def __init__(self, checkpoints: Checkpoints | None) -> None:
        self._checkpoints = checkpoints

    def find(self, name: str) -> dict[str, Any] | None:
        if self._checkpoints is None or (content := self._checkpoints.load(name)) is None:
            return None
        with suppress(Exception):  # Damage shows as any of a dozen exceptions.
            # torch writes checksums, but does not check them.
            if zipfile.ZipFile(io.BytesIO(content)).testzip() is None:
                return _upgraded(torch.load(io.BytesIO(content), "cpu", weights_only=True))
        warn(f"The checkpoint {name} is damaged, so that fit starts anew.", gravity="minor")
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


class _CopyOfCheckpoint(_Store):
    """Rank 0's checkpoint, in another process."""

    def __init__(self, saved: dict[str, Any] | None) -> None:
        super().__init__(None)
        self._saved = saved

    def find(self, name: str) -> dict[str, Any] | None:
        return self._saved


def _upgraded(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Version 0.1 had other keys for a user's network that was still training."""
    if "losses" not in checkpoint:
        return dict(checkpoint)
    weights = checkpoint["state_dict"].items()
    state = {"network" + name.removeprefix("module"): tensor for name, tensor in weights}
    return checkpoint | {"history": checkpoint["losses"], "state_dict": state}
