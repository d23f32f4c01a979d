"""An analysis over the whole recording in columns of time, beside the truth where it is known."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cortiscope.io.hypnograms import annotated_hypnogram, class_stages
from cortiscope.io.recording import Recording
from cortiscope.web.viewer.analysis import Analysis, target_columns
from features import quality
from features.arrays import Array
from features.sleep.hypnogram import REM, UNSCORED, WAKE, Hypnogram, in_order

_MAX_CLASSES = 12
_MAX_TARGETS = 3
_TARGET_SAMPLES = 500
_MARKS = {
    "repaired": [quality.REPAIRED],
    "faulty": quality.REASONS,
    "unfamiliar": [quality.UNFAMILIAR],
}


class Columns(NamedTuple):
    """Which columns some stretches of time touch: a pair for each stretch and column."""

    stretches: Array
    columns: Array
    size: int

    @classmethod
    def of(cls, starts: Array, stops: Array, duration: float, size: int) -> "Columns":
        """A stretch touches at least one column, however brief it is."""
        firsts = np.floor(starts / duration * size + 1e-6).astype(int).clip(0, size - 1)
        ends = np.ceil(stops / duration * size - 1e-6).astype(int).clip(firsts + 1, size)
        stretches = np.repeat(np.arange(len(firsts)), counts := ends - firsts)
        places = np.arange(len(stretches)) - (np.cumsum(counts) - counts)[stretches]
        return cls(stretches, firsts[stretches] + places, size)

    def greatest(self, values: Array) -> Array:
        greatest = np.full(self.size, np.nan)
        np.fmax.at(greatest, self.columns, values[self.stretches].astype(float))
        return greatest

    def mean(self, values: Array) -> Array:
        known = np.isfinite(values := values[self.stretches])
        counts = np.bincount(self.columns, known, self.size)
        sums = np.bincount(self.columns, np.where(known, values, 0), self.size)
        return sums / np.where(counts, counts, np.nan)

    def touched(self, marks: Array | None = None) -> list[int]:
        """Return the columns of the marked stretches, or of all."""
        columns = self.columns if marks is None else self.columns[marks[self.stretches]]
        return [int(column) for column in np.unique(columns)]


def course(recording: Recording, analysis: Analysis | None, size: int) -> dict[str, Any]:
    """Return the lanes of the overview, in `size` columns from the recording's start to its end."""
    lanes = {"size": size, "classes": [], "targets": [], "marks": {}}
    lanes |= _hypnograms(recording, analysis)
    if analysis is None or (table := analysis.windows) is None or table.empty:
        return lanes
    onsets = table["onset"].to_numpy(float)
    window = analysis.window
    hops = np.diff(np.unique(onsets))
    hop = min(float(np.median(hops)), window) if len(hops) else window
    # A state lies at its window's middle, and a target at its end.
    stops = onsets + (window if analysis.targets else (window + hop) / 2)
    columns = Columns.of(stops - hop, stops, recording.duration, size)
    if "quality" in table:
        marks = {name: table["quality"].isin(kinds).to_numpy() for name, kinds in _MARKS.items()}
        lanes["marks"] = {name: columns.touched(marked) for name, marked in marks.items()}
    if analysis.targets:
        lanes["targets"] = _targets(analysis, columns)
    elif analysis.hypnogram is None:
        lanes["classes"] = _classes(analysis, columns)
    return lanes


def _classes(analysis: Analysis, columns: Columns) -> list[dict[str, Any]]:
    """Of very many classes, return those that were most often predicted."""
    table, recording = analysis.windows, analysis.recording
    assert table is not None
    counts = table["prediction"].value_counts()
    shown = sorted(analysis.classes, key=lambda name: -counts.get(name, 0))[:_MAX_CLASSES]
    lanes = []
    for name in filter(shown.__contains__, analysis.classes):
        if "label" in table:
            true = columns.touched((table["label"] == name).to_numpy())
        else:
            spans = [event[:2] for event in recording.annotations if event.label == name]
            onsets, durations = np.reshape(spans, (-1, 2)).T
            true = Columns.of(
                onsets, onsets + durations, recording.duration, columns.size
            ).touched()
        values = table[f"p_{name}"].to_numpy(float)
        peak, mean = (each(values).round(3).tolist() for each in (columns.greatest, columns.mean))
        lanes.append({"name": name, "peak": peak, "mean": mean, "true": true})
    return lanes


def _targets(analysis: Analysis, columns: Columns) -> list[dict[str, Any]]:
    table, predictor = analysis.windows, analysis.predictor
    assert table is not None
    units = dict(zip(predictor.targets, predictor.target_units, strict=True)) if predictor else {}
    estimates, labels = (target_columns(analysis.targets, key) for key in ("prediction", "label"))
    lanes = []
    for name, estimate, label in zip(
        analysis.targets[:_MAX_TARGETS], estimates, labels, strict=False
    ):
        values = table[estimate].to_numpy(float)
        if label in table:
            true = columns.mean(table[label].to_numpy(float))
        else:
            true = _recorded_target(analysis.recording, name, columns.size)
        lines = {"peak": columns.greatest(values), "trough": -columns.greatest(-values)}
        lines |= {"mean": columns.mean(values), "true": true}
        lists = {key: line.tolist() for key, line in lines.items()}
        lanes.append({"name": name, "unit": units.get(name, ""), **lists})
    return lanes


def _recorded_target(recording: Recording, name: str, size: int) -> Array:
    """Sample the channel of this name, if the recording has one."""
    if not recording.derivable([name]):
        return np.full(size, np.nan)
    channel, count = recording.derived([name]), min(size, _TARGET_SAMPLES)
    times = (np.arange(count) + 0.5) * recording.duration / count
    samples = [np.r_[channel.get_data(at, at + 1 / channel.sfreq)[0], np.nan][0] for at in times]
    return np.array(samples)[np.arange(size) * count // size]


def _hypnograms(recording: Recording, analysis: Analysis | None) -> dict[str, Any]:
    """Return the stages from the top down, and each hypnogram's bouts by their place in those."""
    named = {"Predicted": None, "Scored": annotated_hypnogram(recording)}
    if analysis and analysis.hypnogram:
        named["Scored" if analysis.hypnogram_is_scored else "Predicted"] = analysis.hypnogram
        if (table := analysis.windows) is not None and "label" in table:
            labels = table["label"].map(class_stages(analysis.classes) or {}).fillna(UNSCORED)
            named["Scored"] = Hypnogram.from_windows(table["onset"], table["duration"], labels)
    known = {name: hypnogram for name, hypnogram in named.items() if hypnogram}
    stages = in_order([stage for hypnogram in known.values() for stage in hypnogram.present])
    stages.sort(key=lambda stage: (stage != WAKE, stage != REM))
    hypnograms = [
        {"name": name, "edges": one.edges.tolist(), "levels": _levels(one, stages)}
        for name, one in known.items()
    ]
    return {"stages": stages, "hypnograms": hypnograms}


def _levels(hypnogram: Hypnogram, stages: Sequence[str]) -> list[int | None]:
    return [stages.index(stage) if stage else None for stage in hypnogram.stages.tolist()]
