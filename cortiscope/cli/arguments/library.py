"""The arguments of `library` and `name`, which keep and change predictors."""

from argparse import SUPPRESS, ArgumentParser
from typing import Any

from cortiscope.cli.arguments.common import (
    MANY,
    SECONDS,
    add_bad_channels,
    add_command,
    add_library_folder,
    add_reading,
)

_NAME_HELP = (
    "a predictor in the library: NAME for its newest version, NAME@2 for that version, or "
    "NAME@PERSON for the one that is adapted to that person"
)


def add_library(commands: Any) -> None:
    parser = add_command(
        commands,
        "library",
        "Keep predictors by name, and adapt them to a person.",
        "add runs/first --name workload",
        "adapt workload --person P7 --manifest p7.csv",
        run="library.run",
    )
    add_library_folder(parser)
    actions = parser.add_subparsers(title="actions", dest="action", required=True, metavar="ACTION")

    def action(name: str, purpose: str, named: bool = True) -> ArgumentParser:
        subparser = add_command(actions, name, purpose)
        add_library_folder(subparser, default=SUPPRESS)  # It may stand before or after the action.
        if named:
            subparser.add_argument("name", help=_NAME_HELP)
        return subparser

    add = action("add", "Store a predictor as the next version of a name.", named=False)
    add.add_argument(
        "predictor",
        help="a predictor.zip, the folder of its run, or an MLflow model as models:/NAME/1",
    )
    add.add_argument("--name", help="its name in the library; by default that of the file or run")

    listing = action(
        "list", "List the stored predictors, and check that none is damaged.", named=False
    )
    for subparser in (
        listing,
        action("show", "Show what a predictor is for, and how well it did."),
    ):
        subparser.add_argument(
            "--json", action="store_true", help="print JSON for a program to read"
        )

    remove = action("remove", "Delete stored versions of a predictor.", named=False)
    meaning = "NAME@2 for that version, NAME@PERSON for all of that person's, or NAME with --all"
    remove.add_argument("name", help=meaning)
    remove.add_argument("--all", action="store_true", help="remove every version of the name")

    adapt = action("adapt", "Adapt a predictor to one person, as a new version.")
    adapt.add_argument(
        "--person",
        required=True,
        help="the person's code, as in NAME@PERSON; it is stored, so give no real name",
    )
    data = adapt.add_mutually_exclusive_group(required=True)
    data.add_argument(
        "--manifest", metavar="CSV", help="a table of their labelled recordings, as for training"
    )
    data.add_argument(
        "--calibrate",
        **MANY,
        metavar="RECORDING",
        help="or their unlabelled recordings, which must hold all the predictor's states",
    )
    adapt.add_argument(
        "--mapping",
        **MANY,
        metavar="LABEL=CLASS",
        help="give the manifest's labels the predictor's class names; LABEL=null leaves one out",
    )
    adapt.add_argument(
        "--offset", **SECONDS, help="seconds to add to the onsets of the manifest's events"
    )
    add_reading(adapt.add_argument_group("reading the recordings"), channels=None)
    add_bad_channels(adapt)
    for subparser in (add, adapt):
        subparser.add_argument(
            "--note", default="", metavar="TEXT", help="a note that `library list` shows"
        )

    register = action("register", "Register a stored predictor as a model that MLflow can serve.")
    register.add_argument(
        "--tracking-uri",
        metavar="URI",
        help="MLflow's store; by default MLFLOW_TRACKING_URI, or else sqlite:///runs/mlflow.db",
    )
    register.add_argument(
        "--subject-data",
        action="store_true",
        help="allow the predictor, which is made from subjects' recordings, to go to a server",
    )


def add_name(commands: Any) -> None:
    example = "runs/states state_1=alert state_2=drowsy --out vigilance.zip"
    purpose = "Name the states that a run discovered."
    add = add_command(commands, "name", purpose, example, run="name.run").add_argument
    add("predictor", help="the folder of a run of experiment=discover, or its predictor.zip")
    add(
        "names",
        nargs="+",
        metavar="STATE=NAME",
        help="a state and its new name; the others keep their names",
    )
    add("--out", required=True, metavar="ZIP", help="the new predictor to write")
    add("--purpose", metavar="TEXT", help="what the predictor is for, as a line for its card")
