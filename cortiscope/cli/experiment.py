"""`cortiscope train`, `evaluate` and `compare`, and `cortiscope cache` for what they keep."""

import fnmatch
from argparse import Namespace
from pathlib import Path

from cortiscope.io.paths import user_path
from cortiscope.io.wording import counted
from features.errors import InputError

_CACHE_KINDS = {
    "signal": "Preprocessed recordings",
    "features": "Sets of features",
    "fit": "Fitted bases",
    "projector": "Projectors of heads",
}


def run(arguments: Namespace) -> int:
    from cortiscope.experiments.composition import Composer
    from cortiscope.experiments.launch import launch

    name, config_dir = arguments.config_name, arguments.config_dir
    if name and (file := user_path(name)).is_file() and not (config_dir or arguments.config_path):
        name, config_dir = file.stem, file.parent
    folders = _config_folder(arguments.config_path), _config_folder(config_dir)
    composer = Composer(arguments.command, name, *folders)
    return launch(composer, arguments.settings, arguments.multirun, arguments.cfg)


def compare(arguments: Namespace) -> int:
    from cortiscope.experiments.compare import compare

    return compare(arguments.settings, arguments.out, _config_folder(arguments.config_dir))


def _config_folder(path: str | Path | None) -> Path | None:
    if path and not user_path(path).is_dir():
        raise InputError(f"{path} is not a folder. Give the folder that holds the config.")
    return user_path(path).absolute() if path else None


def cache(arguments: Namespace) -> None:
    from cortiscope.studies.cache_folder import location

    path = location()
    try:
        (_clear_cache if arguments.action == "clear" else _show_cache)(path)
    except OSError as error:
        raise InputError(
            f"The cache in {path} cannot be used: {error.strerror}. Check its permissions, or set "
            "CORTISCOPE_CACHE to another folder."
        ) from error


def _show_cache(path: Path) -> None:
    from cortiscope.studies.cache_folder import files, size_limit

    sizes = {file.name: status.st_size for file, status in files(path).items()}
    limit = size_limit()
    print(f"Cache: {path}")
    for kind, title in _CACHE_KINDS.items():
        names = fnmatch.filter(sizes, f"{kind}-*.np[yz]")
        count = sum(name.endswith(".npz") for name in names)
        print(f"{title}: {count:,} ({_size(sum(sizes[name] for name in names))})")
    print(f"In all: {_size(sum(sizes.values()))}, of a limit of {_size(limit)}")


def _clear_cache(path: Path) -> None:
    from cortiscope.studies.cache_folder import evict, files

    print(f"Removed {_size(evict(path))} from {path}.")
    if kept := [status.st_size for status in files(path).values() if status.st_size]:
        print(f"Kept for running jobs: {counted(len(kept), 'file')} ({_size(sum(kept))}).")


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
