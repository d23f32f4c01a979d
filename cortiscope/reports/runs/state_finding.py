"""Discovered states in a few sentences."""

import math
from typing import Any

from cortiscope.io.wording import counted
from cortiscope.predictor.card import HELD_OUT

_ARTEFACTS = {"eyes": "the eyes", "muscle": "muscle"}


def state_finding(metrics: dict[str, Any]) -> str:
    people = counted(len(metrics["subjects"]), "simulated " * metrics["simulated"] + "subject")
    text = (_of_training if "folds" in metrics else _of_evaluation)(metrics, people)
    if "agreement" in metrics:
        text += (
            f" Their agreement with the labels is {metrics['agreement']:z.2f} (adjusted Rand "
            f"index); k-means on band power reached {metrics['baseline']['agreement']:z.2f}."
        )
    for name, own in metrics["states"].items():
        if own["flag"]:
            text += f" Beware: {name} may come from {_ARTEFACTS[own['flag']]}."
    return text


def _of_training(metrics: dict[str, Any], people: str) -> str:
    count = len(metrics["states"])
    if metrics["doubt"]:
        text = (
            f"The signal of {people} fell into {count} clusters. They are not shown to be states: "
            f"{metrics['doubt']}."
        )
    elif metrics["count_from"] == "user":
        kind = "distinct" if metrics["distinct"] else "not clearly distinct"
        text = f"The signal of {people} was divided into {count} states as asked. They are {kind}."
    elif metrics["distinct"]:
        text = f"In {people}, {count} distinct states were found without labels."
    else:
        text = f"In {people}, no clearly distinct states were found, so the signal was cut in two."
    if math.isnan(metrics["stability"]):
        return text
    return (
        f"{text} In held-out {HELD_OUT[metrics['split_by']]} their stability is "
        f"{metrics['stability']:z.2f} (kappa; chance is 0)."
    )


def _of_evaluation(metrics: dict[str, Any], people: str) -> str:
    if not metrics["new_subjects"]:
        people = f"new recordings of {people} whom it was trained on"
    name, own = max(metrics["states"].items(), key=lambda pair: pair[1]["share"])
    text = (
        f"In {people}, the commonest of the predictor's {len(metrics['states'])} states is {name} "
        f"({own['share']:.0%})."
    )
    if not math.isnan(metrics["stability"]):
        text += (
            " They match states found afresh in these recordings with a stability of "
            f"{metrics['stability']:z.2f} (kappa)."
        )
    return text + " They were not clearly distinct in training." * (not metrics["distinct"])
