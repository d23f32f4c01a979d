"""The arguments of `cortiscope cohort`."""

import argparse

from cortiscope.cli.shared_options import MANY


def add_cohort(parser: argparse.ArgumentParser) -> None:
    questions = parser.add_subparsers(dest="question", required=True, metavar="QUESTION")

    def question(name: str, purpose: str) -> argparse.ArgumentParser:
        own = questions.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        own.add_argument("predictor", help="a predictor.zip, or a name in the library")
        own.add_argument("manifest", help="a table of recordings, as for training")
        own.add_argument("--out", metavar="CSV", help="where to write; by default standard output")
        own.add_argument("--report", metavar="HTML", help="also write a page")
        own.add_argument(
            "--where", **MANY, metavar="COLUMN=VALUE", help="use only such rows or events"
        )
        own.add_argument("--rename", **MANY, metavar="OLD=NEW", help="rename channels first")
        own.add_argument("--library", metavar="DIR", help="where to look for a predictor's name")
        if name != "agreement":
            own.add_argument("--subject", help="the person, if the manifest has several")
        return own

    agreement = question("agreement", "Do people given the same stimulus share a state?")
    agreement.add_argument("--seed", type=int, default=0, help="of the random shifts in time")

    departure = question("departure", "Which BAFs of one person depart from a reference cohort?")
    departure.add_argument(
        "--reference", metavar="MANIFEST", help="the cohort; by default the manifest's other people"
    )
    departure.add_argument(
        "--adjust", **MANY, metavar="COLUMN", help="allow for these, such as age"
    )

    change = question("change", "How does one person change during and after a treatment?")
    change.add_argument(
        "--by", default="label", metavar="COLUMN", help="names the conditions; by default label"
    )
    change.add_argument(
        "--baseline", metavar="CONDITION", help="what to compare with; by default the first"
    )

    trend = question("trend", "How does one person change with a dose or a score?")
    trend.add_argument("--by", required=True, metavar="COLUMN", help="holds the number")
