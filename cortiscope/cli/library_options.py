"""The arguments of `cortiscope library`."""

import argparse

from cortiscope.cli.shared_options import MANY

_WHERE = "its folder; by default CORTISCOPE_LIBRARY, or one in your user data"


def add_library(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--library", metavar="DIR", help=_WHERE)
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")

    def action(name: str, purpose: str, named: bool = True) -> argparse.ArgumentParser:
        own = actions.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        own.add_argument("--library", metavar="DIR", default=argparse.SUPPRESS, help=_WHERE)
        if named:
            own.add_argument("name", help="NAME, NAME@VERSION or NAME@PERSON")
        return own

    add = action("add", "Store a predictor as the next version of a name.", named=False)
    add.add_argument("predictor", help="a predictor.zip, or the run that holds one")
    add.add_argument("--name", help="by default that of the file or its run")
    add.add_argument("--note", default="", metavar="TEXT", help="for the list")

    listing = action("list", "List the versions, and check their checksums.", named=False)
    show = action("show", "Show a version and its card.")
    for own in (listing, show):
        own.add_argument("--json", action="store_true", help="print JSON")

    remove = action("remove", "Remove a version.")
    remove.add_argument("--all", action="store_true", help="every version of the name")

    adapt = action("adapt", "Adapt a predictor to one person, as a new version.")
    adapt.add_argument("--person", required=True, help="their code, as in NAME@PERSON")
    data = adapt.add_mutually_exclusive_group(required=True)
    data.add_argument("--manifest", metavar="CSV", help="their labelled recordings")
    data.add_argument("--calibrate", **MANY, metavar="RECORDING", help="or unlabelled ones")
    adapt.add_argument("--mapping", **MANY, metavar="LABEL=CLASS", help="as data.mapping")
    adapt.add_argument("--offset", type=float, metavar="S", help="as data.offset")
    adapt.add_argument("--note", default="", metavar="TEXT", help="for the list")
    adapt.add_argument("--rename", **MANY, metavar="OLD=NEW", help="rename channels first")
    adapt.add_argument("--sfreq", type=float, metavar="HZ", help="for a file that states no rate")
    adapt.add_argument("--unit", help="V, mV, uV or µV, for a file that states no unit")
    adapt.add_argument("--series", metavar="NAME", help="which signal of a file with several")

    register = action("register", "Register a version as a model that MLflow can serve.")
    register.add_argument("--tracking-uri", metavar="URI", help="by default that of training")
