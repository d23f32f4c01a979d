"""A predictor's last windows: their states, and the heat map of their BAFs."""

import base64
from collections import deque
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np

from cortiscope.io.colours import class_colours, equalised
from cortiscope.io.quality import OK
from cortiscope.io.wording import listed
from cortiscope.live.runner import Outcome, Runner
from decoders.feature_decoder import Joined, part_of
from features.arrays import Array
from features.baf.projection import Projection

_WINDOWS, _WORDS, _SHADES = 120, 12, 256


class _Window(NamedTuple):
    onset: float
    quality: str
    values: Array
    bafs: Array | None


class History:
    def __init__(self, runner: Runner) -> None:
        self._name, self._predictor = runner.name, runner.predictor
        self._windows, self._words = deque[_Window](maxlen=_WINDOWS), deque[str](maxlen=_WORDS)
        self._bands, self._place = _bafs(runner.predictor.decoder)
        self._course: tuple[_Window | None, dict[str, Any]] = None, {}
        self.current: _Window | None = None
        """The last window, as long as the signal has not broken since."""

    def add(self, outcome: Outcome) -> None:
        features = iter(outcome.features if outcome.features is not None else ())
        for onset, quality, values in zip(
            outcome.onsets.tolist(), outcome.quality, outcome.values, strict=True
        ):
            shown = self._bands and quality == OK
            bafs = next(features)[:, self._place].mean(axis=0) if shown else None
            self._windows.append(_Window(onset, quality, values, bafs))
        self.current = self._windows[-1]
        if self._predictor.spotter:
            self._words.extend(row["prediction"] for row in outcome.rows if row["quality"] == OK)

    def description(self) -> dict[str, Any]:
        own = self._predictor
        caveats = ["Trained on simulated data"] * own.card.simulated
        caveats += [f"May rely on artefacts: {listed(own.card.flags)}"] * bool(own.card.flags)
        caveats += ["Its states were cut from a continuum"] * (not own.card.distinct)
        shades = mpl.colormaps["inferno"](np.linspace(0, 1, _SHADES), bytes=True)
        colours = class_colours(len(own.classes or own.targets))
        return {
            "name": self._name,
            "classes": own.classes,
            "targets": own.targets,
            "units": own.target_units,
            "colours": [mpl.colors.to_hex(colour) for colour in colours],
            "caveats": caveats,
            "hop": own.pipeline.hop,
            "span": _WINDOWS * own.pipeline.hop,
            "window": own.pipeline.window,
            "lag": own.pipeline.delay,
            "bands": self._bands,
            "shades": shades[:, :3].tolist() if self._bands else [],
        }

    def state(self) -> dict[str, Any]:
        windows, current = list(self._windows.copy()), self.current
        if windows and self._course[0] is not windows[-1]:
            self._course = windows[-1], self._drawn(windows)
        return self._course[1] | {
            "quality": current.quality if current else None,
            "values": _numbers(current) if current else None,
            "words": list(self._words.copy()),
        }

    def _drawn(self, windows: list[_Window]) -> dict[str, Any]:
        course: dict[str, Any] = {
            "onsets": [own.onset for own in windows],
            "course": [_numbers(own) for own in windows],
        }
        if self._bands:
            blank = np.full(len(self._bands), np.nan)
            image = equalised(np.array([blank if w.bafs is None else w.bafs for w in windows]))
            shades = (np.nan_to_num(image) / 100 * (_SHADES - 1)).astype(np.uint8)
            course["heat"] = base64.b64encode(shades.tobytes()).decode()
        return course


def _numbers(window: _Window) -> list[float] | None:
    if not np.isfinite(window.values).all():
        return None
    return [float(f"{value:.4g}") for value in window.values]


def _bafs(decoder: Any) -> tuple[list[str], slice]:
    """Return the names of a decoder's BAFs, and their place among a channel's features."""
    if (projection := part_of(decoder, Projection)) is None:
        return [], slice(0)
    parts = decoder.extractor.parts if isinstance(decoder.extractor, Joined) else [projection]
    count = len(projection.nodes)
    if parts[0] is projection:
        return projection.band_names, slice(count)
    return (
        (projection.band_names, slice(-count, None)) if parts[-1] is projection else ([], slice(0))
    )
