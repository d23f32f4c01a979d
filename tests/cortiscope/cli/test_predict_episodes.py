"""A burst of alpha stands for a seizure: the shared predictor calls it `closed`."""

import datetime
from dataclasses import replace
from pathlib import Path

import edfio
import mne
import numpy as np
import pandas as pd
import pytest

import cortiscope
from cortiscope.predictor.archive import dumps
from cortiscope.predictor.summary import PredictionSummary
from cortiscope.studies.data import ManifestData
from decoders.episodes import EpisodeRule
from decoders.probabilities import ProbabilityMap
from decoders.smoothing import MarkovSmoother
from decoders.verdicts import VerdictRule
from tests.cortiscope.reports.test_prediction_page import page_of, words_of
from tests.cortiscope.reports.test_reports import figure_texts
from tests.helpers import NAMES, eeg, tone, write_manifest

pytestmark = [
    pytest.mark.usefixtures("undrawn"),
    pytest.mark.filterwarnings("ignore::cortiscope.InputWarning"),
]
FIXTURES = Path(__file__).parents[2] / "fixtures"
UNPROVEN = "In doubt, as the predictor was not shown to beat chance: "
"""The shared predictor was tested on too few subjects."""


@pytest.fixture(scope="module")
def states(trained):
    return cortiscope.load(trained / "predictor.zip")


@pytest.fixture(scope="module")
def detector(states):
    return replace(states, classes=["seizure", "background"])


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """A burst from 40 to 87 s, which is flat for 6 s; and from 114 s one in unfamiliar signal."""
    signal = eeg(np.random.default_rng(3), 150)
    signal[-1, 40 * 256 : 87 * 256] += 15 * tone(10, 47)
    signal[:, 60 * 256 : 66 * 256] = 0
    signal[-1, 114 * 256 : 126 * 256] += 15 * tone(10, 12)
    signal[:, 108 * 256 : 132 * 256] += 150 * tone(3, 24)
    signals = [
        edfio.EdfSignal(row, 256, label=name, physical_dimension="uV")
        for row, name in zip(signal, NAMES, strict=True)
    ]
    header = edfio.Recording(startdate=datetime.date(2026, 3, 9))
    path = tmp_path_factory.mktemp("night") / "night.edf"
    edfio.Edf(signals, recording=header, starttime=datetime.time(23, 59, 30)).write(path)
    return path


def saved(predictor, name="p.zip"):
    Path(name).write_bytes(dumps(predictor))
    return name


def summary_of(predictor, *runs):
    """`runs` are counts of windows, each with the first class's probability or a quality."""
    values = [value for count, value in runs for _ in range(count)]
    first = np.array([np.nan if isinstance(value, str) else value for value in values])
    table = pd.DataFrame(
        {
            "onset": np.arange(len(first)) * predictor.pipeline.hop,
            "prediction": np.where(first > 0.5, *predictor.classes),
            **{
                f"p_{name}": p
                for name, p in zip(predictor.classes, [first, 1 - first], strict=True)
            },
            "quality": [value if isinstance(value, str) else "ok" for value in values],
        }
    )
    summary = PredictionSummary(predictor)
    summary.add(table[:1010])
    summary.add(table[1010:])
    return summary


def judging_people(predictor):
    rule = VerdictRule(10.0, limits=[0.6, 0.6])
    return replace(
        predictor, verdict_rule=rule, card=replace(predictor.card, verdict="above chance")
    )


def test_a_stream_ends_with_the_finding_of_predict(cli, detector, night):
    predicted = cli("predict", saved(detector), night, "--out=p.csv")

    streamed = cli("stream", "p.zip", "--replay", night, "--speed=0", "--out=s.csv")

    finding = predicted.out.splitlines()[0]
    assert "Unfamiliar signal may be seizure" in finding
    assert finding in streamed.out


@pytest.mark.rendered
def test_a_seizure_is_named_written_listed_and_drawn(cli, detector, night):
    done = cli("predict", saved(detector), night, "--episodes=e.tsv", "--report=p.html")

    written = pd.read_csv("e.tsv", sep="\t")
    assert [*written] == ["onset", "duration", "trial_type", "probability"]
    ((onset, length, name, probability),) = written.to_numpy()
    assert (onset, onset + length) == pytest.approx((40, 87), abs=2)
    assert name == "seizure"
    assert probability > 0.8
    pd.testing.assert_frame_equal(detector.episodes(night), written, atol=1e-5, check_dtype=False)
    for text in (done.err, words_of(page_of().partition("<section>")[0])):
        assert f"Found 1 episode of seizure: {length:.0f} s from 0:00:" in text
        assert "Unfamiliar signal may be seizure" in text
    assert "--guess would add" in done.err
    assert "<td>00:00:" in page_of()
    assert "seizure?" in page_of()
    timeline, trace, *_ = figure_texts(page_of())
    assert "seizure" in timeline
    assert all(words in trace for words in ("Its onset", "Its end", "µV", "O1"))
    assert detector.episodes(night, guess=True)["quality"].tolist() == ["ok", "unfamiliar"]


def test_annotations_start_with_the_recording_and_label_a_study(cli, detector, night, tmp_path):
    command = ("predict", saved(detector), night, "--episodes=e.edf")
    assert [cli(*command).status for _ in range(2)] == [0, 0]

    file, (annotation,) = edfio.read_edf("e.edf"), mne.read_annotations("e.edf")
    assert (file.startdate, file.starttime) == (
        datetime.date(2026, 3, 9),
        datetime.time(23, 59, 30),
    )
    assert annotation["onset"] == pytest.approx(40, abs=2)
    manifest = write_manifest(tmp_path, "path,subject,events", f"{night},a,e.edf")
    (row,) = ManifestData(path=str(manifest), unmarked="background").study().rows
    assert [event.label for event in row.events] == ["background", "seizure", "background"]
    assert row.events[1].onset == annotation["onset"]

    Path("e.edf").write_bytes(edited := Path("e.edf").read_bytes().replace(b"seizure", b"chewing"))
    assert "edited since" in cli(*command).err
    assert Path("e.edf").read_bytes() == edited


def test_each_predictor_of_classes_has_its_file_and_its_rule(cli, states, night):
    strict = replace(states, episode_rule=EpisodeRule([0], [0.5], [60.0], [0.0]))

    done = cli("predict", saved(states, "a.zip"), saved(strict, "b.zip"), night, "--episodes=e.tsv")

    runs, none = (pd.read_csv(f"e-{name}.tsv", sep="\t") for name in "ab")
    assert runs["trial_type"].tolist()[:3] == ["open", "closed", "closed"]
    assert runs["onset"][0] == 0
    assert none.empty
    assert f"b: {UNPROVEN}Found no episode of closed." in done.err


@pytest.mark.parametrize(
    ("name", "option", "cause"),
    [
        ("ridge-targets", "--episodes=e.tsv", "estimates numbers"),
        ("ridge-targets", "--hindsight", "gives numbers"),
        ("logistic", "--episodes=e.txt", "End it in .tsv"),
        ("logistic", "--episodes=mine.tsv", "did not write it"),
    ],
)
def test_what_cannot_be_done_is_refused(cli, name, option, cause):
    Path("mine.tsv").write_text("onset\tduration\ttrial_type\n1\t2\tseizure\n")
    old = FIXTURES / "format-1"

    done = cli("predict", old / f"{name}.zip", old / "simulated.edf", option)

    assert (done.status, done.out) == (2, "")
    assert cause in done.err


def test_hindsight_is_said_in_every_output_and_smooths_the_plain_table(cli, states, night):
    options = ("--hindsight", "--out=p.csv", "--episodes=e.tsv", "--report=p.html")
    done = cli("predict", saved(states), night, *options)

    assert "Smoothed with hindsight" in done.out
    assert "Smoothed with hindsight</span>" in page_of()
    assert set(pd.read_csv("e.tsv", sep="\t")["smoothing"]) == {"hindsight"}
    plain, columns, pipeline = states.predict(night), ["p_closed", "p_open"], states.pipeline
    expected = replace(states.decoder, probability_map=None).with_hindsight(
        plain["onset"].to_numpy(), plain[columns].to_numpy(), pipeline.hop, pipeline.window
    )
    np.testing.assert_allclose(pd.read_csv("p.csv")[columns], expected, atol=1e-5)


def test_hindsight_uses_the_stored_chain_however_the_file_is_cut(states, night, monkeypatch):
    pipeline, columns = states.pipeline, ["p_closed", "p_open"]
    chain = MarkovSmoother(np.array([[0.9, 0.1], [0.01, 0.99]]), pipeline.hop, pipeline.window)
    plain = replace(states, decoder=replace(states.decoder, probability_map=None))
    windows = plain.predict(night)
    monkeypatch.setattr("cortiscope.io.recording._CHUNK_VALUES", 4 * 256 * 35)

    smoothed = replace(plain, decoder=replace(plain.decoder, smoother=chain))
    table = smoothed.predict(night, hindsight=True)

    expected = chain.with_hindsight(windows["onset"].to_numpy(), windows[columns].to_numpy())
    np.testing.assert_allclose(table[columns], expected, atol=1e-5)
    assert table.attrs == {"smoothing": "hindsight"}


def test_a_verdict_on_the_person_hides_no_brief_episode(states, detector):
    hours = (1000, 0.02), (47, 0.97), (6000, 0.02)

    of_detector = summary_of(judging_people(detector), *hours).finding()
    of_groups = summary_of(judging_people(states), *hours).finding()
    of_windows = summary_of(states, *hours).finding()

    assert of_detector.headline == "Found 1 episode of seizure: 47 s from 0:16:42."
    assert of_groups.headline.startswith("This subject looks like open")
    for finding in (of_groups, of_windows):
        assert finding.headline.endswith("Found 1 episode of closed: 47 s from 0:16:42.")


def test_a_verdict_names_unfamiliar_signal_but_no_wavering(states):
    wavering = [(100, 0.1), (15, 0.7), (100, 0.1), (3, 0.99)] * 10

    text = str(summary_of(judging_people(states), *wavering, (47, "unfamiliar"), (9, 0.1)))

    assert "episode" not in text
    assert "needs review: above all 47 s from 0:36:22" in text


def test_poor_signal_that_could_hold_a_seizure_is_named(detector):
    text = str(summary_of(detector, (100, 0.1), (47, "clipped"), (1000, 0.1)))

    assert text.startswith(
        f"{UNPROVEN}Found no episode of seizure. An episode in poor signal would"
    )
    assert "47 s from 0:01:42" in text


def test_a_seizure_that_clips_the_amplifier_is_one_episode(detector):
    runs = (1000, 0.1), (4, 0.9), (40, "clipped"), (3, 0.9), (100, 0.1)

    finding = summary_of(detector, *runs).finding()

    assert finding.headline == (
        UNPROVEN
        + "Found 1 episode of seizure: 47 s from 0:16:42, mostly in poor or unfamiliar signal."
    )
    assert "missed" not in finding.explanation


def test_the_prevalence_sways_an_episodes_probability_and_not_whether_it_is_found(detector):
    decoder = replace(detector.decoder, probability_map=ProbabilityMap(1.0, [0.01, 0.99]))

    found = summary_of(replace(detector, decoder=decoder), (1000, 0.001), (47, 0.2)).found()

    assert found.episodes.probability == pytest.approx([0.2])


def test_spotted_words_are_episodes():
    rename = {number: f"A{number}" for number in "123"}
    old, options = FIXTURES / "format-1", {"sfreq": 1000, "unit": "uV", "rename": rename}

    episodes = cortiscope.load(old / "words.zip").episodes(old / "speech.npy", **options)

    words = pd.read_csv(old / "words.csv").dropna()
    assert episodes["trial_type"].tolist() == words["prediction"].tolist()
    assert episodes["onset"].tolist() == pytest.approx(words["onset"].tolist())
