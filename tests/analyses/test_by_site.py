"""--by-site and the variable `site`, against each site's own fit and statsmodels' meta-analysis."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.meta_analysis import combine_effects

import p2padmm
from tests.analyses.cohorts import at_sites, patients

TABLE = patients()
SITES = at_sites(TABLE)


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ x + factor(stage)", "weights": "weight"},
        {"formula": "ill ~ x + age", "loss": "logistic", "masked": True},
        {"formula": "visits ~ x", "loss": "poisson", "errors": "scaled"},
        {"formula": "y ~ x", "cluster": "ward"},
        {"formula": "Surv(days, died) ~ x + age", "loss": "cox"},
        {"formula": "factor(stage) ~ x", "loss": "multinomial"},
    ],
    ids=lambda options: options.get("loss", "squared"),
)
@pytest.mark.slow
def test_each_site_has_the_fit_of_its_own_rows(options):
    result = p2padmm.simulate(SITES, by_site=True, **options)
    assert result.coefficients == p2padmm.simulate(SITES, **options).coefficients
    alone = {
        site: p2padmm.simulate(rows, agents=1, **options | {"masked": False}) for site, rows in SITES.items()
    }
    for site, own in result.by_site.sites.items():
        assert own.rows == len(SITES[site])
        assert own.coefficients == pytest.approx(alone[site].coefficients)
        assert own.standard_errors == pytest.approx(alone[site].standard_errors)
    for name, found in result.by_site.heterogeneity.items():
        values, errors = np.array(
            [(each.coefficients[name], each.standard_errors[name]) for each in alone.values()]
        ).T
        meta = combine_effects(values, errors**2)
        expected = meta.q, 3, meta.test_homogeneity().pvalue, max(meta.i2, 0)
        assert (found.q, found.df, found.p_value, found.i_squared) == pytest.approx(expected, rel=1e-5)
    assert result.by_site.heterogeneity.keys() == result.coefficients.keys()


def test_a_site_gives_only_the_coefficients_that_its_rows_fix():
    sites = SITES | {"a": SITES["a"].query("stage != 'I'"), "b": SITES["b"].query("stage != 'II'")}
    sites["c"] = SITES["c"].assign(age=60)
    found = p2padmm.simulate(sites, formula="y ~ x + age + factor(stage)", by_site=True).by_site
    assert [*found.sites["a"].coefficients] == ["x", "age"]
    assert [*found.sites["b"].coefficients] == ["intercept", "x", "age", "stage=III"]
    assert [*found.sites["c"].coefficients] == ["x", "stage=II", "stage=III"]
    expected = smf.ols("y ~ x + age + stage", sites["a"]).fit()
    assert (found.sites["a"].coefficients["x"], found.sites["a"].standard_errors["x"]) == pytest.approx(
        (expected.params["x"], expected.bse["x"])
    )
    assert (found.heterogeneity["x"].df, found.heterogeneity["stage=II"].df) == (3, 1)


@pytest.mark.parametrize("loss", ["logistic", "cox"])
@pytest.mark.slow
def test_a_site_with_no_fit_of_its_own_is_named(loss):
    sites = SITES | {
        "a": SITES["a"].assign(died=0),
        "b": SITES["b"][:0],
        "c": SITES["c"].eval("died = died * treated"),
    }
    target = "died" if loss == "logistic" else "Surv(days, died)"
    result = p2padmm.simulate(sites, formula=f"{target} ~ treated", loss=loss, by_site=True)
    assert (result.status, "no estimates for a, b and c," in result.warnings[-1]) == ("converged", True)
    assert result.by_site.heterogeneity == {} and "by_site" in result.to_dict()
    assert "between sites" not in str(result)


def test_the_forest_has_each_site_and_the_pooled_estimate(tmp_path):
    result = p2padmm.simulate(SITES, formula="ill ~ x", loss="logistic", by_site=True, out=tmp_path)
    (forest,) = result.findings[-1].figures(result)
    assert [(row.label, row.pooled) for row in forest.rows] == [
        *((site, False) for site in "abcd"),
        ("All sites", True),
    ]
    assert (forest.rows[-1].low, forest.rows[-1].high) == pytest.approx(result.ratios["x"].interval)
    assert "All sites" in (tmp_path / "by_site_1.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("formula", ["y ~ x + site", "y ~ x*factor(site)", "y ~ x + I(site == 'b')"])
def test_site_is_the_sites_name(formula):
    result = p2padmm.simulate(SITES, formula=formula, masked=True)
    table = TABLE.rename(columns={"hospital": "site"})
    expected = smf.ols(formula.replace("factor", "C"), table).fit()
    assert sorted(result.coefficients.values()) == pytest.approx(sorted(expected.params))
    assert p2padmm.predict(result, table) == pytest.approx(expected.fittedvalues)
    assert p2padmm.predict(result, SITES["b"], site="b") == pytest.approx(
        expected.fittedvalues[SITES["b"].index]
    )


def test_site_groups_a_description_and_selects_rows():
    result = p2padmm.simulate(TABLE, split_by="hospital", describe="age", by="site", subset="site != 'd'")
    means = {site: each["mean"] for site, each in result.description["age"]["by"].items()}
    assert means == pytest.approx({site: SITES[site].age.mean() for site in "abc"})


def test_a_column_of_that_name_is_itself():
    sites = at_sites(TABLE.rename(columns={"age": "site"}))
    result = p2padmm.simulate(sites, formula="y ~ site")
    assert result.coefficients["site"] == pytest.approx(smf.ols("y ~ age", TABLE).fit().params["age"])
    mixed = p2padmm.simulate(sites | {"a": SITES["a"]}, formula="y ~ site")
    assert (mixed.status, "Some sites have a column 'site'" in mixed.message) == ("bad_input", True)
