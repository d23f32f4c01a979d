"""How every page writes its numbers. One that is undefined, None or NaN, is a dash."""

import math
from collections.abc import Sequence

from cortiscope.io.wording import p_text

UNDEFINED = "–"
SCORE_NAMES = {
    "auc": "AUC",
    "balanced_accuracy": "balanced accuracy",
    "accuracy": "accuracy",
    "kappa": "Cohen's kappa",
    "correlation": "correlation",
    "r2": "R²",
    "stability": "stability",
}


def score_heading(key: str) -> str:
    return SCORE_NAMES[key][0].upper() + SCORE_NAMES[key][1:]


def score(value: float | None, interval: Sequence[float | None] = (), form: str = "z.2f") -> str:
    """Write a value, and its interval if both ends are known."""
    if not _known(value):
        return UNDEFINED
    if interval and all(map(_known, interval)):
        return f"{value:{form}} ({interval[0]:{form}} to {interval[1]:{form}})"
    return f"{value:{form}}"


def percent(share: float) -> str:
    return score(share, form="z.0%")


def p_value(p: float) -> str:
    return p_text(p) if _known(p) else UNDEFINED


def number(value: float, unit: str = "") -> str:
    """Write a measure of any size to three digits, or as a whole number if it has more."""
    if not math.isfinite(value):
        return UNDEFINED
    return f"{value:{'z,.0f' if abs(value) >= 100 else 'z.3g'}} {unit}".strip()


def unbroken(text: str) -> str:
    return text.replace(" ", "\N{NO-BREAK SPACE}")


def _known(value: float | None) -> bool:
    return value is not None and not math.isnan(value)
