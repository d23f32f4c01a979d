"""An LSL stream as a source. A thread takes up the samples, whatever the work is doing."""

import threading
import time
from collections.abc import Generator, Iterable
from itertools import pairwise
from statistics import median

from cortiscope.io.amplitude import typical_amplitude
from cortiscope.live.blocks import Delivery, end_of, part
from cortiscope.live.checks import refuse_implausible
from cortiscope.live.contract import Block
from cortiscope.live.incidents import Incidents
from cortiscope.live.lsl.backlog import Backlog
from cortiscope.live.lsl.connection import Connection, LostError, Wanted
from cortiscope.live.lsl.finding import find, successor, visible
from cortiscope.live.lsl.receiver import Receiver
from features.errors import InputError, warn

_POLL, _BREATH, _STALL_SECONDS, _SEARCH_AFTER = 0.05, 0.002, 1.0, 3.0
_DOUBTFUL_RATE, _RATE_KNOWN_AFTER = 0.01, 30.0


class LslSource:
    live = True

    def __init__(self, name: str, wanted: Wanted, wait: float, incidents: Incidents) -> None:
        self._wanted, self._wait, self._incidents = wanted, wait, incidents
        info, self._others = find(name, wait)
        try:
            connection = Connection(info, wanted, wait)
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

    def blocks(self, delivery: Delivery) -> Generator[Block | str, None, None]:
        self._delivery, self._deadline = delivery, time.monotonic() + delivery.until
        thread = threading.Thread(target=self._work, daemon=True)
        thread.start()
        try:
            while thread.is_alive() or self._backlog:
                if block := self._backlog.take(delivery.longest, 2 * _POLL):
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
        return self._done or self._delivery.stop.asked or timed_out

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
                connection = Connection(info, self._wanted, self._wait, self._over)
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
            room = (self._delivery.until - block.onset) * sfreq
            if room < block.samples.shape[1] + 0.5:
                self._done = True
                if round(room) < 1:
                    return
                block = part(block, 0, round(room), sfreq)
            self._delivery.tap(block)
            self._backlog.put(block)
            self._seconds = end_of(block, sfreq)
        rate = 1 / self._receiver.clock.period
        known = self._seconds > _RATE_KNOWN_AFTER and not self._rate_checked
        if known and abs(rate / sfreq - 1) > _DOUBTFUL_RATE:
            self._rate_checked = True
            text = f"the stream comes at {rate:.4g} Hz, but is still taken to be at {sfreq:g} Hz."
            self._report("doubtful rate", text)

    def _report(self, kind: str, text: str) -> None:
        self._incidents.add(kind, f"At {self._seconds:.2f} s, {text}")
