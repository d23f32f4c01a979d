"""The course of a stream: from each block to predictions and markers, and on to who listens."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import pandas as pd

from cortiscope.live.blocks import Stop, end_of
from cortiscope.live.contract import Block, Loop
from cortiscope.live.incidents import Incidents
from cortiscope.live.listener import Listener, Update
from cortiscope.live.loop.protocol import BLOCK
from cortiscope.live.runner import Runner

_LATE_SECONDS = 3.0


class Session:
    def __init__(
        self,
        sfreq: float,
        runners: Sequence[Runner],
        loop: Loop | None,
        listeners: Sequence[Listener],
        incidents: Incidents,
    ) -> None:
        self._sfreq, self._runners, self._loop = sfreq, runners, loop
        self._listeners, self._incidents = listeners, incidents
        self.seconds, self.markers = 0.0, 0
        self._behind = self._stale = False

    def run(self, blocks: Iterable[Block | str], stop: Stop) -> None:
        """Go on until the blocks or the protocol end, or nothing is left to write to."""
        try:
            for block in blocks:
                if isinstance(block, str):
                    self._pause(block)
                else:
                    self.step(block)
                self._incidents.show()
                if self._loop and self._loop.finished:
                    break
                if self._listeners and not any(own.working for own in self._listeners):
                    stop.asked = True
        finally:
            rows = {runner.name: runner.end() for runner in self._runners}
            for listener in self._listeners:
                listener.end(rows)

    def step(self, block: Block) -> None:
        began = time.monotonic()
        self._note(block)
        outcomes = {own.name: found for own in self._runners if (found := own.push(block))}
        markers, feedback = [], None
        if self._loop:
            tables = {name: pd.DataFrame(own.columns) for name, own in outcomes.items()}
            markers = self._loop.push(block, tables)
            feedback = self._loop.feedback
            self.markers += sum(own.rule != BLOCK for own in markers)
        self.seconds = end_of(block, self._sfreq)
        update = Update(block, outcomes, markers, feedback, began)
        for listener in self._listeners:
            listener.take(update)

    def _pause(self, reason: str) -> None:
        for listener in self._listeners:
            listener.pause(reason)

    def _note(self, block: Block) -> None:
        at = f"At {self.seconds:.2f} s,"
        if block.after_break and self.seconds:
            lost = block.onset - self.seconds
            what = f"a gap of {lost:.3f} s" if lost > 0.5 / self._sfreq else "a break"
            self._incidents.add("gap", f"{at} the signal has {what}. No window spans it.")
            self._pause("The signal has a gap")
        if block.stale and not self._stale:
            text = f"{at} the work is too slow for the stream. Windows are marked late to catch up."
            self._incidents.add("overload", text)
        if block.late > _LATE_SECONDS and not self._behind:
            self._incidents.add("delay", f"{at} the results are {block.late:.1f} s behind.")
        self._stale = block.stale
        self._behind = block.late > _LATE_SECONDS / (3 if self._behind else 1)


@contextmanager
def stopping_on_signals(stop: Stop) -> Iterator[None]:
    """Let Ctrl-C, a plain `kill` or a closed terminal end a stream in order. A second Ctrl-C
    ends it at once."""
    interrupted, show = False, warnings.showwarning
    terminals = [own for own in (1, 2) if os.isatty(own)]

    def ask(number: int, frame: Any) -> None:
        nonlocal interrupted
        if number == signal.SIGINT and interrupted:
            raise KeyboardInterrupt
        stop.asked, interrupted = True, interrupted or number == signal.SIGINT
        for closed in (own for own in terminals if not os.isatty(own)):
            os.dup2(os.open(os.devnull, os.O_WRONLY), closed)

    def show_if_possible(*warning: Any, **more: Any) -> None:
        with suppress(OSError):  # A job that outlives its terminal gets no signal.
            show(*warning, **more)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {number: signal.signal(number, ask) for number in numbers}
    warnings.showwarning = show_if_possible
    try:
        yield
    finally:
        warnings.showwarning = show
        for number, handler in before.items():
            signal.signal(number, handler)
