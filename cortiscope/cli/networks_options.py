"""The arguments of `cortiscope sources networks`."""

import argparse


def add(parser: argparse.ArgumentParser) -> None:
    option = parser.add_argument
    option("--band", nargs=2, type=float, required=True, metavar=("LO", "HI"), help="in Hz")
    option("--count", type=int, default=5, metavar="N", help="pairs to seek; by default 5")
    option(
        "--resamples",
        type=int,
        default=40,
        metavar="N",
        help="halves of the trials to test them on; by default 40",
    )
    option("--induced", action="store_true", help="take the evoked response off each trial first")
