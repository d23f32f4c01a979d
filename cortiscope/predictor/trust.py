"""How far a predictor can be trusted, by its own card, in words that need no statistics."""

from cortiscope.io.wording import counted, listed, printable
from cortiscope.predictor.card import HELD_OUT, Card
from cortiscope.predictor.predictor import Predictor
from features.errors import warn


def trust(predictor: Predictor) -> str:
    card = predictor.card
    if card.discovered:
        return "Its states were found without labels, so no score says what they mean."
    if card.selection:
        adapted = "Before it was adapted: " if card.adaptation else ""
        return adapted + printable(card.selection)
    score = card.scores.get("correlation" if predictor.targets else "balanced_accuracy")
    if score is None:
        return "Its training gave no score."
    text = f"On {HELD_OUT[card.split_by]} held out from training"
    text += " (simulated)" * card.simulated + ", before it was adapted" * bool(card.adaptation)
    if predictor.targets:
        text += f", its estimates followed the truth with a correlation of {score:.2f}."
    else:
        judged = "word" if predictor.spotter else printable(card.scored_by)
        text += (
            f", it was right for {score:.0%} of {judged}s, with each class counted equally. "
            f"Guessing gives {1 / len(predictor.classes):.0%}."
        )
    too_few = card.verdict == "too few to tell"
    if card.split_by in ("session", "time"):
        few = " It had too little data to tell that from chance." if too_few else ""
        return f"{text} It was not tested on a new person.{few}"
    if card.adaptation:
        return text
    doubt = ", too few to tell it from chance" if too_few else ""
    return f"{text} That rests on {_people(card)}{doubt}."


def warn_of_card(predictor: Predictor, name: str | None = None) -> None:
    who, card = name or "This predictor", predictor.card
    if card.simulated:
        warn(f"{who} was trained on simulated data, and says nothing of real people.")
    if card.flags:
        warn(f"{who} may rely on artefacts ({listed(card.flags)}). See its training report.")
    if card.selection:
        if not (card.confirmed or card.discovered):
            warn(f"{who} comes from a sweep, and no new subjects confirmed it. Do not rely on it.")
        return
    interval, chance = (
        (card.correlation_interval, 0.0) if predictor.targets else (card.auc_interval, 0.5)
    )
    lowest = interval[0] if interval and not (card.discovered or card.adaptation) else None
    failed = card.verdict == "not above chance" if card.verdict else (lowest or 0.0) <= chance
    if lowest is not None and failed:
        warn(f"{who} did not score clearly above chance in its training. Do not rely on it.")


def _people(card: Card) -> str:
    return counted(len(card.subjects), "animal" if card.scored_by == "animal" else "subject")
