"""The arguments of `cortiscope sources networks`."""

import argparse


def add(parser: argparse.ArgumentParser) -> None:
    pass
