"""The error and the warning that all three packages use for what a user can mend."""

import sys
import traceback
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple, Self, get_args

Gravity = Literal["grave", "caution", "minor"]
"""The result may be invalid; it needs a check, or is limited; or it stands, as when a few windows
are left out."""

PRESETS = ("default", "paper")

_MAX_UNFOLDED = 3
_receiver = ContextVar[Callable[["Note"], None] | None]("receiver", default=None)


class InputError(ValueError):
    """Bad data or a bad setting. The message names the cause and the remedy.

    It is a `ValueError`. On the command line it gives the exit status 2.

    Examples
    --------
    >>> import cortiscope
    >>> try:
    ...     cortiscope.read("night.edf", unit="furlong")
    ... except cortiscope.InputError as error:
    ...     print(error)
    The unit 'furlong' is not known. Use V, mV, uV, µV or nV, or a factor such as x1000.
    """


class InputWarning(UserWarning):
    """Something in the data that the user should know of, but that does not stop the work.

    It is a `UserWarning`, so Python's filters can silence it or make it an error.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> import cortiscope
    >>> np.save("bare.npy", np.random.default_rng(0).normal(0, 20, 1000))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     recording = cortiscope.read("bare.npy", sfreq=250)  # It states no unit.
    >>> caught[0].category is cortiscope.InputWarning
    True
    """


class Advice(str):
    """A message whose remedy is to give an option, which a page can ask for instead."""

    cause: str
    """The message without the remedy."""
    option: str
    choices: Sequence[str | float]
    """Values that the file allows. With none, the user must know."""
    on_page: str
    """The remedy in the words of the viewer's page, which has no options."""


def advise(
    cause: str, remedy: str, option: str, choices: Iterable[str | float] = (), on_page: str = ""
) -> Advice:
    """Return the message for an error or a warning. The likeliest of `choices` comes first."""
    advice = Advice(f"{cause} {remedy}")
    advice.cause, advice.option, advice.choices = cause, option, list(choices)
    advice.on_page = on_page
    return advice


class Note(str):
    """A warning's text, with its gravity. Plain text counts as a caution."""

    gravity: Gravity
    kind: str
    """Many notes of one kind are folded into one line. Those with none never are."""
    heading: str
    """That line. By default, it is the first of the notes."""
    advice: Advice | None = None

    def __new__(
        cls, text: str, gravity: Gravity = "caution", kind: str = "", heading: str = ""
    ) -> Self:
        note = super().__new__(cls, text)
        note.gravity, note.kind, note.heading = gravity, kind, heading
        if isinstance(text, Advice):
            note.advice = text
        return note

    @classmethod
    def of(cls, message: Warning | str) -> Self:
        text = message.args[0] if isinstance(message, InputWarning) and message.args else message
        return text if isinstance(text, cls) else cls(str(message))

    @property
    def grade(self) -> tuple[Gravity, str, str]:
        """What must be stored beside the text, for `Note(text, *grade)` to restore the note."""
        return self.gravity, self.kind, self.heading

    def reworded(self, text: str) -> "Note":
        return Note(text, *self.grade)


class WarningLine(NamedTuple):
    text: str
    gravity: Gravity
    details: Sequence[str] = ()
    """The warnings that are folded into it."""


def warn(message: str, gravity: Gravity = "caution", heading: str = "") -> None:
    """Give an `InputWarning`. A `Note` keeps its own gravity.

    Warnings from one line of code are of one kind, and `heading` sums them up. Grave ones each
    keep their own line, unless they have a heading.
    """
    if not isinstance(message, Note):
        caller = sys._getframe(1)
        kind = f"{caller.f_globals.get('__name__')}:{caller.f_lineno}"
        message = Note(message, gravity, kind if heading or gravity != "grave" else "", heading)
    if receive := _receiver.get():
        receive(message)
    else:
        warnings.warn(InputWarning(message), stacklevel=_level_of_user())


def _level_of_user() -> int:
    """Return the `stacklevel` at which a warning names the line that called our packages."""
    frames = traceback.walk_stack(sys._getframe(1))
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames]
    ours = ("cortiscope", "decoders", "features")
    return max(level for level, package in enumerate(packages, 1) if package in ours) + 1


def by_gravity(messages: Iterable[str]) -> list[Note]:
    """Put the gravest first, and otherwise keep the order."""
    return sorted(map(Note.of, messages), key=lambda note: get_args(Gravity).index(note.gravity))


def warning_lines(messages: Iterable[str]) -> list[WarningLine]:
    """Sort warnings by gravity, and fold each kind of which there are many into one line."""
    kinds: dict[object, list[Note]] = {}
    for number, note in enumerate(by_gravity(messages)):
        kinds.setdefault(note.grade if note.kind else number, []).append(note)
    lines = []
    for notes in kinds.values():
        first = notes[0]
        if len(notes) <= _MAX_UNFOLDED:
            lines += [WarningLine(note, note.gravity) for note in notes]
        elif first.heading:
            lines.append(
                WarningLine(f"{first.heading} ({len(notes)} warnings)", first.gravity, notes)
            )
        else:
            text = f"{first} ({len(notes) - 1} more of this kind)"
            lines.append(WarningLine(text, first.gravity, notes[1:]))
    return lines


def first_line(error: BaseException) -> str:
    """Return the start of a library's error, to be quoted within a message of ours."""
    return str(error).strip().partition("\n")[0][:200].rstrip(".") or type(error).__name__


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. Choose one of: {', '.join(choices)}.")


def is_paper(preset: object, name: str = "preset") -> bool:
    """Tell whether a preset asks for the published method, and refuse one that is unknown."""
    check_choice(name, preset, PRESETS)
    return preset == "paper"


@contextmanager
def errors_about(subject: object) -> Iterator[None]:
    """Open the message of any `InputError` with what it concerns, such as a file's name."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error


@contextmanager
def diverted_warnings(receive: Callable[[Note], None] = lambda note: None) -> Iterator[None]:
    """Hand this thread's warnings about the input to `receive`, which by default drops them.

    They bypass the module `warnings`, whose filters and handler all threads share.
    """
    token = _receiver.set(receive)
    try:
        yield
    finally:
        _receiver.reset(token)


def silenced_warnings() -> AbstractContextManager[None]:
    """Drop the warnings about the input, as when they will come again."""
    if _receiver.get():
        return diverted_warnings()
    return warnings.catch_warnings(action="ignore", category=InputWarning)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect each distinct warning about the input, while it is shown as usual."""
    notes: list[str] = []
    if pass_on := _receiver.get():

        def receive(note: Note) -> None:
            if note not in notes:
                notes.append(note)
                pass_on(note)

        with diverted_warnings(receive):
            yield notes
        return
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
            if issubclass(category, InputWarning):
                if str(message) in notes:
                    return
                notes.append(Note.of(message))
            show(message, category, *rest, **more)

        warnings.showwarning = keep
        yield notes
