import csv
import io

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cortiscope.experiments.run_folder import write_run
from cortiscope.io.outputs import csv_bytes, write_atomically, write_tables
from features.errors import InputError, InputWarning


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "p.csv").write_text("old")
    monkeypatch.setattr("os.fsync", full)

    with pytest.raises(InputError, match=r"p\.csv cannot be written: No space"):
        write_atomically(tmp_path / "p.csv", b"new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"p.csv": "old"}


@settings(max_examples=60)
@given(st.text('=+-@,;\t\r\n" a(', max_size=6), st.sampled_from(",\t"), st.sampled_from(",;\t"))
def test_no_cell_or_header_is_a_formula_whatever_separator_a_spreadsheet_assumes(
    text, written_with, read_with
):
    content = csv_bytes(
        pd.DataFrame({"n": [1], text: [text], "self": [None]}), written_with
    ).decode()

    for row in csv.reader(io.StringIO(content, newline=""), delimiter=read_with):
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in row)


def test_plain_names_and_numbers_are_written_as_they_are():
    table = pd.DataFrame({"Fp1-Fp2": ["007", "-1.5", "a, b", None], "x": [-1.0, 2, 3, 4]})

    assert csv_bytes(table) == b'Fp1-Fp2,x\n007,-1.0\n-1.5,2.0\n"a, b",3.0\n,4.0\n'


def test_a_workbook_keeps_text_as_text(tmp_path):
    table = pd.DataFrame({"=A1": ["=1+1", "007", "é\x07", None], "x": [1.5, 2, None, 4]})

    write_tables(tmp_path / "t.xlsx", [table[:2], table[2:]])

    texts, numbers = openpyxl.load_workbook(tmp_path / "t.xlsx").active.columns
    assert [cell.value for cell in texts] == ["=A1", "=1+1", "007", "é ", None]
    assert {cell.data_type for cell in texts[:-1]} == {"s"}
    assert [cell.value for cell in numbers] == ["x", 1.5, 2, None, 4]


def test_of_two_runs_that_aim_at_one_folder_neither_is_lost(tmp_path):
    write_run(tmp_path / "run", {"metrics.json": b'{"run": 1}'}, overwrite=False)

    with pytest.warns(InputWarning, match="meanwhile"):
        write_run(tmp_path / "run", {"metrics.json": b'{"run": 2}'}, overwrite=False)

    kept = sorted(path.read_text() for path in tmp_path.glob("*/metrics.json"))
    assert kept == ['{"run": 1}', '{"run": 2}']
