"""What `converged` and `no_optimum` rest on, where sites give only a prox."""

import os
from collections import Counter

import numpy as np
import pytest
from scipy.optimize import nnls

import p2padmm
from benchmarks.proxes import Piecewise, least_deviations
from p2padmm import Objective
from tests.optimisation.problems import problem
from tests.optimisation.sites import bowl, distance_to, half_space, ramp
from tests.references import distance, vector

SEEDS = int(os.environ.get("P2PADMM_SEEDS", "0"))


@pytest.mark.slow
def test_no_wrong_converged_at_any_scale(capsys):
    tried, converged = Counter(), Counter()
    for seed in range(SEEDS or 30):
        case = problem(seed)
        result = p2padmm.simulate(case.sites, max_rounds=2000 if SEEDS else 800, **case.options)
        assert result.status in ("converged", "round_limit"), (seed, result.message)
        tried[case.spread] += 1
        if result.status == "converged":
            converged[case.spread] += 1
            error = np.linalg.norm(vector(result) - case.optimum)
            assert error <= case.options["tolerance"] * np.linalg.norm(case.optimum), seed
    with capsys.disabled():
        for spread in sorted(tried) if SEEDS else ():
            print(
                f"\nunits within 1e±{spread} of their mean: {converged[spread]} of {tried[spread]} converged"
            )
    # A stop that never says converged is never wrong, so it must also say so often enough.
    assert converged[0] >= 0.9 * tried[0] > 0
    assert converged.total() >= 0.75 * tried.total()


@pytest.mark.slow
def test_rounding_in_a_huge_centre_does_not_excuse_a_gap_in_a_tiny_variable():
    case = problem(602)
    result = p2padmm.simulate(case.sites, max_rounds=2000, **case.options)
    assert result.status in ("converged", "round_limit")
    assert result.status == "round_limit" or distance(vector(result), case.optimum) <= 1e-8


@pytest.mark.slow
def test_a_bound_does_not_hide_a_slow_direction():
    def site(rows):
        target = rows @ [3, 5, 2]
        return Objective(
            3, prox=lambda v, rho: nnls(np.r_[rows, rho**0.5 * np.eye(3)], np.r_[target, rho**0.5 * v])[0]
        )

    rows = np.random.default_rng(1).normal(size=(4, 12, 3)) * [1, 1e-6, 1]
    result = p2padmm.simulate(list(map(site, rows)), max_rounds=800)
    assert result.status == "round_limit" or distance(vector(result), [3, 5, 2]) < 1e-8


@pytest.mark.parametrize("weak", [1e-10, 1e-12, 1e-20, 1e-30])
@pytest.mark.parametrize("low", [0, -np.inf])
def test_a_steep_direction_does_not_hide_a_nearly_flat_one(weak, low):
    sites = [bowl(centre, [1, weak], low) for centre in ([2, 4], [3, 5], [4, 6])]
    result = p2padmm.simulate(sites, max_rounds=1000)
    if result.status != "round_limit" or weak >= 1e-12:
        assert result.status == "converged"
        assert distance(vector(result), [3, 5]) < 1e-8


def test_kinks_in_variables_of_unlike_units():
    draw = np.random.default_rng(0)
    rows = draw.normal(size=(4, 6, 4))
    rows, levels = rows * [1, 10, 100, 300], rows.sum(axis=2) + draw.laplace(size=(4, 6))
    sites = [
        Objective(4, prox=Piecewise(4, None, (a, b, -1.0, 1.0))) for a, b in zip(rows, levels, strict=True)
    ]
    result = p2padmm.simulate(sites, max_rounds=2000)
    assert result.status == "converged"
    assert distance(vector(result), least_deviations(rows.reshape(-1, 4), levels.ravel())) < 1e-8


@pytest.mark.parametrize("angle", [1e-2, 1e-3, 1e-7])
def test_nearly_parallel_constraints_are_neither_infeasible_nor_met(angle):
    sites = [half_space([-angle, side], -5 * angle) for side in (1, -1)] + [bowl([0, 0])]
    result = p2padmm.simulate(sites, max_rounds=1000)
    if result.status != "round_limit" or angle > 1e-7:
        assert result.status == "converged"
        assert distance(vector(result), [5, 0]) < 1e-8


@pytest.mark.parametrize("worth", [1e-12, 1e-8, 1, 1e8, 1e12])
def test_the_answer_does_not_depend_on_the_objectives_units(worth):
    result = p2padmm.simulate([bowl(10.0, worth, 1 + i / 10) for i in range(3)] + [distance_to(0.0, worth)])
    assert result.status == "converged"
    assert vector(result) == pytest.approx([10 - 1 / 3], rel=1e-8)


@pytest.mark.parametrize("worth", [1e-6, 1, 1e6])
def test_a_tie_gives_one_optimum(worth):
    result = p2padmm.simulate([distance_to([point, 5.0], worth) for point in (1.0, 2, 3, 4)])
    assert (result.status, "one of several" in result.message) == ("converged", True)
    first, second = vector(result)
    assert 2 - 1e-8 <= first <= 3 + 1e-8
    assert second == pytest.approx(5, rel=1e-8)


def test_ties_of_other_kinds():
    def along(level):
        return Objective(2, prox=lambda v, rho: np.linalg.solve(1 + rho * np.eye(2), level + rho * v))

    face = [half_space([1, 2], 4, slope=[-1, -2]), ramp([0, 0], 0, 9)]
    for sites, normal, level in (
        ([along(1.0), along(3.0)], [1, 1], 2),
        ([along(2.0), along(2.0)], [1, 1], 2),
        (face, [1, 2], 4),
        ([bowl([1, 1], [1, 0]), bowl([3, 3], [1, 0])], [1, 0], 2),
    ):
        result = p2padmm.simulate(sites)
        assert result.status == "converged"
        assert vector(result) @ normal == pytest.approx(level, rel=1e-8)
    result = p2padmm.simulate([half_space([-1, -1], -2), half_space([1, -1], -1), ramp([0, 0], -9, 9)])
    assert result.status == "converged"
    assert min(vector(result) @ [1, 1] - 2, vector(result) @ [-1, 1] - 1) > -1e-8


@pytest.mark.parametrize(
    "sites",
    [
        [bowl([1, -2]), bowl([-1, 2]), bowl([0, 0])],
        [bowl([0.1, -2]), bowl([0.2, 3]), bowl([-0.3, -1])],
        [bowl([0.5, -0.3]), distance_to([0, 0])],
        [bowl([0, 0], start=[3, 4])] * 2,
    ],
)
def test_an_optimum_at_zero(sites):
    result = p2padmm.simulate(sites)
    assert (result.status, vector(result).tolist()) == ("converged", [0, 0])


@pytest.mark.parametrize("penalty", ["auto", 1.0])
@pytest.mark.parametrize(
    ("sites", "word"),
    [
        ([ramp([0, 0], 0, 1), ramp([0, 0], 2, 3), ramp([0, 0], -9, 9)], "infeasible"),
        ([bowl([1, 2], high=1), bowl([5, 5], low=1.001)], "infeasible"),
        ([half_space([1, 1], 1), half_space([-1, 0], -1, [1, 1]), half_space([0, -1], -1)], "infeasible"),
        ([ramp([-1e3, 0], 0, [np.inf, 1]), ramp([-1e3, 0], [0, 2], np.inf)], "infeasible"),
        ([ramp([-1, 1], 0, np.inf)] * 3, "unbounded"),
        ([half_space([1, -1], 1, [-1, -1]), half_space([-1, 1], 1), half_space([-1, 0], -5)], "unbounded"),
        ([ramp([0, -1e-6], -np.inf, np.inf), bowl([4, 0], [1, 0])], "unbounded"),
        ([ramp(-1.0, 0, np.inf)], "unbounded"),
    ],
)
def test_infeasible_and_unbounded_are_told_apart(sites, word, penalty):
    result = p2padmm.simulate(sites, max_rounds=1000, penalty=penalty)
    assert result.status == "no_optimum"
    assert [each for each in ("infeasible", "unbounded") if each in result.message] == [word]


def test_a_far_optimum_is_not_unbounded_and_steep_bowls_are_not_infeasible():
    for sites, optimum in (([ramp(-1e-8, 0, 1e12)] * 2, 1e12), ([bowl(1.0, 1e24), bowl(3.0, 1e24)], 2)):
        result = p2padmm.simulate(sites)
        assert result.status == "converged"
        assert vector(result) == pytest.approx([optimum], rel=1e-8)


@pytest.mark.slow
def test_round_limit_gives_the_best_point_met():
    case = problem(3)
    result = p2padmm.simulate(case.sites, tolerance=1e-30, max_rounds=700)
    assert (result.status, result.error_estimate) == ("round_limit", None)
    assert distance(vector(result), case.optimum) < 1e-10


def test_a_solver_too_rough_for_the_tolerance_is_named():
    draw = np.random.default_rng(0)
    sites = [
        Objective(2, prox=lambda v, rho, t=t: (t + rho * v) / (1 + rho) + 1e-6 * draw.normal(size=2))
        for t in (1, 3)
    ]
    result = p2padmm.simulate(sites, max_rounds=500)
    assert (result.status, "own solves are exact only to" in result.message) == ("round_limit", True)
    assert p2padmm.simulate(sites, tolerance=1e-4).status == "converged"
