"""The arguments of `cortiscope sources power`."""

import argparse


def add(parser: argparse.ArgumentParser) -> None:
    pass
