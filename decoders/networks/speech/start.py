"""The network that training starts from: its filters come in closed form, the rest at random."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from decoders.examples import Examples
from decoders.networks.envelope import bank, pursuit
from decoders.networks.envelope.filters import filters_for
from decoders.networks.envelope.start import Start
from decoders.networks.exporting import applied
from decoders.networks.speech.network import Detectors, SpeechNet
from decoders.networks.speech.separation import separated
from decoders.networks.speech.target import Target
from features.arrays import Array, evenly, standardised

# In cycles of the filter's length: a short filter cannot part the classical rhythms.
_EDGES = (0.2, 0.75, 1.625, 4.0, 7.5, np.inf)
_MOST_WINDOWS, _MOST_VALUES = 2500, 5 * 10**7
_SPAN, _MOMENTS, _COMPONENTS = 0.2, 9, 12
_FLOOR = 0.5


def start(examples: Examples, heard: Array, shape: dict[str, Any], target: Target | None) -> Start:
    """`heard` holds the starts of the windows that have audio."""
    shape = shape | {"size": target.size if target else 0}
    if shape["front_end"] == "envelope":
        guide, span = _guide(examples, heard, target)
        bands = _bands(examples, shape["taps"])
        found = filters_for(guide, bands, shape["branches"], shape["taps"], span, True, separated)
        shape["branches"] = len(found.spatial)
    network = SpeechNet(**shape).eval()
    front = network.front
    some = examples.windows.subset(evenly(len(examples.labels), 200))
    if not isinstance(front, Detectors):
        covariance = pursuit.mean_covariance(np.diff(some[:]))
        whitener = pursuit.whitening(covariance / some.samples, 0.01)[0][-shape["channels"] :]
        front.whitener[:] = torch.tensor(
            np.pad(whitener, ((0, shape["channels"] - len(whitener)), (0, 0)))
        )
        return Start(shape, dict(network.state_dict()), {})

    front.spatial.data[:], front.temporal.data[:] = map(torch.tensor, found[:2])
    front.floor[:] = _FLOOR
    with front.quick():
        envelopes = applied(front.latest, some, front.centre.device)
    if not examples.calibrated:
        front.centre[:, 0] = torch.tensor(envelopes.mean(axis=(0, 2)))
    # A branch that knew little of the speech starts quiet, or the LSTM would learn its noise.
    emphasis = ((found.strengths + 1e-9) / (found.strengths.max() + 1e-9)) ** 2
    network.scale[:, 0] = torch.tensor(emphasis / np.maximum(envelopes.std(axis=(0, 2)), 1e-3))
    directions = {
        f"front.{name}": torch.tensor(own).float() for name, own in found.directions.items()
    }
    return Start(shape, dict(network.state_dict()), directions)


def _bands(examples: Examples, taps: int) -> list[bank.Band]:
    sampling = examples.sampling
    edges = np.array(_EDGES) * sampling.sfreq / taps
    return bank.bands(sampling.max_frequency, sampling.stop_bands, edges.tolist())


def _guide(examples: Examples, heard: Array, target: Target | None) -> tuple[Examples, int]:
    """Return what the branches' power is to follow, and over how many samples."""
    _, channels, samples = examples.windows.shape
    sfreq = examples.sampling.sfreq
    span = min(round(_SPAN * sfreq), samples // 2) if target else samples * 7 // 8
    most = min(_MOST_WINDOWS, max(_MOST_VALUES // (channels * span), 100))
    if target is None or examples.course is None:
        return examples.subset(evenly(len(examples.labels), most, examples.labels)), span
    starts = heard[evenly(len(heard), most)]
    # A source may lead or lag the sound, so the window's middle is compared with all its sound.
    sound = target.true(examples, starts, evenly(target.steps, _MOMENTS)).reshape(len(starts), -1)
    components = np.linalg.svd(standardised(sound), full_matrices=False)[0][:, :_COMPONENTS]
    owners = examples.course.owner[np.searchsorted(examples.course_windows.starts, starts)]
    middles = starts + max((samples - 3 * span) // 2, 0)
    windows = replace(examples.windows, starts=middles, samples=2 * span)
    layout = examples.layout.subset(owners)
    return replace(examples, windows=windows, labels=components, layout=layout, course=None), span
