"""The live page of `stream --serve`.

The stream's thread only stores what comes. The server's threads work it up when a browser asks, so
a slow browser gets fewer updates and holds up nothing.

Method: Live page
-----------------
`--serve` prints its address, by default `http://127.0.0.1:8765/KEY/`. The key is random and new
each time. Without it nothing is served, and whoever has it can see the signal.

For each predictor, the page shows its state, its last 120 windows, the electrodes that it repairs,
the grave doubts on its card, and a heat map if it has BAFs. Below are 8 s of the raw signal, each
channel's [quality](methods.md#signal-quality) in the last second, and the incidents. With a
protocol it adds the feedback, which `/KEY/participant` shows alone.

The delay runs from the newest sample's timestamp to its result. The window's length and the lag of
its filters come on top, and are stated beneath each predictor. No state or reward is shown while
the signal is stalled, the results are over 3 s behind, or the program is out of reach.

The page loads nothing from elsewhere, and answers only under `localhost` and loopback addresses.
`--host 0.0.0.0` opens it to the network, under the machine's name or address. The key and the
signal travel unencrypted: on a network that you do not trust, use an SSH tunnel instead.
"""

import base64
import json
import math
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from cortiscope.io.colours import class_colours, equalised
from cortiscope.io.recording import Recording
from cortiscope.io.wording import round_up
from cortiscope.live.blocks import Block, Feedback, Marker, block_end
from cortiscope.live.runner import Runner, WindowResults
from cortiscope.live.session import Incidents, Listener, Update
from cortiscope.predictor.summary import doubts_on_card
from cortiscope.predictor.tables import Row
from cortiscope.web.static_files import static_routes
from features.arrays import Array
from features.baf.projection import Projection
from features.quality import REPAIRED, VERDICT_NAMES, channel_faults, is_usable

_CHANNELS_IN_A_PAGE = 8
_TRACE_SECONDS = 8.0
_QUALITY_SECONDS = 1.0
_MAX_TRACE_VALUES = 2**23
_TRACE_COLUMNS = 400
_WINDOWS_SHOWN = 120
_WORDS_SHOWN = 12
_HEAT_SHADES = 256
_MARKERS_SHOWN = 64
_INCIDENTS_SHOWN = 6
_SILENT_SECONDS = 2.0
_BEHIND_SECONDS = 3.0
_PAGES = {"/": "live/monitor.html", "/participant": "live/participant.html"}


class _RawTraces:
    """The last seconds of every channel, and their quality."""

    def __init__(self, recording: Recording, order: list[int]) -> None:
        """`order` is that in which the channels are shown."""
        self._sfreq, self._order = recording.sfreq, order
        self._channels = [recording.channels[row] for row in order]
        length = max(min(round(_TRACE_SECONDS * self._sfreq), _MAX_TRACE_VALUES // len(order)), 2)
        self._step = -(-length // _TRACE_COLUMNS)
        self._ring = np.full((len(order), length // self._step * self._step), np.nan, np.float32)
        self._end = 0
        self._lock = threading.Lock()
        self._checked_at = 0
        self._qualities: list[str] | None = None

    def add(self, block: Block) -> None:
        first = round(block.onset * self._sfreq)
        with self._lock:
            if first > self._end:
                self._put(np.broadcast_to(np.nan, (len(self._ring), first - self._end)), first)
            self._put(block.samples, first + block.samples.shape[1])

    def _put(self, samples: Array, stop: int) -> None:
        size = self._ring.shape[1]
        samples, self._end = samples[:, -size:], stop
        index = (stop - samples.shape[1]) % size
        head, tail = samples[:, : size - index], samples[:, size - index :]
        self._ring[:, index : index + head.shape[1]] = head
        self._ring[:, : tail.shape[1]] = tail

    def envelope(self, page: int) -> dict[str, Any]:
        """Return for one page of channels the least and greatest value of each column, in
        hundredths of a row's height. Channels of one unit share a scale. Voltages but the ECG
        have their sign turned, so that negative is up."""
        page = min(max(page, 0), (len(self._channels) - 1) // _CHANNELS_IN_A_PAGE)
        rows = slice(page * _CHANNELS_IN_A_PAGE, (page + 1) * _CHANNELS_IN_A_PAGE)
        # Columns stay with their samples, or the picture would shimmer as it moves.
        samples = self._last(rows, self._ring.shape[1], self._step)
        columns = samples.reshape(len(samples), -1, self._step)
        extremes = np.stack([columns.min(axis=2), columns.max(axis=2)], axis=2).reshape(
            len(samples), -1
        )
        finite = np.isfinite(extremes)
        centres = [
            np.median(row[mask]) if mask.any() else 0
            for row, mask in zip(extremes, finite, strict=True)
        ]
        extremes = extremes - np.array(centres)[:, np.newaxis]
        units = np.array([channel.unit for channel in self._channels[rows]])
        heights = {unit: _row_height(extremes[units == unit]) for unit in units.tolist()}
        extremes = 100 * extremes / np.array([[heights[unit]] for unit in units])
        types = np.array([channel.type for channel in self._channels[rows]])
        extremes[(units == "µV") & (types != "ecg")] *= -1
        values = np.where(finite, extremes, 0).clip(-100, 100).round().astype(int).astype(object)
        values[~finite] = None
        return {
            "names": [channel.name for channel in self._channels[rows]],
            "values": values.tolist(),
            "seconds": self._ring.shape[1] / self._sfreq,
            "scale": " or ".join(f"{size:g} {unit}".strip() for unit, size in heights.items()),
        }

    def qualities(self) -> list[str] | None:
        """Check the last second of each channel as a window would be checked."""
        count = min(round(_QUALITY_SECONDS * self._sfreq) + 1, self._ring.shape[1])
        end = self._end
        if end >= count and end - self._checked_at > count / 2:
            units = [channel.unit for channel in self._channels]
            faults = channel_faults(self._last(slice(None), count, 1), self._sfreq, units)
            self._checked_at = end
            self._qualities = [VERDICT_NAMES[fault] for fault in faults]
        return self._qualities

    def _last(self, rows: slice, count: int, multiple: int) -> Array:
        with self._lock:
            stop = self._end // multiple * multiple
            indices = np.arange(stop - count, stop) % self._ring.shape[1]
            samples = self._ring[np.ix_(np.array(self._order[rows]), indices)]
            samples[:, : max(count + self._end - stop - self._ring.shape[1], 0)] = np.nan
        return samples


def _row_height(values: Array) -> float:
    """Return a round number that holds most of the signal."""
    sizes = [np.abs(row[np.isfinite(row)]) for row in values]
    spans = [2.5 * np.percentile(size, 95) for size in sizes if size.any()]
    return round_up(float(np.median(spans)) if spans else 1.0)


class _Window(NamedTuple):
    onset: float
    quality: str
    values: Array
    bafs: Array | None


class _PredictionHistory:
    """A predictor's last windows: their states, and the heat map of their BAFs."""

    def __init__(self, runner: Runner) -> None:
        self._name = runner.name
        self._predictor = runner.predictor
        self._windows = deque[_Window](maxlen=_WINDOWS_SHOWN)
        self._words = deque[str](maxlen=_WORDS_SHOWN)
        projection = runner.predictor.decoder.extractor_of(Projection)
        self._repairs = runner.repairs
        self._bands = projection.band_names if projection else []
        self._course: tuple[_Window | None, dict[str, Any]] = None, {}
        self.current: _Window | None = None
        """The last window, as long as the signal has not broken since."""

    def add(self, result: WindowResults) -> None:
        features = iter(result.bafs if result.bafs is not None else ())
        for onset, quality, values in zip(
            result.onsets.tolist(), result.quality, result.values, strict=True
        ):
            shown = self._bands and is_usable(quality)
            bafs = next(features).mean(axis=0) if shown else None
            self._windows.append(_Window(onset, quality, values, bafs))
        self.current = self._windows[-1]
        if self._predictor.spotter:
            self._words.extend(
                row["prediction"] for row in result.rows if is_usable(row["quality"])
            )

    def description(self) -> dict[str, Any]:
        predictor = self._predictor
        doubts = doubts_on_card(predictor, "It")
        caveats = [str(doubt) for doubt in doubts if doubt.gravity == "grave"]
        if not (predictor.card.flags or predictor.card.artefact_checks.any_made):
            caveats.append("It is not known to have been checked for artefacts.")
        if predictor.familiarity is None:
            caveats.append("It does not check whether the signal is like its training data.")
        if not predictor.card.distinct:
            caveats.append("Its states were cut from a continuum.")
        shades = mpl.colormaps["inferno"](np.linspace(0, 1, _HEAT_SHADES), bytes=True)
        colours = class_colours(len(predictor.classes or predictor.targets))
        return {
            "name": self._name,
            "classes": predictor.classes,
            "targets": predictor.targets,
            "units": predictor.target_units,
            "colours": [mpl.colors.to_hex(colour) for colour in colours],
            "caveats": caveats,
            "hop": predictor.pipeline.hop,
            "span": _WINDOWS_SHOWN * predictor.pipeline.hop,
            "window": predictor.pipeline.window,
            "lag": predictor.pipeline.delay,
            "bands": self._bands,
            "shades": shades[:, :3].tolist() if self._bands else [],
        }

    def state(self) -> dict[str, Any]:
        windows, current = list(self._windows.copy()), self.current
        if windows and self._course[0] is not windows[-1]:
            self._course = windows[-1], self._time_course(windows)
        return self._course[1] | {
            "quality": current.quality if current else None,
            "repaired": self._repairs.latest if current and current.quality == REPAIRED else "",
            "values": _rounded_values(current) if current else None,
            "words": list(self._words.copy()),
        }

    def _time_course(self, windows: list[_Window]) -> dict[str, Any]:
        course: dict[str, Any] = {
            "onsets": [window.onset for window in windows],
            "course": [_rounded_values(window) for window in windows],
        }
        if self._bands:
            blank = np.full(len(self._bands), np.nan)
            image = equalised(
                np.array([blank if window.bafs is None else window.bafs for window in windows])
            )
            shades = (np.nan_to_num(image) / 100 * (_HEAT_SHADES - 1)).astype(np.uint8)
            course["heat"] = base64.b64encode(shades.tobytes()).decode()
        return course


def _rounded_values(window: _Window) -> list[float] | None:
    if not np.isfinite(window.values).all():
        return None
    return [float(f"{value:.4g}") for value in window.values]


class LivePage(Listener):
    """Keeps what the page shows, and answers the browser's requests for it."""

    def __init__(
        self, recording: Recording, runners: Sequence[Runner], incidents: Incidents
    ) -> None:
        self._recording, self._incidents = recording, incidents
        used = [row for runner in runners for row in runner.montage.picks]
        by_priority = [*used, *recording.brain_channels(), *range(len(recording.channels))]
        self._order = list(dict.fromkeys(by_priority))
        self._trace = _RawTraces(recording, self._order)
        self._histories = {runner.name: _PredictionHistory(runner) for runner in runners}
        self._markers = deque[Marker](maxlen=_MARKERS_SHOWN)
        self._feedback: Feedback | None = None
        self._trouble = "Waiting for the signal"
        self._last_update = time.monotonic()
        self._seconds = self._delay = 0.0
        self._delays = dict.fromkeys(self._histories, 0.0)

    def on_update(self, update: Update) -> None:
        self._trace.add(update.block)
        self._markers.extend(update.markers)
        self._feedback = update.feedback
        self._trouble = ""
        self._last_update = time.monotonic()
        self._seconds = block_end(update.block, self._recording.sfreq)
        self._delay = update.block.late + self._last_update - update.began
        for name, result in update.results.items():
            self._histories[name].add(result)
            self._delays[name] = self._delay

    def on_pause(self, reason: str) -> None:
        self._trouble = reason
        for history in self._histories.values():
            history.current = None

    def on_end(self, rows: Mapping[str, list[Row]]) -> None:
        self.on_pause("The stream has ended")

    def routes(self) -> list[Route]:
        async def description(request: Request) -> Response:
            return _json_response(self.description())

        async def feedback(request: Request) -> Response:
            return _json_response(self.feedback())

        # Not async, so that it is computed in a worker thread and does not delay the feedback.
        def state(request: Request) -> Response:
            page = request.query_params.get("page", "0")[:6]
            return _json_response(self.state(int(page) if page.isdecimal() else 0))

        return [
            Route("/description", description),
            Route("/feedback", feedback),
            Route("/state", state),
            *static_routes(_PAGES),
        ]

    def description(self) -> dict[str, Any]:
        """Return what never changes."""
        return {
            "name": self._recording.name,
            "replay": bool(self._recording.files),
            "sfreq": self._recording.sfreq,
            "channels": [self._recording.channels[row].name for row in self._order],
            "rows": _CHANNELS_IN_A_PAGE,
            "predictors": [history.description() for history in self._histories.values()],
        }

    def state(self, page: int) -> dict[str, Any]:
        return self.feedback() | {
            "seconds": self._seconds,
            "delay": max([self._delay, *self._delays.values()]),
            "trace": self._trace.envelope(page),
            "qualities": self._trace.qualities(),
            "predictors": [history.state() for history in self._histories.values()],
            "markers": [[float(marker.onset), marker.label] for marker in self._markers.copy()],
            "incidents": self._incidents.recent()[-_INCIDENTS_SHOWN:],
        }

    def feedback(self) -> dict[str, Any]:
        """With any `trouble`, the page shows neither a state nor a reward."""
        trouble, feedback = self._trouble, self._feedback
        if not trouble and time.monotonic() - self._last_update > _SILENT_SECONDS:
            trouble = "Nothing new has come"
        if not trouble and self._delay > _BEHIND_SECONDS:
            trouble = "The results are behind"
        shown = feedback and {
            "block": feedback.block,
            "text": feedback.text,
            "remaining": _finite_or_none(feedback.remaining),
            "level": None if trouble else _finite_or_none(feedback.level),
            "rewarded": bool(feedback.rewarded) and not trouble,
        }
        return {"trouble": trouble, "feedback": shown}


def _json_response(content: dict[str, Any]) -> Response:
    """Starlette's JSONResponse would fail on a file name that is not valid UTF-8."""
    return Response(json.dumps(content, separators=(",", ":")), media_type="application/json")


def _finite_or_none(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
