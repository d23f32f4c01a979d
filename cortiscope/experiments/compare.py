"""`cortiscope compare`: run a suite, or put finished runs side by side.

Format: Comparison folder
-------------------------
- `report.html`: The answer, the table of models by studies with chance and cost, a forest plot, and
  each person's scores.
- `figures/`: [Each figure](../reviewers/reports.md) as SVG, with its numbers as CSV.
- `table.csv`, `table.tex`: The table of models by studies: a row for each study and model, and a
  `tabular` for `booktabs`.
- `scores.csv`: `study, model, subject, metric, score`: a row for each held-out person.
- `pairs.csv`: `study, model, other, difference, low, high, p`, then `p_uncorrected, units,
  confounds, too_few`: a row for each pair in each study, and for the study `all`.
- `rest-baf/`, ...: Each job's scores, predictions and `config.yaml`.

The cost is the CPU time of a model's cross-validation, without the preprocessing that all models
share. It is less where the features were found in the [cache](formats.md#cache), and leaves out a
GPU's time.

Given finished runs, `compare` writes the same page and tables. Runs are named by their model or,
where two have the same, by their folder. They are refused unless they held out the same people,
with the same recordings and labels.

If a job has a confound, the page says so below its finding, and the tables gain a column that names
it. To filter by, `table.csv` and a sweep's `leaderboard.csv` always have `confounds` (the names,
`none` or `not tested`), `confound_verdict` (the gravest) and `confounds_not_excluded`. A job with a
confound is still ranked.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cortiscope.experiments import leaderboard, run_folder, sweep_folder
from cortiscope.experiments.finished_jobs import JobFolder, read_jobs
from cortiscope.experiments.inventory import refuse_to_replace
from cortiscope.experiments.overrides import literal, secrets_out_of_errors
from cortiscope.experiments.run import settings_that_matter
from cortiscope.experiments.suite import SuiteSweeper
from cortiscope.experiments.suite_file import read_suite
from cortiscope.experiments.sweep import shared_config, sweep
from cortiscope.io.outputs import check_writable, json_bytes
from cortiscope.io.paths import user_path
from cortiscope.io.run_files import REPORT, SWEEP_STATE
from cortiscope.io.wording import joined
from cortiscope.training.comparison import Comparison
from cortiscope.training.entries import (
    MODEL,
    SEEDS,
    STUDY,
    TRAINING_SUBJECTS,
    FinishedJob,
    mismatch,
    studies_of_suite,
)
from features.errors import InputError, errors_about


def compare(words: Sequence[str], out: str | None, config_dir: Path | None) -> int:
    """`words` are a suite's file and settings for all its jobs, or the folders of runs."""
    settings = [word for word in words if "=" in word and not os.path.lexists(word)]
    paths = [user_path(word) for word in words if word not in settings]
    if absent := [path for path in paths if not path.exists()]:
        raise InputError(f"{absent[0]} does not exist. Give a suite's YAML file, or runs' folders.")
    if len(paths) == 1 and not paths[0].is_dir():
        with secrets_out_of_errors():
            return _run_suite(paths[0], settings, out, config_dir)
    if len(paths) < 2:
        raise InputError("Give a suite's YAML file, or the folders of two or more finished runs.")
    if settings or config_dir:
        raise InputError("Finished runs take no settings. Give only their folders, and --out.")
    _compare_runs(paths, user_path(out) if out else run_folder.new_name())
    return 0


def _run_suite(path: Path, settings: list[str], out: str | None, config_dir: Path | None) -> int:
    if out:
        settings = [*settings, f"out={literal(out)}"]
    sweeper = SuiteSweeper(read_suite(path), settings, config_dir)
    with errors_about(path):
        config = shared_config(sweeper.composer, sweeper.first_overrides())
    if not config.hydra.sweeper._target_.endswith("BasicSweeper") or config.hydra.sweeper.params:
        raise InputError("A suite lists its own jobs. Of sweep=, it takes only joblib and slurm.")
    return sweep(sweeper, config)


def _compare_runs(folders: Sequence[Path], home: Path) -> None:
    for folder in folders:
        if not run_folder.is_finished(folder):
            raise InputError(
                f"{folder} holds no finished run. Give one suite's file, or folders that each have "
                "a metrics.json, such as those of a sweep's jobs."
            )
    if len({folder.resolve() for folder in folders}) < len(folders):
        raise InputError("One run is given twice. Leave it out once.")
    if (home / SWEEP_STATE).exists():
        raise InputError(f"{home} holds a sweep or a suite. Choose another --out.")
    check_writable(home / REPORT)
    names = sweep_folder.result_names("runs")
    refuse_to_replace(sweep_folder.sweep_inventory(home).in_the_way(names))

    jobs = read_jobs(
        JobFolder(folder, Path(os.path.relpath(folder.resolve(), home.resolve())).as_posix(), {})
        for folder in folders
    )
    for folder, job in zip(folders[1:], jobs[1:], strict=True):
        _check_alike(jobs[0], job, f"{folders[0]} and {folder}")
    comparison = Comparison("runs", studies_of_suite(_named(folders, jobs)))
    leaderboard.write_comparison(home, comparison)
    leaderboard.show(home, comparison)


def _check_alike(first: FinishedJob, second: FinishedJob, both: str) -> None:
    if first.run.scoring != second.run.scoring:
        raise InputError(
            f"{both} were scored in different ways, by two versions of cortiscope. Repeat the "
            "earlier one from its config.yaml."
        )
    if cause := mismatch(first, second):
        if alone := sorted(set(first.run.subjects) ^ set(second.run.subjects)):
            cause += f" (only one has {joined(alone, most=6)})"
        raise InputError(
            f"{both} {cause}, so they cannot be compared. Give runs of one study, or list several "
            "studies in a suite."
        )


def _named(folders: Sequence[Path], jobs: Sequence[FinishedJob]) -> list[FinishedJob]:
    """Name each run by its model or, if two models have one name, by its folder.

    Runs that differ only by a seed or by the number of training subjects get the same name.
    """
    sizes, models = [], []
    seen = set[bytes]()
    for folder in folders:
        settings = settings_that_matter(folder)
        sizes.append(str(settings.pop(TRAINING_SUBJECTS, None) or "null"))
        seeds = [settings.pop(key, None) for key in SEEDS]
        model = json_bytes(sorted(settings.items()))
        run = model + json_bytes([sizes[-1], seeds])
        # A second run of the very same settings is no further seed.
        models.append(os.fsencode(folder) if run in seen else model)
        seen.add(run)
    firsts = [models.index(model) for model in models]
    choices = ([job.model for job in jobs], [folder.resolve().name for folder in folders], folders)
    names = next(names for names in choices if len({names[i] for i in firsts}) == len(set(firsts)))
    study = jobs[0].source.name
    return [
        replace(job, settings={STUDY: study, MODEL: str(names[first]), TRAINING_SUBJECTS: size})
        for job, first, size in zip(jobs, firsts, sizes, strict=True)
    ]
