"""Progress on standard error. It is silent unless the command line has switched it on."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

enabled = ContextVar("enabled", default=False)
listener = ContextVar[Callable[[str, int, int], None] | None]("listener", default=None)
"""If set, it gets each step's description, count and total instead, and may raise to stop."""
_SECONDS_BETWEEN_LINES = 5.0


def say(line: str) -> None:
    """Print a line in one write, so that the lines of parallel jobs do not mix."""
    if enabled.get():
        print(line + "\n", end="", file=sys.stderr, flush=True)


@contextmanager
def silenced() -> Iterator[None]:
    """Print no progress within. A `listener` still hears of it."""
    token = enabled.set(False)
    try:
        yield
    finally:
        enabled.reset(token)


def track(items: Iterable[T], description: str, total: int) -> Iterator[T]:
    """Yield `items`, with a bar in a terminal and an occasional line in a log."""
    if report := listener.get():
        report(description, 0, total)
        for done, item in enumerate(items, 1):
            yield item
            report(description, done, total)
    elif not enabled.get():
        yield from items
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            yield from bar.track(items, total=total, description=description)
    else:
        if total > 1:
            print(f"{description} ...", file=sys.stderr, flush=True)
        last = time.monotonic()
        for done, item in enumerate(items):
            if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
                print(f"{description}: {done} of {total}", file=sys.stderr, flush=True)
                last = time.monotonic()
            yield item
