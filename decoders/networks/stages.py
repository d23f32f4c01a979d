"""Running one resumable stage of a network's training with Lightning."""

import hashlib
import io
import logging
import signal
import threading
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback, Checkpoint
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor
from torch.nn.utils import parametrize

from decoders.examples import Examples
from decoders.networks import ranks
from decoders.networks.envelope.start import Start
from decoders.training import Checkpoints, Schedule
from features.arrays import Array
from features.errors import InputError, InputWarning, warn

# A sound loss is near 1. A rate beyond this one overflows inside Adam, before a loss can show it.
HUGE_LOSS, HUGE_RATE = 1e6, 1e30
_LEAST_GAIN = 0.003


class Stage(LightningModule):
    in_part = False
    """Whether some of its parameters take no part in its loss."""

    @property
    def exhausted(self) -> bool:
        """Whether early stopping has ended it."""
        raise NotImplementedError

    def restore(self, checkpoint: dict[str, Any]) -> None:
        """Take back its own record, which tells whether there is more to train."""
        raise NotImplementedError

    def result(self) -> dict[str, Any]:
        raise NotImplementedError

    def share(self, batch: Array) -> Array:
        """Return this rank's part of a batch. All draw the same one, as a lone process would."""
        size = self.trainer.world_size
        return batch[self.global_rank :: size] if len(batch) >= size else batch


def run_stage(
    name: str,
    begin: Callable[[], Start],
    make: Callable[[Start, Schedule, int], Stage],
    schedule: Schedule,
    store: "Store",
    seed: int,
) -> dict[str, Any]:
    """Train, or go on from the stage's checkpoint. A finished one keeps only the result."""
    saved = store.find(name)
    if saved and saved.get("finished"):
        return saved
    begun = Start(**saved["start"]) if saved else begin()
    learner = make(begun, schedule, seed)
    if saved:
        learner.restore(saved)
    if schedule.max_epochs and not learner.exhausted:
        accelerator = _accelerator(schedule)
        own = partial(_fit, learner, accelerator, schedule, store, name, bool(saved))
        if schedule.devices == 1:
            own()
        else:
            others = partial(_assist, partial(make, begun, schedule, seed), schedule, name, saved)
            ranks.together(own, others, schedule.devices, accelerator == "cuda")
    result = {"finished": True, "shape": begun.shape, **learner.result()}
    store.save_checkpoint(result, name)
    return result


def name_of(examples: Examples, labels: Array) -> str:
    """Tell one fit of a run from the others."""
    parts = [examples.windows.starts, labels]
    if examples.course is not None:  # Its control moves the signal, and keeps the labels.
        parts.append(examples.windows[:1])
    return hashlib.sha256(b"".join(own.tobytes() for own in parts)).hexdigest()[:12]


def best_epoch(losses: list[float]) -> int:
    best = 0
    for epoch, loss in enumerate(losses):
        if loss < losses[best] * (1 - _LEAST_GAIN):
            best = epoch
    return best


def check_finite(value: float, epoch: int, schedule: Schedule, limit: float = np.inf) -> None:
    if not value < limit:
        raise InputError(
            f"Training diverged: the loss became NaN or huge in epoch {epoch + 1}, so nothing is "
            f"exported. Lower trainer.learning_rate from {schedule.learning_rate:g}, and check "
            "the recordings for huge values."
        )


def moved_along(network: torch.nn.Module, directions: dict[str, Tensor]) -> dict[str, Tensor]:
    """Let these weights move only in the given directions. Return the steps that training sets."""
    steps: dict[str, Tensor] = {}
    for name, own in directions.items():
        path, _, leaf = name.rpartition(".")
        owner = network.get_submodule(path)
        parametrize.register_parametrization(
            owner, leaf, _Moved(getattr(owner, leaf).detach().clone(), own)
        )
        steps[name] = owner.get_parameter(f"parametrizations.{leaf}.original")
    return steps


def plain_weights(network: torch.nn.Module, names: list[str]) -> dict[str, Tensor]:
    """Return the state of a plain network, in which the directions are folded away."""
    state = {}
    for name in names:
        path, _, leaf = name.rpartition(".")
        state[name] = getattr(network.get_submodule(path), leaf).detach().cpu().clone()
    return state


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


def _accelerator(schedule: Schedule) -> str:
    wanted, gpus = schedule.accelerator, torch.cuda.device_count()
    if wanted == "gpu" and not (gpus or torch.mps.is_available()):
        raise InputError("trainer.accelerator=gpu, but torch finds no GPU. Use auto or cpu.")
    if schedule.devices == 1:
        return wanted
    if wanted == "cpu" or (wanted == "auto" and not gpus):
        return "cpu"
    if gpus < schedule.devices:
        raise InputError(
            f"trainer.devices={schedule.devices} needs as many CUDA GPUs, and torch finds {gpus}. "
            "Lower it, or pass trainer.accelerator=cpu."
        )
    return "cuda"


def _fit(
    learner: Stage,
    accelerator: str,
    schedule: Schedule,
    store: CheckpointIO,
    name: str,
    resumed: bool,
    rank: int = 0,
) -> None:
    for logger in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    # Buffers need not agree, as rank 0's are kept.
    strategy = DDPStrategy(find_unused_parameters=learner.in_part, broadcast_buffers=False)
    signals = _OwnSignals()
    with warnings.catch_warnings():  # Lightning's advice is for those who write the code.
        warnings.filterwarnings("ignore", module="lightning|torch")
        trainer = Trainer(
            accelerator=accelerator,
            devices=schedule.devices,
            strategy=strategy if schedule.devices > 1 else "auto",
            max_epochs=schedule.max_epochs,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=[signals, _EachEpoch(name)],
            # Its own environment, or a job on a cluster would be taken for one rank of many.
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
    make: Callable[[], Stage],
    schedule: Schedule,
    name: str,
    saved: dict[str, Any] | None,
    rank: int,
) -> None:
    """Train as a further rank, from the same state as rank 0, which alone keeps the result."""
    warnings.simplefilter("ignore", InputWarning)
    learner = make()
    if saved:
        learner.restore(saved)
    _fit(learner, _accelerator(schedule), schedule, _Lent(saved), name, bool(saved), rank)


class _OwnSignals(Callback):
    """On SIGTERM, Lightning would exit with the status of success, or with several ranks hang."""

    def __init__(self) -> None:
        self._handlers = {own: signal.getsignal(own) for own in (signal.SIGINT, signal.SIGTERM)}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.restore()

    def restore(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self._handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)


class _EachEpoch(Checkpoint):
    """Lightning calls a `Checkpoint` last, when the module has recorded the epoch."""

    def __init__(self, name: str) -> None:
        self._name = name

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Rounding could part the ranks, and one that went on alone would wait for ever.
        trainer.should_stop = trainer.strategy.broadcast(trainer.should_stop)
        trainer.save_checkpoint(self._name)


class Store(CheckpointIO):
    """Lightning's checkpoints, as bytes that hold only tensors and plain values."""

    def __init__(self, checkpoints: Checkpoints | None) -> None:
        self._checkpoints = checkpoints

    def find(self, name: str) -> dict[str, Any] | None:
        if self._checkpoints is None or (content := self._checkpoints.load(name)) is None:
            return None
        with suppress(Exception):  # Damage shows as any of a dozen exceptions.
            # torch writes checksums, but does not check them.
            if zipfile.ZipFile(io.BytesIO(content)).testzip() is None:
                return dict(torch.load(io.BytesIO(content), "cpu", weights_only=True))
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


class _Lent(Store):
    """Rank 0's checkpoint, in another process."""

    def __init__(self, saved: dict[str, Any] | None) -> None:
        super().__init__(None)
        self._saved = saved

    def find(self, name: str) -> dict[str, Any] | None:
        return self._saved
