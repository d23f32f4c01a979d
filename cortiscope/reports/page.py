"""A page is a finding, its caveats, and sections of evidence. All text is escaped."""

from collections.abc import Sequence
from dataclasses import dataclass

from jinja2 import Environment, PackageLoader, StrictUndefined

SCORE_NAMES = {
    "auc": "AUC",
    "balanced_accuracy": "balanced accuracy",
    "accuracy": "accuracy",
    "kappa": "Cohen's kappa",
    "correlation": "correlation",
    "r2": "R²",
    "stability": "stability",
}


@dataclass(frozen=True)
class Picture:
    uri: str
    description: str


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    pictures: Sequence[Picture] = ()
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    code: str = ""
    folded: bool = False


def render(
    title: str,
    finding: str,
    badges: Sequence[str],
    notes: Sequence[str],
    sections: Sequence[Section],
) -> str:
    environment = Environment(
        loader=PackageLoader("cortiscope.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        title=title, finding=finding, badges=badges, notes=notes, sections=sections
    )


def score(value: float | None, interval: Sequence[float | None] = ()) -> str:
    """Write a score with its interval; an undefined one, None or NaN, as a dash."""
    if value is None or value != value:
        return "–"
    if interval and all(end is not None and end == end for end in interval):
        return f"{value:z.2f} ({interval[0]:z.2f} to {interval[1]:z.2f})"
    return f"{value:z.2f}"
