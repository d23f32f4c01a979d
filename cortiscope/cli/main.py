"""The `cortiscope` command: how its errors and warnings reach the user."""

import sys
from collections.abc import Sequence
from functools import cache
from importlib import import_module

import cortiscope
from cortiscope.cli.arguments import command_line
from cortiscope.cli.terminal import OutputError, guarded_streams, progress_and_warnings
from cortiscope.io.installation import missing_library_message
from cortiscope.io.system_errors import describe_system_error
from cortiscope.shadowing import check_not_shadowed

_parser = cache(command_line)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0, 2 for bad input, or 1 if it was cut short. A bug raises."""
    try:
        with guarded_streams():
            return _run(argv)
    except OutputError as error:  # A closed pipe, as with `| head`, needs no message.
        return 1 if error.closed else _print_error(error)


def _run(argv: Sequence[str] | None) -> int:
    parser = _parser()
    arguments, unparsed = parser.parse_known_args(argv)
    if not arguments.command and not unparsed:
        parser.print_help(sys.stderr)
        return 2
    # argparse stops gathering settings at the first option.
    if hasattr(arguments, "settings"):
        if flags := [word for word in unparsed if word.startswith("-")]:
            parser.error(f"{flags[0]} is not an option. Settings are written as in data.window=2.")
        arguments.settings = [*arguments.settings, *unparsed]
    elif unparsed:
        parser.error(f"unrecognized arguments: {' '.join(unparsed)}")
    try:
        check_not_shadowed()
    except ImportError as error:
        return _print_error(error)
    try:
        with progress_and_warnings():
            module, function = arguments.run.split(".")
            status = getattr(import_module(f"cortiscope.cli.{module}"), function)(arguments)
    except ModuleNotFoundError as error:  # first, as `InputError` itself imports a library
        if not (remedy := missing_library_message(error, f"cortiscope {arguments.command}")):
            raise
        return _print_error(remedy)
    except cortiscope.InputError as error:
        return _print_error(error)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 1
    except BrokenPipeError:  # as with `--out /dev/stdout`
        return 1
    except OSError as error:  # A disk can fill or go at any step, also within a library.
        if not (message := describe_system_error(error)):
            raise
        return _print_error(message)
    return status or 0


def _print_error(error: Exception | str) -> int:
    print(f"error: {error}", file=sys.stderr)
    return 2
