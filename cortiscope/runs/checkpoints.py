"""A run's checkpoints on disk, from which an interrupted run goes on."""

import hashlib
from dataclasses import asdict, replace
from pathlib import Path

import cortiscope
from cortiscope.outputs import json_bytes, write_atomically
from cortiscope.recordings.pipeline import Pipeline
from cortiscope.runs.config import TrainConfig
from cortiscope.runs.folder import CHECKPOINTS, is_finished
from features.errors import InputError


class CheckpointFolder:
    """Each file's name begins with a hash of the data and settings, so no other run can use it."""

    def __init__(self, config: TrainConfig, pipeline: Pipeline, fingerprint: str) -> None:
        # A run may go on with other hardware.
        schedule = asdict(replace(config.trainer, resume=None, accelerator="auto"))
        del schedule["devices"]
        settings = [asdict(pipeline), config.model, schedule, config.calibration]
        identity = [cortiscope.__version__, fingerprint, config.seed, *settings]
        self._key = hashlib.sha256(json_bytes(identity)).hexdigest()[:10]
        out = Path(config.out).expanduser()
        self._own = out / CHECKPOINTS
        # To overwrite a finished run is to train anew.
        self._sources = [] if is_finished(out) else [self._own]
        if config.trainer.resume is not None:
            self._sources.append(self._resumed(Path(config.trainer.resume).expanduser()))

    def load(self, name: str) -> bytes | None:
        paths = (folder / self._file(name) for folder in self._sources)
        return next((path.read_bytes() for path in paths if path.is_file()), None)

    def save(self, name: str, content: bytes) -> None:
        write_atomically(self._own / self._file(name), content)

    def _file(self, name: str) -> str:
        return f"{self._key}-{name}.ckpt"

    def _resumed(self, path: Path) -> Path:
        folder = path.parent if path.is_file() else path
        folder = folder / CHECKPOINTS if (folder / CHECKPOINTS).is_dir() else folder
        if not any(folder.glob(self._file("*"))):
            problem = "of this data and these settings" if any(folder.glob("*.ckpt")) else "at all"
            raise InputError(
                f"{path} holds no checkpoint {problem}. Give trainer.resume the folder of a run "
                "that was started with the same command, or leave it out."
            )
        return folder
