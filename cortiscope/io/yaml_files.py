"""Opening a YAML file that a user wrote. Reading a recording needs no PyYAML, so this is apart."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from cortiscope.io.text import read_lines
from features.errors import InputError, errors_about

_MAX_YAML_BYTES = 2**16


class StrictYamlLoader(yaml.SafeLoader):
    """Refuses aliases, and a repeated key, of which YAML would silently keep the last."""

    def __init__(self, text: str) -> None:
        # An editor may leave tabs, and a web page no-break spaces. YAML takes neither.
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
def yaml_file(
    path: Path, what: str, remedy: str, encoding: str | None = None
) -> Iterator[StrictYamlLoader]:
    """Give a loader of a user's YAML file, and put the file's name before any refusal within."""
    if not path.is_file():
        raise InputError(f"{path} is no file. {remedy}")
    if path.stat().st_size > _MAX_YAML_BYTES:
        raise InputError(f"{path} is too large to be {what}. {remedy}")
    text = "".join(read_lines(path, encoding))
    try:
        with errors_about(path):
            yield StrictYamlLoader(text)
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        tabs = " It has tabs, which count as two spaces." if "\t" in text else ""
        raise InputError(f"{path} is not valid YAML{where}.{tabs} {remedy}") from error
