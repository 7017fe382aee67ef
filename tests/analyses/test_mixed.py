"""(1 | group), against the criteria written out and minimised by scipy, statsmodels' MixedLM, and R's lme4."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_hess

import p2padmm
from tests.analyses.cohorts import at_sites, cgd, epil, lung, patients
from tests.cramped import cramp

TABLE = patients()
SITES = at_sites(TABLE)
DESIGN = sm.add_constant(TABLE[["x", "treated"]].to_numpy())


def figures(result):
    (effect,) = result.random_effects.values()
    return [*result.coefficients.values(), *result.standard_errors.values(), effect.sd, result.log_likelihood]


@pytest.mark.parametrize(
    ("group", "column", "masked", "cramped"),
    [("ward", "ward", False, False), ("ward", "ward", True, True), ("site", "hospital", True, False)],
)
# statsmodels stops short of the optimum unless its tolerance is so tight that it then complains of it.
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_squared_loss_is_fitted_by_reml(group, column, masked, cramped, monkeypatch):
    if cramped:
        cramp(monkeypatch)
    table = TABLE.assign(y=TABLE.y + (TABLE.hospital == "a"))
    result = p2padmm.simulate(at_sites(table), formula=f"y ~ x + treated + (1 | {group})", masked=masked)
    expected = sm.MixedLM(table.y, DESIGN, table[column]).fit(method="bfgs", gtol=1e-9)
    assert (result.status, result.random_effects[group].groups) == ("converged", table[column].nunique())
    sd = np.sqrt(np.asarray(expected.cov_re).item())
    assert [*result.coefficients.values(), result.dispersion] == pytest.approx(
        [*expected.fe_params, expected.scale], rel=1e-5
    )
    assert figures(result)[-2:] == pytest.approx([sd, expected.llf], rel=1e-5)
    same = table[column].to_numpy()[:, None] == table[column].to_numpy()
    covariance = np.linalg.inv(
        DESIGN.T @ np.linalg.solve(expected.scale * np.eye(len(table)) + sd**2 * same, DESIGN)
    )
    assert figures(result)[3:6] == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-5)
    assert result.p_values["treated"] == pytest.approx(2 * stats.norm.sf(abs(result.statistics["treated"])))


def laplace(x, y, weights, loss):
    groups, b = pd.factorize(TABLE.ward)[0], np.zeros(32)
    for _ in range(30):
        eta = DESIGN @ x[:-1] + x[-1] * b[groups]
        mean = np.exp(eta) if loss == "poisson" else expit(eta)
        bend = 1 + x[-1] ** 2 * np.bincount(
            groups, weights * (mean if loss == "poisson" else mean * (1 - mean))
        )
        b += np.clip((x[-1] * np.bincount(groups, weights * (y - mean)) - b) / bend, -1, 1)
    logs = stats.poisson.logpmf(y, mean) if loss == "poisson" else stats.bernoulli.logpmf(y, mean)
    return b @ b / 2 + np.log(bend).sum() / 2 - weights @ logs


@pytest.mark.parametrize(
    ("loss", "target", "weights"), [("logistic", "ill", None), ("poisson", "visits", "weight")]
)
@pytest.mark.slow
def test_other_losses_are_fitted_by_laplace(loss, target, weights, monkeypatch):
    if weights:
        cramp(monkeypatch)
    options = {"loss": loss, "weights": weights, "masked": bool(weights)}
    result = p2padmm.simulate(SITES, formula=f"{target} ~ x + treated + (1 | ward)", **options)
    given = TABLE[target].to_numpy(), TABLE[weights].to_numpy() if weights else np.ones(len(TABLE)), loss
    best = optimize.minimize(laplace, [0, 0, 0, 1], given, jac="3-point", options={"gtol": 1e-6})
    errors = np.sqrt(np.linalg.inv(approx_hess(best.x, laplace, 1e-3, given)).diagonal())
    assert figures(result) == pytest.approx(
        [*best.x[:3], *errors[:3], best.x[3], -best.fun], rel=1e-5, abs=1e-6
    )
    assert result.rounds < 12 and not result.warnings


@pytest.mark.parametrize(
    ("sites", "options", "expected"),
    [
        (
            epil,
            {"formula": "y ~ lbase + factor(trt) + lage + V4 + (1 | subject)", "loss": "poisson"},
            "1.83240407 1.02816183 -0.3159886 0.33592407 -0.16108712 "
            "0.10801829 0.10136179 0.15089591 0.34350591 0.05457575 0.51646573 -666.719126",
        ),
        (
            epil,
            {"formula": "y > 3 ~ lbase + factor(trt) + (1 | subject)", "loss": "logistic"},
            "1.22469773 2.21018987 -0.80905521 0.34984297 0.40216207 0.43639586 0.88409292 -120.189134",
        ),
        (
            epil,
            {"formula": "log(y + 1) ~ lbase + factor(trt) + V4 + (1 | subject)", "weights": "period"},
            "1.88911265 0.86159701 -0.28887018 -0.03035385 "
            "0.10379559 0.09243933 0.13782854 0.07093882 0.45547154 -245.376831",
        ),
        (
            lung,
            {"formula": "ph.karno ~ age + sex + (1 | site)"},
            "99.8261299 -0.27771939 -0.34773395 6.36963283 0.08953159 1.65723826 1.4058341 -882.493724",
        ),
        (
            cgd,
            {"formula": "status ~ factor(treat) + offset(log(tstop - tstart)) + (1 | id)", "loss": "poisson"},
            "-6.24251149 -1.03309772 0.23891209 0.32583977 0.92501694 -205.925000",
        ),
    ],
)
@pytest.mark.slow
def test_public_data_give_what_lme4_does(sites, options, expected):
    """glmer was run with tolPwrss = 1e-13. Its default leaves errors of 2e-4, and its Hessian is by differences."""
    result = p2padmm.simulate(sites(), topology="star", **options)
    assert figures(result) == pytest.approx([*map(float, expected.split())], rel=5e-5)


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_a_variance_of_zero_is_an_answer(loss):
    alike = pd.concat(TABLE[:25].assign(ward=k, hospital=k % 3) for k in range(6))
    result = p2padmm.simulate(at_sites(alike), formula="ill ~ x + (1 | ward)", loss=loss)
    plain = p2padmm.simulate(alike, formula="ill ~ x", loss=loss)
    assert (result.status, result.random_effects["ward"].sd) == ("converged", 0)
    assert "estimated as 0" in result.warnings[-1]
    assert figures(result)[:4] == pytest.approx(
        [*plain.coefficients.values(), *plain.standard_errors.values()]
    )


@pytest.mark.parametrize(("unit", "apart"), [(1e-8, 1), (1e8, 1), (1, 1e4)])
@pytest.mark.slow
def test_the_scales_do_not_matter(unit, apart):
    """With groups of one size, the variance follows from the mean squares between and within them."""
    y = unit * (1e3 + np.random.default_rng(1).normal(size=(12, 5)) + apart * np.linspace(-2, 2, 12)[:, None])
    table = {"y": y.ravel(), "g": np.arange(60) // 5}
    sd = np.sqrt(y.mean(axis=1).var(ddof=1) - y.var(axis=1, ddof=1).mean() / 5)
    assert p2padmm.simulate(table, formula="y ~ (1 | g)").random_effects["g"].sd == pytest.approx(
        sd, rel=1e-7
    )


@pytest.mark.parametrize("masked", [False, True])
def test_one_group_that_spans_two_sites_is_found(masked):
    table = TABLE.assign(ward=TABLE.ward.where(TABLE.index != 399, "b3"))
    result = p2padmm.simulate(at_sites(table), formula="y ~ x + (1 | ward)", masked=masked)
    assert (result.status, "(1 | ward) has groups that span sites" in result.message) == ("bad_input", True)


def test_the_same_names_at_two_sites_can_be_told_apart():
    numbered = at_sites(TABLE.assign(ward=TABLE.ward.str[1]))
    assert "write (1 | site:ward)" in p2padmm.simulate(numbered, formula="y ~ x + (1 | ward)").message
    result = p2padmm.simulate(numbered, formula="y ~ x + (1 | site:ward)")
    assert figures(result) == figures(p2padmm.simulate(SITES, formula="y ~ x + (1 | ward)"))
    assert p2padmm.predict(result, {"x": [0.0]}) == pytest.approx([result.coefficients["intercept"]])


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ({"formula": "y ~ x + (x | ward)"}, "bad_input", "random slopes"),
        ({"formula": "y ~ x + (1 + x | ward)"}, "bad_input", "random slopes"),
        ({"formula": "y ~ x + (1 | ward) + (1 | site)"}, "bad_input", "one (1 | group)"),
        ({"formula": "y ~ x + (1 | site/ward)"}, "bad_input", "one (1 | group)"),
        ({"formula": "y ~ x*(1 | ward)"}, "bad_input", "cannot be crossed"),
        ({"cluster": "ward"}, "bad_input", "--cluster"),
        ({"loss": "gamma"}, "bad_input", "does not apply to --loss gamma"),
        ({"l2": 1}, "bad_input", "--l2 does not go with (1 | group)"),
        ({"test_terms": True}, "bad_input", "--test-terms does not go with (1 | group)"),
        ({"errors": "robust"}, "bad_input", "--errors robust does not go with"),
        ({"subset": "ward == 'a1'"}, "bad_input", "all rows are in one group"),
        ({"formula": "y ~ x + (1 | age)"}, "bad_input", "every group has one row"),
        ({"formula": "y ~ factor(ward) + (1 | ward)"}, "singular", "tell the groups"),
        ({"formula": "I(ward == 'a1') ~ x + (1 | ward)"}, "no_optimum", "no residual variation"),
        ({"formula": "x > 0 ~ x + (1 | ward)", "loss": "logistic"}, "no_optimum", "told apart perfectly"),
        ({"max_rounds": 2}, "round_limit", "Raise --max-rounds"),
    ],
)
def test_what_has_no_answer_is_said(options, status, words):
    result = p2padmm.simulate(SITES, **{"formula": "y ~ x + (1 | ward)"} | options)
    assert (result.status, words in result.message) == (status, True), result.message


def test_the_result_says_which_code_is_the_event():
    result = p2padmm.simulate(SITES, formula="ill ~ x + (1 | ward)", loss="logistic", positive=["0"])
    assert result.event == "0 in ill is taken as the event"
