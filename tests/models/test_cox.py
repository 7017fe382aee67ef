"""Cox regression against R's coxph, and against risk sets that are added up one by one."""

import numpy as np
import pandas as pd
import pytest

import p2padmm
from tests.models.studies import (
    WAYS,
    assert_close,
    assert_stationary,
    by,
    converged,
    partial_likelihood,
    table,
)
from tests.references import vector
from tests.support import cli

COMMON = {"loss": "cox", "common_baseline": True}


def lung(**options):
    rows = table("survival/lung.csv").assign(w=lambda rows: 0.5 + rows.age % 4 / 2)
    return converged(by(rows, "inst"), **{"loss": "cox", "topology": "star"} | options)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS, ids=str)
def test_each_site_has_its_own_baseline(way):
    result = lung(target="status", positive="2", time="time", features="age,sex,ph.ecog", **way)
    assert_close(result.coefficients, [0.009561341697, -0.547356676849, 0.597253244680])
    assert_close(result.standard_errors, [0.01029185091, 0.18184471921, 0.13782283300])
    assert_close(
        [result.log_likelihood, result.aic, result.ratios["sex"].ratio],
        [-311.2495695, 628.499139, 0.5784768926],
    )
    assert (result.rows, result.events) == (226, 163)
    assert result.method == ("admm" if way == WAYS[0] else "newton")


@pytest.mark.parametrize("masked", [False, True])
def test_a_common_baseline_with_events_coded_1_and_2(masked):
    result = lung(formula="Surv(time, status) ~ age + sex + ph.ecog", cluster="inst", masked=masked, **COMMON)
    assert_close(result.coefficients, [0.01123216421, -0.55659341398, 0.46921639708])
    assert_close(result.standard_errors, [0.006888727059, 0.112286679925, 0.117615953255])
    assert_close(result.log_likelihood, -724.1192531)
    assert (result.method, result.events) == ("newton", 163)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "sex", "errors", "likelihoods"),
    [
        (COMMON, -0.57592889285, [0.15665703377, 0.17606745848], [-897.09527018, -885.83340021]),
        ({}, -0.5732148497, [0.17179465361, 0.1726786815], [-421.30807185, -409.20044831]),
    ],
    ids=["common", "own"],
)
def test_weights_an_offset_and_robust_errors(options, sex, errors, likelihoods):
    formula = "Surv(time, status == 2) ~ age + sex + I(ph.ecog > 1) + offset(age/50)"
    plain, robust = (
        lung(formula=formula, weights="w", errors=each, **options) for each in ("model", "robust")
    )
    assert_close(
        [plain.coefficients["sex"], plain.standard_errors["sex"], robust.standard_errors["sex"]],
        [sex, *errors],
    )
    assert_close([-plain.null_deviance / 2, plain.log_likelihood], likelihoods)


def test_delayed_entry_with_clusters_and_with_tests_of_terms():
    rows = table("survival/cgd.csv")
    model = {"categorical": "treat,inherit", "baseline": "inherit=X-linked", "cluster": "id", **COMMON}
    result = converged(
        by(rows, "center"), formula="Surv(tstart, tstop, status) ~ treat + inherit + steroids", **model
    )
    assert_close(result.coefficients, [-1.0722214950, 0.1776756181, 0.7725501055])
    assert_close(result.standard_errors, [0.3118295074, 0.3180396302, 0.4687205761])
    formula = "Surv(tstart, tstop, status) ~ factor(treat) + age + factor(hos.cat)"
    tests = converged(by(rows, rows.id % 3), formula=formula, test_terms=True, **COMMON).term_tests
    assert_close([test.statistic for test in tests.values()], [20.8504874092, 4.1306839965, 2.9849798291])
    assert_close(tests["age"].aic, 667.53607818)


@pytest.mark.parametrize(("key", "options"), [("center", {}), ("hos.cat", {}), ("enum", COMMON)])
def test_strata_within_sites_and_across_them(key, options):
    model = {"target": "status", "entry": "tstart", "time": "tstop", "strata": "center", "loss": "cox"}
    result = converged(
        by(table("survival/cgd.csv"), key), features="treat,age", categorical="treat", **model | options
    )
    assert_close(result.coefficients, [-1.22913715861, -0.02024667953])
    assert_close(result.standard_errors, [0.2697969341, 0.0150367718])


@pytest.fixture
def rows():
    draw = np.random.default_rng(3)
    x = draw.normal(size=120)
    return pd.DataFrame(
        {"x": x, "time": draw.exponential(np.exp(-x)), "event": draw.binomial(1, 0.7, 120)}
    ).assign(site=np.arange(120) % 3, entry=-np.inf, w=1.0, stratum=0)


def sites(rows):
    return by(rows.drop(columns="entry"), "site")


@pytest.mark.slow
def test_the_papers_methods_serve_baselines_of_the_sites_own(rows):
    model = {"formula": "Surv(time, event) ~ x", "loss": "cox"}
    expected = vector(converged(sites(rows), **model))
    assert_close(vector(converged(sites(rows), penalty=10, **model)), expected)
    descended = p2padmm.simulate(sites(rows), method="dgd", max_rounds=300, **model)
    assert descended.status == "round_limit"
    assert_close(vector(descended), expected, rtol=2 * descended.error_estimate)


@pytest.mark.parametrize("options", [{"loss": "cox"}, COMMON], ids=str)
def test_a_monotone_likelihood_has_no_optimum_until_it_is_penalised(rows, options):
    rows["spared"], rows["rank"] = (rows.event == 0) & (rows.x > 0.5), -rows.time
    for culprit in ("spared", "rank"):
        formula = f"Surv(time, event) ~ x + {culprit}"
        result = p2padmm.simulate(sites(rows), formula=formula, **options)
        assert result.status == "no_optimum"
        assert culprit in result.message
        converged(sites(rows), formula=formula, l2=0.01, **options)


def test_a_column_that_differs_only_between_sites_needs_a_common_baseline(rows):
    rows["beds"] = 0.1 * rows.site + 0.7
    result = p2padmm.simulate(sites(rows), formula="Surv(time, event) ~ x + beds", loss="cox")
    assert result.status == "singular"
    assert "Column beds" in result.message
    assert "--common-baseline" in result.message
    converged(sites(rows), formula="Surv(time, event) ~ x + beds", **COMMON)


def test_a_late_entry_of_enormous_risk_costs_the_earlier_times_no_digit(rows):
    rows["entry"] = 0.0
    rows.loc[0, ["x", "entry", "time", "event"]] = 900.0, 1.0, 1.0001, 1
    result = converged([rows], agents=1, formula="Surv(entry, time, event) ~ x", loss="cox")
    loss, gradient = partial_likelihood(vector(result), rows, ["x"])
    assert_stationary(gradient / 120, vector(result), 1.0)
    assert_close(result.log_likelihood, -loss, rtol=1e-11)


def test_times_that_differ_by_rounding_are_tied(rows):
    tenths = np.ceil(10 * rows.time)
    exact, noisy = (
        converged(sites(rows.assign(time=time)), formula="Surv(time, event) ~ x", **COMMON)
        for time in (tenths, (tenths / 10 + rows.x) - rows.x)
    )
    assert_close(vector(noisy), vector(exact))


@pytest.mark.parametrize(
    ("events", "words"), [([0], "No row has an event"), ([0, 1, 2], "--positive"), ([1, 3], "--positive")]
)
def test_events_that_cannot_be_read(rows, events, words):
    result = p2padmm.simulate(
        sites(rows.assign(event=np.resize(events, 120))), formula="Surv(time, event) ~ x", loss="cox"
    )
    assert result.status == "bad_input"
    assert words in result.message


def test_a_prediction_is_the_relative_hazard(rows):
    result = converged(sites(rows), formula="Surv(time, event) ~ I(x + 50) + strata(site)", loss="cox")
    assert_close(p2padmm.predict(result, rows[["x"]]), np.exp((rows.x + 50) * vector(result)[0]))


@pytest.mark.slow
def test_check_says_that_a_common_baseline_shows_event_times(rows, tmp_path):
    for name, part in sites(rows).items():
        part.to_csv(tmp_path / f"{name}.csv", index=False)
    cli("init", "s0.csv", "s1.csv", "--formula", "Surv(time, event) ~ x", "--loss", "cox", cwd=tmp_path)
    assert "of every event" not in cli("check", "job.toml", "s0", "--insecure", cwd=tmp_path).stdout
    assert (
        "of every event"
        in cli("check", "job.toml", "s0", "--insecure", "--common-baseline", cwd=tmp_path).stdout
    )
