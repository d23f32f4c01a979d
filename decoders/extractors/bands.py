"""Checks of the frequencies that an extractor is asked to read."""

from typing import Any

import numpy as np

from decoders.preprocessing import Sampling
from decoders.steps import sampling_up_to
from features.errors import InputError


def checked_limit(min_frequency: float, max_frequency: float | None) -> float:
    """Return `max_frequency`, or infinity if it is not set."""
    limit = np.inf if max_frequency is None else max_frequency
    if not (0 <= min_frequency < limit and limit >= 4):
        raise InputError(
            "model.max_frequency must be 4 Hz or more, and model.min_frequency must lie "
            "between 0 and that."
        )
    return limit


def check_within_rate(limit: float, native: float) -> None:
    """Refuse a band that ends above what recordings at the rate `native` can hold."""
    if limit > native / 2:
        raise InputError(
            f"model.max_frequency={limit:g} needs recordings sampled at {2 * limit:g} Hz or "
            f"more, and one has {native:g} Hz. Lower it to {native / 2:g} or less."
        )


def sampling_between(min_frequency: float, limit: float, native: float) -> Sampling:
    check_within_rate(limit, native)
    if min_frequency >= limit:
        raise InputError(
            f"model.min_frequency={min_frequency:g} is not below {limit:g} Hz, where "
            "the band ends by default. Raise model.max_frequency."
        )
    return sampling_up_to(limit, native)


def check_named_bands(bands: Any) -> None:
    if not isinstance(bands, dict | None):
        raise InputError(f"model.bands must be such as {{theta:[5,10]}}, and not {bands}.")
