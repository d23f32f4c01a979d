"""An experiment under way: its blocks in turn, each running its rules on the stream."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cortiscope.io.recording import Recording
from cortiscope.io.wording import listed
from cortiscope.live.contract import Block, Feedback, Marker
from cortiscope.live.loop.assembly import Apparatus, assembled
from cortiscope.live.loop.levels import Level
from cortiscope.live.loop.piece import SLACK, Cutter, Piece, Why
from cortiscope.live.loop.protocol import BLOCK, Protocol, read_protocol
from features.errors import InputError, warn

if TYPE_CHECKING:
    from cortiscope.predictor.predictor import Predictor

_PATIENCE = 10.0
"""The seconds of bad or late signal after which the user is told, if that is most of the time."""


def open_loop(
    path: Path | str,
    recording: Recording,
    predictors: Mapping[str, "Predictor"],
    calibrate: Sequence[Recording],
) -> "Experiment":
    """Refuse a protocol that does not fit the stream's channels and rate, or the predictors."""
    protocol = read_protocol(path)
    return Experiment(protocol, recording, assembled(protocol, recording, predictors, calibrate))


class Experiment:
    def __init__(self, protocol: Protocol, recording: Recording, apparatus: Apparatus) -> None:
        self.protocol, self.recording, self.apparatus = protocol, recording, apparatus
        self.origin: float | None = None
        """When it began, on the stream's clock."""
        self.seconds, self.notes = 0.0, list[str]()
        self._stops = np.array([stage.stop for stage in protocol.stages])
        self._fit_after = max((stage.stop for stage in protocol.baselines), default=np.inf)
        self._cutter, self._stage, self._warned = Cutter(recording.sfreq), -1, set[str]()

    @property
    def finished(self) -> bool:
        return bool(self.seconds + SLACK >= self._stops[-1])

    @property
    def feedback(self) -> Feedback:
        stage = self.protocol.stages[max(self._stage, 0)]
        remaining = max(stage.stop - self.seconds, 0.0)
        for name in () if self.finished else stage.rules:
            rule = self.apparatus.rules[name]
            if isinstance(rule, Level) and rule.settings.type == "feedback":
                return Feedback(stage.name, stage.text, remaining, rule.level, rule.rewarded)
        return Feedback(stage.name, stage.text, remaining, None, False)

    def push(self, block: Block, predictions: Mapping[str, pd.DataFrame]) -> list[Marker]:
        if self.finished or not block.samples.shape[1]:
            return []
        self.origin = origin = block.onset if self.origin is None else self.origin
        markers, end = [], block.onset + block.samples.shape[1] / self.recording.sfreq - origin
        edges = self._stops[max(self._stage, 0) : np.searchsorted(self._stops, end, "right")]
        for piece in self._cutter(block, origin + edges):
            index = int(np.searchsorted(self._stops, piece.times[0] - origin + SLACK, "right"))
            if index < len(self._stops):
                markers += self._step(piece._replace(predictions=predictions), index)
                predictions = {}
        self.seconds = min(end, self._stops[-1])
        return markers

    def report(self, notes: list[str]) -> str:
        from cortiscope.reports.loop.loop_report import loop_report

        return loop_report(self, list(dict.fromkeys([*self.notes, *notes])))

    def _step(self, piece: Piece, index: int) -> list[Marker]:
        stage, markers = self.protocol.stages[index], []
        if index != self._stage:
            self._stage = index
            markers.append(Marker(round(float(piece.times[0]), 6), BLOCK, stage.name, index + 1.0))
            if stage.start >= self._fit_after:
                self._fit()
        if stage.baseline:
            piece = piece._replace(baseline=stage.name)
        for measure in self.apparatus.measures:
            measure.push(piece)
        for name, rule in self.apparatus.rules.items():
            markers += rule.push(piece, name in stage.rules)
        if piece.ticks:
            self._warn_of_silence()
        return sorted(markers, key=lambda marker: marker.onset)

    def _fit(self) -> None:
        """A failure must not end the stream, which may be recording."""
        self._fit_after = np.inf
        for name, rhythm in self.apparatus.rhythms.items():
            try:
                rhythm.fit()
            except InputError as error:
                self._note(f"The baseline of {name} failed, so its rules stay silent. {error}")

    def _warn_of_silence(self) -> None:
        for name, rule in self.apparatus.rules.items():
            counts, patience = rule.limiter.samples, _PATIENCE * self.recording.sfreq
            if name in self._warned:
                continue
            if counts[: Why.UNFITTED].sum() > max(patience, counts.sum() / 2):
                faulty = listed((own for own, _ in rule.electrodes.faults.most_common()), 4)
                cause = f"bad signal. Check {faulty or 'the electrodes, and artefacts.reject'}."
            elif counts[Why.LATE] > max(patience / 2, counts[Why.LATE :].sum() / 2):
                cause = f"samples older than its max_late of {rule.limiter.max_late:.3g} s."
            else:
                continue
            self._warned.add(name)
            self._note(f"The rule {name} is mostly silenced by {cause}")

    def _note(self, text: str) -> None:
        self.notes.append(text)
        warn(text)
