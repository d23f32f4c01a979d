"""The arguments of `library`."""

from argparse import SUPPRESS, ArgumentParser
from typing import Any

from cortiscope.cli.arguments.shared import (
    MANY,
    SECONDS,
    add_bad_channels,
    add_library_folder,
    add_reading,
    command,
)


def add_library(commands: Any) -> None:
    parser = command(
        commands,
        "library",
        "Keep predictors by name, and adapt them to a person.",
        "add runs/first --name workload",
        "adapt workload --person P7 --manifest p7.csv",
        module="library",
    )
    add_library_folder(parser)
    actions = parser.add_subparsers(title="actions", dest="action", required=True, metavar="ACTION")

    def action(name: str, purpose: str, named: bool = True) -> ArgumentParser:
        own = command(actions, name, purpose)
        add_library_folder(own, default=SUPPRESS)  # It may stand before or after the action.
        if named:
            own.add_argument("name", help="NAME, NAME@VERSION or NAME@PERSON")
        return own

    add = action("add", "Store a predictor as the next version of a name.", named=False)
    add.add_argument("predictor", help="a predictor.zip, or the run that holds one")
    add.add_argument("--name", help="by default that of the file or its run")

    listing = action("list", "List the versions, and check their checksums.", named=False)
    for own in (listing, action("show", "Show a version and its card.")):
        own.add_argument("--json", action="store_true", help="print JSON")

    remove = action("remove", "Remove a version.")
    remove.add_argument("--all", action="store_true", help="every version of the name")

    adapt = action("adapt", "Adapt a predictor to one person, as a new version.")
    adapt.add_argument("--person", required=True, help="their code, as in NAME@PERSON")
    data = adapt.add_mutually_exclusive_group(required=True)
    data.add_argument("--manifest", metavar="CSV", help="their labelled recordings")
    data.add_argument("--calibrate", **MANY, metavar="RECORDING", help="or unlabelled ones")
    adapt.add_argument("--mapping", **MANY, metavar="LABEL=CLASS", help="as data.mapping")
    adapt.add_argument("--offset", **SECONDS, help="as data.offset")
    add_reading(adapt.add_argument_group("reading the recordings"), channels=None)
    add_bad_channels(adapt)
    for own in (add, adapt):
        own.add_argument("--note", default="", metavar="TEXT", help="for the list")

    register = action("register", "Register a version as a model that MLflow can serve.")
    register.add_argument("--tracking-uri", metavar="URI", help="by default that of training")
    register.add_argument("--subject-data", action="store_true", help="allow an upload to a server")
