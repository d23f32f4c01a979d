"""`cortiscope sources`."""

from argparse import Namespace
from importlib import import_module


def run(arguments: Namespace) -> int | None:
    return import_module("cortiscope.sources.commands.running").run(arguments)
