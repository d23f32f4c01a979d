"""Hydra's grammar, and what it rejects in plain words."""

import difflib
import re
from pathlib import Path
from typing import Any

from hydra.errors import HydraException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cortiscope.io.installation import optional
from features.errors import InputError

REJECTED = (HydraException, OmegaConfBaseException)
SEARCH = "search"
_FRAGMENTS = ("labels", "windows")  # Other configs of data include these.
_PLUGINS = {
    "launcher/joblib": "hydra_joblib_launcher",
    "launcher/submitit": "hydra_submitit_launcher",
    "sweeper/optuna": "hydra_optuna_sweeper",
}


def config_folder() -> Path:
    """Return conf/, which lies inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def in_quotes(text: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + (found[2] and "\\'"), text)
    return f"'{escaped}'"


def explained(error: Any, command: str) -> str:
    text, see = str(error).strip(), f"`cortiscope {command} --cfg job` lists the settings."
    first = text.partition("\n")[0].rstrip(".")
    if unknown := re.match(r"Could not override '([^']+)'|Key '([^']+)' (is )?not in", text):
        key = unknown[1] or unknown[2]
        if key.startswith("hydra."):
            return f"There is no setting {key}. `--cfg hydra` lists those of Hydra."
        return f"There is no setting {key}. {_suggestion(key, command) or see}"
    missing = str(getattr(error, "missing_cfg_file", None))
    if plugin := _PLUGINS.get(missing.removeprefix("hydra/").partition("_")[0]):
        try:
            optional(f"hydra_plugins.{plugin}", "sweeps", missing)
        except InputError as absent:
            return str(absent)
    if options := getattr(error, "options", None):
        choices = ", ".join(own for own in options if own not in _FRAGMENTS)
        return f"There is no config {error.missing_cfg_file}. Choose one of: {choices}."
    if isinstance(error, OverrideParseException):
        return (
            f"{error.override} cannot be parsed. Close each bracket, and quote names that hold "
            """odd characters, as in "data.channels=['A(1)',B2]"."""
        )
    if "does not support sweep type" in text:
        return "An interval needs a search. Add sweep=optuna, or list the values, as in 1,2,4."
    if "Ambiguous value" in text:
        return f"{first}. Write a list as [a,b], or sweep over the values with -m."
    if cause := getattr(error.__cause__, "msg", None):
        first += f": {cause.partition(chr(10))[0].rstrip('.')}"
    elif key := getattr(error, "full_key", None):
        first = f"{key}: {first}"
    return f"{first}. {see}"


def _suggestion(key: str, command: str) -> str | None:
    """Name the config that has this key, or else the key that was probably meant."""
    homes: dict[str, list[str]] = {}
    for path in sorted(config_folder().rglob("*.yaml")):
        if path.parent.name == SEARCH:
            continue
        group = "" if path.parent == config_folder() else path.parent.name
        for name in OmegaConf.load(path):
            options = homes.setdefault(f"{group}.{name!s}".strip("."), [])
            options += [f"{group}={path.stem}"] * bool(group)
        homes.setdefault(group, [])
    if key in homes:
        # Every run has these, but a saved config may predate one.
        always = command == "train" and key.startswith(("split.", "trainer."))
        if always or key in ("from_sweep", "tracking.subject_data") or "data=windows" in homes[key]:
            return f"This config lacks it, so write +{key}."
        return f"It comes with {' or '.join(homes[key])}." if homes[key] else None
    close = difflib.get_close_matches(key, homes, 1, 0.6)
    return f"Did you mean {close[0]}?" if close else None
