"""`cortiscope sources`: a module for each analysis, and here what they do before and after."""

import io
from argparse import Namespace
from collections.abc import Callable
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path

from cortiscope.cli.sources.earlier_results import check_replaceable, earlier_results
from cortiscope.io.outputs import write_atomically, written_together
from cortiscope.io.overwriting import check_apart
from cortiscope.io.paths import user_path
from features.errors import collected_warnings, warn

Page = Callable[[list[str]], str]
"""Makes an analysis's report from its warnings. Only then are the plotting libraries imported."""


def run(arguments: Namespace) -> None:
    """Write all of an analysis's files or none, and only then show what it has printed."""
    analysis = import_module(f"{__package__}.{arguments.analysis}")
    out = user_path(arguments.out)
    earlier = earlier_results(out, arguments.analysis)
    with written_together() as drafts, redirect_stdout(io.StringIO()) as printed:
        with collected_warnings() as notes:
            page: Page = analysis.run(arguments)
        check_replaceable(drafts.targets, earlier)
        if arguments.report:
            report = user_path(arguments.report)
            check_apart([report], drafts.targets)
            write_atomically(report, page(notes).encode())
            print(f"Report: {arguments.report}")
    _remove([path for path in earlier if path.resolve() not in drafts.targets])
    print(printed.getvalue(), end="")


def _remove(paths: list[Path]) -> None:
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            warn(f"{path} is not from this run, and cannot be removed: {error.strerror}.")
