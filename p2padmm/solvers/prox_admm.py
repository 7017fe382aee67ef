"""ADMM where sites offer only a prox: with constraints, kinks, private variables or prices."""

import copy
import math

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import JointStop, PeerFault, Status
from p2padmm.models.model import Model, Solution
from p2padmm.models.split import RESIDUAL, Bound, Split, Splittable
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions
from p2padmm.solvers.endings import finite
from p2padmm.solvers.loop import Loop
from p2padmm.solvers.prox.evidence import EvidenceSearch, Optimum
from p2padmm.solvers.prox.iteration import ProxRounds, consensus_for
from p2padmm.solvers.prox.local import Terms
from p2padmm.solvers.prox.run import OutOfRounds, ProxRun

# Algorithm 1 is checked at this round whatever its residuals, since there may be no optimum.
_ROUTINE_CHECK = 500
_MOST_CHECK_ROUNDS = 3_000
# Two returns to a point share part of its error, so the figure given is this many times their distance from it.
_CAUTION = 10.0
# A duality gap is worked out once the residual has fallen to this part of the first.
_WORTH_A_GAP = 1e-3


def solve(loop: Loop, model: Model, options: SolverOptions, earlier: Solution | None) -> Steps[Solution]:
    session = loop.session
    assert isinstance(model, Splittable)
    if options.penalty == "theory":
        raise JointStop(
            "bad_input",
            "--penalty theory needs a known bound M_f on the curvature, and this loss or objective has none. "
            "Use --penalty auto, or give a number.",
        )
    plain, c = (False, 0.5) if options.penalty == "auto" else (True, options.penalty)
    split = model.split(plain)
    session.listener.began(
        model.coordinates.names if split.observable else RESIDUAL, c if plain else None, None
    )
    terms = Terms(split, joined=plain)
    consensus = yield from consensus_for(session, split, terms)
    start = split.start[terms.variable]
    start = (yield from consensus.average(start))[0] if split.routes else start[consensus.copy]
    iteration = ProxRounds(split, terms, consensus, start)
    run = ProxRun(session, iteration, 2 * c, options.tolerance, options.max_rounds, accelerated=not plain)
    solution = yield from (_by_gap(run, split) if split.bound else _by_trial(run))
    solution.penalty = run.penalties.scale / 2
    if solution.error:
        rate = finite(solution.error ** (1 / run.done))
        solution.rate = yield from session.broadcast(lambda: rate or 0.0, float)
    if solution.status != "converged" and not solution.checked:
        # A residual says nothing of the error.
        solution.error = None
    return solution


def _by_trial(run: ProxRun) -> Steps[Solution]:
    try:
        optimum = yield from (EvidenceSearch(run).optimum() if run.accelerated else _follow(run))
    except OutOfRounds:
        assert run.best
        iteration, figures, _ = run.best
        return (yield from _solution(iteration, "round_limit", _out_of_rounds(run), figures.unrest))
    error = min(_CAUTION * optimum.error, run.tolerance)
    evidence = "pushed away from it both ways, the rounds came back"
    if optimum.tied or optimum.at_zero:
        evidence = "the sites' slopes there add up to 0, but for rounding"
    message = (
        f"Every agent holds {'one of several optima that are equally good' if optimum.tied else 'the optimum'}: "
        f"{evidence}. The relative error of {error:.1e} is an estimate, since a prox gives no Hessian."
    )
    return (yield from _solution(optimum.iteration, "converged", message, error))


def _follow(run: ProxRun) -> Steps[Optimum]:
    """Algorithm 1 is left exactly as it is. A copy of it is sped up and put on trial, and it must come near that."""
    optimum, checked, largest = None, 0, 0.0
    while True:
        figures = yield from run.advance()
        largest = max(largest, figures.size.sum() + figures.gap.sum())
        if optimum and (error := figures.relative(figures.away) + optimum.error) <= run.tolerance / 2:
            return Optimum(run.iteration, error, optimum.tied)
        if (
            optimum
            and optimum.at_zero
            and figures.size.sum() + figures.gap.sum() <= run.tolerance * run.tolerance * largest
        ):
            return optimum
        resting = figures.unrest <= run.tolerance / 10 and (not optimum or optimum.tied)
        if (resting and run.done >= 1.5 * checked) or checked < _ROUTINE_CHECK <= run.done:
            checked, twin = run.done, copy.copy(run.iteration)
            trial = ProxRun(
                run.session, twin, run.penalties.scale, run.tolerance, _MOST_CHECK_ROUNDS, counted=False
            )
            try:
                optimum = yield from EvidenceSearch(trial).optimum()
            except OutOfRounds:
                continue
            run.home = optimum.iteration.last.x


def _out_of_rounds(run: ProxRun) -> str:
    assert run.best
    figures, noise = run.best[1], run.floor
    remedy = "Bring the variables to one scale, or raise --max-rounds."
    if not run.accelerated:
        remedy = "Raise --max-rounds, or use --penalty auto."
    elif run.tolerance / 10 < noise < math.inf:
        remedy = f"The sites' own solves are exact only to {noise:.0e}. Tighten those, or raise --tolerance."
    elif figures.unrest <= run.tolerance:
        remedy = f"That is no proof, since the objective may be nearly flat in some direction. {remedy}"
    return (
        f"Not converged after {run.done:,} rounds. At the best point met, which is given, the agents differ by "
        f"{figures.relative(figures.gap):.1e}, relatively, and move by {figures.relative(figures.step):.1e} a round. "
        f"{remedy}"
    )


def _solution(iteration: ProxRounds, status: Status, message: str, error: float) -> Steps[Solution]:
    """The solve is repeated, so that the site's terms hold whatever else belongs to this point."""
    x, centre, weights = iteration.last
    iteration.terms.prox(centre, weights, x)
    own = iteration.terms.answer(x)
    agreed: Floats = (yield from iteration.consensus.agree(own)) + 0.0
    coefficients = iteration.split.coefficients(agreed)
    return Solution(
        status=status,
        message=message,
        coefficients=coefficients,
        point=np.append(agreed, own),
        error=finite(error),
    )


def _by_gap(run: ProxRun, split: Split) -> Steps[Solution]:
    assert split.bound
    best: Bound | None = None
    first, due = None, 0
    while run.done < run.limit and not (best and best.gap <= run.tolerance):
        figures = yield from run.advance()
        first = figures.residual if first is None else first
        small = figures.residual <= _WORTH_A_GAP * max(first, math.sqrt(figures.state.sum()))
        if (small and run.done >= due) or run.done == run.limit:
            bound = yield from split.bound(run.session, run.iteration.last.x)
            best, due = bound if not best or bound.gap < best.gap else best, run.done + run.done // 20
    if not best or len(best.point) != len(split.start):
        raise PeerFault("a solution of the wrong shape")
    status: Status = "converged" if best.gap <= run.tolerance else "round_limit"
    bounded = f"within {best.gap:.1e} of its minimum, relatively, by a duality gap"
    message = (
        f"Every agent holds a point whose objective is {bounded}. That bounds the objective, not the coefficients, "
        "which need not be unique."
    )
    if status != "converged":
        remedy = "Raise --max-rounds, or --tolerance." if run.accelerated else "Use --penalty auto."
        message = f"Not converged after {run.done:,} rounds. At the best point met the objective is {bounded}. {remedy}"
    return Solution(
        status=status,
        message=message,
        coefficients=best.point,
        error=best.gap,
        checked=True,
        objective=best.objective,
    )
