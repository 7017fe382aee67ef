"""Poisson loss: e^η − y − y·(η − log y)."""

import math

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats
from p2padmm.families.family import RowFamily, Start, Target, constant_target, stirling_gap


class Poisson(RowFamily):
    ratio = "rate ratio"
    counts_events = takes_random_intercept = True
    runs_off = "a group of rows has only zero counts"

    def value(self, eta: Floats, y: Floats) -> Floats:
        gap = eta - np.log(np.where(y > 0, y, 1.0))
        return np.where(y > 0, y * (np.expm1(gap) - gap), np.exp(eta))

    def slope(self, eta: Floats, y: Floats) -> Floats:
        return np.exp(eta) - y

    def curvature(self, eta: Floats, y: Floats) -> Floats:
        return np.exp(eta)

    def higher(self, eta: Floats) -> tuple[Floats, Floats]:
        return np.exp(eta), np.exp(eta)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def constant(self, y: Floats, weights: Floats, trials: Floats | None) -> float:
        return -float(weights @ stirling_gap(y))

    def overdispersion_remedy(self, fractional: bool) -> str | None:
        return "Use --errors robust, --errors scaled or --loss negbin."

    def escape(self, change: Floats, y: Floats) -> Floats:
        return np.where(y > 0, -np.abs(change), -change)

    def invalid(self, y: Floats, weighted: bool) -> tuple[NDArray[np.bool_], str]:
        return (
            y < 0,
            "is a negative count, which this loss cannot fit. Correct it, or name it with --missing.",
        )

    def start_terms(self, y: Floats, offset: Floats) -> dict[str, Floats]:
        return {"exposure": np.exp(offset), "offset": offset}

    def start(self, target: Target, has_intercept: bool) -> Start:
        mean, exposure = target.mean, target.terms["exposure"]
        if not has_intercept:
            return Start(0.0, mean or 1.0)
        if mean <= 0:
            raise constant_target(mean, "--target")
        # Every exposure may have underflowed.
        return Start(math.log(mean) - (math.log(exposure) if exposure else target.terms["offset"]), mean)
