"""Whatever a user types or saves as settings, it gives a reading or an `InputError`."""

import re
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cortiscope import InputError
from cortiscope.detection.files import default_rules_text, read_rules
from cortiscope.experiments.composition import Composer, config_folder
from cortiscope.experiments.config_files import read_saved_config
from cortiscope.experiments.overrides import to_overrides
from cortiscope.io.tables import number, read_table
from cortiscope.live.loop.protocol import examples, read_protocol
from cortiscope.training.building import build
from tests.cortiscope.io.test_fuzz import scratch

pytestmark = pytest.mark.filterwarnings("ignore")
NUMBERS = ["0", "-1", "2", "0.5", "1e999", "9" * 30, "9" * 5000, ".nan", ".inf", "nan", "0x_"]
SIGNS = [*"[]{}(),:='\"\\~$%@*&!?|<>#- \t\n\0é\u2028", "${", "${seed}", "${oc.env:", "???"]
VALUES = [*NUMBERS, "null", "true", "a", "Fp1", "[]", "{}", "[1,2]", "[[a]]", "{a: 1}", "''"]
YAML = ["&a ", "*a", "<<: ", "? ", "---\n", "# @package", "2027-13-45", "1:2:3"]
YAML += [f"!!{tag} " for tag in ("bool", "int", "binary", "set", "timestamp", "python/tuple")]
FUNCTIONS = ["range(", "choice(", "interval(", "sort(", "int(", "glob(", "tag(", "shuffle("]
KEYS = ["seed", "out", "purpose", "model", "data", "tracking", "experiment", "split", "hydra.mode"]
KEYS += [f"data.{key}" for key in ("path", "channels", "window", "notch", "bandstop", "mapping")]
KEYS += ["model.head", "model._target_", "split.set_aside", "tracking.uri", "trainer.resume", ""]


def joined(*pieces):
    return st.lists(st.sampled_from([item for items in pieces for item in items]), max_size=5).map(
        "".join
    )


EDITS = st.lists(
    st.tuples(st.integers(0, 10**4), st.sampled_from(VALUES) | joined(VALUES, SIGNS, YAML)),
    min_size=1,
    max_size=3,
)


def edited(path, text, edits):
    """Save the text with other words in place of some of its keys and values."""
    parts = re.split(r"([\w.]+)", re.sub(r"# [^@].*", "", text))
    for place, word in edits:
        parts[place % (len(parts) // 2) * 2 + 1] = word
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(parts), "utf-8")
    return path


def built(composer, words, multirun=False):
    composer, overrides = to_overrides(composer, ["out=run", "model=baf", *words], multirun)
    config = composer.settings(composer.config(composer.first_job(overrides)))
    return build(config.data), build(config.model)


@settings(max_examples=100)
@given(st.sampled_from(list(examples().values())), EDITS)
def test_protocols(example, edits):
    with scratch() as folder:
        assert read_protocol(edited(folder / "p.yaml", example.read_text("utf-8"), edits)).stages


@settings(max_examples=60)
@given(EDITS)
def test_spike_rules(edits):
    with scratch() as folder:
        assert read_rules(edited(folder / "r.yaml", default_rules_text(), edits)) is not None


@settings(max_examples=15)
@given(st.sampled_from(["model/baf", "data/windows", "experiment/brain_state"]), EDITS)
def test_configs(name, edits):
    text = (config_folder() / f"{name}.yaml").read_text("utf-8")
    with scratch() as folder:
        group = Path(name).parent
        assert isinstance(read_saved_config(edited(folder / group / "x.yaml", text, edits)), dict)
        built(Composer("train", config_dir=folder), [f"{group}=x"])


@settings(max_examples=25)
@given(
    st.sampled_from(["", "", "+", "++", "~"]),
    st.sampled_from(KEYS),
    st.sampled_from(VALUES) | joined(VALUES, SIGNS, FUNCTIONS),
    st.booleans(),
)
def test_overrides(prefix, key, value, multirun):
    data = ["data=manifest", "data.path=a.csv"] if key.startswith("data.") else []
    with suppress(InputError):
        assert all(built(Composer("train"), [*data, f"{prefix}{key}={value}"], multirun))


@settings(max_examples=100)
@given(st.lists(joined(VALUES, SIGNS, [*',,;\n\r""', "path", "start", "sep="]), max_size=12))
def test_tables(pieces):
    with scratch() as folder:
        (path := folder / "t.csv").write_text("path,start\n" + "".join(pieces), "utf-8")
        for line in read_table(path, ["path", "start"]).lines:
            assert all(line.cells.values())
            assert isinstance(number(line, "start"), float | None)
