"""Telling spikes from the eyes, the heart and the reference, by the channels that they reach.

Those reach many channels, and on a few of them noise lends them a spike's shape. So an event is
judged on the channel where it stands out most, and a widespread one must meet more tests there.
None needs the channels' names or places.

Method: Spikes against the eyes and the heart
---------------------------------------------
A spike's `clarity` is its height in SDs of the second around it, times the root of its height in
SDs of the whole signal. A slow wave raises it; a rival peak, a step and much width lower it. `fpcm`
asks for 12, and `topography` for 9.

With five channels or more, both also test an event's field, which needs no names or places. The
event is judged on the channel where it stands out most, and its other channels follow that one. On
that channel:

- An event that reaches under five channels needs a clarity of 16.5, or another on its channel in
  that minute.
- One that reaches more is widespread. It needs 27.5, or two such events of its channel and
  polarity. It needs twice that if it lasts under 30 ms, as the spike before a saccade does.
- One that lasts over 80 ms, and follows an excursion of many channels, needs 55.
- One that is widespread, positive and broad, with little slow wave, is a blink, unless most peaks
  of its channel are sharp.
- Widespread ones that keep a pulse of 46 to 133 a minute need 69, or a slow wave of 0.3 of their
  height. Otherwise they are left out as the heart, with a warning.

The rule `widespread` scales these limits, and `widespread: 0` turns the tests off. They cost some
faint spikes that are widespread or rare, and positive sharp waves with little slow wave that reach
five channels.

Where spikes that pass keep a pulse of 40 to 130 a minute, the finding says so, and does not call
their channels epileptogenic. The events stay in the table, as periodic discharges keep a pulse too.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from features.arrays import Array, evenly
from features.epilepsy.deflections import SpikeTrace
from features.epilepsy.search import Event
from features.errors import warn
from features.statistics import median, robust_sd

MIN_WIDESPREAD_CHANNELS = 5
SIMULTANEOUS_SECONDS = 0.05
_CHANCE_CHANNEL_SHARE = 0.02
_MIN_SDS_TO_REACH = 2.5
_LEADING_SHARE = 0.8
_MAX_PROBES = 1500
_MIN_RECURRENCES = 2
_LONE_CLARITY_SHARE = 0.6

# In seconds from the peak.
_BASELINE = (-0.35, -0.1)
_PEAK = (-0.01, 0.01)
_BODY = (-0.07, 0.1)
_WAVE = (0.12, 0.25)
_JUST_BEFORE = (-0.25, -0.07)
# A quick blink is a positive peak with this much area over its height, and little wave after it.
_BLINK_SECONDS = 0.04
_BLINK_FLANK_SECONDS = 0.08
_MAX_BLINK_WAVE_SHARE = 0.35
_MAX_BLUNT_SHARE = 1 / 3
# Two kinds must be twice as clear: what is as brief as the eye muscles' spike before a saccade, and
# what is broad and follows an excursion of many channels, in SDs and as a share of its own size.
SACCADE_SECONDS = 0.03
_BROAD_SECONDS = 0.08
_EXCURSION_SDS = 3.5
_EXCURSION_SHARE = 0.5

HEARTBEAT_SECONDS = (0.45, 1.3)
HEARTBEAT_JITTER = 0.15
_MIN_HEARTBEATS = 8
_MIN_STEADY_SHARE = 0.5
# Peaks in a pulse are periodic discharges if they are this clear, or have this much of a wave.
_PERIODIC_CLARITY_RATIO = 2.5
_PERIODIC_WAVE_SHARE = 0.3


class _Leader(NamedTuple):
    """An event on the channel where it stands out most."""

    event: Event
    reached: Array
    """A mask of the channels that it reaches."""
    widespread: bool
    blunt: bool
    """Whether it is positive and as broad as a quick blink."""
    wave_share: float
    after_movement: bool

    @property
    def source(self) -> tuple[int, str]:
        return self.event["channel"], self.event["polarity"]


def with_a_spikes_field(
    events: Sequence[Event], traces: Sequence[SpikeTrace], min_clarity: float
) -> list[Event]:
    """Keep the events that come with a leading one that passes. `traces` are of all the channels.

    A focal leader needs a share of `min_clarity`, or another on its channel.
    """
    fields = _Fields(traces)
    leaders = [leader for event in events if (leader := fields.leader(event))]
    leaders = [
        leader
        for leader in _outside_blinks(leaders)
        if not (leader.after_movement and leader.event["clarity"] < 2 * min_clarity)
    ]
    focal = [leader.event for leader in leaders if not leader.widespread]
    foci = Counter(event["channel"] for event in focal)
    passed = [
        event
        for event in focal
        if event["clarity"] > _LONE_CLARITY_SHARE * min_clarity or foci[event["channel"]] > 1
    ]
    passed += _widespread_spikes([leader for leader in leaders if leader.widespread], min_clarity)
    times = np.array([event["peak_time"] for event in passed])
    return [
        event
        for event in events
        if (np.abs(times - event["peak_time"]) <= SIMULTANEOUS_SECONDS).any()
    ]


def _outside_blinks(leaders: list[_Leader]) -> list[_Leader]:
    """Drop what a blink reaches: a blunt peak of a source that has led one with little wave.

    Noise makes a few spikes look blunt, so a source whose peaks are mostly sharp is spared.
    """
    counts = Counter(leader.source for leader in leaders)
    blunt = Counter(leader.source for leader in leaders if leader.blunt)
    sharp = {
        source
        for source, count in counts.items()
        if count > _MIN_RECURRENCES and blunt[source] < _MAX_BLUNT_SHARE * count
    }
    blinking = {
        leader.source
        for leader in leaders
        if leader.blunt and leader.widespread and leader.wave_share < _MAX_BLINK_WAVE_SHARE
    } - sharp
    blinks = [leader for leader in leaders if leader.blunt and leader.source in blinking]

    def in_a_blink(event: Event) -> bool:
        return any(
            blink.reached[event["channel"]]
            and abs(blink.event["peak_time"] - event["peak_time"]) <= SIMULTANEOUS_SECONDS
            for blink in blinks
        )

    return [leader for leader in leaders if leader.source in sharp or not in_a_blink(leader.event)]


def _widespread_spikes(leaders: list[_Leader], min_clarity: float) -> list[Event]:
    """Return those that are no heartbeats, and are clear or have the source of two clear ones."""
    clarities = np.array([leader.event["clarity"] for leader in leaders])
    beats = _in_a_pulse(np.array([leader.event["peak_time"] for leader in leaders]))
    waves = np.array([leader.wave_share for leader in leaders])
    if (
        beats.any()
        and median(clarities[beats]) < _PERIODIC_CLARITY_RATIO * min_clarity
        and median(waves[beats]) < _PERIODIC_WAVE_SHARE
    ):
        warn(
            "Peaks that reach many channels as steadily as a heartbeat are left out. If they could "
            "be periodic discharges, search fewer than five channels."
        )
        beating = {leader.source for leader, beat in zip(leaders, beats, strict=True) if beat}
        leaders = [leader for leader in leaders if leader.source not in beating]

    names = ("peak_time", "clarity", "duration")
    measures = np.array([[leader.event[name] for name in names] for leader in leaders])

    def is_clear(event: Event) -> bool:
        """Take the median of the moment's leaders, as noise favours the best of many."""
        together = np.abs(measures[:, 0] - event["peak_time"]) <= SIMULTANEOUS_SECONDS
        _, clarity, duration = median(measures[together].T)
        return bool(clarity > min_clarity * (2 if duration < SACCADE_SECONDS else 1))

    clear = [is_clear(leader.event) for leader in leaders]
    sources = Counter(leader.source for leader in compress(leaders, clear))
    return [
        leader.event
        for leader, passes in zip(leaders, clear, strict=True)
        if passes or sources[leader.source] >= _MIN_RECURRENCES
    ]


def _in_a_pulse(times: Array) -> Array:
    """Mark the times with another one beat away, if most intervals are of about one beat."""
    moments = np.sort(times)
    gaps = np.diff(moments[np.diff(moments, prepend=-np.inf) > SIMULTANEOUS_SECONDS])
    if len(gaps) >= _MIN_HEARTBEATS:
        beat = np.quantile(gaps, 0.3)
        steady = np.mean(np.abs(gaps / beat - 1) < HEARTBEAT_JITTER) >= _MIN_STEADY_SHARE
        if steady and HEARTBEAT_SECONDS[0] < beat < HEARTBEAT_SECONDS[1]:
            apart = np.abs(np.subtract.outer(times, times))
            return np.asarray((np.abs(apart / beat - 1) < HEARTBEAT_JITTER).any(axis=1))
    return np.zeros(len(times), dtype=bool)


class _Fields:
    """Measures how far each channel stands out from its own background at an event."""

    def __init__(self, traces: Sequence[SpikeTrace]) -> None:
        self._rate = traces[0].rate
        self._smooth = np.array([trace.smooth for trace in traces])
        self._valid = np.array([trace.valid for trace in traces])
        self._probes = evenly(self._smooth.shape[1], _MAX_PROBES)
        self._sds_by_lag = dict[int, Array]()

    def leader(self, event: Event) -> _Leader | None:
        """Return None if another channel stands out more at that moment."""
        row, sign = event["channel"], 1 if event["polarity"] == "positive" else -1
        sample = min(round(event["peak_time"] * self._rate), self._smooth.shape[1] - 1)
        baseline, peak, body, wave = (
            sign * self._span(sample, span)[row] for span in (_BASELINE, _PEAK, _BODY, _WAVE)
        )
        level = median(baseline)
        height = max(peak.max() - level, event["amplitude"] / 2)
        blunt = sign > 0 and (body - level).sum() / self._rate > _BLINK_SECONDS * height
        flank = max(0.6 * event["duration"], _BLINK_FLANK_SECONDS if blunt else 0)
        field = self._field(sample, max(round(flank * self._rate), 2))
        if field[row] < _LEADING_SHARE * field.max() and field.max() > _MIN_SDS_TO_REACH:
            return None
        reached = field > max(field[row] / 2, _MIN_SDS_TO_REACH)
        many = MIN_WIDESPREAD_CHANNELS + int(_CHANCE_CHANNEL_SHARE * len(field))
        centres, sds = self._centres_and_sds
        before = np.abs(median(self._span(sample, _JUST_BEFORE)) - centres) / sds
        limit = max(_EXCURSION_SDS, _EXCURSION_SHARE * event["amplitude"] / sds[row])
        moved = event["duration"] > _BROAD_SECONDS and np.count_nonzero(before > limit) >= many
        wave_share = (level - wave.mean()) / height
        return _Leader(event, reached, reached.sum() >= many, blunt, wave_share, bool(moved))

    def _span(self, sample: int, seconds: tuple[float, float]) -> Array:
        first, last = (sample + round(time * self._rate) for time in seconds)
        return self._smooth.take(np.arange(first, last + 1), axis=1, mode="clip")

    def _field(self, sample: int, lag: int) -> Array:
        if lag not in self._sds_by_lag:
            self._sds_by_lag[lag] = self._sds(self._heights(self._probes, lag))
        heights = np.abs(self._heights(np.array([sample]), lag)[:, 0]) * self._valid[:, sample]
        return np.asarray(heights / self._sds_by_lag[lag])

    def _heights(self, samples: Array, lag: int) -> Array:
        before, peak, after = (
            self._smooth.take(samples + shift, axis=1, mode="clip") for shift in (-lag, 0, lag)
        )
        return np.asarray(peak - (before + after) / 2)

    @cached_property
    def _centres_and_sds(self) -> tuple[Array, Array]:
        probed = self._smooth[:, self._probes]
        centres = median(probed)
        return centres, self._sds(probed - centres[:, np.newaxis])

    def _sds(self, probed: Array) -> Array:
        """Return each row's robust SD where it is valid. That of a dead row is infinite."""
        rows = zip(probed, self._valid[:, self._probes], strict=True)
        return np.array(
            [(robust_sd(row[known]) if known.any() else 0) or np.inf for row, known in rows]
        )
