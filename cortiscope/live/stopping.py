"""Ending a stream in order at Ctrl-C, `kill` or a closed terminal, on POSIX and on Windows."""

import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from cortiscope.live.blocks import StopFlag

_CTRL_CLOSE_EVENT = 2
_CONSOLE_GRACE_SECONDS = 5.0


@contextmanager
def stopping_on_signals(stop: StopFlag) -> Iterator[None]:
    """Set `stop` at each of these signals. A second Ctrl-C raises `KeyboardInterrupt`."""
    interrupted = False
    terminals = [descriptor for descriptor in (1, 2) if os.isatty(descriptor)]

    def request_stop(number: int, frame: Any) -> None:
        nonlocal interrupted
        if number == signal.SIGINT and interrupted:
            raise KeyboardInterrupt
        stop.requested = True
        interrupted |= number == signal.SIGINT
        _discard_output(descriptor for descriptor in terminals if not os.isatty(descriptor))

    def console_closed() -> None:
        stop.requested = True
        _discard_output(terminals)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    if hasattr(signal, "SIGBREAK"):  # Ctrl-Break on Windows
        numbers.append(signal.SIGBREAK)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    previous_handlers = {number: signal.signal(number, request_stop) for number in numbers}
    try:
        with _on_console_close(console_closed):
            yield
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


def _discard_output(descriptors: Iterable[int]) -> None:
    """Writing to a terminal that was closed would fail, and cost the report."""
    for descriptor in descriptors:
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


@contextmanager
def _on_console_close(action: Callable[[], None]) -> Iterator[None]:
    """Windows has no SIGHUP. It calls a handler in a new thread, and ends the process after it."""
    if sys.platform != "win32":
        yield
        return

    @ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)
    def handler(event: int) -> bool:
        if event < _CTRL_CLOSE_EVENT:  # Ctrl-C and Ctrl-Break go on to become signals.
            return False
        action()
        time.sleep(_CONSOLE_GRACE_SECONDS)  # Meanwhile, the main thread closes the files.
        return True

    ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)
