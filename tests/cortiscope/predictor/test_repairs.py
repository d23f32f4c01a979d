from dataclasses import replace
from itertools import cycle, pairwise

import numpy as np
import pandas as pd
import pytest

import cortiscope
from cortiscope import InputError, InputWarning
from cortiscope.io.samples import from_array
from cortiscope.live.blocks import Block
from cortiscope.live.runner import Runner
from cortiscope.predictor.repairs import RepairedStretch, Repairs
from cortiscope.studies.windower import window_batches
from features.errors import Note, collected_warnings
from tests.helpers import pipeline_of, raw_of, write_edf
from tests.live_helpers import FIXTURES, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::cortiscope.InputWarning")

FORMAT_2 = FIXTURES.parent / "format-2"
PREDICTOR = cortiscope.load(FORMAT_2 / "repair.zip")
CAP, SFREQ = PREDICTOR.pipeline.channels, 128
CZ, P7 = CAP.index("Cz"), CAP.index("P7")
CHAINS = ["Fp1 F7 T7 P7 O1", "Fp2 F8 T8 P8 O2", "Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2", "Fz Cz Pz"]


@pytest.fixture
def signal():
    return cortiscope.read(FORMAT_2 / "scalp.edf").get_data()


def recording_of(signal, names=CAP, without=()):
    rows = [row for row, name in enumerate(names) if name not in without]
    return from_array("a.edf", signal[rows], SFREQ, [names[row] for row in rows])


def predicted(signal, names=CAP, without=(), predictor=PREDICTOR):
    return predictor.predict(recording_of(signal, names, without))


def spoil(signal, fault, stretch=slice(6 * SFREQ, 9 * SFREQ)):
    samples = signal[P7, stretch]
    wave = np.sin(np.arange(len(samples)) / 20)
    samples[:] = {
        "flat": 0,
        "missing": np.nan,
        "clipped": np.clip(samples + 600 * wave, -400, 400),
        "excursion": samples + 8000 * wave,
    }[fault]
    return signal


def test_a_stored_repair_gives_what_it_always_has(signal):
    with pytest.warns(InputWarning, match="In 19 of 19 windows.*Pz and O1 were absent"):
        table = predicted(signal, without=["Pz", "O1"])

    pd.testing.assert_frame_equal(table, pd.read_csv(FORMAT_2 / "repair.csv"), atol=1e-3)


def test_an_electrode_is_repaired_alike_whether_absent_marked_dead_or_silent(rng, signal):
    whole, absent = predicted(signal), predicted(signal, without=["P7"])
    marked = raw_of(signal.copy(), CAP, SFREQ)
    marked.info["bads"] = ["P7"]

    assert set(absent.quality) == {"repaired"}
    assert (absent.p_open - whole.p_open).abs().mean() < 0.05
    assert_same(PREDICTOR.predict(marked), absent)
    assert_same(PREDICTOR.predict(marked, use_bad_channels=True), whole)
    for microvolts in (0, 0.002, 0.3):
        signal[P7] = microvolts * rng.normal(size=signal.shape[1])
        assert_same(predicted(signal), absent)


def test_a_reference_at_cz_is_exact_and_a_dead_cz_is_repaired(signal):
    signal += 15 * np.cumsum(np.random.default_rng(0).normal(size=signal.shape[1])) / 3
    whole, against = predicted(signal), signal - signal[CZ]

    assert_same(predicted(against), whole)
    assert_same(predicted(against, without=["Cz"]), whole)
    assert_same(predicted(against, [f"{name}-Cz" for name in CAP], ["Cz-Cz"]), whole)
    assert_same(predicted(against, without=["Cz", "P7"]), predicted(signal, without=["P7"]))
    signal[CZ] = 0
    assert set(predicted(signal).quality) == {"repaired"}


def test_the_double_banana_is_repaired_and_its_unit_checked(signal):
    pairs = [pair for chain in CHAINS for pair in pairwise(chain.split())]
    banana = np.array([signal[CAP.index(plus)] - signal[CAP.index(minus)] for plus, minus in pairs])
    names = ["-".join(pair) for pair in pairs]

    table = predicted(banana, names)

    assert set(table.quality) == {"repaired"}
    assert np.corrcoef(table.p_open, predicted(signal).p_open)[0, 1] > 0.8
    with pytest.raises(InputError, match="1,000 times larger"):
        predicted(1000 * banana, names)


@pytest.mark.parametrize("fault", ["flat", "missing", "clipped", "excursion"])
def test_a_stretch_is_repaired_as_if_absent_and_rings_in_no_other_channel(signal, fault):
    def windows(signal):
        montage = PREDICTOR.montage(recording := recording_of(signal))
        (batch,) = window_batches(PREDICTOR.pipeline, montage, recording.source.segments[0])
        return np.delete(batch.windows[:], P7, axis=1)

    whole, absent, clean = predicted(signal), predicted(signal, without=["P7"]), windows(signal)
    repairs = Repairs(PREDICTOR.pipeline)

    (table,) = PREDICTOR.tables(recording_of(spoil(signal, fault)), [], repairs)

    repaired = table.quality == "repaired"
    assert set(range(5, 9)) <= set(table.onset[repaired]) <= set(range(5, 12))
    assert_same(table[repaired], absent[repaired])
    pd.testing.assert_frame_equal(table[:5], whole[:5], check_dtype=False, check_exact=True)
    assert np.abs(windows(signal) - clean).max() < 2.5
    assert {stretch.electrode for stretch in repairs.stretches} == {"P7"}
    assert fault in {stretch.cause for stretch in repairs.stretches}
    if fault == "missing":
        assert repairs.stretches == [RepairedStretch("P7", "missing", 5.0, 5.0)]
        assert str(repairs).endswith("since P7 was without samples from 5 to 10 s.")


@pytest.mark.parametrize(
    ("without", "is_grave"), [(["Cz", "P7"], False), (["Cz", "P7", "F3", "C4", "O2"], True)]
)
def test_more_lost_electrodes_than_training_tested_put_the_result_in_doubt(
    signal, without, is_grave
):
    with collected_warnings() as notes:
        predicted(signal, without=without)

    grave = [note for note in notes if Note.of(note).gravity == "grave"]
    assert any("5 electrodes were absent or faulty" in note for note in grave) == is_grave
    assert any("accuracy here is unknown" in note for note in notes) == is_grave


@pytest.mark.parametrize("sizes", [[7], [300, 1, 50]])
def test_a_stream_is_repaired_as_its_file_is_however_it_is_cut(signal, sizes):
    signal = spoil(signal - signal[CZ], "clipped")
    signal[0, 1800] = np.nan
    recording = recording_of(signal, without=["Pz"])
    runner, samples, rows, first = Runner("p", PREDICTOR, recording), recording.get_data(), [], 0

    for size in cycle(sizes):
        result = runner.push(Block(samples[:, first : first + size], first / SFREQ, first == 0))
        rows += result.rows if result else []
        if (first := first + size) >= samples.shape[1]:
            break

    assert_same(pd.DataFrame(rows), PREDICTOR.predict(recording))
    assert "Repaired in 19 of 19 windows: Pz, P7 and Fp1." in runner.summary()


def test_a_fault_of_many_electrodes_is_not_repaired(signal):
    signal[:6, 800:900] += 8000

    assert set(predicted(signal).quality) == {"ok", "artefact"}
    signal[:9], signal[-1] = 0, 0
    with pytest.raises(InputError, match=r"every window is faulty.*9 of the 18 independent inputs"):
        predicted(signal)


def test_an_older_predictor_goes_by_positions_or_says_that_retraining_would_help(signal):
    older = replace(PREDICTOR, decoder=PREDICTOR.decoder.with_repairs([None]))
    contacts = [f"LA{number}" for number in range(len(CAP))]
    implanted = replace(older, pipeline=pipeline_of(contacts), amplitudes={})

    whole, table = predicted(signal), predicted(signal, without=["P7"], predictor=older)

    pd.testing.assert_frame_equal(predicted(signal, predictor=older), whole, check_exact=True)
    assert set(table.quality) == {"repaired"}
    assert (table.p_open - whole.p_open).abs().mean() < 0.08
    with pytest.raises(InputError, match=r"(?s)no channel LA3.*Retraining would allow it"):
        predicted(signal, contacts, ["LA3"], implanted)


def test_the_command_says_what_it_repaired(cli, signal, tmp_path):
    write_edf(path := tmp_path / "a.edf", np.delete(signal, P7, 0), np.delete(CAP, P7), SFREQ)

    done = cli("predict", FORMAT_2 / "repair.zip", path, "--out", tmp_path / "p.csv")

    assert done.status == 0
    assert "Repaired in 19 of 19 windows: P7." in done.out
    assert "since P7 was absent" in done.err
