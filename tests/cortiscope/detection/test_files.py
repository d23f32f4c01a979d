import pytest

from cortiscope.detection.files import default_rules_text, read_rules
from features.epilepsy.rules import SpikeRules
from features.errors import InputError


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_shown_rules_are_the_defaults_however_they_are_saved(tmp_path, encoding):
    text = default_rules_text().replace("\n  ", "\n\t").replace("\n", "\r\n")
    (tmp_path / "rules.yaml").write_bytes(text.encode(encoding))

    assert SpikeRules.of(read_rules(tmp_path / "rules.yaml")) == SpikeRules.of()


def test_a_list_of_predicates_and_exponents_are_read(tmp_path):
    (tmp_path / "rules.yaml").write_text("widths: [2e-2]\npredicates:\n- snr > 9\n")

    assert read_rules(tmp_path / "rules.yaml") == {"widths": [0.02], "predicates": ["snr > 9"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing", "holds no rules"),
        ("threshold: 5\nthreshold: 6", "threshold twice"),
        ("threshold: 5\nwidths: [0.02\nwaves: 1", "not valid YAML at line 3"),
        ("threshold: 5,5", "number above 0, not '5,5'"),
        ("threshold: !!python/name:math.pi", "not valid YAML"),
        ("widths: &a [0.1]\nwaves: *a", "alias"),
        ("predicates: {tall: hight > 1}", "predicate tall"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, message):
    (tmp_path / "rules.yaml").write_text(text)

    with pytest.raises(InputError, match=rf"rules\.yaml.*{message}"):
        read_rules(tmp_path / "rules.yaml")
