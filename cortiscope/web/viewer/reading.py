"""The questions about a recording or a file of events that does not say how it is to be read."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cortiscope.io.formats.choice import TABLE_ENDINGS, may_hold_series
from cortiscope.io.readers import read
from cortiscope.io.recording import Recording
from cortiscope.web.viewer.endpoints import Call
from cortiscope.web.viewer.questions import FormField, QuestionError, advice_in, page_text
from features.errors import Advice, InputError, diverted_warnings
from features.mains import MAINS_HZ

_OPTION_TYPES: dict[str, Any] = {"sfreq": int | float, "rename": dict, "channels": list}
_OPTION_TYPES |= dict.fromkeys(["unit", "series", "encoding"], str)
OPTION_TITLES = {
    "sfreq": "What is the sampling rate?",
    "unit": "In which unit are the numbers?",
    "series": "Which signal is to be shown?",
    "encoding": "How is the text encoded?",
}
UNITS = {"uV": "µV", "mV": "mV", "V": "V", "nV": "nV"}
_ENCODINGS = {
    "": "UTF-8",
    "cp1252": "Western European (cp1252)",
    "cp1250": "Central European (cp1250)",
    "cp1251": "Cyrillic (cp1251)",
    "cp1253": "Greek (cp1253)",
    "cp1254": "Turkish (cp1254)",
    "gbk": "Simplified Chinese (GBK)",
    "big5": "Traditional Chinese (Big5)",
    "cp932": "Japanese (Shift JIS)",
    "cp949": "Korean (cp949)",
    "mac_roman": "Old Macintosh",
    "utf-16-le": "UTF-16",
}
_USUAL_RATES = (128, 200, 250, 256, 500, 512, 1000, 1024, 1250, 2000, 2048)
_MAX_BYTES_TO_GUESS_FROM = 5 * 10**7
_GUESS_SAMPLES = 2**15
_GUESS_BINS = 2**11
_MIN_MAINS_RATIO = 8.0


def checked_options(options: Any) -> dict[str, Any]:
    """Return the keywords of `cortiscope.read` that the page sent. A blank answer is None."""
    if not isinstance(options, dict):
        raise InputError("The reading options must be an object.")
    for name, value in options.items():
        texts = [*value, *value.values()] if isinstance(value, dict) else value
        is_text = not isinstance(texts, list) or all(isinstance(text, str) for text in texts)
        if not (
            is_text and name in _OPTION_TYPES and isinstance(value, _OPTION_TYPES[name] | None)
        ):
            raise InputError(f"The reading option {name} cannot be {value!r}.")
    return options


def read_or_ask(path: Path, options: Mapping[str, Any]) -> Recording:
    """Open a recording, or raise a `QuestionError` if an option would let it be read."""
    try:
        return read(path, **options)
    except InputError as error:
        if not (advice := advice_in(error)) or advice.option not in OPTION_TITLES:
            raise
        choices, hint = advice.choices, ""
        if advice.option == "sfreq" and not choices:
            choices, hint = _guess_rate(path, options)
        field = _field(advice.option, next(iter(choices), None), choices, hint, required=True)
        text = page_text(error).replace(str(path), path.name)
        raise QuestionError(OPTION_TITLES[advice.option], text, [field]) from error


def ask_unit(path: Path, recording: Recording, warnings: Iterable[str]) -> None:
    """Raise a `QuestionError` if the file states no unit, or one that seems to be wrong."""
    is_stated = any(channel.stated_unit for channel in recording.channels)
    for advice in filter(None, map(advice_in, warnings)):
        if advice.option == "unit" and (advice.choices or not is_stated):
            text = advice.cause.replace(str(path), path.name)
            field = _field("unit", next(iter(advice.choices), None))
            raise QuestionError(OPTION_TITLES["unit"], text, [field])


class EventAnswers(NamedTuple):
    """What the page has answered about a file of events, as keywords of `hypnogram_for`."""

    stage_seconds: float | None = None
    offset: float | None = None
    column: str | None = None
    encoding: str | None = None

    @classmethod
    def of(cls, call: Call, encoding: str | None) -> "EventAnswers":
        """`encoding` is the recording's."""
        seconds, offset = map(call.optional_number, ("stageSeconds", "offset"))
        if seconds is not None and seconds <= 0:
            raise InputError(f"Each stage must last more than 0 s, and not {seconds:g} s.")
        column = call.text("column", "") or None
        return cls(seconds, offset, column, call.text("encoding", "") or encoding)


@contextmanager
def asking_about_events(path: Path) -> Iterator[None]:
    """Turn an error that one of the `EventAnswers` would cure into a `QuestionError`."""
    try:
        yield
    except InputError as error:
        if not (advice := advice_in(error)) or not (fields := _event_fields(advice)):
            raise
        text = page_text(error).replace(f"{path.parent}{os.sep}", "")
        raise QuestionError(f"How is {path.name} to be read?", text, fields) from error


def _event_fields(advice: Advice) -> list[FormField]:
    likely = next(iter(advice.choices), None)
    offset = FormField(
        "offset", "Offset (s)", "number", hint="It is added to every time in the file."
    )
    if advice.option == "offset":
        return [replace(offset, suggestion=likely)]
    if advice.option == "stage_seconds":
        seconds = FormField("stageSeconds", "Each stage lasts (s)", "number", likely)
        return [seconds, replace(offset, required=False)]
    if advice.option == "column" and advice.choices:
        return [FormField("column", "Scorer", "choice", likely, [*map(str, advice.choices)])]
    return [_field("encoding", likely, required=True)] if advice.option == "encoding" else []


def reading_fields(
    path: Path, options: Mapping[str, Any], warnings: Iterable[str]
) -> list[FormField]:
    """Return the options that can be changed for an open recording, with their present values."""
    advised = {advice.option: advice.choices for advice in filter(None, map(advice_in, warnings))}
    applies = {
        "sfreq": "sfreq" in advised,
        "unit": True,
        "series": may_hold_series(path),
        "encoding": path.name.lower().endswith(TABLE_ENDINGS),
    }
    return [
        _field(option, options.get(option), advised.get(option, ()))
        for option in OPTION_TITLES
        if applies[option] or option in options
    ]


def _field(
    option: str, value: Any, choices: Iterable[Any] = (), hint: str = "", required: bool = False
) -> FormField:
    if option == "sfreq":
        return FormField(
            option, "Sampling rate (Hz)", "number", value, hint=hint, required=required
        )
    if option == "series":
        kind: Any = "choice" if choices else "text"
        return FormField(option, "Signal", kind, value, list(choices), required=required)
    labels = {"": "As the file states, or else µV"} | UNITS if option == "unit" else _ENCODINGS
    offered = [*labels.items(), *([(value, value)] if value and value not in labels else [])]
    return FormField(option, option.capitalize(), "choice", value, offered, required=required)


def _guess_rate(path: Path, options: Mapping[str, Any]) -> tuple[list[float], str]:
    """Return the likely rate, if there is one, and the grounds for it."""
    if named := re.search(r"(\d+(?:\.\d+)?)[ _-]?(k?)hz", path.name, re.I):
        return [float(named[1]) * (1000 if named[2] else 1)], "Suggested by the file's name."
    if path.stat().st_size <= _MAX_BYTES_TO_GUESS_FROM:
        with suppress(InputError), diverted_warnings():
            if found := _rate_by_mains(read(path, **{**options, "sfreq": 1000})):
                rate, mains = found
                return [rate], f"A guess: at this rate, its sharp line is the mains of {mains} Hz."
    return [], "It is in the amplifier's settings, or in the notes of the study."


def _rate_by_mains(recording: Recording) -> tuple[int, int] | None:
    """Return the usual rate, and the mains frequency, that explain a line in the spectrum."""
    count = min(recording.source.segments[-1].stop, _GUESS_SAMPLES) // _GUESS_BINS * _GUESS_BINS
    if count < 4 * _GUESS_BINS:
        return None
    rows = range(min(len(recording.channels), 32))
    pieces = np.nan_to_num(recording.pick(rows).samples(0, count)).reshape(-1, _GUESS_BINS)
    pieces = (pieces - pieces.mean(axis=1, keepdims=True)) * np.hanning(_GUESS_BINS)
    power = np.square(np.abs(np.fft.rfft(pieces))).mean(axis=0)
    candidates = []
    for rate in _USUAL_RATES:
        for mains in MAINS_HZ:
            line = round(mains / rate * _GUESS_BINS)
            near = power[line - 12 : line + 13]
            if near.argmax() == 12 and power[line] > _MIN_MAINS_RATIO * np.median(near):
                candidates.append((line, rate, mains))
    # The lowest line is the mains itself, and the others are its harmonics.
    return min(candidates)[1:] if candidates else None
