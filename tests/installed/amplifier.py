"""Plays a recording over LSL as MyAmplifier, five times too fast, until standard input closes."""

import select
import sys
from itertools import cycle

import cortiscope
from tests.live_helpers import Amplifier

if __name__ == "__main__":
    recording = cortiscope.read(sys.argv[1])
    outlet = Amplifier(recording.channel_names, recording.sfreq, name="MyAmplifier")
    seconds = cycle(range(int(recording.duration)))
    while not select.select([sys.stdin], [], [], 0.2)[0]:
        if outlet.outlet.have_consumers():
            outlet.send(recording.get_data(start := next(seconds), start + 1).astype("f4"))
