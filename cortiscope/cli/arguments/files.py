"""The arguments of `inspect`, `manifest` and `cache`."""

from typing import Any

from cortiscope.cli.arguments.shared import add_recording, add_results, command


def add_inspect(commands: Any) -> None:
    purpose = "Show a recording's rate, length and channels."
    own = command(commands, "inspect", purpose, "new.edf", module="inspect")
    add_recording(own)
    own.add_argument("--json", action="store_true", help="print JSON")


def add_manifest(commands: Any) -> None:
    own = command(
        commands,
        "manifest",
        "Draft the table of recordings that training takes.",
        "recordings --pattern '{subject}_{label}.edf' --out study.csv",
        module="manifest",
    )
    own.add_argument("folder", help="it is searched with its subfolders")
    own.add_argument(
        "--pattern", help="read columns from the paths, as in '{label}/{subject}_*.edf'"
    )
    add_results(own, "CSV", page=None)


def add_cache(commands: Any) -> None:
    purpose = "Show or clear the disk cache of training."
    command(commands, "cache", purpose, module="cache").add_argument(
        "action",
        nargs="?",
        choices=["show", "clear"],
        default="show",
        help="clear spares what running jobs use; CORTISCOPE_CACHE names the folder",
    )
