"""When the rows of an events table begin and end, however its columns spell that."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from cortiscope.io.formats.time_columns import CLOCK, Clock, stated_scale
from cortiscope.io.text.tables import Line, number
from features.errors import InputError

DAY = 86400
BEGINNINGS = ("onset", "start", "begin", "time")
ENDS = ("stop", "end")


def column_of(columns: Sequence[str], words: Sequence[str]) -> str | None:
    """Find the first of these words as a column, also as in `start_time` or `onset_(ms)`."""
    for word in words:
        for column in sorted(columns, key=len):
            found = re.fullmatch(rf"{word}(?:_?time)?(?:_?[(\[](.+)[)\]]|_(\w+))?", column)
            if found and (not (rest := found[1] or found[2]) or _is_of_time(rest)):
                return column
    return None


def _is_of_time(unit: str) -> bool:
    return ":" in unit or stated_scale(unit) is not None


@dataclass
class Times:
    """Reads the lines of one table in order, as times of day may pass midnight."""

    begin: str
    duration: str | None
    end: str | None
    by_clock: bool = False
    """Whether some were written as `22:30:00`. They are then in seconds after 00:00:00."""
    _clock: Clock = field(default_factory=Clock)

    def span(self, line: Line) -> tuple[float | None, float]:
        """Return the onset and the duration, in seconds."""
        onset = self._seconds(line, self.begin, self._clock)
        if self.duration:
            return onset, self._seconds(line, self.duration, Clock()) or 0.0
        end = self._seconds(line, self.end, Clock()) if self.end else None
        if onset is None or end is None:
            return onset, 0.0
        if ":" not in line.cells[self.begin]:
            return onset, round(end - onset, 6)
        length = round((end - onset) % DAY, 6)
        # An end that lies just before its start is a slip, and no event of nearly a day.
        return onset, length - DAY * (length > 0.9 * DAY)

    def _seconds(self, line: Line, column: str, clock: Clock) -> float | None:
        cell = line.cells.get(column, "")
        # A spreadsheet shows midnight as the date alone.
        found = CLOCK.fullmatch(cell) or CLOCK.fullmatch(f"{cell} 00:00:00")
        if found is None:
            value = number(line, column)
            return value and value * (stated_scale(column) or 1.0)
        if not found["h"]:
            raise InputError(
                f"{column} is {cell!r}, which may be hours or minutes. Write h:mm:ss, or seconds."
            )
        self.by_clock |= column == self.begin
        return float(clock.seconds([cell])[0])
