"""A run's settings as it keeps them."""

from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from cortiscope.experiments.folder import final_path
from cortiscope.experiments.uris import without_secrets
from cortiscope.predictor.library import predictor_files
from cortiscope.training.config import RunConfig


def recorded(config: RunConfig) -> dict[str, Any]:
    """Return the config as a run keeps it: valid from any folder, and with no secret."""
    kept: Any = OmegaConf.to_container(OmegaConf.structured(config))
    if "predictor" in kept:  # A name in the library may later mean a newer version.
        (kept["predictor"],) = predictor_files([kept["predictor"]]).values()
    for holder, key in ((kept["data"], "path"), (kept["data"], "sounds"), (kept, "predictor")):
        if holder.get(key) is not None:
            holder[key] = str(Path(holder[key]).expanduser().absolute())
    if (forward := kept["data"].get("forward")) not in (None, "sphere"):
        kept["data"]["forward"] = str(Path(str(forward)).expanduser().absolute())
    if "trainer" in kept:
        kept["trainer"]["resume"] = None  # A repeat needs no checkpoint.
    kept["overwrite"] = False  # A repeat must not replace the run that it repeats.
    kept["out"] = str(final_path(Path(config.out)))
    kept["tracking"]["uri"] = without_secrets(config.tracking.uri)
    return kept


def inputs_of(config: RunConfig) -> list[Path]:
    """Return the paths that the settings name as inputs."""
    paths = [config.data.get(key) for key in ("path", "sounds", "forward")]
    paths.append(getattr(config, "predictor", None))
    return [Path(str(path)).expanduser() for path in paths if path]
