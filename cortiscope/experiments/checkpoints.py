"""A run's checkpoints on disk, from which an interrupted run goes on."""

import hashlib
from pathlib import Path

from cortiscope.experiments import model_code
from cortiscope.experiments.run_folder import CHECKPOINTS, NEW_CHECKPOINTS, is_finished
from cortiscope.experiments.stamps import audio_digest
from cortiscope.io.outputs import check_writable, json_bytes, write_atomically
from cortiscope.predictor.migrations import with_first_targets
from cortiscope.training.config import TrainConfig
from decoders.preprocessing import Pipeline
from decoders.training import Schedule
from features.errors import InputError

_REVISION = "0.1.0"
"""The version since which networks are trained as they are today."""


class CheckpointFolder:
    """Each name begins with a hash of the data, settings and code, so no other run can use it."""

    def __init__(self, config: TrainConfig, pipeline: Pipeline, fingerprint: str) -> None:
        identity = [
            _REVISION,
            fingerprint,
            config.seed,
            _preprocessing_identity(pipeline),
            with_first_targets(config.model),
            _schedule_identity(config.trainer),
            config.calibration,
        ]
        if code := model_code.digest_of(config):
            identity.append(code)
        self._keys = [_hashed(identity)]
        if config.words and config.data.get("path"):
            # Version 0.1 left the audio out, and its checkpoints are still read.
            self._keys.insert(0, _hashed([*identity, audio_digest(config)]))
        out = Path(config.out).expanduser()
        # To overwrite a finished run is to train anew, and its checkpoints stay until that is done.
        self._folder = out / (NEW_CHECKPOINTS if is_finished(out) else CHECKPOINTS)
        check_writable(out / CHECKPOINTS / self._file("fit"))
        resume = config.trainer.resume
        self._sources = [] if resume is None else self._resumed(Path(resume).expanduser())

    def load(self, name: str) -> bytes | None:
        folders = (self._folder, *self._sources)
        paths = (folder / f"{key}-{name}.ckpt" for key in self._keys for folder in folders)
        if (path := next((path for path in paths if path.is_file()), None)) is None:
            return None
        content = path.read_bytes()
        if path.parent != self._folder:  # The run that it comes from may be the one to be replaced.
            write_atomically(self._folder / path.name, content)
        return content

    def save(self, name: str, content: bytes) -> None:
        write_atomically(self._folder / self._file(name), content)

    def _file(self, name: str) -> str:
        return f"{self._keys[0]}-{name}.ckpt"

    def _resumed(self, path: Path) -> list[Path]:
        run = path.parent if path.is_file() else path
        folders = [run / NEW_CHECKPOINTS, run / CHECKPOINTS, run]
        names = [file.name for folder in folders for file in folder.glob("*.ckpt")]
        if not any(name.startswith(tuple(self._keys)) for name in names):
            problem = "of this data, these settings and this model's code" if names else "at all"
            raise InputError(
                f"{path} holds no checkpoint {problem}. Give trainer.resume the folder of a run "
                "that was started with the same command, or leave it out."
            )
        return folders


def _preprocessing_identity(pipeline: Pipeline) -> dict[str, object]:
    """These keys and their order are hashed into stored names, so they never change."""
    return {
        "channels": pipeline.channels,
        "units": pipeline.units,
        "reference": pipeline.reference,
        "referenced": pipeline.referenced,
        "sfreq": pipeline.sfreq,
        "max_frequency": pipeline.max_frequency,
        "highpass": pipeline.highpass,
        "notch": pipeline.notch,
        "window": pipeline.window,
        "hop": pipeline.hop,
        "stop_bands": pipeline.stop_bands,
        "prompt": pipeline.minimum_phase,
        "sources": pipeline.sources,
        "unmixing": pipeline.unmixing,
    }


def _schedule_identity(schedule: Schedule) -> dict[str, object]:
    """The last two values are fixed, since a run may go on with other hardware."""
    return {
        "max_epochs": schedule.max_epochs,
        "patience": schedule.patience,
        "steps": schedule.steps,
        "batch_size": schedule.batch_size,
        "learning_rate": schedule.learning_rate,
        "accelerator": "auto",
        "resume": None,
    }


def _hashed(identity: list[object]) -> str:
    return hashlib.sha256(json_bytes(identity)).hexdigest()[:10]
