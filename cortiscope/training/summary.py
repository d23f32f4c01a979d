"""The summary of a run, which its folder stores and a sweep reads back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from cortiscope.io.hypnograms import class_stages
from cortiscope.io.wording import named_score, score
from cortiscope.predictor.confound_check import ConfoundCheck

SCORING = 2
"""The revision of the folds and scores. Raise it when they change, so that no sweep ranks jobs of
two revisions together. Version 0.1 had the first."""


class Headline(NamedTuple):
    score: str
    """The score that is tested against chance."""
    ranked_by: str
    """The score that opens a report, and by which runs are compared: `headline` in metrics.json."""
    baseline: str


HEADLINES = {
    "classes": Headline("auc", "auc", "logistic regression on band power"),
    "targets": Headline("correlation", "correlation", "ridge regression on band power"),
    "numbers": Headline("correlation", "correlation", "ridge regression on band power"),
    "words": Headline("auc", "accuracy", "logistic regression on high-gamma power"),
    "states": Headline("stability", "stability", "k-means on band power"),
}
"""By the `task` of metrics.json. For more than two classes, see `headline_of`."""
_EVEN_RATIO = 1.5
"""Classes are evenly shared if the commonest is at most so many times the rarest."""


class StateOverview(NamedTuple):
    """What can be said of discovered states without quoting a score."""

    shares: dict[str, float]
    """Of the time, by the state's name."""
    flags: dict[str, str]
    """The artefact that each flagged state may come from."""
    distinct: bool
    doubt: str | None
    """Why tight clusters do not count as distinct states."""
    count_from: str | None
    """`user` or `data`; None in an evaluation."""


@dataclass(frozen=True)
class RunSummary:
    """What a sweep needs of a finished run. A score that is undefined is None."""

    task: str
    scoring: int
    ranked_by: str
    score: float | None
    """This and the next three are of the score that the task is ranked by."""
    interval: list[float | None]
    baseline: float | None
    chance: float
    subjects: list[str]
    new_subjects: bool
    """False if a predictor was evaluated on the people whom it was trained on."""
    simulated: bool
    calibrated: bool
    scored_by: str
    fingerprint: str | None
    """Of its data. None for words, whose fingerprint also depends on where their windows lie."""
    flags: list[str]
    confound_check: ConfoundCheck
    confirms: bool | None
    """Whether it confirms a sweep's winner, if it is the evaluation that could."""
    sound: list[float | None]
    """If sound was decoded: its correlation overall, and in speech."""
    states: StateOverview | None

    @property
    def confounds(self) -> list[str]:
        return list(self.confound_check.flagged or ())

    @property
    def named_score(self) -> str:
        return named_score(self.ranked_by, score(self.score), self.scored_by)

    @classmethod
    def of(cls, metrics: Mapping[str, Any]) -> Self:
        """Read the content of a metrics.json that has been brought to today's form."""
        sizes = [sum(row) for row in metrics.get("confusion", [])]
        fitting = headline_of(metrics["task"], metrics.get("classes", []), sizes).ranked_by
        key = metrics.get("headline", fitting)
        sound = metrics.get("sound")
        overview = None
        if states := metrics.get("states"):
            overview = StateOverview(
                shares={name: state["share"] for name, state in states.items()},
                flags={name: state["flag"] for name, state in states.items() if state["flag"]},
                distinct=metrics["distinct"],
                doubt=metrics.get("doubt"),
                count_from=metrics.get("count_from"),
            )
        return cls(
            task=metrics["task"],
            scoring=metrics["scoring"],
            ranked_by=key,
            score=metrics[key],
            interval=metrics["intervals"][key],
            baseline=metrics["baseline"][key],
            chance=chance_level(key, sizes),
            subjects=list(metrics["subjects"]),
            new_subjects=metrics.get("new_subjects", True),
            simulated=metrics["simulated"],
            calibrated=metrics["calibration"] == "subject",
            scored_by=metrics["scored_by"],
            fingerprint=None if "asynchronous" in metrics else metrics["data_fingerprint"],
            flags=metrics.get("flags", []),
            confound_check=ConfoundCheck.of(metrics),
            confirms=metrics.get("confirmation", {}).get("above_chance"),
            sound=[sound["correlation"], sound["correlation_in_speech"]] if sound else [],
            states=overview,
        )


def headline_of(task: str, classes: Sequence[str], class_sizes: Sequence[int]) -> Headline:
    """Choose the score that papers give for such a task.

    That is the AUC for two classes. More have their accuracy if they are evenly shared, and else
    Cohen's kappa, which sleep stages always have.
    """
    headline = HEADLINES[task]
    if headline.ranked_by != "auc" or len(classes) <= 2:
        return headline
    even = max(class_sizes) <= _EVEN_RATIO * min(class_sizes)
    by_accuracy = even and not class_stages(classes)
    return headline._replace(ranked_by="accuracy" if by_accuracy else "kappa")


def chance_level(key: str, class_sizes: Sequence[int] = ()) -> float:
    """Return what a constant guess scores. For the accuracy, it guesses the commonest class."""
    if key == "accuracy":
        return max(class_sizes) / sum(class_sizes)
    if key == "balanced_accuracy":
        return 1 / sum(size > 0 for size in class_sizes)  # It averages the classes that occur.
    return 0.5 if key == "auc" else 0.0
