"""The options that every command which reads a recording shares."""

import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from cortiscope.cli.earlier_outputs import has_content, is_page, is_table, not_an_earlier_output
from cortiscope.experiments.folder import is_finished
from cortiscope.io.bids import described_by
from cortiscope.io.formats.choice import HEADERS, READERS, TABLES, main_file
from cortiscope.io.formats.signal_table import holds_signals
from cortiscope.io.outputs import check_writable
from cortiscope.io.paths import folded, same_file
from cortiscope.io.readers import read
from cortiscope.io.recording import Recording
from features.errors import InputError

_NEVER_WRITTEN = (".edf", ".bdf", ".vhdr", ".eeg", ".vmrk", ".fif", ".fif.gz", ".npy", ".zip")
# These endings are also those of other kinds of file.
_NEVER_REPLACED = tuple({*READERS, *HEADERS} - {*TABLES, ".dat"})
_OF_A_RUN = ("predictions.csv", "report.html", "metrics.json", "config.yaml")
_COMPANIONS = {".set": (".fdt",), ".xml": (".lfp", ".eeg", ".dat", ".evt")}


def open_recording(path: str, arguments: Namespace) -> Recording:
    """Apply `--sfreq`, `--unit`, `--series` and `--rename`."""
    given = {key: getattr(arguments, key) for key in ("sfreq", "unit", "series")}
    return read(path, rename=renaming(arguments), **given)


def open_calibration(path: str, arguments: Namespace) -> Recording:
    """It may have the new names already, as one from `stream --record` does."""
    given = {key: getattr(arguments, key) for key in ("sfreq", "unit", "series")}
    return narrowed(read(path, **given).renamed(renaming(arguments), missing_ok=True), arguments)


def renaming(arguments: Namespace) -> dict[str, str]:
    rename = {}
    for pair in items(arguments.rename):
        old, _, new = pair.rpartition("=")
        if not old or not new:
            raise InputError(f"--rename takes OLD=NEW, such as X1=Fp1, and not {pair!r}.")
        rename[old.strip()] = new.strip()
    return rename


def wanted_channels(arguments: Namespace) -> list[str]:
    return items(arguments.channels)


def narrowed(recording: Recording, arguments: Namespace) -> Recording:
    """Apply `--channels` for a predictor, which derives its pairs and watches both electrodes."""
    wanted = wanted_channels(arguments)
    return recording.pick(recording.derivation(wanted).picks) if wanted else recording


def check_outputs(
    outputs: list[Path], inputs: list[Path], headers: Sequence[re.Pattern[str]]
) -> None:
    """Let each output replace only an earlier page, or a table with one of these `headers`."""
    check_apart(outputs, inputs)
    for path in outputs:
        if path.name.lower().endswith(_NEVER_WRITTEN) or (
            path.name.lower().endswith(_NEVER_REPLACED) and path.exists()
        ):
            raise InputError(f"{path} is named like a recording or predictor. Use another ending.")
        if path.name.lower() in _OF_A_RUN and is_finished(path.parent):
            raise InputError(f"{path} belongs to a finished run. Write to another file.")
        if has_content(path) and not (is_table(path, headers) or is_page(path)):
            if _is_recording(path):
                raise InputError(f"{path} holds a recording. Write to another file.")
            raise not_an_earlier_output(path)


def check_apart(outputs: list[Path], inputs: list[Path]) -> None:
    """Refuse an output that is another, is an input, or would be read as part of a recording."""
    for number, path in enumerate(outputs):
        check_writable(path)
        if any(same_file(path, other) for other in (*inputs, *outputs[:number])):
            raise InputError(f"{path} is already in use by this command. Write to another file.")
        if recording := described_by(path):
            raise InputError(
                f"{path} belongs to the BIDS dataset of {recording.name}, by its name and place. "
                "Write to another name, or to a folder under derivatives."
            )
        if header := next((file for file in inputs if _is_companion(path, file)), None):
            raise InputError(f"{path} would be read as a part of {header}. Use another ending.")


def _is_companion(path: Path, header: Path) -> bool:
    """Tell whether a header's reader looks for a file of this name, whether or not it is there."""
    endings = _COMPANIONS.get(header.suffix.lower(), ())
    return (
        any(ending.lower() in endings for ending in path.suffixes)
        and folded(path.name).startswith(folded(f"{header.stem}."))
        and same_file(path.parent, header.parent)
    )


def _is_recording(path: Path) -> bool:
    if path.suffix.lower() == ".dat":
        return main_file(path) != path or path.with_suffix(".xml").is_file()
    return path.name.lower().endswith(TABLES) and holds_signals(path)


def items(words: list[str]) -> list[str]:
    """Take `A B` and `A,B` alike."""
    return [item.strip() for word in words for item in word.split(",") if item.strip()]
