"""Writing and opening `predictor.zip`: JSON, arrays and ONNX, which may come from a stranger.

Format: Predictor
-----------------
A predictor is a zip of `predictor.json`, `arrays.npz` and, for networks and a user's torch or ONNX
steps, ONNX files. The JSON has `format`, `format_version` (2; cortiscope 0.1 wrote 1), and:

- `classes`: Their names. A predictor of numbers has `targets` and `target_units` instead.
- `pipeline`: Channels, units, reference, rate, filters, window and hop; `other_samplings` for the
  further members of an ensemble; `auxiliary`, the eye and heart channels that a step reads, and
  `auxiliary_optional` if it can do without; the filters' constants in `design`, the limits of the
  [quality check](methods.md#signal-quality) in `quality`, and the `revision` of the algorithms. For
  [source time courses](../methods/sources.md), their names in `sources` and their filters in
  `unmixing`.
- `decoder`: `members`, each with `signal_steps`, `extractor`, `transforms` and `head`, and their
  `weights`. These weigh probabilities, or with `pools_log_odds` log odds, and `priors` then has a
  factor for each class's odds. A member that the model chose has its family's `name`. Also a
  `smoother`, a `probability_map` with its `scale` and `prevalence`, and for words a `decision`. A
  `centring` among the transforms asks for calibration.
- `baseline`: The band-power decoder, in the same form. It reads the signal as `baseline_sampling`
  says, or without that as the first member does.
- `feature_means`, `baseline_means`: For words, each member's mean features in training, for
  [recalibrating](../methods/speech.md).
- `amplitudes`: Each channel's median SD in training. Without it, the card's `amplitude` stands for
  every voltage.
- `verdict_rule`: The `seconds`, `scale` and `limits` or `margin` of a
  [verdict](methods.md#verdict-on-a-person), and its held-out `scores`.
- `episode_rule`: The `labels` of the classes that come as
  [episodes](methods.md#joining-windows-into-episodes), their `thresholds`, `min_durations` and
  `max_gaps`, and the `max_blind` seconds of poor signal that are bridged.
- `familiarity`: The `usual` value of each measure of
  [unfamiliar signal](methods.md#unfamiliar-signal), and how far from it a `single` window or a
  `sustained` stretch may lie.
- `spread`: How much a training person's outputs varied, for
  [checking a calibration](methods.md#checking-calibration-data).
- `card`: Purpose, cohort, scores and versions, the `protocol` and the `headline` score, its
  `confounds` (null if never tested), and any `pretraining`. With `discovered`, the scores are
  `stability` and `kappa`.

An object with `"@part"` is a fitted part of that kind, from a closed list. `{"@array": name}`
points into `arrays.npz`, and `{"@file": name}` to a member of the zip. A higher version, or an
unknown kind or key, is refused as newer. Each part stores the constants that its output depends on.
A whole algorithm, such as a detector or the quality check, is stored as a `revision`.

`decoder.onnx` (opset 18) takes preprocessed `windows`, as float32 (windows, channels, samples). It
gives the log `envelopes` that the head reads, and the `outputs`: estimates, or logits, of which two
classes share one. A speech decoder is in two parts: `decoder.front.onnx` gives the `envelopes`, and
`decoder.rest.onnx` takes those to the `outputs` and the `sound`. Other graphs, such as an
ensemble's, are named after their place in the JSON.

A head with a kernel, such as an SVM's, holds the features of some training windows. The
[card](formats.md#model-card) holds fingerprints of the training samples, and no name, path or date
of anyone.

Every later release opens every earlier version, and gives the same predictions. An earlier release
cannot open a later version. [Development](../development.md) has the rules for changing one.
"""

import io
import json
import math
import os
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from cortiscope.io.outputs import json_bytes
from cortiscope.io.paths import user_path
from cortiscope.io.text import starts_with
from cortiscope.io.wording import printable
from cortiscope.predictor import DOCUMENT
from cortiscope.predictor.migrations import PREDICTOR_VERSION, migrate_predictor
from cortiscope.predictor.parts import TooNewError, check_fit, pack, unpack
from cortiscope.predictor.predictor import Predictor
from decoders.decoder import Decoder, NotStorableError
from decoders.familiarity import measures_for
from decoders.graphs.checks import TooLargeError, UnsafeError
from decoders.graphs.cost import shared_limits
from decoders.inference import decode_windows
from decoders.networks.speech.target import OnnxSpeechHead
from decoders.preprocessing import Pipeline
from decoders.windows import SlidingWindows
from features.arrays import Array
from features.errors import InputError, advise, silenced_warnings
from features.stored import WindowFormat, require

FORMAT = "cortiscope-predictor"
MAX_UNPACKED_BYTES = 10**9
_MAX_JSON_BYTES = 32 * 10**6
_MAX_DIRECTORY_BYTES = 2**20


def dumps(predictor: Predictor) -> bytes:
    """Return the archive. It holds no time stamp, so the same model gives the same bytes."""
    arrays: dict[str, bytes] = {}
    files: dict[str, bytes] = {}
    file_names = _network_file_names(predictor)

    def with_pointers(data: Any, *place: str | int) -> Any:
        if isinstance(data, list):
            return [with_pointers(item, *place, index) for index, item in enumerate(data)]
        if isinstance(data, dict):
            # The keys of a part are ours, but those of a dictionary may be any text.
            steps = data if "@part" in data else range(len(data))
            pairs = zip(data.items(), steps, strict=True)
            return {key: with_pointers(item, *place, step) for (key, item), step in pairs}
        name = ".".join(map(str, place))
        if isinstance(data, np.ndarray):
            arrays[f"{name}.npy"] = _npy_bytes(data)
            return {"@array": name}
        if isinstance(data, bytes):
            name = file_names.get(name, name)
            files[name] = data
            return {"@file": name}
        return data

    header = {"format": FORMAT, "format_version": PREDICTOR_VERSION}
    document = json_bytes(header | with_pointers(pack(predictor)))
    return _zip_bytes({DOCUMENT: document, "arrays.npz": _zip_bytes(arrays), **files})


def verified(content: bytes) -> bytes:
    """Return an archive from `dumps`, unless `load` would refuse it. Its model is not run."""
    try:
        _read_predictor(io.BytesIO(content), try_out=False)
    except ValueError as error:
        raise NotStorableError(f"the loader would refuse it, since {error}") from error
    return content


def _network_file_names(predictor: Predictor) -> dict[str, str]:
    """Name the graphs of a lone network as the format says, for use outside cortiscope."""
    first, *others = predictor.decoder.members
    extractor, head = (f"decoder.members.0.{step}.graph.onnx" for step in ("extractor", "head"))
    if others:
        return {}
    if isinstance(first.head, OnnxSpeechHead):
        return {extractor: "decoder.front.onnx", head: "decoder.rest.onnx"}
    return {extractor: "decoder.onnx"}


def load(path: str | os.PathLike[str], *, try_out: bool = True) -> Predictor:
    """Open a `predictor.zip`. No code in it is run, and it can read no other file.

    Without `try_out`, its model is not run either. That is for reading its card alone.
    """
    path = user_path(path)
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Give the predictor.zip that training wrote.")
    if not may_be_predictor(path):
        cause = f"{path} is not a predictor. Give the predictor.zip that training wrote."
        remedy = "A recording goes after it, or for stream after --replay."
        raise InputError(advise(cause, remedy, "replay"))
    try:
        with path.open("rb") as file:
            return _read_predictor(file, try_out)
    except TooNewError as error:
        raise InputError(
            f"{path} comes from a newer version of cortiscope ({_safe_message(error)}). "
            "Upgrade to use it."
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
            f"{path} is damaged, or is not a predictor ({_safe_message(error)}). Copy it again, "
            "or train it anew."
        ) from error


def may_be_predictor(path: Path) -> bool:
    """Tell a predictor, whole or damaged, from another kind of file, such as a recording."""
    if path.suffix.lower() in (".zip", ""):
        return path.is_file()
    return path.suffix.lower() not in (".xlsx", ".npz") and starts_with(path, b"PK")


def _safe_message(error: Exception) -> str:
    """Shorten a message that may quote the file, and take out its control characters."""
    return printable(str(error)[:120])


def _read_predictor(file: IO[bytes], try_out: bool) -> Predictor:
    reader = _BoundedReader(file)
    document = json.loads(reader.document())
    if document.pop("format") != FORMAT:
        raise ValueError("another format")
    if (version := document.pop("format_version")) > PREDICTOR_VERSION:
        raise TooNewError(f"format {version}; this one reads up to {PREDICTOR_VERSION}")
    document = reader.resolve(document)
    with warnings.catch_warnings(action="ignore"), silenced_warnings(), shared_limits():
        migrate_predictor(document, version)
        predictor = unpack(document)
        require(isinstance(predictor, Predictor), "outermost part")
        for decoder, pipeline in (
            (predictor.decoder, predictor.pipeline),
            (predictor.baseline, predictor.baseline_pipeline),
        ):
            formats = _checked_formats(decoder, pipeline)
            if try_out:
                _try_out(decoder, pipeline, formats, len(predictor.classes or predictor.targets))
        if try_out and predictor.familiarity:  # So that a stream waits for no compiling.
            measures_for(predictor.pipeline)(np.ones((1, 1, predictor.pipeline.samples)))
    return predictor


def _checked_formats(decoder: Decoder, pipeline: Pipeline) -> list[WindowFormat]:
    """Return the windows of each sampling, unless a part cannot work on those that it gets."""
    formats = [
        WindowFormat(sfreq, len(pipeline.inputs), pipeline.samples_at(sfreq), pipeline.hop)
        for sfreq in (sampling.sfreq for sampling in pipeline.samplings)
    ]
    check_fit([decoder.smoother, decoder.decision], formats[0])
    for member in decoder.members:
        require(member.sampling < len(formats), "member")
        check_fit(member, formats[member.sampling])
    return formats


def _try_out(decoder: Decoder, pipeline: Pipeline, formats: list[WindowFormat], count: int) -> None:
    """Decode simulated signal: mismatched parts fail now, and a stream waits for no compiling."""
    first, *others = (_simulate_windows(windows, len(pipeline.auxiliary)) for windows in formats)
    outputs = decode_windows(decoder, replace(first, other_rates=(*others,)), pipeline.hop)
    if outputs.shape != (first.shape[0], count) or np.isnan(outputs).any():
        raise ValueError("its model gives no value for each class or target")


def _simulate_windows(windows: WindowFormat, auxiliary: int) -> SlidingWindows:
    """Return two windows of a rhythm in noise, in which detectors find something."""
    shape = (windows.channels + auxiliary, 2 * windows.samples)
    signal = 10 * np.random.default_rng(0).standard_normal(shape, dtype=np.float32)
    signal += 50 * np.sin(2 * np.pi * 10 * np.arange(shape[1]) / windows.sfreq)
    inputs, others = np.split(signal, [windows.channels])
    starts = np.array([0, windows.samples])
    return SlidingWindows(inputs, starts, windows.samples, others if auxiliary else None)


def _npy_bytes(array: Array) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def _zip_bytes(members: dict[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


class _BoundedReader:
    """Unpacks files and arrays within a limit, whatever their headers claim.

    Each use of one counts towards the limit, since each makes a copy.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._bytes_left = MAX_UNPACKED_BYTES
        self._files = _open_zip(file)
        self._arrays: zipfile.ZipFile | None = None

    def document(self) -> bytes:
        if self._files.getinfo(DOCUMENT).file_size > _MAX_JSON_BYTES:
            raise TooLargeError(f"its JSON unpacks to more than {_MAX_JSON_BYTES / 1e6:g} MB")
        return self.file(DOCUMENT)

    def resolve(self, data: Any) -> Any:
        """Return JSON with the arrays and files that it points to in their places."""
        if isinstance(data, list):
            return [self.resolve(item) for item in data]
        if not isinstance(data, dict):
            return data
        if isinstance(name := data.get("@array"), str):
            return self.array(name)
        if isinstance(name := data.get("@file"), str):
            return self.file(name)
        return {key: self.resolve(item) for key, item in data.items()}

    def file(self, name: str) -> bytes:
        return self._read(self._files, name)

    def array(self, name: str) -> Array:
        """Only plain numbers are read, so nothing is ever unpickled."""
        if self._arrays is None:
            self._arrays = _open_zip(io.BytesIO(self.file("arrays.npz")))
            # Its arrays count instead.
            self._bytes_left += self._files.getinfo("arrays.npz").file_size
        file = io.BytesIO(content := self._read(self._arrays, f"{name}.npy"))
        if np.lib.format.read_magic(file) != (1, 0):
            raise ValueError(f"the array {name} is of another format")
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        size = math.prod(shape) * dtype.itemsize
        if dtype.kind not in "biuf" or size != len(content) - file.tell():
            raise ValueError(f"the array {name} does not hold the numbers that it should")
        if max(shape, default=0) > len(content):  # An empty array can claim any width.
            raise ValueError(f"the array {name} has an impossible shape")
        values = np.frombuffer(content, dtype, offset=file.tell())
        return values.reshape(shape, order="F" if fortran else "C")

    def _read(self, archive: zipfile.ZipFile, name: str) -> bytes:
        size = archive.getinfo(name).file_size
        self._bytes_left -= size
        _check_size(MAX_UNPACKED_BYTES - self._bytes_left)
        with archive.open(name) as member:
            # With no size, zipfile inflates all before it cuts that to what the header says.
            return member.read(size)


def _open_zip(file: IO[bytes]) -> zipfile.ZipFile:
    guarded = _DirectoryGuard(file)
    archive = zipfile.ZipFile(cast(IO[bytes], guarded))
    guarded.listed = True
    _check_size(sum(member.file_size for member in archive.infolist()))
    # zipfile cannot bound what the other methods unpack in one step.
    methods = {member.compress_type for member in archive.infolist()}
    if methods - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ValueError("it is compressed by another method than deflate")
    return archive


def _check_size(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise TooLargeError(f"it unpacks to more than {MAX_UNPACKED_BYTES / 1e9:g} GB")


class _DirectoryGuard:
    """Keeps zipfile from reading a list of millions of members, as it would on opening."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.listed = False

    def read(self, size: int = -1) -> bytes:
        if size > _MAX_DIRECTORY_BYTES and not self.listed:
            raise TooLargeError("it lists many thousands of files")
        return self._file.read(size)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)
