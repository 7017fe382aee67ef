"""--propensity, against weights that statsmodels makes on the pooled rows."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import p2padmm
from tests.analyses.cohorts import at_sites, patients
from tests.cramped import cramp

TABLE = patients()
SITES = at_sites(TABLE)
PROPENSITY = "treated ~ age + factor(stage)"


def weighted(table):
    model = smf.logit("treated ~ age + stage", table).fit(disp=False, tol=1e-12)
    chance, share = model.predict(table), table.treated[model.fittedvalues.index].mean()
    return model, table.assign(ipw=np.where(table.treated == 1, share / chance, (1 - share) / (1 - chance)))


@pytest.mark.parametrize(("masked", "cramped"), [(False, True), (True, False)])
def test_the_fit_and_the_balance(masked, cramped, monkeypatch):
    if cramped:
        cramp(monkeypatch)
    gapped = TABLE.assign(age=TABLE.age.mask(TABLE.index % 31 == 0), y=TABLE.y.mask(TABLE.index % 17 == 0))
    result = p2padmm.simulate(at_sites(gapped), formula="y ~ treated", propensity=PROPENSITY, masked=masked)
    model, table = weighted(gapped)
    rows = table.dropna()
    expected = sm.WLS(rows.y, sm.add_constant(rows.treated), rows.ipw).fit(cov_type="HC0")
    assert (result.status, result.rows, result.warnings) == ("converged", len(rows), [])
    assert [*result.coefficients.values(), *result.standard_errors.values()] == pytest.approx(
        [*expected.params, *expected.bse]
    )
    assert result.propensity.coefficients["stage=II"] == pytest.approx(model.params["stage[T.II]"])
    others, treated = (each for _, each in table.dropna(subset="age").groupby("treated"))
    spread = np.sqrt((others.age.var() + treated.age.var()) / 2)
    after = np.average(treated.age, weights=treated.ipw) - np.average(others.age, weights=others.ipw)
    found = result.propensity.differences["age"]
    assert (found.before, found.after) == pytest.approx(
        ((treated.age.mean() - others.age.mean()) / spread, after / spread)
    )


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "ill ~ treated", "loss": "logistic", "test_terms": True},
        {
            "formula": "Surv(days, died) ~ treated",
            "loss": "cox",
            "cluster": "ward",
            "subset": "age > 0",
            "validate": "sites",
        },
        {"formula": "factor(ill) ~ treated", "loss": "multinomial"},
        {"formula": "y ~ treated", "loss": "quantile"},
        {"target": "visits", "features": ["treated"], "loss": "negbin"},
    ],
    ids=lambda options: options["loss"],
)
@pytest.mark.slow
def test_every_loss_is_fitted_as_under_those_weights(options):
    result = p2padmm.simulate(SITES, propensity=PROPENSITY, **options)
    errors = None if options["loss"] == "quantile" else "robust"
    expected = p2padmm.simulate(at_sites(weighted(TABLE)[1]), weights="ipw", errors=errors, **options)
    assert result.status == expected.status == "converged"
    assert result.objective == pytest.approx(expected.objective)
    assert result.standard_errors == pytest.approx(expected.standard_errors)


def test_the_treatment_may_be_words_and_each_model_takes_its_own_levels():
    table = TABLE.assign(surgery=TABLE.treated.map({0: "open", 1: "keyhole"}))
    options = {"categorical": ["surgery", "stage"], "baseline": {"surgery": "open", "stage": "II"}}
    result = p2padmm.simulate(
        table, split_by="hospital", formula="y ~ surgery", propensity="surgery ~ age + stage", **options
    )
    expected = p2padmm.simulate(SITES, formula="y ~ treated", propensity=PROPENSITY)
    assert result.coefficients["surgery=keyhole"] == pytest.approx(expected.coefficients["treated"])
    assert (result.propensity.treated, result.warnings) == ("surgery = keyhole", [])
    assert [*result.propensity.differences] == ["age", "stage=I", "stage=III"]
    assert p2padmm.predict(result, {"surgery": ["open"]}) == pytest.approx([result.coefficients["intercept"]])


def test_given_weights_count_as_rows_do():
    counts = 1 + TABLE.index % 2
    options = {"formula": "y ~ treated", "propensity": PROPENSITY}
    result = p2padmm.simulate(at_sites(TABLE.assign(n=counts)), weights="n", **options)
    repeated = p2padmm.simulate(at_sites(TABLE.loc[TABLE.index.repeat(counts)]), **options)
    assert result.coefficients == pytest.approx(repeated.coefficients)


def test_poor_overlap_and_extreme_weights_are_warned_of():
    table = TABLE.assign(treated=((TABLE.x > 0) ^ (TABLE.index % 40 == 0)).astype(int))
    said = " ".join(
        p2padmm.simulate(at_sites(table), formula="y ~ treated", propensity="treated ~ x").warnings
    )
    assert (
        "an extreme weight, above 10" in said
        and "The overlap is poor" in said
        and "difference above 0.1 in x" in said
    )


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ({"propensity": "x > 0 ~ x + age"}, "no_optimum", "no weights can balance them"),
        ({"propensity": "stage ~ age"}, "bad_input", "must have two values, and has 3"),
        ({"subset": "treated == 1"}, "bad_input", "must have two values, and has 1"),
        ({"propensity": "treated ~ ."}, "bad_input", "with no dot"),
        ({"propensity": "treated ~ agee"}, "bad_input", "--propensity"),
        ({"errors": "model"}, "bad_input", "--propensity gives robust errors"),
    ],
)
def test_what_cannot_be_weighted_is_said(options, status, words):
    result = p2padmm.simulate(SITES, **{"formula": "y ~ treated", "propensity": PROPENSITY} | options)
    assert (result.status, words in result.message) == (status, True), result.message
