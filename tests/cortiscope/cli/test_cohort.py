from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cortiscope
from cortiscope.cohorts.agreement import find_agreement
from cortiscope.cohorts.measuring import CohortWindows, read_roster
from cortiscope.io.overwriting import COHORT, is_table
from decoders.calibration import Centring
from decoders.decoder import Decoder
from decoders.smoothing import MarkovSmoother
from features.errors import InputWarning
from tests.helpers import eeg, raw_of, tone, write_events, write_manifest

pytestmark = pytest.mark.usefixtures("unrendered")
PEOPLE = 8


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """All close their eyes from 20 to 32 s of a film, which starts later for each.

    Person 0 has 20 Hz on T7, and person 1 loses the signal for a moment.
    """
    folder, rng, lines = tmp_path_factory.mktemp("film"), np.random.default_rng(5), []
    for number in range(PEOPLE):
        signal, start = eeg(rng, 70), number * 1.25
        signal[-1, round((start + 20) * 256) :][: 12 * 256] += 15 * tone(10, 12)
        signal[2] += (number == 0) * 30 * tone(20.5, 70)
        signal[:, 50 * 256] = np.nan if number == 1 else signal[:, 50 * 256]
        raw_of(signal).save(folder / f"{number}_raw.fif", verbose="error")
        lines.append(f"{number}_raw.fif,<b>{number},{start},{start + 60},{30 + number * 3 % 7}")
    return write_manifest(folder, "path,subject,start,stop,Age", *lines)


@pytest.fixture(scope="module")
def treated(tmp_path_factory):
    """One person, with alpha from 40 to 80 s."""
    folder, signal = tmp_path_factory.mktemp("treated"), eeg(np.random.default_rng(6), 120)
    signal[-1, 40 * 256 : 80 * 256] += 15 * tone(10, 40)
    raw_of(signal).save(folder / "p_raw.fif", verbose="error")
    write_events(folder / "p.tsv", [(0, 40, "before"), (40, 40, "during"), (80, 40, "after")])
    return write_manifest(folder, "path,subject,events", "p_raw.fif,P,p.tsv")


@pytest.fixture
def cohort(cli, trained):
    def run(question, manifest, *words):
        done = cli(
            "cohort", question, trained / "predictor.zip", manifest, "--out", "t.csv", *words
        )
        if done.status == 0:  # or the command could not be repeated
            assert is_table(Path("t.csv"), [COHORT])
        return done

    return run


def test_agreement_finds_the_scene_that_all_were_shown(cohort, film):
    done = cohort("agreement", film, "--report", "page.html")

    table = pd.read_csv("t.csv").set_index("onset")
    marked = table[table["p_corrected"] <= 0.05]
    assert set(range(20, 29)) <= set(marked.index) <= set(range(17, 32))
    assert set(marked["state"]) == {"closed"}
    assert table["people"].value_counts().to_dict() == {PEOPLE: 53, PEOPLE - 1: 4}
    assert "were more synchronous" in done.out
    assert "4 missing" in Path("page.html").read_text()


@pytest.mark.filterwarnings("ignore::features.errors.InputWarning")
def test_the_start_of_a_smoother_is_no_agreement(trained, film, tmp_path):
    plain = cortiscope.load(trained / "predictor.zip")
    # The eyes are open at first, and this smoother then takes everyone's for closed.
    transitions = np.tile([1 if name == "closed" else 1e-15 for name in plain.classes], (2, 1))
    smoother = MarkovSmoother(transitions, plain.pipeline.hop, plain.pipeline.window)
    predictor = replace(plain, decoder=replace(plain.decoder, smoother=smoother))
    rows = (f"{film.parent}/{number}_raw.fif,P{number},18" for number in range(1, PEOPLE))
    roster = read_roster(write_manifest(tmp_path, "path,subject,stop", *rows), [], {}, [])

    (showing,) = find_agreement(predictor, roster, 0).showings

    assert showing.agreement.overall_p > 0.5


def test_departure_finds_the_planted_band_and_may_be_run_again(cohort, film):
    cohort("departure", film, "--subject", "<b>3", "--adjust", "age")
    assert not (pd.read_csv("t.csv")["p_corrected"] <= 0.05).any()

    done = cohort("departure", film, "--subject", "<b>0", "--report", "page.html")

    table = pd.read_csv("t.csv")
    farthest = table.loc[table["z"].idxmax()]
    assert done.status == 0
    assert farthest["channel"] == "T7"
    assert farthest["people"] == PEOPLE - 1
    assert farthest["low_frequency"] <= 20.5 <= farthest["high_frequency"]
    assert farthest["p_corrected"] < 0.05
    assert "<b>" not in Path("page.html").read_text()


def test_a_reference_in_its_own_manifest_must_not_hold_the_person(cohort, film, tmp_path):
    def against(name):
        manifest = write_manifest(
            tmp_path, "path,subject,label", f"{film.parent}/0_raw.fif,{name},film"
        )
        return cohort("departure", manifest, "--reference", film)

    assert "same signal" in against("patient").err
    done = against("<b>0")
    assert "left out of the reference" in done.err
    assert f"Against {PEOPLE - 1} people in film" in done.out


def test_change_finds_the_treatment_and_its_end(cohort, treated):
    done = cohort("change", treated, "--report", "page.html")

    table = pd.read_csv("t.csv")
    closed = table[table["measure"] == "closed"].set_index("condition")
    assert closed["change"].to_dict() == pytest.approx({"during": 1, "after": 0}, abs=0.1)
    assert closed.loc["during", "change_low"] > 0 > closed.loc["after", "change_low"]
    assert table["change"].tolist() == pytest.approx(
        table["mean"] - table["baseline_mean"], abs=1e-4
    )
    largest = table.loc[table["change"].idxmax()]
    assert largest["channel"] == "O1"
    assert largest["condition"] == "during"
    assert largest["low_frequency"] <= 10 <= largest["high_frequency"]
    assert "cannot tell an effect from passing time" in done.err
    assert "No repetition" in Path("page.html").read_text()


def test_trend_takes_sessions_as_its_units_and_a_decimal_comma(cohort, treated, tmp_path):
    doses = {0: "0", 40: "2,5", 20: "0", 80: "0", 60: "2,5", 100: "n/a"}
    lines = [
        f"{treated.parent}/p_raw.fif;P;d{at};{at};{at + 20};{dose}" for at, dose in doses.items()
    ]
    manifest = write_manifest(tmp_path, "path;subject;session;start;stop;Dose mg", *lines)

    done = cohort("trend", manifest, "--by", "Dose mg", "--report", "page.html")

    closed = pd.read_csv("t.csv").set_index("measure").loc["closed"]
    assert closed["slope"] == pytest.approx(1 / 2.5, abs=0.04)
    assert closed["rests_on"] == "occasions"
    assert closed["count"] == 5
    assert "having no dose_mg: line 7" in done.err


def test_calibration_uses_all_rows_of_a_person_and_spares_their_bafs(trained, treated, tmp_path):
    plain = cortiscope.load(trained / "predictor.zip")
    centring = Decoder([replace(plain.decoder.members[0], transforms=[Centring()])])
    calibrated, path = replace(plain, decoder=centring), treated.parent / "p_raw.fif"
    rows = [f"{path},P,{at},{at + 40},{label}" for at, label in ((0, "a"), (40, "b"), (80, "c"))]
    manifest = write_manifest(tmp_path, "path,subject,start,stop,label", *rows)
    people = [(read_roster(manifest, [("label", "b")], {}, []), {"P"})]

    with pytest.warns(InputWarning, match="relative to the mean"):
        means = CohortWindows(calibrated, people).means(np.zeros(37, int))[0]

    assert means[plain.classes.index("closed")] == 1
    assert means[2:] == pytest.approx(
        CohortWindows(plain, people).means(np.zeros(37, int))[0, 2:], abs=1e-4
    )


def test_the_states_are_those_of_predict(trained, treated, tmp_path):
    predictor, path = cortiscope.load(trained / "predictor.zip"), treated.parent / "p_raw.fif"
    roster = read_roster(write_manifest(tmp_path, "path,subject", f"{path},P"), [], {}, [])

    states = CohortWindows(predictor, [(roster, {"P"})]).states()

    assert [predictor.classes[state] for state in states] == list(
        predictor.predict(path)["prediction"]
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("departure", "Choose one with --subject"),
        ("departure --subject X", "has no subject 'X'"),
        ("departure --subject <b>0 --adjust sex", "no column sex"),
        ("departure --subject <b>0 --where age=30", "at least 5"),
        ("agreement --where age", "COLUMN=VALUE"),
        ("agreement --where age=99", "They have: 30"),
        ("agreement --where age=33", "only one person"),
        ("agreement --rename O1=X", "no channel O1"),
        ("change --subject <b>0", "0 values of label"),
        ("trend --subject <b>0 --by age", "at least two values"),
        ("trend --subject <b>0 --by path", "line 2: path is"),
    ],
)
def test_bad_input_is_explained(cohort, film, words, message):
    question, *rest = words.split()

    done = cohort(question, film, *rest)

    assert done.status == 2
    assert not Path("t.csv").exists()
    assert message in done.err


def test_no_input_is_overwritten(cohort, treated):
    for path in (treated, treated.with_name("p.tsv")):
        assert "already in use" in cohort("change", treated, "--out", path).err
    Path("t.csv").write_text("subject,score\nP,3\n")
    assert "did not write it" in cohort("change", treated).err
