"""Each verdict on made-up runs whose truth is known."""

import numpy as np
import pytest

from p2padmm.paper.samples import THETAS, theta_column
from p2padmm.paper.studies import half_of_c_t, imbalance, objective, trend
from p2padmm.paper.table3 import RATIOS


@pytest.mark.parametrize(("slope", "verdict"), [(1, "holds"), (-1, "does not hold"), (0, "undecided")])
def test_a_trend(slope, verdict):
    rows = [
        {"x": x, "rate": slope * x + noise}
        for x, noise in enumerate(np.random.default_rng(0).normal(size=50))
    ]
    assert trend(rows, "x", slower=True).verdict == verdict


def test_a_factor_that_never_varies_decides_nothing():
    assert (
        trend([{"x": 2, "rate": rate} for rate in (0.1, 0.2, 0.3)], "x", slower=True).verdict == "undecided"
    )


@pytest.mark.parametrize(("good", "verdict"), [(100, "holds"), (75, "holds in part"), (10, "does not hold")])
def test_half_of_c_t(good, verdict):
    rows = [
        {"kappa_g": 2}
        | {theta_column(theta): 0.5 if theta == (0.5 if i < good else 0.1) else 0.9 for theta in THETAS}
        for i in range(100)
    ]
    found = half_of_c_t(rows)
    assert (found.verdict, found.value) == (verdict, good / 100)


@pytest.mark.parametrize(
    ("rising", "verdict"), [(RATIOS, "holds"), ([1.0], "holds in part"), ([], "does not hold")]
)
def test_the_objective_is_judged_for_each_ratio(rising, verdict):
    noise = np.random.default_rng(0)
    rows = [
        {
            "p": p,
            "seed": (p, graph),
            "kappa_f": 10**k,
            "rate": 0.5 + graph / 20 + (k if p in rising else -k) / 100 + noise.normal(0, 1e-3),
        }
        for p in RATIOS
        for graph in range(5)
        for k in range(5)
    ]
    assert objective(rows).verdict == verdict


@pytest.mark.parametrize(
    ("effect", "kappa_g_shift", "verdict"),
    [(-0.01, 0, "holds"), (-0.01, 1, "holds in part"), (0.01, 0, "does not hold"), (-0.01, 50, "undecided")],
)
def test_imbalance_is_judged_at_equal_kappa_g(effect, kappa_g_shift, verdict):
    rows = [
        {"imbalance": imbalance, "kappa_g": kappa_g, "rate": kappa_g / 10 + effect * imbalance}
        for imbalance in (0, 1)
        for kappa_g in np.linspace(2, 4, 100) + kappa_g_shift * imbalance
    ]
    assert imbalance(rows).verdict == verdict
