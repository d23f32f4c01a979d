"""Markdown, and the sections of a docstring."""

import ast
import inspect
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_HEADING = re.compile(r"^(\S.*)\n-{3,}$", re.M)
_CODE = re.compile(r"(`[^`]*`)")

Entry = tuple[str, str, str]
"""The name, the type and the description of a parameter or a result."""


def sections(docstring: str | None) -> dict[str, str]:
    """Return the text under each underlined heading. What precedes them all is under ""."""
    parts = ["", *_HEADING.split(inspect.cleandoc(docstring or ""))]
    return {title: body.strip("\n") for title, body in zip(parts[::2], parts[1::2], strict=True)}


def entries(section: str) -> list[Entry]:
    """Return the entries of a list such as Parameters."""
    found = []
    for head, body in re.findall(r"(?m)^(\S.*)((?:\n(?: .*)?$)*)", section):
        name, _, kind = head.partition(" : ")
        found.append((name.strip(), kind.strip(), inspect.cleandoc(body)))
    return found


def entry_names(listed: Iterable[Entry]) -> list[str]:
    """Return the names in some entries, of which one may describe several, as in `low, high`."""
    return [name.strip() for names, _, _ in listed for name in names.split(",")]


def modules_matching(pattern: str, *packages: str) -> Iterator[tuple[str, ast.Module]]:
    """Yield the name and the syntax tree of each module whose source has the pattern."""
    for package in packages:
        for name, source in _sources(package).items():
            if re.search(pattern, source):
                yield name, ast.parse(source)


@cache
def _sources(package: str) -> dict[str, str]:
    return {
        _module_name(path): path.read_text("utf-8")
        for path in sorted((ROOT / package).rglob("*.py"))
    }


def _module_name(path: Path) -> str:
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def anchor(heading: str) -> str:
    """Return the anchor that GitHub and the site give to a heading."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def link(heading: str, page: str = "") -> str:
    return f"[{heading}]({page}#{anchor(heading)})"


def literal(text: str) -> str:
    """Escape what Markdown would take for a tag or an emphasis, outside of backticks."""
    parts = _CODE.split(text)
    parts[::2] = [re.sub(r"[<*]", r"\\\g<0>", part) for part in parts[::2]]
    return "".join(parts)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells) if lines[2:] else ""


def block(language: str, code: str) -> str:
    return f"```{language}\n{code}\n```"


def joined(*paragraphs: str) -> str:
    return "\n\n".join(filter(None, paragraphs))
