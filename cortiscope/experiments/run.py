"""One run: from its settings, through training or evaluation, to the files in its folder."""

import io
import json
import os
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from itertools import accumulate, product
from pathlib import Path
from typing import Any

from cortiscope.experiments import model_code, run_folder
from cortiscope.experiments.config_files import config_yaml
from cortiscope.experiments.inventory import checksum, locked
from cortiscope.experiments.resuming import CheckpointFolder, StudyReader
from cortiscope.experiments.run_folder import COST, REPORT_CONTENT
from cortiscope.io.hypnograms import class_stages
from cortiscope.io.installation import __version__
from cortiscope.io.mlflow_client import absolute_uri
from cortiscope.io.outputs import csv_bytes, json_bytes
from cortiscope.io.paths import user_path
from cortiscope.io.progress import say
from cortiscope.io.run_files import (
    CONFIG,
    EPISODES,
    METRICS,
    PREDICTIONS,
    REPORT,
    SLEEP,
    SPOTTED,
    SUBJECTS,
)
from cortiscope.io.tables import MAX_MANIFEST_ROWS, read_table
from cortiscope.io.uris import without_secrets
from cortiscope.io.wording import listed
from cortiscope.predictor import DOCUMENT, PREDICTOR, archive
from cortiscope.predictor.lookup import predictor_file
from cortiscope.predictor.migrations import with_current_targets
from cortiscope.predictor.registry import is_model_uri, numbered_uri
from cortiscope.reports.runs.run_report import RunReport, run_report
from cortiscope.reports.runs.selection import selection_of_job, with_selection
from cortiscope.studies.cache import for_model_code
from cortiscope.studies.study import COLUMNS
from cortiscope.training.building import build
from cortiscope.training.config import EvaluateConfig, Folds, RunConfig, TrainConfig
from cortiscope.training.evaluation import evaluate
from cortiscope.training.results import RunResult, ScoredRun
from cortiscope.training.summary import SCORING, RunSummary
from cortiscope.training.training import score_only, train
from cortiscope.training.weights import weights_path
from decoders.chain import Model
from features.errors import InputError, by_gravity, collected_warnings

Metrics = dict[str, Any]

_DATA_PATHS = ("path", "sounds", "forward")
# Where and how a job runs, which may change when a sweep is started again.
_IGNORED_ON_RESUME = {
    "out",
    "overwrite",
    "from_sweep",
    "refit",
    "tracking",
    "trainer.accelerator",
    "trainer.devices",
}


def run_alone(settings: RunConfig) -> Path:
    """Do a run that is no part of a sweep, print its finding, and return its folder."""
    if isinstance(settings, TrainConfig) and settings.split.set_aside:
        # The names take the place of their number, so that config.yaml tells who they were.
        settings.split.set_aside = StudyReader().set_aside(settings)
        say(f"Set aside: {listed(settings.split.set_aside)}.")
    folder = user_path(settings.out)
    completes = _was_only_scored(folder, settings)
    if completes and refits(settings):
        settings = replace(settings, overwrite=True)
    folder, summary = write_results(settings, in_sweep=completes and settings.from_sweep)
    print(summary, flush=True)
    return folder


def _was_only_scored(folder: Path, settings: RunConfig) -> bool:
    """Whether the folder holds the scores of these very settings, with no predictor or report."""
    return run_folder.is_only_scored(folder) and not differences(folder, settings)


def run_job(settings: RunConfig) -> None:
    """Do one job of a sweep, and print the finding of its report."""
    _, summary = write_results(settings, in_sweep=True)
    if refits(settings):  # In one write, since jobs side by side share the terminal.
        print(summary + "\n", end="", flush=True)


def refits(settings: RunConfig) -> bool:
    """Whether a run goes on from its scores to a predictor and a report."""
    return not (isinstance(settings, TrainConfig) and settings.refit is False)


def write_results(
    settings: RunConfig, in_sweep: bool, more_metrics: Callable[[ScoredRun], Metrics] = lambda _: {}
) -> tuple[Path, str]:
    """Do the work and keep its results. Return their folder, and the lines that sum them up.

    A run `in_sweep` also keeps its report's content, so that the sweep can `record_selection`.
    """
    folder = user_path(settings.out)
    if isinstance(settings, EvaluateConfig) and is_model_uri(settings.predictor):
        # An alias may come to mean another version, during the run or before it is repeated.
        numbered = numbered_uri(settings.predictor, settings.tracking.uri)
        settings = replace(settings, predictor=numbered)
    check_out(folder, settings, settings.overwrite)
    code = model_code.source_files(settings)
    digest = model_code.source_digest(settings)
    with collected_warnings() as messages, for_model_code(digest):
        result = _train_or_evaluate(settings)
    notes = by_gravity(messages)
    grave = [note for note in notes if note.gravity == "grave"]
    metrics = result.metrics() | more_metrics(result) | {"warnings": notes, "grave_warnings": grave}
    if digest:
        metrics["model_code"] = digest
    yaml = config_yaml(portable_config(settings))
    if not isinstance(result, RunResult):
        # With no report to quote config.yaml, only its checksum shows that it is this run's.
        metrics |= {"refitted": False, "config_sha256": checksum(yaml.encode())}
    summary = RunSummary.of(metrics)
    selection = selection_of_job(summary) if settings.from_sweep else None

    files = code | result.files()
    files |= {
        CONFIG: yaml.encode(),
        PREDICTIONS: csv_bytes(result.predictions()),
        METRICS: json_bytes(metrics),
    }
    if result.cpu_seconds is not None:
        # A run that is completed finds its features or networks at hand, so the first cost holds.
        completes = _was_only_scored(folder, settings)
        first = run_folder.read_text(folder / COST).encode() if completes else b""
        files[COST] = first or json_bytes({"cpu_seconds": round(result.cpu_seconds, 3)})
    if selection:
        files |= _with_selection(files, selection)
    finding = f"The model was scored, but not refitted or exported: {summary.named_score}."
    if isinstance(result, RunResult):
        report = run_report(
            result, settings, yaml, messages, selection["finding"] if selection else None
        )
        if selection:
            report = with_selection(report, selection, before=selection)
        taken = run_folder.users_figures(run_folder.run_inventory(run_folder.final_path(folder)))
        report, figures = report.with_figure_files(taken)
        files |= figures | report.files()
        finding, files[REPORT] = report.finding, report.html().encode()
        if in_sweep:
            files[REPORT_CONTENT] = report.to_json()
    trained = isinstance(settings, TrainConfig)
    folder = run_folder.write_run(folder, files, settings.overwrite, trained)

    shown = run_folder.final_path(folder)
    links = [f"Predictor: {shown / PREDICTOR}"] if PREDICTOR in files else []
    links.append(f"Report: {shown / REPORT}" if REPORT in files else f"Scores: {shown / METRICS}")
    confounds = [] if summary.states else [f"Confounds: {summary.confound_check.brief}."]
    return folder, "\n".join([finding, *confounds, *links])


def _train_or_evaluate(settings: RunConfig) -> ScoredRun:
    if isinstance(settings, EvaluateConfig):
        file = predictor_file(settings.predictor, settings.tracking.uri)
        return evaluate(settings, archive.load(file), build(settings.data))
    assert isinstance(settings, TrainConfig)
    checkpoints_for = partial(CheckpointFolder, settings)
    if not isinstance(model := build(settings.model), Model):
        raise InputError(
            f"{type(model).__name__} is not a whole model. List it as a step of a decoders.Chain, "
            "or inherit from decoders.NetworkModel or decoders.EstimatorModel."
        )
    work = train if refits(settings) else score_only
    return work(settings, model, build(settings.data), checkpoints_for)


def check_out(folder: Path, settings: RunConfig, overwrite: bool) -> None:
    """Refuse, before the work, a folder in which this run would cost the user a file."""
    names = [*run_folder.TRAINING_FILES]
    if isinstance(settings, EvaluateConfig):
        names = [*run_folder.COMMON_FILES, EPISODES]
        if any(os.path.lexists(folder / name) for name in (SPOTTED, SUBJECTS, SLEEP)):
            predictor = archive.load(predictor_file(settings.predictor, settings.tracking.uri))
            if predictor.spotter:
                names.append(SPOTTED)
            if class_stages(predictor.classes):
                names.append(SLEEP)
            if predictor.card.scored_by != "window" or predictor.verdict_rule:
                names.append(SUBJECTS)
    inputs = input_paths(settings)
    if run_folder.is_finished(folder):
        inputs += _event_files(settings)
    run_folder.check_free(folder, overwrite, [*names, *model_code.source_files(settings)], inputs)


def input_paths(settings: RunConfig) -> list[Path]:
    paths = [settings.data.get(key) for key in _DATA_PATHS]
    if isinstance(settings, TrainConfig) and settings.test:
        paths += [settings.test.data.get(key) for key in _DATA_PATHS]
    if isinstance(settings, EvaluateConfig):
        paths.append(settings.predictor)
    if isinstance(settings, TrainConfig) and settings.trainer.init_from:
        paths.append(weights_path(settings.trainer.init_from))
    return [user_path(str(path)) for path in paths if path]


def _event_files(settings: RunConfig) -> list[Path]:
    """Return the files of events that a manifest names. A run's predictions can serve as one."""
    manifest = user_path(str(settings.data.get("path") or ""))
    if not manifest.is_file():
        return []
    encoding = str(settings.data.get("encoding") or "utf-8")
    try:
        with warnings.catch_warnings(action="ignore"):
            lines = read_table(manifest, COLUMNS, MAX_MANIFEST_ROWS, encoding).lines
    except InputError:  # Reading the study will say what is wrong with it.
        return []
    cells = {line.cells["events"] for line in lines if "events" in line.cells}
    return [manifest.parent / os.path.expanduser(cell) for cell in cells]  # noqa: PTH111


def portable_config(settings: RunConfig) -> dict[str, Any]:
    """Return the settings as `config.yaml` keeps them: valid from any folder, with no secret."""
    config = asdict(settings)
    if "predictor" in config and not is_model_uri(config["predictor"]):
        # A name in the library may later mean a newer version.
        config["predictor"] = str(predictor_file(config["predictor"]).absolute())
    sources = [section["data"] for section in (config, config.get("test")) if section]
    for data, key in product(sources, _DATA_PATHS):
        if data.get(key) is not None and (key, data[key]) != ("forward", "sphere"):
            data[key] = str(user_path(str(data[key])).absolute())
    if "trainer" in config:
        config["trainer"]["resume"] = None  # A repeat needs no checkpoint.
        config["refit"] = None  # A repeat gives the predictor and the report.
        if init_from := config["trainer"]["init_from"]:
            config["trainer"]["init_from"] = str(user_path(init_from).absolute())
    config["overwrite"] = False  # A repeat must not replace the run that it repeats.
    config["out"] = str(run_folder.final_path(Path(settings.out)))
    config["tracking"]["uri"] = uri = without_secrets(settings.tracking.uri)
    with suppress(InputError):  # A store that cannot be reached costs no result.
        config["tracking"]["uri"] = absolute_uri(uri)
    return config


def differences(folder: Path, settings: RunConfig, given: Collection[str] = ()) -> list[str]:
    """Name the settings in which the finished run in `folder` is not this one.

    A default that came or changed after that run was scored counts only if its key is `given`.
    """
    if not (folder / CONFIG).is_file():
        return [CONFIG]
    old = run_folder.with_dotted_keys(with_current_targets(run_folder.read_config(folder)))
    if "split.folds" in old:  # A run that lacks a key of the split had its default.
        old = run_folder.with_dotted_keys({"split": asdict(Folds())}) | old
    new = run_folder.with_dotted_keys(portable_config(settings))
    keys = [key for key in new | old if old.get(key) != new.get(key)]
    metrics = run_folder.read_metrics(folder)
    if metrics["scoring"] != SCORING:
        keys = [key for key in keys if key in given or key != "split.group"]
    if metrics["versions"]["cortiscope"] != __version__:
        # The keys of a mapping such as trainer.optimizer are not new if it was null.
        keys = [key for key in keys if key in given or not old.keys().isdisjoint(_within(key))]
    if metrics.get("model_code", "") != model_code.source_digest(settings):
        keys.append("the code of the model")
    return list(filter(_matters, keys))


def settings_that_matter(folder: Path) -> dict[str, Any]:
    """Return a finished run's settings and its code's hash, without where and how it ran."""
    config = run_folder.read_config(folder) if (folder / CONFIG).is_file() else {}
    flat = run_folder.with_dotted_keys(with_current_targets(config))
    flat["code"] = run_folder.read_metrics(folder).get("model_code")
    return {key: value for key, value in flat.items() if _matters(key) and value is not None}


def _within(key: str) -> Iterator[str]:
    """Yield the sections that hold a dotted key, and then the key."""
    return accumulate(key.split("."), "{}.{}".format)


def _matters(key: str) -> bool:
    return not {key, key.partition(".")[0]} & _IGNORED_ON_RESUME


def record_selection(folder: Path, selection: Metrics) -> None:
    """Have a finished run say what a sweep made of it, in its metrics, card and report.

    A file that the user has changed is left to them. So is the report of version 0.1, which kept
    no content to render it from.
    """
    before = run_folder.read_metrics(folder).get("selection")
    if before == json.loads(json_bytes(selection)):
        return
    with locked(folder):
        finished = (folder / METRICS).stat()
        inventory = run_folder.run_inventory(folder)
        intact = inventory.intact().keys()
        files = {}
        if {REPORT, REPORT_CONTENT} <= intact:
            report = RunReport.from_json((folder / REPORT_CONTENT).read_bytes())
            report = with_selection(report, selection, before)
            files = {REPORT: report.html().encode(), REPORT_CONTENT: report.to_json()}
            files |= {name: content for name, content in report.files().items() if name in intact}
        unmarked = {name: (folder / name).read_bytes() for name in intact & {PREDICTOR, METRICS}}
        inventory.write(files | _with_selection(unmarked, selection))
        # This time is logged as that at which the job ended.
        os.utime(folder / METRICS, ns=(finished.st_atime_ns, finished.st_mtime_ns))


def _with_selection(files: dict[str, bytes], selection: Metrics) -> dict[str, bytes]:
    """Return the predictor and the metrics, if they are among the files, with this selection."""
    marked = {}
    if PREDICTOR in files:
        marked[PREDICTOR] = _predictor_with_selection(files[PREDICTOR], selection)
    if METRICS in files:
        metrics = json.loads(files[METRICS])
        if "chance_test" in metrics:  # It does not allow for the other jobs.
            metrics["chance_test"]["above_chance"] = False
        marked[METRICS] = json_bytes(metrics | {"selection": selection})
    return marked


def _predictor_with_selection(content: bytes, selection: Metrics) -> bytes:
    """Change the card alone, so that the file stays in the format in which it was written."""
    confirmed = bool(selection["confirmation"] and selection["confirmation"]["above_chance"])
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer, "w") as new:
        for member in old.infolist():
            data = old.read(member)
            if member.filename == DOCUMENT:
                document = json.loads(data)
                document["card"] |= {"selection": selection["summary"], "confirmed": confirmed}
                if "verdict" in document["card"]:
                    document["card"]["verdict"] = "above chance" if confirmed else ""
                data = json_bytes(document)
            new.writestr(member, data)
    return buffer.getvalue()
