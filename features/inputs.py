"""Checks of the signals, bands and settings that a detector is given."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from features.arrays import Array
from features.errors import InputError

Band = tuple[float, float]


def unmasked(x: Any) -> Array:
    """Return at least two dimensions, with NaN for what a mask hides."""
    return np.atleast_2d(np.ma.filled(x.astype(float), np.nan) if np.ma.isMaskedArray(x) else x)


def as_signals(x: Any, sfreq: float, channels: Sequence[Any] | None) -> tuple[Array, Sequence[Any]]:
    """Return (channels, samples), and the channels' names, which by default are their rows."""
    signals = unmasked(x)
    if signals.ndim != 2 or signals.dtype.kind not in "iuf" or not signals.size:
        raise InputError(
            f"x holds {signals.dtype} of shape {np.shape(x)}. "
            "Give real numbers, in one dimension or as (channels, samples)."
        )
    if len(signals) > signals.shape[1]:
        raise InputError(
            f"x has the shape {signals.shape}, which would be more channels than samples. "
            "Transpose it."
        )
    if not 0 < sfreq < np.inf:
        raise InputError(f"sfreq must be a rate in Hz above 0, not {sfreq}.")
    if channels is not None and len(channels) != len(signals):
        raise InputError(f"x has {len(signals)} channels, but {len(channels)} are named.")
    return signals, range(len(signals)) if channels is None else list(channels)


def checked_band(band: Any) -> Band:
    try:
        low, high = map(float, band)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 < low < high < np.inf:
        raise InputError(f"The band must be a lower and a higher frequency above 0 Hz, not {band}.")
    return low, high


def check_at_least(name: str, value: float, minimum: float) -> None:
    if not value >= minimum:
        raise InputError(f"{name} must be {minimum:g} or more, not {value}.")
