"""The arguments of `cortiscope name`."""

import argparse


def add_name(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Example: %(prog)s runs/first state_1=alert state_2=drowsy --out vigilance.zip"
    parser.add_argument("predictor", help="a run of experiment=discover, or its predictor.zip")
    parser.add_argument("names", nargs="+", metavar="STATE=NAME", help="the others keep theirs")
    parser.add_argument("--out", required=True, metavar="ZIP", help="the predictor to write")
    parser.add_argument("--purpose", metavar="TEXT", help="a line for its card")
