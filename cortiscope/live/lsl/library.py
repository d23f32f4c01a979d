"""pylsl, which brings liblsl with it."""

import os
from functools import cache
from pathlib import Path
from typing import Any

from cortiscope.io.installation import optional
from features.errors import InputError

_CONFIGS = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")


@cache
def pylsl() -> Any:
    try:
        module = optional("pylsl", "live", "LSL")
    except (RuntimeError, OSError) as error:
        raise InputError(
            "pylsl has no liblsl that runs on this system. Install one, as with "
            "`conda install -c conda-forge liblsl`, and set PYLSL_LIB to its file."
        ) from error
    configs = [os.environ.get("LSLAPICFG", ""), *_CONFIGS]
    # It logs every step. But this setting would displace a laboratory's own file.
    if not any(Path(own).expanduser().is_file() for own in configs):
        module.set_config_content("[log]\nlevel = -3\n")
    return module
