"""One table shared out among sites."""

import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import p2padmm
from p2padmm.base.errors import BadInput
from p2padmm.data.formats import registry
from p2padmm.data.source import Source, in_memory
from p2padmm.data.split import blocks, groups
from p2padmm.settings import ModelOptions
from tests.cramped import cramp
from tests.data.tables import read, refusal, whole

MODEL = ModelOptions(target="y")


@pytest.fixture(params=["text", "memory", "parquet", "xlsx"])
def source_of(request, tmp_path, use_engine):
    use_engine("python", 20)

    def make(columns):
        frame, path = pd.DataFrame(columns), tmp_path / f"table.{request.param}"
        if request.param == "memory":
            return Source(in_memory(frame, MODEL.specification()))
        write = {"text": frame.to_csv, "parquet": frame.to_parquet, "xlsx": frame.to_excel}
        write[request.param](path)
        return Source(path)

    return make


@pytest.mark.parametrize("n", [1, 4, 13])
def test_blocks_are_cut_as_array_split_cuts_before_rows_are_dropped(source_of, n):
    source = source_of({"x": [None if row == 2 else 1 for row in range(11)], "y": range(11)})
    tables = [whole(block, MODEL) for block in blocks(source, MODEL.specification(), n)]
    expected = np.array_split(np.arange(11), n)
    assert [table.values["y"] for table in tables] == [rows[rows != 2].tolist() for rows in expected]
    assert [table.dropped for table in tables] == [int(2 in rows) for rows in expected]


def test_every_share_has_the_whole_table_s_decimal_mark(source_of):
    source = source_of({"x": ["1.234", "7", "8", "0,5"], "g": list("abbb"), "y": range(4)})
    model = ModelOptions(target="y", exclude=("g",))
    assert whole(blocks(source, model.specification(), 4)[0], model).values["x"] == [1234]
    assert whole(groups(source, model.specification(), "g")["a"], model).values["x"] == [1234]


def test_empty_lines_and_line_breaks_in_cells_are_not_counted(saved, engine):
    path = saved('title\nn,y\n\n"a\nb",1\n,\nc,2\nd,3\n\n\ne,oops\n')
    assert read(path, exclude=("n",), block=(1, 2)).values["y"] == [1, 2]
    assert "line 11, column 'y'" in refusal(path, exclude=("n",), block=(2, 2)).message


def test_groups_are_sorted_and_rows_with_no_group_are_counted_once(source_of):
    source = source_of({"Site": ["10", "b", None, "9.0", "B ", "9", None], "x": 1, "y": range(7)})
    tables = {
        name: whole(each, MODEL) for name, each in groups(source, MODEL.specification(), "site").items()
    }
    assert [(name, table.values["y"], table.dropped) for name, table in tables.items()] == [
        ("9", [3, 5], 2),
        ("10", [0], 0),
        ("b", [1, 4], 0),
    ]
    assert tables["9"].features == ("x",) and tables["9"].missing["Site"] == 2
    merged, unassigned = tables["9"].notes
    assert "--exact-levels Site" in merged and "2 rows with no value in 'Site'" in unassigned


@pytest.mark.parametrize(
    ("options", "values"),
    [
        ({"features": ("x", "g")}, [2, 2]),
        ({"categorical": ("g",)}, ["2", "2"]),
        ({"features": ("x",), "categorical": ("g",)}, ["2", "2"]),
    ],
)
def test_the_splitting_column_is_a_feature_if_it_is_listed(source_of, options, values):
    model = ModelOptions(target="y", **options)
    source = source_of({"g": [2, 1, 2], "x": 1, "y": range(3)})
    assert whole(groups(source, model.specification(), "g")["2"], model).values["g"] == values


def test_a_share_keeps_its_rows_numbers():
    source = Source(in_memory({"g": list("abab"), "y": [0, 1, 0, np.inf]}, MODEL.specification()))
    with pytest.raises(BadInput, match="row 4, column 'y'"):
        whole(groups(source, MODEL.specification(), "g")["b"], MODEL)


def test_a_split_that_names_nothing_is_refused(saved):
    path = saved("ward,empty,y\na,,1\n")
    with pytest.raises(BadInput, match="Did you mean 'ward'"):
        groups(Source(path), MODEL.specification(), "wards")
    with pytest.raises(BadInput, match="no value in column 'empty'"):
        groups(Source(path), MODEL.specification(), "empty")
    assert "has 'b' in column 'ward'" in refusal(path, where=("ward", "b")).message
    assert "no block 3 of 2" in refusal(path, block=(3, 2)).message


@pytest.mark.parametrize(
    "sharing", [{"agents": 12}, pytest.param({"split_by": "site"}, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("kind", ["csv", pytest.param("dta", marks=pytest.mark.slow)])
def test_a_file_that_many_agents_share_is_read_once_to_the_same_effect(sharing, kind, tmp_path, monkeypatch):
    cramp(monkeypatch)
    draw, path = np.random.default_rng(0), tmp_path / "ward"
    table = pd.DataFrame(
        {"site": np.arange(480) % 12, "mg": draw.normal(90, 9, 480).round(2), "g": draw.integers(1, 3, 480)}
    )
    table = table.assign(
        y=draw.normal(size=480).round(2),
        born=pd.date_range("1950-01-01", periods=480, freq="9D").strftime("%d/%m/%Y"),
    )
    table.loc[300, "mg"], table.loc[5, "y"] = 999, np.nan
    if kind == "csv":
        table.assign(y=table.y.astype(object).mask(table.index == 470, "?")).to_csv(
            path, sep=";", decimal=",", index=False
        )
        path.write_text(path.read_text().replace(".", ","))
    else:
        pyreadstat.write_dta(table, str(path), variable_value_labels={"g": {1: "yes", 2: "no"}})
    options = {
        "formula": "y ~ mmol + factor(arm) + year(born)",
        "rename": "g=arm",
        "define": "mmol=mg/18",
    } | sharing
    opened, open_file = [], registry.open_file
    monkeypatch.setattr(registry, "open_file", lambda *given: opened.append(1) or open_file(*given))
    once, times = p2padmm.simulate(path, **options), len(opened)
    monkeypatch.setattr("p2padmm.data.split._FEW_READERS", 12)
    each = p2padmm.simulate(path, **options)
    assert (once.status, times <= 4, len(opened) - times >= 12) == ("converged", True, True)
    assert (once.coefficients, once.sites) == (pytest.approx(each.coefficients), each.sites)
    assert {*map(said, once.warnings)} == {*map(said, each.warnings)} and "ward, " in "".join(once.warnings)


def said(warning):
    return re.sub(r"^Site \S+: ", "", warning)
