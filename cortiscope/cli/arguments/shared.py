"""Arguments that several commands take, so that each has one name and one meaning."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from typing import Any

MANY: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
RANGE: dict[str, Any] = {"nargs": 2, "type": float, "metavar": ("LO", "HI")}
SECONDS: dict[str, Any] = {"type": float, "metavar": "S"}
NUMBER: dict[str, Any] = {"type": float, "metavar": "X"}
COUNT: dict[str, Any] = {"type": int, "metavar": "N"}
PREDICTOR = "a predictor.zip, the run that holds one, or a name in the library"


def command(
    within: Any, name: str, purpose: str, *examples: str, **defaults: str
) -> ArgumentParser:
    """Add a command to a list of them. The default `module` names what runs it, in `cli`."""
    own: ArgumentParser = within.add_parser(
        name,
        help=purpose,
        description=purpose,
        epilog="\n  %(prog)s ".join(["examples:", *examples]) if examples else None,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    own.set_defaults(**defaults)
    return own


def add_recording(parser: ArgumentParser) -> None:
    parser.add_argument(
        "recording", help="a file such as EDF, BrainVision, NWB or CSV, or its folder"
    )
    add_reading(parser.add_argument_group("reading the recording"))


def add_reading(group: Any, channels: str | None = "use only these, or pairs A-B") -> None:
    add = group.add_argument
    if channels:
        add("--channels", **MANY, metavar="NAME", help=channels)
    add_rename(group)
    add("--sfreq", type=float, metavar="HZ", help="for a signal that states no rate")
    add("--unit", help="V, mV, uV or µV, for a signal that states no unit or a wrong one")
    add("--series", metavar="NAME", help="which signal of an NWB, XDF, Open Ephys or .mat file")


def add_rename(group: Any) -> None:
    group.add_argument("--rename", **MANY, metavar="OLD=NEW", help="rename channels first")


def add_bad_channels(group: Any) -> None:
    purpose = "read channels even if their file marks them as bad"
    group.add_argument("--use-bad-channels", action="store_true", help=purpose)


def add_results(parser: ArgumentParser, table: str, page: str | None = "also write a page") -> Any:
    group = parser.add_argument_group("the results")
    group.add_argument("--out", metavar=table, help="where to write; by default standard output")
    if page:
        group.add_argument("--report", metavar="HTML", help=page)
    return group


def add_library_folder(parser: ArgumentParser, **more: Any) -> None:
    where = "the library of predictors; by default CORTISCOPE_LIBRARY, or one in your user data"
    parser.add_argument("--library", metavar="DIR", help=where, **more)
