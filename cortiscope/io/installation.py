"""The installed version, and what to tell someone whose install lacks an extra or a library."""

import importlib
import re
from typing import Any

__version__ = "0.3.0"
PACKAGES = ("cortiscope", "decoders", "features")

_DISTRIBUTIONS = {
    "hydra": "hydra-core",
    "lazy_loader": "lazy-loader",
    "pywt": "pywavelets",
    "sklearn": "scikit-learn",
    "yaml": "pyyaml",
}


def import_extra(module: str, extra: str, needed_by: object) -> Any:
    """Import a module that comes with an extra, or say how to install that."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        # The command line imports this module before it checks that `features` is not shadowed.
        from features.errors import InputError

        raise InputError(
            f"{needed_by} needs {error.name or module}, which is not installed. "
            f'Install it with: pip install "cortiscope[{extra}]"'
        ) from error


def lacking_module(error: BaseException) -> str | None:
    """Return the module for want of which a library's reader has failed, if that is why."""
    if isinstance(error, ModuleNotFoundError) and error.name:
        return error.name.partition(".")[0]
    # MNE raises a RuntimeError for an optional library, such as h5io.
    match = re.search(r"the module (\w+)\S* .{0,40}?is needed", str(error))
    return match and match[1]


def missing_library_message(error: ModuleNotFoundError, needed_by: str) -> str | None:
    """Say how to install the module. Return None if it is no dependency, which is a bug."""
    from importlib.metadata import requires

    module, _, submodule = (error.name or "").partition(".")
    name = _DISTRIBUTIONS.get(module, module)
    requirements = {re.split(r"[^\w-]", line)[0]: line for line in requires("cortiscope") or []}
    if name not in requirements:
        return None
    if submodule:
        return f"{needed_by} needs a newer {name}. Get it with `pip install --upgrade {name}`."
    if re.search(r"extra == .train", requirements[name]):  # Only the light install has this extra.
        return (
            f"{needed_by} needs {name} here, which the light install leaves out: add all the "
            'libraries for training with `pip install "cortiscope[train]"`.'
        )
    return f"{needed_by} needs {name}, which is not installed. Add it with `pip install {name}`."
