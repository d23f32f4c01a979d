"""From what one inlet pulls to blocks on the stream's own clock."""

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.live.contract import Block
from cortiscope.live.lsl.clock import Clock, Run
from cortiscope.live.lsl.connection import Connection, Pulled
from cortiscope.live.lsl.library import pylsl
from features.arrays import Array
from features.errors import InputError

_EARLIEST, _LATEST = -0.5, 5.0
"""Between these, a stamp's age at its arrival is believed. Some programs stamp with Unix time."""
_DRIFT, _LONGEST_SURPRISE = 1e-3, 60.0


class Receiver:
    """The stream's clock counts samples at the stated rate, and adds the length of each gap."""

    def __init__(
        self, connection: Connection, recording: Recording, before: "Receiver | None" = None
    ) -> None:
        """`before` is that of the connection that was lost."""
        self.connection, self._sfreq = connection, recording.sfreq
        self._rows, self._gains = _matched(connection, recording)
        self.clock = Clock(connection.pace, connection.stamps)
        self._broken, self._stamp = True, float(connection.stamps[0])
        self._count: int = before._count if before else 0
        self._ended: float | None = before._ended if before else None
        """When the last sample ended, on this machine's clock."""
        self._last = connection.probe[0].arrived
        self._age = min(own.arrived - own.stamps[-1] for own in connection.probe)
        correction = connection.correction()
        self.synchronised = correction is not None and _EARLIEST < self._age - correction < _LATEST

    def push(self, pulled: Pulled) -> list[Block]:
        stamps = pulled.stamps
        if not np.isfinite(stamps).all():
            expected = self._stamp + self.clock.period * np.arange(1, len(stamps) + 1)
            stamps = np.where(np.isfinite(stamps), stamps, expected)
        age, passed = pulled.arrived - stamps[-1], pulled.arrived - self._last
        self._age = min(self._age + _DRIFT * passed, age)
        self._stamp, self._last = float(stamps[-1]), pulled.arrived
        return self._blocks(self.clock.push(pulled.samples[self._rows] * self._gains, stamps))

    def flush(self) -> list[Block]:
        return self._blocks(self.clock.flush())

    def _blocks(self, runs: list[Run]) -> list[Block]:
        blocks, now, period = [], pylsl().local_clock(), self.clock.period
        for run in runs:
            length, broken = run.samples.shape[1], self._broken or bool(run.jump)
            lost = run.jump
            if run.jump and not 0 < run.jump < now - (self._ended or now) + _LONGEST_SURPRISE:
                # The sender's clock was set, so only the arrivals tell how much time has passed.
                self.synchronised, self._age, lost = False, self._last - self._stamp, 0.0
            stamp = run.stamp + self._offset()
            if broken and self._ended is not None:
                self._count += max(round((lost or stamp - self._ended) / period), 1)
            self._broken, self._ended = False, stamp + length * period
            late = max(now - self._ended + period, 0.0)
            blocks.append(Block(run.samples, self._count / self._sfreq, broken, late, stamp=stamp))
            self._count += length
        return blocks

    def _offset(self) -> float:
        """From the stamps to this machine's clock; failing that, by the quickest arrivals."""
        return (self.connection.correction() or 0.0) if self.synchronised else self._age


def _matched(connection: Connection, recording: Recording) -> tuple[list[int], Array]:
    """Return the inlet's row for each channel of the stream as it began, and their gains."""
    new = connection.recording
    if abs(new.sfreq / recording.sfreq - 1) > 1e-6:
        raise InputError(f"It has {new.sfreq:g} Hz, where {recording.sfreq:g} Hz was expected.")
    places = {(own.name, own.unit): place for place, own in enumerate(new.channels)}
    if lacking := [own.name for own in recording.channels if (own.name, own.unit) not in places]:
        raise InputError(f"It lacks {listed(lacking, 6)}, and has {listed(new.channel_names, 6)}.")
    if len(new.channels) != len(recording.channels) and recording.channel_names[0].isdigit():
        raise InputError("It has another number of channels, and no names to tell which is which.")
    found = [places[own.name, own.unit] for own in recording.channels]
    gains = np.array([[new.channels[place].gain] for place in found])
    return [connection.rows[place] for place in found], gains
