"""Arguments that several commands declare. Nothing heavy is imported, so `--help` is quick."""

import argparse
from typing import Any

MANY: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}


def add_predictor_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--calibrate",
        **MANY,
        metavar="RECORDING",
        help="unlabelled recordings of the same person, if trained with calibration=subject",
    )
    parser.add_argument(
        "--threshold",
        type=float,
        metavar="P",
        help="for a predictor of words, the probability that gives one; by default its own",
    )
