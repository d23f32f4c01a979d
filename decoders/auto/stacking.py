"""Weighing the members of an ensemble by what they gave for held-out windows.

Method: Weights of the default model
------------------------------------
Within each training part, four inner folds of the run's own kind give every member's held-out
outputs. The model is a weighted mean of the members' log odds, each brought to one size, or of
their estimates.

- **The weights start equal**, and each log weight has a prior SD of 1. Windows of one person are
  not independent, so the evidence is the number of windows divided by their design effect (Kish
  1965). It is small if the people disagree about which member is best, and the weights then stay
  near equal.
- With windows of at most 1.5 s at events, the evoked responses start with half of the weight. Where
  each row has one label, the trees start with half as much as another member, since they learn rows
  by heart.
- **One factor calibrates the mean.** It is held near a usual value, since a factor that jumps from
  fold to fold lowers a pooled score.
- **A linear member** stresses single features, or weakens its penalty, only if that is better by
  two standard errors.
- The classes count equally. But where three or more classes follow each other in a recording, as
  sleep stages do, the probabilities lean towards the common ones if that raises the held-out kappa.
  A few people's kappa is noisy, so each window counts there half for its label, and half for the
  classes that the model's probabilities expect.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from decoders.heads.tuning import platt_targets
from decoders.statistics.agreement import kappa
from features.arrays import Array, balanced_weights, nonzero_sd

_WEIGHT_SD = 1.0
"""The prior SD of each log weight."""
_USUAL_SCALE = 0.7
"""The prior's centre for the factor that turns a mean of standardised scores into log odds."""
_SCALE_SD = 0.35
_STANDARD_ERRORS = 2.0
_LEAST_GAIN = 0.005
"""The least fall of the log loss that counts as better."""
_PRIOR_POWERS = (0.0, 0.25, 0.5, 0.75)
_KAPPA_MARGIN = 0.01


class Stack(NamedTuple):
    weights: Array
    """They sum to 1."""
    scales: Array
    """For classes, the factor by which each member's log odds are multiplied first."""


def stack_classes(log_odds: Array, labels: Array, groups: Array, start: Array) -> Stack:
    """Weigh (members, windows, classes) held-out log odds, which sum to 0 over the classes.

    With no evidence, the weights are in proportion to `start`.
    """
    scores, sizes, truth, shares = _standardised(log_odds, labels)
    evidence = _evidence((scores * truth).sum(axis=2), shares, groups)

    def cost(values: Array) -> float:
        pooled = np.tensordot(special.softmax(values[1:] + np.log(start)), scores, 1)
        logs = special.log_softmax(_USUAL_SCALE * np.exp(values[0]) * pooled, axis=1)
        prior = (values[0] / _SCALE_SD) ** 2 + np.square(values[1:] / _WEIGHT_SD).sum()
        return prior / 2 - evidence * shares @ (truth * logs).sum(axis=1)

    bounds = [(-5, 5)] * (1 + len(scores))
    best = optimize.minimize(cost, np.zeros(len(bounds)), method="L-BFGS-B", bounds=bounds).x
    return Stack(special.softmax(best[1:] + np.log(start)), _USUAL_SCALE * np.exp(best[0]) / sizes)


def is_clearly_better(log_odds: Array, labels: Array, groups: Array) -> bool:
    """Tell whether the second of two such log odds has the lower loss, each at its best scale, by
    more than the people's disagreement explains."""
    scores, _, truth, shares = _standardised(log_odds, labels)
    scaled = np.geomspace(0.1, 30, 20)[:, np.newaxis, np.newaxis, np.newaxis] * scores
    losses = -(truth * special.log_softmax(scaled, axis=-1)).sum(axis=-1)
    first, second = losses[(losses @ shares).argmin(axis=0), [0, 1]]
    gain = shares @ (first - second)
    variance = shares @ np.square(first - second - gain)
    error = np.sqrt(variance / max(_evidence(np.array([first, second]), shares, groups), 1e-9))
    return bool(gain > max(_STANDARD_ERRORS * error, _LEAST_GAIN))


def class_priors(log_odds: Array, labels: Array, sizes: Array) -> list[float] | None:
    """Return factors that lean the probabilities towards the common classes, if that clearly raises
    the held-out kappa. The heads take all classes as equally likely, which makes a night of sleep
    seem full of its rarest stage. `sizes` has each class's number of training windows.

    A few people's kappa is noisy, so each window counts half for its label and half for the classes
    that the calibrated `log_odds` expect it to have.
    """
    each = np.eye(len(sizes))
    truth = (each[labels] + special.softmax(log_odds + np.log(sizes), axis=1)) / 2
    options = [(sizes / sizes.max()) ** power for power in _PRIOR_POWERS]
    decided = ((log_odds + np.log(priors)).argmax(axis=1) for priors in options)
    kappas = np.array([kappa(truth.T @ each[classes]) for classes in decided])
    best = int(np.argmax(kappas - _KAPPA_MARGIN * (np.arange(len(options)) > 0)))
    return options[best].tolist() if best else None


def stack_targets(estimates: Array, truth: Array, shares: Array, groups: Array) -> Stack:
    """Weigh (members, windows, targets) held-out estimates. The windows' `shares` sum to 1."""
    errors = (estimates - truth) / nonzero_sd(truth)
    evidence = _evidence(np.square(errors).mean(axis=2), shares, groups)

    def cost(values: Array) -> float:
        squares = shares @ np.square(np.tensordot(special.softmax(values), errors, 1))
        return (
            np.square(values / _WEIGHT_SD).sum() + evidence * np.log(squares + 1e-12).mean()
        ) / 2

    bounds = [(-5, 5)] * len(errors)
    best = optimize.minimize(cost, np.zeros(len(bounds)), method="L-BFGS-B", bounds=bounds).x
    return Stack(special.softmax(best), np.ones(len(errors)))


def _standardised(log_odds: Array, labels: Array) -> tuple[Array, Array, Array, Array]:
    """Return each member's log odds at an RMS of 1, and the RMS that they had. With them come the
    probabilities to aim at, and the windows' shares, in which the classes count equally."""
    present, labels = np.unique(labels, return_inverse=True)
    # A class that was never held out says nothing of the members.
    log_odds = log_odds[..., present] - log_odds[..., present].mean(axis=2, keepdims=True)
    shares = balanced_weights(labels)
    sizes = np.sqrt(np.square(log_odds).mean(axis=2) @ shares) + 1e-12
    return log_odds / sizes[:, np.newaxis, np.newaxis], sizes, platt_targets(labels), shares


def _evidence(merits: Array, shares: Array, groups: Array) -> float:
    """Return how many independent windows would tell the members apart as well as these do.

    `merits` are (members, windows). This is the sample size over its design effect (Kish 1965).
    """
    if len(merits) > 1:
        merits = merits - merits.mean(axis=0)
    deviations = merits - (merits @ shares)[:, np.newaxis]
    names, codes = np.unique(groups, return_inverse=True)
    by_group = np.array([np.bincount(codes, shares * member) for member in deviations])
    # Two people can agree by chance, so one degree of freedom is given up.
    clustered = np.square(by_group).sum() * len(names) / max(len(names) - 2, 0.5)
    independent = np.square(shares * deviations).sum()
    return float((np.square(deviations) @ shares).sum() / max(clustered, independent, 1e-300))
