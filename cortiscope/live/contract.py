"""What a live signal gives, and what listens to it."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import pandas as pd

from features.arrays import Array


class Block(NamedTuple):
    """Samples that arrived together."""

    samples: Array
    """(channels, samples) of the stream's `Recording`, in its channels' units. NaN is missing."""
    onset: float
    """When the first was taken, in seconds from the start of the stream, gaps included."""
    after_break: bool
    """Whether it starts an unbroken run, so that whatever filters hold is void."""
    late: float = 0.0
    """The seconds that the last sample had waited when the block was taken up."""
    marked: Array | None = None
    """For each sample, whether a replayed file marks it as bad."""
    stamp: float | None = None
    """When the first sample was taken, on this machine's LSL clock, if it came by LSL."""
    stale: bool = False
    """Whether the work is so far behind that its windows are to go without predictions."""


class Marker(NamedTuple):
    onset: float
    """On the clock of `Block.onset`."""
    rule: str
    label: str
    value: float


class Feedback(NamedTuple):
    """What the live page shows to the person being recorded."""

    block: str
    text: str
    remaining: float
    """Seconds of this block."""
    level: float | None
    """From 0 to 1, with the threshold at a half. None if nothing is to be shown."""
    rewarded: bool


class Loop(Protocol):
    """An experiment that turns a stream into markers."""

    def push(self, block: Block, predictions: Mapping[str, pd.DataFrame]) -> list[Marker]:
        """Take a block, and by predictor's name the windows that it completed, if any."""

    @property
    def feedback(self) -> Feedback: ...

    @property
    def finished(self) -> bool:
        """Whether its last block is over."""

    def report(self, notes: list[str]) -> str:
        """Return a page on all that it has been given."""
