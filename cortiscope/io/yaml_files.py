"""Opening a YAML file that a user wrote."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from cortiscope.io.text import TextFile
from features.errors import InputError

_MOST_BYTES = 2**16


class Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which YAML would silently keep the last, and aliases."""

    def __init__(self, text: str) -> None:
        # An editor may leave tabs, and a web page spaces that do not break. YAML takes neither.
        self.text = text.replace("\xa0", " ").expandtabs(2)
        super().__init__(self.text)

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
def yaml_file(path: Path, what: str, remedy: str) -> Iterator[Loader]:
    """Give a loader of the file, whose name goes before any refusal from within."""
    if not path.is_file():
        raise InputError(f"{path} is no file. {remedy}")
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is too large to be {what}. {remedy}")
    try:
        text = "".join(TextFile(path))
    except InputError as error:
        raise InputError(f"{path} cannot be read as text. {remedy}") from error
    try:
        yield Loader(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        tabs = " It has tabs, which count as two spaces." if "\t" in text else ""
        raise InputError(f"{path} is not valid YAML{where}.{tabs} {remedy}") from error
