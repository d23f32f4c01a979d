"""The benchmarks take too long for CI, so this finds those that a moved name would break."""

import ast
import pkgutil
from pathlib import Path

import pytest

PACKAGES = ("cortiscope", "decoders", "features", "simulations")
SCRIPTS = sorted(Path(__file__).parents[1].glob("benchmarks/*.py"))


def names_from_the_source(code):
    """Yield the dotted names that the code imports, and the attributes that it reads of them."""
    nodes, imported = list(ast.walk(ast.parse(code))), {}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported |= {alias.asname or alias.name: prefix + alias.name for alias in node.names}
    imported = {name: full for name, full in imported.items() if full.startswith(PACKAGES)}
    yield from imported.values()
    for node in nodes:
        match node:
            case ast.Attribute(ast.Name(name), attribute) if name in imported:
                yield f"{imported[name]}.{attribute}"


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_every_name_that_a_benchmark_takes_from_the_source_exists(script):
    for name in names_from_the_source(script.read_text("utf-8")):
        pkgutil.resolve_name(name)


def test_imports_within_functions_and_attributes_of_modules_are_found():
    code = "import os\ndef f():\n    from features import quality as q\n    q.gone(os.sep)"

    assert [*names_from_the_source(code)] == ["features.quality", "features.quality.gone"]
