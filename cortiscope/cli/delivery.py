"""How a command hands over its table and its page."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from cortiscope.io.outputs import write_atomically, write_tables, written_together
from cortiscope.io.paths import user_path


@dataclass(frozen=True)
class Delivery:
    """`--out` and `--report`. With no `--out`, the table has standard output to itself."""

    out: Path | None
    report: Path | None
    _messages: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, arguments: Namespace) -> "Delivery":
        typed = (arguments.out, arguments.report)
        out, report = (user_path(path) if path else None for path in typed)
        return cls(out, report)

    @property
    def paths(self) -> list[Path]:
        return [own for own in (self.out, self.report) if own]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Write all of the files or none, and only then say what was found and where it is."""
        with written_together():
            yield
        print(*self._messages, sep="\n", file=sys.stdout if self.out else sys.stderr)

    def table(self, parts: Iterable[pd.DataFrame], separator: str, missing: str = "") -> None:
        """Write the table as its file's ending says, or else with this `separator`."""
        write_tables(self.out, parts, separator, missing)

    def conclude(self, finding: str, table: str) -> None:
        self._messages.append(finding)
        if self.out:
            self._messages.append(f"{table}: {self.out}")

    def page(self, html: str) -> None:
        assert self.report is not None
        self.file("Report", self.report, html.encode())

    def file(self, what: str, path: Path, content: bytes) -> None:
        write_atomically(path, content)
        self._messages.append(f"{what}: {path}")
