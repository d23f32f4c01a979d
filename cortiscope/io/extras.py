"""Libraries that a plain install leaves out."""

import importlib
from typing import Any

from features.errors import InputError


def optional(module: str, extra: str, user: object) -> Any:
    """Import a module that comes with an extra, or tell `user`, a file or a job, how to get it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"{user} needs {error.name or module}, which is not installed. "
            f"Install it with: pip install 'cortiscope[{extra}]'"
        ) from error
