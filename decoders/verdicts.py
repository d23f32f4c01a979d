"""A verdict on a whole person from the mean of their windows, and how its rule is measured."""

from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple

import numpy as np
from annotated_types import Ge, Gt, Interval
from scipy import stats

from decoders.probabilities import fit_scales, scaled
from features.arrays import Array
from features.stored import Key, part, require

Outcome = Literal["conclusive", "inconclusive", "too short", "unfamiliar", "not above chance"]

WRONG_VERDICTS = 0.1
"""The share of the people of other classes whom a class's limit may let through."""
LEAST_LIMIT = 0.67
"""Odds under two to one are no verdict, however well a few held-out people were told apart."""
PROBABILITY_TOLERANCE = 0.1
AGREEMENT = 0.9
"""A length is enough if this share of such stretches lie within a tolerance of the whole."""
_ERROR_TOLERANCE = 0.5
"""For a number, as a share of the RMS error. Such stretches add about 5% to that error."""
_LENGTHS = (5, 10, 20, 30, 45, 60, 90, 120, 180, 300, 600, 900, 1800, 3600, 7200, 14400)
_LEAST_SECONDS = 20
"""Stretches of one steady recording agree better than a new clip of a few seconds would."""
_LONGEST_SHARE = 0.8
"""A verdict needs at most this share of the training recordings' median length. Otherwise most
recordings like those would be too short."""
_MAX_UNFAMILIAR = 1 / 3
_MAX_SCALE = 4.0
"""A larger factor of the log odds would turn a slight drift of the amplifier into a verdict."""


class Judgement(NamedTuple):
    outcome: Outcome
    values: Array
    """The person's probability of each class, or their (1,) estimate. NaN if it is withheld."""


@part("verdict_rule")
@dataclass(frozen=True, eq=False)
class VerdictRule:
    """For classes it has `limits`, and for a number a `margin`."""

    seconds: Annotated[float, Key("seconds"), Interval(gt=0, le=1e9)]
    """The length of usable signal that it needs."""
    scale: Annotated[float, Key("scale"), Interval(gt=0, le=1e6)] = 1.0
    """The factor of the log odds of a person's mean probabilities."""
    limits: Annotated[list[Annotated[float, Interval(gt=0.5, le=1)]], Key("limits")] = field(
        default_factory=list
    )
    """The least probability for a verdict of each class. Below them all it is inconclusive."""
    margin: Annotated[float | None, Key("margin"), Ge(0)] = None
    """Half the width of a 95% prediction interval."""
    people: Annotated[int | None, Key("people"), Gt(0)] = None
    """On how many held-out people it was measured. None for a rule that is only assumed."""
    scores: Annotated[dict[str, list[float | None]], Key("scores")] = field(default_factory=dict)
    """What it did for them: each score's value, and the ends of its 95% interval."""

    def windows(self, window: float, hop: float) -> int:
        return windows_in(self.seconds, window, hop)

    def judge(
        self, mean: Array, usable: int, unfamiliar: int, needed: int, above_chance: bool
    ) -> Judgement:
        """`mean` is of the outputs of the `usable` windows, of which it takes `needed`."""
        withheld = np.full(len(mean), np.nan)
        if not above_chance:
            return Judgement("not above chance", withheld)
        if unfamiliar > _MAX_UNFAMILIAR * (usable + unfamiliar):
            return Judgement("unfamiliar", withheld)
        if usable < needed:
            return Judgement("too short", withheld)
        if not self.limits:
            return Judgement("conclusive", mean)
        probabilities = scaled(mean[np.newaxis], self.scale)[0]
        reached = (probabilities >= self.limits).any()
        return Judgement("conclusive" if reached else "inconclusive", probabilities)

    def check(self) -> None:
        require(all(len(values) == 3 for values in self.scores.values()), "rule for verdicts")


class FittedRules(NamedTuple):
    held_out: list[VerdictRule]
    """For each person, the rule that was fitted without their group."""
    final: VerdictRule
    agreement: dict[float, float]
    """By length in seconds, the share of stretches that gave about what the whole did."""
    tolerance: float


def windows_in(seconds: float, window: float, hop: float) -> int:
    """Return how many windows a clip of this length is sure to give. The filters' delay may cost
    it the last one."""
    return max(int(np.ceil((seconds - window) / hop - 1e-6)), 1)


def seconds_of(windows: int, window: float, hop: float) -> float:
    return window + (windows - 1) * hop if windows else 0.0


def fit_rules(
    people: list[Array], truth: Array, groups: Array, window: float, hop: float
) -> FittedRules:
    """Fit the rule to held-out people, and again without each of their `groups`.

    `people` holds each one's (windows, outputs) in order of time, and `truth` their classes, or
    their (people, 1) numbers. The length uses no label but through the scale or the error.
    """
    means = np.array([outputs.mean(axis=0) for outputs in people])
    codes = np.unique(groups, return_inverse=True)[1]
    others = codes != np.arange(codes.max() + 2)[:, np.newaxis]  # The last row has everyone.
    if truth.ndim == 2:
        errors = (means - truth)[:, 0]
        tolerance = _ERROR_TOLERANCE * float(np.sqrt(np.square(errors).mean()))
        agreement = _agreement(people, None, tolerance, window, hop)
        seconds = _needed(agreement)
        rules = [VerdictRule(seconds, margin=_margin(errors[kept])) for kept in others]
    else:
        tolerance = PROBABILITY_TOLERANCE
        scales = np.minimum(fit_scales(means, truth, codes, np.ones(len(means))), _MAX_SCALE)
        agreement = _agreement(people, scales[codes], tolerance, window, hop)
        seconds = _needed(agreement)
        rules = [
            VerdictRule(seconds, scale, _limits(scaled(means[kept], scale), truth[kept]))
            for scale, kept in zip(scales.tolist(), others, strict=True)
        ]
    return FittedRules([rules[code] for code in codes], rules[-1], agreement, tolerance)


def _limits(probabilities: Array, labels: Array) -> list[float]:
    """Return each class's limit, to two decimals, as a split-conformal quantile of what the other
    classes' people were given. With too few of those, it lies above them all."""
    limits = []
    for label, column in enumerate(probabilities.T):
        descending = np.sort(column[labels != label])[::-1]
        place = max(int(WRONG_VERDICTS * (len(descending) + 1)), 1) - 1
        barred = descending[place] if len(descending) else 0.0
        limits.append(float(np.clip((np.floor(100 * barred) + 1) / 100, LEAST_LIMIT, 1)))
    return limits


def _margin(errors: Array) -> float | None:
    """The errors are taken to be normal around 0, with a variance that they only estimate."""
    if not len(errors):
        return None
    return float(stats.t.isf(0.025, len(errors)) * np.sqrt(np.square(errors).mean()))


def _agreement(
    people: list[Array], scales: Array | None, tolerance: float, window: float, hop: float
) -> dict[float, float]:
    """Compare every stretch of each length with its person's whole. People count equally."""
    typical = seconds_of(int(np.median([len(outputs) for outputs in people])), window, hop)
    longest = max(float(np.floor(_LONGEST_SHARE * typical)), window)
    lengths = [*(float(length) for length in _LENGTHS if window <= length < longest), longest]
    shares: dict[float, list[float]] = {length: [] for length in lengths}
    for number, outputs in enumerate(people):
        sums = np.cumsum(np.vstack([np.zeros(outputs.shape[1]), outputs]), axis=0)
        for length in lengths:
            # A stretch that is nearly the whole would agree with it, whatever the signal.
            count = windows_in(length, window, hop)
            if count <= max(_LONGEST_SHARE * len(outputs), 1) or length == longest:
                count = min(count, len(outputs))
                means = np.vstack([(sums[count:] - sums[:-count]) / count, sums[-1] / len(outputs)])
                means = means if scales is None else scaled(means, scales[number])
                near = np.abs(means[:-1] - means[-1]).max(axis=1) <= tolerance
                shares[length].append(near.mean())
    return {length: float(np.mean(found)) for length, found in shares.items() if found}


def _needed(agreement: dict[float, float]) -> float:
    enough = (length for length, share in agreement.items() if share >= AGREEMENT)
    return min((length for length in enough if length >= _LEAST_SECONDS), default=max(agreement))
