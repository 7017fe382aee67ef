"""`from_cvxpy`, against CVXPY's own solution of the pooled problem."""

import dataclasses

import numpy as np
import pytest

import p2padmm
from p2padmm import BadInput
from tests.optimisation.sites import bowl
from tests.references import distance, vector

cp = pytest.importorskip("cvxpy")
from_cvxpy = p2padmm.from_cvxpy


def central(cost, constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value


def svm(x, rows, target):
    slack = cp.Variable(len(rows), nonneg=True)
    return cp.sum(slack) + cp.sum_squares(x) / 2, [cp.multiply(np.sign(target), rows @ x) >= 1 - slack]


SITES = {
    "lp": lambda x, rows, target: (rows[0] @ x, [rows @ x <= 1 + np.abs(target)]),
    "svm": svm,
    "deviations": lambda x, rows, target: (cp.norm1(rows @ x - target), []),
    "ball": lambda x, rows, target: (cp.norm(rows @ x - target), [cp.norm(x - 1) <= 1]),
    "apex": lambda x, rows, target: (cp.sum_squares(rows @ x - target) + 50 * cp.norm(x[:2]), []),
    "logistic": lambda x, rows, target: (cp.sum(cp.logistic(cp.multiply(-np.sign(target), rows @ x))), []),
    "power": lambda x, rows, target: (
        cp.sum_squares(rows @ x - target),
        [cp.PowCone3D(x[0], x[1], x[2] + 2, 0.3)],
    ),
}


@pytest.mark.parametrize("kind", SITES)
def test_consensus_on_every_cone(kind):
    draw = np.random.default_rng(1)
    data = [(rows, rows @ [1, -1, 0.5] + draw.normal(size=8)) for rows in draw.normal(size=(4, 8, 3))]
    x = cp.Variable(3)
    parts = [SITES[kind](x, *each) for each in data]
    best = central(sum(cost for cost, _ in parts), [each for _, some in parts for each in some])
    sites = [from_cvxpy(cp.Problem(cp.Minimize(cost), some), shared={"x": x}) for cost, some in parts]
    result = p2padmm.simulate(sites, max_rounds=2000)
    assert (result.status, list(result.coefficients)) == ("converged", ["x[0]", "x[1]", "x[2]"])
    assert result.objective == pytest.approx(best, rel=1e-8)
    assert distance(vector(result), x.value) < 1e-5


def test_a_semidefinite_cone_needs_a_looser_tolerance():
    x, targets = cp.Variable((2, 2), symmetric=True), np.array([[[1, 3], [3, 1]], [[1, 1], [1, 1]]])
    sites = [
        from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >> 0]), shared={"X": x})
        for target in targets
    ]
    result = p2padmm.simulate(sites, tolerance=1e-4, max_rounds=1000)
    assert result.status == "converged"
    assert result.coefficients == pytest.approx(
        dict.fromkeys(["X[0,0]", "X[0,1]", "X[1,0]", "X[1,1]"], 1.5), rel=1e-4
    )


def generator(linear, squared, most, demand, worth=1.0):
    output = cp.Variable(name="output")
    cost = worth * (linear * output + squared * output**2 + 7)
    return from_cvxpy(
        cp.Problem(cp.Minimize(cost), [output >= 0, output <= most]), balance={"power": demand - output}
    )


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"penalty": 5.0}])
@pytest.mark.parametrize("squared", [0.0, 0.01])
def test_a_balance_has_the_marginal_cost_for_its_price(squared, options):
    costs = {"coal": 10, "gas": 20, "oil": 50}
    result = p2padmm.simulate(
        {name: generator(cost, squared, 100, 50) for name, cost in costs.items()}, **options
    )
    assert (result.status, result.coefficients) == ("converged", {})
    assert result.prices == pytest.approx({"power": 20 + 100 * squared}, rel=1e-8)
    assert [result.local[name]["output"] for name in costs] == pytest.approx([100, 50, 0], abs=1e-5)
    assert result.objective == pytest.approx(2021 + 12500 * squared, rel=1e-7)


@pytest.mark.parametrize("worth", [1e-8, 1e8])
def test_prices_follow_the_objectives_units(worth):
    result = p2padmm.simulate([generator(cost, 0.01, 100, 50, worth) for cost in (10, 20, 50)])
    assert result.status == "converged"
    assert result.prices["power"] == pytest.approx(21 * worth, rel=1e-8)


@pytest.mark.parametrize("masked", [False, True])
def test_shared_variables_limits_and_balances_together(masked):
    draw = np.random.default_rng(0)
    level, own = cp.Variable(2), [cp.Variable(3, name="own") for _ in range(4)]
    costs = [cp.sum_squares(x - draw.normal(2, 1, 3)) + cp.sum_squares(x[:2] - level) for x in own]
    limits = [x[:2] - np.array([1.0, 50]) for x in own]
    coupling = [sum(limits) <= 0, own[0][2] - own[2][2] == 0]
    best = central(sum(costs), coupling)
    balances = [{"pair": own[0][2]}, {}, {"pair": -own[2][2]}, {}]
    sites = [
        from_cvxpy(
            cp.Problem(cp.Maximize(-cost)), shared={"level": level}, limit={"cap": limit}, balance=balance
        )
        for cost, limit, balance in zip(costs, limits, balances, strict=True)
    ]
    result = p2padmm.simulate(sites, topology="line", masked=masked)
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-8))
    assert vector(result) == pytest.approx(level.value, rel=1e-7)
    expected = {"cap[0]": coupling[0].dual_value[0], "cap[1]": 0, "pair": float(coupling[1].dual_value)}
    assert result.prices == pytest.approx(expected, abs=1e-7)
    assert list(result.local["3"]) == ["own"]
    np.testing.assert_allclose(
        [each["own"] for each in result.local.values()], [x.value for x in own], atol=1e-7
    )


@pytest.mark.parametrize("shared", [False, True])
def test_a_limit_that_does_not_bind_costs_nothing(shared):
    x = cp.Variable(name="x")
    sites = [
        from_cvxpy(
            cp.Problem(cp.Minimize((x - t) ** 2)), limit={"cap": x - 3}, shared={"x": x} if shared else {}
        )
        for t in (4, 0, 2)
    ]
    result = p2padmm.simulate(sites)
    assert (result.status, result.prices) == ("converged", {"cap": pytest.approx(0, abs=1e-10)})
    assert result.objective == pytest.approx(8 * shared, abs=1e-8)


def test_beside_sites_of_other_kinds_and_with_a_start():
    x = cp.Variable(2)
    site = from_cvxpy(
        cp.Problem(cp.Minimize(cp.sum_squares(x) / 2)), shared={"a": x[0], "b": x[1]}, limit={"c": 3 - x[0]}
    )
    result = p2padmm.simulate([dataclasses.replace(site, start=[5, 5]), bowl([4, 2], names=["b", "a"])])
    assert result.coefficients == pytest.approx({"a": 3, "b": 2})
    assert result.prices == pytest.approx({"c": 4})


def without_optimum():
    x, y = cp.Variable(), cp.Variable()

    def site(cost, constraints=(), **names):
        return from_cvxpy(cp.Problem(cp.Minimize(cost), list(constraints)), **names)

    shared = {"shared": {"x": x}}
    return [
        ("infeasible", [site(x**2, [x <= 1], **shared), site(x, [x >= 2], **shared)]),
        ("infeasible", [site(x, [x <= 1, x >= 2], **shared), site(x**2, **shared)]),
        ("infeasible", [generator(cost, 0.01, 40, 50) for cost in (10, 20, 50)]),
        ("infeasible", [site(x, [x >= 1], limit={"c": x - 0.9})] * 2),
        ("unbounded", [site(y**2 - x, [x >= y], **shared), site(0 * x, [x >= 2], **shared)]),
        (
            "unbounded",
            [site(x, [y >= 0], shared={"x": x, "y": y}), site(y, [x <= y], shared={"x": x, "y": y})],
        ),
        ("unbounded", [site(x**2 - y, **shared)] * 2),
        ("unbounded", [site(x, [x >= 0], balance={"b": x}), site(-2 * x, [x >= 0], balance={"b": -x})]),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("case", range(8))
def test_infeasible_and_unbounded_are_told_apart(case):
    word, sites = without_optimum()[case]
    result = p2padmm.simulate(sites, max_rounds=1000)
    assert result.status == "no_optimum", result.message
    assert [each for each in ("infeasible", "unbounded") if each in result.message] == [word]


def test_a_problem_is_compiled_once(monkeypatch):
    calls, compile_ = [], cp.Problem.get_problem_data
    monkeypatch.setattr(cp.Problem, "get_problem_data", lambda *a, **k: calls.append(1) or compile_(*a, **k))
    assert p2padmm.simulate([generator(cost, 0.01, 100, 50) for cost in (10, 20)]).status == "converged"
    assert len(calls) == 2


def refusals():
    x, whole, rate = cp.Variable(2), cp.Variable(name="units", integer=True), cp.Parameter(name="rate")
    plain = cp.Problem(cp.Minimize(cp.sum_squares(x)))
    return {
        "not convex": (cp.Problem(cp.Maximize(cp.sum_squares(x))), {}),
        "constraint 1": (cp.Problem(cp.Minimize(0), [x >= 0, cp.norm(x) >= 1]), {}),
        "integer variables: units": (cp.Problem(cp.Minimize(whole), [whole >= 0]), {}),
        "no value: rate": (cp.Problem(cp.Minimize(rate * x[0])), {}),
        "not affine": (plain, {"limit": {"c": cp.norm(x)}}),
        "is a constraint": (plain, {"balance": {"c": x[0] == 1}}),
        "must be a variable": (plain, {"shared": {"x": 3.0}}),
        "must be a CVXPY expression": (plain, {"shared": {"x": "x"}}),
        "must map names": (plain, {"shared": [x]}),
        "given twice": (plain, {"balance": {"c": x[0]}, "limit": {"c": x[1]}}),
        "takes a cvxpy.Problem": (x, {}),
    }


@pytest.mark.parametrize("words", refusals())
def test_what_is_refused_by_name(words):
    problem, names = refusals()[words]
    with pytest.raises(BadInput, match=words):
        from_cvxpy(problem, **names)


@pytest.mark.parametrize("masked", [False, True])
def test_a_name_is_a_balance_or_a_limit_at_all_sites(masked):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x**2))
    sites = [from_cvxpy(problem, **{keyword: {"c": x}}) for keyword in ("balance", "limit", "limit")]
    result = p2padmm.simulate(sites, masked=masked)
    assert (result.status, "under balance at" in result.message) == ("bad_input", True)
