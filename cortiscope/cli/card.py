"""A predictor's card, as `inspect` and `library show` give it."""

from dataclasses import asdict
from typing import Any

from cortiscope.predictor.predictor import Predictor
from cortiscope.predictor.trust import trust
from cortiscope.reports.parts.card_section import card_section


def card_rows(predictor: Predictor) -> list[list[str]]:
    purpose, *others = map(list, card_section(predictor).rows)
    return [purpose, ["How well", trust(predictor)], *others]


def card_facts(predictor: Predictor) -> dict[str, Any]:
    facts = {key: getattr(predictor, key) for key in ("classes", "targets", "calibration")}
    card = asdict(predictor.card)
    del card["sample_hashes"]  # They are many, and tell a reader nothing.
    return facts | {"pipeline": asdict(predictor.pipeline), "card": card}
