"""`cortiscope name`, which gives names to the states that a run discovered."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace

from cortiscope.io.outputs import check_writable, write_atomically
from cortiscope.io.paths import user_path
from cortiscope.io.wording import listed
from cortiscope.predictor.archive import dumps, load
from cortiscope.predictor.card import INDISTINCT_STATES, default_purpose
from cortiscope.predictor.lookup import predictor_file, predictor_path
from cortiscope.predictor.predictor import Predictor
from features.errors import InputError, errors_about, warn


def run(arguments: Namespace) -> None:
    # A run's folder comes before a name in the library.
    source, out = predictor_file(str(predictor_path(arguments.predictor))), user_path(arguments.out)
    names: dict[str, str] = {}
    for pair in arguments.names:
        old, equals, new = (part.strip() for part in pair.partition("="))
        if not equals or old in names:
            raise InputError(f"Name each state once, as in state_1=alert, and not as in {pair!r}.")
        names[old] = new
    predictor = load(source)
    with errors_about(source):
        renamed = _with_state_names(predictor, names, arguments.purpose)
    if out.suffix.lower() != ".zip" or out.exists():
        problem = "already exists" if out.exists() else "does not end in .zip"
        raise InputError(f"{out} {problem}. Give --out a new file, such as named.zip.")
    check_writable(out)
    if not predictor.card.distinct:
        warn(INDISTINCT_STATES)
    write_atomically(out, dumps(renamed))
    print(f"States: {listed(renamed.classes)}\nPredictor: {out}")


def _with_state_names(
    predictor: Predictor, names: Mapping[str, str], purpose: str | None
) -> Predictor:
    """Give discovered states new names. Nothing else changes."""
    old, card = predictor.classes, predictor.card
    if not card.discovered:
        raise InputError(
            "Its classes come from labels, and not from experiment=discover. To rename those, "
            "train with data.mapping."
        )
    if unknown := [name for name in names if name not in old]:
        raise InputError(f"It has no state {listed(map(repr, unknown))}. It has: {listed(old)}.")
    new = [names.get(name, name) for name in old]
    if invalid := [name for name in new if not (name.strip() and name.isprintable())]:
        raise InputError(f"{invalid[0]!r} is not a valid name. Use printable text.")
    folded = [name.casefold() for name in new]
    if twice := [name for name in new if folded.count(name.casefold()) > 1]:
        raise InputError(
            f"Two states would be called {twice[0]!r}. Give them different names, or find "
            "fewer with states.count."
        )
    card = replace(
        card,
        purpose=purpose
        or (default_purpose(new) if card.purpose == default_purpose(old) else card.purpose),
        windows={names.get(name, name): count for name, count in card.windows.items()},
    )
    return replace(predictor, classes=new, card=card)
