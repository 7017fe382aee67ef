"""What `converged` rests on where every site gives a CVXPY problem, and the hard programs that must reach it."""

import os

import numpy as np
import pytest

import p2padmm
from tests.optimisation.test_cvxpy import central, cp, from_cvxpy
from tests.optimisation.test_examples import example
from tests.references import distance, vector
from tests.support import public

programs = pytest.importorskip("benchmarks.programs")
SEEDS = int(os.environ.get("P2PADMM_SEEDS", "0"))


def sharing(x, *parts):
    return [from_cvxpy(cp.Problem(cp.Minimize(cost), some), shared={"x": x}) for cost, some in parts]


def planted(seed):
    """A program built round its optimum and multipliers, in any units. Some active rows have no multiplier."""
    draw = np.random.default_rng(seed)
    agents, size, linear = int(draw.integers(2, 5)), int(draw.integers(1, 6)), seed % 3 == 0
    spread, worth = draw.choice([0, 0, 1, 3]), 10 ** draw.uniform(-8, 8)
    units = 10 ** (draw.uniform(-5, 5) + draw.uniform(-spread, spread, size))
    best, x = draw.normal(size=size), cp.Variable(size)
    rows, multipliers = draw.normal(size=(agents * size, size)), np.zeros(agents * size)
    order, binding = draw.permutation(agents * size), size if linear else int(draw.integers(size + 1))
    multipliers[order[:binding]] = 10 ** draw.uniform(-3, 0, binding)
    slacks = draw.uniform(0.1, 2, agents * size)
    slacks[order[: binding + int(draw.integers(2))]] = 0
    costs = draw.normal(size=(agents, size))
    costs -= (costs.sum(axis=0) + multipliers @ rows) / agents
    bends = np.geomspace(1, 10 ** -draw.uniform(0, 2.5), size)[:, None] * np.linalg.qr(rows[:size])[0]
    away = cp.multiply(1 / units, x) - best
    parts = [
        (worth * (cost @ away + (0 if linear else cp.sum_squares(bends @ away))), [own @ away <= slack])
        for cost, own, slack in zip(costs, np.split(rows, agents), np.split(slacks, agents), strict=True)
    ]
    options = {
        "topology": str(draw.choice(["line", "complete", "star"])),
        "masked": seed % 7 == 6 and agents > 2,
    }
    return sharing(x, *parts), best * units, options


@pytest.mark.slow
def test_no_wrong_converged_at_any_scale():
    converged = 0
    for seed in range(SEEDS or 12):
        sites, optimum, options = planted(seed)
        result = p2padmm.simulate(sites, max_rounds=400, **options)
        assert result.status in ("converged", "round_limit"), (seed, result.message)
        if result.status == "converged":
            converged += 1
            assert distance(vector(result), optimum) <= 1e-8, seed
    assert converged >= 0.9 * (SEEDS or 12)


@pytest.mark.slow
@pytest.mark.parametrize("weak", [1e-10, 1e-20, 1e-30])
def test_a_steep_direction_does_not_hide_a_nearly_flat_one(weak):
    x = cp.Variable(2)
    parts = [((x[0] - a) ** 2 + weak * (x[1] - b) ** 2, [x >= 0]) for a, b in ((2, 4), (4, 6))]
    result = p2padmm.simulate(sharing(x, *parts), max_rounds=60)
    if result.status != "round_limit" or weak >= 1e-12:
        assert (result.status, distance(vector(result), [3, 5]) < 1e-8) == ("converged", True)


@pytest.mark.slow
def test_stiff_weights_do_not_hide_a_faint_slope_at_a_bound():
    x = cp.Variable(2)
    sites = sharing(x, (-1e-12 * cp.sum(x), [x >= 3]), (1e-13 * x[0], [x >= 3, x <= [5, 7]]))
    result = p2padmm.simulate(sites)
    assert (result.status, distance(vector(result), [5, 7]) < 1e-8) == ("converged", True)


@pytest.mark.parametrize("masked", [False, True])
def test_a_tie_gives_one_optimum_and_says_so(masked):
    x = cp.Variable(2)
    sites = sharing(x, (-x[0], [x[0] + x[1] <= 4]), (-x[1], [x >= 0]), (0 * x[0], [x <= 3]))
    result = p2padmm.simulate(sites, masked=masked)
    assert (result.status, result.error_checked, result.objective) == ("converged", True, pytest.approx(-4))
    assert "one of several" in result.message
    assert 1 <= vector(result)[0] <= 3


@pytest.mark.slow
@pytest.mark.parametrize("weak", [1e-2, 1e-8, 1e-9])
def test_a_tie_does_not_excuse_the_error_in_a_curved_direction(weak):
    """The sites' large slopes cancel, and their rounding moves the weakly curved x₀ − x₁. Any x₂ is as good."""
    x = cp.Variable(3)
    cost = (x[0] + x[1] - 8) ** 2 + weak * (x[0] - x[1] + 2) ** 2
    parts = [(cost + slope * x[0], [x >= 0, x <= 9]) for slope in (7.3, -7.3)]
    result = p2padmm.simulate(sharing(x, *parts), max_rounds=30)
    if result.status != "round_limit" or weak > 1e-3:
        assert result.status == "converged"
        assert np.linalg.norm(vector(result)[:2] - [3, 5]) <= result.error_estimate * np.linalg.norm(
            vector(result)
        )


def test_a_control_step_stops_soon():
    result = p2padmm.simulate(programs.zones(0), topology="line", tolerance=1e-4)
    assert (result.status, result.error_checked) == ("converged", True)
    assert result.exchanges <= 120


def test_variables_that_are_relayed_or_held_alone():
    x, y, own = cp.Variable(), cp.Variable(), cp.Variable()
    named = [{"x": x}, {"y": y, "own": own}, {"y": y}, {"x": x}]
    costs = [(x - 1) ** 2, (y - own) ** 2 + cp.abs(own - 2), (y - 8) ** 2, (x - 5) ** 2]
    best = central(sum(costs), [x <= 2])
    sites = [
        from_cvxpy(cp.Problem(cp.Minimize(cost), [x <= 2]), shared=shared)
        for cost, shared in zip(costs, named, strict=True)
    ]
    result = p2padmm.simulate(sites, topology="line")
    assert (result.error_checked, result.objective) == (True, pytest.approx(best))
    assert result.coefficients == pytest.approx({"x": 2, "y": 7.5, "own": 7}, rel=1e-12)


def test_round_limit_gives_the_objective_and_the_violation():
    outputs = [cp.Variable(name="output") for _ in range(3)]
    sites = [
        from_cvxpy(cp.Problem(cp.Minimize(cost * each**2)), balance={"power": 50 - each})
        for cost, each in zip((1, 2, 5), outputs, strict=True)
    ]
    result = p2padmm.simulate(sites, penalty=1.0, max_rounds=5)
    found = np.array([each["output"] for each in result.local.values()])
    assert (result.status, "Raise --max-rounds" in result.message) == ("round_limit", True)
    assert result.objective == pytest.approx(found**2 @ [1, 2, 5])
    assert 0.1 < abs(150 - found.sum()) <= result.violation <= 3 * abs(150 - found.sum())
    assert "violation" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["QAFIRO", "CVXQP1_S"])
def test_a_public_program_in_four_parts(name):
    problems = programs.program_in_parts(public(f"qp/{name}.mat"), 4)
    best = central(sum(each.objective.expr for each in problems), sum(problems).constraints)
    result = p2padmm.simulate(programs.sharing_all(problems))
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-8))


@pytest.mark.slow
def test_an_area_that_clarabel_fails_on_does_not_end_the_run():
    flow = example("power_flow")
    sites, links = flow["network"](flow["read_matpower"](public("ieee/pglib_opf_case300_ieee.m")), 4)
    result = p2padmm.simulate(sites, topology=links, penalty=5.0, max_rounds=20)
    assert (result.status, "after 20 rounds" in result.message) == ("round_limit", True)


def test_nodal_prices_are_the_pooled_problems():
    flow = example("power_flow")
    results = [
        p2padmm.simulate(sites, topology=links)
        for sites, links in (flow["network"](flow["made_up_grid"](), k) for k in (1, 3))
    ]
    whole, areas = (np.concatenate([each["price"] for each in result.local.values()]) for result in results)
    assert whole.min() > 10
    assert np.ptp(whole) > 1
    np.testing.assert_allclose(areas, whole, rtol=1e-9)


def test_a_local_minimum_is_not_called_the_optimum_without_a_proviso():
    def well(start):
        return p2padmm.Objective(
            1,
            value=lambda x: float((x[0] ** 2 - 1) ** 2 + 0.3 * x[0]),
            gradient=lambda x: 4 * x * (x**2 - 1) + 0.3,
            hessian=lambda x: 12 * x**2 - 4,
            start=[start],
        )

    unaware, warned = (p2padmm.simulate([well(0.9), well(start)]) for start in (0.9, 0.5))
    assert (unaware.status, unaware.warnings) == ("converged", [])
    assert "if the sites' functions are convex" in unaware.message
    assert ["negative curvature" in line for line in warned.warnings] == [True]
