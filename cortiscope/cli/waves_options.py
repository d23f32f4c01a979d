"""The arguments of `cortiscope sources waves`."""

import argparse
from typing import Any


def add(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("waves").add_argument
    add("--spikes", metavar="TSV", help="from `detect spikes`; by default they are detected now")
    add(
        "--min-channels",
        type=int,
        metavar="N",
        help="how many must show a spike; by default 3, or 1 with --spikes",
    )
    two: dict[str, Any] = {"nargs": 2, "type": float, "metavar": ("LO", "HI")}
    add("--speeds", **two, help="in m/s; by default 0.3 1.5")
    add("--duration", type=float, metavar="S", help="how long a wave travels; by default 0.02")
    add("--min-r2", type=float, metavar="X", help="a wave's least R²; by default 0.6")
    add("--min-evidence", type=float, metavar="X", help="its lead over static; by default 10")
    add("--min-correlation", type=float, metavar="X", help="with a dipole; by default 0.8")
    add("--cluster-radius", type=float, metavar="M", help="in metres; by default 0.01")
    add("--cluster-size", type=int, metavar="N", help="its fewest spikes; by default 10")
