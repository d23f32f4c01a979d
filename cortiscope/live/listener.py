"""What is told of each step of a stream: tables, outlets and the page."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cortiscope.live.contract import Block, Feedback, Marker
from cortiscope.live.runner import Outcome
from cortiscope.live.words import Row


class Update(NamedTuple):
    block: Block
    outcomes: Mapping[str, Outcome]
    """By name, for the predictors that completed a window."""
    markers: Sequence[Marker]
    feedback: Feedback | None
    began: float
    """When the block was taken up, by `time.monotonic`."""


class Listener:
    """None of these may wait for anything."""

    def take(self, update: Update) -> None:
        raise NotImplementedError

    def pause(self, reason: str) -> None:
        """The signal has stopped or broken, so the last prediction no longer holds."""

    def end(self, rows: Mapping[str, list[Row]]) -> None:
        """Take the rows that the end of the stream decided."""

    @property
    def working(self) -> bool:
        return True
