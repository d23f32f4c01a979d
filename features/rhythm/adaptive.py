"""`tcfir`: a complex filter that keeps fitting itself to the signal."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg

from features.arrays import Array
from features.rhythm import design
from features.rhythm.design import Aim
from features.rhythm.estimators import Filter

_COSINES = 96
_EXAMPLES = 48  # in each block
_RECALL = 160  # blocks, after which an example has lost all but 1 / e of its weight
_PRIOR = 4.0  # blocks of white noise, as dense as the band, that the filter starts from


class Adaptive:
    """Recursive least squares against the ideal signal, which is known after a wait.

    The paper updates every tap at every sample, at a cost that grows with the cube of the rate.
    Here the same equations are solved once a block, for a correction to `cfir` that is a sum of
    the cosines nearest to the band.
    """

    def __init__(self, aim: Aim) -> None:
        self._length, self._block = aim.length, max(aim.length // 2, 16)
        self._start = design.cfir(aim)[::-1]
        hz = np.arange(2, aim.length) * aim.sfreq / (2 * aim.length)
        nearest = 2 + np.argsort(abs(hz - aim.centre))[:_COSINES]
        picks = np.zeros((len(nearest), aim.length))
        picks[np.arange(len(nearest)), nearest] = 1
        self._cosines = design.deaf_to_drift(fft.idct(picks, norm="ortho")).T.copy()

        late = aim.delay * aim.sfreq
        self._teacher = design.two_sided(aim)[::-1] * np.exp(
            -2j * np.pi * aim.centre * (late - round(late)) / aim.sfreq
        )
        # Where the teacher's and the filter's windows begin, counted from the moment estimated.
        half = len(self._teacher) // 2
        begins = np.array([-half, round(late) - aim.length + 1])
        ends = np.array([half, round(late)])
        moments = np.unique(np.linspace(0, self._block - 1, _EXAMPLES).round().astype(int))
        self._taught, self._shown = moments + (begins - begins.min())[:, None]
        self._lesson = int(ends.max() - begins.min() + self._block)
        self.span = self._lesson + 1
        self._density = aim.sfreq / (4 * aim.width)  # of white noise with unit analytic power

        self._covariance = np.zeros((len(nearest), len(nearest)))
        self._cross = np.zeros(len(nearest), complex)
        self._usual = self._rhythm = self._weight = 0.0
        self._filter = Filter(design.to_scale(aim, design.cfir(aim)))
        self._due = self._block

    def study(self, x: Array) -> bool:
        """Learn from a training signal. Return whether any of it was long and whole enough."""
        x = x[-4 * _RECALL * self._block :]
        lessons = [
            x[end - self._lesson : end] for end in range(self._lesson, len(x) + 1, self._block)
        ]
        lessons = [own for own in lessons if np.isfinite(own).all()]
        self._usual = float(np.median([own.var() for own in lessons])) if lessons else 0.0
        for lesson in lessons:
            self._learn(lesson)
        self._solve()
        return bool(lessons)

    def __call__(self, x: Array, sound: Array) -> Array:
        estimates, done = [], 0
        while done < len(sound):
            size = min(self._due, len(sound) - done)
            end = self.span - 1 + done + size
            estimates.append(self._filter(x[end - size - self._length + 1 : end], sound))
            done, self._due = done + size, self._due - size
            if not self._due:
                self._due = self._block
                if sound[done - 1] >= self._lesson:
                    self._learn(x[end - self._lesson : end])
                    self._solve()
        return np.concatenate(estimates)

    def _learn(self, x: Array) -> None:
        x = x - x[0]
        if not 0 < (power := float(x.var())) < np.inf:
            return
        windows = sliding_window_view(x, self._length)[self._shown]
        ideal = sliding_window_view(x, len(self._teacher))[self._taught] @ self._teacher
        inputs, usual = windows @ self._cosines, self._usual or power
        weight, kept = min(1.0, design.LOUDEST * usual / power), np.exp(-1 / _RECALL)
        weighted = weight / len(inputs) * inputs.T
        # New arrays, since a copy that was fitted shares the old ones.
        self._covariance = kept * self._covariance + weighted @ inputs
        self._cross = kept * self._cross + weighted @ (ideal - windows @ self._start)
        self._rhythm = kept * self._rhythm + weight * float(np.mean(abs(ideal) ** 2))
        self._weight = kept * self._weight + 1
        self._usual = usual + (weight * power - usual) / (self._weight + 1)

    def _solve(self) -> None:
        if not self._weight:
            return
        density = max(self._density * self._rhythm, 1e-6 * self._usual * self._weight)
        ridge = density * (design.FLOOR + _PRIOR / self._weight**2)
        factor = linalg.cho_factor(self._covariance + ridge * np.eye(len(self._cross)))
        correction = self._cosines @ linalg.cho_solve(factor, self._cross)
        self._filter = Filter((self._start + correction)[::-1])
