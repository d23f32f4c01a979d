"""High-gamma power over time, which follows the firing of the cortex under a contact."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Gt, Interval
from scipy import signal

from features.arrays import Array, Windows, in_batches
from features.stored import Key, WindowFormat, part

_LOW_HZ = 70.0
_HIGH_HZ = 150.0


@part("binned_power")
@dataclass(frozen=True)
class BinnedPower:
    """Log power in bins of time: the baseline for word decoders."""

    sfreq: Annotated[float, Key("sfreq")]
    band: Annotated[list[float], Key("band")]
    width: Annotated[float, Key("width"), Gt(0)] = 0.075
    """The length of a bin, in seconds."""
    order: Annotated[int, Key("filter_order"), Interval(ge=1, le=16)] = 4
    """The order of the Butterworth filter, which runs forwards and backwards."""

    @property
    def description(self) -> str:
        return "high-gamma power"

    @property
    def axes(self) -> tuple[str, ...]:
        return "channel", "time"

    def __call__(self, windows: Windows) -> Array:
        """Return (windows, channels, bins). The bins end with the window."""
        sections = signal.butter(self.order, self.band, "bandpass", fs=self.sfreq, output="sos")
        size = min(round(self.width * self.sfreq), windows.shape[-1])

        def log_power(batch: Array) -> Array:
            passed = signal.sosfiltfilt(sections, batch, padlen=size - 1)
            bins = passed[..., batch.shape[-1] % size :].reshape(*batch.shape[:2], -1, size)
            return np.log(np.square(bins).mean(axis=-1) + 1e-30).astype(np.float32)

        return in_batches(log_power, windows)

    def fits(self, windows: WindowFormat) -> bool:
        return self.sfreq == windows.sfreq


def high_gamma(sfreq: float, max_frequency: float) -> list[float]:
    """Return 70 to 150 Hz, or for a slow recording the top of what it holds."""
    high = min(_HIGH_HZ, max_frequency, 0.48 * sfreq)
    return [min(_LOW_HZ, high * 2 / 3), high]
