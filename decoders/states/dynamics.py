"""Visits to states: how long they last, what follows what, and which sequences recur.

The patent on brain activity features calls these letters, a matrix of moves, and words.
"""

from typing import NamedTuple

import numpy as np

from decoders.statistics.agreement import table_of
from features.arrays import Array

SURROGATES = 199
LENGTHS = (3, 4)
"""The numbers of visits in the sequences that are counted."""
_MIN_TIMES = 3
_MAX_VISITS = 20_000


class Visits(NamedTuple):
    state: Array
    windows: Array
    run: Array
    """The unbroken run of windows that each lies in."""

    @property
    def ended(self) -> Array:
        """Whether each gave way to another state, and not to a gap or the recording's end."""
        return np.r_[np.diff(self.run) == 0, False]

    def transitions(self, count: int) -> Array:
        ended = np.flatnonzero(self.ended)
        return table_of(self.state[ended], self.state[ended + 1], (count, count))

    def mean_windows(self, count: int) -> Array:
        """Divide time by endings, so that visits which are cut short bias nothing."""
        endings = np.bincount(self.state[self.ended], minlength=count)
        return np.bincount(self.state, self.windows, count) / np.where(endings, endings, np.nan)


class StateSequence(NamedTuple):
    states: tuple[int, ...]
    times: int
    expected: float
    """If the visits came in any order."""
    p_value: float
    expected_by_chain: float
    """If each state depended on the last alone."""
    p_value_by_chain: float


def visits_of(path: Array, lengths: Array) -> Visits:
    run = np.repeat(np.arange(len(lengths)), lengths)
    firsts = np.flatnonzero(np.r_[True, (np.diff(path) != 0) | (np.diff(run) != 0)])
    return Visits(path[firsts], np.diff(firsts, append=len(path)), run[firsts])


def recurring(visits: Visits, count: int, seed: int) -> list[StateSequence]:
    """Return the sequences seen three times or more, the most surprising first.

    Each p allows for all the sequences that were looked at. Two states can only alternate, so they
    have none.
    """
    visits = Visits(*(column[:_MAX_VISITS] for column in visits))
    seen = _counted(visits, count)
    if count < 3 or seen.max() < _MIN_TIMES:
        return []
    rng = np.random.default_rng(seed)
    columns = []
    for ordered in (False, True):
        expected = _expected(visits, count, ordered)
        surrogates = (
            visits._replace(state=row) for row in _surrogate_states(visits, count, ordered, rng)
        )
        null = np.sort(
            [
                _excess(_counted(chain, count), _expected(chain, count, ordered)).max()
                for chain in surrogates
            ]
        )
        beyond = SURROGATES - np.searchsorted(null, _excess(seen, expected) - 1e-9)
        columns += [expected, (1 + beyond) / (1 + SURROGATES)]
    words = [word for length in LENGTHS for word in np.ndindex(*[count] * length)]
    order = np.argsort(-_excess(seen, columns[0]), kind="stable")
    return [
        StateSequence(words[i], int(seen[i]), *(float(column[i]) for column in columns))
        for i in order[seen[order] >= _MIN_TIMES]
    ]


def _starts(visits: Visits, length: int) -> Array:
    return np.flatnonzero(visits.run[length - 1 :] == visits.run[: 1 - length])


def _counted(visits: Visits, count: int) -> Array:
    by_length = []
    for length in LENGTHS:
        letters = visits.state[_starts(visits, length) + np.arange(length)[:, np.newaxis]]
        words = np.ravel_multi_index(tuple(letters), [count] * length)
        by_length.append(np.bincount(words, minlength=count**length))
    return np.concatenate(by_length)


def _expected(visits: Visits, count: int, ordered: bool) -> Array:
    transitions = _transition_matrix(visits, count, ordered)
    by_length = []
    for length in LENGTHS:
        paths = np.bincount(visits.state[_starts(visits, length)], minlength=count)
        for _ in range(length - 1):
            paths = paths[..., np.newaxis] * transitions
        by_length.append(paths.ravel())
    return np.concatenate(by_length)


def _excess(seen: Array, expected: Array) -> Array:
    return (seen - expected) / np.sqrt(expected + 1)


def _transition_matrix(visits: Visits, count: int, ordered: bool) -> Array:
    """Return each state's chances to follow each. Unless `ordered`, only its totals are kept."""
    others = 1 - np.eye(count)
    moves = visits.transitions(count) + 1e-3 * others
    if not ordered:  # Iterative proportional fitting, since no state can follow itself.
        left = moves.sum(axis=1, keepdims=True)
        entered = moves.sum(axis=0)
        moves = others
        for _ in range(20):
            moves = moves * left / moves.sum(axis=1, keepdims=True)
            moves = moves * entered / moves.sum(axis=0)
    return moves / moves.sum(axis=1, keepdims=True)


def _surrogate_states(visits: Visits, count: int, ordered: bool, rng: np.random.Generator) -> Array:
    """Return (surrogates, visits). Each run keeps its first state and its number of visits."""
    limits = _transition_matrix(visits, count, ordered).cumsum(axis=1)[:, :-1]
    states = np.tile(visits.state, (SURROGATES, 1))
    for place in np.flatnonzero(visits.ended):
        states[:, place + 1] = (rng.random((SURROGATES, 1)) > limits[states[:, place]]).sum(axis=1)
    return states
