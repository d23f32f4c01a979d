"""`features` and `decoders` are common names, which a user's own module may have too."""

from importlib.util import find_spec
from pathlib import Path


def check_not_shadowed() -> None:
    home = Path(__file__).resolve().parents[1]
    for name in ("features", "decoders"):
        spec = find_spec(name)
        if spec and spec.origin and Path(spec.origin).resolve().parent != (home / name).resolve():
            raise ImportError(
                f"{spec.origin} hides the package '{name}', which is part of cortiscope. "
                "Rename it, or run from another folder."
            )
