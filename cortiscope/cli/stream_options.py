"""The arguments of `cortiscope stream`."""

import argparse
from collections.abc import Callable


def add_stream(parser: argparse.ArgumentParser) -> None:
    pass
