"""The methods as a section of the report, and as the Markdown file that is made from that."""

import re
from collections.abc import Sequence
from dataclasses import replace

from cortiscope.io.run_files import METHODS
from cortiscope.io.wording import printable
from cortiscope.reports.parts.page import Section
from cortiscope.reports.runs.methods.paragraphs import VALIDATION, paragraphs
from cortiscope.reports.runs.methods.sources import references_of
from cortiscope.training.config import RunConfig
from cortiscope.training.results import RunResult

_TITLE = "Methods, for a paper"
_REFERENCES = "References"
_SELECTED = (
    " These settings were among several that were compared on the same data, so the scores of the "
    "best are optimistic."
)
# What Markdown would take for markup, a link, HTML or mathematics.
_MARKUP = re.compile(r"[\\`*$~]|\](?=[(\[])|(?<![^\W_])_|_(?![^\W_])|<(?=\S)|&(?=#?\w+;)")


def methods_section(run: RunResult, settings: RunConfig) -> Section:
    """A row is a paragraph or a reference. Only the first reference has a heading."""
    written = paragraphs(run, settings)
    references = references_of(" ".join(written.values()))
    rows = [[heading, text] for heading, text in written.items()]
    rows += [["" if number else _REFERENCES, text] for number, text in enumerate(references)]
    text = (
        f"Written from this run's settings and fitted model, and kept as {METHODS}. Add what the "
        "files do not tell: the participants, the recording, and the ethical approval."
    )
    return Section(_TITLE, text, rows=rows, folded=True)


def with_selection_stated(section: Section) -> Section:
    """Have the methods say that a sweep compared this run with others. Other sections stay."""
    if section.title != _TITLE:
        return section
    rows = [
        [heading, text.removesuffix(_SELECTED) + _SELECTED if heading == VALIDATION else text]
        for heading, text in section.rows
    ]
    return replace(section, rows=rows)


def methods_files(sections: Sequence[Section]) -> dict[str, bytes]:
    """Return `methods.md`, unless the sections are those of a report that had no methods."""
    rows = [row for section in sections if section.title == _TITLE for row in section.rows]
    lines = ["# Methods\n"]
    for heading, text in rows:
        plain = _MARKUP.sub(r"\\\g<0>", printable(text))
        if heading == _REFERENCES:
            lines.append(f"## {_REFERENCES}\n")
        lines.append(f"- {plain}" if heading in ("", _REFERENCES) else f"**{heading}.** {plain}\n")
    return {METHODS: "\n".join([*lines, ""]).encode()} if rows else {}
