"""What users type or save reaches the settings as it is, or is refused at once."""

import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf

from cortiscope import InputError
from cortiscope.experiments.composition import Composer
from cortiscope.experiments.config_files import config_yaml, read_saved_config
from cortiscope.experiments.overrides import to_overrides
from cortiscope.experiments.run_folder import read_config

TEXT = st.lists(st.sampled_from([*"\\${}'\",:# x\xa0\té", "${seed}", "e\u0301"]), max_size=8).map(
    "".join
)


def settings_of(*words, composer=Composer("train")):  # noqa: B008
    composer, overrides = to_overrides(composer, ["out=run", *words])
    return composer.settings(composer.config(overrides))


def nested(line):
    """Return five levels of settings, each of which names the level below nine times."""
    levels = (line(level, level - 1) for level in range(1, 6))
    return "\n".join(["a0: &a0 lol", *levels])


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("trainer.resume=null", None),
        ("trainer.resume='null'", "null"),
        ("data.forward=null", None),
        ("data.forward=fwd (1).fif", "fwd (1).fif"),
        ("++data.forward=\\\\nas\\Zoë=1.fif", "\\\\nas\\Zoë=1.fif"),
        ("data.reference=Öhrchen (links)", "Öhrchen (links)"),
        ("purpose=costs ${seed}, or ${x", "costs ${seed}, or ${x"),
        ("purpose='costs ${seed}'", "costs ${seed}"),
        ("out=runs/${seed}", "runs/0"),
        ("out=runs/\\${seed}", "runs/${seed}"),
    ],
)
def test_text_needs_no_quoting(word, value):
    found = settings_of(word)

    for key in word.partition("=")[0].lstrip("+").split("."):
        found = found[key] if isinstance(found, dict) else getattr(found, key)
    assert found == value


def test_a_job_has_the_files_as_they_are_now_and_nothing_of_the_job_before(tmp_path):
    (path := tmp_path / "experiment" / "mine.yaml").parent.mkdir()
    composer = Composer("train", config_dir=tmp_path)

    for seed in (1, 2):
        path.write_text(f"# @package _global_\nseed: {seed}\n")
        assert settings_of("experiment=mine", "seed=9", composer=composer).seed == 9
        assert settings_of("experiment=mine", composer=composer).seed == seed


def test_swept_text_needs_no_quoting():
    composer, overrides = to_overrides(Composer("train"), ["data.forward=a (1).fif,é.fif"], True)

    assert list(composer.parse(overrides)[0].sweep_string_iterator()) == ["'a (1).fif'", "'é.fif'"]


@given(TEXT)
def test_saved_text_is_read_back(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "saved.yaml"
    path.write_text(config_yaml(config := {"purpose": text, "names": [text]}), "utf-8")

    assert read_saved_config(path) == OmegaConf.to_container(OmegaConf.load(path), resolve=True)
    assert read_saved_config(path) == config


def test_a_run_in_an_odd_folder_is_repeated(cli, study, undrawn):
    home = shutil.copytree(study.parent, Path("a${x} e\u0301\xa0b"))
    words = (f"data.path={home / study.name}", "purpose=For ${x}", "split.folds=2", "model=baf")
    cli("train", *words, "tracking=none", f"out={home}/run")

    done = cli("train", f"--config-name={home}/run/config.yaml", "tracking=none", "out=again")

    assert done.status == 0, done.err
    assert read_config(Path("again")) == read_config(home / "run") | {"out": "again"}
    assert read_config(Path("again"))["purpose"] == "For ${x}"


def test_a_group_can_be_chosen_beside_a_saved_config(trained):
    saved = Composer("train", "config", config_dir=trained)

    settings = settings_of("tracking=mlflow", "model=envelope", "model.branches=2", composer=saved)

    assert settings.tracking.enabled
    assert settings.tracking.experiment == "brain_state"
    assert settings.model == settings_of("model=envelope", "model.branches=2").model
    assert settings.data == read_config(trained)["data"]
    with pytest.raises(InputError, match="Leave out experiment or --config-name"):
        settings_of("experiment=words", composer=saved)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (nested(lambda new, old: f"a{new}: &a{new} [{f'*a{old},' * 9}]"), "limit of 10,000"),
        (nested(lambda new, old: f"a{new}: {f'${{.a{old}}}' * 9}"), "limit of 10,000"),
        ("a: &a [*a]", "limit of 10,000"),
        ("a: ${model.b}\nb: ${.a}", "leads back to itself"),
        ("a: " + "[" * 5000, "deeper than the limit of 32"),
        ("a: [1\nb: 2", "mine.yaml is not valid YAML at line 2"),
        ("- a", "holds no settings"),
        ("a: ${x", "mine.yaml"),
        ("a: \xe9".encode("cp1252"), "not UTF-8"),
    ],
    ids=range(9),
)
def test_a_config_past_the_limits_is_refused(cli, content, cause):
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/mine.yaml").write_bytes(content.encode() if type(content) is str else content)

    assert cause in cli("train", "--config-dir=conf", "model=mine").err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_is_read_as_an_editor_saves_it(tmp_path, encoding):
    text = "---\r\n# @package _global_\r\nseed:\t&n 3\t# any\r\nsplit:\r\n\tfolds:\xa0*n\r\n"
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_bytes(text.encode(encoding))

    settings = settings_of("experiment=mine", composer=Composer("train", config_dir=tmp_path))

    assert (settings.seed, settings.split.folds) == (3, 3)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["-m", "seed=range(0,1000000000)"], "from 1 to 10,000 values"),
        (["-m", "seed=range(0,5,0)"], "from 1 to 10,000 values"),
        (["-m", "seed=range(0,200)", "data.seed=range(0,200)"], "limit of 10,000"),
        (["data.channels=" + "[" * 500], "limit of 16"),
        (["model=" + "x" * 5000], "too long"),
        (["model._target_=.Mine"], "names no class"),
        (["model=0"], "as in model=baf"),
        (["out=a${x}"], "write \\${ for ${"),
    ],
)
def test_an_override_past_the_limits_is_refused(cli, words, cause):
    assert cause in cli("train", "tracking=none", *words).err
