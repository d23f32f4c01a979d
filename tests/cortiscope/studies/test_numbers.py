"""Numbers as people type them, and targets whose samples lie apart."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cortiscope.io.tables import Line, Table
from cortiscope.studies.cohort import cut
from cortiscope.studies.data import BidsData, ManifestData
from cortiscope.studies.numbers import read_numbers
from features.errors import InputError, InputWarning
from tests.helpers import NAMES, eeg, pipeline_of, raw_of, write_edf, write_manifest


def numbers_of(*cells, title="age"):
    lines = [Line(number, {title: cell} if cell else {}) for number, cell in enumerate(cells, 2)]
    return read_numbers(Table([title], lines), "study.csv", ["Age"], or_channels=False)


@pytest.mark.parametrize(
    ("cells", "values", "unit"),
    [
        (["34,5", "41", "1,250"], [34.5, 41, 1.25], ""),
        (["34 y", "41 Years", "1 year", "7.5yrs."], [34, 41, 1, 7.5], "years"),
        (["0", "2,5 mg/kg", "1,250 mg/kg"], [0, 2.5, 1.25], "mg/kg"),
        (["22.5 kg/m²", "31 kg/m2"], [22.5, 31], "kg/m2"),
        (["−1.5", "1e2", "\uff13\uff14"], [-1.5, 100, 34], ""),
        (["40 %", "99%", "12%"], [40, 99, 12], "%"),
    ],
)
def test_numbers_are_read_as_they_are_meant(cells, values, unit):
    numbers = numbers_of(*cells)

    assert (list(numbers.by_place.values()), numbers.column.unit) == (values, unit)
    assert not numbers.faults


@given(st.lists(st.integers(-(10**6), 10**6), min_size=1), st.sampled_from(".,"), st.booleans())
def test_either_decimal_mark_gives_the_same_numbers(hundredths, mark, with_unit):
    cells = [f"{n / 100:.2f}".replace(".", mark) + " mg" * with_unit for n in hundredths]

    assert list(numbers_of(*cells).by_place.values()) == [n / 100 for n in hundredths]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        *((cell, "Write a plain number") for cell in ("89+", ">90", "20-25", "3y6m", "inf", "P13")),
        ("1,250", "may mark thousands or decimals"),
        ("6 months", "given in no unit (line 2) and months (line 4)"),
        ("999", "a code for a missing value"),
        ("-9", "a code for a missing value"),
        ("1e200", "too large"),
    ],
)
def test_a_doubtful_cell_is_a_fault(cell, message):
    (fault,) = numbers_of("34", "41", cell).faults

    assert message in fault


def test_a_title_may_give_the_unit():
    assert numbers_of("34", "41 y", title="age_(years)").column == ("age", "years")
    assert numbers_of("34", "41 mo", title="age_(years)").faults


def test_rows_with_no_number_are_left_out():
    with pytest.warns(InputWarning, match="5 rows with no age, left out: line 3, line 4"):
        numbers = numbers_of("34", "", "n/a", "?", "NA", "#DIV/0!", "41")

    assert numbers.by_place == {"line 2": 34, "line 8": 41}


def test_a_mapping_chooses_the_rows_that_have_their_number_estimated(tmp_path, rng):
    write_edf(tmp_path / "a.edf", eeg(rng))
    rows = ("a.edf;P1;rest;0;10;34,5", "a.edf;P1;task;10;20;34,5")
    path = str(write_manifest(tmp_path, "path;subject;label;start;stop;Age", *rows))

    whole = ManifestData(path=path, target="age").study()
    at_rest = ManifestData(path=path, target="age", mapping={"rest": "rest", "task": None}).study()

    assert whole.numbers_by_subject == {"P1": [34.5, 34.5]}
    assert [(row.number, *row.events) for row in at_rest.rows] == [(34.5, (0, 10, ""))]


def test_a_bids_dataset_gives_its_participants_numbers(tmp_path, rng):
    for name in ("01", "02", "03"):
        (folder := tmp_path / f"sub-{name}" / "eeg").mkdir(parents=True)
        write_edf(folder / f"sub-{name}_task-rest_eeg.edf", eeg(rng, 5))
    table = "participant_id\tAge\nsub-01\t34\nsub-02\tn/a\nsub-03\t7.5\n"
    (tmp_path / "participants.tsv").write_text(table)

    with pytest.warns(InputWarning, match="1 row with no age, left out: sub-02"):
        study = BidsData(path=str(tmp_path), target="age").study()

    assert study.numbers_by_subject == {"01": [34], "03": [7.5]}
    with pytest.raises(InputError, match="For a channel, add experiment=kinematics"):
        BidsData(path=str(tmp_path), target="O1").study()


@pytest.mark.filterwarnings("ignore::features.errors.InputWarning")
@pytest.mark.parametrize("rate", [250, 200, 100, 25, 3])
def test_a_slow_target_holds_between_its_samples_but_not_across_a_gap(tmp_path, rng, rate):
    """The glove gives the time at which it was sampled, and is unplugged from 20 to 30 s."""
    sampled = np.unique(np.ceil(np.arange(0, 39.99, 1 / rate) * 250 - 1e-6).astype(int))
    glove = np.full(10_000, np.nan)
    glove[sampled] = sampled / 250
    glove[5000:7500] = np.nan
    signal = np.vstack([eeg(rng, 40, 250), 1e6 * glove])
    raw = raw_of(signal, [*NAMES, "glove"], 250, ["eeg"] * 4 + ["misc"])
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    path = write_manifest(tmp_path, "path,subject", "a_raw.fif,P1")
    study = ManifestData(path=str(path), target="glove", continuous=True).study()

    cohort = cut(study, pipeline_of(window=1.0, hop=0.052), ["glove"], calibrated=False)

    ends, values = cohort.table["onset"].to_numpy() + 1, cohort.examples.labels[:, 0]
    expected = 1 + 0.052 * np.arange(750)
    assert np.isin(expected[(expected <= 20) | (expected > 30.4)].round(3), ends.round(3)).all()
    assert not ((ends > 20 + 2.5 / rate) & (ends <= 30)).any()
    assert (values < ends).all()
    assert (ends - values)[(ends <= 20) | (ends > 30.4) & (ends < 40)].max() < 1 / rate + 0.005
