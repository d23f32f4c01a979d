"""The options that every command which reads a recording shares."""

from argparse import Namespace

from cortiscope.recordings.readers import read
from cortiscope.recordings.recording import Recording
from features.errors import InputError


def open_recording(path: str, arguments: Namespace) -> Recording:
    """Apply `--sfreq`, `--unit` and `--rename`."""
    rename = {}
    for pair in _items(arguments.rename):
        old, _, new = pair.rpartition("=")
        if not old or not new:
            raise InputError(f"--rename takes OLD=NEW, such as X1=Fp1, and not {pair!r}.")
        rename[old.strip()] = new.strip()
    return read(path, sfreq=arguments.sfreq, unit=arguments.unit, rename=rename)


def wanted_channels(arguments: Namespace) -> list[str]:
    return _items(arguments.channels)


def _items(words: list[str]) -> list[str]:
    """Take `A B` and `A,B` alike."""
    return [item.strip() for word in words for item in word.split(",") if item.strip()]
