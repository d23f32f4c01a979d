"""Training a researcher's own network, and turning it into a decoder that a predictor can store."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from decoders.calibration import subject_centres
from decoders.decoder import NotStorableError
from decoders.examples import Examples
from decoders.heads.fitted import Layers, ScoringHead
from decoders.networks import stages
from decoders.networks.custom.learner import Learner
from decoders.networks.envelope.fitting import inner_fold
from decoders.networks.envelope.start import Start
from decoders.networks.exporting import applied, onnx_of
from decoders.onnx_parts import FEATURES, OWN_NETWORK, Graph, OnnxExtractor
from decoders.training import Checkpoints, Schedule
from features.arrays import Array, Windows, evenly, standardised
from features.errors import InputError

Blueprint = Callable[[int, int, int], nn.Module]
_SCALING_WINDOWS = 256


def fit_network(
    blueprint: Blueprint,
    schedule: Schedule,
    checkpoints: Checkpoints | None,
    examples: Examples,
    seed: int,
) -> "CustomDecoder":
    """Train on all but an inner fold, and keep the epoch that does best on that."""
    labels, count = examples.labels, len(examples.classes)
    if examples.continuous:
        examples = replace(examples, labels=standardised(labels))
    train, watched = examples, None
    if inner := inner_fold(examples, seed):
        train, watched = (examples.subset(index) for index in inner)

    def make(start: Start, schedule: Schedule, seed: int) -> Learner:
        module = _built(blueprint, train, seed)
        module.load_state_dict(start.weights)
        return Learner(module, start, train, watched, schedule, seed)

    with torch.random.fork_rng([]):
        module = _built(blueprint, train, seed)
        # The layers are part of the name, so that an edited network meets no old checkpoint.
        layers = hashlib.sha256(repr(module).encode()).hexdigest()[:8]
        name, start = (
            f"{stages.name_of(examples, labels)}-{layers}",
            Start({}, module.state_dict(), {}),
        )
        done = stages.run_stage(
            name, lambda: start, make, schedule, stages.Store(checkpoints), seed
        )
    module.load_state_dict(done["state_dict"])

    scale, shift = np.ones(count), np.zeros(count)
    if examples.continuous:
        scale, shift = labels.std(axis=0), labels.mean(axis=0)
    if examples.calibrated:  # Each person's mean output gives way to that of the training people.
        outputs = partial(applied, module.eval(), device=torch.device("cpu"))
        centres = subject_centres(outputs, examples)[np.unique(examples.layout.subject)]
        shift = shift + scale * centres.mean(axis=0)
    head = ScoringHead(None, Layers([np.diag(scale)], [shift]), examples.continuous)
    return CustomDecoder(module.eval(), head)


def _built(blueprint: Blueprint, examples: Examples, seed: int) -> nn.Module:
    total, channels, samples = examples.windows.shape
    some, count = examples.windows[evenly(total, _SCALING_WINDOWS)], len(examples.classes)
    torch.manual_seed(seed)
    module = _Scaled(blueprint(channels, samples, count), np.median(some.std(axis=2), axis=0))
    with torch.no_grad():  # This also gives lazy layers their sizes.
        shape = tuple(module.eval()(torch.zeros(2, channels, samples)).shape)
    if shape != (2, count):
        raise InputError(
            f"The model's network gives {shape} for two windows, and must give (2, {count}): one "
            "output for each class or target."
        )
    return module.train()


class _Scaled(nn.Module):
    """The network, after each channel is divided by its typical SD in the training windows."""

    sd: Tensor

    def __init__(self, inner: nn.Module, sd: Array) -> None:
        super().__init__()
        self.inner = inner
        self.register_buffer("sd", torch.tensor(np.where(sd > 0, sd, 1), dtype=torch.float32))

    def forward(self, windows: Tensor) -> Tensor:
        return self.inner(windows / self.sd[:, None])


@dataclass(frozen=True, eq=False)
class CustomDecoder:
    module: nn.Module
    head: ScoringHead
    """Takes the module's outputs to probabilities, or to the targets' units."""

    @property
    def description(self) -> str:
        return OWN_NETWORK

    @property
    def axes(self) -> tuple[str, ...]:
        return ("feature",)

    def __call__(self, windows: Windows) -> Array:
        return applied(self.module, windows, torch.device("cpu"))

    def predict(self, features: Array) -> Array:
        return self.head.predict(features)

    def exported_head(self, features: Array) -> ScoringHead:
        return self.head

    def exported_extractor(self, windows: Array) -> OnnxExtractor:
        noise = np.random.default_rng(0).standard_normal((3, *windows.shape[1:]), dtype=np.float32)
        noise *= self.module.get_buffer("sd").numpy()[:, np.newaxis]
        try:
            onnx = onnx_of(self.module, torch.from_numpy(noise[:2]), "windows", [FEATURES])
            stored = OnnxExtractor(Graph(onnx))
            outputs = stored(noise)
        except NotStorableError:
            raise
        except Exception as error:  # The exporter and the runtime have dozens of kinds.
            cause = str(error.__cause__ or error).strip().partition("\n")[0][:200]
            raise NotStorableError(f"its network has no form in plain ONNX ({cause})") from error
        if not np.allclose(outputs, self(noise), rtol=1e-3, atol=1e-3):
            raise NotStorableError("its network gives other outputs in ONNX than in torch")
        return stored
