"""The schedule and the checkpoints of networks, which lie outside a model's settings."""

import math
from dataclasses import dataclass, field
from typing import Protocol

from features.errors import InputError, check_choice

_MAX_DEVICES = 32


@dataclass
class Schedule:
    """The `trainer` group. Its keys are explained in conf/trainer/default.yaml."""

    max_epochs: int = 40
    patience: int = 4
    steps: int = 25
    batch_size: int = 64
    learning_rate: float = 0.01
    accelerator: str = "auto"
    resume: str | None = None
    devices: int = 1

    def __post_init__(self) -> None:
        check_choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "gpu"))
        for key, least in (("max_epochs", 0), ("patience", 1), ("steps", 1), ("batch_size", 1)):
            if getattr(self, key) < least:
                raise InputError(f"trainer.{key} must be {least} or more.")
        if not 1 <= self.devices <= min(self.batch_size, _MAX_DEVICES):
            raise InputError(
                f"trainer.devices must lie between 1 and {min(self.batch_size, _MAX_DEVICES)}, "
                f"not {self.devices}. Each is a process, and takes a share of trainer.batch_size."
            )
        if not 0 < self.learning_rate < math.inf:
            raise InputError(f"trainer.learning_rate must be above 0, not {self.learning_rate}.")


class Checkpoints(Protocol):
    """Keeps the state of each fit of one run under a name, and finds it after an interruption."""

    def load(self, name: str) -> bytes | None: ...

    def save(self, name: str, content: bytes) -> None: ...


@dataclass(frozen=True)
class Training:
    """How networks are trained. Other steps take no notice of it."""

    schedule: Schedule = field(default_factory=Schedule)
    checkpoints: Checkpoints | None = None

    def of_member(self, number: int) -> "Training":
        """Keep the checkpoints of an ensemble's members apart."""
        if self.checkpoints is None:
            return self
        return Training(self.schedule, _Prefixed(self.checkpoints, f"member{number}-"))


@dataclass(frozen=True)
class _Prefixed:
    checkpoints: Checkpoints
    prefix: str

    def load(self, name: str) -> bytes | None:
        return self.checkpoints.load(self.prefix + name)

    def save(self, name: str, content: bytes) -> None:
        self.checkpoints.save(self.prefix + name, content)
