import json
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Annotated

import numpy as np
import pytest
from annotated_types import Gt

from cortiscope.predictor.parts import PART_MODULES, TooNewError, check_fit, pack, unpack
from decoders.decoder import NotStorableError
from features.arrays import Array
from features.stored import PARTS, Key, WindowFormat, part

ROOT = Path(__file__).parents[3]
LOGISTIC = ROOT / "tests/fixtures/format-1/logistic.zip"


@dataclass(frozen=True)
class Gain:
    factor: Annotated[float, Key("gain"), Gt(0)]
    sfreq: Annotated[float, Key("sfreq")] = 100.0
    offsets: Annotated[Array | None, Key("offsets")] = None

    def fits(self, windows):
        return windows.sfreq == self.sfreq


@dataclass(frozen=True)
class Bank:
    steps: Annotated[dict[str, list[Callable]], Key("steps")] = field(default_factory=dict)
    gains: Annotated[tuple[Gain, ...], Key("gains")] = ()


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(PARTS, "gain", Gain)
    monkeypatch.setitem(PARTS, "bank", Bank)


def test_a_part_is_stored_under_its_keys_and_not_its_python_names():
    assert pack(Gain(2.0)) == {"@part": "gain", "gain": 2.0, "sfreq": 100.0, "offsets": None}


def test_parts_in_lists_tuples_and_dictionaries_come_back():
    bank = Bank({"first": [Gain(2), Bank()]}, (Gain(0.5), Gain(3.0)))

    assert unpack(json.loads(json.dumps(pack(bank)))) == bank


@pytest.mark.parametrize(
    "fields",
    [
        *({"gain": value} for value in (0, "2", True, None, np.inf, np.nan, [2.0], np.ones(1))),
        {"gain": 1.0, "offsets": [1.0]},
    ],
)
def test_a_value_of_another_type_or_beyond_its_bounds_is_refused(fields):
    with pytest.raises(ValueError, match=r"its gain's \w+ is invalid"):
        unpack({"@part": "gain", **fields})


@pytest.mark.parametrize("fields", [{"steps": {"a": ["print"]}}, {"gains": [{"@part": "bank"}]}])
def test_where_a_part_belongs_nothing_else_is_taken(fields):
    with pytest.raises(ValueError, match="is invalid"):
        unpack({"@part": "bank", **fields})


def test_a_python_name_is_no_key():
    with pytest.raises(TooNewError, match="factor"):
        unpack({"@part": "gain", "factor": 2.0})


def test_code_is_never_stored():
    with pytest.raises(NotStorableError):
        pack(Bank({"first": [np.abs]}))


def test_inner_parts_are_checked_against_the_windows_that_they_get():
    bank = Bank({"first": [Gain(1.0, sfreq=100.0)]})

    check_fit(bank, WindowFormat(100.0, 1, 200, 1.0))
    with pytest.raises(ValueError, match="its gain is invalid"):
        check_fit(bank, WindowFormat(200.0, 1, 400, 1.0))


def test_a_kind_cannot_be_taken_twice():
    with pytest.raises(TypeError, match="already belongs to Gain"):
        part("gain")(Bank)


def test_the_registry_lists_just_the_modules_that_define_parts():
    packages = ("cortiscope", "decoders", "features")
    files = [file for package in packages for file in (ROOT / package).rglob("*.py")]
    defining = [file for file in files if "\n@part(" in file.read_text(encoding="utf-8")]

    registered = {Path(import_module(name).__file__) for name in PART_MODULES}
    assert registered == set(defining)


def test_the_cards_json_keeps_its_keys(cli):
    facts = json.loads(cli("inspect", LOGISTIC, "--json").out)

    pipeline = """channels units reference referenced sfreq max_frequency highpass notch window hop
        stop_bands minimum_phase sources unmixing"""
    card = """purpose model simulated windows amplitude scores auc_interval baseline_auc split_by
        subjects recordings fingerprint versions correlation_interval baseline_correlation flags
        scored_by adaptation discovered distinct selection confirmed verdict"""
    assert facts.keys() >= {"classes", "targets", "calibration"}
    assert facts["pipeline"].keys() >= set(pipeline.split())
    assert facts["card"].keys() >= set(card.split())
