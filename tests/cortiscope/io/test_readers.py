import edfio
import mne
import numpy as np
import pybv
import pytest

import cortiscope
from cortiscope import InputError, InputWarning
from cortiscope.io.amplitude import standard_deviations
from tests.helpers import NAMES, eeg, raw_of, write_edf


@pytest.fixture
def signal(rng):
    return eeg(rng, seconds=10)


def test_every_format_gives_the_same_microvolts(signal, tmp_path):
    write_edf(tmp_path / "A.EDF", signal)
    rows = zip(signal, NAMES, strict=True)
    bdf = [edfio.BdfSignal(row, 256, label=name, physical_dimension="uV") for row, name in rows]
    edfio.Bdf(bdf).write(tmp_path / "a.bdf")
    pybv.write_brainvision(
        data=signal * 1e-6, sfreq=256, ch_names=NAMES, fname_base="a", folder_out=tmp_path
    )
    raw_of(signal).save(tmp_path / "a_raw.fif", verbose="error")
    files = [tmp_path / name for name in ("A.EDF", "a.bdf", "a.vhdr", "a.eeg", "a_raw.fif")]

    for recording in map(cortiscope.read, [*files, raw_of(signal)]):
        assert recording.sfreq == 256
        assert recording.duration == 10
        assert recording.channel_names == NAMES
        np.testing.assert_allclose(recording.get_data(1, 3), signal[:, 256:768], atol=0.01)


@pytest.mark.parametrize(
    ("unit", "factor"), [("mV", 1e3), ("V", 1e6), ("nV", 1e-3), ("UV", 1), ("mv", 1e3)]
)
def test_edf_units(signal, tmp_path, unit, factor):
    path = write_edf(tmp_path / "a.edf", signal / factor, unit=unit)

    np.testing.assert_allclose(cortiscope.read(path).get_data(), signal, atol=0.01)


def test_a_file_with_no_unit_takes_the_users(signal, tmp_path):
    np.save(tmp_path / "a.npy", signal[0] / 1e3)
    write_edf(tmp_path / "a.edf", signal / 1e3, unit="")

    for path in tmp_path.iterdir():
        values = cortiscope.read(path, sfreq=256, unit="mV").get_data()
        np.testing.assert_allclose(values[0], signal[0], atol=0.01)
        with pytest.warns(InputWarning, match="implausible"):
            cortiscope.read(path, sfreq=256)


def test_the_users_unit_is_not_for_the_channels_that_state_theirs(signal, tmp_path):
    rows = np.column_stack([signal[0], signal[1] / 1e3])
    np.savetxt(
        tmp_path / "a.csv",
        rows,
        "%.7f",
        ",",
        header="Fp1 \uff08uV\uff09,Fp2",
        comments="",
        encoding="utf-8",
    )

    values = cortiscope.read(tmp_path / "a.csv", sfreq=256, unit="mV").get_data()

    np.testing.assert_allclose(values, signal[:2], atol=0.01)


def test_a_unit_given_twice_is_applied_once(signal, tmp_path):
    np.save(tmp_path / "a.npy", signal / 1e3)
    once = cortiscope.read(tmp_path / "a.npy", sfreq=256, unit="mV")

    np.testing.assert_allclose(cortiscope.read(once, unit="mV").get_data(), signal)


def test_a_stated_unit_gives_way_only_where_the_amplitudes_bear_it_out(signal, tmp_path):
    right, wrong = (write_edf(tmp_path / f"{unit}.edf", signal, unit=unit) for unit in ("uV", "V"))

    with pytest.warns(InputWarning, match="states its own unit"):
        kept = cortiscope.read(right, unit="mV")
    with pytest.warns(InputWarning, match="as asked"):
        mended = cortiscope.read(wrong, unit="uV")

    np.testing.assert_allclose([kept.get_data(), mended.get_data()], [signal, signal], atol=0.01)


@pytest.mark.parametrize(
    ("name", "factor", "unit"),
    [("a.set", 1e-6, "V"), ("a.vhdr", 1e-3, "mV"), ("a.vhdr", 1e6, "uV"), ("a.edf", 1e-3, "mV")],
)
@pytest.mark.filterwarnings("ignore:Encountered data in")
def test_the_unit_that_a_warning_suggests_mends_a_wrong_export(
    signal, tmp_path, name, factor, unit
):
    raw_of(signal * factor).export(tmp_path / name, verbose="error")

    with pytest.warns(InputWarning, match=f"would be plausible in {unit}"):
        cortiscope.read(tmp_path / name)
    with pytest.warns(InputWarning, match="as asked"):
        mended = cortiscope.read(tmp_path / name, unit=unit)

    np.testing.assert_allclose(mended.get_data(), signal, atol=0.1)


@pytest.mark.parametrize("unit", ["μV", "UV"])
def test_brainvision_units_that_mne_does_not_know(signal, tmp_path, unit):
    raw_of(signal).export(header := tmp_path / "a.vhdr", verbose="error")
    header.write_text(header.read_text("utf-8").replace("µV", unit), "utf-8")

    recording = cortiscope.read(header)

    assert {(channel.type, channel.unit) for channel in recording.channels} == {("eeg", "µV")}
    np.testing.assert_allclose(recording.get_data(), signal, atol=0.01)


def test_what_mne_assumes_for_an_edf_header_is_warned_of(signal, tmp_path):
    content = bytearray((path := write_edf(tmp_path / "a.edf", signal)).read_bytes())
    least, most = 256 + 104 * len(NAMES), 256 + 112 * len(NAMES)
    content[most : most + 8], content[244:252] = content[least : least + 8], b"0       "
    path.write_bytes(content)

    with pytest.warns(InputWarning, match="1 s is assumed|no range for Fp1,") as warned:
        assert cortiscope.read(path).sfreq == 256
    assert len(warned) == 2


@pytest.mark.parametrize("date", [None, 0])
def test_annotations_count_from_the_first_sample_that_a_crop_leaves(signal, tmp_path, date):
    raw = raw_of(signal).set_meas_date(date).set_annotations(mne.Annotations(5, 1, "x")).crop(2)
    raw.save(tmp_path / "a_raw.fif", verbose="error")

    for source in (raw, tmp_path / "a_raw.fif"):
        assert cortiscope.read(source).annotations == [(3, 1, "x")]


def test_a_join_between_two_samples_begins_with_the_later(signal):
    joins = mne.Annotations(np.array([255.5, 512.5, 768]) / 256, 0, "boundary")

    segments = cortiscope.read(raw_of(signal).set_annotations(joins)).source.segments

    assert [segment.first for segment in segments] == [0, 256, 513, 768]


@pytest.mark.parametrize("faster", ["ECG", "Trigger"])
def test_a_channel_is_read_at_its_own_rate(signal, rng, tmp_path, faster):
    path = write_edf(
        tmp_path / "a.edf", [signal[0], rng.normal(size=10240)], ["Cz", faster], [256, 1024]
    )

    recording = cortiscope.read(path, channels=["Cz"])

    assert recording.sfreq == 256
    np.testing.assert_allclose(recording.get_data(0.5, 2)[0], signal[0, 128:512], atol=0.01)


@pytest.mark.parametrize("name", ["a.edf", "A.EDF"])
def test_a_gap_in_an_edf_keeps_later_times_right(signal, tmp_path, name):
    path = write_edf(tmp_path / name, signal[:, :1024], annotations=[(3.5, 0, "mude")])
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    content = content.replace(b"+3.5", b"+8.5").replace(b"mude", "müde".encode("latin-1"))
    path.write_bytes(
        content.replace(b"+2\x14\x14", b"+7\x14\x14").replace(b"+3\x14\x14", b"+8\x14\x14")
    )

    recording = cortiscope.read(path)

    assert recording.duration == 9
    assert recording.gaps == [(2, 5)]
    assert recording.annotations == [(8.5, 0, "müde")]
    assert np.isnan(recording.get_data(2, 7)).all()
    np.testing.assert_allclose(recording.get_data(7), signal[:, 512:1024], atol=0.01)


def test_a_file_cut_short_gives_what_it_has(signal, tmp_path):
    path = write_edf(tmp_path / "a.edf", signal)
    path.write_bytes(path.read_bytes()[:-3000])

    with pytest.warns(InputWarning, match="holds 8 of 10 s"):
        assert cortiscope.read(path).duration == 8


def test_only_good_brain_channels_count_and_meg_is_in_femtotesla(signal):
    raw = raw_of(signal, ["MEG 0112", "Pz", "MEG 0111", "X"], types=["grad", "eeg", "mag", "eog"])
    raw.info["bads"] = ["Pz"]

    with pytest.warns(InputWarning, match="fT(/cm)?, which is implausible"):
        recording = cortiscope.read(raw)

    assert recording.brain_channels() == [0, 2]
    np.testing.assert_allclose(recording.get_data()[2], raw.get_data("mag", units="fT")[0])
    np.testing.assert_allclose(recording.get_data()[0], raw.get_data("grad", units="fT/cm")[0])


def test_the_sd_spans_chunks_and_passes_over_nan(signal, monkeypatch):
    monkeypatch.setattr("cortiscope.io.recording._CHUNK_VALUES", 1000)
    signal += np.linspace(1e4, 1.1e4, signal.shape[1])
    signal[0, 100:900] = np.nan

    values = standard_deviations(cortiscope.read(raw_of(signal)))

    np.testing.assert_allclose(values, np.nanstd(signal, axis=1))


@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "a.vhdr", "a.fif", "a.npy", "a.docx"])
@pytest.mark.parametrize("content", [b"", b"not a recording " * 99])
def test_a_damaged_file_is_named(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)

    with pytest.raises(InputError, match=name):
        cortiscope.read(tmp_path / name, sfreq=256)


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((2, 500), {}, "sampling rate"),
        ((500, 2), {"sfreq": 100}, "transposed"),
        ((2, 2, 500), {"sfreq": 100}, "shape"),
        ((2, 500), {"sfreq": 100, "unit": "tesla"}, "V, mV"),
    ],
)
def test_an_array_that_cannot_be_read_rightly_is_refused(tmp_path, shape, options, cause):
    np.save(tmp_path / "a.npy", np.ones(shape))

    with pytest.raises(InputError, match=cause):
        cortiscope.read(tmp_path / "a.npy", **options)


@pytest.mark.filterwarnings("ignore")
def test_real_files_agree_with_mne(data):
    patterns = ("edf/*.edf", "edf/*.EDF", "bdf/*.bdf", "brainvision/*.vhdr", "fif/*.fif")
    paths = [path for pattern in patterns for path in (data / "formats").glob(pattern)]
    assert len(paths) > 15
    for path in paths:
        if "Hypnogram" in path.name:
            with pytest.raises(InputError, match="annotations only"):
                cortiscope.read(path)
            continue
        recording, raw = cortiscope.read(path), mne.io.read_raw(path, verbose="error")
        volts = np.array([channel.unit == "µV" for channel in recording.channels])
        assert recording.sfreq == raw.info["sfreq"]
        assert recording.channel_names == raw.ch_names
        assert any(length for _, length in recording.gaps) == (path.name == "edfPlusD.edf")
        expected = 1e6 * raw.get_data().std(axis=1)
        if len(set(recording.rates())) > 1:  # MNE would bring them to one rate
            signals = edfio.read_edf(path).signals
            factors = [{"V": 1e6}.get(signal.physical_dimension, 1) for signal in signals]
            expected = np.array([signal.data.std() for signal in signals]) * factors
        np.testing.assert_allclose(
            standard_deviations(recording)[volts], expected[volts], atol=1e-6
        )


def test_a_fif_files_annotations_keep_their_script(tmp_path, rng):
    raw = raw_of(eeg(rng)).set_annotations(mne.Annotations([1, 2], 0.5, ["да", "não"]))
    raw.save(tmp_path / "a_raw.fif", verbose="error")

    assert [event.label for event in cortiscope.read(tmp_path / "a_raw.fif").annotations] == [
        "да",
        "não",
    ]
