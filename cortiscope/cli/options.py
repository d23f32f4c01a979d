"""The options that every command which reads a recording shares."""

from argparse import Namespace
from pathlib import Path

from cortiscope.outputs import check_writable
from cortiscope.recordings.formats.choice import HEADERS, READERS, TABLES, main_file
from cortiscope.recordings.formats.signal_table import holds_signals
from cortiscope.recordings.readers import read
from cortiscope.recordings.recording import Recording
from cortiscope.runs.folder import is_finished
from features.errors import InputError

_NEVER_WRITTEN = (".edf", ".bdf", ".vhdr", ".eeg", ".vmrk", ".fif", ".fif.gz", ".npy", ".zip")
# These endings are also those of other kinds of file.
_NEVER_REPLACED = tuple({*READERS, *HEADERS} - {*TABLES, ".dat"})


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


def check_outputs(outputs: list[Path], inputs: list[Path]) -> None:
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        check_writable(path)
        if path.resolve() in taken:
            raise InputError(f"{path} is already in use by this command. Write to another file.")
        if path.name.lower().endswith(_NEVER_WRITTEN) or (
            path.name.lower().endswith(_NEVER_REPLACED) and path.exists()
        ):
            raise InputError(f"{path} is named like a recording or predictor. Use another ending.")
        if path.is_file() and _is_recording(path):
            raise InputError(f"{path} holds a recording. Write to another file.")
        own = path.name in ("predictions.csv", "report.html", "metrics.json", "config.yaml")
        if own and is_finished(path.parent):
            raise InputError(f"{path} belongs to a finished run. Write to another file.")
        taken.add(path.resolve())


def _is_recording(path: Path) -> bool:
    if path.suffix.lower() == ".dat":
        return main_file(path) != path or path.with_suffix(".xml").is_file()
    return path.name.lower().endswith(TABLES) and holds_signals(path)


def items(words: list[str]) -> list[str]:
    """Take `A B` and `A,B` alike."""
    return [item.strip() for word in words for item in word.split(",") if item.strip()]
