"""Keeping the warnings of a piece of work, so that its report can repeat them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from features.errors import InputWarning


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect each distinct warning about the input, while it is shown as usual."""
    notes: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
            if issubclass(category, InputWarning):
                if str(message) in notes:
                    return
                notes.append(str(message))
            show(message, category, *rest, **more)

        warnings.showwarning = keep
        yield notes
