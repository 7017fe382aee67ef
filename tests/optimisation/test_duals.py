"""`duals=`, against CVXPY's multipliers of the pooled problem."""

import numpy as np
import pytest

import p2padmm
from p2padmm import BadInput
from tests.optimisation.test_cvxpy import central, cp, from_cvxpy


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"penalty": 1.0}])
@pytest.mark.parametrize("sense", [1, -1])
def test_each_kind_of_constraint_has_cvxpys_sign_and_shape(sense, options):
    x, own = cp.Variable(3), cp.Variable((2, 3), name="own")
    named = {
        "equal": own[0] == x + 1,
        "reversed": cp.Constant(2.0) == own[1, 0],
        "below": own <= np.array([[9, 1.5, np.inf], [9, -1, 9]]),
        "above": own[1, 2] >= 4,
        "convex": cp.sum_squares(x) <= 2,
        "nonneg": cp.constraints.NonNeg(x[2] - 0.5),
    }
    costs = [cp.sum_squares(own - 3), cp.sum_squares(x - [4, 2, -6])]
    goal = cp.Minimize(costs[0]) if sense > 0 else cp.Maximize(-costs[0])
    sites = {
        "a": from_cvxpy(cp.Problem(goal, list(named.values())), shared={"x": x}, duals=named),
        "c": from_cvxpy(cp.Problem(cp.Minimize(0), [x <= 9]), shared={"x": x}),
        "b": from_cvxpy(cp.Problem(cp.Minimize(costs[1])), shared={"x": x}),
    }
    result = p2padmm.simulate(sites, **options)
    central(sum(costs), list(named.values()))
    assert result.status == "converged"
    for name, constraint in named.items():
        assert np.shape(result.local["a"][name]) == constraint.shape
        assert np.abs(constraint.dual_value).max() > 0.1
        np.testing.assert_allclose(result.local["a"][name], constraint.dual_value, atol=2e-4)


def test_what_cannot_be_named():
    x = cp.Variable(2, name="x")
    bound, cone = x >= 0, cp.SOC(x[0], x[1:])
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [bound, cone])
    for duals, words in (
        ([bound], "must map names"),
        ({"price": x >= 0}, "the very object"),
        ({"price": cone}, "cone constraint"),
        ({"x": bound}, "name of a variable"),
    ):
        with pytest.raises(BadInput, match=words):
            from_cvxpy(problem, duals=duals)


@pytest.mark.parametrize("runner", [p2padmm.simulate, pytest.param(p2padmm.run, marks=pytest.mark.slow)])
def test_a_parameter_that_changed_is_warned_of(runner):
    x, target = cp.Variable(), cp.Parameter(value=1.0)
    sites = [from_cvxpy(cp.Problem(cp.Minimize((x - each) ** 2)), shared={"x": x}) for each in (target, 3)]
    assert runner(sites).warnings == []
    target.value = 7.0
    result = runner(sites)
    assert result.coefficients == pytest.approx({"x": 2})
    assert [line[:46] for line in result.warnings] == ["Site 0: a Parameter has changed since from_cvx"]
