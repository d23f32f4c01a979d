"""What differs between the groups, with a model that has no descriptors. The mice are simulated."""

import contextlib
import io
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from cortiscope.cli.main import main
from cortiscope.reports.runs.descriptor_finding import caveats
from cortiscope.training import subject_signal
from cortiscope.training.descriptor_results import Confounds
from tests.helpers import metrics_of

SFREQ, SECONDS, MICE = 250, 50, 16
QUICK = ("model=bandpower", "data.window=5", "data.hop=5", "split.folds=2", "tracking=none")
BANDS = "bands={theta:[5,10],gamma:[30,90]}"

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(scope="module")
def mice(tmp_path_factory):
    """A mutant's theta is 1 Hz slower in REM alone. Batch 2, mostly mutants, has 12 dB more gain.

    The last mouse has no REM.
    """
    folder, rng = tmp_path_factory.mktemp("mice"), np.random.default_rng(0)
    times, rows = np.arange(SFREQ * SECONDS) / SFREQ, []
    for n in range(MICE):
        mutant, rem = n % 2, 20 * (n < MICE - 1)
        batch = mutant ^ (n < 2)
        hz = rng.normal(7.5, 0.05) - mutant * (times < rem)
        noise = signal.lfilter([1], [1, -0.8], rng.standard_normal((2, len(times))))
        x = noise + 4 * np.sin(2 * np.pi * np.cumsum(hz) / SFREQ)
        np.save(folder / f"{n}.npy", 20 * 4**batch * rng.normal(1, 0.05) * x)
        bouts = [(0, rem, "REM")] * bool(rem) + [(rem, SECONDS - rem, "Wake")]
        events = pd.DataFrame(bouts, columns=["onset", "duration", "trial_type"])
        events.to_csv(folder / f"{n}.tsv", sep="\t", index=False)
        rows.append(
            {"path": f"{n}.npy", "subject": f"m{n}", "label": ["WT", "KO"][mutant]}
            | {"events": f"{n}.tsv", "sfreq": SFREQ, "unit": "uV", "batch": 1 + batch}
            | {"sex": "FM"[n // 2 % 2], "age": f"P{60 + n * 7 % 11}" * (n != 4)}
            | {"rig": "ab"[mutant] * (n > 1)}
        )
    table = pd.DataFrame(rows)
    table.to_csv(folder / "collinear.csv", index=False)
    table.drop(columns="rig").to_csv(folder / "mice.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def plain(mice):
    words = ["data=manifest", f"data.path={mice / 'mice.csv'}", f"out={mice / 'run'}"]
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(["train", *words, *QUICK, BANDS, "coherence=[1-2]"]) == 0
    return mice / "run", out.getvalue()


def read_tests(folder):
    return pd.read_csv(Path(folder, "descriptor_tests.csv"), index_col=["descriptor", "state"])


def test_a_difference_is_found_in_its_state_alone_with_its_size(plain):
    tests = read_tests(plain[0])

    for name in ("theta frequency", "theta peak frequency"):
        in_rem = tests.loc[name, "REM"]
        assert in_rem["p_corrected"] < 0.05 < tests.loc[(name, "Wake"), "p_corrected"]
        assert in_rem[["mean_WT", "mean_KO"]].tolist() == pytest.approx([7.5, 6.5], abs=0.15)
        assert in_rem["percent_difference"] == pytest.approx(-100 / 7.5, abs=1.5)
        assert in_rem[["unit", "n_WT", "n_KO", "reference"]].tolist() == ["Hz", 8, 7, "WT"]
    assert tests.loc[("theta coherence 1-2", "Wake"), "mean_WT"] > 0.1
    assert "Hz lower in KO than in WT" in plain[1]


def test_the_tests_can_be_redone_from_the_table_of_means(plain):
    means = pd.read_csv(plain[0] / "descriptor_means.csv")
    wake = means[means["state"] == "Wake"]

    test = stats.ttest_ind(*(x for _, x in wake.groupby("label")["gamma power"]), equal_var=False)

    row = read_tests(plain[0]).loc["gamma power", "Wake"]
    assert row[["t", "df"]].tolist() == pytest.approx([test.statistic, test.df])
    assert row["sd_KO"] == pytest.approx(wake[wake["label"] == "KO"]["gamma power"].std())
    by_mouse = means.set_index(["subject", "state"])
    assert by_mouse.loc[("m2", "REM"), ["sex", "age", "share of time"]].tolist() == ["M", "P63", 40]
    assert by_mouse.loc[("m15", "REM"), ["share of time", "seconds_measured"]].tolist() == [0, 0]


def test_a_flagged_batch_qualifies_the_tests_and_each_figure_is_there(plain):
    metrics = json.loads((plain[0] / "metrics.json").read_text())

    assert metrics["descriptors"]["confounds"] == ["batch"]
    assert "repeat them with adjust=[batch]" in plain[1]
    assert read_tests(plain[0]).loc[("gamma power", "Wake"), "difference"] == pytest.approx(
        9, abs=1
    )
    spectra = pd.read_csv(plain[0] / "figures/group_spectra.csv").set_index("Frequency (Hz)")
    peaks = spectra.groupby(["State", "Group"])["Power (dB re 1 µV²/Hz)"].idxmax()
    assert peaks.tolist() == [6.5, 7.5, 7.5, 7.5]


def test_adjusting_takes_the_batch_out_and_says_who_lacks_a_covariate(train, mice):
    done = train(mice / "mice.csv", *QUICK, BANDS, "adjust=[Batch,age,label:sex]")

    tests = read_tests("run")
    main_effects = tests[tests["term"] == "label"]
    assert main_effects.loc[("gamma power", "Wake"), "difference"] == pytest.approx(0, abs=1)
    assert main_effects.loc[("theta peak frequency", "REM"), "p_corrected"] < 0.05
    assert set(tests["term"]) == {"label", "label by sex (M - F)"}
    assert "adjusted for batch, age and sex" in done.out
    assert "repeat them" not in done.out
    assert "leave out m4, whose age" in done.err
    assert metrics_of()["descriptors"]["left_out"] == ["m4"]


def test_three_classes_keep_one_row_for_each_measure_and_long_signals_are_sampled(
    train, mice, monkeypatch
):
    monkeypatch.setattr(subject_signal, "_CHANNEL_SECONDS", 1)
    monkeypatch.setattr(subject_signal, "_SECONDS_READ", (20, 20))
    table = pd.read_csv(mice / "mice.csv").drop(columns="events").assign(start=20)
    table["label"] = np.where(table["batch"] == 2, "loud", ["WT", "WT", "het", "het"] * 4)
    table.to_csv(mice / "three.csv", index=False)

    train(mice / "three.csv", *QUICK, "by_channel=true")

    tests = pd.read_csv("run/descriptor_tests.csv", index_col="descriptor")
    power = tests.loc["2 gamma power"]
    assert tests.index.is_unique
    assert power["label"] == "loud"
    assert power[["difference_het", "difference_loud"]].tolist() == pytest.approx([0, 12], abs=1)
    assert set(pd.read_csv("run/descriptor_means.csv")["seconds_measured"]) == {20}


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("adjust=[sex,rig]", "the rig is collinear with the label"),
        ("interaction=batch", "cannot show an interaction with the batch"),
        ("coherence=[[1,CA3]]", "not two of the inputs"),
        ("bands={ripple:[150,250]}", "The band ripple lies outside"),
    ],
)
def test_what_cannot_be_tested_is_refused_before_training(train, mice, setting, cause):
    done = train(mice / "collinear.csv", *QUICK, setting)

    assert done.status == 2
    assert cause in done.err
    assert "Cross-validating" not in done.err


@pytest.mark.parametrize(("theta", "warns"), [([4, 8], True), ([5, 10], False)])
def test_power_that_a_shifted_peak_carries_over_a_bands_edge_is_named(theta, warns):
    differing = pd.DataFrame({"descriptor": ["peak frequency", "relative theta power"]}).assign(
        state="", label="KO", reference="WT", mean_KO=7.4, mean_WT=8.0
    )
    comparison = SimpleNamespace(
        tests=SimpleNamespace(differing=differing),
        measures=SimpleNamespace(reading=SimpleNamespace(bands={"theta": theta})),
        confounds=Confounds([], [], []),
        scalp=True,
    )

    assert ("edge of 8 Hz" in "".join(caveats(comparison))) == warns


@pytest.mark.parametrize(
    ("measure", "scalp", "warns"),
    [("gamma power", True, True), ("gamma power", False, False), ("theta power", True, False)],
)
def test_a_fast_difference_on_the_scalp_may_be_muscle(measure, scalp, warns):
    bands = {"theta": [4, 8], "gamma": [30, 45]}
    comparison = SimpleNamespace(
        tests=SimpleNamespace(differing=pd.DataFrame({"descriptor": [f"relative {measure}"]})),
        measures=SimpleNamespace(reading=SimpleNamespace(bands=bands)),
        confounds=Confounds([], [], []),
        scalp=scalp,
    )

    assert ("may come from muscle" in "".join(caveats(comparison))) == warns
