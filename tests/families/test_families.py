"""Every registered family's formulas agree with one another, and with statsmodels."""

import ast

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import p2padmm
from p2padmm.families import FAMILIES
from p2padmm.settings import ModelOptions
from tests.references import vector, with_ones
from tests.support import ROOT


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "huber", "gamma"])
def test_slope_and_curvature_are_the_values_derivatives(loss):
    family = ModelOptions(loss=loss, huber_delta=0.8 if loss == "huber" else None).family()
    eta, y, h = np.linspace(-2, 2.1, 23), np.linspace(0.05, 0.95, 23), 1e-6
    for function, derivative in ((family.value, family.slope), (family.slope, family.curvature)):
        differences = (function(eta + h, y) - function(eta - h, y)) / (2 * h)
        np.testing.assert_allclose(derivative(eta, y), differences, atol=1e-7)
    np.testing.assert_allclose(family.value(eta, family.mean(eta)), 0, atol=1e-14)


def test_no_code_outside_the_families_compares_with_a_losss_name():
    def names_a_loss(node):
        return any(isinstance(each, ast.Constant) and each.value in FAMILIES for each in ast.walk(node))

    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in (ROOT / "p2padmm").rglob("*.py")
        if path.parent.name != "families"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Compare | ast.MatchValue) and names_a_loss(node)
    ]
    assert found == []


def costs(scale=1.0):
    draw = np.random.default_rng(3)
    table = pd.DataFrame({"age": draw.normal(60, 10, 300), "sex": draw.integers(0, 2, 300)})
    table["w"], table["o"] = draw.uniform(0.5, 2, 300), draw.normal(0, 0.3, 300)
    table["y"] = scale * draw.gamma(3, np.exp(0.02 * table.age + 0.3 * table.sex + table.o))
    return table


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("method", ["admm", "newton"])
def test_gamma_has_the_errors_of_expected_information_and_pearsons_dispersion(method, scale):
    table = costs(scale)
    design = with_ones(table[["age", "sex"]])
    family = sm.families.Gamma(sm.families.links.Log())
    plain = costs()
    expected = sm.GLM(plain.y, design, family, var_weights=plain.w, offset=plain.o).fit(
        tol=1e-13, tol_criterion="params", use_t=True
    )
    result = p2padmm.simulate(table, target="y", loss="gamma", weights="w", offset="o", method=method)
    np.testing.assert_allclose(vector(result), np.add(expected.params, [np.log(scale), 0, 0]), rtol=1e-9)
    np.testing.assert_allclose(list(result.standard_errors.values()), expected.bse, rtol=1e-8)
    np.testing.assert_allclose(list(result.p_values.values())[1:], expected.pvalues[1:], rtol=1e-6)
    assert (result.deviance, result.dispersion) == pytest.approx(
        (expected.deviance, expected.scale), rel=1e-8
    )
    np.testing.assert_allclose(p2padmm.predict(result, table), scale * expected.fittedvalues, rtol=1e-8)


def test_gamma_refuses_a_target_of_zero():
    table = costs()
    table.loc[17, "y"] = 0
    result = p2padmm.simulate(table, target="y", loss="gamma")
    assert (result.status, "is not above 0" in result.message) == ("bad_input", True)


def test_proportions_with_their_trials_are_a_binomial_fit():
    draw = np.random.default_rng(0)
    table = pd.DataFrame({"dose": draw.normal(size=40), "n": draw.integers(1, 30, 40)})
    successes = draw.binomial(table.n, 1 / (1 + np.exp(-table.dose)))
    table["y"] = successes / table.n
    counts = np.column_stack([successes, table.n - successes])
    expected = sm.GLM(counts, with_ones(table.dose), sm.families.Binomial()).fit(tol=1e-13)
    result = p2padmm.simulate(table, target="y", weights="n", loss="logistic")
    np.testing.assert_allclose(vector(result), expected.params, rtol=1e-9)
    np.testing.assert_allclose(list(result.standard_errors.values()), expected.bse, rtol=1e-7)
    assert (result.deviance, result.events) == (pytest.approx(expected.deviance), successes.sum())
    assert f"{successes.sum()} events" in str(result)
    assert "trials" in p2padmm.simulate(table, target="y", loss="logistic").message


def test_a_vanishing_exposure_is_fitted():
    table = costs().assign(y=lambda table: table.y.round())
    table.loc[:2, ["o", "y"]] = -750, 0
    rest = table[3:]
    expected = sm.GLM(rest.y, with_ones(rest[["age", "sex"]]), sm.families.Poisson(), offset=rest.o).fit(
        tol=1e-13
    )
    result = p2padmm.simulate(table, target="y", loss="poisson", offset="o", exclude="w")
    np.testing.assert_allclose(vector(result), expected.params, rtol=1e-9)
