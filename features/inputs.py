"""Checks of the signals, bands and settings that a detector is given."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from features.arrays import Array
from features.errors import PRESETS, InputError, check_choice, warn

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


def supported_band(
    band: Any, default: Band, sfreq: float, seconds: float, samples: float, cycles: float
) -> Band:
    """Refuse a band that the signal cannot support; or with none, narrow the default to fit.

    A detector needs so many `samples` in a cycle, and so many `cycles` in the signal.
    """
    lowest = cycles / seconds
    highest = sfreq / samples
    low, high = default if band is None else checked_band(band)
    limits = []
    if low < lowest * 0.999:
        limits.append(f"{seconds:.4g} s hold {cycles:g} cycles only from {lowest:.3g} Hz up")
    if high > highest * 1.001:
        limits.append(
            f"at {sfreq:g} Hz, a cycle has {samples:g} samples only up to {highest:.4g} Hz"
        )
    if not limits:
        return low, high
    reasons = " and ".join(limits)
    narrow = max(low, lowest), min(high, highest)
    if narrow[0] >= narrow[1]:
        remedy = (
            "Give a longer signal" if high <= lowest or highest <= lowest else "Choose another band"
        )
    elif band is None:
        warn(f"The band is narrowed to {narrow[0]:.3g} to {narrow[1]:.4g} Hz, as {reasons}.")
        return narrow
    else:
        remedy = f"Keep it within {lowest:.3g} to {highest:.4g} Hz"
    raise InputError(
        f"The band of {low:g} to {high:g} Hz cannot be searched, as {reasons}. {remedy}."
    )


def check_at_least(name: str, value: float, minimum: float) -> None:
    if not value >= minimum:
        raise InputError(f"{name} must be {minimum:g} or more, not {value}.")


def given_settings(method: Any, preset: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the preset's settings and those that are not None. Refuse any that `method` lacks."""
    check_choice("preset", preset, PRESETS)
    known = [field.name for field in fields(method)][2:]
    if unknown := settings.keys() - set(known):
        raise InputError(
            f"This detector has no setting {min(unknown)}. It has: {', '.join(known)}."
        )
    given = {name: value for name, value in settings.items() if value is not None}
    if preset == "default":
        return given
    if added := given.keys() & set(method.NOT_IN_PAPER):
        raise InputError(
            f"The paper's method has no {min(added)}. Leave it out, or use the default preset."
        )
    return {"published": True, **dict.fromkeys(method.SWITCHES, False), **method.PAPER, **given}
