import numpy as np
import pytest
import statsmodels.api as sm

import p2padmm
from tests.models.wide.problems import distance, vector


def grouped(levels, each=6, seed=0):
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.arange(levels * each) % levels)
    x = rng.normal(size=len(g)) + g % 3
    return {"x": x, "g": g, "y": rng.normal(size=levels)[g] + x / 2 + rng.normal(size=len(g))}


@pytest.mark.parametrize("masked", [False, True])
def test_hundreds_of_levels_keep_their_standard_errors(masked):
    table = grouped(220)
    table["y"] = np.round(np.exp(table["y"] / 2)) + 1
    result = p2padmm.simulate(
        table, formula="y ~ x + factor(g)", loss="poisson", errors="robust", masked=masked
    )
    design = np.column_stack([np.ones(1320), table["x"], table["g"][:, None] == np.arange(1, 220)])
    theirs = sm.GLM(table["y"], design, sm.families.Poisson()).fit(cov_type="HC0", tol=1e-12)
    assert distance(vector(result), theirs.params) < 1e-8
    assert [*result.standard_errors.values()] == pytest.approx(theirs.bse, rel=1e-6)


def test_thousands_of_levels_are_fitted_without_them():
    table = grouped(2_500)
    result = p2padmm.simulate(table, target="y", categorical="g", agents=2)
    x, y = (np.bincount(table["g"], table[name]) / 6 for name in "xy")
    within = table["x"] - x[table["g"]]
    slope = within @ table["y"] / (within @ within)
    effects = y - slope * x
    assert distance(vector(result), np.r_[effects[0], slope, effects[1:] - effects[0]]) < 1e-8
    assert not result.standard_errors
    assert any("no standard errors" in warning for warning in result.warnings)
    assert p2padmm.predict(result, table) == pytest.approx(effects[table["g"]] + slope * table["x"], abs=1e-6)
    refused = p2padmm.simulate(table, target="y", categorical="g", errors="robust", agents=2)
    assert refused.status == "bad_input" and "--errors needs standard errors" in refused.message


@pytest.mark.parametrize("levels", [220, 2_100])
def test_a_column_that_the_levels_fix_is_singular(levels):
    table = grouped(levels)
    table["z"] = np.isin(table["g"], [5, 7]) * 2.0
    result = p2padmm.simulate(table, target="y", categorical="g", agents=2)
    assert result.status == "singular"
    assert "g=5, g=7 and z" in result.message


@pytest.mark.parametrize(("levels", "empty"), [(220, 9), (2_100, 9), (2_100, 0)])
def test_a_level_with_no_events_has_no_optimum(levels, empty):
    table = grouped(levels)
    table["y"] = (np.round(np.exp(table["y"] / 2)) + 1) * (table["g"] != empty)
    result = p2padmm.simulate(table, target="y", categorical="g", loss="poisson", agents=2)
    assert result.status == "no_optimum"
    assert not empty or "so g=9 can run off" in result.message


@pytest.mark.parametrize("masked", [False, True])
def test_sites_that_are_narrow_alone_may_be_wide_together(masked):
    table = grouped(450)
    sites = [{name: values[table["g"] % 3 == k] for name, values in table.items()} for k in range(3)]
    apart = p2padmm.simulate(sites, target="y", categorical="g", l2=1e-3, masked=masked)
    whole = p2padmm.simulate(table, target="y", categorical="g", l2=1e-3, agents=1)
    assert (apart.method, apart.rows) == ("newton", 2_700)
    assert distance(vector(apart), vector(whole)) < 1e-8
