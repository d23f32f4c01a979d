"""The unfamiliar windows of a recording or stream: finding them, and saying how they differ.

Method: Unfamiliar signal
-------------------------
A window that is far from all that the predictor was trained on has the quality `unfamiliar`, and no
prediction. A recording that is unfamiliar throughout is no error, and `predict` exits with 0. These
are measured, in the band that the model reads:

| Measure | What it reveals |
| --- | --- |
| The amplitude of all channels, the largest and the smallest | Wrong gain, seizure, poor contact |
| The relative power in four bands | Too much or too little slow or fast activity; other filters |
| How even the power is over frequency and time; the strongest line | Noise; a test tone |
| The kurtosis of each second or so | Repeated spikes: epileptic discharges, or an ECG |
| Any channel's largest prominent line below 30 Hz, apart from alpha | A rhythmic seizure |
| The channels' correlation | Channels that are all alike, or unrelated |

The prominent line reveals a seizure even if the training data held larger artefacts.

- The check is the same for every model, and comes after repair and before `clean`. A window is
  unfamiliar if it lies far outside a measure's range, or if most of the last 30 s lay outside it by
  less. A lasting but slight change therefore shows after 15 s, or at once if the recording begins
  with it.
- The ranges cover every class however rare, and every fifth of a target's range. Their margins are
  what held-out people needed (with one person, held-out sessions or blocks), and are wider the
  fewer people there were.
- Amplitudes within a factor of 2 of the usual one are always familiar. Where the training subjects
  themselves differ by a factor of 4, so may a new recording: the run's report gives the limits.
  [Measured](../benchmarks.md#unfamiliar-signal).
- `--guess` writes the decoder's guess in the table, with the quality still `unfamiliar`. Only
  [episodes](methods.md#joining-windows-into-episodes) draw on that guess. Shares, verdicts, LSL
  outlets, a protocol's rules, smoothing and context all ignore it.
- Calibration leaves unfamiliar windows out, and is refused if most are, unless you pass `--guess`.
  Where it removes the gain, the amplitude is judged against the calibration data. Adapting with
  labels makes the person's windows familiar.
- `train` and `evaluate` score every window. They mark the unfamiliar ones in `predictions.csv`, in
  training by each fold's own ranges, and give their `share`, `ways` and `subjects` under
  `unfamiliar` in `metrics.json`.
- A predictor of an earlier release checks none of this, and its page says so.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from cortiscope.io.wording import counted, listed, percent
from cortiscope.studies.windower import Batch
from decoders.familiarity import (
    Departure,
    Familiarity,
    FamiliarityRun,
    departures,
    measures_for,
)
from decoders.preprocessing import Pipeline
from features.arrays import Array
from features.errors import Gravity, warn
from features.quality import REPAIRED, UNFAMILIAR, is_usable

WAYS = {
    "large": "larger than usual",
    "small": "smaller than usual",
    "small channels": "smaller than usual beside the other channels",
    "slow": "too much slow activity",
    "little slow": "too little slow activity",
    "fast": "too much fast activity",
    "little fast": "too little fast activity",
    "noise": "as much fast as slow activity, like electrical noise",
    "tone": "a pure tone (such as a test signal or a rhythmic discharge)",
    "spiky": "repeated spikes (such as epileptic discharges or an ECG)",
    "rhythm": "a strong rhythm (such as a seizure or a tremor)",
    "alike": "channels that are all alike",
    "unrelated": "channels that are unrelated",
}
_STRETCHES_KEPT = 1000
_STRETCHES_LISTED = 5
_WAYS_TOLD = 3


class UnfamiliarWindow(NamedTuple):
    onset: float
    distance: float
    """From the usual, as a multiple of the limit for a stretch."""
    departures: tuple[Departure, ...]


class UnfamiliarStretch(NamedTuple):
    """Unfamiliar windows that overlap or touch."""

    onset: float
    duration: float
    windows: int
    departures: tuple[Departure, ...]
    """The commonest among its windows, with the geometric mean of their factors."""
    description: str
    """Those departures in words."""
    peak: float
    """The onset of its most unfamiliar window."""
    distance: float
    """The distance of that window from the usual."""


class _Predictions(Protocol):
    @property
    def columns(self) -> Mapping[str, Array]: ...

    @property
    def unfamiliar(self) -> Sequence[UnfamiliarWindow]: ...


def describe(found: Sequence[Departure], inputs: Sequence[str]) -> str:
    """Return a phrase such as `4.1 times larger than usual; too much slow activity at 3-7 Hz`."""

    def phrase(departure: Departure) -> str:
        way, factor, channels, band = departure
        text, names = WAYS[way], listed((inputs[channel] for channel in channels), 6)
        if band:
            low, high = (f"{hz:.2g}" if hz < 10 else f"{hz:.0f}" for hz in band)
            text += f" at {low}-{high} Hz"
        elif factor:
            times = max(factor, 1 / factor)
            written = f"{times:.1f}" if times < 10 else f"{times:.0f}"
            text = f"{written if times < 1000 else 'over 1,000'} times {text}"
        return f"{text} on {names}" if names else text

    return "; ".join(map(phrase, found))


class UnfamiliarCheck:
    """Takes the windows of one recording or stream in order, however they are cut."""

    def __init__(self, familiarity: Familiarity | None, pipeline: Pipeline) -> None:
        """With no `familiarity`, as in predictors of earlier releases, nothing is unfamiliar."""
        self._run = FamiliarityRun(familiarity) if familiarity else None
        self._measures = measures_for(pipeline)

    def push(self, batch: Batch) -> tuple[Array, list[UnfamiliarWindow]]:
        """Return the qualities with `unfamiliar` among them, and those windows."""
        onsets, qualities, windows = batch.onsets, batch.quality, batch.windows.at_rate(0)
        if self._run is None or not len(usable := np.flatnonzero(is_usable(qualities))):
            return qualities, []
        if len(usable) < len(qualities):
            windows = windows.subset(usable)
        repaired = qualities[usable] == REPAIRED
        excess = self._run.push(onsets[usable], self._measures(windows), repaired)
        distances = excess.max(axis=(1, 2))
        if not len(rows := np.flatnonzero(distances)):
            return qualities, []
        qualities = qualities.copy()
        qualities[usable[rows]] = UNFAMILIAR
        ways = departures(self._run.familiarity, self._measures, windows.subset(rows), excess[rows])
        times = onsets[usable[rows]].tolist()
        return qualities, list(map(UnfamiliarWindow, times, distances[rows].tolist(), ways))


@dataclass
class _Tally:
    """How often, how far and on which channels a stretch departed from the usual in one way."""

    windows: int = 0
    log_factors: float = 0.0
    channels: Counter[int] = field(default_factory=Counter)

    def commonest_channels(self) -> tuple[int, ...]:
        named = (channel for channel, count in self.channels.items() if 2 * count >= self.windows)
        return tuple(sorted(named))


class UnfamiliarStretches:
    """An observer that joins unfamiliar windows into stretches. As text, it lists them."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._window, self._inputs = pipeline.window, pipeline.inputs
        self.windows = 0
        self.judged = 0
        """The windows that had no fault, the unfamiliar ones among them."""
        self.count = 0
        """The number of stretches, including those that are not kept."""
        self._ended: list[UnfamiliarStretch] = []
        self._onset, self._end, self._length = 0.0, -math.inf, 0
        self._peak = UnfamiliarWindow(0.0, 0.0, ())
        self._tallies = defaultdict[Departure, _Tally](_Tally)

    def add(self, predictions: _Predictions) -> None:
        unfamiliar = predictions.unfamiliar
        self.judged += int(is_usable(predictions.columns["quality"]).sum()) + len(unfamiliar)
        self.windows += len(unfamiliar)
        for window in unfamiliar:
            if window.onset > self._end + 1e-4:
                self._ended = self.stretches
                self.count += 1
                self._onset, self._length, self._peak = window.onset, 0, window
                self._tallies.clear()
            self._end, self._length = window.onset + self._window, self._length + 1
            self._peak = window if window.distance > self._peak.distance else self._peak
            for departure in window.departures:
                tally = self._tallies[
                    departure._replace(factor=departure.factor and 1, channels=())
                ]
                tally.windows += 1
                tally.log_factors += math.log(departure.factor or 1)
                tally.channels.update(departure.channels)

    @property
    def stretches(self) -> list[UnfamiliarStretch]:
        """In order of time: the first thousand, and then the farthest of the rest."""
        if not self.count:
            return []
        stretches = [*self._ended, self.latest]
        later = stretches[_STRETCHES_KEPT:]
        return [*stretches[:_STRETCHES_KEPT], *sorted(later, key=lambda each: each.distance)[-1:]]

    @property
    def latest(self) -> UnfamiliarStretch:
        """The last stretch, which may still be growing."""
        tallies = sorted(self._tallies.items(), key=lambda pair: -pair[1].windows)[:_WAYS_TOLD]
        found = tuple(
            departure._replace(
                factor=departure.factor and math.exp(tally.log_factors / tally.windows),
                channels=tally.commonest_channels(),
            )
            for departure, tally in tallies
            if 2 * tally.windows >= tallies[0][1].windows
        )
        length = round(self._end - self._onset, 6)
        words = describe(found, self._inputs)
        peak = self._peak.onset, self._peak.distance
        return UnfamiliarStretch(self._onset, length, self._length, found, words, *peak)

    def warn(self, name: str) -> None:
        if self.windows:
            share = self.windows / self.judged
            gravity: Gravity = "grave" if share > 0.5 else "caution" if share > 0.1 else "minor"
            warn(f"{name}: {self}", gravity)

    def __str__(self) -> str:
        if not self.windows:
            return ""
        longest = sorted(self.stretches, key=lambda stretch: -stretch.windows)[:_STRETCHES_LISTED]
        share = f"{self.windows:,} of {counted(self.judged, 'window')}"
        lines = [
            f"Unfamiliar signal in {share} ({percent(self.windows / self.judged)}): it is unlike "
            "all that the predictor was trained on, and does not count in the result. Look at it, "
            "as it may be a fault or something clinical."
        ]
        lines += [
            f"  {onset:.1f} to {onset + length:.1f} s: {description}"
            for onset, length, _, _, description, *_ in sorted(longest, key=lambda each: each.onset)
        ]
        if (others := self.count - len(longest)) > 0:
            lines.append(f"  and {others:,} more, none longer than these. The table has them all.")
        return "\n".join(lines)
