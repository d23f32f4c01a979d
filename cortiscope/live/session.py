"""The course of a stream: its checks, its steps from blocks to listeners, and its incidents.

Method: Live streams
--------------------
`stream` cuts and judges windows with the same code as `predict`, and gives the same rows within
0.001, however the samples arrive. Rows come in the order in which they are decided. So a word comes
one hop after its peak, and the row for a stretch of poor signal between words comes when that is
over.

The first 2 s of an LSL stream serve to check it, and are then judged like the rest. Nothing is
written if:

- a channel is missing or marked as bad, and cannot be repaired;
- the rate is too low for the model, or the model reads ahead (`model.ahead`);
- the amplitudes suggest another unit than the predictor's, or are implausible (an SD outside 1 to
  3,000 µV) and unlike its training data's. This holds for a replay too;
- the stream carries text, or states no regular rate and `--sfreq` gives none;
- its timestamps wander by over 0.5 s, or jump more than 4 times a second;
- they give a rate more than 5% from the stated one. `--sfreq` settles which is right. From 1% on,
  there is a warning;
- several streams have the name.

Each of these troubles is reported on standard error and on the page, and counted at the end:

- Lost samples: No window spans the gap, and the filters start afresh, as at a gap in a file. Later
  onsets include it.
- A stall of over 1 s: The last prediction is withdrawn from the page and the outlet. If the samples
  then come, nothing is lost.
- The outlet closes: `stream` waits for it without limit. It takes the same name from the same host,
  or where that had namesakes, the same source ID.
- The stream returns changed: Another order of channels, or another unit of voltage, is followed.
  With missing channels, another rate or implausible amplitudes, `stream` goes on waiting.
- A slow model: Once samples have waited 10 s, windows get the quality `late` and no prediction
  until it has caught up. The recording is not affected. A replay skips nothing.
- A pipe that nobody reads: Up to 256 MB is kept for its reader, who gets 5 s after Ctrl-C.
- A full disk: That file ends on a whole row, and the other outputs go on. The status is then 2.

A replay ends with its file, and a protocol with its last block. Ctrl-C, `kill` and a closed
terminal end a stream in order, with status 0: all that has arrived is judged and written, and so is
the report. A second Ctrl-C does not wait.
"""

import math
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple, Protocol

import pandas as pd

from cortiscope.io.amplitude import PLAUSIBLE_SD, typical_amplitude
from cortiscope.io.channels import MICROVOLT
from cortiscope.io.recording import Recording
from cortiscope.io.wording import counted
from cortiscope.live.blocks import BLOCK, Block, Feedback, Marker, StopFlag, block_end
from cortiscope.live.runner import Runner, WindowResults
from cortiscope.predictor.tables import Row
from cortiscope.studies.amplitude_checks import unit_fault, usual_amplitudes
from features.errors import InputError, warn

if TYPE_CHECKING:
    from cortiscope.live.peaks import LivePeaks

_INCIDENTS_ALWAYS_SHOWN = 5
_SECONDS_BETWEEN_REPEATS = 10.0
_INCIDENTS_KEPT = 50
# Voltage units differ by 1,000, so amplitudes within this factor are taken to share a unit.
_SAME_UNIT_FACTOR = 30.0
_LATE_SECONDS = 3.0


class Incidents:
    """What went wrong in a stream. Any thread may add to it, and none waits for a terminal."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._counts = Counter[str]()
        self._last_shown: dict[str, float] = {}
        self._unshown = deque[str](maxlen=_INCIDENTS_KEPT)
        self._recent = deque[str](maxlen=_INCIDENTS_KEPT)

    def add(self, kind: str, text: str) -> None:
        """`kind` is a noun to count them by. A flood of one kind is shown only now and then."""
        with self._lock:
            self._counts[kind] += 1
            self._recent.append(text)
            count = self._counts[kind]
            if count > _INCIDENTS_ALWAYS_SHOWN:
                if time.perf_counter() - self._last_shown[kind] < _SECONDS_BETWEEN_REPEATS:
                    return
                text += f" That makes {counted(count, kind)}."
            self._last_shown[kind] = time.perf_counter()
            self._unshown.append(f"warning: {text}")

    def note(self, text: str) -> None:
        """Record how an incident ended, such as that the signal is back."""
        with self._lock:
            self._recent.append(text)
            self._unshown.append(text)

    def show(self) -> None:
        while self._unshown:
            print_status(self._unshown.popleft())

    def recent(self) -> list[str]:
        with self._lock:
            return list(self._recent)

    def summary(self) -> str:
        with self._lock:
            counts = ", ".join(counted(count, kind) for kind, count in self._counts.items())
        return counts and f"The stream had {counts}."


def print_status(line: str) -> None:
    """Write to standard error. A terminal that was closed must not end a recording."""
    with suppress(OSError):
        print(line, file=sys.stderr, flush=True)


class Update(NamedTuple):
    block: Block
    results: Mapping[str, WindowResults]
    """By name, for the predictors that completed a window."""
    markers: Sequence[Marker]
    feedback: Feedback | None
    began: float
    """When the block was taken up, by `time.perf_counter`."""


class Listener:
    """Takes each step of a stream, as a table, outlet or page does. No method may wait."""

    def on_update(self, update: Update) -> None:
        """Take a block, with the predictions and markers that it brought."""

    def on_oscillations(self, events: pd.DataFrame) -> None:
        """Take the peak method's events, after the update in which they became known."""

    def on_pause(self, reason: str) -> None:
        """The signal has stopped or broken, so the last prediction no longer holds."""

    def on_end(self, rows: Mapping[str, list[Row]]) -> None:
        """Take the rows that the end of the stream decided."""

    @property
    def working(self) -> bool:
        """False once its output has failed."""
        return True


class ClosedLoop(Protocol):
    """An experiment that turns a stream into markers."""

    def push(self, block: Block, predictions: Mapping[str, pd.DataFrame]) -> list[Marker]:
        """Take a block, and by predictor's name the windows that it completed, if any.

        Their table may have the column `unread`: the channels that each was repaired without.
        """

    @property
    def feedback(self) -> Feedback: ...

    @property
    def finished(self) -> bool:
        """Whether its last block is over."""


def check_amplitudes(recording: Recording, runners: Sequence[Runner]) -> None:
    """Refuse the channels that the predictors read, or else all, if their unit must be wrong."""
    for runner in runners:
        refuse_implausible(runner.montage.recording, runner.predictor.card.amplitude)
    if not runners:
        refuse_implausible(recording, None)


def check_calibration_units(stream: Recording, calibrate: Sequence[Recording]) -> None:
    """Refuse a recording that would set a protocol's thresholds in another unit."""
    for recording in calibrate:
        brain = [stream.channels[index].name for index in stream.brain_channels()]
        shared = [name for name in brain if name in recording.channel_names]
        expected = usual_amplitudes([stream], shared) if shared else {}
        if fault := unit_fault(recording, expected, "the stream"):
            raise InputError(f"{recording.name}: {fault}")


def refuse_implausible(recording: Recording, trained_amplitude: float | None) -> None:
    """Refuse amplitudes that suggest a wrong unit.

    Those near `trained_amplitude` (µV) pass, since a predictor's data may have had the same fault.
    """
    for unit, (low, high) in PLAUSIBLE_SD.items():
        amplitude = typical_amplitude(recording, unit)
        if amplitude is None or low <= amplitude <= high:
            continue
        if (
            trained_amplitude
            and unit == MICROVOLT
            and 1 / _SAME_UNIT_FACTOR < amplitude / trained_amplitude < _SAME_UNIT_FACTOR
        ):
            continue
        remedy = "Give the true unit with --unit, or check" if unit == MICROVOLT else "Check"
        raise InputError(
            f"{recording.name} has amplitudes of about {amplitude:.2g} {unit}, where {low:g} to "
            f"{high:g} {unit} were expected. {remedy} the electrodes and the amplifier's gain."
        )


class Session:
    """Passes each block through the predictors and the protocol, and on to the listeners."""

    def __init__(
        self,
        sfreq: float,
        runners: Sequence[Runner],
        loop: ClosedLoop | None,
        listeners: Sequence[Listener],
        incidents: Incidents,
        peaks: "LivePeaks | None" = None,
    ) -> None:
        self._sfreq, self._runners, self._loop = sfreq, runners, loop
        self._listeners, self._incidents, self._peaks = listeners, incidents, peaks
        self.seconds = 0.0
        self._marker_count = 0
        self._behind = self._stale = False

    def run(self, blocks: Iterable[Block | str], stop: StopFlag) -> None:
        """Go on until the blocks or the protocol end, or nothing is left to write to."""
        try:
            for block in blocks:
                if isinstance(block, str):
                    self._pause(block)
                else:
                    self.step(block)
                self._incidents.show()
                if self._loop and self._loop.finished:
                    break
                if self._listeners and not any(listener.working for listener in self._listeners):
                    stop.requested = True
        finally:
            if self._peaks:
                self._emit(self._peaks.end())
            rows = {runner.name: runner.end() for runner in self._runners}
            for listener in self._listeners:
                listener.on_end(rows)

    def step(self, block: Block) -> None:
        began = time.perf_counter()
        self._report_incidents(block)
        results = {
            runner.name: result for runner in self._runners if (result := runner.push(block))
        }
        for name, result in results.items():
            if stretch := result.unfamiliar:
                text = f"At {stretch.onset:.2f} s, the signal is unfamiliar to {name}"
                self._incidents.add("unfamiliar passage", f"{text}: {stretch.description}.")
        markers = []
        feedback = None
        if self._loop:
            tables = {
                name: pd.DataFrame(result.columns | {"unread": result.unread})
                for name, result in results.items()
            }
            markers = self._loop.push(block, tables)
            feedback = self._loop.feedback
            self._marker_count += sum(marker.rule != BLOCK for marker in markers)
        self.seconds = block_end(block, self._sfreq)
        update = Update(block, results, markers, feedback, began)
        for listener in self._listeners:
            listener.on_update(update)
        for _, events in self._peaks.push(block) if self._peaks else ():
            self._emit(events)

    def summary_lines(self, stopped: bool) -> list[str]:
        """Return the summary of the stream: a line for each predictor and one for the protocol."""
        lines = [f"{'Stopped' if stopped else 'Ended'} after {self.seconds:.1f} s."]
        for runner in self._runners:
            if runner.windows:
                prefix = f"{runner.name}: " if len(self._runners) > 1 else ""
                lines.append(prefix + runner.summary())
            else:
                window = runner.predictor.pipeline.window
                warn(
                    f"{runner.name} never had the {window:g} s of unbroken signal that it needs.",
                    gravity="grave",
                )
        if self._peaks:
            lines.append(self._peaks.summary())
        if self._loop:
            lines.append(f"The protocol's rules gave {counted(self._marker_count, 'marker')}.")
            if not (self._loop.finished or math.isinf(self._loop.feedback.remaining)):
                lines[-1] += " It did not reach its end."
        return lines

    def _emit(self, events: pd.DataFrame) -> None:
        for listener in self._listeners:
            listener.on_oscillations(events)

    def _pause(self, reason: str) -> None:
        for listener in self._listeners:
            listener.on_pause(reason)

    def _report_incidents(self, block: Block) -> None:
        at = f"At {self.seconds:.2f} s,"
        if block.after_break and self.seconds:
            lost = block.onset - self.seconds
            gap = f"a gap of {lost:.3f} s" if lost > 0.5 / self._sfreq else "a break"
            self._incidents.add("gap", f"{at} the signal has {gap}. No window spans it.")
            self._pause("The signal has a gap")
        if block.stale and not self._stale:
            text = (
                f"{at} the analysis is too slow for the stream. Windows are marked late to "
                "catch up."
            )
            self._incidents.add("overload", text)
        if block.late > _LATE_SECONDS and not self._behind:
            self._incidents.add("delay", f"{at} the results are {block.late:.1f} s behind.")
        self._stale = block.stale
        self._behind = block.late > _LATE_SECONDS / (3 if self._behind else 1)
