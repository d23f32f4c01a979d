"""Starting a run or a sweep, from a command line or from Python."""

import os
import re
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from cortiscope.experiments import run_folder, tracking
from cortiscope.experiments.composition import Composer, override_key
from cortiscope.experiments.overrides import literal, secrets_out_of_errors, to_overrides
from cortiscope.io.paths import user_path
from cortiscope.training.config import TrainConfig
from features.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

    from cortiscope.studies.window_array import StudyWindows

_UNUSED_OF_HYDRA = r"hydra[./](run|verbose|output_subdir|\w+_logging|job\.(chdir|env_copy))\b"


def launch(
    composer: Composer, words: Sequence[str], multirun: bool = False, cfg: str | None = None
) -> int:
    """Do as `cortiscope train` or `evaluate` with these `key=value` words, and return the status.

    With `cfg`, only list that part of the config.
    """
    given = dict(word.partition("=")[::2] for word in words)
    multirun = multirun or given.get("sweep", "null") != "null"
    with secrets_out_of_errors():
        composer, overrides = to_overrides(composer, words, multirun)
        if cfg:
            shown = composer.first_job(overrides) if multirun else overrides
            sys.stdout.write(composer.listing(shown, cfg))
            return 0
        if multirun and composer.command == "train":
            from cortiscope.experiments.sweep import with_model_of_first_start

            composer = with_model_of_first_start(composer, overrides)
        if not multirun:
            shared = composer.shared_config(overrides)
            multirun = shared.hydra.mode == RunMode.MULTIRUN
        if multirun:
            from cortiscope.experiments.sweep import shared_config, sweep
            from cortiscope.experiments.sweepers import make_sweeper

            config = shared_config(composer, overrides)
            _check_launch_settings(config, multirun=True)
            return sweep(make_sweeper(composer, config, overrides), config)
        _check_launch_settings(shared, multirun=False)
        # Composing is slow. It is repeated only for Hydra to refuse several values without -m.
        swept = any(override.is_sweep_override() for override in composer.parse(overrides))
        _run_alone(composer, composer.config(overrides) if swept else shared)
    return 0


def train(
    study: "Iterable[Mapping[str, Any]] | pd.DataFrame | str | os.PathLike[str]",
    *settings: str,
    out: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Do as `cortiscope train`: score a model on held-out people, and export it.

    It may be called within your own `hydra.main`, whose state it leaves as it was.

    Parameters
    ----------
    study : path, DataFrame, or list of dict
        A [manifest](formats.md#manifest): its path, or its rows. A row's `recording` is a path, or
        an MNE `Raw` or `Epochs`. With no `label`, `events` or `target`, its annotations or
        conditions are the labels.
    *settings
        As on the command line, such as `"model=envelope"`. It takes no `data`, `data.path`, `out`
        or `sweep`.
    out
        The run's folder. By default a new one under `runs/`.

    Returns
    -------
    dict
        The run's [metrics](formats.md#metrics), and its folder as `out`.

    Notes
    -----
    Copies of MNE objects are saved to `out/study`, or to `study-2` if that name is taken, so that
    `config.yaml` repeats the run. Only you can read that folder. The copies have no name, birthday,
    record number, date, device or epoch metadata. They keep the time of day, the digitised
    positions and the marks of bad signal, and other annotations only if those are the labels. They
    are still people's signals, so leave the folder out when you share the run.

    Examples
    --------
    >>> import mne
    >>> import numpy as np
    >>> import cortiscope
    >>> rng, info = np.random.default_rng(0), mne.create_info(["Cz", "Oz"], 128, "eeg")
    >>> rows = []
    >>> for subject in ("P1", "P2", "P3"):
    ...     for label, volts in (("rest", 30e-6), ("task", 10e-6)):
    ...         raw = mne.io.RawArray(rng.normal(0, volts, (2, 1536)), info, verbose="error")
    ...         rows.append({"recording": raw, "subject": subject, "label": label})
    >>> settings = "model=bandpower", "refit=false", "tracking=none"
    >>> metrics = cortiscope.train(rows, *settings, out="runs/objects")
    The model was scored, but not refitted or exported: AUC ... by window.
    Confounds: none found.
    Scores: runs/objects/metrics.json
    >>> metrics["auc"] > 0.9
    True
    """
    from cortiscope.experiments.saved_study import as_manifest

    _check_are_text(settings)
    given = {override_key(setting): setting.partition("=")[2] for setting in settings}
    if taken := [key for key in ("out", "data", "data.path", "sweep") if key in given]:
        raise InputError(
            f"cortiscope.train takes no setting {taken[0]}. Use its arguments, or the command."
        )
    folder = user_path(out) if out is not None else run_folder.new_name()
    run_folder.check_free(folder, given.get("overwrite", "").lower() == "true")
    annotated = "data.target" not in given or "data.mapping" in given
    with as_manifest(study, folder, annotated) as manifest, secrets_out_of_errors():
        composer, overrides = to_overrides(Composer("train"), settings)
        paths = (f"data.path={literal(str(manifest))}", f"out={literal(str(folder))}")
        config = composer.config(["data=manifest", *paths, *overrides])
        _check_launch_settings(config, multirun=False)
        folder = _run_alone(composer, config)
    return {**run_folder.read_metrics(folder), "out": folder}


def windows(
    study: "Iterable[Mapping[str, Any]] | pd.DataFrame | str | os.PathLike[str]", *settings: str
) -> "StudyWindows":
    """Return the windows, labels, subjects and folds that `train` would use with these settings.

    A score of your own on them can stand beside a run's. Faulty windows are repaired or left out.
    Neighbouring windows overlap, so for early stopping hold out whole `subjects`, and never random
    windows.

    Parameters
    ----------
    study : path, DataFrame, or list of dict
        As for `train`, or a BIDS folder.
    *settings
        As on the command line, such as `"data.window=2"`.

    Returns
    -------
    StudyWindows
        It unpacks as `windows, labels, subjects, folds`, and has these attributes:

        - `windows`: (windows, channels, samples) of float32, in µV for voltages. Index it as a
          NumPy array; only those windows are read from the [cache](formats.md#cache). A torch
          `DataLoader` and its workers can read it too, as in `StackDataset(windows, labels)`.
        - `labels`: an index into `classes`; or the values of `targets`, with a column each if there
          are several.
        - `subjects`, `sessions`, `states`, `paths` and `onsets`: one for each window, in the order
          of `predictions.csv`.
        - `folds`: the indices of each fold's training and held-out windows, as scikit-learn's `cv`
          takes them.
        - `sfreq` and `channels`: as the `model` reads them, after the reference and the filters.
          `model=envelope` keeps the recordings' rate, up to 1024 Hz.

    Examples
    --------
    >>> import numpy as np
    >>> import cortiscope
    >>> rng, rows = np.random.default_rng(0), []
    >>> for subject in ("P1", "P2"):
    ...     for label in ("rest", "task"):
    ...         np.save(path := f"{subject}_{label}.npy", rng.normal(0, 20, (2, 1024)))
    ...         rows.append(dict(path=path, subject=subject, label=label, sfreq=128, unit="uV"))
    >>> settings = "model=bandpower", "data.window=2", "data.hop=2"
    >>> X, y, subjects, folds = cortiscope.windows(rows, *settings)
    >>> X.shape, sorted(np.unique(subjects[test]).tolist() for train, test in folds)
    ((16, 2, 256), [['P1'], ['P2']])
    """
    from cortiscope.experiments.saved_study import as_manifest
    from cortiscope.studies.window_array import StudyWindows
    from cortiscope.training.building import build
    from cortiscope.training.training import task_of

    with TemporaryDirectory() as scratch, as_manifest(study, Path(scratch)) as manifest:
        config = settings_for(Path(manifest), settings)
        task = task_of(config, build(config.model), build(config.data))
    return StudyWindows.of(task.cohort, task.splits, task.pipeline)


def settings_for(study: Path, settings: Sequence[str]) -> TrainConfig:
    """Compose the settings of `train` for a manifest or a BIDS folder, where nothing is run."""
    _check_are_text(settings)
    keys = map(override_key, settings)
    if taken := [key for key in keys if key in ("data", "data.path", "sweep")]:
        raise InputError(f"The setting {taken[0]} has no use here. Leave it out.")
    path = user_path(study).absolute()
    source = ["data=bids" if path.is_dir() else "data=manifest", f"data.path={path}"]
    with secrets_out_of_errors():
        composer, overrides = to_overrides(Composer("train"), [*source, "out=unused", *settings])
        config = composer.settings(composer.config(overrides))
    assert isinstance(config, TrainConfig)
    return config


def _check_are_text(settings: Sequence[object]) -> None:
    for setting in settings:
        if not isinstance(setting, str):
            raise InputError(
                f"A setting cannot be a {type(setting).__name__}. Give each as an argument of its "
                'own, as in "model=baf", "data.window=2".'
            )


def _typed_keys(config: DictConfig) -> list[str]:
    overrides: Any = OmegaConf.to_container(config.hydra.overrides, resolve=False)
    return [override_key(line) for line in (*overrides["task"], *overrides["hydra"])]


def _check_launch_settings(config: DictConfig, multirun: bool) -> None:
    """Check the settings of where and how jobs run. `training.effects` checks those of a job."""
    typed = _typed_keys(config)
    of_sweeps = [key for key in typed if re.match(r"hydra[./](launcher|sweep)", key)]
    if of_sweeps and not multirun:
        raise InputError(f"{of_sweeps[0]} has no effect on a single run. Leave it out, or add -m.")
    unused = [key for key in typed if re.match(_UNUSED_OF_HYDRA, key)]
    unused += [
        key for key in ("hydra.callbacks", "hydra.job.env_set") if OmegaConf.select(config, key)
    ]
    for key in dict.fromkeys(unused):
        remedy = " Name the folder with out." if key == "hydra.run.dir" else ""
        warn(f"{key} has no effect, since cortiscope starts the jobs itself.{remedy}")
    if OmegaConf.select(config, "tracking.enabled") is False:
        # An evaluation may still find its predictor in that store.
        names = ["experiment", "subject_data", *([] if "predictor" in config else ["uri"])]
        for key in (f"tracking.{name}" for name in names if f"tracking.{name}" in typed):
            warn(f"{key} has no effect, since tracking is switched off.")


def _run_alone(composer: Composer, config: DictConfig) -> Path:
    """Return the folder of the results, which lies beside `out` if that was taken meanwhile."""
    if OmegaConf.is_missing(config, "out"):
        config.out = str(run_folder.new_name())
    settings = composer.settings(config)
    began = time.time()
    # Imported this late, so that a mistyped setting fails at once.
    from cortiscope.experiments.run import run_alone
    from cortiscope.training.effects import refusing_unused

    with refusing_unused(_typed_keys(config)):
        folder = run_alone(settings)
    tracking.log_run(settings.tracking, folder, began)
    return folder
