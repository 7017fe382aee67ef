"""Objectives of the user's own."""

import runpy

import numpy as np
import pytest
import scipy.optimize
from scipy.special import expit

import p2padmm
from p2padmm import Objective
from tests.references import distance, vector
from tests.support import ROOT, cli_json

SENSORS = ROOT / "docs" / "examples" / "sensors.py"


def smooth_site(rows, target, *, hessian):
    return Objective(
        rows.shape[1],
        value=lambda x: np.sum(np.logaddexp(0, rows @ x) - target * (rows @ x)),
        gradient=lambda x: rows.T @ (expit(rows @ x) - target),
        hessian=(lambda x: rows.T * (expit(rows @ x) * expit(-rows @ x)) @ rows) if hessian else None,
    )


def bowl(centre, **changes):
    parts = {"value": lambda x: np.sum((x - centre) ** 2), "gradient": lambda x: 2 * (x - centre)}
    return Objective(2, **parts | changes)


@pytest.mark.parametrize("hessian", [True, False])
@pytest.mark.parametrize("scales", [[1, 1, 1], [1e-4, 1, 1e5]])
def test_a_smooth_objective_on_any_scale(hessian, scales):
    draw = np.random.default_rng(0)
    rows = draw.normal(size=(120, 3))
    target = (rows.sum(axis=1) + draw.logistic(size=120) > 0) * 1.0
    expected = scipy.optimize.root(
        smooth_site(rows, target, hessian=False).gradient, np.zeros(3), tol=1e-14
    ).x
    result = p2padmm.simulate(
        [smooth_site(rows[i::5] * scales, target[i::5], hessian=hessian) for i in range(5)]
    )
    assert result.status == "converged"
    np.testing.assert_allclose(vector(result), expected / scales, rtol=1e-8)
    assert result.error_checked == hessian
    assert ("estimate" in result.message) != hessian


@pytest.mark.parametrize("curvature", [1e-5, 1, 1e6])
@pytest.mark.parametrize("topology", ["line", "complete"])
def test_with_only_a_proximal_solver_the_penalty_adapts(curvature, topology):
    centres = np.random.default_rng(0).normal(size=(7, 3)) + np.array([3, 0, -3])

    def site(centre):
        return Objective(
            3, prox=lambda v, rho: np.clip((curvature * centre + rho * v) / (curvature + rho), -2, 2)
        )

    result = p2padmm.simulate([site(centre) for centre in centres], topology=topology)
    assert (result.status, result.error_checked, "estimate" in result.message) == ("converged", False, True)
    assert distance(vector(result), centres.mean(axis=0).clip(-2, 2)) < 1e-8
    assert result.rounds < 700


@pytest.mark.slow
def test_the_sensor_example_over_sockets():
    example = runpy.run_path(str(SENSORS))
    normals, distances = zip(*(example["sighting"](str(i)) for i in range(6)), strict=True)
    expected = scipy.optimize.lsq_linear(np.array(normals), distances, example["ROOM"], method="bvls").x
    result = cli_json("run", "--objective", f"{SENSORS}:make", "--agents", 6)
    assert result["status"] == "converged"
    assert result["coefficients"] == pytest.approx({"east": expected[0], "north": 6.0}, rel=1e-8)


def test_closures_reach_their_processes_and_names_are_matched():
    def site(names, centre):
        return Objective(names, lambda x: np.sum((x - centre) ** 2), lambda x: 2 * (x - centre))

    result = p2padmm.run(
        {"left": site(["u", "v"], np.array([1, 10])), "right": site(["v", "u"], np.array([20, 3]))}
    )
    assert result.coefficients == pytest.approx({"u": 2, "v": 15})


def fails(x):
    raise ValueError("patient 17")


@pytest.mark.parametrize("penalty", ["auto", 1.0])
@pytest.mark.parametrize(
    ("broken", "words"),
    [
        (bowl(1, gradient=fails), "gradient raised ValueError"),
        (bowl(1, gradient=lambda x: np.ones(3)), "returned shape (3,)"),
        (bowl(1, prox=lambda v, rho: v * np.nan), "the local solve failed"),
        (bowl(1, gradient=lambda x: 2 * (x + 50)), "converge"),
        (Objective(2, lambda x: -np.sum(x**4) - x.sum(), lambda x: -4 * x**3 - 1), ""),
        (Objective(2), "needs both value and gradient"),
        (Objective(["a", "b"], np.sum, np.ones_like), "has no coefficient"),
    ],
)
def test_a_local_solver_that_fails_is_reported(broken, words, penalty):
    result = p2padmm.simulate([bowl(0), bowl(2), broken], penalty=penalty, max_rounds=600)
    assert result.status in ("bad_input", "round_limit", "singular")
    assert words in result.message
    assert "internal error" not in result.message


def test_a_flat_direction_is_singular():
    ridge = Objective(
        ["a", "b"],
        lambda x: (x.sum() - 1) ** 2,
        lambda x: np.full(2, 2 * (x.sum() - 1)),
        lambda x: np.full((2, 2), 2),
    )
    result = p2padmm.simulate([ridge, ridge])
    assert (result.status, "a and b" in result.message) == ("singular", True)
