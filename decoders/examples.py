"""A study's grid of windows, and the examples in it that a model is fitted to and scored on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np

from decoders.continuous_speech import ContinuousSpeech
from decoders.folds import Fold, WindowMetadata, has_one_label
from decoders.preprocessing import Sampling
from decoders.repair import Repair
from decoders.windows import FittedSignalStep, SlidingWindows
from features.arrays import Array


@dataclass(frozen=True, eq=False)
class Grid:
    """Every window of a study, with a label or none, and usable or faulty.

    They are in order of time within each recording. A labelled window is also a sliding one only
    if the two have the same samples, which they have not in a row that starts later than its file.
    """

    windows: SlidingWindows
    metadata: WindowMetadata
    labelled: Array
    """Marks the windows that have a label, or a value of the target."""
    usable: Array
    """Marks those whose signal has no fault."""
    sliding: Array
    """Marks those that `predict` would cut, one at every hop. The others begin at events."""
    hop: float

    @staticmethod
    def deferred(build: Callable[[], "Grid"], hop: float) -> "Grid":
        """Return a grid that is built when it is first read, so that other runs do not pay."""
        grid = object.__new__(_DeferredGrid)
        vars(grid).update(build=build, hop=hop)
        return grid

    def with_windows(self, change: Callable[[SlidingWindows], SlidingWindows]) -> "Grid":
        """Change the windows, without building a grid that is deferred."""
        if "windows" in vars(self):
            return replace(self, windows=change(self.windows))
        return Grid.deferred(lambda: replace(self, windows=change(self.windows)), self.hop)


class _DeferredGrid(Grid):
    def __getattr__(self, name: str) -> Any:
        """Python calls this only for a field that is not there yet."""
        names = [field.name for field in fields(self)]
        if name not in names:
            raise AttributeError(name)
        built = vars(self)["build"]()
        vars(self).update({name: getattr(built, name) for name in names}, build=None)
        return getattr(built, name)

    def __reduce__(self) -> tuple[Any, ...]:
        """The recordings stay behind when examples are sent to another process."""
        if "windows" not in vars(self):
            return Grid.deferred, (_refuse_to_build, self.hop)
        return Grid, tuple(getattr(self, field.name) for field in fields(self))


def _refuse_to_build() -> NoReturn:
    raise RuntimeError("A grid must be read once before it is sent to another process.")


@dataclass(frozen=True, eq=False)
class Examples:
    """The labelled, usable windows that a step's `fit_part` is given.

    A run builds them, from one fold's training data alone. `examples.subset(index)` gives the same
    for some of the windows.

    Parameters
    ----------
    windows : array-like of shape (windows, channels, samples)
        In µV, and read from disk when it is indexed. A study may not fit in memory, so take slices.
    labels
        Each window's place in `classes`. If `examples.continuous`, it is (windows, targets).
    classes
        The names of the classes, or of the targets.
    metadata
        Where each window comes from. `metadata.subject` is a whole number for each.
    sampling
        `sampling.sfreq` is the rate, and `sampling.max_frequency` the highest frequency in use, in
        Hz.
    calibrated
        Whether the decoder is fitted anew to each subject, without their labels.
    speech, grid, other_samplings, auxiliary_types, reads_auxiliary, sleep_stages, has_episodes
        What the built-in steps need for words, context, ensembles, cleaning, sleep and seizures.
    channel_types, channel_names
        For each row of a window. If `channel_types` is empty, all rows are of one type.
    channel_positions : array of shape (channels, 3), or None
        In metres, with NaN for a channel whose position is not known.
    purged, study_subjects
        The windows across the fold's border, and the number of subjects in the whole study.

    Examples
    --------
    >>> import numpy as np
    >>> import decoders
    >>> class Telling(decoders.BandPowers):
    ...     def fit_part(self, examples, seed):
    ...         print(examples.windows.shape, examples.classes, examples.sampling.sfreq)
    ...         return super().fit_part(examples, seed)
    >>> windows = np.random.default_rng(0).normal(0, 10, (8, 2, 256))
    >>> chain = decoders.Chain(extractors=[Telling()], head=decoders.UntunedHead())
    >>> _ = decoders.WindowClassifier(chain, sfreq=128).fit(windows, ["rest", "task"] * 4)
    (8, 2, 256) ('rest', 'task') 128.0
    """

    windows: SlidingWindows
    labels: Array
    classes: tuple[str, ...]
    metadata: WindowMetadata
    sampling: Sampling
    calibrated: bool
    speech: ContinuousSpeech | None = None
    """The time around the examples, if they are words."""
    grid: Grid | None = None
    """The study's windows, which a subset shares. Steps with state take their past from it."""
    other_samplings: tuple[Sampling, ...] = ()
    """Those of `windows.other_rates`."""
    auxiliary_types: tuple[str, ...] = ()
    """`eog`, `ecg` or `emg`, for each row of `windows.auxiliary`."""
    reads_auxiliary: bool = False
    """Whether features may be taken from those, which otherwise serve only to remove artefacts."""
    sleep_stages: tuple[str, ...] = ()
    """If the classes are stages of sleep, each one's name in `features.sleep.hypnogram`."""
    has_episodes: bool = False
    """Whether some of the classes are rare episodes against a background, as seizures are."""
    channel_types: tuple[str, ...] = ()
    channel_names: tuple[str, ...] = ()
    channel_positions: Array | None = None
    purged: WindowMetadata | None = None
    """The windows across a fold's border. No step takes its past from their time."""
    study_subjects: int | None = None
    """How many subjects the whole study has, which a subset keeps. By default, those here."""

    @property
    def continuous(self) -> bool:
        return self.labels.ndim == 2

    @property
    def has_eyes_or_chin(self) -> bool:
        """Whether it has such channels to take features from."""
        return self.reads_auxiliary and not {"eog", "emg"}.isdisjoint(self.auxiliary_types)

    @cached_property
    def number_units(self) -> Array | None:
        """For a number that holds for a whole subject or trial, the one that each window is of."""
        return self.metadata.number_units(self.labels)

    @property
    def momentary(self) -> bool:
        """Whether each label is the value that a moving target has at the window's end."""
        return self.continuous and self.number_units is None

    @cached_property
    def correlated_within(self) -> Array:
        """A code for each window. A correlation is taken within each code, as the headline's is.

        For a moving target, the codes are the subjects, or the sessions of a study's only subject.
        Any other label has one code for all the windows.
        """
        if not self.momentary:
            return np.zeros(len(self.labels), dtype=int)
        return self.metadata.subject if np.ptp(self.metadata.subject) else self.metadata.session

    @property
    def strata(self) -> Array:
        """What every fold must have its share of."""
        return np.zeros(len(self.labels), dtype=int) if self.continuous else self.labels

    @property
    def balanced_by(self) -> Array:
        """What is to count equally in a fit: the classes, or those who each have a number."""
        return self.strata if (units := self.number_units) is None else units

    @property
    def one_label_each(self) -> bool:
        """Whether all the windows of each subject have one class, or one number."""
        return bool(has_one_label(self.metadata.subject, self.labels).all())

    @property
    def seconds(self) -> float:
        """The length of a window."""
        return self.windows.samples / self.sampling.sfreq

    @property
    def speech_windows(self) -> SlidingWindows:
        """The grid's windows that belong to these words. They lie in the examples' own signal."""
        assert self.grid is not None
        assert self.speech is not None
        return self.grid.windows.subset(self.speech.index)

    def subset(self, index: Array) -> Self:
        windows, metadata = self.windows.subset(index), self.metadata.subset(index)
        speech = self.speech and self.speech.for_examples(np.arange(len(self.labels))[index])
        labels = self.labels[index]
        return replace(self, windows=windows, labels=labels, metadata=metadata, speech=speech)

    def apart_from(self, index: Array) -> Self:
        """Return the same examples, with those at `index` on the other side of a fold."""
        return replace(self, purged=self.metadata.subset(index))

    def training_part(self, fold: Fold) -> Self:
        return self.apart_from(fold.test).subset(fold.train)

    def at_rate(self, number: int) -> Self:
        """Return the examples as the member of an ensemble with this number reads them."""
        return replace(
            self,
            windows=self.windows.at_rate(number),
            sampling=(self.sampling, *self.other_samplings)[number],
            other_samplings=(),
            grid=self.grid and self.grid.with_windows(lambda windows: windows.at_rate(number)),
        )

    def with_repairs(self, repairs: Sequence[Repair | None]) -> Self:
        grid = self.grid and self.grid.with_windows(lambda windows: windows.with_repairs(repairs))
        return replace(self, windows=self.windows.with_repairs(repairs), grid=grid)

    def through(self, step: FittedSignalStep) -> Self:
        grid = self.grid and self.grid.with_windows(lambda windows: windows.through(step))
        return replace(self, windows=self.windows.through(step), grid=grid)
