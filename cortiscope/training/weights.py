"""A run's `weights.safetensors`, and reading weights from any file without running code.

Beside the tensors, the file says what another run needs to know: each network's rate, channels and
classes, and the hashes by which the recordings that it was trained on are recognised.
"""

import base64
import json
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from cortiscope.io.paths import user_path
from cortiscope.io.run_files import METRICS, WEIGHTS
from cortiscope.predictor import DOCUMENT
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.recognition import KnownSamples
from cortiscope.training.curves import records_of
from decoders.training import NetworkWeights
from features.arrays import Array
from features.errors import InputError

_KEY = "cortiscope"
_FORMAT = 1
_HUGGING_FACE_FILE = "model.safetensors"


class _Network(BaseModel):
    prefix: str
    member: int
    family: str
    sfreq: float | None
    channels: list[str]
    classes: list[str]


class _Description(BaseModel):
    format: int
    networks: list[_Network]
    fingerprint: str
    subjects: int
    complete: bool
    hashed_channels: list[list[str]]
    recordings: list[str]
    sample_hashes: str


class WeightsFile(NamedTuple):
    networks: list[NetworkWeights]
    known: KnownSamples | None = None
    """None if another program wrote the file."""
    fingerprint: str = ""
    """That of its run's card."""
    subjects: int = 0
    """How many that run trained on, without those of any run before it."""
    complete: bool = False
    """False if any training, at the start of a chain of runs too, was on unknown recordings."""


def weights_bytes(predictor: Predictor, complete: bool) -> bytes | None:
    """Return the file for a predictor that is not yet exported, if it has a trained network.

    A lone network's tensors keep the names that they have in its torch module.
    """
    if not (records := records_of(predictor.decoder)):
        return None
    from safetensors.numpy import save

    networks = []
    arrays = dict[str, Array]()
    for member, record in records.items():
        weights = record.weights
        prefix = f"member{member + 1}." if len(predictor.decoder.members) > 1 else ""
        arrays |= {prefix + name: array for name, array in weights.arrays.items()}
        networks.append(
            _Network.model_validate(vars(weights) | {"prefix": prefix, "member": member})
        )
    known = KnownSamples.of(predictor.card, predictor.pipeline.channels)
    description = _Description(
        format=_FORMAT,
        networks=networks,
        fingerprint=predictor.card.fingerprint,
        subjects=len(predictor.card.subjects),
        complete=complete,
        hashed_channels=known.channels,
        recordings=known.digests,
        sample_hashes=base64.b64encode(known.hashes.astype("<u8").tobytes()).decode(),
    )
    return save(arrays, {_KEY: description.model_dump_json()})


def weights_path(init_from: str) -> Path:
    """Return the file that `trainer.init_from` means."""
    path = user_path(init_from)
    if not path.exists():
        raise InputError(
            f"trainer.init_from: {path} does not exist. Give a run's folder, or a file of weights."
        )
    if path.is_file() and not _is_predictor(path):
        return path
    for name in (WEIGHTS, _HUGGING_FACE_FILE):
        if (path / name).is_file():
            return path / name
    remedy = "Give the folder of a finished run of a network, or a file of weights"
    if (path / METRICS).is_file() and any(path.glob("checkpoints/*.ckpt")):
        remedy = (
            "An earlier version wrote none. To get them from its checkpoints, run: cortiscope "
            f"train --config-name {path / 'config.yaml'} trainer.resume={path} out=NEW"
        )
    raise InputError(f"trainer.init_from: {path} holds no weights to train on. {remedy}.")


def read_weights(path: Path) -> WeightsFile:
    """Read safetensors, or a file of `torch.save` that holds only tensors and plain values."""
    try:
        tensors, text = _tensors_in(path)
        arrays = {name: _array(tensor) for name, tensor in tensors.items()}
        if not all(np.isfinite(array).all() for name, array in arrays.items() if "weight" in name):
            raise ValueError("some weights are NaN or infinite")
        if text and json.loads(text)["format"] > _FORMAT:
            raise InputError(f"{path} comes from a newer version of cortiscope. Upgrade to use it.")
        return _described(arrays, text) if text else WeightsFile([NetworkWeights(arrays)])
    except InputError:
        raise
    except Exception as error:  # Damage shows as any of a dozen exceptions.
        raise InputError(
            f"trainer.init_from: {path} is damaged, or holds more than tensors, which is never "
            "loaded since it could run code. Give safetensors, or a file of "
            "torch.save(network.state_dict())."
        ) from error


def _tensors_in(path: Path) -> tuple[Mapping[str, Any], str]:
    import torch
    from safetensors import safe_open

    with path.open("rb") as file:
        # Safetensors begins with the length of its JSON header, in eight bytes.
        if file.read(9)[8:] == b"{":
            with safe_open(path, "pt") as opened:
                names = opened.keys()
                metadata = opened.metadata() or {}
                return {name: opened.get_tensor(name) for name in names}, metadata.get(_KEY, "")
        file.seek(0)
        content = torch.load(file, "cpu", weights_only=True)
    if "state_dict" in content and content.keys() & {"finished", "start"}:
        raise InputError(
            f"trainer.init_from: {path} is the checkpoint of one fit, and does not record whom it "
            "was trained on. Give the folder of its run."
        )
    nested = (content.get(key) for key in ("state_dict", "model_state_dict", "model"))
    state = next((value for value in nested if isinstance(value, dict)), content)
    if not (tensors := {name: value for name, value in state.items() if torch.is_tensor(value)}):
        raise ValueError("it has no tensors")
    return tensors, ""


def _array(tensor: Any) -> Array:
    """NumPy has no bfloat16."""
    return np.array((tensor.float() if tensor.is_floating_point() else tensor).detach().numpy())


def _described(arrays: dict[str, Array], text: str) -> WeightsFile:
    description = _Description.model_validate_json(text)
    networks = []
    for network in description.networks:
        weights = NetworkWeights({}, **network.model_dump(exclude={"prefix"}))
        names = [name for name in arrays if name.startswith(network.prefix)]
        of_network = {name.removeprefix(network.prefix): arrays[name] for name in names}
        networks.append(replace(weights, arrays=of_network))
    hashes = np.frombuffer(base64.b64decode(description.sample_hashes), "<u8")
    known = KnownSamples(description.hashed_channels, description.recordings, hashes)
    return WeightsFile(
        networks, known, description.fingerprint, description.subjects, description.complete
    )


def _is_predictor(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return DOCUMENT in archive.namelist()
