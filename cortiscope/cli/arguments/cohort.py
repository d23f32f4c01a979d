"""The arguments of `cohort`."""

from typing import Any

from cortiscope.cli.arguments.shared import (
    MANY,
    PREDICTOR,
    add_bad_channels,
    add_library_folder,
    add_rename,
    add_results,
    command,
)


def add_cohort(commands: Any) -> None:
    purpose = "Compare people's states, or one person with others."
    questions = command(commands, "cohort", purpose, module="cohort").add_subparsers(
        title="questions", dest="question", required=True, metavar="QUESTION"
    )

    add = _question(questions, "agreement", "Do people given the same stimulus share a state?")
    add("--seed", type=int, default=0, help="of the random shifts in time")

    add = _question(questions, "departure", "Which BAFs of one person depart from a cohort's?")
    add("--reference", metavar="MANIFEST", help="the cohort; by default the manifest's others")
    add("--adjust", **MANY, metavar="COLUMN", help="allow for these, such as age")

    add = _question(questions, "change", "How does one person change with a treatment?")
    add("--by", default="label", metavar="COLUMN", help="names the conditions; by default label")
    add("--baseline", metavar="CONDITION", help="what to compare with; by default the first")

    add = _question(questions, "trend", "How does one person change with a dose or a score?")
    add("--by", required=True, metavar="COLUMN", help="holds the number")


def _question(questions: Any, name: str, purpose: str) -> Any:
    own = command(questions, name, purpose)
    add = own.add_argument
    add("predictor", help=PREDICTOR)
    add("manifest", help="a table of recordings, as for training")
    add("--where", **MANY, metavar="COLUMN=VALUE", help="use only such rows or events")
    if name != "agreement":
        add("--subject", help="the person, if the manifest has several")
    add_rename(own)
    add_bad_channels(own)
    add_library_folder(own)
    add_results(own, "CSV")
    return add
