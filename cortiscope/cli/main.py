"""The `cortiscope` command: how its errors and warnings reach the user."""

import io
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import cortiscope
from cortiscope.cli.arguments import command_line
from cortiscope.io import progress
from cortiscope.io.installation import missing_library_message
from cortiscope.shadowing import check_not_shadowed

_MAX_WARNINGS_OF_A_KIND = 8


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0, 2 for bad input, or 1 if it was cut short. A bug raises."""
    parser = command_line()
    arguments, unparsed = parser.parse_known_args(argv)
    if not arguments.command and not unparsed:
        parser.print_help(sys.stderr)
        return 2
    # argparse stops gathering settings at the first option.
    if hasattr(arguments, "settings"):
        if flags := [word for word in unparsed if word.startswith("-")]:
            parser.error(f"{flags[0]} is no option. Settings are written as in data.window=2.")
        arguments.settings += unparsed
    elif unparsed:
        parser.error(f"unrecognized arguments: {' '.join(unparsed)}")
    try:
        check_not_shadowed()
    except ImportError as error:
        return _print_error(error)
    try:
        with _terminal_output():
            module, function = arguments.run.split(".")
            status = getattr(import_module(f"cortiscope.cli.{module}"), function)(arguments)
    except ModuleNotFoundError as error:  # first, since `InputError` needs lazy_loader
        if not (remedy := missing_library_message(error, f"cortiscope {arguments.command}")):
            raise
        return _print_error(remedy)
    except cortiscope.InputError as error:
        return _print_error(error)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 1
    except BrokenPipeError:  # as in `cortiscope predict ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return status or 0


def _print_error(error: Exception | str) -> int:
    print(f"error: {error}", file=sys.stderr)
    return 2


@contextmanager
def _terminal_output() -> Iterator[None]:
    """Show progress, and each warning on one line, but only a few from any one line of code."""
    seen: set[str] = set()
    counts = Counter[tuple[str, int]]()

    def show(
        message: Warning | str, category: type, filename: str, lineno: int, *_: Any, **__: Any
    ) -> None:
        if str(message) in seen:
            return
        seen.add(str(message))
        counts[filename, lineno] += 1
        if counts[filename, lineno] <= _MAX_WARNINGS_OF_A_KIND:
            print(f"warning: {message}", file=sys.stderr)
        elif counts[filename, lineno] == _MAX_WARNINGS_OF_A_KIND + 1:
            print("warning: More of this kind are listed in the report.", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    token = progress.enabled.set(True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", cortiscope.InputWarning)
            # OpenBLAS's AVX-512 kernel for five float32 columns raises this flag on lanes that it
            # then discards. One channel's five bands meet it, and the product is right.
            warnings.filterwarnings("ignore", "invalid value encountered in matmul")
            warnings.showwarning = show
            yield
    finally:
        progress.enabled.reset(token)
