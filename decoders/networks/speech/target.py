"""The sound that stage one decodes, and the head that gives it in a predictor, with no torch."""

from dataclasses import dataclass
from typing import Annotated, Protocol, runtime_checkable

import numpy as np
from annotated_types import Ge, Interval

from decoders.decoder import Decoder
from decoders.examples import Examples
from decoders.graphs.parts import SPEECH_NETWORK, Graph
from decoders.heads.fitted import softmax
from features.arrays import Array
from features.speech.representations import check_representation
from features.stored import Key, WindowFormat, one_of, part

DECODED_MOMENTS = {"causal": 1.0, "centred": 0.5, "anticausal": 0.0}
"""Where in its window the decoded moment lies."""


@part("speech_target")
@dataclass(frozen=True)
class SoundTarget:
    representation: Annotated[str, Key("representation")]
    size: Annotated[int, Key("size")]
    sound_rate: Annotated[float, Key("sound_rate"), Interval(ge=1, le=1e6)]
    context: Annotated[str, Key("context"), one_of(DECODED_MOMENTS)]
    stride: Annotated[int, Key("stride"), Ge(1)]
    steps: Annotated[int, Key("steps"), Ge(1)]
    """The LSTM takes this many steps of `stride` samples, up to the window's last."""

    @property
    def anchor(self) -> int:
        """The step whose estimate is the window's."""
        return round(DECODED_MOMENTS[self.context] * (self.steps - 1))

    def times(self, examples: Examples, starts: Array, steps: Array | int) -> Array:
        """Return (windows, ...): the seconds of the examples' signal at which these steps lie."""
        before = (self.steps - 1 - np.asarray(steps)) * self.stride
        return (
            np.subtract.outer(starts + examples.windows.samples - 1, before)
            / examples.sampling.sfreq
        )

    def true(self, examples: Examples, starts: Array, steps: Array | int) -> Array:
        """Return (windows, ..., size), with NaN where there is no audio."""
        assert examples.speech is not None
        assert examples.speech.sound is not None
        times = self.times(examples, starts, steps)
        return examples.speech.sound.at(times, self.representation, self.size)

    def fits(self, windows: WindowFormat) -> bool:
        check_representation(self.representation, self.size)
        return max(self.stride, self.steps) <= windows.samples


@runtime_checkable
class SoundHead(Protocol):
    """A head that may also decode the sound."""

    @property
    def target(self) -> SoundTarget | None: ...

    def sound(self, features: Array) -> Array:
        """Return (windows, size): the representation at each window's decoded moment."""


@part("speech_head")
@dataclass(frozen=True, eq=False)
class OnnxSpeechHead:
    """The LSTM and stage two, as a predictor stores them."""

    graph: Annotated[Graph, Key("graph")]
    target: Annotated[SoundTarget | None, Key("target")]

    @property
    def description(self) -> str:
        return SPEECH_NETWORK

    def predict(self, features: Array) -> Array:
        return softmax(self.graph("outputs", features))

    def sound(self, features: Array) -> Array:
        return self.graph("sound", features)


def sound_head_of(decoder: Decoder) -> tuple[int, SoundHead, SoundTarget] | None:
    """Return the number, head and target of the first member that decodes sound, if one does."""
    for number, member in enumerate(decoder.members):
        if isinstance(member.head, SoundHead) and member.head.target:
            return number, member.head, member.head.target
    return None
