"""The best of several jobs claims only what subjects who had no part in the choice confirm."""

import html
import re
from pathlib import Path

import pytest

from cortiscope.reports.runs.run_report import RunReport
from tests.helpers import metrics_of, write_study

pytestmark = pytest.mark.usefixtures("undrawn")

QUICK = ("split.folds=2", "data.hop=4")
CLAIMS = re.compile("above chance|better than|held.out")


@pytest.fixture(scope="module")
def nine(tmp_path_factory):
    """Simulated people, in whom only O1 tells the states apart."""
    return write_study(tmp_path_factory.mktemp("nine"), subjects=9)


def finding_of(page):
    return html.unescape(re.search('class="finding">(.*?)</p>', Path(page).read_text())[1])


def test_without_confirmation_no_job_claims_anything(train, cli, nine):
    done = train(nine, "-m", *QUICK, "data.channels=[Fp1],[O1]")
    cli("library", "add", "run/1", "--name=eyes", "--library=lib")
    recording = nine.parent / "s0_0_raw.fif"
    predicted = cli("predict", "run/1/predictor.zip", recording, "--out=p.csv", "--report=p.html")

    for text in (
        done.out,
        finding_of("run/leaderboard.html"),
        finding_of("run/1/report.html"),
        str(metrics_of("run/1")["selection"]),
        cli("inspect", "run/1/predictor.zip").out,
        cli("library", "show", "eyes", "--library=lib").out,
        predicted.out,
        re.search("Validation</dt><dd>(.*?)</dd>", Path("p.html").read_text())[1],
    ):
        assert "best of 2" in text
        assert not CLAIMS.search(text)
    assert "no new subjects confirmed it" in predicted.err
    assert "held-out subjects" not in Path("run/1/report.html").read_text()
    for text in (finding_of("run/0/report.html"), cli("inspect", "run/0/predictor.zip").out):
        assert "supports no claim" in text
        assert not CLAIMS.search(text)
    # The same settings on the same people are no less chosen for being run alone.
    again = cli("train", "--config-name", "run/1/config.yaml", "out=again")
    assert "supports no claim" in again.out
    assert not CLAIMS.search(again.out)


def test_the_same_people_confirm_only_one_winner(train, cli, nine):
    words = ("-m", *QUICK, "split.set_aside=5")
    train(nine, *words, "data.channels=[Fp1],[T7]")
    (first,) = (job for job in "01" if metrics_of(f"run/{job}")["selection"]["best_of"])
    assert "does not confirm it" in finding_of(f"run/{first}/report.html")

    train(nine, *words, "data.channels=[O1],[T7]")

    assert "best of" not in Path(f"run/{first}/report.html").read_text()
    assert "best of" not in cli("inspect", f"run/{first}/predictor.zip").out
    assert "best of 3" in finding_of("run/2/report.html")
    for page in ("2/report.html", "confirmation/report.html", "leaderboard.html"):
        assert "judged 2 winners" in finding_of(f"run/{page}")
        assert not CLAIMS.search(finding_of(f"run/{page}"))


def test_a_planted_effect_is_confirmed_and_overwriting_does_not_forget_that(train, cli, nine):
    words = ("-m", *QUICK, "split.set_aside=6")
    train(nine, *words, "data.channels=[Fp1],[O1]")
    predicted = cli("predict", "run/1", nine.parent / "s0_0_raw.fif", "--out=p.csv")

    confirmed = f"AUC is {metrics_of('run/confirmation')['auc']:.2f}"
    for text in (finding_of("run/1/report.html"), predicted.out.splitlines()[1]):
        assert re.match(f"On 6 subjects set aside.*{confirmed}.*above chance.*best of 2", text)
    assert "sweep" not in predicted.err
    assert "judged 2 winners" in train(nine, *words, "data.channels=[T7]", "overwrite=true").out


def test_a_job_of_an_interrupted_search_claims_nothing(train, nine, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("cortiscope.experiments.tracking.SweepLog.add", interrupt)

    train(nine, *QUICK, "sweep=optuna", "hydra.sweeper.n_jobs=1", "model.wavelet=haar,db4")

    assert "supports no claim" in finding_of("run/0/report.html")


def test_a_jobs_report_is_rendered_again_from_what_it_kept(train, nine):
    train(nine, "-m", *QUICK, "seed=choice(1)")
    content, page = (Path("run/0", name).read_bytes() for name in (".report.json", "report.html"))
    assert RunReport.from_json(content).html().encode() == page
    assert "selection" not in metrics_of("run/0")

    train(nine, "-m", *QUICK, "seed=1,2")

    assert "supports no claim" in finding_of("run/0/report.html")
    assert Path("run/0/report.html").read_text().count("A sweep compared several settings") == 1
