"""--test-hazards, against the score test worked out time by time, and against R's cox.zph."""

import numpy as np
import pytest

import p2padmm
from tests.analyses.cohorts import at_sites, cgd, lung, patients
from tests.cramped import cramp

TABLE = patients(300)
COX = {"loss": "cox", "test_hazards": True}
FORMULA = "Surv(start, days, died) ~ age + factor(stage)"


def score_tests(table, coefficients, strata):
    """Efron's terms, one by one."""
    x = np.column_stack([table.age, table.stage == "II", table.stage == "III"]).astype(float)
    risk, score, information = (
        table.weight.to_numpy() * np.exp(x @ coefficients),
        np.zeros(6),
        np.zeros((6, 6)),
    )
    for stratum, time in set(zip(strata[table.died == 1], table.days[table.died == 1], strict=True)):
        at_risk = ((strata == stratum) & (table.start < time) & (table.days >= time)).to_numpy()
        events = at_risk & ((table.days == time) & (table.died == 1)).to_numpy()
        z, weights = np.hstack([x, x * np.log(time)]), table.weight[events].to_numpy()
        score += weights @ z[events]
        for k in range(len(weights)):
            shares = risk * (at_risk - events * k / len(weights))
            score -= weights.mean() * np.average(z, axis=0, weights=shares)
            information += weights.mean() * np.cov(z.T, aweights=shares, ddof=0)
    kept = ([0, 1, 2, *added] for added in ([3], [4, 5], [3, 4, 5]))
    return [score[k] @ np.linalg.solve(information[np.ix_(k, k)], score[k]) for k in kept]


@pytest.mark.parametrize(
    ("options", "cramped"), [({}, False), ({}, True), ({"common_baseline": True, "masked": True}, False)]
)
def test_the_score_tests(options, cramped, monkeypatch):
    if cramped:
        cramp(monkeypatch)
    result = p2padmm.simulate(at_sites(TABLE), formula=FORMULA, weights="weight", **COX, **options)
    strata = TABLE.hospital.where(np.full(len(TABLE), not options), "all")
    expected = score_tests(TABLE, [*result.coefficients.values()], strata)
    assert {name: test.df for name, test in result.hazard_tests.items()} == {
        "age": 1,
        "stage": 2,
        "GLOBAL": 3,
    }
    assert [test.statistic for test in result.hazard_tests.values()] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("sites", "options", "expected"),
    [
        (
            lung,
            {"formula": "Surv(time, status) ~ age + sex + I(ph.ecog > 0) + wt.loss"},
            [4.23279807896, 0.607964743093, 0.369987636237, 0.186570388893, 5.76997954515],
        ),
        (
            lung,
            {"formula": "Surv(time, status) ~ age + sex", "common_baseline": True},
            [3.5821301908, 2.45749243078, 5.69237143559],
        ),
        (
            cgd,
            {
                "formula": "Surv(tstart, tstop, status) ~ factor(treat) + age + factor(inherit)",
                "cluster": "id",
            },
            [1.3197712257, 0.357028767247, 0.00209482276057, 1.69389992637],
        ),
    ],
)
@pytest.mark.slow
def test_public_data_give_what_r_does(sites, options, expected):
    result = p2padmm.simulate(sites(), topology="star", **COX, **options)
    assert [test.statistic for test in result.hazard_tests.values()] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("days", "words"), [(TABLE.days - TABLE.days.min(), "not above 0"), (7, "too few distinct times")]
)
def test_times_that_allow_no_test_leave_the_fit_standing(days, words):
    table = TABLE.assign(days=days, died=TABLE.died | (TABLE.days == TABLE.days.min()))
    result = p2padmm.simulate(at_sites(table), formula="Surv(days, died) ~ age", **COX)
    assert (result.status, result.hazard_tests, words in result.warnings[-1]) == ("converged", {}, True)


def test_only_a_cox_model_has_hazards():
    assert "has no hazards" in p2padmm.simulate(TABLE, formula="y ~ x", test_hazards=True).message
