"""`cortiscope sources`: a module for each analysis, and here what they do before and after."""

from argparse import Namespace
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

from cortiscope.notes import collected_warnings
from cortiscope.outputs import write_atomically

Page = Callable[[list[str]], str]
"""Makes an analysis's report from its warnings. Only then are the plotting libraries imported."""


def run(arguments: Namespace) -> None:
    analysis = import_module(f"{__package__}.{arguments.analysis}")
    with collected_warnings() as notes:
        page: Page = analysis.run(arguments)
    if arguments.report:
        write_atomically(Path(arguments.report), page(notes).encode())
        print(f"Report: {arguments.report}")
