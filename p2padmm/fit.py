"""Fitting, as a function that an analysis calls as often as it likes."""

from p2padmm.models.model import Model, Solution
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions
from p2padmm.solvers.solver import choose_solver, refit


def fit(session: Session, model: Model, options: SolverOptions, *, aside: bool = False) -> Steps[Solution]:
    """The model's pooled optimum, or how the search for it ended, alike at every agent.

    A fit `aside` serves another, as a smaller model does a test. It takes Newton's steps whatever the --method, and is
    no part of the run's rounds or of their trace.
    """
    if aside:
        return refit(session, options, model)
    return choose_solver(model.offers, options).solve(session, model, options)
