"""No accepted setting is ignored."""

import warnings
from dataclasses import fields, is_dataclass
from typing import get_args

import pytest
from omegaconf import OmegaConf

from cortiscope import InputError, InputWarning
from cortiscope.experiments.composition import Composer, config_folder
from cortiscope.studies.data import ManifestData
from cortiscope.training import effects
from cortiscope.training.building import build, class_named
from cortiscope.training.config import EvaluateConfig, TrainConfig
from decoders import Bafs, Chain, TunedHead
from tests.helpers import pipeline_of, write_manifest

RULES = (*effects.SETTING_RULES, *effects.STUDY_RULES, *effects.TASK_RULES)


def names_in(group):
    return sorted(path.stem for path in (config_folder() / group).glob("*.yaml"))


ALWAYS_ACT = {
    "": "seed out overwrite from_sweep refit purpose calibration permutations score_by positive "
    "population amplifier clean smoothing dwell predictor subjects",
    "split": "protocol folds set_aside training_subjects session_order",
    "trainer": "init_from keep_head",
    "tracking": "enabled uri experiment subject_data",
    "words": "lead threshold smoothing silence",
    "states": "count most dynamics",
    "test": "data same_names",
    "data": "channels exclude subset window hop highpass notch bandstop continuous sources path "
    "target where subjects sessions tasks datatype rename use_bad_channels similar_names encoding "
    "seconds effect seed states targets rivals noise repetitions sounds contacts spread microphone",
    "model": "preset head min_frequency max_frequency members decomposition depth cost n_nodes "
    "denoise statistic log order select bands nodes shrinkage components branches filter_length "
    "history causal spikes ripples pool detector with_baf threshold tolerance min_cycles excess "
    "front_end units step",
}
"""By section, the keys with no rule. Each acts, or is refused or warned of where it is read."""


def keys_of(schema, prefix=""):
    for field in fields(schema):
        sections = list(filter(is_dataclass, get_args(field.type) or [field.type]))
        if sections and not prefix:
            yield from keys_of(sections[0], f"{field.name}.")
        elif prefix or field.name not in ("data", "model"):
            yield prefix + field.name


def first_recording(manifest):
    return manifest.parent / manifest.read_text().splitlines()[1].split(",")[0]


def check(*words):
    composer = Composer("train")
    config = composer.settings(composer.config([*words, "out=unused"]))
    effects.check_settings(config, build(config.model), build(config.data))


def test_every_setting_has_a_rule_or_is_listed_as_always_acting():
    keys = {*keys_of(TrainConfig), *keys_of(EvaluateConfig)}
    for group in ("data", "model"):
        for name in names_in(group):
            if target := OmegaConf.load(config_folder() / group / f"{name}.yaml").get("_target_"):
                keys |= {*keys_of(class_named(target), f"{group}.")}
    ruled = {"model." * bool(rule.step) + key for rule in RULES for key in rule.keys.split()}
    acting = {
        f"{section}.{key}".lstrip(".")
        for section, names in ALWAYS_ACT.items()
        for key in names.split()
    }

    assert keys == ruled | acting, "Give each new setting a rule in effects.py, or list it here."
    assert not ruled & acting


@pytest.mark.parametrize(
    "words",
    [
        *(f"experiment={name} model=bandpower" for name in names_in("experiment")),
        *(f"model={name}" for name in names_in("model")),
        "model=baf shuffles=0 trainer.accelerator=cpu trainer.freeze=false trainer.max_epochs=40",
        "model=baf model.cost=hybrid model.supervision=0.2",
        "experiment=words trainer.max_epochs=0 trainer.steps=3 shuffles=2 data.forward=sphere",
    ],
)
def test_defaults_and_settings_that_act_or_ask_for_nothing_pass_in_silence(words):
    with warnings.catch_warnings(action="error", category=InputWarning):
        check(*words.split())


@pytest.mark.parametrize(
    ("context", "setting", "cause"),
    [
        ("experiment=discover", "covariates=[age]", "discovered states"),
        ("model=baf", "data.forward=sphere", "no network's branches.*Leave it out, or add"),
        ("split.protocol=within_subject", "split.group=cage", "on one person"),
        ("split.protocol=new_sessions", "split.seed=1", "order of the sessions"),
        ("model=baf", "model.supervision=0.2", "hybrid"),
        ("model=baf model.decomposition=cosine", "model.wavelet=db4", "no wavelet"),
        ("experiment=words model.front_end=resnet", "model.smoothing=0.02", "ResNet"),
        ("model=speech", "model.context=centred", "experiment=words"),
    ],
)
def test_a_typed_setting_with_no_effect_is_refused(context, setting, cause):
    key = setting.partition("=")[0]
    with effects.refusing_unused([key]), pytest.raises(InputError, match=f"^{key} has no.*{cause}"):
        check(*context.split(), setting)


@pytest.mark.parametrize("setting", ["trainer.max_epochs=5", "shuffles=5"])
def test_a_loop_over_models_may_give_a_networks_settings_to_all(setting):
    key = setting.partition("=")[0]
    with effects.refusing_unused([key]), pytest.warns(InputWarning, match=f"^{key} has no effect"):
        check("model=baf", setting)


def test_one_from_a_file_or_a_sweep_draws_a_warning_even_within_a_chain():
    chain = Chain(extractors=[Bafs(), Bafs(supervision=0.1)], head=TunedHead())
    with pytest.warns(InputWarning, match="^model.extractors.1.supervision has no effect"):
        effects.check_settings(TrainConfig(data={}, model={}), chain, ManifestData())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("data.offset=2 data.stage_seconds=20", "data.offset and data.stage_seconds have no"),
        ("data.offset=2", "data.offset has no effect, since no row's events are read"),
        ("adjust=[age]", "adjust has no effect, since groups are compared only where"),
        ("data.unmarked=rest", "data.unmarked has no effect"),
        ("data.channels=[O1-Fp1] data.reference=T7", "in a pair the reference cancels"),
        ("model=auto model.ahead=true", "only where the labels change"),
        ("hydra/launcher=joblib", "hydra/launcher has no effect on a single run"),
    ],
)
def test_train_refuses_before_it_fits(train, study, tmp_path, words, message):
    done = train(study, *words.split())

    assert (done.status, message in done.err) == (2, True), done.err
    assert not (tmp_path / "run/metrics.json").exists()


def test_settings_of_hydra_and_of_tracking_that_is_off_are_warned_of(train, tmp_path):
    done = train(tmp_path / "absent.csv", "hydra.run.dir=there", "tracking.experiment=mine")

    assert "hydra.run.dir has no effect" in done.err
    assert "tracking.experiment has no effect" in done.err


def test_an_offset_for_a_row_with_no_events_is_a_fault(study, tmp_path):
    path = first_recording(study)
    manifest = write_manifest(tmp_path, "path,subject,label,events_offset", f"{path},A,rest,5")
    with pytest.raises(InputError, match="an events_offset, but no events"):
        ManifestData(path=str(manifest)).study().refuse()


def test_evaluate_takes_the_settings_of_training_again_but_no_others():
    pipeline = pipeline_of(["Fp1", "T7"], reference=["Fp1", "T7"], referenced=["Fp1", "T7"])
    same = {"channels": ["fp1", "T3", "O1"], "exclude": "O1", "reference": "average"}

    with effects.refusing_unused(["data.window", *(f"data.{key}" for key in same)]):
        with warnings.catch_warnings(action="error"):
            effects.check_carried(ManifestData(**same), pipeline, continuous=False)
        for key, value in {"window": 7, "exclude": "T7", "reference": "none"}.items():
            with pytest.raises(InputError, match=f"data.{key} has no effect"):
                effects.check_carried(ManifestData(**{key: value}), pipeline, continuous=False)


@pytest.mark.parametrize(
    "words",
    [
        "inspect RECORDING --series lfp",
        "inspect RECORDING --column stage",
        "inspect PREDICTOR --channels O1",
        "detect peaks RECORDING --stimuli e.tsv",
        "sources networks RECORDING --band 8 13 --out out --preset paper --resamples 30",
        "sources power a-ave.fif --out out --unit mV",
    ],
)
def test_an_option_with_no_effect_is_refused(cli, study, trained, tmp_path, words):
    (tmp_path / "e.tsv").write_text("onset\tduration\n1\t1\n")
    files = {"RECORDING": first_recording(study), "PREDICTOR": trained / "predictor.zip"}
    words = [files.get(word, word) for word in words.split()]

    done = cli(*words)

    assert (done.status, f"{words[-2]} has no effect" in done.err) == (2, True), done.err
