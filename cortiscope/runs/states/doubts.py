"""What may be wrong with the states that a run has found."""

from typing import Any

from cortiscope.predictor.card import HELD_OUT
from cortiscope.wording import listed
from features.errors import warn

_LEAST_FIDELITY, _LEAST_STABILITY, _WHOLE_RECORDINGS = 0.8, 0.4, 0.95
_FEW_SECONDS = 300


def warn_of_doubts(metrics: dict[str, Any], seconds: float) -> None:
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
    if metrics["distinct"] and seconds < _FEW_SECONDS:
        warn(
            f"The states rest on only {seconds:.0f} s of signal, in which drift can look distinct."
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
