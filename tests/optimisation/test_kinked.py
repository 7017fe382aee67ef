"""Quantile and hinge loss, against HiGHS and Clarabel on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import QuantileRegressor

import p2padmm
from tests.references import vector
from tests.support import cli, cli_json, public


def rows_for(seed, loss):
    """Raw columns far from one scale. Every third set has few distinct values, so that many rows tie."""
    draw = np.random.default_rng(seed)
    count, size = int(draw.integers(30, 200)), int(draw.integers(1, 6))
    plain = draw.normal(size=(count, size))
    target = plain @ draw.normal(size=size) + draw.standard_t(3, count)
    if seed % 3 == 0:
        plain, target = plain.round(), target.round()
    raw = (plain + draw.normal(0, 20, size)) * 10 ** draw.uniform(-2, 2, size)
    frame = pd.DataFrame(raw).add_prefix("x")
    frame["y"] = (target > 0) * 1.0 if loss == "hinge" else target * 10 ** draw.uniform(-3, 3)
    frame["w"] = draw.uniform(0.2, 2, count)
    return frame, draw


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("loss", ["quantile", "hinge"])
def test_the_gap_bounds_the_objective(loss, seed):
    cp = pytest.importorskip("cvxpy")
    frame, draw = rows_for(seed, loss)
    l1, l2, q = 0.02 * (seed % 2), 0.05 * (seed // 2 % 2), float(draw.choice([0.1, 0.5, 0.75]))
    options = {"quantile": q} if loss == "quantile" else {}
    result = p2padmm.simulate(
        frame,
        agents=4,
        target="y",
        weights="w",
        loss=loss,
        l1=l1,
        l2=l2,
        masked=seed > 9,
        max_rounds=2000,
        **options,
    )
    assert (result.status, result.error_checked) == ("converged", True)
    assert "bounds the objective, not the coefficients" in result.message

    x, y, w = frame.filter(like="x").to_numpy(), frame.y.to_numpy(), frame.w.to_numpy()
    unit = y.std() if options else 1.0
    level, scaled = cp.Variable(), cp.Variable(x.shape[1])
    eta, slopes = unit * (level + (x - x.mean(0)) / x.std(0) @ scaled), unit * scaled / x.std(0)
    each = (
        cp.maximum(q * (y - eta), (q - 1) * (y - eta)) if options else cp.pos(1 - cp.multiply(2 * y - 1, eta))
    )
    objective = w @ each / w.sum() + l1 * cp.norm1(slopes) + l2 / 2 * cp.sum_squares(slopes)
    least = unit * cp.Problem(cp.Minimize(objective / unit)).solve(
        cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    found = vector(result)
    level.value, scaled.value = (found[0] + x.mean(0) @ found[1:]) / unit, found[1:] * x.std(0) / unit
    assert objective.value == pytest.approx(result.objective, rel=1e-10)
    assert -1e-8 <= result.objective / least - 1 <= result.error_estimate + 1e-10


@pytest.mark.slow
def test_the_lassos_zeros_are_exact_on_the_wine_data():
    path = public("wine/winequality-red.csv")
    result = cli_json("run", path, "--agents", 4, "--target", "quality", "--loss", "quantile", "--l1", 0.01)
    table = pd.read_csv(path, sep=";")
    expected = QuantileRegressor(alpha=0.01).fit(table.drop(columns="quality"), table.quality)
    found = np.array(list(result["coefficients"].values()))[1:]
    assert result["status"] == "converged"
    assert ((found == 0) == (expected.coef_ == 0)).all()
    np.testing.assert_allclose(found, expected.coef_, atol=1e-4)


def test_perfect_fits_converge():
    x = np.arange(24.0)
    line = p2padmm.simulate(pd.DataFrame({"x": x, "y": 3 + 2 * x}), agents=3, target="y", loss="quantile")
    assert line.status == "converged"
    assert vector(line) == pytest.approx([3, 2])
    apart = pd.DataFrame({"x": x, "y": (x > 9) * 1.0})
    result = p2padmm.simulate(apart, agents=3, target="y", loss="hinge")
    assert (result.status, result.objective) == ("converged", pytest.approx(0, abs=1e-11))
    assert ((np.asarray(p2padmm.predict(result, apart)) > 0) == apart.y).all()


def test_out_of_rounds_and_a_given_penalty():
    x = np.random.default_rng(0).normal(size=(60, 2))
    frame = pd.DataFrame({"x": x[:, 0], "y": x.sum(axis=1)})
    options = {"agents": 3, "target": "y", "loss": "quantile"}
    best, cut, plain = (
        p2padmm.simulate(frame, **options, **more) for more in ({}, {"max_rounds": 7}, {"penalty": 5.0})
    )
    assert (cut.status, plain.status) == ("round_limit", "converged")
    assert 0 < 1 - best.objective / cut.objective <= cut.error_estimate
    assert plain.objective == pytest.approx(best.objective, rel=2e-8)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--loss", "quantile", "--quantile", 1], "between 0 and 1"),
        (["--quantile", 0], "Add --loss quantile"),
        (["--loss", "hinge"], "neither 0 nor 1"),
        (["--loss", "quantile", "--method", "newton"], "Use --method admm"),
        (["--loss", "quantile", "--errors", "robust"], "no likelihood"),
        (["--loss", "quantile", "--penalty", "theory"], "Use --penalty auto"),
    ],
)
@pytest.mark.slow
def test_refusals(tmp_path, options, words):
    (path := tmp_path / "rows.csv").write_text("x,y\n1,2\n2,0\n3,5\n4,4\n")
    done = cli("simulate", path, "--agents", 2, "--target", "y", *options)
    assert (done.returncode, words in done.stdout + done.stderr) == (2, True)
