"""The names of entries: a hash of all that shapes one, and of the code that makes it."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import metadata
from pathlib import Path

import numpy as np

import cortiscope
import decoders
import features

KEY = re.compile(r"(signal|features|fit|projector)-[0-9a-f]{40}")
_LIBRARIES = ("numpy", "scipy", "numba", "PyWavelets", "mne")
_model_code = ContextVar("model_code", default="")


@contextmanager
def for_model_code(digest: str) -> Iterator[None]:
    """Key features and fits by a user's code too, since it may override how they are computed."""
    token = _model_code.set(digest)
    try:
        yield
    finally:
        _model_code.reset(token)


def key_of(kind: str, *identity: object) -> str:
    """`identity` is what JSON can hold, and arrays."""
    code = _model_code.get() if kind in ("features", "fit") else ""
    text = json.dumps([_CODE, code, *identity], default=_plain)
    return f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:40]}"


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    raise TypeError(f"A {type(value).__name__} cannot be part of a key.")


def _code() -> list[str]:
    """Hash the source itself, since a checkout changes while its version number stays."""
    source = hashlib.sha256()
    for package in (cortiscope, decoders, features):
        for path in sorted(Path(package.__path__[0]).rglob("[!.]*.py")):
            source.update(path.read_bytes())
    return [cortiscope.__version__, source.hexdigest(), *map(metadata.version, _LIBRARIES)]


# At import, so that it is the code that runs, even if the files are edited meanwhile.
_CODE = _code()
