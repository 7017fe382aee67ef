"""Wide problems, and a judge of an answer that shares no code with the solvers."""

import numpy as np
from scipy import sparse
from scipy.special import expit

SLOPES = {
    "squared": lambda eta, y: eta - y,
    "logistic": lambda eta, y: expit(eta) - y,
    "poisson": lambda eta, y: np.exp(eta) - y,
    "gamma": lambda eta, y: 1 - y * np.exp(-eta),
    "huber": lambda eta, y: np.clip(eta - y, -1.0, 1.0),
}


def dense(rows, columns, used=20, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns))
    return x, x[:, :used] @ rng.normal(size=used) + rng.normal(size=rows)


def words(rows, columns, each=20, loss="squared", seed=0):
    """Like a text's counts, some columns are common and most are rare."""
    rng = np.random.default_rng(seed)
    at = np.repeat(np.arange(rows), each), (columns * rng.random(rows * each) ** 3).astype(int)
    x = sparse.csr_array((rng.random(rows * each) + 0.2, tuple(map(np.int32, at))), (rows, columns))
    eta = x[:, :30] @ rng.normal(size=min(30, columns)) / 2
    draws = {
        "logistic": lambda: rng.random(rows) < expit(eta),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "negbin": lambda: rng.poisson(np.exp(eta) * rng.gamma(1.0, size=rows)),
        "gamma": lambda: rng.gamma(3.0, np.exp(eta) / 3),
    }
    return x, np.asarray(draws.get(loss, lambda: eta + rng.standard_t(4, size=rows))(), float)


def vector(result):
    assert result.status == "converged", result.message
    return np.array([*result.coefficients.values()])


def distance(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def of(estimator):
    return np.r_[estimator.intercept_, np.ravel(estimator.coef_)]


def violation(coefficients, x, y, slope, l1=0.0, l2=0.0, weights=1.0, offset=0.0):
    """How far the conditions for an optimum are from holding. The intercept comes first."""
    w, weights = coefficients[1:], np.broadcast_to(weights, len(y))
    pull = weights * slope(coefficients[0] + x @ w + offset, y) / weights.sum()
    gradient = x.T @ pull + l2 * w
    each = np.where(w == 0, np.maximum(np.abs(gradient) - l1, 0), gradient + l1 * np.sign(w))
    return max(np.abs(each).max(), abs(pull.sum()))
