"""The sentences that open a run's report: its headline score, and what may be said of it."""

import math

import numpy as np

from cortiscope.io.hypnograms import in_stage_order
from cortiscope.io.wording import SCORE_NAMES, by_unit, counted, joined
from cortiscope.predictor.card import HELD_OUT
from cortiscope.predictor.suitability import Novelty
from cortiscope.reports.runs.confound_sections import confound_caveat
from cortiscope.reports.runs.number_sections import error_sentence
from cortiscope.reports.runs.validation import population
from cortiscope.reports.runs.word_sections import timing_sentence
from cortiscope.training.class_results import ClassResult
from cortiscope.training.label_results import LabelResult
from cortiscope.training.number_results import NumberResult
from cortiscope.training.target_results import TargetResult
from cortiscope.training.word_results import WordResult

_NOTABLE_DIFFERENCE = 0.2
"""Between the correlation with and without the changes in level between blocks."""


def label_finding(result: LabelResult, people: str, novelty: Novelty | None) -> str:
    """`people` counts those who were scored."""
    sentences = [_scores(result, population(result, people, novelty))]
    if result.verdict.below_chance:
        sentences.append(_causes_of_reversal(result))
    if drifting := result.confounded_with_time:
        sentences.append(
            f"In {counted(len(drifting), 'subject')}, a class has too few stretches of time to "
            "tell it from slow drift, so their scores are no evidence."
        )
    return " ".join(sentences)


def _scores(result: LabelResult, where: str) -> str:
    opening = f"In {where}, the model"
    if result.cohort.examples.calibrated:
        opening += ", calibrated on each person's own unlabelled data (calibration=subject),"
    if isinstance(result, ClassResult) and result.smoothing:
        opening = f"{opening.rstrip(',')}, smoothed over time,"
    if isinstance(result, WordResult):
        return f"{opening} {_word_scores(result)}"
    names, value = result.names, result.model.values[result.headline.score]
    if isinstance(result, NumberResult):
        action = f"estimated the {names[0]}{' of each row' if result.scored_by == 'row' else ''}"
        ending = ", which has one value here, and so no correlation."
        if not math.isnan(value):
            ending = f" with a correlation of {value:z.2f}{_verdict(result)}"
        return f"{opening} {action}{ending} {error_sentence(result)}"
    if isinstance(result, TargetResult):
        if math.isnan(value):
            return f"{opening} could not be scored, as a target is constant."
        several = np.ptp(result.subjects) > 0
        within = " within each" if several else ""
        mean = "mean " if several or len(names) > 1 else ""
        action = f"followed {joined(names, most=6)}{within} with a {mean}correlation"
    elif math.isnan(value):
        accuracy = result.model.values["accuracy"]
        return f"{opening} was right in {accuracy:.0%} of {result.scored_by}s, all of one class."
    else:
        assert isinstance(result, ClassResult)
        names = [name for name in names if name not in result.untested]
        classes = f"{joined(in_stage_order(names), most=6)} apart"
        if len(names) == 2:
            classes = " from ".join(names)
        key = result.headline.ranked_by
        value = result.model.values[key]
        action = f"told {classes} with {'a' if key == 'kappa' else 'an'} {SCORE_NAMES[key]}"
    unit = by_unit(result.headline.ranked_by, result.scored_by)
    return f"{opening} {action} of {value:z.2f}{unit}{_verdict(result)}"


def _verdict(result: LabelResult) -> str:
    """Return the rest of the sentence that quotes the headline score."""
    tested, key, verdict = result.headline.score, result.headline.ranked_by, result.verdict
    baseline, (low, high) = result.baseline.values[key], result.model.intervals[key]
    interval = "" if math.isnan(low) else f" (95% interval {low:z.2f} to {high:z.2f})"
    beside = f"; chance is {result.chance(key):.2f}, and band power reached {baseline:z.2f}."
    # Whatever the headline of classes, the verdict is on their AUC.
    unit = by_unit(tested, result.scored_by)
    auc = "" if key == tested else f", and an AUC of {result.model.values[tested]:.2f}{unit}"
    if verdict.below_chance:
        return f"{interval}{auc}: clearly below chance{beside}"
    # Blocks of one recording are not independent, so they support no verdict.
    if result.split.by == "time":
        if verdict.too_few:
            return f"{beside} A class has too few stretches of time to tell it from slow drift."
        if isinstance(result, TargetResult):
            within = result.correlation_within
            if abs(result.model.values[key] - within) > _NOTABLE_DIFFERENCE:
                beside += f" Without the slow changes in level between blocks, it is {within:z.2f}."
        return beside
    if len(result.confounded_with_time) == len(result.subject_windows):
        return beside
    if verdict.too_few:
        units = HELD_OUT[result.split.by]
        return f"{beside} There are too few {units} to tell such a score from chance."
    chance = "above chance" if verdict.above_chance else "not clearly above chance"
    if auc and verdict.above_chance and not low > result.chance(key):
        chance = f"above chance only in the AUC{unit}"
    if verdict.above_chance:
        chance += confound_caveat(result)
    if result.permutation and result.permutation.decisive:
        return (
            f"{auc}: {chance} (permutation p = {verdict.p_value:.2g}). Plain band power reached "
            f"{baseline:z.2f}."
        )
    least_gain, most_gain = result.gain_interval(key)
    comparison = "not clearly different from"
    if least_gain == most_gain == 0:
        comparison = "the same as"
    elif least_gain > 0:
        comparison = "better than"
    elif most_gain < 0 and result.baseline_verdict.above_chance:
        comparison = "worse than"
    named = f"{SCORE_NAMES[key]} " if auc else ""
    return f"{interval}{auc}: {chance}, and {comparison} plain band power ({named}{baseline:z.2f})."


def _word_scores(result: WordResult) -> str:
    text = (
        f"named {result.model.values['accuracy']:.0%} of the words correctly, among "
        f"{len(result.names)}; a constant guess gets {result.chance('accuracy'):.0%}, and "
        f"high-gamma power {result.baseline.values['accuracy']:.0%}. Without the words' onsets, "
        f"it found {result.spotting.recall:.0%} of them, with "
        f"{result.spotting.false_per_minute:.1f} false words a minute. {timing_sentence(result)}"
    )
    if result.verdict.below_chance:
        text += f" Its AUC of {result.model.values['auc']:.2f} by window is clearly below chance."
    if result.verdict.too_few and result.split.by == "time":
        text += " A word has too few stretches of time to tell it from slow drift."
    return text


def _causes_of_reversal(result: LabelResult) -> str:
    continuous = result.cohort.examples.continuous
    mislabelled = "a target whose sign or timing is wrong" if continuous else "swapped labels"
    if not result.cross_validated:
        return (
            f"Likely causes: {mislabelled}, channels or a reference other than in training, or "
            "people in whom what it learnt runs the other way."
        )
    held_out = HELD_OUT[result.split.held_out]
    return (
        f"Likely causes: too few {held_out}, so that what holds in some is reversed in the others; "
        f"{mislabelled} in some recordings; or drift or a confound that differs between the folds. "
        "Reversing the answers would not make it a model."
    )
