import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import ElasticNet, Lasso, Ridge

import p2padmm
from tests.models.wide.problems import SLOPES, dense, distance, of, vector, violation, words


@pytest.mark.slow
@pytest.mark.parametrize(("columns", "most_bytes"), [(1_500, 1e6), (5_000, 2e6)])
def test_a_wide_lasso_is_exact_and_sends_little(columns, most_bytes):
    x, y = dense(800, columns)
    result = p2padmm.simulate((x, y), l1=0.1)
    assert distance(vector(result), of(Lasso(0.1, tol=1e-13).fit(x, y))) < 1e-9
    assert (result.method, result.error_checked, result.l1) == ("newton", True, 0.1)
    assert result.bytes_sent < most_bytes
    assert len(result.trace.relative_error) == result.rounds


@pytest.mark.parametrize("loss", SLOPES)
@pytest.mark.parametrize(
    "penalty",
    [{"l1": 0.004}, {"l2": 0.01}, pytest.param({"l1": 0.0002, "l2": 0.001}, marks=pytest.mark.slow)],
)
def test_every_family_meets_the_conditions_with_weights_and_an_offset(loss, penalty):
    x, y = words(900, 3_000, loss=loss)
    rng = np.random.default_rng(1)
    weights, offset = rng.integers(0, 4, 900).astype(float), rng.normal(size=900) / 3
    table = sparse.hstack([x, np.column_stack([weights, offset])])
    options = penalty | ({"huber_delta": 1.0} if loss == "huber" else {})
    result = p2padmm.simulate((table, y), loss=loss, weights="x3001", offset="x3002", agents=3, **options)
    assert violation(vector(result), x, y, SLOPES[loss], weights=weights, offset=offset, **penalty) < 1e-9


@pytest.mark.parametrize(
    "options", [{"l1": 0.003}, pytest.param({"l1": 0.0003}, marks=pytest.mark.slow), {"l2": 0.01}]
)
def test_masks_change_nothing_but_rounding(options):
    data = words(900, 3_000, loss="logistic")
    plain, masked = (
        p2padmm.simulate(data, loss="logistic", masked=each, **options) for each in (False, True)
    )
    assert masked.masked and masked.rows == 900
    assert distance(vector(masked), vector(plain)) < 1e-8


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("l2", [1e-2, pytest.param(1e-8, marks=pytest.mark.slow)])
def test_the_error_is_no_less_than_the_true_one(tolerance, l2):
    x, y = dense(900, 600)
    x = (x + 2 * x[:, :1]) * np.logspace(-2, 3, 600) + 100 * (np.arange(600) % 3)
    result = p2padmm.simulate((x, y), l2=l2, tolerance=tolerance, agents=2)
    exact = of(Ridge(900 * l2, solver="svd").fit(x, y))
    assert distance(vector(result), exact) <= max(result.error_estimate, 1e-10)
    assert result.error_estimate <= tolerance


def test_a_support_too_large_for_a_matrix():
    x, y = words(1_500, 6_000)
    result = p2padmm.simulate((x, y), l1=3e-4, l2=1e-4, agents=2)
    theirs = of(ElasticNet(4e-4, l1_ratio=0.75, tol=1e-13, max_iter=10**5).fit(x, y))
    assert np.count_nonzero(theirs) > 900
    assert distance(vector(result), theirs) < 1e-8
    assert np.array_equal(vector(result) == 0, theirs == 0)


@pytest.mark.parametrize(
    "options", [{}, {"no_intercept": True}, {"site_intercepts": True}, {"loss": "negbin"}]
)
def test_a_wide_fit_is_the_narrow_one(options):
    x, y = words(600, 260, each=8, loss="negbin")
    table = {f"x{j}": column for j, column in enumerate(x.toarray().T, 1)} | {"y": y}
    narrow = p2padmm.simulate(table, target="y", l2=0.01, l1=0.005, agents=2, method="newton", **options)
    wide = p2padmm.simulate((x, y), l2=0.01, l1=0.005, agents=2, **options)
    assert wide.model.bulk and not narrow.model.bulk
    assert [*wide.coefficients] == [*narrow.coefficients]
    assert distance(vector(wide), vector(narrow)) < 1e-7
    for figure in ("objective", "deviance", "null_deviance", "log_likelihood", "theta"):
        assert (getattr(wide, figure) or 0) == pytest.approx(getattr(narrow, figure) or 0, rel=1e-7)


def test_the_null_deviance_keeps_the_offset():
    x, y = words(300, 700, loss="logistic")
    offset = np.linspace(-1, 2, 300)
    wide = p2padmm.simulate((sparse.hstack([offset[:, None], x]), y), loss="logistic", offset="x1", l1=0.01)
    null = p2padmm.simulate({"y": y, "o": offset}, formula="y ~ offset(o)", loss="logistic")
    assert wide.null_deviance == pytest.approx(null.deviance, rel=1e-9)


def test_admm_still_serves_when_it_is_asked_for():
    x, y = words(300, 520, each=5)
    result = p2padmm.simulate((x, y), l2=0.1, method="admm", agents=2)
    assert result.method == "admm"
    assert distance(vector(result), of(Ridge(30).fit(x.toarray(), y))) < 1e-8


def test_a_formula_names_some_columns_and_its_dot_the_rest():
    x, y = dense(120, 2_200, used=3)
    x[:, 4], x[:, 5] = np.arange(120) % 3, np.abs(x[:, 5])
    table = {f"g{j}": column for j, column in enumerate(x.T)} | {"y": y + x[:, 4] + np.log(x[:, 5])}
    result = p2padmm.simulate(table, formula="y ~ . - g7 + factor(g4) + log(g5)", l1=0.1, agents=2)
    columns = table | {"g4=1": x[:, 4] == 1, "g4=2": x[:, 4] == 2, "log(g5)": np.log(x[:, 5])}
    design = np.column_stack([columns[name] for name in [*result.coefficients][1:]])
    assert design.shape[1] == 2_201 and "g7" not in result.coefficients
    assert violation(vector(result), design, table["y"], SLOPES["squared"], l1=0.1) < 1e-10
    assert p2padmm.predict(result, table) == pytest.approx(vector(result)[0] + design @ vector(result)[1:])


@pytest.mark.slow
def test_a_text_file_of_genotypes(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 3, (60, 10_500))
    y = x[:, 0] - 2 * x[:, -1] + rng.normal(size=60)
    header = ",".join([*(f"rs{7 * j}" for j in range(10_500)), "y"])
    np.savetxt(tmp_path / "a.csv", np.c_[x, y], "%.17g", ",", header=header, comments="")
    result = p2padmm.simulate(tmp_path / "a.csv", target="y", l1=0.3, agents=1)
    assert violation(vector(result), x, y, SLOPES["squared"], l1=0.3) < 1e-10


def test_a_penalty_that_leaves_no_feature():
    x, y = dense(60, 600)
    assert vector(p2padmm.simulate((x, y), l1=100)) == pytest.approx(np.r_[y.mean(), np.zeros(600)])
    assert not vector(p2padmm.simulate((x, y), l1=100, no_intercept=True)).any()


@pytest.mark.parametrize("l1", [0.02, 0.0003])
def test_copies_of_a_column_in_use_are_singular(l1):
    x, y = words(1_500, 4_000)
    result = p2padmm.simulate((sparse.hstack([x, x[:, :1]]), y + 3 * x[:, 0].toarray()), l1=l1, agents=2)
    assert result.status == "singular"
    assert "x1 and x4001" in result.message


def test_rare_columns_that_coincide_only_earn_a_warning():
    x, y = words(300, 700)
    rare, y[:2] = sparse.csr_array(np.outer(np.arange(300) < 2, [1.0, 1.0])), 30.0
    x = sparse.hstack([x, rare])
    result = p2padmm.simulate((x, y), l1=0.02)
    assert violation(vector(result), x, y, SLOPES["squared"], l1=0.02) < 1e-9
    assert any("x701 and x702 coincide" in warning for warning in result.warnings)


def test_a_site_with_one_class_has_no_intercept():
    x, y = words(400, 700, loss="logistic")
    y[:100] = 0
    result = p2padmm.simulate((x, y), loss="logistic", l1=0.01, site_intercepts=True)
    assert result.status == "no_optimum"
    assert "intercept=0" in result.message


def test_too_few_rounds_are_not_called_converged():
    result = p2padmm.simulate(words(400, 700, loss="logistic"), loss="logistic", l2=1e-3, max_rounds=2)
    assert (result.status, result.rounds) == ("round_limit", 2)
    assert result.error_estimate > 1e-3
