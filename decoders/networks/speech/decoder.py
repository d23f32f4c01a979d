"""A trained speech network as a decoder, and its export to ONNX."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from decoders.heads.fitted import softmax
from decoders.networks.exporting import applied, onnx_of
from decoders.networks.speech.network import Detectors, SpeechNet
from decoders.networks.speech.target import OnnxSpeechHead, Target
from decoders.onnx_parts import FEATURES, SPEECH_NETWORK, Graph, OnnxExtractor
from features.arrays import Array, Windows, evenly


@dataclass(frozen=True, eq=False)
class SpeechDecoder:
    whole: SpeechNet
    target: Target | None = None
    epochs: int = 0
    """Of stage one, as early stopping chose."""

    @property
    def branches(self) -> Detectors | None:
        """The part that has patterns."""
        return self.whole.front if isinstance(self.whole.front, Detectors) else None

    @property
    def description(self) -> str:
        return SPEECH_NETWORK

    @property
    def axes(self) -> tuple[str, ...]:
        return "branch" if self.branches else "feature", "time"

    def __call__(self, windows: Windows) -> Array:
        """Return (windows, branches, steps): the log envelopes."""
        with self.whole.front.quick():
            return self.applied(self.whole.front.latest, windows)

    def predict(self, features: Array) -> Array:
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

    def exported_extractor(self, windows: Array) -> OnnxExtractor:
        onnx = onnx_of(_Front(self.whole), torch.zeros(windows.shape), "windows", [FEATURES])
        return OnnxExtractor(Graph(onnx))

    def exported_head(self, features: Array) -> OnnxSpeechHead:
        outputs = ["outputs", "sound"] if self.target else ["outputs"]
        rest = _Rest(self.whole, self.target)
        with torch.no_grad():
            onnx = onnx_of(rest, torch.zeros(features.shape), FEATURES, outputs)
        return OnnxSpeechHead(Graph(onnx), self.target)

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
