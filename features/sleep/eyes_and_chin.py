"""What the eye and chin channels tell of an epoch: eye movements, and the tone of the muscles."""

from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from annotated_types import Ge, Interval, MaxLen

from features.arrays import Array, Windows, batches, cached
from features.sleep.epochs import (
    MIN_FREQUENCY,
    MIN_SECONDS,
    band_limited,
    frame_powers,
    summaries,
)
from features.stored import Key, WindowFormat, part, require

_OF_EYES = (
    "least eye movement",
    "median eye movement",
    "greatest eye movement",
    "median rapid eye movement",
    "greatest rapid eye movement",
    "median eye movement over the EEG",
    "greatest eye movement over the EEG",
)
_OF_BOTH_EYES = ("correlation of the eyes",)
_OF_CHIN = ("least chin tone", "median chin tone", "chin bursts")
_EYE_BAND_HZ, _RAPID_BAND_HZ = (0.5, 5.0), (2.0, 5.0)
_LOWEST_CHIN_HZ = 16.0
"""Below this, the heartbeat and the EEG outweigh a relaxed chin."""
_DEAD_MICROVOLTS = 1e-3
_Rows = Annotated[list[Annotated[int, Ge(0)]], MaxLen(64)]


@part("eye_and_chin_measures")
@dataclass(frozen=True, eq=False)
class EyeAndChinMeasures:
    """Log powers in frames of 2 s, as means over the channels of a kind that are live in an epoch.

    Slow waves reach the eye channels too. So the eyes are also measured against the EEG, and by
    their correlation, which an eye movement makes negative and a slow wave positive.
    """

    sfreq: Annotated[float, Key("sfreq"), Interval(ge=2 * MIN_FREQUENCY, le=1e6)]
    max_frequency: Annotated[float, Key("max_frequency"), Interval(ge=MIN_FREQUENCY, le=1e6)]
    eyes: Annotated[_Rows, Key("eyes")]
    chin: Annotated[_Rows, Key("chin")]
    """These two are rows of the windows' `auxiliary` signal."""
    fill: Annotated[Array, Key("fill")] = field(default_factory=lambda: np.zeros(1))
    """What stands in for a measure whose channels are absent or dead: its mean in training."""

    @property
    def description(self) -> str:
        kinds = {"eye movements": self.eyes, "the chin's tone": self.chin}
        return " and ".join(name for name, rows in kinds.items() if rows)

    @property
    def axes(self) -> tuple[str, ...]:
        return ("measure",)

    def __call__(self, windows: Windows) -> Array:
        """Take epochs that have `auxiliary_windows`, and return (epochs, measures)."""
        values = self.measured(windows)
        return np.where(np.isnan(values), self.fill, values).astype(np.float32)

    def measured(self, windows: Windows) -> Array:
        """Return the same with NaN where no channel of a kind is live."""

        def of_windows(windows: Any) -> Array:
            pairs = ((windows[rows], windows.auxiliary_windows(rows)) for rows in batches(windows))
            return np.concatenate([self._of_batch(*pair) for pair in pairs])

        key = f"eyes {self.eyes} and chin {self.chin} at {self.sfreq}, to {self.max_frequency}"
        return cached(of_windows, key, windows)

    def axis_labels(self, samples: int) -> dict[str, list[str]]:
        groups = ((_OF_EYES, self.eyes), (_OF_BOTH_EYES, self.eyes[1:]), (_OF_CHIN, self.chin))
        return {"measure": [name for names, rows in groups if rows for name in names]}

    def fits(self, windows: WindowFormat) -> bool:
        return windows.samples >= MIN_SECONDS * self.sfreq and self.max_frequency <= self.sfreq / 2

    def check(self) -> None:
        require(self.fill.shape == (len(self.axis_labels(0)["measure"]),), "list of measures")

    def _of_batch(self, eeg: Array, auxiliary: Array) -> Array:
        live = auxiliary.std(axis=2) > _DEAD_MICROVOLTS
        columns = []
        if self.eyes:
            whole, rapid = self._powers(auxiliary[:, self.eyes], [_EYE_BAND_HZ, _RAPID_BAND_HZ])
            (of_eeg,) = self._powers(eeg.mean(axis=1, keepdims=True), [_EYE_BAND_HZ])
            values = [*summaries(whole), *summaries(rapid)[1:], *summaries(whole - of_eeg)[1:]]
            columns.append(_mean_of_live(values, live[:, self.eyes]))
        if len(self.eyes) > 1:
            first, second = (
                band_limited(auxiliary[:, row], self.sfreq, _EYE_BAND_HZ, 16)
                for row in self.eyes[:2]
            )
            sizes = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
            both = live[:, self.eyes[:2]].all(axis=1) & (sizes > 0)
            columns.append(((first * second).sum(axis=1) / np.where(both, sizes, np.nan))[:, None])
        if self.chin:
            (tone,) = self._powers(auxiliary[:, self.chin], [(_LOWEST_CHIN_HZ, self.max_frequency)])
            least, median, greatest = summaries(tone)
            columns.append(_mean_of_live([least, median, greatest - median], live[:, self.chin]))
        return np.hstack(columns, dtype=np.float32)

    def _powers(self, windows: Array, bands: list[tuple[float, float]]) -> Array:
        """Return (bands, epochs, channels, frames)."""
        logs = frame_powers(windows.reshape(-1, windows.shape[2]), self.sfreq, bands)
        return logs.swapaxes(0, 1).reshape(len(bands), *windows.shape[:2], -1)


def _mean_of_live(measures: list[Array], live: Array) -> Array:
    """Take measures of (epochs, channels), and return (epochs, measures)."""
    count = np.where(live.any(axis=1), live.sum(axis=1), np.nan)
    return np.asarray(((np.array(measures) * live).sum(axis=2) / count).T)
