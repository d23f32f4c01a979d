"""What the page shows. The stream only notes things here: a browser's own thread draws them up."""

import math
import time
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from cortiscope.io.recording import Recording
from cortiscope.live.blocks import end_of
from cortiscope.live.contract import Feedback, Marker
from cortiscope.live.incidents import Incidents
from cortiscope.live.listener import Listener, Update
from cortiscope.live.page.history import History
from cortiscope.live.page.trace import ROWS, Trace
from cortiscope.live.runner import Runner
from cortiscope.live.words import Row

_MARKERS, _INCIDENTS = 64, 6
_SILENT_SECONDS, _BEHIND_SECONDS = 2.0, 3.0


class View(Listener):
    def __init__(
        self, recording: Recording, runners: Sequence[Runner], incidents: Incidents
    ) -> None:
        self._recording, self._incidents = recording, incidents
        used = [row for runner in runners for row in runner.montage.picks]
        everything = [*used, *recording.brain_channels(), *range(len(recording.channels))]
        self._order = list(dict.fromkeys(everything))
        self._trace = Trace(recording, self._order)
        self._histories = {runner.name: History(runner) for runner in runners}
        self._markers = deque[Marker](maxlen=_MARKERS)
        self._feedback: Feedback | None = None
        self._trouble, self._heard = "Waiting for the signal", time.monotonic()
        self._seconds = self._delay = 0.0
        self._delays = dict.fromkeys(self._histories, 0.0)

    def take(self, update: Update) -> None:
        self._trace.add(update.block)
        self._markers.extend(update.markers)
        self._feedback, self._trouble, self._heard = update.feedback, "", time.monotonic()
        self._seconds = end_of(update.block, self._recording.sfreq)
        self._delay = update.block.late + self._heard - update.began
        for name, outcome in update.outcomes.items():
            self._histories[name].add(outcome)
            self._delays[name] = self._delay

    def pause(self, reason: str) -> None:
        self._trouble = reason
        for history in self._histories.values():
            history.current = None

    def end(self, rows: Mapping[str, list[Row]]) -> None:
        self.pause("The stream has ended")

    def description(self) -> dict[str, Any]:
        """Return what never changes."""
        return {
            "name": self._recording.name,
            "replay": bool(self._recording.files),
            "sfreq": self._recording.sfreq,
            "channels": [self._recording.channels[row].name for row in self._order],
            "rows": ROWS,
            "predictors": [history.description() for history in self._histories.values()],
        }

    def state(self, page: int) -> dict[str, Any]:
        return self.feedback() | {
            "seconds": self._seconds,
            "delay": max([self._delay, *self._delays.values()]),
            "trace": self._trace.picture(page),
            "qualities": self._trace.qualities(),
            "predictors": [history.state() for history in self._histories.values()],
            "markers": [[float(own.onset), own.label] for own in self._markers.copy()],
            "incidents": self._incidents.recent()[-_INCIDENTS:],
        }

    def feedback(self) -> dict[str, Any]:
        """With any `trouble`, the page shows neither a state nor a reward."""
        trouble, own = self._trouble, self._feedback
        if not trouble and time.monotonic() - self._heard > _SILENT_SECONDS:
            trouble = "Nothing new has come"
        if not trouble and self._delay > _BEHIND_SECONDS:
            trouble = "The results are behind"
        shown = own and {
            "block": own.block,
            "text": own.text,
            "remaining": _finite(own.remaining),
            "level": None if trouble else _finite(own.level),
            "rewarded": bool(own.rewarded) and not trouble,
        }
        return {"trouble": trouble, "feedback": shown}


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
