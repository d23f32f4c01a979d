"""What a training or evaluation run found, in a sentence or two."""

import math
from typing import Any

from cortiscope.reports.parts.chance import chance_of
from cortiscope.reports.runs.state_finding import state_finding
from cortiscope.runs.results import above_chance, headline_of
from cortiscope.runs.words.controls import MICROPHONE
from cortiscope.wording import counted, listed

# Resampling fewer groups than this gives intervals that are too narrow to decide anything.
_FEWEST_GROUPS, _FEWEST_LITTERS = 5, 10


def too_few_groups(metrics: dict[str, Any]) -> bool:
    """A litter has only a few animals to score, where a subject has many windows."""
    litters = metrics["resampled"]["unit"] == "group" and metrics["scored_by"] != "window"
    return metrics["resampled"]["count"] < (_FEWEST_LITTERS if litters else _FEWEST_GROUPS)


def finding(metrics: dict[str, Any]) -> str:
    if "states" in metrics:
        return state_finding(metrics)
    text = _with_flags(metrics)
    if leaking := metrics.get("checks", {}).get("microphone", {}).get("electrodes"):
        text += f" Beware: sound leaks into {listed(leaking, 6)}."
    if confounds := metrics.get("confounds"):
        text += f" Beware: the label can also be told from the {listed(confounds)} alone."
    return text


def _with_flags(metrics: dict[str, Any]) -> str:
    flags = [own for own in metrics.get("flags", []) if own != MICROPHONE]
    if "branches" in metrics and not above_chance(metrics):
        alike = f" Some look like artefacts: {listed(flags)}." * bool(flags)
        return f"{_score(metrics)} Its branches may show only chance.{alike}"
    if flags:
        return f"{_score(metrics)} It may rely on artefacts: {listed(flags)}."
    if "branches" not in metrics or metrics["flags"] or metrics.get("confounds"):
        return _score(metrics)
    return f"{_score(metrics)} No branch that matters is flagged as an artefact."


def _score(metrics: dict[str, Any]) -> str:
    opening = f"In {_population(metrics)}, the model"
    if metrics["calibration"] == "subject":
        opening += ", calibrated on each person's own unlabelled data (calibration=subject),"
    if "smoothing" in metrics:
        opening = f"{opening.rstrip(',')}, smoothed over time,"
    if "asynchronous" in metrics:
        return f"{opening} {_words(metrics)}"
    key, baseline = headline_of(metrics), metrics["baseline"]
    if key == "correlation":
        names = list(metrics["targets"])
        if math.isnan(metrics[key]):
            return f"{opening} could not be scored, as a target is constant."
        task = f"followed {listed(names, 6)} with a {'mean ' * (len(names) > 1)}correlation"
    else:
        names = metrics["classes"]
        if math.isnan(metrics[key]):
            return (
                f"{opening} was right in {metrics['accuracy']:.0%} of {metrics['scored_by']}s, all "
                "of one class."
            )
        told = " from ".join(names) if len(names) == 2 else f"{listed(names, 6)} apart"
        task = f"told {told} with an AUC"
    low, high = metrics["intervals"][key]
    result = f"{opening} {task} of {metrics[key]:.2f}"
    test = metrics.get("permutation") if metrics["scored_by"] != "window" else None
    if test:  # With a few subjects, it is sounder than an interval.
        verdict = "above chance" if test["p_value"] <= 0.05 else "not clearly above chance"
        return (
            f"{result}: {verdict} (permutation p = {test['p_value']:.2g}). Plain band power "
            f"reached {baseline[key]:.2f}."
        )
    # Blocks of one recording are not independent, so their interval supports no verdict.
    if too_few_groups(metrics) or metrics["resampled"]["unit"] == "time":
        level = chance_of(metrics, key)
        return f"{result}; chance is {level:.2f}, and band power reached {baseline[key]:.2f}."
    chance = "above chance" if above_chance(metrics) else "not clearly above chance"
    least, most = baseline[f"{key}_gain_interval"]
    rival = (
        "better than" if least > 0 else "worse than" if most < 0 else "not clearly different from"
    )
    return (
        f"{result} (95% interval {low:.2f} to {high:.2f}): {chance}, "
        f"and {rival} plain band power ({baseline[key]:.2f})."
    )


def _words(metrics: dict[str, Any]) -> str:
    words, spotted = len(metrics["confusion"]), metrics["asynchronous"]
    return (
        f"named {metrics['accuracy']:.0%} of the words rightly, among {words}; a constant "
        f"guess gets {chance_of(metrics, 'accuracy'):.0%}, and high-gamma power "
        f"{metrics['baseline']['accuracy']:.0%}. Not told when, it found {spotted['recall']:.0%} "
        f"of them, with {spotted['false_per_minute']:.1f} false words a minute."
    )


def _population(metrics: dict[str, Any]) -> str:
    kind = "simulated " * metrics["simulated"] + (
        "animal" if metrics["scored_by"] == "animal" else "subject"
    )
    people = counted(len(metrics["subjects"]), kind)
    if seen := metrics.get("seen_in_training"):
        return f"{people}, of whom it was trained on {len(seen)}"
    return {
        "group": f"{people}, held out {metrics.get('group')} by {metrics.get('group')}",
        "subject": f"{people} held out from training",
        "session": f"held-out sessions of {people}",
        "time": f"held-out blocks of time of {people}",
    }[metrics["resampled"]["unit"]]
