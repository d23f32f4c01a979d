"""The speech network: a front end, an LSTM that decodes sound, and a word classifier.

It follows section 5.2 of Ossadtchi's dissertation (2022).
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from decoders.graphs.parts import FEATURES, SPEECH_NETWORK, Graph, OnnxExtractor
from decoders.heads.fitted import softmax
from decoders.networks.branches import Branches
from decoders.networks.exporting import applied, onnx_of
from decoders.networks.speech.target import OnnxSpeechHead, SoundTarget
from decoders.training import TrainingRecord
from features.arrays import Array, Windows, evenly

_COLUMNS = 25
"""Stage two sees the hidden states averaged down to about this many times."""


class EnvelopeDetectors(Branches):
    """Envelope detectors that smooth at the full rate, and then keep every `stride`-th value."""

    def __init__(
        self,
        channels: int,
        sfreq: float,
        branches: int,
        taps: int,
        smooth: int,
        stride: int,
        steps: int,
    ) -> None:
        super().__init__(channels, sfreq, branches, taps, causal=True)
        self.stride, self.lags = stride, steps
        self.smoother = nn.Parameter(torch.zeros(branches, smooth))

    def _detected(self, unmixed: Tensor) -> Tensor:
        rectified = self._convolved(unmixed, self.temporal, self._by_fft).abs()
        # The weights are positive, so that the envelope has a logarithm.
        kernel = self.smoother.softmax(dim=-1).unsqueeze(1)
        needed = (self.lags - 1) * self.stride + kernel.shape[-1]
        before = rectified[..., :1].expand(-1, -1, max(needed - rectified.shape[-1], 0))
        latest = torch.cat([before, rectified[..., -needed:]], dim=-1)
        return functional.conv1d(latest, kernel, stride=self.stride, groups=len(kernel))


class ResNet(nn.Module):
    """The other front end in figure 39a of Ossadtchi's dissertation (2022), with no envelopes."""

    centre: Tensor
    whitener: Tensor

    def __init__(self, channels: int, width: int, taps: int, stride: int, steps: int) -> None:
        super().__init__()
        self.stride, self.lags = stride, steps
        self.register_buffer("whitener", torch.eye(channels))
        self.register_buffer("centre", torch.zeros(width, 1))
        self.stem = nn.Conv1d(channels, width, taps, padding="same")
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.Conv1d(width, width, 3, padding=1),
                nn.BatchNorm1d(width),
                nn.ReLU(),
                nn.Conv1d(width, width, 3, padding=1),
                nn.BatchNorm1d(width),
            )
            for _ in range(3)
        )

    def latest(self, x: Tensor) -> Tensor:
        # The first difference flattens 1/f, or slow waves would drown all else.
        x = self.whitener @ (x - torch.cat([x[..., :1], x[..., :-1]], dim=-1))
        x = functional.avg_pool1d(self.stem(x).relu()[..., -self.lags * self.stride :], self.stride)
        for block in self.blocks:
            x = (x + block(x)).relu()
        return x - self.centre

    @contextmanager
    def filtering_by_fft(self) -> Iterator[None]:
        yield


class Classifier(nn.Module):
    """Stage two. Its first kernels span all hidden units, since those have no order."""

    def __init__(self, units: int, steps: int, classes: int, width: int = 48) -> None:
        super().__init__()
        self.pool = max(steps // _COLUMNS, 1)
        self.layers = nn.Sequential(
            nn.BatchNorm1d(units, affine=False),
            nn.Dropout(0.1),
            nn.Unflatten(1, (1, units)),
            nn.Conv2d(1, width, (units, 3), padding=(0, 1)),
            nn.GELU(),
            nn.Conv2d(width, width, (1, 5), stride=(1, 2), padding=(0, 2)),
            nn.GELU(),
            nn.Flatten(),
            nn.Dropout(0.3),
            nn.Linear(width * -(-(steps // self.pool) // 2), classes),
        )

    def image(self, states: Tensor) -> Tensor:
        """Turn (windows, steps, units) into (windows, units, columns)."""
        latest = states[:, states.shape[1] % self.pool :]
        return latest.unflatten(1, (-1, self.pool)).mean(dim=2).transpose(1, 2)

    def forward(self, image: Tensor) -> Tensor:
        return self.layers(image)


class SpeechNet(nn.Module):
    """`taps`, `smooth` and `stride` are the samples in a band-pass filter, in a smoother, and
    between two of the LSTM's `steps`. `size` counts the values of the sound, and may be 0."""

    scale: Tensor

    def __init__(
        self,
        *,
        channels: int,
        classes: int,
        sfreq: float,
        front_end: str,
        branches: int,
        taps: int,
        smooth: int,
        stride: int,
        steps: int,
        units: int,
        size: int,
    ) -> None:
        super().__init__()
        self.front: EnvelopeDetectors | ResNet = (
            EnvelopeDetectors(channels, sfreq, branches, taps, smooth, stride, steps)
            if front_end == "envelope"
            else ResNet(channels, branches, taps, stride, steps)
        )
        self.register_buffer("scale", torch.ones(branches, 1))
        self.lstm = nn.LSTM(branches, units, batch_first=True, bidirectional=True)
        with torch.no_grad():  # Open forget gates, so that it starts with a memory.
            for bias in map(self.lstm.get_parameter, ("bias_ih_l0", "bias_ih_l0_reverse")):
                bias[units : 2 * units] += 2
        self.read_out = nn.Linear(2 * units, size) if size else None
        self.classifier = Classifier(2 * units, steps, classes)

    def states(self, envelopes: Tensor) -> Tensor:
        """Return (windows, steps, units) for (windows, branches, steps)."""
        return self.lstm((envelopes * self.scale).transpose(1, 2))[0]

    def image(self, envelopes: Tensor) -> Tensor:
        return self.classifier.image(self.states(envelopes))

    def logits(self, envelopes: Tensor) -> Tensor:
        return self.classifier(self.image(envelopes))

    def sound(self, envelopes: Tensor) -> Tensor:
        """Return (windows, steps, size)."""
        assert self.read_out is not None
        return self.read_out(self.states(envelopes))


@dataclass(frozen=True, eq=False)
class TrainedSpeechNet:
    """The network as a chain's extractor and head."""

    network: SpeechNet
    target: SoundTarget | None = None
    epochs: int = 0
    """Of stage one, as early stopping chose."""
    record: TrainingRecord | None = None

    @property
    def branches(self) -> EnvelopeDetectors | None:
        """The part that has patterns."""
        return self.network.front if isinstance(self.network.front, EnvelopeDetectors) else None

    @property
    def description(self) -> str:
        return SPEECH_NETWORK

    @property
    def axes(self) -> tuple[str, ...]:
        return "branch" if self.branches else "feature", "time"

    def __call__(self, windows: Windows) -> Array:
        """Return (windows, branches, steps): the log envelopes."""
        with self.network.front.filtering_by_fft():
            return self.applied(self.network.front.latest, windows)

    def predict(self, features: Array) -> Array:
        return softmax(self.applied(self.network.logits, features))

    def sound(self, features: Array) -> Array:
        """Return (windows, size): the representation at each window's decoded moment."""
        return self.applied(_BackEnd(self.network, self.target).sound, features)

    def shares(self, features: Array) -> Array:
        """Compare how far the log odds move when each branch is held at its mean."""
        sample = features[evenly(len(features), 100)]
        whole = self.applied(self.network.logits, sample)
        mean = sample.mean(axis=0)
        moves = []
        for ablated in np.eye(len(mean), dtype=bool):
            moved = self.applied(
                self.network.logits, np.where(ablated[:, np.newaxis], mean, sample)
            )
            moves.append((moved - whole).var(axis=1).mean())
        return np.asarray(moves / np.maximum(np.sum(moves), 1e-30))

    def exported_extractor(self, windows: Array) -> OnnxExtractor:
        onnx = onnx_of(_FrontEnd(self.network), torch.zeros(windows.shape), "windows", [FEATURES])
        return OnnxExtractor(Graph(onnx))

    def exported_head(self, features: Array) -> OnnxSpeechHead:
        outputs = ["outputs", "sound"] if self.target else ["outputs"]
        rest = _BackEnd(self.network, self.target)
        with torch.no_grad():
            onnx = onnx_of(rest, torch.zeros(features.shape), FEATURES, outputs)
        return OnnxSpeechHead(Graph(onnx), self.target)

    def applied(self, function: Callable[[Tensor], Tensor], inputs: Windows) -> Array:
        return applied(function, inputs, self.network.scale.device)


class _FrontEnd(nn.Module):
    def __init__(self, network: SpeechNet) -> None:
        super().__init__()
        self.front = network.front

    def forward(self, windows: Tensor) -> Tensor:
        return self.front.latest(windows)


class _BackEnd(nn.Module):
    def __init__(self, network: SpeechNet, target: SoundTarget | None) -> None:
        super().__init__()
        self.network, self.anchor = network, target.anchor if target else 0

    def sound(self, envelopes: Tensor) -> Tensor:
        return self.network.sound(envelopes)[:, self.anchor]

    def forward(self, envelopes: Tensor) -> tuple[Tensor, ...]:
        network, states = self.network, self.network.states(envelopes)
        logits = network.classifier(network.classifier.image(states))
        return (logits, network.read_out(states[:, self.anchor])) if network.read_out else (logits,)
