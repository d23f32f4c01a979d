import shutil
import sys
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy.io import loadmat, savemat

import cortiscope
from cortiscope import InputError, InputWarning
from cortiscope.io.amplitude import standard_deviations
from cortiscope.sources.reading import read_sensor_data
from tests import writers
from tests.helpers import NAMES, eeg, raw_of, read, tone, write_edf

TIMES = np.arange(5120) / 256
PAUSED = 100 + TIMES + 7 * (TIMES >= 8)


@pytest.fixture
def signal(rng):
    return eeg(rng)


def eeglab(path, signal, fmt="v5"):
    from eeglabio.raw import export_set

    export_set(str(path), signal * 1e-6, 256, NAMES, fmt=fmt)
    return path


def with_fdt(folder, signal):
    content = loadmat(eeglab(folder / "a.set", signal))
    savemat(folder / "a.set", {k: v for k, v in content.items() if k[0] != "_"} | {"data": "a.fdt"})
    signal.T.astype("<f4").tofile(folder / "a.fdt")
    return folder / "a.fdt"


def brainvision(folder, signal):
    mne.export.export_raw(folder / "a.vhdr", raw_of(signal), verbose="error")
    return folder / "a.eeg"


def fif(folder, signal):
    raw_of(signal).save(folder / "a_raw.fif", verbose="error")
    return folder / "a_raw.fif"


def mat(folder, **variables):
    savemat(folder / "a.mat", variables)
    return folder / "a.mat"


def npy(folder, array):
    np.save(folder / "a.npy", array)
    return folder / "a.npy"


CUTTABLE = {
    "fdt": with_fdt,
    "brainvision": brainvision,
    "fif": fif,
    "gdf": lambda folder, signal: writers.write_gdf(folder / "a.gdf", signal),
    "xdf": lambda folder, signal: writers.write_xdf(folder / "a.xdf", {"amp": (signal, TIMES)}),
    "neuroscope": writers.write_neuroscope,
    "open ephys": lambda folder, signal: writers.write_open_ephys(folder, signal, np.arange(5120)),
    "continuous": lambda folder, signal: writers.write_continuous(
        folder, signal, 1024 * np.arange(5)
    ),
}
WRITERS = CUTTABLE | {
    "set": lambda folder, signal: eeglab(folder / "a.set", signal),
    "set 7.3": lambda folder, signal: eeglab(folder / "a.set", signal, "v7.3"),
    "gdf 1": lambda folder, signal: writers.write_old_gdf(folder / "a.gdf", signal),
    "xdf of no stated rate": lambda folder, signal: writers.write_xdf(
        folder / "a.xdf", {"amp": (signal, TIMES), "lost": (signal[:, :0], [])}, sfreq=0
    ),
    "mat of channels in cells": lambda folder, signal: writers.write_mat73(
        folder / "a.mat", data=list(signal), fs=256, unit="uV", labels=NAMES
    ),
    "mat with time as a row": lambda folder, signal: mat(
        folder, y=np.vstack([TIMES, signal]), unit="uV", labels=NAMES
    ),
    "gdf in nV": lambda folder, signal: writers.write_gdf(
        folder / "a.gdf", 1e3 * signal, code=4276
    ),
    "mat": lambda folder, signal: mat(folder, data=signal.T / 1e3, Fs=256, unit="mV", labels=NAMES),
    "mat 7.3": lambda folder, signal: writers.write_mat73(
        folder / "a.mat", EEG={"data": signal, "srate": 256, "unit": "uV", "channels": NAMES}
    ),
    "nwb": lambda folder, signal: writers.write_nwb(
        folder / "a.nwb",
        {
            "lfp": {
                "data": (signal.T - 50) / [1, 2, 4, 8],
                "rate": 256.0,
                "conversion": 1e-6,
                "offset": 50e-6,
                "channel_conversion": [1.0, 2, 4, 8],
            }
        },
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_gives_back_the_planted_microvolts(tmp_path, signal, name):
    recording = read(WRITERS[name](tmp_path, signal))

    assert recording.sfreq == 256
    assert recording.gaps == []
    np.testing.assert_allclose(recording.get_data(), signal, atol=0.16)
    picked = recording.pick([1, 3]).get_data(3.5, 9)
    np.testing.assert_allclose(picked, signal[[1, 3], 896:2304], atol=0.16)
    assert recording.samples(0, 0).shape == (4, 0)
    if name not in ("neuroscope", "open ephys", "continuous"):
        assert recording.channel_names == NAMES
    assert read(tmp_path).digest == recording.digest


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs Linux's list of open files")
@pytest.mark.filterwarnings("ignore::cortiscope.InputWarning")
@pytest.mark.parametrize("name", [*WRITERS, "edf", "intan"])
def test_a_recording_keeps_no_file_open(tmp_path, signal, name):
    path = (
        WRITERS
        | {
            "edf": lambda folder, signal: write_edf(folder / "a.edf", signal),
            "intan": lambda folder, signal: writers.write_intan(folder / "a.rhd", abs(signal)),
        }
    )[name](tmp_path, signal)

    recording = cortiscope.read(path)
    recording.get_data()

    assert not [
        link for link in Path("/proc/self/fd").iterdir() if tmp_path in link.resolve().parents
    ]


@pytest.mark.parametrize("name", CUTTABLE)
@pytest.mark.parametrize("lost", [3001, 4099])
def test_a_file_cut_short_gives_what_it_has(tmp_path, signal, name, lost):
    path = writers.cut(CUTTABLE[name](tmp_path, signal), lost)

    with pytest.warns(InputWarning, match="cut short"):
        data = cortiscope.read(path).get_data()

    assert 3000 < data.shape[1] < 5120
    np.testing.assert_allclose(data, signal[:, : data.shape[1]], atol=0.16)


def test_a_cut_array_is_read_only_if_every_channel_has_its_start(tmp_path, signal):
    with pytest.raises(InputError, match="cut short"):
        read(writers.cut(npy(tmp_path, signal), 800), sfreq=256)
    with pytest.warns(InputWarning, match="cut short"):
        recording = cortiscope.read(
            writers.cut(npy(tmp_path, signal[0]), 800), sfreq=256, unit="uV"
        )

    np.testing.assert_array_equal(recording.get_data()[0], signal[0, :-100])


@pytest.mark.parametrize("name", ["fdt", "brainvision", "neuroscope", "open ephys"])
def test_a_missing_data_file_is_named(tmp_path, signal, name):
    (data := CUTTABLE[name](tmp_path, signal)).unlink()

    with pytest.raises(InputError, match=f"data file {data.name}.* is missing"):
        read(tmp_path)


GAPPED = {
    "xdf": lambda folder, signal: writers.write_xdf(
        folder / "a.xdf", {"amp": (signal, PAUSED)}, [(120.0, "cue")]
    ),
    "nwb": lambda folder, signal: writers.write_nwb(
        folder / "a.nwb",
        {"lfp": {"data": signal.T / 1e6, "timestamps": PAUSED}},
        [(120.0, 121.0, "cue")],
    ),
    "open ephys": lambda folder, signal: writers.write_open_ephys(
        folder, signal, np.round(256 * PAUSED).astype(int), [(120 * 256, 3), (121 * 256, -3)]
    ),
    "continuous": lambda folder, signal: writers.write_continuous(
        folder, signal, 256 * PAUSED[::1024]
    ),
    "mat": lambda folder, signal: mat(folder, x=signal, t=PAUSED, unit="uV"),
}


@pytest.mark.parametrize("name", GAPPED)
def test_a_gap_keeps_later_samples_and_events_at_their_time(tmp_path, signal, name):
    recording = read(GAPPED[name](tmp_path, signal))

    assert recording.sfreq == 256
    assert recording.gaps == [(8, 7)]
    assert recording.duration == 27
    np.testing.assert_allclose(recording.get_data(15, 27), signal[:, 2048:], atol=0.16)
    cues = [] if name in ("continuous", "mat") else [20]
    assert [event.onset for event in recording.annotations] == cues


def test_several_signals_in_one_file_are_chosen_by_name(tmp_path, signal):
    files = [
        mat(tmp_path, rest=signal, task=2 * signal, fs=256, unit="uV"),
        writers.write_xdf(
            tmp_path / "a.xdf", {"rest": (signal, TIMES), "task": (2 * signal, TIMES)}
        ),
        writers.write_nwb(
            tmp_path / "a.nwb",
            {n: {"data": signal.T * f, "rate": 256.0} for n, f in (("rest", 1e-6), ("task", 2e-6))},
        ),
    ]
    for path in files:
        with pytest.raises(InputError, match=r"several signals: rest, task.*--series"):
            read(path)
        task = read(path, series="task")
        np.testing.assert_allclose(task.get_data(), 2 * signal)
        assert task.digest != read(path, series="rest").digest


@pytest.mark.filterwarnings("ignore::UserWarning:pynwb", "ignore::UserWarning:hdmf")
def test_an_nwb_file_gives_its_eeg_though_turned_and_beside_a_muscle(tmp_path, signal):
    series = {"EEG": signal[:3] / 1e6, "EMG": signal.T / 1e6}
    path = writers.write_nwb(
        tmp_path / "a.nwb",
        {name: {"data": samples, "rate": 256.0} for name, samples in series.items()},
    )

    with pytest.warns(InputWarning):
        recording = cortiscope.read(path)

    np.testing.assert_allclose(recording.get_data(), signal[:3])
    assert read(path, series="EMG").brain_channels() == []


def test_an_nwb_files_invalid_times_mark_bad_signal(tmp_path, signal):
    series = {"lfp": {"data": signal.T / 1e6, "rate": 256.0, "starting_time": 10.0}}

    (mark,) = read(
        writers.write_nwb(tmp_path / "a.nwb", series, invalid=[(12.0, 13.5)])
    ).annotations

    assert mark.onset == 2
    assert mark.duration == 1.5
    assert mark.marks_bad_signal


@pytest.mark.parametrize("turned", [False, True])
def test_a_large_matlab_matrix_is_read_from_disk_either_way_round(tmp_path, rng, turned):
    signal = eeg(rng, seconds=80)
    path = writers.write_mat73(tmp_path / "a.mat", x=signal.T if turned else signal)

    recording = read(path, sfreq=256, unit="uV")

    np.testing.assert_array_equal(recording.get_data(10, 12), signal[:, 2560:3072])


@pytest.mark.parametrize("how", ["FieldTrip", "turned trials", "EEGLAB"])
def test_matlabs_trials_and_boundaries_are_breaks(tmp_path, signal, how):
    trials = [signal[:, :2048], signal[:, 2048:]]
    data = {
        "FieldTrip": {"trial": trials, "time": [TIMES[:2048], TIMES[:3072]]},
        "turned trials": {"data": [trial.T for trial in trials], "fs": 256},
        "EEGLAB": {"data": signal, "srate": 256, "event": {"type": "boundary", "latency": 2048.5}},
    }[how]

    recording = read(writers.write_mat73(tmp_path / "a.mat", s=data, label=NAMES), unit="uV")

    assert recording.channel_names == NAMES
    assert recording.gaps == [(8, 0)]
    np.testing.assert_array_equal(recording.get_data(), signal)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        (lambda x: {"data": list(x), "fs": 256}, "channels or trials"),
        (lambda x: {"data": x, "fs": 256, "srate": 512}, "several rates"),
    ],
)
def test_an_ambiguous_matlab_file_is_refused(tmp_path, signal, variables, cause):
    with pytest.raises(InputError, match=cause):
        read(writers.write_mat73(tmp_path / "a.mat", **variables(signal)))


def test_a_gdf_file_cut_in_its_events_keeps_its_samples(tmp_path, signal):
    path = writers.write_old_gdf(tmp_path / "a.gdf", signal, b"\1\0\1\0\3\0\0\0\1\1")

    with pytest.warns(InputWarning, match="events are lost"):
        np.testing.assert_allclose(cortiscope.read(path).get_data(), signal, atol=0.06)


def test_open_ephys_files_may_be_named_by_number_alone(tmp_path, signal):
    writers.write_continuous(tmp_path, signal, 1024 * np.arange(5))
    for path in list(tmp_path.iterdir()):
        path.rename(tmp_path / path.name.replace("CH", ""))

    np.testing.assert_allclose(read(tmp_path).get_data(), signal, atol=0.1)


def test_brainvision_keeps_bad_marks_and_channels_of_one_name(tmp_path, signal):
    header = tmp_path / "a.vhdr"
    raw = raw_of(signal).set_annotations(mne.Annotations(2, 1, "BAD_blink"))
    mne.export.export_raw(header, raw, verbose="error")
    header.write_bytes(header.read_bytes().replace(b"=Fp2,", b"=Fp1,"))

    with pytest.warns(InputWarning, match="several channels called Fp1"):
        recording = cortiscope.read(header)
    header.with_suffix(".vmrk").unlink()
    with pytest.warns(InputWarning) as raised:
        cortiscope.read(header)

    assert [event.marks_bad_signal for event in recording.annotations] == [True]
    np.testing.assert_allclose(recording.get_data(), signal, atol=0.01)
    assert any("a.vmrk is missing" in str(warning.message) for warning in raised)


def test_neuroscope_agrees_with_neo_on_wide_band_and_knows_skipped_channels(tmp_path, signal):
    from neo.rawio import NeuroScopeRawIO

    path = writers.write_neuroscope(tmp_path, signal, ".dat")
    (peer := NeuroScopeRawIO(str(path))).parse_header()
    millivolts = peer.rescale_signal_raw_to_float(peer.get_analogsignal_chunk(), "float64")

    recording = read(path)

    assert recording.sfreq == 4096
    assert recording.brain_channels() == [0, 2, 3]
    np.testing.assert_allclose(recording.get_data(), 1e3 * millivolts.T)


def test_slow_channels_are_interpolated_alike_in_any_chunk(tmp_path):
    rates = [256, 100, 32]
    rows = [200 + 50 * tone(5, 20, rate) for rate in rates]
    recording = read(write_edf(tmp_path / "a.edf", rows, NAMES[:3], rates))

    whole = recording.get_data()
    pieces = [recording.samples(first, min(first + 333, 5120)) for first in range(0, 5120, 333)]

    assert recording.rates() == rates
    np.testing.assert_allclose(np.hstack(pieces), whole, atol=1e-9)
    np.testing.assert_allclose(whole[1:, 200:-200], whole[[0, 0], 200:-200], atol=0.05)


def test_channels_of_one_name_stay_apart(tmp_path, signal):
    path = write_edf(tmp_path / "a.edf", signal, ["Cz", "Pz", "Cz", "Oz"])

    with pytest.warns(InputWarning, match="several channels called Cz"):
        second = cortiscope.read(path, rename={"Cz-1": "Cz"}, channels=["Cz"])
    with pytest.raises(InputError, match="Cz-0, Pz, Cz-1"), pytest.warns(InputWarning):
        cortiscope.read(path, channels=["Cz"])

    np.testing.assert_allclose(second.get_data()[0], signal[2], atol=0.01)


@pytest.mark.parametrize("step", [3, 1])
def test_epochs_keep_their_true_times_even_if_they_overlap(tmp_path, signal, step):
    events = [[256 * (2 + step * i), 0, 1 + i % 2] for i in range(5)]
    epochs = mne.Epochs(
        raw_of(signal), events, {"a": 1, "b": 2}, 0, 2 - 1 / 256, baseline=None, verbose="error"
    )
    epochs.copy().save(tmp_path / "a-epo.fif", verbose="error")

    for recording in (read(epochs), read(tmp_path / "a-epo.fif")):
        assert recording.annotations == [(step * i, 2, "ab"[i % 2]) for i in range(5)]
        first = 256 * (2 + step * 4)
        np.testing.assert_allclose(recording.samples(2048, 2560), signal[:, first:][:, :512], 1e-5)
    assert not epochs.preload


def test_epochs_that_were_kept_in_spite_of_a_bad_mark_keep_the_mark(signal):
    raw = raw_of(signal).set_annotations(mne.Annotations(8.5, 2, "BAD_move"))
    events = [[256 * second, 0, 1] for second in (3, 8)]
    epochs = mne.Epochs(
        raw, events, 1, -1, 1 - 1 / 256, reject_by_annotation=False, verbose="error"
    )

    assert read(epochs).annotations[-1] == (6.5, 0.5, "BAD_move")


def test_epochs_from_an_array_are_laid_end_to_end(signal):
    data = signal.reshape(4, 5, -1).swapaxes(0, 1) * 1e-6

    recording = read(mne.EpochsArray(data, raw_of(signal).info, verbose="error"))

    assert recording.gaps == [(4, 0), (8, 0), (12, 0), (16, 0)]
    np.testing.assert_allclose(recording.get_data(), signal)


def test_too_many_channels_are_refused(tmp_path):
    with pytest.raises(InputError, match="limit is 4,096"):
        read(npy(tmp_path, np.zeros((4097, 4100), np.int8)), sfreq=256)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyxdf", None)
    (tmp_path / "a.xdf").touch()

    with pytest.raises(InputError, match=r"cortiscope\[formats\]"):
        read(tmp_path / "a.xdf")


@pytest.mark.filterwarnings("ignore")
def test_real_files_agree_with_their_own_readers(data):
    import h5py
    import pyxdf
    from neo import rawio

    def by_neo(reader):
        reader.parse_header()
        chunk = reader.get_analogsignal_chunk(stream_index=0)
        return reader.rescale_signal_raw_to_float(chunk, "float64", 0).T

    def by_mne(name):
        return 1e6 * mne.io.read_raw(folder / name, verbose="error").get_data()

    folder = data / "formats"
    with h5py.File(folder / "nwb/aibs_ecephys.nwb") as file:
        allen = 1e6 * file["acquisition/probe_769322820_lfp_data/data"][:].T
    columns = {"delimiter": ",", "usecols": range(1, 9), "skiprows": 5, "comments": "%"}
    expected = {
        "intan": (20000, by_neo(rawio.IntanRawIO(folder / "intan/sampledata_v3.0.rhd"))),
        "openephys/legacy": (40000, by_neo(rawio.OpenEphysRawIO(folder / "openephys/legacy"))),
        "nwb/aibs_ecephys.nwb": (1250, allen),
        "xdf/minimal.xdf": (10, pyxdf.load_xdf(folder / "xdf/minimal.xdf")[0][0]["time_series"].T),
        "gdf": (150, by_mne("gdf/test_1ch.gdf")),
        "eeglab/test_raw_chanloc.set": (128, by_mne("eeglab/test_raw_chanloc.set")),
        **{path: (250, np.loadtxt(path, **columns).T) for path in folder.glob("openbci/O*.txt")},
        **{
            path: (256, np.loadtxt(path, delimiter=",", skiprows=1).T[1:6])
            for path in folder.glob("muselsl/*.csv")
        },
    }
    assert len(expected) == 10
    for name, (sfreq, microvolts) in expected.items():
        recording = cortiscope.read(folder / name)
        assert recording.sfreq == sfreq, name
        assert recording.gaps == [], name
        np.testing.assert_allclose(recording.get_data()[: len(microvolts)], microvolts, 1e-5, 1e-6)
    sines = cortiscope.read(folder / "nwb/datatypes.nwb")
    assert standard_deviations(sines) == pytest.approx([35804.3] * 5, rel=1e-5)
    assert cortiscope.read(folder / "xdf/clock_resets.xdf").gaps == [
        pytest.approx((139, 273), 0.01)
    ]


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("mindmonitor/museMonitor_2.csv", "band powers only"),
        ("mindmonitor/Example_data.csv", "band powers"),
        ("neuroscope", "data file .* is missing"),
        ("openephys/binary-header-only", "continuous.dat is missing"),
    ],
)
def test_real_files_with_no_signal_are_refused_with_the_reason(data, name, reason):
    with pytest.raises(InputError, match=reason):
        read(data / "formats" / name)


def test_a_real_intan_file_cut_short_gives_its_whole_blocks(data, tmp_path):
    whole = data / "formats/intan/sampledata_v3.0.rhd"
    path = writers.cut(shutil.copyfile(whole, tmp_path / "a.rhd"), 100)

    with pytest.warns(InputWarning, match="cut short"):
        samples = cortiscope.read(path).get_data()

    np.testing.assert_array_equal(samples[:64], read(whole).get_data()[:64, :-128])


@pytest.mark.parametrize("by_channel", [False, True])
def test_an_intan_folder_gives_each_input_at_its_time(data, tmp_path, rng, by_channel):
    from neo.rawio.intanrawio import read_rhd

    whole = data / "formats/intan/sampledata_v3.0.rhd"
    _, described, _, begin, *_ = read_rhd(whole, "header-attached")
    (tmp_path / "info.rhd").write_bytes(whole.read_bytes()[:begin])
    steps = np.repeat(rng.integers(0, 999, (70, 100), dtype="<i2"), 4, axis=1)
    np.r_[:200, 2200:2410].astype("<i4").tofile(tmp_path / "time.dat")
    if by_channel:
        for channel, row in zip(described, steps, strict=True):
            prefix = ("amp", "aux")[channel["signal_type"]]
            row.tofile(tmp_path / f"{prefix}-{channel['native_channel_name']}.dat")
    else:
        steps[:64].T.tofile(tmp_path / "amplifier.dat")
        steps[64:].T.tofile(tmp_path / "auxiliary.dat")

    with pytest.warns(InputWarning, match="cut short"):
        recording = cortiscope.read(tmp_path)

    assert recording.gaps == [(0.01, 0.1)]
    np.testing.assert_allclose(
        recording.samples(0, 400), steps * np.repeat([[0.195], [37.4]], [64, 6], axis=0)
    )


def test_exact_stamps_show_losses_in_every_second(tmp_path, signal):
    lost = np.arange(5120) // 200 * 3
    path = writers.write_xdf(tmp_path / "a.xdf", {"eeg": (signal, 50 + TIMES + lost / 256)})

    recording = read(path)

    assert recording.sfreq == 256
    assert [length for _, length in recording.gaps] == pytest.approx([3 / 256] * 25, abs=2e-6)


def test_an_xdf_file_may_state_its_unit_as_a_power_of_ten(tmp_path, signal):
    path = writers.write_xdf(tmp_path / "a.xdf", {"eeg": (signal / 1e6, TIMES)})
    content = path.read_bytes().replace(b"microvolts", b"0".ljust(10))
    path.write_bytes(content.replace(b">Fp1<", b">TTL<"))

    np.testing.assert_allclose(read(path).get_data(), [signal[0] / 1e6, *signal[1:]])


def test_a_full_disk_is_not_taken_for_a_gap_in_an_xdf_file(tmp_path, signal, monkeypatch):
    def full(*_):
        raise InputError("No space")

    path = writers.write_xdf(tmp_path / "a.xdf", {"eeg": (signal, TIMES)})
    monkeypatch.setattr("cortiscope.io.samples.Scratch.append", full)

    with pytest.raises(InputError, match="No space"):
        read(path)


def test_a_fif_file_recorded_with_maxshield_is_read_with_a_warning(tmp_path, signal):
    raw = raw_of(signal)
    with raw.info._unlock():
        raw.info["maxshield"] = True
    raw.save(path := tmp_path / "a_raw.fif", verbose="error")

    with pytest.warns(InputWarning, match="MaxShield"):
        np.testing.assert_allclose(cortiscope.read(path).get_data(), signal, atol=1e-4)
    with pytest.raises(InputError, match=r"MaxShield.*MaxFilter"):
        read_sensor_data(path)
