"""A library's predictor as a version in MLflow's model registry."""

import tempfile
import time
from contextlib import suppress
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, NamedTuple

from cortiscope.experiments import tracking
from cortiscope.io.installation import PACKAGES
from cortiscope.io.mlflow_client import connect, explaining_failures
from cortiscope.io.uris import is_local, without_secrets
from cortiscope.library import served
from cortiscope.predictor.library import Library, LibraryEntry, find
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.registry import MODEL_HASH_TAG, model_hash
from cortiscope.training.config import Tracking
from features.errors import InputError

# The packages that a served model needs in order to predict.
_REQUIREMENTS = (
    "annotated-types",
    "edfio",
    "filelock",
    "lazy-loader",
    "mne",
    "numba",
    "numpy",
    "onnx",
    "onnxruntime",
    "pandas",
    "pydantic",
    "pywavelets",
    "pyyaml",
    "rich",
    "scipy",
    "threadpoolctl",
)


class Registered(NamedTuple):
    uri: str
    """Such as `models:/workload/1`."""
    trained_by: str | None
    """The name and ID of the run that trained it, if the store has that."""


def register(
    entry: LibraryEntry, predictor: Predictor, uri: str, subject_data: bool = False
) -> Registered:
    """Add a version under the run that trained it, unless it is the newest one already."""
    if predictor.calibration == "subject":
        raise InputError(
            f"{entry} needs each person's calibration, which a request cannot carry. Register a "
            "version from: cortiscope library adapt"
        )
    # A version that is adapted to one person must not become the newest of the common name.
    name = f"{entry.name}-{entry.person}" if entry.person else entry.name
    refusal = InputError(
        f"MLflow at {without_secrets(uri)} keeps its models on a server, and {entry} is made from "
        "single subjects' recordings. To upload it, pass --subject-data."
    )
    if not (subject_data or is_local(uri)):
        raise refusal
    with explaining_failures(f"{entry} was not registered in", uri, "--tracking-uri"):
        client = connect(uri)
        if version := _find_version(client, name, entry):
            run = client.get_run(version.run_id)
        else:
            run = _training_run(client, entry) or _run_of_registering(entry, uri)
            # A database on this machine may keep its runs' files in a bucket.
            if not (subject_data or is_local(run.info.artifact_uri)):
                raise refusal
            version = _add_version(client, name, entry, predictor, run.info)
    trained_by = f"{run.info.run_name!r} ({run.info.run_id})"
    model_uri = f"models:/{name}/{version.version}"
    return Registered(model_uri, trained_by if MODEL_HASH_TAG in run.data.tags else None)


def _find_version(client: Any, name: str, entry: LibraryEntry) -> Any:
    newest = client.search_model_versions(f"name = '{name}'", order_by=["version_number DESC"])[:1]
    return next((model for model in newest if model.tags.get("sha256") == entry.sha256), None)


def _training_run(client: Any, entry: LibraryEntry) -> Any:
    """Return the newest run that gave this predictor, or the one that it was adapted from."""
    library = Library(entry.folder.parent.parent)
    with suppress(InputError):  # That version may have been removed.
        while entry.parent and (parent := find(library, entry.parent)).version < entry.version:
            entry = parent
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    wanted = f"tags.`{MODEL_HASH_TAG}` = '{model_hash(entry.path)}'"
    return next(iter(client.search_runs(experiments, wanted, max_results=1)), None)


def _run_of_registering(entry: LibraryEntry, uri: str) -> Any:
    """MLflow keeps a model's files in a run, so make one for a model that was trained elsewhere."""
    store = tracking.MlflowStore(Tracking(uri=uri))
    run = store.begin(f"register {entry}", {"cortiscope.library": str(entry)}, time.time())
    store.client.set_terminated(run.info.run_id)
    return run


def _add_version(
    client: Any, name: str, entry: LibraryEntry, predictor: Predictor, run: Any
) -> Any:
    artifacts = f"model-{entry.sha256[:12]}"  # A run also holds the versions adapted from its own.
    with tempfile.TemporaryDirectory() as folder:
        _save(entry, Path(folder) / "model")
        client.log_artifacts(run.run_id, str(Path(folder) / "model"), artifacts)
    if not client.search_registered_models(f"name = '{name}'"):
        client.create_registered_model(name)
    tags = {"cortiscope.library": str(entry), "sha256": entry.sha256}
    tags |= tracking.artefact_tags(predictor.card.artefact_checks)
    tags |= tracking.confound_tags(predictor.card.confound_check)
    source = f"{run.artifact_uri}/{artifacts}"
    return client.create_model_version(name, source, run.run_id, tags, description=entry.purpose)


def _save(entry: LibraryEntry, folder: Path) -> None:
    """The code goes with the model, since no package index is asked for cortiscope."""
    from mlflow import pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import ParamSchema, ParamSpec

    params = ParamSchema([ParamSpec("sfreq", "double", 0.0), ParamSpec("unit", "string", "uV")])
    pyfunc.save_model(
        str(folder),
        loader_module=served.__name__,
        data_path=str(entry.path),
        code_paths=[import_module(name).__path__[0] for name in PACKAGES],
        pip_requirements=[f"{name}=={metadata.version(name)}" for name in _REQUIREMENTS],
        signature=ModelSignature(params=params),
    )
