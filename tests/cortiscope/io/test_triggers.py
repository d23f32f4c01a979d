import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cortiscope
from cortiscope.io.events import annotated_events
from cortiscope.io.triggers import code_events
from cortiscope.sources.reading import read_sensor_data
from tests.helpers import NAMES, eeg, raw_of, write_edf

SIGNAL = eeg(np.random.default_rng(0))


def line(*runs, resting=0):
    """Each run is its first sample, its length and its code."""
    codes = np.full(SIGNAL.shape[1], float(resting))
    for first, length, code in runs:
        codes[first : first + length] = code
    return codes


def raw_with(**lines):
    rows = np.vstack([SIGNAL, *(1e6 * codes for codes in lines.values())])
    return raw_of(rows, [*NAMES, *lines], types=["eeg"] * 4 + ["stim"] * len(lines))


def events_in(source):
    return annotated_events(cortiscope.read(source))


@given(st.lists(st.tuples(st.integers(1, 40), st.integers(1, 2**16 - 1)), min_size=1, max_size=20))
def test_pulses_are_those_that_mne_finds(pulses):
    raw = raw_with(STI101=line(*((100 + 200 * i, *pulse) for i, pulse in enumerate(pulses))))

    found = mne.find_events(raw, shortest_event=1, verbose="error")

    assert events_in(raw) == [(sample / 256, 0, str(code)) for sample, _, code in found]


@pytest.mark.parametrize(
    "codes",
    [
        pytest.param(line((512, 4, 65283), (1280, 4, 65281), resting=65280), id="undriven lines"),
        pytest.param(line((512, 4, 3), (1280, 4, 1), resting=255), id="resting high"),
        pytest.param(line((512, 1, 3), (520, 1, 0), (1280, 1, 1), resting=-1), id="resting at -1"),
        pytest.param(line((511, 1, 2), (512, 4, 3), (516, 1, 1), (1280, 4, 1)), id="slow lines"),
        pytest.param(line((0, 300, 9), (512, 4, 3), (1280, 4, 1)), id="a code left over"),
        pytest.param(line((512, 4, 2.9999), (600, 9, np.nan), (1280, 4, 1.0001)), id="scaled"),
    ],
)
def test_only_true_pulses_count(codes):
    assert code_events(codes, 256, lambda sample: sample / 256) == [(2, 0, "3"), (5, 0, "1")]


def test_codes_that_are_held_keep_their_length_and_may_fall():
    raw = raw_with(Trigger=line((0, 512, 3), (512, 1024, 1), (2048, 3072, 2)))

    assert events_in(raw) == [(0, 2, "3"), (2, 4, "1"), (8, 12, "2")]


@pytest.mark.parametrize("resting", [0, 65280])
def test_a_frequent_code_that_outlasts_the_pauses_is_no_resting_level(resting):
    flashes = [2 if index % 6 == 3 else 1 for index in range(60)]
    codes = np.concatenate([[resting] * 8 + [resting + code] * 24 for code in flashes])

    events = code_events(codes.astype(float), 256, float)

    assert events == [(8 + 32 * index, 0, str(code)) for index, code in enumerate(flashes)]


def test_brief_codes_that_follow_each_other_with_no_rest_all_count():
    order = [3, 1, 2, 4, 1, 3, 2, 1, 4, 2, 3, 4] * 3
    codes = np.repeat([0, *order], 64).astype(float)

    events = code_events(codes, 256, lambda sample: sample / 256)

    assert events == [(0.25 * place, 0.25, str(code)) for place, code in enumerate(order, 1)]


def test_several_lines_are_named_unless_one_sums_them():
    lines = {"STI001": line((512, 4, 5)), "STI002": line((1280, 4, 5)), "STI003": line()}
    summed = line((512, 4, 1), (1280, 4, -(2**15)))

    assert events_in(raw_with(**lines)) == [(2, 0, "STI001/5"), (5, 0, "STI002/5")]
    assert events_in(raw_with(**lines, STI101=summed)) == [(2, 0, "1"), (5, 0, "32768")]


@pytest.mark.parametrize("unit", ["", "uV", "mV", "V"])
@pytest.mark.parametrize("name", ["Trigger", "STI 014", "Marker"])
def test_an_edf_file_gives_its_codes_in_whatever_unit(tmp_path, name, unit):
    rows = [*SIGNAL, line((512, 4, 3), (1280, 4, 1), (2560, 4, 200))]
    content = bytearray(write_edf(tmp_path / "a.edf", rows, [*NAMES, name]).read_bytes())
    content[256 + 96 * 5 + 32 : 256 + 104 * 5] = unit.encode().ljust(8)
    (tmp_path / "a.edf").write_bytes(content)

    assert events_in(tmp_path / "a.edf") == [(2, 0, "3"), (5, 0, "1"), (10, 0, "200")]


@pytest.mark.parametrize("sfreq", [1, 256])
def test_an_analogue_signal_gives_no_triggers(rng, sfreq):
    assert code_events(rng.normal(900, 20, 2000), sfreq, float) == []


def test_triggers_join_notes_and_give_way_to_labels():
    raw = raw_with(STI101=line((512, 4, 3), (1280, 4, 1)))

    def labels(*annotations):
        return [
            event.label for event in events_in(raw.set_annotations(mne.Annotations(*annotations)))
        ]

    assert labels([0, 1], 0, ["Recording starts", "BAD_blink"]) == ["Recording starts", "3", "1"]
    assert labels([2, 5], 0, ["left", "right"]) == ["left", "right"]
    assert labels([0, 10], 10, ["awake", "asleep"]) == ["awake", "asleep"]


def test_sources_cuts_its_epochs_around_triggers(tmp_path):
    codes = line((512, 4, 3), (1280, 4, 1), (2560, 4, 3))
    raw_with(STI101=codes).save(tmp_path / "a_raw.fif", verbose="error")
    write_edf(tmp_path / "a.edf", [*SIGNAL, codes], [*NAMES, "Trigger"])

    for name in ("a_raw.fif", "a.edf"):
        assert len(read_sensor_data(tmp_path / name, "3").codes) == 2
