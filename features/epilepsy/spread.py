"""How spikes pass between clusters of channels, designed from an outline (Ossadtchi et al. 2005).

Spikes close in time form a volley, and those of a volley that are all but simultaneous form a step.
The cluster behind a step is hidden, as a detector misses some of its channels and adds others.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from features.arrays import Array, evenly
from features.errors import InputError
from features.markov import forward_backward, of_one_length

_MOST_ROUNDS = 40
_TOLERANCE = 1e-4
_PRIOR = 0.05

_FEWEST_VOLLEYS = 10
LEVEL = 0.01
_MOST_VOLLEYS = 3000
_MOST_CLUSTERS = 10
_REVERSALS = 999
_LONGEST_VOLLEY = 4
_MEMBER = 0.3
_CLUSTERS = ["cluster", "channels", "steps", "starts", "lead"]
_TRANSITIONS = ["source", "target", "probability", "count", "lag"]


class Chain(NamedTuple):
    """A hidden Markov model of short sequences, each step of which shows a set of channels."""

    start: Array
    """The probability that a sequence begins in each state."""
    moves: Array
    """(states, states + 1): to each state, or last to the end of the sequence."""
    shows: Array
    """(states, channels): the probability that a state shows on a channel."""


class Fit(NamedTuple):
    chain: Chain
    posterior: Array
    """(steps, states)."""
    log_likelihood: float

    @property
    def bic(self) -> float:
        """A probability that is all but 0 costs nothing, or no montage could afford a state."""
        start, moves, shows = self.chain
        free = sum(np.count_nonzero(table > 0.02) for table in (start, moves, shows[1:])) + len(
            start
        )
        return float(free * np.log(len(self.posterior)) - 2 * self.log_likelihood)


def baum_welch(seen: Array, lengths: Array, shows: Array) -> Fit:
    """Fit (steps, channels) of 0 and 1, cut into sequences of these `lengths`, from a guess.

    State 0 shows on all channels alike, so that it takes the strays.
    """
    states, firsts = len(shows), np.cumsum(lengths) - lengths
    alike = of_one_length(lengths)
    chain = Chain(_shares(np.ones(states)), _shares(np.ones((states, states + 1))), shows)
    last = -np.inf
    for _ in range(_MOST_ROUNDS):
        posterior, moves, log_likelihood = _expected(chain, seen, alike)
        shows = (posterior.T @ seen + _PRIOR) / (posterior.sum(axis=0)[:, np.newaxis] + 2 * _PRIOR)
        shows[0] = shows[0].mean()
        chain = Chain(_shares(posterior[firsts].sum(axis=0)), _shares(moves), shows)
        if log_likelihood - last < _TOLERANCE * len(seen):
            break
        last = log_likelihood
    return Fit(chain, posterior, log_likelihood)


def _expected(chain: Chain, seen: Array, alike: list[Array]) -> tuple[Array, Array, float]:
    """Return the posterior, the expected moves with the ends, and the log likelihood."""
    shows = chain.shows.clip(1e-4, 1 - 1e-4)
    logs = seen @ np.log(shows / (1 - shows)).T + np.log1p(-shows).sum(axis=1)
    onward, ends = chain.moves[:, :-1], chain.moves[:, -1]
    posterior, moves, total = forward_backward(logs, chain.start, onward, ends, alike)
    ended = sum(posterior[steps[:, -1]].sum(axis=0) for steps in alike)
    return posterior, np.column_stack([moves, ended]), total


def _shares(counts: Array) -> Array:
    return (counts + _PRIOR) / (counts + _PRIOR).sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Spread:
    finding: str
    ordered: bool
    """Whether some channels precede others more often than chance allows."""
    p_value: float
    volleys: int
    """How many had more than one step."""
    clusters: pd.DataFrame
    """From the earliest: `cluster` (from 1), `channels`, `steps`, `starts` (the share of those
    volleys that it began), and `lead` (from 1 if it precedes all others to -1 if it follows)."""
    transitions: pd.DataFrame
    """`source`, `target`, the model's `probability`, their `count` and median `lag` in seconds."""


def spike_spread(events: pd.DataFrame, *, together: float = 0.012, within: float = 0.15) -> Spread:
    """Return the clusters of channels that spike together, and the order in which they do.

    Parameters
    ----------
    events
        A table as `detect_spikes` returns. It needs `channel`, and `peak_time` or `onset`.
    together
        Spikes no more than these seconds apart count as simultaneous.
    within
        A volley ends after these seconds without a spike.
    """
    if not 0 <= together < within < np.inf:
        raise InputError(
            f"together ({together}) and within ({within}) must be seconds, the first the shorter."
        )
    times, rows, names = _spikes(events)
    volleys = _volleys(times, together, within)
    spreading = [
        volley
        for volley in volleys
        if len(volley) > 1 and len(set(rows[volley[0][0] : volley[-1][1]])) > 1
    ]
    if (count := len(spreading)) < _FEWEST_VOLLEYS:
        how_often = "1 time" if count == 1 else f"{count} times"
        finding = (
            f"Spikes passed from one channel to another {how_often}, which is too few to tell how "
            f"they spread. That takes {_FEWEST_VOLLEYS} or more."
        )
        empty = pd.DataFrame(columns=_CLUSTERS), pd.DataFrame(columns=_TRANSITIONS)
        return Spread(finding, False, np.nan, count, *empty)

    # Lone steps say how often a cluster's spike goes no further, but must not crowd out the rest.
    lone = [volley for volley in volleys if len(volley) == 1]
    share = min(_MOST_VOLLEYS / count, 1)
    used = [spreading[i] for i in evenly(count, _MOST_VOLLEYS)]
    used += [lone[i] for i in evenly(len(lone), min(round(share * len(lone)), 5 * _MOST_VOLLEYS))]
    steps, lengths = (
        [step for volley in used for step in volley],
        np.array([len(volley) for volley in used]),
    )
    seen = np.zeros((len(steps), len(names)))
    for row, (first, stop) in zip(seen, steps, strict=True):
        row[rows[first:stop]] = 1
    moments = np.array([times[first:stop].mean() for first, stop in steps])

    p_value = _order_p_value(seen, lengths)
    clusters, transitions = _tables(_best_fit(seen, lengths), lengths, moments, names)
    ordered = p_value <= LEVEL
    finding = _finding(clusters, ordered, p_value, count)
    return Spread(finding, ordered, p_value, count, clusters, transitions)


def _spikes(events: Any) -> tuple[Array, Array, Array]:
    """Return the times in order, each one's row, and the rows' names."""
    columns = getattr(events, "columns", ())
    time = "peak_time" if "peak_time" in columns else "onset"
    if time not in columns or "channel" not in columns:
        raise InputError(
            "events must be a DataFrame with the columns channel, and peak_time or onset, as "
            "detect_spikes returns."
        )
    if "trial_type" in columns:
        events = events[events["trial_type"] == "spike"]
    times = pd.to_numeric(events[time], errors="coerce").to_numpy(float)
    rows, names = pd.factorize(events["channel"], sort=True)
    if wrong := np.count_nonzero(~np.isfinite(times) | (rows < 0)):
        raise InputError(f"{wrong} of the spikes lack a channel or a {time}. Mend or drop them.")
    order = np.argsort(times, kind="stable")
    return times[order], rows[order], np.asarray(names)


def _volleys(times: Array, together: float, within: float) -> list[list[tuple[int, int]]]:
    """Return each volley's steps, as the first spike and the one after the last."""
    volleys: list[list[tuple[int, int]]] = []
    began = -np.inf
    for index, time in enumerate(times.tolist()):
        if volleys and time - times[volleys[-1][-1][0]] <= together + 1e-9:
            volleys[-1][-1] = (volleys[-1][-1][0], index + 1)
        elif time - began <= _LONGEST_VOLLEY * within and time - times[index - 1] <= within:
            volleys[-1].append((index, index + 1))
        else:
            volleys.append([(index, index + 1)])
            began = time
    return volleys


def _order_p_value(seen: Array, lengths: Array) -> float:
    """If no channel tends to lead, each volley is as likely played backwards.

    The test is on the channels, as a fitted chain would find the order that it was then tested for.
    """
    votes = []
    for sequence in np.split(seen, np.cumsum(lengths)[:-1]):
        if len(sequence) > 1:
            precedes = (np.cumsum(sequence, axis=0) - sequence).T @ sequence
            votes.append(sparse.csr_array(np.sign(np.triu(precedes - precedes.T)).reshape(1, -1)))
    pairs = sparse.vstack(votes).T.tocsr()
    counts = np.diff(pairs.indptr)
    pairs, counts = pairs[counts > 0], counts[counts > 0]
    directions = np.random.default_rng(0).choice([-1.0, 1.0], (_REVERSALS + 1, len(votes)))
    directions[0] = 1
    agreement = np.array([((pairs @ direction) ** 2 / counts).sum() for direction in directions])
    return float(np.mean(agreement >= agreement[0] - 1e-9))


def _best_fit(seen: Array, lengths: Array) -> Fit:
    """Add a state for the busiest channel that is in none, for as long as that lowers the BIC."""
    guesses, left = [np.full(seen.shape[1], min(1 / seen.shape[1], 0.1))], seen.sum(axis=0)
    fits: list[Fit] = []
    while left.any() and len(fits) < _MOST_CLUSTERS:
        guesses.append(seen[seen[:, left.argmax()] > 0].mean(axis=0))
        left[guesses[-1] >= _MEMBER] = 0
        fits.append(baum_welch(seen, lengths, np.array(guesses).clip(0.005, 0.95)))
        if len(fits) - np.argmin([fit.bic for fit in fits]) > 2:
            break
    return min(fits, key=lambda fit: fit.bic)


def _tables(
    fit: Fit, lengths: Array, moments: Array, names: Array
) -> tuple[pd.DataFrame, pd.DataFrame]:
    chain, states = fit.chain, fit.posterior.argmax(axis=1)
    size = len(chain.start)
    sizes, members = np.bincount(states, minlength=size), chain.shows >= _MEMBER
    real = (sizes >= _FEWEST_VOLLEYS / 2) & members.any(axis=1) & (np.arange(size) > 0)
    precedes, starts = np.zeros((size, size)), np.zeros(size)
    lags: dict[tuple[int, int], list[float]] = {}
    for volley in np.split(np.arange(len(states)), np.cumsum(lengths)[:-1]):
        for one, other in pairwise(volley):
            lags.setdefault((states[one], states[other]), []).append(moments[other] - moments[one])
        if len(path := list(dict.fromkeys(states[volley][real[states[volley]]]))) > 1:
            starts[path[0]] += 1
            precedes[np.ix_(path, path)] += np.triu(np.ones((len(path), len(path))), 1)
    # The constant keeps a cluster that met the others twice, and led twice, from coming first.
    lead = (precedes - precedes.T).sum(axis=1) / ((precedes + precedes.T).sum(axis=1) + 5)
    order = [state for state in np.argsort(-lead, kind="stable") if real[state]]
    starts /= max(starts.sum(), 1)
    clusters = [
        (number, tuple(names[members[state]].tolist()), sizes[state], starts[state], lead[state])
        for number, state in enumerate(order, 1)
    ]
    transitions = [
        (i, j, chain.moves[one, other], len(lags[one, other]), np.median(lags[one, other]))
        for i, one in enumerate(order, 1)
        for j, other in enumerate(order, 1)
        if i != j and (one, other) in lags
    ]
    table = pd.DataFrame(transitions, columns=_TRANSITIONS)
    table = table.sort_values("count", ascending=False, kind="stable", ignore_index=True)
    return pd.DataFrame(clusters, columns=_CLUSTERS), table


def _finding(clusters: pd.DataFrame, ordered: bool, p_value: float, count: int) -> str:
    evidence = f"in {count:,} volleys (p {'≤' if p_value <= 0.001 else '='} {p_value:.3g})"
    if not ordered:
        return (
            f"The order in which channels spike is no better than chance in {count:,} volleys "
            f"(p = {p_value:.3g}, where {LEVEL:g} is needed)."
        )
    if len(clusters) < 2 or not clusters["starts"].any():
        return f"Some channels spike before others {evidence}, but they form no distinct clusters."
    first = clusters.loc[clusters["starts"].idxmax()]
    return (
        f"Spikes spread in a consistent order {evidence}. Of those that pass between clusters, "
        f"{first['starts']:.0%} start in cluster {first['cluster']} "
        f"({', '.join(map(str, first['channels']))})."
    )
