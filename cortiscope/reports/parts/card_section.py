"""A predictor's card, for a page, and the facts that it gives to the top of that page."""

from typing import Any

from cortiscope.io.wording import (
    ARTEFACT_NAMES,
    MEMBER_NAMES,
    SCORE_NAMES,
    by_unit,
    capitalised,
    conditions,
    counted,
    joined,
    listed,
    score,
)
from cortiscope.predictor.card import ANY_CLASS_NAME, Card
from cortiscope.predictor.parts import stored_fields
from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.provenance import describe_amplifier, describe_population
from cortiscope.predictor.summary import describe_confounds, describe_error, describe_performance
from cortiscope.predictor.verdicts import describe_rule, rule_of
from cortiscope.reports.parts.page import Fact, Facts, Section, caveat_badges
from decoders.cleaning import removers_of
from decoders.folds import NEW_SUBJECTS
from decoders.preprocessing import Pipeline


def predictor_badges(predictor: Predictor, plain: bool = False) -> list[str]:
    """`plain` words name no setting, for a reader who has never trained a model."""
    card, calibrated = predictor.card, predictor.calibration == "subject"
    badges = caveat_badges(card.simulated, calibrated and not plain, applied=True)
    if calibrated and plain:
        badges.append("Calibrated to this person")
    return [*badges, "Trained with a confound"] if card.confound_check.taints else badges


def card_section(predictor: Predictor, just_trained: bool = False) -> Section:
    """The report of the run that has `just_trained` it asks for what the card lacks."""
    card, pipeline = predictor.card, predictor.pipeline
    calibration = ""
    if predictor.calibration == "subject":
        calibration = "It needs unlabelled data of each person, in all states (calibration=subject)"
    rows = [
        ["Purpose", card.purpose],
        ["Model", f"{card.model}, from cortiscope {card.versions['cortiscope']}"],
        ["Method", _method(predictor)],
        ["Trained on", _cohort(predictor)],
        ["Population", describe_population(card)],
        ["Amplifier", describe_amplifier(card)],
        ["Only for", conditions(card.where)],
        ["Pretraining", card.pretraining],
        ["Scores", card.selection or f"On {_scores(predictor)}"],
        ["Class to be found", _positive(predictor)],
        ["Episodes", _episodes(predictor)],
        ["Cleaning", _cleaning(predictor)],
        ["Probabilities", _probabilities(predictor)],
        ["Verdict", describe_rule(predictor)],
        ["Artefacts", card.artefact_checks.in_plain_words()],
        ["Confounds", describe_confounds(predictor)],
        ["Calibration", calibration],
        ["Adaptation", card.adaptation],
        ["Smoothing", _smoothing(predictor)],
        ["Channels", f"{listed(pipeline.channels, 64)}. Reference: {_reference(pipeline)}"],
        ["Lost electrodes", "" if card.selection else str(card.electrode_cost or "")],
        [
            f"Eye and {'chin' if pipeline.reads_auxiliary else 'heart'} channels",
            listed(pipeline.auxiliary),
        ],
        ["Source time courses", listed(pipeline.sources, 12)],
        ["Signal", _signal(pipeline)],
    ]
    rows = rows[:1] + [row for row in rows[1:] if row[1]]
    request = _request(card) if just_trained else ""
    return Section("The predictor's card", request, rows=rows, facts=_facts(predictor))


def card_rows(predictor: Predictor) -> list[list[str]]:
    """The card as `inspect` and `library show` print it."""
    purpose, *others = map(list, card_section(predictor).rows)
    return [purpose, ["How well", describe_performance(predictor)], *others]


def card_facts(predictor: Predictor) -> dict[str, Any]:
    """The card as their `--json` prints it."""
    pipeline, card = stored_fields(predictor.pipeline), stored_fields(predictor.card)
    del card["sample_hashes"]  # They are many, and tell a reader nothing.
    scaling, rule = predictor.decoder.probability_map, rule_of(predictor)
    return {
        "classes": predictor.classes,
        "targets": predictor.targets,
        "calibration": predictor.calibration,
        "pipeline": pipeline,
        "card": card,
        "probability_map": stored_fields(scaling) if scaling else None,
        "episode_rule": stored_fields(predictor.episode_rule) if predictor.episode_rule else None,
        "verdict_rule": stored_fields(rule) if rule else None,
    }


def _request(card: Card) -> str:
    examples = {
        "population": (card.population, "adults at a first-seizure clinic"),
        "amplifier": (card.amplifier, "Natus Quantum, gel electrodes"),
    }
    settings = [f'"{key}={example}"' for key, (stated, example) in examples.items() if not stated]
    if card.simulated or not settings:
        return ""
    return (
        "Users of this predictor must judge whether it suits their population and equipment. To "
        f"record yours in this card, train it with settings such as {joined(settings)}."
    )


def _facts(predictor: Predictor) -> Facts:
    card, pipeline = predictor.card, predictor.pipeline
    windows = f"{pipeline.window:g} s windows of {counted(len(pipeline.channels), 'channel')}"
    validation = (
        card.selection
        or f"{'On' if card.scores_personal_models else 'The predictor, on'} {_scores(predictor)}."
    )
    if card.adaptation:
        validation += " These scores are from before it was adapted to one person."
    facts = {
        Fact.METHOD: f"{_method(predictor)} (model={card.model}), on {windows}.",
        Fact.TRAINING: f"{_cohort(predictor)}. {card.pretraining}".strip(),
        Fact.VALIDATION: validation,
        Fact.ARTEFACTS: f"From its training: {card.artefact_checks.in_plain_words()}",
    }
    return facts if card.discovered else facts | {Fact.CONFOUNDS: describe_confounds(predictor)}


def _method(predictor: Predictor) -> str:
    members, samplings = predictor.decoder.members, predictor.pipeline.samplings
    if len(members) == 1:
        return capitalised(members[0].description)
    if members[0].name in MEMBER_NAMES:
        shares = sorted(
            zip(predictor.decoder.weights, (member.name for member in members), strict=True)
        )
        named = (f"{MEMBER_NAMES.get(name, name)} {weight:.0%}" for weight, name in shares[::-1])
        which = "earlier and later" if predictor.decoder.looks_ahead else "earlier"
        text = f"A weighted mean ({'; '.join(named)}) up to {samplings[0].max_frequency:g} Hz"
        if any(member.has_state for member in members):
            text += f", with {which} windows as context"
        return text
    return "The weighted mean of: " + "; ".join(
        f"{member.description} ({weight:.0%}, at {samplings[member.sampling].sfreq:g} Hz, up to "
        f"{samplings[member.sampling].max_frequency:g} Hz)"
        for member, weight in zip(members, predictor.decoder.weights, strict=True)
    )


def _cleaning(predictor: Predictor) -> str:
    removers = removers_of(predictor.decoder.members[0])
    return " ".join(f"For {ARTEFACT_NAMES[step.artefact]}, {step.method}." for step in removers)


def _cohort(predictor: Predictor) -> str:
    card = predictor.card
    people = counted(len(card.subjects), "simulated subject" if card.simulated else "subject")
    windows = listed((f"{count:,} of {name}" for name, count in card.windows.items()), 12)
    only = f", with {conditions(card.where)} only" if card.where else ""
    return f"{people}, {counted(len(card.recordings), 'recording')}{only}. Windows: {windows}"


def _scores(predictor: Predictor) -> str:
    card = predictor.card
    opening = f"held-out {card.held_out}{' (simulated)' if card.simulated else ''}"
    if card.protocol != NEW_SUBJECTS:
        opening += f" (split.protocol={card.protocol})"
    if card.scores_personal_models:
        opening += ", by each person's own model and not by this one"
    if card.training_subjects:
        opening += f", by models of only {counted(card.training_subjects, 'subject')}"
    if card.untested_classes:
        opening += f", which had no {joined(card.untested_classes, 'or', 8)}"
    opening += ": "
    if card.scored_by != "window" and predictor.targets:
        opening += f"by {card.scored_by}, "
    if card.discovered:
        overlap = "" if card.distinct else ", and are not clearly distinct"
        return (
            f"{opening}kappa {score(card.scores['kappa'])} against the states, whose own stability "
            f"is {score(card.scores['stability'])}. They were found without labels{overlap}"
        )
    if predictor.targets:
        error = "" if card.guess_mae is None else f", {describe_error(predictor)}"
        return (
            f"{opening}correlation {score(card.scores['correlation'], card.correlation_interval)}, "
            f"R² {score(card.scores['r2'])}{error}. "
            f"Band power: correlation {score(card.baseline_correlation)}"
        )
    if card.headline in ("kappa", "accuracy"):
        opening += f"{SCORE_NAMES[card.headline]} {score(card.scores[card.headline])}, "
    unit = by_unit("auc", card.scored_by)
    return (
        f"{opening}AUC {score(card.scores['auc'], card.auc_interval)}{unit}, "
        f"balanced accuracy {score(card.scores['balanced_accuracy'])}. "
        f"{'High-gamma' if predictor.spotter else 'Band'} power: AUC {score(card.baseline_auc)}"
        f"{unit}, where chance is 0.50"
    )


def _positive(predictor: Predictor) -> str:
    """The scores of a sweep's job support no claim, and so are left out."""
    card = predictor.card
    if card.selection or "sensitivity" not in card.scores:
        return card.positive or ""
    return (
        f"{card.positive}, with a sensitivity of {score(card.scores['sensitivity'])} and a "
        f"specificity of {score(card.scores.get('specificity'))}"
    )


def _event_scores(card: Card, name: str, opening: str) -> list[str]:
    if card.selection or not (scores := card.event_scores.get(name)):
        return []
    written = {
        key: score(value, interval, ",.1f" if key != "event_sensitivity" else "z.2f")
        for key, (value, *interval) in scores.items()
    }
    return [
        f"{opening}, on held-out {card.held_out}: sensitivity "
        f"{written.get('event_sensitivity')}, {written.get('false_alarms_per_24h')} false "
        f"alarms in 24 hours, median delay {written.get('event_delay')} s."
    ]


def _episodes(predictor: Predictor) -> str:
    if (rule := predictor.episode_rule) is None:
        return ""
    card, sentences = predictor.card, []
    for label, threshold, least in zip(
        rule.labels, rule.thresholds, rule.min_durations, strict=True
    ):
        name = predictor.classes[label]
        how = "is the predicted class"
        if threshold is not None:
            how = f"reaches a threshold of {threshold:.6g}"
        lasting = f" for {least:g} s" if least else ""
        sentences.append(f"An episode begins where {name} {how}{lasting}.")
        sentences += _event_scores(card, name, "By event")
    sentences += _event_scores(card, ANY_CLASS_NAME, "For an episode of any class")
    if card.adaptation:
        sentences.append("This rule was chosen before the predictor was adapted.")
    return " ".join(sentences)


def _probabilities(predictor: Predictor) -> str:
    if not predictor.classes or predictor.spotter or predictor.card.discovered:
        return ""
    if predictor.decoder.probability_map is None:
        return "Not calibrated, so trust their order more than their size"
    source = f"in cross-validation over {predictor.card.held_out}"
    if "labelled" in predictor.card.adaptation.split():
        source = "on the person's labels"
    text = f"Calibrated {source}. They take the classes"
    if shares := predictor.decoder.prevalence:
        named = (f"{name} {p:.0%}" for name, p in zip(predictor.classes, shares, strict=True))
        return (
            f"{text} to be as common as in training ({listed(named, 12)}), though the predicted "
            "class is chosen as if they were equally common"
        )
    return f"{text} to be equally common"


def _reference(pipeline: Pipeline) -> str:
    if not pipeline.reference:
        return "as recorded"
    if pipeline.reference == pipeline.referenced:
        return "average"
    return f"the mean of {joined(pipeline.reference, most=4)}"


def _signal(pipeline: Pipeline) -> str:
    filters = [f"high-pass at {pipeline.highpass:g} Hz"] if pipeline.highpass else []
    if pipeline.notch:
        filters.append(f"notches at {joined(f'{hz:g}' for hz in pipeline.notch)} Hz")
    filters += [f"no {low:g} to {high:g} Hz" for low, high in pipeline.stop_bands]
    return (
        f"Windows of {pipeline.window:g} s every {pipeline.hop:g} s, at {pipeline.sfreq:g} Hz, "
        f"read up to {pipeline.max_frequency:g} Hz. Filters: {listed(filters) or 'none'}"
    )


def _smoothing(predictor: Predictor) -> str:
    if predictor.smoother is None:
        return ""
    pairs = zip(predictor.classes, predictor.smoother.dwell, strict=True)
    visits = joined(f"{seconds:,.0f} s in {name}" for name, seconds in pairs)
    return f"By past windows alone. It expects a person to stay for about {visits}"
