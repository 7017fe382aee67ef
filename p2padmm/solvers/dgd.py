"""Distributed gradient descent, the paper's baseline: x = Σ w_j·x_j − k^(−1/3)·∇f_i(x_old) in round k."""

import itertools
import math

import numpy as np

from p2padmm.models.model import Model, Solution
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions
from p2padmm.solvers.generators import GeneratorMethod, Rounds, SiteView
from p2padmm.solvers.loop import Loop


def dgd(site: SiteView) -> Rounds:
    weights = np.array([site.weights[name] for name in site.neighbours])
    x = mixed = site.start
    for k in itertools.count(site.state.get("k", 0) + 1):
        x, site.state["k"] = mixed - site.gradient(x) / math.cbrt(k), k
        heard = yield x, x
        mixed = x + weights @ (heard.rows - x)


class GradientDescent(GeneratorMethod):
    def remedies(self) -> tuple[str, str]:
        return (
            "Gradient descent converges slowly: use --method admm.",
            "Gradient descent diverged, since its steps are too long for these data: use --method admm.",
        )


def solve(loop: Loop, model: Model, options: SolverOptions, start: Solution | None) -> Steps[Solution]:
    site = SiteView(loop.session, model, start)
    return loop.solve(GradientDescent(loop, site, dgd(site), options.tolerance))
