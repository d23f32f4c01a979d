from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cortiscope.sources.spike_times import merge_simultaneous
from simulations.meg import planted_spike
from tests import wave_helpers as helpers
from tests.wave_helpers import SFREQ, centre, cortex

PEAKS = np.array([2.0, 5.0, 8.0, 11.0])
SPEEDS = (1.0, None, 0.8, None)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A recording with waves on the right and static spikes on the left, and its models."""
    folder = tmp_path_factory.mktemp("waves")
    rng = np.random.default_rng(0)
    truth = cortex(0.002)
    info = helpers.magnetometers()
    data = helpers.noise(rng, 15 * SFREQ)
    gain = helpers.normal_gain(truth)
    times = np.arange(data.shape[1]) / SFREQ
    for peak, speed in zip(PEAKS, SPEEDS, strict=True):
        spike = planted_spike(rng, truth, centre(truth, bool(speed)), times - peak, speed)
        field = gain[:, spike.vertices] @ spike.activity
        data += 25 * field / abs(field).max()
    raw = mne.io.RawArray(1e-13 * data, info, first_samp=700, verbose="error")
    raw.set_annotations(mne.Annotations([5, 13.5], [0, 0.5], ["<b>IED", "BAD_move"]))
    raw.save(folder / "night_raw.fif", verbose="error")
    mne.EvokedArray(1e-13 * data[:, :100], info).save(folder / "mean-ave.fif", verbose="error")
    helpers.write_forward(folder / "fine-fwd.fif", cortex(0.004), info)
    helpers.write_forward(folder / "coarse-fwd.fif", cortex(0.01), info)
    helpers.write_forward(folder / "points-fwd.fif", cortex(0.01), info, surface=False)
    return folder


@pytest.fixture
def waves(cli, files):
    def run(*words, data="night_raw.fif", forward="fine-fwd.fif"):
        model = ("--forward", files / forward) if forward else ()
        return cli("sources", "waves", files / data, *model, "--out", "out", *words)

    return run


def table(name):
    return pd.read_csv(f"out/{name}.tsv", sep="\t")


def test_detected_spikes_are_merged_ranked_and_written_for_mne(waves, unrendered):
    half = helpers.magnetometers().ch_names[::2]

    done = waves("--channels", *half, "--cluster-size", 2, "--report", "page.html")

    assert done.status == 0
    spikes, clusters = table("spikes"), table("clusters")
    assert spikes.onset.to_numpy() == pytest.approx(PEAKS, abs=0.015)
    assert spikes.wave_like.tolist() == [True, False, True, False]
    assert clusters[["hemisphere", "share"]].to_numpy().tolist() == [["right", 1], ["left", 0]]
    starts, wave = (mne.read_source_estimate(f"out/{stem}-lh.stc") for stem in ("starts", "wave"))
    assert starts.lh_data.sum() == 0
    assert starts.rh_data.sum() == 2
    assert abs(wave.get_peak(hemi="rh")[1] - PEAKS[::2]).min() < 0.02
    assert "could be chance" in done.out
    assert "--noise-cov" not in done.err
    assert "research aid" in Path("page.html").read_text()


def test_a_table_is_read_and_spikes_in_bad_signal_are_left_out(waves, unrendered):
    rows = ["4,97;0,06;A;spike", "4,98;0,05;B;spike", "8;0;A;ripple", "13,7;0;A;spike"]
    Path("e.csv").write_text("\n".join(["Onset;Duration;Channel;Trial Type", *rows]))

    done = waves("--spikes", "e.csv", "--report", "page.html")

    assert table("spikes")[["onset", "channels"]].to_numpy().tolist() == [[5.0025, 2]]
    assert "1 spike left out" in done.err
    assert "no cluster to rank" in done.out


def test_annotations_give_spikes_and_a_stretch_may_have_none(waves):
    done = waves("--condition", "<b>ied", "--start", 6, "--report", "page.html")

    assert "no spikes" in done.out
    assert table("spikes").empty
    assert "1 event of other kinds" in Path("page.html").read_text()


@pytest.mark.parametrize(
    ("where", "events", "message"),
    [
        ({"forward": None}, "", "a sphere model lacks"),
        ({"forward": "coarse-fwd.fif"}, "", "too coarse"),
        ({"forward": "points-fwd.fif"}, "", "no surface"),
        ({"data": "mean-ave.fif"}, "", "not a continuous recording"),
        ({}, "onset\n2000\n", "runs from 0 to 15 s"),
        ({}, "onset\n2\nsoon\n", "line 3"),
        ({}, "onset\ttrial_type\n2\tripple\n", "marks no 'spike'"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(waves, where, events, message):
    Path("e.tsv").write_text(events)

    done = waves("--spikes", "e.tsv", **where)

    assert done.status == 2
    assert message in done.err
    assert not Path("out").exists()


def test_the_table_of_spikes_is_not_overwritten(waves):
    assert "would be overwritten" in waves("--spikes", "out/spikes.tsv").err


@settings(max_examples=20)
@given(st.lists(st.floats(-0.01, 0.01), min_size=3, max_size=20), st.floats(0.04, 0.065))
def test_a_stray_event_neither_splits_nor_moves_a_spike(jitter, early):
    times = np.array([1 - early, *(1 + np.array(jitter)), 3])

    spikes = merge_simultaneous(times, np.arange(len(times)))

    assert spikes.peak_time.tolist() == pytest.approx([1 + np.median(jitter), 3])
    assert spikes.channels.tolist() == [len(jitter) + 1, 1]


def test_the_papers_preset_fits_no_static_source(waves, unrendered):
    Path("marks.tsv").write_text("\n".join(["onset", *map(str, PEAKS[:2])]))
    loose = ("--min-correlation=0.9", "--cluster-size=1")

    done = waves("--spikes=marks.tsv", "--preset=paper", *loose, "--report=page.html")

    assert done.status == 0, done.err
    spikes = table("spikes")
    assert spikes.wave_like.all()
    assert spikes.r2_static.isna().all()
    assert spikes.source.equals(spikes.dipole)
    assert "How well does a wave fit?" in Path("page.html").read_text()
    assert "no static source" in waves("--preset=paper", "--min-evidence=3").err
