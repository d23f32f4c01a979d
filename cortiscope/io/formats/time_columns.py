"""A column of times: how it is written, and in what unit."""

import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache

import numpy as np

from cortiscope.io.formats.shared import NoRateError, ReadRequest
from cortiscope.io.timeline import WITH_SFREQ, rough_period
from features.arrays import Array
from features.errors import advise, warn

_SECONDS_BY_UNIT = {
    r"ms|msec|millis|millisec(ond)?s?": 1e-3,
    r"[uµμ]s|usec|micros|microsec(ond)?s?": 1e-6,
    r"ns|nanosec(ond)?s?": 1e-9,
    r"s|secs?|seconds?": 1.0,
    r"min|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
}
TIME_TITLE = re.compile(
    r"(t|ts|ms|secs?|seconds|millis(econds)?|(\w+[ _])?(date[ _]?)?time[ _]?(stamp)?s?|\w+_ts)"
    r"(( in |[ _,./]+)\w+| ?[(\[][^)\]]*[)\]]|ms|sec)?"
)
# Perhaps a date, and a time of day. A spreadsheet shortens both to minutes and seconds.
CLOCK = re.compile(
    r"'?(?:(?P<date>\d{1,4}[-./](?:\d{1,2}|[a-z]{3})[-./]\d{1,4}|\d+ days?)[ T]+)?"
    r"(?:(?P<h>\d{1,3}):)?(?P<m>\d{1,2}):(?P<s>\d{1,2}(?:[.,]\d+|:\d{3})?)(?: ?(?P<half>[AP]M))?"
    r"(?: ?(?:Z|UTC|[+-]\d\d:?\d\d))?'?",
    re.I | re.A,
)
_UNIT_BY_SECONDS = {1.0: "seconds", 1e-3: "ms", 1e-6: "µs", 1e-9: "ns"}
SECONDS_A_DAY = 86400.0
# Numbers between these, the years 1989 and 2096, are taken for Unix times.
_MIN_UNIX_SECONDS = 6e8
_MAX_UNIX_SECONDS = 4e9
_MIN_VALUES = 9
"""With fewer, a column of times cannot be told from a signal."""


def is_unix_time(values: Array) -> bool:
    """Tell whether three quarters of the numbers rise, and they are as large as Unix times."""
    if len(values) < _MIN_VALUES:
        return False
    return bool(np.median(values) > _MIN_UNIX_SECONDS and np.mean(np.diff(values) < 0) < 0.25)


def keeps_time(values: Array) -> bool:
    """Tell whether numbers rise as evenly as times do, though rounded, jittered or with a gap."""
    if len(values) < _MIN_VALUES or not np.isfinite(values).all():
        return False
    if is_unix_time(values):
        return True
    lag, steps = len(values) // 8, np.diff(values)
    rises = values[lag:] - values[:-lag]
    rise = np.median(rises)
    usual = rises[np.abs(rises - rise) < 0.3 * rise]
    # Three quarters of the rises must be near the median one, and few steps may go backwards.
    if len(usual) < 0.75 * len(rises) or np.mean(steps < 0) > 0.15:
        return False
    # Errors of timing do not add up from sample to sample, as the waves on a drifting channel do.
    return bool(usual.std() <= 1.5 * steps[np.abs(steps) < 1.3 * rise].std() + 0.02 * rise / lag)


@lru_cache(maxsize=1024)
def stated_scale(title: str) -> float | None:
    """Return the seconds in the unit that a title such as `Time (ms)` names, if it names one."""
    for pattern, scale in _SECONDS_BY_UNIT.items():
        if re.search(rf"(?<![a-z])({pattern})(?![a-z])", title.lower()):
            return scale
    return None


def seconds_per_unit(
    values: Array, title: str, request: ReadRequest, stated: float | None
) -> float:
    """Return a time column's unit, from its `title`, the size of its dates, or a known rate."""
    if scale := stated_scale(title):
        return scale
    values = values[np.isfinite(values)]
    if len(values) < 2 or (step := rough_period(values)) <= 0:
        return 1.0
    if unix := [
        fraction
        for fraction in _UNIT_BY_SECONDS
        if _MIN_UNIX_SECONDS < values[0] * fraction < _MAX_UNIX_SECONDS and step * fraction <= 2
    ]:
        return unix[0]
    if step < 1e-6:  # Excel and MATLAB count dates in days.
        return SECONDS_A_DAY
    counts_samples = bool(np.median(np.diff(values)) == 1 and np.diff(values).min() == 1)
    if nominal := request.sfreq or stated:
        if counts_samples:
            return 1 / nominal
        exact = [seconds for seconds in (60.0, 3600.0) if abs(step * seconds * nominal - 1) < 0.01]
        return min(
            exact or _UNIT_BY_SECONDS, key=lambda seconds: abs(np.log(step * seconds * nominal))
        )
    if counts_samples:
        cause = (
            f"{request.path}: its column {title} rises by 1, which may count samples or "
            "milliseconds."
        )
        raise NoRateError(advise(cause, f"Give the rate {WITH_SFREQ}.", "sfreq"))
    # The largest unit that gives a rate above 2.5 Hz. Seconds at 40 Hz to 50 kHz need no warning.
    scale = next(
        (fraction for fraction in _UNIT_BY_SECONDS if step * fraction < 0.4), min(_UNIT_BY_SECONDS)
    )
    if scale < 1 or not 2e-5 <= step <= 0.025:
        cause = (
            f"{request.path}: its column {title} states no unit, so it is read in "
            f"{_UNIT_BY_SECONDS[scale]}, which gives {1 / step / scale:.4g} Hz."
        )
        warn(advise(cause, "If that is wrong, give the rate with --sfreq.", "sfreq"))
    return scale


def clock_match(cell: str) -> re.Match[str] | None:
    """Match a written time. A spreadsheet shows midnight as the date alone."""
    return CLOCK.fullmatch(cell) or CLOCK.fullmatch(f"{cell} 00:00:00")


class ClockParser:
    """Turns written times into seconds, across midnight too."""

    def __init__(self) -> None:
        self._last: float | None = None
        self._date: str | None = None
        self._elapsed = 0.0

    def seconds(self, cells: Sequence[str]) -> Array:
        """Return NaN for what is no time."""
        return np.array([self._parse(clock_match(cell)) for cell in cells])

    def _parse(self, match: re.Match[str] | None) -> float:
        if match is None:
            return np.nan
        hour = int(match["h"] or 0)
        if match["half"]:
            hour = hour % 12 + (12 if match["half"].upper() == "PM" else 0)
        time = 3600 * hour + 60 * int(match["m"]) + float(re.sub("[,:]", ".", match["s"]))
        cycle = SECONDS_A_DAY if match["h"] else 3600
        if self._last is not None:
            if match["date"] != self._date:
                self._elapsed += SECONDS_A_DAY * _days_between(self._date, match["date"])
            elif time < self._last - cycle / 2 and not match["date"]:
                self._elapsed += cycle
        self._last, self._date = time, match["date"]
        return time + self._elapsed


def _days_between(first: str | None, second: str | None) -> int:
    """Only ISO dates say which number is the day. Others are taken to be consecutive."""
    try:
        return (date.fromisoformat(second or "") - date.fromisoformat(first or "")).days
    except ValueError:
        return 1
