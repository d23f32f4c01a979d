"""What to tell someone whose install lacks an extra, or a library that cortiscope depends on."""

import importlib
import re
from typing import Any

_DISTRIBUTIONS = {
    "hydra": "hydra-core",
    "lazy_loader": "lazy-loader",
    "pywt": "pywavelets",
    "sklearn": "scikit-learn",
    "yaml": "pyyaml",
}


def import_extra(module: str, extra: str, user: object) -> Any:
    """Import a module that comes with an extra, or tell `user`, a file or a job, how to get it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        # The command line imports this module before it checks that `features` is not shadowed.
        from features.errors import InputError

        raise InputError(
            f"{user} needs {error.name or module}, which is not installed. "
            f"Install it with: pip install 'cortiscope[{extra}]'"
        ) from error


def missing_library_message(error: ModuleNotFoundError, user: str) -> str | None:
    """Return the message, or None if the module is no dependency, which makes this a bug."""
    from importlib.metadata import requires

    module, _, part = (error.name or "").partition(".")
    name = _DISTRIBUTIONS.get(module, module)
    if name not in {
        re.split(r"[^\w-]", requirement)[0].lower() for requirement in requires("cortiscope") or []
    }:
        return None
    if part:
        return f"{user} needs a newer {name}. Get it with `pip install --upgrade {name}`."
    return (
        f"{user} needs {name} here, which is not installed. Add it with `pip install {name}`, or "
        "install cortiscope again without --no-deps to get all that it can need."
    )
