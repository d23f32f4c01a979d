"""The arguments of `cortiscope cohort`."""

import argparse


def add_cohort(parser: argparse.ArgumentParser) -> None:
    pass
