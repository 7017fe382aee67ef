"""Standard errors that would be too small, and a warning of them that would be false."""

import numpy as np
import pytest

import p2padmm
from tests.analyses.cohorts import at_sites, patients

TABLE = patients()


def fitted(table=TABLE, **options):
    return p2padmm.simulate(at_sites(table), **options)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.slow
def test_a_cox_fit_under_fractional_weights_has_robust_errors(masked):
    options = {"formula": "Surv(days, died) ~ x", "loss": "cox", "weights": "weight", "masked": masked}
    result = fitted(**options)
    assert result.standard_errors == fitted(errors="robust", **options).standard_errors
    assert result.standard_errors != fitted(errors="model", **options).standard_errors
    assert "robust errors (HC0)" in str(result)
    whole = TABLE.assign(weight=TABLE.weight.round())
    assert (
        fitted(whole, **options).standard_errors == fitted(whole, errors="model", **options).standard_errors
    )


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"formula": "y ~ age + factor(grade)", "errors": "robust"}, "grade=other"),
        ({"formula": "y ~ age + factor(grade)", "errors": "robust", "baseline": "grade=other"}, "grade=II"),
        (
            {"formula": "visits + 1 ~ age + factor(grade)", "errors": "robust", "loss": "poisson"},
            "grade=other",
        ),
        ({"formula": "y ~ age + pilot", "cluster": "ward", "masked": True}, "pilot"),
        ({"formula": "y ~ age + pilot:x", "cluster": "ward"}, "pilot:x"),
        ({"formula": "ill ~ age + pilot", "cluster": "ward", "loss": "logistic"}, "pilot"),
        ({"formula": "Surv(days, died) ~ age + pilot", "cluster": "ward", "loss": "cox"}, "pilot"),
    ],
)
def test_a_term_that_one_row_or_one_cluster_fixes_is_named(options, named):
    table = TABLE.assign(grade=TABLE.stage.mask(TABLE.index == 5, "other"), pilot=1 * (TABLE.ward == "a2"))
    (warning,) = fitted(table, **options).warnings
    assert "are too small" in warning and named in warning and "age" not in warning.partition(":")[0]
    assert ("one cluster" in warning) == ("cluster" in options)


@pytest.mark.parametrize("target", ["y", "Surv(days, died)"])
@pytest.mark.parametrize("options", [{"errors": "robust"}, {"cluster": "ward"}])
def test_ordinary_robust_errors_get_no_warning(target, options):
    loss = "squared" if target == "y" else "cox"
    assert fitted(formula=f"{target} ~ age + x*factor(stage)", loss=loss, **options).warnings == []


@pytest.mark.parametrize("recurrent", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_person_time_from_the_model_is_not_called_over_dispersed(recurrent, seed):
    draw = np.random.default_rng(seed)
    rate, seen = np.exp(0.5 * TABLE.x), np.exp(draw.uniform(-7, 0.5, len(TABLE)))
    if recurrent:
        table = TABLE.assign(days=seen, events=draw.poisson(rate * seen) + (seen == seen.min()))
    else:
        table = TABLE.assign(days=np.minimum(death := draw.exponential(1 / rate), 1), events=1 * (death < 1))
    options = {"formula": "events ~ x + offset(log(days))", "loss": "poisson"}
    assert fitted(table, errors="scaled", **options).dispersion > 1.5
    assert fitted(table, **options).warnings == []


def test_counts_that_do_vary_too_much_are_still_warned_of():
    counts = np.random.default_rng(0).negative_binomial(1, 0.3, len(TABLE))
    assert (
        "over-dispersed"
        in fitted(TABLE.assign(visits=counts), formula="visits ~ x", loss="poisson").warnings[0]
    )


def test_a_weighted_logistic_likelihood_takes_the_weights_as_they_are():
    result = fitted(formula="ill ~ x", loss="logistic", weights="weight")
    risks = p2padmm.predict(result, TABLE)
    assert result.log_likelihood == pytest.approx(
        TABLE.weight @ np.log(np.where(TABLE.ill, risks, 1 - risks))
    )
    assert "where R's glm rounds them" in str(result)
