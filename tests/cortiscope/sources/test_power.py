"""`cortiscope sources power` and `group`, on simulated EEG."""

import shutil

import mne
import numpy as np
import pandas as pd
import pytest

from simulations import meg

LEFT = 10
RIGHT = 50
TIMES = np.arange(-40, 100) / 200


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Three subjects in whom two sources, of 50 and 40 nAm, peak together at 0.1 s."""
    folder = tmp_path_factory.mktemp("power")
    rng = np.random.default_rng(0)
    montage = mne.channels.make_standard_montage("biosemi32")
    info = mne.create_info(montage.ch_names, 200, "eeg").set_montage(montage)
    places = meg.helmet(sources=60)[1] + np.array([0, 0, 0.04])
    places[[LEFT, RIGHT]] = [[-0.055, 0, 0.07], [0.055, 0, 0.07]]
    with mne.use_log_level("error"):
        sphere = mne.make_sphere_model((0, 0, 0.04), 0.095)
        for name, positions in (("few", places[:50]), ("head", places)):
            space = mne.setup_volume_source_space(
                pos={"rr": positions, "nn": positions * 0 + [0, 0, 1]}
            )
            forward = mne.make_forward_solution(info, None, space, sphere)
            forward.save(folder / f"{name}-fwd.fif")
        gain = meg.perturbed(rng, forward["sol"]["data"].reshape(32, -1, 3), 0.05)
        field = gain[:, [LEFT, RIGHT], 2] @ [50e-9, 40e-9]
        signal = np.outer(field, np.exp(-(((TIMES - 0.1) / 0.04) ** 2)))
        for name in ("a", "b", "<i>c"):
            noise = meg.brain_noise(rng, gain, len(TIMES), sources=100, sensor_noise=0.5)
            data = signal + meg.at_snr(signal, noise, 4, gain)
            mne.EvokedArray(data, info, TIMES[0]).save(folder / f"{name}-ave.fif")
        rhythms = gain[:, [LEFT, RIGHT], 2] @ np.sin(2 * np.pi * np.outer([10, 40], TIMES))
        trials = 1e-8 * np.array([rhythms, -rhythms] * 2)
        trials += 0.2 * trials.std() * rng.standard_normal(trials.shape)
        mne.EpochsArray(trials, info).save(folder / "induced-epo.fif")
    return folder


@pytest.fixture
def sources(cli, files):
    def run(analysis, names, *more):
        data = [files / f"{name}.fif" for name in names.split()]
        model = ["--forward", files / "head-fwd.fif"]
        return cli("sources", analysis, *data, *model, "--out", "out", *more)

    return run


def test_synchronous_sources_are_mapped_with_their_size_and_time(sources, tmp_path, unrendered):
    methods = ["recipsiicos", "whitened", "lcmv", "minimum-norm"]

    done = sources("power", "<i>c-ave", "--method", *methods, "--report", "page.html")

    assert done.status == 0
    assert "from 40 samples of baseline" in done.err
    table = pd.read_csv("out/peaks.csv")
    assert table.method.unique().tolist() == methods
    assert set(table.source[:2]) == {LEFT, RIGHT}
    assert table.moment[:2].sort_values().tolist() == pytest.approx([40, 50], rel=0.25)
    assert table.latency[:2].tolist() == pytest.approx([0.1, 0.1], abs=0.016)
    assert mne.read_source_estimate("out/power-vl.stc").data.argmax() == table.source[0]
    recipsiicos, lcmv = (
        mne.read_source_estimate(f"out/courses{suffix}-vl.stc") for suffix in ("", "-lcmv")
    )
    assert recipsiicos.times == pytest.approx(TIMES[40:], abs=1e-6)
    assert np.abs(lcmv.data[LEFT]).max() < 0.5 * recipsiicos.data[LEFT].max()
    page = (tmp_path / "page.html").read_text()
    assert "&lt;i&gt;c" in page
    assert "<i>c" not in page


def test_a_band_picks_a_rhythm_that_the_average_loses_and_the_projector_is_kept(
    sources, monkeypatch
):
    for band, source in (((5, 15), LEFT), ((30, 50), RIGHT)):
        assert sources("power", "induced-epo", "--band", *band).status == 0
        assert pd.read_csv("out/peaks.csv").source[0] == source
        monkeypatch.setattr("cortiscope.sources.power.head_projector", None)


def test_a_group_shares_its_sources(sources, tmp_path, unrendered):
    done = sources("group", "a-ave b-ave <i>c-ave", "--peaks", 2, "--report", "page.html")

    assert "found in 3 of 3 subjects" in done.out
    assert set(pd.read_csv("out/peaks.csv").source) == {LEFT, RIGHT}
    assert pd.read_csv("out/subjects.csv").latency.tolist() == pytest.approx([0.1] * 6, abs=0.016)
    assert mne.read_source_estimate("out/subject-3-power-vl.stc").data.argmax() in (LEFT, RIGHT)
    assert "<i>c" not in (tmp_path / "page.html").read_text()


def test_running_again_leaves_no_earlier_estimate_and_all_else(sources, tmp_path):
    def names():
        return {path.name for path in (tmp_path / "out").iterdir()}

    def estimates(*stems):
        return {f"{stem}-{ending}" for stem in stems for ending in ("vl.stc", "src.fif")}

    sources("power", "a-ave", "--method", "lcmv", "minimum-norm")
    users = {"subject-9-src.fif", *estimates("power-smoothed", "networks", "subject-3-power")}
    for name in users:
        (tmp_path / "out" / name).touch()
    kept = users | {"peaks.csv"}

    sources("group", "a-ave b-ave")
    subject_stems = (f"subject-{n}-{kind}" for n in (1, 2) for kind in ("power", "courses"))
    assert names() == kept | {"subjects.csv"} | estimates("power", *subject_stems)
    sources("power", "a-ave", "--method", "lcmv")
    assert names() == kept | estimates("power", "courses")
    (tmp_path / "out/subjects.csv").write_text("subject,path,age")
    sources("power", "a-ave", "--method", "lcmv")
    assert "subjects.csv" in names()


def test_an_offset_in_epochs_with_no_baseline_is_taken_off(sources, files):
    epochs = mne.read_epochs(files / "induced-epo.fif", verbose="error")
    epochs._data += 1e-5 * np.arange(32)[:, None]
    epochs.save(files / "offset-epo.fif", verbose="error")

    for name, more, warned in (("offset", "", 1), ("offset", "--band 5 15", 0), ("induced", "", 0)):
        done = sources("power", f"{name}-epo", "--method", "lcmv", *more.split())
        assert done.status == 0
        assert done.err.count("amplifier's offset") == warned
        assert pd.read_csv("out/peaks.csv").source[0] in (LEFT, RIGHT)


def test_an_offset_in_an_average_with_no_baseline_is_taken_off(sources, files, rng):
    (evoked,) = mne.read_evokeds(files / "a-ave.fif", verbose="error")
    evoked.crop(0).data += 1e-3 * rng.standard_normal((32, 1))
    evoked.save(files / "offset-ave.fif", verbose="error")

    sources("power", "offset-ave")

    assert set(pd.read_csv("out/peaks.csv").source[:2]) == {LEFT, RIGHT}


def test_noise_shows_no_source_in_a_group_or_alone(sources, files, rng):
    info = mne.io.read_info(files / "a-ave.fif", verbose="error")
    gain = mne.read_forward_solution(files / "head-fwd.fif", verbose="error")["sol"]["data"]
    for number in range(4):
        noise = meg.brain_noise(rng, gain.reshape(32, -1, 3), 400, sensor_noise=0.3 + number)
        evoked = mne.EvokedArray(1e-6 * noise / noise.std(), info, -1)
        evoked.save(files / f"noise{number}-ave.fif", verbose="error")

    done = sources("group", " ".join(f"noise{number}-ave" for number in range(4)))

    assert done.out.startswith("No shared source is shown")
    assert pd.read_csv("out/peaks.csv").subjects.max() <= 1
    assert sources("power", "noise0-ave").out.startswith("No source stands out")
    assert sources("power", "a-ave").out.startswith("From 0.000")


def test_a_copy_is_no_further_subject(sources, files):
    shutil.copy(files / "a-ave.fif", files / "copy-ave.fif")

    done = sources("group", "a-ave b-ave copy-ave")

    assert done.status == 2
    assert "hold the same signal" in done.err


def test_a_model_in_the_frame_of_the_mri_is_refused(sources, files):
    forward = mne.read_forward_solution(files / "head-fwd.fif", verbose="error")
    forward["coord_frame"] = mne.io.constants.FIFF.FIFFV_COORD_MRI
    forward.save(files / "mri-fwd.fif", verbose="error")

    done = sources("power", "a-ave", "--forward", files / "mri-fwd.fif")

    assert done.status == 2
    assert "MRI's frame" in done.err


@pytest.mark.parametrize(
    ("analysis", "names", "more", "message"),
    [
        ("power", "a-ave", "--band 8 300", "below 100 Hz"),
        ("power", "a-ave", "--band 8 8.5", "too short"),
        ("power", "a-ave", "--peaks 0", "--peaks"),
        ("power", "a-ave", "--rank 99999", "at most"),
        ("power", "a-ave", "--method lcmv --rank 9", "--rank has no effect"),
        ("power", "a-ave", "--method lcmv --preset paper", "--preset paper has no effect"),
        ("power", "a-ave", "--report out/peaks.csv", "named like a result"),
        ("group", "a-ave", "", "at least 2"),
        ("group", "a-ave a-ave", "", "twice"),
        ("group", "a-ave b-ave", "--spread nan", "--spread"),
        ("group", "a-ave b-ave", "--forward {0}/head-fwd.fif {0}/few-fwd.fif", "50 sources"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(
    sources, files, tmp_path, analysis, names, more, message
):
    done = sources(analysis, names, *(word.format(files) for word in more.split()))

    assert done.status == 2
    assert message in done.err
    assert not (tmp_path / "out").exists()
