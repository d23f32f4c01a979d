"""Training a researcher's own network by a plain recipe, and exporting it for a predictor."""

import hashlib
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import parametrize

from decoders.calibration import centred, subject_centres
from decoders.examples import Examples
from decoders.graphs.parts import FEATURES, USER_NETWORK, OnnxExtractor
from decoders.heads.fitted import Layers, ScoringHead
from decoders.networks.components import callbacks_of
from decoders.networks.exporting import applied, verified_graph
from decoders.networks.learner import InitialState, Learner
from decoders.networks.losses import calibrated_cross_entropy
from decoders.networks.stages import curve_of, fit_name, inner_fold, run_stage
from decoders.networks.transfer import frozen_names, pretrained_for, transferred, weights_of
from decoders.training import Curve, Schedule, Training, TrainingRecord
from features.arrays import Array, Windows, balanced_weights, evenly, standardised
from features.errors import InputError

ModuleFactory = Callable[[int], nn.Module]
"""Makes a module with this number of outputs."""
_SCALING_WINDOWS = 256
_VALIDATION_WINDOWS = 1000
_STATISTICS_BATCHES = 4
# Each epoch's share of the averaged weights grows as this power of its number.
_AVERAGING_POWER = 2
# From random weights, a network may learn nothing that holds for new people in its first epochs.
_MIN_EPOCHS_IN_PATIENCES = 3


@dataclass(frozen=True, eq=False)
class TrainedModule:
    module: nn.Module
    head: ScoringHead
    """Takes the module's outputs to probabilities, or to the targets' units."""
    record: TrainingRecord

    @property
    def description(self) -> str:
        return USER_NETWORK

    @property
    def axes(self) -> tuple[str, ...]:
        return ("feature",)

    def __call__(self, windows: Windows) -> Array:
        return applied(self.module, windows)

    def predict(self, features: Array) -> Array:
        return self.head.predict(features)

    def exported_head(self, features: Array) -> ScoringHead:
        return self.head

    def exported_extractor(self, windows: Array) -> OnnxExtractor:
        noise = np.random.default_rng(0).standard_normal((3, *windows.shape[1:]), dtype=np.float32)
        noise *= self.module.get_buffer("sd").numpy()[:, np.newaxis]
        graph = verified_graph(self.module, noise, "windows", FEATURES, tolerance=1e-3)
        return OnnxExtractor(graph)


def fit_module(
    examples: Examples,
    factory: ModuleFactory,
    input_scale: float | None,
    training: Training,
    seed: int,
) -> TrainedModule:
    """Search for the number of epochs on an inner fold, and then train on all the examples.

    The windows are divided by `input_scale`, or else by each channel's typical SD.
    """
    labels = examples.labels
    count = len(examples.classes)
    if examples.continuous:
        examples = replace(examples, labels=standardised(labels))
    total, channels, samples = examples.windows.shape
    sd = np.median(examples.windows[evenly(total, _SCALING_WINDOWS)].std(axis=2), axis=0)
    build = partial(_built, factory, np.full(channels, input_scale) if input_scale else sd, samples)

    with torch.random.fork_rng([]):
        module = build(count, seed)
        frozen = _transfer(module, partial(build, count + 1, seed), examples, training)
        # The layers are part of the name, so that an edited network meets no old checkpoint.
        layers = hashlib.sha256(repr(module).encode()).hexdigest()[:8]
        name = f"{fit_name(examples, labels)}-{layers}"
        initialise = partial(InitialState, {}, module.state_dict(), {})

        def stage(name: str, train: Examples, held: Examples | None, like: Curve | None) -> Any:
            make = partial(_ModuleLearner, partial(build, count), train, held)
            return run_stage(name, initialise, make, training, seed, frozen, like)

        curves, logit_scale = [], 1.0
        inner = inner_fold(examples, seed, "train for trainer.max_epochs")
        if inner and training.schedule.max_epochs:
            held = examples.subset(inner.test[evenly(len(inner.test), _VALIDATION_WINDOWS)])
            final = stage(name, examples.subset(inner.train), held, None)
            if "epochs" in final:  # A fit that an earlier version finished had no refit.
                curves.append(curve_of("search", final, final["epochs"]))
                # Half-way to 1, on a log scale: one small split measures it roughly.
                logit_scale = np.sqrt(final["logit_scale"])
                final = stage(f"{name}-refit", examples, None, curves[0])
        else:
            final = stage(name, examples, None, None)
    module.load_state_dict(final["state_dict"])
    record = TrainingRecord(
        [*curves, curve_of("refit", final)], weights_of("user", module.inner.state_dict(), examples)
    )
    _fold_in_constraints(module.eval())

    scale, shift = np.full(count, logit_scale), np.zeros(count)
    if examples.continuous:
        scale, shift = labels.std(axis=0), labels.mean(axis=0)
    if examples.calibrated:  # Each person's mean output gives way to that of the training people.
        subjects = np.unique(examples.metadata.subject)
        centres = subject_centres(partial(applied, module), examples)[subjects]
        shift = shift + scale * centres.mean(axis=0)
    head = ScoringHead(None, Layers([np.diag(scale)], [shift]), examples.continuous)
    return TrainedModule(module, head, record)


def _transfer(
    module: "_Scaled", wider: Callable[[], "_Scaled"], examples: Examples, training: Training
) -> set[str]:
    """Load any pretrained weights, and return the names of the parameters that are frozen."""
    schedule = training.schedule
    source = pretrained_for("user", examples, training)
    if not (source or schedule.freeze):
        return set()
    inner = module.inner
    head = _head_of(inner, wider().inner)
    if source:
        new = () if schedule.keep_head else head
        inner.load_state_dict(transferred(inner.state_dict(), source, new))
    names = frozen_names(schedule, dict(inner.named_parameters()), head)
    return {f"inner.{name}" for name in names}


def _head_of(module: nn.Module, wider: nn.Module) -> Collection[str]:
    """Return the names of the tensors whose shape changes with one more output."""
    shapes = {name: tensor.shape for name, tensor in wider.state_dict().items()}
    return [
        name for name, tensor in module.state_dict().items() if shapes.get(name) != tensor.shape
    ]


def _fold_in_constraints(module: nn.Module) -> None:
    """Make plain weights of those that are computed, since ONNX has no max-norm, for example."""
    for layer in list(module.modules()):
        for name in list(getattr(layer, "parametrizations", ())):
            parametrize.remove_parametrizations(layer, name)


class _ModuleLearner(Learner):
    """A constant rate, on batches with the classes balanced.

    What is validated and kept is a running average of the epochs' weights (Izmailov et al. 2018).
    The weights themselves swing so widely that new people's scores would depend on the last batch.
    """

    loss_limit = np.inf

    def __init__(
        self,
        build: Callable[..., nn.Module],
        examples: Examples,
        validation: Examples | None,
        initial: InitialState,
        schedule: Schedule,
        seed: int,
    ) -> None:
        super().__init__(build(seed), initial, schedule, seed)
        self.examples, self.validation = examples, validation
        self._average = initial.weights
        self._logit_scales = list[float]()
        kinds = [kind for callback in callbacks_of(schedule) for kind in type(callback).__mro__]
        self._averages = not any(kind.__name__.endswith("WeightAveraging") for kind in kinds)

    @property
    def validates(self) -> bool:
        return self.validation is not None

    @property
    def out_of_patience(self) -> bool:
        least = _MIN_EPOCHS_IN_PATIENCES * self.schedule.patience
        return len(self.history) >= least and super().out_of_patience

    def batch(self, rng: np.random.Generator) -> tuple[Array, ...]:
        return self.balanced_batch(self.examples, rng)

    def loss(self, *batch: Tensor) -> Tensor:
        windows, labels, _ = batch
        usual = functional.mse_loss if self.examples.continuous else functional.cross_entropy
        return (self.chosen_loss or usual)(self.network(windows), labels)

    def validate(self) -> float | None:
        if (examples := self.validation) is None:
            return None
        outputs = applied(self.network, examples.windows, self.device)
        if examples.calibrated:
            outputs = centred(outputs, examples.metadata.subject) + outputs.mean(axis=0)
        if examples.continuous:
            return float(np.square(outputs - examples.labels).mean())
        loss, scale = calibrated_cross_entropy(outputs, examples.labels)
        self._logit_scales.append(scale)
        return loss

    def rate(self, epoch: int) -> float:
        return self.schedule.learning_rate

    def end_epoch(self) -> None:
        if not self._averages:
            return super().end_epoch()
        latest = self.weights()
        power = _AVERAGING_POWER + 1
        share = power / (self.current_epoch + power)
        named = self.network.named_parameters(remove_duplicate=False)
        self._average = latest | {
            name: self._average[name].lerp(latest[name], share)
            for name, weight in named
            if weight.requires_grad
        }
        self.network.load_state_dict(self._average)
        self._measure_statistics()
        super().end_epoch()
        self.network.load_state_dict(latest)

    def result(self) -> dict[str, Any]:
        if not self.history:
            return super().result()
        # Those of an earlier version's epochs are not known.
        scales = [1.0] * (len(self.history) - len(self._logit_scales)) + self._logit_scales
        record = {"epochs": self.best_epoch + 1, "logit_scale": scales[self.best_epoch]}
        return super().result() | record

    def restore(self, checkpoint: dict[str, Any]) -> None:
        super().restore(checkpoint)
        self._average = checkpoint.get("average", self.best)
        self._logit_scales = checkpoint.get("logit_scales", [])

    def on_train_end(self) -> None:
        if not self._averages:
            super().on_train_end()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint |= {"average": self._average, "logit_scales": self._logit_scales}

    @torch.no_grad()
    def _measure_statistics(self) -> None:
        """Batch normalisation's running statistics lag, and are not those of averaged weights."""
        momenta = {layer: layer.momentum for layer in self.norm_layers(frozen=False)}
        self.network.eval()
        rng = np.random.default_rng(self.seed)
        chances = balanced_weights(self.examples.balanced_by)
        for number in range(_STATISTICS_BATCHES if momenta else 0):
            for layer in momenta:
                layer.train().momentum = 1 / (number + 1)
            index = rng.choice(len(chances), max(self.schedule.batch_size, 2), p=chances)
            windows = self.examples.windows[index]
            self.network(torch.as_tensor(windows, dtype=torch.float32, device=self.device))
        for layer, momentum in momenta.items():
            layer.momentum = momentum


def _built(factory: ModuleFactory, sd: Array, samples: int, count: int, seed: int) -> "_Scaled":
    torch.manual_seed(seed)
    if not isinstance(inner := factory(count), nn.Module):
        raise InputError(f"The model's `network` gives {inner!r:.40}. Return a torch module.")
    module = _Scaled(inner, sd)
    with torch.no_grad():  # This also gives lazy layers their sizes.
        outputs = module.eval()(torch.zeros(2, len(sd), samples))
    given = (*outputs.shape,) if isinstance(outputs, Tensor) else f"a {type(outputs).__name__}"
    if given != (2, count):
        raise InputError(
            f"The model's network gives {given} for two windows, and must give (2, {count}): one "
            "output for each class or target."
        )
    return module.train()


class _Scaled(nn.Module):
    """The network, after each channel is divided by its `sd`."""

    sd: Tensor

    def __init__(self, inner: nn.Module, sd: Array) -> None:
        super().__init__()
        self.inner = inner
        self.register_buffer("sd", torch.tensor(np.where(sd > 0, sd, 1), dtype=torch.float32))

    def forward(self, windows: Tensor) -> Tensor:
        return self.inner(windows / self.sd[:, None])
