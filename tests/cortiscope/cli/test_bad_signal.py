"""Simulated signal in a wrong unit, marked as bad, faulty throughout or of one state."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cortiscope
from cortiscope.cli.main import main
from tests.helpers import NAMES, eeg, raw_of, write_edf, write_manifest, write_study

pytestmark = pytest.mark.usefixtures("undrawn")
FIXTURES = Path(__file__).parents[2] / "fixtures" / "format-1"
QUICK = ("model=baf", "model.select=4", "split.folds=2", "shuffles=0")
COMMANDS = {
    "predict": lambda predictor, path: ("predict", predictor, path),
    "stream": lambda predictor, path: ("stream", predictor, "--replay", path, "--speed=0"),
}
each_command = pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)


@pytest.fixture
def signal(rng):
    """Eyes open, then closed."""
    return np.hstack([eeg(rng), eeg(rng, alpha=15)])


@pytest.fixture(scope="module")
def calibrated(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("calibrated")
    settings = (f"data.path={study}", f"out={out}", "calibration=subject", *QUICK)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cortiscope.reports.parts.drawing._svg", lambda _: b"")
        assert main(["train", "data=manifest", "tracking=none", *settings]) == 0
    return out


@pytest.fixture
def rng():
    """Another seed than the training study's, whose samples `evaluate` would know again."""
    return np.random.default_rng(1)


def saved(name, signal, bads=(), **more):
    raw = raw_of(signal, **more)
    raw.info["bads"] = list(bads)
    raw.save(path := f"{name}_raw.fif", overwrite=True, verbose="error")
    return path


def evaluate(cli, predictor, *rows, settings=()):
    manifest = write_manifest(Path.cwd(), "path,subject,label,unit", *rows)
    where = (f"predictor={predictor}", "data=manifest", f"data.path={manifest}", "out=scores")
    return cli("evaluate", *where, "tracking=none", *settings)


def advised_unit(refusal):
    assert refusal.status == 2
    return re.search(r"--unit (\S+), or write", refusal.err)[1]


@each_command
@pytest.mark.parametrize(
    ("kind", "factor"), [("edf", 1e3), ("edf", 1e-3), ("fif", 1e-3), ("fif", 1e6), ("csv", 1e6)]
)
def test_a_wrong_unit_is_refused_and_the_named_one_mends_it(
    cli, trained, signal, command, kind, factor
):
    path = saved("a", factor * signal) if kind == "fif" else f"a.{kind}"
    if kind == "edf":
        write_edf(path, factor * signal)
    elif kind == "csv":
        pd.DataFrame(factor * signal.T, columns=NAMES).to_csv(path, index=False)
    words = (*command(trained, path), "--sfreq=256", "--out=p.csv")

    unit = advised_unit(cli(*words))
    assert not Path("p.csv").exists()
    assert cli(*words, "--unit", unit).status == 0

    expected = cortiscope.load(trained / "predictor.zip").predict(raw_of(signal))
    np.testing.assert_allclose(pd.read_csv("p.csv").p_open, expected.p_open, atol=0.01)


def test_a_predictor_of_the_first_release_refuses_a_wrong_unit_too(cli):
    recording = cortiscope.read(FIXTURES / "simulated.edf")
    write_edf("a.edf", recording.get_data() / 1e3, recording.channel_names, recording.sfreq)

    assert advised_unit(cli("predict", FIXTURES / "logistic.zip", "a.edf")) == "mV"


@pytest.mark.parametrize("factor", [1e3, 1e-3])
def test_one_channel_in_a_wrong_unit_is_named(cli, trained, signal, factor):
    signal[2] *= factor

    refusal = cli("predict", trained, saved("a", signal))

    assert refusal.status == 2
    assert "On T7, the amplitudes" in refusal.err


@each_command
@pytest.mark.parametrize("factor", [1e3, 1e-3])
def test_a_stretch_in_a_wrong_unit_has_no_prediction(cli, trained, signal, command, factor):
    signal[:, : 10 * 256] *= factor

    cli(*command(trained, saved("a", signal)), "--out=p.csv")

    table = pd.read_csv("p.csv", index_col="onset")
    assert set(table.quality[:6.0]) == {"artefact"}
    assert set(table.prediction[20.0:]) == {"closed"}


def test_meg_is_held_to_the_scale_of_its_training(cli, train, rng):
    def meg(name, alpha, factor=1.0):
        return saved(name, factor * 1e-7 * eeg(rng, alpha=alpha), types="mag")

    rows = [f"{meg(f'{s}{a}', a)},{s},{a}" for s in "ABCD" for a in (0, 15)]
    train(write_manifest(Path.cwd(), "path,subject,label", *rows), *QUICK)
    words = ("predict", "run", meg("new", 15, 1e3), "--out=p.csv")

    assert cli(*words, "--unit", advised_unit(cli(*words))).status == 0
    assert (pd.read_csv("p.csv").prediction == 15).mean() > 0.8


@pytest.mark.parametrize("experiment", ["brain_state", "discover", "genotype"])
def test_a_study_names_its_files_in_another_unit(train, tmp_path, experiment):
    def enlarge(signal, subject, state):
        signal *= 1e3 if subject % 2 else 1

    manifest = write_study(tmp_path, 10, [("rest", 0)], spoil=enlarge)
    pd.read_csv(manifest).assign(label=["wt", "ko"] * 5).to_csv(manifest, index=False)

    refusal = train(manifest, f"experiment={experiment}")

    assert advised_unit(refusal) == "mV"
    named = re.findall(r"s(\d)_0_raw", refusal.err.partition("error:")[2])
    assert named == ["1", "3", "5", "7", "9"]


def test_evaluate_refuses_a_wrong_unit_until_the_manifest_gives_it(cli, trained, rng):
    usual, large = saved("a", eeg(rng)), saved("b", 1e3 * eeg(rng, alpha=15))

    unit = advised_unit(evaluate(cli, trained, f"{usual},A,open,", f"{large},A,closed,"))

    assert evaluate(cli, trained, f"{usual},A,open,", f"{large},A,closed,{unit}").status == 0


@each_command
def test_a_channel_marked_as_bad_is_read_only_when_asked(cli, trained, signal, command):
    words = command(trained, saved("a", signal, bads=["O1"]))

    refusal = cli(*words)

    assert refusal.status == 2
    assert refusal.out == ""
    assert re.search("marks O1 as bad.*--use-bad-channels", refusal.err)
    assert cli(*words, "--use-bad-channels").status == 0


def test_a_study_reads_a_bad_channel_only_when_asked(cli, train, trained, rng):
    rows = [f"{saved('a', eeg(rng), ['T7'])},A,open,", f"{saved('b', eeg(rng))},A,closed,"]

    refusals = [evaluate(cli, trained, *rows)]
    refusals += [train("manifest.csv", f"data.{key}=[T7]") for key in ("channels", "reference")]

    for refusal in refusals:
        assert refusal.status == 2
        assert "marks T7 as bad" in refusal.err
    assert evaluate(cli, trained, *rows, settings=["data.use_bad_channels=true"]).status == 0


@each_command
def test_windows_after_a_huge_excursion_are_as_in_the_clean_file(cli, trained, signal, command):
    cli(*command(trained, saved("clean", signal)), "--out=clean.csv")
    signal[3, 10 * 256 : 11 * 256] += 187_500 * np.hanning(258)[1:-1]
    cli(*command(trained, saved("spoilt", signal)), "--out=spoilt.csv")

    clean, spoilt = pd.read_csv("clean.csv"), pd.read_csv("spoilt.csv")
    ok = spoilt.quality == "ok"
    assert set(spoilt.onset[~ok]) - {11} == {7, 8, 9, 10}
    np.testing.assert_allclose(spoilt.p_open[ok], clean.p_open[ok], atol=0.02)


@each_command
def test_a_recording_without_a_sound_window_is_refused(cli, trained, signal, command):
    signal[2] = 0

    refusal = cli(*command(trained, saved("a", signal)), "--out=p.csv")

    assert refusal.status == 2
    assert "every window is faulty (37 flat; T7 dead" in refusal.err
    assert not Path("p.csv").exists()


@each_command
def test_only_data_that_spans_the_states_calibrates(cli, calibrated, signal, rng, command):
    closed, copy = (saved(name, signal[:, 20 * 256 :]) for name in ("closed", "copy"))
    night, brief = saved("night", signal), saved("brief", signal[:, 16 * 256 : 24 * 256])
    words = (*command(calibrated, closed), "--out=p.csv", "--calibrate")

    for calibration in ([closed], [copy], [closed, copy], [brief]):
        refusal = cli(*words, *calibration)
        assert refusal.status == 2
        assert "cannot calibrate" in refusal.err
    assert advised_unit(cli(*words, saved("large", 1e3 * signal))) == "mV"
    assert cli(*words, night).status == 0
    assert set(pd.read_csv("p.csv").prediction) == {"closed"}
    assert cli(*command(calibrated, night), "--calibrate", night).status == 0


def test_a_calibration_too_long_to_keep_is_judged_on_a_sample(calibrated, signal, monkeypatch):
    monkeypatch.setattr("cortiscope.predictor.calibration._MAX_SAMPLED_VALUES", 2000)
    monkeypatch.setattr("cortiscope.io.recording._CHUNK_VALUES", 3000)
    predictor, night = cortiscope.load(calibrated), raw_of(signal)

    assert set(predictor.predict(night, calibrate=night).prediction) == {"open", "closed"}
    with pytest.raises(cortiscope.InputError, match="outputs vary only"):
        predictor.predict(night, calibrate=raw_of(np.tile(signal[:, : 20 * 256], 2)))


def test_evaluate_does_not_calibrate_a_person_on_one_state(cli, calibrated, rng):
    people = [("A", "open", 0), ("A", "closed", 15), ("B", "open", 0)]
    rows = [f"{saved(s + label, eeg(rng, alpha=a))},{s},{label}," for s, label, a in people]

    refusal = evaluate(cli, calibrated, rows[-1])
    done = evaluate(cli, calibrated, *rows)

    assert refusal.status == 2
    assert "has only one label" in refusal.err
    assert "would erase the only state that they have: B" in done.err
    assert set(pd.read_csv("scores/predictions.csv")["subject"]) == {"A"}


def test_adapting_without_labels_needs_both_states(cli, trained, signal):
    cli("library", "--library=shelf", "add", trained, "--name=eyes")
    words = ("library", "--library=shelf", "adapt", "eyes", "--person=P", "--calibrate")

    assert "cannot calibrate" in cli(*words, saved("open", signal[:, : 20 * 256])).err
    assert cli(*words, saved("both", signal)).status == 0


def test_a_protocol_heeds_marks_units_and_excursions(cli, signal):
    Path("alpha.yaml").write_text(
        "signals:\n  alpha: {channels: [O1], band: [8, 12]}\n"
        "rules:\n  reward: {type: feedback, signal: alpha, percentile: 60}\n"
    )
    words = ("stream", "--protocol=alpha.yaml", "--speed=0", "--markers=m.tsv")
    clean = saved("clean", signal)

    def rewards(path):
        assert cli(*words, "--replay", path, "--calibrate", clean).status == 0
        return pd.read_csv("m.tsv", sep="\t").query("onset > 15").onset.tolist()

    marked = cli(*words, "--replay", saved("marked", signal, ["O1"]), "--calibrate", clean)
    large = cli(*words, "--replay", clean, "--calibrate", saved("large", 1e3 * signal))
    signal[3, 10 * 256] = 1e30

    assert marked.status == 2
    assert "marks O1 as bad" in marked.err
    assert advised_unit(large) == "mV"
    assert len(expected := rewards(clean)) > 0
    assert rewards(saved("spoilt", signal)) == expected
