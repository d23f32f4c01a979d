"""The reference is complete, its examples run, and its committed pages are up to date."""

from dataclasses import dataclass

import pytest

from cortiscope.cli.arguments import command_line
from cortiscope.studies import BidsData, ManifestData
from docs.generator import api, checks, commands, pages, settings
from docs.generator.text import ROOT
from tests.installed.manual import PAGES

NAMES = {name: value for package in api.TOPICS for name, value in api.public_names(package).items()}


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_lists_its_parameters_and_its_example_runs(name):
    faults = [
        *checks.docstring_faults(name, NAMES[name]),
        *checks.example_faults(name, NAMES[name]),
    ]

    assert not faults, "\n".join(faults)


def test_every_setting_and_option_has_a_meaning():
    faults = [fault for file in settings.config_files() for fault in checks.setting_faults(file)]

    assert [*faults, *checks.option_faults()] == []


def test_the_committed_pages_are_up_to_date():
    committed = {path.name: path.read_text("utf-8") for path in pages.FOLDER.glob("*.md")}

    names = committed.keys() | pages.WRITERS.keys()
    stale = [name for name in names if name not in committed or committed[name] != pages.page(name)]
    assert stale == [], "Run `make docs`, and commit docs/reference."


def test_every_link_leads_somewhere():
    generated = [pages.FOLDER / name for name in pages.WRITERS]
    files = [*PAGES, *generated, ROOT / "CHANGELOG.md", *ROOT.glob("notebooks/*.ipynb")]

    assert [fault for file in files for fault in checks.link_faults(file)] == []


@pytest.mark.parametrize(
    ("target", "fault"),
    [
        ("missing.md", "does not exist"),
        ("reference/commands.md#missing", "has no heading #missing"),
        ("../README.md", "is no file of docs/"),
    ],
)
def test_a_broken_link_is_found(target, fault):
    text = f"[good](reference/commands.md#detect-spindles) and [bad]({target})"

    (found,) = checks.link_faults(ROOT / "docs/install.md", text)

    assert found.endswith(f"which {fault}.")


def test_a_wrong_docstring_is_found():
    def scale(x, *, gain=2):
        """Return a scaled number.

        Parameters
        ----------
        x, factor
            Numbers.

        Examples
        --------
        >>> 2 * 3
        5
        """

    assert [*checks.docstring_faults("scale", scale)] == [
        "scale lists the parameters ['x', 'factor'], but takes ['x', 'gain']."
    ]
    assert "Got:\n    6" in "".join(checks.example_faults("scale", scale))
    assert [*checks.docstring_faults("bare", lambda: None)] == ["bare has no example."]


def test_a_base_class_describes_the_parameters_that_are_inherited():
    @dataclass
    class Undescribed(ManifestData):
        gain: float = 1.0

    printed = {names: text for names, _, text in api.parameter_entries(ManifestData)}
    linked = {names: text for names, _, text in api.parameter_entries(BidsData)}

    assert next(iter(printed.values())) == "As in [`data=windows`](settings.md#data-windows)."
    assert next(iter(linked.values())) == "As in [`ManifestData`](cortiscope.md#manifestdata)."
    assert linked["path"] == "The folder that holds `sub-*`."
    assert "'where'], but takes" in [*checks.docstring_faults("undescribed", Undescribed)][1]


def test_comments_become_the_meanings_of_their_keys(tmp_path):
    (path := tmp_path / "model" / "own.yaml").parent.mkdir()
    path.write_text(
        "# A model.\n_target_: decoders.Chain\n"
        "depth: 3  # How deep,\n          # in levels.\n"
        "# The bands.\nbands: [1, 2]\n\n# The rest.\n\nhead:\n  name: svm\n"
    )

    config = settings.parse(path)

    assert config.description == "A model."
    assert config.parts == [
        settings.Setting("model.depth", "3", "How deep, in levels."),
        settings.Setting("model.bands", "[1, 2]", "The bands."),
        "The rest.",
        settings.Setting("model.head.name", "svm", ""),
    ]


def test_the_page_of_commands_has_every_option_on_any_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "30")
    narrow = commands.page()
    monkeypatch.setenv("COLUMNS", "300")

    assert commands.page() == narrow
    for _, parser in commands.parsers(command_line()):
        for action in filter(commands.is_shown, parser._actions):
            assert all(flag in narrow for flag in action.option_strings)


@pytest.mark.parametrize("package", api.TOPICS)
def test_each_public_name_has_one_entry(package):
    names = [name.rpartition(".")[2] for name in api.public_names(package)]

    assert len(names) == len(set(names))
