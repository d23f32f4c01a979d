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

from features import statistics
from features.arrays import Array, evenly
from features.errors import InputError
from features.markov import forward_backward, of_one_length

_MAX_ROUNDS = 40
_TOLERANCE = 1e-4
_PSEUDOCOUNT = 0.05

_ALPHA = 0.01
_MIN_VOLLEYS = 10
_MAX_VOLLEYS = 3000
_MAX_CLUSTERS = 10
_REVERSALS = 999
_MAX_VOLLEY_IN_GAPS = 4
"""A volley lasts at most this many times `within`."""
_MIN_MEMBER_EMISSION = 0.3
_CLUSTER_COLUMNS = ["cluster", "channels", "steps", "starts", "lead"]
_TRANSITION_COLUMNS = ["source", "target", "probability", "count", "lag"]


class VolleyModel(NamedTuple):
    """A hidden Markov model of short sequences, each step of which shows a set of channels."""

    start: Array
    """The probability that a sequence begins in each state."""
    moves: Array
    """(states, states + 1): to each state, or last to the end of the sequence."""
    emissions: Array
    """(states, channels): the probability that a state shows on a channel."""


class VolleyFit(NamedTuple):
    model: VolleyModel
    posterior: Array
    """(steps, states)."""
    log_likelihood: float

    @property
    def bic(self) -> float:
        """The BIC. Probabilities near 0 are free, or a large montage would allow no state."""
        start, moves, emissions = self.model
        free = sum(int((table > 0.02).sum()) for table in (start, moves, emissions[1:]))
        free += len(start)
        return float(free * np.log(len(self.posterior)) - 2 * self.log_likelihood)


def baum_welch(observed: Array, lengths: Array, emissions: Array) -> VolleyFit:
    """Fit (steps, channels) of 0 and 1, cut into sequences of these `lengths`, from a guess.

    State 0 shows on all channels alike, so that it absorbs stray spikes.
    """
    states = len(emissions)
    firsts = np.cumsum(lengths) - lengths
    groups = of_one_length(lengths)
    model = VolleyModel(
        _smoothed_shares(np.ones(states)),
        _smoothed_shares(np.ones((states, states + 1))),
        emissions,
    )
    last = -np.inf
    for _ in range(_MAX_ROUNDS):
        posterior, moves, log_likelihood = _e_step(model, observed, groups)
        emissions = (posterior.T @ observed + _PSEUDOCOUNT) / (
            posterior.sum(axis=0)[:, np.newaxis] + 2 * _PSEUDOCOUNT
        )
        emissions[0] = emissions[0].mean()
        model = VolleyModel(
            _smoothed_shares(posterior[firsts].sum(axis=0)), _smoothed_shares(moves), emissions
        )
        if log_likelihood - last < _TOLERANCE * len(observed):
            break
        last = log_likelihood
    return VolleyFit(model, posterior, log_likelihood)


def _e_step(model: VolleyModel, observed: Array, groups: list[Array]) -> tuple[Array, Array, float]:
    """Return the posterior, the expected moves with the ends, and the log likelihood."""
    emissions = model.emissions.clip(1e-4, 1 - 1e-4)
    logs = observed @ np.log(emissions / (1 - emissions)).T + np.log1p(-emissions).sum(axis=1)
    onward, ends = model.moves[:, :-1], model.moves[:, -1]
    posterior, moves, total = forward_backward(logs, model.start, onward, ends, groups)
    ended = sum(posterior[steps[:, -1]].sum(axis=0) for steps in groups)
    return posterior, np.column_stack([moves, ended]), total


def _smoothed_shares(counts: Array) -> Array:
    return (counts + _PSEUDOCOUNT) / (counts + _PSEUDOCOUNT).sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class SpikeSpread:
    """The result of `spike_spread`, which explains each field."""

    finding: str
    ordered: bool
    p_value: float
    volleys: int
    clusters: pd.DataFrame
    transitions: pd.DataFrame


def spike_spread(
    events: pd.DataFrame, *, together: float = 0.012, within: float = 0.15
) -> SpikeSpread:
    """Return the clusters of channels that spike together, and the order in which they do.

    1. Spikes with gaps of at most `within` form a volley. Those within `together` form one step of
       it, so a shorter lag is not seen.
    2. A hidden Markov model is fitted to the volleys. Each state is a cluster, which shows on each
       channel with some probability, and one more state takes stray spikes. BIC chooses up to 10
       clusters.
    3. The order is tested on the channels, apart from the model, against 999 random reversals of
       volleys.

    It is designed from a few sentences on the paper in Ossadtchi's dissertation, so all its details
    and thresholds are ours.

    Parameters
    ----------
    events
        A table as `detect_spikes` returns. It needs `channel`, and `peak_time` or `onset`.
    together
        Spikes no more than these seconds apart count as simultaneous.
    within
        A volley ends after these seconds without a spike.

    Returns
    -------
    finding : str
        The result in a sentence. It says so if the order is no better than chance, or there are
        under 10 volleys.
    ordered : bool
        Whether `p_value` is 0.01 or less. Two routes that are each other's reverse cancel.
    p_value : float
        That of the order.
    volleys : int
        How many volleys had more than one step.
    clusters : pandas.DataFrame
        From the earliest: `cluster`, `channels`, `steps`, `starts` (its share of the volleys that
        pass between clusters), and `lead` (near 1 if always first, and near -1 if always last).
    transitions : pandas.DataFrame
        `source`, `target`, `probability`, `count`, and the median `lag` in seconds.

    References
    ----------
    Ossadtchi A, Mosher JC, Sutherling WW, Greenblatt RE, Leahy RM (2005). Hidden Markov modelling
    of spike propagation from interictal MEG data. Physics in Medicine and Biology 50:3447-3469.

    Examples
    --------
    >>> import pandas as pd
    >>> from features import spike_spread
    >>> lags = {"A1": 0, "A2": 0.002, "B1": 0.04}
    >>> rows = [(second + lag, name) for second in range(30) for name, lag in lags.items()]
    >>> spread = spike_spread(pd.DataFrame(rows, columns=["peak_time", "channel"]))
    >>> spread.ordered, spread.clusters["channels"].tolist()
    (True, [('A1', 'A2'), ('B1',)])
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
    if (count := len(spreading)) < _MIN_VOLLEYS:
        how_often = "1 time" if count == 1 else f"{count} times"
        finding = (
            f"Spikes passed from one channel to another {how_often}, which is too few to tell how "
            f"they spread. That takes {_MIN_VOLLEYS} or more."
        )
        empty = pd.DataFrame(columns=_CLUSTER_COLUMNS), pd.DataFrame(columns=_TRANSITION_COLUMNS)
        return SpikeSpread(finding, False, np.nan, count, *empty)

    # Lone steps say how often a cluster's spike goes no further, but must not crowd out the rest.
    lone = [volley for volley in volleys if len(volley) == 1]
    share = min(_MAX_VOLLEYS / count, 1)
    used = [spreading[i] for i in evenly(count, _MAX_VOLLEYS)]
    used += [lone[i] for i in evenly(len(lone), min(round(share * len(lone)), 5 * _MAX_VOLLEYS))]
    steps = [step for volley in used for step in volley]
    lengths = np.array([len(volley) for volley in used])
    observed = np.zeros((len(steps), len(names)))
    for row, (first, stop) in zip(observed, steps, strict=True):
        row[rows[first:stop]] = 1
    moments = np.array([times[first:stop].mean() for first, stop in steps])

    p_value = _order_p_value(observed, lengths)
    clusters, transitions = _tables(_best_fit(observed, lengths), lengths, moments, names)
    ordered = p_value <= _ALPHA
    finding = _finding(clusters, ordered, p_value, count)
    return SpikeSpread(finding, ordered, p_value, count, clusters, transitions)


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
        raise InputError(f"{wrong} of the spikes lack a channel or a {time}. Correct or drop them.")
    order = np.argsort(times, kind="stable")
    return times[order], rows[order], np.asarray(names)


def _volleys(times: Array, together: float, within: float) -> list[list[tuple[int, int]]]:
    """Return each volley's steps, as the first spike and the one after the last."""
    volleys: list[list[tuple[int, int]]] = []
    began = -np.inf
    for index, time in enumerate(times.tolist()):
        if volleys and time - times[volleys[-1][-1][0]] <= together + 1e-9:
            volleys[-1][-1] = (volleys[-1][-1][0], index + 1)
        elif time - began <= _MAX_VOLLEY_IN_GAPS * within and time - times[index - 1] <= within:
            volleys[-1].append((index, index + 1))
        else:
            volleys.append([(index, index + 1)])
            began = time
    return volleys


def _order_p_value(observed: Array, lengths: Array) -> float:
    """If no channel tends to lead, each volley is as likely played backwards.

    The test is on the channels, as a fitted chain would find the order that it was then tested for.
    """
    votes = []
    for sequence in np.split(observed, np.cumsum(lengths)[:-1]):
        if len(sequence) > 1:
            precedes = (np.cumsum(sequence, axis=0) - sequence).T @ sequence
            votes.append(sparse.csr_array(np.sign(np.triu(precedes - precedes.T)).reshape(1, -1)))
    pairs = sparse.vstack(votes).T.tocsr()
    counts = np.diff(pairs.indptr)
    pairs = pairs[counts > 0]
    counts = counts[counts > 0]
    directions = np.random.default_rng(0).choice([-1.0, 1.0], (_REVERSALS + 1, len(votes)))
    directions[0] = 1
    agreement = np.array([((pairs @ direction) ** 2 / counts).sum() for direction in directions])
    return float(statistics.p_value(agreement[0], agreement[1:]))


def _best_fit(observed: Array, lengths: Array) -> VolleyFit:
    """Add a state for the busiest channel that is in none, for as long as that lowers the BIC."""
    guesses = [np.full(observed.shape[1], min(1 / observed.shape[1], 0.1))]
    unassigned = observed.sum(axis=0)
    fits: list[VolleyFit] = []
    while unassigned.any() and len(fits) < _MAX_CLUSTERS:
        guesses.append(observed[observed[:, unassigned.argmax()] > 0].mean(axis=0))
        unassigned[guesses[-1] >= _MIN_MEMBER_EMISSION] = 0
        fits.append(baum_welch(observed, lengths, np.array(guesses).clip(0.005, 0.95)))
        if len(fits) - np.argmin([fit.bic for fit in fits]) > 2:
            break
    return min(fits, key=lambda fit: fit.bic)


def _tables(
    fit: VolleyFit, lengths: Array, moments: Array, names: Array
) -> tuple[pd.DataFrame, pd.DataFrame]:
    model = fit.model
    states = fit.posterior.argmax(axis=1)
    size = len(model.start)
    sizes = np.bincount(states, minlength=size)
    members = model.emissions >= _MIN_MEMBER_EMISSION
    real = (sizes >= _MIN_VOLLEYS / 2) & members.any(axis=1) & (np.arange(size) > 0)
    precedes, starts = np.zeros((size, size)), np.zeros(size)
    lags: dict[tuple[int, int], list[float]] = {}
    for volley in np.split(np.arange(len(states)), np.cumsum(lengths)[:-1]):
        for source, target in pairwise(volley):
            lags.setdefault((states[source], states[target]), []).append(
                moments[target] - moments[source]
            )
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
        (i, j, model.moves[source, target], len(seconds), np.median(seconds))
        for i, source in enumerate(order, 1)
        for j, target in enumerate(order, 1)
        if i != j and (seconds := lags.get((source, target)))
    ]
    table = pd.DataFrame(transitions, columns=_TRANSITION_COLUMNS)
    table = table.sort_values("count", ascending=False, kind="stable", ignore_index=True)
    return pd.DataFrame(clusters, columns=_CLUSTER_COLUMNS), table


def _finding(clusters: pd.DataFrame, ordered: bool, p_value: float, count: int) -> str:
    evidence = f"in {count:,} volleys (p {'≤' if p_value <= 0.001 else '='} {p_value:.3g})"
    if not ordered:
        return (
            f"The order in which channels spike is no better than chance in {count:,} volleys "
            f"(p = {p_value:.3g}, where {_ALPHA:g} is needed)."
        )
    if len(clusters) < 2 or not clusters["starts"].any():
        return f"Some channels spike before others {evidence}, but they form no distinct clusters."
    first = clusters.loc[clusters["starts"].idxmax()]
    return (
        f"Spikes spread in a consistent order {evidence}. Of those that pass between clusters, "
        f"{first['starts']:.0%} start in cluster {first['cluster']} "
        f"({', '.join(map(str, first['channels']))})."
    )
