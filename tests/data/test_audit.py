"""A table that would be fitted wrongly gives a warning that names the place, and a clean one gives none."""

import numpy as np
import pandas as pd
import pytest

from p2padmm.base.errors import BadInput
from p2padmm.data.source import Source, in_memory
from p2padmm.data.split import blocks, groups
from p2padmm.data.table import SiteTable
from p2padmm.settings import ModelOptions
from tests.data.tables import read, whole

NUMBERS = ["age", "dose", "y"]


def patients(rows, seed=0):
    draw = np.random.default_rng(seed)
    age, dose = draw.integers(20, 80, rows), draw.uniform(1, 14, rows).round(1)
    y = (1600 + 28 * age + 90 * dose + draw.normal(0, 150, rows)).round(1)
    return pd.DataFrame({"id": [f"P{i}" for i in range(rows)], "age": age, "dose": dose, "y": y})


def summary(rows, statistic, label="Yhteenveto"):
    return pd.DataFrame([{"id": label, **rows[NUMBERS].agg(statistic).round(2)}])


@pytest.fixture
def notes(saved):
    def of(*frames, **options):
        frame = pd.concat(frames)
        return read(saved(frame.to_csv(index=False)), **{"features": ("age", "dose")} | options).notes

    return of


@pytest.mark.parametrize("statistic", ["sum", "mean", "median", "std", "var", "sem", "min", "max"])
@pytest.mark.parametrize("place", ["below", "above", "between"])
def test_a_summary_is_found_by_arithmetic(notes, statistic, place):
    rows = patients(30)
    row = summary(rows, statistic)
    frames, line = {
        "below": ([rows, row], 32),
        "above": ([row, rows], 2),
        "between": ([rows, row, patients(9, 1)], 32),
    }[place]
    (note,) = notes(*frames)
    assert note.startswith(f"site.csv, line {line}: this looks like the")


def test_a_summary_needs_no_label_and_may_mix_statistics(notes):
    rows = patients(8)
    row = summary(rows, {"age": "mean", "dose": "mean", "y": "sum"})
    assert "line 10: this looks like" in notes(rows[NUMBERS], row[NUMBERS])[0]


@pytest.mark.parametrize("ends", [(0, 1), (0.25, 0.75)])
def test_a_range_is_a_spread(notes, ends):
    rows = patients(12)
    row = summary(rows, lambda column: column.quantile(ends[1]) - column.quantile(ends[0]))
    assert "line 14: this looks like the spread" in notes(rows, row)[0]


def test_subtotals_their_total_and_a_stack_of_summaries_are_all_named(notes):
    wards = [patients(5, seed) for seed in range(3)]
    frames = [each for ward in wards for each in (ward, summary(ward, "sum", "小計"))]
    (note,) = notes(*frames, summary(pd.concat(wards), "sum", "総計"))
    assert "line 7 (sum), line 13 (sum), line 19 (sum) and line 20 (sum)" in note
    rows = patients(20)
    (note,) = notes(rows, *(summary(rows, each, each[::-1]) for each in ("median", "mean", "std")))
    assert "line 22 (median), line 23 (mean) and line 24 (spread)" in note


def test_a_total_that_was_sorted_in_among_the_rows_is_found(notes):
    rows = patients(12)
    assert "line 7: this looks like the sum" in notes(rows[:5], summary(rows, "sum"), rows[5:])[0]


def test_unused_columns_are_evidence(notes):
    rows = patients(12)
    assert "line 14" in notes(rows, summary(rows, "max"), features=())[0]


@pytest.mark.parametrize("statistic", ["sum", "mean", "std"])
def test_a_summary_is_found_far_down_a_stream(notes, use_engine, statistic):
    use_engine("arrow", 2**14)
    rows = patients(6000)
    assert notes(rows) == []
    (note,) = notes(rows, summary(rows, statistic), patients(50, 1))
    assert "line 6002: this looks like" in note


def test_the_last_share_of_a_large_file_finds_its_total(notes, monkeypatch):
    monkeypatch.setattr("p2padmm.data.site_rows.is_large", lambda path: True)
    rows = patients(7000)
    assert "line 7002: this looks like the sum" in notes(rows, summary(rows, "sum"), block=(3, 3))[0]


@pytest.mark.parametrize("kind", ["file", "frame"])
@pytest.mark.parametrize("split", ["blocks", "groups"])
def test_a_table_that_sites_share_is_judged_whole(saved, kind, split):
    rows = patients(12)
    frame = pd.concat([rows, summary(rows, "mean")]).assign(ward=[*"abc" * 4, "c"])
    model = ModelOptions(target="y", features=("age", "dose"))
    source = Source(
        saved(frame.to_csv(index=False)) if kind == "file" else in_memory(frame, model.specification())
    )
    shares = (
        blocks(source, model.specification(), 6)
        if split == "blocks"
        else groups(source, model.specification(), "ward").values()
    )
    (note,) = {note for share in shares for note in whole(share, model).notes}
    assert f"{'line 14' if kind == 'file' else 'row 13'}: this looks like the mean" in note


def test_clean_tables_give_no_warning():
    tables = [patients(rows, seed) for rows in (4, 6, 12, 40) for seed in range(20)]
    tables += [table.sort_values("y") for table in tables[::4]]
    steps = np.arange(12.0)
    tables.append(pd.DataFrame({"age": 2**steps, "dose": 1950 + steps, "y": (steps**2).cumsum()}))
    centred = [(a, b) for a in (-1, 1) for b in (-1, 1)] * 2 + [(0, 0)] * 2
    tables.append(pd.DataFrame(centred, columns=["age", "dose"]).assign(y=patients(10).y))
    assert [note for table in tables for note in read(table[NUMBERS]).notes] == []


@pytest.mark.parametrize(
    ("column", "code"), [("dose", -999), ("dose", 99), ("age", 999), ("age", -1), ("y", -9), ("y", 99999)]
)
def test_a_sentinel_is_shown_to_its_own_site_alone(saved, engine, column, code):
    rows = patients(20)
    rows.loc[[3, 11], column] = code
    path = saved(rows.to_csv(index=False))
    table = read(path, exclude=("id",))
    (note,) = table.notes
    assert f"line 5, column '{column}'" in note and str(code) not in note
    assert f"--missing {column}={code}" in table.private_notes[note]
    mended = read(path, exclude=("id",), missing=(f"{column}={code}",))
    assert (mended.rows, mended.notes) == (18, [])


def test_a_sentinel_is_found_among_few_rows_or_in_every_row(notes):
    rows = patients(4)
    assert "line 3, column 'dose'" in notes(rows.assign(dose=[5.5, -999, 2, 3]))[0]
    assert "line 2, column 'dose'" in notes(rows.assign(dose=-999))[0]


def test_a_date_that_was_made_a_number_again_is_warned_of(notes):
    rows = patients(12)
    rows.loc[3, "dose"] = 45456
    (note,) = notes(rows)
    assert "line 5, column 'dose'" in note and "became a date" in note


@pytest.mark.parametrize(("column", "value"), [("age", 99), ("y", 999), ("dose", 250), ("dose", 9)])
def test_an_ordinary_extreme_is_no_sentinel(notes, column, value):
    rows = patients(20)
    rows.loc[3, column] = value
    assert ["sways the answer" in note for note in notes(rows)] == ([True] if value == 250 else [])


@pytest.mark.parametrize(
    ("name", "values", "warns"),
    [
        ("X", range(12), True),
        ("lfd", range(1, 13), True),
        ("patient_id", range(1000, 1120, 10), True),
        ("year", range(2001, 2013), False),
        ("week", range(1, 13), False),
        ("height", range(58, 70), False),
    ],
)
def test_a_row_counter_among_the_features_is_warned_of(notes, engine, name, values, warns):
    rows = patients(12).assign(**{name: values})
    assert [f"{name!r} seems only to number" in note for note in notes(rows, features=("age", name))] == [
        True
    ] * warns
    assert notes(rows) == []


@pytest.mark.parametrize(
    ("offset", "loss", "warns"),
    [
        ([311, 233.5, 139], "poisson", True),
        ([3, 7, 14], "poisson", True),
        (np.log([311, 233, 139]), "poisson", False),
        ([-700, -3, 2], "poisson", False),
        ([0, 0, 0], "poisson", False),
        ([311, 233, 139], "squared", False),
    ],
)
def test_an_offset_that_is_no_logarithm_is_warned_of(offset, loss, warns):
    notes = read({"o": offset, "y": [2, 0, 5]}, offset="o", loss=loss).notes
    assert ["logarithm" in note for note in notes] == [True] * warns


def test_several_numbers_that_count_as_zero_are_warned_of():
    table = read({"y": [0, 1, 73, 0]}, loss="logistic", positive=("1",))
    (note,) = table.notes
    assert "count as 0" in note and "73" not in note and "73" in table.private_notes[note]


def test_other_sites_are_told_no_folder_on_any_pass(saved):
    path = saved("x,y\n1,2\n")
    table = SiteTable(Source(path), ModelOptions(target="y").specification())
    list(table.batches(ModelOptions().family()))
    saved("x,y\n1,2\n3,four\n")
    with pytest.raises(BadInput) as caught:
        list(table.batches(ModelOptions().family()))
    assert str(path) in caught.value.message and caught.value.public.startswith("site.csv, line 3")
