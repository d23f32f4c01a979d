"""Sentences on whom a predictor was trained on, and with what they were recorded."""

from cortiscope.io.wording import (
    capitalised,
    conditions,
    counted,
    duration,
    joined,
    listed,
    printable,
)
from cortiscope.predictor.card import Card


def _counted_people(card: Card) -> str:
    count = len(card.subjects)
    simulated = "simulated " if card.simulated else ""
    if card.scored_by == "animal":
        return counted(count, f"{simulated}animal")
    return f"{count:,} {simulated}{'person' if count == 1 else 'people'}"


def describe_population(card: Card) -> str:
    text = _counted_people(card)
    if any(count < len(card.subjects) - bool(card.adaptation) for count in card.people.values()):
        text += f" ({listed((f'{name}: {count}' for name, count in card.people.items()), 8)})"
    if card.seconds_per_person:
        each = " each" if len(card.subjects) > 1 else ""
        text += f", with about {duration(card.seconds_per_person)} of signal{each}"
    if card.where:
        text += f", and only {conditions(card.where)}"
    sentences = [text, card.population]
    if card.ages:
        low, median, high = card.ages
        unit = card.age_unit or "(unit not stated)"
        sentences.append(f"Age: median {median:g} {unit}, with most from {low:g} to {high:g}")
    if card.sexes:
        sentences.append(f"Sex: {listed(f'{count} {sex}' for sex, count in card.sexes.items())}")
    known = {"Population": card.population, "Age": card.ages, "Sex": card.sexes}
    if not card.simulated and (unknown := [name for name, stated in known.items() if not stated]):
        sentences.append(f"{joined(unknown).capitalize()}: not stated")
    return _as_sentences(sentences)


def describe_amplifier(card: Card) -> str:
    if card.simulated:
        return "None: the signal was simulated."
    sentences = [card.amplifier or ("" if card.equipment else "Not stated")]
    if card.equipment:
        sentences.append(f"The files name {joined(card.equipment)}")
    if card.recorded_sfreqs:
        rates = [f"{rate:g}" for rate in card.recorded_sfreqs]
        span = joined(rates, "or") if len(rates) <= 3 else f"{rates[0]} to {rates[-1]}"
        sentences.append(f"Sampled at {span} Hz")
    sentences.append(f"Reference: {joined(card.recorded_references, 'or') or 'not stated'}")
    return _as_sentences(sentences)


def _as_sentences(texts: list[str]) -> str:
    stated = (text.strip().removesuffix(".") for text in texts if text.strip())
    return printable(" ".join(f"{capitalised(text)}." for text in stated))
