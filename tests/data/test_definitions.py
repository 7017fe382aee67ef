"""--define and --fill, by which a site mends its own export."""

import numpy as np
import pandas as pd
import pytest

import p2padmm
from p2padmm.base.errors import BadInput
from p2padmm.settings import Reading
from p2padmm.settings.option import Repeated
from tests.data.tables import read, refusal

WARD = "glucose;weight;height;ticked;y\n90,9;80;2;1;1\n180;-9;1,5;;2\n36;45;1,5;NA;3\n"


def test_a_column_is_replaced_in_its_place_and_a_new_one_comes_last(saved, engine):
    define = {"Glucose": "glucose / 18", "bmi": "weight / height^2", "less": "bmi - 29"}
    table = read(saved(WARD), define=define, missing=("-9",), fill={"ticked": "0"})
    assert table.features == ("glucose", "weight", "height", "ticked", "bmi", "less")
    # The code -9 is the file's, so it spares what is computed.
    assert [table.values[name] for name in ("glucose", "ticked", "less")] == [
        [pytest.approx(5.05), 2],
        [1, 0],
        [-9, -9],
    ]


def test_a_replaced_columns_coding_is_applied_once(saved):
    table = read(
        saved("g,y\n1,1\n2,2\n,3\n"),
        recode={"g": {"1": "2", "2": "1"}},
        fill={"g": "1"},
        define={"g": "3 - g"},
    )
    assert table.values["g"] == [1, 2, 1]


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("ifelse(weight > 50, 'heavy', 'light')", ["heavy", "light", "light"]),
        ("cut(height, c(1, 1.8, 3), labels = c('short', 'tall'))", ["tall", "short", "short"]),
        ("'porto'", ["porto"] * 3),
        ("height", ["2", "1.5", "1.5"]),
    ],
)
def test_a_definition_may_give_levels(text, levels, saved):
    assert read(saved(WARD), features=("g",), categorical=("g",), define={"g": text}).values["g"] == levels


def test_a_blank_is_filled_but_a_code_for_unknown_is_not():
    data = {"g": ["yes", "", "lost", None], "x": np.array([1, np.nan, 2, 9], np.float32), "y": [1, 2, 3, 4]}
    table = read(data, categorical=("g",), fill={"g": "no", "x": "0.5"}, missing=("lost", "9"))
    assert (table.values["g"], table.values["x"]) == (["yes", "no"], [1, 0.5])
    assert "no column 'z' for --fill" in refusal(data, fill={"z": "0"}).message


def test_a_definition_is_looked_at_only_if_it_is_used(saved):
    define = {"z": "log(wieght)"}
    assert read(saved(WARD), features=("height",), define=define).rows == 3
    assert "Did you mean 'weight'" in refusal(saved(WARD), features=("z",), define=define).message
    assert "no column 'hieght'" in refusal(saved(WARD), define={"height": "hieght / 100"}).message
    (note,) = read(saved(WARD), features=("height",), define={"height": "inches / 39"}).notes
    assert "its own 'height' is used" in note


def test_a_definitions_fault_is_told_to_its_own_site_alone(saved):
    fault = refusal(saved(WARD), features=("z",), define={"z": "log(weight)"})
    assert "line 3" in fault.message and "weight is -9" in fault.message
    assert "weight" not in fault.public and "line" not in fault.public


def test_a_code_is_noticed_before_it_is_divided():
    data = {"glucose": [*range(90, 120), 999], "y": np.arange(31) % 4}
    notes = read(data, define={"glucose": "glucose / 18"}).private_notes.values()
    assert any("--missing glucose=999" in note for note in notes)
    assert read(data, define={"glucose": "glucose / 18"}, missing=("glucose=999",)).notes == []
    assert read(data, define={"glucose": "ifelse(glucose == 999, NA, glucose)"}).notes == []


def test_how_the_options_are_written():
    given = {
        "define": Repeated(["a=pmin(b, c == 1), d=e", "f=ifelse(g == 'x,y', 1, 0)"]),
        "dates": "a,b=%B %d, %Y,c=dmy",
    }
    reading = Reading().updated(given)
    assert reading.define == {"a": "pmin(b, c == 1)", "d": "e", "f": "ifelse(g == 'x,y', 1, 0)"}
    assert reading.dates == {"a": "", "b": "%B %d, %Y", "c": "dmy"}
    for wrong in (
        {"define": "a=scale(b)"},
        {"define": "a=b +"},
        {"define": "a"},
        {"dates": "a=soon"},
        {"fill": "a="},
    ):
        with pytest.raises(BadInput):
            Reading().updated(wrong)


def test_a_prediction_is_made_with_the_fits_definitions():
    draw = np.random.default_rng(0)
    table = pd.DataFrame(
        {"mg": draw.normal(100, 9, 60), "t": draw.choice([1, np.nan], 60), "y": draw.normal(size=60)}
    )
    reading = {"define": {"high": "ifelse(mg > 100, mg / 18, 0)"}, "fill": {"t": 0}}
    result = p2padmm.simulate(table, agents=3, formula="y ~ high + t", **reading)
    mended = table.assign(high=(table.mg > 100) * table.mg / 18, t=table.t.fillna(0))
    design = np.column_stack([np.ones(60), mended.high, mended.t])
    expected = design @ np.linalg.lstsq(design, table.y)[0]
    for rows in (table, mended[["high", "t"]]):
        assert p2padmm.predict(result, rows) == pytest.approx(expected)
