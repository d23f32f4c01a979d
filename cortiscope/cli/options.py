"""What the shared options do: opening recordings, and writing a table and a report."""

import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from cortiscope.experiments.run_folder import is_finished
from cortiscope.io.formats.choice import may_hold_series
from cortiscope.io.outputs import write_atomically, write_tables, written_together
from cortiscope.io.overwriting import check_apart, check_replaceable_output
from cortiscope.io.paths import user_path
from cortiscope.io.readers import read
from cortiscope.io.recording import Recording, for_predictor
from cortiscope.io.run_files import CONFIG, METRICS, PREDICTIONS, REPORT
from features.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def open_recording(path: str, arguments: Namespace) -> Recording:
    """Apply `--sfreq`, `--unit`, `--series`, `--encoding` and `--rename`."""
    check_series(path, arguments)
    return read(path, rename=parse_rename(arguments), **read_options(arguments))


def check_series(path: str, arguments: Namespace) -> None:
    if arguments.series and not may_hold_series(user_path(path)):
        refuse_options(arguments, ["series"], f"{path} is in a format that holds just one signal")


def refuse_study_options(arguments: Namespace) -> None:
    refuse_options(arguments, ["jobs", "by", "baseline", "where", "pages"], "there is no --study")


def refuse_options(arguments: Namespace, names: Iterable[str], cause: str) -> None:
    """Refuse the first of these options that is given, as it can have no effect."""
    for name in names:
        value = getattr(arguments, name, None)
        if value is not False and value not in (None, []):
            option = f"--{name.replace('_', '-')}"
            raise InputError(f"{option} has no effect, since {cause}. Leave it out.")


def open_calibration(path: str, arguments: Namespace) -> Recording:
    """Open a file of `--calibrate`. One from `stream --record` has the new names already."""
    recording = read(path, **read_options(arguments)).renamed(
        parse_rename(arguments), missing_ok=True
    )
    return apply_channel_options(recording, arguments)


def recording_files(recordings: Iterable[Recording]) -> list[Path]:
    return [file for recording in recordings for file in recording.files]


def parse_rename(arguments: Namespace) -> dict[str, str]:
    rename = {}
    for pair in split_commas(arguments.rename):
        old, _, new = pair.rpartition("=")
        if not old or not new:
            raise InputError(f"--rename takes OLD=NEW, such as X1=Fp1, and not {pair!r}.")
        rename[old.strip()] = new.strip()
    return rename


def parse_where(word: str) -> tuple[str, str]:
    column, _, value = map(str.strip, word.partition("="))
    if not column or not value:
        raise InputError(f"--where takes COLUMN=VALUE, such as label=rest, and not {word!r}.")
    return column, value


def apply_channel_options(recording: Recording, arguments: Namespace) -> Recording:
    """Apply `--use-bad-channels` and `--channels`."""
    return for_predictor(recording, split_commas(arguments.channels), arguments.use_bad_channels)


def check_outputs(
    outputs: list[Path], inputs: list[Path], headers: Sequence[re.Pattern[str]]
) -> None:
    """Refuse outputs that would lose anything. `headers` are those of the command's tables."""
    check_apart(outputs, inputs)
    for path in outputs:
        if path.name.lower() in (PREDICTIONS, REPORT, METRICS, CONFIG) and is_finished(path.parent):
            raise InputError(f"{path} belongs to a finished run. Write to another file.")
        check_replaceable_output(path, headers)


def split_commas(words: list[str]) -> list[str]:
    """Take `A B` and `A,B` alike."""
    return [item.strip() for word in words for item in word.split(",") if item.strip()]


def read_options(arguments: Namespace) -> dict[str, Any]:
    return {key: getattr(arguments, key) for key in ("sfreq", "unit", "series", "encoding")}


@dataclass(frozen=True)
class ResultWriter:
    """Writes `--out` and `--report`. With no `--out`, the table has standard output to itself."""

    out: Path | None
    report: Path | None
    _messages: list[str] = field(default_factory=list)

    @classmethod
    def from_arguments(cls, arguments: Namespace) -> Self:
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

    def write_table(
        self, parts: Iterable["pd.DataFrame"], separator: str, missing: str = ""
    ) -> None:
        """Write the table as its file's ending says, or else with this `separator`."""
        write_tables(self.out, parts, separator, missing)

    def add_summary(self, finding: str, label: str) -> None:
        """Keep the finding to be printed, and the table's path under this `label`."""
        self._messages.append(finding)
        if self.out:
            self._messages.append(f"{label}: {self.out}")

    def write_page(self, html: str, path: Path | None = None) -> None:
        """Write a page to `--report`, or to this `path`."""
        path = path or self.report
        assert path is not None
        self.write_file("Report", path, html.encode())

    def write_file(self, label: str, path: Path, content: bytes) -> None:
        write_atomically(path, content)
        self.add_path(label, path)

    def add_path(self, label: str, path: Path) -> None:
        self._messages.append(f"{label}: {path}")
