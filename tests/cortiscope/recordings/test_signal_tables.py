import gzip
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import cortiscope
from cortiscope import InputError, InputWarning
from tests.helpers import NAMES, eeg

TIMES = np.arange(1024) / 256
pytestmark = pytest.mark.filterwarnings("error::cortiscope.InputWarning")


@pytest.fixture
def table(rng):
    signal = eeg(rng, seconds=4).round(3)
    return pd.DataFrame({"time": TIMES} | dict(zip(NAMES, signal, strict=True)))


def read(folder, content, **options):
    path = folder / "a.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return cortiscope.read(path, **{"unit": "uV"} | options)


def text(table, **options):
    return table.to_csv(**{"index": False} | options)


def clock(table, form):
    begin = datetime(2024, 2, 29, 23, 59, 58)
    return table.assign(time=[(begin + timedelta(seconds=t)).strftime(form) for t in TIMES])


SAVED = {
    "plain": text,
    "a byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "UTF-16": lambda t: text(t, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "gzip": lambda t: gzip.compress(text(t).encode()),
    "decimal commas": lambda t: text(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: text(t, decimal=","),
    "a title": lambda t: "Night 2,,,,\nExported 2024-01-05\n\n" + text(t),
    "empty rows": lambda t: text(t).replace("\n", "\n,,,,\n\n"),
    "spaces": lambda t: text(t).replace(",", " , "),
    "aligned": lambda t: t.to_string(index=False, float_format="%.8f"),
    "a separator at the end": lambda t: text(t).replace("\n", ",\n"),
    "row numbers": lambda t: text(t, index=True),
    "R's row numbers": lambda t: text(t, index=True).removeprefix(","),
    "a comment as header": lambda t: "# " + text(t, sep=" "),
    "a footer": lambda t: text(t) + "End of export\n",
    "the header again": lambda t: text(t[:500]) + text(t[500:]),
    "a row of units": lambda t: text(t).replace("O1\n", "O1\ns,uV,uV,uV,uV\n"),
    "milliseconds": lambda t: text(t.assign(time=TIMES * 1e3)).replace("time", "Time (ms)"),
    "Unix milliseconds": lambda t: text(t.assign(time=(1.7e12 + 1e3 * TIMES).astype(int))),
    "dates over midnight": lambda t: text(clock(t, "%Y-%m-%d %H:%M:%S.%f")),
    "times over midnight": lambda t: text(clock(t, "%I:%M:%S.%f %p")),
    "a stated rate": lambda t: "Sampling rate: 256 Hz\n" + text(t[NAMES]),
    "a subject": lambda t: text(t.assign(subject="007", note="fine, thanks")),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, table, how):
    recording = read(tmp_path, SAVED[how](table))

    assert (recording.channel_names, recording.sfreq, recording.gaps) == (NAMES, 256, [])
    np.testing.assert_array_equal(recording.get_data(), table[NAMES].T)


def test_a_workbook_is_read_from_the_sheet_that_has_the_signal(tmp_path, table):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Notes": ["slept well"]}).to_excel(book, sheet_name="Notes", index=False)
        table.to_excel(book, sheet_name="EEG", index=False, startrow=2)

    recording = cortiscope.read(tmp_path / "a.xlsx", unit="uV")

    np.testing.assert_array_equal(recording.get_data(), table[NAMES].T)


@pytest.mark.parametrize(
    "content",
    [
        lambda t: text(t, header=False),
        lambda t: text(t[NAMES], header=False, sep=" "),
        lambda t: text(pd.DataFrame(t[NAMES].to_numpy()), index=True),
    ],
)
def test_unnamed_channels_keep_their_first_sample(tmp_path, table, content):
    np.testing.assert_array_equal(
        read(tmp_path, content(table), sfreq=256).get_data(), table[NAMES].T
    )


def test_names_that_begin_like_time_are_channels(tmp_path, table):
    names = ["T3", "TP9", "Temporal", "t1"]
    rising = pd.DataFrame(dict.fromkeys(names, 1000 * TIMES))

    assert read(tmp_path, text(rising), sfreq=256).channel_names == names


def test_units_come_from_the_header_and_volts_are_noticed(tmp_path, table):
    volts = table.assign(**{name: table[name] / 1e6 for name in NAMES})

    recording = read(
        tmp_path, text(volts.rename(columns={n: f"{n} [V]" for n in NAMES})), unit=None
    )
    with pytest.warns(InputWarning, match="implausible"):
        read(tmp_path, text(volts), unit=None)

    assert recording.channel_names == NAMES
    np.testing.assert_allclose(recording.get_data(), table[NAMES].T)


def test_labels_and_markers_become_events_at_their_times(tmp_path, table):
    table = table.assign(label=np.repeat(["NA", "007"], 512), Marker=0).drop(range(256, 384))
    table.loc[768, "Marker"] = 2
    table.loc[900, "O1"] = np.nan

    recording = read(tmp_path, text(table))

    assert recording.gaps == [(1, 0.5)]
    assert recording.annotations == [(0, 2, "NA"), (2, 2, "007"), (3, 0, "2")]
    assert np.isnan(recording.get_data()[:, 900]).tolist() == [False, False, False, True]


def test_openbci_packets_that_were_lost_leave_a_gap(tmp_path, table):
    rows = table[NAMES].assign(x=0, y=0, z=1, stamp=(1.6e12 + 40 * (np.arange(1024) // 10)))
    rows.index %= 256
    preamble = "%OpenBCI Raw EEG Data\n%Number of channels = 4\n%Sample Rate = 250.0 Hz\n"
    kept = rows.iloc[np.delete(np.arange(1024), [500, 501])]

    recording = read(tmp_path, preamble + text(kept, index=True, header=False), unit=None)

    assert (recording.sfreq, recording.brain_channels()) == (250, [0, 1, 2, 3])
    assert recording.gaps == [pytest.approx((2, 0.008), abs=1e-3)]


def test_mind_monitor_at_a_constant_interval_gives_its_raw_channels(tmp_path, table):
    sensors = ["TP9", "AF7", "AF8", "TP10"]
    rows = clock(table, "%Y-%m-%d %H:%M:%S.%f").set_axis(
        ["TimeStamp", *(f"RAW_{own}" for own in sensors)], axis=1
    )
    lines = text(rows.assign(**{f"Alpha_{own}": 0.5 for own in sensors}, Elements="")).splitlines()
    lines.insert(257, lines[257].partition(",")[0] + "," * 9 + "/Marker/1")

    recording = read(tmp_path, "\n".join(lines), unit=None)

    assert (recording.channel_names, recording.sfreq) == (sensors, 256)
    assert recording.annotations == [(1, 0, "/Marker/1")]
    np.testing.assert_array_equal(recording.get_data(), table[NAMES].T)


def test_a_table_cut_short_gives_its_whole_lines(tmp_path, table):
    with pytest.warns(InputWarning, match="cut short"):
        recording = read(tmp_path, text(table)[:-20])

    np.testing.assert_array_equal(recording.get_data(), table[NAMES][:-1].T)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda t: text(t[NAMES]), "sampling rate"),
        (lambda t: text(t.assign(time=range(1024))), "samples or milliseconds"),
        (lambda t: text(t[NAMES].T, header=False), "transposed"),
        (lambda t: text(t[NAMES].T, header=False, index=True), "transposed"),
        (lambda t: text(t[NAMES].T, index=True), "transposed"),
        (lambda t: text(t).replace("\n2.0,", "\n2.0,oops"), "line 514: Fp1 is 'oops"),
        (lambda t: text(t).replace("\n2.0,", "\n#DIV/0!,"), "line 514: time is '#DIV"),
        (lambda t: text(t).replace("\n2.0,", "\n2.0,1,"), "line 514: it has more cells"),
        (lambda t: text(t["O1"], header=False, decimal=",", sep=";"), "decimal comma"),
        (lambda t: "onset,duration,trial_type\n1,2,a\n3,4,b\n", "table of events"),
        (lambda t: "path,subject,label\na.edf,x,y\n", "no columns of numbers"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, table, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content(table))
