"""A comparison in words: its answer, and what a reader must know before quoting it."""

import math
from collections.abc import Iterator, Sequence
from statistics import fmean

from cortiscope.io.wording import counted, joined, listed, named_score, p_phrase, score, score_name
from cortiscope.reports.runs.finding import confound_warning
from cortiscope.reports.runs.selection import MIN_SUBJECTS, confirmed_score
from cortiscope.training.comparison import Comparison, LearningCurve, ModelPair
from cortiscope.training.entries import ALL, Entry, StudyScores, confounds_of
from cortiscope.training.summary import SCORING
from decoders.statistics.paired import Difference
from features.errors import Note, by_gravity
from features.statistics import ALPHA

MAX_NAME_LENGTH = 50
NEGLIGIBLE_GAIN = 0.02
"""Of the headline score, by doubling the number of people."""
_OPTIMISTIC = "The best of several scores is optimistic, since it was chosen on the same folds."
_RESCORE_ADVICE = "To score all jobs with this version, repeat the command with another out."
_MAX_NAMED = 4


def finding(comparison: Comparison, by_folder: bool = False) -> str:
    """`by_folder` names a sweep's entries by their jobs, for use below a table that lists those."""
    sentences = []
    if count := comparison.unfinished:
        sentences.append(f"This is the result so far, with {counted(count, 'job')} still to do.")
    leading = {curve.study: curve for curve in sorted(comparison.curves, key=_last_score)}
    sentences += [
        curve_answer(curve, named=len(comparison.curves) > 1) for curve in leading.values()
    ]
    if comparison.winner:
        sentences += _winner_sentences(comparison, comparison.winner, by_folder)
    elif comparison.kind == "sweep" and len(comparison.whole_studies) > 1:
        sentences.append("The jobs differ in whom they scored, so they are not ranked as a whole.")
        sentences += _model_sentences(comparison) if comparison.pairs else []
    elif comparison.pairs:
        sentences += _model_sentences(comparison)
    elif not leading:
        sentences.append(_lone_scores(comparison))
    return " ".join(sentences)


def curve_answer(curve: LearningCurve, named: bool) -> str:
    """Say whether more people would help, from what the last doubling of them gave."""
    last, gain = curve.entries[-1], curve.gain
    whose = f" of {curve.model} in {curve.study}" if named else ""
    change = (
        f"from {curve.half.job.training_subjects:.0f} to {last.job.training_subjects:.0f} training "
        f"subjects, the {last.job.compared_name}{whose} changed by {signed(gain)}"
    )
    if gain.value > 0 and gain.p < ALPHA:
        return f"Recording more people is likely to help: {change}."
    if gain.high < NEGLIGIBLE_GAIN:
        return f"Recording more people is unlikely to raise the score: {change}."
    return (
        f"It cannot be told yet whether recording more people would help: {change}. More people "
        "would at least make the score more certain."
    )


def signed(difference: Difference) -> str:
    if math.isnan(difference.low):
        return score(difference.value, form="+z.2f")
    return (
        f"{difference.value:+z.2f} (95% interval {difference.low:z.2f} to {difference.high:z.2f})"
    )


def verdict(pair: ModelPair) -> str:
    if pair.clear:
        return f"{pair.model if pair.difference.value > 0 else pair.other} is ahead"
    return "too few people to tell" if pair.too_few else "no clear difference"


def cautions(comparison: Comparison) -> list[str]:
    """Return them with the gravest first."""
    notes: list[str] = []
    for study in comparison.studies:
        opening = f"{study.name}: " if len(comparison.studies) > 1 else ""
        notes += [Note.of(note).reworded(opening + note) for note in _study_cautions(study)]
    notes += _ranking_cautions(comparison)
    if earlier := comparison.earlier:
        notes.append(
            f"An earlier version of cortiscope scored {counted(len(earlier), 'job')} in another "
            f"way, so the ranking leaves out: {listed((job.folder for job in earlier), 8)}. "
            f"{_RESCORE_ADVICE}"
        )
    elif comparison.jobs[0].run.scoring != SCORING:
        notes.append(
            f"An earlier version of cortiscope scored these jobs in another way. {_RESCORE_ADVICE}"
        )
    return [*by_gravity(notes)]


def _last_score(curve: LearningCurve) -> float:
    return curve.entries[-1].score


def _winner_sentences(comparison: Comparison, winner: Entry, by_folder: bool) -> Iterator[str]:
    def name(entry: Entry) -> str:
        short = entry.job.settings and len(entry.model) <= MAX_NAME_LENGTH
        return entry.model if short and not by_folder else f"job {entry.job.folder}"

    ranking, confirmed = comparison.ranking, comparison.confirmed
    assert ranking is not None
    if confirmed:
        yield confirmed_score(confirmed.run, confirmed.winners)
    result = named_score(ranking.metric, score(winner.score), winner.job.run.scored_by)
    if len(winner.jobs) > 1:
        result = f"mean {result} over {len(winner.jobs)} seeds, with an SD of {score(winner.sd)}"
    if (count := len(ranking.entries)) == 1:
        yield f"Only {name(winner)} is ranked ({result})."
    else:
        noun = "jobs" if count == len(ranking.jobs) else "settings"
        yield f"The best of {count} {noun} is {name(winner)} ({result}, which is optimistic)."
        pair, second = comparison.pairs_in(ranking.name)[0], name(ranking.entries[1])
        if pair.too_few:
            yield f"There are too few people to tell it from the next, {second}."
        elif pair.clear and pair.difference.value > 0:
            yield f"Its lead over the next, {second}, is more than noise ({_corrected(pair)})."
        else:
            yield f"Its lead over the next, {second}, may be noise."
    if not confirmed:
        yield "The winner is not confirmed on new subjects, so its score supports no claim."


def _lone_scores(comparison: Comparison) -> str:
    """For a comparison in which no study has two models."""
    studies = comparison.studies
    if len(studies) > 1:
        scores = (
            f"{named_score(study.metric, score(study.entries[0].score), study.scored_by)} in "
            f"{study.name}"
            for study in studies
        )
        return f"No study has two models to compare. The scores are: {listed(scores, _MAX_NAMED)}."
    (entry,), metric = studies[0].entries, studies[0].score_name
    if len(entry.jobs) == 1:
        return f"Only {entry.model} is scored: {metric} {score(entry.score, entry.interval)}."
    known = [job.run.score for job in entry.jobs if job.run.score is not None] or [math.nan]
    return (
        f"Over {len(entry.jobs)} seeds, the mean {metric} is {score(entry.score)}, with an SD of "
        f"{score(entry.sd)} (from {score(min(known))} to {score(max(known))}). That spread is "
        "noise, so the seeds are not ranked."
    )


def _model_sentences(comparison: Comparison) -> Iterator[str]:
    studies = [study for study in comparison.whole_studies if len(study.entries) > 1]
    where = f"In {studies[0].name}" if len(studies) == 1 else f"Across {len(studies)} studies"
    if len(scores := {study.job.compared_name for study in studies}) == 1:
        where += f", in {scores.pop()}"
    yield _answer(where, comparison.pairs_in(ALL))
    if len(studies) > 1:
        by_study = {study.name: comparison.pairs_in(study.name) for study in studies}
        clear = [name for name, pairs in by_study.items() if any(pair.clear for pair in pairs)]
        few = [name for name, pairs in by_study.items() if all(pair.too_few for pair in pairs)]
        if clear:
            yield f"Study by study, models differ clearly in {joined(clear, most=_MAX_NAMED)}."
        if few:
            named = joined(few, most=_MAX_NAMED)
            yield f"Study by study, there are too few people to tell in {named}."


def _answer(where: str, pairs: Sequence[ModelPair]) -> str:
    """The leader has the most clear leads, and then the largest mean lead."""

    def pairs_of(model: str) -> list[ModelPair]:
        mine = (pair.seen_from(model) for pair in pairs if model in (pair.model, pair.other))
        return sorted(mine, key=lambda pair: pair.difference.value)

    def clear_leads(model: str) -> list[ModelPair]:
        return [pair for pair in pairs_of(model) if pair.clear and pair.difference.value > 0]

    def standing(model: str) -> tuple[int, float]:
        leads = (pair.difference.value for pair in pairs_of(model))
        return len(clear_leads(model)), fmean(0 if math.isnan(lead) else lead for lead in leads)

    leader = max(dict.fromkeys(name for p in pairs for name in (p.model, p.other)), key=standing)
    leads, widest = clear_leads(leader), pairs_of(leader)[-1]
    if not leads:
        lead = f"{leader} differs from {widest.other} by {signed(widest.difference)}"
        if all(pair.too_few for pair in pairs):
            return (
                f"{where}, there are too few people to tell the models apart: that takes "
                f"{widest.people_needed} or more. So far, {lead}."
            )
        return f"{where}, no model is clearly ahead of another: {lead}, which may be noise."
    nearest = f" against {leads[0].other}" if len(leads) > 1 else ""
    beaten = joined((pair.other for pair in leads), most=_MAX_NAMED)
    text = (
        f"{where}, {leader} is clearly ahead of {beaten}: "
        f"{signed(leads[0].difference)}{nearest}, {_corrected(leads[0])}."
    )
    if rest := [pair.other for pair in pairs_of(leader) if not pair.clear]:
        text += f" It cannot be told from {joined(rest, 'or', _MAX_NAMED)}."
    if ahead := [p.other for p in pairs_of(leader) if p.clear and p.difference.value < 0]:
        text += f" Where both ran, it is behind {joined(ahead, most=_MAX_NAMED)}."
    return text


def _corrected(pair: ModelPair) -> str:
    return f"corrected {p_phrase(pair.p)}"


def _ranking_cautions(comparison: Comparison) -> Iterator[str]:
    ranking, winner, confirmed = comparison.ranking, comparison.winner, comparison.confirmed
    if comparison.set_aside and not ranking:
        yield "No job is confirmed on the subjects set aside, since the data sets differ."
    if not (ranking and winner):
        return
    best = winner.job.run
    if len(ranking.entries) > 1:
        remedy = " To confirm a winner on subjects that no job sees, use split.set_aside."
        yield _OPTIMISTIC + (remedy if not comparison.set_aside and len(best.subjects) > 3 else "")
    others = [study for study in comparison.whole_studies if study is not ranking]
    if folders := [job.folder for study in others for job in study.jobs]:
        yield f"These jobs were scored on other people, and are not ranked: {listed(folders, 8)}."
    if best.flags:
        yield Note(f"The winner's own report flags: {listed(best.flags)}.", "grave")
    if len({len(job.run.states.shares) for job in ranking.jobs if job.run.states}) > 1:
        yield "The jobs differ in their number of states, and fewer are more often stable."
    if best.states and not best.states.distinct:
        yield Note("The winner's states are not distinct, however stable they are.", "grave")
    if confirmed and len(confirmed.subjects) < MIN_SUBJECTS:
        yield "With fewer than five subjects set aside, their score is rough, and gets no verdict."


def _study_cautions(study: StudyScores) -> Iterator[str]:
    jobs, run = study.jobs, study.job.run
    if (check := confounds_of(jobs)).flagged:
        tainted = [job.folder for job in jobs if job.run.confound_check.taints]
        text = confound_warning(check.flagged)
        if tainted:
            which = "every job" if len(tainted) == len(jobs) else joined(tainted, most=8)
            yield Note(
                f"{text} A score may rest on that, and not on the brain, in {which}.", "grave"
            )
        else:
            yield f"{text} The scores held when that was allowed for."
    aspects: dict[str, set[object]] = {
        "their data": {job.run.fingerprint for job in jobs},
        "calibration, and so in what a new person must provide": {j.run.calibrated for j in jobs},
        "what they score, windows or subjects": {job.run.scored_by for job in jobs},
        "their protocol": {job.protocol for job in jobs},
    }
    for aspect, values in aspects.items():
        if len(values) > 1:
            yield Note(f"The jobs differ in {aspect}, so their scores are not alike.", "grave")
    if len({frozenset(job.run.subjects) for job in jobs}) > 1:
        yield "The models scored different people. Each difference is of those whom both scored."
    elif len({frozenset(job.folds for job in entry.jobs) for entry in study.entries}) > 1:
        yield "The models had different folds, which adds noise to their differences."
    if not study.pooled and (lacking := int(study.entries[0].compared.isna().sum())):
        yield (
            f"The differences leave out {counted(lacking, 'subject')} with no "
            f"{score_name(study.metric)} of their own, as their label never changes."
        )
    remedy = "If they are other people, rename them, or add `same_names: different` to the study."
    if not run.new_subjects:
        yield Note(
            f"All who were tested were also trained on, in other recordings. {remedy}", "grave"
        )
    elif seen := study.job.seen_in_training:
        yield f"Left out of the test, as they were trained on: {listed(seen, 8)}. {remedy}"
