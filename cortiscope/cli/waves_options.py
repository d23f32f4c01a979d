"""The arguments of `cortiscope sources waves`."""

import argparse


def add(parser: argparse.ArgumentParser) -> None:
    pass
