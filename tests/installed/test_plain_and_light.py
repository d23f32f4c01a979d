"""Installs that lack something: the extras, or the libraries that only training needs."""

import html
import subprocess
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from zipfile import ZipFile

import pandas as pd
import pytest

import cortiscope
from cortiscope.experiments import registering
from cortiscope.predictor import archive
from decoders.cleaning import cleaned_of
from decoders.probabilities import ProbabilityMap
from simulations import artefacts
from tests.decoders.test_cleaning import NAMES, POSITIONS
from tests.helpers import eeg, tone, write_edf, write_manifest
from tests.live_helpers import FIXTURES, until
from tests.viewer_helpers import Page

SFREQ = 128


def test_a_plain_install_trains_and_names_the_extra_that_it_lacks(new_environment, tmp_path):
    (plain := new_environment()).install()
    small = ("data.subjects=4", "data.seconds=10", "split.folds=2", "shuffles=0")

    trained = plain.run(
        "train", "model=envelope", "trainer.max_epochs=1", "out=run", *small, folder=tmp_path
    )
    swept = plain.run("train", "sweep=joblib", "seed=0,1", folder=tmp_path)

    assert trained.returncode == 0, trained.stderr
    assert "MLflow" not in trained.stderr
    assert (tmp_path / "run/predictor.zip").is_file()
    assert swept.returncode == 2
    assert "cortiscope[sweeps]" in swept.stderr


@pytest.fixture(scope="module")
def light(new_environment):
    """With the libraries that the light wheel declares, and no others."""
    (environment := new_environment()).install(light=True)
    return environment


def test_the_light_wheel_has_the_same_files_and_no_library_for_training(light):
    def files(wheel):
        with ZipFile(wheel) as content:
            entries = content.infolist()
        return {entry.filename: entry.CRC for entry in entries if "dist-info" not in entry.filename}

    installed = {name.replace("_", "-") for name in light.installed}

    assert files(light.light_wheel) == files(light.full_wheel)
    assert light.cortiscope.version == f"{cortiscope.__version__}+light"
    assert not installed & {"torch", "lightning", "hydra-core", "mlflow", "scikit-learn"}
    assert installed >= set(registering._REQUIREMENTS)
    assert {"formats", "live", "train"} <= set(light.cortiscope.metadata.get_all("Provides-Extra"))


def test_the_full_wheel_replaces_the_light_one_and_its_help_needs_no_library(
    new_environment, tmp_path
):
    (bare := new_environment()).install_alone(light=True)
    bare.install_alone()

    assert bare.cortiscope.version == cortiscope.__version__
    for words in ([], ["train"], ["detect", "hfo"], ["sources", "power"]):
        assert "usage: cortiscope" in bare.run(*words, "--help", folder=tmp_path).stdout
    refused = bare.run("inspect", "new.edf", folder=tmp_path)
    assert refused.stderr.startswith("error: cortiscope inspect needs")


def write_patients(folder, rng):
    """Save 12 simulated people, of whom the patients have alpha. Return a further patient."""

    def person(number, seconds):
        shape = (POSITIONS, SFREQ, seconds * SFREQ)
        signal = artefacts.head(rng, *shape) + artefacts.blinks(rng, *shape)[0]
        signal[-5:] += number % 2 * 15 * tone(10, seconds, SFREQ)
        return signal

    lines = ["path,subject,label"]
    for number in range(12):
        write_edf(folder / f"{number}.edf", person(number, 20), NAMES, SFREQ)
        lines.append(f"{number}.edf,P{number},{('control', 'patient')[number % 2]}")
    return write_manifest(folder, *lines), person(1, 90)


def test_a_light_install_predicts_as_a_full_one_does(light, train, cli, rng, tmp_path, undrawn):
    """With every safeguard at work: repair, familiarity, cleaning, calibration and a verdict."""
    manifest, signal = write_patients(tmp_path, rng)
    settings = ("clean=[eyes,heart,muscle]", "score_by=subject", "split.folds=2", "data.hop=2")
    assert train(manifest, *settings).status == 0
    predictor = cortiscope.load("run")
    assert set(cleaned_of(predictor.decoder)) == {"eyes", "heart", "muscle"}
    # With so few people, the fitted map would change nothing.
    mapped = replace(predictor.decoder, probability_map=ProbabilityMap(1.5))
    Path("all.zip").write_bytes(archive.dumps(replace(predictor, decoder=mapped)))
    signal[NAMES.index("C3"), 20 * SFREQ : 30 * SFREQ] = 0
    signal[:, 70 * SFREQ : 80 * SFREQ] += rng.normal(0, 60, (len(NAMES), 10 * SFREQ))
    write_edf(tmp_path / "new.edf", signal, NAMES, SFREQ)
    full = cli("predict", "all.zip", "new.edf", "--out=full.csv")

    done = light.run(
        "predict", "all.zip", "new.edf", "--out=p.csv", "--report=p.html", folder=tmp_path
    )

    assert done.returncode == 0, done.stderr
    table, page = pd.read_csv("p.csv"), html.unescape(Path("p.html").read_text("utf-8"))
    pd.testing.assert_frame_equal(table, pd.read_csv("full.csv"), atol=1e-4)
    assert {"ok", "repaired", "unfamiliar"} <= set(table.quality)
    for text in (full.out, done.stdout, page):
        assert "This subject looks like patient" in text
    assert "C3 was flat" in page
    assert "<img" in page
    write_manifest(tmp_path, "path,subject,stop", "0.edf,A,10")
    assert "1 subject" in light.run("inspect", "manifest.csv", folder=tmp_path).stdout
    for command in (["predict", "all.zip"], ["detect", "peaks"]):
        done = light.run(*command, "--study=manifest.csv", f"--out={command[0]}", folder=tmp_path)
        assert done.returncode == 0, done.stderr


def test_a_light_install_imports_its_commands_and_opens_every_kind_of_predictor(light):
    """Loading one decodes noise with it, so this needs all that its predictions do."""
    code = """
import pkgutil, sys, cortiscope, edfio, openpyxl, cortiscope.reports.detectors.page
for name in "batch cli detection io live predictor reports.prediction web".split():
    package = pkgutil.resolve_name(f"cortiscope.{name}")
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        __import__(module.name)
print(len([*map(cortiscope.load, sys.argv[1:])]))
"""
    predictors = sorted([*FIXTURES.glob("*.zip"), *FIXTURES.with_name("format-2").glob("*.zip")])
    uncompiled = light.variables | {"NUMBA_DISABLE_JIT": "1"}  # quicker, for two windows

    output = subprocess.check_output(
        [light.python, "-c", code, *predictors], cwd=light.home, env=uncompiled
    )

    assert int(output) == len(predictors) > 5


def test_a_light_install_says_what_training_lacks(light, tmp_path):
    done = light.run("train", folder=tmp_path)

    assert done.returncode == 2
    assert done.stderr.startswith("error: cortiscope train needs hydra-core")
    assert 'pip install "cortiscope[train]"' in done.stderr


def test_a_light_install_shows_traces_and_runs_a_predictor(light, rng, tmp_path, loopback):
    write_edf(tmp_path / "new.edf", eeg(rng, 30, 200), ["Fp1", "Fz", "O1", "O2"], 200)
    words = ["view", "new.edf", "--no-browser", "--predictor", FIXTURES / "logistic.zip"]
    options = {"cwd": tmp_path, "env": light.variables, "stdout": subprocess.PIPE, "text": True}

    with (
        subprocess.Popen([light.home / "bin/cortiscope", *words], **options) as command,
        closing(Page(tmp_path / "profile")) as page,
    ):
        try:
            page.visit(command.stdout.readline().split()[-1])
            trouble = "#messages .error, dialog, #analyse .bad"
            until(lambda: page.state("state.analysis") or page.text(trouble), 60)
            assert page.state("state.analysis"), page.text("body")
            page.wait("document.querySelector('#traces').dataset.drawn")
            assert not page.text("#messages .error")
            assert not page.faults()
        finally:
            command.terminate()

    assert command.returncode == 0
