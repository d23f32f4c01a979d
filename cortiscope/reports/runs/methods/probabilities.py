"""The methods' sentences on calibrated probabilities, and on verdicts about whole people."""

from collections.abc import Iterator

from cortiscope.io.wording import number, subject_noun
from cortiscope.training.class_results import ClassResult
from cortiscope.training.results import RunResult
from decoders.statistics.reliability import BINS
from decoders.verdicts import AGREEMENT, LEAST_LIMIT, WRONG_VERDICTS


def probability_sentences(run: RunResult) -> Iterator[str]:
    scored = run.scored
    if not (isinstance(scored, ClassResult) and scored.probabilities):
        return
    mapped = scored.probabilities.first
    if mapped.final:
        yield (
            "Probabilities were calibrated by temperature scaling (Guo et al. 2017) on held-out "
            "predictions, with the temperature shrunk to 1 unless the evidence was clear."
        )
    if mapped.prevalence is not None:
        yield "They included the classes' prevalence, but the predicted class did not."
    else:
        yield "The classes were taken to be equally likely beforehand."
    if scored.cross_validated:
        yield f"Each {scored.group_name}'s calibration was fitted to the others' predictions."
    yield (
        "We report the Brier score, and the expected calibration error of each window's likeliest "
        f"class in {BINS} bins of equal width."
    )


def verdict_sentences(run: RunResult) -> Iterator[str]:
    if (people := run.people) is None:
        return
    noun = subject_noun(run.scored.scored_by)
    if people.fitted is None:
        yield f"Each {noun}'s mean output was judged by the predictor's own rule, unchanged."
        return
    if people.rule.limits:
        yield (
            f"Each {noun}'s mean probabilities were calibrated again, across {noun}s. A result was "
            f"inconclusive unless a class reached {LEAST_LIMIT:g}, and also a limit that at most "
            f"{WRONG_VERDICTS:.0%} of the other classes' held-out {noun}s reached. Sensitivity and "
            "specificity were taken among the conclusive results."
        )
    else:
        yield "A 95% prediction interval came from the RMS held-out error and Student's t."
    yield f"Each {run.scored.group_name} was left out of the fit by which it was judged."
    yield (
        f"The length needed was the shortest at which {AGREEMENT:.0%} of held-out stretches came "
        f"within {number(people.fitted.tolerance)} of their whole recording's result."
    )
    if max(people.fitted.agreement.values()) < AGREEMENT:
        yield "No length did, so the longest that could be tried was taken."
