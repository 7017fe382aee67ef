"""The fits that are pinned, by name. A sample refers to each, so add cases and never change one."""

import random
from pathlib import Path

import numpy as np

import p2padmm

SAMPLES = Path(__file__).parent / "samples"
TABLE = SAMPLES / "table.csv"


def drawn(seed, *shape):
    """Numbers from -1 to 1, by the one generator whose stream is promised never to change."""
    draw = random.Random(seed).random
    return np.array([2 * draw() - 1 for _ in range(np.prod(shape))]).reshape(shape)


def wide():
    from scipy import sparse

    rows = drawn(0, 90, 210)
    rows[abs(rows) < 0.6] = 0
    return sparse.csr_matrix(rows), rows[:, :3] @ [3.0, -2.0, 1.0] + 0.3 * drawn(1, 90)


def overdispersed():
    x, noise = drawn(2, 2, 90)
    return {"x": x, "count": np.floor(np.exp(1.5 + x + 1.5 * noise))}


def gradients():
    def site(points):
        def lengths(x):
            return np.sqrt(0.1 + np.sum((x - points) ** 2, axis=1))

        return p2padmm.Objective(
            ["east", "north"],
            value=lambda x: lengths(x).sum(),
            gradient=lambda x: ((x - points) / lengths(x)[:, None]).sum(axis=0),
        )

    return [site(3 + points) for points in drawn(3, 3, 8, 2)]


def proxes():
    """Each site has half the squared distance to a point of its own, and no coefficient may pass 2."""

    def site(centre):
        return p2padmm.Objective(3, prox=lambda v, rho: np.minimum((centre + rho * v) / (1 + rho), 2))

    return [site(centre) for centre in drawn(4, 3, 3) + np.array([-1, 1, 3])]


def plants():
    import cvxpy as cp

    def plant(cost, demand):
        output, reserve = cp.Variable(name="output"), cp.Variable(name="reserve")
        spent = cost * output + 0.01 * output**2 + (reserve - cost) ** 2
        problem = cp.Problem(cp.Minimize(spent), [output >= 0, output <= 100])
        return p2padmm.from_cvxpy(problem, shared={"reserve": reserve}, balance={"power": demand - output})

    return {"coal": plant(10, 30), "gas": plant(20, 70), "oil": plant(50, 50)}


_LINEAR = {"data": TABLE, "target": "y", "features": "a,b,c,kind", "categorical": "kind", "agents": 5}
_MODELS = {
    "squared": _LINEAR,
    "ridge": _LINEAR | {"l2": 0.3, "weights": "w", "topology": "star"},
    "lasso": _LINEAR | {"l1": 0.2},
    "logistic": _LINEAR | {"target": "sick", "loss": "logistic", "topology": "line"},
    "poisson": _LINEAR | {"target": "visits", "loss": "poisson", "offset": "log_days"},
    "huber": _LINEAR | {"loss": "huber", "huber_delta": 1.0, "topology": "tree"},
}
_FIRST = {
    "synthetic": {},
    "synthetic, theory": {"penalty": "theory", "kappa_f": 10, "topology": "random:0.4", "seed": 2},
    "synthetic, algorithm 1": {"penalty": 0.7, "agents": 6},
    "synthetic, dgd": {"method": "dgd", "max_rounds": 40},
    "logistic, dgd": _MODELS["logistic"] | {"method": "dgd", "max_rounds": 40},
    "squared, site intercepts": _LINEAR | {"site_intercepts": True},
    "logistic, algorithm 1 to the end": _MODELS["logistic"] | {"penalty": 1.0, "l2": 0.05},
    **{f"{name}, auto": options for name, options in _MODELS.items()},
    **{
        f"{name}, algorithm 1": options | {"penalty": 10.0, "max_rounds": 150}
        for name, options in _MODELS.items()
    },
}


def _of(formula=None, **options):
    return {"data": TABLE, "agents": 3, "formula": formula} | options


_SECOND = {
    "interaction, subset": _of("y ~ a*factor(kind)", subset="b > -1", baseline={"kind": "q"}),
    "learned transforms": _of("y ~ poly(a, 2) + scale(b) + rcs(c, 3) + cut(visits, 2)"),
    "logistic, masked, term tests": _of(
        "sick ~ a + factor(kind)", loss="logistic", masked=True, test_terms=True
    ),
    "logistic, trials, newton": _of("cbind(visits, w) ~ a", loss="logistic", method="newton"),
    "poisson, scaled": _of("visits ~ a + offset(log_days)", loss="poisson", errors="scaled"),
    "robust errors": _of("y ~ a + b", errors="robust", weights="w"),
    "clusters, masked newton": _of("y ~ a + b", cluster="visits", masked=True, method="newton"),
    "negbin": _of("count ~ x", data=overdispersed, loss="negbin"),
    "gamma": _of("exp(y / 4) ~ a + b", loss="gamma"),
    "multinomial": _of("kind ~ a", loss="multinomial"),
    "cox": _of("Surv(visits + 1, sick) ~ a + b + strata(kind)", loss="cox"),
    "cox, common baseline": _of("Surv(visits + 1, sick) ~ a + b", loss="cox", common_baseline=True),
    "huber, masked": _of("y ~ a + b", loss="huber", huber_delta=1.0, masked=True),
    "quantile": _of("y ~ a", loss="quantile", quantile=0.7, l2=0.1),
    "hinge": _of("sick ~ a + b", loss="hinge", l2=0.1),
    "elastic net": _of("y ~ a + b + c + w", l1=0.2, l2=0.1),
    "cross-validation": _of("y ~ a + b + c + w", l1="cv", folds=3),
    "wide": _of(data=wide, l1=0.1),
    "a fixed penalty": _of("y ~ a + b", penalty=10.0),
    "dgd": _of("y ~ a + b", method="dgd", max_rounds=40),
    "description": _of(describe="a,kind", categorical="kind", by="sick"),
    "description, masked": _of(describe="y,visits", masked=True),
    "gradients": {"data": gradients},
    "proxes": {"data": proxes},
    "cvxpy": {"data": plants},
    "no such column": _of("y ~ height"),
    "collinear": _of("y ~ a + I(2 * a)"),
    "separated": _of("a > 0 ~ a", loss="logistic"),
    "too few rows": _of("y ~ a", min_rows=50),
    "masks over two sites": _of("y ~ a", masked=True, agents=2),
}
FITS = _FIRST | _SECOND
LATEST = list(_SECOND)


def fit(name, **more):
    options = FITS[name] | more
    data = options.pop("data", None)
    return p2padmm.simulate(data() if callable(data) else data, **options)
