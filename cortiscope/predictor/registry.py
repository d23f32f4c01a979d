"""Predictors in MLflow's registry: `models:/NAME/1`, `models:/NAME/latest`, `models:/NAME@ALIAS`.

Only `predictor.zip` is fetched, and never the code that a registered model carries for serving.

Format: Predictors in MLflow
----------------------------
`cortiscope library register NAME` makes a version of the library a registered model. An adapted
version is registered as `workload-P7`, and one that needs calibration must be adapted first.

The registered version points at the run that trained it, and has its flags and confounds as tags.
That run is found by the tag `cortiscope.model_hash`, a hash of what was fitted, so it may be a
sweep's job, and its states may have been named since. An adapted version points at the run of the
version that it came from. If the store has no such run, the version gets a run of its own, and the
command says so. A predictor is made from single subjects' recordings, so a server, even on
localhost, gets it only with `--subject-data`.

- `models:/workload/1`: That version. MLflow counts its own; the tags `cortiscope.library` and
  `sha256` name the library's.
- `models:/workload/latest`: The newest version.
- `models:/workload@champion`: The version that has this alias in MLflow.

Every command that takes a predictor takes these, and so does `cortiscope.load`. The store is
`MLFLOW_TRACKING_URI`, or else `sqlite:///runs/mlflow.db`. `evaluate` takes `tracking.uri`, and
keeps the version's number in `config.yaml`. Only `predictor.zip` is fetched, and its checksum is
verified, so no code from the store is run. `cortiscope library add models:/workload/1` keeps a
copy, which needs no MLflow.
"""

import atexit
import hashlib
import json
import re
import shutil
import tempfile
import zipfile
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from cortiscope.io.mlflow_client import StoreError, connect, explaining_failures, store_uri
from cortiscope.io.paths import file_checksum
from cortiscope.io.run_files import METRICS
from cortiscope.io.wording import listed
from cortiscope.predictor import DOCUMENT
from features.errors import InputError

MODEL_HASH_TAG = "cortiscope.model_hash"
"""The tag by which the run that trained a predictor is found. It holds the `model_hash`."""
_MODEL_URI = re.compile(r"models:/(?P<name>[^/]+?)(?:/(?P<version>[^/]+)|@(?P<alias>[^/@]+))/?")
_NAMES_SHOWN = 12


def is_model_uri(wanted: object) -> bool:
    return isinstance(wanted, str) and wanted.startswith("models:/")


def model_hash(predictor_file: Path) -> str:
    """Hash what was fitted. A sweep's ranking and `cortiscope name` leave this hash as it is."""
    digest = hashlib.sha256()
    with zipfile.ZipFile(predictor_file) as archive:
        for name in sorted(archive.namelist()):
            content = archive.read(name)
            if name == DOCUMENT:
                fitted = json.loads(content) | {"card": None, "classes": None}
                content = json.dumps(fitted, sort_keys=True).encode()
            digest.update(content)
    return digest.hexdigest()


def numbered_uri(model_uri: str, tracking_uri: str | None = None) -> str:
    """Return `models:/NAME/VERSION` for what an alias or `latest` means at present."""
    uri = store_uri(tracking_uri)
    with _fetching(model_uri, uri):
        version = _find_version(model_uri, uri)[1]
    return f"models:/{version.name}/{version.version}"


def download(model_uri: str, tracking_uri: str | None = None) -> Path:
    """Return the predictor's file, in a private folder that lasts as long as this process."""
    uri = store_uri(tracking_uri)
    with _fetching(model_uri, uri):
        client, version = _find_version(model_uri, uri)
        source = client.get_model_version_download_uri(version.name, version.version)
        return _downloaded(client.tracking_uri, source, version.run_id, version.tags.get("sha256"))


def _fetching(model_uri: str, uri: str) -> AbstractContextManager[None]:
    setting = "MLFLOW_TRACKING_URI (for evaluate, tracking.uri), which names the store"
    return explaining_failures(f"{model_uri} was not fetched from", uri, setting)


def _find_version(model_uri: str, uri: str) -> tuple[Any, Any]:
    """Return the client, and the `ModelVersion`."""
    if not (parts := _MODEL_URI.fullmatch(model_uri)):
        raise InputError(
            f"{model_uri} names no version of a model. Write models:/NAME/1, models:/NAME/latest "
            "or models:/NAME@ALIAS."
        )
    client = connect(uri, create=False)
    name, number = parts["name"], parts["version"]
    try:
        if parts["alias"] and parts["alias"].lower() != "latest":
            return client, client.get_model_version_by_alias(name, parts["alias"])
        if number and number.isdecimal():
            return client, client.get_model_version(name, number)
        # Any other word is one of MLflow's stages, such as Production.
        stages = None if (number or "latest").lower() == "latest" else [number]
        if versions := client.get_latest_versions(name, stages):
            return client, max(versions, key=lambda version: int(version.version))
    except Exception as error:
        code = getattr(error, "error_code", "")
        if code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            raise
    raise _not_found(client, name)


def _not_found(client: Any, name: str) -> StoreError:
    models = {model.name: model for model in client.search_registered_models()}
    if name not in models:
        has = f"It has: {listed(models, _NAMES_SHOWN)}. " if models else ""
        return StoreError("it has no such model", f"{has}Add one with cortiscope library register.")
    aliases = [f"models:/{name}@{alias}" for alias in client.get_registered_model(name).aliases]
    newest = [f"models:/{name}/{version.version}" for version in models[name].latest_versions or ()]
    choices = listed([*newest, *aliases], _NAMES_SHOWN)
    return StoreError(
        "it has no such version or alias", f"Use one such as {choices}." if choices else ""
    )


@cache
def _downloaded(tracking_uri: str, source: str, run_id: str | None, sha256: str | None) -> Path:
    from mlflow.artifacts import download_artifacts

    folder = tempfile.mkdtemp(prefix="cortiscope-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    place = {"dst_path": folder, "tracking_uri": tracking_uri}
    # A run's own predictor.zip may have been registered with MLflow's tools.
    file = source if source.endswith(".zip") else f"{source.rstrip('/')}/data/predictor.zip"
    try:
        path = Path(download_artifacts(file, **place))
    except Exception as error:
        if not re.search(r"No such (artifact|file)|RESOURCE_DOES_NOT_EXIST|404", str(error)):
            raise
        raise StoreError(
            "its files hold no predictor.zip", "Register one with cortiscope library register."
        ) from error
    if sha256 and file_checksum(path) != sha256:
        raise StoreError(
            "its predictor.zip does not match the checksum with which it was registered",
            "Restore the store's files from a backup, or delete that version and register it "
            "again.",
        )
    if run_id:
        # From this, `evaluate` knows whom it was trained on. A server may not have been given it.
        with suppress(Exception):
            download_artifacts(run_id=run_id, artifact_path=METRICS, **place)
    return path
