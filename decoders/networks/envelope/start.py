"""A whole network in closed form, and the directions in which training may move it."""

from typing import Any, NamedTuple

import numpy as np
import torch

from decoders.examples import Examples
from decoders.networks.envelope import bank, pursuit
from decoders.networks.envelope.decoder import NetworkDecoder
from decoders.networks.envelope.filters import filters_for
from decoders.networks.envelope.network import EnvelopeNet
from decoders.networks.envelope.priors import prior_of
from features.arrays import Array, evenly, standardised

_MOST_WINDOWS, _MOST_SHORT_WINDOWS, _MOST_VALUES = 1000, 3000, 10**8
# A continuous target is first compared with the power of this many seconds before it.
_RECENT = 0.25
_HEAD_PENALTY, _HEAD_STEP = 0.3, 0.15


class Start(NamedTuple):
    shape: dict[str, Any]
    """The arguments of the network."""
    weights: dict[str, torch.Tensor]
    directions: dict[str, torch.Tensor]
    """For some weights, (branches, values, directions): steps that each change the branch's
    output about equally. This is where the input is whitened, in space and in time."""


def start(examples: Examples, shape: dict[str, Any]) -> Start:
    """`shape` holds the network's arguments. The data may allow for fewer branches."""
    sampling, (count, channels, samples) = examples.sampling, examples.windows.shape
    taps = bank.taps_of(shape["filter_length"], sampling.sfreq)
    span = min(round(shape["history"] * sampling.sfreq), samples - taps // 4)
    most = _MOST_WINDOWS
    if examples.continuous:
        span, most = min(span, round(_RECENT * sampling.sfreq)), _MOST_SHORT_WINDOWS
    most = min(most, max(_MOST_VALUES // (channels * span), 100))
    examples = examples.subset(evenly(count, most, examples.strata))

    bands = bank.bands(sampling.max_frequency, sampling.stop_bands)
    found = filters_for(examples, bands, shape["branches"], taps, span, shape["causal"])

    shape = shape | {"branches": len(found.spatial)}
    network = EnvelopeNet(**shape)
    # With a higher floor the logarithm is nearly straight, as suits a sum of envelopes.
    network.floor[:] = 0.5 if examples.continuous else 0.03
    _set(network.spatial, found.spatial)
    _set(network.temporal, found.temporal)
    directions = found.directions | {"head.weight": _fit_head(network, examples, found.strengths)}
    tensors = {name: torch.tensor(own, dtype=torch.float32) for name, own in directions.items()}
    return Start(shape, dict(network.state_dict()), tensors)


def _set(weights: torch.Tensor, values: Array) -> None:
    weights.data[:] = torch.tensor(values).reshape(weights.shape)


def _fit_head(network: EnvelopeNet, examples: Examples, strengths: Array) -> Array:
    """Set the head, and return its directions."""
    latest = NetworkDecoder(network)(examples.windows).astype(float)
    if not examples.calibrated:
        _set(network.centre, latest.mean(axis=(0, 2)))
    latest, lags = pursuit.deviations(latest, examples), network.lags
    # A state lasts, so its envelope is averaged; a target has a time course of its own.
    profiles = np.eye(lags) if examples.continuous else np.full((lags, 1), 1 / lags)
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
    steps = (variances + 0.3) ** -0.5 if examples.continuous else variances**0.5 / variances[-1]
    return _HEAD_STEP * (axes * steps) / sd[..., np.newaxis]


def _linear_fit(x: Array, examples: Examples) -> tuple[Array, Array]:
    """Return the slopes and biases that give the targets, or roughly the classes' log odds."""
    if examples.continuous:
        slopes = pursuit.ridge(x, pursuit.contrasts(examples), _HEAD_PENALTY)
        return slopes, np.zeros(slopes.shape[1])
    means = np.array([x[examples.labels == k].mean(axis=0) for k in range(len(examples.classes))])
    if len(means) == 2:
        slopes = 2 * pursuit.ridge(x, pursuit.contrasts(examples), _HEAD_PENALTY)
        return slopes, -means.mean(axis=0) @ slopes
    # A linear discriminant, since a regression never picks a class that lies between two others.
    within = x - means[examples.labels]
    # In proportion to each feature's noise, so that a clean one is not held back.
    penalties = _HEAD_PENALTY * (within.var(axis=0) / np.maximum(x.var(axis=0), 1e-12) + 0.01)
    slopes = np.linalg.solve(within.T @ within / len(x) + np.diag(penalties), means.T)
    return slopes, -(means * slopes.T).sum(axis=1) / 2
