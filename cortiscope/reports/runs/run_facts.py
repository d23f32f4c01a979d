"""How a run was validated, against what, and whether its model used the brain."""

from typing import Any

from cortiscope.io.wording import SCORE_NAMES, counted, listed, score
from cortiscope.reports.parts.page import Fact, Facts
from cortiscope.training.headline import ranked_key


def run_facts(metrics: dict[str, Any], explained: str) -> Facts:
    """`explained` is what the report's sections say of artefacts."""
    facts = {Fact.VALIDATION: _validation(metrics), Fact.BASELINE: _baseline(metrics)}
    answers = [say(metrics) for key, say in _CHECKS.items() if key in metrics]
    if "retrain_with" in metrics:
        answers.append(explained)
    if answers:  # Or else the predictor's card speaks for it.
        facts[Fact.ARTEFACTS] = " ".join(answers)
    return facts


def _validation(metrics: dict[str, Any]) -> str:
    if "folds" not in metrics:
        people = counted(len(metrics["subjects"]), "subject")
        if not metrics["new_subjects"]:
            return f"The finished predictor was applied to new recordings of {people} that it knew."
        how = "names and samples" if metrics["checked_by_name"] else "samples alone"
        return (
            f"The finished predictor was applied to {people}. By their {how}, it was trained on "
            "none of them."
        )
    opening = f"Cross-validation in {len(metrics['folds'])} folds"
    if (unit := metrics["split_by"]) == "time":
        return (
            f"{opening}, by blocks of time within one subject. That says nothing of other people, "
            "and cannot tell a state from slow drift."
        )
    if unit == "session":
        return f"{opening}, by session within one subject. That says nothing of other people."
    unit = metrics.get("group", unit)
    return f"{opening}. Each {unit} was scored by a model not trained on that {unit}."


def _baseline(metrics: dict[str, Any]) -> str:
    key, rival = ranked_key(metrics), metrics["baseline"]
    model = {
        "stability": "k-means on band power",
        "accuracy": "logistic regression on high-gamma power",
        "correlation": "ridge regression on band power",
        "auc": "logistic regression on band power",
    }[key]
    return (
        f"Chance ({SCORE_NAMES[key]} {score(chance_of(metrics, key))}), and {model} "
        f"({score(rival[key])})."
    )


def _of_states(metrics: dict[str, Any]) -> str:
    flagged = [f"{name} ({own['flag']})" for name, own in metrics["states"].items() if own["flag"]]
    found = f"Flagged: {listed(flagged)}." if flagged else "No state is flagged for eyes or muscle."
    return f"{found} The rules know only scalp channels, and are no proof."


def _of_speech(metrics: dict[str, Any]) -> str:
    names = {"microphone": "Sound in the electrodes", "silences": "Words told from the silences"}
    answers = []
    for key, name in names.items():
        own = metrics["checks"][key]
        answer = "not tested" if not own["tested"] else "yes" if own["flagged"] else "no sign"
        answers.append(f"{name}: {answer}.")
    return " ".join(answers)


# By the part of the metrics that each reads.
_CHECKS = {
    "checks": _of_speech,
    "states": _of_states,
}


def chance_of(metrics: dict[str, Any], key: str) -> float:
    """For the accuracy, the guess is always the commonest class."""
    if key in ("accuracy", "balanced_accuracy"):
        sizes: list[int] = [sum(row) for row in metrics["confusion"]]
        return max(sizes) / sum(sizes) if key == "accuracy" else 1 / len(sizes)
    return 0.5 if key == "auc" else 0.0
