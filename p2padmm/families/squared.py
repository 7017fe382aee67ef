"""Least squares: ½r², for r = η − y."""

import math

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.families.family import RowFamily, Start, Target, Totals


class Squared(RowFamily):
    of_residual = quadratic = estimates_dispersion = takes_random_intercept = True
    most_curvature = 1.0
    nuisances = 1

    def value(self, eta: Floats, y: Floats) -> Floats:
        return np.square(eta - y) / 2

    def slope(self, eta: Floats, y: Floats) -> Floats:
        return eta - y

    def curvature(self, eta: Floats, y: Floats) -> Floats:
        return np.ones_like(eta)

    def constant(self, y: Floats, weights: Floats, trials: Floats | None) -> float:
        return float(np.log(weights).sum()) / 2

    def log_likelihood(self, totals: Totals) -> float:
        return totals.constant - totals.rows / 2 * float(np.log(4 * math.pi * totals.loss / totals.rows) + 1)

    def likelihood_ratio(self, loss: float, full: Totals, dispersion: float) -> float:
        return full.rows * math.log1p((loss - full.loss) / full.loss)

    def start(self, target: Target, has_intercept: bool) -> Start:
        shift = target.mean * has_intercept
        return Start(shift, 1.0, unit=math.sqrt(target.variance + (target.mean - shift) ** 2))
