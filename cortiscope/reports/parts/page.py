"""Every page has one order: the finding, the facts behind it, the evidence, the configuration.

Format: Report
--------------
A report is one HTML file that opens offline and runs no script. All text in it is escaped. Its
parts have one order:

- **The finding**: The result in a sentence or two, with any suspected artefact or confound.
- **Badges**: What limits the whole page, such as `Simulated data`. Figures repeat them, so that a
  copy keeps them.
- **Grave warnings**: In red, what may invalidate the result, such as a confound or a wrong unit.
- **The facts**: The method, whom it was trained on, how it was validated, what it is compared with,
  whether it may have used artefacts, and its confounds.
- **Other warnings**: What to check, such as a dead channel, and then in grey what is minor. Four or
  more of one kind are folded into one line.
- **Terms**: The meaning of each technical term that the page uses.
- **The evidence**: A question in each heading, with the figure or table that answers it.
- **The card and the configuration**: What is needed to judge the predictor and to repeat the work.

Folded parts are printed too, in current browsers. The terminal repeats the grave warnings at the
end if there were others too. `metrics.json` lists `warnings` with the gravest first, and
`grave_warnings` apart.
"""

import hashlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from itertools import compress, groupby
from pathlib import Path
from typing import TYPE_CHECKING, Self

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from cortiscope.io.installation import __version__
from cortiscope.io.wording import UNDEFINED
from cortiscope.reports.parts.glossary import terms_in
from features.errors import Note, warning_lines

if TYPE_CHECKING:
    import pandas as pd

RESEARCH_AID = "A research aid, not a diagnosis"
_MAX_BOLD_CHARACTERS = 400
_STRESSED = (" Beware", " This study", " A confound", " The model may rely")
"""How the sentences begin that put a finding in doubt."""

_TEMPLATES = Environment(
    loader=PackageLoader("cortiscope.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
# In a style sheet, HTML's escapes mean nothing, and a file's name could end its string.
_TEMPLATES.filters["css_text"] = lambda text: re.sub(
    r"[^\w .-]", lambda letter: f"\\{ord(letter[0]):x} ", text
)
# A warning is also printed in the terminal, where backticks set a command or a setting apart.
_TEMPLATES.filters["with_code"] = lambda text: Markup(
    re.sub(r"(?<![^\s(])`(\S[^`]*)`(?![^\s.,;:)])", r"<code>\1</code>", str(escape(text)))
)


class Fact(Enum):
    """What a reader must know to judge a finding, in the order in which a page says it."""

    METHOD = "Method"
    TRAINING = "Trained on"
    VALIDATION = "Validation"
    BASELINE = "Compared with"
    ARTEFACTS = "Brain or artefact"
    CONFOUNDS = "Confounds"


Facts = Mapping[Fact, str]


@dataclass(frozen=True)
class Picture:
    uri: str
    description: str
    name: str = ""
    """What the stem of its files is made from."""
    table: "Callable[[], pd.DataFrame] | None" = None
    """Gives its numbers."""
    files: Sequence[str] = ()
    """The SVG and the CSV, if they are written beside the page."""

    def about(self, subject: object) -> Self:
        """Tell this picture's files from those of its kind, such as by a branch's number."""
        return replace(self, name=f"{self.name} {subject}")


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
    """Facts for the top of the page. Those that are given to `render` take precedence."""

    def without_undefined_columns(self) -> Self:
        """Leave out the columns that have only dashes or blanks, if two or more others remain."""
        kept = [not set(column) <= {UNDEFINED, ""} for column in zip(*self.rows, strict=False)]
        if all(kept) or sum(kept) < 2 or len(kept) != len(self.header):
            return self
        header, *rows = ([*compress(row, kept)] for row in (self.header, *self.rows))
        return replace(self, header=header, rows=rows)

    @property
    def words(self) -> list[str]:
        """The texts that are searched for glossary terms."""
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
    checksums: Sequence[str] = (),
) -> str:
    """`checksums` tell the files that go with the page, in a folder that has no list of them."""
    all_facts = {kind: text for section in sections for kind, text in section.facts.items()}
    all_facts |= facts or {}
    words = [finding, *badges, *all_facts.values(), *(kind.value for kind in all_facts)]
    words += [word for section in sections for word in section.words]
    return render_template(
        "page.html",
        title,
        notes,
        checksums,
        finding=_with_stress(finding),
        badges=badges,
        facts={kind.value: all_facts[kind] for kind in Fact if kind in all_facts},
        terms=terms_in(" ".join(words)),
        sections=sorted(sections, key=lambda section: not section.leading),
    )


def _with_stress(finding: str) -> list[tuple[str, bool]]:
    """Return the finding's parts, and whether each is set in bold. A short one is so throughout."""
    if len(finding) <= _MAX_BOLD_CHARACTERS:
        return [(finding, True)]
    parts = re.split(r"(?<=\.)(?= [A-Z\d])", finding)
    runs = groupby(parts, lambda part: part == parts[0] or part.startswith(_STRESSED))
    return [("".join(run), bold) for bold, run in runs]


def render_template(
    name: str, title: str, notes: Sequence[str], checksums: Sequence[str] = (), **content: object
) -> str:
    """Fill `page.html`, or a template that extends it."""
    frame = {"title": title, "version": __version__, "checksums": checksums}
    return _TEMPLATES.get_template(name).render(frame | content, warnings=warning_lines(notes))


def checksums_of(files: Iterable[bytes]) -> list[str]:
    return [hashlib.sha256(content).hexdigest() for content in files]


def caveat_badges(simulated: bool, calibrated: bool, applied: bool = False) -> list[str]:
    """`applied` is for a page of predictions, where only the training data was simulated."""
    badges = []
    if simulated:
        badges.append("Trained on simulated data" if applied else "Simulated data")
    if calibrated:
        badges.append("calibration=subject")
    return badges


def figure_caveat(simulated: bool, calibrated: bool) -> str:
    return ", ".join(caveat_badges(simulated, calibrated))


def without_folder(notes: Sequence[str], path: str) -> list[str]:
    """A page on one recording is passed on to others, who need not see where the file lay."""
    return [Note.of(note).reworded(note.replace(path, Path(path).name)) for note in notes]
