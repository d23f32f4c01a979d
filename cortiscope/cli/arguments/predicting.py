"""The arguments of `predict` and `stream`."""

from argparse import ArgumentParser
from typing import Any

from cortiscope.cli.arguments.common import (
    MANY,
    NUMBER,
    PREDICTOR_HELP,
    RANGE,
    SECONDS,
    add_bad_channels,
    add_command,
    add_library_folder,
    add_reading,
    add_recording,
    add_results,
)


def add_predict(commands: Any) -> None:
    example = "predictor.zip new.edf --out predictions.csv --report page.html"
    purpose = "Run one or more predictors on a recording."
    parser = add_command(commands, "predict", purpose, example, run="predict.run")
    parser.add_argument("predictor", nargs="+", help=PREDICTOR_HELP)
    _add_predictor_options(parser, "a word or an episode")
    meaning = "smooth each prediction with later windows too, so that changes do not show late"
    parser.add_argument("--hindsight", action="store_true", help=meaning)
    add_results(
        parser, "CSV", "also write a report for a clinician, to open in a browser"
    ).add_argument(
        "--episodes",
        metavar="FILE",
        help=(
            "also join the windows into episodes, such as seizures, and write them as BIDS events "
            "(.tsv, .csv) or EDF+ annotations (.edf)"
        ),
    )
    add = parser.add_argument_group("further results, as .npz, .csv or .tsv").add_argument
    add("--features", metavar="FILE", help="what the model measured in each window, by name")
    add("--spectrogram", metavar="FILE", help="the spectrogram that a speech model decodes")
    add = parser.add_argument_group("a scorer's sleep stages, to compare with").add_argument
    add(
        "--hypnogram",
        metavar="FILE",
        help="the scorer's file of stages; by default the recording's annotations",
    )
    add(
        "--stage-seconds",
        **SECONDS,
        help="the length of each stage in a list with no times; by default 30",
    )
    add("--column", metavar="NAME", help="the hypnogram's column, if several hold stages")
    add("--offset", **SECONDS, help="seconds to add to the times of the hypnogram")
    add_recording(parser, "study.predict")


def add_stream(commands: Any) -> None:
    parser = add_command(
        commands,
        "stream",
        "Run predictors or a closed-loop protocol on a live signal, or record it.",
        "predictor.zip --replay new.edf --serve",
        "predictor.zip --lsl MyAmplifier --record raw.xdf --out predictions.csv",
        run="stream.run",
    )
    parser.add_argument("predictors", nargs="*", metavar="predictor", help=PREDICTOR_HELP)
    parser.add_argument(
        "--protocol",
        metavar="YAML",
        help=(
            "a file of rules for feedback, triggers or alerts, or one of the examples: "
            "alpha-feedback, phase-trigger, ripple-regimens or spike-alert"
        ),
    )
    _add_predictor_options(parser, "a spoken word")

    signal = parser.add_argument_group("the signal")
    source, add = signal.add_mutually_exclusive_group(required=True), signal.add_argument
    source.add_argument(
        "--replay",
        metavar="RECORDING",
        help="play a file as if it were live; gaps are waited out for 5 s at most",
    )
    source.add_argument(
        "--lsl",
        metavar="NAME",
        help="read a Lab Streaming Layer (LSL) stream, given by its name, NAME@HOST or source ID",
    )
    add(
        "--speed",
        **NUMBER,
        help="replay at this multiple of real time, or with 0 at once; by default 1",
    )
    add("--wait", **SECONDS, help="the seconds to look for the LSL stream; by default 10")
    add("--duration", **SECONDS, help="stop after so many seconds of the stream")
    add_reading(signal)

    add = add_results(
        parser, "CSV", "write a report on the protocol's session at its end"
    ).add_argument
    add(
        "--markers",
        metavar="TSV",
        help=(
            "write a protocol's markers as BIDS events; with no predictor, they go to standard "
            "output by default"
        ),
    )
    add(
        "--peaks",
        metavar="TSV",
        help="find oscillations as `detect peaks` does, and write each as soon as it is over",
    )
    add("--band", **RANGE, help="the frequencies that --peaks searches, in Hz")
    add(
        "--preset",
        choices=["default", "paper"],
        help="with paper, --peaks runs the method as it was published",
    )
    add("--record", metavar="XDF", help="write the raw signal, and any markers, to this new file")
    add("--outlet", action="store_true", help="publish the results as LSL streams")
    add(
        "--outlet-name",
        metavar="NAME",
        help="how those streams' names begin; by default cortiscope",
    )
    add(
        "--serve",
        action="store_true",
        help="show the results and the signal in a browser, at the address that is printed",
    )
    add(
        "--host",
        help="the address that --serve listens on; by default 127.0.0.1, for this machine only",
    )
    add(
        "--port",
        type=int,
        help="the port that --serve listens on; by default 8765, or else a free one",
    )


def _add_predictor_options(parser: ArgumentParser, thresholded: str) -> None:
    add_library_folder(parser)
    add_bad_channels(parser)
    meaning = (
        "unlabelled recordings of the same person in all the states, for a predictor that was "
        "trained with calibration=subject"
    )
    parser.add_argument("--calibrate", **MANY, metavar="RECORDING", help=meaning)
    meaning = f"the least probability at which {thresholded} is found; by default the predictor's"
    parser.add_argument("--threshold", type=float, metavar="P", help=meaning)
    meaning = "also write a prediction where the signal is unlike all the training data"
    parser.add_argument("--guess", action="store_true", help=meaning)
