"""The rule that sends a marker for each oscillation that the peak method finds.

Format: Protocol rules for oscillations
---------------------------------------
`type: peaks` sends a marker for each event of the [peak method](../methods/oscillations.md), the
same that `detect peaks` finds. It comes within a quarter-second and about ten cycles of the event's
end, typically 0.45 s for a spindle, and the report gives the delays. To fire during an oscillation,
give a trigger a `gate`.

```yaml
rules:
  spindle: {type: peaks, channels: [C3], band: [11, 16], min_duration: 0.5}
```

- `band`: In Hz.
- `channels`, `preset`, `threshold`, `min_cycles`, `excess`, `min_duration`: As for `detect peaks`.
  By default all brain channels are searched.
- `label`: The marker's text, which the channel follows. Its value is the frequency. Default:
  `oscillation`.

An event that bad signal touches gives no marker. Of events found together, the tallest gives it.
"""

from array import array

import numpy as np

from cortiscope.io.recording import Recording
from cortiscope.live.blocks import Block, Marker
from cortiscope.live.loop.protocol import Artefacts, PeakRule
from cortiscope.live.loop.rules import MAX_LATE_SECONDS, RateLimiter
from cortiscope.live.loop.samples import (
    TICK_SECONDS,
    ArtefactRejector,
    Chunk,
    FilteredChannels,
    Status,
)
from cortiscope.live.peaks import LivePeaks


class PeakTrigger:
    """Fires at the sample at which an oscillation is known to be over."""

    def __init__(
        self, name: str, rule: PeakRule, artefacts: Artefacts, recording: Recording
    ) -> None:
        self.settings, self.limiter = rule, RateLimiter(name, rule, MAX_LATE_SECONDS[rule.type])
        settings = rule.model_dump(include={"preset", "threshold", "min_cycles", "excess"})
        self._detector = LivePeaks(recording, rule.channels, rule.band, **settings)
        self.names = self._detector.names
        self.electrodes = FilteredChannels(recording, rule.channels or self.names)
        self._rejector = ArtefactRejector(recording.sfreq, artefacts.settle, artefacts.reject)
        self._last_fault = -np.inf
        self._since_tick = 0
        self.found, self.fired = np.zeros((2, len(self.names)), dtype=int)
        """For each channel, its events in this rule's blocks, and those that gave a marker."""
        self.delays = array("f")
        """The seconds from each marked event's end to its marker."""
        self.times, self.values = array("d"), array("f")
        """The events found at each tick, as a rate a minute, or NaN on bad signal."""

    def push(self, chunk: Chunk, running: bool) -> list[Marker]:
        """The detector also runs in other blocks, to learn the background."""
        _, filtered, status = self.electrodes.take(chunk)
        status = self._rejector(filtered, status, chunk.after_break)
        faults = np.maximum.accumulate(
            np.where(status < Status.SETTLING, chunk.times, self._last_fault)
        )
        self._last_fault = faults[-1]
        block = Block(chunk.samples, chunk.times[0], chunk.after_break, marked=chunk.marked)
        known = [(index, events) for index, events in self._detector.push(block) if index >= 0]
        if not running:
            return []
        tallest = {}
        for index, events in known:
            events = events[events["duration"] >= self.settings.min_duration]
            np.add.at(self.found, [self.names.index(name) for name in events["channel"]], 1)
            self._since_tick += len(events)
            # An event with an artefact in or after it is in doubt.
            if len(clean := events[events["onset"] > faults[index]]):
                tallest[index] = clean.loc[clean["amplitude_z"].idxmax()]
        if chunk.ends_tick:
            rate, self._since_tick = 60 * self._since_tick / TICK_SECONDS, 0
            self.times.append(chunk.times[-1])
            self.values.append(rate if status[-1] == Status.READY else np.nan)
        markers = []
        for index in self.limiter.admit(chunk, status, np.isin(range(len(status)), list(tallest))):
            event = tallest[index]
            self.fired[self.names.index(event["channel"])] += 1
            self.delays.append(chunk.times[index] - event["offset"])
            label = f"{self.settings.label} {event['channel']}"
            markers.append(self.limiter.marker(chunk, index, label, float(event["frequency"])))
        return markers
