"""Fitting, as a function that an analysis calls as often as it likes."""

from p2padmm.models.model import Model, Solution
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions
from p2padmm.solvers.loop import Loop
from p2padmm.solvers.solver import choose_solver

# A fit on the side must be good enough to compare, and must not stall at the arithmetic's floor.
_TIGHTEST, _LOOSEST = 1e-10, 1e-6


def fit(
    session: Session,
    model: Model,
    options: SolverOptions,
    *,
    start: Solution | None = None,
    aside: bool = False,
) -> Steps[Solution]:
    """The model's pooled optimum, or how the search for it ended, alike at every agent.

    It goes on from `start`, an earlier solution of any method, as far as that fits this model. Every site gives its
    own of the same earlier fit, or none does.

    A fit `aside` serves another, as a smaller model does a test. It takes Newton's steps whatever the --method, and is
    no part of the run's rounds or of their trace.
    """
    if aside:
        options = SolverOptions(method="newton", tolerance=min(max(options.tolerance, _TIGHTEST), _LOOSEST))
    loop = Loop(session, options.max_rounds, traced=not aside)
    return choose_solver(model.offers, options).solve(loop, model, options, start)
