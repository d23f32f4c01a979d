"""Names that may be spellings of one subject, such as `Rat3`, `rat_3` and `Rat03`."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from cortiscope.io.wording import listed
from cortiscope.studies.study import Study

_PREFIX = re.compile(r"^(?:sub|subj|subject)(?=[\s_.-]+\w|\d)")
_SPREADSHEET_DECIMALS = re.compile(r"^(\d+)[.,]0$")
_ACCENTS = re.compile("[\u0300-\u036f]")
_SEPARATORS = re.compile(r"[\s_.,:/#'\u200b-\u2015\ufeff-]+")


def name_key(name: str) -> tuple[str | int, ...]:
    """Return what is left without case, accents, separators, leading zeros and BIDS's `sub-`.

    A separator between two numbers counts, so `L1_12` and `L11_2` stay apart.
    """
    text = _ACCENTS.sub("", unicodedata.normalize("NFKD", name)).casefold().strip()
    text = _SPREADSHEET_DECIMALS.sub(r"\1", _PREFIX.sub("", text))
    parts = re.split(r"(\d{1,100})", text)
    words = (int(part) if part.isdecimal() else _SEPARATORS.sub("", part) for part in parts)
    return tuple(word for word in words if word != "") or (name,)


def similar_names(names: Iterable[str]) -> list[list[str]]:
    spellings = defaultdict(list)
    for name in dict.fromkeys(names):
        spellings[name_key(name)].append(name)
    return [similar for similar in spellings.values() if len(similar) > 1]


def with_names_settled(study: Study, answer: str | None) -> Study:
    """Apply `data.similar_names`. Without an answer, each set of similar names is a fault."""
    similar = similar_names(row.subject for row in study.rows)
    if answer == "same":
        first = {name: names[0] for names in similar for name in names}
        rows = [replace(row, subject=first.get(row.subject, row.subject)) for row in study.rows]
        return replace(study, rows=rows)
    if answer is None:
        return replace(study, faults=[*study.faults, *_questions(similar)])
    return study


def _questions(similar: list[list[str]]) -> Iterator[str]:
    for names in similar:
        yield (
            f"The subjects {listed(map(repr, sorted(names)))} may be one, who would then be on "
            "both sides of a split. Spell them alike, or say which holds with "
            "data.similar_names=same or data.similar_names=different."
        )
