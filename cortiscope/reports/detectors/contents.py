"""The part of a page of `cortiscope detect` that is particular to one detector."""

from collections.abc import Sequence
from typing import NamedTuple

from cortiscope.reports.parts.page import Facts, Section


class DetectorPage(NamedTuple):
    title: str
    sections: Sequence[Section]
    facts: Facts
    badges: Sequence[str] = ()
    notes: Sequence[str] = ()
