"""Parquet, workbooks and tables in memory."""

import datetime
import pickle
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy import sparse

from p2padmm.data import budget
from p2padmm.data.source import Source, in_memory
from p2padmm.settings import ModelOptions, Reading
from tests.data.tables import read, refusal, whole

COLUMNS = {
    "x": [1.5, None, 3.0, 4.0],
    "n": [1, 2, None, 4],
    "g": ["a", "b", "c", " B"],
    "y": [True, False, True, False],
}
VALUES = {"x": [1.5, 4], "n": [1, 4], "g": ["a", "B"], "y": [1, 0]}
ROWS = [list(COLUMNS), *zip(*COLUMNS.values(), strict=True)]
X, Y = np.array([[1.0, 2], [3, 4], [5, 6]]), np.array([7, 8, 9])


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.mark.parametrize(
    "data",
    [
        COLUMNS,
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).convert_dtypes().astype({"g": "category"}),
        pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow"),
        pd.DataFrame(COLUMNS).to_records(index=False),
        pa.table(COLUMNS),
        pa.concat_tables([pa.table(COLUMNS).slice(0, 1), pa.table(COLUMNS).slice(1)]),
        pa.table({name: [values[0], *values] for name, values in COLUMNS.items()}).slice(1),
        pa.table(COLUMNS | {"g": pa.array(["a", None, "c", " B"]).dictionary_encode()}),
        (pd.DataFrame(COLUMNS).drop(columns="y"), pd.Series(COLUMNS["y"])),
        COLUMNS | {"x": np.ma.masked_equal([1.5, 0, 3, 4], 0), "n": [Decimal(1), "2", np.nan, np.int8(4)]},
    ],
)
def test_any_table_in_memory_reads_alike(data):
    table = read(data, categorical=("g",))
    assert (table.values, table.dropped) == (VALUES, 2)
    copy = pickle.loads(pickle.dumps(in_memory(data, ModelOptions().specification())))
    assert read(copy, categorical=("g",)).values == VALUES


def test_arrays_take_their_names_from_the_model():
    assert whole(Source(in_memory((X, Y), ModelOptions().specification())), ModelOptions()).values == {
        "x1": [1, 3, 5],
        "x2": [2, 4, 6],
        "y": [7, 8, 9],
    }
    named = {"a": [1, 3, 5], "b": [2, 4, 6], "t": [7, 8, 9]}
    for features in (X, X.tolist(), sparse.csr_matrix(X), pd.DataFrame(X)):
        assert read((features, Y[:, None]), target="t", columns=("a", "b")).values == named
    assert read((X, Y), target="t", columns=("t", "a", "b")).values == named
    assert read(np.column_stack([Y, X]), target="t", columns=("t", "a", "b")).values == named
    assert read((X[:, 0], Y)).features == ("x1",)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ((X, Y[:2]), {}, "'y' has 2 values, but 'x1' has 3"),
        ((X, X), {}, "shape (3, 2)"),
        (X, {"columns": ("y",)}, "has 2 columns"),
        ([[1, 2], [3]], {}, "differ in length"),
        (7, {}, "type int"),
        ((X + 1j, Y), {}, "row 1, column 'x1'"),
        ({"x": [1, np.inf], "y": [1, 2]}, {}, "row 2, column 'x'"),
        ({"x": pd.to_datetime(["2024-01-02"]), "y": [1]}, {}, "is a date"),
        ({"x": np.array([5], "m8[ns]"), "y": [1]}, {}, "not a number"),
        (pd.DataFrame([[1, 2, 3]], columns=["x", "x", "y"]), {}, "more than one column"),
    ],
)
def test_bad_data_in_memory_is_named(data, options, words):
    assert words in refusal(data, **options).message


def test_typed_levels_are_spelled_as_a_file_spells_them():
    data = {"a": np.float32([0.1, 4]), "b": np.array([2**60, 2**60 + 1]), "c": [True, False], "y": [1, 2]}
    levels = {"a": ["0.1", "4"], "b": [str(2**60), str(2**60 + 1)], "c": ["True", "False"]}
    assert read(data, categorical=tuple("abc")).levels == levels


def test_a_missing_code_matches_32_bit_floats_and_leaves_the_array_alone():
    x = np.float32([-99.9, 1])
    assert read((x, [1, 2]), missing=("-99.9",)).values == {"x1": [1], "y": [2]}
    assert not np.isnan(x).any()


def test_parquet_streams_without_its_index(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "BLOCK_CELLS", 24)
    monkeypatch.setattr(budget, "LEAST_ROWS", 1)
    frame = pd.DataFrame(COLUMNS, index=[9, 5, 7, 2]).astype({"g": "category"})
    frame.to_parquet(tmp_path / "no suffix", row_group_size=2)
    assert read(tmp_path / "no suffix", categorical=("g",)).values == VALUES
    assert read(tmp_path / "no suffix", categorical=("g",), block=(2, 2)).values["x"] == [4]


def test_parquet_faults_are_named(tmp_path, saved):
    path = tmp_path / "a.parquet"
    parquet.write_table(pa.table({"a.b": [1], "day": pa.array([1], pa.timestamp("ns")), "y": [1]}), path)
    assert read(path, exclude=("day",)).values == {"a.b": [1], "y": [1]}
    assert "row 1, column 'day'" in refusal(path).message
    assert "cut short" in refusal(saved(path.read_bytes()[:-20])).message
    parquet.write_table(pa.table({"g": pa.array([b"\xff"]).view(pa.string()), "y": [1]}), path)
    assert "damaged" in refusal(path, categorical=("g",)).message


def test_a_sheet_is_found_below_its_title_and_beside_notes(workbook):
    moved = [[None, *row] for row in [["Ward 7"], [], *ROWS[:2], [], *ROWS[2:]]]
    table = read(workbook(notes=[["Read me"]], data=moved), categorical=("g",))
    assert (table.values, table.dropped) == (VALUES, 2)


def test_a_sheet_may_hold_numbers_as_text_and_as_names(workbook):
    path = workbook(data=[[2020, "g", "y"], ["1,5", 4, 1], [2.5, "4", 2]])
    assert read(path, categorical=("g",)).values == {"2020": [1.5, 2.5], "g": ["4", "4"], "y": [1, 2]}
    assert read(workbook(data=[[1, 2]]), columns=("x", "y")).values == {"x": [1], "y": [2]}


def test_two_likely_sheets_need_a_choice(workbook):
    path = workbook(May=[["x", "y"], [1, 2]], June=[["x", "y"], [3, 4]])
    assert "May and June. Choose one with --sheet" in refusal(path).message
    assert read(path, sheet="june").values == read(path, sheet="3").values == {"x": [3], "y": [4]}
    assert "Did you mean 'June'" in refusal(path, sheet="Jun").message


@pytest.mark.parametrize(
    ("last", "words"),
    [
        (["b", datetime.date(2024, 1, 2), 1], "(sheet data), row 5, column 'x': '2024-01-02' is a date"),
        (["Total", 1, 2], "row 5 looks like a row of totals"),
        (["b", 1, 2, 3], "column 4 has values but no name"),
    ],
)
def test_a_sheet_s_faults_have_its_row_numbers(workbook, last, words):
    assert (
        words in refusal(workbook(data=[[], [], ["n", "x", "y"], ["a", 1, 2], last]), exclude=("n",)).message
    )


def test_a_damaged_workbook_is_named(workbook, saved):
    assert "cannot be opened as a workbook" in refusal(saved(workbook(data=ROWS).read_bytes()[:200])).message


def test_the_fingerprint_follows_the_content_and_the_share(saved):
    path = saved("x,y\n1,2\n")
    tables = [
        in_memory(data, ModelOptions().specification())
        for data in [(X, Y), (X, Y + 1), {"g": ["a"]}, {"g": ["b"]}]
    ]
    sources = [
        *map(Source, [path, saved("x,y\n1,3\n", "other.csv"), *tables]),
        Source(path, block=(1, 2)),
        Source(path, where=("x", "1")),
        Source(path, Reading(missing=("1",))),
    ]
    assert len({source.fingerprint() for source in sources}) == len(sources)
    assert Source(saved("x,y\n1,2\n", "copy.csv")).fingerprint() == sources[0].fingerprint()
    assert pickle.loads(pickle.dumps(sources[2])).fingerprint() == sources[2].fingerprint()
