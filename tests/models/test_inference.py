"""Degrees of freedom, and columns that are alike without being collinear."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import p2padmm
from tests.references import vector, with_ones


def test_rows_of_weight_zero_are_no_degrees_of_freedom_and_bring_no_level():
    draw = np.random.default_rng(0)
    table = pd.DataFrame({"x": draw.normal(size=60), "y": draw.normal(size=60), "g": ["a", "b", "c"] * 20})
    table["w"] = draw.uniform(1, 2, 60) * (table.g != "c") * (np.arange(60) < 24)
    used = table[table.w > 0]
    expected = sm.WLS(used.y, with_ones(np.column_stack([used.x, used.g == "b"])), used.w).fit()
    result = p2padmm.simulate(table, target="y", weights="w", categorical="g")
    np.testing.assert_allclose(list(result.standard_errors.values()), expected.bse, rtol=1e-10)
    np.testing.assert_allclose(list(result.p_values.values()), expected.pvalues, rtol=1e-8)


@pytest.mark.parametrize("weight", [1e-200, 1, 1e100])
def test_no_scale_of_weights_gets_round_min_rows(weight):
    table = {"x": [1.0, 2, 4], "y": [1.0, 3, 2], "w": [weight] * 3}
    result = p2padmm.simulate(table, target="y", weights="w", agents=1, min_rows=5)
    assert (result.status, "has 3 complete rows" in result.message) == ("bad_input", True)


@pytest.mark.parametrize("method", ["admm", "newton"])
@pytest.mark.parametrize("agents", [1, 2, 3, 7, 10])
@pytest.mark.parametrize("copies", [1, 400])
def test_a_polynomial_under_huge_residuals_converges_on_every_split(copies, agents, method):
    x = np.arange(21.0)
    powers = x[:, None] ** np.arange(1, 6)
    # Sixth differences are orthogonal to every quintic, so all coefficients are exactly 1.
    residuals = np.convolve(
        np.random.default_rng(0).integers(-(10**6), 10**6, 15), [1, -6, 15, -20, 15, -6, 1]
    )
    data = np.repeat(powers, copies, axis=0), np.repeat(1 + powers.sum(axis=1) + residuals, copies)
    result = p2padmm.simulate(data, agents=agents, method=method)
    assert result.status == "converged", result.message
    np.testing.assert_allclose(vector(result), 1, rtol=1e-7)


def test_powers_of_a_calendar_year_get_the_advice_that_cures_them():
    draw = np.random.default_rng(0)
    year, target = draw.integers(2010, 2020, 200) * 1.0, draw.normal(size=200)
    for agents in (1, 3, 8):
        result = p2padmm.simulate((year[:, None] ** [1, 2, 3], target), agents=agents)
        assert (result.status, "centre that column first" in result.message) == ("singular", True)
    assert p2padmm.simulate(((year[:, None] - 2015) ** [1, 2, 3], target)).status == "converged"


@pytest.mark.parametrize("nudge", range(6))
def test_a_rounding_floor_is_not_called_collinearity(nudge):
    """The checks read rounding, about 1e-12 and now and then 1e-15. No last bits may change the ending."""
    draw = np.random.default_rng(0)
    first, second = draw.normal(size=(2, 50))
    columns = np.column_stack([first, first + 1e-5 * second])
    columns += np.spacing(columns) * np.random.default_rng(nudge).integers(-1, 2, columns.shape) * bool(nudge)
    data = columns, (draw.normal(size=50) > 0) * 1.0
    result = p2padmm.simulate(data, loss="logistic", tolerance=1e-30, max_rounds=200)
    assert (result.status, "raise --tolerance" in result.message) == ("round_limit", True)
    assert "x1 and x2 are so alike" in result.message
    assert result.error_estimate < 1e-10
    np.testing.assert_allclose(vector(result), vector(p2padmm.simulate(data, loss="logistic")), rtol=1e-7)
