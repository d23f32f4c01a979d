"""The arguments of `inspect`, `manifest` and `view`, which show and list recordings."""

from typing import Any

from cortiscope.cli.arguments.common import (
    COUNT,
    PREDICTOR_HELP,
    SECONDS,
    add_command,
    add_encoding,
    add_library_folder,
    add_reading,
    add_results,
)


def add_inspect(commands: Any) -> None:
    purpose = "Show what a recording, a study or a predictor holds."
    examples = ("new.edf", "study.csv data.window=2", "runs/first/predictor.zip")
    parser = add_command(commands, "inspect", purpose, *examples, run="inspect.run")
    add = parser.add_argument
    add(
        "recording",
        metavar="FILE",
        help="a recording, a study (a manifest or a BIDS folder), or a predictor.zip",
    )
    add(
        "settings",
        nargs="*",
        default=[],
        metavar="KEY=VALUE",
        help="for a study, settings as `train` takes them",
    )
    add_reading(parser.add_argument_group("reading the recording"))
    add(
        "--events",
        metavar="FILE",
        help=(
            "list the events that training would take from this file; by default the recording's "
            "own"
        ),
    )
    add(
        "--offset",
        **SECONDS,
        help=(
            "seconds to add to the events' onsets; by default they are aligned by the files' clocks"
        ),
    )
    add(
        "--stage-seconds",
        **SECONDS,
        help="the length of each sleep stage, if --events lists them with no times; by default 30",
    )
    add("--column", metavar="NAME", help="the column of --events that holds the labels")
    add("--json", action="store_true", help="print JSON for a program to read")


def add_manifest(commands: Any) -> None:
    purpose = "Draft a manifest: the table of recordings that training takes."
    example = "recordings --pattern '{subject}_{label}.edf' --out study.csv"
    parser = add_command(commands, "manifest", purpose, example, run="manifest.run")
    add = parser.add_argument
    add("folder", help="the folder of recordings, which is searched with its subfolders")
    add(
        "--pattern",
        help=(
            "fill columns from the files' paths, as in '{label}/{subject}_*.edf'; by default they "
            "are guessed"
        ),
    )
    add_encoding(parser)
    add_results(parser, "CSV", page=None)


def add_view(commands: Any) -> None:
    purpose = "See the traces in a browser, run predictors and detectors, and review their events."
    examples = ("", "new.edf --predictor predictor.zip", "runs/first")
    parser = add_command(commands, "view", purpose, *examples, run="view.run")
    add = parser.add_argument
    meaning = "a recording, a folder to browse, or a run whose mistakes to see"
    add("recording", nargs="?", metavar="RECORDING | RUN", help=meaning)
    add("--predictor", help=f"run it at once: {PREDICTOR_HELP}")
    add("--events", metavar="FILE", help="events or sleep stages to show and review")
    add_library_folder(parser)
    add("--port", **COUNT, help="the port to listen on; by default 8765, or else a free one")
    add("--no-browser", action="store_true", help="only print the address")
    add_reading(parser.add_argument_group("reading the recording"))
