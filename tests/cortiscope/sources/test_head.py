"""From MNE's files to a whitened gain, on a small simulated helmet with a cap."""

import mne
import numpy as np
import pytest
from scipy.spatial import ConvexHull

from cortiscope import InputError, InputWarning
from cortiscope.cli.arguments import command_line
from cortiscope.cli.sources import load_sensor_data_and_head
from cortiscope.io.mne_objects import quiet
from cortiscope.sources.outputs import write_estimate
from cortiscope.sources.space import SourceSpace, sphere_forward
from cortiscope.sources.whitening import whitener
from tests.helpers import write_edf

pytestmark = pytest.mark.filterwarnings("ignore::cortiscope.InputWarning")

CAP = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
SOURCE = 17
NOISE = {"mag": 2e-14, "grad": 5e-13, "eeg": 2e-7}


def dome(count):
    height = np.linspace(0.95, 0.05, count)
    angle = 2.4 * np.arange(count)
    across = np.sqrt(1 - height**2)
    return np.column_stack([across * np.cos(angle), across * np.sin(angle), height])


def helmet():
    names = [f"MEG {number:04d}" for number in range(40)] + [f"EEG {n:03d}" for n in range(16)]
    info = mne.create_info(names, 200.0, ["mag", "grad"] * 20 + ["eeg"] * 16)
    for channel, out in zip(info["chs"], dome(40), strict=False):
        x = np.cross(out, [0, 0, 1]) / np.linalg.norm(out[:2])
        channel["loc"][:] = np.r_[0.11 * out, x, np.cross(out, x), out]
    info["dev_head_t"] = mne.Transform("meg", "head")
    places = dict(zip(names[40:], 0.09 * dome(16), strict=True))
    return info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))


def cortex():
    """Two hemispheres of 30 vertices, of which the last is not in use."""
    src = mne.SourceSpaces([])
    for side, identity in ((-1, 101), (1, 102)):
        points = {"rr": 0.025 * dome(30) + [0.03 * side, 0, 0.03], "nn": dome(30)[::-1]}
        (hemisphere,) = mne.setup_volume_source_space(pos=points)
        tris = ConvexHull(points["rr"]).simplices
        hemisphere |= {"type": "surf", "id": identity, "tris": tris, "ntri": len(tris), "nuse": 29}
        hemisphere |= {
            "vertno": np.arange(29),
            "inuse": 1 * (np.arange(30) < 29),
            "patch_inds": None,
        }
        src.append(hemisphere)
    return src


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    folder = tmp_path_factory.mktemp("helmet")
    rng = np.random.default_rng(0)
    with quiet():
        info = helmet()
        sphere = mne.make_sphere_model((0, 0, 0), 0.09)
        forward = mne.make_forward_solution(info, None, cortex(), sphere)
        mne.write_forward_solution(folder / "a-fwd.fif", forward)
        fixed = mne.convert_forward_solution(forward, force_fixed=True)["sol"]["data"]
        sd = np.array([[NOISE[kind]] for kind in info.get_channel_types()])
        alike = sd == sd.T  # MNE ignores the covariance between types.
        mixing = sd * (np.eye(56) + 0.1 * alike * rng.standard_normal((56, 56)))
        covariance = mne.Covariance(mixing @ mixing.T, info["ch_names"], [], [], 10_000)
        covariance.save(folder / "a-cov.fif")
        data = mixing @ rng.standard_normal((16, 56, 140))
        data[:8, :, 60:] += 1e-7 * np.outer(fixed[:, SOURCE], np.sin(np.arange(80) / 3))
        data[:, 40:] -= data[:, 40:41].copy() + 1e-5 * rng.standard_normal((16, 1, 140))
        events = np.column_stack([200 * np.arange(16), [0] * 16, [1] * 8 + [2] * 8])
        epochs = mne.EpochsArray(data, info, events, -0.3, {"tone/left": 1, "rest": 2})
    return folder, epochs, forward, covariance


@pytest.fixture
def load(world, tmp_path):
    def run(data, *words, model=True, noise=True):
        if not isinstance(data, str):
            with quiet():
                if isinstance(data, list):
                    mne.write_evokeds(tmp_path / "d.fif", data, overwrite=True)
                else:
                    data.save(tmp_path / "d.fif", overwrite=True)
            data = str(tmp_path / "d.fif")
        given = []
        if model:
            given += ["--forward", world[0] / "a-fwd.fif"]
        if noise:
            given += ["--noise-cov", world[0] / "a-cov.fif"]
        words = ["sources", "power", data, "--out", "unused", *given, *words]
        return load_sensor_data_and_head(command_line().parse_args(list(map(str, words))))

    return run


def best_source(measured, head):
    signal = np.linalg.svd(head.whiten(measured.data.mean(axis=0)))[0][:, 0]
    return np.argmin(
        [np.linalg.lstsq(field, signal)[1].sum() for field in head.gain.swapaxes(0, 1)]
    )


def test_signal_that_is_marked_as_bad_is_no_part_of_the_baseline(world, load, rng):
    info = world[1].info
    sd = np.array([[NOISE[kind]] for kind in info.get_channel_types()])
    signal = sd * rng.standard_normal((56, 4000))
    spoilt = signal.copy()
    spoilt[:, 200:400] += 1e3 * sd * rng.random((56, 200))

    def read(data, *baseline):
        raw = mne.io.RawArray(data, info, verbose="error")
        raw.set_annotations(mne.Annotations([0.99], [1.02], ["BAD_move"]))
        measured, head = load(raw, "--start=10", "--baseline", *baseline, noise=False)
        return head.whiten(measured.data)

    np.testing.assert_allclose(read(spoilt, 0, 10), read(signal, 0, 10), atol=1e-6)
    with pytest.raises(InputError, match="another --baseline"):
        read(spoilt, 1.2, 1.8)


@pytest.mark.parametrize(
    ("words", "noise", "basis"),
    [
        ([], True, "covariance"),
        (["--channels", "eeg"], True, "covariance"),
        ([], False, "baseline"),
        (["--baseline", "0", "0"], False, "scaling"),
    ],
)
def test_a_planted_source_is_found_whatever_the_reference_and_order(
    world, load, words, noise, basis
):
    epochs = world[1].copy().reorder_channels(world[1].ch_names[::-1])

    measured, head = load(epochs, "--condition=left", "--orientation=fixed", *words, noise=noise)

    assert len(measured.data) == 8
    assert measured.times[0] == pytest.approx(0)
    assert head.noise == basis
    assert head.gain.shape == (len(head.channels) - 1, 58, 1)
    assert best_source(measured, head) == SOURCE
    field = head.gain[:, SOURCE, 0]
    course = field @ head.whiten(measured.data.mean(axis=0)) / (field @ field)
    assert course == pytest.approx(1e-7 * np.sin(np.arange(80) / 3), abs=1e-8)


def test_whitening_agrees_with_mne_under_projectors_and_bad_channels(world, load):
    with quiet():
        evoked = world[1].average(by_event_type=True)
        vectors = mne.compute_proj_evoked(evoked[1], n_mag=2, n_grad=1, n_eeg=0)
        for response in evoked:
            response.info["bads"] = ["MEG 0003"]
            response.add_proj(vectors)
            response.set_eeg_reference(projection=True)
        info = evoked[1].copy().pick("all", exclude="bads").info

    measured, head = load(evoked, "--condition", "REST")

    with quiet():
        mne_whitener = mne.cov.compute_whitener(world[3], info, pca=True)[0] * np.sqrt(8)
    assert head.whitener.shape == mne_whitener.shape == (51, 55)
    assert head.whiten(measured.data).std() == pytest.approx(1, abs=0.05)
    sizes = [
        np.linalg.norm(matrix @ measured.data[0], axis=0)
        for matrix in (head.whitener, mne_whitener)
    ]
    np.testing.assert_allclose(*sizes, rtol=1e-3)


def test_what_a_projector_took_from_the_noise_is_taken_from_the_data(world, load, tmp_path):
    with quiet():
        (vector,) = mne.compute_proj_evoked(world[1].average(), n_mag=1, n_grad=0, n_eeg=0)
        vector["active"] = True
        covariance = world[3].copy()
        covariance["projs"] = [vector]
        covariance.save(tmp_path / "b-cov.fif")

    _, head = load(world[1], "--noise-cov", tmp_path / "b-cov.fif")

    columns = [head.channels.index(name) for name in vector["data"]["col_names"]]
    passed = head.whitener[:, columns] @ vector["data"]["data"][0]
    assert np.linalg.norm(passed) < 1e-5 * np.linalg.norm(head.whitener[:, columns])


@pytest.mark.parametrize("noise", [True, False])
def test_rank_that_the_data_lost_is_not_whitened(world, load, noise):
    epochs = world[1].copy().pick("meg")
    sd = epochs.get_data().std(axis=(0, 2))[:, None]
    kept = np.linalg.svd(np.hstack(epochs.get_data() / sd), full_matrices=False)[0][:, :25]
    epochs._data = sd * (kept @ kept.T @ (epochs.get_data() / sd))

    measured, head = load(epochs, "--condition=left", "--orientation=fixed", noise=noise)

    assert len(head.gain) == 25
    assert best_source(measured, head) == SOURCE


def test_the_rank_of_sss_is_read_from_the_header_if_the_samples_are_too_few(world):
    info = world[1].copy().pick("meg").info
    with info._unlock():
        info["proc_history"] = [{"max_info": {"sss_info": {"nfree": 12}}}]
    gain = world[2]["sol"]["data"][:40]

    matrix = whitener(info, np.eye(40), gain @ gain.T, world[1].get_data("meg")[0, :, :9], None)

    assert matrix.shape == (12, 40)


def moved_head(epochs):
    epochs.info["dev_head_t"]["trans"][2, 3] += 0.012


def moved_electrode(epochs):
    epochs.info["chs"][45]["loc"][0] += 0.02


@pytest.mark.parametrize(
    ("change", "words", "difference"),
    [
        (moved_head, [], r"does not fit .* head lies 12\.0 mm and 0\.0°"),
        (moved_electrode, [], r"EEG 005 lie up to 20\.0 mm"),
        (None, ["--rename", "MEG 0002=X"], r"lacks 1 channel of .*: X\.\n.*besides: MEG 0002"),
        (None, ["--condition", "right"], "no condition 'right'. It has: 'tone/left', 'rest'"),
        (None, ["--condition", "1"], "no condition '1'"),  # the code of one, the place of the other
        (None, ["--start", "100"], "runs from -0.3 to 0.395 s"),
        (None, ["--channels", "EEG 001", "EEG 002"], "2 usable channels"),
        (None, ["--forward", "{}/a-cov.fif"], "holds a covariance, and no forward model"),
        (None, ["--noise-cov", "{}/none.fif"], "does not exist"),
    ],
)
def test_what_does_not_fit_is_refused_with_the_difference(world, load, change, words, difference):
    epochs = world[1].copy()
    if change:
        change(epochs)

    with pytest.raises(InputError, match=difference):
        load(epochs, *(word.format(world[0]) for word in words))


def test_a_flat_channel_is_left_out_and_said_to_be(world, load):
    epochs = world[1].copy()
    epochs._data[:, 4] = 0

    with pytest.warns(InputWarning, match="flat .*: MEG 0004"):
        _, head = load(epochs, "--condition=rest")

    assert "MEG 0004" not in head.channels


@pytest.mark.parametrize("pairs", [False, True])
def test_an_edf_with_no_anatomy_gets_a_sphere_by_its_names(load, tmp_path, rng, pairs):
    forward = sphere_forward(mne.create_info(CAP, 100.0, "eeg"), "")
    source = np.linalg.norm(forward["source_rr"] - [-0.05, 0.02, 0.09], axis=1).argmin()
    course = np.sin(np.arange(1000)) * (np.arange(1000) % 200 >= 100)
    signal = 0.1 * np.outer(forward["sol"]["data"][:, 3 * source + 1], course)
    signal += 0.02 * rng.standard_normal(signal.shape)
    names = [f"EEG {name.replace('T7', 'T3')}-REF" for name in CAP]
    if pairs:  # in a ring, which closes on itself
        signal = signal - np.roll(signal, 1, axis=0)
        names = [f"{name}-{CAP[index - 1]}" for index, name in enumerate(CAP)]
    marks = [*((onset, 0, "go") for onset in (1, 3, 5, 7, 9.9)), (3.1, 0.1, "BAD_blink")]
    path = write_edf(tmp_path / "a.edf", signal, names, 100, annotations=marks)

    measured, head = load(str(path), "--condition", "go", model=False, noise=False)

    assert measured.data.shape == (3, 19, 51)
    assert len(head.gain) == 18
    np.testing.assert_allclose(head.space.positions, forward["source_rr"])
    assert best_source(measured, head) == source
    moments = np.linalg.lstsq(head.gain[:, source], head.whiten(measured.data[0]))[0]
    assert abs(moments[1]).max() == pytest.approx(1e-7, rel=0.1)  # 0.1 µV for each V / Am
    assert np.abs(forward["sol"]["data"][:, 3 * source + 2]).argmax() == CAP.index("C3")


@pytest.mark.parametrize("epoch", [(-1, 0), (-2, -1), (-0.005, 1), (0, 1)])
def test_epochs_cut_with_no_baseline_lose_the_offset(world, load, rng, epoch):
    raw = mne.io.RawArray(1 + 1e-3 * rng.standard_normal((56, 800)), world[1].info, verbose="error")
    raw.set_annotations(mne.Annotations([2.5], [0], ["go"]))

    measured, _ = load(raw, "--condition=go", "--epoch", *epoch)

    assert abs(measured.data).max() < 0.01


def test_the_sphere_says_what_it_cannot_model():
    info = helmet()
    info["chs"][45]["loc"][:3] = 0
    for sensors in (info, mne.pick_info(info, range(40, 56))):
        with pytest.raises(InputError, match=r"no position for EEG 005\. "):
            sphere_forward(sensors, "a")
    info = helmet()
    info["dev_head_t"]["trans"][2, 3] = -0.05
    info["chs"][0]["coil_type"] += 3 << 16
    with pytest.raises(InputError, match="gradient compensation"):
        sphere_forward(info, "a")
    info["chs"][0]["coil_type"] -= 3 << 16
    with pytest.raises(InputError, match="sensors inside"):
        sphere_forward(info, "a")
    cap = mne.create_info(CAP, 100.0, "eeg")
    for channel, place in zip(cap["chs"][1:], dome(18), strict=True):
        channel["loc"][:3] = 0.09 * place
    with pytest.warns(InputWarning, match="no position for Fp1, so all"):
        sphere_forward(cap, "a")


@pytest.mark.parametrize("kind", ["surface", "grid", "points"])
def test_mne_opens_the_estimates(world, tmp_path, rng, kind):
    with quiet():
        forward = world[2]
        sphere = mne.make_sphere_model((0, 0, 0), 0.09)
        if kind != "surface":
            pos = 30.0 if kind == "grid" else {"rr": 0.05 * dome(9), "nn": dome(9)}
            src = mne.setup_volume_source_space(pos=pos, sphere=sphere, exclude=10)
            forward = mne.make_forward_solution(world[1].info, None, src, sphere)
    space = SourceSpace.of(forward)
    values = rng.standard_normal((len(space.positions), 4))

    files = write_estimate(tmp_path / "a.b", space, values, -0.1, 0.005)

    assert set(tmp_path.glob("a.b-*")) == set(files)
    estimate = mne.read_source_estimate(files[0])
    assert (space.normals is None) == (kind == "grid")
    np.testing.assert_allclose(estimate.data, values, rtol=1e-6)
    np.testing.assert_allclose(estimate.times, [-0.1, -0.095, -0.09, -0.085], rtol=1e-5)
    if kind != "surface":
        (src,) = mne.read_source_spaces(files[1], verbose="error")
        np.testing.assert_allclose(src["rr"][estimate.vertices[0]], space.positions, atol=1e-7)


def test_faces_stay_in_their_hemisphere_and_lose_the_unused_vertex(world):
    space = SourceSpace.of(world[2])

    sides = space.columns(range(58))["hemisphere"]
    assert sides.tolist() == ["left"] * 29 + ["right"] * 29
    assert (sides[space.triangles] == sides[space.triangles[:, :1]]).all()
    assert len(space.triangles) == 2 * (world[2]["src"][0]["tris"] < 29).all(axis=1).sum()
    assert space.peaks(-np.linalg.norm(space.positions - space.positions[40], axis=1)) == [40]
