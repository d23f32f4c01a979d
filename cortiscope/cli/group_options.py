"""The arguments of `cortiscope sources group`."""

import argparse

from cortiscope.cli.power_options import add_shared


def add(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--spread",
        type=float,
        default=10.0,
        metavar="MM",
        help="how far one region may lie apart in different subjects; by default 10",
    )
    add_shared(parser)
