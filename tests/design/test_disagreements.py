"""Sites that disagree are caught, masked or not. Under masks the asker learns the column, and only the site more."""

import re

import numpy as np
import pandas as pd
import pytest

import p2padmm
from tests.session.masks.curious import record

COX = {"formula": "Surv(days, died == 1) ~ age", "loss": "cox"}


def clinic(seed, rows=60):
    draw = np.random.default_rng(seed)
    columns = {
        "age": draw.normal(60, 10, rows).round(),
        "glucose": draw.normal(5.6, 0.9, rows).round(1),
        "weight": draw.normal(76, 12, rows).round(1),
        "sex": draw.integers(1, 3, rows),
        "grade": draw.choice(["low", "mid", "high"], rows),
        "days": draw.exponential(300, rows).round() + 1,
        "died": draw.integers(0, 2, rows),
    }
    return pd.DataFrame(columns).assign(y=lambda table: table.age / 2 + draw.normal(100, 8, rows).round(1))


def sites(*odd, **changes):
    return {name: clinic(seed).assign(**changes if name in odd else {}) for seed, name in enumerate("abcd")}


FOREIGN = {"low": "baixo", "mid": "medio", "high": "alto"}
SLIPS = {
    "mg/dL": ("glucose", {"glucose": lambda t: t.glucose * 18}, {"formula": "y ~ age + glucose"}),
    "in a logarithm": ("glucose", {"glucose": lambda t: t.glucose * 18}, {"formula": "y ~ log(glucose)"}),
    "in the target": ("glucose", {"glucose": lambda t: t.glucose * 18}, {"formula": "glucose ~ age"}),
    "in a first table": ("glucose", {"glucose": lambda t: t.glucose * 18}, {"describe": "age,glucose"}),
    "pounds": ("weight", {"weight": lambda t: t.weight * 2.205}, {"formula": "y ~ weight"}),
    "months": ("days", {"days": lambda t: t.days / 30.4}, COX | {"common_baseline": True}),
    "0 and 1": ("sex", {"sex": lambda t: t.sex - 1}, {"formula": "y ~ sex"}),
    "0 and 1 as levels": ("sex", {"sex": lambda t: t.sex - 1}, {"formula": "y ~ factor(sex)"}),
    "1 and 2 compared": ("died", {"died": lambda t: t.died + 1}, COX),
    "another language": (
        "grade",
        {"grade": lambda t: t.grade.map(FOREIGN)},
        {"formula": "y ~ factor(grade)"},
    ),
}


@pytest.mark.parametrize("masked", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize("slip", SLIPS)
def test_the_column_is_named(monkeypatch, slip, masked):
    column, changes, options = SLIPS[slip]
    method = {} if "describe" in options else {"method": "newton"}
    [warning] = (
        record(monkeypatch, sites("b", **changes), masked=masked, **options, **method).public[0].warnings
    )
    assert (f"Column {column!r}" in warning, bool(re.search(r"sites? b\b", warning))) == (True, not masked)
    assert record(monkeypatch, sites(), masked=masked, **options, **method).public[0].warnings == []


def test_under_masks_only_that_site_learns_more_and_no_exchange_is_added(monkeypatch):
    _, changes, options = SLIPS["mg/dL"]
    seen, clean = (
        record(monkeypatch, each, masked=True, **options) for each in (sites("b", **changes), sites())
    )
    assert [any("times as large here" in line for line in each.warnings) for each in seen.results] == [
        *map(bool, (0, 1, 0, 0))
    ]
    assert seen.public[0].exchanges == clean.public[0].exchanges


def test_the_remedy_works_when_pasted():
    [warning] = p2padmm.simulate(sites("b", glucose=lambda t: t.glucose * 18), formula="y ~ glucose").warnings
    factor = float(re.search(r"--define '?glucose=glucose/([\d.]+\d)", warning)[1])
    assert factor == pytest.approx(18, rel=0.1)


@pytest.mark.parametrize("masked", [False, True])
def test_half_of_the_sites_in_each_unit(masked):
    result = p2padmm.simulate(
        sites("b", "c", glucose=lambda t: t.glucose * 18), formula="y ~ glucose", masked=masked
    )
    assert any("'glucose'" in line for line in result.warnings)


def test_two_sites_with_the_same_rows(monkeypatch):
    tables = sites() | {"d": clinic(0)[::-1]}
    assert "Sites a and d hold the same rows" in p2padmm.simulate(tables, formula="y ~ age").warnings[0]
    seen = record(monkeypatch, tables, formula="y ~ age", masked=True)
    assert seen.public[0].warnings[0].startswith("Two sites hold the same rows")
    assert [any("as this one" in line for line in each.warnings) for each in seen.results] == [
        True,
        False,
        False,
        True,
    ]
    assert p2padmm.simulate(tables, formula="died ~ sex").warnings == []


@pytest.mark.parametrize("masked", [False, True])
def test_codes_whose_labels_differ(tmp_path, masked):
    for seed, name in enumerate("abc"):
        labels = dict(zip((1, 2), ("female", "male") if name == "b" else ("male", "female"), strict=True))
        clinic(seed).to_stata(tmp_path / f"{name}.dta", write_index=False, value_labels={"sex": labels})
    files = sorted(tmp_path.glob("*.dta"))
    for options in ({"formula": "y ~ sex"}, {"formula": "y ~ age", "subset": "sex == 1"}):
        [warning] = p2padmm.simulate(files, masked=masked, **options).warnings
        assert ("column 'sex' mean different things" in warning, "site b" in warning) == (True, not masked)
    assert p2padmm.simulate(files, formula="y ~ factor(sex)", masked=masked).warnings == []


def test_a_blank_that_means_no_is_named_under_masks(monkeypatch):
    seen = record(
        monkeypatch, sites("b", died=lambda t: t.died.where(t.died == 1)), formula="y ~ died", masked=True
    )
    assert any(line.startswith("Column 'died' has one value and blanks") for line in seen.public[0].warnings)
