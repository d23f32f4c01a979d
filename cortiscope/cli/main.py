"""The `cortiscope` command: its arguments, and how errors and warnings reach the user."""

import argparse
import io
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import cortiscope
from cortiscope import progress
from cortiscope.cli.cohort_options import add_cohort
from cortiscope.cli.epilepsy_options import add_detectors
from cortiscope.cli.library_options import add_library
from cortiscope.cli.name_options import add_name
from cortiscope.cli.shared_options import MANY, add_predictor_options
from cortiscope.cli.sources_options import add_sources
from cortiscope.cli.stream_options import add_stream
from cortiscope.shadowing import check_not_shadowed

_MOST_OF_A_KIND = 8
_EXAMPLES = {
    "train": "experiment=brain_state model=baf data=manifest data.path=study.csv out=runs/first",
    "evaluate": "predictor=runs/first/predictor.zip data=manifest data.path=new.csv out=runs/new",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0, 2 for bad input, or 1 if it was cut short. A bug raises."""
    parser = _parser()
    arguments, rest = parser.parse_known_args(argv)
    # argparse stops gathering settings at the first option.
    if hasattr(arguments, "settings") and not any(word.startswith("-") for word in rest):
        arguments.settings += rest
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    try:
        check_not_shadowed()
    except ImportError as error:
        return _failed(error)
    try:
        with _terminal():
            status = import_module(f"cortiscope.cli.{arguments.module}").run(arguments)
    except cortiscope.InputError as error:
        return _failed(error)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 1
    except BrokenPipeError:  # as in `cortiscope predict ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return status or 0


def _failed(error: Exception) -> int:
    print(f"error: {error}", file=sys.stderr)
    return 2


@contextmanager
def _terminal() -> Iterator[None]:
    """Show progress, and each warning once on one line, but not a whole study's worth of a kind."""
    seen, kinds = set(), Counter[Any]()

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            kinds[place[:2]] += 1
            if kinds[place[:2]] <= _MOST_OF_A_KIND:
                print(f"warning: {message}", file=sys.stderr)
            elif kinds[place[:2]] == _MOST_OF_A_KIND + 1:
                print("warning: More of this kind are listed in the report.", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    token = progress.enabled.set(True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", cortiscope.InputWarning)
            # OpenBLAS's AVX-512 kernel for five float32 columns raises this flag on lanes that it
            # then discards. One channel's five bands meet it, and the product is right.
            warnings.filterwarnings("ignore", "invalid value encountered in matmul")
            warnings.showwarning = show
            yield
    finally:
        progress.enabled.reset(token)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="cortiscope", description=cortiscope.__doc__)
    parser.add_argument("--version", action="version", version=cortiscope.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, purpose: str, **more: Any) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name, help=purpose, description=purpose, allow_abbrev=False, **more
        )
        own.set_defaults(module=module)
        return own

    for name, purpose in (
        ("train", "Cross-validate a model, and write its scores, predictor and report."),
        ("evaluate", "Score a predictor on labelled recordings."),
    ):
        own = command(name, "experiment", purpose, epilog=f"Example: %(prog)s {_EXAMPLES[name]}")
        own.add_argument("settings", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
        own.add_argument("-m", "--multirun", action="store_true", help="sweep over KEY=A,B,C")
        own.add_argument(
            "-c", "--cfg", choices=["job", "hydra", "all"], help="only show the config"
        )
        own.add_argument("-cd", "--config-dir", metavar="DIR", help="look for configs here too")
        own.add_argument("-cp", "--config-path", metavar="DIR", help="look for configs only here")
        own.add_argument(
            "-cn",
            "--config-name",
            metavar="NAME",
            help="start from this config, such as RUN/config.yaml",
        )

    predict = command("predict", "predict", "Run one or more predictors on a recording.")
    predict.add_argument("predictor", nargs="+", help="a predictor.zip, or a library's name")
    _recording_arguments(predict)
    predict.add_argument("--library", metavar="DIR", help="where to look up predictors by name")
    predict.add_argument("--out", metavar="CSV", help="where to write; by default standard output")
    predict.add_argument("--report", metavar="HTML", help="also write a page for a clinician")
    add_predictor_options(predict)

    add_stream(command("stream", "stream", "Run predictors or a protocol on a live signal."))
    add_library(command("library", "library", "Keep predictors by name, and adapt them."))
    add_name(command("name", "name", "Name the states that a run discovered."))
    add_cohort(command("cohort", "cohort", "Compare people's states, or one person with others."))
    _detectors(command("detect", "detect", "Find events in a recording."))
    add_sources(command("sources", "sources", "Place activity on the cortex."))

    inspect = command("inspect", "inspect", "Show a recording's rate, length and channels.")
    _recording_arguments(inspect)
    inspect.add_argument("--json", action="store_true", help="print JSON")

    manifest = command("manifest", "manifest", "Draft a manifest of the recordings in a folder.")
    manifest.add_argument("folder")
    manifest.add_argument("--out", metavar="CSV", help="where to write; by default standard output")
    manifest.add_argument(
        "--pattern", help="read columns from the paths, as in '{label}/{subject}_*.edf'"
    )

    cache = command("cache", "cache", "Show or clear the disk cache that training streams from.")
    cache.add_argument(
        "action",
        nargs="?",
        choices=["show", "clear"],
        default="show",
        help="clear spares what running jobs use; CORTISCOPE_CACHE names the folder",
    )
    return parser


def _detectors(parser: argparse.ArgumentParser) -> None:
    detectors = parser.add_subparsers(required=True, metavar="DETECTOR")
    add_detectors(detectors, _recording_arguments)
    for name, method, purpose, own_option, meaning in (
        (
            "oscillations",
            "cyclic",
            "Rhythms above the 1/f noise, without their harmonics (CHO).",
            "--agreement",
            "Hz by which the autocorrelation may differ from the box",
        ),
        (
            "peaks",
            "peaks",
            "Trains of like peaks: quick, and with nested rhythms too.",
            "--tolerance",
            "the fraction by which neighbouring periods may differ",
        ),
    ):
        own = detectors.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        own.set_defaults(method=method)
        _recording_arguments(own)
        own.add_argument("--out", metavar="TSV", help="where to write; by default standard output")
        own.add_argument("--band", nargs=2, type=float, metavar=("LO", "HI"), help="in Hz")
        own.add_argument(
            "--min-duration", type=float, default=0.0, metavar="S", help="leave out shorter events"
        )
        own.add_argument("--report", metavar="HTML", help="also write a page")
        own.add_argument(
            "--stimuli",
            metavar="TSV",
            help="a BIDS events file for that page, in place of the recording's own",
        )
        if method == "peaks":
            own.add_argument(
                "--preset", choices=["default", "paper"], help="paper has a tolerance of 5%%"
            )
        for option, text in (
            (
                "--threshold",
                "a peak's least height in noise floors"
                if method == "peaks"
                else "a box's least power, in SDs above the background",
            ),
            ("--excess", "how far a whole event must stand out; higher gives fewer"),
            ("--min-cycles", "the fewest cycles of an event"),
            ("--regularity", "the fraction by which the spacing of peaks may vary"),
            (own_option, meaning),
        ):
            own.add_argument(option, type=float, metavar="X", help=text)
    _network_detector(detectors)


def _network_detector(detectors: Any) -> None:
    purpose = "The networks of phase coupling that form in a seizure, and which starts first."
    own = detectors.add_parser("networks", help=purpose, description=purpose, allow_abbrev=False)
    own.set_defaults(module="networks")
    _recording_arguments(own)
    own.add_argument("--out", metavar="TSV", help="where to write; by default standard output")
    own.add_argument("--band", nargs=2, type=float, metavar=("LO", "HI"), help="by default 4 40")
    own.add_argument(
        "--start", type=float, default=0.0, metavar="S", help="5 s or more before the seizure"
    )
    own.add_argument("--stop", type=float, metavar="S", help="if negative, counted from the end")
    own.add_argument(
        "--montage",
        choices=["recorded", "bipolar"],
        default="recorded",
        help="bipolar pairs neighbouring contacts by their names",
    )
    own.add_argument("--report", metavar="HTML", help="also write a page")


def _recording_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording", help="a file such as EDF, BrainVision, NWB or CSV, or its folder"
    )
    parser.add_argument("--channels", **MANY, metavar="NAME", help="use only these, or pairs A-B")
    parser.add_argument("--rename", **MANY, metavar="OLD=NEW", help="rename channels first")
    parser.add_argument("--sfreq", type=float, metavar="HZ", help="for a file that states no rate")
    parser.add_argument("--unit", help="V, mV, uV or µV, for a file that states no unit")
    parser.add_argument(
        "--series", metavar="NAME", help="which signal of an NWB, XDF, Open Ephys or .mat file"
    )
