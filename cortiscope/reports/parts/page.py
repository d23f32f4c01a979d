"""Every page has one order: the finding, the facts behind it, the evidence, the configuration.

All text is escaped.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum

from jinja2 import Environment, PackageLoader, StrictUndefined

import cortiscope
from cortiscope.reports.parts.glossary import terms_in

_TEMPLATES = Environment(
    loader=PackageLoader("cortiscope.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


class Fact(Enum):
    """What a reader must know to judge a finding, in the order in which a page says it."""

    METHOD = "Method"
    TRAINING = "Trained on"
    VALIDATION = "Validation"
    BASELINE = "Compared with"
    ARTEFACTS = "Brain or artefact"


Facts = Mapping[Fact, str]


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
    leading: bool = False
    """Whether it comes before all other evidence."""
    facts: Facts = field(default_factory=dict)
    """For the top of the page, where the page has none of its own of that kind."""

    @property
    def words(self) -> list[str]:
        return [self.title, self.text, *self.header, *(row[0] for row in self.rows)]


def configuration(settings: Mapping[str, object] | str, text: str = "") -> Section:
    """The last section of a page. `settings` are names and values, or a file's text."""
    if not isinstance(settings, str):
        settings = "\n".join(f"{name}: {value}" for name, value in settings.items())
    return Section("Configuration", text, code=settings, folded=True)


def render(
    title: str,
    finding: str,
    badges: Sequence[str],
    notes: Sequence[str],
    sections: Sequence[Section],
    facts: Facts | None = None,
) -> str:
    known = {kind: text for section in sections for kind, text in section.facts.items()}
    known |= facts or {}
    words = [finding, *badges, *known.values(), *(own for s in sections for own in s.words)]
    return _TEMPLATES.get_template("page.html").render(
        title=title,
        finding=finding,
        badges=badges,
        facts={kind.value: known[kind] for kind in Fact if kind in known},
        notes=notes,
        terms=terms_in(" ".join(words)),
        sections=sorted(sections, key=lambda section: not section.leading),
        version=cortiscope.__version__,
    )
