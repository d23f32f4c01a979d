"""What a predictor says of a whole person, or why it says nothing.

Method: Verdict on a person
---------------------------
If each training subject had one label or one number, `predict` opens with a result for the whole
recording, and `evaluate` applies the same rule to each subject. The card gives the rule's
inconclusive zone, the length that it needs, and how it did on held-out people. The table of windows
is written whatever the outcome, which is the first of these that holds:

- `not above chance`: The predictor's training did not show that it beats chance, so it never gives
  a verdict.
- `unfamiliar`: Over a third of the windows without a fault are unfamiliar.
- `too short`: The usable windows span less than the length needed.
- `inconclusive`: No class reaches the probability that it needs.
- `conclusive`: The result is the class with its probability, or the estimate with its 95% interval.

If a confound may explain the predictor's score, the result opens with `In doubt`, and says why.

Training [fits the rule](methods.md#fitting-the-rule-for-verdicts) on held-out people.
A predictor of an earlier release that was scored by person asks for a probability of 0.8, and for
half a training person's signal, up to 10 minutes. Train it again to have both measured.
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pandas as pd

from cortiscope.io.wording import (
    counted,
    duration,
    listed,
    number,
    percent,
    printable,
    score,
    subject_noun,
)
from cortiscope.predictor.card import Card
from decoders.preprocessing import Pipeline
from decoders.verdicts import Judgement, Outcome, VerdictRule, seconds_of
from features.arrays import Array
from features.errors import InputError
from features.quality import UNFAMILIAR, is_usable

_ASSUMED_LIMIT = 0.8
_ASSUMED_SHARE = 0.5
"""An older predictor's verdict needs this share of a training person's mean length of signal."""
_MAX_ASSUMED_SECONDS = 600.0
_RETRAINING = "training it again would measure"
GIVEN = ("conclusive", "inconclusive")
"""The outcomes that say something of the person."""


class PersonPredictor(Protocol):
    @property
    def classes(self) -> list[str]: ...
    @property
    def targets(self) -> list[str]: ...
    @property
    def target_units(self) -> list[str]: ...
    @property
    def pipeline(self) -> Pipeline: ...
    @property
    def card(self) -> Card: ...
    @property
    def verdict_rule(self) -> VerdictRule | None: ...


@dataclass(frozen=True)
class PersonVerdict:
    """What `Predictor.verdict` says of one person. As text, it is what `cortiscope predict` says.

    Parameters
    ----------
    outcome : str
        `conclusive`, `inconclusive`, `too short`, `unfamiliar` or `not above chance`, by
        [these rules](methods.md#verdict-on-a-person).
    headline, explanation
        The result and its grounds, in words.
    seconds, needed_seconds
        How much usable signal there was, and how much a verdict needs.
    label
        The class, if the outcome is `conclusive`.
    probabilities
        The person's probability of each class, if the outcome is `conclusive` or `inconclusive`.
    estimate, interval
        For a number, its estimate and 95% prediction interval. Older predictors give no interval.
    episodes
        Names the episodes and the unfamiliar stretches that an average hides, if there are any.

    Examples
    --------
    >>> import cortiscope
    >>> predictor = cortiscope.load("diagnosis.zip")
    >>> verdict = predictor.verdict(predictor.predict("new.edf"))
    >>> verdict.outcome, verdict.label, verdict.seconds
    ('not above chance', None, 20.0)
    >>> print(verdict)
    No verdict. In its training, this predictor was not shown to beat chance.
    """

    outcome: Outcome
    headline: str
    explanation: str
    seconds: float
    needed_seconds: float
    label: str | None = None
    probabilities: dict[str, float] = field(default_factory=dict)
    estimate: float | None = None
    interval: tuple[float, float] | None = None
    episodes: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, [self.headline, self.explanation, self.episodes]))


class VerdictTally:
    """Takes the table of one person's windows, a part at a time."""

    def __init__(self, predictor: PersonPredictor) -> None:
        self._predictor, self._rule = predictor, rule_of(predictor)
        self._columns = [f"p_{name}" for name in predictor.classes] or ["prediction"]
        self._sums = np.zeros(len(self._columns))
        self._usable = self._unfamiliar = 0

    def add(self, table: pd.DataFrame) -> None:
        if self._rule is None:
            return
        if absent := [name for name in [*self._columns, "quality"] if name not in table]:
            raise InputError(
                f"The table has no column {absent[0]}. Give what this predictor's predict returns."
            )
        usable = is_usable(table["quality"])
        sums = table[self._columns].to_numpy(float)[usable].sum(axis=0)
        self.add_totals(sums, int(usable.sum()), int((table["quality"] == UNFAMILIAR).sum()))

    def add_totals(self, sums: Array, usable: int, unfamiliar: int) -> None:
        """Take the sum of each probability, or of the estimate, over `usable` windows."""
        self._sums += sums
        self._usable += usable
        self._unfamiliar += unfamiliar

    def verdict(self) -> PersonVerdict | None:
        """Return None if the predictor judges no whole people."""
        predictor, rule, usable = self._predictor, self._rule, self._usable
        if rule is None:
            return None
        spacing = predictor.pipeline.window, predictor.pipeline.hop
        mean, needed = self._sums / max(usable, 1), rule.windows(*spacing)
        judged = rule.judge(mean, usable, self._unfamiliar, needed, beat_chance(predictor.card))
        seconds = seconds_of(usable, *spacing)
        if np.isnan(judged.values).any():
            words = self._withheld(judged.outcome, rule, seconds)
            return PersonVerdict(judged.outcome, *words, seconds, rule.seconds)
        return (_of_class if predictor.classes else _of_number)(predictor, rule, judged, seconds)

    def _withheld(self, outcome: Outcome, rule: VerdictRule, seconds: float) -> tuple[str, str]:
        if outcome == "not above chance":
            return "No verdict.", "In its training, this predictor was not shown to beat chance."
        if outcome == "unfamiliar":
            share = percent(self._unfamiliar / (self._usable + self._unfamiliar))
            return "No verdict.", f"Of the signal, {share} is unlike what the predictor knows."
        text = f"It has {duration(seconds)} of usable signal, and needs {duration(rule.seconds)}."
        if not rule.people:
            text += f" That length is a cautious guess for an older predictor; {_RETRAINING} it."
        return "The recording is too short for a verdict.", text


def rule_of(predictor: PersonPredictor) -> VerdictRule | None:
    """Return its rule. An older predictor that was scored by person gets a cautious one."""
    card, pipeline = predictor.card, predictor.pipeline
    if predictor.verdict_rule or card.scored_by in ("window", "row") or card.adaptation:
        return predictor.verdict_rule
    windows = sum(card.windows.values()) // max(len(card.subjects), 1)
    typical = seconds_of(windows, pipeline.window, pipeline.hop)
    seconds = max(min(round(_ASSUMED_SHARE * typical), _MAX_ASSUMED_SECONDS), pipeline.window)
    return VerdictRule(seconds, limits=[_ASSUMED_LIMIT] * len(predictor.classes))


def beat_chance(card: Card) -> bool:
    """The oldest cards have only an interval. A sweep's winner may have been confirmed since."""
    if card.verdict or card.confirmed:
        return card.confirmed or card.verdict == "above chance"
    interval, chance = (
        (card.auc_interval, 0.5) if card.auc_interval else (card.correlation_interval, 0.0)
    )
    return bool(interval) and (interval[0] or 0.0) > chance


def describe_rule(predictor: PersonPredictor) -> str:
    """Say when it gives a verdict, and how that did on held-out people. Empty if it never does."""
    if (rule := rule_of(predictor)) is None:
        return ""
    if not beat_chance(predictor.card):
        return "The predictor gives no verdict, as it was not shown to beat chance."
    zone = describe_zone(predictor, rule)
    text = f"A verdict needs {duration(rule.seconds)} of usable signal. {zone}".strip()
    if not rule.people:
        return f"{text} This is a cautious guess for an older predictor; {_RETRAINING} it."
    if predictor.card.selection:  # The scores of a sweep's job support no claim.
        return text
    found = describe_scores(rule.scores, predictor.classes, predictor.card.positive)
    people = counted(rule.people, f"held-out {subject_noun(predictor.card.scored_by)}")
    return f"{text} Of {people}, {found}."


def describe_zone(predictor: PersonPredictor, rule: VerdictRule) -> str:
    classes = list(map(printable, predictor.classes))
    if rule.margin is not None:
        margin = number(rule.margin, printable(predictor.target_units[0]))
        return f"Its 95% interval reaches {margin} to either side of an estimate."
    if len(classes) == 2:
        shown = shown_class(predictor.classes, predictor.card.positive)
        return (
            f"The threshold is a probability of 0.50 for {classes[shown]}, and between "
            f"{1 - rule.limits[1 - shown]:.2f} and {rule.limits[shown]:.2f} it is inconclusive."
        )
    limits = (f"{limit:.2f} for {name}" for name, limit in zip(classes, rule.limits, strict=True))
    return f"It is inconclusive unless a probability reaches {listed(limits)}." if classes else ""


def describe_scores(
    scores: dict[str, list[float | None]], classes: list[str], positive: str | None = None
) -> str:
    """Return a clause on the `scores` of a rule. Of two classes, only one is quoted."""

    def written(key: str) -> str:
        value, *interval = scores.get(key, [None])
        return score(value, interval, ".0%")

    if not classes:
        return f"the interval held the truth for {written('coverage')}"
    rates = (
        f"{printable(name)} had a sensitivity of {written(f'sensitivity {label}')} and a "
        f"specificity of {written(f'specificity {label}')}"
        for label, name in enumerate(classes)
        if len(classes) > 2 or label == shown_class(classes, positive)
        if scores.get(f"sensitivity {label}", [None])[0] is not None
    )
    text, among_rest = f"{written('inconclusive')} were inconclusive", "; ".join(rates)
    return f"{text}. Among those with a verdict, {among_rest}" if among_rest else text


def shown_class(classes: list[str], positive: str | None) -> int:
    """Return the one of two classes whose probability is quoted."""
    return classes.index(positive) if positive in classes else 1


def _of_class(
    predictor: PersonPredictor, rule: VerdictRule, judged: Judgement, seconds: float
) -> PersonVerdict:
    classes, values = predictor.classes, judged.values
    probabilities, best = dict(zip(classes, values.tolist(), strict=True)), int(values.argmax())
    label, explanation = None, ""
    if judged.outcome == "conclusive":
        label = classes[best]
        written = "over 0.99" if values[best] > 0.99 else f"{values[best]:.2f}"
        noun = subject_noun(predictor.card.scored_by)
        headline = f"This {noun} looks like {printable(label)}, with a probability of {written}."
    else:
        shown = shown_class(classes, predictor.card.positive) if len(classes) == 2 else best
        headline = "Inconclusive."
        explanation = (
            f"The probability of {printable(classes[shown])} is {values[shown]:.2f}. "
            f"{describe_zone(predictor, rule)}"
        )
    if not rule.people:
        explanation += (
            f" This older predictor has no measured inconclusive zone; {_RETRAINING} one."
        )
    words = headline, explanation.strip()
    return PersonVerdict(judged.outcome, *words, seconds, rule.seconds, label, probabilities)


def _of_number(
    predictor: PersonPredictor, rule: VerdictRule, judged: Judgement, seconds: float
) -> PersonVerdict:
    estimate, unit = float(judged.values[0]), printable(predictor.target_units[0])
    headline = f"The {printable(predictor.targets[0])} is estimated at {number(estimate, unit)}."
    interval, explanation = None, f"This older predictor has no interval; {_RETRAINING} one."
    if rule.margin is not None:
        interval = estimate - rule.margin, estimate + rule.margin
        explanation = f"Its 95% interval is {number(interval[0])} to {number(interval[1], unit)}."
    lengths = seconds, rule.seconds
    return PersonVerdict(
        judged.outcome, headline, explanation, *lengths, estimate=estimate, interval=interval
    )
