"""The model checked against a table, and what a pass over it reports."""

import numpy as np
import pandas as pd
import pytest

from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_LEVELS
from p2padmm.data.levels import canonical, ordered
from p2padmm.data.source import Source
from p2padmm.data.table import SiteTable
from p2padmm.settings import ModelOptions
from tests.cramped import cramp
from tests.data.tables import read, refusal
from tests.support import public

WARD = "Age, Ward ,w,o,y\n50,4.0,2,0.5,1\n60,b,1,0.25,0\n70,4,0,0,1\n"
HEART = ("age", "sex", "cp", "trestbps", "chol", "fbs", "restecg", "thalach", "exang", "oldpeak")
HEART += ("slope", "ca", "thal", "num")


def test_levels_are_united_and_ordered():
    assert {canonical(text) for text in ("4", "4.0", " +4.00", "04", "4e0")} == {"4"}
    assert canonical(" New  YORK") == canonical("new york")
    assert canonical("-0.0") == "0" and canonical("100") == "100"
    assert canonical("12345678901234567890123456789012") != canonical("12345678901234567890123456789013")
    assert ordered(["b", "10", "A", "9.5", "-1"]) == ["-1", "9.5", "10", "A", "b"]


def test_each_column_takes_its_role_and_every_pass_is_alike(saved):
    model = ModelOptions(target="Y", features=("ward", "AGE"), categorical=("WARD",), weights="w", offset="o")
    table = SiteTable(Source(saved(WARD)), model.specification())
    assert (table.features, table.numeric, table.categorical) == (("Ward", "Age"), ("Age",), ("Ward",))
    for _ in range(2):
        (batch,) = table.batches(ModelOptions().family())
        expected = [[[50], [60], [70]], [[0], [1], [0]], [1, 0, 1], [2, 1, 0], [0.5, 0.25, 0]]
        assert [part.tolist() for part in batch[:5]] == expected
        assert (table.rows, table.dropped, table.levels) == (3, 0, {"Ward": ["4", "b"]})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"target": None}, "--target. Its columns are Age, Ward, w, o and y"),
        ({"features": ("agee",)}, "no column 'agee' for --features. Did you mean 'Age'?"),
        ({"weights": "mass"}, "no column 'mass' for --weights"),
        ({"features": ("age", "Age")}, "twice in --features"),
        ({"features": ("y",)}, "both --target and --features"),
        ({"weights": "w", "offset": "w"}, "both --weights and --offset"),
        ({"categorical": ("ward",), "exclude": ("ward",)}, "both --exclude and --categorical"),
        ({"features": ("age",), "categorical": ("ward",)}, "not in --features"),
        ({"baseline": {"age": "50"}}, "not categorical"),
        ({"exclude": ("wardd",)}, "Did you mean 'Ward'?"),
        ({"exclude": ("ward", "remarks"), "block": (1, 2)}, "no column 'remarks' for --exclude"),
    ],
)
def test_the_model_is_checked_against_the_header(saved, options, words):
    assert words in refusal(saved(WARD), **options).message


def test_a_site_may_lack_an_excluded_column_but_says_so(saved):
    table = read(saved(WARD), exclude=("ward", "remarks"))
    assert table.not_excluded == ("remarks",) and "'remarks' for --exclude" in table.notes[0]


def test_a_repeated_name_matters_only_if_it_is_used(saved):
    path = saved("x,note,Note,y\n1,2,3,4\n")
    assert "columns 2 and 3" in refusal(path).message
    assert read(path, exclude=("note",)).features == read(path, features=("x",)).features == ("x",)


@pytest.mark.parametrize(
    ("cell", "options", "words"),
    [
        ("731", {"loss": "logistic"}, "--positive"),
        ("secret", {"loss": "logistic"}, "--missing"),
        ("secret", {"loss": "logistic", "positive": ("1",)}, "--missing"),
        ("-731", {"loss": "poisson"}, "negative count"),
        ("-731", {"target": "x", "weights": "y"}, "negative weight"),
        ("731,731", {}, "--decimal"),
    ],
)
def test_a_bad_cell_is_shown_to_its_own_site_alone(saved, monkeypatch, cell, options, words):
    monkeypatch.chdir(saved("").parent)
    path = saved(f"x;y\n1;0\n2;1\n3;{cell}\n")
    error = refusal(path.relative_to(path.parent), **options)
    for text in (error.message, error.public):
        assert "site.csv, line 4, column 'y'" in text and words in text
    assert cell in error.message and cell not in error.public


def test_a_row_taken_for_the_header_is_not_told_to_other_sites(saved):
    error = refusal(saved("Ada,Lovelace,36\nAlan,Turing,41\n"))
    assert "Lovelace" in error.message and "Lovelace" not in error.public


@pytest.mark.parametrize(
    ("cells", "positive", "seen"),
    [
        ("0 2.0 1 0", ("1", "2", "3"), {"1", "2"}),
        ("no YES YES no", ("yes", "maybe"), {"yes"}),
        ("FALSE TRUE true False", (), set()),
        ("FALSE TRUE true False", ("1",), {"1"}),
        ("0 1 1 0", ("true",), {"true"}),
    ],
)
def test_positive_values_count_as_one(saved, cells, positive, seen):
    table = read(saved("\n".join(["y", *cells.split(), "NA"])), loss="logistic", positive=positive)
    assert (table.values["y"], table.positive_seen, table.dropped, table.notes) == ([0, 1, 1, 0], seen, 1, [])


def test_a_target_of_words_points_to_positive(saved):
    assert "--positive" in refusal(saved("y\nyes\nno\n"), loss="logistic").message


def test_a_third_word_that_counts_as_zero_is_warned_of(saved):
    (note,) = read(saved("y\nyes\nno\nyse\n"), loss="logistic", positive=("yes",)).notes
    assert "all count as 0" in note and "yse" not in note


def test_a_header_alone_is_a_site_with_no_rows(saved):
    table = read(saved("x,y\n"))
    assert (table.rows, table.dropped, table.features) == (0, 0, ("x",)) and "no rows" in table.notes[0]


def test_the_limits_are_refused():
    codes = np.arange(MAX_LEVELS + 1)
    assert "'g' has more than 20,000 levels" in refusal({"g": codes, "y": codes}, categorical=("g",)).message
    many = dict.fromkeys("abcy", codes[1:])
    assert len(read(many, categorical=("a",)).levels["a"]) == MAX_LEVELS


def test_a_file_that_changes_between_passes_is_refused(saved):
    table = SiteTable(Source(saved("x,y\n1,2\n")), ModelOptions(target="y").specification())
    list(table.batches(ModelOptions().family()))
    saved("x,y\n1,2\n3,4\n")
    with pytest.raises(BadInput, match="changed while"):
        list(table.batches(ModelOptions().family()))


@pytest.mark.parametrize(
    ("name", "kept"), [("cleveland", 297), ("hungarian", 1), ("switzerland", 0), ("va", 1)]
)
def test_a_hospital_that_loses_most_rows_names_the_columns(name, kept):
    path = public(f"heart/processed.{name}.data")
    table = read(path, target="num", columns=HEART)
    reference = pd.read_csv(path, names=HEART, na_values="?")
    assert (table.rows, table.missing) == (kept, reference.isna().sum().to_dict())
    assert table.values == reference.dropna().to_dict("list")
    assert [f"ca ({table.missing['ca']} missing)" in note for note in table.notes[:1]] == [True] * (kept < 2)
    assert ["gives none" in note for note in table.notes[1:]] == [True] * (kept == 0)


def test_public_files_read_as_other_readers_have_them():
    wine, longley = public("wine/winequality-white.csv"), public("nist/Longley.dat")
    reference = pd.read_csv(wine, sep=";").rename(columns=str.lower)
    assert read(wine, target="quality").values == reference.to_dict("list")
    names = ("y", "x1", "x2", "x3", "x4", "x5", "x6")
    values = read(longley, columns=names, skip_lines=60).values
    assert [values[name] for name in names] == np.loadtxt(longley, skiprows=60).T.tolist()


@pytest.mark.parametrize("block", [None, (2, 2)])
def test_added_columns_go_by_the_sites_own_rows(saved, block, monkeypatch):
    cramp(monkeypatch)
    path = saved("x,w,y\n" + "".join(f"{row % 7}.5,no,{row % 3}\n" for row in range(200)))
    added = {"W": lambda rows: np.array(rows) + 1.0, "spare": lambda rows: np.zeros(len(rows))}
    model = ModelOptions(target="y", weights="w", subset="w != 3")
    table = SiteTable(Source(path, block=block, added=added), model.specification())
    weights = np.concatenate([batch.weights for batch in table.batches(model.family())])
    assert weights.tolist() == [1, 2, *range(4, 101 if block else 201)]
    assert (table.features, table.columns, table.notices) == (("x",), ["x", "y"], [])
