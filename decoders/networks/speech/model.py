"""`model=speech`: the two-stage decoder's settings."""

import math
from dataclasses import dataclass
from typing import Any

from decoders.chain import Network, TrainedNetwork
from decoders.examples import Examples
from decoders.networks.envelope.bank import taps_of
from decoders.networks.envelope.model import EnvelopeModel
from decoders.networks.speech.target import PLACES, Target
from decoders.preprocessing import Sampling
from decoders.training import Training
from features.errors import InputError, check_choice
from features.speech.representations import SIZES, check_representation

_TAPS = 25
_FEWEST_STEPS = 4


@dataclass
class SpeechModel(Network):
    """Its keys are explained in conf/model/speech.yaml."""

    representation: str = "mel"
    size: int | None = None
    context: str = "causal"
    front_end: str = "envelope"
    branches: int = 30
    units: int = 30
    filter_length: float | None = None
    smoothing: float = 0.015
    step: float = 0.01
    max_frequency: float | None = None

    def __post_init__(self) -> None:
        check_choice("model.representation", self.representation, (*SIZES, "none"))
        check_choice("model.context", self.context, PLACES)
        check_choice("model.front_end", self.front_end, ("envelope", "resnet"))
        if self.representation != "none":
            check_representation(self.representation, self.size)
        if not 1 <= self.units <= 1024 or not 0 < self.step < math.inf:
            raise InputError("model.units must lie between 1 and 1024, and model.step above 0 s.")
        self._detectors()

    @property
    def moment(self) -> float:
        return PLACES[self.context]

    def sampling(self, native: float, scalp: bool) -> Sampling:
        return self._detectors().sampling(native, scalp)

    def _detectors(self) -> EnvelopeModel:
        """The keys that the two models share are checked alike, and sampled alike."""
        return EnvelopeModel(
            self.branches, self.filter_length, self.smoothing, max_frequency=self.max_frequency
        )

    def train(self, examples: Examples, seed: int, training: Training) -> TrainedNetwork:
        if examples.continuous:
            raise InputError("model=speech only tells classes apart. For a target, use envelope.")
        shape, target = self._shape(examples), None
        sound = examples.course and examples.course.sound
        if sound and self.representation != "none":
            size = self.size or SIZES[self.representation]
            target = Target(
                self.representation,
                size,
                sound.sfreq,
                self.context,
                shape["stride"],
                shape["steps"],
            )
        from decoders.networks.speech.fitting import fit_stages

        return fit_stages(examples, shape, target, training.schedule, training.checkpoints, seed)

    def _shape(self, examples: Examples) -> dict[str, Any]:
        """Return the arguments of the network, as plain values."""
        _, channels, samples = examples.windows.shape
        sfreq = float(examples.sampling.sfreq)
        stride = max(round(self.step * sfreq), 1)
        taps = taps_of(self.filter_length, sfreq) if self.filter_length else _TAPS
        smooth = max(round(self.smoothing * sfreq), 1)
        if samples // stride < _FEWEST_STEPS or taps < 5 or max(taps, smooth) > samples / 2:
            raise InputError(
                f"A window of {samples / sfreq:g} s must hold model.step {_FEWEST_STEPS} times, "
                "and model.filter_length (five samples or more) and model.smoothing twice. Change "
                "them, or lengthen data.window."
            )
        return {
            "channels": channels,
            "classes": len(examples.classes),
            "sfreq": sfreq,
            "front_end": self.front_end,
            "branches": self.branches,
            "taps": taps,
            "smooth": smooth,
            "stride": stride,
            "steps": samples // stride,
            "units": self.units,
        }
