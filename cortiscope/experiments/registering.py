"""A library's predictor as a version in MLflow's model registry."""

import tempfile
import time
import warnings
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from cortiscope.experiments import tracking
from cortiscope.experiments.uris import is_local, without_secrets
from cortiscope.library import served
from cortiscope.predictor.library import LibraryEntry
from cortiscope.predictor.predictor import Predictor
from cortiscope.training.config import Tracking
from features.errors import InputError

_PACKAGES = ("cortiscope", "decoders", "features")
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


def register(
    entry: LibraryEntry, predictor: Predictor, uri: str, subject_data: bool = False
) -> str:
    """Return the model's URI. A predictor that is there already is not registered again."""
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
    try:
        with warnings.catch_warnings(action="ignore"):
            store = tracking.MlflowStore(Tracking(uri=uri, subject_data=subject_data))
            if store.takes_subject_data:
                version = _find_version(store, name, entry) or _add_version(store, name, entry)
                return f"models:/{name}/{version}"
    except Exception as error:  # Each store fails in its own way.
        raise InputError(
            f"{entry} was not registered in MLflow at {without_secrets(uri)} "
            f"({tracking.describe_error(error, uri)}). Check --tracking-uri."
        ) from error
    raise refusal


def _find_version(store: tracking.MlflowStore, name: str, entry: LibraryEntry) -> Any:
    order = ["version_number DESC"]
    newest = store.client.search_model_versions(f"name = '{name}'", order_by=order)[:1]
    return next(
        (model.version for model in newest if model.tags.get("sha256") == entry.sha256), None
    )


def _add_version(store: tracking.MlflowStore, name: str, entry: LibraryEntry) -> Any:
    client = store.client
    tags = {"cortiscope.library": str(entry), "sha256": entry.sha256}
    run = store.begin(f"register {entry}", tags, time.time()).info
    with tempfile.TemporaryDirectory() as folder:
        _save(entry, Path(folder) / "model")
        client.log_artifacts(run.run_id, str(Path(folder) / "model"), "model")
    client.set_terminated(run.run_id)
    if not client.search_registered_models(f"name = '{name}'"):
        client.create_registered_model(name)
    source = f"{run.artifact_uri}/model"
    version = client.create_model_version(name, source, run.run_id, tags, description=entry.purpose)
    return version.version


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
        code_paths=[import_module(name).__path__[0] for name in _PACKAGES],
        pip_requirements=[f"{name}=={metadata.version(name)}" for name in _REQUIREMENTS],
        signature=ModelSignature(params=params),
    )
