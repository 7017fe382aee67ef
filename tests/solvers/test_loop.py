"""What the loop gives every method: a warm start, and a budget."""

import numpy as np
import pytest

import p2padmm
from p2padmm.session import wire
from p2padmm.solvers.solver import Solver
from tests.references import distance, vector


@pytest.fixture
def warm(monkeypatch):
    """From here on, each `simulate` starts from the last. The dictionary has each agent's solution."""
    solve, solutions = Solver.solve, {}

    def from_the_last(solver, loop, model, options, start):
        session = loop.session
        if not loop.traced:
            return (yield from solve(solver, loop, model, options, start))
        solutions[session.me] = yield from solve(solver, loop, model, options, solutions.get(session.me))
        return solutions[session.me]

    monkeypatch.setattr(Solver, "solve", from_the_last)
    return solutions


def table(loss, columns=3, rows=240, nudge=0.0):
    draw = np.random.default_rng(0)
    x = draw.normal(size=(rows, columns))
    eta = x[:, :3] @ [1.0, -0.6, 0.4]
    targets = {
        "squared": eta + draw.normal(size=rows),
        "logistic": (eta + draw.logistic(size=rows) > 0) * 1.0,
        "poisson": draw.poisson(np.exp(eta / 2)) * 1.0,
    }
    return x + nudge * draw.normal(size=x.shape), targets[loss]


METHODS = {
    "tree": ("logistic", 3, {}),
    "tree lasso": ("poisson", 3, {"l1": 0.02}),
    "algorithm 1": ("squared", 3, {"penalty": 10.0}),
    "newton": ("logistic", 3, {"method": "newton"}),
    "masked": ("logistic", 3, {"masked": True}),
    "wide": ("logistic", 2100, {"l1": 0.08}),
}


def fit(name, nudge=0.0, **more):
    loss, columns, options = METHODS[name]
    return p2padmm.simulate(table(loss, columns, nudge=nudge), agents=4, loss=loss, **options | more)


@pytest.mark.parametrize("name", METHODS)
def test_a_warm_start_on_nearly_the_same_rows_saves_rounds_and_gives_the_same_answer(name, warm):
    cold = fit(name, nudge=1e-5)
    warm.clear()
    fit(name)
    again = fit(name, nudge=1e-5)
    assert (cold.status, again.status) == ("converged", "converged")
    assert again.rounds < 0.8 * cold.rounds
    assert distance(vector(again), vector(cold)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("factor", [-3, 1e4])
def test_a_bad_start_costs_rounds_but_never_the_answer(name, factor, warm):
    cold = fit(name)
    for solution in warm.values():
        solution.coefficients, solution.memory = factor * solution.coefficients, None
    again = fit(name)
    assert again.status == "converged"
    assert distance(vector(again), vector(cold)) < 1e-8


def test_a_start_of_another_size_is_ignored(warm):
    cold = fit("tree")
    p2padmm.simulate(table("logistic", 5), agents=4, loss="logistic")
    again = fit("tree")
    assert (again.rounds, again.coefficients) == (cold.rounds, cold.coefficients)


def test_algorithm_1_keeps_its_multipliers_at_their_own_site(warm, monkeypatch):
    sent, body = [], wire.body
    monkeypatch.setattr(wire, "body", lambda *frame: sent.append(body(*frame)) or sent[-1])
    fit("algorithm 1")
    alphas = [solution.memory.state["alpha"] for solution in warm.values()]
    assert fit("algorithm 1").rounds < 8
    assert np.abs(sum(alphas)).max() < 1e-9 < np.abs(alphas).max()
    assert not any(wire.raw(alpha) in frame for alpha in alphas for frame in sent)


def test_gradient_descent_goes_on_with_the_step_that_it_had_reached(warm):
    first = p2padmm.simulate(agents=4, method="dgd", max_rounds=30)
    second = p2padmm.simulate(agents=4, method="dgd", max_rounds=30)
    assert (second.rounds, warm[0].memory.state["k"]) == (30, 60)
    assert second.error_estimate < first.error_estimate


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("budget", [1, 2, 3])
def test_every_method_keeps_to_the_budget(name, budget):
    result = fit(name, max_rounds=budget, tolerance=1e-12)
    assert (result.status, result.rounds, len(result.trace.rate)) == ("round_limit", budget, budget)
