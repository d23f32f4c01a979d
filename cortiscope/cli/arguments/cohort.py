"""The arguments of `cohort` and its questions."""

from typing import Any

from cortiscope.cli.arguments.common import (
    MANY,
    PREDICTOR_HELP,
    add_bad_channels,
    add_command,
    add_encoding,
    add_library_folder,
    add_rename,
    add_results,
)


def add_cohort(commands: Any) -> None:
    purpose = "Compare people's states, or one person with others."
    questions = add_command(commands, "cohort", purpose, run="cohort.run").add_subparsers(
        title="questions", dest="question", required=True, metavar="QUESTION"
    )

    add = _add_question(questions, "agreement", "Do people given the same stimulus share a state?")
    add(
        "--seed",
        type=int,
        default=0,
        help="seeds the random shifts in time that give chance; by default 0",
    )

    add = _add_question(
        questions,
        "departure",
        "Which of one person's brain activity features depart from a cohort's?",
    )
    add(
        "--reference",
        metavar="MANIFEST",
        help="the reference cohort; by default the manifest's other people",
    )
    add(
        "--adjust",
        **MANY,
        metavar="COLUMN",
        help="allow for these columns of the manifests, such as age",
    )

    add = _add_question(questions, "change", "How does one person change with a treatment?")
    add(
        "--by",
        default="label",
        metavar="COLUMN",
        help="the manifest's column of conditions, such as before and after; by default label",
    )
    add(
        "--baseline",
        metavar="CONDITION",
        help="the condition that the others are compared with; by default the first",
    )

    add = _add_question(questions, "trend", "How does one person change with a dose or a score?")
    add("--by", required=True, metavar="COLUMN", help="the manifest's column of the dose or score")


def _add_question(questions: Any, name: str, purpose: str) -> Any:
    parser = add_command(questions, name, purpose)
    parser.set_defaults(reference=None, by="label", adjust=[])  # for the questions that lack them
    add = parser.add_argument
    add("predictor", help=PREDICTOR_HELP)
    add("manifest", help="a table of recordings, as for training; it needs no labels")
    add(
        "--where",
        **MANY,
        metavar="COLUMN=VALUE",
        help=(
            "use only the rows or events with this value, as in label=rest; of several values for "
            "one column, any will do"
        ),
    )
    if name != "agreement":
        add("--subject", help="the person to look at, if the manifest has several")
    add_rename(parser)
    add_encoding(parser)
    add_bad_channels(parser)
    add_library_folder(parser)
    add_results(parser, "CSV")
    return add
