"""Every family against another library's solver, on made-up rows, so that a plain clone checks them all."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.linear_model import QuantileRegressor
from sklearn.svm import SVC

import p2padmm
from p2padmm.families import FAMILIES
from tests.references import optimum, vector, with_ones

ROWS = 240


def glm(family):
    def fit(x, y):
        found = sm.GLM(y, with_ones(x), family).fit(tol=1e-13)
        return found.params, found.bse

    return fit


def negative_binomial(x, y):
    """R's errors, which take θ as known."""
    model = sm.NegativeBinomial(y, with_ones(x))
    alpha = model.fit(model.fit(disp=0).params, method="newton", tol=1e-12, disp=0).params[-1]
    return glm(sm.families.NegativeBinomial(alpha=alpha))(x, y)


def multinomial(x, y):
    found = sm.MNLogit(y, with_ones(x)).fit(tol=1e-12, disp=0)
    return found.params.T.ravel(), found.bse.T.ravel()


def cox(x, y):
    found = sm.PHReg(days(x), x, y, strata=np.arange(ROWS) % 3, ties="efron").fit(tol=1e-12)
    return found.params, found.bse


def days(x):
    return np.ceil(20 * np.random.default_rng(1).exponential(np.exp(-x[:, 0] / 2)))


def quantile(x, y):
    found = QuantileRegressor(quantile=0.31, alpha=0).fit(x, y)
    return np.r_[found.intercept_, found.coef_], None


def hinge(x, y):
    found = SVC(kernel="linear", C=1 / (0.05 * ROWS), tol=1e-10).fit(x, y)
    return np.r_[found.intercept_, found.coef_[0]], None


def noisy(draw, eta):
    return eta + draw.standard_t(4, ROWS)


def binary(draw, eta):
    return draw.binomial(1, expit(eta))


# The target, the options, and the other solver.
CASES = {
    "squared": (noisy, {}, glm(sm.families.Gaussian())),
    "huber": (noisy, {"huber_delta": 0.7}, lambda x, y: (optimum(x, y, "huber", delta=0.7), None)),
    "quantile": (noisy, {"quantile": 0.31}, quantile),
    "logistic": (binary, {}, glm(sm.families.Binomial())),
    "hinge": (binary, {"l2": 0.05}, hinge),
    "cox": (binary, {"time": "days"}, cox),
    "poisson": (lambda draw, eta: draw.poisson(np.exp(eta)), {}, glm(sm.families.Poisson())),
    "negbin": (lambda draw, eta: draw.poisson(np.exp(eta) * draw.gamma(2, 1, ROWS)), {}, negative_binomial),
    "gamma": (
        lambda draw, eta: np.exp(eta) * draw.gamma(3, 1, ROWS),
        {},
        glm(sm.families.Gamma(sm.families.links.Log())),
    ),
    "multinomial": (lambda draw, eta: draw.binomial(2, expit(eta)), {}, multinomial),
}


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("loss", FAMILIES)
def test_the_fit_is_that_of_another_library(loss, masked):
    target, options, solve = CASES[loss]
    draw = np.random.default_rng(0)
    x = draw.normal(size=(ROWS, 2))
    y = target(draw, 0.3 + x @ [0.8, -0.5])
    rows = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": y, "days": days(x)})
    sites = [rows[site::3] for site in range(3)]
    result = p2padmm.simulate(sites, target="y", features="a,b", loss=loss, masked=masked, **options)
    coefficients, errors = solve(x, y)
    assert result.status == "converged", result.message
    # Under a kink, the check bounds the objective and not the coefficients.
    np.testing.assert_allclose(
        vector(result), coefficients, rtol=1e-4 if loss in ("quantile", "hinge") else 1e-6
    )
    if errors is not None:
        np.testing.assert_allclose(list(result.standard_errors.values()), errors, rtol=1e-6)
