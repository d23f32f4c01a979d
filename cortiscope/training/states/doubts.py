"""What may be wrong with the states that a run has found."""

from typing import Any

from cortiscope.io.wording import listed
from cortiscope.predictor.card import HELD_OUT
from features.errors import warn

_LEAST_FIDELITY, _LEAST_STABILITY, _WHOLE_RECORDINGS = 0.8, 0.4, 0.95
# Drift passes through each cluster about once. In simulations it seldom gave a recording more than
# 1.5 visits to each of its states, and true states seldom gave it fewer.
_MOST_VISITS_OF_DRIFT = 1.5
# With fewer people, or less agreement, recordings fall in with their labels by chance too often.
_FEWEST_LABELLED, _LEAST_AGREEMENT = 4, 0.6


def with_verdict(metrics: dict[str, Any]) -> dict[str, Any]:
    """Let tight clusters count as distinct states only if they recur and are stable.

    `doubt` says why such clusters do not count, or is None.
    """
    doubt = None
    if metrics["distinct"]:
        people, agreement = len(metrics["subjects"]), metrics.get("agreement", 0.0)
        labelled = people >= _FEWEST_LABELLED and agreement >= _LEAST_AGREEMENT
        if metrics["visits_per_state"] <= _MOST_VISITS_OF_DRIFT and not labelled:
            doubt = "recordings seldom return to one, as with drift or a change of electrodes"
        elif metrics["stability"] < _LEAST_STABILITY:
            doubt = "other training data gives different ones"
    return metrics | {"distinct": metrics["distinct"] and not doubt, "doubt": doubt}


def warn_of_doubts(metrics: dict[str, Any]) -> None:
    states, suggested = metrics["states"], metrics["suggested_count"]
    if suggested == 1:
        warn(
            f"The recordings show no clearly distinct states that people share. The {len(states)} "
            "that are reported may be no more than cuts through a continuum."
        )
    elif suggested != len(states):
        warn(f"states.count is {len(states)}, but the data suggests {suggested}.")
    elif metrics["count_from"] == "data" and suggested == metrics["counts"][-1]["count"] > 2:
        warn(
            f"No more than {suggested} states were tried, and there may be more. Raise "
            "states.most, or add recordings."
        )
    personal = [name for name, own in states.items() if own["subjects"] == 1]
    if personal and len(metrics["subjects"]) > 1:
        warn(f"Only one subject shows {listed(personal)}, which may be a trait or a fault.")
    if metrics["recording_share"] > _WHOLE_RECORDINGS:
        warn(
            "Each recording stays in one state nearly throughout, so the states may be anything "
            "that differs between recordings. Dwell times and transitions then say little."
        )
    if metrics["stability"] < _LEAST_STABILITY:
        warn("The states are unstable: other training data would give different ones.")
    own, remedy = metrics["predictor"], " Try calibration=subject."
    remedy *= metrics["calibration"] == "none" and len(metrics["subjects"]) > 1
    if own["fidelity"] < _LEAST_FIDELITY:
        warn(
            f"The predictor gives the reported state for only {own['fidelity']:.0%} of its own "
            f"training windows.{remedy}"
        )
    if own["kappa"] < _LEAST_STABILITY <= metrics["stability"]:
        warn(
            f"The states hold in held-out {HELD_OUT[metrics['split_by']]}, but the predictor tells "
            f"them poorly there (kappa {own['kappa']:z.2f}).{remedy}"
        )
