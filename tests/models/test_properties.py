"""Seeded properties of the models with more than one predictor's rows: on any split, the optimum or its absence."""

import numpy as np
import pandas as pd
import pytest
import scipy.special

import p2padmm
from tests.models.studies import assert_stationary, falls_for_ever, partial_likelihood
from tests.references import vector, with_ones
from tests.solvers.test_properties import SEEDS, awkward_rows, network

each_seed = pytest.mark.parametrize("seed", SEEDS[::2])


def study(draw, most):
    """Rows with a rare indicator, which often leaves no optimum. Some sites have few rows, or none."""
    agents, graph = network(draw)
    z, signal = awkward_rows(draw, int(draw.integers(25, most)), int(draw.integers(1, 4)), spread=2)
    z = np.column_stack([z, draw.permutation(len(z)) < draw.integers(2, 8)])
    rows = (
        pd.DataFrame(z)
        .add_prefix("z")
        .assign(w=draw.choice([1, 1, 0.3, 2], len(z)), site=draw.integers(agents, size=len(z)))
    )
    l1, l2 = draw.choice([0, 0, 1], 2) * 10 ** draw.uniform(-3, -1, 2)
    options = {
        "features": list(rows)[:-2],
        "weights": "w",
        "l1": l1,
        "l2": l2,
        "method": draw.choice([None, None, "newton"]),
    }

    def fit(**model):
        return p2padmm.simulate(
            [rows[rows.site == k] for k in range(agents)], agents=agents, **options | graph | model
        )

    return rows, z, signal - signal.mean(), fit, (l1, l2)


@pytest.mark.slow
@each_seed
def test_cox(seed):
    draw = np.random.default_rng(seed)
    rows, z, signal, fit, (l1, l2) = study(draw, 120)
    common, time = draw.random() < 0.5, draw.exponential(np.exp(-draw.uniform(0, 3) * signal))
    rows["time"] = np.ceil(time * 4) if draw.random() < 0.5 else time
    rows["entry"] = rows.time * draw.uniform(size=len(z)) * (draw.random(len(z)) < 0.3)
    rows["event"], rows["ward"] = (
        draw.binomial(1, 0.6, len(z)),
        draw.integers(draw.integers(1, 3), size=len(z)),
    )
    rows["stratum"] = rows.ward + 2 * rows.site * (not common)
    result = fit(
        loss="cox", target="event", time="time", entry="entry", strata="ward", common_baseline=bool(common)
    )
    entry, time, stratum = rows[["entry", "time", "stratum"]].to_numpy().T
    at_risk = (stratum[:, None] == stratum) & (entry < time[:, None]) & (time >= time[:, None])
    ends, others = np.nonzero(at_risk & (rows.event.to_numpy() == 1)[:, None])
    leads = (z[ends] - z[others]) / z.std(axis=0)
    if not (l1 or l2) and np.linalg.matrix_rank(leads, 1e-9) < z.shape[1]:
        assert result.status == "singular", result.message
    elif not (l1 or l2) and falls_for_ever(leads):
        assert result.status == "no_optimum", result.message
    else:
        assert result.status == "converged", result.message
        loss, gradient = partial_likelihood(vector(result), rows, list(result.coefficients))
        assert_stationary(gradient / rows.w.sum(), vector(result), z.std(axis=0), l1, l2)
        assert result.log_likelihood == pytest.approx(-loss, rel=1e-9, abs=1e-12)


def assert_regression_is_stationary(slopes, rows, z, x, penalties):
    """`slopes` are the rows', by their linear predictor. The intercept's condition lets the columns be centred."""
    pull = (slopes * rows.w / rows.w.sum()).to_numpy()
    assert abs(pull.sum()) < 1e-9
    assert_stationary(pull @ (z - z.mean(axis=0)), x[1:], z.std(axis=0), *penalties)


@pytest.mark.slow
@each_seed
def test_multinomial(seed):
    draw = np.random.default_rng(seed)
    rows, z, signal, fit, penalties = study(draw, 200)
    drawn = np.outer(signal, draw.normal(size=draw.integers(2, 5)))
    rows["y"] = classes = np.unique(
        (drawn + draw.gumbel(size=drawn.shape)).argmax(axis=1), return_inverse=True
    )[1]
    result, own = fit(loss="multinomial", target="y"), np.eye(classes.max() + 1)
    standard = with_ones((z - z.mean(axis=0)) / z.std(axis=0))
    leads = np.array(
        [
            np.kron((own[y] - other)[1:], row)
            for y, row in zip(classes, standard, strict=True)
            for other in own
        ]
    )
    if not any(penalties) and falls_for_ever(leads):
        assert result.status == "no_optimum", result.message
        return
    assert result.status == "converged", result.message
    x = vector(result).reshape(len(own) - 1, -1)
    chances = scipy.special.softmax(np.column_stack([0 * signal, with_ones(z) @ x.T]), axis=1)
    for slopes, part in zip((chances - own[classes]).T[1:], x, strict=True):
        assert_regression_is_stationary(slopes, rows, z, part, penalties)


@pytest.mark.slow
@each_seed
def test_negative_binomial(seed):
    draw = np.random.default_rng(seed)
    rows, z, signal, fit, penalties = study(draw, 200)
    theta = 10 ** draw.uniform(-1, 2)
    rows["y"] = y = draw.poisson(
        np.exp(signal / 2 + draw.uniform(0, 6)) * draw.gamma(theta, 1 / theta, len(z))
    )
    result = fit(loss="negbin", target="y")
    if result.status == "no_optimum":
        poisson = fit(loss="poisson", target="y")
        if poisson.status != "no_optimum":
            mu = np.exp(with_ones(z) @ vector(poisson))
            assert rows.w @ ((y - mu) ** 2 - y) < 0
        return
    assert result.status == "converged", result.message
    mu, theta = np.exp(with_ones(z) @ vector(result)), result.theta
    assert_regression_is_stationary(
        (mu - y) / (1 + mu / theta) / (1 + min(theta, y.mean())),
        rows,
        z,
        vector(result),
        np.divide(penalties, 1 + min(theta, y.mean())),
    )
    score = (
        scipy.special.digamma(y + theta)
        - scipy.special.digamma(theta)
        - np.log1p(mu / theta)
        + (mu - y) / (mu + theta)
    )
    assert abs(theta * rows.w @ score) < 1e-7 * len(y)
