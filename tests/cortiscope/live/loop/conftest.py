from itertools import cycle

import numpy as np
import pytest

from cortiscope.io.samples import from_array
from cortiscope.live.blocks import Block
from cortiscope.live.loop.experiment import Experiment


class Playback:
    """A protocol, and the signal that it is played."""

    def __init__(self, path, x, sfreq, names, predictors, calibrate):
        self.x, self.sfreq = x, sfreq
        self.played = 0
        self.markers = []
        self.loop = Experiment(path, from_array("stream", x, sfreq, names), predictors, calibrate)

    def play(self, until=None, sizes=(1000,), tables=None, marked=None, **fields):
        stop = self.x.shape[1] if until is None else round(until * self.sfreq)
        for size in cycle(sizes):
            if (first := self.played) >= stop:
                return self
            self.played = last = min(first + size, stop)
            block = Block(self.x[:, first:last], first / self.sfreq, first == 0)
            block = block._replace(marked=None if marked is None else marked[first:last], **fields)
            predictions = {}
            for name, table in (tables or {}).items():
                ends = ((table["onset"] + table["duration"]) * self.sfreq).round()
                if (completed := (first < ends) & (ends <= last)).any():
                    predictions[name] = table[completed]
            self.markers += self.loop.push(block, predictions)

    def onsets(self, rule):
        return np.array([marker.onset for marker in self.markers if marker.rule == rule])


@pytest.fixture
def session(tmp_path):
    def start(text, x, sfreq=128, names=("O1",), predictors=None, calibrate=()):
        (path := tmp_path / "protocol.yaml").write_text(text, encoding="utf-8")
        return Playback(path, x, sfreq, names, predictors or {}, calibrate)

    return start
