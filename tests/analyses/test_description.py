"""--describe, against pandas on the pooled rows."""

import csv
import json

import numpy as np
import pandas as pd
import pytest

import p2padmm
from p2padmm.cli.main import main
from p2padmm.links.endings import require_sound, without
from tests.formula.tables import patients
from tests.node.nodes import nodes_in

TABLE = patients().sort_values(["ward", "age"])
TABLE.loc[::7, "chol"] = np.nan
TABLE.loc[::31, "ward"] = None
OPTIONS = {"describe": "age,chol,ward,cp", "categorical": "ward,cp"}


def described(table=TABLE, **options):
    result = p2padmm.simulate(table, **{"agents": 3} | options)
    assert (result.status, result.exit_code, result.coefficients) == ("ok", 0, {}), result.message
    return result


def check(figures, column):
    assert (figures["count"], figures["missing"]) == (column.count(), column.isna().sum())
    if "counts" in figures:
        assert figures["counts"] == {str(level): count for level, count in column.value_counts().items()}
        return
    assert (figures["mean"], figures["sd"]) == pytest.approx((column.mean(), column.std()), rel=1e-12)
    exact = column.quantile([0.25, 0.5, 0.75])
    for value, (low, high), true in zip(figures["quartiles"], figures["quartile_bounds"], exact, strict=True):
        assert low <= true <= high and column.between(*sorted((value, true)), "neither").sum() <= 5


@pytest.mark.parametrize("masked", [False, True])
def test_figures_are_those_of_the_pooled_rows(masked):
    result, rows = described(by="sex", subset="z > -1", masked=masked, **OPTIONS), TABLE[TABLE.z > -1]
    assert list(result.description) == ["age", "chol", "ward", "cp"]
    assert result.by == {"column": "sex", "rows": {str(k): n for k, n in rows.sex.value_counts().items()}}
    for name, figures in result.description.items():
        check(figures, rows[name])
        for sex, group in rows.groupby("sex"):
            check(figures["by"][str(sex)], group[name])
    assert not any(repr(each) in json.dumps(result.to_dict()) for each in rows.chol.agg(["min", "max"]))
    assert (result.rows, result.rounds, result.warnings) == (len(rows), 0, [])


def test_the_figures_do_not_depend_on_the_split():
    one, many = (described(agents=n, topology="line", **OPTIONS).description["chol"] for n in (1, 9))
    assert one["quartiles"] == many["quartiles"]


def test_rows_with_no_group_are_dropped_and_a_column_may_be_described_by_itself():
    result = described(describe="age,WARD", categorical="ward", by="ward")
    assert (result.rows, result.rows_dropped) == (TABLE.ward.count(), TABLE.ward.isna().sum())
    check(result.description["age"], TABLE.age[TABLE.ward.notna()])
    assert result.description["ward"]["by"]["east"]["counts"]["west"] == 0


def test_a_small_group_is_withheld_with_the_next_smallest():
    arm = ["a"] * 2 + ["b"] * 9 + ["c"] * 389
    result = described(TABLE.assign(arm=arm), describe="age,cp", categorical="cp", by="arm")
    assert result.by["rows"] == {"a": None, "b": None, "c": 389}
    for group in "ab":
        assert set(result.description["age"]["by"][group].values()) == {None}
        assert set(result.description["cp"]["by"][group]["counts"].values()) == {None}
    check(result.description["age"]["by"]["c"], TABLE.age[11:])
    assert "* marks what is withheld" in result.message


def test_a_rare_level_does_not_follow_from_the_others():
    table = {"g": ["a"] * 50 + ["b"] * 20 + ["c"] + ["d"] * 29}
    counts = described(table, describe="g", categorical="g").description["g"]["counts"]
    assert counts == {"a": 50, "b": None, "c": None, "d": 29}


@pytest.mark.parametrize("low", [0, 1])
def test_a_mean_that_is_a_small_count_in_disguise_is_withheld(low):
    table = {"x": low + (np.arange(90) % 3 > 0) * (np.arange(90) < 62), "g": np.arange(90) // 30}
    figures = described(table, describe="x", by="g").description["x"]
    assert [each["mean"] is None for each in (figures, *figures["by"].values())] == [False, True, False, True]
    assert described(table, describe="x", subset="g == 2").description["x"]["mean"] is None


def test_few_rows_have_no_quartiles_and_an_empty_column_no_figures():
    table = {"x": [1.5, 2.5, 4, 8, 9], "few": [7, 8, *[np.nan] * 3], "none": [np.nan] * 5, "g": [None] * 5}
    found = described(table, describe="x,few,none,g", categorical="g").description
    assert (found["x"]["mean"], found["x"]["quartiles"]) == (5.0, None)
    assert set(found["few"].values()) == {None}
    assert (found["none"]["missing"], found["none"]["mean"], found["g"]["counts"]) == (5, None, {})


def test_a_model_and_a_solver_beside_it_are_said_to_be_unused():
    [warning] = described(describe="age", target="y", weights="z", tolerance=1e-3).warnings
    assert warning == "--describe fits nothing, so it makes no use of --target, --weights and --tolerance."


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "sex"}, "Add --describe"),
        ({"describe": "agee"}, "for --describe. Did you mean 'age'?"),
        ({"describe": "age", "by": "arm"}, "no column 'arm' for --by"),
        ({"describe": "ward"}, "--categorical"),
        ({"describe": "age", "by": "z"}, "more than 100 groups"),
        ({"describe": "age", "subset": "age > 200"}, "fewer than 3 rows"),
    ],
)
def test_what_cannot_be_described_is_refused(options, words):
    try:
        message = p2padmm.simulate(TABLE, **options).message
    except p2padmm.BadInput as error:
        message = error.message
    assert words in message


def test_real_processes_print_and_save_a_table_for_a_paper(tmp_path, capsys):
    table = pd.DataFrame(
        {"age": np.arange(120) % 10 + 40, "=kind": ["<b>", "x", "x"] * 40, "arm": np.arange(120) // 60}
    )
    table.to_csv(tmp_path / "all.csv", index=False)
    words = ["--describe", "age,=kind", "--categorical", "=kind", "--by", "arm", "--agents", "3", "--masked"]
    assert main(["run", str(tmp_path / "all.csv"), *words, "--out", str(tmp_path / "first")]) == 0
    assert "44.50 (2.88)" in capsys.readouterr().out
    with (tmp_path / "first" / "description.csv").open(encoding="utf-8-sig") as file:
        assert list(csv.reader(file)) == [
            ["", "All", "arm = 0", "arm = 1"],
            ["n", "120", "60", "60"],
            ["age, mean (SD)", "44.50 (2.88)", "44.50 (2.90)", "44.50 (2.90)"],
            ["age, median [quartiles]", *["44.5 [42 to 47]"] * 3],
            ["'=kind = <b>, n (%)", "40 (33.3%)", "20 (33.3%)", "20 (33.3%)"],
            ["'=kind = x, n (%)", "80 (66.7%)", "40 (66.7%)", "40 (66.7%)"],
        ]
    assert "kind = &lt;b&gt;" in described(table, describe="=kind", categorical="=kind")._repr_html_()


def test_check_says_what_a_description_sends(tmp_path, capsys):
    TABLE.to_csv(tmp_path / "all.csv", index=False)
    job, words = (
        str(tmp_path / "job.toml"),
        ["--describe", "age", "--by", "sex", "--agents", "1", "--insecure"],
    )
    assert main(["init", str(tmp_path / "all.csv"), *words, "--out", job]) == 0
    main(["check", job, "0"])
    assert "for age in each group: sums" in capsys.readouterr().out


def test_a_description_without_a_lost_site_is_partial():
    result = without(described(**OPTIONS), ["faro"])
    require_sound(result)
    assert (result.status, result.exit_code, "lost faro" in result.message) == ("partial", 5, True)


def test_a_description_is_a_data_frame_and_predicts_nothing():
    result = described(by="sex", **OPTIONS)
    assert result.to_frame().loc["n", "sex = 1"] == str(TABLE.sex.sum())
    with pytest.raises(p2padmm.BadInput, match="is a description"):
        p2padmm.predict(result, TABLE)


@pytest.mark.slow
def test_nodes_answer_a_description_and_a_formula_as_a_simulation_does(tmp_path):
    with nodes_in(tmp_path) as nodes:
        files = {name: nodes.data(name) for name in nodes.start_all().names}
        x = next(name for name in pd.read_csv(files["porto"]).columns if name != "y")
        asked, alone = (
            nodes.fit("braga", describe=f"y,{x}"),
            p2padmm.simulate(files, describe=f"y,{x}", masked=True),
        )
        assert (asked.status, asked.masked, asked.description) == ("ok", True, alone.description)
        options = {"formula": f"y ~ poly({x}, 2)", "subset": f"{x} > -9"}
        asked, alone = nodes.fit("faro", **options), p2padmm.simulate(files, **options)
        assert (asked.status, asked.coefficients) == (
            "converged",
            pytest.approx(alone.coefficients, rel=1e-7),
        )
