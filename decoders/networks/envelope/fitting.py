"""Fitting the envelope network: a start in closed form, early stopping, and a refit on all."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from decoders.calibration import subject_centres
from decoders.examples import Examples
from decoders.inference import features_alone, features_of
from decoders.networks.envelope.network import EnvelopeNet, TrainedEnvelopeNet
from decoders.networks.filters import directions_for, filter_bank, filters_for, taps_of
from decoders.networks.learner import InitialState, Learner
from decoders.networks.losses import calibrated_cross_entropy
from decoders.networks.spatial import contrasts, deviations, has_quick_target, prior_of, ridge
from decoders.networks.stages import curve_of, fit_name, inner_fold, run_stage
from decoders.networks.transfer import frozen_names, pretrained_for, transferred, weights_of
from decoders.threads import limited_threads
from decoders.training import Curve, NetworkWeights, Schedule, Training, TrainingRecord
from features.arrays import Array, evenly, standardised
from features.errors import InputError

_MAX_WINDOWS = 1000
_MAX_SHORT_WINDOWS = 3000
_MAX_VALUES = 10**8
_WINDOWS_FOR_SCALES = 100
_WINDOWS_FOR_OFFSET = 16
# From random weights the validation loss rises at first, so no search stops within these.
_RANDOM_START_EPOCHS = 15
# A quick target is first compared with the power of this many seconds before it.
_RECENT_SECONDS = 0.25
_HEAD_PENALTY = 0.3
_HEAD_STEP = 0.15
_RANDOM_FILTER_STEP = 3.0
_TEMPORAL_STEP_PENALTY = 0.01
# Silences spare branches, which would otherwise learn the training set's noise.
_GROUP_LASSO = 0.02
_VALIDATION_SAMPLES = 400_000
# On fewer people than this, a small gain on the start is as often luck as not.
_FEW_SUBJECTS = 5
_GAIN_ON_FEW_SUBJECTS = 0.1
_HEAD = ("head.weight", "head.bias")
_PARAMETERS = ("spatial", "temporal", "smoother", *_HEAD)


def fit_network(
    examples: Examples, arguments: dict[str, Any], training: Training, seed: int
) -> TrainedEnvelopeNet:
    """`arguments` are those of `EnvelopeNet`."""
    labels, schedule = examples.labels, training.schedule
    if examples.continuous:
        examples = replace(examples, labels=standardised(labels))
    name = fit_name(examples, labels)

    source = pretrained_for("envelope", examples, training)
    paper = arguments.get("preset") == "paper"
    if paper and (source or not schedule.max_epochs):
        raise InputError(
            "model.preset=paper is trained from random weights. Leave out trainer.init_from and "
            "trainer.max_epochs=0, or the preset."
        )
    frozen = frozen_names(schedule, _PARAMETERS, _HEAD)

    def stage(kind: str, train: Examples, validation: Examples | None, like: Curve | None) -> Any:
        initialise = partial(_initial_state, train, arguments, source, bool(schedule.keep_head))
        if paper:
            initialise = partial(_random_state, train, arguments, seed)
        make = partial(EnvelopeLearner, examples=train, validation=validation)
        return run_stage(f"{name}-{kind}", initialise, make, training, seed, frozen, like)

    # Each operation is so brief that threads spin between them, and for long if a core is busy.
    with limited_threads(1), torch.random.fork_rng([]):
        curves = []
        searched = Curve("search", 0, [])
        logit_scale = 1.0
        if schedule.max_epochs and (inner := inner_fold(examples, seed)):
            search = stage(
                "search", examples.subset(inner.train), examples.subset(inner.test), None
            )
            curves.append(searched := curve_of("search", search, search["best_epoch"]))
            # Half-way to 1, on a log scale: one small split measures it roughly.
            logit_scale = np.sqrt(search["history"][searched.kept][1])
        final = stage("refit", examples, None, searched)
    curves.append(curve_of("refit", final, searched.kept))

    network = EnvelopeNet(**final["shape"]).eval()
    network.load_state_dict(final["state_dict"])
    scale, shift = (
        (labels.std(axis=0), labels.mean(axis=0)) if examples.continuous else (logit_scale, 0)
    )
    with torch.no_grad():
        network.head.weight *= torch.tensor(scale).reshape(-1, 1)
        network.head.bias.mul_(torch.tensor(scale)).add_(torch.tensor(shift))
    record = TrainingRecord(curves, weights_of("envelope", final["state_dict"], examples))
    return TrainedEnvelopeNet(network, examples.continuous, searched.kept, record)


class EnvelopeLearner(Learner):
    """Continuous labels must be standardised.

    Its history holds the validation loss and the logit scale that gave it, from the start on.
    """

    network: EnvelopeNet

    def __init__(
        self,
        initial: InitialState,
        schedule: Schedule,
        seed: int,
        examples: Examples,
        validation: Examples | None,
    ) -> None:
        super().__init__(EnvelopeNet(**initial.arguments), initial, schedule, seed)
        if validation is not None:
            most = max(_VALIDATION_SAMPLES // validation.windows.samples, 100)
            validation = validation.subset(evenly(len(validation.labels), most))
        self.examples, self.validation = examples, validation
        self._prior = prior_of(examples)
        share = 0 if self.network.paper or schedule.augmentation else self._prior.channel_dropout
        self._dropped = int(share * examples.windows.shape[1])
        self._means: Tensor | None = None

    @property
    def validates(self) -> bool:
        return self.validation is not None

    @property
    def losses(self) -> list[float]:
        return [loss for loss, _ in self.history]

    @property
    def best_epoch(self) -> int:
        best, losses = super().best_epoch, self.losses
        if (
            best
            and self._validates_on_few
            and losses[best] > losses[0] * (1 - _GAIN_ON_FEW_SUBJECTS)
        ):
            return 0
        return best

    @property
    def out_of_patience(self) -> bool:
        epochs = len(self.history) - 1
        if self.network.paper:
            return super().out_of_patience and epochs >= _RANDOM_START_EPOCHS
        # Training that helps at all beats the start soon.
        futile = self.best_epoch == 0 and epochs >= self.schedule.patience / 2
        return super().out_of_patience or futile

    def batch(self, rng: np.random.Generator) -> tuple[Array, ...]:
        return self.balanced_batch(self.examples, rng)

    def loss(self, *batch: Tensor) -> Tensor:
        windows, labels, subjects = batch
        with self.network.filtering_by_fft():
            latest = (self._with_dropout if self._dropped else self.network.latest)(windows)
        if self._means is not None:
            latest = latest - self._means[subjects]
        scores = self.network.read_out(latest)
        usual = functional.mse_loss if self.examples.continuous else functional.cross_entropy
        loss = (self.chosen_loss or usual)(functional.pad(scores, (self._implied, 0)), labels)
        if self.network.paper:
            return loss
        loss = loss + self._prior.step_penalty * self.steps["spatial"].square().sum()
        loss = loss + _TEMPORAL_STEP_PENALTY * self.steps["temporal"].square().sum()
        by_branch = self.network.head.weight.unflatten(1, latest.shape[1:])
        sizes = (by_branch.square().sum(dim=(0, 2)) + 1e-8).sqrt()
        return loss + _GROUP_LASSO * sizes.sum() / scores.shape[1]

    def validate(self) -> list[float] | None:
        if (examples := self.validation) is None:
            return None
        trained = TrainedEnvelopeNet(self.network)
        labels = examples.labels
        scores = trained.scores(features_of(features_alone(trained, examples.calibrated), examples))
        if examples.continuous:
            return [float(np.square(scores - labels).mean()), 1.0]
        logits = np.pad(scores, ((0, 0), (self._implied, 0)))
        return list(calibrated_cross_entropy(logits, labels))

    def result(self) -> dict[str, Any]:
        """The weights are the last epoch's, since only those of the refit are used."""
        record = {"history": self.history, "best_epoch": self.best_epoch}
        return {"state_dict": self.weights(), **record}

    def on_train_start(self) -> None:
        if not self.history:
            self.record_validation()

    def on_train_epoch_start(self) -> None:
        if self.examples.calibrated:
            means = subject_centres(TrainedEnvelopeNet(self.network), self.examples)
            self._means = torch.tensor(means, dtype=torch.float32, device=self.device)

    def _with_dropout(self, windows: Tensor) -> Tensor:
        """Return the log envelopes of windows that each lack some channels, so that no filter
        leans on a balance between channels that holds only on the heads it has seen.

        Their mean is put back to that of whole windows, or the head's bias would suit none.
        """
        kept = torch.rand_like(windows[..., :1]).argsort(dim=1) >= self._dropped
        latest = self.network.latest(windows * kept)
        with torch.no_grad():
            whole = self.network.latest(windows[:_WINDOWS_FOR_OFFSET])
            offset = (latest[:_WINDOWS_FOR_OFFSET] - whole).mean(dim=(0, 2))
        return latest - offset[:, None]

    @property
    def _validates_on_few(self) -> bool:
        """Whether a start in closed form is compared on a few people whom it has not seen."""
        if self.validation is None or self.network.paper or self.schedule.init_from:
            return False
        new = np.setdiff1d(self.validation.metadata.subject, self.examples.metadata.subject)
        return 0 < len(new) < _FEW_SUBJECTS

    @property
    def _implied(self) -> int:
        """Of two classes, the first has no output of its own."""
        return len(self.examples.classes) - self.network.head.out_features


def _initial_state(
    examples: Examples, arguments: dict[str, Any], source: NetworkWeights | None, keep_head: bool
) -> InitialState:
    """Return a network in closed form, or with the branches of a `source`.

    The data may allow for fewer branches than asked.
    """
    sampling = examples.sampling
    count, channels, samples = examples.windows.shape
    taps = taps_of(arguments["filter_length"], sampling.sfreq)
    span = min(round(arguments["history"] * sampling.sfreq), samples - taps // 4)
    most = _MAX_WINDOWS
    if quick := has_quick_target(examples):
        span, most = min(span, round(_RECENT_SECONDS * sampling.sfreq)), _MAX_SHORT_WINDOWS
    most = min(most, max(_MAX_VALUES // (channels * span), 100))
    examples = examples.subset(evenly(count, most, examples.balanced_by))

    if source:
        branches = len(source.arrays.get("spatial", range(arguments["branches"])))
        arguments = arguments | {"branches": min(branches, arguments["branches"])}
        network = EnvelopeNet(**arguments)
        network.load_state_dict(
            transferred(network.state_dict(), source, () if keep_head else _HEAD)
        )
        directions = directions_for(examples, *network.filters(), span, arguments["causal"])
        strengths = np.ones(branches)
    else:
        bands = filter_bank(sampling.max_frequency, sampling.stop_bands)
        spatial, temporal, strengths, directions = filters_for(
            examples, bands, arguments["branches"], taps, span, arguments["causal"]
        )
        arguments = arguments | {"branches": len(spatial)}
        network = EnvelopeNet(**arguments)
        # With a higher floor the logarithm is nearly straight, as suits a sum of envelopes.
        network.floor[:] = 0.5 if quick else 0.03
        _set(network.spatial, spatial)
        _set(network.temporal, temporal)

    pretrained = {name: tensor.clone() for name, tensor in network.state_dict().items()}
    network.centre.zero_()
    directions = directions | {"head.weight": _fit_head(network, examples, strengths, quick)}
    tensors = {name: torch.tensor(steps).float() for name, steps in directions.items()}
    weights = pretrained if source and keep_head else dict(network.state_dict())
    return InitialState(arguments, weights, tensors)


def _random_state(examples: Examples, arguments: dict[str, Any], seed: int) -> InitialState:
    """Return the published network. Each weight moves in steps that suit its size."""
    torch.manual_seed(seed)
    network = EnvelopeNet(**arguments)
    sample = examples.windows[evenly(len(examples.labels), _WINDOWS_FOR_SCALES)]
    sds = torch.tensor(np.median(sample.std(axis=2), axis=0)).float()
    network.spatial.data *= (scales := torch.where(sds > 0, 1 / sds, 0))
    network.head.weight.data.zero_()
    with torch.no_grad():
        network.centre += network.latest(torch.tensor(sample).float()).mean(dim=(0, 2))[:, None]
    branches, taps = network.temporal.shape
    steps = {
        "spatial": _RANDOM_FILTER_STEP * scales / len(scales) ** 0.5,
        "temporal": torch.full((taps,), _RANDOM_FILTER_STEP / taps**0.5),
        "smoother": network.smoother.data[0],
        "head.weight": torch.ones(network.lags) / network.lags,
    }
    directions = {name: size.diag().repeat(branches, 1, 1) for name, size in steps.items()}
    return InitialState(arguments, dict(network.state_dict()), directions)


def _set(weights: Tensor, values: Array) -> None:
    weights.data[:] = torch.tensor(values).reshape(weights.shape)


def _fit_head(network: EnvelopeNet, examples: Examples, strengths: Array, quick: bool) -> Array:
    """Set the head, and return its directions. `quick` is whether a target moves in a window."""
    latest = TrainedEnvelopeNet(network)(examples.windows).astype(float)
    if not examples.calibrated:
        _set(network.centre, latest.mean(axis=(0, 2)))
    latest = deviations(latest, examples)
    lags = network.lags
    # A state lasts, so its envelope is averaged; a quick target has a time course of its own.
    profiles = np.eye(lags) if quick else np.full((lags, 1), 1 / lags)
    sd = np.maximum((latest @ profiles).std(axis=(0, 2)), 1e-3)[:, np.newaxis]
    emphasis = (strengths + 1e-9) ** prior_of(examples).emphasis
    scale = emphasis[:, np.newaxis] / np.sqrt(np.square(emphasis).mean()) / sd
    x = (latest @ profiles * scale).reshape(len(latest), -1)
    slopes, bias = _linear_fit(x, examples)
    weights = slopes.T.reshape(-1, len(sd), profiles.shape[1]) * scale @ profiles.T
    _set(network.head.weight, weights)
    _set(network.head.bias, bias)

    rows = standardised(latest.swapaxes(1, 2).reshape(-1, len(sd))).reshape(-1, lags, len(sd))
    variances, axes = np.linalg.eigh(np.einsum("wib,wjb->ij", rows, rows) / rows[:, 0].size)
    variances = np.abs(variances) + 1e-9
    steps = (variances + 0.3) ** -0.5 if quick else variances**0.5 / variances[-1]
    return _HEAD_STEP * (axes * steps) / sd[..., np.newaxis]


def _linear_fit(x: Array, examples: Examples) -> tuple[Array, Array]:
    """Return the slopes and biases that give the targets, or roughly the classes' log odds."""
    if examples.continuous:
        slopes = ridge(x, contrasts(examples), _HEAD_PENALTY)
        return slopes, np.zeros(slopes.shape[1])
    means = np.array([x[examples.labels == k].mean(axis=0) for k in range(len(examples.classes))])
    if len(means) == 2:
        slopes = 2 * ridge(x, contrasts(examples), _HEAD_PENALTY)
        return slopes, -means.mean(axis=0) @ slopes
    # A linear discriminant, since a regression never picks a class that lies between two others.
    within = x - means[examples.labels]
    # In proportion to each feature's noise, so that a clean one is not held back.
    penalties = _HEAD_PENALTY * (within.var(axis=0) / np.maximum(x.var(axis=0), 1e-12) + 0.01)
    slopes = np.linalg.solve(within.T @ within / len(x) + np.diag(penalties), means.T)
    return slopes, -(means * slopes.T).sum(axis=1) / 2
