"""An LSL stream as a source. A thread pulls the samples, however slow their processing is.

Format: LSL input
-----------------
Names, types and units come from the stream's `desc/channels`. A unit may also be a power of ten of
volts, as MNE-LSL states it. `scaling_factor` and `offset_mean` apply
[as in XDF](formats.md#recordings).
Unnamed channels are `1`, `2`, …, and with no unit they are read as µV, with a warning.

Onsets count samples at the stated rate, and add the gaps. A gap is a jump in the timestamps that is
not caught up; the samples after a jump are held back for 0.25 to 1 s to see. Exact stamps show a
single lost sample. With jittered ones, a loss goes unseen if it is under 40 ms, half a packet, or
1.5 times their spread. Drift between the clocks is followed, and is no gap.

liblsl discards the samples in flight when an outlet closes. It reads `lsl_api.cfg` as usual.
"""

import threading
import time
from collections import deque
from collections.abc import Generator, Iterable
from itertools import pairwise
from statistics import median

import numpy as np

from cortiscope.io.amplitude import typical_amplitude
from cortiscope.io.recording import Recording
from cortiscope.io.wording import joined, listed
from cortiscope.live.blocks import Block, BlockRequest, block_end, join_blocks, slice_block
from cortiscope.live.lsl.clock import GapDetector, Run
from cortiscope.live.lsl.connection import (
    DOUBTFUL_RATE_ERROR,
    Connection,
    PulledChunk,
    ReadOptions,
    StreamLostError,
    find_stream,
    find_successor,
    pylsl,
    resolve_streams,
)
from cortiscope.live.session import Incidents, refuse_implausible
from features.arrays import Array
from features.errors import InputError, warn

_STALE_SECONDS = 10.0
_MAX_BACKLOG_VALUES = 2**25
_MAX_BACKLOG_BLOCKS = 2**17
# Between these, a timestamp's age at its arrival is believed. Some programs stamp with Unix time.
_MIN_AGE_SECONDS = -0.5
_MAX_AGE_SECONDS = 5.0
_MAX_RELATIVE_DRIFT = 1e-3
_CLOCK_RESET_SECONDS = 60.0
"""A jump that exceeds the time that really passed by this much is no gap: the clock was set."""
_POLL_SECONDS = 0.05
_PULL_PAUSE_SECONDS = 0.002
_STALL_SECONDS = 1.0
_SEARCH_AFTER_SECONDS = 3.0
_RATE_CHECK_SECONDS = 30.0


class Backlog:
    """The blocks that wait to be processed. If it overflows, the oldest are dropped, as a gap."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._values = 0
        self._waiting = deque[tuple[Block, float]]()
        self._changed = threading.Condition()

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def put(self, block: Block) -> None:
        with self._changed:
            self._waiting.append((block, time.perf_counter()))
            self._values += block.samples.size
            while len(self._waiting) > 1 and (
                self._values > _MAX_BACKLOG_VALUES or len(self._waiting) > _MAX_BACKLOG_BLOCKS
            ):
                self._values -= self._waiting.popleft()[0].samples.size
                oldest, queued_at = self._waiting[0]
                self._waiting[0] = oldest._replace(after_break=True), queued_at
            self._changed.notify()

    def take(self, seconds: float, timeout: float) -> Block | None:
        """Return up to so many `seconds` of unbroken signal in one block."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._waiting, timeout):
                return None
            blocks = list[Block]()
            room = max(round(seconds * self._sfreq), 1)
            now = time.perf_counter()
            while room and self._waiting and not (blocks and self._waiting[0][0].after_break):
                block, queued_at = self._waiting.popleft()
                if (length := block.samples.shape[1]) > room:
                    self._waiting.appendleft(
                        (slice_block(block, room, length, self._sfreq), queued_at)
                    )
                    block = slice_block(block, 0, room, self._sfreq)
                blocks.append(block._replace(late=block.late + now - queued_at))
                room -= block.samples.shape[1]
                self._values -= block.samples.size
        return join_blocks(blocks)._replace(stale=now - queued_at > _STALE_SECONDS)


class Receiver:
    """Turns what one inlet pulls into blocks on the stream's clock.

    That clock counts samples at the stated rate, and adds the length of each gap.
    """

    def __init__(
        self, connection: Connection, recording: Recording, previous: "Receiver | None" = None
    ) -> None:
        """`previous` is the receiver of the connection that was lost."""
        self.connection, self._sfreq = connection, recording.sfreq
        self._rows, self._gains = _match_channels(connection, recording)
        self.gap_detector = GapDetector(connection.pace, connection.stamps)
        self._broken = True
        self._stamp = float(connection.stamps[0])
        self._count: int = previous._count if previous else 0
        self._ended: float | None = previous._ended if previous else None
        """When the last sample ended, on this machine's clock."""
        self._last = connection.probe[0].arrived
        self._age = min(pulled.arrived - pulled.stamps[-1] for pulled in connection.probe)
        correction = connection.correction()
        self.synchronised = (
            correction is not None and _MIN_AGE_SECONDS < self._age - correction < _MAX_AGE_SECONDS
        )

    def push(self, pulled: PulledChunk) -> list[Block]:
        stamps = pulled.stamps
        if not np.isfinite(stamps).all():
            expected = self._stamp + self.gap_detector.period * np.arange(1, len(stamps) + 1)
            stamps = np.where(np.isfinite(stamps), stamps, expected)
        age, passed = pulled.arrived - stamps[-1], pulled.arrived - self._last
        self._age = min(self._age + _MAX_RELATIVE_DRIFT * passed, age)
        self._stamp, self._last = float(stamps[-1]), pulled.arrived
        return self._blocks(
            self.gap_detector.push(pulled.samples[self._rows] * self._gains, stamps)
        )

    def flush(self) -> list[Block]:
        return self._blocks(self.gap_detector.flush())

    def _blocks(self, runs: list[Run]) -> list[Block]:
        blocks = []
        now = pylsl().local_clock()
        period = self.gap_detector.period
        for run in runs:
            length = run.samples.shape[1]
            broken = self._broken or bool(run.jump)
            lost = run.jump
            if run.jump and not 0 < run.jump < now - (self._ended or now) + _CLOCK_RESET_SECONDS:
                # The sender's clock was set, so only the arrivals tell how much time has passed.
                self.synchronised = False
                self._age = self._last - self._stamp
                lost = 0.0
            stamp = run.stamp + self._offset()
            if broken and self._ended is not None:
                self._count += max(round((lost or stamp - self._ended) / period), 1)
            self._broken = False
            self._ended = stamp + length * period
            late = max(now - self._ended + period, 0.0)
            blocks.append(Block(run.samples, self._count / self._sfreq, broken, late, stamp=stamp))
            self._count += length
        return blocks

    def _offset(self) -> float:
        """Return the offset to this machine's clock: LSL's, or else from the quickest arrivals."""
        return (self.connection.correction() or 0.0) if self.synchronised else self._age


def _match_channels(connection: Connection, recording: Recording) -> tuple[list[int], Array]:
    """Return the inlet's row for each channel of the stream as it began, and their gains."""
    new = connection.recording
    if abs(new.sfreq / recording.sfreq - 1) > 1e-6:
        raise InputError(f"It has {new.sfreq:g} Hz, where {recording.sfreq:g} Hz was expected.")
    rows = {(channel.name, channel.unit): row for row, channel in enumerate(new.channels)}
    if missing := [
        channel.name for channel in recording.channels if (channel.name, channel.unit) not in rows
    ]:
        raise InputError(
            f"It lacks {joined(missing, most=6)}, and has {listed(new.channel_names, 6)}."
        )
    if len(new.channels) != len(recording.channels) and recording.channel_names[0].isdigit():
        raise InputError("It has another number of channels, and no names to tell which is which.")
    matches = [rows[channel.name, channel.unit] for channel in recording.channels]
    gains = np.array([[new.channels[row].gain] for row in matches])
    return [connection.rows[row] for row in matches], gains


class LslSource:
    live = True

    def __init__(self, name: str, options: ReadOptions, wait: float, incidents: Incidents) -> None:
        self._options, self._wait, self._incidents = options, wait, incidents
        info, self._others = find_stream(name, wait)
        try:
            connection = Connection(info, options, wait)
        except StreamLostError as error:
            raise InputError(
                f"LSL stream {name!r} was found, but closed or could not be reached. "
                "Start it again, or check the firewall."
            ) from error
        self.recording = connection.recording
        self._receiver = Receiver(connection, self.recording)
        if not self._receiver.synchronised:
            warn(
                f"{connection.name} is not stamped by a clock that LSL can match with this one. "
                "Delays are counted from the samples that arrived soonest, so they exclude the "
                "transmission time."
            )
        self._backlog = Backlog(self.recording.sfreq)
        self._trouble = ""
        self._seconds = 0.0
        self._done = self._rate_checked = False
        self._failure: BaseException | None = None

    def blocks(self, request: BlockRequest) -> Generator[Block | str, None, None]:
        self._request = request
        self._deadline = time.perf_counter() + request.until
        thread = threading.Thread(target=self._receive_until_stopped, daemon=True)
        thread.start()
        try:
            while thread.is_alive() or self._backlog:
                if block := self._backlog.take(request.max_block_seconds, 2 * _POLL_SECONDS):
                    yield block
                elif self._trouble:
                    yield self._trouble
        finally:
            self._done = True
            thread.join()
        if self._failure:
            raise self._failure

    def close(self) -> None:
        self._receiver.connection.close()

    def _should_stop(self) -> bool:
        timed_out = bool(self._trouble) and time.perf_counter() > self._deadline
        return self._done or self._request.stop.requested or timed_out

    def _receive_until_stopped(self) -> None:
        try:
            while True:
                try:
                    return self._receive()
                except StreamLostError:
                    self._enqueue(self._receiver.flush())
                    self._report("lost connection", "the stream was lost. Waiting for it.")
                    self._trouble = "The stream is lost"
                if not self._reconnect():
                    return None
        except BaseException as error:
            self._failure = error

    def _receive(self) -> None:
        receiver, probe = self._receiver, self._receiver.connection.probe
        for first in probe:
            self._enqueue(receiver.push(first))
        # Some amplifiers send only once a second.
        usual_interval = median(
            [later.arrived - earlier.arrived for earlier, later in pairwise(probe)] or [0.0]
        )
        last_arrival = last_search = time.perf_counter()
        while not self._should_stop():
            pulled, now = receiver.connection.pull(_POLL_SECONDS), time.perf_counter()
            if pulled:
                if self._trouble:
                    self._incidents.note(f"The signal is back after {now - last_arrival:.1f} s.")
                self._trouble = ""
                last_arrival = last_search = now
                self._enqueue(receiver.push(pulled))
                time.sleep(_PULL_PAUSE_SECONDS)  # or every sample of a fast stream would be a block
            elif not self._trouble and now - last_arrival > max(_STALL_SECONDS, 3 * usual_interval):
                self._enqueue(receiver.flush())
                self._report("stall", "the stream has stalled. Waiting for it.")
                self._trouble = "The stream has stalled"
            elif self._trouble and now - last_search > _SEARCH_AFTER_SECONDS:
                # A machine that was switched off and on has never closed its connection.
                info = receiver.connection.info
                new = find_successor(info, self._others, resolve_streams())
                last_search = time.perf_counter()
                if new is not None and new.uid() != info.uid():
                    raise StreamLostError
        if not self._done and (pulled := receiver.connection.pull(0.0)):
            self._enqueue(receiver.push(pulled))
        self._enqueue(receiver.flush())

    def _reconnect(self) -> bool:
        lost = self._receiver.connection.info
        refused_uid = ""
        self.close()
        while not self._should_stop():
            if (info := find_successor(lost, self._others, resolve_streams())) is None:
                continue
            try:
                connection = Connection(info, self._options, self._wait, self._should_stop)
                receiver = Receiver(connection, self.recording, self._receiver)
                refuse_implausible(connection.recording, typical_amplitude(self.recording))
            except StreamLostError:
                continue
            except InputError as error:
                if refused_uid != info.uid():
                    refused_uid = info.uid()
                    cause = " ".join(str(error).split())
                    text = f"The stream is back, but is not used. {cause}"
                    self._incidents.add("refused restart", text)
                    self._trouble = "The stream is back, but has changed"
                continue
            self._receiver = receiver
            self._trouble = ""
            self._incidents.note("The stream is back.")
            return True
        return False

    def _enqueue(self, blocks: Iterable[Block]) -> None:
        sfreq = self.recording.sfreq
        for block in blocks:
            room = (self._request.until - block.onset) * sfreq
            if room < block.samples.shape[1] + 0.5:
                self._done = True
                if round(room) < 1:
                    return
                block = slice_block(block, 0, round(room), sfreq)
            self._request.on_block(block)
            self._backlog.put(block)
            self._seconds = block_end(block, sfreq)
        rate = 1 / self._receiver.gap_detector.period
        known = self._seconds > _RATE_CHECK_SECONDS and not self._rate_checked
        if known and abs(rate / sfreq - 1) > DOUBTFUL_RATE_ERROR:
            self._rate_checked = True
            text = f"the stream comes at {rate:.4g} Hz, but is still taken to be at {sfreq:g} Hz."
            self._report("doubtful rate", text)

    def _report(self, kind: str, text: str) -> None:
        self._incidents.add(kind, f"At {self._seconds:.2f} s, {text}")
