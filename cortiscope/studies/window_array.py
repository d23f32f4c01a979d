"""What `cortiscope.windows` returns: a study's windows as an array on disk, and all about them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cortiscope.io.wording import counted
from cortiscope.studies.cohort import Cohort
from decoders.folds import Split
from decoders.preprocessing import Pipeline
from decoders.windows import SlidingWindows
from features.arrays import Array


class WindowArray:
    """(windows, channels, samples) of float32, in µV for voltages, read from the disk cache.

    Index it as a NumPy array. That reads just the windows asked for, and returns them as one.
    """

    ndim = 3
    dtype = np.dtype(np.float32)

    def __init__(self, windows: SlidingWindows) -> None:
        self._windows = windows

    @property
    def shape(self) -> tuple[int, int, int]:
        return self._windows.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Array:
        first, *rest = (key if isinstance(key, tuple) else (key,)) or (Ellipsis,)
        if first is Ellipsis and len(rest) == self.ndim:
            return self[tuple(rest)]
        if first is Ellipsis or first is None or np.ndim(first) > 1:
            return self._windows[:][key]
        if isinstance(first, slice):
            return self._windows[first][:, *rest]
        # The key still selects among the windows that are read, so NumPy's rules apply to it.
        wanted = np.arange(len(self))[first]
        return self._windows[wanted.ravel()][np.arange(wanted.size).reshape(wanted.shape), *rest]

    def __iter__(self) -> Iterator[Array]:
        return (self[index] for index in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self._windows[:], dtype)

    def __repr__(self) -> str:
        return f"<WindowArray of shape {self.shape}, on disk>"


@dataclass(frozen=True, eq=False, repr=False)
class StudyWindows:
    """The windows that `train` scores. It unpacks as `windows, labels, subjects, folds`."""

    windows: WindowArray
    labels: Array
    """For each window, an index into `classes`; or its target, with a column each if several."""
    subjects: Array
    folds: list[tuple[Array, Array]]
    """The indices of each fold's training and held-out windows, as scikit-learn's `cv` takes.
    With `split.repeats`, those of one repeat follow those of another."""
    sfreq: float
    channels: list[str]
    classes: list[str]
    """Empty if there are `targets`."""
    targets: list[str]
    sessions: Array
    states: Array
    """Empty where a window has none."""
    paths: Array
    onsets: Array
    """In seconds from the start of each window's recording."""

    @classmethod
    def of(cls, cohort: Cohort, splits: Sequence[Split], pipeline: Pipeline) -> Self:
        examples, table = cohort.examples, cohort.table
        names, one_target = list(examples.classes), examples.labels.shape[1:] == (1,)
        subjects, sessions, states, paths = (
            table[column].to_numpy(str) for column in ("subject", "session", "state", "path")
        )
        return cls(
            windows=WindowArray(examples.windows.at_rate(0)),
            labels=np.array(examples.labels[:, 0] if one_target else examples.labels),
            subjects=subjects,
            folds=[(train, test) for split in splits for train, test in split.folds],
            sfreq=examples.sampling.sfreq,
            channels=list(pipeline.inputs),
            classes=[] if examples.continuous else names,
            targets=names if examples.continuous else [],
            sessions=sessions,
            states=states,
            paths=paths,
            onsets=table["onset"].to_numpy(copy=True),
        )

    def __iter__(self) -> Iterator[Any]:
        return iter((self.windows, self.labels, self.subjects, self.folds))

    def __repr__(self) -> str:
        people = counted(len(set(self.subjects)), "subject")
        folds = counted(len(self.folds), "fold")
        return f"<StudyWindows {self.windows.shape} at {self.sfreq:g} Hz: {people}, {folds}>"
