"""A whole fit: set-up, solve, inference. Every agent runs this same program, and it returns at all of them."""

from functools import partial

from p2padmm.base.errors import Stop
from p2padmm.base.text import listing
from p2padmm.models.model import Site
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions
from p2padmm.settings.option import flag
from p2padmm.solvers.solver import choose_l1, choose_solver, refit


def fit(session: Session, site: Site, options: SolverOptions) -> Steps[Result]:
    """A fault that one site meets alone goes to `abort`. Unless that raises, the session can fit again."""
    session.begin()
    method, aside = None, partial(refit, session, options)
    try:
        if site.offers:  # A method that cannot serve is refused before anything is read.
            choose_solver(site.offers, options)
        model = yield from site.set_up(session)
        if isinstance(model, Result):
            result = model
            result.warnings += _unused(options)
        else:
            solver = choose_solver(model.offers, options)
            method = solver.method
            warnings = yield from choose_l1(session, model)
            model = yield from model.tuned(session, aside)
            solution = yield from solver.solve(session, model, options)
            result = solution.as_result(model.coordinates.names)
            yield from model.infer(session, solution, result)
            yield from model.compare(session, solution, result, aside)
            result.warnings += warnings
    except Stop as stop:
        result = Result.of((yield from session.abort(stop)))
    census = site.census
    result.method, result.masked, result.agents = method, session.masked, len(session.graph)
    result.rounds, result.exchanges, result.bytes_sent = session.rounds, session.exchanges, session.bytes_sent
    result.rows, result.rows_dropped, result.sites = census.rows, census.rows_dropped, census.sites
    result.warnings[:0] = census.warnings
    return result


def _unused(options: SolverOptions) -> list[str]:
    idle = [flag(name) for name in options.changed() if name != "masked"]
    return [f"Nothing is solved, so no use is made of {listing(idle)}."] * bool(idle)
