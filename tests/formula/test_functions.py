"""R's everyday functions, against columns that pandas makes, and against R 4.2.2's own figures."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm

import p2padmm
from tests.data.tables import read

STEPS = np.arange(1, 61)
X = (50 + 20 * np.sin(STEPS * STEPS)).round(3)
TABLE = pd.DataFrame(
    {
        "x": X,
        "z": np.where(STEPS % 5, np.cos(STEPS), np.nan),
        "grade": np.array(["low", "mid", "high"])[STEPS % 3],
        "sex": 1 + STEPS // 7 % 2,
        "y": np.cos(X / 7) + np.sin(3 * STEPS) / 5,
    }
)
Z, GRADE, SEX = TABLE.z, TABLE.grade, TABLE.sex


def fit(right, data=TABLE, **options):
    return p2padmm.simulate(data, agents=3, formula=f"y ~ {right}", **options)


COLUMNS = {
    "ifelse(x > 50, x, 0)": [X * (X > 50)],
    "ifelse(is.na(z), 0, z) + is.na(z)": [Z.fillna(0), Z.isna()],
    "I(is.na(z) | z > 0)": [~(Z <= 0)],
    "ifelse(z > 0, log(z), NA)": [np.log(Z.where(Z > 0))],
    "ifelse(sex == 1, z, x / 50)": [Z.where(SEX == 1, X / 50)],
    "scale(ifelse(x > 40, x, NA), FALSE, 2)": [np.where(X > 40, X / 2, np.nan)],
    "ifelse(grade == 'mid', 'other', grade)": [GRADE == "low", GRADE == "mid"],
    "x %/% 10 + I(x %% 7 * 2) + I(floor(x) %% 2 %in% c(0))": [X // 10, X % 7 * 2, X // 1 % 2 == 0],
    "round(x, -1) + ceiling(z) + as.numeric(sex)": [X.round(-1), np.ceil(Z), SEX],
    "relevel(factor(grade), ref = 'low')": [GRADE == "high", GRADE == "mid"],
    "relevel(factor(sex), 2)": [SEX == 1],
    "factor(grade, levels = c('low', 'mid', 'high'))": [GRADE == "mid", GRADE == "high"],
    "factor(sex, c(2, 1), c('women', 'men'))": [SEX == 1],
    "factor(grade, levels = c('mid', 'low'))": [GRADE.map({"mid": 0, "low": 1})],
    "as.numeric(factor(grade, levels = c('low', 'mid', 'high')))": [
        GRADE.map({"low": 1, "mid": 2, "high": 3})
    ],
    "interaction(sex, x > 50)": [(SEX == 2) & (X <= 50), (SEX == 1) & (X > 50), (SEX == 2) & (X > 50)],
}


@pytest.mark.parametrize("right", COLUMNS)
def test_a_function_makes_the_columns_that_it_makes_in_r(right):
    design = np.column_stack([np.ones(60), *COLUMNS[right]]).astype(float)
    theirs, result = sm.OLS(TABLE.y, design, missing="drop").fit(), fit(right)
    assert ([*result.coefficients.values()], result.rows) == (
        pytest.approx(theirs.params.tolist()),
        theirs.nobs,
    )
    assert p2padmm.predict(result, TABLE) == pytest.approx(design @ theirs.params, nan_ok=True)
    assert any("does not list" in each for each in result.warnings) == ("'mid', 'low'" in right)


def test_a_factor_is_named_for_its_column():
    assert [*fit(". + relevel(factor(grade), 'mid') - x - z").coefficients] == [
        "intercept",
        "grade=high",
        "grade=low",
        "sex",
    ]


def test_rounding_is_that_of_r():
    data = {
        "x": [0.15, 0.25, 0.35, 2.675, -1.25, 1234.5, 0.5, 1.5, -2.5],
        "k": [1, 1, 1, 2, 1, -1, 0, 0, 0],
        "y": range(9),
    }
    found = read(data, target=None, formula="y ~ round(x, k)").values["round(x, k)"]
    assert found == [0.1, 0.2, 0.3, 2.67, -1.2, 1230, 0, 2, -2]


# lm's coefficients, and its predictions at 20 and 80, which lie beyond the boundaries.
SPLINES = {
    "splines::ns(x, df = 3)": [-0.4949239151, -0.6107031336, 1.553268163, -1.885767047, -2.345365894, -1.314034746],
    "ns(x, 1)": [0.5166486113, -1.491080477, 0.8157090626, -0.978653645],
    "ns(x, knots = c(45, 55), Boundary.knots = c(35, 65))": [
        0.2540407684, -0.9881867397, 0.1964851336, -1.791718832, -1.708818082, -1.45270625
    ],
    "ns(x, 3, Boundary.knots = c(35, 65))": [
        0.258715225, -0.9293414606, 0.2047613737, -1.744430249, -1.730122152, -1.51189617
    ],
    "bs(x, df = 5)": [
        -0.3956444345, 0.39750005, 2.065363723, 0.4630226012, -1.19416523, -0.3332811132, -0.4428998541, 5.685332228
    ],
    "bs(x, degree = 2, knots = 50)": [-0.5327149241, 2.355465, -0.3043011483, -0.440560794, -3.809716545, -0.8096666943],
}  # fmt: skip


@pytest.mark.parametrize(
    ("right", "masked"), [*((right, False) for right in SPLINES), ("bs(x, df = 5)", True)]
)
def test_a_spline_has_rs_coefficients(right, masked):
    result = fit(right, masked=masked)
    found = [*result.coefficients.values(), *p2padmm.predict(result, {"x": [20, 80]})]
    assert found == pytest.approx(SPLINES[right], rel=1e-8)


def test_a_cluster_in_a_formula_is_the_option():
    table = TABLE.assign(ward=STEPS // 2)
    ours, option = fit("x + cluster(ward)", table), fit("x", table, cluster="ward")
    assert ours.standard_errors == option.standard_errors != fit("x", table).standard_errors
    assert "does not apply to a fit under --l1" in fit("x + cluster(ward)", table, l2=1).message
    assert "already gives" in fit("x + cluster(ward)", table, cluster="sex").message


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("relevel(factor(grade), ref = 'lowest')", "They have high, low and mid"),
        ("as.numeric(factor(grade))", "List them"),
        ("factor(sex, labels = c('a', 'b'))", "list the levels too"),
        ("log(ifelse(x > 1, 'a', 'b'))", "gives levels"),
        ("interaction(sex, '')", "text in quotes can only"),
        ("ifelse(x > 1, 1)", "lacks its argument no"),
        ("ns(sex, 3)", "do not all lie apart"),
        ("bs(x, 2)", "df must be a whole number from 3"),
        ("cluster(sex) + cluster(grade)", "one cluster() at the most"),
    ],
)
def test_a_mistake_is_named(right, words):
    result = fit(right)
    assert (result.status, words in result.message) == ("bad_input", True), result.message


@pytest.mark.parametrize("kind", ["frame", "parquet", "dta"])
def test_a_factor_keeps_its_files_order_and_its_lowest_level_as_the_baseline(kind, tmp_path):
    order = ["mid", "low", "high"]
    data = TABLE.assign(grade=pd.Categorical(GRADE, order, ordered=True))
    if kind == "parquet":
        data.to_parquet(data := tmp_path / "a")
    elif kind == "dta":
        labels = {"grade": dict(enumerate(order))}
        pyreadstat.write_dta(
            data.assign(grade=data.grade.cat.codes.astype(int)),
            str(data := tmp_path / "a"),
            variable_value_labels=labels,
        )
    result = fit("factor(grade)", data)
    assert result.model.levels["grade"] == ("high", "mid", "low")
    assert [warning.endswith("add --baseline grade=mid.") for warning in result.warnings] == [True]
    result = fit("factor(grade)", data, baseline="grade=mid", masked=True)
    assert (result.model.levels["grade"], result.warnings) == (tuple(order), [])
    assert fit("relevel(grade, 'low')", data).model.levels["grade"] == ("low", "mid", "high")
    assert [*p2padmm.simulate(data, agents=3, describe="x", by="grade").by["rows"]] == order


def test_a_description_takes_expressions():
    table = TABLE.rename(columns={"y": "mg/dl"})
    result = p2padmm.simulate(
        table, agents=3, describe="mg/dl, pmax(x,50), z/2, is.na(z)", by="cut(x, c(0, 45, 99))"
    )
    assert [*result.description] == ["mg/dl", "pmax(x,50)", "z/2", "is.na(z)"]
    assert result.by["rows"] == {"(0,45]": (X <= 45).sum(), "(45,99]": (X > 45).sum()}
    means = [result.description[name]["mean"] for name in ("mg/dl", "pmax(x,50)", "z/2")]
    assert means == pytest.approx([TABLE.y.mean(), X.clip(min=50).mean(), Z.mean() / 2])
    assert "Give them as numbers" in p2padmm.simulate(table, agents=3, describe="x", by="cut(x, 4)").message
