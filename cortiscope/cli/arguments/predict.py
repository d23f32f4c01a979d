"""The arguments of `predict` and `stream`."""

from argparse import ArgumentParser
from typing import Any

from cortiscope.cli.arguments.shared import (
    MANY,
    NUMBER,
    PREDICTOR,
    SECONDS,
    add_bad_channels,
    add_library_folder,
    add_reading,
    add_recording,
    add_results,
    command,
)


def add_predict(commands: Any) -> None:
    example = "predictor.zip new.edf --out predictions.csv --report page.html"
    purpose = "Run one or more predictors on a recording."
    own = command(commands, "predict", purpose, example, module="predict")
    own.add_argument("predictor", nargs="+", help=PREDICTOR)
    _add_predictor_options(own)
    add_results(own, "CSV", "also write a page for a clinician")
    add_recording(own)


def add_stream(commands: Any) -> None:
    own = command(
        commands,
        "stream",
        "Run predictors or a protocol on a live signal.",
        "predictor.zip --replay new.edf --serve",
        "predictor.zip --lsl MyAmplifier --record raw.xdf --out predictions.csv",
        module="stream",
    )
    own.add_argument("predictors", nargs="*", metavar="predictor", help=PREDICTOR)
    own.add_argument("--protocol", metavar="YAML", help="run a closed-loop experiment")
    _add_predictor_options(own)

    signal = own.add_argument_group("the signal")
    source, add = signal.add_mutually_exclusive_group(required=True), signal.add_argument
    source.add_argument("--replay", metavar="RECORDING", help="play a file")
    source.add_argument(
        "--lsl", metavar="NAME", help="an LSL stream's name, NAME@HOST or source ID"
    )
    add("--speed", **NUMBER, help="of a replay: 1 by default, and 0 does not wait")
    add("--wait", **SECONDS, help="how long to look for the LSL stream; by default 10")
    add("--duration", **SECONDS, help="stop after so many seconds")
    add_reading(signal)

    add = add_results(own, "CSV", "a page on the protocol's session").add_argument
    add("--markers", metavar="TSV", help="a protocol's markers, as BIDS events")
    add("--record", metavar="XDF", help="keep the raw signal and the markers")
    add("--outlet", action="store_true", help="publish the results over LSL")
    add("--outlet-name", metavar="NAME", help="by default cortiscope")
    add("--serve", action="store_true", help="show a live page")
    add("--host", help="its address; by default 127.0.0.1, for this machine only")
    add("--port", type=int, help="by default 8765, or else a free one")


def _add_predictor_options(parser: ArgumentParser) -> None:
    add_library_folder(parser)
    add_bad_channels(parser)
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
