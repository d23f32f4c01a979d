"""The settings of the speech network. They import no torch, so choosing a model is quick."""

import math
from dataclasses import dataclass
from typing import Any

from decoders.chain import Network, TrainedNetwork
from decoders.examples import Examples
from decoders.networks.envelope.model import EnvelopeModel
from decoders.networks.filters import taps_of
from decoders.networks.speech.target import DECODED_MOMENTS, SoundTarget
from decoders.preprocessing import Sampling
from decoders.training import Training
from features.errors import InputError, check_choice
from features.speech.representations import SIZES, check_representation

_SPEECH_TAPS = 25
_MIN_STEPS = 4


@dataclass
class SpeechModel(Network):
    """`model=speech`: a network that decodes sound, and a second one that names words from it.

    The reference has [the method](methods.md#speech-network). It tells classes apart, and estimates
    no target.

    Parameters
    ----------
    representation
        The sound that stage one decodes, as in
        [`speech_representation`](features.md#speech_representation). With `none`, or with no audio,
        both stages learn the words together.
    size
        The representation's number of values. By default 40 for `mel`, 13 for `mfcc`, and otherwise
        10.
    context
        Whether the window lies before the decoded sound (`causal`), after it (`anticausal`) or
        around it (`centred`).
    front_end
        `envelope` detectors, or a `resnet`, which has no patterns.
    branches
        The most envelope detectors.
    units
        The LSTM's units in each direction.
    filter_length
        A detector's temporal filter, in seconds. By default 25 samples.
    smoothing, step
        The seconds over which an envelope is averaged, and those between its values.
    max_frequency
        In Hz. What lies above it is filtered out. By default all that the recordings hold, up to
        430.

    References
    ----------
    Ossadtchi A (2022). Methods for analysis, decoding and interpretation of brain's electrical
    activity in diagnostic, neurorehabilitation and neurotherapy applications. Dissertation summary,
    Higher School of Economics, Moscow.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> windows, words = np.random.default_rng(0).normal(0, 10, (24, 2, 64)), ["yes", "no"] * 12
    >>> windows[0::2, 0, :32] *= 5  # One contact is active early in one word,
    >>> windows[1::2, 0, 32:] *= 5  # and late in the other.
    >>> model = decoders.SpeechModel(branches=2, units=8, step=0.03)
    >>> trainer = {"max_epochs": 1, "steps": 4}
    >>> classifier = decoders.WindowClassifier(model, sfreq=256, trainer=trainer)
    >>> classifier.fit(windows[4:], words[4:]).predict(windows[:4]).tolist()
    ['yes', 'no', 'yes', 'no']
    """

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
        check_choice("model.context", self.context, DECODED_MOMENTS)
        check_choice("model.front_end", self.front_end, ("envelope", "resnet"))
        if self.representation != "none":
            check_representation(self.representation, self.size)
        if not 1 <= self.units <= 1024 or not 0 < self.step < math.inf:
            raise InputError("model.units must lie between 1 and 1024, and model.step above 0 s.")
        self._detectors()

    @property
    def moment(self) -> float:
        return DECODED_MOMENTS[self.context]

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
        arguments = self._arguments(examples)
        target = None
        sound = examples.speech and examples.speech.sound
        if sound and self.representation != "none":
            size = self.size or SIZES[self.representation]
            target = SoundTarget(
                self.representation,
                size,
                sound.sfreq,
                self.context,
                arguments["stride"],
                arguments["steps"],
            )
        from decoders.networks.speech.fitting import fit_stages

        return fit_stages(examples, arguments, target, training, seed)

    def _arguments(self, examples: Examples) -> dict[str, Any]:
        """Return the arguments of the network, as plain values."""
        _, channels, samples = examples.windows.shape
        sfreq = float(examples.sampling.sfreq)
        stride = max(round(self.step * sfreq), 1)
        taps = taps_of(self.filter_length, sfreq) if self.filter_length else _SPEECH_TAPS
        smooth = max(round(self.smoothing * sfreq), 1)
        if samples // stride < _MIN_STEPS or taps < 5 or max(taps, smooth) > samples / 2:
            raise InputError(
                f"A window of {samples / sfreq:g} s must hold model.step {_MIN_STEPS} times, "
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
