"""The arguments of `cortiscope stream`."""

import argparse

from cortiscope.cli.shared_options import MANY, add_predictor_options


def add_stream(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Example: %(prog)s predictor.zip --lsl MyAmplifier --record raw.xdf --serve"
    parser.add_argument(
        "predictors", nargs="*", metavar="PREDICTOR", help="a predictor.zip, or a library's name"
    )
    parser.add_argument("--library", metavar="DIR", help="where to look up predictors by name")
    parser.add_argument("--protocol", metavar="YAML", help="run a closed-loop experiment")
    add_predictor_options(parser)

    signal = parser.add_argument_group("the signal")
    source = signal.add_mutually_exclusive_group(required=True)
    source.add_argument("--replay", metavar="RECORDING", help="play a file")
    source.add_argument(
        "--lsl", metavar="NAME", help="an LSL stream's name, NAME@HOST or source ID"
    )
    signal.add_argument(
        "--speed", type=float, metavar="X", help="of a replay: 1 by default, and 0 does not wait"
    )
    signal.add_argument(
        "--wait", type=float, metavar="S", help="how long to look for the LSL stream; by default 10"
    )
    signal.add_argument("--duration", type=float, metavar="S", help="stop after so many seconds")
    signal.add_argument("--channels", **MANY, metavar="NAME", help="use only these, or pairs A-B")
    signal.add_argument("--rename", **MANY, metavar="OLD=NEW", help="rename channels first")
    signal.add_argument("--sfreq", type=float, metavar="HZ", help="for one that states no rate")
    signal.add_argument("--unit", help="V, mV, uV or µV, for one that states no unit")
    signal.add_argument(
        "--series", metavar="NAME", help="which signal of an NWB, XDF, Open Ephys or .mat file"
    )

    results = parser.add_argument_group("the results")
    results.add_argument("--out", metavar="CSV", help="the predictions; by default standard output")
    results.add_argument("--markers", metavar="TSV", help="a protocol's markers, as BIDS events")
    results.add_argument("--report", metavar="HTML", help="a page on the protocol's session")
    results.add_argument("--record", metavar="XDF", help="keep the raw signal and the markers")
    results.add_argument("--outlet", action="store_true", help="publish the results over LSL")
    results.add_argument("--outlet-name", metavar="NAME", help="by default cortiscope")
    results.add_argument("--serve", action="store_true", help="show a live page")
    results.add_argument("--host", help="its address; by default 127.0.0.1, for this machine only")
    results.add_argument("--port", type=int, help="by default 8765, or else a free one")
