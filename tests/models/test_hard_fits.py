"""Fits at the edge of the arithmetic: outliers, kinks and an optimum of zero."""

import numpy as np
import pandas as pd
import pytest
import scipy.special
import statsmodels.api as sm
import statsmodels.formula.api as smf

import p2padmm
from tests.references import least_squares, vector, with_ones


def test_with_no_intercept_the_first_factor_keeps_every_level():
    draw = np.random.default_rng(0)
    table = pd.DataFrame({"g": draw.choice(list("abc"), 90), "h": draw.choice(list("uv"), 90)})
    table["y"] = draw.normal(5, 1, 90)
    result = p2padmm.simulate(table, target="y", categorical="g,h", no_intercept=True)
    assert list(result.coefficients) == ["g=a", "g=b", "g=c", "h=v"]
    np.testing.assert_allclose(vector(result), smf.ols("y ~ 0 + g + h", table).fit().params)


@pytest.mark.parametrize("outlier", [1e4, 1e6, 1e8])
def test_one_far_row_on_the_right_side_is_no_separation(outlier):
    draw = np.random.default_rng(0)
    rows = draw.normal(size=(200, 2))
    target = (rows @ [1, -1] + draw.logistic(size=200) > 0) * 1.0
    expected = sm.Logit(target, with_ones(rows)).fit(disp=0, tol=1e-12).params
    result = p2padmm.simulate((np.r_[rows, [[outlier, 0]]], np.r_[target, 1]), loss="logistic")
    assert result.status == "converged", result.message
    np.testing.assert_allclose(vector(result), expected, rtol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_huber_with_few_rows_inside_delta_settles_on_its_kinks(seed):
    draw = np.random.default_rng(seed)
    rows = draw.normal(size=(101, 3))
    target = rows @ [1, 2, 3] + draw.standard_cauchy(101)
    result = p2padmm.simulate((rows, target), loss="huber", huber_delta=1e-3)
    assert result.status == "converged", result.message
    slopes = (with_ones(rows) @ vector(result) - target).clip(-1e-3, 1e-3)
    assert np.abs(slopes @ with_ones(rows)).max() < 1e-10


def test_huber_warns_where_its_optimum_is_not_unique():
    rows, target = np.array([[0.0], [0], [1], [1]]), np.array([0.0, 10, 20, 40])
    result = p2padmm.simulate((rows, target), loss="huber", huber_delta=1, agents=2)
    assert scipy.special.huber(1, with_ones(rows) @ vector(result) - target).sum() == pytest.approx(28)
    assert "other coefficients fit equally well" in result.warnings[0]


@pytest.mark.parametrize("tolerance", [1e-8, 1e-11])
def test_an_optimum_of_zero_converges(tolerance):
    draw = np.random.default_rng(0)
    rows, noise = draw.normal(size=(50, 3)), draw.normal(size=50)
    target = noise - with_ones(rows) @ least_squares(rows, noise)
    result = p2padmm.simulate((rows, target), tolerance=tolerance)
    assert result.status == "converged"
    assert np.abs(vector(result)).max() < 1e-14
