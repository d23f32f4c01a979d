"""How a run was validated, in words: whom it held out, its repeats, and what it exports."""

from cortiscope.io.wording import counted, joined, listed, score, score_heading, score_name
from cortiscope.predictor.card import HELD_OUT
from cortiscope.predictor.suitability import Novelty
from cortiscope.reports.parts.page import Section
from cortiscope.training.class_results import ClassResult
from cortiscope.training.label_results import LabelResult
from cortiscope.training.results import TaskResult
from decoders.folds import NEW_SESSIONS, NEW_SUBJECTS


def population(result: TaskResult, people: str, novelty: Novelty | None) -> str:
    """Say where the scores were measured, to follow `In`. `people` counts them."""
    split = result.split
    if novelty and not novelty.new_subjects:
        return f"new recordings of {people} whom it was trained on"
    if split.protocol != NEW_SUBJECTS:
        each = ", each with a model of their own" if len(result.subject_windows) > 1 else ""
        return f"{_held_out(result)} of {people}{each} (split.protocol={split.protocol})"
    if not result.cross_validated or split.by == "subject":
        return f"{people} held out from training"
    if split.by == "group":
        return f"{people}, held out {result.group_name} by {result.group_name}"
    return f"{_held_out(result)} of {people}"


def split_sentences(result: LabelResult) -> list[str]:
    """Return what the finding must add for settings of the split that are not the defaults."""
    sentences = []
    if isinstance(result, ClassResult) and result.untested and result.cross_validated:
        classes = joined(result.untested, "or", 8)
        text = f"The predictor can also give {classes}, but was never tested on that"
        if people := joined(result.trained_only, most=8):
            text += f": nobody has it but {people}, who could not be held out"
        sentences.append(f"{text}.")
    if result.further_repeats:
        key = result.headline.ranked_by
        sentences.append(
            f"Scores are means of {len(result.repeats)} repeats on other folds, between which the "
            f"{score_name(key, result.scored_by)} has an SD of "
            f"{score(result.repeat_sds[0][key], form='.3f')}."
        )
    if count := result.training_subjects:
        sentences.append(
            f"Each fold trained on only {counted(count, 'subject')}, and the predictor on all."
        )
    if result.split.protocol != NEW_SUBJECTS:
        sentences.append(f"That says nothing of new people. {_exported(result)}")
    return sentences


def validation_fact(scored: TaskResult, novelty: Novelty | None) -> str:
    if novelty:
        people = counted(len(scored.subject_windows), "subject")
        if not novelty.new_subjects:
            return f"The finished predictor was applied to new recordings of {people} that it knew."
        how = "names and samples" if novelty.checked_by_name else "samples alone"
        return (
            f"The finished predictor was applied to {people}. By their {how}, it was trained on "
            "none of them."
        )
    split, unit = scored.split, scored.group_name
    opening = f"Cross-validation in {counted(len(split.folds), 'fold')}"
    if scored.further_repeats:
        opening += f", repeated {len(scored.repeats)} times"
    if split.protocol == NEW_SESSIONS:
        return (
            f"{opening}. Each later session was scored by a model of that person's earlier "
            "sessions alone, so a first session is never scored. That says nothing of other people."
        )
    within = "each subject" if split.by_time is not None else "one subject"
    if split.held_out == "time":
        return (
            f"{opening}, by {_kinds(scored)} within {within}. That says nothing of other people, "
            "and cannot tell a state from slow drift."
        )
    if split.held_out == "session":
        return f"{opening}, by session within {within}. That says nothing of other people."
    return f"{opening}. Each {unit} was scored by a model not trained on that {unit}."


def validation_sections(result: LabelResult) -> list[Section]:
    sections = [_repeat_section(result)] if result.further_repeats else []
    if result.split.protocol != NEW_SUBJECTS:
        sections.append(_personal_section(result))
    return sections


def _kinds(result: TaskResult) -> str:
    split = result.split
    mixed = split.by_time is not None and split.by_time.any() and not split.by_time.all()
    return "sessions or blocks of time" if mixed else HELD_OUT[split.held_out]


def _held_out(result: TaskResult) -> str:
    return (
        "later sessions" if result.split.protocol == NEW_SESSIONS else f"held-out {_kinds(result)}"
    )


def _exported(result: TaskResult) -> str:
    if len(result.subject_windows) == 1:
        return "The predictor is this person's model, refitted on all their data."
    return (
        "The exported predictor is one model of all these people together, which was not scored. "
        "For one person's own, train with data.subjects=[NAME]."
    )


def _repeat_section(result: LabelResult) -> Section:
    model_sd, baseline_sd = result.repeat_sds
    rows = [
        [
            score_heading(key, result.scored_by),
            score(result.model.values[key], form="z.3f"),
            score(model_sd[key], form=".3f"),
            listed((score(value) for value in values), 10),
            score(result.baseline.values[key], form="z.3f"),
            score(baseline_sd[key], form=".3f"),
        ]
        for key, values in result.scores_by_repeat.items()
    ]
    text = (
        f"The data was split into folds {len(result.repeats)} times. The SD shows how much a "
        "score depends on the split, and not how it would vary in other people: the intervals "
        "show that, and repeats add no people to them. Figures, explanations and shuffled labels "
        "are of the first repeat."
    )
    header = ["Score", "Mean", "SD", "Each repeat", "Baseline's mean", "Its SD"]
    return Section("How much do the folds matter?", text, header=header, rows=rows)


def _personal_section(result: TaskResult) -> Section:
    table, assigned = result.cohort.table, result.split.assigned
    rows = []
    for name, index in result.subject_windows.items():
        in_blocks = (
            result.split.by == "time"
            if result.split.by_time is None
            else result.split.by_time[index[0]]
        )
        sessions = set(table["session"].iloc[index])
        order = result.session_order.get(name, sorted(sessions))
        held_out = listed((session for session in order if session in sessions), 12)
        row = [name, str(len(set(assigned[index]))), "Blocks of time" if in_blocks else held_out]
        rows.append([*row, listed(order, 12) if result.session_order else ""])
    text = _exported(result)
    if len(rows) > 1:
        text += (
            " The patterns on this page are that predictor's. What is lost without a band, channel "
            "or branch is measured on each person's own models."
        )
    header = ["Subject", "Folds", "Held out", "Sessions, first to last"]
    return Section("What was held out, and what is exported?", text, header=header, rows=rows)
