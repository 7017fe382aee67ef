"""Solving again and again: what a site carries from one solve to the next, and what it gives if one is cut short.

A warm start is sound only if all sites go on from the same solve: multipliers that no longer add up to 0 lead to a wrong
answer. But a site may have restarted, or run out of time in the middle of the last one. To ask everyone first would
double a short solve's exchanges. So each site that did finish goes ahead, and any other *vetoes*. A veto reaches all
before any can return, and all then begin again, with set-up, from what they can agree on.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from msgspec import Struct, structs

from p2padmm.base.errors import JointStop, Stop
from p2padmm.base.text import listing
from p2padmm.models.model import Model, Offer, Solution
from p2padmm.models.routes import entry_of
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions
from p2padmm.solvers.loop import Loop, chained, common_start
from p2padmm.solvers.solver import Solver, choose_solver

# The part of a solve's time that is kept for giving the result, and the most seconds: a timer fires late on a busy machine.
_SPARE, _MOST_SPARE = 0.05, 0.02


class SolveCall(Struct, frozen=True):
    """The arguments of a `solve`. `fault` is what was wrong with them, or with the site's new data."""

    rounds: int | None = None
    shift: int = 0
    seconds: float | None = None
    fault: Stop | None = None

    def time_left(self, spent: float) -> float:
        """Until the rounds must stop."""
        return (
            math.inf
            if self.seconds is None
            else self.seconds - min(_SPARE * self.seconds, _MOST_SPARE) - spent
        )


class Warm(Struct, frozen=True):
    """What a site carries over. `start` is its last solution, by `solver`, which is yet to be shifted by `shift`.

    `finished` says that its last solve ran to its end here. `set_up` is whatever the analysis kept of its set-up, and
    `result` is the last that had an iterate.
    """

    start: Solution | None = None
    solver: Solver | None = None
    shift: int = 0
    finished: bool = False
    set_up: Any = None
    result: Result | None = None


class Resolve:
    """One site's part in one solve of a series. `warm` is at all times what the next is to start from if this one fails.

    If it is `watched`, it keeps each round's iterate, for `cut_short`. A call with a fault fails at its first step, so
    that the other sites learn of it.
    """

    def __init__(self, warm: Warm, call: SolveCall, *, watched: bool) -> None:
        self._call, self._watched = call, watched
        self.warm = structs.replace(warm, shift=warm.shift + call.shift, finished=False)
        # Whether all sites start from the same solve, as is hoped until there is a veto.
        self._agreed = True
        self._vetoes = not warm.finished
        self.returned = self._solved = False
        self._session: Session | None = None
        self._latest: tuple[Model, Solver, Solution, int] | None = None

    def run(self, session: Session, analyse: Callable[[], Steps[Result]]) -> Steps[Result]:
        """The steps of `analyse()`, which are begun again if some site vetoes them."""
        self._session = session
        if self._call.fault:
            raise self._call.fault
        # No masked sum is sent twice, so there the sites do wait to hear of a veto. Elsewhere even a site that vetoes
        # makes its first round if it can, to have an iterate in case a neighbour never answers.
        ahead = not session.masked and (not self._vetoes or self.warm.set_up)
        result = yield from session.unless_vetoed(analyse() if ahead else _nothing(), self._vetoes)
        if not isinstance(result, Result):
            self._agreed, self.warm = result is not None, structs.replace(self.warm, set_up=None)
            result = yield from analyse()
        result.exchanges = session.steps
        if result.status == "budget":
            result.bytes_sent = session.own_bytes
        elif self._call.rounds and result.status in ("ok", "converged"):
            result.warnings.append("rounds= has no effect, since this analysis is not one series of rounds.")
        # A step with no optimum leaves nothing behind: its multipliers were on their way to infinity.
        if self._solved and result.status in ("converged", "budget", "round_limit"):
            self._carry(result, finished=True)
        else:
            self.warm = structs.replace(self.warm, finished=self._agreed)
        self.returned = True
        return result

    def keep(self, set_up: Any) -> None:
        """The analysis keeps this of its set-up. All sites must do so, or none. One that cannot use it raises `Veto`."""
        self.warm = structs.replace(self.warm, set_up=set_up)

    def fit(self, session: Session, model: Model, options: SolverOptions) -> Steps[Solution]:
        """`fit`, from where the last solve left off."""
        solver, warm = choose_solver(model.offers, options), self.warm
        loop = Loop(session, self._call.rounds or options.max_rounds)
        loop.in_series, loop.checked, loop.shift, loop.agreed = (
            True,
            not self._call.rounds,
            warm.shift,
            self._agreed,
        )
        if self._call.rounds and Offer.OPERATOR in solver.needs:
            raise JointStop(
                "bad_input", "rounds= does not go with a model of this many columns. Leave it out."
            )
        start = warm.start if warm.solver == solver else None
        if solver.module != "prox_admm":  # The rounds with a prox see to both of these, tie by tie.
            if not self._agreed:
                start = yield from common_start(session, start)
            if start and warm.shift:
                start = _shifted(start, model.coordinates.names, warm.shift)
        steps = solver.solve(loop, model, options, start)
        solution = yield from self._watching(steps, loop, model, solver) if self._watched else steps
        self._latest, self._solved = (model, solver, solution, session.rounds), True
        return solution

    def _watching(self, steps: Steps[Solution], loop: Loop, model: Model, solver: Solver) -> Steps[Solution]:
        """The iterate is taken as each round's message leaves, since the answer to that may never come."""
        frames, seen = None, 0
        while True:
            try:
                exchange = steps.send(frames)
            except StopIteration as end:
                solution: Solution = end.value
                return solution
            if loop.method and loop.done > seen and (iterate := loop.method.iterate()):
                self._latest, seen = (model, solver, iterate, loop.done), loop.done
            frames = yield exchange

    def _carry(self, result: Result, *, finished: bool) -> None:
        assert self._latest
        _, solver, solution, _ = self._latest
        self.warm = Warm(solution, solver, 0, finished, self.warm.set_up, structs.replace(result))

    def cut_short(self, missing: Sequence[str]) -> Result:
        """This site's result now that time is up. Any thread may call it, even in the middle of a step."""
        session, latest, warm = self._session, self._latest, self.warm
        waiting = f", waiting for {listing(missing)}" if missing else ""
        if latest and session:
            model, solver, solution, rounds = latest
            iterate = structs.replace(solution, status="budget", error=None, checked=False, loss=None)
            result = iterate.as_result(model.coordinates.names)
            next(
                model.infer(session, iterate, result), None
            )  # With no optimum to infer from, it exchanges nothing.
            result.message = (
                f"Time ran out in round {rounds:,}{waiting}. The latest iterate is given, unchecked."
            )
            result.method, result.rounds = solver.method, rounds
            if rounds == 1:  # It has heard no neighbour yet.
                result.residual = None
            if solution.memory is not None or not warm.start:  # Else the penalties were running away.
                self._carry(result, finished=False)
        else:
            given = "The last solve's iterate is given again." if warm.result else "There is no iterate yet."
            result = Result(status="budget", message=f"Time ran out before the first round{waiting}. {given}")
            result.findings = list(warm.result.findings) if warm.result else []
        result.missing_agents = list(missing)
        if session:
            result.masked, result.agents = session.masked, len(session.graph)
            result.exchanges, result.bytes_sent = session.steps, session.own_bytes
        return result


def _nothing() -> Steps[bool]:
    yield from ()
    return True


def _shifted(start: Solution, names: Sequence[str], shift: int) -> Solution:
    """With each vector among the coefficients moved forward, and likewise the multipliers that a method keeps of it."""
    if len(start.coefficients) != len(names):
        return start
    entries = [entry_of(name) for name in names]
    place = {entry: j for j, entry in enumerate(entries)}
    later = chained(
        np.array([place.get((vector, at + 1), j) for j, (vector, at) in enumerate(entries)]), shift
    )
    memory = start.memory.shifted(later) if hasattr(start.memory, "shifted") else None
    return structs.replace(start, coefficients=start.coefficients[later], memory=memory)
