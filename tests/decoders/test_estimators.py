"""Our models and transformers in a user's scikit-learn code, on arrays and on MNE Epochs."""

import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import mne
import numpy as np
import pytest
import sklearn
import yaml
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import decoders
from cortiscope.training.building import build
from decoders import WindowClassifier, WindowRegressor
from decoders.estimators.base import MODELS
from decoders.preprocessing import Sampling
from features import BrainActivityFeatures, OscillationDescriptors
from features.errors import InputError
from tests.helpers import NAMES, eeg, raw_of, tone

pytestmark = pytest.mark.filterwarnings("ignore")
SFREQ = 128
LABELS = np.tile(["open", "shut"], 24)
PEOPLE = np.repeat(["ann", "bo", "cy", "di"], 12)


def simulated(alphas, sfreq=SFREQ, seed=0):
    """Return windows of 2 s in µV, with 10 Hz of these amplitudes on O1."""
    rng = np.random.default_rng(seed)
    return np.array([eeg(rng, 2, sfreq, alpha) for alpha in alphas])


WINDOWS = simulated(20 * (LABELS == "shut"))


def epochs_of(windows, names=NAMES, types="eeg", sfreq=SFREQ, bads=()):
    info = mne.create_info(list(names), sfreq, types)
    info["bads"] = list(bads)
    return mne.EpochsArray(windows * 1e-6, info, verbose="error")


def with_telltales(windows):
    """Add a trigger, an eye, a bad channel and an untyped heart. Each gives the label away."""
    telltale = 100 * (LABELS == "shut")[:, None, None] * np.tile(tone(6, 2, SFREQ), (4, 1))
    types = ["stim", "eog"] + ["eeg"] * 6
    return epochs_of(
        np.hstack([telltale, windows]), ["STI", "EOG", "Cz", "ECG ECG", *NAMES], types, bads=["Cz"]
    )


@dataclass
class Samples(decoders.Extractor):
    """The samples themselves, so that the checks' small tables can serve as windows."""

    sfreq: float | None = None
    axes = ("channel", "time")
    examples: ClassVar[list] = []

    def sampling(self, native, scalp):
        return Sampling(self.sfreq or native, 45 if scalp else 60)

    def fit_part(self, examples, seed):
        self.examples[:] = [examples]
        return self

    def __call__(self, windows):
        return np.asarray(windows, float)


def on_tables(cls):
    """The checks skip an estimator that takes no table."""

    def tags(self):
        result = cls.__sklearn_tags__(self)
        result.input_tags.two_d_array = True
        return result

    return type(cls.__name__ + "OfTables", (cls,), {"__sklearn_tags__": tags})


WindowClassifierOfTables = on_tables(WindowClassifier)
WindowRegressorOfTables = on_tables(WindowRegressor)
PLAIN = decoders.Chain(extractors=[Samples()], head=decoders.TunedHead())


@pytest.mark.parametrize(
    "estimator",
    [
        WindowClassifierOfTables(decoders.Chain([], [Samples()], [], LogisticRegression()), 128),
        WindowRegressorOfTables(PLAIN, 128),
        BrainActivityFeatures(),
    ],
    ids=["classifier", "regressor", "bafs"],
)
def test_scikit_learns_checks_pass(estimator):
    results = estimator_checks.check_estimator(estimator, on_fail=None)

    failed = {
        each["check_name"]: each["exception"] for each in results if each["status"] == "failed"
    }
    assert failed == {}
    assert sum(each["status"] == "passed" for each in results) > 40


@pytest.mark.parametrize("estimator", [WindowClassifier("covariance"), OscillationDescriptors()])
@pytest.mark.parametrize(
    "check",
    [
        "estimator_cloneable",
        "estimator_repr",
        "no_attributes_set_in_init",
        "parameters_default_constructible",
        "get_params_invariance",
        "set_params",
        "do_not_raise_errors_in_init_or_set_params",
        "mixin_order",
        "valid_tag_types",
    ],
)
def test_the_checks_that_need_no_table_pass(estimator, check):
    getattr(estimator_checks, f"check_{check}")(type(estimator).__name__, estimator)


def test_every_built_in_model_has_its_name_and_its_defaults():
    files = (Path(__file__).parents[2] / "conf/model").glob("*.yaml")

    built = {path.stem: build(yaml.safe_load(path.read_text())) for path in files}

    assert built == {name: model() for name, model in MODELS.items()}


PAIR = decoders.Ensemble([decoders.BandPowerModel(), decoders.BafModel(max_frequency=20)])


@pytest.mark.parametrize("model", ["covariance", "baf", PAIR])
def test_a_planted_rhythm_is_found_in_new_people_and_after_pickling(model):
    new = PEOPLE == "di"
    fitted = WindowClassifier(model, SFREQ).fit(WINDOWS[~new], LABELS[~new], PEOPLE[~new])

    assert fitted.score(WINDOWS[new], LABELS[new]) > 0.9
    copy = pickle.loads(pickle.dumps(fitted))
    assert (copy.predict_proba(WINDOWS) == fitted.predict_proba(WINDOWS)).all()


def test_a_network_takes_the_trainers_settings():
    network = WindowClassifier("envelope", trainer={"max_epochs": 1, "steps": 2})
    network = clone(network.set_params(model__branches=2, trainer__batch_size=8))

    copy = pickle.loads(pickle.dumps(network.fit(epochs_of(WINDOWS), LABELS, PEOPLE)))

    assert (network.trainer.steps, network.trainer.batch_size) == (2, 8)
    assert copy.score(epochs_of(simulated(20 * (LABELS == "shut"), seed=1)), LABELS) > 0.9


@pytest.mark.parametrize(
    "model",
    [decoders.EnvelopeModel(branches=2, max_frequency=64), decoders.AutoModel(members=["pooled"])],
    ids=["a band up to half the rate", "context without rows"],
)
def test_arrays_suit_every_setting_that_a_run_takes(rng, model):
    windows, labels = rng.normal(0, 10, (24, 2, 256)), np.tile([0, 1], 12)
    windows[1::2] *= 3
    classifier = decoders.WindowClassifier(model, sfreq=128, trainer={"max_epochs": 0})

    assert classifier.fit(windows, labels).score(windows, labels) == 1


def test_a_rhythms_size_is_estimated_from_another_rate():
    sizes = np.random.default_rng(0).uniform(10, 40, 160)
    regressor = WindowRegressor("bandpower", sfreq=500)

    scores = cross_val_score(regressor, simulated(sizes, 500), np.log(sizes), cv=2)

    assert scores.min() > 0.6


def test_windows_are_brought_to_the_models_rate_with_no_delay_or_ripple():
    wave = 1000 + np.tile(tone(10, 2, 250), (48, 1, 1))

    WindowClassifier(decoders.Chain([], [Samples(128)], [], PLAIN.head), 250).fit(wave, LABELS)

    assert Samples.examples[0].windows[0][0] == pytest.approx(1000 + tone(10, 2, 128), abs=0.05)


def test_a_search_reaches_nested_settings_and_leaves_the_given_model_alone():
    chain = decoders.Chain([], [decoders.Bafs(min_frequency=30)], [], LogisticRegression())
    grid = {"model__extractors__0__min_frequency": [30, 0], "model__head__C": [0.5]}

    search = GridSearchCV(WindowClassifier(chain), grid, cv=2).fit(epochs_of(WINDOWS), LABELS)

    best = search.best_estimator_
    assert (best.model.extractors[0].min_frequency, best.model.head.C) == (0, 0.5)
    assert (chain.extractors[0].min_frequency, chain.head.C) == (30, 1)
    assert grid.keys() <= best.get_params().keys()
    with pytest.raises(ValueError, match="no setting model__wavlet"):
        WindowClassifier("baf").set_params(model__wavlet="db4")


@pytest.mark.parametrize("routing", [False, True])
def test_groups_reach_the_inner_folds(routing):
    pipeline = make_pipeline(WindowClassifier(PLAIN, SFREQ))
    given = {"params": {"groups": PEOPLE}}
    if not routing:
        given = {"groups": PEOPLE, "params": {"windowclassifier__groups": PEOPLE}}

    with sklearn.config_context(enable_metadata_routing=routing):
        cross_val_score(pipeline, WINDOWS[..., :8], LABELS, cv=GroupKFold(4), **given)

    folds = decoders.inner_folds(Samples.examples[0], seed=0)
    assert sorted(fold.test.tolist() for fold in folds) == np.arange(36).reshape(3, 12).tolist()


def test_epochs_bring_their_names_types_positions_and_units():
    types = ["mag", "grad", "eeg", "seeg"]

    epochs = epochs_of(WINDOWS[..., :8], types=types)
    epochs.info["chs"][2]["loc"][:3] = [-0.08, 0, 0]

    WindowClassifier(PLAIN).fit(epochs, LABELS)

    (examples,) = Samples.examples
    assert (examples.channel_names, examples.channel_types) == (tuple(NAMES), tuple(types))
    np.testing.assert_array_equal(examples.channel_positions[:, 0], [np.nan, np.nan, -0.08, np.nan])
    assert examples.sampling == Sampling(SFREQ, 60)
    expected = WINDOWS[0, :, :8] * [[1e9], [1e7], [1], [1]]
    assert examples.windows[0] == pytest.approx(expected, rel=1e-5)


def test_the_eyes_are_regressed_out_by_the_epochs_own_channel(rng):
    eyes = 50 * rng.normal(size=(48, 1, 256))
    epochs = epochs_of(np.hstack([eyes, WINDOWS + eyes]), ["EOG", *NAMES], ["eog"] + ["eeg"] * 4)
    chain = decoders.Chain([decoders.EyeRegression()], [Samples()], [], LogisticRegression())

    fitted = WindowClassifier(chain).fit(epochs, LABELS)

    assert Samples.examples[0].windows[:] == pytest.approx(WINDOWS, abs=2)
    assert fitted.predict(epochs).shape == (48,)


KINDS = {
    "bafs": BrainActivityFeatures,
    "descriptors": OscillationDescriptors,
    "classifier": lambda **settings: WindowClassifier("bandpower", **settings),
}


def fitted_method(kind, X, **settings):
    estimator = KINDS[kind](**settings).fit(X, LABELS)
    return estimator.predict_proba if kind == "classifier" else estimator.transform


@pytest.mark.parametrize("kind", KINDS)
def test_epochs_give_what_their_good_brain_channels_in_microvolts_give(kind):
    expected = fitted_method(kind, WINDOWS, sfreq=SFREQ)(WINDOWS)
    epochs = with_telltales(WINDOWS)
    reordered = epochs_of(WINDOWS[:, ::-1], [name.upper() for name in NAMES[::-1]])

    answer = fitted_method(kind, [epochs[index] for index in range(48)])

    for given in (epochs, reordered, [reordered[:5], epochs[5:]], WINDOWS):
        np.testing.assert_allclose(answer(given), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_epochs_unlike_those_of_the_fit_are_refused(kind):
    epochs = epochs_of(WINDOWS)
    answer = fitted_method(kind, epochs)

    for given, cause in (
        (epochs_of(WINDOWS, sfreq=256), "256 Hz, and not at the 128 Hz"),
        (epochs.copy().drop_channels("O1"), "no channel O1"),
        (epochs_of(WINDOWS, bads=["T7"]), "mark T7 as bad"),
        (epochs.get_data(), "gives volts"),
    ):
        with pytest.raises(InputError, match=cause):
            answer(given)
    with pytest.raises(InputError, match="128 Hz, and not at the 256 Hz"):
        fitted_method(kind, epochs, sfreq=256)


def test_features_are_named_by_the_epochs_channels_and_rate():
    bafs = BrainActivityFeatures().fit(with_telltales(WINDOWS))

    names = bafs.get_feature_names_out()
    assert bafs.bands_.max() == SFREQ / 2
    assert list(dict.fromkeys(name.split()[0] for name in names)) == NAMES
    loudest = np.diff([bafs.transform(WINDOWS[first::2]).mean(axis=0) for first in (0, 1)], axis=0)
    channel, band, _ = names[loudest.argmax()].split()
    low, high = map(float, band.split("-"))
    assert channel == "O1"
    assert low <= 10 <= high


def test_a_raw_or_a_bare_estimator_is_refused_with_its_remedy():
    with pytest.raises(InputError, match="make_fixed_length_epochs"):
        WindowClassifier("bandpower").fit(raw_of(WINDOWS[0]), LABELS)
    with pytest.raises(InputError, match=r"BafModel\(head=estimator\)"):
        WindowClassifier(LogisticRegression(), SFREQ).fit(WINDOWS, LABELS)


def test_an_array_in_volts_is_read_as_one():
    in_volts = WindowClassifier("oscillations", SFREQ).fit(WINDOWS * 1e-6, LABELS)
    expected = WindowClassifier("oscillations", SFREQ).fit(WINDOWS, LABELS).predict_proba(WINDOWS)

    assert in_volts.predict_proba(WINDOWS * 1e-6) == pytest.approx(expected, abs=1e-3)
    assert in_volts.predict_proba(epochs_of(WINDOWS)) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("estimator", "groups", "cause"),
    [
        (WindowClassifier("baf"), None, "need `sfreq`"),
        (WindowClassifier("bafs", SFREQ), None, "Choose one of: .*baf"),
        (WindowClassifier("baf", SFREQ), PEOPLE[1:], "one entry for each"),
        (WindowClassifier("baf", SFREQ, channel_types=["eeg"]), None, "has 1"),
    ],
)
def test_a_slip_is_named(estimator, groups, cause):
    with pytest.raises(InputError, match=cause):
        estimator.fit(WINDOWS, LABELS, groups)
