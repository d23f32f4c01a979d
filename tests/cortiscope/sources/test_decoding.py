"""Branches placed on the cortex, and source time courses as input, against planted dipoles."""

import io
import json
import zipfile
from pathlib import Path
from types import SimpleNamespace

import mne
import numpy as np
import pandas as pd
import pytest

import cortiscope
from cortiscope.sources.decoding import with_source_inputs
from cortiscope.sources.dipoles import dipoles_of
from cortiscope.sources.space import sphere_forward
from cortiscope.studies.data import Data
from cortiscope.studies.montage import Montage
from cortiscope.studies.planning import plan_pipeline
from decoders.preprocessing import Sampling
from tests.helpers import metrics_of, raw_of, read_manifest, tone, write_manifest
from tests.live_helpers import FIXTURES, assert_same

pytestmark = [
    pytest.mark.filterwarnings("ignore::cortiscope.InputWarning"),
    pytest.mark.usefixtures("unrendered"),
]

CAP = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
MOMENT = np.array([10.0, 30.0, -20.0])
QUICK = ("split.folds=2", "data.window=1", "data.hop=1")


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """Two people in whom a dipole under C3 hums at 10 Hz in one state. Cz is the reference."""
    folder = tmp_path_factory.mktemp("dipole")
    rng = np.random.default_rng(0)
    forward = sphere_forward(mne.create_info(CAP, 100.0, "eeg"), "")
    mne.write_forward_solution(folder / "cap-fwd.fif", forward, verbose="error")
    source = np.linalg.norm(forward["source_rr"] - [-0.05, 0.02, 0.09], axis=1).argmin()
    gain = 1e-3 * forward["sol"]["data"].reshape(19, -1, 3)  # µV for 1 nAm
    gain = gain - gain[CAP.index("Pz")] / 2 - gain[CAP.index("Cz")] / 2
    lines = ["path,subject,label"]
    for name in ("a_off", "a_on", "b_off", "b_on"):
        signal = gain[:, ::20].reshape(19, -1) @ rng.standard_normal((219, 2000))
        signal += np.outer(gain[:, source] @ MOMENT, tone(10, 20, 100)) * name.endswith("on")
        signal += 0.1 * rng.standard_normal(signal.shape)
        raw_of(signal, CAP, 100).save(folder / f"{name}_raw.fif", verbose="error")
        lines.append(f"{name}_raw.fif,{name.replace('_', ',')}")
    place = 1e3 * forward["source_rr"][source]
    field = gain[:, source] @ MOMENT
    return SimpleNamespace(manifest=write_manifest(folder, *lines), place=place, field=field)


def planned(planted, **settings):
    study = read_manifest(planted.manifest)
    model = SimpleNamespace(samplings=lambda *_: [Sampling(100.0, 40.0)], signal_steps=[])
    pipeline = with_source_inputs(
        study, Data(**settings), plan_pipeline(study, Data(**settings), model)
    )
    montage = Montage(pipeline, study.recordings[0])
    return study, pipeline, montage.matrix @ planted.field[montage.picks]


@pytest.mark.parametrize(
    "settings",
    [
        {"reference": "average"},
        {"reference": "none"},
        {"reference": ["T8"], "exclude": ["T8"]},
        {"channels": [f"{a}-{b}" for a, b in zip(CAP, CAP[3:], strict=False)]},
        {"channels": ["Fp1-Fp2", "O2-O1", *CAP[2:17]], "reference": "average"},
        {"sources": 5},
    ],
)
def test_a_pattern_is_placed_at_its_dipole_whatever_the_montage(planted, settings, rng):
    study, pipeline, pattern = planned(planted, **settings)
    patterns = np.array([pattern, rng.standard_normal(len(pattern))])

    dipoles = dipoles_of(patterns, study, pipeline, {"forward": "sphere"})

    np.testing.assert_allclose(dipoles.positions[0], planted.place)
    np.testing.assert_allclose(dipoles.moments[0], MOMENT, rtol=1e-3)
    assert dipoles.goodness[0] == pytest.approx(1)
    assert dipoles.goodness[1] < dipoles.chance < 0.995


def test_a_run_reads_its_forward_model_once(planted, monkeypatch):
    study, pipeline, pattern = planned(planted, sources=5)
    monkeypatch.setattr("cortiscope.sources.lead_field.input_lead_field", None)

    assert dipoles_of(pattern[None], study, pipeline, {}).goodness == pytest.approx([1])


def test_a_time_course_has_its_sources_strength_and_little_of_a_far_ones(planted):
    _, pipeline, courses = planned(planted, sources=[planted.place.tolist(), "P8"])

    assert [name[0] + name[-1] for name in pipeline.inputs] == ["La", "Lb", "Lc", "Ra", "Rb", "Rc"]
    assert np.linalg.norm(courses[:3]) == pytest.approx(np.linalg.norm(MOMENT))
    assert np.linalg.norm(courses[3:]) < 0.3 * np.linalg.norm(MOMENT)


@pytest.mark.usefixtures("unexported")
def test_the_report_places_the_branch_that_follows_the_dipole(planted, train):
    small = ("model.branches=2", "shuffles=0", "trainer.max_epochs=1", "trainer.steps=2")

    done = train(planted.manifest, *QUICK, "model=envelope", *small, "data.forward=sphere")

    patterns = np.load("run/patterns.npz")
    branch = metrics_of()["branches"][0]
    assert done.status == 0
    assert np.linalg.norm(patterns["dipole_position"][0] - planted.place) < 12
    assert patterns["goodness_of_fit"][0] == branch["goodness_of_fit"] > 0.95
    assert "Where on the cortex is each branch?" in Path("run/report.html").read_text()


@pytest.mark.usefixtures("undrawn")
def test_a_predictor_of_sources_needs_no_forward_model(planted, train, cli):
    folder = planted.manifest.parent
    Path("m-fwd.fif").write_bytes((folder / "cap-fwd.fif").read_bytes())

    done = train(planted.manifest, *QUICK, "data.forward=m-fwd.fif", "data.sources=[C3]")

    assert done.status == 0
    assert metrics_of()["auc"] == 1
    assert str(Path("m-fwd.fif").absolute()) in Path("run/config.yaml").read_text()
    assert "Which places does the model read?" in Path("run/report.html").read_text()
    Path("m-fwd.fif").unlink()
    noise = np.random.default_rng(1).standard_normal((19, 2000))
    raw_of(noise + np.outer(planted.field, tone(10, 20, 100)), CAP, 100).save(
        recording := "new_raw.fif", verbose="error"
    )
    study = (f"data.path={write_manifest(Path(), 'path,subject,label', f'{recording},new,on')}",)
    cli("predict", "run/predictor.zip", recording, "--out", "p.csv")
    streamed = cli("stream", "run/predictor.zip", "--replay", recording, "--speed", "0")
    cli("evaluate", "predictor=run/predictor.zip", *study, "tracking=none", "out=again")
    assert_same(pd.read_csv(io.StringIO(streamed.out)), Path("p.csv"))
    scored = pd.read_csv("again/predictions.csv")
    np.testing.assert_allclose(scored["p_on"], pd.read_csv("p.csv")["p_on"], atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"sources": 0}, "must be a number of places"),
        ({"sources": [[1, 2]]}, "must be a number of places"),
        ({"sources": ["X9"]}, "X9, which is not an electrode"),
        ({"sources": [[0, 0, 300]]}, r"lies 1\d\d mm from the nearest source"),
        ({"sources": ["C3", "c3"]}, "fall on one source"),
        ({"forward": "sphere", "channels": CAP[:3]}, "reads 3 channels"),
        ({"forward": "none-fwd.fif"}, "does not exist"),
    ],
)
def test_bad_settings_are_refused_before_training(planted, settings, cause):
    with pytest.raises(cortiscope.InputError, match=cause):
        planned(planted, **settings)


def test_a_format_1_predictor_of_sources_predicts_as_it_always_has():
    table = cortiscope.load(FIXTURES / "sources.zip").predict(FIXTURES / "cap.edf")

    pd.testing.assert_frame_equal(table, pd.read_csv(FIXTURES / "sources.csv"), atol=1e-3)


@pytest.mark.parametrize(
    "change",
    [
        lambda pipeline: pipeline["unmixing"].pop(),
        lambda pipeline: pipeline["unmixing"][0].pop(),
        lambda pipeline: pipeline["unmixing"][0].__setitem__(0, 1e300),
        lambda pipeline: pipeline.update(sources=[], unmixing=[]),
    ],
)
def test_filters_that_do_not_fit_are_refused(tmp_path, change):
    path = tmp_path / "altered.zip"
    with zipfile.ZipFile(FIXTURES / "sources.zip") as old, zipfile.ZipFile(path, "w") as new:
        document = json.loads(old.read("predictor.json"))
        change(document["pipeline"])
        new.writestr("predictor.json", json.dumps(document))
        new.writestr("arrays.npz", old.read("arrays.npz"))

    with pytest.raises(cortiscope.InputError, match="damaged"):
        cortiscope.load(path)
