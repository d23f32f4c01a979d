"""What a training or evaluation run found, in a sentence or two."""

import math
from typing import Any

from cortiscope.io.wording import counted, listed
from cortiscope.predictor.card import HELD_OUT
from cortiscope.reports.runs.run_facts import chance_of
from cortiscope.reports.runs.state_finding import state_finding
from cortiscope.reports.runs.word_finding import word_verdict
from cortiscope.training.headline import headline_of
from cortiscope.training.results import above_chance, may_be_above_chance
from cortiscope.training.words.controls import MICROPHONE

_NOTABLE_DIFFERENCE = 0.2


def finding(metrics: dict[str, Any]) -> str:
    if "selection" in metrics:  # It comes first, so that `with_selection` can replace it.
        sentences = [metrics["selection"]["finding"], word_verdict(metrics), *whom_it_knew(metrics)]
        return " ".join(sentence.strip() for sentence in sentences if sentence)
    if "states" in metrics:
        return " ".join([state_finding(metrics), *whom_it_knew(metrics)])
    text = " ".join([word_verdict(metrics) + _with_flags(metrics), *whom_it_knew(metrics)])
    if leaking := metrics.get("checks", {}).get("microphone", {}).get("electrodes"):
        text += f" Beware: sound leaks into {listed(leaking, 6)}."
    if confounds := metrics.get("confounds"):
        text += f" Beware: the label can also be told from the {listed(confounds)} alone."
    return text


def whom_it_knew(metrics: dict[str, Any]) -> list[str]:
    """Return what an evaluation must say of the people whom its predictor was trained on."""
    if "seen_in_training" not in metrics:
        return []
    sentences, seen = [], metrics["seen_in_training"]
    if not metrics["new_subjects"]:
        sentences.append("That says nothing of new people.")
    elif seen:
        sentences.append(f"Left out, as it was trained on them: {listed(seen, 8)}.")
    if metrics["new_subjects"] and not metrics["checked_by_name"]:
        sentences.append(
            "People could not be checked by name, only by their samples, as the predictor is not "
            "in its run's folder."
        )
    return sentences


def _with_flags(metrics: dict[str, Any]) -> str:
    flags = [own for own in metrics.get("flags", []) if own != MICROPHONE]
    if "branches" in metrics and not may_be_above_chance(metrics):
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
    key = headline_of(metrics)
    if key == "correlation":
        names = list(metrics["targets"])
        if math.isnan(metrics[key]):
            return f"{opening} could not be scored, as a target is constant."
        several = len(metrics["subjects"]) > 1 or metrics["resampled"]["unit"] == "session"
        within = " within each" if several else ""
        mean = "mean " if several or len(names) > 1 else ""
        task = f"followed {listed(names, 6)}{within} with a {mean}correlation"
    else:
        names = metrics["classes"]
        if math.isnan(metrics[key]):
            return (
                f"{opening} was right in {metrics['accuracy']:.0%} of {metrics['scored_by']}s, all "
                "of one class."
            )
        told = " from ".join(names) if len(names) == 2 else f"{listed(names, 6)} apart"
        task = f"told {told} with an AUC"
    return f"{opening} {task} of {metrics[key]:z.2f}{_verdict(metrics, key)}"


def _verdict(metrics: dict[str, Any], key: str) -> str:
    test, baseline, unit = metrics["chance_test"], metrics["baseline"], metrics["resampled"]["unit"]
    beside = (
        f"; chance is {chance_of(metrics, key):.2f}, and band power reached {baseline[key]:z.2f}."
    )
    if unit == "time":  # Blocks of one recording are not independent, so they support no verdict.
        if test["too_few"]:
            return f"{beside} A class has too few stretches of time to tell it from slow drift."
        within = metrics.get("correlation_within", metrics[key])
        if abs(metrics[key] - within) > _NOTABLE_DIFFERENCE:
            beside += f" Without the slow changes in level between blocks, it is {within:z.2f}."
        return beside
    if test["too_few"]:
        return f"{beside} There are too few {HELD_OUT[unit]} to tell such a score from chance."
    chance = "above chance" if above_chance(metrics) else "not clearly above chance"
    if metrics.get("permutation", {}).get("p_value") == test["p_value"]:
        return (
            f": {chance} (permutation p = {test['p_value']:.2g}). Plain band power reached "
            f"{baseline[key]:z.2f}."
        )
    least, most = baseline[f"{key}_gain_interval"]
    rival = "not clearly different from"
    if least > 0:
        rival = "better than"
    elif most < 0 and above_chance(baseline):
        rival = "worse than"
    low, high = metrics["intervals"][key]
    return (
        f" (95% interval {low:z.2f} to {high:z.2f}): {chance}, and {rival} plain band power "
        f"({baseline[key]:z.2f})."
    )


def _words(metrics: dict[str, Any]) -> str:
    words, spotted = len(metrics["confusion"]), metrics["asynchronous"]
    few = metrics["chance_test"]["too_few"] and metrics["resampled"]["unit"] == "time"
    doubt = " A word has too few stretches of time to tell it from slow drift." if few else ""
    return (
        f"named {metrics['accuracy']:.0%} of the words rightly, among {words}; a constant "
        f"guess gets {chance_of(metrics, 'accuracy'):.0%}, and high-gamma power "
        f"{metrics['baseline']['accuracy']:.0%}. Not told when, it found {spotted['recall']:.0%} "
        f"of them, with {spotted['false_per_minute']:.1f} false words a minute.{doubt}"
    )


def _population(metrics: dict[str, Any]) -> str:
    kind = "simulated " * metrics["simulated"] + (
        "animal" if metrics["scored_by"] == "animal" else "subject"
    )
    people = counted(len(metrics["subjects"]), kind)
    if not metrics.get("new_subjects", True):
        return f"new recordings of {people} whom it was trained on"
    if "folds" not in metrics:
        return f"{people} held out from training"
    return {
        "group": f"{people}, held out {metrics.get('group')} by {metrics.get('group')}",
        "subject": f"{people} held out from training",
        "session": f"held-out sessions of {people}",
        "time": f"held-out blocks of time of {people}",
    }[metrics["resampled"]["unit"]]
