"""A trained speech network as a decoder, and its export to ONNX."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from decoders.heads.fitted import softmax
from decoders.networks.exporting import applied, onnx_of
from decoders.networks.speech.network import Detectors, SpeechNet
from decoders.networks.speech.onnx_decoder import OnnxSpeechDecoder
from decoders.networks.speech.target import Target
from decoders.runtime import Graph
from features.arrays import Array, Windows, evenly


@dataclass(frozen=True, eq=False)
class SpeechDecoder:
    whole: SpeechNet
    target: Target | None = None
    epochs: int = 0
    """Of stage one, as early stopping chose."""

    @property
    def network(self) -> Detectors | None:
        """The part that has patterns."""
        return self.whole.front if isinstance(self.whole.front, Detectors) else None

    def features(self, windows: Windows) -> Array:
        """Return (windows, branches, steps): the log envelopes."""
        with self.whole.front.quick():
            return self.applied(self.whole.front.latest, windows)

    def probabilities(self, features: Array) -> Array:
        return softmax(self.applied(self.whole.logits, features))

    def sound(self, features: Array) -> Array:
        """Return (windows, size): the representation at each window's decoded moment."""
        return self.applied(_Rest(self.whole, self.target).sound, features)

    def shares(self, features: Array) -> Array:
        """Compare how far the log odds move when each branch is held at its mean."""
        some = features[evenly(len(features), 100)]
        whole, mean, moves = self.applied(self.whole.logits, some), some.mean(axis=0), []
        for still in np.eye(len(mean), dtype=bool):
            moved = self.applied(self.whole.logits, np.where(still[:, np.newaxis], mean, some))
            moves.append((moved - whole).var(axis=1).mean())
        return np.asarray(moves / np.maximum(np.sum(moves), 1e-30))

    def exported(self, samples: int) -> OnnxSpeechDecoder:
        front = _Front(self.whole)
        windows = torch.zeros(2, self.whole.channels, samples)
        outputs = ["outputs", *["sound"] * bool(self.target)]
        with torch.no_grad():
            rest = onnx_of(_Rest(self.whole, self.target), front(windows), "envelopes", outputs)
        first = onnx_of(front, windows, "windows", ["envelopes"])
        return OnnxSpeechDecoder(Graph(first), Graph(rest), self.target)

    def applied(self, function: Callable[[torch.Tensor], torch.Tensor], inputs: Windows) -> Array:
        return applied(function, inputs, self.whole.scale.device)


class _Front(torch.nn.Module):
    def __init__(self, network: SpeechNet) -> None:
        super().__init__()
        self.front = network.front

    def forward(self, windows: torch.Tensor) -> torch.Tensor:
        return self.front.latest(windows)


class _Rest(torch.nn.Module):
    def __init__(self, network: SpeechNet, target: Target | None) -> None:
        super().__init__()
        self.network, self.anchor = network, target.anchor if target else 0

    def sound(self, envelopes: torch.Tensor) -> torch.Tensor:
        return self.network.sound(envelopes)[:, self.anchor]

    def forward(self, envelopes: torch.Tensor) -> tuple[torch.Tensor, ...]:
        network, states = self.network, self.network.states(envelopes)
        logits = network.classifier(network.classifier.image(states))
        return (logits, network.read_out(states[:, self.anchor])) if network.read_out else (logits,)
