"""A file of events is read rightly, or refused."""

import datetime
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cortiscope
from cortiscope import InputError, InputWarning
from cortiscope.io.events import read_events
from cortiscope.io.labels import sleep_stage
from cortiscope.studies.labelling import Labelling, crop_events
from tests.event_samples import HYPNOGRAMS, SEIZURES, STAGES, TEN_PM, night, rows
from tests.helpers import raw_of


@pytest.fixture
def taken(tmp_path):
    """Return the events that training takes from a file's text."""

    def take(text, recording=None, **options):
        path, recording = tmp_path / "events.txt", recording or night()
        if text is not None:
            path.write_text(text, encoding="utf-8", newline="")
        labelling = Labelling(**options)
        return labelling.classes(labelling.read(path, recording, None), recording)

    return take


def by_epoch(events, count=6):
    def stage(time):
        labels = [label for onset, length, label in events if onset <= time < onset + length]
        return "+".join(sleep_stage(label) or label for label in labels)

    return [stage(30 * epoch + 15) for epoch in range(count)]


@pytest.mark.filterwarnings("ignore:.*taken for a title")
@pytest.mark.parametrize("name", HYPNOGRAMS)
def test_every_programs_hypnogram_gives_the_same_stages(taken, name):
    events = taken(HYPNOGRAMS[name])

    assert by_epoch(events) == STAGES
    assert sum(event.duration for event in events) == 180


@pytest.mark.parametrize("name", SEIZURES)
def test_every_archives_seizures_lie_at_the_same_times(taken, name):
    events = taken(SEIZURES[name])

    assert [event[:2] for event in events if event.label != "bckg"] == [(40, 30), (120, 30)]
    assert all(len(labels.split("+")) == 1 for labels in by_epoch(events))


@pytest.mark.parametrize("kind", ["type", "event_type"])
def test_bids_value_names_an_event_before_its_kind(taken, kind):
    """These are the columns of FieldTrip's data2bids."""
    text = f"onset,duration,sample,{kind},value\n1,0,257,Stimulus,left\n5,0,1281,Stimulus,right\n"

    assert taken(text) == [(1, 0, "left"), (5, 0, "right")]
    assert [event.label for event in taken(text, column=kind)] == ["Stimulus"] * 2


def test_hypnograms_in_a_workbook_an_array_and_elans_text(taken, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Time", "Stage"])
    for epoch, stage in enumerate(STAGES):
        book.active.append([datetime.time(22, epoch // 2, 30 * (epoch % 2)), stage])
    book.save(tmp_path / "events.txt")
    assert by_epoch(taken(None)) == STAGES

    with (tmp_path / "events.txt").open("wb") as file:
        np.save(file, np.array([0.0, 0, 1, 2, np.nan, 4]))
    assert by_epoch(taken(None)) == ["0", "0", "1", "2", "", "4"]

    elan = "time_base 10.000000\nsampling_period 0.0625\nepoch_nb 18\nepoch_list\n"
    assert by_epoch(taken(elan + rows("{stage}\n" * 3, "0 0 1 2 2 5"))) == list("001225")


@pytest.mark.parametrize("ending", [".txt", ".csv", "-annot.fif"])
@pytest.mark.parametrize("hour", [0, 22])
def test_mnes_annotation_files_agree_with_a_cropped_raw(tmp_path, ending, hour):
    raw = raw_of(night().get_data(), ["C3"], 16)
    raw.set_meas_date(datetime.datetime(2020, 3, 4, hour, 0, 0, hour * 10**4, datetime.UTC))
    raw.set_annotations(mne.Annotations([15, 30.5], 5, ["rest", "task"])).crop(10)
    raw.annotations.save(path := tmp_path / f"marks{ending}")

    events = read_events(path, cortiscope.read(raw))

    assert [event.onset for event in events] == pytest.approx([5, 20.5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Notes\nThe patient slept badly.\nElectrode C3 came off.\n", "not a file of events"),
        ("Fp1\nFp2\nC3\nC4\n", "not a file of events"),
        ('{\n"stages": [\n0,\n1\n]\n}\n', "not a file of events|not a sleep stage"),
        ("160 0 1\n320 0 2\n800 0 1\n", "not a file of events"),
        ("10,20,a\n50,80,b\n", "not a file of events"),
        ("Wake\t60\nN1\t90\nN2\t150\n", "not a file of events"),
        ("30,W\n60,N1\n90,N2\n", "not a file of events"),
        ("12.5\n40.25\n77.0\n", "not a file of events"),
        ("<html><body>Not found</body></html>", "begins with <html>"),
        ("<CMPStudyConfig><SleepStages><SleepStage>0", "damaged XML"),
        ("W\nW\nLights off\nN1\nN2\nN2\nR\n", "line 3: 'Lights off' is not a sleep stage"),
        ("W\nW\n\nN1\nN2\n", "line 3 is empty"),
        ("Drowsy\nW\nN1\nN2\nN2\nR\n", "line 1: 'Drowsy' is not a sleep stage"),
        ("W\nW\nEvent\nN1\nN2\n", "line 3: 'Event' is not a sleep stage"),
        ("Hypnogram\nPatient 7\n" + HYPNOGRAMS["letters"], "line 2: 'Patient 7' is not a sleep"),
        ("about 0,60,W\n60,30,N1\n90,60,N2\n", "not a file of events"),
        ("onset (min),duration,label\n1e308,1,a\n", "far too large"),
        ("State,Time\nWake,60\nN1,90\nN2,180\n", "may be the stages' ends"),
        ("Stage\nW\nW\n\nN1\nN2\n", "line 4 is empty"),
        ("0\n" * 18 + "2\n" * 18, r"data\.stage_seconds=5 "),
        ("1\n2\n" * 12 + "1\n" * 5, "29 stages"),
        ("epoch,stage\n0,W\n30,N1\n60,N2\n", "call the column onset"),
        ("stage,duration\nW,2\nN1,1\n", "no column onset"),
        ("trial,label\n1,left\n2,right\n", "no column onset"),
        ("onset,duration\n10,1\n", "no column trial_type"),
        ("onset,stage_hum,stage_ai\n0,W,W\n", "several columns"),
        ("onset,duration,label\n0,9000,a\n10000,9000,b\n170000,9000,a\n", "in milliseconds"),
        ("onset,duration,label\n160,80,a\n1600,80,b\n2400,80,a\n", "samples at 16 Hz"),
        ("onset,duration,label\n10,500,a\n20,500,b\n30,500,a\n", "durations are likely in milli"),
        ("onset (ms),duration,label\n40000,30000,seizure\n", "no unit for its durations"),
        ("sample,duration,label\n160,80,a\n2400,80,b\n", "as in `duration .samples.`"),
        ("onset (ms),duration (ms),label\n30.500,900,a\n", "Write 30500 or 30.5000"),
        ("time,C3,label\n" + "".join(f"{i / 256},1.5,a\n" for i in range(9)), "table of signal"),
        ("subject,onset,duration,label\n1,0,9,a\n1,9,9,b\n2,0,9,b\n", "several recordings"),
        ("file,start,stop,label\na.edf,0,9,sz\nb.edf,20,29,sz\n", "none is called night.edf"),
        (SEIZURES["chb-mit"].replace("night", "day"), "no entry for night.edf"),
        (SEIZURES["chb-mit"].replace("File: 2", "File: 3"), "3 seizures, 2 starts"),
        (SEIZURES["siena"].replace("22.01.10", "23.01.10"), "line 10: the seizure"),
        (SEIZURES["siena"].replace("22.00.40", "22.00.40 (CLINICAL); 22.00.35"), "line 9"),
        (HYPNOGRAMS["wonambi xml"].replace("</rater>", '</rater><rater name="B"/>'), "has A, B"),
    ],
)
def test_what_could_be_misread_is_refused(taken, text, cause):
    with pytest.raises(InputError, match=cause):
        taken(text)


def test_a_stated_unit_offset_or_column_settles_a_refusal(taken):
    assert taken("onset (ms),end,label\n10000,19000,a\n") == [(10, 9, "a")]
    whole_night = "epoch length: 30\n" + "W\n" * 3 + "N2\n" * 33
    assert by_epoch(taken(whole_night, offset=0.0))[2:4] == ["W", "N2"]
    assert by_epoch(taken("W\n" * 18 + "N2\n" * 18, stage_seconds=5))[2:4] == ["W", "N2"]
    assert taken("onset,stage_hum,stage_ai\n0,W,N1\n", column="Stage AI") == [(0, 30, "N1")]


def test_the_recordings_length_tells_whether_an_empty_line_is_an_epoch(taken):
    assert by_epoch(taken("W\nW\n\nN2\nN2\nR\n")) == ["W", "W", "", "N2", "N2", "R"]
    assert by_epoch(taken('Stage\n""\nW\nN1\nN2\nN2\nR\n')) == ["", *STAGES[1:]]
    assert by_epoch(taken("W\nW\n\nN1\nN2\n# checked\nN2\nR\n\n")) == STAGES


@pytest.mark.filterwarnings("ignore:.*(taken for a title|moved to match)")
@pytest.mark.parametrize(
    "text",
    [
        "Epoch,Uhrzeit,Stage\n1,22:01:00,N1\n2,22:01:30,N2\n",
        "Epoch,Epoch Start,Stage\n1,60,N1\n2,90,N2\n",
        "1,22:01:00,22:01:30,N1\n2,22:01:30,22:02:00,N2\n",
        "Page,Stage\n3,N1\n4,N2\n",
        "Start Time: 10:01:00 PM\nN1\nN2\n",
        "# start 22:01:00\nN1\nN2\n",
    ],
)
def test_scoring_that_began_late_keeps_its_time(taken, text):
    assert by_epoch(taken(text)) == ["", "", "N1", "N2", "", ""]


def test_epochs_that_a_table_skips_stay_unscored(taken):
    text = "Time,Stage\n22:00:00,W\n22:00:30,W\n22:01:00,N1\n22:02:30,R\n"

    assert by_epoch(taken(text)) == ["W", "W", "N1", "", "", "R"]


def test_rows_sorted_by_kind_may_pass_midnight_twice(taken):
    text = "Time,Duration,Event\n23:59:00,9,a\n00:00:30,9,a\n23:59:30,9,b\n00:01:00,9,b\n"

    assert [event.onset for event in taken(text, night(clock=86340.0))] == [0, 30, 90, 120]


@pytest.mark.parametrize("clock", [0.0, None])
def test_times_of_day_need_the_recordings_start(taken, clock):
    text = "Time,Stage\n00:20:00,W\n00:20:30,N1\n00:21:00,N2\n"

    with pytest.raises(InputError, match=r"does not say when it began.*-1200"):
        taken(text, night(1800, clock))
    assert taken(text, night(1800, clock), offset=-1200)[0] == (0, 30, "W")
    assert taken(text.replace(":2", ":0"), night(1800, clock))[0] == (0, 30, "W")


def test_a_log_of_several_days_is_not_placed_by_the_time_alone(taken):
    rows = ("04 22:00:10", "05 09:00:00", "05 22:01:00")
    text = "start,duration,label\n" + "".join(f"2020-03-{row},9,a\n" for row in rows)

    with pytest.raises(InputError, match="several days"):
        taken(text)


def test_sienas_times_of_day_follow_the_recordings_own_start(taken):
    with pytest.warns(InputWarning, match="10 s before"):
        assert taken(SEIZURES["siena"], night(clock=TEN_PM + 10))[0].onset == 30
    assert taken(SEIZURES["siena"], night(clock=0.0))[0].onset == 40


def test_a_recording_with_no_seizure_is_all_unmarked(taken):
    calm = replace(night(), name="data/calm.edf")

    assert taken(SEIZURES["chb-mit"], calm, unmarked="background") == [(0, 180, "background")]


SAMPLES = [*HYPNOGRAMS.values(), *SEIZURES.values()]
PIECES = [*',;\t\n"-.:#*<>/ ', "\0", "9e99", "1e999", "nan", "0", "99:99:99", "²", "٣", "n/a"]
PIECES += ["2020-13-45 ", "9999-12-31 00:00:00", " days ", "onset", "stage", "epoch", "(ms)", "@@"]
EDITS = st.tuples(
    st.floats(0, 1), st.integers(0, 40), st.sampled_from(PIECES) | st.text(max_size=3)
)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=300)
@given(
    st.sampled_from(SAMPLES),
    st.lists(EDITS, min_size=1, max_size=5),
    st.sampled_from([TEN_PM, 0.0]),
)
def test_any_text_gives_events_or_a_refusal(text, edits, clock):
    for share, length, piece in edits:
        place = int(share * len(text))
        text = text[:place] + piece + text[place + length % 9 * (length // 9) :]
    recording, labelling = night(clock=clock), Labelling()
    with tempfile.TemporaryDirectory() as folder, suppress(InputError):
        (path := Path(folder) / "events").write_text(text, encoding="utf-8", errors="replace")
        events = labelling.classes(labelling.read(path, recording, None), recording)

        assert all(np.isfinite(event[:2]).all() and event.duration >= 0 for event in events)
        assert all(
            label and 0 <= onset <= onset + length <= 180 + 1e-6
            for onset, length, label in crop_events(events, path, recording, 0, 180)
        )
