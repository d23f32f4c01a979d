"""Phrases and numbers as messages and pages write them. An undefined number is a dash."""

import math
from collections.abc import Iterable, Mapping, Sequence

UNDEFINED = "–"
MEMBER_NAMES = {
    "covariance": "Covariances",
    "baf": "BAFs",
    "descriptors": "Descriptors",
    "trees": "Boosted trees",
    "pooled": "Trees on any channel",
    "lines": "Spectral lines",
    "evoked": "Evoked responses",
    "measures": "Spectral measures",
    "rules": "Scoring rules",
    "epochs": "Signs of sleep",
    "night": "Change within the night",
}
"""Of the members of `model=auto`."""
ARTEFACT_NAMES = {"eyes": "the eyes", "heart": "the heart", "muscle": "muscle"}
SCORE_NAMES = {
    "auc": "AUC",
    "balanced_accuracy": "balanced accuracy",
    "accuracy": "accuracy",
    "kappa": "Cohen's kappa",
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "precision": "precision",
    "f1": "F1 score",
    "average_precision": "average precision",
    "correlation": "correlation",
    "r2": "R²",
    "mae": "mean absolute error",
    "stability": "stability",
}


def listed(items: Iterable[object], most: int = 24) -> str:
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def joined(items: Iterable[object], conjunction: str = "and", most: int | None = None) -> str:
    """Return `a, b and c` for use within a sentence, or `a, b and 3 more` if `most` is 2."""
    names = [str(item) for item in items]
    if most and len(names) > most:
        names[most:] = [f"{len(names) - most} more"]
    # Without a comma, the end of `a, b and c and d` could belong to either item.
    comma = "," if len(names) > 2 and any(" and " in name for name in names) else ""
    return f"{comma} {conjunction} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, this leaves `AUC` and `O1` as they are."""
    return text[:1].upper() + text[1:]


def duration(seconds: float) -> str:
    """Return `45 s`, `3 min 2 s` or `8 h 5 min`."""
    if seconds < 59.5:
        return f"{round(seconds, 1 if seconds < 10 else None):g} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest} s".removesuffix(" 0 s")
    return "{} h {} min".format(*divmod(round(seconds / 60), 60)).removesuffix(" 0 min")


def elapsed(seconds: float) -> str:
    """Return a time from the start of a recording, such as `1:02:03`."""
    minutes, rest = divmod(math.floor(seconds + 0.5), 60)  # `round` would take halves to even.
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def time_of_day(seconds: float) -> str:
    """Return `23:05:00` for the seconds since a midnight."""
    return elapsed(math.floor(seconds + 0.5) % 86400).zfill(8)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def subject_noun(scored_by: str) -> str:
    return "animal" if scored_by == "animal" else "subject"


def conditions(where: Mapping[str, Sequence[str]]) -> str:
    """Return `state REM or NREM and sex F` for what `data.where` keeps."""
    return " and ".join(f"{column} {' or '.join(values)}" for column, values in where.items())


def shortened(path: str) -> str:
    """Leave out the middle of a path that would bury the message around it."""
    return path if len(path) <= 200 else f"{path[:160]}...{path[-37:]}"


def printable(text: str) -> str:
    """Put a space for each character that could steer a terminal, or break a figure or XML."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def aligned(rows: Iterable[Iterable[str]]) -> str:
    """Return rows in columns for a terminal. Text from someone else's file cannot steer it."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def by_unit(key: str, scored_by: str) -> str:
    """Return what follows an AUC, to say whether it ranks single windows or whole people."""
    return f" by {scored_by.replace('subject', 'person')}" if key == "auc" else ""


def score_name(key: str, scored_by: str = "window") -> str:
    return SCORE_NAMES[key] + by_unit(key, scored_by)


def named_score(key: str, written: str, scored_by: str) -> str:
    """Return `AUC 0.82 by person`, or `accuracy 0.75`."""
    return f"{SCORE_NAMES[key]} {written}{by_unit(key, scored_by)}"


def score_heading(key: str, scored_by: str = "window") -> str:
    return capitalised(score_name(key, scored_by))


def score(value: float | None, interval: Sequence[float | None] = (), form: str = "z.2f") -> str:
    """Write a value, and its interval if both ends are known."""
    if not _known(value):
        return UNDEFINED
    if interval and all(map(_known, interval)):
        return f"{value:{form}} ({interval[0]:{form}} to {interval[1]:{form}})"
    return f"{value:{form}}"


def percent(share: float) -> str:
    return score(share, form="z.0%")


def share_in_words(share: float) -> str:
    """Write a percentage that is 0% only for none, and 100% only for all."""
    if 0 < share < 0.01 or 0.99 < share < 1:
        return "under 1%" if share < 0.01 else "over 99%"
    return percent(share)


def p_value(p: float) -> str:
    if not _known(p):
        return UNDEFINED
    return "< 0.001" if p < 0.001 else f"{p:.2g}"


def p_phrase(p: float) -> str:
    """Return `p = 0.03` or `p < 0.001`."""
    return f"p {p_value(p)}" if p < 0.001 else f"p = {p_value(p)}"


def number(value: float, unit: str = "") -> str:
    """Write a measure of any size to three digits, or as a whole number if it has more."""
    if not math.isfinite(value):
        return UNDEFINED
    return f"{value:{'z,.0f' if abs(value) >= 100 else 'z.3g'}} {unit}".strip()


def round_up(value: float, steps: Sequence[float] = (1, 2, 5)) -> float:
    """Return the next round number for a scale: one of the `steps` times a power of ten."""
    power = math.floor(math.log10(value := value or 1.0))
    return next(size for step in (*steps, 10, 20) if (size := float(f"{step}e{power}")) >= value)


def unbroken(text: str) -> str:
    return text.replace(" ", "\N{NO-BREAK SPACE}")


def _known(value: float | None) -> bool:
    return value is not None and not math.isnan(value)
