"""The error and the warning that all three packages use for what a user can mend."""

import warnings
from collections.abc import Collection


class InputError(ValueError):
    """Bad data or a bad setting. The message names the cause and the remedy."""


class InputWarning(UserWarning):
    """Something in the data that the user should know of, but that does not stop the work."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. Choose one of: {', '.join(choices)}.")
