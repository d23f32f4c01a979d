"""Training on objects of a Python session, through the same path as the command."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cortiscope.experiments import folder, saved_study
from cortiscope.experiments.hydra_errors import in_quotes
from cortiscope.experiments.launch import launch
from features.errors import InputError


def train(
    study: Iterable[Mapping[str, Any]] | pd.DataFrame | str | os.PathLike[str],
    *settings: str,
    out: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Do as `cortiscope train`, and return what it writes to `metrics.json`, and its `out`.

    `study` is a manifest: its path, or its rows. A row's `recording` may be an MNE `Raw` or
    `Epochs`. With no `label`, `events` or `target`, its annotations or conditions are the labels.
    Anonymised copies of the objects are kept in `out/study`, which only you can read, so that
    `config.yaml` repeats the run. `settings` are as on the command line: `"model=envelope"`.
    """
    given = dict(own.lstrip("+").partition("=")[::2] for own in settings)
    if taken := [key for key in ("out", "data", "data.path", "sweep") if key in given]:
        raise InputError(
            f"cortiscope.train takes no setting {taken[0]}. Use its arguments, or the command."
        )
    home = Path(out).expanduser() if out is not None else folder.new_name()
    folder.check_free(home, given.get("overwrite", "").lower() == "true")
    if isinstance(study, str | os.PathLike):
        home = _train(study, home, settings)
    else:
        rows = study.to_dict("records") if isinstance(study, pd.DataFrame) else study
        with saved_study.saved(rows, home) as manifest:
            home = _train(manifest, home, settings)
    return {**folder.metrics_in(home), "out": home}


def _train(manifest: str | os.PathLike[str], home: Path, settings: Iterable[str]) -> Path:
    """Return the folder of the results, which lies beside `home` if that was taken meanwhile."""
    where = (f"data.path={in_quotes(str(manifest))}", f"out={in_quotes(str(home))}")
    written: list[Path] = []
    launch("train", ["data=manifest", *where, *settings], [], written.append)
    return written[0]
