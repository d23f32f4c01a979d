"""Standard output and error while a command runs, whatever their encoding, and if they fail."""

import io
import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

import cortiscope
from cortiscope.io import progress
from cortiscope.io.system_errors import reader_has_gone

_MAX_WARNINGS_OF_A_KIND = 8


class OutputError(Exception):
    """Standard output failed. It is no `OSError`, which a handler would blame on another file."""

    def __init__(self, error: OSError) -> None:
        super().__init__(
            f"Standard output cannot be written: {error.strerror}. Free some space, or send it to "
            "another place."
        )
        self.closed = reader_has_gone(error)


class _Stream:
    """Stands in for a standard stream. After a failure, the rest is discarded."""

    def __init__(self, stream: Any, essential: bool) -> None:
        """The failure of an `essential` stream ends the command."""
        self._stream, self._essential = stream, essential

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @property
    def buffer(self) -> "_Stream":
        return _Stream(self._stream.buffer, self._essential)

    @property
    def raw(self) -> Any:
        """The unbuffered file, with no guard, for a thread that handles its own failures."""
        return getattr(self._stream, "raw", self._stream)

    def write(self, content: str | bytes) -> Any:
        return self._attempt(self._stream.write, content)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except OSError as error:
            with suppress(OSError):  # Or Python would try again at its exit, and complain.
                os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
            if self._essential:
                raise OutputError(error) from error
            return None


@contextmanager
def guarded_streams() -> Iterator[None]:
    """Raise `OutputError` if results cannot be printed. Progress that cannot be is dropped."""
    # Either is None if the command was started without it.
    out, err = (stream or io.TextIOWrapper(io.BytesIO()) for stream in (sys.stdout, sys.stderr))
    for stream in (out, err):
        if isinstance(stream, io.TextIOWrapper):  # A name, or µ, may not fit the encoding.
            stream.reconfigure(errors="backslashreplace")
    with redirect_stdout(_Stream(out, True)), redirect_stderr(_Stream(err, False)):
        try:
            yield
        except SystemExit:  # after --help
            sys.stdout.flush()
            raise
        sys.stdout.flush()


@contextmanager
def progress_and_warnings() -> Iterator[None]:
    """Show progress, and each warning on one line, but only a few of any one kind.

    Grave warnings that lesser ones may have buried are repeated at the end.
    """
    seen: dict[str, None] = {}
    counts = Counter[object]()

    def show(
        message: Warning | str, category: type, filename: str, lineno: int, *_: Any, **__: Any
    ) -> None:
        from features.errors import Note  # Not before, as this may need a library that is missing.

        if (note := Note.of(message)) in seen:
            return
        seen[note] = None
        kind = note.kind or (note if note.gravity == "grave" else (filename, lineno))
        counts[kind] += 1
        if counts[kind] <= _MAX_WARNINGS_OF_A_KIND:
            print(f"warning: {message}", file=sys.stderr)
        elif counts[kind] == _MAX_WARNINGS_OF_A_KIND + 1:
            print("warning: More of this kind are listed in the report.", file=sys.stderr)

    token = progress.enabled.set(True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", cortiscope.InputWarning)
            # OpenBLAS's AVX-512 kernel for five float32 columns raises this flag on lanes that it
            # then discards. One channel's five bands meet it, and the product is right.
            warnings.filterwarnings("ignore", "invalid value encountered in matmul")
            # Importing braindecode raises this in MNE, and a user can do nothing about it.
            warnings.filterwarnings("ignore", "Montage name .* is deprecated", FutureWarning)
            warnings.showwarning = show
            yield
        if seen:
            _repeat_grave(seen)
    finally:
        progress.enabled.reset(token)


def _repeat_grave(messages: Collection[str]) -> None:
    from features.errors import warning_lines

    grave = [line.text for line in warning_lines(messages) if line.gravity == "grave"]
    if 0 < len(grave) < len(messages):
        sys.stdout.flush()
        which = "this one puts" if len(grave) == 1 else "these put"
        opening = f"Of the {len(messages)} warnings, {which} the result in doubt:"
        print(opening, *grave, sep="\n  ", file=sys.stderr)
