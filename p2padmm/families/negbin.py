"""The negative binomial with a log link, for counts of variance μ + μ²/θ."""

import math
from collections.abc import Callable

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.families.family import Shaped, Start, Target, stirling_gap
from p2padmm.families.poisson import Poisson

# From here on, the digamma function's series is more exact than its difference from the logarithm.
_SERIES = 100.0


def _log_ratio(above: Floats, below: Floats, gap: Floats) -> Floats:
    """log(above/below), given their difference too."""
    return np.where(np.abs(gap) < below / 2, np.log1p(gap / below), np.log(above / below))


def _digamma_gap(x: Floats) -> Floats:
    """ψ(x) − log x."""
    from scipy.special import digamma

    r = 1 / x
    return np.where(x > _SERIES, -r / 2 - r**2 / 12 + r**4 / 120 - r**6 / 252, digamma(x) - np.log(x))


def _trigamma_gap(x: Floats) -> Floats:
    """Its derivative."""
    from scipy.special import zeta

    r = 1 / x
    return np.where(x > _SERIES, r**2 / 2 + r**3 / 6 - r**5 / 30 + r**7 / 42, zeta(2, x) - r)


def _by_value(function: Callable[[Floats], Floats], x: Floats) -> Floats:
    """Counts have few values, and these functions are slow."""
    values, which = np.unique(x, return_inverse=True)
    return function(values)[which]


class NegativeBinomial(Shaped, Poisson):
    canonical = starts_exactly = False
    at_infinity = (
        "the counts vary no more than Poisson counts do, so θ runs off to infinity. Use --loss poisson."
    )

    def _shares(self, eta: Floats) -> tuple[Floats, Floats]:
        """μ/(μ + θ) and θ/(μ + θ)."""
        gap = eta - math.log(self.theta)
        return 1 / (1 + np.exp(-gap)), 1 / (1 + np.exp(gap))

    def value(self, eta: Floats, y: Floats) -> Floats:
        mu, theta = np.exp(eta), self.theta
        counted = y * _log_ratio(y * (mu + theta), mu * (y + theta), theta * (y - mu))
        return np.where(y > 0, counted, 0.0) + theta * _log_ratio(mu + theta, y + theta, mu - y)

    def slope(self, eta: Floats, y: Floats) -> Floats:
        p, q = self._shares(eta)
        return self.theta * p - y * q

    def curvature(self, eta: Floats, y: Floats) -> Floats:
        p, q = self._shares(eta)
        return (y + self.theta) * p * q

    def information(self, eta: Floats, y: Floats) -> Floats:
        return self.theta * self._shares(eta)[0]

    def typical_curvature(self, mean: float) -> float:
        return mean * self.theta / (mean + self.theta) or 1.0

    def theta_slope(self, eta: Floats, y: Floats) -> Floats:
        """In a form that keeps its digits for a large θ, where its terms all but cancel."""
        mu, theta = np.exp(eta), np.full(1, self.theta, np.float64)
        misfit: Floats = (y - mu) / (mu + theta) - _log_ratio(y + theta, mu + theta, y - mu)
        return misfit + (_digamma_gap(theta) - _by_value(_digamma_gap, y + theta))

    def theta_curvature(self, eta: Floats, y: Floats) -> Floats:
        mu, theta = np.exp(eta), np.full(1, self.theta, np.float64)
        misfit: Floats = np.square((y - mu) / (mu + theta)) / (y + theta)
        return _trigamma_gap(theta) - _by_value(_trigamma_gap, y + theta) - misfit

    def constant(self, y: Floats, weights: Floats, trials: Floats | None) -> float:
        theta = np.array([self.theta])
        return float(
            weights @ (stirling_gap(y + theta) - stirling_gap(y) - stirling_gap(theta) - np.log1p(y / theta))
        )

    def overdispersion_remedy(self, fractional: bool) -> str | None:
        return None

    def start(self, target: Target, has_intercept: bool) -> Start:
        start = super().start(target, has_intercept)
        share = self.theta / (start.curvature + self.theta)
        return start._replace(curvature=start.curvature * share, pull=share)
