"""Giving discovered states their names. Nothing else changes, so they stay the same states."""

from collections.abc import Mapping
from dataclasses import replace

from cortiscope.io.wording import listed
from cortiscope.predictor.card import task_of
from cortiscope.predictor.predictor import Predictor
from features.errors import InputError


def named(predictor: Predictor, names: Mapping[str, str], purpose: str | None = None) -> Predictor:
    old, card = predictor.classes, predictor.card
    if not card.discovered:
        raise InputError(
            "Its classes come from labels, and not from experiment=discover. To rename those, "
            "train with data.mapping."
        )
    if unknown := [name for name in names if name not in old]:
        raise InputError(f"It has no state {listed(map(repr, unknown))}. It has: {listed(old)}.")
    new = [names.get(name, name) for name in old]
    if odd := [name for name in new if not (name.strip() and name.isprintable())]:
        raise InputError(f"{odd[0]!r} is no name. Use printable text.")
    folded = [name.casefold() for name in new]
    if twice := [name for name in new if folded.count(name.casefold()) > 1]:
        raise InputError(
            f"Two states would be called {twice[0]!r}. Name them apart, or find fewer with "
            "states.count."
        )
    card = replace(
        card,
        purpose=purpose or (task_of(new) if card.purpose == task_of(old) else card.purpose),
        windows={names.get(name, name): count for name, count in card.windows.items()},
    )
    return replace(predictor, classes=new, card=card)
