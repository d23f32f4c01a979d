"""The best of several jobs claims only what subjects who had no part in the choice confirm."""

import html
import json
import re
from pathlib import Path

import pandas as pd
import pytest

import cortiscope
from cortiscope.experiments.run_folder import read_config
from cortiscope.reports.runs.run_report import RunReport
from tests.cortiscope.experiments.test_tracking_sweeps import family, tracked
from tests.helpers import metrics_of, write_study

pytestmark = pytest.mark.usefixtures("undrawn")

QUICK = ("split.folds=2", "data.hop=4")
CLAIMS = re.compile("above chance|better than|held.out")


@pytest.fixture(scope="module")
def nine(tmp_path_factory):
    """Simulated people, in whom only O1 tells the states apart."""
    return write_study(tmp_path_factory.mktemp("nine"), subjects=9)


def finding_of(page):
    finding = re.search('class="finding">(.*?)</p>', Path(page).read_text())[1]
    return html.unescape(re.sub("</?span>", "", finding))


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
    words = ("-m", *QUICK, "split.set_aside=6", "covariates=[]", "episodes=false")
    train(nine, *words, "data.channels=[Fp1],[O1]")
    predicted = cli("predict", "run/1", nine.parent / "s0_0_raw.fif", "--out=p.csv")

    confirmed = f"AUC is {metrics_of('run/confirmation')['auc']:.2f}"
    for text in (finding_of("run/1/report.html"), predicted.out.splitlines()[1]):
        assert re.match(f"On 6 subjects set aside.*{confirmed}.*above chance.*best of 2", text)
    assert "sweep" not in predicted.err
    settings = read_config(Path("run/confirmation"))
    assert (settings["covariates"], settings["episodes"]) == ([], False)
    assert "judged 2 winners" in train(nine, *words, "data.channels=[T7]", "overwrite=true").out


def test_a_job_of_an_interrupted_search_claims_nothing(train, nine, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("cortiscope.experiments.sweep_log.SweepLog.add", interrupt)

    train(nine, *QUICK, "sweep=optuna", "hydra.sweeper.n_jobs=1", "model.wavelet=haar,db4")

    assert "supports no claim" in metrics_of("run/0")["selection"]["summary"]


def test_a_jobs_report_is_rendered_again_from_what_it_kept(train, nine):
    train(nine, "-m", *QUICK, "seed=choice(1)")
    content, page = (Path("run/0", name).read_bytes() for name in (".report.json", "report.html"))
    assert RunReport.from_json(content).html().encode() == page
    assert "selection" not in metrics_of("run/0")
    assert "optimistic" not in Path("run/0/methods.md").read_text("utf-8")

    train(nine, "-m", *QUICK, "seed=1,2")

    assert Path("run/0/methods.md").read_text("utf-8").count("optimistic") == 1

    assert "supports no claim" in finding_of("run/0/report.html")
    assert Path("run/0/report.html").read_text().count("A sweep compared several settings") == 1


def test_seeds_are_one_entry_and_are_never_ranked(sweep, unrendered, mock_jobs):
    mock_jobs(
        lambda settings: [[0.6, 0.9, 0.6], [0.72, 0.74, 0.76]][settings.shuffles][settings.seed]
    )

    alone = sweep("seed=0,1,2", "shuffles=0", out="alone")
    done = sweep("seed=0,1,2", "shuffles=0,1")

    assert "mean AUC by window is 0.70, with an SD of 0.17" in alone.out
    assert "best" not in finding_of("alone/leaderboard.html")
    assert not any(metrics_of(f"alone/{job}")["selection"]["best_of"] for job in "012")
    assert pd.read_csv("alone/leaderboard.csv")["rank"].isna().all()
    assert "best of 2 settings is shuffles=1 (mean AUC 0.74" in finding_of("run/leaderboard.html")
    assert "0.70 ± 0.17" in done.out
    assert pd.read_csv("run/leaderboard.csv").job.tolist() == [1, 3, 5, 0, 2, 4]
    assert [metrics_of(f"run/{job}")["selection"]["best_of"] for job in "135"] == [2, None, None]


def test_a_sweep_over_data_sets_names_no_winner_among_them(cli):
    # The people of all these simulated cohorts have the same names.
    small = ("model=bandpower", "data.subjects=4", "data.seconds=12", *QUICK, "refit=false")
    words = ("data.seed=1,2", "model.decorrelate=true,false", "tracking=none", "out=run")

    done = cli("train", "-m", *small, *words)

    assert "not ranked as a whole" in finding_of("run/leaderboard.html")
    assert not re.search("best|winner", done.out)
    assert not any(metrics_of(f"run/{job}")["selection"]["best_of"] for job in "0123")
    assert pd.read_csv("run/pairs.csv").study.tolist() == ["data.seed=1", "data.seed=2", "all"]


def test_a_job_that_lost_a_subject_is_not_ranked_with_the_rest(sweep, unrendered, mock_jobs):
    mock_jobs(lambda settings: 0.5 + settings.shuffles / 10)
    sweep("shuffles=1,2,3")
    metrics = metrics_of("run/2")
    del metrics["subjects"]["000"]
    Path("run/2/metrics.json").write_text(json.dumps(metrics))

    done = sweep("shuffles=1,2,3")

    assert "The best of 2 jobs is job 1" in done.out
    assert "scored on other people, and are not ranked: 2" in done.out


@pytest.mark.parametrize(
    ("gain", "noise", "answer"),
    [(0.1, 0.01, "is likely to help"), (0, 0.005, "is unlikely to"), (0, 0.2, "cannot be told")],
)
def test_a_learning_curve_says_whether_to_record_more(
    sweep, mock_jobs, request, rng, gain, noise, answer
):
    mock_jobs(lambda settings: 0.7)
    sweep("split.training_subjects=8,2,4")
    for job, level in zip("012", (0.7 + gain, 0.5, 0.7), strict=True):
        people = {f"p{n}": {"auc": level + noise * rng.normal()} for n in range(12)}
        Path(f"run/{job}/metrics.json").write_text(
            json.dumps(metrics_of(f"run/{job}") | {"subjects": people})
        )
    request.getfixturevalue("unrendered")

    sweep("split.training_subjects=8,2,4")

    finding = finding_of("run/leaderboard.html")
    assert answer in finding
    assert "from 4 to 8 training subjects" in finding
    assert "best" not in finding


def test_a_search_refits_only_its_winner_and_says_what_mattered(train, nine, store):
    space = ("model=bandpower", "data.channels=[O1],[Fp1]", "data.highpass=interval(0.2,0.6)")
    words = (*QUICK, *space, "sweep=optuna", "hydra.sweeper.n_trials=6", *tracked(store, "search"))

    assert train(nine, *words).status == 0

    table = pd.read_csv("run/leaderboard.csv")
    winner = Path("run", str(table.job[0]))
    assert table["data.channels"][0] == "[O1]"
    assert table["data.highpass"].between(0.2, 0.6).all()
    for name in ("predictor.zip", "report.html"):
        assert list(Path("run").glob(f"*/{name}")) == [winner / name]
    assert "best of 6" in cortiscope.load(winner).card.selection
    page = Path("run/leaderboard.html").read_text()
    assert int(re.search(r'"row">data.channels</th><td>(\d+)%', page)[1]) > 80
    hashes = ["cortiscope.model_hash" in run.data.tags for run in family(store, "search")[1]]
    assert hashes == [job == table.job[0] for job in range(6)]
    assert "Refitting" not in train(nine, *words).err
