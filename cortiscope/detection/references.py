"""A reference set of ripples, as a file."""

import json
from pathlib import Path

from features.epilepsy.reference import Reference
from features.errors import InputError


def read_reference(path: Path, usable: bool = True) -> Reference:
    """One that is only to be added to need not be `usable` yet."""
    try:
        reference = Reference.of(json.loads(path.read_bytes()))
        if usable:
            reference.check_usable()
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (OSError, ValueError, RecursionError) as error:
        problem = "is no JSON file" if path.exists() else "does not exist"
        raise InputError(
            f"{path} {problem}. Make a reference set with --save-reference."
        ) from error
    return reference
