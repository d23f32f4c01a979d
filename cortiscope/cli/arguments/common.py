"""The options that several commands share."""

from argparse import Action, ArgumentParser, RawDescriptionHelpFormatter
from typing import Any

MANY: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
REPEATED: dict[str, Any] = {"action": "append", "default": []}
RANGE: dict[str, Any] = {"nargs": 2, "type": float, "metavar": ("LO", "HI")}
SECONDS: dict[str, Any] = {"type": float, "metavar": "S"}
NUMBER: dict[str, Any] = {"type": float, "metavar": "X"}
COUNT: dict[str, Any] = {"type": int, "metavar": "N"}
PREDICTOR_HELP = (
    "a predictor.zip, the folder of the run that trained it, its name in your library, or an "
    "MLflow model as models:/NAME/1"
)
_CHANNELS_HELP = "use only these channels; a name such as Fp1-F7 derives that pair"


def add_command(
    subparsers: Any, name: str, purpose: str, *examples: str, **defaults: str
) -> ArgumentParser:
    """Add a subcommand. `run` in `defaults` names the `module.function` of `cli` that runs it."""
    parser: ArgumentParser = subparsers.add_parser(
        name,
        help=purpose,
        description=purpose,
        epilog="\n  %(prog)s ".join(["examples:", *examples]) if examples else None,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(**defaults)
    return parser


def add_recording(parser: ArgumentParser, for_study: str = "") -> None:
    """`for_study` names the `module.function` that runs the command with `--study`, if any does."""
    kinds = "a file such as EDF, BrainVision, NWB or CSV, or its folder"
    recording = parser.add_argument("recording", help=kinds)
    add_reading(parser.add_argument_group("reading the recording"))
    if not for_study:
        return

    class StudyAction(Action):
        # An optional positional would not do, since the predictors before it would take its word.
        def __call__(self, parser: Any, arguments: Any, value: Any, option: Any = None) -> None:
            recording.required, arguments.study, arguments.run = False, value, for_study

    add = parser.add_argument_group("a whole study, in place of the recording").add_argument
    add(
        "--study",
        action=StudyAction,
        help="run over each recording of this manifest or BIDS folder; --out is then a folder",
    )
    add(
        "--by",
        metavar="COLUMN",
        help=(
            "the column that names each row's group, to compare groups; by default label, or else "
            "group"
        ),
    )
    add(
        "--baseline",
        metavar="GROUP",
        help="compare each other group with this one; by default every pair, of up to 8 groups",
    )
    add(
        "--where",
        **MANY,
        metavar="COLUMN=VALUE",
        help="use only the rows with this value, as in task=rest",
    )
    add(
        "--jobs",
        **COUNT,
        help=(
            "recordings to work on at once; by default one for each core and each 2 GB of "
            "memory, up to 8"
        ),
    )
    add("--pages", action="store_true", default=None, help="also write each recording's page")


def add_reading(group: Any, channels: str | None = _CHANNELS_HELP) -> None:
    add = group.add_argument
    if channels:
        add("--channels", **MANY, metavar="NAME", help=channels)
    add_rename(group)
    add(
        "--sfreq", type=float, metavar="HZ", help="the sampling rate, for a signal that states none"
    )
    units = "V, mV, uV, µV or nV, or a factor such as x0.001"
    add("--unit", help=f"the true unit of a signal that states none or a wrong one: {units}")
    add(
        "--series",
        metavar="NAME",
        help="the signal to read, if an NWB, XDF, Open Ephys or .mat file holds several",
    )
    add_encoding(group)


def add_encoding(group: Any) -> None:
    purpose = "the encoding of text files, such as cp1252 or gbk; by default UTF-8"
    group.add_argument("--encoding", metavar="NAME", help=purpose)


def add_rename(group: Any) -> None:
    group.add_argument(
        "--rename",
        **MANY,
        metavar="OLD=NEW",
        help="rename channels, as in Ch1=Fp1; the other options take the new names",
    )


def add_bad_channels(group: Any) -> None:
    purpose = "read channels even if their file marks them as bad"
    group.add_argument("--use-bad-channels", action="store_true", help=purpose)


def add_results(
    parser: ArgumentParser, table: str, page: str | None = "also write a report for a browser"
) -> Any:
    group = parser.add_argument_group("the results")
    group.add_argument(
        "--out", metavar=table, help="the file for the table; by default standard output"
    )
    if page:
        group.add_argument("--report", metavar="HTML", help=page)
    return group


def add_library_folder(parser: ArgumentParser, **options: Any) -> None:
    meaning = (
        "the folder in which predictors are kept by name; by default the environment's "
        "CORTISCOPE_LIBRARY, or else a folder in your user data"
    )
    parser.add_argument("--library", metavar="DIR", help=meaning, **options)
