"""How a command hands over its table and its page."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from cortiscope.outputs import write_atomically, write_tables


@dataclass(frozen=True)
class Delivery:
    """`--out` and `--report`. With no `--out`, the table has standard output to itself."""

    out: Path | None
    report: Path | None

    @classmethod
    def of(cls, arguments: Namespace) -> "Delivery":
        return cls(*(Path(own) if own else None for own in (arguments.out, arguments.report)))

    @property
    def paths(self) -> list[Path]:
        return [own for own in (self.out, self.report) if own]

    def table(self, parts: Iterable[pd.DataFrame], separator: str, missing: str = "") -> None:
        """Write the table as its file's ending says, or else with this `separator`."""
        write_tables(self.out, parts, separator, missing)

    def conclude(self, finding: str, table: str) -> None:
        self.tell(finding)
        if self.out:
            self.tell(f"{table}: {self.out}")

    def page(self, html: str) -> None:
        assert self.report is not None
        self.file("Report", self.report, html.encode())

    def file(self, what: str, path: Path, content: bytes) -> None:
        write_atomically(path, content)
        self.tell(f"{what}: {path}")

    def tell(self, text: str) -> None:
        print(text, file=sys.stdout if self.out else sys.stderr)
