"""From what a user typed to a predictor's file: a path, a run, a name in the library or a URI."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from cortiscope.io.paths import file_checksum, user_path
from cortiscope.io.wording import listed
from cortiscope.predictor import PREDICTOR
from cortiscope.predictor.library import ENTRY, Library, PathLike, find, is_name, verified_path
from cortiscope.predictor.registry import download, is_model_uri
from features.errors import InputError

if TYPE_CHECKING:
    from cortiscope.predictor.predictor import Predictor


class PredictorName(NamedTuple):
    """What a page calls a predictor."""

    name: str
    version: str


def load(path: PathLike, *, library: PathLike | None = None) -> "Predictor":
    """Open a trained predictor.

    No code in it is run, and it can read no other file: see
    [the limits](formats.md#limits-on-a-predictor). Each doubt on its card, such as a confound
    or a score that was not above chance, is given as an `InputWarning`.

    Parameters
    ----------
    path
        A `predictor.zip`, the folder of the run that holds one, a name in the
        [library](formats.md#library) such as `sleep@2`, or a model in
        [MLflow](formats.md#predictors-in-mlflow) such as `models:/sleep/1`.
    library
        The library's folder. By default `CORTISCOPE_LIBRARY`, or else one in your user data.

    Returns
    -------
    Predictor
        Its methods [`predict`, `episodes` and `verdict`](#predictor) apply it.

    Examples
    --------
    >>> import cortiscope
    >>> predictor = cortiscope.load("predictor.zip")
    >>> predictor.classes, predictor.pipeline.window
    (['closed', 'open'], 2.0)
    """
    from cortiscope.predictor import archive
    from cortiscope.predictor.summary import warn_of_card

    warn_of_card(predictor := archive.load(_resolve(path, library)))
    return predictor


def predictor_files(wanted: Sequence[str], library: PathLike | None = None) -> dict[str, Path]:
    """Return each predictor's file, under a short name that no other has."""
    if twice := [word for word, count in Counter(wanted).items() if count > 1]:
        raise InputError(f"The predictor {twice[0]} is given twice. Leave one out.")
    short = [_short_name(word) for word in wanted]
    return {
        name if short.count(name) == 1 else word: _resolve(word, library)
        for name, word in zip(short, wanted, strict=True)
    }


def predictor_file(wanted: str, tracking_uri: str | None = None) -> Path:
    """Return one predictor's file. `tracking_uri` is the store of a `models:/` URI."""
    return download(wanted, tracking_uri) if is_model_uri(wanted) else _resolve(wanted, None)


def predictor_path(place: PathLike) -> Path:
    """Return the path, or the predictor in a run's folder or behind a `models:/` URI."""
    if is_model_uri(place):
        return download(str(place))
    path = user_path(place)
    return path / PREDICTOR if user_path(path / PREDICTOR).is_file() else path


def default_name(place: str) -> str:
    """Return the name under which a file, a run or a registered model is added to the library."""
    if is_model_uri(place):
        return re.split("[/@]", place)[1]
    return _short_name(str(predictor_path(place)))


def predictor_name(name: str, file: Path) -> PredictorName:
    """`name` is the file's in `predictor_files`. Outside a library, its checksum is its version."""
    checksum = f"checksum {file_checksum(file)[:12]}"
    if (file.parent / ENTRY).is_file() and file.parent.name.isdecimal():
        return PredictorName(file.parent.parent.name, f"{file.parent.name} ({checksum})")
    return PredictorName(default_name(name), checksum.capitalize())


def _resolve(wanted: PathLike, home: PathLike | None) -> Path:
    if _is_path(wanted):
        return predictor_path(wanted)
    library = Library(home)
    word = str(wanted)
    if not library.folders(word.partition("@")[0]):
        if Path(word).is_dir():
            return predictor_path(word)
        names = library.names()
        others = f", or one of: {listed(names)}" if names else ""
        raise InputError(
            f"{word} does not exist, as a file or in the library {library.home}. Give the "
            f"predictor.zip that training wrote{others}."
        )
    return verified_path(find(library, word))


def _is_path(wanted: PathLike) -> bool:
    if not isinstance(wanted, str) or is_model_uri(wanted) or wanted.lower().endswith(".zip"):
        return True
    return not is_name(wanted.partition("@")[0]) or user_path(wanted).is_file()


def _short_name(word: str) -> str:
    """Name a predictor for a table: by its folder, if its file is just `predictor.zip`."""
    if is_model_uri(word) or not _is_path(word):
        return word
    path = Path(word).absolute()
    return path.parent.name if path.stem == "predictor" and path.parent.name else path.stem
