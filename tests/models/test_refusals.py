"""Faults that users of other tools have met, and fits that cannot be had."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import Lasso

import p2padmm
from tests.references import cut, least_squares, optimum, vector, with_ones


@pytest.fixture
def table():
    draw = np.random.default_rng(0)
    frame = pd.DataFrame(draw.normal(size=(60, 3)), columns=["age", "dose", "y"])
    return frame.assign(y=frame.y + 2 * frame.age - frame.dose + 5)


def test_columns_are_matched_by_name_in_any_order_and_case(table, tmp_path):
    table[:20].to_csv(tmp_path / "a.csv", index=False)
    table[20:45][["y", "dose", "age"]].to_csv(tmp_path / "b.csv", index=False)
    table[45:][["dose", "y", "age"]].rename(columns=str.upper).to_csv(tmp_path / "c.csv", index=False)
    expected = least_squares(table[["age", "dose"]].to_numpy(), table.y)
    from_files = p2padmm.simulate(sorted(tmp_path.iterdir()), target="y")
    from_arrays = p2padmm.simulate(table.to_numpy(), columns="age,dose,y", target="y")
    for result in (from_files, from_arrays):
        assert result.coefficients == pytest.approx(
            dict(zip(["intercept", "age", "dose"], expected, strict=True))
        )


def test_a_few_huge_values_do_not_overflow_logistic_loss(table):
    rows, target = table[["age", "dose"]].to_numpy(copy=True), (table.y > 5).to_numpy(float)
    rows[[3, 30, 50], 0] = [1000, -990, 1010]
    expected = optimum(rows, target, "logistic")
    np.testing.assert_allclose(vector(p2padmm.simulate((rows, target), loss="logistic")), expected, rtol=1e-7)


@pytest.mark.parametrize("bounds", [[], [130], [3, 10, 50, 90, 200, 420, 500, 800, 990]])
def test_the_lasso_does_not_depend_on_the_split(bounds):
    draw = np.random.default_rng(0)
    rows = draw.normal(size=(1000, 12))
    target = rows[:, :4] @ [1, -0.5, 0.1, 0.02] + 0.2 * draw.normal(size=1000)
    expected = Lasso(alpha=0.01, tol=1e-14).fit(rows, target)
    assert 0 < np.count_nonzero(expected.coef_) < 12
    result = p2padmm.simulate(cut(rows, target, bounds), l1=0.01, agents=len(bounds) + 1)
    np.testing.assert_allclose(vector(result), np.r_[expected.intercept_, expected.coef_], rtol=1e-9)


def test_a_third_class_points_to_positive(table):
    result = p2padmm.simulate(table.assign(y=np.arange(60) % 3), target="y", loss="logistic")
    assert result.status == "bad_input"
    assert "--positive" in result.message


def test_levels_are_united_across_sites(table):
    table["g"] = ["a", "b", "c"] * 10 + ["B ", "c"] * 15
    result = p2padmm.simulate([table[:30], table[30:]], target="y", categorical="g")
    design = np.column_stack([table.age, table.dose, table.g.isin(["b", "B "]), table.g == "c"])
    assert list(result.coefficients) == ["intercept", "age", "dose", "g=b", "g=c"]
    np.testing.assert_allclose(vector(result), least_squares(design, table.y))


@pytest.mark.parametrize("penalty", ["auto", 1.0])
def test_separation_is_seen_but_one_separable_site_is_no_obstacle(penalty):
    rows, target = np.array([[-2.0], [-1], [1], [2]]), np.array([0.0, 0, 1, 1])
    result = p2padmm.simulate((rows, target), loss="logistic", agents=2, penalty=penalty)
    assert result.status == "no_optimum"
    assert "--l2" in result.message
    assert (
        p2padmm.simulate((rows, target), loss="logistic", agents=2, l2=0.01, penalty=penalty).status
        == "converged"
    )
    other = np.array([1.0, 0, 0, 1])
    result = p2padmm.simulate([(rows, target), (rows, other)], loss="logistic", penalty=penalty)
    expected = sm.Logit(np.r_[target, other], with_ones(np.r_[rows, rows])).fit(disp=0).params
    np.testing.assert_allclose(vector(result), expected, rtol=1e-7, atol=1e-12)


def test_the_level_or_site_with_only_zero_counts_is_named(table):
    table = table.assign(g=["a", "b", "c"] * 20, y=[3, 5, 0, 1, 2, 0] * 10)
    result = p2padmm.simulate(table, target="y", categorical="g", loss="poisson")
    assert (result.status, "so g=c can run off" in result.message) == ("no_optimum", True)
    result = p2padmm.simulate(table, target="y", split_by="g", site_intercepts=True, loss="poisson", l2=0.1)
    assert (result.status, "so intercept=c can run off" in result.message) == ("no_optimum", True)


@pytest.mark.parametrize("penalty", [1e-4, 1, 1e4])
def test_the_answer_does_not_move_with_the_penalty(table, penalty):
    result = p2padmm.simulate(table, target="y", penalty=penalty, max_rounds=1500)
    assert result.status == ("converged" if penalty == 1 else "round_limit")
    if penalty == 1:
        np.testing.assert_allclose(vector(result), least_squares(table[["age", "dose"]].to_numpy(), table.y))


@pytest.mark.parametrize(
    ("change", "options", "status", "words"),
    [
        (
            lambda t: t.assign(sum=t.age + 2 * t.dose, z=t.y**2),
            {},
            "singular",
            "Columns age, dose and sum are collinear",
        ),
        (lambda t: t.assign(unit=0.1), {}, "singular", "Column unit has the same value"),
        (lambda t: t.assign(twin=t.age), {"loss": "huber", "huber_delta": 1}, "singular", "age and twin"),
        (lambda t: t[:2], {}, "singular", "2 rows cannot fix 3 coefficients"),
        (lambda t: t.assign(y=0), {"loss": "logistic", "l2": 1}, "no_optimum", "is 0 in every row"),
        (lambda t: t.assign(age=np.nan), {}, "bad_input", "No site has a complete row (60 rows dropped"),
        (lambda t: t.assign(age=t.age * 1e147), {}, "bad_input", "too large to compute with"),
        (lambda t: t.assign(intercept=t.age**2), {}, "bad_input", "both be called 'intercept'"),
        (lambda t: t.assign(g="a"), {"categorical": "g", "baseline": "g=z"}, "bad_input", "level 'z' of 'g'"),
        (lambda t: t.assign(y=1), {"loss": "logistic", "positive": "yes"}, "bad_input", "Check --positive"),
        (lambda t: [t, t.rename(columns={"dose": "doze"})], {}, "bad_input", "Site 1 has no column 'dose'"),
        (lambda t: [t, t.assign(more=t.y**2)], {}, "bad_input", "Site 0 has no column 'more'"),
        (lambda t: [t, t], {"exclude": "patient"}, "bad_input", "No site has a column 'patient'"),
        (lambda t: t, {"tolerence": 1}, "bad_input", "Did you mean 'tolerance'"),
    ],
)
def test_what_cannot_be_fitted_is_named(table, change, options, status, words):
    result = p2padmm.simulate(change(table), target="y", **options)
    assert result.status == status
    assert words in result.message
    assert not result.coefficients


@pytest.mark.slow
def test_limits_hold_for_the_union_of_the_sites():
    def site(first, count, columns):
        levels = np.arange(first, first + count)
        return {"y": levels * 1.0} | dict.fromkeys(columns, levels)

    result = p2padmm.simulate([site(0, 10_001, "a"), site(10_001, 10_001, "a")], target="y", categorical="a")
    assert "'a' has at least 20,002 levels over the sites, and the limit is 20,000" in result.message
    sites = [site(0, 600, "abc"), site(300, 600, "abc")]
    result = p2padmm.simulate(sites, target="y", categorical="a,b,c", method="admm")
    assert (
        "2,697 columns after encoding, and the limit is 2,000 columns under --method admm" in result.message
    )
    assert "the limit is 100,000 agents" in p2padmm.simulate(agents=100_001).message
    assert "the limit is 1,000 processes" in p2padmm.run(agents=1001).message


def test_a_prediction_remembers_the_codes_for_missing(table):
    table.loc[0, "age"] = -9
    result = p2padmm.simulate(table, target="y", missing="-9")
    assert np.isnan(p2padmm.predict(result, table)).tolist() == [True] + [False] * 59
