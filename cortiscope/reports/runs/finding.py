"""The top of a run's report: its finding, and the facts behind it."""

import math
from collections.abc import Sequence

from cortiscope.io.wording import (
    ARTEFACT_NAMES,
    conditions,
    counted,
    joined,
    listed,
    named_score,
    score,
    subject_noun,
)
from cortiscope.predictor.artefact_checks import CLEAR
from cortiscope.predictor.card import HELD_OUT
from cortiscope.predictor.suitability import Novelty
from cortiscope.reports.parts.page import Fact, Facts
from cortiscope.reports.runs.cleaning_sections import survival_sentences
from cortiscope.reports.runs.confound_sections import confound_opening, confound_sentences
from cortiscope.reports.runs.descriptor_finding import difference_sentences
from cortiscope.reports.runs.episode_sections import episode_sentences
from cortiscope.reports.runs.explanations import NOT_CHECKED, artefact_answer
from cortiscope.reports.runs.label_finding import label_finding
from cortiscope.reports.runs.sleep_sections import sleep_sentences
from cortiscope.reports.runs.unfamiliar_section import unfamiliar_sentences
from cortiscope.reports.runs.validation import split_sentences, validation_fact
from cortiscope.training.label_results import LabelResult
from cortiscope.training.results import RunResult, TaskResult, checks_of
from cortiscope.training.state_results import StateResult
from cortiscope.training.summary import StateOverview
from cortiscope.training.word_controls import Controls
from cortiscope.training.word_results import WordResult


def run_finding(run: RunResult, selection: str | None) -> str:
    """A sweep's `selection` stands in for the scores. It comes first, to be replaced later."""
    where = run.scored.cohort.where
    scope = [f"This holds only for {conditions(where)}."] if where else []
    return " ".join([_result(run, selection), *scope, *unfamiliar_sentences(run)])


def _result(run: RunResult, selection: str | None) -> str:
    scored = run.scored
    disclaimer = []
    beware = []
    if isinstance(scored, WordResult) and (scored.flags or scored.confounds):
        disclaimer.append("This study is no evidence of decoding words from the brain.")
    if isinstance(scored, LabelResult):
        disclaimer += confound_opening(scored)
    if selection:
        return " ".join([selection, *disclaimer, *_novelty(run.novelty)])
    if isinstance(scored, StateResult):
        return " ".join([_state_finding(scored, run.novelty), *_novelty(run.novelty)])
    assert isinstance(scored, LabelResult)
    if isinstance(scored, WordResult) and scored.controls.leaking:
        beware.append(f"Beware: sound leaks into {joined(scored.controls.leaking, most=6)}.")
    if isinstance(scored, WordResult) and scored.confounds:
        beware.append(confound_warning(scored.confounds))
    scores = label_finding(scored, _people(scored), run.novelty)
    before, after = _differences(run, scored)
    return " ".join(
        [
            *disclaimer,
            *survival_sentences(run),
            *before,
            scores,
            *episode_sentences(run),
            *sleep_sentences(run),
            *confound_sentences(scored, groups_differ=bool(before)),
            *_flags(run, scored),
            *_novelty(run.novelty),
            *beware,
            *split_sentences(scored),
            *after,
        ]
    )


def run_facts(run: RunResult) -> Facts:
    scored = run.scored
    key = run.scored.headline.ranked_by
    answers = []
    facts = {
        Fact.VALIDATION: validation_fact(scored, run.novelty),
        Fact.BASELINE: (
            f"Chance ({named_score(key, score(scored.chance(key)), scored.scored_by)}), and "
            f"{scored.headline.baseline} ({score(scored.baseline.values[key])})."
        ),
    }
    if isinstance(scored, WordResult):
        answers.append(_speech_answer(scored.controls))
    if isinstance(scored, StateResult):
        answers.append(_state_answer(scored))
    if run.explanations:
        answer = artefact_answer(run.explanations)
        if scored.confounds:  # A rule that finds no artefact must not seem to clear the run.
            answer = answer.replace("Not flagged for", "No sign of")
        answers.append(answer)
        if NOT_CHECKED not in answer:
            answers.append(run.predictor.card.artefact_checks.gaps)
    if answers:  # Or else the predictor's card speaks for it.
        facts[Fact.ARTEFACTS] = " ".join(answers)
    return facts


def counted_people(count: int, simulated: bool, scored_by: str) -> str:
    noun = subject_noun(scored_by)
    return counted(count, f"simulated {noun}" if simulated else noun)


def confound_warning(confounds: Sequence[str]) -> str:
    return f"Beware: the label can also be told from the {joined(confounds, 'or')} alone."


def described_states(
    states: StateOverview, people: str, new_subjects: bool, scores: str = ""
) -> str:
    """Say what states there are. `scores` are further sentences, each after a space."""
    count = len(states.shares)
    if states.count_from is None:
        if not new_subjects:
            people = f"new recordings of {people} whom it was trained on"
        name, share = max(states.shares.items(), key=lambda pair: pair[1])
        text = (
            f"In {people}, the commonest of the predictor's {count} states is {name} ({share:.0%})."
        )
        if not states.distinct:
            text += " They were not clearly distinct in training."
    elif states.doubt:
        text = (
            f"The signal of {people} fell into {count} clusters. They are not shown to be states: "
            f"{states.doubt}."
        )
    elif states.count_from == "user":
        kind = "distinct" if states.distinct else "not clearly distinct"
        text = f"The signal of {people} was divided into {count} states as asked. They are {kind}."
    elif states.distinct:
        text = f"In {people}, {count} distinct states were found without labels."
    else:
        text = f"In {people}, no clearly distinct states were found, so the signal was cut in two."
    beware = (
        f"Beware: {name} may come from {ARTEFACT_NAMES[kind]}."
        for name, kind in states.flags.items()
    )
    return " ".join([text + scores, *beware])


def _differences(run: RunResult, scored: LabelResult) -> tuple[list[str], list[str]]:
    """Return what precedes the score, and what follows. What only the tests found comes first."""
    if run.differences is None or (tests := run.differences.tests) is None:
        return [], []
    if run.trained_on is not None:
        return [], difference_sentences(run.differences, " of the training study")
    sentences = difference_sentences(run.differences)
    leads = len(tests.differing) and not (scored.verdict.above_chance or scored.confounds)
    return (sentences, []) if leads else ([], sentences)


def _people(scored: TaskResult) -> str:
    return counted_people(len(scored.subject_windows), scored.cohort.simulated, scored.scored_by)


def _state_finding(result: StateResult, novelty: Novelty | None) -> str:
    stability = result.model.values["stability"]
    baseline_stability, scores = score(result.baseline.values["stability"]), ""
    if not math.isnan(stability) and result.cross_validated:
        scores = (
            f" In held-out {HELD_OUT[result.split.by]} their stability is {stability:z.2f} "
            f"(kappa; chance is 0, and k-means on band power reached {baseline_stability})."
        )
    elif not math.isnan(stability):
        scores = (
            " They match states found afresh in these recordings with a stability of "
            f"{stability:z.2f} (kappa)."
        )
    if result.label_table:
        model, baseline = result.model.values["agreement"], result.baseline.values["agreement"]
        scores += (
            f" Their agreement with the labels is {model:z.2f} (adjusted Rand index); k-means on "
            f"band power reached {baseline:z.2f}."
        )
    new_subjects = novelty is None or novelty.new_subjects
    return described_states(result.overview, _people(result), new_subjects, scores)


def _flags(run: RunResult, result: LabelResult) -> list[str]:
    """Return what the explanations of the decoder add to the finding."""
    if run.explanations is None:
        return []
    flags, has_branches = joined(run.explanations.flags), run.explanations.has_branches
    if has_branches and not result.may_be_above_chance:
        alike = [f"Some branches look like artefacts: {flags}."] if flags else []
        return ["The network's branches may show only chance.", *alike]
    if flags:
        return [f"The model may rely on artefacts: {flags}."]
    if has_branches and not (result.flags or result.confounds):
        return ["No branch that matters is flagged as an artefact."]
    return []


def _novelty(novelty: Novelty | None) -> list[str]:
    """Return what an evaluation must say of the people whom its predictor was trained on."""
    if novelty is None:
        return []
    if not novelty.new_subjects:
        return ["That says nothing of new people."]
    sentences = []
    if seen := novelty.seen_in_training:
        sentences.append(f"Left out, as it was trained on them: {listed(seen, 8)}.")
    if not novelty.checked_by_name:
        sentences.append(
            "People could not be checked by name, only by their samples, as the predictor is not "
            "in its run's folder."
        )
    return sentences


def _state_answer(result: StateResult) -> str:
    flagged = listed(f"{name} ({kind})" for name, kind in result.overview.flags.items())
    checks = checks_of(result, None)
    sentences = [f"Flagged: {flagged}."] if flagged else []
    if clear := checks.kinds(CLEAR):
        sentences.append(f"No state is flagged for {joined(clear, 'or')}.")
    return " ".join(
        [*sentences, checks.gaps, "These artefact checks are heuristic, and prove nothing."]
    )


def _speech_answer(controls: Controls) -> str:
    microphone = silences = "not tested"
    if controls.leakage:
        microphone = "yes" if controls.leaking else "no sign"
    if controls.pause_test:
        silences = "yes" if controls.pause_test.flagged else "no sign"
    return f"Sound in the electrodes: {microphone}. Words told from the silences: {silences}."
