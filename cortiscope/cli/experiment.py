"""`cortiscope train` and `cortiscope evaluate`."""

from argparse import Namespace
from pathlib import Path

from cortiscope.experiments.composition import Composer
from cortiscope.experiments.launch import launch
from features.errors import InputError


def run(arguments: Namespace) -> int:
    name, config_dir, config_path = (
        arguments.config_name,
        arguments.config_dir,
        arguments.config_path,
    )
    if name and Path(name).is_file() and not config_dir and not config_path:
        name, config_dir = Path(name).stem, Path(name).parent
    composer = Composer(arguments.command, name, _folder(config_path), _folder(config_dir))
    return launch(composer, arguments.settings, arguments.multirun, arguments.cfg)


def _folder(path: str | Path | None) -> Path | None:
    if path and not Path(path).is_dir():
        raise InputError(f"{path} is no folder. Give the folder that holds the config.")
    return Path(path).absolute() if path else None
