"""Text files as people save them: their lines, and numbers with a decimal point or comma.

Format: Text encodings
----------------------
Text is UTF-8, or the UTF-16 or UTF-32 that its byte-order mark names. Any other file is refused
with the first line that is not UTF-8. Save it as UTF-8 (in Excel, "CSV UTF-8"), or name its
encoding:

- `data.encoding=cp1250` for `train` and `evaluate`, or `+data.encoding=cp1250` with a `config.yaml`
  that lacks the key;
- `--encoding gbk` for the other commands;
- `encoding="cp1252"` for `cortiscope.read` and `Predictor.predict`.

Any of Python's codecs can be named. It holds for every text file with no byte-order mark that the
command reads: manifests, events, hypnograms, tables of signals and spikes, BIDS tables, protocols
and rules. So if only some files are in a code page, convert those. Excel workbooks, JSON, EDF,
BrainVision and XML that declares its encoding need none.

Format: Size limits
-------------------
Larger input is refused. Predictors have limits of their own.

- **Channels of a recording:** 4,096.
- **Rows of a manifest:** 100,000. Reading stops after 200 rows with faults.
- **Rows of an events file:** 1,000,000.
- **A scoring in XML:** 128 MB.
- **Characters in a line:** 1,048,576.
- **Empty lines in a text file:** 1,100,000 more than its other lines.
- **A gzip file of text, unpacked:** 200 times its size, or 8 MB if that is more.
- **A workbook, unpacked:** 1 GB.
- **A YAML file: a config, a protocol or rules:** 262,144 characters, 32 levels, and 10,000 values
  once each alias and `${...}` is written out. Only a config may have aliases.
- **Jobs of a grid, and values of a `range`:** 10,000.
- **Brackets within brackets, in a setting:** 16.
- **Characters in the name of a file or folder:** 255.
"""

import codecs
import gzip
import io
import math
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from cortiscope.io.paths import check_reachable
from features.errors import InputError, advise, warn

GZIP_SIGNATURE = b"\x1f\x8b"
# That of UTF-32 begins with that of UTF-16, and so comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_ENCODING_REMEDY = (
    "Save it as UTF-8 (in Excel, CSV UTF-8), or name its encoding, such as cp1252 or gbk, with "
    "--encoding (for train and evaluate data.encoding, in Python encoding=)."
)
_MAX_LINE_CHARACTERS = 2**20
_MAX_EMPTY_LINES = 1_100_000  # Excel may save all of a sheet's 1,048,576 rows.
_MAX_GZIP_RATIO = 200
_GZIP_BYTES_AT_ANY_RATIO = 2**23
EMPTY_ROW = ' \t\r\n,;"|\xa0'
"""The characters of a row that holds nothing."""

_MISSING = ("", "n/a", "na", "nan", "#n/a", "null", "none", "-")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d++[.,]?\d*+|[.,]\d+)(e[+-]?\d+)?", re.I | re.A)
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.A)
# Group 1 is the thousands separator, and group 2 the decimal mark.
_GROUPED_NUMBER = re.compile(
    r"[+-]?[1-9]\d{0,2}([ '\u2019.,])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.A
)


def check_encoding(encoding: str | None) -> None:
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, ValueError):
        raise InputError(
            f"The encoding {encoding!r} is not known. Give one such as cp1252, gbk or utf-8."
        ) from None


def read_lines(
    path: Path, encoding: str | None = None, whole: bool = True, verbatim: bool = False
) -> Iterator[str]:
    """Yield the lines of a text file, which may be gzipped.

    A byte-order mark names the encoding. With none, it is `encoding`, or else UTF-8. A gzip file
    that is cut short is refused if it is needed `whole`, and is otherwise read with a warning.
    Unless `verbatim`, zero-width spaces are dropped and accents are composed (NFC).
    """
    check_encoding(encoding)
    check_reachable(path)
    opener: Any = gzip.open if starts_with(path, GZIP_SIGNATURE) else open
    number = empty = 0
    try:
        if opener is gzip.open:
            _check_unpacked_size(path)
        with opener(path, "rb") as file:
            start = file.peek(4)
            marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark))
            encoding = next(marked, encoding or "UTF-8")
            with io.TextIOWrapper(file, encoding) as text:
                lines = iter(partial(text.readline, _MAX_LINE_CHARACTERS), "")
                for number, line in enumerate(lines, 1):
                    yield (cleaned := _cleaned(line, path, number, verbatim))
                    # A file may have an empty line after each other, as Python writes on Windows.
                    if not cleaned.strip(EMPTY_ROW) and (
                        2 * (empty := empty + 1) - number > _MAX_EMPTY_LINES
                    ):
                        raise InputError(
                            f"{path} has more empty lines than the limit of {_MAX_EMPTY_LINES:,}. "
                            "Remove them, or export it again."
                        )
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):  # Text is decoded a block ahead of the lines.
            ahead = error.object[: error.start].decode(error.encoding, "ignore")
            number += len(re.findall(r"\r\n?|\n", ahead))
        cause = f"{path}, line {number + 1}: this is not {encoding} text."
        raise InputError(advise(cause, _ENCODING_REMEDY, "encoding", ["cp1252"])) from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        if whole or not number or not isinstance(error, EOFError):
            raise InputError(f"{path} is a damaged gzip file. Copy or export it again.") from error
        warn(f"{path} is cut short. What it holds is read.")
    except OSError as error:
        problem = f"cannot be read: {error.strerror}" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Give the path of a table.") from error


def _check_unpacked_size(path: Path) -> None:
    """Refuse at once a small gzip file whose text would take many minutes to read."""
    limit = max(_MAX_GZIP_RATIO * path.stat().st_size, _GZIP_BYTES_AT_ANY_RATIO)
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4, 0))
        stated = int.from_bytes(file.read(), "little")
    # The last four bytes state the size, unless the file is cut short. So they are only a hint.
    with suppress(EOFError, zlib.error, gzip.BadGzipFile), gzip.open(path) as unpacked:
        if stated > limit and unpacked.seek(limit + 1) > limit:
            raise InputError(
                f"{path} unpacks to more than the limit of {_MAX_GZIP_RATIO} times its size, so it "
                "holds little but repeated or empty lines. If it is sound, unpack it first."
            )


def _cleaned(line: str, path: Path, number: int, verbatim: bool) -> str:
    if len(line) == _MAX_LINE_CHARACTERS:
        raise InputError(
            f"{path} has a line of over {_MAX_LINE_CHARACTERS:,} characters. If it holds a whole "
            "channel, save the table transposed."
        )
    line = line.rstrip("\0\x1a")  # A crash, or DOS, may pad the end of a file.
    if "\0" in line:
        cause = (
            f"{path} is not text, or is UTF-16 with no byte-order mark: line {number} holds a null "
            "character."
        )
        raise InputError(advise(cause, _ENCODING_REMEDY, "encoding", ["utf-16-le"]))
    if verbatim or line.isascii():
        return line.removeprefix("\ufeff")
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", line))


def starts_with(path: Path, signature: bytes) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(signature)) == signature
    return False


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    text = _ascii_digits(cell)
    return bool(_PLAIN_NUMBER.fullmatch(text) or _GROUPED_NUMBER.fullmatch(text))


def may_mark_thousands(cell: str) -> bool:
    """Tell a number such as `1.234` or `1,234`, whose mark has two readings."""
    return _AMBIGUOUS_NUMBER.fullmatch(_ascii_digits(cell)) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that some cells show beyond doubt, unless they disagree."""
    marks = set()
    for text in map(_ascii_digits, cells):
        if _AMBIGUOUS_NUMBER.fullmatch(text):
            continue
        if _PLAIN_NUMBER.fullmatch(text):
            marks |= set(text) & {".", ","}
        elif (grouped := _GROUPED_NUMBER.fullmatch(text)) and grouped[2]:
            marks.add(grouped[2])
    return marks.pop() if len(marks) == 1 else None


def parse_number(cell: str, what: str, mark: str | None = None) -> float | None:
    """Return None for an empty cell. `mark` is the table's decimal mark, if that is known."""
    text = _ascii_digits(cell)
    if is_missing(text):
        return None
    if _AMBIGUOUS_NUMBER.fullmatch(text) and ("," in text) != (mark == ","):
        sign, name = (",", "comma") if "," in text else (".", "point")
        raise InputError(
            f"{what} is {text!r}, in which the {name} may mark thousands or decimals. "
            f"Write {text.replace(sign, '')} or {text.replace(sign, mark or '.')}."
        )
    if not _PLAIN_NUMBER.fullmatch(text):
        if not (grouped := _GROUPED_NUMBER.fullmatch(text)):
            raise InputError(f"{what} is {cell[:40]!r}. Write a plain number, such as 2.5.")
        text = text.replace(grouped[1], "")
    if math.isinf(value := float(text.replace(",", "."))):
        raise InputError(f"{what} is {cell[:40]!r}, which is too large. Correct it.")
    return value


def _ascii_digits(cell: str) -> str:
    """Replace full-width digits, no-break spaces and the typographic minus sign."""
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
