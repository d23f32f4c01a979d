"""The pages of the Python API, from the signatures and the docstrings of the public names."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cache, cached_property
from importlib import import_module
from itertools import groupby
from types import FunctionType
from typing import Any

import cortiscope
from docs.generator.text import (
    Entry,
    block,
    entries,
    entry_names,
    joined,
    link,
    modules_matching,
    sections,
    table,
)

# The topics of each package, in their order on its page. A name goes under the topic that has the
# longest start of its module's name.
TOPICS = {
    "cortiscope": {
        "Reading recordings": ["io"],
        "Training": ["experiments", "training"],
        "Predicting": [""],
        "Sources of data": ["studies"],
        "Errors and warnings": ["errors"],
    },
    "decoders": {
        "Models": [
            "auto",
            "presets",
            "networks.models",
            "networks.envelope.model",
            "networks.speech.model",
        ],
        "scikit-learn estimators": ["estimators"],
        "Chains and their steps": [""],
        "Feature extractors": ["extractors"],
        "Transforms": ["transforms", "calibration", "context"],
        "Classifiers and regressors": ["heads"],
        "Networks": ["networks"],
    },
    "features": {
        "Brain activity features": ["baf"],
        "Oscillations": ["oscillations", "rhythm"],
        "Sleep": ["sleep"],
        "Epilepsy": ["epilepsy"],
        "Sources in the brain": ["sources"],
        "Speech": ["speech"],
        "Other names": [""],
    },
}
_EXPORTING = ["cortiscope", "cortiscope.studies", "decoders", "features", "features.sources"]
_LISTS = {"Attributes", "Returns", "Yields", "Raises", "Warns"}
_METHODS = (FunctionType, classmethod, staticmethod, property, cached_property)
_LINE = 88


@cache
def public_names(package: str) -> dict[str, Any]:
    """Return what a package exports, and whatever else in it has an example, by its full name."""
    found = {}
    for module in (import_module(name) for name in _EXPORTING if name.startswith(package)):
        members = ((name, getattr(module, name)) for name in module.__all__)
        found |= {f"{module.__name__}.{name}": value for name, value in members if callable(value)}
    for module_name, tree in modules_matching(r"Examples\n +---", package):
        for node in tree.body:
            is_defined = isinstance(node, ast.FunctionDef | ast.ClassDef)
            if is_defined and "Examples" in sections(ast.get_docstring(node)):
                value = getattr(import_module(module_name), node.name)
                if value not in found.values() and node.name not in cortiscope.__all__:
                    found[f"{module_name}.{node.name}"] = value
    return found


def public_methods(owner: Any) -> Iterator[tuple[str, Any]]:
    """Yield the methods and properties whose docstring has a section."""
    if not inspect.isclass(owner):
        return
    exported = public_names(owner.__module__.partition(".")[0]).values()
    seen = set()
    for base in owner.__mro__:
        if base is not owner and (base in exported or not _is_ours(base)):
            continue
        for name, member in vars(base).items():
            is_method = isinstance(member, _METHODS)  # Not those that scikit-learn makes.
            if is_method and name not in seen and (name == "__call__" or name[0] != "_"):
                seen.add(name)
                if len(sections(member.__doc__)) > 1:
                    yield name, getattr(owner, name)


def parameters(value: Any) -> dict[str, inspect.Parameter]:
    """Return a signature's parameters by the names that a docstring gives them."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, BaseException)):
        return {}
    return {
        str(parameter.replace(annotation=parameter.empty, default=parameter.empty)): parameter
        for name, parameter in inspect.signature(value).parameters.items()
        if name != "self" and not name.startswith("_")
    }


def parameter_entries(value: Any) -> list[Entry]:
    """Return the entries under Parameters, with those that a class leaves to its base classes.

    A public base class is linked to. The entries of any other are repeated.
    """
    listed = _listed(value)
    inherited = {}
    for base in filter(_is_ours, value.__mro__[:0:-1]) if inspect.isclass(value) else []:
        inherited |= _by_name(_listed(base))
        package = base.__module__.partition(".")[0]
        if base in public_names(package).values():
            pointer = ("", "", f"As in {link(f'`{base.__name__}`', f'{package}.md')}.")
            inherited |= dict.fromkeys(parameters(base), pointer)
    described = inherited | _by_name(listed)
    names = [name for name in parameters(value) if name in described]
    if not set(names) > set(entry_names(listed)):  # Nothing is inherited, or a name is wrong.
        return listed
    return [(", ".join(group), *entry[1:]) for entry, group in groupby(names, described.get)]


def page(package: str) -> str:
    def topic_of(value: Any) -> str:
        module = value.__module__.partition(".")[2]
        starts = {start: topic for topic, all_ in TOPICS[package].items() for start in all_}
        return starts[max(filter(module.startswith, starts), key=len)]

    parts = [f"# The package {package}", sections(import_module(package).__doc__)[""]]
    for topic in TOPICS[package]:
        names = {
            name: value for name, value in public_names(package).items() if topic_of(value) == topic
        }
        rows = [
            (link(f"`{value.__name__}`"), sections(value.__doc__)[""].partition("\n\n")[0])
            for value in names.values()
        ]
        if rows:
            parts += [f"## {topic}", table(["Name", "What it does"], rows)]
        for name, value in names.items():
            parts += [f"### `{value.__name__}`", _described(name, value)]
            for method_name, method in public_methods(value):
                title = f"{value.__name__}.{method_name}"
                parts += [f"#### `{title}`", _described(title, method)]
    return joined(*parts)


def _is_ours(value: Any) -> bool:
    return value.__module__.partition(".")[0] in TOPICS


def _by_name(listed: list[Entry]) -> dict[str, Entry]:
    return {name: entry for entry in listed for name in entry_names([entry])}


def _listed(value: Any) -> list[Entry]:
    return entries(sections(value.__doc__).get("Parameters", ""))


def _described(name: str, value: Any) -> str:
    written = _as_written(value)
    parts = [block("python", _call(name, value, written))]
    for title, text in ({"": "", "Parameters": ""} | sections(value.__doc__)).items():
        if title == "Parameters":
            if items := [_item(*entry, written) for entry in parameter_entries(value)]:
                parts += ["**Parameters**", "\n".join(items)]
            continue
        parts.append(title and f"**{title}**")
        if title in _LISTS:
            parts.append("\n".join(_item(*entry, {}) for entry in entries(text)))
        else:
            doctests = r"(?m)^>>> .*(?:\n.+)*"
            parts.append(re.sub(doctests, lambda found: block("pycon", found[0]), text))
    return joined(*parts)


def _item(name: str, kind: str, text: str, written: dict[str, tuple[str, str]]) -> str:
    annotation = written.get(name.lstrip("*"), ("", ""))[0]
    kind = kind or (annotation and f"`{annotation}`")
    head = f"- `{name}`" + (f" ({kind})" if kind else "")
    return f"{head}: {textwrap.indent(text, '  ').lstrip()}" if text else head


def _call(name: str, value: Any, written: dict[str, tuple[str, str]]) -> str:
    if not callable(value) or (inspect.isclass(value) and issubclass(value, BaseException)):
        return name
    words: list[str] = []
    for word, parameter in parameters(value).items():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(w[0] == "*" for w in words):
            words.append("*")
        if parameter.default is not parameter.empty:
            word += f"={written.get(word, ('', ''))[1] or repr(parameter.default)}"
        words.append(word)
    line = f"{name}({', '.join(words)})"
    if len(line) <= _LINE:
        return line
    return "\n".join([f"{name}(", *(f"    {word}," for word in words), ")"])


def _as_written(value: Any) -> dict[str, tuple[str, str]]:
    """Return each parameter's annotation, and its default unless `repr` shows that better.

    They are read from the source, since at run time an alias has become a long union, which
    differs between versions of Python and NumPy.
    """
    if not callable(value):
        return {}
    written = {}
    bases = [*filter(_is_ours, value.__mro__)][::-1] if inspect.isclass(value) else [value]
    for node in map(_syntax, bases):
        for child in node.body if isinstance(node, ast.ClassDef) else [node]:
            if isinstance(child, ast.AnnAssign):
                written[ast.unparse(child.target)] = child.annotation, child.value
            elif isinstance(child, ast.FunctionDef) and (child is node or child.name == "__init__"):
                given = child.args
                defaults = dict(zip(given.args[::-1], given.defaults[::-1], strict=False))
                defaults |= dict(zip(given.kwonlyargs, given.kw_defaults, strict=True))
                for argument in ast.walk(given):
                    if isinstance(argument, ast.arg) and argument.annotation:
                        written[argument.arg] = argument.annotation, defaults.get(argument)
    actual = parameters(value)
    return {
        name: (_type(annotation), _default(actual[name].default, node))
        for name, (annotation, node) in written.items()
        if name in actual
    }


def _type(annotation: ast.expr) -> str:
    match annotation:
        case ast.Subscript(ast.Name("Annotated"), ast.Tuple([inner, *_])):
            return _type(inner)
    return ast.unparse(annotation).strip("'")


def _default(value: Any, node: ast.expr | None) -> str:
    if node is None or isinstance(value, bool | int | float | str | tuple | None):
        return ""
    keywords = {keyword.arg: keyword.value for keyword in getattr(node, "keywords", [])}
    if factory := keywords.get("default_factory"):
        is_lambda = isinstance(factory, ast.Lambda)
        return ast.unparse(factory.body) if is_lambda else f"{ast.unparse(factory)}()"
    return ast.unparse(node)


@cache
def _syntax(value: Any) -> ast.stmt:
    return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]
