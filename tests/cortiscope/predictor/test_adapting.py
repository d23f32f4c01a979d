import numpy as np
import pandas as pd
import pytest

import cortiscope
from tests.cortiscope.predictor.test_library import EDF, OLD
from tests.helpers import eeg, write_edf, write_manifest


@pytest.fixture
def library(cli, trained, monkeypatch):
    monkeypatch.setenv("CORTISCOPE_LIBRARY", "lib")
    cli("library", "add", trained, "--name=eyes")


@pytest.fixture
def unusual(rng, tmp_path):
    """A person with as much alpha with open eyes as others have with closed ones."""
    for part in ("first", "later"):
        for state, alpha in (("open", 15), ("closed", 60)):
            write_edf(tmp_path / f"{part}-{state}.edf", eeg(rng, 40, alpha=alpha))
    return write_manifest(
        tmp_path, "path,subject,label", "first-open.edf,P,open", "first-closed.edf,P,closed"
    )


def accuracy(name):
    loaded = cortiscope.load(name)
    return np.mean(
        [
            loaded.predict(f"later-{state}.edf")["prediction"] == state
            for state in ("open", "closed")
        ]
    )


@pytest.mark.parametrize("labelled", [True, False])
def test_an_unusual_person_is_judged_rightly_once_adapted(cli, library, unusual, labelled):
    data = (
        ["--manifest", unusual]
        if labelled
        else ["--calibrate", "first-open.edf", "first-closed.edf"]
    )

    done = cli("library", "adapt", "eyes", "--person=P", *data)

    assert done.status == 0, done.err
    assert accuracy("eyes") < 0.7  # The bare name is still everyone's.
    assert accuracy("eyes@P") == accuracy("eyes@2") > 0.9
    assert "adapted already" in cli("library", "adapt", "eyes@P", "--person=Q", *data).err


def test_labels_can_be_mapped_to_the_classes(cli, library, unusual):
    unusual.write_text(unusual.read_text().replace("P,closed", "P,T 2"))
    words = ("library", "adapt", "eyes", "--person=P", "--manifest", unusual)

    assert "T 2" in cli(*words).err
    assert cli(*words, "--mapping", "T 2=closed", "open=open").status == 0


def test_a_kept_calibration_gives_what_calibrating_does(cli, library):
    cli("library", "add", OLD / "mlp.zip")
    cli("library", "adapt", "mlp", "--person=007", "--calibrate", EDF)

    cli("predict", "mlp@007", EDF, "--out=p.csv")

    pd.testing.assert_frame_equal(pd.read_csv("p.csv"), pd.read_csv(OLD / "mlp.csv"), atol=1e-3)


def test_what_cannot_be_adapted_is_refused(cli, library, unusual, tmp_path):
    cli("library", "add", OLD / "network.zip")
    one_class = write_manifest(tmp_path, "path,subject,label", "first-open.edf,P,open")

    network = cli("library", "adapt", "network", "--person=P", "--calibrate", EDF)
    lacking = cli("library", "adapt", "eyes", "--person=P", "--manifest", one_class)

    assert "--manifest" in network.err
    assert "0 usable windows of closed" in lacking.err


def test_doubtful_labelled_recordings_do_not_pass_in_silence(cli, rng, tmp_path):
    cli("library", "add", OLD / "svm.zip", "--library=lib")
    write_edf("loud.edf", 100 * eeg(rng, 4), ["Fp1", "Fz", "O1", "O2"])
    words = ("library", "adapt", "svm", "--library=lib", "--person=P", "--manifest")
    head, row = "path,subject,label", "loud.edf,Q,rest"

    twice = cli(*words, write_manifest(tmp_path, head, row, "loud.edf,Q,task"))
    loud = cli(*words, write_manifest(tmp_path, head, row))

    assert twice.status == 2
    assert "two labels" in twice.err
    assert loud.status == 2
    assert "about 100 times larger" in loud.err
    assert "Q, who is taken to be P" in loud.err
