"""Finding and opening an MLflow store, and saying plainly why it has failed.

Tracking and the registry of predictors share this. MLflow is imported only by `connect`.
"""

import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit
from uuid import uuid4

from cortiscope.io.paths import user_path
from cortiscope.io.uris import is_local, redacted, without_secrets
from features.errors import InputError

DEFAULT_URI = "sqlite:///runs/mlflow.db"
_SQLITE = re.compile(r"sqlite(?:\+pysqlite)?:///(?P<path>[^?]*)(?P<query>.*)", re.DOTALL)
_ENVIRONMENT = {
    # Recent versions refuse a store that is a folder, such as `mlruns`, unless this is set.
    "MLFLOW_ALLOW_FILE_STORE": "true",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # With MLflow's defaults, a server that has gone would hold a run up for many minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
}
_LOG_IN = "Set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN."
# A pattern of an error's code and text, its cause, and its remedy. The first match counts.
# Of a proxy's answer in JSON, MLflow keeps the text but not the HTTP status.
_SERVER_FAILURES = (
    (
        r"^(UNAUTHENTICATED|CUSTOMER_UNAUTHORIZED)|error code 401|Response: .*(?i:unauthori)",
        "the server wants a valid login, HTTP 401",
        _LOG_IN,
    ),
    (
        r"^PERMISSION_DENIED|error code 403|Response: .*(?i:forbidden)",
        "the server denies access, HTTP 403",
        f"Ask its administrator for access, or use another account. {_LOG_IN}",
    ),
    (r"not in a valid JSON format", "a web page answers in its place, such as a login", _LOG_IN),
    (r"error code 404", "something other than MLflow answers there, HTTP 404", ""),
    (
        r"CERTIFICATE_VERIFY_FAILED",
        "the server's certificate is not trusted",
        "Set MLFLOW_TRACKING_SERVER_CERT_PATH to the certificate of its issuer.",
    ),
    (
        r"(?:too many|error code) ([45]\d\d)",
        r"the server answers with HTTP \1",
        "Try again later, or ask its administrator.",
    ),
    (r"API request to", "the server does not answer", ""),
)


class StoreError(Exception):
    """A failure of a store. Its arguments are the cause and the remedy, which may be empty."""


def store_uri(given: str | None = None) -> str:
    """Return the store that is `given`, or else the one to which training logs by default."""
    return given or os.environ.get("MLFLOW_TRACKING_URI") or DEFAULT_URI


def absolute_uri(uri: str) -> str:
    """Return a URI that names the same store from any folder. A server's stays as it is."""
    if match := _SQLITE.fullmatch(uri):
        path = _local_path(match["path"]).as_posix().replace("%", "%25").replace("?", "%3F")
        return f"sqlite:///{path}{match['query']}"
    if uri and is_local(uri) and not uri.startswith(("sqlite", "file://")):
        return _local_path(uri.removeprefix("file:")).as_uri()
    return uri


def _local_path(text: str) -> Path:
    """`%20` is a space, as in any URI, unless it stands in the name of a folder that exists."""
    path = user_path(text)
    if not any("%" in folder.name and folder.exists() for folder in path.parents):
        path = user_path(unquote(text))
    return path.absolute()


def artifact_folder(uri: str) -> str | None:
    """Return where a SQLite store keeps its runs' files: beside it, whatever the working folder."""
    match = _SQLITE.fullmatch(uri)
    return match and (_local_path(match["path"]).parent / "mlartifacts").as_uri()


def connect(uri: str, create: bool = True) -> Any:
    """Return an `MlflowClient`. A store in files that do not exist is made only if `create`."""
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    from filelock import FileLock
    from mlflow import MlflowClient

    for name in ("mlflow", "alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.ERROR)
    # MLflow keeps a store for each URI, so a relative one would outlive a change of folder.
    uri = absolute_uri(uri)
    match = _SQLITE.fullmatch(uri)
    place = _local_path(match["path"] if match else urlsplit(uri).path) if is_local(uri) else None
    if not create and place and not place.exists():
        raise StoreError("there is no such store", "")
    if not (match and place):
        return MlflowClient(uri)
    if not create:
        return MlflowClient(_sqlalchemy_uri(place) + match["query"])
    place.parent.mkdir(parents=True, exist_ok=True)
    # Two processes that both find a store empty would both migrate it, and break it.
    with FileLock(place.with_name(f".{place.name}.lock")):
        if not place.exists():
            _create_database(place, artifact_folder(uri))
        return MlflowClient(_sqlalchemy_uri(place) + match["query"])


def _sqlalchemy_uri(database: Path) -> str:
    """SQLAlchemy decodes `%20` in a path only from version 2.1 on, so it has to write the URI."""
    from sqlalchemy import URL

    return URL.create("sqlite", database=database.as_posix()).render_as_string()


def _create_database(database: Path, artifacts: str | None) -> None:
    """Build a new store aside, since one that is killed in mid-migration can never be opened."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    for leftover in database.parent.iterdir():
        if leftover.name.startswith(f".{database.name}.part"):
            leftover.unlink()
    draft = database.with_name(f".{database.name}.part{uuid4().hex}")
    SqlAlchemyStore(_sqlalchemy_uri(draft), artifacts).engine.dispose()
    draft.replace(database.resolve())


def describe_failure(error: Exception, uri: str, setting: str) -> str:
    """Return `MLflow at URI (cause). Remedy.`, with no secret. `setting` names the store."""
    cause, remedy = _cause_and_remedy(error, uri)
    return f"MLflow at {without_secrets(uri)} ({cause}). {remedy or f'Check {setting}.'}"


def _cause_and_remedy(error: Exception, uri: str) -> tuple[str, str]:
    if isinstance(error, StoreError):
        return error.args[0], error.args[1]
    code = getattr(error, "error_code", type(error).__name__)
    for pattern, cause, remedy in _SERVER_FAILURES:
        if match := re.search(pattern, f"{code} {error}"):
            return match.expand(cause), remedy
    if isinstance(error, ModuleNotFoundError):
        return f"{error.name} is not installed", "Install it with pip."
    if without_secrets(uri) != uri:
        return str(code), ""  # A library that misreads a URI may quote any piece of its password.
    return redacted(str(error)).strip().partition("\n")[0][:200], ""


@contextmanager
def explaining_failures(opening: str, uri: str, setting: str) -> Iterator[None]:
    """Turn any failure of a store into an `InputError`, whose text begins with `opening`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # Each store fails in its own way.
        raise InputError(f"{opening} {describe_failure(error, uri, setting)}") from error
