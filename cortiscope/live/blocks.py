"""Where blocks of samples come from, and how they are cut and joined."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.live.contract import Block


@dataclass
class Stop:
    """A plain flag, since a signal handler must take no lock."""

    asked: bool = False


@dataclass(frozen=True)
class Delivery:
    """How a source is to hand over its samples."""

    stop: Stop
    until: float
    """The second of the stream at which to end."""
    prompt: bool
    """Whether blocks must be short, as for a closed loop."""
    tap: Callable[[Block], None]
    """Is shown every sample as it arrives, however far behind the rest of the work is."""

    @property
    def longest(self) -> float:
        """The seconds of signal that may be joined in one block, so as to catch up."""
        return 0.1 if self.prompt else 1.0


class Source(Protocol):
    recording: Recording
    """Its channels and rate, with at least some of its samples."""
    live: bool
    """Whether it cannot be made to wait."""

    def blocks(self, delivery: Delivery) -> Generator[Block | str, None, None]:
        """Yield the samples in order. While there are none, keep yielding the reason."""


def end_of(block: Block, sfreq: float) -> float:
    return block.onset + block.samples.shape[1] / sfreq


def part(block: Block, first: int, stop: int, sfreq: float) -> Block:
    length = block.samples.shape[1]
    return block._replace(
        samples=block.samples[:, first:stop],
        onset=block.onset + first / sfreq,
        after_break=block.after_break and not first,
        late=block.late + max(length - stop, 0) / sfreq,
        marked=None if block.marked is None else block.marked[first:stop],
        stamp=None if block.stamp is None else block.stamp + first / sfreq,
    )


def joined(blocks: Sequence[Block]) -> Block:
    """Join unmarked blocks with no break between them."""
    samples = np.hstack([block.samples for block in blocks])
    return blocks[0]._replace(samples=samples, late=blocks[-1].late)
