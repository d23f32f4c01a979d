"""Errors that an answer would cure, which the page asks as questions."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

from cortiscope.io.channels import MissingChannelError
from features.errors import Advice, InputError, Note, warning_lines


@dataclass(frozen=True)
class FormField:
    """One thing to ask. Its answer comes back in the repeated request, under `name`."""

    name: str
    """With a dot, as in `rename.Fp1`, the answer goes into an object: {"rename": {"Fp1": ...}}."""
    label: str
    kind: Literal["text", "number", "choice", "checkbox", "recording"] = "text"
    suggestion: str | float | bool | None = None
    choices: Sequence[str | tuple[str, str]] = ()
    """Each is a value, or a value and its label."""
    hint: str = ""
    required: bool = True


class QuestionError(InputError):
    """Raised by a route or a job, to have the page ask for `fields` and try again."""

    def __init__(self, title: str, message: str, fields: Sequence[FormField]) -> None:
        super().__init__(message)
        self.title, self.fields = title, fields

    def describe(self) -> dict[str, Any]:
        fields = [asdict(field) for field in self.fields]
        return {"title": self.title, "text": str(self), "fields": fields}


def advice_in(problem: BaseException | str | None) -> Advice | None:
    """Return the advice that a warning gives, or an error, or any error that it rewords."""
    if not isinstance(problem, BaseException):
        return problem.advice if isinstance(problem, Note) else None
    if isinstance(problem, MissingChannelError):
        return Note(MissingChannelError.explained(problem)).advice  # A subclass adds to it.
    if problem.args and isinstance(problem.args[0], Advice):
        return problem.args[0]
    return advice_in(problem.__cause__)


def page_text(problem: Exception | str) -> str:
    """Return an error or a warning with the page's remedy in place of the command line's."""
    if not (advice := advice_in(problem)):
        return str(problem)
    return str(problem).replace(advice, f"{advice.cause} {advice.on_page}".strip())


def page_warnings(notes: Iterable[str], folder: Path | None = None) -> list[dict[str, Any]]:
    """Return each line's `text`, `gravity` and `details`, the gravest first.

    The files in `folder` go by their names alone.
    """
    prefix = f"{folder}{os.sep}" if folder else ""
    reworded = (note.reworded(page_text(note).replace(prefix, "")) for note in map(Note.of, notes))
    return [line._asdict() for line in warning_lines(reworded)]
