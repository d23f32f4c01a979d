"""What the shared options do: opening recordings, and handing over a table and a page."""

import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cortiscope.experiments.run_folder import is_finished
from cortiscope.io.outputs import write_atomically, write_tables, written_together
from cortiscope.io.overwriting import check_apart, check_replaceable_output
from cortiscope.io.paths import user_path
from cortiscope.io.readers import read
from cortiscope.io.recording import Recording, without_bad_marks
from features.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_OF_A_RUN = ("predictions.csv", "report.html", "metrics.json", "config.yaml")


def open_recording(path: str, arguments: Namespace) -> Recording:
    """Apply `--sfreq`, `--unit`, `--series`, `--encoding` and `--rename`."""
    return read(path, rename=renaming(arguments), **_reading(arguments))


def open_calibration(path: str, arguments: Namespace) -> Recording:
    """Open a file of `--calibrate`. One from `stream --record` has the new names already."""
    recording = read(path, **_reading(arguments)).renamed(renaming(arguments), missing_ok=True)
    return narrowed(recording, arguments)


def files_of(recordings: Iterable[Recording]) -> list[Path]:
    return [file for recording in recordings for file in recording.files]


def renaming(arguments: Namespace) -> dict[str, str]:
    rename = {}
    for pair in items(arguments.rename):
        old, _, new = pair.rpartition("=")
        if not old or not new:
            raise InputError(f"--rename takes OLD=NEW, such as X1=Fp1, and not {pair!r}.")
        rename[old.strip()] = new.strip()
    return rename


def wanted_channels(arguments: Namespace) -> list[str]:
    return items(arguments.channels)


def narrowed(recording: Recording, arguments: Namespace) -> Recording:
    """Apply `--use-bad-channels` and `--channels` for a predictor, which derives pairs itself."""
    if wanted := wanted_channels(arguments):
        recording = recording.pick(recording.derivation(wanted).picks)
    return without_bad_marks(recording) if arguments.use_bad_channels else recording


def check_outputs(
    outputs: list[Path], inputs: list[Path], headers: Sequence[re.Pattern[str]]
) -> None:
    """Refuse outputs that would lose anything. `headers` are those of the command's tables."""
    check_apart(outputs, inputs)
    for path in outputs:
        if path.name.lower() in _OF_A_RUN and is_finished(path.parent):
            raise InputError(f"{path} belongs to a finished run. Write to another file.")
        check_replaceable_output(path, headers)


def items(words: list[str]) -> list[str]:
    """Take `A B` and `A,B` alike."""
    return [item.strip() for word in words for item in word.split(",") if item.strip()]


def _reading(arguments: Namespace) -> dict[str, Any]:
    return {key: getattr(arguments, key) for key in ("sfreq", "unit", "series", "encoding")}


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
        return [path for path in (self.out, self.report) if path]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Write all of the files or none, and only then say what was found and where it is."""
        with written_together():
            yield
        print(*self._messages, sep="\n", file=sys.stdout if self.out else sys.stderr)

    def table(self, parts: Iterable["pd.DataFrame"], separator: str, missing: str = "") -> None:
        """Write the table as its file's ending says, or else with this `separator`."""
        write_tables(self.out, parts, separator, missing)

    def conclude(self, finding: str, table: str) -> None:
        self._messages.append(finding)
        if self.out:
            self._messages.append(f"{table}: {self.out}")

    def page(self, html: str, path: Path | None = None) -> None:
        """Write a page to `--report`, or to this `path`."""
        path = path or self.report
        assert path is not None
        self.file("Report", path, html.encode())

    def file(self, what: str, path: Path, content: bytes) -> None:
        write_atomically(path, content)
        self._messages.append(f"{what}: {path}")
