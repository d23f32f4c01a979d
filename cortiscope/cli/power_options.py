"""The arguments of `cortiscope sources power`."""

import argparse

METHODS = {
    "recipsiicos": "ReciPSIICOS",
    "whitened": "whitened ReciPSIICOS",
    "lcmv": "LCMV",
    "minimum-norm": "minimum norm",
}


def add(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--method", nargs="+", choices=METHODS, help="by default recipsiicos; several are compared")
    add("--rank", type=int, metavar="N", help="of the projector; by default chosen for the head")
    add(
        "--refinements",
        type=int,
        metavar="N",
        help="by default 10; 0 leaves the projection as it is",
    )
    add_shared(parser)


def add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--band", nargs=2, type=float, metavar=("LO", "HI"), help="filter first, in Hz")
    add("--peaks", type=int, default=5, metavar="N", help="list at most so many; by default 5")
