"""`cortiscope cache`."""

from argparse import Namespace
from pathlib import Path

from cortiscope.io.wording import counted
from cortiscope.studies.cache import folder
from features.errors import InputError

_KINDS = {
    "signal": "Preprocessed recordings",
    "features": "Sets of features",
    "fit": "Fitted bases",
    "projector": "Projectors of heads",
}


def run(arguments: Namespace) -> None:
    path = folder.location()
    try:
        (_clear if arguments.action == "clear" else _show)(path)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"The cache in {path} cannot be used: {error.strerror}. Check its permissions, or set "
            "CORTISCOPE_CACHE to another folder."
        ) from error


def _show(path: Path) -> None:
    files, limit = folder.contents(path), folder.limit()
    print(f"Cache: {path}")
    for kind, name in _KINDS.items():
        own = [f for f in files if f.path.suffix == folder.ENTRY and f.path.name.startswith(kind)]
        print(f"{name}: {len(own):,} ({_size(sum(f.size for f in own))})")
    print(f"In all: {_size(sum(f.size for f in files))}, of a limit of {_size(limit)}")


def _clear(path: Path) -> None:
    print(f"Removed {_size(folder.shrink(path))} from {path}.")
    if kept := [own.size for own in folder.contents(path) if own.size]:
        print(f"Kept for running jobs: {counted(len(kept), 'file')} ({_size(sum(kept))}).")


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
