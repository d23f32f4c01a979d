"""What each command takes. Nothing heavy is imported here, so `--help` answers at once."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter

import cortiscope
from cortiscope.cli.arguments import cohort, detect, files, library, predict, runs, sources

_FIRST_STEPS = """\
first steps:
  cortiscope train                                 try it on a simulated cohort
  cortiscope manifest FOLDER --out study.csv       list your recordings
  cortiscope train data.path=study.csv             score a model, and export it
  cortiscope predict predictor.zip new.edf --report page.html

`cortiscope COMMAND --help` explains a command. This is research software, and no medical device.
"""


def command_line() -> ArgumentParser:
    parser = ArgumentParser(
        prog="cortiscope",
        description=cortiscope.__doc__,
        epilog=_FIRST_STEPS,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=cortiscope.__version__)
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    for add in (
        files.add_inspect,
        files.add_manifest,
        runs.add_train,
        runs.add_evaluate,
        predict.add_predict,
        predict.add_stream,
        detect.add_detect,
        sources.add_sources,
        cohort.add_cohort,
        runs.add_name,
        library.add_library,
        files.add_cache,
    ):
        add(commands)
    return parser
