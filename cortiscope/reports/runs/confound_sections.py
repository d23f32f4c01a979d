"""Whether something else than the brain tells the label, and what that does to the score."""

import math
import re
import shlex
from collections.abc import Iterator, Sequence
from typing import Any

import yaml

from cortiscope.io.wording import (
    capitalised,
    counted,
    joined,
    listed,
    p_phrase,
    p_value,
    score,
    score_name,
)
from cortiscope.reports.parts.page import Section
from cortiscope.studies.covariates import FILES
from cortiscope.training.confound_effects import (
    EXPLAINS,
    HARMLESS,
    INSEPARABLE,
    PARTLY,
    UNDECIDED,
    label_by_covariate,
)
from cortiscope.training.confounds import (
    MIN_ASSOCIATION_IN_TIME,
    NOT_EXCLUDED,
    CovariateSearch,
    CovariateTest,
)
from cortiscope.training.label_results import LabelResult
from features.statistics import ALPHA

_CONCLUSIONS = {
    INSEPARABLE: "The {name} and the {told} cannot be told apart here, so this study cannot answer "
    "the question.",
    EXPLAINS: "The {name} may explain the whole score: the output follows it, and {within}.",
    PARTLY: "The {name} explains part of the score: the output follows it, and {within}.",
    UNDECIDED: "Whether the score rests on the {name} is undecided: {within}.",
    HARMLESS: "The score does not seem to rest on the {name}: {within}.",
}
_MAX_IN_FINDING = 3
_MAX_FOLLOWED = 8
_MAX_LEVELS = 20
_FEW_SUBJECTS = 6
_NOTABLE_ASSOCIATION = 0.5


def confound_opening(result: LabelResult) -> list[str]:
    """Return what must be said before any score."""
    names = [name for name, each in result.confound_effects.items() if each.verdict == INSEPARABLE]
    if not names:
        return []
    if all(apart := [result.confound_effects[name].apart for name in names]):
        classes = joined(dict.fromkeys(name for each in apart for name in each), most=4)
        return [
            f"This study cannot answer the question for {classes}, which cannot be told apart from "
            f"the {_joined(result, names)}."
        ]
    return [
        f"This study cannot answer the question: the {_told(result)} cannot be told apart from the "
        f"{_joined(result, names)}."
    ]


def confound_caveat(result: LabelResult) -> str:
    """Return the words that follow `above chance`."""
    if not result.confounds:
        return ""
    verdicts = {effect.verdict for effect in result.confound_effects.values()}
    return " even with the confound allowed for" if verdicts == {HARMLESS} else " but confounded"


def confound_sentences(result: LabelResult, groups_differ: bool) -> list[str]:
    """Return what follows the score in the finding. An imbalance is named if anything was found."""
    if result.covariates is None:
        return []
    effects = result.confound_effects
    rest = [name for name, effect in effects.items() if effect.verdict != INSEPARABLE]
    tests = result.covariates.tests
    sentences = [_conclusion(result, tests[name]) for name in rest[:_MAX_IN_FINDING]]
    if rest:
        also = "also " if len(rest) < len(effects) else ""
        names = _joined(result, rest)
        sentences.insert(0, f"Beware: the {_told(result)} is {also}confounded with the {names}.")
    if (doubtful := _doubtful(result.covariates)) and (groups_differ or result.may_be_above_chance):
        names = joined((test.covariate.phrase for test in doubtful.values()), "or", 6)
        sentences.append(f"A confound with the {names} is not excluded.")
    return sentences


def confound_sections(result: LabelResult, config: str) -> list[Section]:
    """`config` is the text of the run's config.yaml."""
    if result.covariates is None:
        return []
    followed = [
        _effect_section(result, result.covariates.tests[name], config)
        for name in result.confounds[:_MAX_FOLLOWED]
    ]
    uneven = [
        _imbalance_section(result, test)
        for test in _doubtful(result.covariates).values()
        if not test.within
    ]
    return [_search_section(result, result.covariates), *followed, *uneven[:_MAX_IN_FINDING]]


def _doubtful(search: CovariateSearch) -> dict[str, CovariateTest]:
    """Return the most uneven of the covariates that are not excluded."""
    return {
        name: test
        for name, test in search.tests.items()
        if test.status == NOT_EXCLUDED
        and (test.association >= _NOTABLE_ASSOCIATION or test.p_value <= ALPHA)
    }


def _imbalance_section(result: LabelResult, test: CovariateTest) -> Section:
    name, table = test.covariate.phrase, label_by_covariate(test, result.cohort)
    rows = [[str(level), *map(str, counts)] for level, *counts in table.itertuples()]
    text = (
        "The table counts subjects. So uneven a split may be chance, and a model can still learn "
        f"the {name} from it."
    )
    if len(rows) > _MAX_LEVELS:
        text += f" It shows {_MAX_LEVELS} of {len(rows)} levels."
    header = [capitalised(name), *table.columns]
    return Section(f"How uneven is the {name}?", text, header=header, rows=rows[:_MAX_LEVELS])


def _search_section(result: LabelResult, search: CovariateSearch) -> Section:
    effects, told = result.confound_effects, _told(result)
    rows = [
        [
            _described(result, name),
            test.covariate.source.capitalize(),
            "Within subjects" if test.within else "Between subjects",
            score(test.association),
            p_value(test.p_value),
            p_value(test.corrected_p),
            f"Flagged: {effects[name].verdict}" if test.flagged else test.status.capitalize(),
        ]
        for name in dict.fromkeys([*effects, *search.named(NOT_EXCLUDED), *search.tests])
        for test in [search.tests[name]]
    ]
    text = (
        f"A model may learn any covariate that is associated with the {told}. The covariates "
        "tested are the manifest's other columns, and these properties of the files: date, time "
        "of day, sampling rate, length, faulty signal, the hum of the mains, and the order of "
        "each subject's recordings. "
    )
    if rows:
        text += (
            "The table lists the covariates that vary. An association of 0 is none, and 1 is "
            "perfect. A covariate is flagged if its corrected p is 0.05 or less, or if the design "
            f"ties it to the {told}. Time or order within subjects must also have an association "
            f"of {MIN_ASSOCIATION_IN_TIME} or more. An imbalance that may be chance can still bias "
            'a score, so it is listed as "not excluded".'
        )
    else:
        text += (
            "No covariate varies in this study. Add columns such as age, sex and site to the "
            "manifest."
        )
    if search.untested:
        text += f" Could not be tested: {listed(search.untested)}."
    if "order" in search.untested:
        text += " To give the order of a subject's recordings, number them in a column named order."
    header = ["Covariate", "From", "Compared", "Association", "p", "Corrected p", "Confound"]
    title = "Could a confound explain the result?"
    return Section(title, text, header=header, rows=rows, leading=bool(effects))


def _effect_section(result: LabelResult, test: CovariateTest, config: str) -> Section:
    name, phrase, told = test.covariate.name, test.covariate.phrase, _told(result)
    effect = result.confound_effects[name]
    sentences = [_conclusion(result, test)]
    for p, what, known, kind in (
        (effect.partial_p, phrase, told, "partial"),
        (effect.full_p, told, phrase, "full"),
    ):
        # Where the label all but fixes the covariate, a large p would reassure with no cause.
        if p <= ALPHA or not (math.isnan(p) or math.isnan(effect.score_within)):
            depends = "depends" if p <= ALPHA else "is not shown to depend"
            sentences.append(
                f"Given the {known}, the output {depends} on the {what} ({kind} confounder "
                f"test, {p_phrase(p)}; Spisak 2022)."
            )
    table = effect.table
    rows = [[str(level), *map(str, counts)] for level, *counts in table.itertuples()]
    sentences.append("The table counts subjects.")
    if test.covariate.kind == "order":
        sentences.append(
            "In its first column, 0% is the start of a subject's time, and 100% the end."
        )
    if len(rows) > _MAX_LEVELS:
        sentences.append(f"All its {len(rows)} levels are in metrics.json.")
    commands = dict(_commands(result, name, yaml.safe_load(config)))
    if commands:
        turns = ["this"] if len(commands) == 1 else ["the first command", "the second"]
        purposes = ", or ".join(map(" ".join, zip(turns, commands, strict=True)))
        sentences.append(f"In the folder of this report, run {purposes}.")
    else:
        sentences.append(_remedy(test, told))
    return Section(
        f"Does the score rest on the {phrase}?",
        " ".join(sentences),
        header=[capitalised(phrase), *table.columns],
        rows=rows[:_MAX_LEVELS],
        code="\n".join(commands.values()),
        folded=effect.verdict == HARMLESS,
        leading=True,
    )


def _conclusion(result: LabelResult, test: CovariateTest) -> str:
    name, key = test.covariate.phrase, result.headline.score
    effect = result.confound_effects[test.covariate.name]
    if math.isnan(effect.score_within):
        within = "the classes do not overlap in it"
        if result.cohort.examples.continuous:
            within = f"it all but fixes the {_told(result)}"
        if effect.hold_out:
            within += f", so only a run that holds out each {name} whole can tell"
        elif (test.covariate.source, test.covariate.name) == (FILES, "length"):
            within += ", though a model sees only windows of one length"
    else:
        within = (
            f"with that covariate held equal, the {score_name(key, result.scored_by)} is "
            f"{score(effect.score_within)}, against {score(effect.score)} in all"
        )
        if not result.cohort.examples.continuous and effect.compared < _FEW_SUBJECTS:
            within += f", but that rests on {counted(effect.compared, 'subject')} of one class"
        elif not effect.full_p <= ALPHA:
            within += ", and what remains may be chance"
    if effect.verdict == UNDECIDED and effect.partial_p <= ALPHA:
        within = f"the output follows it, and {within}"
    if effect.verdict == INSEPARABLE and effect.apart:
        return (
            f"The {name} alone sets {joined(effect.apart, most=4)} apart here, so this study can "
            "answer the question only for the other classes."
        )
    return _CONCLUSIONS[effect.verdict].format(name=name, told=_told(result), within=within)


def _commands(result: LabelResult, name: str, config: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the purpose and the text of each command that takes the covariate from the model."""
    effect, number = result.confound_effects[name], result.confounds.index(name) + 1
    held_out, matched = (f"out={folder}_{number}" for folder in ("held_out", "matched"))
    start, split = "cortiscope train --config-name config.yaml", config.get("split", {})
    fitting = [
        f"split.{key}=null" for key in ("folds", "training_subjects", "set_aside") if split.get(key)
    ]
    if effect.hold_out and result.cross_validated:
        settings = [f"split.group={_quoted(effect.hold_out)}", *fitting]
        if split.get("set_aside"):
            settings.append(f"data.subjects={_list(list(result.subject_windows))}")
        yield (
            f"to hold out each {_phrase(result, name)} whole",
            f"{start} {held_out} {_words(settings)}",
        )
    if not effect.matched or result.cohort.simulated:
        return
    people, names = f"{len(effect.matched)} subjects who are matched on it", _list(effect.matched)
    if result.cross_validated:
        settings = [f"data.subjects={names}", *fitting]
        yield f"to train and test on {people}", f"{start} {matched} {_words(settings)}"
    elif config.get("test"):
        yield (
            f"to test on {people}",
            f"{start} {matched} {_words([f'test.data.subjects={names}'])}",
        )
    else:
        start = start.replace("train", "evaluate")
        yield f"to score {people}", f"{start} {matched} {_words([f'subjects={names}'])}"


def _remedy(test: CovariateTest, told: str) -> str:
    name = test.covariate.name
    if test.covariate.kind == "order":
        return "No split can undo an order: record the conditions interleaved, or counterbalanced."
    if test.covariate.source != FILES:
        return (
            f"If the {name} is only another name for the {told}, or follows from it, list just "
            "the other columns in the setting covariates. Or else add recordings in which the two "
            "vary independently."
        )
    if name == "length":
        return "Cut the recordings to one length, with the manifest's columns start and stop."
    return "No split of this study can remove it: add recordings that are matched on it."


def _told(result: LabelResult) -> str:
    return joined(result.names, most=3) if result.cohort.examples.continuous else "label"


def _joined(result: LabelResult, names: Sequence[str]) -> str:
    return joined((_described(result, name) for name in names), most=8)


def _described(result: LabelResult, name: str) -> str:
    note = result.covariates and result.covariates.tests[name].covariate.note
    return _phrase(result, name) + (f" ({note})" if note else "")


def _phrase(result: LabelResult, name: str) -> str:
    return result.covariates.tests[name].covariate.phrase if result.covariates else name


def _quoted(name: str) -> str:
    """Quote for Hydra all but a plain word, since it would read 01 as a number."""
    if re.fullmatch(r"(?!(null|true|false|inf|nan)$)[a-z][\w-]*", name, re.ASCII | re.IGNORECASE):
        return name
    return "'" + name.replace("'", "\\'") + "'"


def _list(names: Sequence[str]) -> str:
    return f"[{','.join(map(_quoted, names))}]"


def _words(settings: Sequence[str]) -> str:
    """Double quotes suit every shell, unless a name has what a shell expands within them."""

    def word(setting: str) -> str:
        if re.search(r'["$`!\\]', setting) or shlex.quote(setting) == setting:
            return shlex.quote(setting)
        return f'"{setting}"'

    return " ".join(map(word, settings))
