"""The windows that each stage learns from. All come from the examples that it is given."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from decoders.examples import Examples
from decoders.networks.speech.target import Target
from decoders.windows import SlidingWindows
from features.arrays import Array, evenly

_MOST_BETWEEN = 3000
_SILENT_SHARE = 0.35


@dataclass(frozen=True, eq=False)
class Lesson:
    windows: SlidingWindows
    labels: Array
    subjects: Array
    silence: int | None

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return rng.choice(len(self.labels), size, p=self._chances)

    @cached_property
    def _chances(self) -> Array:
        """The words are balanced. Silence takes more forms than any, and gets more draws."""
        chances = 1 / np.bincount(self.labels)[self.labels]
        silent = self.labels == self.silence
        chances[silent] *= max(chances[~silent].sum() * _SILENT_SHARE / (1 - _SILENT_SHARE), 1)
        return np.asarray(chances / chances.sum())


def lesson_of(examples: Examples) -> Lesson:
    """Add to the examples their slightly shifted windows, and as silence those between words.

    A word that is out of its place counts as silence, so that a sliding window finds it once.
    """
    index, starts, labels = (
        np.arange(len(examples.labels)),
        examples.windows.starts,
        examples.labels,
    )
    if (course := examples.course) is not None:
        near = np.flatnonzero(course.aligned & ~course.between)
        apart = np.flatnonzero(course.between & (course.silence is not None))
        apart = apart[evenly(len(apart), _MOST_BETWEEN)]
        index = np.r_[index, course.owner[near], course.owner[apart]]
        starts = np.r_[starts, examples.course_windows.starts[np.r_[near, apart]]]
        labels = np.r_[labels, labels[course.owner[near]], np.full(len(apart), course.silence or 0)]
    windows, silence = replace(examples.windows, starts=starts), course.silence if course else None
    return Lesson(windows, labels, examples.layout.subject[index], silence)


def heard_starts(examples: Examples, target: Target) -> Array:
    """Return the starts of the sliding windows that have audio from end to end."""
    starts = examples.course_windows.starts
    # Audio is missing only for whole passages, or at their ends.
    ends = target.true(examples, starts, np.array([0, target.steps - 1]))
    return starts[np.isfinite(ends).all(axis=(1, 2))]
