"""Opening a YAML file that a user wrote. Reading a recording needs no PyYAML, so this is apart."""

import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml

from cortiscope.io.outputs import map_nested
from cortiscope.io.paths import user_path
from cortiscope.io.text import read_lines
from cortiscope.io.wording import printable
from features.errors import InputError, errors_about

MAX_YAML_VALUES = 10_000
CHARACTERS_PER_VALUE = 100
"""Long text counts as one more value for so many characters."""
_MAX_YAML_CHARACTERS = 2**18
_MAX_YAML_DEPTH = 32
_SPACES_AROUND_A_VALUE = r"(?m)^[ \t\xa0]*(?:(?:-|[-\w./ ]+:)[\t\xa0]+)?|(?<![ \t])[ \t]++(?=#|$)"


class StrictYamlLoader(yaml.SafeLoader):
    """Refuses aliases, and a repeated key, of which YAML would silently keep the last."""

    def __init__(self, text: str) -> None:
        self.text = text
        super().__init__(text)

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise InputError("It has an alias (*name). Write the value out.")
        node = super().compose_node(parent, index)
        if isinstance(node, yaml.MappingNode):
            names = Counter(key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode))
            if repeated := [name for name, count in names.items() if count > 1]:
                raise InputError(f"It gives {repeated[0]} twice. Remove or rename one.")
        return node


@contextmanager
def yaml_file(
    path: Path, what: str, remedy: str, encoding: str | None = None, verbatim: bool = False
) -> Iterator[StrictYamlLoader]:
    """Give a loader of a user's YAML file, and put the file's name before any refusal within.

    The loader's `text` is within the limits, so another loader may take it. If `verbatim`,
    values keep every character, as the paths in a config must.
    """
    if not (path := user_path(path)).is_file():
        raise InputError(f"{path} is not a file. {remedy}")
    written = io.StringIO()
    for line in read_lines(path, encoding, verbatim=verbatim):
        written.write(line)
        if written.tell() > _MAX_YAML_CHARACTERS:
            raise InputError(
                f"{path} is too large to be {what}: the limit is {_MAX_YAML_CHARACTERS:,} "
                f"characters. {remedy}"
            )
    # An editor may leave tabs, and a web page no-break spaces. YAML takes neither.
    layout = _SPACES_AROUND_A_VALUE if verbatim else r".+"
    text = re.sub(
        layout, lambda match: match[0].replace("\xa0", " ").expandtabs(2), written.getvalue()
    )
    try:
        with errors_about(path):
            _check_size(text)
            yield StrictYamlLoader(text)
    except InputError:
        raise
    # PyYAML meets a tag on the wrong text, as in `!!bool x`, with Python's own errors.
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, ArithmeticError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        problem = f": {printable(cause)[:80]}" if (cause := getattr(error, "problem", None)) else ""
        tabs = " It has tabs, which count as two spaces." if "\t" in written.getvalue() else ""
        raise InputError(f"{path} is not valid YAML{where}{problem}.{tabs} {remedy}") from error


def escaped(value: Any) -> Any:
    """Return text, or lists and dicts of it, with each `${` escaped against OmegaConf."""
    return _substituted(r"(?<!\\)(\\*)\$\{", r"\1\1\\${", value)


def unescaped(value: Any) -> Any:
    """Return a run's saved settings without the backslashes that hide `${` from Hydra."""
    return _substituted(r"(?<!\\)(\\*)\1\\\$\{", r"\1${", value)


def _substituted(pattern: str, new: str, value: Any) -> Any:
    return map_nested(lambda x: re.sub(pattern, new, x) if isinstance(x, str) else x, value)


@lru_cache(64)  # A sweep reads the same configs for each job.
def _check_size(text: str) -> None:
    """Count the values that the text would become, since a few nested aliases make billions."""
    total = 0
    opened: list[tuple[str | None, int]] = []  # Each open list or mapping: anchor, total before.
    sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.AliasEvent):
            total += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = 1 + len(event.value) // CHARACTERS_PER_VALUE
            total += sizes[event.anchor]
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, total))
            sizes[event.anchor] = MAX_YAML_VALUES  # An alias within its own anchor has no end.
            total += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        if total > MAX_YAML_VALUES:
            raise InputError(
                f"It has more than the limit of {MAX_YAML_VALUES:,} values, once each alias "
                "(*name) is written out. Shorten it, or use fewer aliases."
            )
        if len(opened) > _MAX_YAML_DEPTH:
            raise InputError(
                f"Its lists and mappings are nested deeper than the limit of {_MAX_YAML_DEPTH}. "
                "Close each bracket."
            )
