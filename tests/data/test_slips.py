"""Slips within one site's rows. Each warning's remedy ends it."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import p2padmm
from p2padmm.formula.model import expand
from p2padmm.formula.specification import Specification
from tests.cramped import cramp
from tests.data.tables import read, refusal

COX = {"target": None, "loss": "cox"}


def cohort(rows=60, seed=0):
    draw = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": draw.normal(62, 11, rows).round(),
            "height": draw.normal(170, 9, rows).round(),
            "days": draw.integers(1, 900, rows),
            "died": draw.integers(0, 2, rows),
            "y": draw.normal(130, 15, rows).round(1),
        }
    )


@pytest.mark.parametrize(
    ("column", "value"), [("age", 640), ("height", 1.72), ("y", 1355.0), ("y", 13.5), ("age", -6e12)]
)
@pytest.mark.parametrize("rows", [40, 300])
def test_a_wild_value_is_named(column, value, rows, monkeypatch):
    cramp(monkeypatch)
    table, options = cohort(rows), {"features": ("age", "height")}
    table.loc[rows - 7, column] = value
    ((public, own),) = read(table, **options).private_notes.items()
    assert f"row {rows - 6}, column {column!r}" in public and own.endswith(
        f"--missing {column}={value:.15g}."
    )
    assert read(table, missing=(own.split()[-1][:-1],), **options).notes == []
    assert read(table, subset=f"{column} != {value}", **options).notes == []


def test_a_value_is_wild_as_the_model_uses_it():
    table = cohort()
    table.loc[[3, 9], "age"] = 640, 710
    for formula, warned in {
        "poly(age, 1)": 1,
        "age + I(age^2)": 1,
        "I(age > 65)": 0,
        "pmin(age, 90)": 0,
    }.items():
        assert len(read(table, target=None, formula=f"y ~ {formula}").notes) == warned
    assert read(table, target=None, formula="age ~ y", loss="huber", huber_delta=1.0).notes == []
    assert "sways the answer" in p2padmm.simulate([table, cohort()], describe="age").warnings[0]


def test_long_tails_are_seldom_wild():
    draw = np.random.default_rng(0)
    tails = [
        draw.lognormal(0, 1, (60, 150)),
        draw.negative_binomial(1, 0.2, (60, 150)),
        draw.standard_t(4, (60, 150)),
    ]
    notes = read((np.hstack(tails), draw.normal(size=60))).notes
    assert sum("sways" in note for note in notes) <= 2


@pytest.mark.parametrize("how", ["whole", "part", "sorted", "thrice", "indexed"])
def test_rows_that_were_pasted_twice(how, saved):
    table = cohort()
    parts = {"part": [table, table[20:27]], "thrice": [table] * 3}.get(how, [table, table])
    pasted = pd.concat(parts, ignore_index=True)
    path = saved((pasted.sort_values("y") if how == "sorted" else pasted).to_csv(index=how == "indexed"))
    for options in ({}, {"target": "died", "features": ()}):
        (note,) = read(path, **options).notes
        assert f"as {len(pasted) - 60} rows in all repeat" in note


def test_copies_are_found_in_a_sample_of_many_rows(monkeypatch):
    monkeypatch.setattr("p2padmm.data.repeats._MOST_ROWS", 200)
    table = cohort(3_000)
    assert "pasted twice" in read(pd.concat([table, table[1_000:1_400]])).notes[0]


@pytest.mark.slow
def test_rows_that_are_alike_by_chance_or_by_design_are_no_copies():
    draw = np.random.default_rng(0)
    for width in range(2, 9):
        assert read((draw.integers(0, 2, (300, width)), draw.integers(0, 3, 300))).notes == []
    visits = pd.concat([cohort().assign(visit=1), cohort().assign(visit=2)])
    assert read(visits, features=("age",)).notes == []


def test_a_blank_that_means_no():
    table = cohort().assign(died=lambda rows: rows.died.replace(0, np.nan))
    table["smoker"] = table.died.map({1: "Yes"})
    for column, no in (("died", "0"), ("smoker", "no")):
        options = {"features": (column,), "categorical": (column,) if no == "no" else ()}
        assert read(table, **options).notes[0].endswith(f"add --fill {column}={no}.")
        mended = read(table, fill={column: no}, **options)
        assert (mended.rows, mended.notes) == (60, [])
    assert read(table, target=None, formula="y ~ ifelse(is.na(died), 0, died)").notes == []


def test_times_that_are_negative_or_hold_no_risk():
    table = cohort().assign(start=0)
    table.loc[[4, 8], "days"] = -3
    (note,) = read(table, formula="Surv(days, died) ~ age", **COX).notes
    assert "row 5" in note and "2 rows" in note and note.endswith("--subset 'days >= 0'.")
    assert "not later than" in refusal(table, formula="Surv(start, days, died) ~ age", **COX).message
    table.loc[[4, 8], "days"] = 0
    found = read(table, formula="Surv(start, days, died) ~ age", **COX)
    assert (found.rows, found.dropped, "never at risk" in found.notes[0]) == (58, 2, True)
    found = read(table, formula="Surv(start, pmax(days, start + 0.5), died) ~ age", **COX)
    assert (found.rows, found.notes) == (60, [])


@pytest.mark.parametrize(
    ("formula", "warned"),
    [
        ("Surv(days, died) ~ age + age:log(days)", True),
        ("Surv(days - age, died) ~ I(days > 99)", True),
        ("y ~ age + age:y", True),
        ("Surv(days - age, died) ~ age", False),
        ("Surv(age, age + days, died) ~ age", False),
        ("Surv(age, age + days, died) ~ log(days)", True),
        ("I(y - height) ~ height", False),
    ],
)
def test_the_outcome_on_the_right(formula, warned):
    result = p2padmm.simulate(
        cohort(), agents=1, formula=formula, loss="cox" if "Surv" in formula else "squared", l2=0.1
    )
    assert any("stands on the right" in warning for warning in result.warnings) == warned


@pytest.mark.parametrize(
    ("time", "outcomes"),
    [
        ("as.Date('2023-01-01') - entry", []),
        ("difftime(time2 = entry, as.Date('2023-01-01'))", []),
        ("(pmin(exit, as.Date('2023-01-01')) - entry) / 365", ["exit"]),
    ],
)
def test_what_a_time_is_counted_from_is_not_the_outcome(time, outcomes):
    formula = expand(Specification(f"Surv({time}, died) ~ year(entry) + year(exit)"))
    assert formula.outcomes_on_the_right == outcomes


def test_a_result_says_what_the_event_is(tmp_path):
    table = cohort().assign(status=lambda rows: 2 - rows.died)

    def fit(data, event="status", **options):
        return p2padmm.simulate(data, agents=1, formula=f"Surv(days, {event}) ~ age", loss="cox", **options)

    bare = fit(table)
    assert (
        bare.event == "2 in status is taken as the event" and bare.event in bare.message and not bare.warnings
    )
    assert fit(table, "status == 1").event == "status == 1 is taken as the event"
    pyreadstat.write_dta(table, str(tmp_path / "a"), variable_value_labels={"status": {1: "Yes", 2: "No"}})
    assert fit(tmp_path / "a").warnings[0].endswith("add --positive 1.")
    mended = fit(tmp_path / "a", positive=1)
    assert (mended.coefficients, mended.warnings) == (pytest.approx(fit(table, "died").coefficients), [])
    counts = {"target": "status", "features": ("age",), "loss": "poisson"}
    assert "add --recode status:2=0" in read(table, **counts).notes[0]
    assert read(table, recode={"status": {"2": "0"}}, **counts).notes == []
