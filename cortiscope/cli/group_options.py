"""The arguments of `cortiscope sources group`."""

import argparse


def add(parser: argparse.ArgumentParser) -> None:
    pass
