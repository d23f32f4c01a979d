"""An LSL stream as a source. A thread takes up the samples, whatever the work is doing."""

import threading
import time
from collections import deque
from collections.abc import Generator, Iterable
from itertools import pairwise
from statistics import median

import numpy as np

from cortiscope.io.amplitude import typical_amplitude
from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.live.blocks import Block, BlockRequest, end_of, joined, part
from cortiscope.live.lsl.clock import Clock, Run
from cortiscope.live.lsl.connection import (
    DOUBTFUL_RATE,
    Connection,
    LostError,
    Pulled,
    ReadOptions,
    find,
    pylsl,
    successor,
    visible,
)
from cortiscope.live.session import Incidents, refuse_implausible
from features.arrays import Array
from features.errors import InputError, warn

STALE_SECONDS = 10.0
_MOST_VALUES = 2**25
_MOST_BLOCKS = 2**17
_EARLIEST, _LATEST = -0.5, 5.0
"""Between these, a stamp's age at its arrival is believed. Some programs stamp with Unix time."""
_DRIFT = 1e-3
_LONGEST_SURPRISE = 60.0
_POLL = 0.05
_BREATH = 0.002
_STALL_SECONDS = 1.0
_SEARCH_AFTER = 3.0
_RATE_KNOWN_AFTER = 30.0


class Backlog:
    """The blocks that wait for the work. If it overflows, the oldest are dropped, as a gap."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq, self._values = sfreq, 0
        self._waiting = deque[tuple[Block, float]]()
        self._changed = threading.Condition()

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def put(self, block: Block) -> None:
        with self._changed:
            self._waiting.append((block, time.monotonic()))
            self._values += block.samples.size
            while len(self._waiting) > 1 and (
                self._values > _MOST_VALUES or len(self._waiting) > _MOST_BLOCKS
            ):
                self._values -= self._waiting.popleft()[0].samples.size
                oldest, since = self._waiting[0]
                self._waiting[0] = oldest._replace(after_break=True), since
            self._changed.notify()

    def take(self, seconds: float, timeout: float) -> Block | None:
        """Return up to so many `seconds` of unbroken signal in one block."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._waiting, timeout):
                return None
            blocks = list[Block]()
            room = max(round(seconds * self._sfreq), 1)
            now = time.monotonic()
            while room and self._waiting and not (blocks and self._waiting[0][0].after_break):
                block, since = self._waiting.popleft()
                if (length := block.samples.shape[1]) > room:
                    self._waiting.appendleft((part(block, room, length, self._sfreq), since))
                    block = part(block, 0, room, self._sfreq)
                blocks.append(block._replace(late=block.late + now - since))
                room -= block.samples.shape[1]
                self._values -= block.samples.size
        return joined(blocks)._replace(stale=now - since > STALE_SECONDS)


class Receiver:
    """Turns what one inlet pulls into blocks on the stream's clock.

    That clock counts samples at the stated rate, and adds the length of each gap.
    """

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
        self._age = min(pulled.arrived - pulled.stamps[-1] for pulled in connection.probe)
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
    places = {(channel.name, channel.unit): place for place, channel in enumerate(new.channels)}
    if lacking := [
        channel.name for channel in recording.channels if (channel.name, channel.unit) not in places
    ]:
        raise InputError(f"It lacks {listed(lacking, 6)}, and has {listed(new.channel_names, 6)}.")
    if len(new.channels) != len(recording.channels) and recording.channel_names[0].isdigit():
        raise InputError("It has another number of channels, and no names to tell which is which.")
    matches = [places[channel.name, channel.unit] for channel in recording.channels]
    gains = np.array([[new.channels[place].gain] for place in matches])
    return [connection.rows[place] for place in matches], gains


class LslSource:
    live = True

    def __init__(self, name: str, options: ReadOptions, wait: float, incidents: Incidents) -> None:
        self._options, self._wait, self._incidents = options, wait, incidents
        info, self._others = find(name, wait)
        try:
            connection = Connection(info, options, wait)
        except LostError as error:
            raise InputError(
                f"LSL stream {name!r} was found, but closed or could not be reached. "
                "Start it again, or check the firewall."
            ) from error
        self.recording = connection.recording
        self._receiver = Receiver(connection, self.recording)
        if not self._receiver.synchronised:
            warn(
                f"{connection.name} is not stamped by a clock that LSL can match with this one. "
                "Delays are counted from its quickest samples, and so leave out their journey."
            )
        self._backlog = Backlog(self.recording.sfreq)
        self._state, self._done, self._seconds = "", False, 0.0
        self._rate_checked = False
        self._failure: BaseException | None = None

    def blocks(self, request: BlockRequest) -> Generator[Block | str, None, None]:
        self._request, self._deadline = request, time.monotonic() + request.until
        thread = threading.Thread(target=self._work, daemon=True)
        thread.start()
        try:
            while thread.is_alive() or self._backlog:
                if block := self._backlog.take(request.longest, 2 * _POLL):
                    yield block
                elif self._state:
                    yield self._state
        finally:
            self._done = True
            thread.join()
        if self._failure:
            raise self._failure

    def close(self) -> None:
        self._receiver.connection.close()

    def _over(self) -> bool:
        timed_out = bool(self._state) and time.monotonic() > self._deadline
        return self._done or self._request.stop.asked or timed_out

    def _work(self) -> None:
        try:
            while True:
                try:
                    return self._receive()
                except LostError:
                    self._pass_on(self._receiver.flush())
                    self._report("lost connection", "the stream was lost. Waiting for it.")
                    self._state = "The stream is lost"
                if not self._reconnect():
                    return None
        except BaseException as error:
            self._failure = error

    def _receive(self) -> None:
        receiver, probe = self._receiver, self._receiver.connection.probe
        for first in probe:
            self._pass_on(receiver.push(first))
        # Some amplifiers send only once a second.
        usual = median([b.arrived - a.arrived for a, b in pairwise(probe)] or [0.0])
        heard = searched = time.monotonic()
        while not self._over():
            pulled, now = receiver.connection.pull(_POLL), time.monotonic()
            if pulled:
                if self._state:
                    self._incidents.note(f"The signal is back after {now - heard:.1f} s.")
                self._state, heard, searched = "", now, now
                self._pass_on(receiver.push(pulled))
                time.sleep(_BREATH)  # or every sample of a fast stream would be a block
            elif not self._state and now - heard > max(_STALL_SECONDS, 3 * usual):
                self._pass_on(receiver.flush())
                self._report("stall", "the stream has stalled. Waiting for it.")
                self._state = "The stream has stalled"
            elif self._state and now - searched > _SEARCH_AFTER:
                # A machine that was switched off and on has never closed its connection.
                info = receiver.connection.info
                new, searched = successor(info, self._others, visible()), time.monotonic()
                if new is not None and new.uid() != info.uid():
                    raise LostError
        if not self._done and (pulled := receiver.connection.pull(0.0)):
            self._pass_on(receiver.push(pulled))
        self._pass_on(receiver.flush())

    def _reconnect(self) -> bool:
        lost, refusal = self._receiver.connection.info, ""
        self.close()
        while not self._over():
            if (info := successor(lost, self._others, visible())) is None:
                continue
            try:
                connection = Connection(info, self._options, self._wait, self._over)
                receiver = Receiver(connection, self.recording, self._receiver)
                refuse_implausible(connection.recording, typical_amplitude(self.recording))
            except LostError:
                continue
            except InputError as error:
                if refusal != info.uid():
                    refusal, cause = info.uid(), " ".join(str(error).split())
                    text = f"The stream is back, but is not used. {cause}"
                    self._incidents.add("refused restart", text)
                    self._state = "The stream is back, but has changed"
                continue
            self._receiver, self._state = receiver, ""
            self._incidents.note("The stream is back.")
            return True
        return False

    def _pass_on(self, blocks: Iterable[Block]) -> None:
        sfreq = self.recording.sfreq
        for block in blocks:
            room = (self._request.until - block.onset) * sfreq
            if room < block.samples.shape[1] + 0.5:
                self._done = True
                if round(room) < 1:
                    return
                block = part(block, 0, round(room), sfreq)
            self._request.tap(block)
            self._backlog.put(block)
            self._seconds = end_of(block, sfreq)
        rate = 1 / self._receiver.clock.period
        known = self._seconds > _RATE_KNOWN_AFTER and not self._rate_checked
        if known and abs(rate / sfreq - 1) > DOUBTFUL_RATE:
            self._rate_checked = True
            text = f"the stream comes at {rate:.4g} Hz, but is still taken to be at {sfreq:g} Hz."
            self._report("doubtful rate", text)

    def _report(self, kind: str, text: str) -> None:
        self._incidents.add(kind, f"At {self._seconds:.2f} s, {text}")
