"""The `data` group of the config. Its keys are explained in conf/data."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cortiscope.recordings.manifest import Study, read_manifest
from cortiscope.simulate.brain_state import simulate_study
from features.errors import InputError


@dataclass
class Data:
    channels: list[str] | None = None
    window: float = 4.0
    hop: float | None = None
    reference: Any = "auto"
    highpass: float | None = 0.3
    notch: Any = field(default_factory=lambda: [50, 60])

    def __post_init__(self) -> None:
        for key in ("window", "hop"):
            value = getattr(self, key)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"data.{key} must be a number of seconds above 0, not {value}.")
        if self.highpass is not None and not self.highpass >= 0:
            raise InputError(f"data.highpass must be in Hz, or null, not {self.highpass}.")
        if not all(isinstance(hz, int | float) and hz >= 10 for hz in self.mains):
            raise InputError(f"data.notch must be 50, 60, [50,60] or null, not {self.notch}.")
        if self.channels == []:
            raise InputError("data.channels is empty. Name some, or leave it out to take all.")

    @property
    def mains(self) -> list[float]:
        if self.notch in (None, "none", 0):
            return []
        return self.notch if isinstance(self.notch, list) else [self.notch]

    def study(self) -> Study:
        raise NotImplementedError


@dataclass
class ManifestData(Data):
    path: str = "???"
    rename: dict[str, str] | None = None

    def study(self) -> Study:
        study, names = read_manifest(Path(self.path).expanduser()), self.rename or {}
        renamed = {
            row.recording: row.recording.renamed(names, missing_ok=True) for row in study.rows
        }
        rows = [replace(row, recording=renamed[row.recording]) for row in study.rows]
        return replace(study, rows=rows)


@dataclass
class SimulatedData(Data):
    subjects: int = 12
    seconds: float = 60.0
    effect: float = 1.0
    seed: int = 0

    def study(self) -> Study:
        if self.subjects < 1 or self.seconds < 1 or self.seed < 0:
            raise InputError(
                "data.subjects and data.seconds must be 1 or more, and data.seed 0 or more."
            )
        return simulate_study(self.subjects, self.seconds, self.effect, self.seed)
