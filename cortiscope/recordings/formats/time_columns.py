"""A column of times: how it is written, and in what unit."""

import re
from collections.abc import Sequence

import numpy as np

from cortiscope.recordings.formats.shared import NoRateError, Request
from cortiscope.recordings.timeline import rough_period
from features.arrays import Array
from features.errors import warn

_UNITS = {
    r"ms|msec|millis|millisec(ond)?s?": 1e-3,
    r"[uµμ]s|usec|micros|microsec(ond)?s?": 1e-6,
    r"ns|nanosec(ond)?s?": 1e-9,
    r"s|secs?|seconds?": 1.0,
    r"min|minutes?": 60.0,
}
# Perhaps a date, and a time of day. A spreadsheet shortens both to minutes and seconds.
CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}[-./]\d{1,2}[-./]\d{1,4})[ T]+)?(?:(?P<h>\d{1,3}):)?(?P<m>\d{1,2})"
    r":(?P<s>\d{1,2}(?:[.,]\d+)?)(?: ?(?P<half>[AP]M))?(?: ?(?:Z|UTC|[+-]\d\d:?\d\d))?",
    re.I | re.A,
)


def seconds_per_unit(values: Array, title: str, request: Request, stated: float | None) -> float:
    """Go by the column's `title`, by the size of Unix times, or by the rate that results."""
    for pattern, scale in _UNITS.items():
        if re.search(rf"(?<![a-z])({pattern})(?![a-z])", title.lower()):
            return scale
    scales = (1.0, 1e-3, 1e-6, 1e-9)
    values = values[np.isfinite(values)]
    if len(values) < 2 or (step := rough_period(values)) <= 0:
        return 1.0
    if unix := [scale for scale in scales if 6e8 < values[0] * scale < 4e9 and step * scale <= 2]:
        return unix[0]
    counts = bool(np.median(np.diff(values)) == 1 and np.diff(values).min() == 1)
    if nominal := request.sfreq or stated:
        if counts:
            return 1 / nominal
        return min(scales, key=lambda scale: abs(np.log(step * scale * nominal)))
    if counts:
        raise NoRateError(
            f"{request.path}: its column {title} rises by 1, which may count samples or "
            "milliseconds. Give the rate with --sfreq, or in the manifest's sfreq column."
        )
    scale = next((scale for scale in scales if step * scale < 0.4), scales[-1])
    if scale < 1 or step > 0.025:
        unit = ("seconds", "ms", "µs", "ns")[scales.index(scale)]
        warn(
            f"{request.path}: its column {title} states no unit, so it is read in {unit}, which "
            f"gives {1 / step / scale:.4g} Hz. If that is wrong, give the rate with --sfreq."
        )
    return scale


class Clock:
    """Turns written times into seconds, across midnight too."""

    def __init__(self) -> None:
        self._last: float | None = None
        self._date: str | None = None
        self._turns = 0.0

    def seconds(self, cells: Sequence[str]) -> Array:
        """Return NaN for what is no time."""
        return np.array([self._next(CLOCK.fullmatch(cell)) for cell in cells])

    def _next(self, found: re.Match[str] | None) -> float:
        if found is None:
            return np.nan
        hour = int(found["h"] or 0)
        if found["half"]:
            hour = hour % 12 + 12 * (found["half"].upper() == "PM")
        time = 3600 * hour + 60 * int(found["m"]) + float(found["s"].replace(",", "."))
        turn = 86400 if found["h"] else 3600
        if self._last is not None:
            if found["date"] != self._date:
                self._turns += 86400 * _days_between(self._date, found["date"])
            elif time < self._last - turn / 2 and not found["date"]:
                self._turns += turn
        self._last, self._date = time, found["date"]
        return time + self._turns


def _days_between(first: str | None, second: str | None) -> int:
    """Only ISO dates say which number is the day. Others are taken to be consecutive."""
    try:
        return int((np.datetime64(second, "D") - np.datetime64(first, "D")).astype(int))
    except (ValueError, TypeError):
        return 1
