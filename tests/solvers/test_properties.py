"""Seeded properties: `converged` always means within the tolerance, and every other status has its cause."""

import os

import numpy as np
import pytest
import scipy.special

import p2padmm
from tests.references import cut, distance, least_squares, optimum, separable, vector

SEEDS = range(int(os.environ.get("P2PADMM_SEEDS", "40")))
METHODS = pytest.mark.parametrize("method", ["admm", "newton"])


def network(draw):
    agents = int(draw.choice([1, 2, 3, 5, 8, 13]))
    families = ["line", "ring", "star", "complete", "tree", *["random:0.5"] * (agents > 4)]
    return agents, {"topology": str(draw.choice(families)), "seed": int(draw.integers(100))}


def awkward_rows(draw, count, width, spread=6):
    """Columns on wild scales, off centre, correlated, and one of them a step that is constant at most sites."""
    rows = draw.normal(size=(count, width)) @ (np.eye(width) + 0.5 * draw.normal(size=(width, width)))
    rows[:, 0] = np.arange(count) >= count * draw.uniform(0.2, 0.8)
    signal = rows @ draw.normal(size=width)
    return (rows + 5 * draw.normal(size=width)) * 10 ** draw.uniform(
        -spread, spread, width
    ), signal / signal.std()


def sites(draw, rows, target, agents):
    """Some sites have fewer rows than columns, and some have none."""
    return cut(rows, target, np.sort(draw.integers(0, len(target), agents - 1)))


@METHODS
@pytest.mark.parametrize("seed", SEEDS)
def test_least_squares_converges_within_the_tolerance(seed, method):
    draw = np.random.default_rng(seed)
    agents, graph = network(draw)
    rows, signal = awkward_rows(draw, int(draw.integers(12, 80)), int(draw.integers(1, 7)))
    target = (signal + draw.normal(size=len(rows))) * 10 ** draw.uniform(-6, 6)
    tolerance = float(draw.choice([1e-4, 1e-8, 1e-10]))
    result = p2padmm.simulate(sites(draw, rows, target, agents), tolerance=tolerance, method=method, **graph)
    assert result.status == "converged", result.message
    assert distance(vector(result), least_squares(rows, target)) <= tolerance


@pytest.mark.parametrize("seed", SEEDS)
def test_a_scalar_penalty_that_suits_the_data_converges(seed):
    draw = np.random.default_rng(seed)
    agents, graph = network(draw)
    rows = draw.normal(size=(12 * agents, 2))
    target = rows @ draw.normal(size=2) + 1 + draw.normal(size=len(rows))
    penalty, tolerance = 10 ** draw.uniform(0, 1), 10 ** draw.uniform(-8, -3)
    result = p2padmm.simulate(
        sites(draw, rows, target, agents), penalty=penalty, tolerance=tolerance, **graph
    )
    assert result.status == "converged", result.message
    assert distance(vector(result), least_squares(rows, target)) <= tolerance


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_any_scalar_penalty_is_right_or_says_how_wrong_it_is(seed):
    draw = np.random.default_rng(seed)
    agents, graph = network(draw)
    rows, signal = awkward_rows(draw, 40, 2, spread=draw.choice([0, 6]))
    target = signal + draw.normal(size=len(rows))
    data = sites(draw, rows, target, agents)
    result = p2padmm.simulate(
        data, penalty=10 ** draw.uniform(-2, 3), max_rounds=300, tolerance=1e-3, **graph
    )
    error = distance(vector(result), least_squares(rows, target))
    if result.status == "converged":
        assert error <= 1e-3
    else:
        # The estimate is the larger of two measures, of which this error is one.
        assert (result.status, result.rounds) == ("round_limit", 300)
        assert error <= result.error_estimate * (1 + 1e-6) + 1e-12


def huber_objective(x, rows, target, delta, l1, l2):
    loss = scipy.special.huber(delta, x[0] + rows @ x[1:] - target).mean()
    return loss + l1 * np.abs(x[1:]).sum() + l2 * x[1:] @ x[1:] / 2


# Seed 1165 has an optimum of zero, and 2911 many optima.
@pytest.mark.parametrize("seed", sorted({*SEEDS, 1165, 2911}))
@METHODS
def test_every_loss_and_regulariser_reaches_the_pooled_optimum(seed, method):
    draw = np.random.default_rng(seed)
    agents, graph = network(draw)
    rows, signal = awkward_rows(draw, int(draw.integers(60, 200)), int(draw.integers(1, 6)), spread=2)
    loss = ["squared", "logistic", "poisson", "huber"][seed % 4]
    target = {
        "squared": signal + draw.normal(size=len(rows)),
        "logistic": (signal - signal.mean() + draw.logistic(size=len(rows)) > 0) * 1.0,
        "poisson": draw.poisson(np.exp(signal + draw.uniform(0, 6))) * 1.0,
        "huber": signal + draw.standard_cauchy(len(rows)),
    }[loss]
    l1, l2 = draw.choice([0, 1], 2) * 10 ** draw.uniform(-3, -1, 2)
    delta = 10 ** draw.uniform(-1, 1) if loss == "huber" else None
    data = sites(draw, rows, target, agents)
    result = p2padmm.simulate(data, loss=loss, l1=l1, l2=l2, huber_delta=delta, method=method, **graph)
    if result.status == "no_optimum":
        assert separable(rows, target, loss)
        return
    assert result.status == "converged", result.message
    expected = optimum(rows, target, loss, l1=l1, l2=l2, delta=delta)
    if any("equally well" in warning for warning in result.warnings):
        # Huber's optimum is not unique here, so the two need only be equally good.
        assert huber_objective(vector(result), rows, target, delta, l1, l2) == pytest.approx(
            huber_objective(expected, rows, target, delta, l1, l2), rel=1e-12
        )
    elif not expected.any():
        assert np.linalg.norm(vector(result)) < 1e-15
        assert not vector(result)[1:].any()
    else:
        assert distance(vector(result), expected) < 1e-7
        assert np.array_equal(vector(result) == 0, expected == 0)


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("seed", SEEDS[::2])
def test_gamma_reaches_the_pooled_optimum(seed, method):
    draw = np.random.default_rng(seed)
    agents, graph = network(draw)
    rows, signal = awkward_rows(draw, int(draw.integers(60, 200)), int(draw.integers(1, 6)), spread=2)
    target = draw.gamma(10 ** draw.uniform(-0.3, 1), np.exp(signal + draw.uniform(-5, 5)))
    l1, l2 = draw.choice([0, 1], 2) * 10 ** draw.uniform(-3, -1, 2)
    result = p2padmm.simulate(
        sites(draw, rows, target, agents), loss="gamma", l1=l1, l2=l2, method=method, **graph
    )
    assert result.status == "converged", result.message
    assert distance(vector(result), optimum(rows, target, "gamma", l1=l1, l2=l2)) < 1e-7


# With seed 96 the rare column's curvature underflows, and the step along it with it.
@pytest.mark.slow
@pytest.mark.parametrize("seed", sorted({*SEEDS, 96}))
@METHODS
def test_no_optimum_is_said_exactly_when_the_data_are_separable(seed, method):
    draw = np.random.default_rng(seed)
    agents, graph = network(draw)
    loss, count = ["logistic", "poisson"][seed % 2], int(draw.integers(12, 60))
    rare = np.arange(count) < draw.integers(1, 4)
    rows = np.column_stack([rare, draw.normal(size=(count, 2))]) * 10 ** draw.uniform(-3, 3, 3)
    signal = rows[:, 1] / rows[:, 1].std() * draw.uniform(0, 6)
    target = (
        (signal + draw.logistic(size=count) > 0)
        if loss == "logistic"
        else draw.poisson(np.exp(signal / 4 - 0.5))
    )
    result = p2padmm.simulate(sites(draw, rows, target * 1.0, agents), loss=loss, method=method, **graph)
    assert result.status == ("no_optimum" if separable(rows, target * 1.0, loss) else "converged"), (
        result.message
    )


@pytest.mark.parametrize("seed", SEEDS[::4])
@METHODS
def test_nearly_collinear_columns_are_right_or_singular(seed, method):
    draw = np.random.default_rng(seed)
    agents, graph = network(draw)
    base, gap = draw.integers(-50, 50, (40, 3)) * 1.0, 2.0 ** -draw.integers(5, 30)
    target = base @ [1, 2, 3] + 20 * draw.normal(size=40)
    # The columns mix exactly, so the well-conditioned fit gives the answer.
    rows = np.column_stack([base[:, 0], base[:, 0] + gap * base[:, 1], base[:, 2]])
    intercept, first, second, third = least_squares(base, target)
    result = p2padmm.simulate(sites(draw, rows, target, agents), method=method, **graph)
    if result.status == "singular":
        assert gap < 1e-4
        assert "x1 and x2" in result.message
    else:
        assert result.status == "converged"
        assert distance(vector(result), [intercept, first - second / gap, second / gap, third]) <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[::4])
@METHODS
def test_the_lasso_with_more_columns_than_rows(seed, method):
    draw = np.random.default_rng(seed)
    agents, graph = network(draw)
    rows = draw.normal(size=(20, 45))
    target = rows[:, :3] @ [3, -2, 1] + draw.normal(size=20)
    result = p2padmm.simulate(sites(draw, rows, target, agents), l1=0.2, method=method, **graph)
    assert result.status == "converged", result.message
    assert distance(vector(result), optimum(rows, target, "squared", l1=0.2)) < 1e-7
