"""`cortiscope name`."""

from argparse import Namespace
from pathlib import Path

from cortiscope.io.outputs import check_writable, write_atomically
from cortiscope.io.wording import listed
from cortiscope.predictor.archive import dumps
from cortiscope.predictor.library import load
from cortiscope.predictor.naming import named
from features.errors import InputError, warn


def run(arguments: Namespace) -> None:
    source, out = arguments.predictor, Path(arguments.out).expanduser()
    if (inside := Path(source, "predictor.zip").expanduser()).is_file():
        source = inside
    names: dict[str, str] = {}
    for pair in arguments.names:
        old, equals, new = (part.strip() for part in pair.partition("="))
        if not equals or old in names:
            raise InputError(f"Name each state once, as in state_1=alert, and not as in {pair!r}.")
        names[old] = new
    predictor = load(source)
    try:
        renamed = named(predictor, names, arguments.purpose)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    if out.suffix.lower() != ".zip" or out.exists():
        problem = "already exists" if out.exists() else "does not end in .zip"
        raise InputError(f"{out} {problem}. Give --out a new file, such as named.zip.")
    check_writable(out)
    if not predictor.card.distinct:
        warn("These states are not clearly distinct, and may be cuts through a continuum.")
    write_atomically(out, dumps(renamed))
    print(f"States: {listed(renamed.classes)}\nPredictor: {out}")
