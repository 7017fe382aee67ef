"""Each method's iterates against a plain numpy version of its equations."""

import numpy as np
import pytest

import p2padmm
from p2padmm.graphs.graph import spanning_tree
from p2padmm.graphs.spec import build
from p2padmm.models.synthetic import synthetic_problem
from p2padmm.settings import SolverOptions
from p2padmm.simulator.lockstep import iterates
from tests.references import algorithm_1, distance, least_squares, rounds_to, vector
from tests.support import public


def adjacency(graph):
    matrix = np.zeros((len(graph), len(graph)))
    for i, j in graph.edges():
        matrix[i, j] = matrix[j, i] = 1
    return matrix


@pytest.mark.parametrize("spec", ["ring", "star", "random:0.4"])
def test_a_number_for_the_penalty_is_algorithm_1(spec):
    graph, problem = build(spec, 7), synthetic_problem(7, 3, "gaussian")
    found = iterates(graph, problem.matrices, problem.targets, SolverOptions(penalty=0.7, max_rounds=40))
    expected = algorithm_1(adjacency(graph), problem.matrices, problem.targets, 0.7, 40)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_checks_that_fail_leave_algorithm_1_as_it_is():
    graph, problem = build("line", 5), synthetic_problem(5, 2, "gaussian")
    found = iterates(graph, problem.matrices, problem.targets, SolverOptions(penalty=500.0, max_rounds=700))
    np.testing.assert_allclose(
        found, algorithm_1(adjacency(graph), problem.matrices, problem.targets, 500, 700), atol=1e-10
    )


def test_gradient_descent_has_metropolis_weights_and_a_shrinking_step():
    graph, problem = build("random:0.4", 7), synthetic_problem(7)
    links = adjacency(graph)
    degrees = links.sum(axis=1)
    weights = links / (1 + np.maximum.outer(degrees, degrees))
    weights += np.diag(1 - weights.sum(axis=1))
    x = np.zeros((7, 3))
    for k, found in enumerate(
        iterates(graph, problem.matrices, problem.targets, SolverOptions(method="dgd", max_rounds=30)), 1
    ):
        x = weights @ x - (np.einsum("ijk,ik->ij", problem.hessians, x) - problem.linear) / k ** (1 / 3)
        np.testing.assert_allclose(found, x, atol=1e-12)
    assert k == 30


def test_auto_is_admm_with_edge_multipliers_on_a_resplit_objective():
    """Penalty H/2 on each tree edge, full relaxation, and functions whose curvature shifts sum to zero."""
    graph, problem = build("random:0.3", 9), synthetic_problem(9, 3, "gaussian")
    edges = [(i, parent) for i, parent in enumerate(spanning_tree(graph).parent) if parent is not None]
    signs = np.array([[(node == i) - (node == j) for i, j in edges] for node in range(9)])
    degrees, half = np.abs(signs).sum(axis=1), problem.hessians.sum(axis=0) / 2
    shifts = [(2 - degree) * half - own for degree, own in zip(degrees, problem.hessians, strict=True)]
    np.testing.assert_allclose(sum(shifts), 0, atol=1e-12)
    multipliers, middles = np.zeros((2, len(edges), 3))
    for found in iterates(graph, problem.matrices, problem.targets, SolverOptions()):
        curvature = problem.hessians + shifts + degrees[:, None, None] * half
        pull = problem.linear - signs @ multipliers + np.abs(signs) @ middles @ half
        x = np.linalg.solve(curvature, pull[..., None])[..., 0]
        multipliers += signs.T @ x @ half
        middles = np.abs(signs).T @ x - middles
        # The agents' own coordinates scale each column by a power of two, which changes nothing.
        np.testing.assert_allclose(found, x, atol=1e-11)
    np.testing.assert_allclose(x, np.tile(problem.optimum, (9, 1)), atol=1e-11)


@pytest.mark.parametrize(("graph", "diameter"), [("ring", 4), ("Abilene", 5), ("Geant2012", 8)])
def test_white_wine_takes_about_as_many_rounds_as_the_diameter(graph, diameter):
    path = public("wine/winequality-white.csv")
    network = {"agents": 8} if graph == "ring" else {"topology": public(f"graphs/{graph}.graphml")}
    result = p2padmm.simulate(path, target="quality", **network)
    table = np.loadtxt(path, delimiter=";", skiprows=1)
    assert distance(vector(result), least_squares(table[:, :-1], table[:, -1])) < 1e-10
    assert diameter <= rounds_to(result.trace.relative_error) <= 2 * diameter + 1
    assert result.exchanges - result.rounds <= 4 * diameter


def test_the_theory_gives_the_papers_penalty_and_bounds_the_rate():
    result = p2padmm.simulate(agents=200, topology="complete", penalty="theory", theta=0.5, max_rounds=5)
    assert result.penalty == pytest.approx(0.006837 / 2, rel=1e-4)
    result = p2padmm.simulate(agents=6, penalty="theory")
    assert result.status == "converged"
    assert result.rate == pytest.approx(result.trace.rate[-1], rel=1e-4)
    assert result.rate < result.rate_bound < 1


def test_the_theory_is_refused_where_a_site_is_flat():
    rows = np.random.default_rng(0).normal(size=(12, 3))
    result = p2padmm.simulate(
        [(rows[:10, :2], rows[:10, 2]), (rows[10:, :2], rows[10:, 2])], penalty="theory"
    )
    assert result.status == "bad_input"
    assert "m_f is 0 at site 1" in result.message


def test_gradient_descent_says_when_it_diverges():
    result = p2padmm.simulate(public("wine/winequality-red.csv"), target="quality", method="dgd")
    assert result.status == "round_limit"
    assert "diverged" in result.message


@pytest.mark.parametrize("rounds", [1, 2, 9])
def test_the_round_limit_gives_one_point_and_its_true_error(rounds):
    result = p2padmm.simulate(agents=12, max_rounds=rounds)
    assert (result.status, result.rounds, len(result.trace.rate)) == ("round_limit", rounds, rounds)
    assert result.error_estimate == pytest.approx(
        distance(vector(result), synthetic_problem(12).optimum), abs=1e-9, rel=0.3
    )


def test_a_tolerance_below_the_arithmetic_runs_to_the_limit():
    result = p2padmm.simulate(agents=5, kappa_f="gaussian", tolerance=1e-300, max_rounds=200)
    assert (result.status, result.rounds) == ("round_limit", 200)
    assert "raise --tolerance" in result.message
