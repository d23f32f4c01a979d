"""Text as people save it: files in any encoding, and numbers with a decimal point or comma."""

import codecs
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from typing import IO, cast

from features.errors import InputError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Each with the letters beyond ASCII of the languages that use it, likeliest first.
_WESTERN = ("àáâãäåæçèéêëìíîïñòóôõöøùúûüßœºª",)
_CODE_PAGES = {
    "cp1252": _WESTERN,
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíľĺňóôŕšťúýž", "áéíóöőúüű", "čćđšž", "ăâîşţ"),
    "cp1254": ("çğıöşüİ",),
    "mac_roman": _WESTERN,
    "cp850": _WESTERN,
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5"]
_SYMBOLS = "µ°–—‘’“”€\xa0"  # noqa: RUF001
_BLOCK = 2**20

_LONGEST_LINE = 2**20
"""In characters. A spreadsheet's cell holds 32,767."""

_MISSING = ("", "n/a", "na", "nan", "#n/a", "null", "none", "-")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.I | re.A)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’.,])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.A)  # noqa: RUF001


class TextFile:
    """Can be iterated more than once, and is never held whole. It may be gzipped."""

    def __init__(self, path: Path, whole: bool = False) -> None:
        """If it is needed `whole`, one that is cut short is refused."""
        self.path, self._whole = path, whole
        try:
            self.encoding = self._encoding()
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise self._damaged() from error
        except OSError as error:
            problem = f"cannot be read: {error.strerror}" if path.exists() else "does not exist"
            raise InputError(f"{path} {problem}. Give the path of a table.") from error

    def __iter__(self) -> Iterator[str]:
        with io.TextIOWrapper(self._open(), self.encoding, errors="replace") as file:
            try:
                for line in iter(partial(file.readline, _LONGEST_LINE), ""):
                    if len(line) == _LONGEST_LINE:
                        raise InputError(
                            f"{self.path} has a line of over {_LONGEST_LINE:,} characters. If it "
                            "holds a whole channel, save the table transposed."
                        )
                    line = line.rstrip("\0\x1a")  # A crash, or DOS, may pad the end.
                    if "\0" in line:
                        raise InputError(f"{self.path} is not text. Give a CSV or TSV table.")
                    if not line.isascii():
                        line = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", line))
                    yield line
            except EOFError as error:
                if self._whole:
                    raise self._damaged() from error
                warn(f"{self.path} is cut short. What it holds is read.")
            except (zlib.error, gzip.BadGzipFile) as error:
                raise self._damaged() from error

    def _damaged(self) -> InputError:
        return InputError(f"{self.path} is a damaged gzip file. Copy or export it again.")

    def _open(self) -> IO[bytes]:
        with self.path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
        return cast(IO[bytes], gzip.open(self.path)) if packed else self.path.open("rb")

    def _encoding(self) -> str:
        with self._open() as file:
            start = file.read(64)
            if marked := [name for mark, name in _MARKS.items() if start.startswith(mark)]:
                return marked[0]
            even, odd = start[::2].count(0), start[1::2].count(0)
            if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 16:
                return "utf-16-be" if even > odd else "utf-16-le"
            file.seek(0)
            decoder, block = codecs.getincrementaldecoder("utf-8")(), b""
            try:
                with suppress(EOFError):
                    while (block := file.read(_BLOCK)) and b"\0" not in block.rstrip(b"\0"):
                        decoder.decode(block)
                return "utf-8"
            except UnicodeDecodeError:
                pass
        cells = re.finditer(rb'[^,;\t\r\n"]+', block)
        non_ascii = islice((cell[0].strip() for cell in cells if not cell[0].isascii()), 2000)
        foreign = list(dict.fromkeys(non_ascii))[:200] or [b""]
        encoding = _code_page(foreign, self.path.parent)
        warn(
            f"{self.path} is not UTF-8, so it is read as {encoding.replace('cp12', 'Windows-12')}, "
            f"as in {foreign[0].decode(encoding, 'replace')[:40]!r}. "
            "If its names come out wrong, save it as CSV UTF-8."
        )
        return encoding


def _code_page(cells: list[bytes], folder: Path) -> str:
    """Go by the files that the cells name, or else by whether they spell some language.

    A table has too few such letters for a statistical detector alone.
    """
    readings = {}
    for encoding in (*_CODE_PAGES, *_OTHER_SCRIPTS):
        with suppress(UnicodeDecodeError):
            readings[encoding] = [cell.decode(encoding) for cell in cells]

    def named(encoding: str) -> int:
        with suppress(OSError, ValueError):
            return sum((folder / cell.replace("\\", "/")).exists() for cell in readings[encoding])
        return 0

    def misfits(encoding: str) -> int:
        text = " ".join(readings[encoding])
        letters = [char for char in text if not char.isascii() and char not in _SYMBOLS]
        odd = len(re.findall(r"[a-z][^\x00-\x7f\w\u2019\u2013\xa0]+[a-z]", text))
        odd += sum(a.islower() and b.isupper() and not b.isascii() for a, b in pairwise(text))
        return odd + min(
            sum(letter not in alphabet and letter.lower() not in alphabet for letter in letters)
            for alphabet in _CODE_PAGES[encoding]
        )

    if readings and named(best := max(readings, key=named)):
        return best
    latin = min((page for page in _CODE_PAGES if page in readings), key=misfits, default="cp1252")
    words = b" ".join(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", b" ".join(cells)))
    spelled = re.search(rb"[\x80-\xff]{2}", words) and sum(b > 127 for b in words) > 0.6 * len(
        words
    )
    if not spelled:  # in another script
        return latin
    from charset_normalizer import from_bytes

    guess = from_bytes(b" ".join([words] * 8), cp_isolation=_OTHER_SCRIPTS).best()
    return guess.encoding if guess else latin


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    text = _normal(cell)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the mark that some cells show beyond doubt, unless they disagree."""
    marks = set()
    for text in map(_normal, cells):
        if _EITHER.fullmatch(text):
            continue
        if _PLAIN.fullmatch(text):
            marks |= set(text) & {".", ","}
        elif (grouped := _GROUPED.fullmatch(text)) and grouped[2]:
            marks.add(grouped[2])
    return marks.pop() if len(marks) == 1 else None


def parse_number(cell: str, what: str, mark: str | None = None) -> float | None:
    """Return None for an empty cell. `mark` is the table's decimal mark, if that is known."""
    text = _normal(cell)
    if is_missing(text):
        return None
    if _EITHER.fullmatch(text) and ("," in text) != (mark == ","):
        sign, name = (",", "comma") if "," in text else (".", "point")
        raise InputError(
            f"{what} is {text!r}, in which the {name} may mark thousands or decimals. "
            f"Write {text.replace(sign, '')} or {text.replace(sign, mark or '.')}."
        )
    if not _PLAIN.fullmatch(text):
        if not (grouped := _GROUPED.fullmatch(text)):
            raise InputError(f"{what} is {cell[:40]!r}. Write a plain number, such as 2.5.")
        text = text.replace(grouped[1], "")
    value = float(text.replace(",", "."))
    if abs(value) == float("inf"):
        raise InputError(f"{what} is {cell[:40]!r}, which is too large. Correct it.")
    return value


def _normal(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
