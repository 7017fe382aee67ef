"""What R's summary, sandwich, vcovCL and drop1 give. The figures are from R, with weights and an offset."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import p2padmm
from tests.models.studies import WAYS, assert_close, by, converged, table
from tests.support import cli

RIGHT = "lbase*trt + factor(period) + offset(lage)"
# The left side; the deviance, the null deviance, the log-likelihood and the AIC; the model's, the robust and the
# clustered error of lbase; and drop1's statistic and p-value for factor(period) and for lbase:trt.
R = {
    "squared": (
        "y",
        [33826.013898, 54367.147363, -876.81312973, 1769.6262595],
        [1.2246300023, 1.1746698729, 1.5912161018],
        [0.69888619444, 0.873465896094, 4.58322260992, 0.032286439915],
    ),
    "poisson": (
        "y",
        [1385.1665652, 4072.6352452, -1274.183068, 2562.366136],
        [0.037690964987, 0.082855393388, 0.11041279288],
        [12.082020763, 7.1074087267e-03, 92.688774422, 6.1199724850e-22],
    ),
    "gamma": (
        "I(y + 1)",
        [158.02401651, 371.40979827, -1001.739765, 2019.47953],
        [0.086049257747, 0.09005892072, 0.11915181175],
        [1.5822635506, 0.6634180938894, 7.2738137653, 0.0069967084722],
    ),
    "logistic": (
        "cbind(y, base)",
        [1088.0339687, 1255.2116311, -1087.521008, 2189.0420161],
        [0.042643363252, 0.081924392922, 0.10882750383],
        [8.413719693, 3.8192156599e-02, 70.636620699, 4.2947045173e-17],
    ),
    "negbin": (
        "y",
        [403.50815023, 937.59208456, -991.14209923, 1998.2841985],
        [0.075887673788, 0.10294255004, 0.13575447568],
        [2.7626676285, 0.42968241804504, 11.8063994218, 0.00059027476537],
    ),
}


def seizures(loss, **options):
    rows = table("counts/epil.csv").assign(w=lambda rows: 1 + rows.subject % 3 / 2)
    model = {"formula": f"{R[loss][0]} ~ {RIGHT}", "categorical": "trt", "weights": "w", "loss": loss}
    return converged(by(rows, rows.subject // 17), **model, **options)


@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.parametrize("loss", R)
def test_summary_and_drop1(loss, way):
    _, figures, errors, tests = R[loss]
    result = seizures(loss, test_terms=True, **way)
    assert_close([result.deviance, result.null_deviance, result.log_likelihood, result.aic], figures)
    assert_close(result.standard_errors["lbase"], errors[0])
    assert {name: test.df for name, test in result.term_tests.items()} == {
        "period": 3,
        "lbase:trt": 1,
    }
    assert_close(
        [figure for test in result.term_tests.values() for figure in (test.statistic, test.p_value)], tests
    )


@pytest.mark.parametrize("loss", R)
def test_robust_and_clustered_errors(loss):
    robust, clustered = seizures(loss, errors="robust"), seizures(loss, cluster="subject", masked=True)
    assert_close([robust.standard_errors["lbase"], clustered.standard_errors["lbase"]], R[loss][2][1:])
    assert robust.warnings == clustered.warnings == []
    low, high = robust.intervals["lbase"]
    assert high - low == pytest.approx(2 * 1.959963985 * robust.standard_errors["lbase"])


def absences(**options):
    rows = table("counts/quine.csv")
    return converged(by(rows, "Age"), target="Days", categorical="Eth,Sex,Age,Lrn", **options)


def test_scaled_errors_are_those_of_the_quasi_family():
    result = absences(loss="poisson", errors="scaled", test_terms=True)
    assert_close(
        [result.dispersion, result.standard_errors["Eth=N"], result.p_values["Eth=N"]],
        [13.16684263, 0.1519776419, 6.021982965e-04],
    )
    assert_close(result.term_tests["Age"].statistic, 12.783919949)
    assert (result.log_likelihood, result.aic, result.warnings) == (None, None, [])


def test_the_negative_binomial_is_glm_nb():
    result = absences(loss="negbin")
    assert_close(
        [result.theta, result.log_likelihood, result.coefficients["Eth=N"]],
        [1.274892645, -546.5755091, -0.56937169736],
    )
    assert_close(result.standard_errors["Eth=N"], 0.1533333593)
    # R takes this error one step before its last θ.
    assert result.theta_error == pytest.approx(0.1610351788, rel=1e-5)
    assert result.method == "admm"


@pytest.mark.parametrize("options", [{"loss": "negbin"}, {"loss": "poisson", "test_terms": True}], ids=str)
def test_fits_on_the_side_stay_out_of_the_trace(options):
    result = absences(**options)
    assert len(result.trace.relative_error) == result.rounds
    assert result.trace.relative_error[0] > 0.01 > 1e-7 > result.trace.relative_error[-1]


def test_the_rand_data_are_over_dispersed_and_get_their_robust_errors():
    rows = sm.datasets.randhie.load_pandas().data
    sites, model = by(rows, rows.index // 6000), {"target": "mdvis", "loss": "poisson"}
    expected = sm.GLM(rows.mdvis, sm.add_constant(rows.drop(columns="mdvis")), sm.families.Poisson())
    (warning,) = (line for line in converged(sites, **model).warnings if "over-dispersed" in line)
    assert "6.28 times" in warning
    assert "--errors robust" in warning
    result = converged(sites, errors="robust", **model)
    covariance = expected.fit(cov_type="HC0", tol=1e-13).cov_params()
    np.testing.assert_allclose(pd.DataFrame(result.covariance), covariance, rtol=1e-6, atol=1e-13)


@pytest.fixture
def rows():
    draw = np.random.default_rng(5)
    x, n = draw.normal(size=90), draw.integers(0, 9, 90)
    return pd.DataFrame(
        {"x": x, "k": draw.choice([*"abc"], 90), "n": n, "o": draw.normal(size=90), "id": np.arange(90) // 9}
    ).assign(hits=draw.binomial(n, 1 / (1 + np.exp(-x))), count=draw.poisson(np.exp(x)))


def test_counts_of_successes_and_proportions_are_one_model(rows):
    tried = rows[rows.n > 0].assign(share=lambda rows: rows.hits / rows.n)
    expected = smf.glm("hits + I(n - hits) ~ x", tried, family=sm.families.Binomial()).fit(tol=1e-13)
    for data, options in (
        (rows, {"target": "hits", "trials": "n"}),
        (tried, {"target": "share", "weights": "n"}),
    ):
        result = converged(by(data, "k"), features="x", loss="logistic", **options)
        assert_close(result.standard_errors, expected.bse)
        assert_close(
            [result.log_likelihood, result.null_deviance, result.events],
            [expected.llf, expected.null_deviance, rows.hits.sum()],
        )
        assert not result.warnings


def test_the_null_model_has_one_intercept_for_all_sites(rows):
    rows["y"] = rows["count"] > 0
    result = converged(by(rows, "k"), formula="y ~ x + offset(o)", loss="logistic", site_intercepts=True)
    assert_close(
        result.null_deviance,
        sm.GLM(rows.y, np.ones(90), sm.families.Binomial(), offset=rows.o).fit().deviance,
    )


def test_a_lone_term_with_no_intercept_is_tested_against_nothing(rows):
    result = converged(by(rows, "k"), formula="o ~ 0 + x", test_terms=True)
    assert_close(result.term_tests["x"].deviance, rows.o @ rows.o)


def test_counts_that_vary_no_more_than_poisson_counts_have_no_theta(rows):
    result = p2padmm.simulate(by(rows, "k"), formula="I(n > 3) ~ x", loss="negbin")
    assert result.status == "no_optimum"
    assert "--loss poisson" in result.message


def test_few_clusters_are_warned_of_and_one_gives_no_errors(rows):
    assert "only 10 clusters" in converged(by(rows, rows.id // 5), formula="o ~ x", cluster="id").warnings[0]
    result = converged([rows.assign(id=1)], agents=1, formula="o ~ x", cluster="id")
    assert not result.standard_errors
    assert "one cluster" in result.warnings[0]


def test_clusters_that_a_files_blocks_may_cut_are_warned_of(rows, tmp_path):
    rows.to_csv(tmp_path / "all.csv", index=False)
    for data in (tmp_path / "all.csv", rows):
        result = converged(data, agents=4, formula="o ~ x", cluster="id")
        assert any("--split-by" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"errors": "robust", "l2": 0.1}, "--errors does not apply to a fit under --l1 or --l2"),
        ({"cluster": "id", "l1": 0.1}, "--cluster does not apply to a fit under"),
        (
            {"test_terms": True, "loss": "huber", "huber_delta": 1},
            "--test-terms does not apply to --loss huber",
        ),
        ({"cluster": "id", "errors": "scaled"}, "--cluster"),
        ({"trials": "n"}, "--loss logistic"),
        ({"loss": "cox"}, "--time"),
        ({"common_baseline": True}, "--loss cox"),
        ({"loss": "cox", "time": "n", "site_intercepts": True}, "--site-intercepts does not apply"),
        ({"loss": "cox", "time": "n", "errors": "scaled"}, "--errors scaled does not apply"),
        ({"loss": "cox", "time": "n", "common_baseline": True, "method": "admm"}, "Use --method newton"),
        ({"loss": "cox", "time": "n", "common_baseline": True, "penalty": 1}, "Use --method newton"),
        ({"loss": "multinomial", "offset": "o"}, "offset"),
    ],
    ids=str,
)
def test_what_cannot_be_combined_is_refused_by_name(rows, options, words):
    result = p2padmm.simulate(by(rows.assign(y=rows.n % 2), "k"), target="y", features="x", **options)
    assert result.status == "bad_input"
    assert words in result.message


def test_a_ratio_stands_beside_its_own_interval(rows, tmp_path):
    rows.to_csv(tmp_path / "all.csv", index=False)
    words = [
        tmp_path / "all.csv",
        "--agents",
        3,
        "--formula",
        "count ~ x",
        "--loss",
        "poisson",
        "--test-terms",
    ]
    lines = cli("run", *words, "--out", tmp_path).stdout.splitlines()
    saved = json.loads((tmp_path / "result.json").read_text())
    low, high = np.exp(saved["intervals"]["x"])
    assert saved["ratios"]["x"] == {
        "ratio": pytest.approx(np.exp(saved["coefficients"]["x"])),
        "interval": pytest.approx([low, high]),
    }
    assert lines[0].split()[-4:] == ["rate", "ratio", "95%", "interval"]
    assert lines[2].split()[-3:] == [f"{low:.4g}", "to", f"{high:.4g}"]
    assert saved["covariance"]["x"]["x"] == pytest.approx(saved["standard_errors"]["x"] ** 2)
    assert saved["term_tests"]["x"]["p_value"] < 1e-9
    assert "packed_covariance" not in saved


def test_the_table_as_a_data_frame(rows):
    result = converged(by(rows, "k"), formula="count ~ x", loss="poisson")
    frame = result.to_frame()
    assert frame.standard_error.to_dict() == result.standard_errors
    assert tuple(frame.loc["x", ["ratio_low", "ratio_high"]]) == result.ratios["x"].interval
    assert list(converged(by(rows, "k"), formula="count ~ x", l1=0.1).to_frame()) == ["coefficient"]


def test_an_objective_with_a_hessian_has_a_covariance():
    curvature = np.array([[2.0, 1.0], [1.0, 3.0]])
    parts = {"value": lambda x: x @ curvature @ x / 2 - x[0], "gradient": lambda x: curvature @ x - [1, 0]}
    result = converged([p2padmm.Objective(["a", "b"], hessian=lambda _: curvature, **parts)] * 2)
    assert_close(pd.DataFrame(result.covariance).to_numpy(), np.linalg.inv(2 * curvature))
    assert converged([p2padmm.Objective(["a", "b"], **parts)] * 2).covariance == {}


def test_a_wide_model_keeps_its_errors_but_not_its_covariance():
    data = np.random.default_rng(0).normal(size=(600, 501))
    result = converged([(data[:, 1:], data[:, 0])], agents=1)
    assert (len(result.standard_errors), result.covariance, result.packed_covariance) == (501, {}, b"")
