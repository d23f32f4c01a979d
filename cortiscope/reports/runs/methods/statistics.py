"""The methods' sentences on the validation, the scores and the tests against chance."""

from collections.abc import Iterator

from cortiscope.io.wording import counted, joined, score_name, subject_noun
from cortiscope.predictor.card import HELD_OUT
from cortiscope.reports.runs.methods.model import member_phrase
from cortiscope.training.class_results import ClassResult
from cortiscope.training.label_results import LabelResult
from cortiscope.training.number_results import NumberResult
from cortiscope.training.results import RunResult
from cortiscope.training.state_results import StateResult
from cortiscope.training.target_results import TargetResult
from decoders.folds import NEW_SESSIONS, NEW_SUBJECTS, has_one_label
from decoders.statistics.agreement import RESAMPLES
from decoders.statistics.permutation import PERMUTATIONS
from features.statistics import ALPHA


def validation_sentences(run: RunResult) -> Iterator[str]:
    scored, split, noun = run.scored, run.scored.split, subject_noun(run.scored.scored_by)
    if not scored.cross_validated:
        card = run.predictor.card
        trained_on = counted(len(card.subjects), f"simulated {noun}" if card.simulated else noun)
        who = (
            f"other {noun}s"
            if run.novelty and run.novelty.new_subjects
            else f"new recordings of the same {noun}s"
        )
        yield f"The model had been trained on {trained_on}, and was applied unchanged to {who}."
        return
    held_out = f"whole {noun}s" if split.held_out == "subject" else HELD_OUT[split.held_out]
    if split.by == "group":
        held_out = f"all {noun}s of a {scored.group_name} together"
    if split.protocol == NEW_SESSIONS:
        held_out = "each later session, and trained on that subject's earlier ones"
    yield f"Cross-validation in {counted(len(split.folds), 'fold')} held out {held_out}."
    if split.protocol != NEW_SUBJECTS or split.held_out in ("session", "time"):
        yield (
            f"Each {noun} had a model of their own, so the scores do not speak for new {noun}s. No "
            "training window overlapped a held-out one."
        )
    if scored.further_repeats:
        yield f"It was repeated {len(scored.repeats)} times on other folds, and scores averaged."
    if isinstance(scored, ClassResult) and scored.trained_only:
        yield (
            f"Every fold also trained on {counted(len(scored.trained_only), f'further {noun}')}, "
            f"who alone had {joined(scored.untested)}. The scores leave them and such classes out."
        )
    if scored.training_subjects:
        yield f"Each fold was trained on only {counted(scored.training_subjects, noun)}."
    apart = " apart from the calibration" if scored.cohort.examples.calibrated else ""
    yield (
        f"Every step of the model{apart} was fitted, and any hyperparameter chosen, on a fold's "
        "training data alone. The fitted values above are those of a final fit to all the data."
    )


def statistics_sentences(run: RunResult) -> Iterator[str]:
    scored, noun = run.scored, subject_noun(run.scored.scored_by)
    if isinstance(scored, StateResult):
        yield (
            "Stability was Cohen's kappa between the states and those that were found "
            + ("in each fold, on its held-out part." if scored.cross_validated else "afresh.")
        )
        if "agreement" in scored.model.values:
            yield "Agreement with the labels was the adjusted Rand index."
        yield f"The baseline was {scored.headline.baseline}."
    else:
        assert isinstance(scored, LabelResult)
        yield from _scores(scored)
        baseline = member_phrase(run.predictor.baseline.members[0])
        yield f"A baseline, scored in the same way, {baseline}."
    if scored.group_count > 1:
        named = {"subject": f"{noun}s", "group": f"groups (by {scored.group_name})"}
        units = (HELD_OUT | named)[scored.split.by]
        yield (
            f"The 95% intervals are expanded percentile intervals (Hesterberg 2015) from "
            f"{RESAMPLES:,} bootstrap samples of the {scored.group_count} {units}."
        )
    if isinstance(scored, LabelResult):
        yield from _tests(scored)


def _scores(scored: LabelResult) -> Iterator[str]:
    unit, key = scored.scored_by, scored.headline.ranked_by
    first, *others = (
        score_name(name, unit) for name in sorted(scored.model.values, key=lambda name: name != key)
    )
    if unit != "window":
        each = "labelled stretch" if unit == "row" else unit
        yield f"The outputs of each {each}'s windows were averaged, and each counted once."
    yield f"The main score was the {first}, beside {joined(others)}."
    if len(scored.names) > 2 and not scored.cohort.examples.continuous:
        yield "Areas under the ROC curve were averaged over the classes, each against the rest."
    if scored.positive:
        yield f"The positive class was {scored.positive}."
    if isinstance(scored, NumberResult):
        yield "Truth and estimate were measured from their model's training mean."
    elif isinstance(scored, TargetResult) and len(scored.subject_windows) > 1:
        yield "Correlations were taken within each subject, and averaged."


def _tests(scored: LabelResult) -> Iterator[str]:
    examples, split, noun = scored.cohort.examples, scored.split, subject_noun(scored.scored_by)
    if split.by == "time":
        yield "Blocks of one recording are not independent, so chance was judged by the interval."
    else:
        unit = noun if split.by == "subject" else scored.group_name
        test = f"flipping the sign of each {unit}'s lead over chance"
        if isinstance(scored, NumberResult):
            test = "permuting the true values"
        elif not examples.continuous:
            single = has_one_label(scored.subjects, examples.labels)
            between = (
                f"permuting the labels between {'session' if split.by == 'session' else noun}s"
            )
            if split.by == "group":
                between += f", within or between whole {unit}s"
            if single.all():
                test = between
            elif len(set(examples.labels[single])) > 1:
                test += f" or by {between}, whichever could give the lower p"
        shared = scored.units_train_each_other
        yield (
            f"Chance was tested by {test} (one-sided, alpha {ALPHA:g}, at most {PERMUTATIONS:,} "
            "permutations; Phipson and Smyth 2010)"
            + (
                ", with the null's variance doubled as the folds share training data."
                if shared
                else "."
            )
        )
        yield "Where chance was not ruled out, intervals were extended to include it."
    if permutation := scored.permutation:
        times = counted(len(permutation.null), "time")
        decides = ", and that test gave the verdict" if permutation.decisive else ""
        yield f"The whole cross-validation was also run {times} with permuted labels{decides}."
