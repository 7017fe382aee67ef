"""Algorithm 1 of Shi, Ling, Yuan, Wu and Yin: decentralized consensus ADMM, in the user's units.

With penalty c, degree d, sums over the neighbours j, and x = α = 0 at the start, agent i repeats:

    solve  ∇f_i(x) + α + 2c·d·x − c·(d·x_old + Σ x_j) = 0  for x
    α += c·(d·x − Σ x_j)
"""

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.models.model import Model, Solution
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions
from p2padmm.solvers.argmin import Argmin
from p2padmm.solvers.penalty import agree_on_penalty
from p2padmm.solvers.rounds import Rounds, run_plainly


class Admm(Rounds):
    """`local.argmin(p)` minimises f_i(x) + pᵀx + c·d·‖x‖², `own` is d·x and `others` is Σ x_j."""

    def __init__(self, model: Model, c: float, degree: int) -> None:
        self.x = np.zeros(model.coordinates.size) if model.start is None else model.start
        self.alpha: Floats = np.zeros_like(self.x)
        self.own = self.others = degree * self.x
        self.local = Argmin(model, c * degree)
        self.quick = self.local.quick
        # As vectors, with which numpy works sooner than with numbers.
        self.c, self.degree, self.ones = (
            np.full_like(self.x, c),
            np.full_like(self.x, degree),
            np.ones(degree),
        )

    def round(self, session: Session) -> Steps[None]:
        self.x = x = self.local.argmin(self.alpha - self.c * (self.own + self.others))
        self.own, self.others = self.degree * x, self.ones.dot((yield from session.exchange(x)))
        self.alpha += self.c * (self.own - self.others)


def solve(session: Session, model: Model, options: SolverOptions) -> Steps[Solution]:
    c, rate_bound = yield from agree_on_penalty(session, model, options)
    session.listener.began(model.coordinates.names, c, rate_bound)
    rounds = Admm(model, c, len(session.neighbours))
    solution = yield from run_plainly(
        session, model, options, rounds, "Raise --max-rounds, or use --penalty auto."
    )
    solution.penalty, solution.rate_bound = c, rate_bound
    return solution
