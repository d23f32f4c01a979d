"""One job of a sweep, in whichever process or on whichever node the launcher has put it."""

import os
import traceback
import warnings
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from cortiscope.experiments import folder, model_code, tracking
from cortiscope.experiments.hydra_errors import REJECTED, explained
from cortiscope.experiments.settings import recorded
from cortiscope.experiments.uris import redacted
from cortiscope.io.outputs import write_atomically
from cortiscope.predictor.migrations import with_current_targets
from cortiscope.training.config import RunConfig
from cortiscope.training.headline import SCORING, scoring_of
from decoders.threads import cores, limited_threads
from features.errors import InputError, InputWarning

ERROR, STARTED = "error.txt", ".started"
CLAIM = ".lock"
CODE = "the code of the model"
_BAD_INPUT, _OTHER = "error: ", "failed: "
# Where and how a job runs, which may change when a sweep is started again.
_CIRCUMSTANCES = (
    "out",
    "overwrite",
    "from_sweep",
    "tracking",
    "trainer.accelerator",
    "trainer.devices",
)


class Failure(NamedTuple):
    cause: str
    bad_input: bool = False
    details: str = ""

    @classmethod
    def of(cls, error: Exception, command: str) -> "Failure":
        if isinstance(error, InputError):
            return cls(redacted(str(error)), True)
        if isinstance(error, REJECTED):
            return cls(explained(error, command), True)
        summary = f"{type(error).__name__}: {error}".strip().partition("\n")[0]
        return cls(summary, details="".join(traceback.format_exception(error)))

    def save(self, place: Path) -> None:
        text = f"{_BAD_INPUT if self.bad_input else _OTHER}{self.cause}\n\n{self.details}"
        text = redacted(text).strip() + "\n"
        write_atomically(place / ERROR, text.encode(errors="backslashreplace"))


def has_error_file(place: Path) -> bool:
    """Tell a job's error file from a user's file of that name."""
    starts = (_BAD_INPUT.encode(), _OTHER.encode())
    return (place / ERROR).is_file() and (place / ERROR).read_bytes().startswith(starts)


def failure_in(place: Path) -> Failure | None:
    if folder.is_finished(place) or not (place / ERROR).is_file():
        return None
    cause, _, details = (place / ERROR).read_text("utf-8").strip().partition("\n\n")
    return Failure(cause.partition(": ")[2], cause.startswith(_BAD_INPUT), details)


def has_ended(place: Path) -> bool:
    return folder.is_finished(place) or (place / ERROR).is_file()


def differences(place: Path, settings: RunConfig, given: Collection[str] = ()) -> list[str]:
    """Name the settings in which the finished run in `place` is not this one.

    A default that came or changed after that run was scored counts only if its key is `given`.
    """
    if not (place / "config.yaml").is_file():
        return ["config.yaml"]
    kept: Any = OmegaConf.to_container(OmegaConf.load(place / "config.yaml"))
    kept = with_current_targets(kept)
    old, new = (dict(tracking.dotted(own.items())) for own in (kept, recorded(settings)))
    keys = [key for key in new | old if old.get(key) != new.get(key)]
    metrics = folder.metrics_in(place)
    if scoring_of(metrics) != SCORING:
        keys = [key for key in keys if key in given or (key in old and key != "split.group")]
    if metrics.get("model_code", "") != model_code.digest_of(settings):
        keys.append(CODE)
    return [key for key in keys if not {key, key.partition(".")[0]}.intersection(_CIRCUMSTANCES)]


@dataclass
class Task:
    """What Hydra calls. Its outcome is on disk, where it outlives the sweep's own process."""

    command: str
    settings_of: Callable[[DictConfig], RunConfig]
    work: Callable[[Any], Path]
    apart: bool = False
    """Whether it has a process of its own."""
    side_by_side: int | None = 1
    """How many jobs share the machine's cores; None if Slurm deals them out."""
    compared: bool = False
    """Whether the sweep has several jobs, so that none may claim a finding by itself."""
    code: set[str] = field(default_factory=set)
    """The hashes of the users' code, as it was when the jobs were planned."""

    def __call__(self, config: DictConfig) -> None:
        place = Path(HydraConfig.get().runtime.output_dir)
        config.out = os.path.relpath(place) if place.is_relative_to(Path.cwd()) else str(place)
        (place / STARTED).touch()
        # A job of an interrupted sweep may still be at work here, in a process that outlived it.
        with FileLock(place / CLAIM), ExitStack() as stack:
            stack.enter_context(tracking.left_to_the_sweep())
            if self.apart:
                stack.enter_context(limited_threads(self._threads()))
                stack.enter_context(warnings.catch_warnings())
                warnings.showwarning = _keep_quiet(warnings.showwarning)
            try:
                settings = self.settings_of(config)
                self._check_code(settings)
                if not folder.is_finished(place) or differences(place, settings):
                    settings.overwrite = True
                    settings.from_sweep |= self.compared
                    self.work(settings)
                (place / ERROR).unlink(missing_ok=True)
            except Exception as error:
                Failure.of(error, self.command).save(place)

    def _check_code(self, settings: RunConfig) -> None:
        if self.apart:  # A worker may have served an earlier sweep.
            model_code.forget_edited()
        if model_code.digest_of(settings) not in self.code:
            raise InputError(
                "The code of the model was edited while the sweep ran. Undo that and repeat the "
                "command, or start anew with overwrite=true."
            )

    def _threads(self) -> int:
        if self.side_by_side is None:  # Many clusters let a job see cores that are not its own.
            return int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
        return max(cores() // self.side_by_side, 1)


def _keep_quiet(show: Callable[..., None]) -> Callable[..., None]:
    """The sweep's own process tells of the input, once for all jobs."""

    def others(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if not issubclass(category, InputWarning):
            show(message, category, *rest, **more)

    return others
