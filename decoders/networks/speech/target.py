"""What stage one decodes, and for which moment of its window."""

from dataclasses import dataclass

import numpy as np

from decoders.examples import Examples
from features.arrays import Array

PLACES = {"causal": 1.0, "centred": 0.5, "anticausal": 0.0}
"""Where in its window the decoded moment lies."""


@dataclass(frozen=True)
class Target:
    representation: str
    size: int
    sound_rate: float
    context: str
    stride: int
    steps: int
    """The LSTM takes this many steps of `stride` samples, up to the window's last."""

    @property
    def anchor(self) -> int:
        """The step whose estimate is the window's."""
        return round(PLACES[self.context] * (self.steps - 1))

    def times(self, examples: Examples, starts: Array, steps: Array | int) -> Array:
        """Return (windows, ...): the seconds of the examples' signal at which these steps lie."""
        before = (self.steps - 1 - np.asarray(steps)) * self.stride
        return (
            np.subtract.outer(starts + examples.windows.samples - 1, before)
            / examples.sampling.sfreq
        )

    def true(self, examples: Examples, starts: Array, steps: Array | int) -> Array:
        """Return (windows, ..., size), with NaN where there is no audio."""
        assert examples.course is not None
        assert examples.course.sound is not None
        times = self.times(examples, starts, steps)
        return examples.course.sound.at(times, self.representation, self.size)
