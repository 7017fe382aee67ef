"""Proximal ADMM from an earlier solution."""

import numpy as np
import pytest

import p2padmm
from p2padmm import Objective
from tests.optimisation.sites import bowl
from tests.references import distance, vector
from tests.solvers.test_loop import warm  # noqa: F401

CENTRES = np.array([[2.0, 4], [3, -5], [7, 6]])


def bowls(nudge=0.0, worth=1e6):
    return [bowl(centre + nudge, [worth, 3 * worth], low=2) for centre in CENTRES]


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"penalty": 1e6}])
def test_multipliers_and_penalties_are_kept(options, warm):  # noqa: F811
    cold = p2padmm.simulate(bowls(), **options)
    early = p2padmm.simulate(bowls(1e-6), max_rounds=5, **options)
    again = p2padmm.simulate(bowls(1e-6), **options)
    assert (cold.status, again.status) == ("converged", "converged")
    assert distance(vector(early), [4, 2]) < 1e-5
    assert again.rounds < cold.rounds
    assert distance(vector(again), [4 + 1e-6, 2]) < 1e-8


def test_a_later_problem_keeps_the_ties_that_it_still_has(warm):  # noqa: F811
    def site(**targets):
        target = np.array(list(targets.values()))
        return Objective(list(targets), prox=lambda v, rho: (target + rho * v) / (1 + rho), partial=True)

    p2padmm.simulate([site(a=1, b=2), site(a=3), site(b=8)], topology="line")
    later = [site(c=5, a=1), site(a=3, c=1), site(c=0, b=8)]
    assert p2padmm.simulate(later, topology="line", max_rounds=1).coefficients["a"] == pytest.approx(2)
    result = p2padmm.simulate(later, topology="line")
    assert (result.status, result.coefficients) == ("converged", pytest.approx({"a": 2, "b": 8, "c": 2}))
