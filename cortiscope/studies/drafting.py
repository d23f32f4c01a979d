"""A first manifest of a folder, from the names of its files and what they hold.

Method: Drafting a manifest
---------------------------
`cortiscope manifest` takes subjects and sessions from names such as `sub-01`, `Rat3` and `night2`,
and pairs recordings with their [events files, hypnograms and lists of
seizures](formats.md#events-files). Failing those, it takes labels from words that several subjects
share, as in `P1_rest.edf` or `patients/P1.edf`. A cell that it cannot know is left empty, and the
command lists the columns to fill in. It leaves the subject empty if a name has two candidates, as
`s1_p07` has. `--out` may end in `.csv`, `.tsv` or `.xlsx`, and is never replaced.

`--pattern` fills any columns from the paths instead. `*` stands for anything, and `{subject:2}`
takes two characters, as in `'SC4{subject:2}{session:1}*'` for Sleep-EDF.
"""

import os
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cortiscope.io.bids import is_bids, sidecar
from cortiscope.io.channels import MICROVOLT
from cortiscope.io.event_files.seizure_lists import lists_seizures_of
from cortiscope.io.event_files.shared import EventRequest
from cortiscope.io.events import annotated_events, read_events
from cortiscope.io.formats.choice import TABLE_ENDINGS, recordings_in
from cortiscope.io.formats.shared import NoRateError
from cortiscope.io.progress import track
from cortiscope.io.readers import read
from cortiscope.io.tables import MAX_MANIFEST_ROWS
from cortiscope.io.text import check_encoding
from cortiscope.io.wording import listed
from features.errors import Advice, InputError, warn

_SUBJECT = re.compile(
    r"(?<![a-z])(?:sub(?:j|ject)?|participant|patient|pat|mouse|rat|animal|vp|pp|id|s|p)[-_ ]?\d+",
    re.I,
)
_SESSION = re.compile(r"(?<![a-z])(?:ses(?:s|sion)?|day|night|visit)[-_ ]?\d+", re.I)
_EVENTS = re.compile(
    r"^hypnogram[-_ ]|[-_. ]?(events?|hypno(gram)?|annot(ations?)?|stages?|markers?|(sleep)?scoring"
    r"|nsrr|profusion)$",
    re.I,
)
_EVENT_ENDINGS = (".xml", ".rml", ".tse", ".tse_bi", ".csv_bi", ".ids", ".hyp")
_SEIZURE_LIST = re.compile(r"(.*summary|seizures-list.*)\.txt", re.I)
_MAX_LABELS = 8
_MAX_STEPS_UP = 2


def draft_manifest(
    folder: Path, home: Path, pattern: str | None = None, encoding: str | None = None
) -> list[dict[str, str]]:
    """Return a row for each recording, with paths relative to `home`. Empty cells are to be filled.

    `pattern` reads cells from the end of each path, as in `{label}/{subject}_*.edf`.
    """
    check_encoding(encoding)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the one that holds the recordings.")
    parser = _compile_pattern(pattern) if pattern else None
    files = recordings_in(folder)
    if len(files) > MAX_MANIFEST_ROWS:
        raise InputError(f"{folder} has over {MAX_MANIFEST_ROWS:,} recordings. Give a part of it.")
    event_files = _event_files(files, encoding)
    seizure_lists = [path for path in files if _SEIZURE_LIST.fullmatch(path.name)]
    of_events = {*event_files, *seizure_lists}
    paths = [path for path in files if path not in of_events]
    paired = _paired_events(paths, event_files)
    rows, names, unmatched = [], [], []
    for path in track(paths, "Opening recordings", len(paths)):
        name = path.relative_to(folder).as_posix()
        if parser and not (named := parser.search(name)):
            unmatched.append(name)
            continue
        try:
            row, annotated = _inspect(path, encoding)
        except InputError as error:
            warn(f"Left out: {error}")
            continue
        row |= _guess_ids(name) | (named.groupdict() if parser and named else {})
        events = sidecar(path, "events.tsv") if is_bids(path) else None
        events = events or _find_seizure_list(path, seizure_lists, encoding)
        if "label" not in row and (events := events or paired.get(path)):
            row["events"] = _relative(events, home)
        elif "label" not in row and annotated:
            row["events"] = "annotations"
        rows.append({"path": _relative(path, home)} | row)
        names.append(name)
    if unmatched:
        warn(f"Left out, as they do not fit {pattern}: {listed(unmatched, 6)}.")
    if not rows:
        fitting = f" and that fits {pattern}" if pattern else ""
        raise InputError(f"{folder} has no recording that can be read{fitting}. Check the folder.")
    if not parser:
        _guess_labels(rows, names)
    used = dict.fromkeys(key for row in rows for key in row)
    outcome = ["label"] if any("events" not in row for row in rows) else []
    if "events" in used:
        outcome.append("events")
    columns = dict.fromkeys(["path", "subject", *outcome, *used])
    return [{key: row.get(key, "") for key in columns} for row in rows]


def _compile_pattern(pattern: str) -> re.Pattern[str]:
    def part(text: str) -> str:
        if field := re.fullmatch(r"\{([A-Za-z]\w*)(?::([1-9]\d?))?\}", text, re.A):
            return f"(?P<{field[1].lower()}>[^/]{f'{{{field[2]}}}' if field[2] else '+?'})"
        return "[^/]*" if text == "*" else re.escape(text)

    if re.search(r"\{\w+\}(\{\w+\}|\*)", pattern):
        raise InputError(
            f"The pattern {pattern} does not say where a column ends. Put what follows it in the "
            "names after it, or give its number of characters, as in {subject:2}."
        )
    parts = re.split(r"(\{\w+(?::\d+)?\}|\*)", pattern.replace("\\", "/"))
    fields = [field.lower() for field in re.findall(r"\{(\w+)(?::\d+)?\}", pattern)]
    if len(set(fields)) < len(fields) or "path" in fields:
        raise InputError(f"The pattern {pattern} names a column twice, or the path. Use * instead.")
    return re.compile(rf"(?:^|/){''.join(map(part, parts))}(?:\.\w+)?(?:\.gz)?$", re.I)


def _inspect(path: Path, encoding: str | None) -> tuple[dict[str, str], bool]:
    """Return the empty cells that this file needs filled, and whether it has several states."""
    with warnings.catch_warnings(action="ignore"):  # Training gives them, with the cells filled in.
        try:
            recording = read(path, encoding=encoding)
        except NoRateError:
            return {"sfreq": "", "unit": ""}, False
        except InputError as error:
            advice = error.args[0]
            if not (isinstance(advice, Advice) and advice.option == "series"):
                raise
            return {"series": ""}, False
    stated = (channel.stated_unit for channel in recording.channels if channel.unit == MICROVOLT)
    cells = {} if all(stated) else {"unit": ""}
    return cells, len({event.label for event in annotated_events(recording)}) > 1


def _guess_ids(name: str) -> dict[str, str]:
    """Read subject and session from a path, if it is clear: a wrong guess leaks across folds."""
    cells = {}
    for column, entity, pattern in (("subject", "sub", _SUBJECT), ("session", "ses", _SESSION)):
        if match := re.search(rf"(?<![^/_]){entity}-([A-Za-z0-9]+)", name):
            cells[column] = match[1]
        elif candidates := pattern.findall(name):
            if column == "subject":
                # In `s1_p07` either may be the person, but in `rat3_p21` a whole word says which.
                candidates = [word for word in candidates if word[1].isalpha()] or candidates
                if len({re.sub(r"[-_ ]", "", word.lower()) for word in candidates}) > 1:
                    continue
            cells[column] = candidates[0]
    return cells


def _guess_labels(rows: list[dict[str, str]], names: list[str]) -> None:
    """Fill in the words by which names differ, as in `S01_rest.edf` or `patients/S01.edf`.

    Each must recur in several subjects, or it may be a person's name or a remark.
    """
    if any("events" in row or "subject" not in row for row in rows):
        return
    words = [_words(name) for name in names]
    shared = set.intersection(*map(set, words))
    labels = [
        "_".join(dict.fromkeys(word for word in path if word not in shared)) for path in words
    ]
    pairs = {(label, row["subject"]) for label, row in zip(labels, rows, strict=True)}
    people = Counter(label for label, _ in pairs)
    if "" not in people and 2 <= len(people) <= _MAX_LABELS and min(people.values()) > 1:
        for row, label in zip(rows, labels, strict=True):
            row["label"] = label


def _words(name: str) -> list[str]:
    """Return the words of a path, without its subject, its session and any numbers."""
    stem = Path(name).with_name(_stem(Path(name))).as_posix()
    rest = _SESSION.sub(" ", _SUBJECT.sub(" ", re.sub(r"(sub|ses|run)-[A-Za-z0-9]+", " ", stem)))
    return re.findall(r"[^\W\d_]{2,}", rest.lower())


def _event_files(files: Sequence[Path], encoding: str | None) -> list[Path]:
    """Return the files that hold events, of those whose names or endings suggest it."""
    signals = {path.with_suffix("") for path in files if not path.name.endswith(TABLE_ENDINGS)}
    likely = [
        path
        for path in files
        if _EVENTS.search(_stem(path))
        or (path.name.endswith(TABLE_ENDINGS) and path.with_suffix("") in signals)
    ]
    for folder in dict.fromkeys(path.parent for path in files):
        likely += (path for path in folder.iterdir() if path.suffix.lower() in _EVENT_ENDINGS)
    return [path for path in sorted(set(likely)) if _holds_events(path, encoding)]


def _find_seizure_list(path: Path, lists: Sequence[Path], encoding: str | None) -> Path | None:
    for file in (file for file in lists if file.parent == path.parent):
        with suppress(InputError):
            if lists_seizures_of(EventRequest(file, encoding=encoding), path.name):
                return file
    return None


def _holds_events(path: Path, encoding: str | None) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            return bool(read_events(path, encoding=encoding))
    except InputError:
        return False


def _paired_events(recordings: Sequence[Path], event_files: Sequence[Path]) -> dict[Path, Path]:
    """Pair two files of a folder if each is the other's clear best, by the start of their names."""
    recordings_by_start, event_files_by_start = map(_by_start, (recordings, event_files))

    def closest(file: Path, by_start: dict[tuple[Path, str], list[Path]]) -> list[Path]:
        return next((by_start[start] for start in _starts(file) if start in by_start), [])

    pairs = {}
    for path in recordings:
        best = closest(path, event_files_by_start)
        # An archive may give one scoring in two formats.
        if len(set(map(_stem, best))) != 1 or closest(best[0], recordings_by_start) != [path]:
            continue
        # Sleep-EDF's two names differ in their last letter. Numbers that differ are other people.
        event_numbers = re.findall(r"\d+", _pairing_key(best[0]))
        if re.findall(r"\d+", _pairing_key(path))[: len(event_numbers)] == event_numbers:
            pairs[path] = best[0]
    return pairs


def _by_start(files: Sequence[Path]) -> dict[tuple[Path, str], list[Path]]:
    by_start = defaultdict(list)
    for file in files:
        for start in _starts(file):
            by_start[start].append(file)
    return by_start


def _starts(file: Path) -> list[tuple[Path, str]]:
    """Return its folder with each start of its name, from the longest to the empty one."""
    folder, key = file.parent, _pairing_key(file)
    return [(folder, key[:length]) for length in range(len(key), -1, -1)]


def _pairing_key(path: Path) -> str:
    return _EVENTS.sub("", _stem(path)).lower().removesuffix(".edf") + "/"


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _relative(path: Path, home: Path) -> str:
    try:
        name = Path(os.path.relpath(path.parent.resolve() / path.name, home.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(path.absolute())
    if Path(name).parts.count("..") > _MAX_STEPS_UP:
        return str(path.absolute())
    return f"./{name}" if name[0] in "=+-@~" else name  # A spreadsheet would run it.
