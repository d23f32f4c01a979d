"""`detect hfo`, `detect spikes` and `model=epilepsy`. Signals are simulated, bar the last."""

import json
import re
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

import cortiscope
from cortiscope.detection.signals import signals_of
from cortiscope.io.samples import from_array
from cortiscope.studies.simulate.signals import ripple
from features.epilepsy.reference import Reference
from simulations.epilepsy import implant, intracranial, spikes_among_artefacts
from tests.helpers import eeg, metrics_of, raw_of, write_edf, write_manifest

pytestmark = pytest.mark.usefixtures("unrendered")
ZONE = ("--onset-zone", "A1,A2", "A3")


@pytest.fixture(scope="module")
def patients(tmp_path_factory):
    folder = tmp_path_factory.mktemp("patients")
    return [
        write_edf(
            folder / f"{seed}.edf", *implant(np.random.default_rng(seed), 30, contacts=4), 2000
        )
        for seed in range(2)
    ]


def events_in(path):
    return pd.read_csv(path, sep="\t")


@pytest.mark.rendered
def test_the_report_singles_out_the_planted_zone(cli, patients):
    outputs = ("--out=e.tsv", "--report=e.html", "--annotations=e.edf")

    finished = cli("detect", "hfo", patients[0], *ZONE, *outputs, "--criteria=minutes=0.5")

    events, page = events_in("e.tsv"), Path("e.html").read_text()
    assert sorted(finished.out.partition("epileptogenic: ")[2][:10].split(", ")) == [
        "A1",
        "A2",
        "A3",
    ]
    assert set(events.trial_type) == {"ripple", "fast_ripple", "false_ripple"}
    for part in (
        "not a diagnosis",
        "Unvalidated",
        "Putatively memory-related",
        "trough-peak",
        "KS =",
    ):
        assert part in page
    marks = mne.read_annotations("e.edf")
    assert sorted(marks.description) == sorted(events.trial_type + " " + events.channel)
    np.testing.assert_allclose(marks.onset, events.onset)


def test_a_reference_set_grows_and_judges_other_patients(cli, patients):
    first = cli("detect", "hfo", patients[0], *ZONE, "--save-reference=r.json")
    cli("detect", "hfo", patients[1], "--reference=r.json", "--out=e.tsv", "--annotations=e.txt")
    again = cli(
        "detect", "hfo", patients[0], *ZONE, "--reference=r.json", "--save-reference=r.json"
    )
    unasked = cli("detect", "hfo", patients[1], *ZONE, "--save-reference=r.json")
    cli("detect", "hfo", patients[1], *ZONE, "--reference=r.json", "--save-reference=r.json")

    events = events_in("e.tsv")
    assert first.out.startswith("onset\tduration\tchannel")
    assert ((events.pathological > 0.5) == events.channel.isin(["A1", "A2", "A3"])).mean() > 0.9
    assert len(mne.read_annotations("e.txt")) == len(events)
    assert "already holds this recording" in again.err
    assert "pass it as --reference too" in unasked.err
    seen = cli("detect", "hfo", patients[0], "--reference=r.json")
    assert seen.status == 2
    assert "fitted to this very recording" in seen.err
    assert len(json.loads(Path("r.json").read_text())["recordings"]) == 2


def test_a_reference_set_of_format_1_judges_as_it_always_has():
    fixtures = Path(__file__).parents[2] / "fixtures" / "reference-1"
    events = events_in(fixtures / "events.tsv")

    reference = Reference.of(json.loads((fixtures / "reference.json").read_text()))

    np.testing.assert_allclose(reference.probability(events), events.pathological, atol=1e-3)


def test_a_short_recording_gets_rates_with_intervals_and_no_verdict(cli, patients):
    finished = cli("detect", "hfo", patients[0], "--channels=A1", "--out=e.tsv", "--report=e.html")

    assert re.search(r"intervals: A1 [\d.]+ \([\d.]+ to [\d.]+\)", finished.out)
    assert "too little signal for a verdict" in finished.out
    assert "epileptogenic" not in (finished.out + Path("e.html").read_text()).lower()


def test_quiet_stretches_are_in_the_report_and_the_annotations(cli, rng):
    x = 20 * spikes_among_artefacts(rng, 30, 256, height=8)[0]
    write_edf("a.edf", [np.r_[x, x / 3], np.r_[x, 0.2 * rng.normal(size=len(x))]], ["T7", "T8"])
    words = ("detect", "spikes", "a.edf", "--out=e.tsv", "--report=e.html", "--annotations=e.txt")

    finished, again = cli(*words), cli(*words, "--preset=paper")

    marks = pd.DataFrame(mne.read_annotations("e.txt")).query("duration > 1")
    assert marks[["onset", "duration", "description"]].to_numpy().tolist() == [
        [30, 30, "quiet T7"],
        [30, 30, "unplugged T8"],
    ]
    assert "T8 from 30 to 60 s" in finished.err
    assert "it seems unplugged" in Path("e.html").read_text()
    assert again.status == 0


def test_gaps_bad_marks_and_clean_channels(cli, rng):
    times = np.arange(24000) / 2000
    x = intracranial(rng, (2, 24000), 2000)
    x[0] += sum(40 * ripple(times, peak, 140, 10) for peak in (2, 4, 6, 10))
    raw = raw_of(x, ["<b>1", "=2"], 2000, "seeg")
    raw.set_annotations(mne.Annotations([3.9, 6], [0.2, 0], ["BAD_move", "EDGE boundary"]))
    raw.save("a_raw.fif", verbose="error")

    cli("detect", "hfo", "a_raw.fif", "--out=e.tsv", "--report=e.html")
    clean = cli("detect", "hfo", "a_raw.fif", "--channels", "=2", "--out=c.tsv", "--report=c.html")

    assert events_in("e.tsv").peak_time.tolist() == pytest.approx([2, 10], abs=0.005)
    assert "<b>" not in Path("e.html").read_text()
    assert "No ripple was found" in clean.out
    assert events_in("c.tsv").empty


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("hfo", "slow.edf"), "625 Hz or more, and this is 256 Hz"),
        (("hfo", "a.edf", "--onset-zone", "Z9"), "Z9 is not among"),
        (("hfo", "a.edf", "--criteria", "speed=3"), "not a criterion"),
        (("hfo", "a.edf", "--save-reference=r.json"), "--onset-zone"),
        (("hfo", "a.edf", "--reference=slow.edf"), "not a JSON file"),
        (("hfo", "a.edf", "--annotations=slow.edf"), "not a file of annotations"),
        (("hfo", "a.edf", "--annotations=a.edf"), "not a file of annotations"),
        (("hfo", "a.edf", "--ica"), "4 channels"),
        (("spikes", "a.edf", "--montage=bipolar"), "no neighbouring contacts"),
    ],
)
def test_bad_input_is_refused_with_its_cause(cli, rng, words, cause):
    write_edf("slow.edf", eeg(rng))
    write_edf("a.edf", intracranial(rng, (2, 4000), 2000), ["A1", "A3"], 2000)

    finished = cli("detect", *words)

    assert finished.status == 2
    assert cause in finished.err


@pytest.mark.filterwarnings("ignore:.*no neighbour")
@pytest.mark.parametrize(
    ("names", "pairs"),
    [
        (["A'1", "A'2", "A9", "A10", "A12"], ["A'1-A'2", "A9-A10"]),
        (["POL LH 01", "POL LH 02", "B1-B2"], ["POL LH 01-POL LH 02", "B1-B2"]),
        (
            ["EEG Fp1-Ref", "EEG F7-Ref", "EEG T3-Ref"],
            ["EEG Fp1-Ref-EEG F7-Ref", "EEG F7-Ref-EEG T3-Ref"],
        ),
    ],
)
def test_bipolar_pairs_come_from_the_names(rng, names, pairs):
    signals = signals_of(from_array("a", eeg(rng, channels=len(names)), 256, names), [], "bipolar")

    assert signals.names == pairs
    assert signals.matrix[0, :2].tolist() == [1, -1]


def test_spikes_follow_a_users_rules(cli, rng, capsys):
    x, truth = spikes_among_artefacts(rng, 60, 256, height=8)
    write_edf("a.edf", [20 * x, eeg(rng, 60)[0]], ["T7", "T8"])
    with pytest.raises(SystemExit):
        cli("detect", "spikes", "--show-rules")
    Path("r.yaml").write_text(
        capsys.readouterr().out.replace("polarity: both", "polarity: negative")
    )

    outputs = ("--out=all.tsv", "--report=a.html")
    done = cli("detect", "spikes", "a.edf", *outputs, "--onset-zone=T3", "--criteria=minutes=1")
    cli("detect", "spikes", "a.edf", "--out=some.tsv", "--rules=r.yaml")

    events, selected = events_in("all.tsv"), events_in("some.tsv")
    assert events.peak_time.tolist() == pytest.approx(
        truth.time[truth.kind == "spike"].tolist(), abs=0.02
    )
    assert 0 < len(selected) < len(events)
    assert selected.polarity.nunique() == 1
    assert "putatively epileptogenic: T7" in Path("a.html").read_text()
    assert "can pass for spikes, so review them" in done.out


def test_event_rates_train_export_and_predict(train, tmp_path, rng):
    def recording(name, kinds):
        x, _ = spikes_among_artefacts(rng, 24, 256, height=8, kinds=kinds)
        return write_edf(tmp_path / name, [20 * x], ["T7"])

    states = {"ill": ["spike"], "well": ["blink", "pop"]}
    rows = [f"{recording(f'{s}{k}.edf', states[k])},{s},{k}" for s in range(3) for k in states]

    finished = train(
        write_manifest(tmp_path, "path,subject,label", *rows), "model=epilepsy", "data.hop=4"
    )

    assert finished.status == 0
    assert metrics_of()["auc"] > 0.9
    predictions = (
        cortiscope.load("run/predictor.zip").predict(recording("new.edf", ["spike"])).prediction
    )
    assert predictions.mode()[0] == "ill"


def test_the_real_zurich_sample_gives_mostly_marked_events(cli, data):
    (marks,) = map(events_in, (data / "hfo-zurich").rglob("*_events.tsv"))
    channel = marks.trial_type.str.replace(r".*_([A-Z]+)(\d)-", r"\1\2-\1", regex=True)

    finished = cli("detect", "hfo", data / "hfo-zurich", "--montage=bipolar", "--out=z.tsv")

    events = events_in("z.tsv").query("trial_type != 'false_ripple'")
    marked = [
        (
            (channel == event.channel)
            & (event.peak_time - marks.onset).between(-0.03, marks.duration + 0.03)
        ).any()
        for event in events.itertuples()
    ]
    assert len(events) > 10
    assert np.mean(marked) > 0.7
    assert "epileptogenic" not in finished.out
    throughout = finished.out.partition("throughout")[2]
    assert all(pair in throughout for pair in channel.value_counts().index[:2])
