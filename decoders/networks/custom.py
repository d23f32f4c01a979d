"""Training a researcher's own network by a plain recipe, and exporting it for a predictor."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from decoders.calibration import subject_centres
from decoders.decoder import NotStorableError
from decoders.examples import Examples
from decoders.heads.fitted import Layers, ScoringHead
from decoders.networks.exporting import applied, onnx_of
from decoders.networks.learner import InitialState, Learner, balanced_weights
from decoders.networks.stages import fit_name, inner_fold, run_stage
from decoders.onnx_parts import FEATURES, USER_NETWORK, Graph, OnnxExtractor
from decoders.training import Schedule, Training
from features.arrays import Array, Windows, evenly, standardised
from features.errors import InputError

ModuleFactory = Callable[[int, int, int], nn.Module]
"""Makes a module for these numbers of channels, samples and outputs."""
_SCALING_WINDOWS = 256
_VALIDATION_WINDOWS = 1000


@dataclass(frozen=True, eq=False)
class TrainedModule:
    module: nn.Module
    head: ScoringHead
    """Takes the module's outputs to probabilities, or to the targets' units."""

    @property
    def description(self) -> str:
        return USER_NETWORK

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


def fit_module(
    examples: Examples, factory: ModuleFactory, training: Training, seed: int
) -> TrainedModule:
    """Train on all but an inner fold, and keep the epoch that does best on that."""
    labels, count = examples.labels, len(examples.classes)
    if examples.continuous:
        examples = replace(examples, labels=standardised(labels))
    train = examples
    validation = None
    if inner := inner_fold(examples, seed):
        train = examples.subset(inner.train)
        validation = examples.subset(inner.test[evenly(len(inner.test), _VALIDATION_WINDOWS)])

    with torch.random.fork_rng([]):
        module = _built(factory, train, seed)
        # The layers are part of the name, so that an edited network meets no old checkpoint.
        layers = hashlib.sha256(repr(module).encode()).hexdigest()[:8]
        name = f"{fit_name(examples, labels)}-{layers}"
        initialise = partial(InitialState, {}, module.state_dict(), {})
        make = partial(_ModuleLearner, factory=factory, examples=train, validation=validation)
        module.load_state_dict(run_stage(name, initialise, make, training, seed)["state_dict"])

    scale, shift = np.ones(count), np.zeros(count)
    if examples.continuous:
        scale, shift = labels.std(axis=0), labels.mean(axis=0)
    if examples.calibrated:  # Each person's mean output gives way to that of the training people.
        outputs = partial(applied, module.eval(), device=torch.device("cpu"))
        centres = subject_centres(outputs, examples)[np.unique(examples.metadata.subject)]
        shift = shift + scale * centres.mean(axis=0)
    head = ScoringHead(None, Layers([np.diag(scale)], [shift]), examples.continuous)
    return TrainedModule(module.eval(), head)


class _ModuleLearner(Learner):
    """Adam at a constant rate, on batches with the classes balanced."""

    loss_limit = np.inf

    def __init__(
        self,
        initial: InitialState,
        schedule: Schedule,
        seed: int,
        factory: ModuleFactory,
        examples: Examples,
        validation: Examples | None,
    ) -> None:
        super().__init__(_built(factory, examples, seed), initial, schedule, seed)
        self.examples, self.validation = examples, validation

    def batch(self, rng: np.random.Generator) -> tuple[Array, ...]:
        return self.balanced_batch(self.examples, rng)

    def loss(self, *batch: Tensor) -> Tensor:
        windows, labels, _ = batch
        return self._by_window(self.network(windows), labels).mean()

    def validate(self) -> float | None:
        if (examples := self.validation) is None:
            return None
        outputs = torch.from_numpy(applied(self.network, examples.windows, self.device))
        losses = self._by_window(outputs, torch.as_tensor(examples.labels))
        return float(losses.numpy() @ balanced_weights(examples.strata))

    def rate(self) -> float:
        return self.schedule.learning_rate

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(self.seed * 2**16 + self.current_epoch)  # for dropout
        super().on_train_epoch_start()

    def _by_window(self, outputs: Tensor, labels: Tensor) -> Tensor:
        if self.examples.continuous:
            return (outputs - labels.float()).square().mean(dim=1)
        return functional.cross_entropy(outputs, labels.long(), reduction="none")


def _built(factory: ModuleFactory, examples: Examples, seed: int) -> nn.Module:
    total, channels, samples = examples.windows.shape
    sample, count = examples.windows[evenly(total, _SCALING_WINDOWS)], len(examples.classes)
    torch.manual_seed(seed)
    module = _Scaled(factory(channels, samples, count), np.median(sample.std(axis=2), axis=0))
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
