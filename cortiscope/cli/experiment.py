"""`cortiscope train` and `cortiscope evaluate`."""

from argparse import Namespace
from pathlib import Path

from cortiscope.experiments.launch import launch
from features.errors import InputError


def run(arguments: Namespace) -> int:
    flags = ["--multirun"] * arguments.multirun
    if arguments.cfg:
        flags.append(f"--cfg={arguments.cfg}")
    config_dir = arguments.config_dir
    if arguments.config_name:
        file = Path(arguments.config_name)
        is_path = file.is_file() and not config_dir and not arguments.config_path
        config_dir = file.parent if is_path else config_dir
        flags.append(f"--config-name={file.stem if is_path else arguments.config_name}")
    for flag, place in (("dir", config_dir), ("path", arguments.config_path)):
        if place and not Path(place).is_dir():
            raise InputError(f"{place} is no folder. Give the folder that holds the config.")
        if place:
            flags.append(f"--config-{flag}={Path(place).absolute()}")
    return launch(arguments.command, arguments.settings, flags)
