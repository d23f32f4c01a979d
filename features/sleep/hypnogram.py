"""A hypnogram: the sleep stage at each time of a recording, whoever or whatever scored it."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from features.arrays import Array
from features.errors import InputError
from features.spans import true_runs

WAKE, REM, UNSCORED = "W", "REM", ""
STAGES = (WAKE, "N1", "N2", "light", "N3", "NREM", REM, "sleep")
"""Every stage, in the order of tables. N3 includes stage 4 of Rechtschaffen and Kales."""
PARTS = {
    "light": ("N1", "N2"),
    "NREM": ("N1", "N2", "light", "N3"),
    "sleep": ("N1", "N2", "light", "N3", "NREM", REM),
}
"""The stages that each coarser one holds, from the finest to the coarsest."""

_ROUNDING = 0.05
"""Files round their times, so epochs that meet may overlap or lie apart by this many seconds."""


@dataclass(frozen=True, eq=False)
class Hypnogram:
    """Bouts of sleep stages, one after another. Time with no stage is unscored, and never wake.

    Parameters
    ----------
    edges : (bouts + 1,) ascending seconds from the start of the recording.
    stages : (bouts,) names from `STAGES`, or an empty string for unscored time.
    """

    edges: Array
    stages: Array
    lights: tuple[float, float] | None = None
    """When the lights went off and on, if it is read from a file that marks that."""

    @classmethod
    def from_bouts(cls, edges: ArrayLike, stages: ArrayLike) -> Self:
        """Join the neighbours that have one stage, and drop the bouts that last no time."""
        times, names = np.round(np.asarray(edges, float), 6), np.asarray(stages, str)
        if unknown := sorted(set(names.tolist()) - {*STAGES, UNSCORED}):
            raise InputError(f"{unknown[0]!r} is not a sleep stage. Use {', '.join(STAGES)}.")
        lasting = np.diff(times) > 0
        onsets, names = times[:-1][lasting], names[lasting]
        changes = np.append(True, names[1:] != names[:-1])[: len(names)]
        return cls(np.append(onsets[changes], times[-1]), names[changes])

    @classmethod
    def from_epochs(cls, stages: Sequence[str], epoch: float = 30.0) -> Self:
        """Take a stage for every `epoch` seconds, from the start of the recording."""
        return cls.from_bouts(np.arange(len(stages) + 1) * epoch, stages)

    @classmethod
    def from_events(cls, events: Iterable[tuple[float, float, str]]) -> Self:
        """Take (onset, duration, stage) in any order. Time with two stages is unscored."""
        events = list(events)
        if not events:
            return cls.from_epochs([])
        onsets, durations, names = map(np.array, zip(*events, strict=True))
        ends = onsets + durations
        edges = np.unique(np.concatenate([onsets, ends]))
        edges = edges[np.append(True, np.diff(edges) > _ROUNDING)]
        middles = (edges[:-1] + edges[1:]) / 2
        stages, count = np.full(len(middles), UNSCORED, object), np.zeros(len(middles), int)
        for stage in set(names.tolist()) - {UNSCORED}:
            begun, ended = (
                np.searchsorted(np.sort(times[names == stage]), middles) for times in (onsets, ends)
            )
            stages[begun > ended] = stage
            count += begun > ended
        return cls.from_bouts(edges, np.where(count == 1, stages, UNSCORED))

    @classmethod
    def from_windows(cls, onsets: ArrayLike, durations: ArrayLike, stages: ArrayLike) -> Self:
        """Take a stage for each window. Time that no window covers is unscored.

        Where windows overlap, a moment goes to the one whose middle is nearest, and counts once.
        """
        starts = np.asarray(onsets, float)
        if not len(starts):
            return cls.from_epochs([])
        order = np.argsort(starts, kind="stable")
        starts, ends = starts[order], (starts + np.asarray(durations, float))[order]
        meet = starts[1:] - ends[:-1] < _ROUNDING
        borders = (ends[:-1] + starts[1:]) / 2
        starts[1:][meet] = ends[:-1][meet] = borders[meet]
        names = np.full(2 * len(starts) - 1, UNSCORED, object)
        names[::2] = np.asarray(stages, str)[order]
        return cls.from_bouts(np.maximum.accumulate(np.column_stack([starts, ends]).ravel()), names)

    @property
    def durations(self) -> Array:
        return np.diff(self.edges)

    @property
    def present(self) -> list[str]:
        """The stages that occur, in the order of `STAGES`."""
        return in_order(self.stages.tolist())

    @property
    def staged_span(self) -> tuple[float, float]:
        """The first and the last moment that have a stage, or twice the start if none has."""
        spans = self.spans(STAGES) or [(self.edges[0], self.edges[0])]
        return spans[0][0], spans[-1][1]

    def at(self, times: ArrayLike) -> Array:
        """Return the stage at each of `times`, in seconds, or an empty string where it has none."""
        padded = np.concatenate([[UNSCORED], self.stages, [UNSCORED]])
        return padded[np.searchsorted(self.edges, np.asarray(times, float), side="right")]

    def spans(self, stages: Collection[str]) -> list[tuple[float, float]]:
        """Return the start and end of each unbroken stretch that lies in any of `stages`."""
        inside = np.isin(self.stages, list(stages))
        return [*map(tuple, self.edges[true_runs(inside)].tolist())]

    def minutes(self) -> dict[str, float]:
        """Return the minutes in each stage that occurs, and last the unscored ones under ""."""
        stages = [*self.present, UNSCORED]
        return {stage: float(self.durations[self.stages == stage].sum()) / 60 for stage in stages}

    def between(self, start: float, stop: float) -> Self:
        """Return it from `start` to `stop` seconds: cut short, or filled with unscored time."""
        edges = np.clip([start, *self.edges, stop], start, stop)
        return self.from_bouts(edges, [UNSCORED, *self.stages, UNSCORED])

    def coarsened(self, stages: Collection[str]) -> Self:
        """Give each stage that is not among `stages` the name of the one there that holds it."""

        def holder(stage: str) -> str:
            holders = (name for name, parts in PARTS.items() if name in stages and stage in parts)
            return stage if stage in stages else next(holders, stage)

        return self.from_bouts(self.edges, [holder(stage) for stage in self.stages.tolist()])


def with_parts(stages: Collection[str]) -> set[str]:
    """Return some stages, and the finer ones that they hold."""
    return {*stages}.union(*(PARTS.get(stage, ()) for stage in stages))


def stages_meeting(stages: Iterable[str], wanted: Collection[str]) -> list[str]:
    """Return those of `stages` that are among the `wanted`, lie within one, or hold one."""
    return [stage for stage in stages if with_parts(wanted) & with_parts([stage])]


def in_order(stages: Iterable[str]) -> list[str]:
    """Return each of some stages once: W, N1, N2, N3, REM."""
    return sorted(set(stages) - {UNSCORED}, key=STAGES.index)
