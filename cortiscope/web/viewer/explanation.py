"""Which channels and bands drove a predictor's output for one window of a recording.

Only that window's surroundings are read, and a few windows that the predictor judged otherwise.

Method: Viewer explanation of a window
--------------------------------------
The tab **Why?** explains the window that you click, or else that of the selected event, or the one
in the middle of the page. Each channel and band in turn is swapped for that of up to eight windows
of the same recording that the predictor judged otherwise, and a bar shows how far its answer moves.
Click another class to see what spoke against that one. A note says when the eyes or muscle could
have done it.

This shows how the window differs from those others. If nearly all the recording has one class, what
all its windows share cannot show: the run's report tells what the model uses. Neighbouring windows
and smoothing are not explained, and above 32 channels, neighbours in the list are swapped together.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cortiscope.io.channels import display_name
from cortiscope.io.layouts import layout_of, sensors_of
from cortiscope.io.recording import Channel
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.unfamiliar import UnfamiliarCheck, describe
from cortiscope.studies.montage import Montage
from cortiscope.studies.windower import Batch, window_batches
from cortiscope.web.viewer import explanation_words as words
from cortiscope.web.viewer.analysis import Analysis, target_columns
from cortiscope.web.viewer.explanation_words import DonorComparison, Part
from decoders.explain.one_window import WindowEffects, explain_window
from decoders.inference import DecoderRun
from decoders.windows import SlidingWindows
from features.arrays import Array, evenly
from features.quality import UNFAMILIAR, is_usable

_DONORS = (3, 8)
"""The fewest and the most windows that lend their signal to the one that is explained."""
_DONOR_VALUES = 2**18
"""Between those bounds, the donors hold about this many samples in all."""
_FARTHEST_SHARE = 0.2
_FEWEST_OTHERS = 0.1
_SETTLING_CYCLES = 2.0
_MAX_LEAD_SECONDS = 60.0
_CONTEXT_WINDOWS = 40
_LEAST_PROBABILITY = 1e-12
_LEAST_LOG_ODDS = 0.5
_LEAST_SDS = 0.25
"""A window that differs from its donors by less than these two has nothing to explain."""


class Explainer:
    """Explains the windows of one analysis by a predictor."""

    def __init__(self, analysis: Analysis) -> None:
        assert analysis.windows is not None
        self._analysis, self._table = analysis, analysis.windows
        self._onsets = self._table["onset"].to_numpy(float)
        self._window = analysis.window
        self._usable = is_usable(self._table["quality"])
        columns = [f"p_{name}" for name in analysis.classes]
        columns = columns or target_columns(analysis.targets, "prediction")
        self._outputs = self._table[columns].to_numpy(float)

    def describe(self, time: float, output: str = "") -> dict[str, Any]:
        """Return the explanation of the window whose middle is nearest to `time`.

        `output` is the class or target to explain: by default the predicted class, or the first.
        """
        analysis = self._analysis
        distances = np.abs(self._onsets + self._window / 2 - time)
        if distances[row := int(distances.argmin())] > self._window:
            return {"window": None, "summary": words.no_window(analysis.held_out)}
        names = [*(analysis.classes or analysis.targets)]
        cells = self._table.iloc[row]
        answered = bool(np.isfinite(self._outputs[row]).all())
        predicted = cells["prediction"] if analysis.classes and answered else None
        output = output if output in names else predicted or names[0]
        reply: dict[str, Any] = {
            "window": {"onset": float(self._onsets[row]), "duration": self._window},
            "quality": cells["quality"],
            "prediction": predicted,
            "label": cells.get("label") if analysis.classes else None,
            "explained": output,
            "outputs": [*zip(names, self._outputs[row].tolist(), strict=True)] if answered else [],
            "units": analysis.predictor.target_units if analysis.predictor else [],
        }
        if analysis.predictor is None:
            return reply | {"summary": words.NO_PREDICTOR}
        batch = next(self._batches(self._onsets[row : row + 1]), None)
        ways = self._unfamiliar_ways(row) if cells["quality"] == UNFAMILIAR else ""
        reply["cautions"] = words.cautions(cells["quality"], batch, ways, answered)
        if predicted and self._outputs[row].max() > cells[f"p_{predicted}"]:
            reply["remark"] = words.RARE_CLASS
        if not (answered and batch and is_usable(batch.quality)[0]):
            return reply
        explained = self._explained(row, names.index(output), batch.windows)
        return reply | explained | {"cautions": reply["cautions"] + explained.get("cautions", [])}

    def _explained(self, row: int, column: int, window: SlidingWindows) -> dict[str, Any]:
        analysis, predictor = self._analysis, self._predictor
        pipeline = predictor.pipeline
        name = (analysis.classes or analysis.targets)[column]
        count = int(np.clip(_DONOR_VALUES // math.prod(window.shape), *_DONORS))
        rows, is_high, differ = self._donor_rows(row, column, count)
        batches = (batch for at in rows for batch in self._batches(self._onsets[at : at + 1]))
        if not (donors := [batch.windows for batch in batches if is_usable(batch.quality)[0]]):
            return {"summary": words.NO_DONOR}
        place = (predictor.classes or predictor.targets).index(name)

        def score(outputs: Array) -> Array:
            if analysis.targets:
                return outputs[:, place]
            sides = outputs[:, place], np.delete(outputs, place, axis=1).sum(axis=1)
            logs = np.log(np.maximum(sides, _LEAST_PROBABILITY))
            return np.asarray(logs[0] - logs[1])

        effects = explain_window(
            self._run_up_to(row),
            self._onsets[row],
            [window, *donors],
            pipeline.samplings,
            sensors_of(self._inputs, pipeline.inputs),
            score,
            pipeline.reads_auxiliary,
        )
        least = _LEAST_SDS * np.nanstd(self._outputs[:, column])
        comparison = DonorComparison(
            name,
            is_number=bool(analysis.targets),
            is_high=is_high,
            differ=differ,
            donors=len(donors),
            whole=float(effects.whole.mean()),
            least=float(least) if analysis.targets else _LEAST_LOG_ODDS,
        )
        channels = self._channel_parts(effects)
        bands = words.band_parts(effects.bands, pipeline)
        cautions = words.artefact_cautions(comparison, effects.artefacts)
        return {
            "summary": words.summary(comparison, channels, bands),
            "cautions": [*filter(None, [analysis.predictor_caveat]), *cautions],
            "method": words.method(comparison, predictor),
            "whole": comparison.whole,
            "least": comparison.least,
            "channels": [part.describe() for part in channels],
            "bands": [part.describe() for part in bands],
            "scalp": self._scalp_map(effects),
        }

    def _donor_rows(self, row: int, column: int, count: int) -> tuple[Array, bool, bool]:
        """Choose windows on the other side of this output, spread over the recording.

        Also return whether this window is on the high side, and whether they are truly on the
        other. They are not if nearly all windows have this one's class, since the few exceptions
        are often artefacts.
        """
        values, classes = self._outputs[:, column], self._analysis.classes
        if classes:
            high = (self._table["prediction"] == classes[column]).to_numpy()
        else:
            high = values > np.nanmedian(values)
        apart = self._usable & (np.abs(self._onsets - self._onsets[row]) > self._window - 1e-6)
        other = apart & (high != high[row])
        if high[row] and other.sum() < _FEWEST_OTHERS * apart.sum():
            other[:] = False
        rows = np.flatnonzero(other if other.any() else apart)
        farthest = rows[np.argsort(values[rows] * (1 if high[row] else -1), kind="stable")]
        share = 0.5 if classes and other.any() else _FARTHEST_SHARE
        rows = np.sort(farthest[: max(round(share * len(rows)), count)])
        return rows[evenly(len(rows), count)], bool(high[row]), bool(other.any())

    def _run_up_to(self, row: int) -> DecoderRun:
        """Give the members that draw on other windows the nearest ones. A smoother needs none,
        since it comes after what is explained."""
        decoder = replace(self._predictor.decoder, smoother=None)
        run, onset = DecoderRun(decoder), self._onsets[row]
        if not decoder.has_state:
            return run
        last = row + _CONTEXT_WINDOWS * decoder.looks_ahead
        near = slice(max(row - _CONTEXT_WINDOWS, 0), last + 1)
        seen = [
            (batch.onsets[kept], batch.windows.subset(kept))
            for batch in self._batches(self._onsets[near][self._usable[near]])
            if (kept := is_usable(batch.quality)).any()
        ]
        run.preview(lambda: seen)
        for times, windows in seen:
            if (earlier := times < onset - 1e-4).any():
                run.push(times[earlier], windows.subset(earlier))
        return run

    def _unfamiliar_ways(self, row: int) -> str:
        """Say how a window is unfamiliar, which the windows before it may be needed to show."""
        predictor, onsets = self._calibrated, self._onsets
        if (familiarity := predictor.familiarity) is None:
            return ""
        check = UnfamiliarCheck(familiarity, predictor.pipeline)
        near = onsets[: row + 1][onsets[: row + 1] >= onsets[row] - familiarity.seconds]
        found = [window for batch in self._batches(near) for window in check.push(batch)[1]]
        names = [*map(display_name, predictor.pipeline.inputs)]
        return describe(found[-1].departures, names) if found else ""

    def _batches(self, onsets: Array) -> Iterator[Batch]:
        """Yield the windows at these ascending onsets, after a lead in which the filters settle."""
        pipeline, recording = self._predictor.pipeline, self._montage.recording
        settling = _SETTLING_CYCLES / (pipeline.highpass or math.inf)
        lead = min(settling, _MAX_LEAD_SECONDS) + pipeline.reach + 1
        for run in np.split(onsets, np.flatnonzero(np.diff(onsets) > lead + self._window) + 1):
            for segment in recording.source.segments if len(run) else ():
                within = run[(run > segment.onset - 1e-4) & (run < recording.end_of(segment))]
                if not len(within):
                    continue
                # From a whole second on, the resampler takes the samples that it took in `predict`.
                start = segment.onset + max(math.floor(within[0] - lead - segment.onset), 0)
                stop = min(within[-1] + self._window + 1, recording.end_of(segment))
                part = recording.between(start, stop)[0]
                batches = window_batches(pipeline, self._montage, part, within.tolist())
                yield from (batch for batch in batches if len(batch.onsets))

    def _channel_parts(self, effects: WindowEffects) -> list[Part]:
        pipeline = self._predictor.pipeline
        names = [*map(display_name, pipeline.inputs)]
        parts = [
            Part(" to ".join(dict.fromkeys([names[rows[0]], names[rows[-1]]])), effect)
            for rows, effect in effects.channels
        ]
        return [*parts, *map(Part, map(display_name, pipeline.auxiliary), effects.auxiliary)]

    def _scalp_map(self, effects: WindowEffects) -> list[dict[str, Any]]:
        """Return each sensor's place and effect, or nothing unless they lie on a head."""
        layout = layout_of(self._inputs, self._predictor.pipeline.inputs)
        if layout.kind != "head":
            return []
        of_row = {row: effect.mean() for rows, effect in effects.channels for row in rows.tolist()}
        return [
            {"name": display_name(layout.names[row]), "x": x, "y": y, "effect": float(of_row[row])}
            for row, (x, y) in zip(layout.shown.tolist(), layout.places.tolist(), strict=True)
        ]

    @cached_property
    def _predictor(self) -> Predictor:
        """With the analysis's own decoder, if it has kept that, since calibration can be slow."""
        predictor, decoder = self._analysis.predictor, self._analysis.decoder
        return replace(predictor, decoder=decoder) if predictor and decoder else self._calibrated

    @cached_property
    def _calibrated(self) -> Predictor:
        assert self._analysis.predictor
        return self._analysis.predictor.calibrated(self._analysis.calibrate, guess=True)

    @cached_property
    def _montage(self) -> Montage:
        return self._predictor.montage(self._analysis.recording)

    @cached_property
    def _inputs(self) -> Sequence[Channel]:
        pipeline = self._predictor.pipeline
        if pipeline.sources:
            return [Channel(name, "source", "nAm") for name in pipeline.sources]
        return self._analysis.recording.derived(pipeline.channels, missing_ok=True).channels
