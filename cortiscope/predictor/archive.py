"""`predictor.zip`: JSON, arrays and ONNX, from which only the parts listed here can be built.

A part is a dataclass, stored field by field, so renaming a field changes the format.
docs/predictors.md describes the format and how to change it.
"""

import io
import json
import os
import warnings
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from cortiscope.io.outputs import json_bytes
from cortiscope.io.paths import user_path
from cortiscope.io.wording import printable
from cortiscope.predictor.card import Card
from cortiscope.predictor.members import Members, TooLargeError
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.vetting import check_types, vet
from cortiscope.studies.windower import Pipeline
from decoders.adaptation import Adapted, Correction
from decoders.calibration import Spread
from decoders.contract import NotStorableError
from decoders.decisions import Spotter
from decoders.feature_decoder import FeatureDecoder, Joined
from decoders.graphs import UnsafeError
from decoders.heads.fitted import Head, KernelMachine, Layers, Scaler
from decoders.networks.envelope.onnx_decoder import OnnxDecoder
from decoders.networks.speech.onnx_decoder import OnnxSpeechDecoder
from decoders.networks.speech.target import Target
from decoders.runtime import Graph
from decoders.states.chain import Chain
from features.arrays import Array
from features.baf.projection import Projection
from features.bandpower import BandPower
from features.epilepsy.event_rates import EventRates
from features.errors import InputError
from features.oscillations.descriptors import Describer
from features.speech.high_gamma import BinnedPower

FORMAT, FORMAT_VERSION = "cortiscope-predictor", 1
PARTS: dict[str, type] = {
    "predictor": Predictor,
    "card": Card,
    "pipeline": Pipeline,
    "feature_decoder": FeatureDecoder,
    "baf": Projection,
    "band_power": BandPower,
    "oscillations": Describer,
    "event_rates": EventRates,
    "joined": Joined,
    "head": Head,
    "scaler": Scaler,
    "layers": Layers,
    "kernel_machine": KernelMachine,
    "network": OnnxDecoder,
    "speech_network": OnnxSpeechDecoder,
    "graph": Graph,
    "speech_target": Target,
    "binned_power": BinnedPower,
    "spotter": Spotter,
    "chain": Chain,
    "adapted": Adapted,
    "correction": Correction,
    "spread": Spread,
}
_KINDS = {part: kind for kind, part in PARTS.items()}


class _TooNewError(Exception):
    pass


def dumps(predictor: Predictor) -> bytes:
    """Return the archive. It holds no time stamp, so the same model gives the same bytes."""
    arrays: dict[str, Array] = {}
    networks: dict[str, bytes] = {}
    document = {"format": FORMAT, "format_version": FORMAT_VERSION}
    document |= _packed(predictor, "", arrays, networks)
    npz = _zipped({f"{name}.npy": _npy(array) for name, array in arrays.items()})
    return _zipped({"predictor.json": json_bytes(document), "arrays.npz": npz, **networks})


def load(path: str | os.PathLike[str]) -> Predictor:
    """Open a `predictor.zip`. No code in it is run, and it can read no other file."""
    path = user_path(path)
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Give the predictor.zip that training wrote.")
    try:
        return _loaded(path)
    except _TooNewError as error:
        raise InputError(
            f"{path} comes from a newer version of cortiscope ({_shown(error)}). Upgrade to use it."
        ) from error
    except TooLargeError as error:
        raise InputError(
            f"{path} is beyond the limits for a predictor: {error}. Check where it came from, or "
            "train a smaller model."
        ) from error
    except UnsafeError as error:
        raise InputError(
            f"{path} is refused: {error}. cortiscope does not write such predictors, so check "
            "where it came from."
        ) from error
    except ImportError as error:
        raise InputError(f"{path} needs the package {error.name}. Install it with pip.") from error
    except PermissionError as error:
        raise InputError(f"{path} cannot be read. Check its permissions.") from error
    except Exception as error:  # Damage shows as any of a dozen exceptions of zip, JSON and NumPy.
        raise InputError(
            f"{path} is damaged, or is no predictor ({_shown(error)}). "
            "Copy it again, or train it anew."
        ) from error


def _shown(error: Exception) -> str:
    """The text may come from the file, and is not to steer a terminal."""
    return printable(str(error)[:120])


def _loaded(path: Path) -> Predictor:
    with path.open("rb") as file:
        members = Members(file)
        document = json.loads(members.document())
        if document.pop("format") != FORMAT:
            raise ValueError("another format")
        if (version := document.pop("format_version")) > FORMAT_VERSION:
            raise _TooNewError(f"format {version}; this one reads up to {FORMAT_VERSION}")
        predictor = _unpacked(document, members)
    with warnings.catch_warnings(action="ignore"):
        vet(predictor)
    return predictor


def _packed(value: Any, place: str, arrays: dict[str, Array], networks: dict[str, bytes]) -> Any:
    if isinstance(value, bytes):
        networks[name := place[1:]] = value
        return {"@file": name}
    if isinstance(value, np.ndarray):
        arrays[place[1:]] = value
        return {"@array": place[1:]}
    if isinstance(value, list):
        return [
            _packed(item, f"{place}.{index}", arrays, networks) for index, item in enumerate(value)
        ]
    if type(value) in _KINDS:
        own = {
            f.name: _packed(getattr(value, f.name), f"{place}.{f.name}", arrays, networks)
            for f in fields(value)
        }
        return {"@part": _KINDS[type(value)], **own}
    if not isinstance(value, str | int | float | dict | tuple | None):
        raise NotStorableError("it is Python code, and a predictor holds none")
    return value


def _unpacked(value: Any, members: Members) -> Any:
    if isinstance(value, list):
        return [_unpacked(item, members) for item in value]
    if isinstance(value, dict) and isinstance(value.get("@array"), str):
        return members.array(value["@array"])
    if isinstance(value, dict) and isinstance(value.get("@file"), str):
        return members.file(value["@file"])
    if isinstance(value, dict) and isinstance(kind := value.get("@part"), str):
        if kind not in PARTS:
            raise _TooNewError(f"it has a part of the kind {kind!r}")
        if unknown := value.keys() - {"@part", *(field.name for field in fields(PARTS[kind]))}:
            raise _TooNewError(f"its {kind} has the setting {min(unknown)!r}")
        part = PARTS[kind](**{k: _unpacked(v, members) for k, v in value.items() if k != "@part"})
        check_types(part)
        return part
    return value


def _npy(array: Array) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def _zipped(members: dict[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
